"""Searches that improve a model before it is fitted: its transform, its basis sizes and its pairs."""
