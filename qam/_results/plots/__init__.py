"""Plots. They only draw tables."""
