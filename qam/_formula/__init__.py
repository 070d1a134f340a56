"""Text and a table to term specifications and clean columns."""
