"""The results of `Fit.check` and `Fit.criterion_curve`: a table and its plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qam._api.origin import Origin, advice_for, findings_for, in_memory, rows_needed
from qam._dependence.undeclared import Finding, advice_on, clear
from qam._errors import warn
from qam._results.checks import run_checks
from qam._results.new_rows import Predictor
from qam._results.observed import Observed
from qam._results.panels import stacked_by_tau
from qam._results.scoring import centiles_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qam._results.reports.summary import Summary


class Check:
    """How well a fit holds on some rows. Made by `Fit.check` and `Fits.check`.

    Attributes
    ----------
    table : pandas.DataFrame
        Overall and for each bin of each covariate: its ``rows``, the share ``below`` the fit, the
        ``lower`` and ``upper`` limits of chance, and whether it is ``ok``. Rows that lie exactly
        on the fit are not below it, but count to either side for ``ok``.
    basis : pandas.DataFrame
        For each smooth: its ``size`` and ``edf``, the ``pvalue`` of a pattern in the residuals'
        signs, and whether it looks ``too_small``.
    dependence : pandas.DataFrame
        Tests for correlation between rows. It is empty if ``cluster`` or ``time`` was given.
    centiles : pandas.DataFrame or None
        The share of rows in each tenth of their own distribution. None with too few levels.
    """

    __module__ = "qam"

    def __init__(
        self,
        taus: Sequence[float],
        table: pd.DataFrame,
        basis: pd.DataFrame,
        centiles: pd.DataFrame | None,
        findings: Sequence[Finding],
        advice: list[str],
    ) -> None:
        self._taus, self.table, self.basis, self.centiles = taus, table, basis, centiles
        tests = [(*finding[:4], finding.is_clear) for finding in findings]
        self.dependence = pd.DataFrame(tests, columns=[*Finding._fields[:4], "dependent"])
        self._advice = [*advice_on(clear(findings)), *advice]
        for message in self._advice:
            warn(message)

    def plot(self) -> "Figure":
        """Draw the histogram of `centiles`, or without one the shares at the level nearest ½.

        Returns
        -------
        matplotlib.figure.Figure
            Each share, beside what it should be.
        """
        from qam._results.plots.fits import plot_centiles, plot_shares

        if self.centiles is not None:
            return plot_centiles(self.centiles)
        tau = min(self._taus, key=lambda level: abs(level - 0.5))
        return plot_shares(
            self.table[self.table["tau"] == tau] if "tau" in self.table else self.table, tau
        )

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()

    def _report(self) -> "Summary":
        from qam._results.reports.page import Digest
        from qam._results.reports.summary import Summary

        table, basis = self.table, self.basis
        if len(self._taus) > 1:  # only what needs attention, or it would run to pages
            table = table[(table["variable"] == "(all)") | ~table["ok"]]
            basis = basis[basis["too_small"].astype(bool)]
        sections = [
            ("Share of rows below the fit", table.set_index("variable")),
            ("Basis sizes", basis.set_index("term")),
            ("Correlation between rows", self.dependence.set_index("variable")),
        ]
        if self.centiles is not None:
            sections.insert(
                0, ("Share of rows by centile", self.centiles.round(4).set_index("from"))
            )
        levels = ", ".join(f"{tau:g}" for tau in self._taus)
        return Summary(Digest(f"Check at tau = {levels}", sections, self._advice))


def checked(
    predictor: Predictor,
    origin: Origin | None,
    data: Any,
    weights: Any,
    confidence: float,
    by_tau: bool,
) -> Check:
    model, estimates, data = predictor.model, predictor.estimates, in_memory(data)
    if data is None:
        seen = rows_needed(model, origin, None, weights)
    else:
        seen = Observed.held_out(predictor, data, weights)
    taus = [estimate.tau for estimate in estimates]
    shares, sizes, on_bases = zip(
        *(run_checks(model, e, seen, confidence) for e in estimates), strict=True
    )
    table, basis = (stacked_by_tau(p, estimates, True) if by_tau else p[0] for p in (shares, sizes))
    middle = int(np.abs(np.array(taus) - 0.5).argmin())
    findings = findings_for(model, estimates[middle], origin, data)
    advice = [
        *next(filter(None, (on_bases[middle], *on_bases)), []),
        *advice_for(model, origin, data, weights),
    ]
    return Check(taus, table, basis, centiles_of(model, estimates, seen), findings, advice)


class CriterionCurve:
    """A criterion along one λ. Made by `Fit.criterion_curve`.

    Attributes
    ----------
    table : pandas.DataFrame
        ``alpha``, ``lambda``, ``criterion`` and ``edf``. An alpha of 0 marks exact fits.
    """

    __module__ = "qam"

    def __init__(self, criterion: str, name: str, chosen: float, table: pd.DataFrame) -> None:
        self._criterion, self._name, self._chosen, self.table = criterion, name, chosen, table

    def plot(self) -> "Figure":
        """Draw the criterion against λ, with a curve for each α.

        Returns
        -------
        matplotlib.figure.Figure
            With the chosen λ marked.
        """
        from qam._results.plots.fits import plot_criterion

        return plot_criterion(self.table, self._criterion, self._name, self._chosen)

    def __repr__(self) -> str:
        return f"{self._criterion} along the λ of {self._name}\n{self.table!r}"
