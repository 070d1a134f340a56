"""The remainder (10.2): kernel functions of several covariates, less what other terms can fit of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qam._bases.basis import Block, saved_as
from qam._bases.remainder import Axis, distances, matern, points_on
from qam._data.variables import Values
from qam._progress import tick
from qam._terms.design import Design, consecutive
from qam._terms.matrix import SplitMatrix, constant_block
from qam._terms.term import Term

_ENTRIES = 500_000  # of the kernel at a time


@saved_as("remainder")
@dataclass(frozen=True)
class RemainderFunctions:
    """K(x, centres) @ `mixtures`, less the raw functions of the terms `beside` it times `overlap`."""

    names: tuple[str, ...]
    axes: tuple[Axis, ...]
    metric: np.ndarray  # from the axes' coordinates to those of the centres
    roughness: float
    centres: np.ndarray
    mixtures: np.ndarray
    beside: tuple[Term, ...]
    overlap: np.ndarray

    stops_by_itself = True  # beyond the training rows

    @property
    def size(self) -> int:
        return int(self.mixtures.shape[1])

    def is_sound(self) -> bool:
        raw_size = 1 + sum(term.transform.shape[0] for term in self.beside)
        return self.overlap.shape == (raw_size, self.size)

    @property
    def by_pace(self) -> list[str]:
        """Its covariates, from the one along which it changes fastest."""
        spans = consecutive([axis.coordinates.shape[1] for axis in self.axes])
        scales = [np.mean(np.sum(self.metric[at] ** 2, axis=1)) for at in spans]
        return [self.names[j] for j in np.argsort(-np.array(scales), kind="stable")]

    def __call__(self, columns: Sequence[np.ndarray]) -> Block:
        points = points_on(self.axes, columns) @ self.metric
        others = rows_beside(self.beside, dict(zip(self.names, columns, strict=True)), len(points))
        value, stride = np.empty((len(points), self.size)), _ENTRIES // len(self.centres) + 1
        for start in range(0, len(points), stride):
            tick()
            rows = slice(start, start + stride)
            kernel = matern(distances(points[rows], self.centres), self.roughness)
            value[rows] = kernel @ self.mixtures - others.take(rows) @ self.overlap
        return Block(None, value, self.size)


def functions_of(term: Term) -> RemainderFunctions | None:
    """If it is a remainder."""
    return next((m.raw for m in term.margins if isinstance(m.raw, RemainderFunctions)), None)


def rows_beside(terms: Sequence[Term], values: Values, count: int) -> SplitMatrix:
    return SplitMatrix.of([constant_block(count), *(term.block(values, count) for term in terms)])


def folded(design: Design, raws: np.ndarray) -> tuple[Design, np.ndarray]:
    """The same predictors, from a remainder that has one function for each column of `raws`."""
    for j, (term, at) in enumerate(zip(design.terms, design.raw_slices, strict=True)):
        if raw := functions_of(term):
            raw = replace(raw, mixtures=raw.mixtures @ raws[at], overlap=raw.overlap @ raws[at])
            terms = list(design.terms)
            terms[j] = replace(term, margins=(replace(term.margins[0], raw=raw),))
            raws = np.vstack([raws[: at.start], np.eye(raw.size), raws[at.stop :]])
            return replace(design, terms=tuple(terms)), raws
    return design, raws
