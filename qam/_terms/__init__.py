"""Terms, the model matrix that they make, and sums over chunks of its rows."""
