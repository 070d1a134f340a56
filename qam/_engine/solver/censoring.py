"""The loss of rows whose response is only known to lie beyond a value, and the information they lack.

A chunk marks them in `carried["side"]`: 1 if the response lies above its y, -1 if below, 0 if seen.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr

from qam import _constants as constants
from qam._engine.solver.distribution import BinnedDistribution
from qam._engine.solver.loss import Derivatives, SmoothLoss, check_loss
from qam._engine.solver.problem import Problem
from qam._linalg.arrowhead import plus_diagonal
from qam._linalg.cholesky import pivoted_root
from qam._linalg.elimination import factored
from qam._linalg.maps import IDENTITY, LinearMap, NearIdentity, blockwise_map, roots
from qam._response.kinds import spread_evenly
from qam._terms.chunks import Chunk, Raw, Sums

_LEVELS = ndtr(np.linspace(-3, 3, 25))  # of the knots of a conditional mean
_FINE = (np.arange(2000) + 0.5) / 2000


def for_rows(loss: SmoothLoss, noise: BinnedDistribution) -> SmoothLoss:
    """`loss` itself, unless some of the rows behind `noise` are censored."""
    return CensoredLoss(loss, noise) if noise.is_censored else loss


def _sides_among(sides: np.ndarray) -> list[int]:
    return [side for side in (-1, 1) if (sides == side).any()]


def psi_on(loss: SmoothLoss, raw: Raw, chunk: Chunk) -> np.ndarray:
    return psi_at(loss, chunk.residuals(raw), chunk.carried.get("side"))


def psi_at(loss: SmoothLoss, residuals: np.ndarray, sides: np.ndarray | None) -> np.ndarray:
    psi = loss.psi(residuals)
    if isinstance(loss, CensoredLoss) and sides is not None:
        for side in _sides_among(sides):
            psi[sides == side] = loss.tables[side].psi(residuals[sides == side])
    return psi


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

    @cached_property
    def tables(self) -> "_Tables":
        from scipy.optimize import brentq

        errors = self.noise.quantiles(_FINE)
        reach = 30 * self.alpha + np.abs(errors).max()  # the kink may lie at any of them
        low, high = errors[0] - reach, errors[-1] + reach

        def mean_psi(offset: float) -> float:
            return float(self.psi(errors - offset).mean())

        offset = brentq(mean_psi, low, high, xtol=1e-10 * self.alpha, maxiter=200, disp=False)
        return _Tables(self.base, errors - offset)

    def on(self, chunk: Chunk, raw: Raw) -> Derivatives:
        sides = chunk.carried["side"]
        value, *rows = self.base.on(replace(chunk, weight=chunk.weight * (sides == 0)), raw)
        for side in _sides_among(sides):
            at = np.flatnonzero(sides == side)
            own, *derivatives = self.tables[side].derivatives(chunk.take(at).residuals(raw))
            value += float(chunk.weight[at] @ own)
            for order, (row, derivative) in enumerate(zip(rows, derivatives, strict=True), 1):
                row[at] = chunk.weight[at] * derivative * (-1 / chunk.sigma[at]) ** order
        return Derivatives(value, *rows)


class _Tables(dict[int, "_Beyond"]):
    """By side, and made on first use: most responses are censored on only one."""

    def __init__(self, loss: SmoothLoss, errors: np.ndarray) -> None:
        self.loss, self.errors = loss, errors

    def __missing__(self, side: int) -> "_Beyond":
        return self.setdefault(side, _Beyond(self.loss, self.errors, side))


class _Beyond:
    """ψ* on one side, as a monotone cubic. `errors` are equally likely."""

    def __init__(self, loss: SmoothLoss, errors: np.ndarray, side: int) -> None:
        from scipy.interpolate import PchipInterpolator

        self.side, errors = side, np.sort(side * errors)  # mirrored, so that beyond is above
        psi, reach = side * loss.psi(side * errors), max(np.ptp(errors), loss.alpha)
        last = float(side * loss.psi(np.array([side * (errors[-1] + 99 * reach)]))[0])
        knots = np.interp(_LEVELS * (len(errors) - 1), np.arange(len(errors)), errors)
        knots = knots[np.diff(knots, prepend=-np.inf) > 1e-3 * loss.alpha]
        first = np.searchsorted(errors, knots).clip(max=len(errors) - 1)
        mean, square = (np.cumsum(f[::-1])[::-1][first] / (len(psi) - first) for f in (psi, psi**2))
        self.knots = np.r_[errors[0] - reach / 8, knots, errors[-1] + loss.alpha]
        self.cubic: Any = PchipInterpolator(self.knots, np.maximum.accumulate(np.r_[0, mean, last]))
        self.integral = self.cubic.antiderivative()
        self.unknown = np.r_[1, (square - mean**2).clip(0) / max(psi.var(), 1e-300), 0]
        self.usual = float(check_loss(errors, last).mean())  # the loss of a row that tells nothing

    def psi(self, residuals: np.ndarray) -> np.ndarray:
        return self.side * self.cubic((self.side * residuals).clip(*self.knots[[0, -1]]))

    def derivatives(self, residuals: np.ndarray) -> list[np.ndarray]:
        """The loss, and its first three derivatives in the residual."""
        r = self.side * residuals
        inside = r.clip(*self.knots[[0, -1]])
        piece = (np.searchsorted(self.knots, inside, "right") - 1).clip(max=len(self.knots) - 2)
        t, bent = inside - self.knots[piece], r == inside
        quartic, cubic, square, line, constant = self.integral.c[:, piece]
        psi = line + t * (2 * square + t * (3 * cubic + 4 * t * quartic))
        value = self.usual + constant + t * (line + t * (square + t * (cubic + t * quartic)))
        curvature = (2 * square + 6 * t * (cubic + 2 * t * quartic)).clip(0) * bent
        third = (6 * cubic + 24 * t * quartic) * bent
        return [value + psi * (r - inside), self.side * psi, curvature, self.side * third]

    def missing(self, residuals: np.ndarray) -> np.ndarray:
        """Var[ψ(ε) | ε beyond r] / Var ψ."""
        return np.interp(self.side * residuals, self.knots, self.unknown)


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
    sides, residuals = chunk.carried["side"], chunk.residuals(raw)
    shares = np.zeros(len(sides))
    for side in _sides_among(sides):
        shares[sides == side] = loss.tables[side].missing(residuals[sides == side])
    return (chunk.matrix.gram(chunk.weight * shares / chunk.sigma**2),)


def completed(
    residuals: np.ndarray, sides: np.ndarray | None, noise: BinnedDistribution
) -> np.ndarray:
    """With each censored residual drawn from its law beyond: evenly, and with no random numbers."""
    if sides is None:
        return residuals
    residuals = residuals.copy()
    beyond: dict[int, Callable[..., np.ndarray]] = {-1: np.minimum, 1: np.maximum}
    for side in (-1, 1):
        at = np.flatnonzero(sides == side)
        at = at[np.argsort(residuals[at], kind="stable")]
        start = noise.levels(residuals[at])
        drawn = noise.quantiles(start + ((side > 0) - start) * spread_evenly(len(at)))
        residuals[at] = beyond[side](drawn, residuals[at])
    return residuals
