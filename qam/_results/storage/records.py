"""Fits and selections in the current format, field by field."""

from collections.abc import Sequence

import pandas as pd

from qam._data.grouping import Grouping
from qam._formula.functions import Functions
from qam._linalg.root import Root
from qam._results.model import TEST_COLUMNS, Estimate, Marginal, Model, Outcome, Selected
from qam._results.storage.designs import Saved, read_design, require, write_design
from qam._results.storage.trial import try_out
from qam._results.tails import Tail
from qam._terms.design import Design

_DECLARED = ("cluster", "time", "sampling")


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
