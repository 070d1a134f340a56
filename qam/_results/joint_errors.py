"""The joint covariance of the estimates at several τ (18.1), on which every comparison of them rests."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from qam._engine.inference.across_quantiles import as_correlation, covariance_of_signs
from qam._linalg.maps import LinearMap
from qam._linalg.root import Root
from qam._results.model import Estimate, Model

_WIDEST = 2000  # columns of a term whose covariance is decomposed


@dataclass(frozen=True)
class JointErrors:
    """Two τ share the pilot's errors G, and the rest of their errors are as alike as their scores."""

    estimates: Sequence[Estimate]
    correlation: np.ndarray  # r (18.2)

    @classmethod
    def of(cls, model: Model, estimates: Sequence[Estimate], *labels: str) -> "JointErrors":
        """For functions of the terms with these labels. With none, it is for predictions."""
        taus, known = [estimate.tau for estimate in estimates], model.score_correlations
        labels = labels or (model.design.terms[0].label,)
        own = [known.by_term[label] for label in labels if label in known.by_term] if known else []
        if known is None or not own or not set(taus) <= set(known.taus):
            return cls(estimates, as_correlation(covariance_of_signs(taus)))
        at = [known.taus.index(tau) for tau in taus]
        return cls(estimates, np.mean(own, axis=0)[np.ix_(at, at)])

    @property
    def df(self) -> float:
        return min(estimate.residual_df for estimate in self.estimates)

    def of_terms(self) -> "JointErrors":
        """For terms by themselves, whose errors beside a remainder are larger (10.6)."""
        return replace(self, estimates=[replace(e, root=e.term_root) for e in self.estimates])

    def unshrunk(self) -> tuple["JointErrors", np.ndarray] | None:
        """Those of the estimates (18.3), with the columns that all of them have."""
        own = [estimate.unshrunk for estimate in self.estimates if estimate.unshrunk]
        if len(own) < len(self.estimates):
            return None
        found, columns = [], own[0].columns
        columns = columns[np.all([np.isin(columns, one.columns) for one in own], axis=0)]
        for estimate, one in zip(self.estimates, own, strict=True):
            at = pd.Index(one.columns).get_indexer(columns)
            found.append(
                replace(estimate, params=one.params[at], root=Root(one.root[at]), pilot_root=None)
            )
        return replace(self, estimates=found), columns

    def root(
        self, mixtures: np.ndarray, at: slice | np.ndarray, matrix: LinearMap | None = None
    ) -> np.ndarray:
        """Of Σₜ mixtures[c, t] · `matrix` @ params[t][at], for each c in turn."""
        shared, own, units = [], [], np.zeros(1)
        for estimate, G in zip(self.estimates, self._pilot_roots(), strict=True):
            root, G = estimate.root[at], G[at]
            root, G = (root, G) if matrix is None else (root.mapped(matrix), matrix @ G)
            shared.append(G)
            own.append(root.covariance() - G @ G.T)
            units = units + root.errors()
        if not np.isfinite(own).all():
            return np.full((len(mixtures) * len(own[0]), 1), np.nan)
        roots = np.array([_symmetric_root(covariance, units) for covariance in own])
        weights = mixtures[:, :, None] * _symmetric_root(self.correlation, np.ones(len(own)))
        parts = np.tensordot(mixtures, shared, 1), np.einsum("ctu,tij->ciuj", weights, roots)
        rows = len(mixtures) * len(units)
        return np.hstack([part.reshape(rows, part.size // max(rows, 1)) for part in parts])

    def of_difference(self, at: slice | np.ndarray) -> Root:
        """Of the first of two estimates less the second, in some of their columns."""
        a, b = (estimate.root[at] for estimate in self.estimates)
        if len(a) <= _WIDEST:
            return Root(self.root(np.array([[1.0, -1.0]]), at))
        # Triangular roots of similar matrices are themselves similar.
        rho, own = self.correlation[0, 1], None
        rest = np.sqrt(1 - rho**2)
        if a.own is not None and b.own is not None:
            own = sparse.hstack([a.own - rho * b.own, rest * b.own], format="csr")
        return Root(np.hstack([a.shared - rho * b.shared, rest * b.shared]), own)

    def by_row(self, mixture: np.ndarray, errors: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """The standard error of Σₜ mixture[i, t] · xᵢ'βₜ, for each row i.

        `errors` has that of each xᵢ'βₜ, and `shared[i]` is the T × T matrix of xᵢ'GₛGₜ'xᵢ.
        """
        own = mixture * np.sqrt((errors**2 - np.einsum("itt->it", shared)).clip(0))
        variances = np.einsum("is,ist,it->i", mixture, shared, mixture)
        return np.sqrt(variances.clip(0) + np.einsum("is,st,it->i", own, self.correlation, own))

    def _pilot_roots(self) -> list[np.ndarray]:
        roots = [estimate.pilot_root for estimate in self.estimates]
        known = [root for root in roots if root is not None]
        none = np.zeros((len(self.estimates[0].params), 0))
        return known if len(known) == len(roots) else [none] * len(roots)


def _symmetric_root(covariance: np.ndarray, units: np.ndarray) -> np.ndarray:
    units = np.where(units > 0, units, 1.0)
    variances, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    return units[:, None] * (vectors * np.sqrt(variances.clip(0))) @ vectors.T
