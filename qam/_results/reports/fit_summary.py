"""What `summary()` shows for one level, and for several."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from qam._results.coefficients import coefficient_table
from qam._results.model import Estimate, Model
from qam._results.reports.page import Digest
from qam._terms.term import Term
from qam._text import counted, listed

_MOST_LISTED, _FIRST_FEW = 200, 10  # of one term's coefficients


def fit_summary(model: Model, estimate: Estimate) -> Digest:
    pvalue = "P>chi2" if estimate.residual_df == np.inf else "P>F"
    tests = estimate.term_tests().rename(columns={"pvalue": pvalue})
    parametric = tests.index.isin([t.label for t in model.design.terms if t.kind == "parametric"])
    tests[pvalue] = _pvalues(tests[pvalue].to_numpy())
    tests[["edf", "chi2"]] = tests[["edf", "chi2"]].astype(float).round(2)
    sections = [
        ("Quantile additive model", _overview(model, [estimate])),
        ("Parametric coefficients", _coefficients(model, estimate)),
        ("Parametric terms", tests.loc[parametric & (tests["size"] > 1), ["chi2", "df", pvalue]]),
        ("Smooth terms", tests[~parametric]),
    ]
    return Digest(model.formula, sections, _notes(model, [estimate]))


def fits_summary(model: Model, estimates: Sequence[Estimate]) -> Digest:
    shown = _parametric_columns(model)
    names = np.array(model.design.columns, object)[shown]

    def by_tau(columns: list[pd.Series]) -> pd.DataFrame:
        return pd.DataFrame(dict(zip((f"tau={e.tau:g}" for e in estimates), columns, strict=True)))

    tests = [estimate.term_tests() for estimate in estimates]
    columns = {
        "Parametric coefficients": [pd.Series(e.params[shown], names) for e in estimates],
        "Effective degrees of freedom": [t["edf"].astype(float).round(2) for t in tests],
        "P-values of terms": [pd.Series(_pvalues(t["pvalue"].to_numpy()), t.index) for t in tests],
    }
    sections = [("Quantile additive models", _overview(model, estimates))]
    sections += [(title, by_tau(own)) for title, own in columns.items()]
    sections.append(("Tails beyond the fitted quantiles", _tails(model)))
    errors = by_tau([pd.Series(e.term_root[shown].errors(), names) for e in estimates])
    notes = ["Standard errors are in parentheses."] * bool(len(shown)) + _notes(model, estimates)
    if any(tail.posterior for tail in model.tails.values()):
        notes.append(
            "A tail's shape is 0 if it is exponential, positive if it is heavier, and negative if it has "
            "an end. Predictions use a shape that is drawn towards 0, and is never negative."
        )
    return Digest(model.formula, sections, notes, {"Parametric coefficients": errors})


def _tails(model: Model) -> pd.DataFrame:
    """Of the generalised Pareto law (13.2), on the model's scale."""
    rows = {
        f"{'upper' if side > 0 else 'lower'} tail": {
            "from tau": f"{1 - own.threshold if side > 0 else own.threshold:g}",
            "rows": round(own.rows),
            "shape": round(own.mean[0], 3),
            "std err": round(own.covariance[0, 0] ** 0.5, 3),
            "shape used": round(tail.shape, 3),
        }
        for side, tail in model.tails.items()
        if (own := tail.posterior)
    }
    return pd.DataFrame.from_dict(rows, orient="index")


def _overview(model: Model, estimates: Sequence[Estimate]) -> pd.DataFrame:
    shares = [round(estimate.remainder_share, 3) for estimate in estimates]
    return pd.DataFrame(
        {
            "rows": f"{model.nobs:.12g}",
            "dropped (missing)": model.dropped,
            "edf": [round(float(estimate.edf.sum()), 2) for estimate in estimates],
            "pseudo R1": [round(estimate.prsquared, 3) for estimate in estimates],
            **({"remainder's share": shares} if np.isfinite(shares).any() else {}),
            "criterion": model.criterion,
            "exact": [estimate.exact for estimate in estimates],
            "converged": [estimate.converged for estimate in estimates],
        },
        index=[f"tau={estimate.tau:g}" for estimate in estimates],
    )


def _parametric_columns(model: Model) -> np.ndarray:
    """Of a large factor, only the first few."""
    shown = [np.zeros(0, int)]
    for term, at in zip(model.design.terms, model.design.slices, strict=True):
        if term.kind in ("intercept", "parametric"):
            shown.append(np.arange(at.start, at.stop)[: _FIRST_FEW if _is_long(term) else None])
    return np.concatenate(shown)


def _is_long(term: Term) -> bool:
    return term.kind == "parametric" and len(term.columns) > _MOST_LISTED


def _coefficients(model: Model, estimate: Estimate) -> pd.DataFrame:
    found = coefficient_table(model.design, estimate, _parametric_columns(model), 0.95)
    params, name = found["estimate"], "z" if estimate.residual_df == np.inf else "t"
    table = {
        "coef": params,
        "std err": found["se"],
        name: (params / found["se"].where(found["se"] > 0)).round(2),
        f"P>|{name}|": _pvalues(found["pvalue"].to_numpy()),
        "[0.025": found["lower"],
        "0.975]": found["upper"],
    }
    if model.design.response.transform.name == "log":
        table["ratio"] = np.exp(params.clip(upper=700))
    return pd.DataFrame(table).set_axis(found["term"].to_numpy(object))


def _pvalues(values: np.ndarray) -> list[str]:
    return ["" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}" for p in values]


def on_remainder(model: Model, estimates: Sequence[Estimate]) -> list[str]:
    """A sentence on its covariates and its share, if the model has one."""
    shares = [e.remainder_share for e in estimates if np.isfinite(e.remainder_share)]
    names = [term.variables for term in model.design.terms if term.is_remainder]
    if not (shares and names):
        return []
    ends = " to ".join(dict.fromkeys(f"{end(shares):.0%}" for end in (min, max)))
    return [
        f"The remainder is the joint effect of {listed(names[0])}, beyond what the other terms can "
        f"fit. It holds {ends} of the fitted variation."
    ]


def _notes(model: Model, estimates: Sequence[Estimate]) -> list[str]:
    notes = [*model.design.response.notes(), *model.notes, *on_remainder(model, estimates)]
    for term in filter(_is_long, model.design.terms):
        notes.append(
            f"Of the {len(term.columns):,} coefficients of {term.label}, {_FIRST_FEW} are shown; "
            "params has them all."
        )
    if model.dropped:
        notes.insert(0, f"{counted(model.dropped, 'row')} dropped for missing values.")
    return notes + [f"Warning: {message}" for e in estimates for message in e.warnings]
