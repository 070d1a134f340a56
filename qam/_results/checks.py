"""Checks on a fit's residual signs: a share τ below it everywhere, and no undeclared dependence."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from qam import _constants as constants
from qam import _limits
from qam._bases.empirical import EmpiricalDistribution
from qam._data.variables import MISSING_LEVEL, UNSEEN, Values, sliced
from qam._dependence.undeclared import MOST_ROWS, DependenceColumns, Finding, findings
from qam._response.outcomes import Outcomes
from qam._results.chance import Chance, limits_of
from qam._results.effects import axes_of, decode
from qam._results.model import Estimate, Model
from qam._results.new_rows import Predictor
from qam._results.observed import Observed
from qam._results.predictions import check_probability
from qam._terms.coordinates import Params
from qam._terms.design import EXPECTED, Design
from qam._terms.term import Term
from qam._text import rounded

_MOST_BINS, _FEWEST_BEYOND = 10, 4
_CLEAR_PATTERN, _SOME_PATTERN, _NEARLY_FULL = 1e-3, 0.05, 0.8
_AMPLE = 50  # unused functions, beside which a pattern must have another cause


def run_checks(
    model: Model, estimate: Estimate, observed: Observed, confidence: float, has_moved: bool = False
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The shares, the basis sizes, and advice in words. Rows that have moved say nothing of a basis."""
    design, signs = model.design, Signs(model, estimate, observed)
    sizes = basis_sizes(design, estimate, signs, observed)
    sizes["too_small"] = sizes["too_small"].astype(bool) & (not has_moved)
    advice = [
        f"The basis of {row.term} looks too small at tau = {estimate.tau:g}: it uses {row.edf:.1f} of "
        f"{row.size} degrees of freedom, and a pattern remains in the residuals. Raise its k."
        for row in sizes[sizes["too_small"]].itertuples()
    ]
    return shares(design, signs, observed, confidence), sizes, advice


class Signs:
    """Which side of the fit each row lies on. Rows on the fit may count to either side."""

    def __init__(self, model: Model, estimate: Estimate, observed: Observed) -> None:
        predictor = Predictor.of(model, [estimate], observed.new_levels, ())
        fitted = predictor.quantiles(observed.rows)[:, 0]
        self.tau, self.weights = estimate.tau, observed.grouping.counted(observed.weights)
        outcomes = replace(observed.outcomes, weights=self.weights)
        self._shares = partial(outcomes.shares, fitted)
        self._chance = Chance(
            outcomes.y < fitted, self.weights, observed.carried, observed.grouping
        )

    def design_effects(self, bins: np.ndarray) -> np.ndarray:
        """Per bin: how many of its rows tell as much as one independent row."""
        return self._shares(bins).inflation * self._chance.design_effects(bins)

    def counts(self, bins: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Per bin: rows, rows below, and rows below if ties fall as near to τ as they can."""
        rows, found = np.bincount(bins, self.weights), self._shares(bins)
        nearest = np.clip(self.tau, found.below, found.through + found.unknown)
        return rows, rows * found.below, rows * nearest

    def bins_that_fit(self, most: int) -> int:
        beyond = self.weights.sum() * min(self.tau, 1 - self.tau)
        return int(np.clip(beyond // _FEWEST_BEYOND, 2, max(most, 2)))

    def rank_bins(self, x: np.ndarray, count: int) -> np.ndarray:
        """Bins with equal shares of the rows, or one for each value if those are few. Gaps go last."""
        if not (known := ~np.isnan(x)).any():
            return np.full(len(x), count)
        values = EmpiricalDistribution.of(x[known], self.weights[known])
        edges = values.of_rows(np.arange(1, count) / count, max(self.weights.sum(), len(values)))
        bins = np.searchsorted(values.points[:-1] if len(values) <= count else edges, x)
        return np.where(known, bins, count)


def shares(design: Design, signs: Signs, observed: Observed, confidence: float) -> pd.DataFrame:
    check_probability(confidence)
    everything = np.zeros(len(signs.weights), dtype=int)
    tables = [_share_table(signs, everything, confidence).assign(variable="(all)", bin="all")]
    for name in design.covariates:
        x, variable = observed.rows.values[name], design.schema.variables[name]
        x = np.where(x < 0, len(variable.levels) + UNSEEN - x, x) if variable.is_factor else x
        is_many = len(variable.levels) > _limits.COEFFICIENTS  # they are then binned by their size
        by_level = variable.is_factor and not is_many
        x = np.bincount(x, signs.weights)[x] if is_many else x
        bins = x if by_level else signs.rank_bins(x, signs.bins_that_fit(_MOST_BINS))
        table = _share_table(signs, bins, confidence)
        if by_level:
            labels = [str((*variable.levels, "(new)", MISSING_LEVEL)[j]) for j in table.index]
        else:
            spans = pd.Series(x).groupby(bins).agg(["min", "max"]).loc[table.index].to_numpy().T
            low, high = (_shown(end if is_many else decode(design, name, end)) for end in spans)
            labels = [a if a == b else f"{a} to {b}" for a, b in zip(low, high, strict=True)]
            labels[-1] = MISSING_LEVEL if np.isnan(spans[0, -1]) else labels[-1]
            labels = [f"levels of {label} rows" for label in labels] if is_many else labels
        tables.append(table.assign(variable=name, bin=labels))
    order = ["variable", "bin", "rows", "below", "lower", "upper", "ok"]
    return pd.concat(tables, ignore_index=True)[order]


def basis_sizes(
    design: Design, estimate: Estimate, signs: Signs, observed: Observed
) -> pd.DataFrame:
    """A basis looks too small if signs form a pattern finer than it, above all if it is nearly full."""
    rows = []
    for term, at in zip(design.terms, design.slices, strict=True):
        numeric, _ = axes_of(design, term)
        if term.kind != "smooth" or not numeric or not term.columns or EXPECTED in numeric:
            continue
        size, edf = len(term.columns), float(estimate.edf[at].sum())
        pvalue, cells = _pattern(term, [observed.rows.values[n] for n in numeric], signs)
        parts, is_qss = len(set(term.parts)), term.function == "qss"
        could_grow = cells > size / parts + 1 and size - edf < _AMPLE * parts and not is_qss
        limit = _SOME_PATTERN if edf > _NEARLY_FULL * size else _CLEAR_PATTERN
        rows.append((term.label, size, edf, pvalue, bool(could_grow and pvalue < limit)))
    return pd.DataFrame(rows, columns=["term", "size", "edf", "pvalue", "too_small"])


def _pattern(term: Term, columns: list[np.ndarray], signs: Signs) -> tuple[float, int]:
    """Pearson's test on the share below in fine cells, and how many cells the data could fill."""
    per_part = len(term.columns) // len(set(term.parts))
    wanted = signs.bins_that_fit(max(3 * per_part, 30))

    def cells(count: int) -> np.ndarray:
        per_axis = max(round(count ** (1 / len(columns))), 2)
        return np.ravel_multi_index(
            [signs.rank_bins(x, per_axis) for x in columns], [per_axis + 1] * len(columns)
        )

    rows, _, below = np.array(signs.counts(bins := cells(wanted))) / signs.design_effects(bins)
    rows, below = rows[rows > 0], below[rows > 0]
    share = below.sum() / rows.sum()  # not τ: no basis is to blame if all rows miss alike
    statistic = np.sum((below - share * rows) ** 2 / (rows * share * (1 - share) + 1e-12))
    return float(chdtrc(max(len(rows) - 1, 1), statistic)), len(np.unique(cells(8 * per_part + 8)))


def _share_table(signs: Signs, bins: np.ndarray, confidence: float) -> pd.DataFrame:
    counts = signs.counts(bins)
    used = np.flatnonzero(counts[0])
    rows, below, nearest = (count[used] for count in counts)
    lower, upper = limits_of(signs.tau, rows / signs.design_effects(bins)[used], confidence)
    ok = (lower - 1e-12 <= nearest / rows) & (nearest / rows <= upper + 1e-12)
    table = {"rows": rows, "below": below / rows, "lower": lower, "upper": upper, "ok": ok}
    return pd.DataFrame(table, index=used)


def _shown(values: np.ndarray) -> list[str]:
    if isinstance(values, np.ndarray):
        return [rounded(value, 4) for value in values]
    return [str(value).removesuffix(" 00:00:00") for value in values.round("s")]


def undeclared_dependence(
    design: Design, params: Params, values: Values, suspects: DependenceColumns
) -> list[Finding]:
    """On the first rows of `values`, to which `suspects` belong."""
    values = sliced(values, slice(MOST_ROWS))
    tested = ~_is_copy(values, design.response.recorded(values))
    values = sliced(values, tested)
    suspects = {name: replace(c, values=c.values[tested]) for name, c in suspects.items()}
    outcomes = Outcomes.of(response := design.response.continuous, values, np.ones(tested.sum()))
    y, matrix = outcomes.y, design.rows(values, len(outcomes.y))

    @cache
    def signs_without(columns: tuple[int, ...]) -> np.ndarray:
        kept = np.where(np.isin(np.arange(len(params)), columns), 0, params)
        return outcomes.signs(response.decode(matrix @ design.to_raw(kept) + design.offset(values)))

    def signs_of(codes: np.ndarray | None) -> np.ndarray:
        return signs_without(() if codes is None else _too_fine(design, values, codes))

    numbers = [values[n] for n in design.covariates if design.schema.variables[n].kind == "number"]
    numbers = [x for x in numbers if not np.isnan(x).any()]
    return findings(signs_of, y, suspects, design.schema.columns_of(design.covariates), numbers)


def _is_copy(values: Values, y: np.ndarray) -> np.ndarray:
    """A row that repeats the one before is a frequency, written out; unless repeats are common chance."""
    is_copy = np.r_[False, np.all([x[1:] == x[:-1] for x in values.values()], axis=0)]
    return is_copy & (is_copy.any() and len(np.unique(y)) > np.sum(~is_copy) / 2)


def _too_fine(design: Design, values: Values, codes: np.ndarray) -> tuple[int, ...]:
    """The rougher columns of each curve whose covariate is constant within these levels."""
    member = np.zeros(codes.max() + 1, dtype=int)
    member[codes] = np.arange(len(codes))
    most, columns = max(int(len(member) * constants.FUNCTIONS_PER_LEVEL), 3), list[int]()
    for term, at in zip(design.terms, design.slices, strict=True):
        is_curve = term.kind == "smooth" and len(term.margins) == 1 and term.variables[0] in values
        if is_curve and all(
            np.array_equal(values[n][member][codes], values[n]) for n in term.variables
        ):
            columns += range(at.start + most, at.stop)
    return tuple(columns)
