"""One small module per basis: learn knots, evaluate anywhere, give penalties."""
