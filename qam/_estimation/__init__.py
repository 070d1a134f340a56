"""The estimators: a pilot shared by all levels, then one fit per level."""
