"""Covariances, bands and tests."""
