"""The factor of an arrowhead: eliminate each level, then factor what is left of the head.

With B for `cross`, E for the inverse of the blocks and M = EB, that Schur complement is
head - B'M. With Q for its inverse (14.1),

    P = ⎡  Q    -QM'    ⎤
        ⎣ -MQ  E + MQM' ⎦
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from qam._linalg.arrowhead import (
    Arrowhead,
    Symmetric,
    all_times,
    as_arrowhead,
    as_dense,
    by_slabs,
    diagonals,
    each_times,
    inner,
    over_slabs,
    plus_diagonal,
    stacked,
    times,
)
from qam._linalg.cholesky import Cholesky, block_roots, scaled
from qam._linalg.linked import LinkedElimination, linked_root


class Elimination:
    """Of `matrix + diag(diagonal)`. Of P and its products, only an arrowhead's entries are made."""

    def __init__(self, matrix: Arrowhead, diagonal: np.ndarray | float = 0.0) -> None:
        total = as_arrowhead(plus_diagonal(matrix, diagonal))
        self.layout, self.cross, self.head = matrix.layout, matrix.cross, matrix.layout.head
        self._roots = block_roots(total.blocks)[1]
        self._inverses = each_times(self._roots.mT, self._roots)
        eliminated = over_slabs(_eliminated_squares, self._roots, self.cross)
        self.on_head = Cholesky(total.head - eliminated)

    def solve(self, right: np.ndarray) -> np.ndarray:
        head, levels = self.layout.split(right)
        head = self.on_head.solve(head - inner(self.cross, each_times(self._inverses, levels)))
        levels = each_times(self._inverses, levels - all_times(self.cross, head))
        return self.layout.joined(head, levels, right.ndim)

    def from_whitened(self, step: np.ndarray) -> np.ndarray:
        """A step of the head's whitened coefficients, with the levels following at the least cost."""
        head = self.on_head.from_whitened(step)[:, None]
        return self.layout.joined(head, -each_times(self._inverses, all_times(self.cross, head)), 1)

    @cached_property
    def inverse_diagonal(self) -> np.ndarray:
        root = self.on_head.inverse_root.T

        def through_head(inverses: np.ndarray, cross: np.ndarray) -> np.ndarray:
            rows = each_times(inverses, times(cross, root))
            return np.einsum("lij,lij->li", rows, rows)

        shared = np.concatenate(by_slabs(through_head, self._inverses, self.cross))
        levels = (diagonals(self._inverses) + shared)[..., None]
        return self.layout.joined(self.on_head.inverse_diagonal[:, None], levels, 1)

    @cached_property
    def inverse(self) -> Arrowhead:
        Q, cross, blocks = self.on_head.inverse, np.empty(self.cross.shape), self._inverses.copy()

        def fill(B: np.ndarray, cross: np.ndarray, blocks: np.ndarray) -> None:
            M = each_times(blocks, B)
            np.matmul(stacked(M), -Q, out=stacked(cross))
            blocks -= cross @ M.mT

        by_slabs(fill, self.cross, cross, blocks)
        return Arrowhead(self.layout, Q, cross, blocks)

    def log_determinant(self) -> float:
        pivots = diagonals(self._roots)
        return self.on_head.log_determinant() - 2 * float(np.log(pivots[pivots > 0]).sum())

    def around(self, diagonal: np.ndarray) -> Arrowhead:
        """P diag(diagonal) P."""
        head, cross = np.zeros((len(self.head),) * 2), np.broadcast_to(0.0, self.cross.shape)
        return self.sandwich(Arrowhead(self.layout, head, cross, 0 * self._inverses), diagonal)

    def sandwich(self, middle: Symmetric, diagonal: np.ndarray | float = 0.0) -> Arrowhead:
        """P (middle + diag(diagonal)) P. The middle goes to the coordinates in which P is diag(Q, E)."""
        X, Q = as_arrowhead(plus_diagonal(middle, diagonal)), self.on_head.inverse
        E, cross, blocks = self._inverses, np.empty(self.cross.shape), X.blocks.copy()

        def on_head(
            E: np.ndarray, B: np.ndarray, cross: np.ndarray, blocks: np.ndarray
        ) -> np.ndarray:
            M = each_times(E, B)
            return stacked(M).T @ stacked(cross - each_times(blocks / 2, M))

        half = over_slabs(on_head, E, self.cross, X.cross, X.blocks)
        head = Q @ (X.head - half - half.T) @ Q

        def fill(
            E: np.ndarray, B: np.ndarray, given: np.ndarray, cross: np.ndarray, blocks: np.ndarray
        ) -> None:
            M = each_times(E, B)
            W = each_times(E, times(given - each_times(blocks, M), Q))
            np.subtract(W, times(M, head), out=cross)
            blocks[:] = each_times(E, each_times(blocks, E)) - cross @ M.mT - M @ W.mT

        by_slabs(fill, E, self.cross, X.cross, cross, blocks)
        return Arrowhead(self.layout, head, cross, blocks)

    def propagated(self, covariance: Symmetric, through: Symmetric) -> Arrowhead:
        """P X Σ X P, where X is `through`, or a vector for a diagonal, and Σ = FF' + Ω is `completed`.

        With Z = X_cross - X_blocks M, errors Fz + o move the head by Gz + QZ'o. They move the levels
        by Az + No, less M times the head's move.
        """
        covariance = as_arrowhead(covariance)
        root, Q, E = Cholesky(covariance.head), self.on_head.inverse, self._inverses
        if isinstance(through, Arrowhead):
            head, of_cross, of_blocks = through.head @ root.lower, through.cross, through.blocks
        else:
            factors, on_levels = covariance.layout.split(as_dense(through))
            head, of_cross = scaled(root.lower, factors[:, 0], len(Q)), np.zeros((*E.shape[:2], 0))
            of_blocks = on_levels * np.eye(E.shape[1])
        cross, blocks, width = np.empty(self.cross.shape), covariance.blocks.copy(), len(root.lower)
        levels = E, self.cross, of_cross, of_blocks, cross, blocks

        def centred(M: np.ndarray, X_cross: np.ndarray, X_blocks: np.ndarray) -> np.ndarray:
            Z = each_times(-X_blocks, M)
            return np.add(Z, X_cross, out=Z) if X_cross.size else Z

        def to_head(given: np.ndarray, *slab: np.ndarray) -> np.ndarray:
            """Leaves A in `cross`, and Ω in `blocks`."""
            E, B, X_cross, X_blocks, A, own = slab
            F, M = times(given, root.inverse_root.T), each_times(E, B)
            own -= F @ F.mT
            Z, moved = centred(M, X_cross, X_blocks), each_times(X_blocks, F)
            pulls = stacked(Z).T @ stacked(F)
            if X_cross.size:
                moved += (direct := times(X_cross, root.lower))
                pulls -= stacked(M).T @ stacked(direct)
            each_times(E, moved, A[..., :width])
            return np.hstack([pulls, _eliminated_squares(block_roots(own)[0].mT, Z)])

        pulls, squares = np.hsplit(over_slabs(to_head, covariance.cross, *levels), [width])
        G = Q @ (head + pulls)
        head = G @ G.T + Q @ squares @ Q

        def to_levels(*slab: np.ndarray) -> None:
            E, B, X_cross, X_blocks, cross, blocks = slab
            A, M, N = cross[..., :width], each_times(E, B), each_times(E, X_blocks)
            own = each_times(N, blocks)
            W = times(A, G.T) + each_times(own, times(centred(M, X_cross, X_blocks), Q))
            blocks[:] = A @ A.mT + each_times(own, N.mT) - M @ W.mT
            np.subtract(W, times(M, head), out=cross)
            blocks -= cross @ M.mT

        by_slabs(to_levels, *levels)
        return Arrowhead(self.layout, head, cross, blocks)


Factor = Cholesky | Elimination | LinkedElimination


def factored(matrix: Symmetric, diagonal: np.ndarray | float = 0.0) -> Factor:
    if isinstance(matrix, Arrowhead):
        return (LinkedElimination if matrix.layout.links else Elimination)(matrix, diagonal)
    return Cholesky(as_dense(matrix), diagonal)


def completed(covariance: Arrowhead) -> tuple[np.ndarray, sparse.csr_array]:
    """F and O of FF' + OO': the covariance with these entries in which levels that no link joins are
    independent given the head. For the inverse of an arrowhead with no links, that is exact."""
    layout, positions = covariance.layout, covariance.layout.levels
    if layout.links:
        shared, own = linked_root(covariance)
        values, rows, columns = own.data, positions[own.row, 0], own.col
    else:
        head = Cholesky(covariance.head)
        levels = all_times(covariance.cross, head.inverse_root.T)
        shared = layout.joined(head.lower, levels, 2)
        values = block_roots(covariance.blocks - levels @ levels.mT)[0]
        rows, columns = np.broadcast_arrays(
            positions[:, :, None], np.arange(positions.size).reshape(len(positions), 1, -1)
        )
    entries = values[values != 0], (rows[values != 0], columns[values != 0])
    return shared, sparse.csr_array(entries, shape=(len(shared), positions.size))


def times_completed(covariance: Symmetric, vector: np.ndarray) -> np.ndarray:
    """That covariance times a vector. A level's own entries of FF' are taken as the constant's."""
    if isinstance(covariance, Arrowhead) and covariance.layout.links:
        shared, own = completed(covariance)
        return shared @ (vector @ shared) + own @ (vector @ own)
    product = covariance @ vector
    if isinstance(covariance, Arrowhead):
        cross = covariance.cross
        head = Cholesky(covariance.head)
        levels = covariance.layout.split(vector)[1]
        between = all_times(cross, head.solve(inner(cross, levels)))
        constant = cross[..., :1] / head.lower[0, 0]
        between -= constant * (constant * levels).sum(axis=1, keepdims=True)
        product[covariance.layout.levels] += between[..., 0]
    return product


def _eliminated_squares(roots: np.ndarray, cross: np.ndarray) -> np.ndarray:
    rows = stacked(each_times(roots, cross))
    return rows.T @ rows
