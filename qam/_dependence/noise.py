"""The correlation of the noise between any two rows, in a form that a saved model keeps (17.7)."""

from collections.abc import Iterator
from typing import NamedTuple

from qam._dependence.correlation import Correlation, memories_of
from qam._dependence.strata import Strata

_NEGLIGIBLE = 1e-6


class Noise(NamedTuple):
    """A part of the noise, which rows share if they have the same label in the column of `role`.

    With the role "time", all rows do. Its correlation is exp(-lag / memory), in the time's units.
    """

    role: str
    memory: float
    share: float


def noises_of(strata: Strata, correlation: Correlation) -> Iterator[Noise]:
    """The mixture (11.3) that has the correlation's shares. What is left over is independent."""
    first = 1
    for way in (way for way in strata.ways if way.grouping.has_blocks):
        shares = correlation.shares[first : (first := first + len(way.blocks) - 1)]
        memories = memories_of(way.grouping, way.blocks, way.depths)
        if len(memories):
            from scipy.optimize import nnls

            amounts = nnls(way.kinds[1:, 1:], shares / correlation.shares.sum(), maxiter=1000)[0]
            pairs = zip(memories * way.grouping.step, amounts, strict=True)
            yield from (
                Noise(way.grouping.role, float(m), float(a)) for m, a in pairs if a > _NEGLIGIBLE
            )
