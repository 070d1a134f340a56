"""The results of `Fit.check` and `Fit.criterion_curve`: a table and its plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from qam._dependence.undeclared import Finding, advice_on, clear
from qam._errors import warn
from qam._results.model import Estimate, Model
from qam._results.observed import Observed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qam._reports.summary import Report


class Check:
    """`table`: the share of rows below the fit, overall and by bin, with binomial limits.

    `basis`: for each smooth, whether its basis looks too small.
    `dependence`: tests for correlation between rows, unless `cluster` or `time` was given.
    """

    def __init__(
        self,
        model: Model,
        estimate: Estimate,
        observed: Observed,
        confidence: float,
        advice: list[str],
        findings: Sequence[Finding],
    ) -> None:
        from qam._results.checks import run_checks

        self._tau = estimate.tau
        self.table, self.basis, on_bases = run_checks(model, estimate, observed, confidence)
        tests = [(*finding[:4], finding.is_clear) for finding in findings]
        self.dependence = pd.DataFrame(tests, columns=[*Finding._fields[:4], "dependent"])
        self._advice = [*advice_on(clear(findings)), *on_bases, *advice]
        for message in self._advice:
            warn(message)

    def plot(self) -> "Figure":
        from qam._plots.diagnostics import plot_shares

        return plot_shares(self.table, self._tau)

    def __repr__(self) -> str:
        return self._report().as_text()

    def _repr_html_(self) -> str:
        return self._report().as_html()

    def _report(self) -> "Report":
        from qam._reports.summary import Report

        sections = [
            ("Share of rows below the fit", self.table.set_index("variable")),
            ("Basis sizes", self.basis.set_index("term")),
            ("Correlation between rows", self.dependence.set_index("variable")),
        ]
        return Report(f"Check at tau = {self._tau:g}", sections, self._advice)


class CriterionCurve:
    """`table`: alpha, lambda, criterion and edf. An alpha of 0 marks exact fits."""

    def __init__(self, criterion: str, name: str, chosen: float, table: pd.DataFrame) -> None:
        self._criterion, self._name, self._chosen, self.table = criterion, name, chosen, table

    def plot(self) -> "Figure":
        from qam._plots.diagnostics import plot_criterion

        return plot_criterion(self.table, self._criterion, self._name, self._chosen)

    def __repr__(self) -> str:
        return f"{self._criterion} along the λ of {self._name}\n{self.table!r}"
