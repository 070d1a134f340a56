"""`widen=TRUE`: a level's quantiles allow for what its few rows leave unknown of its effect (16.5).

They are then those of the level's next row, and lie further out than its true quantiles.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from qam._results.model import Estimate
from qam._search.terms import ModelWithPilot


def widened(fitted: ModelWithPilot, estimates: Sequence[Estimate]) -> list[Estimate]:
    """Each level moves by z (√(σ² + v) - σ), where v is the variance of its effect, given the others."""
    labels = {spec.label for spec in fitted.training.formula.smooths if spec.widen}
    if not labels:
        return list(estimates)
    design, pilot = fitted.model_matrix.design, fitted.estimator.pilot
    centre, step = pilot.centre, np.zeros(sum(design.widths))
    spread = centre.spread / np.sqrt(1 - centre.residuals.share_used(centre.edf))
    plain, scaled = pilot.plain.gram.diagonal(), pilot.scaled.gram.diagonal()
    precision = centre.psi.curvature * scaled + centre.solution.penalty.diagonal
    for term, at in zip(design.terms, design.slices, strict=True):
        if term.label in labels:
            unit, has_rows = term.transform.diagonal(), scaled[at] > 0
            sigma = spread * np.sqrt(plain[at] / np.where(has_rows, scaled[at], 1))
            v = has_rows * unit**2 * centre.psi.dispersion / (precision[at] + 1e-300)
            step[at] = (np.sqrt(sigma**2 + v) - sigma) / unit
    return [replace(e, params=e.params + ndtri(e.tau) * step) for e in estimates]
