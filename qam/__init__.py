"""Quantile additive models with nothing to tune."""

from qam._errors import QAMError, QAMWarning

__all__ = ["QAMError", "QAMWarning"]
