"""One module for each basis: it learns knots, evaluates anywhere, and gives penalties."""
