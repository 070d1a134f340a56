"""What a fit leaves behind, as frozen records and tidy tables."""
