"""A prediction on the model's scale, split into its terms."""

from dataclasses import replace

import numpy as np
import pandas as pd

from qam._data.variables import Encoded, sliced
from qam._results.model import Estimate
from qam._results.new_rows import Part, Predictor
from qam._results.observed import Observed
from qam._terms.chunks import chunk_slices
from qam._terms.design import Design
from qam._terms.term import Term


def contributions(predictor: Predictor, rows: Encoded, position: int = 0) -> pd.DataFrame:
    """At one of the predictor's levels. A term that is left out of a row's prediction is zero."""
    design = predictor.model.design
    labels = [
        *(term.label for term in design.terms),
        *(f"offset({name})" for name in design.offsets),
    ]
    if predictor.new_levels == "marginal" and "Intercept" not in labels:  # a widening needs one
        labels.insert(0, "Intercept")

    def of_part(part: Part) -> np.ndarray:
        found = term_values(part.design, part.estimates[position].params, part.rows)
        found |= {f"offset({name})": part.rows.values[name] for name in part.design.offsets}
        table = pd.DataFrame(found).reindex(columns=labels, fill_value=0.0)
        return part.rows.spread(table.to_numpy(float, copy=True))

    table = pd.DataFrame(predictor.evaluate(rows, of_part), rows.index, labels)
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
