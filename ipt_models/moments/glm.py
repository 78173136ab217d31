"""The score of a generalised linear model: ψ = x (y − μ) μ′/V(μ)."""

from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import expit
from statsmodels.genmod import families

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..blocks.sums import Range, gram
from ..data.basis import Basis
from ..engine.condition import RowSlopes, Term
from ..engine.dual import ONE
from ..engine.roots import FinalEquations
from ..engine.stage import Settings
from ..errors import ConvergenceError, DataError, check_choice, listing
from .linear import OFFSET, OUTCOME, REGRESSORS, Regression

FAMILIES = {
    "gaussian": "Gaussian",
    "binomial": "Binomial",
    "poisson": "Poisson",
    "gamma": "Gamma",
    "inversegaussian": "InverseGaussian",
}


def as_family(family: Any) -> Any:
    if isinstance(family, families.Family):
        return family
    if not (isinstance(family, type) and issubclass(family, families.Family)):
        family = getattr(families, FAMILIES[check_choice("family", family, FAMILIES)])
    # Left to itself, statsmodels warns of the gamma family's own default link, and of alpha's.
    return family(check_link=False, **{"alpha": 1.0} if family is families.NegativeBinomial else {})


def link_name(link: Any) -> str:
    return type(link).__name__.lower()


def is_least_squares(family: Any) -> bool:
    return isinstance(family, families.Gaussian) and link_name(family.link) == "identity"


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

    def _score(self, block: Block, params: Array, slope: bool) -> Array:
        """The number that multiplies x, or its derivative by the index."""
        index, outcome = self.index(block, params), block[OUTCOME][:, 0]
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
            weight, outcome, regressors = np.abs(block.weight), block[OUTCOME], block[REGRESSORS]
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
        if self.pair in (("Binomial", "logit"), ("Poisson", "log")):
            return start
        rough = copy(self)
        rough.scoring = True
        equations = FinalEquations([Term(lambda state: ONE, rough)], rows, {})
        return equations.solve(replace(settings, tol=1e-3), start)

    def unidentified(self, direction: Array) -> Exception:
        return ConvergenceError(
            f"The coefficients on {listing(self.regressors.involved(direction))} have no finite "
            "estimate: they predict the outcome perfectly, or their rows have weight zero. "
            "Merge levels or drop those terms."
        )
