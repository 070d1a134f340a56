"""Fits and selections in the current format, field by field."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from qam._data.grouping import Grouping
from qam._data.variables import Encoded
from qam._engine.inference.covariance import Unshrunk
from qam._formula.functions import Functions
from qam._linalg.root import Root
from qam._results.covariate_law import CovariateLaw
from qam._results.model import (
    TEST_COLUMNS,
    Estimate,
    Model,
    Outcome,
    Refit,
    ScoreCorrelations,
    Selected,
    Widening,
)
from qam._results.nests import Nest
from qam._results.predictions import linear_predictors
from qam._results.storage.designs import (
    Saved,
    fields_of,
    picked,
    read_design,
    require,
    write_design,
)
from qam._results.storage.forecasts import read_forecasting, write_forecasting
from qam._results.tails import Tail, TailPosterior
from qam._results.variances import LevelEffects
from qam._terms.design import Design

_MODEL = "formula nobs dropped criterion notes spread fingerprint"
_TAIL = "shape factor direction least_span"  # older files have only the first two
_LAW = "correlation spread noise"
_GROUPING, _NEWER = "cluster time sampling weights", "second half_life step"
_ESTIMATE = "tau params edf penalty exact converged warnings residual_df pilot_root prsquared"
_OUTCOME = "method formula variables table path tuning notes stand_ins confined"
_KINDS = ("number", "boolean", "factor", "date", "zoned date", "duration", "time", "empty")


def write_fits(model: Model, estimates: Sequence[Estimate]) -> Saved:
    return {
        "model": _write_model(model),
        "estimates": list(map(_write_estimate, estimates)),
    }


def read_fits(saved: Saved, functions: Functions) -> tuple[Model, list[Estimate]]:
    model = _read_model(saved["model"], functions)
    estimates = [_read_estimate(estimate, model.design) for estimate in saved["estimates"]]
    try_out(model, estimates)
    return model, estimates


def write_selections(found: Sequence[Selected]) -> Saved:
    parts = ((_write_outcome(o), _write_model(m), _write_estimate(e)) for o, m, e in found)
    return {"selections": [{"outcome": o, "model": m, "estimate": e} for o, m, e in parts]}


def read_selections(saved: Saved, functions: Functions) -> list[Selected]:
    found = []
    for one in saved["selections"]:
        model, (estimate,) = read_fits({**one, "estimates": [one["estimate"]]}, functions)
        found.append((_read_outcome(one["outcome"]), model, estimate))
    return found


def _write_model(model: Model) -> Saved:
    return fields_of(model, _MODEL) | {
        "design": write_design(model.design),
        "grouping": fields_of(model.grouping, f"{_GROUPING} {_NEWER}"),
        **write_forecasting(model),
        "tails": [(side, *_write_tail(tail)) for side, tail in model.tails.items()],
        "new_groups": [(new, _write_new_group(one)) for new, one in model.new_groups.items()],
        "covariate_law": (law := model.covariate_law) and _write_law(law),
        "typical": None if model.typical is None else [*model.typical.items()],
        "score_correlations": (r := model.score_correlations) and (r.taus, [*r.by_term.items()]),
    }


def _read_model(saved: Saved, functions: Functions) -> Model:
    return Model(
        design=(design := read_design(saved["design"], functions)),
        covariate_law=(law := saved.get("covariate_law")) and _read_law(law, design),
        grouping=Grouping(
            **picked(rows := saved["grouping"], _GROUPING), **_if_saved(rows, _NEWER)
        ),
        **read_forecasting(saved, design),
        typical=None if saved.get("typical") is None else dict(saved["typical"]),
        score_correlations=(r := saved.get("score_correlations")) and _read_correlations(*r),
        tails={side: _read_tail(*values) for side, *values in saved["tails"]},
        new_groups={new: _read_new_group(one, functions) for new, one in saved["new_groups"]},
        **picked(saved, _MODEL),
    )


def _if_saved(saved: Saved, names: str) -> Saved:
    return {name: saved[name] for name in names.split() if name in saved}


def _write_tail(tail: Tail) -> list[Any]:
    return [*fields_of(tail, _TAIL).values(), tail.posterior and tuple(tail.posterior)]


def _read_tail(*values: Any) -> Tail:
    posterior = TailPosterior(*values[4]) if values[4:] and values[4] else None
    require(posterior is None or posterior.covariance.shape == (2, 2), "tail")
    return replace(Tail(*values[:4]), posterior=posterior)


def _read_correlations(taus: Sequence[float], by_term: Any) -> ScoreCorrelations:
    require(all(np.shape(one) == (len(taus),) * 2 for _, one in by_term), "correlation between τ")
    return ScoreCorrelations(list(taus), dict(by_term))


def _write_law(law: CovariateLaw) -> Saved:
    return fields_of(law, _LAW) | {
        "nodes": [*law.nodes.items()],
        "shifts": [*law.shifts.items()],
        "nests": [(nest.inner, nest.outer, nest.pairs) for nest in law.nests],
    }


def _read_law(saved: Saved, design: Design) -> CovariateLaw:
    shifts, nests = dict(saved.get("shifts", ())), tuple(Nest(*n) for n in saved.get("nests", ()))
    law = CovariateLaw(dict(saved["nodes"]), **picked(saved, _LAW), shifts=shifts, nests=nests)
    require(law.is_sound(design), "covariate law")
    return law


def _write_new_group(one: Widening | Refit) -> Saved:
    if isinstance(one, Widening):
        return {"direction": list(one.direction.items()), "steps": list(one.steps.items())}
    estimates = list(map(_write_estimate, one.estimates.values()))
    return {"design": write_design(one.design), "estimates": estimates}


def _read_new_group(saved: Saved, functions: Functions) -> Widening | Refit:
    if "steps" in saved:
        return Widening(dict(saved["direction"]), dict(saved["steps"]))
    design = read_design(saved["design"], functions)
    estimates = (_read_estimate(estimate, design) for estimate in saved["estimates"])
    return Refit(design, {estimate.tau: estimate for estimate in estimates})


def _write_estimate(estimate: Estimate) -> Saved:
    return fields_of(estimate, _ESTIMATE) | {
        "remainder_share": estimate.remainder_share,
        "split_factors": estimate.split_factors,
        "root": estimate.root.shared,
        "level_root": estimate.root.own,
        "smoothing": list(estimate.smoothing.items()),
        "tests": estimate.term_tests().reset_index(),
        "trace": pd.DataFrame(estimate.trace),
        "hidden": list(estimate.hidden.items()),
        "unshrunk": estimate.unshrunk and tuple(estimate.unshrunk),
        "variances": [(label, *one) for label, one in estimate.variances.items()],
    }


def _read_estimate(saved: Saved, design: Design) -> Estimate:
    sizes = {len(saved[name]) for name in ("params", "root", "edf", "penalty")}
    optional = (saved.get(name) for name in ("level_root", "pilot_root", "split_factors"))
    sizes |= {array.shape[0] for array in optional if array is not None}
    require(sizes == {sum(design.widths)}, "estimate")
    return Estimate(
        root=Root(saved["root"], saved["level_root"]),
        smoothing=dict(saved["smoothing"]),
        tests=list(saved["tests"][TEST_COLUMNS].itertuples(index=False, name=None)),
        trace=saved["trace"].to_dict("list"),
        hidden={name: list(ranges) for name, ranges in saved["hidden"]},
        remainder_share=float(saved.get("remainder_share", np.nan)),
        split_factors=saved.get("split_factors"),
        unshrunk=(own := saved.get("unshrunk")) and _read_unshrunk(Unshrunk(*own), design),
        variances={label: LevelEffects(*one) for label, *one in saved.get("variances", ())},
        **picked(saved, _ESTIMATE),
    )


def _read_unshrunk(found: Unshrunk, design: Design) -> Unshrunk:
    is_sound = np.isin(found.columns, range(sum(design.widths))).all()
    require(is_sound and len(found.columns) == len(found.params) == len(found.root), "estimate")
    return found


def _write_outcome(outcome: Outcome) -> Saved:
    pairs = {name: list(getattr(outcome, name).items()) for name in ("parameters", "near_copies")}
    return fields_of(outcome, _OUTCOME) | pairs


def _read_outcome(saved: Saved) -> Outcome:
    pairs: Saved = {name: dict(saved[name]) for name in ("parameters", "near_copies")}
    return Outcome(**picked(saved, _OUTCOME), **pairs)


def try_out(model: Model, estimates: Sequence[Estimate]) -> None:
    """Use a model that was just read, so that damage shows when it is opened and not later."""
    design, schema = model.design, model.design.schema
    texts = [model.formula, model.criterion, *model.notes]
    texts += [text for term in design.terms for text in (term.label, term.kind)]
    numbers = [model.nobs, model.dropped, *(term.shift for term in design.terms)]
    numbers += [design.response.transform.origin, design.response.transform.unit]

    for estimate in estimates:
        texts += [*estimate.warnings, *(row[0] for row in estimate.tests)]
        numbers += [estimate.prsquared, estimate.exact, estimate.converged]
        numbers += [
            *estimate.smoothing.values(),
            *(x for row in estimate.tests for x in row[1:]),
        ]
        require(0 < estimate.tau < 1 and estimate.residual_df > 0, "estimate")
        require(estimate.params.ndim == 1 and estimate.root.shared.ndim == 2, "estimate")
    require(estimates and all(isinstance(text, str) for text in texts), "model")
    require(all(isinstance(number, Real) for number in numbers), "model")
    kinds = [*schema.column_kinds.values(), *(v.kind for v in schema.variables.values())]
    require(set(kinds) <= set(_KINDS), "schema")
    for name in (*design.response.names, *design.covariates):
        levels = schema.variables[name].levels
        require(schema.columns_of([name]) and len(set(levels)) == len(levels), "schema")
    ends = {name: np.array(design.ranges[name], float).reshape(2) for name in design.covariates}
    ends |= {name: np.zeros(2, np.int32) for name in ends if schema.variables[name].is_factor}
    row = Encoded.complete(ends, 2)
    design.response.decode(linear_predictors(design, [e.params for e in estimates], row))
