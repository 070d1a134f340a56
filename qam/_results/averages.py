"""The mean change in a quantile when one column changes, in the response's units (18.6)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import stdtr

from qam._data.table import read_column, restore
from qam._data.variables import MISSING_LEVEL, Encoded, Variable, sliced
from qam._errors import QAMError, TooLarge, unknown, warn
from qam._formula.syntax import Name
from qam._response.bounds import UNBOUNDED
from qam._results.effects import column_name
from qam._results.model import Model
from qam._results.new_rows import Part, Predictor
from qam._results.predictions import band, band_multiplier
from qam._results.typical import LABELLERS, is_label
from qam._terms.chunks import chunk_slices
from qam._terms.design import Design
from qam._text import rounded

_STEP = 1e-5  # of a slope's central difference, over the column's spread
_SECANT = 0.02  # the half-width of the secant of the response's map, over the spread of the fit
_WIDE_STEP = 0.05  # the same, where the fit is too abrupt for a slope
_MOST_LEVELS, _TRIAL_ROWS = 200, 2000


class Change(NamedTuple):
    """A column goes from `low` to `high`, each one value or a value for every row."""

    column: str
    contrast: str
    low: Any
    high: Any
    divisors: Any = 1.0  # the distance between them, for a slope


def columns_to_vary(model: Model, names: Any) -> list[str]:
    """By default, all that have an effect, but for the groups of a random effect."""
    design, law = model.design, model.covariate_law
    columns = design.schema.columns_of(design.covariates)
    fitted = {name for term in design.terms if term.columns for name in term.variables}
    left_out = {name for term in design.terms for name in term.variables} - fitted
    used = design.schema.columns_of(set(design.covariates) - left_out | set(design.offsets))
    if names is None:
        groups = design.schema.columns_of(design.grouping_factors)
        names = [name for name in columns if name in used and name not in groups]
    names = list(names) if isinstance(names, list | tuple | pd.Index) else [names]
    for name in (name for name in names if not isinstance(name, str) or name not in columns):
        raise unknown("column", name, columns, "the formula")
    for name in (name for name in names if name not in used):
        raise QAMError(
            f"The effect of {name} is unknown. The fit left it out, because it never varied or other "
            "terms already hold it."
        )
    for nest in law.nests if law else ():
        if set(names) & set(design.schema.columns_of([nest.inner, nest.outer])):
            raise QAMError(
                f"{nest.inner} is nested in {nest.outer}, so neither can change while the other stays. "
                "Name other variables, or compare the predictions for two rows."
            )
    if not names:
        raise QAMError("The model has no covariate to vary.")
    return names


def _readers(design: Design, column: str) -> list[Variable]:
    """The variables that change with it. is.na() does not."""
    variables = (design.schema.variables[name] for name in design.covariates)
    return [
        v for v in variables if column in v.reads and getattr(v.node, "function", "") != "is.na"
    ]


def levels_of(design: Design, column: str, values: pd.Series) -> list[Any] | None:
    """Those of a label, a boolean or a 0/1 column. None for a measurement."""
    schema, seen = design.schema, values.dropna().unique()
    if not is_label(schema, column):
        is_flag = column in design.two_valued if column in design.ranges else len(seen) == 2
        return [0, 1] if is_flag and set(design.ranges.get(column, seen)) == {0, 1} else None
    for variable in _readers(design, column):
        is_bare = (
            isinstance(variable.node, Name) or getattr(variable.node, "function", "") in LABELLERS
        )
        if variable.is_factor and is_bare and variable.reads == [column]:
            return [level for level in variable.levels if level != MISSING_LEVEL]
    if schema.column_kinds[column] == "boolean":
        return [False, True]
    return list(schema.orders.get(column) or sorted(seen))


def comparisons(design: Design, table: pd.DataFrame, column: str, values: Any) -> Iterator[Change]:
    """Between two given values; or each level against the first; or one unit more."""
    if values is not None and np.iterable(values) and not isinstance(values, str):
        if len(ends := list(values)) != 2 or any(pd.isna(end) for end in ends):
            raise QAMError(f"values must be two values of {column}, as (from, to), not {values!r}.")
        first, last = design.ranges.get(column, (-np.inf, np.inf))
        is_number = design.schema.column_kinds[column] == "number" and not is_label(
            design.schema, column
        )
        if is_number and any(
            isinstance(end, Real) and not first <= float(end) <= last for end in ends
        ):
            warn(
                f"{column} ran from {first:g} to {last:g} in training, so this comparison extrapolates."
            )
        yield Change(column, f"{ends[1]} - {ends[0]}", *ends)
    elif (levels := levels_of(design, column, table[column])) is None:
        step = 1 if values is None else values
        if not isinstance(step, int | float | np.number | pd.Timedelta) or not step:
            raise QAMError(
                f"values must be a step in {column} or two values of it, not {values!r}."
            )
        size = step / pd.Timedelta(days=1) if isinstance(step, pd.Timedelta) else float(step)
        x, kind = _numbers(design, table, column)
        unit = "" if kind == "number" else " day" if size == 1 else " days"
        label = f"{'+' * (size > 0)}{rounded(size, 6)}{unit}"
        yield Change(column, label, table[column], _like(table[column], kind, x + size))
    elif values is not None:
        raise QAMError(f"{column} holds levels, so values must be two of them, as (from, to).")
    elif len(levels) > _MOST_LEVELS:
        raise TooLarge(
            f"{column} has {len(levels):,} levels. Name two of them, as values=(from, to)."
        )
    else:
        yield from (
            Change(column, f"{level} - {levels[0]}", levels[0], level) for level in levels[1:]
        )


def slopes(predictor: Predictor, table: pd.DataFrame, column: str) -> Iterator[Change]:
    """A label has no slope, and gets its comparisons."""
    design = predictor.model.design
    if levels_of(design, column, table[column]) is not None:
        yield from comparisons(design, table, column, None)
        return
    x, kind = _numbers(design, table, column)
    first, last = design.ranges.get(column, (np.nanmin(x), np.nanmax(x)))
    spread = np.ptp(np.nanquantile(x, [0.1, 0.9])) or last - first or np.nanmax(np.abs(x)) or 1.0
    sizes = np.where(np.abs(x) > 0, np.abs(x), spread) if first >= 0 or last <= 0 else spread
    step = np.maximum(
        _STEP * np.minimum(spread, 10 * sizes), 1e5 * np.spacing(np.abs(x))
    )  # as log(x) needs

    def change(step: np.ndarray) -> Change:
        """A difference must not straddle an end of the range, beyond which a fit may be flat."""
        is_inside = (first <= x) & (x <= last) & (last - first > 2 * step)
        low, high = (np.where(is_inside, np.clip(x + h, first, last), x + h) for h in (-step, step))
        start, end = (_like(table[column], kind, numbers) for numbers in (low, high))
        return Change(column, "slope" + " per day" * (kind != "number"), start, end, high - low)

    near, far, wide = (change(h) for h in (step, 3 * step, np.full(len(x), _WIDE_STEP * spread)))
    _require_smooth(predictor, table, near, far)
    if is_abrupt := _is_abrupt(predictor, table, [near, far, wide]):
        warn(
            f"The fit changes so abruptly at some values of {column} that their slopes would decide the "
            f"average. Each slope is taken over ±{rounded(_WIDE_STEP * spread, 3)} instead."
        )
    yield wide if is_abrupt else near


def _is_abrupt(predictor: Predictor, table: pd.DataFrame, changes: Sequence[Change]) -> bool:
    """Whether slopes have no limit, as that of sqrt(x) at zero, or a curve has spikes that rows sit on."""
    column, design = changes[0].column, predictor.model.design
    some = np.random.default_rng(0).permutation(len(table))[:_TRIAL_ROWS]

    def level_at(end: Any) -> np.ndarray:
        rows = predictor.encode(table.iloc[some].assign(**{column: end[some]}))
        complete = Encoded.complete(rows.values, rows.rows)
        return rows.spread(predictor.linear_predictors(complete).mean(axis=1))

    rates = np.array([(level_at(c.high) - level_at(c.low)) / c.divisors[some] for c in changes])
    near, far, wide = rates[:, np.isfinite(rates).all(axis=0)]
    is_curved = any(term.kind == "smooth" and column in term.variables for term in design.terms)
    has_spikes = is_curved and np.linalg.norm(near - wide) > 2 * np.linalg.norm(wide)
    return bool(has_spikes or np.abs(near - far).sum() > 0.1 * np.abs(near).sum())


def _require_smooth(predictor: Predictor, table: pd.DataFrame, near: Change, far: Change) -> None:
    """A variable that only jumps, as floor(x) does, has no slope that would describe it."""
    schema, column = predictor.model.design.schema, near.column
    for variable in (v for v in _readers(predictor.model.design, column) if v.node != Name(column)):
        name = variable.name

        def moved(change: Change, name: str = name) -> float:
            ends = (schema.encode(table.assign(**{column: end}), [name]) for end in change[2:4])
            low, high = (rows.spread(rows.values[name]) for rows in ends)
            return float(np.nansum(np.abs(high - low)))

        if variable.is_factor or not 1.3 * moved(near) < moved(far):
            raise QAMError(
                f"The model uses {column} through {name}, which moves in steps and so has no slope. Use "
                "avg_comparisons()."
            )


def _numbers(design: Design, table: pd.DataFrame, column: str) -> tuple[np.ndarray, str]:
    found = design.schema.conformed(column, table[column])
    if found.kind in ("time", "empty") or found.missing.all():
        raise QAMError(
            f"{column} holds no numbers or dates to step along. Compare two of its values."
        )
    return np.where(found.missing, np.nan, np.asarray(found.values, dtype=float)), found.kind


def _like(column: pd.Series, kind: str, numbers: np.ndarray) -> Any:
    values, zone = restore(kind, numbers), read_column("", column).zone
    return values.tz_convert(zone) if kind == "zoned date" and zone else values


@dataclass(frozen=True)
class Averages:
    """Over the rows of a table. `segments` has a row for each, and may have no column."""

    predictor: Predictor
    table: pd.DataFrame
    weights: np.ndarray
    segments: pd.DataFrame
    confidence: float

    @cached_property
    def _groups(self) -> tuple[np.ndarray, pd.DataFrame]:
        if not self.segments.shape[1]:
            return np.zeros(len(self.table), int), pd.DataFrame(index=[0])
        groups = self.segments.groupby(list(self.segments), observed=True)
        labels = groups.size().index.to_frame(index=False)
        taken = ("variable", "contrast", "pvalue")
        return groups.ngroup().to_numpy(), labels.rename(
            columns=lambda n: column_name(n) + "_" * (n in taken)
        )

    def of(self, changes: Sequence[Change]) -> pd.DataFrame:
        """A row for each τ, change and segment."""
        tables = [table for change in changes for table in self._of_change(change)]
        return pd.concat(tables).sort_values("tau", kind="stable").reset_index(drop=True)

    def _of_change(self, change: Change) -> Iterator[pd.DataFrame]:
        predictor, (groups, labels) = self.predictor, self._groups
        ends = [predictor.encode(self.table.assign(**{change.column: end})) for end in change[2:4]]
        is_used = np.all([self._is_known(rows) for rows in ends], axis=0) & (self.weights > 0)
        is_used &= ~np.asarray(pd.isna(change.low))
        if not is_used.any():
            raise QAMError(f"No row has the values that are needed to vary {change.column}.")
        totals = np.bincount(groups, self.weights * is_used, len(labels))
        shares = (self.weights / change.divisors)[is_used] / totals[groups[is_used]]
        means = sparse.csr_array(
            (shares, (groups[is_used], np.arange(len(shares)))), (len(labels), len(shares))
        )
        ends = [rows.where(is_used[rows.kept]) for rows in ends]
        ends = [Encoded.complete(rows.values, rows.rows) for rows in ends]
        low, high = (predictor.linear_predictors(rows) for rows in ends)
        reach = _SECANT * (np.std(np.r_[low, high]) + np.nan_to_num(predictor.model.noise)) + 1e-100
        estimates = means @ (self._decode(high) - self._decode(low))
        gradients = [
            self._gradients(
                rows, means, (self._decode(at + reach) - self._decode(at - reach)) / (2 * reach)
            )
            for rows, at in zip(ends, (low, high), strict=True)
        ]
        for j, estimate in enumerate(predictor.estimates):
            errors = estimate.root.mapped(gradients[1][j] - gradients[0][j]).errors()
            multiplier = band_multiplier(self.confidence, estimate.residual_df)
            ratios = np.abs(estimates[:, j]) / np.where(errors > 0, errors, np.nan)
            found = band(estimates[:, j], errors, multiplier)
            named = {"tau": estimate.tau, "variable": change.column, "contrast": change.contrast}
            table = pd.concat(
                [pd.DataFrame(named, labels.index), labels, pd.DataFrame(found)], axis=1
            )
            yield table.assign(pvalue=2 * stdtr(estimate.residual_df, -ratios))[totals > 0]

    def _is_known(self, rows: Encoded) -> np.ndarray:
        """A row whose covariates must be drawn would change its draws with the column."""
        model, is_known = self.predictor.model, rows.kept.copy()
        unknown = (
            model.covariate_law.unknown(model.design, rows.values) if model.covariate_law else {}
        )
        is_known[rows.kept] = ~np.any([np.zeros(rows.rows, bool), *unknown.values()], axis=0)
        return is_known

    def _decode(self, modelled: np.ndarray) -> np.ndarray:
        """A count is not rounded, and a prediction does not jump onto a bound."""
        response = self.predictor.model.design.response.continuous
        return replace(response, bounds=replace(response.bounds, rims=UNBOUNDED)).decode(modelled)

    def _gradients(self, rows: Encoded, means: sparse.csr_array, slopes: np.ndarray) -> np.ndarray:
        """By τ, segment and column of the model: the mean of the decoding's slope times x."""
        design = self.predictor.model.design
        found = np.zeros((slopes.shape[1], means.shape[0], sum(design.widths)))
        for part in self.predictor.parts(rows):
            sums = _sums(part, means[:, np.flatnonzero(part.rows.kept)], slopes[part.rows.kept])
            for label, at in part.design.places.items():
                if label in design.places:
                    found[..., design.places[label]] += sums[..., at]
        return found


def _sums(part: Part, means: sparse.csr_array, slopes: np.ndarray) -> np.ndarray:
    raw = np.zeros((slopes.shape[1], means.shape[0], part.design.transform.shape[0]))
    for some in chunk_slices(part.rows.rows):
        X = part.design.rows(sliced(part.rows.values, some), some.stop - some.start).to_sparse()
        raw += [(means[:, some] * own @ X).toarray() for own in slopes[some].T]
    return np.array([own @ part.design.transform for own in raw])
