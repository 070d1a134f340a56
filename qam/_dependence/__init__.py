"""Rows that are not independent: their blocks, their correlation, and what it costs in information."""
