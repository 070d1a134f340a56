"""Fits and selections in the current format, field by field."""

from collections.abc import Sequence
from numbers import Real

import numpy as np
import pandas as pd

from qam._data.grouping import Grouping
from qam._data.variables import Encoded
from qam._formula.functions import Functions
from qam._linalg.root import Root
from qam._results.model import TEST_COLUMNS, Estimate, Marginal, Model, Outcome, Selected
from qam._results.predictions import linear_predictors
from qam._results.storage.designs import Saved, read_design, require, write_design
from qam._results.tails import Tail
from qam._terms.design import Design

_DECLARED = ("cluster", "time", "sampling")
_KINDS = ("number", "boolean", "factor", "date", "zoned date", "duration", "time", "empty")


def write_fits(model: Model, estimates: Sequence[Estimate]) -> Saved:
    return {
        "model": _write_model(model, estimates),
        "estimates": list(map(_write_estimate, estimates)),
    }


def read_fits(saved: Saved, functions: Functions) -> tuple[Model, list[Estimate]]:
    model = _read_model(saved["model"], functions)
    estimates = [_read_estimate(estimate, model.design) for estimate in saved["estimates"]]
    try_out(model, estimates)
    return model, estimates


def write_selections(found: Sequence[Selected]) -> Saved:
    return {
        "selections": [
            {
                "outcome": _write_outcome(outcome),
                "model": _write_model(model, [estimate]),
                "estimate": _write_estimate(estimate),
            }
            for outcome, model, estimate in found
        ]
    }


def read_selections(saved: Saved, functions: Functions) -> list[Selected]:
    found = []
    for one in saved["selections"]:
        model, (estimate,) = read_fits({**one, "estimates": [one["estimate"]]}, functions)
        found.append((_read_outcome(one["outcome"]), model, estimate))
    return found


def _write_model(model: Model, estimates: Sequence[Estimate]) -> Saved:
    return {
        "formula": model.formula,
        "design": write_design(model.design),
        "nobs": model.nobs,
        "dropped": model.dropped,
        "criterion": model.criterion,
        "notes": model.notes,
        "grouping": {name: getattr(model.grouping, name) for name in _DECLARED},
        "tails": [(side, tail.shape, tail.factor) for side, tail in model.tails.items()],
        "spread": model.spread,
        "marginals": [
            {
                "new": new,
                "design": write_design(marginal.design),
                "estimates": [_write_estimate(marginal.estimates[e.tau]) for e in estimates],
            }
            for new, marginal in model.marginals.items()
        ],
    }


def _read_model(saved: Saved, functions: Functions) -> Model:
    return Model(
        formula=saved["formula"],
        design=read_design(saved["design"], functions),
        nobs=saved["nobs"],
        dropped=saved["dropped"],
        criterion=saved["criterion"],
        notes=saved["notes"],
        grouping=Grouping(**{name: saved["grouping"][name] for name in _DECLARED}),
        tails={side: Tail(*values) for side, *values in saved["tails"]},
        spread=saved["spread"],
        marginals={tuple(one["new"]): _read_marginal(one, functions) for one in saved["marginals"]},
    )


def _read_marginal(saved: Saved, functions: Functions) -> Marginal:
    design = read_design(saved["design"], functions)
    estimates = (_read_estimate(estimate, design) for estimate in saved["estimates"])
    return Marginal(design, {estimate.tau: estimate for estimate in estimates})


def _write_estimate(estimate: Estimate) -> Saved:
    return {
        "tau": estimate.tau,
        "params": estimate.params,
        "root": estimate.root.shared,
        "level_root": estimate.root.own,
        "edf": estimate.edf,
        "penalty": estimate.penalty,
        "smoothing": list(estimate.smoothing.items()),
        "tests": estimate.term_tests().reset_index(),
        "trace": pd.DataFrame(estimate.trace),
        "exact": estimate.exact,
        "converged": estimate.converged,
        "warnings": estimate.warnings,
        "residual_df": estimate.residual_df,
        "hidden": list(estimate.hidden.items()),
        "pilot_root": estimate.pilot_root,
        "prsquared": estimate.prsquared,
    }


def _read_estimate(saved: Saved, design: Design) -> Estimate:
    sizes = {len(saved[name]) for name in ("params", "root", "edf", "penalty")}
    sizes |= {
        saved[name].shape[0] for name in ("level_root", "pilot_root") if saved[name] is not None
    }
    require(sizes == {sum(design.widths)}, "estimate")
    return Estimate(
        tau=saved["tau"],
        params=saved["params"],
        root=Root(saved["root"], saved["level_root"]),
        edf=saved["edf"],
        penalty=saved["penalty"],
        smoothing=dict(saved["smoothing"]),
        tests=list(saved["tests"][TEST_COLUMNS].itertuples(index=False, name=None)),
        trace=saved["trace"].to_dict("list"),
        exact=saved["exact"],
        converged=saved["converged"],
        warnings=saved["warnings"],
        residual_df=saved["residual_df"],
        hidden={name: list(ranges) for name, ranges in saved["hidden"]},
        pilot_root=saved["pilot_root"],
        prsquared=float(saved["prsquared"]),
    )


def _write_outcome(outcome: Outcome) -> Saved:
    return {
        "method": outcome.method,
        "formula": outcome.formula,
        "variables": outcome.variables,
        "table": outcome.table,
        "path": outcome.path,
        "tuning": outcome.tuning,
        "parameters": list(outcome.parameters.items()),
        "notes": outcome.notes,
        "near_copies": list(outcome.near_copies.items()),
    }


def _read_outcome(saved: Saved) -> Outcome:
    return Outcome(
        method=saved["method"],
        formula=saved["formula"],
        variables=saved["variables"],
        table=saved["table"],
        path=saved["path"],
        tuning=saved["tuning"],
        parameters=dict(saved["parameters"]),
        notes=saved["notes"],
        near_copies=dict(saved["near_copies"]),
    )


def try_out(model: Model, estimates: Sequence[Estimate]) -> None:
    """Use a model that was just read, so that damage shows when it is opened and not later."""
    design, schema = model.design, model.design.schema
    texts = [
        model.formula,
        model.criterion,
        *model.notes,
    ]
    texts += [text for term in design.terms for text in (term.label, term.kind)]
    numbers = [model.nobs, model.dropped, *(term.shift for term in design.terms)]
    numbers += [*design.response_scale.bounds, *design.response_scale.reach]
    require(len(design.response_scale.bounds) == len(design.response_scale.reach) == 2, "scale")
    for estimate in estimates:
        texts += [*estimate.warnings, *(row[0] for row in estimate.tests)]
        numbers += [*estimate.smoothing.values(), *(x for row in estimate.tests for x in row[1:])]
        require(0 < estimate.tau < 1 and estimate.residual_df > 0, "estimate")
        require(estimate.params.ndim == 1 and estimate.root.shared.ndim == 2, "estimate")
    require(estimates and all(isinstance(text, str) for text in texts), "model")
    require(all(isinstance(number, Real) for number in numbers), "model")
    kinds = [*schema.column_kinds.values(), *(v.kind for v in schema.variables.values())]
    require(set(kinds) <= set(_KINDS), "schema")
    for name in (*design.outcomes, *design.covariates):
        levels = schema.variables[name].levels
        require(schema.columns_of([name]) and len(set(levels)) == len(levels), "schema")
    low = {
        n: np.zeros(1, np.int32)
        if schema.variables[n].is_factor
        else np.array(design.ranges[n][:1], float)
        for n in design.covariates
    }
    row = Encoded.complete(low, 1)
    design.response_scale.inverse(linear_predictors(design, [e.params for e in estimates], row))
