"""The quantile for a row of a new group: the model without that group's terms, clustered by it.

Adding the effects' variance to a fit within groups would need their law and the noise's. The refit
needs neither, so it holds for skewed effects too.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np

from qam._data.grouping import arranged
from qam._data.rows import Training
from qam._engine.settings import Settings
from qam._formula.syntax import display
from qam._progress import progress_bar
from qam._results.model import Estimate, Marginal, Model
from qam._threads import single_threaded_blas

_ALL_SUBSETS_UP_TO = 3  # grouping factors; with more, a saved model has each alone and all together

Refit = Callable[[Training, Sequence[float], Settings], tuple[Model, list[Estimate]]]


@dataclass(frozen=True, eq=False)
class Marginals(Mapping[tuple[str, ...], Marginal]):
    """By the factors whose level is new. Each is fitted when it is first asked for."""

    factors: list[str]
    training: Training
    taus: Sequence[float]
    settings: Settings
    refit: Refit
    _fitted: dict[tuple[str, ...], Marginal] = field(default_factory=dict)

    def __iter__(self) -> Iterator[tuple[str, ...]]:
        count = len(self.factors)
        sizes = range(1, count + 1) if count <= _ALL_SUBSETS_UP_TO else (1, count)
        return (new for size in sizes for new in combinations(self.factors, size))

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __getitem__(self, new: tuple[str, ...]) -> Marginal:
        if new not in self._fitted:
            training, settings = self._without(new)
            with progress_bar(False, 0), single_threaded_blas():
                model, estimates = self.refit(training, self.taus, settings)
            self._fitted[new] = Marginal(model.design, {e.tau: e for e in estimates})
        return self._fitted[new]

    def _without(self, new: tuple[str, ...]) -> tuple[Training, Settings]:
        training, settings = self.training, self.settings
        formula, grouping = training.formula, settings.grouping
        stay = (
            s
            for s in formula.smooths
            if not {*new} & {*(display(n) for n in (*s.variables, s.by) if n)}
        )
        formula = replace(formula, smooths=tuple(stay))
        # The groups' effects may have stood in for the constant.
        formula = replace(formula, intercept=True).spelled_out()
        sizes = {name: len(training.schema.variables[name].levels) for name in new}
        coarsest = min(
            (name for name in new if sizes[name] > 1), key=sizes.__getitem__, default=None
        )
        if coarsest is not None and not 1 < grouping.clusters <= sizes[coarsest]:
            carried = {**training.carried, "cluster": training.values[coarsest].astype(np.uint64)}
            training = replace(training, carried=carried)
            grouping = replace(grouping, cluster=coarsest)
        training, grouping = arranged(training.narrowed(formula), grouping.on(training.carried))
        if settings.rule.needs_folds or settings.rule.leaves_a_row_out:
            settings = replace(settings, criterion="qgacv", folds=())
        return training, replace(settings, grouping=grouping, interactions=None, predictive=True)
