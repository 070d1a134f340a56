"""Criteria for λ, and the searches that minimise them."""
