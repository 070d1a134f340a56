"""s(.): a smooth of each other numeric column with enough values; lines and factors for the rest."""

from dataclasses import replace

import pandas as pd

from qam import _constants as constants
from qam._data.variables import Schema, Values
from qam._formula.formula import Formula

_PROBE = 1000  # rows that usually show enough values, with no need to look at the rest


def with_smooth_dot(
    formula: Formula, schema: Schema, values: Values, rows: float
) -> tuple[Formula, tuple[str, ...]]:
    """The formula spelled out, and a note on each column that was set aside."""
    assert formula.smooth_dot is not None
    template, names = formula.smooth_dot
    smooths, replaced, notes = [], [], []
    for name in names:
        variable, x = schema.variables[name.name], values[name.name]
        distinct = len(pd.unique(x[:_PROBE]))
        distinct = distinct if distinct >= constants.FEWEST_TO_SMOOTH else len(pd.unique(x))
        if distinct == 1:
            notes.append(f"{name} is constant, and was set aside.")
        elif variable.is_identifier(rows):
            notes.append(f"{name} looks like an identifier, and was set aside.")
        elif variable.is_factor or distinct < constants.FEWEST_TO_SMOOTH:
            continue
        else:
            smooths.append(str(replace(template, arguments=(name,))))
        replaced.append(name)
    return formula.rewritten(smooths, replaced), tuple(notes)
