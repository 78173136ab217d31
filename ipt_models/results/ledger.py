"""A result's figures beyond its estimates, each computed when first asked for."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..blocks.block import Array, Block
from ..diagnostics.balance import balance_table
from ..diagnostics.reliability import small_sample_check
from ..diagnostics.stages import stage_table, tilt_statistic
from ..diagnostics.weights import row_propensity, row_weights, weights_summary
from ..errors import DataError
from ..estimation.fit import Fit, summed
from ..estimation.overidentified import j_statistic
from ..estimation.setup import Setup
from ..moments.linear import OUTCOME, REGRESSORS, Regression
from .summary import describe


class Ledger:
    """A loaded result has its figures already, and refits only for a new question."""

    def __init__(self, fit: Fit | Callable[[], Fit] | None, figures: dict[str, Any]) -> None:
        self._fit, self.figures = fit, figures

    @property
    def fit(self) -> Fit:
        if self._fit is None:
            raise DataError(
                "This needs the data, which the result does not hold: it was removed, or the "
                "result was saved from a Dask DataFrame. Fit the model again."
            )
        if not isinstance(self._fit, Fit):
            self._fit = self._fit()
        return self._fit

    @property
    def has_data(self) -> bool:
        return self._fit is not None

    def __getitem__(self, name: str) -> Any:
        if name not in self.figures:
            if name in PER_ROW and not self.has_data:
                return None
            self.figures[name] = (SMALL | PER_ROW)[name](self)
        return self.figures[name]

    def complete(self, per_row: bool) -> dict[str, Any]:
        """Every figure, for a result that is about to lose its fit."""
        return {name: self[name] for name in (SMALL | PER_ROW if per_row else SMALL)}


def _test(compute: Callable[[Fit], tuple[float, int]]) -> Callable[[Ledger], Any]:
    """A statistic and its degrees of freedom, or the reason why there is none."""

    def attempt(ledger: Ledger) -> Any:
        try:
            return compute(ledger.fit)
        except DataError as error:
            return str(error)

    return attempt


def _j_test(fit: Fit) -> tuple[float, int]:
    condition = fit.system.terms[0].condition
    if condition.n_moments == condition.n_params:
        raise DataError(
            "j_test() needs more moments than parameters; this model is just identified."
        )
    statistic = j_statistic(fit.system, fit.choices.dependence, efficient=fit.saddle is None)
    return statistic, condition.n_moments - condition.n_params


def _fourth_moments(fit: Fit) -> dict[str, Any] | None:
    if fit.choices.covariance.name != "small_sample":
        return None
    to_user = fit.estimated.terms[0].condition.to_user
    ways = fit.leverages(fit.estimated).fourth_moments(to_user.shape[1])
    return None if ways is None else {"ways": ways, "to_user": to_user}


def _influence(ledger: Ledger) -> Any:
    parts = ledger.fit.influence
    return ledger.fit.rows.per_row(lambda block: summed(parts, block), ledger.fit.setup.names, 0.0)


def has_residuals(setup: Setup) -> bool:
    """Not if the model describes a difference between arms, and so no row's outcome."""
    condition = setup.terms[0].condition
    differenced = getattr(condition, "shares", None) and setup.method.normalize
    return isinstance(condition, Regression) and not differenced


def _fitted(fit: Fit, residual: bool) -> Any:
    """On the rows that the formula describes in full."""
    condition, params, family = fit.system.terms[0].condition, fit.system.params, fit.setup.family
    if not isinstance(condition, Regression) or (residual and not has_residuals(fit.setup)):
        return None

    def values(block: Block) -> Array | None:
        if REGRESSORS not in block.arrays:
            return None
        index = condition.index(block, params)
        mean = index if family is None else family.link.inverse(index)
        return np.subtract(block[OUTCOME][:, 0], mean) if residual else mean

    return fit.rows.per_row(values, ["value"], None)["value"].rename(None)


SMALL: dict[str, Callable[[Ledger], Any]] = {
    "weights_summary": lambda ledger: weights_summary(ledger.fit),
    "balance": lambda ledger: balance_table(ledger.fit),
    "description": lambda ledger: describe(
        ledger.fit, ledger["weights_summary"], ledger["balance"]
    ),
    "stages": lambda ledger: stage_table(ledger.fit),
    "small_sample": lambda ledger: small_sample_check(ledger.fit),
    "fourth_moments": lambda ledger: _fourth_moments(ledger.fit),
    "j_test": _test(_j_test),
    "tilt_test": _test(tilt_statistic),
}
PER_ROW: dict[str, Callable[[Ledger], Any]] = {
    "weights": lambda ledger: row_weights(ledger.fit),
    "propensity": lambda ledger: row_propensity(ledger.fit),
    "influence": _influence,
    "fittedvalues": lambda ledger: _fitted(ledger.fit, residual=False),
    "resid": lambda ledger: _fitted(ledger.fit, residual=True),
}
