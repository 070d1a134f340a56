"""The estimators: a pilot shared by every τ, then one fit for each."""
