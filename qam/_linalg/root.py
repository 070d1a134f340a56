"""A covariance by its root, which keeps standard errors precise and needs no levels × levels array."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qam._linalg.arrowhead import Arrowhead, Symmetric, as_dense
from qam._linalg.cholesky import Cholesky
from qam._linalg.elimination import completed
from qam._linalg.maps import LinearMap

_MANY = 50


@dataclass(frozen=True)
class Root:
    """The covariance is `shared @ shared.T + own @ own.T`. A column of `own` is an error of one level."""

    shared: np.ndarray
    own: sparse.csr_array | None = None

    @classmethod
    def of(cls, covariance: Symmetric) -> "Root":
        if not isinstance(covariance, Arrowhead):
            return cls(Cholesky(as_dense(covariance)).lower)
        return cls(*completed(covariance))

    def __len__(self) -> int:
        return len(self.shared)

    def __getitem__(self, rows: np.ndarray | slice) -> "Root":
        return Root(self.shared[rows], None if self.own is None else self.own[rows])

    def mapped(self, matrix: LinearMap) -> "Root":
        """That of `matrix @ coefficients`, for an array or a sparse array."""
        own = None if self.own is None else sparse.csr_array(matrix) @ self.own
        return Root(matrix @ self.shared, own)

    def scaled(self, factors: np.ndarray | None) -> "Root":
        return self if factors is None else self.mapped(sparse.diags_array(factors, format="csr"))

    def recoded(self, matrix: LinearMap) -> "Root":
        """`mapped`; but a level's error that then reaches many others, as a reference's does, is shared."""
        root = self.mapped(matrix)
        if self.own is None or root.own is None:
            return root
        before, after = (np.bincount(a.indices, minlength=a.shape[1]) for a in (self.own, root.own))
        if not len(spread := np.flatnonzero(after > before + _MANY)):
            return root
        shared = np.hstack([root.shared, root.own[:, spread].toarray()])
        return Root(shared, root.own[:, np.delete(np.arange(len(after)), spread)])

    def plus(self, other: "Root") -> "Root":
        """That of the sum of two independent errors."""
        own = [root.own for root in (self, other) if root.own is not None]
        return Root(
            np.hstack([self.shared, other.shared]), sparse.hstack(own, "csr") if own else None
        )

    def unlinked(self) -> "Root":
        """With each row's own errors as one, which no other row shares."""
        assert self.own is not None
        return Root(
            self.shared, sparse.diags_array(np.sqrt((self.own**2).sum(axis=1)), format="csr")
        )

    def errors(self) -> np.ndarray:
        variances = np.einsum("ij,ij->i", self.shared, self.shared)
        return np.sqrt(variances if self.own is None else variances + (self.own**2).sum(axis=1))

    def dense(self) -> np.ndarray:
        """A root in one array, without the columns of levels that these rows do not meet."""
        if self.own is None:
            return self.shared
        return np.hstack([self.shared, self.own[:, np.unique(self.own.indices)].toarray()])

    def covariance(self) -> np.ndarray:
        covariance = self.shared @ self.shared.T
        if self.own is not None:
            own = (self.own @ self.own.T).tocoo()
            covariance[own.coords] += own.data
        return covariance

    def narrowed(self) -> "Root":
        """With no more shared columns than rows."""
        if not 0 < len(self) < self.shared.shape[1]:
            return self
        return Root(np.transpose(np.linalg.qr(self.shared.T, mode="r")), self.own)
