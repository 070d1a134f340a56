"""What a chunk carries of rows whose response was not seen, or which entered late."""

from dataclasses import dataclass

import numpy as np

from qam._data.variables import Values
from qam._formula.survival import WITHIN
from qam._terms.chunks import Chunk

ROLES = ("side", "width", "lead", "unseen")


@dataclass(frozen=True)
class Censored:
    """Distances are down from each row's y, in the units of its residual."""

    sides: np.ndarray  # 1 if the response lies above its y, -1 if below, 0 if seen, or `WITHIN`
    widths: np.ndarray | None = None  # of the intervals
    leads: np.ndarray | None = None  # to the times of entry
    unseen: np.ndarray | None = (
        None  # u (12.9): the chance of ending before entry, once it is fixed
    )

    @classmethod
    def of(cls, carried: Values, sigma: np.ndarray | float = 1.0) -> "Censored | None":
        if "side" not in carried:
            return None
        widths, leads = (carried[r] / sigma if r in carried else None for r in ("width", "lead"))
        return cls(carried["side"], widths, leads, carried.get("unseen"))

    @classmethod
    def in_chunk(cls, chunk: Chunk) -> "Censored | None":
        return cls.of(chunk.carried, chunk.sigma)

    def take(self, rows: np.ndarray) -> "Censored":
        others = (None if x is None else x[rows] for x in (self.widths, self.leads, self.unseen))
        return Censored(self.sides[rows], *others)

    def ends(self, residuals: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The range in which each row's error lies."""
        lower = np.where(self.sides < 0, -np.inf, residuals)
        if self.widths is not None:
            lower = lower - np.where(self.sides == WITHIN, self.widths, 0)
        return lower, np.where(self.sides == 1, np.inf, residuals)
