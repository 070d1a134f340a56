"""The rows that a model learns from, once its response is settled."""

from dataclasses import dataclass, replace

import numpy as np

from qam._data.grouping import OrderedRows
from qam._data.variables import Values
from qam._formula.syntax import display
from qam._response.kinds import Response
from qam._response.outcomes import Outcomes


@dataclass(frozen=True, kw_only=True)
class Training(OrderedRows):
    """Rows as they are fitted: heavy ones may be split into copies, and a count has its jitter."""

    response: Response
    flat_beyond_range: bool = False  # whether effects stop at each covariate's range in training

    @classmethod
    def of(cls, rows: OrderedRows, response: Response) -> "Training":
        at, values, weights = response.to_fit(
            rows.values, rows.weights, rows.carried, rows.grouping
        )
        copies = replace(rows.take(at), values=values, weights=weights)
        return cls(**vars(copies), response=response)

    @property
    def y(self) -> np.ndarray:
        """In the response's units."""
        return self.response.recorded(self.values)

    @property
    def sides(self) -> np.ndarray | None:
        return self.response.sides(self.values)

    @property
    def censored(self) -> Values:
        """What chunks carry of it."""
        return self.response.carried(self.values)

    @property
    def outcomes(self) -> Outcomes:
        return Outcomes.of(self.response.continuous, self.values, self.weights)

    @property
    def modelled(self) -> np.ndarray:
        """The response on the model's scale, less any offsets."""
        offsets = (self.values[display(node)] for node in self.formula.offsets)
        return self.response.transform.forward(self.y) - sum(offsets, start=0.0)
