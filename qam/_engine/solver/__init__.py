"""Penalised quantile regression for given λ and α."""
