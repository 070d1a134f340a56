"""The stages from a call to a fitted model, and the procedures that are built on them."""
