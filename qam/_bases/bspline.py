"""B-splines as banded rows, and their calculus on coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from qam._bases.basis import Basis, Block, saved_as
from qam._jit import COUNT, OUT_INDEX, OUT_MATRIX, VECTOR, kernel

_gauss_legendre = cache(np.polynomial.legendre.leggauss)


@saved_as("b-splines")
@dataclass(frozen=True)
class BSplines:
    """B-splines in u = (x - origin) / width: straight beyond the ends, or periodic."""

    knots: np.ndarray
    degree: int
    origin: float = 0.0
    width: float = 1.0
    cyclic: bool = False

    def is_sound(self) -> bool:
        """Whether the kernel, which checks no index, can use these fields from a file."""
        sized = self.degree >= 1 and len(self.breaks) >= 2 and self.size >= self.degree
        return sized and bool(1e-100 < self.breaks[-1] - self.breaks[0] < 1e100)

    @property
    def size(self) -> int:
        return len(self.knots) - self.degree - 1 - (self.degree if self.cyclic else 0)

    @property
    def breaks(self) -> np.ndarray:
        return self.knots[self.degree : len(self.knots) - self.degree]

    def __call__(self, columns: Sequence[np.ndarray]) -> Block:
        u = (columns[0] - self.origin) / self.width
        return self.at(u - np.floor(u) if self.cyclic else u)

    def at(self, u: np.ndarray) -> Block:
        is_run = self.degree == 3 and not self.cyclic
        index = np.empty((len(u), 1 if is_run else self.degree + 1), dtype=np.uint32)
        value = np.empty((len(u), self.degree + 1))
        _de_boor(u, self.knots, self.degree, self.size, index, value)
        return Block(index, value, self.size)

    def quadrature(self, by_interval: np.ndarray | float = 1.0) -> np.ndarray:
        """Rows Q with Q'Q = ∫ w B B' du exactly, by Gauss-Legendre; w is constant in each interval."""
        nodes, weights = _gauss_legendre(self.degree + 1)
        half = np.diff(self.breaks)[:, None] / 2
        points = self.breaks[:-1, None] + half * (nodes + 1)
        weights = half * weights * np.reshape(by_interval, (-1, 1))
        return np.sqrt(weights).reshape(-1, 1) * self.at(points.ravel()).dense()

    def differentiated(self) -> "BSplines":
        """The B-splines in which the derivative is written."""
        return BSplines(self.knots[1:-1], self.degree - 1, cyclic=self.cyclic)

    def spacings(self) -> np.ndarray:
        """The derivative's coefficients are `diff(coefficients) / spacings` (de Boor 1978)."""
        return (self.knots[self.degree + 1 : -1] - self.knots[1 : -self.degree - 1]) / self.degree


def clamped(breaks: np.ndarray, degree: int, origin: float, width: float) -> BSplines:
    """`breaks` are in the covariate's units."""
    knots = breaks.take(np.arange(-degree, len(breaks) + degree), mode="clip")
    return BSplines((knots - origin) / width, degree, origin, width)


def integrate(differences: np.ndarray) -> np.ndarray:
    """Undo `np.diff` along the rows, from zero in the middle so that neither end swamps the rest."""
    middle = (len(differences) + 1) // 2
    before = -np.cumsum(differences[:middle][::-1], axis=0)[::-1]
    after = np.cumsum(differences[middle:], axis=0)
    return np.vstack([before, np.zeros((1, differences.shape[1])), after])


def with_shape(basis: Basis, code: str) -> Basis:
    """Signs on the B-spline coefficients of g' or g'', which make the shape hold at every x."""
    splines = basis.raw
    assert isinstance(splines, BSplines)
    slopes = np.diff(basis.transform, axis=0) / splines.spacings()[:, None]
    bend = ("V" in code) - ("C" in code)
    rise = ("I" in code) - ("D" in code)
    rows = [bend * np.diff(slopes, axis=0)] if bend else []
    if rise:  # a convex or concave curve is monotone if its flattest end is
        rows.append(rise * (slopes[[0 if bend == rise else -1]] if bend else slopes))
    return replace(basis, inequalities=np.vstack(rows))


@kernel(VECTOR, VECTOR, COUNT, COUNT, OUT_INDEX, OUT_MATRIX)
def _de_boor(
    u: np.ndarray, knots: np.ndarray, degree: int, size: int, index: np.ndarray, value: np.ndarray
) -> None:
    """The Cox-de Boor recurrence. Its last step is linear in u, which gives the extrapolation."""
    last = len(knots) - degree - 2
    low, high = knots[degree], knots[last + 1]
    inverse = np.zeros((degree + 1, len(knots)))
    for j in range(1, degree + 1):
        for i in range(len(knots) - j):
            if knots[i + j] > knots[i]:
                inverse[j, i] = 1 / (knots[i + j] - knots[i])
    # A table of even cells finds the knot interval with a step or two, where bisection mispredicts.
    cells = 16 * len(knots)
    first, span = np.empty(cells + 1, np.int64), degree
    for cell in range(cells + 1):
        while span < last and knots[span + 1] <= low + (cell - 0.5) * (high - low) / cells:
            span += 1
        first[cell] = span
    density = cells / (high - low)
    for row in range(len(u)):
        x = min(high, u[row]) if u[row] > low else low
        span = first[int((x - low) * density)]
        while span < last and knots[span + 1] <= x:
            span += 1
        last_x = x + degree * (u[row] - x)
        if degree == 3:  # the same steps unrolled, which is several times faster
            a = (x - knots[span]) * inverse[1, span]
            p, q = (1 - a) * inverse[2, span - 1], a * inverse[2, span]
            b0, b2 = (knots[span + 1] - x) * p, (x - knots[span]) * q
            p, q = b0 * inverse[3, span - 2], (1 - b0 - b2) * inverse[3, span - 1]
            s = b2 * inverse[3, span]
            value[row, 0] = (knots[span + 1] - last_x) * p
            value[row, 1] = (last_x - knots[span - 2]) * p + (knots[span + 2] - last_x) * q
            value[row, 2] = (last_x - knots[span - 1]) * q + (knots[span + 3] - last_x) * s
            value[row, 3] = (last_x - knots[span]) * s
        else:
            value[row, 0] = 1.0
            for j in range(1, degree + 1):
                at, carried = last_x if j == degree else x, 0.0
                for r in range(j):
                    left = span + r + 1 - j
                    share = value[row, r] * inverse[j, left]
                    value[row, r] = carried + (knots[left + j] - at) * share
                    carried = (at - knots[left]) * share
                value[row, j] = carried
        index[row, 0] = span - degree
    for r in range(1, index.shape[1]):
        for row in range(len(u)):
            column = index[row, 0] + r
            index[row, r] = column - size if column >= size else column
