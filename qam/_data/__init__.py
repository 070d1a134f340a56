"""The caller's table, and the rows that a model learns from: weights, clusters, folds, partitions."""
