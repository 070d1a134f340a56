"""Each kind of raw functions in the graph, already multiplied by their coefficients."""

from collections.abc import Callable, Iterator, Sequence
from functools import singledispatch
from itertools import combinations_with_replacement
from math import prod

import numpy as np

from qam._bases.basis import Block, Constant, RawFunctions
from qam._bases.bspline import BSplines
from qam._bases.elementary import Beyond, Line, Polynomials
from qam._bases.radial import Radial
from qam._bases.remainder import Axis
from qam._bases.sphere import Sphere
from qam._bases.total_variation import Triogram
from qam._errors import QAMError
from qam._export.graph import (
    Value,
    across_lanes,
    look_up,
    mixed,
    nodes_among,
    side_by_side,
    where,
)
from qam._export.special import interpolated, piecewise

_CENTRES_AT_ONCE = 256  # each is a column in SQL
_NEAREST = 1e-40  # a squared distance: PostgreSQL raises an error where a power of one underflows


@singledispatch
def combined(raw: RawFunctions, columns: Sequence[Value], coefficients: np.ndarray) -> Value:
    """`raw(columns) @ coefficients`, with a lane for each column of those."""
    raise QAMError(f"A basis of the class {type(raw).__name__} cannot be exported.")


@combined.register
def _constant(raw: Constant, columns: Sequence[Value], coefficients: np.ndarray) -> Value:
    return coefficients[0]


@combined.register
def _line(raw: Line, columns: Sequence[Value], coefficients: np.ndarray) -> Value:
    return (columns[0] - raw.origin) * coefficients[0]


@combined.register
def _beyond(raw: Beyond, columns: Sequence[Value], coefficients: np.ndarray) -> Value:
    (x,), (below, above) = columns, coefficients
    return where(x < raw.low, below, where(x > raw.high, above, 0.0))


@combined.register
def _polynomials(raw: Polynomials, columns: Sequence[Value], coefficients: np.ndarray) -> Value:
    values: list[Value] = [0.0, 1.0]
    for shift, coupling, norm in zip(raw.shifts, raw.couplings, raw.norms, strict=True):
        values.append(((columns[0] - shift) * values[-1] - coupling * values[-2]) / norm)
    return sum(value * row for value, row in zip(values[2:], coefficients, strict=True))


@combined.register
def _splines(raw: BSplines, columns: Sequence[Value], coefficients: np.ndarray) -> Value:
    """A polynomial between each two knots, and unless it is cyclic a line beyond each end."""
    if raw.cyclic:
        phase = (u := (columns[0] - raw.origin) / raw.width) - np.floor(u)
        starts, pieces = _pieces(raw.at, raw.breaks, raw.degree, coefficients)
        return piecewise(phase, starts[1:], starts, pieces[None])

    def at(x: np.ndarray) -> Block:
        return raw([x])

    ends = raw.origin + raw.width * raw.breaks
    starts, inner = _pieces(at, ends, raw.degree, coefficients)
    low, high = ends[[0, -1]]
    beyond = [
        _pieces(at, np.array(span), 1, coefficients)[1]
        for span in ((2 * low - high, low), (high, 2 * high - low))
    ]
    before, after = (np.pad(line, ((0, 0), (0, raw.degree - 1), (0, 0))) for line in beyond)
    before[0, 0] += before[0, 1] * (high - low)
    # A jump lies on a knot, and a row on that knot is beyond it. Rounding must not move it back.
    breaks = np.r_[starts, high] - 4 * np.spacing(max(abs(low), abs(high), abs(raw.origin)))
    return piecewise(
        columns[0], breaks, np.r_[low, starts, high], np.vstack([before, inner, after])[None]
    )


def _pieces(
    functions: Callable[[np.ndarray], Block],
    ends: np.ndarray,
    degree: int,
    coefficients: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The starts of the pieces, and their polynomials by piece, power and lane: those through a few
    points inside each."""
    is_piece = np.diff(ends) > 64 * np.spacing(np.abs(ends).max())
    starts, widths = ends[:-1][is_piece, None], np.diff(ends)[is_piece, None]
    x = starts + widths * (1 + np.polynomial.chebyshev.chebpts1(degree + 1)) / 2
    values = (functions(x.ravel()).to_sparse() @ coefficients).reshape(*x.shape, -1)
    powers = np.arange(degree + 1)
    found = np.linalg.solve(((x - starts) / widths)[..., None] ** powers, values)
    found[np.abs(found) < 1e-14 * np.abs(found).max(axis=1, keepdims=True)] = 0
    return starts[:, 0], found / (widths**powers)[..., None]


@combined.register
def _radial(raw: Radial, columns: Sequence[Value], coefficients: np.ndarray) -> Value:
    if isinstance(raw, Sphere):
        north, east = map(np.radians, columns)
        point = [np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    else:
        widths = np.broadcast_to(raw.width, len(columns))
        point = [(x - o) / w for x, o, w in zip(columns, raw.origin, widths, strict=True)]
    products = [
        prod(some) for n in range(raw.order) for some in combinations_with_replacement(point, n)
    ]
    flat = sum(product * row for product, row in zip(products, coefficients, strict=False))
    return flat + kernel_sum(
        raw.kernel, point, raw.knots, raw.mixtures @ coefficients[len(products) :]
    )


def kernel_sum(
    kernel: Callable[[Value], Value],
    point: Sequence[Value],
    centres: np.ndarray,
    weights: np.ndarray,
) -> Value:
    """Σ weightⱼ kernel(squared distance to centre j)."""
    total: Value = 0.0
    for some in _blocks(point, len(centres)):
        squares = sum((x - own) ** 2 for x, own in zip(point, centres[some].T, strict=True))
        total = total + mixed(kernel(np.maximum(squares, _NEAREST)), weights[some])
    return total


def _blocks(point: Sequence[Value], count: int) -> Iterator[slice]:
    """Each block is a step of its own, so that its lanes are done with before the next."""
    for start in range(0, count, _CENTRES_AT_ONCE):
        for node in nodes_among(point)[: int(start > 0)]:
            node.graph.begin(node.graph.step.name)
        yield slice(start, start + _CENTRES_AT_ONCE)


def on_axis(axis: Axis, x: Value, metric: np.ndarray) -> Value:
    """`axis(x) @ metric`."""
    if axis.period:
        x = axis.knots[0] + (x - axis.knots[0]) % axis.period
    return interpolated(x, axis.knots, (axis.coordinates @ metric)[None])


@combined.register
def _triogram(raw: Triogram, columns: Sequence[Value], coefficients: np.ndarray) -> Value:
    """A plane in each triangle; and beyond them all, the value at the nearest point of the boundary."""
    u, v = ((x - origin) / raw.width for x, origin in zip(columns, raw.origin, strict=True))
    corners = np.insert(raw.vertices[raw.triangles], 0, 1.0, axis=2)  # rows of 1, u and v
    has_area = np.linalg.det(corners) > 1e-15
    tents = np.linalg.inv(corners[has_area])  # by triangle, then 1, u and v, and then corner
    shares = [tents[:, 0, j] + u * tents[:, 1, j] + v * tents[:, 2, j] for j in range(3)]
    holds = np.minimum(np.minimum(shares[0], shares[1]), shares[2]) > -1e-12
    triangle = across_lanes(np.maximum, where(holds, np.arange(len(tents), dtype=float), -1.0))
    plane = look_up(np.maximum(triangle, 0), tents @ coefficients[raw.triangles[has_area]])

    first, last = raw.vertices[raw.boundary].transpose(1, 2, 0)
    edge = last - first
    along = np.minimum(
        np.maximum(
            ((u - first[0]) * edge[0] + (v - first[1]) * edge[1]) / np.sum(edge**2, axis=0), 0
        ),
        1,
    )
    squares = (u - first[0] - along * edge[0]) ** 2 + (v - first[1] - along * edge[1]) ** 2
    is_nearest = squares <= across_lanes(np.minimum, squares)
    place = across_lanes(
        np.maximum, where(is_nearest, 2 * np.arange(len(raw.boundary)) + along, 0.0)
    )
    ends, share = look_up(side := np.floor(place / 2), coefficients[raw.boundary]), place - 2 * side
    rim = mixed(side_by_side([1 - share, share]), ends)
    return where(triangle >= 0, mixed(side_by_side([1.0, u, v]), plane), rim)
