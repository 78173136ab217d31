"""The score of a generalised linear model: ψ = x (y − μ) μ′/V(μ)."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit
from statsmodels.genmod import families

from ..blocks.block import Array, Block
from ..blocks.products import gram
from ..blocks.rows import Rows
from ..blocks.sums import Range
from ..data.basis import Basis
from ..engine.condition import RowSlopes, Term
from ..engine.dual import ONE
from ..engine.roots import FinalEquations
from ..engine.stage import Settings
from ..errors import DataError
from .family import Family
from .linear import OFFSET, OUTCOME, REGRESSORS, Regression, no_finite_estimate

GLM_NAMES = {
    "binomial": families.Binomial,
    "poisson": families.Poisson,
    "negativebinomial": families.NegativeBinomial,
    "gamma": families.Gamma,
    "inversegaussian": families.InverseGaussian,
}


def link_name(link: Any) -> str:
    return type(link).__name__.lower()


class Generalised(Family):
    """Any statsmodels family."""

    name = "glm"

    def __init__(self, family: families.Family) -> None:
        self.family, self.link = family, family.link
        self.takes_trials = isinstance(family, families.Binomial)
        ratio = "risk ratio" if self.takes_trials else "ratio"
        self.exponentiated = {"logit": "odds ratio", "log": ratio}.get(link_name(self.link))

    @property
    def title(self) -> str:
        alpha = f", alpha = {self.family.alpha:g}" if hasattr(self.family, "alpha") else ""
        return f"{type(self.family).__name__} ({link_name(self.link)}{alpha})"

    def condition(self, regressors: Basis) -> "Glm":
        return Glm(regressors, self.family)


class Glm(Regression):
    rank = 1

    def __init__(self, regressors: Basis, family: Any) -> None:
        super().__init__(regressors)
        self.family = family
        self.pair = (type(family).__name__, link_name(family.link))
        self.lowest = -np.inf if isinstance(family, families.Gaussian) else 0.0
        self.highest = 1.0 if isinstance(family, families.Binomial) else np.inf
        # Fisher scoring is slower than Newton, but its steps are sound far from the solution.
        self.scoring = False

    @property
    def has_one_root(self) -> bool:
        return self.pair in (("Binomial", "logit"), ("Poisson", "log"))

    def _trials(self, block: Block) -> Array | float:
        return block[OUTCOME].sum(axis=1) if block[OUTCOME].shape[1] == 2 else 1.0

    def outcome(self, block: Block) -> Array:
        """Of successes and failures, the proportion."""
        trials = self._trials(block)
        return block[OUTCOME][:, 0] / np.where(trials == 0, 1, trials)

    def _score(self, block: Block, params: Array, slope: bool) -> Array:
        """The number that multiplies x, or its derivative by the index."""
        if block[OUTCOME].shape[1] == 1:
            return self._of_one_trial(self.index(block, params), block[OUTCOME][:, 0], slope)
        return self._trials(block) * self._of_one_trial(
            self.index(block, params), self.outcome(block), slope
        )

    def _of_one_trial(self, index: Array, outcome: Array, slope: bool) -> Array:
        if self.pair == ("Binomial", "logit"):
            mean, rest = expit(index), expit(-index)
            return -mean * rest if slope else outcome * rest - (1 - outcome) * mean
        if self.pair == ("Poisson", "log"):
            return -np.exp(index) if slope else outcome - np.exp(index)
        link, variance = self.family.link, self.family.variance
        mean, rate = link.inverse(index), link.inverse_deriv(index)
        mean = np.where((mean < self.lowest) | (mean > self.highest), np.nan, mean)
        spread = variance(mean)
        if not slope:
            return (outcome - mean) * rate / spread
        bend = (
            0
            if self.scoring
            else link.inverse_deriv2(index) - rate**2 * self._growth(mean) / spread
        )
        return ((outcome - mean) * bend - rate**2) / spread

    def _growth(self, mean: Array) -> Array:
        # statsmodels differentiates the constant variance numerically.
        return 0 * mean if self.lowest < 0 else self.family.variance.deriv(mean)

    def values(self, block: Block, params: Array) -> Array:
        return (block[REGRESSORS].T * self._score(block, params, slope=False)).T

    def slope(self, block: Block, params: Array, weight: Array) -> Array:
        regressors = block[REGRESSORS]
        return gram(regressors, weight * self._score(block, params, slope=True), regressors)

    def row_slopes(self, block: Block, params: Array) -> RowSlopes:
        regressors = block[REGRESSORS]
        return RowSlopes(
            (regressors.T * self._score(block, params, slope=True)).T[:, None], regressors[:, None]
        )

    def start(self, rows: Rows, settings: Settings) -> Array:
        """The fit nearest to a constant mean, improved by scoring unless the link is canonical."""

        def sums(block: Block) -> Any:
            if block[OUTCOME].shape[1] == 2 and block[OUTCOME].min() < 0:
                raise DataError("Successes and failures must not be negative.")
            weight = np.abs(block.weight) * self._trials(block)
            outcome, regressors = self.outcome(block)[:, None], block[REGRESSORS]
            offset = block[OFFSET][:, 0] if OFFSET in block.arrays else 0.0
            return (
                Range.of(outcome),
                weight @ outcome[:, 0],
                weight.sum(),
                np.array([weight, weight * offset]) @ regressors,
                gram(regressors, weight, regressors),
            )

        extent, total, weight, (ones, offsets), products = rows.total(sums)
        low, high, mean = extent.low[0], extent.high[0], total / weight
        if low < self.lowest or high > self.highest or mean in (self.lowest, self.highest):
            raise DataError(
                f"The {self.pair[0]} family needs an outcome that varies within "
                f"[{self.lowest:g}, {self.highest:g}], but it runs from {low:g} to {high:g}."
            )
        start = np.linalg.lstsq(products, self.family.link(mean) * ones - offsets, rcond=None)[0]
        if self.has_one_root:
            return start
        rough = copy(self)
        rough.scoring = True
        equations = FinalEquations([Term(lambda state: ONE, rough)], rows, {})
        return equations.solve(replace(settings, tol=1e-3), start)

    def unidentified(self, direction: Array) -> Exception:
        return no_finite_estimate(self.regressors.involved(direction))
