"""Split-conformal levels: each moves along the fitted spread to an order statistic of held-out rows."""

from collections.abc import Sequence
from dataclasses import replace
from math import ceil

import numpy as np

from qam._errors import QAMError, warn
from qam._response.transform import UNBOUNDED
from qam._results.model import Estimate, Model
from qam._results.observed import Observed
from qam._results.predictions import design_matrix, linear_predictors

_LEAST_SPREAD = 0.05  # over its median on the held-out rows


def conformalized(
    model: Model, estimates: Sequence[Estimate], held_out: Observed
) -> tuple[Model, list[Estimate]]:
    """β + t d (13.3). A new row then passes a level no more often than τ says, on its side of ½."""
    design, rows, y = model.design, held_out.rows, held_out.response
    if (seen := design.seen(rows.values)) is not None and not seen.all():
        raise QAMError("conformalize needs every held-out response, but some are censored.")
    _require_rows(len(y), [estimate.tau for estimate in estimates])
    if declared := model.grouping.arguments:
        warn(
            f"The guarantee needs held-out and new rows to be exchangeable, and with {declared[0]} "
            "they may not be. It holds only roughly."
        )
    scale, direction = design.response_scale, _direction(model, held_out)
    reach = linear_predictors(replace(design, offsets=()), [direction], rows)[:, 0]
    moved = []
    for estimate in estimates:
        side = 1 if estimate.tau >= 0.5 else -1
        # A count lies below ⌊q⌋ just when y + 1 ≤ q.
        latent = scale.modelled(
            y + scale.discrete * (side < 0) * (1 - 1e-6) + scale.discrete * 1e-7
        )
        scores = side * (latent - linear_predictors(design, [estimate.params], rows)[:, 0]) / reach
        rank = ceil((len(y) + 1) * max(estimate.tau, 1 - estimate.tau) - 1e-9)
        if not np.isfinite(step := side * np.sort(scores)[rank - 1]):
            raise QAMError(f"Too many held-out responses lie where {design.modelled} is undefined.")
        moved.append(
            replace(
                estimate, params=estimate.params + step * direction, exact=False, prsquared=np.nan
            )
        )
    note = f"Conformalized on {len(y):,} held-out rows. Tests are as before that."
    design = replace(design, response_scale=replace(scale, reach=UNBOUNDED))
    return replace(model, design=design, notes=(*model.notes, note), marginals={}), moved


def _require_rows(rows: int, taus: Sequence[float]) -> None:
    tau = max(taus, key=lambda level: abs(level - 0.5))
    if rows < (needed := ceil(1 / min(tau, 1 - tau) - 1 - 1e-6)):
        raise QAMError(
            f"To conformalize tau = {tau:g} takes at least {needed:,} held-out rows, but there "
            f"are {rows:,}."
        )


def _direction(model: Model, held_out: Observed) -> np.ndarray:
    """The pilot's spread, raised until it is positive on these rows; or else the constant."""
    design = replace(model.design, offsets=())
    constant = np.eye(1, len(design.columns))[0]
    if design.terms[0].kind != "intercept":
        X = design_matrix(design, held_out.rows)
        constant = np.linalg.lstsq(X, np.ones(len(X)))[0]
        if not np.allclose(X @ constant, 1):
            raise QAMError(
                "conformalize cannot move a model that has no constant; add an intercept."
            )
    if model.spread is None:
        return constant
    spreads = linear_predictors(design, [model.spread], held_out.rows)[:, 0]
    return (
        model.spread + max(_LEAST_SPREAD * np.median(np.abs(spreads)) - spreads.min(), 0) * constant
    )
