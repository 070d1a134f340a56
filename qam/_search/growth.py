"""What the pilot leaves unexplained, and where that asks for a larger basis or a steep end."""

from dataclasses import dataclass, field, replace
from math import prod

import numpy as np
from scipy.linalg import block_diag

from qam import _constants as constants
from qam import _limits
from qam._bases.empirical import rank_bins
from qam._bases.registry import CURVE_SIZE, SharpPlace
from qam._data.grouping import Grouping
from qam._data.variables import Values, are_known, sliced
from qam._dependence.columns import Columns
from qam._dependence.correlation import Correlation
from qam._engine.m_estimation import RobustFit
from qam._engine.pilot import Pilot, log_sizes
from qam._engine.solver.censored_rows import Censored
from qam._engine.solver.censoring import completed, psi_at
from qam._formula.smooths import MarginSpec, SmoothSpec
from qam._formula.syntax import display
from qam._linalg.arrowhead import head_of
from qam._linalg.cholesky import Cholesky
from qam._response.bounds import UNBOUNDED, Limits
from qam._response.training import Training
from qam._search.sharp import Curve, bins_for, has_local_misfit, sharp_places
from qam._terms.chunks import in_memory
from qam._terms.matrix import SplitMatrix, constant_block
from qam._terms.model_matrix import ModelMatrix
from qam._terms.term import Term
from qam._threads import in_parallel

_MOST_ROWS = 30_000
_SMALLEST = 5  # functions of a curve
_FINEST = 2**16  # bins of a covariate, from which coarser ones are made


@dataclass(frozen=True)
class Residuals:
    """`standardised` is (y - μ) / σ, and `psi` the centre's ψ of that."""

    values: Values
    weights: np.ndarray
    sigma: np.ndarray
    standardised: np.ndarray
    psi: np.ndarray
    censored: Censored | None  # unless those rows have been filled in
    carried: Values
    grouping: Grouping
    correlation: Correlation
    share: float  # of all the rows
    _bins: dict[str, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, training: Training, pilot: Pilot, most: int) -> "Residuals":
        """On a sample of the training rows, if there are more than `most`."""
        rows, raw = in_memory(pilot.scaled.rows), pilot.scaled.to_raw @ pilot.centre.coefficients
        some = training.sample(most)
        standardised = rows.gather(lambda chunk: chunk.residuals(raw))[some]
        sigma = rows.gather(lambda chunk: chunk.sigma)[some]
        censored = Censored.of(sliced(training.censored, some), sigma)
        psi = psi_at(pilot.centre.psi.loss, standardised, censored)
        own = sliced(training.values, some), training.weights[some], sigma, standardised, psi
        dependence = (sliced(training.carried, some), training.grouping, pilot.centre.correlation)
        return cls(*own, censored, *dependence, len(psi) / len(training.weights))

    @classmethod
    def of_spread(cls, training: Training, pilot: Pilot, most: int) -> "Residuals":
        """Those of the fit to the log of their size (2.6)."""
        fit, some = pilot.log_sigma_fit, training.sample(most)
        assert fit is not None
        rows = in_memory(log_sizes(pilot.scaled, pilot.centre, None))
        raw = pilot.plain.to_raw @ fit.coefficients
        left = rows.gather(lambda chunk: chunk.residuals(raw))[some]
        own = sliced(training.values, some), training.weights[some], np.ones(len(left)), left
        dependence = sliced(training.carried, some), training.grouping, fit.correlation
        return cls(
            *own, fit.psi.loss.psi(left), None, *dependence, len(left) / len(training.weights)
        )

    def where_known(self, names: list[str]) -> "Residuals":
        """On the rows that have all these variables."""
        if (known := are_known(self.values, names)).all():
            return self
        return replace(
            self,
            values=sliced(self.values, known),
            weights=self.weights[known],
            sigma=self.sigma[known],
            standardised=self.standardised[known],
            psi=self.psi[known],
            censored=self.censored and self.censored.take(known),
            carried=sliced(self.carried, known),
            _bins={},
        )

    def filled_in(self, fit: RobustFit) -> np.ndarray:
        """`standardised`, about its median, and with each censored one drawn from beyond."""
        return completed(self.standardised, self.censored, fit.residuals) - fit.residuals.quantile(
            0.5
        )

    def copies(self, first: np.ndarray, site: np.ndarray) -> np.ndarray:
        """For each distinct point, as `np.unique` numbers them: its rows if all have one residual, or 1.

        Such rows may be copies of one. A function of no width would fit them, and pass for evidence.
        """
        differs = np.abs(self.standardised - self.standardised[first][site])
        is_varied = np.bincount(site, differs > 1e-4 * np.abs(self.standardised).mean()) > 0
        return np.where(
            is_varied,
            1,
            np.bincount(site, self.grouping.copies(self.weights, self.carried)).clip(1),
        )

    def fine_bins(self, name: str) -> np.ndarray:
        """Of a covariate, with equal shares of the rows."""
        if name not in self._bins:
            self._bins[name] = rank_bins(self.values[name], self.weights, _FINEST)
        return self._bins[name]

    def design_effect(self, columns: slice) -> float:
        """Of a term. A sample holds fewer of each row's neighbours."""
        return 1 + self.share * (self.correlation.design_effect(columns) - 1)

    def design_effects(self, features: np.ndarray) -> np.ndarray:
        """Of further columns."""
        if not self.grouping.arguments:
            return np.ones(features.shape[1])
        matrix = SplitMatrix.of_array(features / self.sigma[:, None])
        columns = Columns(matrix, self.weights, self.carried, self.grouping)
        return columns.design_effects(self.correlation.shares)


def can_grow(spec: SmoothSpec) -> bool:
    is_paired_cycle = spec.time is not None and spec.kind == "ti"
    return (
        spec.kind != "qss"
        and not (any(spec.fx) or is_paired_cycle)
        and any(map(_is_open, spec.margins))
    )


def _is_open(margin: MarginSpec) -> bool:
    is_numeric = margin.basis.on_numbers or margin.basis.has_inner_basis
    return margin.k is None and not margin.knots and bool(is_numeric)


def _is_default_curve(spec: SmoothSpec) -> bool:
    is_curve = len(spec.variables) == 1 and not spec.is_by_level
    return can_grow(spec) and is_curve and not spec.margins[0].growth


def for_choosing(training: Training) -> Training:
    """The model in which to look for interactions. Where that halves it, its curves start smaller."""
    columns = CURVE_SIZE * sum(map(_is_default_curve, training.formula.smooths))
    columns = min(columns, constants.COLUMNS_PER_ROW * training.weights.sum())
    if columns < 2 * constants.COLUMNS_FOR_CHOICE:
        return training
    return with_smaller_bases(training, constants.COLUMNS_FOR_CHOICE)


def with_smaller_bases(training: Training, most_columns: float = np.inf) -> Training:
    """Where the rows are few for so many curves, each default basis starts smaller. It may still grow."""
    specs = training.formula.smooths
    curves = list(map(_is_default_curve, specs))
    columns = min(constants.COLUMNS_PER_ROW * training.weights.sum(), most_columns)
    size = max(columns / max(sum(curves), 1), _SMALLEST)
    if size >= CURVE_SIZE:
        return training
    growth = float(np.log2(size / CURVE_SIZE))
    smaller = (
        replace(s, margins=(replace(s.margins[0], growth=growth),)) if is_curve else s
        for s, is_curve in zip(specs, curves, strict=True)
    )
    return training.with_smooths(tuple(smaller))


def grown(training: Training, model_matrix: ModelMatrix, pilot: Pilot) -> tuple[SmoothSpec, ...]:
    """The formula's smooths, each with any larger basis whose evidence passes the threshold."""
    specs, design = training.formula.smooths, model_matrix.design
    open_ones = sum(map(can_grow, specs))
    if not open_ones or pilot.centre.spread < constants.CLOSE_ENOUGH * pilot.spread:
        return specs
    residuals = Residuals.of(training, pilot, _MOST_ROWS)
    odds = np.log(open_ones)  # against any one of them
    room = _limits.COEFFICIENTS - len(head_of(model_matrix.raw_gram)[0])
    found, changing, shrinkage = list(specs), set[str](), pilot.centre.solution.shrinkage

    def asked(j: int) -> tuple[int, np.ndarray | None, tuple[SharpPlace, ...]]:
        """The doublings, the evidence for each steep end, and any sharp places."""
        spec, term, columns = specs[j], design.terms[j - len(specs)], design.slices[j - len(specs)]
        if not can_grow(spec) or not term.columns:
            return 0, None, ()
        if len((known := residuals.where_known(term.variables)).weights) < _SMALLEST:
            return 0, None, ()
        edf, effect = float((1 - shrinkage[columns]).sum()), residuals.design_effect(columns)
        steps = _doublings(training, spec, term, edf, effect, known, odds)
        if not _may_steepen(spec):
            return steps, None, ()
        ends = _steep_ends(term, columns, pilot, known, design.ranges)
        if spec.by:
            return steps, ends, ()
        places, needed = _sharp_places(spec, term, columns, steps, pilot, known)
        # The places may be all that made the basis look too small.
        return steps * (not places or 2 * needed > spec.margins[0].size(CURVE_SIZE)), ends, places

    # A pattern along one covariate also shows in its surfaces, so those wait their turn.
    order = sorted(range(len(specs)), key=lambda j: len(specs[j].variables))
    mapper = in_parallel if len(residuals.weights) == _MOST_ROWS else map
    for j, (steps, evidence, places) in zip(order, mapper(asked, order), strict=True):
        spec, term = specs[j], design.terms[j - len(specs)]
        if changing & set(term.variables):
            continue
        if steps and (needed := term.transform.shape[0] * 2 ** (steps + 1)) < room:
            found[j], room = _doubled(training, spec, steps), room - needed
        if evidence is not None:
            (margin,) = found[j].margins
            low, high = np.array(margin.steep) | (evidence > odds + constants.STEEP_EVIDENCE)
            margin = replace(margin, steep=(bool(low), bool(high)), sharp=places or margin.sharp)
            found[j] = replace(found[j], margins=(margin,))
        if found[j] != spec:
            changing |= {display(node) for node in spec.variables}
    return tuple(found)


def _doubled(training: Training, spec: SmoothSpec, steps: int) -> SmoothSpec:
    """The margins that can grow share the doublings."""
    grows = [
        _is_open(m) and not all(training.variable(node).is_factor for node in m.variables)
        for m in spec.margins
    ]
    each = steps / max(sum(grows), 1)
    margins = (
        replace(m, growth=m.growth + each * g) for m, g in zip(spec.margins, grows, strict=True)
    )
    return replace(spec, margins=tuple(margins))


def excess_evidence(chi2: float, df: float) -> float:
    """The log Bayes factor (9.1) for df normal effects of one variance, at its best value."""
    ratio = chi2 / df if df > 0 else 0.0
    return float(df * (ratio - 1 - np.log(ratio)) / 2) if ratio > 1 else 0.0


def _doublings(
    training: Training,
    spec: SmoothSpec,
    term: Term,
    edf: float,
    design_effect: float,
    residuals: Residuals,
    odds: float,
) -> int:
    """How often to double a term's size: up to the finest cells whose mean scores show a pattern.

    The first cells are twice as many as its functions. Each halving adds (Σ wψ/σ)² / Σ wψ²/σ² for
    the new cells, less that for their parents.
    """
    is_factor = {name: training.schema.variables[name].is_factor for name in term.variables}
    axes = [display(n) for m in spec.margins for n in m.variables if not is_factor[display(n)]]
    if not axes:
        return 0
    groups = np.zeros(len(residuals.weights), dtype=np.int64)
    for name in (name for name in term.variables if is_factor[name]):
        groups = groups * len(training.schema.variables[name].levels) + residuals.values[name]
    size = prod(m.raw.size for m in term.margins if set(m.variables) <= set(axes))
    unit = (residuals.values[term.multiplier] if term.multiplier else 1.0) / residuals.sigma
    pooled = np.average(residuals.psi**2, weights=residuals.weights)
    parts = (
        residuals.weights * unit * np.array([residuals.psi, unit * residuals.psi**2, unit * pooled])
    )
    most = int(constants.MOST_DOUBLINGS - sum(margin.growth for margin in spec.margins) + 1e-9)
    finest = list(map(residuals.fine_bins, axes))
    steps, chi2, df = 0, 0.0, edf
    for step in range(1, most + 1):
        per_axis = int(np.ceil((size * 2**step) ** (1 / len(axes))))
        cells = groups
        for bins in finest:
            cells = cells * per_axis + bins * per_axis // _FINEST
        sums, own, usual = (np.bincount(cells, part) for part in parts)
        squares = np.maximum(own, usual)  # a cell's own is too small where ψ is skewed or tied
        filled = int(np.count_nonzero(squares))
        too_fine = filled > residuals.weights.sum() / constants.ROWS_PER_FUNCTION
        if too_fine or filled <= len(term.columns) + 1:
            break
        total = float(np.sum(sums[squares > 0] ** 2 / squares[squares > 0])) / design_effect
        if excess_evidence(total - chi2, filled - df) > odds + constants.GROWTH_EVIDENCE + step:
            if size * 2**step > prod(_most_functions(residuals.values[name]) for name in axes):
                break
            steps = step
        chi2, df = total, filled
    return steps


def _most_functions(x: np.ndarray) -> float:
    """A curve through each of a few scattered values swings wildly between those that are close.

    On a grid, such as hours or dates, none are.
    """
    gaps = np.diff(np.unique(x))
    on_grid = not len(gaps) or gaps.min() > np.median(gaps) / 4
    return np.inf if on_grid else (len(gaps) + 1) / constants.VALUES_PER_FUNCTION


def _may_steepen(spec: SmoothSpec) -> bool:
    margin = spec.margins[0]
    is_usual = not (margin.m or margin.most_knots)
    return len(spec.variables) == 1 and margin.basis.can_steepen and is_usual


def _sharp_places(
    spec: SmoothSpec, term: Term, columns: slice, steps: int, pilot: Pilot, residuals: Residuals
) -> tuple[tuple[SharpPlace, ...], float]:
    (name,), (margin,), centre = term.variables, spec.margins, pilot.centre
    weights = residuals.weights / max(residuals.design_effect(columns), 1)
    bins = bins_for(residuals.fine_bins(name), _FINEST, residuals.weights.sum())
    errors = residuals.filled_in(centre) / centre.spread
    scores = errors.clip(-constants.SHARP_OUTLIER, constants.SHARP_OUTLIER)
    scores -= np.average(scores, weights=weights)
    variance = np.average(scores**2, weights=weights) + 1e-300
    if not (steps or has_local_misfit(bins, weights * scores, weights * variance)):
        return (), 0.0
    x, spreads = residuals.values[name], residuals.sigma * centre.spread
    if _most_functions(x) < CURVE_SIZE + constants.SHARP_KNOTS:
        return (), 0.0
    x = x.clip(*next(iter(term.margins[0].limits), UNBOUNDED))
    fitted = term.sparse_matrix({name: x}, len(x)) @ centre.coefficients[columns]
    _, first, site = np.unique(x, return_index=True, return_inverse=True)
    # Heavy tails make chance spikes taller, and so do copied rows.
    weights = weights / max(variance, 1) / residuals.copies(first, site)[site]
    size = margin.size(CURVE_SIZE) * 2 ** max(steps, 1)
    return sharp_places(
        Curve(x, fitted, errors * spreads, spreads, weights), bins, size, margin.steep
    )


def _steep_ends(
    term: Term, columns: slice, pilot: Pilot, residuals: Residuals, ranges: dict[str, Limits]
) -> np.ndarray:
    """The evidence at each end for f = √(distance from it), given the smooth and its prior.

    With X the term and the constant, W = c w / σ² and a = (X'WX + S)⁻¹X'Wf, the efficient score is
    (f - Xa)'ψ/σ + a'Sβ, and its variance is φ f'W(f - Xa). S is scaled to the rows in hand.
    """
    name, rows, centre = term.margins[-1].variables[0], len(residuals.weights), pilot.centre
    x, (low, high) = residuals.values[name], ranges[name]
    matrix = SplitMatrix.of([constant_block(rows), term.block(residuals.values, rows)])
    to_raw = block_diag(1.0, term.transform.toarray())
    weights = centre.psi.curvature * residuals.weights / residuals.sigma**2
    penalty = (
        centre.solution.penalty.diagonal[columns] * residuals.weights.sum() / pilot.plain.count
    )
    factor = Cholesky(to_raw.T @ matrix.gram(weights) @ to_raw, np.r_[0, penalty])
    evidence = np.zeros(2)
    dispersion = centre.psi.dispersion * residuals.design_effect(columns)
    for end, distance in enumerate((x - low, high - x)):
        f = np.sqrt(distance.clip(0, high - low))
        f = f * residuals.values[term.multiplier] if term.multiplier else f
        followed = factor.solve(matrix.transposed_product(weights * f) @ to_raw)
        left = f - matrix @ (to_raw @ followed)
        score = (residuals.weights * residuals.psi / residuals.sigma) @ left
        score += followed[1:] @ (penalty * centre.coefficients[columns])
        if (information := (weights * f) @ left) > 1e-10 * (weights @ f**2):
            evidence[end] = excess_evidence(score**2 / (dispersion * information), 1)
    return evidence
