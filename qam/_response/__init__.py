"""The response: continuous or a count, perhaps censored, with its transform and bounds."""
