"""Quantile regression: ψ = x (τ − 1[y ≤ x′γ]), solved exactly, with a kernel for its Jacobian."""

from copy import copy

import numpy as np
from scipy.optimize import linprog

from ..blocks.block import Array, Block
from ..blocks.products import gram
from ..blocks.rows import Rows
from ..data.basis import Basis
from ..engine.stage import Settings
from ..errors import ConvergenceError, DataError, plural
from .family import Family
from .linear import REGRESSORS, Regression

# In rows of average weight. Aiming this far below τ picks the lowest of several solutions.
NUDGE = 1e-7


def weighted_quantiles(values: Array, weights: Array, levels: Array) -> Array:
    """The first value at which the weighted distribution reaches each level."""
    order = np.argsort(values)
    ordered, cumulated = values[order], np.cumsum(weights[order])
    # With negative weights the order among ties matters, so look only at the last of each.
    last = np.append(ordered[1:] > ordered[:-1], True)
    reached = np.maximum.accumulate(cumulated[last] / cumulated[-1])
    return ordered[last][np.searchsorted(reached, levels - NUDGE / len(values))]


def bandwidth(values: Array, weights: Array) -> float:
    """Silverman's rule of thumb for a Gaussian kernel, at the effective sample size."""
    weights = np.abs(weights)
    low, high = weighted_quantiles(values, weights, np.array([0.25, 0.75]))
    mean = np.average(values, weights=weights)
    deviation = np.sqrt(np.average((values - mean) ** 2, weights=weights))
    spread = min(deviation, (high - low) / 1.349) if high - low > 1e-9 * deviation else deviation
    return 0.9 * spread * (weights.sum() ** 2 / (weights @ weights)) ** -0.2


def tie_doubts(tied: int, rows: int) -> list[str]:
    text = (
        f"{tied:,} of {rows:,} rows are tied at a fitted quantile. Its standard error assumes a "
        "continuous distribution and may mislead; cdf() does not assume one."
    )
    return [text] * bool(tied > 2 + np.sqrt(rows))


def kernel(distances: Array, width: float) -> Array:
    return np.exp(-0.5 * (distances / width) ** 2) / (width * np.sqrt(2 * np.pi))


class QuantileFamily(Family):
    def __init__(self, level: float) -> None:
        self.level = level

    @property
    def title(self) -> str:
        return f"Quantile {self.level:g}"

    def condition(self, regressors: Basis) -> "Quantile":
        return Quantile(regressors, self.level)


class Quantile(Regression):
    smooth = False

    def __init__(self, regressors: Basis, level: float) -> None:
        super().__init__(regressors)
        self.level = level
        self.widths: dict[int, float] = {}

    def values(self, block: Block, params: Array) -> Array:
        # Rows on the fitted plane count as below it, whichever way rounding falls.
        below = self.residuals(block, params) <= 1e-9 * self.widths[block.cell.group]
        return (block[REGRESSORS].T * (self.level - below)).T

    def slope(self, block: Block, params: Array, weight: Array) -> Array:
        density = kernel(self.residuals(block, params), self.widths[block.cell.group])
        return -gram(block[REGRESSORS], weight * density, block[REGRESSORS])

    def near(self, rows: Rows, params: Array) -> "Quantile":
        """Arms may differ in spread, so each gets its own bandwidth."""
        blocks, tuned = rows.blocks("Quantile regression"), copy(self)
        tuned.widths = {}
        for group in {block.cell.group for block in blocks}:
            own = [block for block in blocks if block.cell.group == group]
            residuals = np.concatenate([self.residuals(block, params) for block in own])
            width = bandwidth(residuals, np.concatenate([block.weight for block in own]))
            if not width > 1e-13 * np.abs(params).max():
                raise DataError(
                    "The outcome does not vary around its fitted quantile in one arm, so it has "
                    "no density there and the quantile has no standard error."
                )
            tuned.widths[group] = width
            tied = int((np.abs(residuals) < 1e-9 * width).sum()) - len(params)
            tuned.doubts = (*tuned.doubts, *tie_doubts(tied, len(residuals)))
        return tuned

    def start(self, rows: Rows, settings: Settings) -> Array:
        blocks = rows.blocks("Quantile regression")
        weight = np.concatenate([block.weight for block in blocks])
        if negative := int((weight < -1e-10 * weight.mean()).sum()):
            raise DataError(
                f"{plural(negative, 'row')} with a negative weight leave quantile regression "
                "ill-defined. Use a method whose weights are positive, such as IPT."
            )
        origin, used = np.zeros(self.n_params), weight > 0
        regressors = np.concatenate([block[REGRESSORS] for block in blocks])[used]
        outcome = np.concatenate([self.residuals(block, origin) for block in blocks])[used]
        return fit_quantile(regressors, outcome, weight[used] / weight[used].mean(), self.level)


def fit_quantile(regressors: Array, outcome: Array, weight: Array, level: float) -> Array:
    """A linear program on the rows near a rough fit; the signs of the rest are then verified."""
    params = _rough_fit(regressors, outcome, weight, level)
    residuals = outcome - regressors @ params
    scale = np.abs(residuals).mean()
    if scale == 0:
        return params
    residuals /= scale
    level -= NUDGE / len(weight)
    nearest, signs = np.argsort(np.abs(residuals)), np.where(residuals > 0, level, level - 1)
    free, count = np.zeros(len(weight), dtype=bool), 200 + 40 * len(params)
    while True:
        free[nearest[:count]] = True
        # The dual: each row's pull lies between −(1 − τ)w and τw, and the pulls cancel.
        program = linprog(
            -residuals[free],
            A_eq=regressors[free].T,
            b_eq=-np.where(free, 0, weight * signs) @ regressors,
            bounds=np.outer(weight[free], [level - 1, level]),
            method="highs-ds" if free.sum() < 3000 else "highs-ipm",
            options={
                "primal_feasibility_tolerance": 1e-9,
                "dual_feasibility_tolerance": 1e-9,
                "presolve": False,
            },
        )
        if program.status == 0:
            change = -program.eqlin.marginals
            crossed = ~free & ((residuals - regressors @ change) * signs < -1e-12)
            if not crossed.any():
                return params + scale * change
            free |= crossed
        elif free.all():
            raise ConvergenceError(f"Quantile regression was not solved: {program.message}")
        else:
            count *= 3


def _rough_fit(regressors: Array, outcome: Array, weight: Array, level: float) -> Array:
    """Least squares on a majoriser of the check function, iterated."""
    pull, tilt = weight, np.zeros(len(weight))
    for _ in range(40):
        products = gram(regressors, pull, regressors)
        params = np.linalg.lstsq(products, (pull * outcome + tilt) @ regressors, rcond=None)[0]
        distances = np.abs(outcome - regressors @ params)
        if not distances.any():
            break
        pull, tilt = weight / (distances + 1e-4 * distances.mean()), (2 * level - 1) * weight
    return params
