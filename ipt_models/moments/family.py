"""A kind of outcome model: how it reads the outcome, its moment condition, and its predictions."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ..blocks.block import Array, Level
from ..blocks.rows import Rows
from ..data.basis import Basis
from ..engine.condition import Condition
from ..errors import DataError
from .linear import Linear


class Family:
    """This one is least squares. A prediction may rely only on `link` and `levels`, which are
    saved."""

    # The value of `family=`.
    name: ClassVar[str] = "gaussian"
    # Whether the outcome is categories, and whether their order counts.
    categorical: ClassVar[bool] = False
    ordered: ClassVar[bool] = False
    # Whether thresholds or a baseline take the intercept's place.
    implies_constant: ClassVar[bool] = False
    # Whether the link gives the outcome's mean.
    has_mean: ClassVar[bool] = True
    # Whether each complete row has an outcome.
    shows_outcome: ClassVar[bool] = True
    # Whether the outcome may be two columns, of successes and failures.
    takes_trials = False
    takes_offset = True
    # What exp(coefficient) is called, if it means anything.
    exponentiated: str | None = "exp(coef)"
    # A statsmodels link, or None for the identity; and the outcome's categories.
    link: Any = None
    levels: list[Level] | None = None

    @property
    def title(self) -> str:
        return "Least squares" if type(self) is Family else self.name.capitalize()

    def prepared(self, rows: Rows) -> Rows:
        """With any arrays that the condition derives from the outcome."""
        return rows

    def condition(self, regressors: Basis) -> Condition:
        return Linear(regressors)

    def refuse_without_mean(self, purpose: str) -> None:
        if not self.has_mean:
            raise DataError(
                f"{purpose} needs a model of the outcome's mean, and the {self.name.capitalize()} "
                "model gives only relative hazards. Use survival() or restricted_mean()."
            )

    def names(self, columns: list[str]) -> list[str]:
        """Of the parameters, given the regressors'."""
        return columns

    def positions(self, columns: int) -> Array:
        """For each regressor and index, its coefficient's place among the parameters, or −1."""
        return np.arange(columns)[:, None] - self.implies_constant

    def coefficients(self, params: Array, columns: int) -> Array:
        """The matrix that turns regressors into indexes."""
        return np.append(params, 0.0)[self.positions(columns)]

    def means(self, indexes: Array, params: Array) -> Array:
        """From (rows, indexes) to (rows, 1), or to each category's probability."""
        return indexes if self.link is None else self.link.inverse(indexes)

    def rates(self, indexes: Array, params: Array) -> Array:
        """The derivative of `means` by the indexes: (rows, means, indexes)."""
        rates = np.ones_like(indexes) if self.link is None else self.link.inverse_deriv(indexes)
        return rates[:, :, None]


FAMILIES: dict[str, type[Family]] = {}


def register_family(family: type[Family]) -> type[Family]:
    FAMILIES[family.name] = family
    return family


def for_prediction(saved: Mapping[str, Any]) -> Family:
    """What a saved result needs of its family. One that has no name predicts as its link does."""
    family = FAMILIES.get(saved.get("family", ""), Family)()
    family.link, family.levels = saved["link"], saved.get("outcome_levels")
    family.exponentiated = saved.get("exponentiated", Family.exponentiated)
    return family
