"""Summaries as text, and pages as HTML."""
