"""A prediction split into its terms, and how far other terms can stand in for each."""

from dataclasses import replace
from itertools import permutations

import numpy as np
import pandas as pd

from qam import _limits
from qam._data.variables import Encoded, sliced
from qam._errors import QAMError
from qam._linalg.cholesky import Cholesky
from qam._results.model import Estimate
from qam._results.new_rows import Part, Predictor
from qam._results.observed import Observed
from qam._terms.chunks import chunk_slices
from qam._terms.design import Design, consecutive
from qam._terms.term import Term

_MEASURES = ["worst", "observed", "estimate"]
_RIDGE = 1e-10  # keeps terms that repeat one another apart


def labels_of(predictor: Predictor) -> list[str]:
    """Of the parts of a prediction."""
    design = predictor.model.design
    labels = [
        *(term.label for term in design.terms),
        *(f"offset({name})" for name in design.offsets),
    ]
    if predictor.new_levels == "marginal" and "Intercept" not in labels:  # a widening needs one
        labels.insert(0, "Intercept")
    return labels


def contributions(predictor: Predictor, rows: Encoded, position: int = 0) -> pd.DataFrame:
    """At one of the predictor's levels. A term that is left out of a row's prediction is zero."""
    design, labels = predictor.model.design, labels_of(predictor)

    def of_part(part: Part) -> np.ndarray:
        found = term_values(part.design, part.estimates[position].params, part.rows)
        found |= {f"offset({name})": part.rows.values[name] for name in part.design.offsets}
        table = pd.DataFrame(found).reindex(columns=labels, fill_value=0.0)
        return part.rows.spread(table.to_numpy(float, copy=True))

    values = predictor.evaluate(rows, of_part)
    one = replace(predictor, estimates=[predictor.estimates[position]])
    for label, shifts in one.shifts(rows, values.sum(axis=1, keepdims=True)).items():
        values[:, labels.index(label) if label in labels else 0] += shifts[:, 0]
    table = pd.DataFrame(values, rows.index, labels)
    table.attrs["scale"] = design.response.label
    return table


def term_values(design: Design, params: np.ndarray, rows: Encoded) -> dict[str, np.ndarray]:
    """By label, on the complete rows."""
    rows = replace(rows, values=design.with_derived(rows.values, rows.rows))
    pairs = zip(design.terms, design.slices, strict=True)
    return {term.label: values_on(term, params[at], rows) for term, at in pairs}


def values_on(term: Term, params: np.ndarray, rows: Encoded) -> np.ndarray:
    raw, values = term.transform @ params, np.zeros(rows.rows)
    for some in chunk_slices(rows.rows) if rows.rows else ():
        block = term.block(sliced(rows.values, some), some.stop - some.start)
        values[some] = (block.value * raw[block.columns()]).sum(axis=1)
    return values + term.shift * params.sum()


def partial_residuals(design: Design, estimate: Estimate, observed: Observed) -> pd.DataFrame:
    """A column per term: its value plus the residual, on the model's scale. NaN on a censored row."""
    outcomes, response = observed.outcomes, design.response
    parts = pd.DataFrame(term_values(design, estimate.params, observed.rows))
    y = response.transform.forward(outcomes.y + response.step / 2) - design.offset(
        observed.rows.values
    )
    seen = np.isfinite(y) & outcomes.seen
    return parts.add(np.where(seen, y - parts.sum(axis=1), np.nan), axis=0)


def concurvity(design: Design, estimate: Estimate, observed: Observed, full: bool) -> pd.DataFrame:
    """‖g‖² / ‖f‖², for a centred function f of a term and its projection g on the others (7.7).

    Each term's columns are first made orthonormal. With C the Gram matrix of them all, the projection
    on all others is then I - ((C⁻¹)ⱼⱼ)⁻¹, and that on term i alone is CⱼᵢCᵢⱼ.
    """
    gram, roots, whitening = _centred_gram(design, observed), {}, {}
    for term, at in zip(design.terms, design.slices, strict=True):
        squares, vectors = np.linalg.eigh(gram[at, at])
        if term.variables and (kept := squares > 1e-10 * squares.max(initial=0)).any():
            sizes = np.sqrt(squares[kept])
            roots[term.label] = (vectors[:, kept] * sizes).T, estimate.params[at]
            whitening[term.label] = np.zeros((len(gram), len(sizes)))
            whitening[term.label][at] = vectors[:, kept] / sizes
    W = np.hstack([np.zeros((len(gram), 0)), *whitening.values()])
    C = W.T @ gram @ W
    places = dict(zip(roots, consecutive([len(r) for r, _ in roots.values()]), strict=True))
    if not full:
        pairs = list(permutations(places, 2))
        crosses = (C[places[own], places[other]] for own, other in pairs)
        rows = [_measures(x @ x.T, *roots[own]) for x, (own, _) in zip(crosses, pairs, strict=True)]
        return pd.DataFrame(
            rows, pd.MultiIndex.from_tuples(pairs, names=["term", "with"]), _MEASURES
        )
    inverse = Cholesky(C, _RIDGE).inverse if places else C
    explained = (
        np.eye(at.stop - at.start) - np.linalg.inv(inverse[at, at]) for at in places.values()
    )
    rows = [_measures(part, *roots[label]) for part, label in zip(explained, places, strict=True)]
    return pd.DataFrame(rows, pd.Index(list(places), name="term"), _MEASURES)


def _measures(explained: np.ndarray, root: np.ndarray, params: np.ndarray) -> np.ndarray:
    """For the worst f, for the fitted one, and over the term's columns together."""
    fitted = root @ params
    observed = fitted @ explained @ fitted / (fitted @ fitted) if fitted.any() else np.nan
    overall = np.sum(root * (explained @ root)) / np.sum(root**2)
    return np.clip([np.linalg.eigvalsh(explained)[-1], observed, overall], 0, 1)


def _centred_gram(design: Design, observed: Observed) -> np.ndarray:
    if design.raw_slices[-1].stop > _limits.COEFFICIENTS:
        raise QAMError(
            f"concurvity() takes a model of at most {_limits.COEFFICIENTS:,} coefficients. Fit it "
            "without its large factor."
        )
    raw = np.zeros((design.raw_slices[-1].stop,) * 2)
    for some in chunk_slices(observed.rows.rows):
        weights = observed.weights[some]
        raw += design.rows(sliced(observed.rows.values, some), len(weights)).gram(weights)
    raw -= np.outer(raw[0], raw[0]) / raw[0, 0]
    return design.unshifted_transform.T @ raw @ design.unshifted_transform
