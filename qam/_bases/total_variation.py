"""Piecewise linear terms penalised by the total variation of their gradient.

Each also carries a quadratic penalty. It stands in for total variation while the other terms'
λ are chosen, and gives the bands.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qam._bases.basis import Basis, Block, constant, natural_form, saved_as
from qam._bases.bspline import clamped, integrate, with_shape
from qam._bases.empirical import EmpiricalDistribution, occupied_cells, spread_out
from qam._bases.registry import BasisSpec, Learned, note_on_size
from qam._errors import QAMError
from qam._jit import INDEX, MATRIX, OUT_INDEX, OUT_MATRIX, kernel

MOST_KNOTS = 500
THINNED_KNOTS = 200


def learn_variation(spec: BasisSpec, columns: Sequence[np.ndarray], weights: np.ndarray) -> Learned:
    """The basis of a qss term: a broken line in one covariate, or a triogram in two."""
    if len(columns) == 1:
        empirical = EmpiricalDistribution.of(columns[0], weights)
        if len(empirical) == 1:
            return constant(), note_on_size(1, 2, 1)
        basis = broken_line(empirical)
        return with_shape(basis, spec.constraint) if spec.constraint else basis, ""
    if spec.constraint not in ("", "V", "C"):
        raise QAMError("a surface can be convex (V) or concave (C), but not monotone")
    from scipy.spatial import QhullError

    try:
        return triogram(columns, weights, spec.constraint), ""
    except (QhullError, ValueError):
        raise QAMError("the points lie on one line, so they cannot be triangulated") from None


def broken_line(empirical: EmpiricalDistribution) -> Basis:
    """TV(g') in the covariate's units (Koenker, Ng and Portnoy 1994). Coefficients are kinks."""
    knots = empirical if len(empirical) <= MOST_KNOTS else empirical.thinned(THINNED_KNOTS)
    splines = clamped(knots.points, 1, empirical.centre, empirical.width)
    gaps, kinks = splines.spacings(), len(knots) - 2
    slopes = np.column_stack([np.ones(kinks + 1), integrate(np.eye(kinks))])
    line, curved = np.hsplit(integrate(slopes * gaps[:, None]), [1])
    null = np.column_stack([np.ones(len(knots)), line])
    transform, _ = natural_form(np.diag(np.sqrt(knots.mass)), null, curved, rotate=False)
    penalty = np.r_[0, 0, 2 / (gaps[:-1] + gaps[1:])]
    return Basis(
        splines, transform, penalty[None], variation=np.eye(kinks + 2)[2:] / empirical.width
    )


@saved_as("triogram")
@dataclass(frozen=True)
class Triogram:
    """Tent functions on a triangulation. Beyond it, each keeps its value at the nearest edge."""

    vertices: np.ndarray
    triangles: np.ndarray
    boundary: np.ndarray
    origin: np.ndarray
    width: float

    def is_sound(self) -> bool:
        """Whether the kernel, which checks no index, can use these fields from a file."""
        indices = self.triangles, self.boundary
        shaped = [array.shape[1] for array in (self.vertices, *indices)] == [2, 3, 2]
        return shaped and max(array.max() for array in indices) < len(self.vertices)

    @property
    def size(self) -> int:
        return len(self.vertices)

    def __call__(self, columns: Sequence[np.ndarray]) -> Block:
        points = (np.column_stack(columns) - self.origin) / self.width
        index, value = np.zeros((len(points), 3), dtype=np.uint32), np.zeros((len(points), 3))
        mesh = self.triangles.astype(np.uint32), self.boundary.astype(np.uint32)
        _barycentric(points, self.vertices, *mesh, index, value)
        return Block(index, value, self.size)


def triogram(columns: Sequence[np.ndarray], weights: np.ndarray, shape: str) -> Basis:
    """Σ over edges of length × jump in the gradient (Koenker and Mizera 2004)."""
    from scipy.spatial import ConvexHull, Delaunay

    origin = np.array([(column.max() + column.min()) / 2 for column in columns])
    width = float(max(np.ptp(column) for column in columns))
    distinct = np.unique(columns[0] + 1j * columns[1])
    points = (np.column_stack([distinct.real, distinct.imag]) - origin) / width
    if len(points) > MOST_KNOTS:
        cells = (occupied_cells(columns, weights) - origin) / width
        hull = points[ConvexHull(points).vertices][:MOST_KNOTS]
        points = np.unique(np.vstack([hull, cells[spread_out(cells, THINNED_KNOTS)]]), axis=0)
    mesh = Delaunay(points)
    if len(mesh.coplanar):  # points too close to others to be vertices
        points = points[np.unique(mesh.simplices)]
        mesh = Delaunay(points)
    triangles, boundary = (
        np.array(a, np.uint16, order="C") for a in (mesh.simplices, mesh.convex_hull)
    )
    raw = Triogram(points, triangles, boundary, origin, width)
    jumps = _gradient_jumps(mesh)
    _, singular, right = np.linalg.svd(jumps, full_matrices=len(jumps) < len(points))
    rank = len(points) - 3
    null = np.column_stack([np.ones(len(points)), points])
    reference = np.eye(len(points)) / np.sqrt(len(points))
    transform, penalty = natural_form(reference, null, right[:rank].T / singular[:rank])
    variation = jumps @ transform * (penalty > 0)
    basis = Basis(raw, transform, penalty[None], variation=variation)
    return replace(basis, inequalities={"V": variation, "C": -variation}.get(shape))


def _gradient_jumps(mesh: Any) -> np.ndarray:
    """A row per inner edge, on the values at the vertices; positive where the surface is convex."""
    first, corner = np.nonzero(mesh.neighbors > np.arange(len(mesh.simplices))[:, None])
    second = mesh.neighbors[first, corner]
    inverse = mesh.transform[:, :2]
    gradients = np.concatenate([inverse, -inverse.sum(axis=1, keepdims=True)], axis=1)
    ends = [mesh.points[mesh.simplices[first, (corner + step) % 3]] for step in (1, 2)]
    inward = gradients[first, corner]
    normal = inward * (np.hypot(*(ends[0] - ends[1]).T) / np.hypot(*inward.T))[:, None]
    jumps, edge = np.zeros((len(first), len(mesh.points))), np.arange(len(first))[:, None]
    for side, sign in ((first, 1), (second, -1)):
        jumps[edge, mesh.simplices[side]] += sign * np.einsum("evd,ed->ev", gradients[side], normal)
    return jumps[np.isfinite(jumps).all(axis=1)]  # a triangle of no area has no gradient


@kernel(MATRIX, MATRIX, INDEX, INDEX, OUT_INDEX, OUT_MATRIX)
def _barycentric(
    points: np.ndarray,
    vertices: np.ndarray,
    triangles: np.ndarray,
    boundary: np.ndarray,
    index: np.ndarray,
    value: np.ndarray,
) -> None:
    for row in range(len(points)):
        x, y = points[row, 0], points[row, 1]
        inside = False
        for t in range(len(triangles)):
            a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
            ax, ay = vertices[a, 0] - x, vertices[a, 1] - y
            bx, by = vertices[b, 0] - x, vertices[b, 1] - y
            cx, cy = vertices[c, 0] - x, vertices[c, 1] - y
            area_a, area_b, area_c = bx * cy - by * cx, cx * ay - cy * ax, ax * by - ay * bx
            area = area_a + area_b + area_c  # positive: the triangles run anticlockwise
            if area > 1e-15 and min(area_a, area_b, area_c) >= -1e-16:
                index[row, 0], index[row, 1], index[row, 2] = a, b, c
                value[row, 0], value[row, 1] = area_a / area, area_b / area
                value[row, 2] = area_c / area
                inside = True
                break
        nearest = np.inf
        for e in range(0 if inside else len(boundary)):
            a, b = boundary[e, 0], boundary[e, 1]
            ax, ay = x - vertices[a, 0], y - vertices[a, 1]
            ex, ey = vertices[b, 0] - vertices[a, 0], vertices[b, 1] - vertices[a, 1]
            along = min(max((ax * ex + ay * ey) / (ex * ex + ey * ey), 0.0), 1.0)
            distance = (ax - along * ex) ** 2 + (ay - along * ey) ** 2
            if distance < nearest:
                nearest = distance
                index[row, 0], index[row, 1] = a, b
                value[row, 0], value[row, 1] = 1 - along, along
