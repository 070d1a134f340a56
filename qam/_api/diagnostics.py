"""The checks and curves that are made from rows."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qam._api.origin import Origin, rows_needed, sample_if_dask, segments_in
from qam._data.rows import CLUSTERS
from qam._data.table import Table
from qam._data.variables import UNSEEN, sliced
from qam._dependence.undeclared import Finding, advice_on, clear, columns_to_test
from qam._errors import QAMError, warn
from qam._pipeline.options import GivenRows, Options
from qam._pipeline.refits import advice
from qam._pipeline.responses import with_response
from qam._pipeline.stages import read
from qam._response.bounds import Bounds
from qam._results.checks import run_checks, undeclared_dependence
from qam._results.distribution import Distributions
from qam._results.drift import advice_on_drift, drift_of
from qam._results.model import Estimate, Model
from qam._results.new_rows import Predictor
from qam._results.observed import Observed, columns_named, weights_named
from qam._results.panels import stacked_by_tau
from qam._results.predictions import check_probability
from qam._results.scoring import centiles_of
from qam._results.worms import MOMENTS, Worms, worms_of
from qam._text import listed, shown

_WORM_ROWS, _MOST_WORMS = 150, 9  # for each range, and ranges
if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qam._results.reports.summary import Summary


def advice_for(model: Model, origin: Origin | None, data: Any, weights: Any) -> list[str]:
    """From the training rows; a saved model has only `data`, and gets none if it has a scale."""
    if origin is not None:
        return origin.advice
    response, grouping = model.design.response, model.grouping
    if response.transform.name or response.bounds != Bounds() or response.step:
        return []
    named, weights = columns_named(grouping, data), weights_named(grouping, data, weights)
    weights = None if np.ndim(weights) == 0 and not isinstance(weights, str) else weights
    kind = "sampling" if grouping.sampling and weights is not None else "frequency"
    schema = model.design.schema
    missing = "model" if any(v.missing is not None for v in schema.variables.values()) else "drop"
    cluster = [named[role] for role in CLUSTERS if role in named] or None
    rows = weights, kind, cluster, named.get("time")
    given = GivenRows(data, *rows, missing=missing, functions=schema.functions)
    try:
        options = Options(context=given.in_use())
        return advice(with_response(read(model.formula, given, options).ordered, options), options)
    except QAMError:  # one cluster, one time, or regions whose neighbours are not saved
        return []


def findings_for(
    model: Model, estimate: Estimate, origin: Origin | None, data: Any
) -> Sequence[Finding]:
    """The fit's own, from its pilot's median; or, on another table, from this level's signs."""
    if data is None or model.grouping.has_blocks:
        return origin.findings if origin else ()
    design, schema = model.design, model.design.schema
    names = [*design.response.names, *design.covariates]
    factors = [name for name in design.covariates if schema.variables[name].is_factor]
    rows = schema.encode(data, names, may_be_new=factors)
    is_known = np.ones(rows.rows, bool)
    for name in factors:  # the rows of a new group share its effect, which is no news
        is_known &= rows.values[name] != UNSEEN
    if not is_known.any():
        return ()
    skipped = [*schema.columns_of(design.response.names), model.grouping.weights or ""]
    ids = np.flatnonzero(rows.kept)[is_known]
    suspects = columns_to_test(Table(data), ids, schema.column_kinds, skipped)
    return undeclared_dependence(design, estimate.params, sliced(rows.values, is_known), suspects)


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
    drift : pandas.DataFrame
        For the ``level`` and the ``spread`` of rows that were passed in: the ``change`` from what the
        model expects, its ``pvalue``, and whether it has clearly ``moved``. The level's change is a
        shift on the model's scale, and the spread's is a factor. It is empty for the training rows.
    centiles : pandas.DataFrame or None
        The share of rows in each tenth of their own distribution. None with too few quantiles.
    worms : pandas.DataFrame or None
        With `by`: for each range, the points of its worm. That is a normal Q-Q plot of the rows'
        z-scores, less its diagonal: the ``deviation`` at each ``expected`` z-score, and the ``lower`` and
        ``upper`` limits of chance. A worm should be flat.
    q_statistics : pandas.DataFrame or None
        With `by`: for each range, its ``rows``, and how far the ``mean``, ``variance``, ``skewness`` and
        ``kurtosis`` of its z-scores are from a standard normal's, in standard errors.
    q_tests : pandas.DataFrame or None
        With `by`: for each of those four, the sum ``Q`` of their squares, its ``df`` and its ``pvalue``.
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
        drift: pd.DataFrame,
        worms: Worms | None = None,
    ) -> None:
        self.drift = drift
        tables: Sequence[pd.DataFrame | None] = worms or [None] * 3
        self.worms, self.q_statistics, self.q_tests = tables
        self._taus, self.table, self.basis, self.centiles = taus, table, basis, centiles
        tests = [(*finding[:4], finding.is_clear) for finding in findings]
        self.dependence = pd.DataFrame(tests, columns=[*Finding._fields[:4], "dependent"])
        self._advice = [*advice_on(clear(findings)), *advice]
        for message in self._advice:
            warn(message)

    def plot(self) -> "Figure":
        """Draw the `worms`; or else the histogram of `centiles`; or else the shares at the τ nearest ½.

        Returns
        -------
        matplotlib.figure.Figure
            Each share, beside what it should be.
        """
        from qam._results.plots.fits import plot_centiles, plot_shares, plot_worms

        if self.worms is not None and self.q_statistics is not None:
            return plot_worms(self.worms, self.q_statistics)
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
            ("Change from the model", self.drift),
            ("Basis sizes", basis.set_index("term")),
            ("Correlation between rows", self.dependence.set_index("variable")),
        ]
        if self.centiles is not None:
            sections.insert(
                0, ("Share of rows by centile", self.centiles.round(4).set_index("from"))
            )
        if self.q_statistics is not None and self.q_tests is not None:
            ranges = self.q_statistics.columns.drop(["rows", *MOMENTS])
            names = self.q_statistics[ranges].astype(object).map(shown).agg(", ".join, axis=1)
            sizes = self.q_statistics.drop(columns=ranges).set_axis(names).round(1)
            title = f"Departures of the z-scores by {listed(list(ranges))}, in standard errors"
            sections[:0] = [
                (title, sizes),
                ("Q statistics", self.q_tests.round({"Q": 1, "pvalue": 3})),
            ]
        levels = ", ".join(f"{tau:g}" for tau in self._taus)
        return Summary(Digest(f"Check at tau = {levels}", sections, self._advice))


def checked(
    predictor: Predictor,
    origin: Origin | None,
    data: Any,
    weights: Any,
    confidence: float,
    by_tau: bool,
    by: Any = None,
) -> Check:
    model, estimates, data = predictor.model, predictor.estimates, sample_if_dask(data)
    if data is None:
        seen = rows_needed(model, origin, None, weights)
    else:
        seen = Observed.held_out(predictor, data, weights)
    worms = None if by is None else _worms(predictor, origin, data, seen, by, confidence)
    taus = [estimate.tau for estimate in estimates]
    drift = drift_of(predictor, None if data is None else seen)
    found = (run_checks(model, e, seen, confidence, drift["moved"].any()) for e in estimates)
    shares, sizes, on_bases = zip(*found, strict=True)
    table, basis = (stacked_by_tau(p, estimates, True) if by_tau else p[0] for p in (shares, sizes))
    middle = int(np.abs(np.array(taus) - 0.5).argmin())
    findings = findings_for(model, estimates[middle], origin, data)
    advice = [
        *advice_on_drift(model, drift),
        *next(filter(None, (on_bases[middle], *on_bases)), []),
        *advice_for(model, origin, data, weights),
    ]
    centiles = centiles_of(model, estimates, seen)
    return Check(taus, table, basis, centiles, findings, advice, drift, worms)


def _worms(
    predictor: Predictor,
    origin: Origin | None,
    data: Any,
    seen: Observed,
    by: Any,
    confidence: float,
) -> Worms:
    laws, model = Distributions.of(predictor, seen.rows), predictor.model
    laws.require("check(by=)")
    check_probability(confidence)
    ranges = int(np.clip(seen.rows.rows // _WORM_ROWS, 2, _MOST_WORMS))
    segments = segments_in(model, origin, data, by, ranges)
    if data is not None:
        segments = segments[predictor.encode(data, model.design.response.names).kept]
    return worms_of(laws, seen, segments, confidence)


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
