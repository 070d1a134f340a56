"""Which model predicts each new row, given the terms to leave out and the groups that are new."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from qam._data.variables import UNSEEN, Encoded, UnseenLevel, sliced
from qam._errors import QAMError, unknown
from qam._results import predictions
from qam._results.effects import find_term
from qam._results.few_rows import CubicPieces, are_few
from qam._results.model import Estimate, Model
from qam._terms.design import Design
from qam._terms.parametric import intercept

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
        fewer = (
            replace(e, params=e.params[stay], root=e.root[stay], edf=e.edf[stay])
            for e in self.estimates
        )
        return Submodel(design, list(fewer))

    def with_intercept(self) -> "Submodel":
        """The groups' effects may have stood in for the constant. It then starts at zero."""
        if self.design.terms[0].kind == "intercept":
            return self
        pad = sparse.eye_array((size := sum(self.design.widths)) + 1, size, k=-1, format="csr")
        padded = (
            replace(e, params=pad @ e.params, root=e.root.mapped(pad), edf=pad @ e.edf)
            for e in self.estimates
        )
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
    """A model's levels, with the caller's `new_levels` and `exclude`."""

    model: Model
    estimates: Sequence[Estimate]
    new_levels: str
    excluded: frozenset[str]  # labels

    @classmethod
    def of(
        cls, model: Model, estimates: Sequence[Estimate], new_levels: str, exclude: Any
    ) -> "Predictor":
        if not isinstance(new_levels, str) or new_levels not in NEW_LEVELS:
            raise unknown("choice for new_levels", new_levels, NEW_LEVELS)
        listed = np.iterable(exclude) and not isinstance(exclude, str)
        names, design = exclude if listed else [] if exclude is None else [exclude], model.design
        excluded = frozenset(design.terms[find_term(design, name)].label for name in names)
        if len(excluded) == len(design.terms):
            raise QAMError("exclude names every term, so nothing is left to predict with.")
        return cls(model, estimates, new_levels, excluded)

    @cached_property
    def _for_known(self) -> tuple[Design, list[Estimate], np.ndarray]:
        return self._for_new(()).with_raws()

    @cached_property
    def variables(self) -> list[str]:
        """Those that a table must supply."""
        needed = self._for_known[0].covariates
        groups = self.model.design.grouping_factors if self.new_levels == "marginal" else []
        return list(dict.fromkeys([*needed, *groups]))

    @cached_property
    def _pieces(self) -> CubicPieces | None:
        design, _, raws = self._for_known
        return None if self.model.design.grouping_factors else CubicPieces.of(design, raws)

    def quick_quantiles(self, data: Any) -> np.ndarray | None:
        """`quantiles`, if the rows are few and plain enough for a shorter way."""
        found = self._pieces.linear_predictors(data) if are_few(data) and self._pieces else None
        return None if found is None else self.model.design.response.decode(found)

    def encode(self, data: Any, also: Sequence[str] = ()) -> Encoded:
        design = self.model.design
        groups = design.grouping_factors if self.new_levels != "error" else []
        try:
            return design.schema.encode(data, [*also, *self.variables], may_be_new=groups)
        except UnseenLevel as error:
            if error.variable in design.grouping_factors:
                raise QAMError(f"{error} Pass new_levels='marginal' or 'typical'.") from None
            if self.new_levels != "error":
                raise QAMError(
                    f"{error} new_levels applies to a factor with only random effects, such as "
                    f"s({error.variable}, bs='re')."
                ) from None
            raise

    def evaluate(self, rows: Encoded, function: Callable[[Part], np.ndarray]) -> np.ndarray:
        """`function` gives a row of results for each row of the table: NaN outside its part."""
        first, *others = self._parts(rows)
        results = function(first)
        for part in others:
            results[part.rows.kept] = function(part)[part.rows.kept]
        return results

    def _parts(self, rows: Encoded) -> Iterator[Part]:
        design = self.model.design
        groups = [name for name in design.grouping_factors if name in rows.values]
        if not groups or not (is_new := np.array([rows.values[n] == UNSEEN for n in groups])).any():
            yield Part(*self._for_known, rows)
            return
        patterns, which = np.unique(is_new.T, axis=0, return_inverse=True)
        for j, pattern in enumerate(patterns):
            new = tuple(name for name, flag in zip(groups, pattern, strict=True) if flag)
            some, kept = which.ravel() == j, rows.kept.copy()
            kept[kept] = some
            yield Part(
                *self._for_new(new).with_raws(),
                Encoded(sliced(rows.values, some), kept, rows.index),
            )

    def _for_new(self, new: tuple[str, ...]) -> Submodel:
        """For rows on which the levels of just these factors are new."""
        design, known = self.model.design, self.model.new_groups
        whole, theirs = Submodel(design, list(self.estimates)), design.terms_of(new)
        if not new or self.new_levels == "typical":
            return whole.without(self.excluded | theirs)
        # Of many factors, only a few sets are kept. The others get the wider range of all being new.
        if (key := new if new in known else tuple(design.grouping_factors)) not in known:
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
        return moved.evaluate(rows, Part.linear_predictors)[:, 0]

    def quantiles(self, rows: Encoded) -> np.ndarray:
        """In the response's units: a column for each estimate, which is not sorted."""
        return self.model.design.response.decode(self.evaluate(rows, Part.linear_predictors))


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


def band_table(predictor: Predictor, rows: Encoded, confidence: float) -> pd.DataFrame:
    """Each level's rows in turn, uncrossed as the predictions are."""

    def bands(part: Part) -> np.ndarray:
        tables = (
            predictions.interval(part.design, e, part.rows, confidence) for e in part.estimates
        )
        return np.stack([table.to_numpy() for table in tables], axis=1)

    found = predictions.rearranged_bands(predictor.evaluate(rows, bands))
    taus = found.shape[1]
    index = rows.index if taus == 1 else rows.index.take(np.tile(np.arange(len(found)), taus))
    return pd.DataFrame(np.vstack(list(found.swapaxes(0, 1))), index, list(predictions.BAND))
