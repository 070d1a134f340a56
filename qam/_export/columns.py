"""How an export reads each column, which depends on what the formula does with it."""

from collections.abc import Sequence

from qam._data.variables import MISSING_LEVEL, Schema
from qam._formula.clock import CLOCK_FUNCTIONS
from qam._formula.syntax import GROUP, LONG, Call, Name, Node, walk

SAME_LABELS = (GROUP, "I", "factor", "as.factor", "ordered", "C", "relevel")
READ_DATES = ("as.Date", "as.Date.1", *CLOCK_FUNCTIONS)
_PARAMETERS = {  # of the functions that have more than one
    "log": ("x", "base"),
    "round": ("x", "digits"),
    "ifelse": ("test", "yes", "no"),
    "factor": ("x", "levels", "ordered"),
    "as.factor": ("x", "levels", "ordered"),
    "ordered": ("x", "levels"),
    "C": ("x", "reference", "levels"),
    "wday": ("x", "label", "week_start"),
    "month": ("x", "label"),
    "as.Date": ("x", "tz"),
    "local.time": ("x", "tz"),
}


def arguments_of(call: Call) -> dict[str, Node]:
    names = _PARAMETERS.get(call.function.removeprefix("np."), ("x",))
    return dict(zip(names, call.arguments, strict=False)) | dict(call.keywords)


def bare(node: Node) -> Node:
    """Without the calls that leave each row's label as it is."""
    while isinstance(node, Call) and node.function in SAME_LABELS:
        node = arguments_of(node)["x"]
    return node


def column_kinds(schemas: Sequence[Schema]) -> dict[str, str]:
    """Labels that are numbers are read as numbers, but long identifiers as text."""
    kinds = {name: kind for schema in schemas for name, kind in schema.column_kinds.items()}
    found = {n: {"factor": "text", "empty": "number"}.get(kind, kind) for n, kind in kinds.items()}
    for variable in (variable for schema in schemas for variable in schema.variables.values()):
        levels = [level for level in variable.levels if level != MISSING_LEVEL]
        are_numbers = levels and not any(isinstance(level, str) for level in levels)
        if are_numbers and isinstance(column := bare(variable.node), Name):
            if any(isinstance(level, int) and abs(level) >= LONG for level in levels):
                found[column.name] = "text"
            elif kinds.get(column.name) == "factor":
                found[column.name] = "boolean" if isinstance(levels[0], bool) else "number"
        for part in walk(variable.node):
            match part:
                case Call(function, (Name(name), *_)) if kinds.get(name) == "factor":
                    if function in ("as.numeric", *READ_DATES):
                        found[name] = "number" if function == "as.numeric" else "date"
    return found
