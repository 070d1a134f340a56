"""A fitted model as plain data, and the predictions and tables that come from it."""
