"""Symmetric matrices, dense or with a block for each of many levels: products, factors and roots."""
