"""Which labels with many levels can help a model, told before it pays for their levels (16.4)."""

from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from qam import _constants as constants
from qam._data.rows import AnyRows
from qam._engine.settings import Settings
from qam._formula.syntax import Name
from qam._response.training import Training
from qam._search.growth import Residuals
from qam._search.terms import ModelWithPilot

_RATIOS = np.geomspace(1e-4, 30, 23)  # of the variance between levels to that within them


def without_labels(rows: AnyRows, labels: Collection[Name]) -> AnyRows:
    """The formula loses their random effects. Their values stay."""
    smooths = tuple(s for s in rows.formula.smooths if s.variables not in [(n,) for n in labels])
    return replace(rows, formula=replace(rows.formula, smooths=smooths).spelled_out())


def idle_labels(others: Training, labels: Collection[Name], settings: Settings) -> list[Name]:
    """Those that predict neither the residuals of a model without them, nor the residuals' size."""
    pilot, rows = ModelWithPilot.of(others, settings).estimator.pilot, len(others.weights)
    scores = [(Residuals.of(others, pilot, rows).psi, 1.0)]
    if pilot.log_sigma_fit is not None:
        scores.append((Residuals.of_spread(others, pilot, rows).psi, constants.SPREAD_PAIR_WORTH))
    codes = {label: others.values[label.name] for label in labels}
    helpful = {
        label
        for psi, worth in scores
        for label, gain in _gains(psi, others, codes)
        if worth * gain > constants.LEAST_LABEL_GAIN
    }
    return [label for label in labels if label not in helpful]


def _gains(
    psi: np.ndarray, rows: Training, codes: dict[Name, np.ndarray]
) -> Iterator[tuple[Name, float]]:
    """Of each label alone; and then of each after the stronger ones, which may have hidden it."""
    alone = {label: _left_by(psi, rows, own)[1] for label, own in codes.items()}
    yield from alone.items()
    for label in sorted(alone, key=alone.__getitem__, reverse=True):
        psi, gain = _left_by(psi, rows, codes[label])
        yield label, gain


def _left_by(psi: np.ndarray, rows: Training, codes: np.ndarray) -> tuple[np.ndarray, float]:
    """ψ less the shrunk mean of its level's other rows, at the best shrinkage; and the gain (16.4)."""
    weights = rows.weights
    psi = psi - np.average(psi, weights=weights)
    own = weights / rows.grouping.copies(weights, rows.carried).clip(1)
    sums = np.bincount(codes, weights * psi)[codes] - own * psi
    counts = np.bincount(codes, weights)[codes] - own
    squares = [weights @ (psi - sums / (counts + 1 / ratio)) ** 2 for ratio in _RATIOS]
    gain = np.log((weights @ psi**2 + 1e-300) / (min(squares) + 1e-300)) / 2
    return psi - sums / (counts + 1 / _RATIOS[np.argmin(squares)]), float(gain)
