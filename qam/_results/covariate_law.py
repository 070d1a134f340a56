"""Predicting a row whose covariate is unknown, though training has nothing to say about such rows (16.2).

That is a new level of a fixed factor, or a gap in a column that had next to none. The row is completed in
many ways, and its quantile is that of the mixture of their distributions.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from qam import _constants as constants
from qam._bases.empirical import EmpiricalDistribution
from qam._data.variables import MISSING_LEVEL, UNSEEN, Encoded, Values, Variable, sliced
from qam._formula.formula import is_na
from qam._linalg.cholesky import Cholesky
from qam._response.training import Training
from qam._results.nests import Nest, nests_of
from qam._terms.design import Design

COMPLETIONS = 32
_NODES, _MOST_ROWS = 128, 20_000
_AT_ONCE = 2_000  # rows that are completed
PROBITS = np.linspace(-3, 3, 25)  # at which the noise is tabulated
_LEAST_SIGMA = 0.05  # its geometric mean is 1
_BISECTIONS = 12
EVEN_SHARES = (np.arange(COMPLETIONS) + 0.5) / COMPLETIONS
# Between the nodes, as normal scores. The even shares lie on breaks, so rounding must not decide.
NODE_BREAKS = ndtri((np.arange(1, _NODES) - 1e-6) / _NODES)


@dataclass(frozen=True)
class CovariateLaw:
    """Each covariate's distribution in training, with a normal copula among the numbers."""

    nodes: Mapping[str, np.ndarray]  # values with equal shares of the rows, in order
    correlation: np.ndarray  # of their normal scores
    spread: np.ndarray | None  # σ(x) as params, unless it is constant
    noise: np.ndarray  # the quantiles of ε, at `PROBITS`
    shifts: Mapping[str, float] = field(default_factory=dict)  # δ (16.3), if there were a few gaps
    nests: tuple[Nest, ...] = ()

    @classmethod
    def of(
        cls,
        design: Design,
        training: Training,
        median: np.ndarray,
        spread: np.ndarray | None,
        noise: Callable[[np.ndarray], np.ndarray],
    ) -> "CovariateLaw | None":
        """None if no covariate can ever be unknown."""
        variables = (design.schema.variables[name] for name in design.covariates)
        open_ones = [v for v in variables if v.is_factor or v.missing is not None]
        if not (open_ones := [v for v in open_ones if v.name not in design.grouping_factors]):
            return None
        some = training.take(training.sample(_MOST_ROWS))
        nodes = {v.name: _nodes(v, some, _ranks(design, v, some, median)) for v in open_ones}
        factors = [variable.name for variable in open_ones if variable.is_factor]
        nests = tuple(nests_of(design, factors, training.values))
        scores = _scores(nodes, some.values)
        products = (scores.T * some.weights) @ scores + len(nodes) * np.eye(len(nodes))
        sizes = np.sqrt(products.diagonal())
        correlation = products / np.outer(sizes, sizes)
        return cls(nodes, correlation, spread, noise(ndtr(PROBITS)), nests=nests)

    def is_sound(self, design: Design) -> bool:
        for name, nodes in self.nodes.items():
            levels = design.schema.variables[name].levels
            if nodes.shape != (_NODES,) or (
                levels and not np.isin(nodes, range(len(levels))).all()
            ):
                return False
        sizes = self.correlation.shape, self.noise.shape
        is_whole = self.spread is None or self.spread.shape == (sum(design.widths),)
        is_whole &= all(isinstance(shift, float) for shift in self.shifts.values())
        is_whole &= all(nest.is_sound(design) for nest in self.nests)
        return is_whole and sizes == ((len(self.nodes),) * 2, PROBITS.shape)

    def few_gaps(self, design: Design, values: Values) -> dict[str, np.ndarray]:
        """By covariate that training seldom lacked: the rows that lack it, if there are any."""
        found = {}
        for name in self.nodes.keys() & values.keys():
            variable, x = design.schema.variables[name], values[name]
            if (variable.missing or 0) < constants.TELLING_GAPS:
                if not variable.is_factor:
                    found[name] = np.isnan(x)
                elif variable.missing:
                    found[name] = x == variable.levels.index(MISSING_LEVEL)
        return {name: rows for name, rows in found.items() if rows.any()}

    def unknown(self, design: Design, values: Values) -> dict[str, np.ndarray]:
        """By covariate: the rows on which it must be drawn. Those, or any with a new level."""
        found = self.few_gaps(design, values)
        for name in self.nodes.keys() & values.keys():
            if design.schema.variables[name].is_factor and (is_new := values[name] < 0).any():
                found[name] = is_new | found.get(name, False)
        return found

    def with_new_pairs(self, rows: Encoded) -> Encoded:
        """A nested level counts as new in an outer level that it was never seen in."""
        values = dict(rows.values)
        for nest in self.nests_in(values):
            values[nest.inner] = np.where(nest.are_new(values), UNSEEN, values[nest.inner])
        return replace(rows, values=values)

    def nests_in(self, values: Values) -> list[Nest]:
        return [nest for nest in self.nests if {nest.inner, nest.outer} <= values.keys()]

    def completions(
        self, design: Design, rows: Encoded, unknown: Mapping[str, np.ndarray]
    ) -> Iterator[tuple[np.ndarray, Encoded]]:
        """Some rows' positions in the table, and their completed copies, in which is.na() is false."""
        variables = design.schema.variables
        tests = {is_na(variables[name].node): some for name, some in unknown.items()}
        nodes = ((name, variables[name].node) for name in rows.values if name in variables)
        cleared = {name: rows.values[name] * ~tests[node] for name, node in nodes if node in tests}
        open_rows = np.flatnonzero(np.logical_or.reduce([*unknown.values()]))
        for start in range(0, len(open_rows), _AT_ONCE):
            some = open_rows[start : start + _AT_ONCE]
            copies = self._completed(
                sliced({**rows.values, **cleared}, some), sliced(unknown, some)
            )
            yield np.flatnonzero(rows.kept)[some], Encoded.complete(copies, len(some) * COMPLETIONS)

    def _completed(self, values: Values, unknown: Mapping[str, np.ndarray]) -> Values:
        """`COMPLETIONS` copies of each row in turn, with draws given the numbers that it has."""
        names, scores = list(self.nodes), _scores(self.nodes, values)
        none = np.zeros(len(scores), dtype=bool)
        wanted = np.column_stack([unknown.get(name, none) for name in names])
        given = np.column_stack([~np.isnan(values[n]) if n in values else none for n in names])
        patterns, which = np.unique(np.c_[wanted, given & ~wanted], axis=0, return_inverse=True)
        copies = {name: np.repeat(x[:, None], COMPLETIONS, axis=1) for name, x in values.items()}
        for j, (drawn, held) in enumerate(patterns.reshape(len(patterns), 2, -1)):
            rows, C = which.ravel() == j, self.correlation
            slopes = Cholesky(C[np.ix_(held, held)]).solve(C[np.ix_(held, drawn)])
            root = Cholesky(C[np.ix_(drawn, drawn)] - C[np.ix_(drawn, held)] @ slopes).lower
            z = (scores[np.ix_(rows, held)] @ slopes)[:, None] + even_normals(drawn.sum()) @ root.T
            at = NODE_BREAKS.searchsorted(z)
            for place, column in enumerate(np.flatnonzero(drawn)):
                copies[names[column]][rows] = self.nodes[names[column]][at[..., place]]
        self._nest(copies, {name: unknown.get(name, none) for name in names})
        return {name: x.ravel() for name, x in copies.items()}

    def _nest(self, copies: dict[str, np.ndarray], is_drawn: dict[str, np.ndarray]) -> None:
        """Make the draws of nested factors belong together, in place."""
        for nest in (nests := self.nests_in(copies)):
            rows = is_drawn[nest.inner] & ~is_drawn[nest.outer]
            copies[nest.inner][rows] = nest.inner_for(copies[nest.outer][rows, 0], EVEN_SHARES)
        for nest in reversed(nests):
            rows, outer = is_drawn[nest.outer], copies[nest.outer]
            outer[rows] = nest.outer_for(copies[nest.inner][rows], outer[rows])

    @property
    def rising_noise(self) -> np.ndarray:
        """`noise`, with its ties parted."""
        return self.noise + 1e-9 * (np.ptp(self.noise) + 1e-100) * PROBITS

    def widening(
        self, quantiles: np.ndarray, sigma: np.ndarray, taus: Sequence[float]
    ) -> np.ndarray:
        """The q of (16.2) less the mean of the `quantiles`, which go by row, completion and τ."""

        def over(summary: str, values: np.ndarray) -> np.ndarray:
            return getattr(values, summary)(axis=1, keepdims=True)

        probit = partial(np.interp, xp=self.rising_noise, fp=PROBITS)
        return self.widening_by(over, probit, quantiles, sigma[..., None], taus)[:, 0]

    def widening_by(
        self,
        over: Callable[[str, Any], Any],
        probit: Callable[[Any], Any],
        quantiles: Any,
        sigma: Any,
        taus: Sequence[float],
    ) -> Any:
        """The same, for arrays or for an export's graph: by bisection, and then a line between the ends.

        `over` takes the mean, min or max over a row's completions. `probit` interpolates that of the noise.
        """
        noise, sigma = self.rising_noise, np.maximum(sigma, _LEAST_SIGMA)
        own, slope = np.interp(ndtri(taus), PROBITS, noise), np.ptp(PROBITS) / np.ptp(noise)
        # Just under τ, so that rounding does not decide where the mixture's distribution is flat.
        target = ndtr(ndtri(taus).clip(*PROBITS[[0, -1]])) - 1e-9
        low, high = over("min", quantiles), over("max", quantiles)
        below, above = np.zeros(len(taus)), np.ones(len(taus))
        for _ in range(_BISECTIONS):
            errors = own + ((middle := (low + high) / 2) - quantiles) / sigma
            z = probit(errors) + slope * (errors - errors.clip(*noise[[0, -1]]))
            is_below = (share := over("mean", ndtr(z))) < target
            low, below = np.where(is_below, middle, low), np.where(is_below, share, below)
            high, above = np.where(is_below, high, middle), np.where(is_below, above, share)
        return low + (high - low) * (target - below) / (above - below) - over("mean", quantiles)


def _ranks(
    design: Design, variable: Variable, training: Training, median: np.ndarray
) -> np.ndarray:
    """Of a factor's levels by their effect, so that a few even draws span the effects of many."""
    name, size = variable.name, len(variable.levels)
    if size <= COMPLETIONS / 2:
        return np.arange(size)
    own = np.repeat([name in term.variables for term in design.terms], design.widths)
    effects = design.rows(training.values, len(training.ids)) @ design.to_raw(median * own)
    codes = training.values[name]
    means = np.bincount(codes, effects, size) / np.bincount(codes, minlength=size).clip(1)
    return means.argsort(kind="stable").argsort()


def _nodes(variable: Variable, training: Training, ranks: np.ndarray) -> np.ndarray:
    known = training.where_known([variable.name])
    x, weights = known.values[variable.name], known.weights
    if variable.is_factor and variable.missing:
        weights = weights * np.where(x == variable.levels.index(MISSING_LEVEL), 1e-9, 1)
    law = EmpiricalDistribution.of(ranks[x] if variable.is_factor else x, weights)
    at = np.searchsorted(np.cumsum(law.mass), (np.arange(_NODES) + 0.5 + 1e-6) / _NODES)
    nodes = law.points[at].astype(x.dtype)
    return ranks.argsort()[nodes].astype(x.dtype) if variable.is_factor else nodes


def _scores(nodes: Mapping[str, np.ndarray], values: Values) -> np.ndarray:
    """Normal scores, with a column for each covariate. A factor and a gap have a score of zero."""
    scores = np.zeros((len(next(iter(values.values()))), len(nodes)))
    for j, (name, own) in enumerate(nodes.items()):
        if name in values and own.dtype == float:
            scores[:, j] = np.where(np.isnan(x := values[name]), 0, normal_scores(own, x))
    return scores


def normal_scores(nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    ranks = (nodes.searchsorted(x) + nodes.searchsorted(x, "right")) / 2
    return ndtri((ranks + 0.5) / (_NODES + 1))


def even_normals(columns: int) -> np.ndarray:
    """A Latin hypercube, and always the same one: a row's prediction must not depend on its table."""
    scores = np.tile(ndtri(EVEN_SHARES), (columns, 1))
    return np.random.default_rng(0).permuted(scores, axis=1).T
