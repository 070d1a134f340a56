"""What a fit would cost, reckoned before any heavy work. docs/limits.md gives the limits."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from qam import _limits
from qam._data.variables import sliced
from qam._errors import QAMError, TooLarge
from qam._limits import memory_limit
from qam._response.training import Training
from qam._terms.design import Design
from qam._terms.many_levels import absorbed_clusters, factors_of, level_count
from qam._terms.term import Draft, Term, check_size

# Measured on a default fit at one level, on one core of about 20 billion multiplications a second.
_PER_CUBE, _PER_LEVEL_SQUARE = 4e-9, 1e-8  # seconds: times p³, and times p² for each level's column
_PER_PAIR, _PER_DENSE_PAIR = 1.2e-9, 4e-10  # times the square of a row's entries
_SQUARES_HELD, _CROSSES_HELD = 40, 24  # arrays of p × p, and of levels × p
_BYTES_PER_ROW = 150  # beside its entries


class Cost(NamedTuple):
    seconds: float
    memory: float  # in bytes


def affordable(drafts: Iterable[Draft]) -> list[Draft]:
    """All of them; but it stops at the first that takes the model past its limit."""
    made, total = [], 0
    for draft in drafts:
        made.append(draft)
        total += 0 if _is_by_level(draft.term) else draft.term.transform.shape[0]
        check_size("The model", [total])
    return made


def _is_by_level(term: Term) -> bool:
    return term.kind != "smooth" and bool(factors_of(term))


def cost_of(design: Design, training: Training, in_memory: bool) -> Cost:
    rows, row = len(training.weights), design.shared.rows(sliced(training.values, slice(1)), 1)
    levels = sum(design.terms[j].transform.shape[0] for j in design.eliminated)
    widths = [
        sum(design.terms[j].transform.shape[0] for j in places)
        // level_count(design.terms[places[0]])
        for places in design.by_level
    ]
    own = sum(widths)  # a row's entries among the levels
    blocks = levels * own + rows * (own**2 - sum(width**2 for width in widths)) / 2
    pairs = _PER_PAIR * row.value.size**2 + _PER_DENSE_PAIR * row.dense.size**2
    seconds = _PER_CUBE * row.size**3 + _PER_LEVEL_SQUARE * levels * row.size**2 + pairs * rows
    arrays = _SQUARES_HELD * row.size**2 + _CROSSES_HELD * (levels * row.size + blocks)
    return Cost(seconds, 8 * arrays + in_memory * rows * (row.nbytes + _BYTES_PER_ROW))


def check_cost(
    design: Design, drafts: Sequence[Draft], training: Training, in_memory: bool
) -> Cost:
    shared = [draft for j, draft in enumerate(drafts) if j not in design.eliminated]
    largest = max(
        (draft.term for draft in shared or drafts), key=lambda term: term.transform.shape[0]
    )
    if (size := sum(draft.term.transform.shape[0] for draft in shared)) > _limits.COEFFICIENTS:
        raise TooLarge(
            f"The model needs {size:,} coefficients; the limit is {_limits.COEFFICIENTS:,}. "
            f"{_why_not_eliminated(largest, design, training)}{_remedy(largest)}."
        )
    cost, memory = cost_of(design, training, in_memory), memory_limit()
    if cost.memory > memory:
        raise TooLarge(
            f"The fit would need about {cost.memory / 2**30:,.1f} GiB, and this machine has "
            f"{memory / 2**30:,.1f}. {_remedy(largest)}; or pass fewer rows, or a Dask frame."
        )
    allowed = 60 * _limits.MINUTES + len(training.weights) / _limits.ROWS_PER_FURTHER_SECOND
    if cost.seconds > allowed:
        raise TooLarge(
            f"The fit would take about {cost.seconds / 60:,.0f} minutes, and the limit for so many rows "
            f"is {allowed / 60:,.0f}. {_remedy(largest)}."
        )
    return cost


def _why_not_eliminated(term: Term, design: Design, training: Training) -> str:
    if not _is_by_level(term):
        return ""
    linked = (
        "A factor may exceed that limit only if its levels are independent, and {}= links them. "
    )
    if absorbed_clusters([term], training.values, training.carried):
        remedy = "It is allowed if the formula gives the clusters a random effect too. "
        return linked.format("cluster") + remedy * ("time" not in training.carried)
    if "time" in training.carried and "cluster" not in training.carried:
        return linked.format("time")
    fixed = [
        design.terms[j].label for j in design.eliminated if design.terms[j].kind == "parametric"
    ]
    if fixed and term.kind == "parametric" and len(term.margins) == 1:
        return (
            f"Beside {fixed[0]}, the factor {term.label} may exceed that limit only if the formula "
            f"has an intercept, and many rows tie all their levels together; s({term.label}, "
            "bs='re') always may. "
        )
    return (
        "A factor or a random effect may exceed that limit, but not with a factor `by` or a λ of "
        "zero. "
    )


def _remedy(term: Term) -> str:
    size = f"{term.label}, which has {term.transform.shape[0]:,} coefficients"
    return f"Merge levels in {size}" if factors_of(term) else f"Drop terms, or lower k in {size}"


def check_array(what: str, rows: int, columns: int, remedy: str) -> None:
    if (needed := 8 * rows * columns) > memory_limit():
        raise QAMError(
            f"{what} would make an array of {rows:,} × {columns:,}, which takes {needed / 2**30:,.0f} "
            f"GiB, more than this machine has; {remedy}."
        )
