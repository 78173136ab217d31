"""A binary model from cases and a population sample (Lancaster and Imbens, 1996)."""

from typing import Any

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.products import gram
from ..blocks.rows import Rows
from ..data.basis import Basis
from ..engine.condition import RowSlopes
from ..engine.stage import Settings
from ..errors import ConvergenceError
from .family import Family
from .glm import link_name
from .linear import REGRESSORS, Regression


class Contaminated(Family):
    name, shows_outcome = "contaminated", False

    def __init__(self, link: Any, prevalence: float) -> None:
        self.link, self.prevalence = link, prevalence
        self.exponentiated = "odds ratio" if link_name(link) == "logit" else None

    @property
    def title(self) -> str:
        return f"Case-control ({link_name(self.link)})"

    def condition(self, regressors: Basis) -> "CaseShares":
        return CaseShares(regressors, self)


class CaseShares(Regression):
    """ψ is q·x for a case and −G(x′β)·x for a row of the population, which is group 0."""

    rank = 1

    def __init__(self, regressors: Basis, family: Contaminated) -> None:
        super().__init__(regressors)
        self.link, self.prevalence = family.link, family.prevalence
        self.advice = (
            f"With a prevalence of {self.prevalence:g}, no probabilities between 0 and 1 may give "
            "the population as many cases of each kind as that implies. Check the prevalence, or "
            "use fewer terms."
        )

    def values(self, block: Block, params: Array) -> Array:
        chance = (
            self.prevalence if block.cell.group else -self.link.inverse(self.index(block, params))
        )
        return (block[REGRESSORS].T * chance).T

    def _rates(self, block: Block, params: Array) -> Array:
        return (block.cell.group - 1) * self.link.inverse_deriv(self.index(block, params))

    def slope(self, block: Block, params: Array, weight: Array) -> Array:
        return gram(block[REGRESSORS], weight * self._rates(block, params), block[REGRESSORS])

    def row_slopes(self, block: Block, params: Array) -> RowSlopes:
        regressors = block[REGRESSORS]
        return RowSlopes(
            (regressors.T * self._rates(block, params)).T[:, None], regressors[:, None]
        )

    def start(self, rows: Rows, settings: Settings) -> Array:
        ones, products = rows.total(
            lambda b: (b.weight @ b[REGRESSORS], gram(b[REGRESSORS], b.weight, b[REGRESSORS]))
        )
        return self.link(self.prevalence) * np.linalg.solve(products, ones)

    def unidentified(self, direction: Array) -> Exception:
        return ConvergenceError(f"The coefficients have no finite estimate. {self.advice}")
