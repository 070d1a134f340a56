"""The share of the check loss that a model removes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qam._bases.empirical import EmpiricalDistribution
from qam._engine.solver.loss import check_loss
from qam._results.model import Estimate
from qam._results.observed import Observed
from qam._results.predictions import quantiles
from qam._terms.design import Design


def with_prsquared(
    design: Design, estimates: Sequence[Estimate], observed: Observed
) -> list[Estimate]:
    """R¹ (7.6), in the response's units. It stays NaN if some responses are censored."""
    if (seen := design.seen(observed.rows.values)) is not None and not seen.all():
        return list(estimates)
    y, weights, found = observed.response, observed.weights, []
    fitted = quantiles(design, [estimate.params for estimate in estimates], observed.rows)
    marginal = EmpiricalDistribution.of(y, weights)
    for estimate, column in zip(estimates, fitted.T, strict=True):
        tau = estimate.tau
        own, plain = (weights @ check_loss(y - q, tau) for q in (column, marginal.quantile(tau)))
        found.append(replace(estimate, prsquared=float(1 - own / plain) if plain else np.nan))
    return found
