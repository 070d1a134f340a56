"""The remainder's metric (10.3): how far apart two rows are, by the marginal likelihood of residuals.

On a patch of rows the residuals e have the covariance s²C, with C = K + gN. The likelihood is
restricted to what the other terms have not taken from them.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import expit

from qam import _constants as constants
from qam._bases.remainder import distances, matern
from qam._linalg.cholesky import Cholesky
from qam._progress import tick

_PATCH_ROWS, _MOST_PATCHES = 350, 5
_FIRST_SCALE = 2.0  # of all the covariates together
_MOST_STEPS = 40
_SETTLED, _SETTLED_SHARE = 0.3, 0.01  # the gain in log likelihood over three steps, and its share
_LINEAR_BELOW, _LARGEST_SCALE = 0.1, 300.0  # a scale is searched as a logarithm, but can reach zero
_FREE = 1e3  # a variance, over the kernel's, that leaves a coefficient as good as free
_FELT = 0.05  # in root mean square: other terms have taken no function that is smaller on a patch


class Patch(NamedTuple):
    """Some distinct rows, which count as independent of any other patch."""

    points: np.ndarray
    residuals: np.ndarray
    counts: np.ndarray  # of the rows behind each residual
    log_variances: np.ndarray  # of one such row, by the pilot
    taken: np.ndarray  # a covariance that frees the functions which other terms have taken
    df: int

    @classmethod
    def of(cls, others: np.ndarray, *own: np.ndarray) -> "Patch":
        """The columns of `others` have a mean square of 1 over all the rows."""
        squares, mixtures = np.linalg.eigh(others.T @ others / len(others))
        felt = np.flatnonzero(squares > _FELT**2)[::-1][: len(others) // 3]
        taken = others @ (mixtures[:, felt] / np.sqrt(squares[felt]))
        points, residuals, counts, log_variances = own
        freed = _FREE * taken @ taken.T / len(taken)
        return cls(points, residuals, counts, log_variances, freed, len(taken) - len(felt))


def patches_of(points: np.ndarray) -> Iterator[np.ndarray]:
    """The positions of a few patches, from rows in a random order.

    The first is spread over all rows. The others are neighbourhoods, which show the fine detail.
    """
    size = _PATCH_ROWS
    if len(points) <= 1.5 * size:
        yield np.arange(len(points))
        return
    left = np.arange(len(points))
    count = min(round(len(points) / size), _MOST_PATCHES)
    size = min(size, -(-len(points) // count))
    if len(points) > (_MOST_PATCHES - 1) * size:
        yield left[:size]
        left, count = left[size:], count - 1
    for _ in range(count):
        own = points[left]
        nearest = np.argsort(distances(own, own[:1])[:, 0].round(9), kind="stable")
        yield left[nearest[:size]]
        left = np.sort(left[nearest[size:]])


class Metric(NamedTuple):
    matrix: np.ndarray  # A: distances are those between the rows of points @ A
    log_noise: float  # log g
    log_odds: float  # of the kernel's roughness
    power: float  # of the pilot's variances in N: they are partly the missing interaction
    evidence: float = 0.0  # the log likelihood, less that with no kernel

    @property
    def roughness(self) -> float:
        return float(expit(self.log_odds))


_START = Metric(np.zeros((0, 0)), -1.0, 0.0, 0.5)
_RANGES = np.array([[-14, 7], [-8, 8], [0, 1]])  # of the three numbers
_STRIDES = np.array([2.0, 2.0, 0.3])  # how far each moves while a scale moves by its prior's

# From the free numbers: A; and from the gradient in A, that in them.
_Shape = Callable[[np.ndarray], tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]]


@dataclass(frozen=True)
class MetricSearch:
    patches: Sequence[Patch]
    owners: np.ndarray  # the covariate of each coordinate

    def by_covariate(self, promise: np.ndarray) -> Metric:
        """A scale for each covariate. They start in proportion to its `promise`."""
        return self._scaled(promise * _FIRST_SCALE / np.linalg.norm(promise), _START)

    def _scaled(self, scales: np.ndarray, start: Metric) -> Metric:
        """From this start. A scale of zero stays zero, as the likelihood is even in it."""
        first = np.arcsinh(scales / _LINEAR_BELOW)
        largest = np.arcsinh(_LARGEST_SCALE / _LINEAR_BELOW)

        def shape(free: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
            u = (first + constants.SCALE_DOUBT * free).clip(-largest, largest)
            slope = constants.SCALE_DOUBT * _LINEAR_BELOW * np.cosh(u) * (np.abs(u) < largest)
            matrix = np.diag(_LINEAR_BELOW * np.sinh(u)[self.owners])
            return matrix, lambda gradient: slope * np.bincount(self.owners, gradient.diagonal())

        return self._likeliest(shape, len(first), start)

    def turned(self, metric: Metric) -> Metric:
        """With any linear map, so that the kernel follows mixtures of covariates, if that is far better."""
        size = len(self.owners)
        freedom = size * (size - 1) / 2
        if metric.evidence < constants.WORTH_TURNING * freedom:
            return metric
        unit = 0.3 * np.median(np.abs(metric.matrix.diagonal()))

        def shape(free: np.ndarray) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
            return metric.matrix + unit * free.reshape(size, size), lambda g: unit * g.ravel()

        found = self._likeliest(shape, size**2, metric)
        return found if found.evidence > metric.evidence + freedom else metric

    def needed(self, metric: Metric) -> np.ndarray:
        """For each covariate, whether a metric by covariate is clearly less likely without it.

        An idle one can stand in for the noise. So the doubtful ones leave together, or else the
        weaker half of them, and the rest of the metric is chosen again.
        """
        scales = np.bincount(self.owners, metric.matrix.diagonal()) / np.bincount(self.owners)
        matrices = (metric.matrix * (self.owners != j) for j in range(len(scales)))
        without = [_Likelihood(self.patches, metric._replace(matrix=A)).value for A in matrices]
        losses = np.array(without) - _Likelihood(self.patches, metric).value
        needed = losses > constants.REMAINDER_NEED
        doubtful = [j for j in np.argsort(losses) if needed[j] and losses[j] < metric.evidence / 10]
        for count in sorted({len(doubtful), len(doubtful) // 2} - {0}, reverse=True):
            fewer = needed & ~np.isin(np.arange(len(scales)), doubtful[:count])
            found = self._scaled(scales * fewer, metric)
            slack = constants.REMAINDER_NEED * (1 + count) + 2 * _SETTLED_SHARE * metric.evidence
            if found.evidence > metric.evidence - slack:
                return fewer
        return needed

    def _likeliest(self, shape: _Shape, size: int, start: Metric) -> Metric:
        """The free numbers have a standard normal prior, which holds what the rows leave open."""
        from scipy.optimize import minimize

        def metric(x: np.ndarray) -> Metric:
            return Metric(shape(x[3:])[0], *(_STRIDES * x[:3]))

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            likelihood = _Likelihood(self.patches, metric(x))
            in_matrix, in_others = likelihood.gradient()
            gradient = np.r_[_STRIDES * in_others, shape(x[3:])[1](in_matrix) + x[3:]]
            return likelihood.value + x[3:] @ x[3:] / 2, gradient

        def stop_if_settled(intermediate_result: Any) -> None:
            gains.append(self._without_kernel - intermediate_result.fun)
            if len(gains) > 3 and gains[-1] - gains[-4] < _SETTLED + _SETTLED_SHARE * abs(
                gains[-1]
            ):
                raise StopIteration

        gains = list[float]()
        found = minimize(
            objective,
            np.r_[np.array(start[1:4]) / _STRIDES, np.zeros(size)],
            jac=True,
            method="L-BFGS-B",
            bounds=[*(_RANGES / _STRIDES[:, None]), *[(None, None)] * size],
            callback=stop_if_settled,
            options={"maxiter": _MOST_STEPS},
        )
        evidence = self._without_kernel - found.fun + found.x[3:] @ found.x[3:] / 2
        return metric(found.x)._replace(evidence=evidence)

    @cached_property
    def _without_kernel(self) -> float:
        flat = np.zeros((len(self.owners),) * 2)
        return _Likelihood(self.patches, Metric(flat, 0.0, 0.0, 1.0)).value


class _Likelihood:
    """Minus the log likelihood at the best s²: ½ (ν log Σ e'C⁻¹e + Σ log|C|), with ν the patches' df."""

    def __init__(self, patches: Sequence[Patch], metric: Metric) -> None:
        tick()
        self.patches, self.metric, self.parts = patches, metric, []
        squares, volume = 1e-300, 0.0
        for patch in patches:
            scaled = patch.points @ metric.matrix
            covariance = matern(r := distances(scaled, scaled), metric.roughness)
            covariance += patch.taken
            noise = np.exp(metric.log_noise + metric.power * patch.log_variances) / patch.counts
            factor = Cholesky(covariance, noise)
            solved = factor.solve(patch.residuals)
            squares, volume = squares + solved @ patch.residuals, volume + factor.log_determinant()
            self.parts.append((r, noise, factor, solved))
        df = sum(patch.df for patch in patches)
        self.precision, self.value = df / squares, float(df * np.log(squares) + volume) / 2

    def gradient(self) -> tuple[np.ndarray, np.ndarray]:
        """In A, and in the three numbers: each is ½ Σ Eᵢⱼ ∂Cᵢⱼ, with E = C⁻¹ - C⁻¹ee'C⁻¹ / s²."""
        A, rough = self.metric.matrix, self.metric.roughness
        in_matrix, in_noise, in_odds, in_power = np.zeros(A.shape), 0.0, 0.0, 0.0
        for (r, noise, factor, solved), patch in zip(self.parts, self.patches, strict=True):
            excess, Z = factor.inverse - np.outer(self.precision * solved, solved), patch.points
            in_noise += excess.diagonal() @ noise / 2
            in_power += excess.diagonal() @ (noise * patch.log_variances) / 2
            excess *= np.exp(-r)
            by_distance = excess * r
            in_odds -= rough * (1 - rough) * (by_distance.sum() + np.vdot(by_distance, r) / 3) / 2
            # Times minus the kernel's derivative in r²/2, which is e⁻ʳ (m/r + (1 - m)(1 + r)/3).
            pulls = rough * np.divide(excess, r, out=np.zeros(r.shape), where=r > 1e-12)
            pulls += (1 - rough) / 3 * (excess + by_distance)
            in_matrix += Z.T @ (pulls @ Z - pulls.sum(axis=1)[:, None] * Z) @ A
        return in_matrix, np.array([in_noise, in_odds, in_power])
