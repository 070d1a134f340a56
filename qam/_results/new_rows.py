"""Which model predicts each new row, given the terms to leave out and the values that are new."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from qam._data.variables import ABSENT, UNSEEN, Encoded, UnseenLevel
from qam._errors import QAMError, unknown
from qam._results import predictions
from qam._results.ahead import Ahead
from qam._results.covariate_law import COMPLETIONS
from qam._results.effects import find_terms
from qam._results.few_rows import CubicPieces, are_few
from qam._results.model import Estimate, Model
from qam._results.outside import OUTSIDE, within_range
from qam._terms.design import Design
from qam._terms.many_levels import factors_of, level_codes
from qam._terms.parametric import intercept
from qam._terms.term import Term

NEW_LEVELS = ("error", "typical", "marginal")


class Submodel(NamedTuple):
    """The terms that predict some rows, with their coefficients."""

    design: Design
    estimates: list[Estimate]

    def without(self, labels: Collection[str]) -> "Submodel":
        if not labels:
            return self
        design, stay = self.design.without(labels)
        if not design.terms:
            raise QAMError("Without those terms, nothing is left to predict with.")
        return Submodel(design, [estimate.in_columns(stay) for estimate in self.estimates])

    def with_intercept(self) -> "Submodel":
        """The groups' effects may have stood in for the constant. It then starts at zero."""
        if self.design.terms[0].kind == "intercept":
            return self
        pad = sparse.eye_array((size := sum(self.design.widths)) + 1, size, k=-1, format="csr")
        padded = (estimate.mapped(pad) for estimate in self.estimates)
        return Submodel(replace(self.design, terms=(intercept(), *self.design.terms)), list(padded))

    def with_raws(self) -> tuple[Design, list[Estimate], np.ndarray]:
        params = np.column_stack([estimate.params for estimate in self.estimates])
        return self.design, self.estimates, self.design.to_raw(params)


class Part(NamedTuple):
    """Some rows of a table, and what predicts them."""

    design: Design
    estimates: list[Estimate]
    raws: np.ndarray  # a column for each estimate
    rows: Encoded

    def linear_predictors(self) -> np.ndarray:
        return predictions.raw_predictors(self.design, self.raws, self.rows)


@dataclass(frozen=True)
class Predictor:
    """A model's levels, with the caller's `new_levels`, `exclude` and `outside`."""

    model: Model
    estimates: Sequence[Estimate]
    new_levels: str
    excluded: frozenset[str]  # labels
    outside: str | None = "extend"

    @classmethod
    def of(
        cls,
        model: Model,
        estimates: Sequence[Estimate],
        new_levels: str,
        exclude: Any,
        outside: str | None = "extend",
    ) -> "Predictor":
        if outside is not None and (not isinstance(outside, str) or outside not in OUTSIDE):
            raise unknown("choice for outside", outside, OUTSIDE)
        if not isinstance(new_levels, str) or new_levels not in NEW_LEVELS:
            raise unknown("choice for new_levels", new_levels, NEW_LEVELS)
        listed = np.iterable(exclude) and not isinstance(exclude, str)
        names, design = exclude if listed else [] if exclude is None else [exclude], model.design
        excluded = frozenset(
            design.terms[j].label for name in names for j in find_terms(design, name)
        )
        if len(excluded) == len(design.terms):
            raise QAMError("exclude names every term, so nothing is left to predict with.")
        return cls(model, estimates, new_levels, excluded, outside)

    @cached_property
    def _for_known(self) -> tuple[Design, list[Estimate], np.ndarray]:
        return self._for_new((), False).with_raws()

    @cached_property
    def variables(self) -> list[str]:
        """Those that a table must supply."""
        needed = self._for_known[0].covariates
        groups = self.model.design.grouping_factors if self.new_levels == "marginal" else []
        return list(dict.fromkeys([*needed, *groups]))

    @cached_property
    def _pieces(self) -> CubicPieces | None:
        design, _, raws = self._for_known
        is_plain = self.outside == "extend" and not self.model.design.grouping_factors
        return CubicPieces.of(design, raws) if is_plain and not self.model.outlook else None

    def quick_quantiles(self, data: Any) -> np.ndarray | None:
        """`quantiles`, if the rows are few and plain enough for a shorter way."""
        found = self._pieces.linear_predictors(data) if are_few(data) and self._pieces else None
        return None if found is None else self.model.design.response.decode(found)

    @cached_property
    def _open_factors(self) -> list[str]:
        """Those that `new_levels` applies to."""
        design, law = self.model.design, self.model.covariate_law
        names = [*design.grouping_factors, *(law.nodes if law else ())]
        return [name for name in names if design.schema.variables[name].is_factor]

    @property
    def may_be_new(self) -> list[str]:
        return self._open_factors if self.new_levels != "error" else []

    def encode(self, data: Any, also: Sequence[str] = ()) -> Encoded:
        design, law, new = self.model.design, self.model.covariate_law, self.may_be_new
        try:
            rows = design.schema.encode(data, [*also, *self.variables], None, new, True)
        except UnseenLevel as error:
            if error.variable in self._open_factors and self.new_levels == "error":
                raise QAMError(f"{error} Pass new_levels='marginal' or 'typical'.") from None
            if self.new_levels != "error" and error.variable in design.covariates:
                raise QAMError(
                    f"{error} This model was saved before new_levels applied to such a factor. Fit it "
                    "again."
                ) from None
            raise
        rows = law.with_new_pairs(rows) if law and new else rows
        return within_range(design, rows, self.variables, self.outside)

    def evaluate(self, rows: Encoded, function: Callable[[Part], np.ndarray]) -> np.ndarray:
        """`function` gives a row of results for each row of the table: NaN outside its part.

        Where a covariate is unknown, the results are averaged over the ways to complete the row.
        """
        design, law = self.model.design, self.model.covariate_law
        if not law or not (unknown := law.unknown(design, rows.values)):
            return self._on_parts(rows, function)
        results = self._on_parts(rows.where(~np.logical_or.reduce([*unknown.values()])), function)
        for at, copies in law.completions(design, rows, unknown):
            found = self._on_parts(copies, function)
            results[at] = found.reshape(len(at), COMPLETIONS, *found.shape[1:]).mean(axis=1)
        return results

    def widening(self, rows: Encoded) -> np.ndarray | None:
        """By row and τ: how much further out a quantile lies because a covariate is unknown (16.2)."""
        design, law = self.model.design, self.model.covariate_law
        if not law or not (unknown := law.unknown(design, rows.values)):
            return None
        shifts, taus = np.zeros((len(rows.index), len(self.estimates))), self.taus
        if self.new_levels == "typical":  # a new level alone does not widen
            gaps = [some & (rows.values[name] != UNSEEN) for name, some in unknown.items()]
            unknown = {n: some & np.logical_or.reduce(gaps) for n, some in unknown.items()}
        for at, copies in law.completions(design, rows, unknown):
            found = self._on_parts(copies, Part.linear_predictors).reshape(len(at), COMPLETIONS, -1)
            sigma = np.ones(copies.rows) if law.spread is None else self.along(law.spread, copies)
            shifts[at] = law.widening(found, sigma.reshape(len(at), -1), taus)
        for name, some in law.few_gaps(design, rows.values).items():
            shifts[np.flatnonzero(rows.kept)[some]] += law.shifts.get(name, 0.0)
        return shifts

    def _on_parts(self, rows: Encoded, function: Callable[[Part], np.ndarray]) -> np.ndarray:
        first, *others = self.parts(rows)
        results = function(first)
        for part in others:
            results[part.rows.kept] = function(part)[part.rows.kept]
        return results

    def parts(self, rows: Encoded) -> Iterator[Part]:
        """A row that lacks its group's label is predicted as one of an unknown group, if that can be."""
        design = self.model.design
        is_new = {n: rows.values[n] < 0 for n in design.grouping_factors if n in rows.values}
        is_marginal = np.full(rows.rows, self.new_levels == "marginal")
        for name in is_new if self.model.new_groups else ():
            is_marginal |= rows.values[name] == ABSENT
        if self.new_levels == "marginal":
            is_new |= self._new_combinations(rows)
        if not any(new.any() for new in is_new.values()):
            yield Part(*self._for_known, rows)
            return
        flags = np.column_stack([*is_new.values(), is_marginal])
        patterns, which = np.unique(flags, axis=0, return_inverse=True)
        for j, (*pattern, marginal) in enumerate(patterns):
            submodel = self._for_new(tuple(compress(is_new, pattern)), marginal)
            yield Part(*submodel.with_raws(), rows.where(which.ravel() == j))

    def _new_combinations(self, rows: Encoded) -> dict[str, np.ndarray]:
        """By random term of several factors: the rows whose levels are known, but were never together."""
        found = {}
        for term, had_rows in self.combinations_seen():
            if set(term.variables) <= rows.values.keys():
                codes = [rows.values[margin.variables[0]] for margin in factors_of(term)]
                is_known = np.min(codes, axis=0) >= 0
                found[term.label] = is_known & ~had_rows[level_codes(term, rows.values) * is_known]
        return found

    def combinations_seen(self) -> Iterator[tuple[Term, np.ndarray]]:
        """Each random term of several factors, and which combinations of their levels had rows."""
        design = self.model.design
        for term, at in zip(design.terms, design.slices, strict=True):
            if (term.label,) in self.model.new_groups:
                yield term, np.any([e.params[at] != 0 for e in self.estimates], axis=0)

    def _for_new(self, new: tuple[str, ...], is_marginal: bool) -> Submodel:
        """For rows on which the levels of just these factors are new."""
        design, known = self.model.design, self.model.new_groups
        whole, theirs = Submodel(design, list(self.estimates)), design.terms_of(new)
        if not new or not is_marginal:
            return whole.without(self.excluded | theirs)
        # Of many factors, only a few sets are kept. The others get the wider range of all being new.
        if (key := new if new in known else tuple(design.groupings)) not in known:
            raise QAMError(
                f"This model, as saved or conformalized, holds no marginal fit for new levels of "
                f"{' and '.join(new)}. Fit it again, conformalize it with new_levels='marginal', or "
                "pass new_levels='typical'."
            )
        typical = whole.with_intercept().without(design.terms_of(key))
        return Submodel(*known[key].applied(*typical)).without(self.excluded)

    def along(self, params: np.ndarray, rows: Encoded) -> np.ndarray:
        """x'd for a direction d, with no offset. A new group counts as a typical one."""
        model = replace(self.model, design=replace(self.model.design, offsets=()))
        moved = Predictor(
            model, [replace(self.estimates[0], params=params)], "typical", self.excluded
        )
        values = {n: x.clip(UNSEEN) if x.dtype.kind == "i" else x for n, x in rows.values.items()}
        return moved.evaluate(replace(rows, values=values), Part.linear_predictors)[:, 0]

    def ahead(self, rows: Encoded) -> Ahead | None:
        """Those that lie beyond the end of a trend()."""
        return Ahead.of(self.model, rows, self.along, self.excluded) if self.model.outlook else None

    @property
    def taus(self) -> list[float]:
        return [estimate.tau for estimate in self.estimates]

    def shifts(self, rows: Encoded, fitted: np.ndarray) -> dict[str, np.ndarray]:
        """By term: what joins the `fitted` linear predictors, for unknown values and for forecasts."""
        widening, ahead = self.widening(rows), self.ahead(rows)
        found = {} if widening is None else {"Intercept": widening}
        return found | (ahead.shifts(sum(found.values(), fitted), self.taus) if ahead else {})

    def linear_predictors(self, rows: Encoded) -> np.ndarray:
        """The quantiles on the model's scale."""
        fitted = self.evaluate(rows, Part.linear_predictors)
        return sum(self.shifts(rows, fitted).values(), fitted)

    def quantiles(self, rows: Encoded) -> np.ndarray:
        """In the response's units: a column for each estimate, which is not sorted."""
        return self.model.design.response.decode(self.linear_predictors(rows))


def quantile_table(predictor: Predictor, rows: Encoded) -> pd.DataFrame:
    return by_quantile(predictor, predictor.quantiles(rows), rows.index)


def by_quantile(predictor: Predictor, values: np.ndarray, index: pd.Index) -> pd.DataFrame:
    """A column per level, with each row sorted."""
    labels = _labels(*[estimate.tau for estimate in predictor.estimates]).view()
    return pd.DataFrame(predictions.rearranged(values), index, labels, copy=False)


@lru_cache(maxsize=64)
def _labels(*taus: float) -> pd.Index:
    return pd.Index(taus)


def quantile_series(predictor: Predictor, rows: Encoded) -> pd.Series:
    (estimate,) = predictor.estimates
    return pd.Series(predictor.quantiles(rows)[:, 0], rows.index, name=estimate.tau, copy=False)


def errors_and_multipliers(
    predictor: Predictor, rows: Encoded, confidence: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By row and τ, on the model's scale: the quantile, its standard error and its band's multiplier."""

    def on_model_scale(part: Part) -> np.ndarray:
        errors = [predictions.standard_errors(part.design, e, part.rows) for e in part.estimates]
        multipliers = [
            predictions.band_multiplier(confidence, e.residual_df) for e in part.estimates
        ]
        centres = [
            predictions.linear_predictors(part.design, [e.params], part.rows)
            for e in part.estimates
        ]
        parts = np.hstack(centres), np.column_stack(errors), multipliers
        return np.stack(np.broadcast_arrays(*parts), axis=-1)

    centre, errors, multipliers = np.moveaxis(predictor.evaluate(rows, on_model_scale), -1, 0)
    if (ahead := predictor.ahead(rows)) is not None:
        errors = np.hypot(errors, ahead.errors(centre, predictor.taus))
    return sum(predictor.shifts(rows, centre).values(), centre), errors, multipliers


def band_table(predictor: Predictor, rows: Encoded, confidence: float) -> pd.DataFrame:
    """Each τ's rows in turn, uncrossed as the predictions are."""
    centre, errors, multipliers = errors_and_multipliers(predictor, rows, confidence)
    response = predictor.model.design.response
    band = {n: response.decode(x) for n, x in predictions.band(centre, errors, multipliers).items()}
    band["se"] = response.transform.standard_error(centre, errors)
    found = predictions.rearranged_bands(np.stack(list(band.values()), axis=-1))
    taus = found.shape[1]
    index = rows.index if taus == 1 else rows.index.take(np.tile(np.arange(len(found)), taus))
    return pd.DataFrame(np.vstack(list(found.swapaxes(0, 1))), index, list(predictions.BAND))
