"""How alike the errors at different τ are, where rows depend on one another or are censored (18.2)."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from qam import _constants as constants
from qam._dependence.blocks import RowValues, over_blocks
from qam._dependence.columns import Dependent
from qam._engine.pilot import Pilot
from qam._terms.chunks import Chunk, Sums
from qam._terms.matrix import block_totals

_PROBES = 3  # columns of a term, whose sums are pooled
_WIDEST_PASS = 256  # probes times quantiles


def covariance_of_signs(taus: Sequence[float]) -> np.ndarray:
    """Of 1[y < q] at two quantiles of one row: τ₁(1 - τ₂), for τ₁ ≤ τ₂."""
    return np.minimum.outer(taus, taus) - np.outer(taus, taus)


def as_correlation(covariance: np.ndarray) -> np.ndarray:
    errors = np.sqrt(covariance.diagonal())
    return covariance / np.outer(errors, errors)


def correlations_of_scores(
    pilot: Pilot, terms: Mapping[str, slice], signs: Mapping[float, RowValues]
) -> dict[str, np.ndarray]:
    """For each term, a T × T matrix. It is empty if `covariance_of_signs` holds.

    A cluster's own level moves all its quantiles together, and its own spread moves them apart. Which
    of those a term feels depends on how its covariates vary, within clusters and between them.
    """
    strata, solution = pilot.scaled_strata, pilot.centre.solution
    if len(signs) < 2 or not (isinstance(strata, Dependent) or pilot.centre.residuals.is_censored):
        return {}
    columns = {
        label: at.start + np.argsort(solution.shrinkage[at], kind="stable")[:_PROBES]
        for label, at in terms.items()
        if at.stop > at.start
    }
    chosen = np.hstack(list(columns.values()))
    units = np.zeros((len(solution.shrinkage), len(chosen)))
    units[chosen, np.arange(len(chosen))] = 1
    probes = np.ascontiguousarray((pilot.scaled.to_raw @ solution.factor.solve(units)).T)
    step = max(_WIDEST_PASS // len(signs), 1)
    batches = (probes[at : at + step] for at in range(0, len(probes), step))
    found = iter(np.vstack([_pooled(pilot, batch, signs) for batch in batches]))
    return {
        label: as_correlation(np.sum([next(found) for _ in own], axis=0))
        for label, own in columns.items()
    }


def _pooled(pilot: Pilot, probes: np.ndarray, signs: Mapping[float, RowValues]) -> np.ndarray:
    """For each probe: E over the sum of its squares, plus a few blocks' worth of independent rows."""
    (squares,) = pilot.scaled.rows.sum(_squares, probes)
    seen, blocks = zip(*_block_squares(pilot, probes, list(signs.values())), strict=True)
    prior = constants.PRIOR_BLOCKS / min(blocks) * covariance_of_signs(list(signs))
    return sum(seen) / (squares[:, None, None] + 1e-300) + prior


def _block_squares(
    pilot: Pilot, probes: np.ndarray, signs: Sequence[RowValues]
) -> Iterator[tuple[np.ndarray, float]]:
    """E for each grouping, with its number of blocks. They are those of (11.6)."""
    rows, strata = pilot.scaled.rows, pilot.scaled_strata
    is_weighted = strata.grouping.sampling
    if not isinstance(strata, Dependent):
        yield rows.sum(_by_row, probes, signs, is_weighted)[0], pilot.scaled.count
        return
    for one in strata.sandwiches(pilot.centre.correlation):
        grouping, depth = one.way.grouping, one.depth
        if depth:
            columns, tally = partial(_block_sums, probes, signs), partial(_products, len(signs))
            shifts = grouping.shifts[depth - 1 : depth]
            ((found,),) = over_blocks(rows, grouping, shifts, columns, tally)
        else:
            (found,) = rows.sum(_by_row, probes, signs, is_weighted)
        yield one.weight * found, one.blocks


def _influences(chunk: Chunk, probes: np.ndarray) -> Iterator[np.ndarray]:
    return (chunk.matrix @ probe / chunk.sigma for probe in probes)


def _squares(chunk: Chunk, probes: np.ndarray) -> Sums:
    return (np.array([chunk.weight @ x**2 for x in _influences(chunk, probes)]),)


def _by_row(
    chunk: Chunk, probes: np.ndarray, signs: Sequence[RowValues], is_weighted: bool
) -> Sums:
    """The copies of a row are independent, but a sampling weight multiplies one row."""
    scores, weights = np.array([sign(chunk) for sign in signs]), chunk.weight ** (1 + is_weighted)
    return (np.array([scores * (weights * x**2) @ scores.T for x in _influences(chunk, probes)]),)


def _block_sums(
    probes: np.ndarray, signs: Sequence[RowValues], chunk: Chunk, numbers: np.ndarray
) -> np.ndarray:
    scores = np.column_stack([chunk.weight * sign(chunk) for sign in signs])
    return np.hstack(
        [block_totals(scores * x[:, None], numbers) for x in _influences(chunk, probes)]
    )


def _products(count: int, position: int, sums: np.ndarray) -> Sums:
    by_probe = sums.reshape(len(sums), sums.shape[1] // count, count).swapaxes(0, 1)
    return (by_probe.mT @ by_probe,)
