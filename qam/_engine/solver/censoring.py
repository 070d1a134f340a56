"""The loss of rows that are censored or enter late, and the information that they lack."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from qam import _constants as constants
from qam._engine.solver.censored_rows import Censored
from qam._engine.solver.distribution import BinnedDistribution
from qam._engine.solver.loss import Derivatives, SmoothLoss
from qam._engine.solver.mean_scores import MeanScore, OnDemand
from qam._engine.solver.problem import Problem
from qam._formula.survival import WITHIN
from qam._linalg.arrowhead import plus_diagonal
from qam._linalg.cholesky import pivoted_root
from qam._linalg.elimination import factored
from qam._linalg.maps import IDENTITY, LinearMap, NearIdentity, blockwise_map, roots
from qam._response.kinds import spread_evenly
from qam._terms.chunks import Chunk, Raw, Rows, Sums

_FINE = (np.arange(2000) + 0.5) / 2000
_WIDTH_STEP, _STEPS = 0.5, 14  # in spreads. In a wider interval, only one end can matter.
_MOST_UNSEEN = 0.995


def for_rows(loss: SmoothLoss, noise: BinnedDistribution) -> SmoothLoss:
    """`loss` itself, unless some of the rows behind `noise` are censored."""
    return CensoredLoss(loss, noise) if noise.is_censored else loss


def psi_on(loss: SmoothLoss, raw: Raw, chunk: Chunk) -> np.ndarray:
    return psi_at(loss, chunk.residuals(raw), Censored.in_chunk(chunk))


def psi_at(loss: SmoothLoss, residuals: np.ndarray, censored: Censored | None) -> np.ndarray:
    if not isinstance(loss, CensoredLoss) or censored is None:
        return loss.psi(residuals)
    return loss.psi(residuals) * (censored.sides == 0) + loss.further(residuals, censored)[1]


@dataclass(frozen=True)
class CensoredLoss:
    """A censored row's ψ is its mean given what is known: ψ*(r) = E[ψ(ε) | ε beyond r] (12.2).

    That rises with r, so the loss stays convex. ε has the law of `noise`, moved so that E ψ = 0.
    """

    base: SmoothLoss
    noise: BinnedDistribution

    @property
    def alpha(self) -> float:
        return self.base.alpha

    def psi(self, residuals: np.ndarray) -> np.ndarray:
        return self.base.psi(residuals)

    def curvature(self, residuals: np.ndarray) -> np.ndarray:
        return self.base.curvature(residuals)

    def on(self, chunk: Chunk, raw: Raw) -> Derivatives:
        censored = Censored.in_chunk(chunk)
        assert censored is not None
        value, *rows = self.base.on(
            replace(chunk, weight=chunk.weight * (censored.sides == 0)), raw
        )
        own, *derivatives, _ = chunk.weight * self.further(chunk.residuals(raw), censored)
        for order, (row, derivative) in enumerate(zip(rows, derivatives, strict=True), 1):
            row += derivative * (-1 / chunk.sigma) ** order
        return Derivatives(value + float(own.sum()), *rows)

    def further(self, residuals: np.ndarray, censored: Censored) -> np.ndarray:
        """What the loss of the rows that were seen leaves out, laid out as `MeanScore.derivatives`."""
        found = np.zeros((5, len(residuals)))
        for side in (-1, 1):
            if len(at := np.flatnonzero(censored.sides == side)):
                found[:, at] = self._beyond[side].derivatives(residuals[at])
        if censored.widths is not None and len(at := np.flatnonzero(censored.sides == WITHIN)):
            found[:, at] = self._of_intervals(residuals[at], censored.widths[at])
        if censored.leads is not None:
            found += self._of_entries(residuals, censored.leads, censored.unseen)
        return found

    def _of_intervals(self, upper: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """(12.8), mixed from the tables of the two nearest widths, which keeps it convex."""
        found, steps = np.zeros((5, len(upper))), (widths / self._width_step).clip(max=_STEPS)
        for step in range(int(steps.min()), min(int(steps.max()) + 1, _STEPS) + 1):
            shares = (1 - np.abs(steps - step)) * (steps < _STEPS)
            if len(at := np.flatnonzero(shares > 0)):
                middle = upper[at] - widths[at] / 2
                found[:, at] += shares[at] * self._within[step].derivatives(middle)
        if len(at := np.flatnonzero(steps == _STEPS)):
            above, below = self._beyond[1], self._beyond[-1]
            found[:, at] = above.derivatives(upper[at] - widths[at]) + below.derivatives(upper[at])
            found[0, at] -= above.usual
            found[4, at] -= 1
        return found

    def _of_entries(
        self, residuals: np.ndarray, leads: np.ndarray, unseen: np.ndarray | None
    ) -> np.ndarray:
        """A row's ψ loses the mean that it has among the rows that last until its entry (12.9).

        That part of the loss is concave, and adds no curvature. Once `unseen` is fixed, it is straight.
        """
        table = self._beyond[1]
        entries = residuals - leads
        if unseen is not None:
            entries = np.interp(unseen, np.r_[0, _FINE], np.r_[table.knots[0], self._errors])
        value, mean, curvature, _, variance = table.derivatives(entries)
        value = value - table.usual if unseen is None else mean * residuals
        return np.array([-value, -mean, 0 * curvature, 0 * curvature, 1 - variance])

    @cached_property
    def _errors(self) -> np.ndarray:
        from scipy.optimize import brentq

        errors = self.noise.quantiles(_FINE)
        reach = 30 * self.alpha + np.abs(errors).max()  # the kink may lie at any of them
        low, high = errors[0] - reach, errors[-1] + reach

        def mean_psi(offset: float) -> float:
            return float(self.psi(errors - offset).mean())

        return errors - brentq(
            mean_psi, low, high, xtol=1e-10 * self.alpha, maxiter=200, disp=False
        )

    @cached_property
    def _beyond(self) -> OnDemand:
        return OnDemand(partial(MeanScore.beyond, self.base, self._errors))

    @property
    def _width_step(self) -> float:
        return _WIDTH_STEP * self.noise.spread

    @cached_property
    def _within(self) -> OnDemand:
        own = self.base, self._errors, self._width_step, self._beyond[1].usual
        return OnDemand(partial(_table_within, *own))


def _table_within(
    loss: SmoothLoss, errors: np.ndarray, unit: float, usual: float, step: int
) -> MeanScore:
    return MeanScore.within(loss, errors, step * unit, usual)


def with_entries_fixed(chunk: Chunk, raw: Raw, noise: BinnedDistribution) -> Chunk:
    """With u (12.9) as this fit gives it, so that every later loss is convex."""
    entries = chunk.residuals(raw) - chunk.carried["lead"] / chunk.sigma
    return replace(chunk, carried={**chunk.carried, "unseen": _unseen(entries, noise)})


def _unseen(entries: np.ndarray, noise: BinnedDistribution) -> np.ndarray:
    return np.where(entries < noise.points[0], 0, noise.levels(entries).clip(max=_MOST_UNSEEN))


def information_map(problem: Problem, loss: SmoothLoss, coefficients: np.ndarray) -> LinearMap:
    """R such that R'(X'X)R is X'X less the missing information (Louis 1982) (12.3)."""
    if not isinstance(loss, CensoredLoss):
        return IDENTITY
    (missing,) = problem.rows.sum(_missing, loss, problem.to_raw @ coefficients)
    gram = plus_diagonal(problem.gram, 1e-9 * problem.gram.diagonal())
    missing = problem.reduce(missing)
    if isinstance(missing, np.ndarray) and 3 * len(rows := pivoted_root(missing)) < len(gram):
        # Few rows are censored, and R differs from the identity only in their directions.
        solved = factored(gram).solve(rows.T)
        lost, vectors = np.linalg.eigh(rows @ solved)
        change = (_left(lost) - 1) / np.maximum(lost, 1e-300)
        return NearIdentity(solved @ (vectors * change), vectors.T @ rows)
    return blockwise_map(_root_of_what_is_left, gram, missing)


def _left(lost: np.ndarray) -> np.ndarray:
    return np.sqrt((1 - lost).clip(constants.LEAST_INFORMATION, 1))


def _root_of_what_is_left(gram: np.ndarray, missing: np.ndarray) -> np.ndarray:
    lower, inverse = roots(gram)
    lost, vectors = np.linalg.eigh(inverse @ missing @ inverse.mT)
    return inverse.mT @ (vectors * _left(lost)[..., None, :]) @ vectors.mT @ lower.mT


def _missing(chunk: Chunk, loss: CensoredLoss, raw: Raw) -> Sums:
    censored = Censored.in_chunk(chunk)
    assert censored is not None
    shares = loss.further(chunk.residuals(raw), censored)[4].clip(0)
    return (chunk.matrix.gram(chunk.weight * shares / chunk.sigma**2),)


def unknown_share(rows: Rows, raw: Raw, noise: BinnedDistribution) -> float:
    """The mean chance of the range in which a row's error lies, and of its ending before it entered."""
    unknown, count = rows.sum(_unknown_chances, raw, noise)
    return float(unknown / count)


def _unknown_chances(chunk: Chunk, raw: Raw, noise: BinnedDistribution) -> Sums:
    censored, residuals = Censored.in_chunk(chunk), chunk.residuals(raw)
    assert censored is not None
    start, end = map(noise.levels, censored.ends(residuals))
    unseen = 0 if censored.leads is None else _unseen(residuals - censored.leads, noise)
    return chunk.weight @ np.maximum(end - start, unseen), chunk.weight.sum()


def completed(
    residuals: np.ndarray, censored: Censored | None, noise: BinnedDistribution
) -> np.ndarray:
    """With each censored residual drawn from its law: evenly, and with no random numbers.

    Of the rows that entered late, a share u stands in for those that ended too early to enter.
    """
    if censored is None:
        return residuals
    found, (lower, upper) = residuals.copy(), censored.ends(residuals)

    def draw(rows: np.ndarray, lower: np.ndarray, upper: np.ndarray, order: np.ndarray) -> None:
        at = rows[np.argsort(order[rows], kind="stable")]
        start = np.where(np.isinf(lower[at]), 0, noise.levels(lower[at]))
        end = np.where(np.isinf(upper[at]), 1, noise.levels(upper[at]))
        start, end = np.where(censored.sides[at] < 0, [end, start], [start, end])
        drawn = noise.quantiles(start + (end - start) * spread_evenly(len(at)))
        found[at] = drawn.clip(lower[at], upper[at])

    for side in (-1, 1, WITHIN):
        draw(np.flatnonzero(censored.sides == side), lower, upper, residuals)
    if censored.leads is not None:
        order = np.lexsort((residuals, entries := residuals - censored.leads))
        ghosts = order[spread_evenly(len(order)) < _unseen(entries[order], noise)]
        draw(ghosts, np.full(len(entries), -np.inf), entries, entries)
    return found
