"""What a model leaves in its residuals, as a function of some covariates: the remainder's basis (10.2)."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, eigh

from qam import _constants as constants
from qam import _limits
from qam._bases.basis import Basis
from qam._bases.bspline import BSplines
from qam._bases.remainder import Axis, distances, matern, points_on
from qam._engine.tuning.penalties import Penalties
from qam._linalg.cholesky import Cholesky
from qam._linalg.maps import reduced
from qam._progress import tick
from qam._search.growth import Residuals
from qam._search.metric import Metric, MetricSearch, Patch, patches_of
from qam._terms.model_matrix import ModelMatrix
from qam._terms.remainder import RemainderFunctions, rows_beside
from qam._terms.term import Term

_VARIANCES = np.exp(np.linspace(-3, 14, 35))[:, None]  # of the leading function, over its error's
_FEWEST_FUNCTIONS = 30


class Kernel(NamedTuple):
    basis: Basis
    evidence: float  # its log Bayes factor, at the best λ


class Sites(NamedTuple):
    """The distinct points, in a random order. Rows that may be copies count as one."""

    rows: np.ndarray  # one of each point's
    errors: np.ndarray  # their mean
    weights: np.ndarray
    copies: float  # of the average row


class OtherTerms:
    """The terms in these covariates alone, and the constant. They keep what they can fit smoothly."""

    def __init__(self, left: "Leftover") -> None:
        design, penalties = left.model_matrix.design, left.model_matrix.coordinates.penalties
        inside = [j for j, term in enumerate(design.terms) if _lies_in(term, left.names)]
        self.terms = tuple(design.terms[j].within(design.ranges, lines=True) for j in inside)
        self.rows = rows_beside(self.terms, left.residuals.values, len(left.weights))
        self.to_raw = sparse.csr_array(
            sparse.block_diag([[[1.0]], *(t.transform for t in self.terms)])
        )
        # Without σ, or a main effect would change its meaning.
        self.weights = left.residuals.weights
        self.gram = np.asarray(reduced(self.rows.gram(self.weights), self.to_raw))
        own = [np.zeros((len(penalties), 1)), *(penalties[:, design.slices[j]] for j in inside)]
        self.penalties = Penalties.about_zero(np.hstack(own))
        self.shrunk = self.penalties.bounds(self.gram.diagonal()).shrunk

    def leading(self, rows: np.ndarray) -> np.ndarray:
        """Their smoothest columns on these rows, each with a mean square of 1 over all rows."""
        squares = self.gram.diagonal()
        least = self.penalties.at(self.shrunk - 1).diagonal + 1e-12 * squares[0]
        kept = np.flatnonzero(squares > least)
        return self.rows.take(rows).times(self.to_raw[:, kept]) / np.sqrt(
            squares[kept] / squares[0]
        )

    def overlap(self, features: np.ndarray) -> np.ndarray:
        """The raw coefficients of their lightly penalised fit to each feature."""
        penalty = self.penalties.at(self.shrunk - constants.OVERLAP_ROUGHNESS).diagonal
        penalty += 1e-9 * self.gram.diagonal()
        pulls = self.to_raw.T @ self.rows.transposed_times(self.weights, features)
        return self.to_raw @ Cholesky(self.gram, penalty).solve(pulls)


def _lies_in(term: Term, names: tuple[str, ...]) -> bool:
    is_plain = term.kind != "intercept" and not term.is_far_off
    return (
        is_plain
        and 0 < len(term.columns) <= _limits.BASIS_SIZE
        and set(term.variables) <= set(names)
    )


@dataclass(frozen=True)
class Leftover:
    model_matrix: ModelMatrix
    residuals: Residuals
    errors: np.ndarray  # in the response's units, with outliers pulled in
    names: tuple[str, ...]

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        return tuple(map(self._axis, self.names))

    def _axis(self, name: str) -> Axis:
        design = self.model_matrix.design
        if levels := design.schema.variables[name].levels:
            return Axis.of_levels(len(levels))
        for margin in (margin for term in design.terms for margin in term.margins):
            if (
                margin.variables == (name,)
                and isinstance(raw := margin.raw, BSplines)
                and raw.cyclic
            ):
                return Axis.of_cycle(raw.origin, raw.width)
        return Axis.of_ranks(self.residuals.values[name], self.residuals.weights)

    @cached_property
    def points(self) -> np.ndarray:
        return points_on(self.axes, [self.residuals.values[name] for name in self.names])

    @cached_property
    def owners(self) -> np.ndarray:
        """The covariate of each coordinate."""
        return np.repeat(
            np.arange(len(self.axes)), [axis.coordinates.shape[1] for axis in self.axes]
        )

    @cached_property
    def sigma(self) -> np.ndarray:
        """Over its typical value. The quietest rows must not decide everything."""
        logs = np.log(self.residuals.sigma)
        return np.exp(logs - np.average(logs, weights=self.residuals.weights)).clip(0.5)

    @cached_property
    def weights(self) -> np.ndarray:
        return self.residuals.weights / self.sigma**2

    @cached_property
    def scores(self) -> np.ndarray:
        """Their product with a feature has the variance Σ `weights` feature², if it has no effect."""
        psi, weights = self.residuals.psi, self.residuals.weights
        return weights * psi / self.sigma / np.sqrt(np.average(psi**2, weights=weights) + 1e-300)

    @cached_property
    def others(self) -> OtherTerms:
        return OtherTerms(self)

    @cached_property
    def sites(self) -> Sites:
        _, first, site = np.unique(self.points, axis=0, return_index=True, return_inverse=True)
        site, copies = site.ravel(), self.residuals.copies(first, site.ravel())
        mass, sums = (np.bincount(site, self.weights * part) for part in (1, self.errors))
        order = np.random.default_rng(0).permutation(len(first))
        return Sites(
            first[order], (sums / mass)[order], (mass / copies)[order], copies @ mass / mass.sum()
        )

    @cached_property
    def search(self) -> MetricSearch:
        rows, errors, mass, _ = self.sites
        counts = mass * self.sigma[rows] ** 2
        counts /= np.exp(np.log(counts).mean())
        own = self.points[rows], errors, counts, 2 * np.log(self.sigma[rows])
        patches = [
            Patch.of(self.others.leading(rows[at]), *(column[at] for column in own))
            for at in patches_of(own[0])
        ]
        return MetricSearch(patches, self.owners)

    def kernel(self, metric: Metric, most: int, is_given: bool) -> Kernel:
        """The leading eigenfunctions over the rows: `most` if that `is_given`, or else those in use."""
        points = self.points @ metric.matrix
        centres = points[self.sites.rows[: most * 3 // 2 + _FEWEST_FUNCTIONS]]
        root = Cholesky(matern(distances(centres, centres), metric.roughness), 1e-9).inverse_root
        features = matern(distances(points, centres), metric.roughness)
        features = blas.dtrmm(1.0, root, features.T, lower=True, overwrite_b=True).T
        tick()
        features -= self.others.rows @ (overlap := self.others.overlap(features))
        scores = self.scores @ features
        features *= (roots := np.sqrt(self.weights)[:, None])
        squares, vectors = eigh(features.T @ features, driver="evd")
        tick()
        leading = np.flatnonzero(squares > 1e-12 * max(squares[-1], self.weights.sum()))[::-1][
            :most
        ]
        squares, vectors = squares[leading], vectors[:, leading]
        effects = np.full(len(squares), self.sites.copies)
        if self.residuals.grouping.arguments:
            effects = np.maximum(effects, self.residuals.design_effects(features @ vectors / roots))
        evidence, kept = _best_variance(
            (scores @ vectors) ** 2 / (squares * effects), squares / effects
        )
        used = kept / (kept + self.residuals.share * (1 - kept)) > constants.LEAST_KEPT
        size = len(squares) if is_given else min(max(used.sum(), _FEWEST_FUNCTIONS), len(squares))
        scales = np.sqrt(self.weights.sum() / squares[:size])
        mixtures = vectors[:, :size] * scales
        own = self.names, self.axes, metric.matrix, metric.roughness, centres, root.T @ mixtures
        raw = RemainderFunctions(*own, self.others.terms, overlap @ mixtures)
        return Kernel(Basis(raw, np.eye(size), scales[None] ** 2, has_constant=False), evidence)


def _best_variance(chi2: np.ndarray, information: np.ndarray) -> tuple[float, np.ndarray]:
    """The largest ½ Σ κχ² + log(1 - κ) (10.4), and the share κ that each function then keeps."""
    ratios = _VARIANCES * information / information.max(initial=1e-300)
    evidence = (chi2 * ratios / (1 + ratios) - np.log1p(ratios)).sum(axis=1) / 2
    best = ratios[evidence.argmax()]
    return float(evidence.max()), best / (1 + best)
