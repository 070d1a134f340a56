"""What fit, select and compare all do with the caller's table."""

from dataclasses import dataclass
from typing import Any

from qam._data.grouping import Grouping
from qam._data.per_row import Sources
from qam._data.rows import Training, prepare
from qam._data.table import Table
from qam._dependence.undeclared import Witnesses, witnesses_in
from qam._formula.functions import Functions
from qam._formula.syntax import Chain, display


@dataclass(frozen=True)
class GivenRows:
    """The arguments that say which rows there are, how they count, and how they belong together."""

    data: Any
    weights: Any
    weight_type: str
    cluster: Any
    time: Any
    groups: Any
    missing: str
    functions: Functions | None

    @property
    def grouping(self) -> Grouping:
        return Grouping.declared(self.cluster, self.time, self.weights, self.weight_type)

    @property
    def carried(self) -> Sources:
        return {"groups": self.groups, "cluster": self.cluster, "time": self.time}

    def training(self, formula: str | Chain) -> Training:
        """In the table's order."""
        return prepare(formula, self.data, self.weights, self.missing, self.functions, self.carried)

    def witnesses(self, training: Training, fitted: Training) -> Witnesses | None:
        """None if dependence is declared, or if the rows that are `fitted` are no longer the table's."""
        if self.grouping.has_blocks or len(fitted.weights) != len(training.weights):
            return None
        schema = training.schema
        skipped = schema.columns_of(map(display, training.formula.outcomes))
        skipped += [self.weights] if isinstance(self.weights, str) else []
        return witnesses_in(Table(self.data), training.kept, schema.column_kinds, skipped)
