"""qam.anova."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from qam._api.base import Fitted
from qam._api.origin import rows_needed
from qam._errors import QAMError
from qam._results.equality import Test
from qam._results.nested import NotNested, Side, nested_test
from qam._threads import single_threaded_blas


def anova(*fits: Any, data: Any = None) -> pd.DataFrame:
    """Test whether each of some nested models adds anything to the one before it.

    The larger model may add terms, or replace a term by one that contains it, as ``s(x)`` contains ``x``
    and ``s(x, by=g)`` contains ``s(x)``. The test is Wald's, on the larger model's covariance, so it allows
    for that model's `cluster`, `time` and weights. With several τ it is one test at all of them together.

    Parameters
    ----------
    *fits : Fit or Fits
        Two or more, from the smallest to the largest. They must have the same rows, response and τ.
    data : table, optional
        The rows that were fitted. Only models that were loaded need it.

    Returns
    -------
    pandas.DataFrame
        A row for each model, with its ``formula`` and its ``edf`` (the mean, over several τ). Each row but
        the first has the test against the row above: ``chi2``, ``df`` and ``pvalue``.

    See Also
    --------
    compare : Ranks models by their held-out loss, whether or not they are nested.

    Examples
    --------
    >>> import numpy as np, pandas as pd, qam
    >>> rng = np.random.default_rng(0)
    >>> data = pd.DataFrame({"x": rng.uniform(size=2000), "z": rng.uniform(size=2000)})
    >>> data["y"] = np.sin(6 * data.x) + (1 + data.x) * rng.normal(size=2000)
    >>> fits = [qam.fit(formula, data) for formula in ("y ~ x", "y ~ s(x)", "y ~ s(x) + z")]
    >>> (qam.anova(*fits).pvalue[1:] < 0.01).tolist()
    [True, False]
    """
    if len(fits) < 2 or not all(isinstance(fit, Fitted) for fit in fits):
        raise QAMError(
            "anova takes two or more results of qam.fit. To test one model's terms, see its term_tests; "
            "to compare its quantiles, see test_equal()."
        )
    for pair in pairwise(fits):
        _require_comparable(*pair)
    sides: Sequence[Side] = [
        Side(f._model, f._estimates, rows_needed(f._model, f._origin, data)) for f in fits
    ]
    if not all(side.observed.rows.index.equals(sides[0].observed.rows.index) for side in sides):
        raise _other_rows("different rows")
    with single_threaded_blas():
        sides, tests = _in_order(sides)
    table = pd.DataFrame([(np.nan,) * 3, *tests], columns=["chi2", "df", "pvalue"])
    table.insert(0, "edf", [side.edf([*side.terms.values()]) for side in sides])
    table.insert(0, "formula", [side.model.formula for side in sides])
    return table


def _in_order(sides: Sequence[Side]) -> tuple[Sequence[Side], list[Test]]:
    """They may also be given from the largest down."""
    try:
        return sides, [nested_test(*pair) for pair in pairwise(sides)]
    except NotNested:
        with suppress(NotNested):
            return sides[::-1], [nested_test(*pair) for pair in pairwise(sides[::-1])]
        raise


def _require_comparable(first: Fitted, second: Fitted) -> None:
    def traits(fit: Fitted) -> dict[str, object]:
        design = fit._design
        return {
            "τ": [estimate.tau for estimate in fit._estimates],
            "responses or transforms": ", ".join(
                [design.response.label, *design.response.names[1:]]
            ),
            "offsets": sorted(design.offsets),
        }

    for (what, ours), theirs in zip(traits(first).items(), traits(second).values(), strict=True):
        if ours != theirs:
            raise QAMError(
                f"The models have different {what}, so they are not nested: {ours} and {theirs}."
            )
    weights = [fit._model.grouping.weights for fit in (first, second)]
    if (weights[0] is None) != (weights[1] is None):
        raise QAMError("Only one of the models has weights. Fit both with the same weights.")
    if not np.isclose(first.nobs, second.nobs):
        raise _other_rows(f"{first.nobs:,.0f} and {second.nobs:,.0f} rows")


def _other_rows(which: str) -> QAMError:
    return QAMError(
        f"The models were fitted to {which}, and a test needs the same rows. Drop the rows that lack any "
        "of their columns, and fit both again."
    )
