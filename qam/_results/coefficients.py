"""Estimates as tidy tables: the parametric coefficients, and the sizes of the random effects."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtr

from qam._errors import QAMError, unknown
from qam._results.model import Estimate
from qam._results.predictions import BAND, band, band_multiplier, check_probability
from qam._terms.design import Design


def coefficient_table(
    design: Design, estimate: Estimate, columns: np.ndarray, confidence: float
) -> pd.DataFrame:
    params, errors = estimate.params[columns], estimate.term_root[columns].errors()
    ratios, df = params / np.where(errors > 0, errors, np.nan), estimate.residual_df
    found = band(params, errors, band_multiplier(confidence, df))
    names = np.array(design.columns, object)[columns]
    table = pd.DataFrame({"term": names, **found, "pvalue": 2 * stdtr(df, -np.abs(ratios))})
    table.attrs["scale"] = design.response.label
    return table


def parametric_columns(design: Design, terms: Sequence[str] | None = None) -> np.ndarray:
    """All of them, or those with these names or of these terms."""
    kinds = np.repeat([term.kind for term in design.terms], design.widths)
    columns = np.flatnonzero(np.isin(kinds, ("intercept", "parametric")))
    if terms is None:
        return columns
    labels = np.repeat([term.label for term in design.terms], design.widths)[columns]
    names, found = np.array(design.columns, object)[columns], [np.zeros(0, int)]
    for term in terms:
        if not len(own := columns[(labels == term) | (names == term)]):
            raise unknown("parametric term", term, dict.fromkeys([*labels, *names]))
        found.append(own)
    return np.hstack(found)


def variance_table(design: Design, estimate: Estimate, confidence: float) -> pd.DataFrame:
    check_probability(confidence)
    labels = [term.label for term in design.terms if term.is_random_effect]
    if set(labels) - estimate.variances.keys():
        raise QAMError(
            "This fit holds no variance components: it failed, or was saved before they were kept. Fit it "
            "again."
        )
    own = [estimate.variances[label] for label in labels]
    rows = [(int(one.counts.sum()), *one.standard_deviation(confidence)) for one in own]
    table = pd.DataFrame(rows, pd.Index(labels, name="term"), ["levels", *BAND])
    table.attrs["scale"] = design.response.label
    return table
