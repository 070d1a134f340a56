"""Covariances, degrees of freedom and tests."""
