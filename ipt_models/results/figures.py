"""A result's figures beyond its estimates, each computed when first asked for."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..blocks.block import Array, Block, Frame
from ..blocks.products import gram
from ..diagnostics.balance import balance_table, reference_table
from ..diagnostics.patterns import pattern_table
from ..diagnostics.reliability import SmallSampleCheck, small_sample_check
from ..diagnostics.stages import stage_table, tilt_statistic
from ..diagnostics.weights import row_propensity, row_weights, weights_summary
from ..engine.roots import weighted_rows
from ..errors import DataError
from ..estimation.estimator import Estimator
from ..estimation.fit import Fit, summed
from ..estimation.joint import Joint
from ..estimation.overidentified import j_statistic
from ..estimation.totals import population_size
from ..inference.corrections import FourthMoments
from ..moments.linear import OFFSET, REGRESSORS, Linear, Regression
from .summary import Description, describe

# A statistic and its degrees of freedom, or the reason why there is none.
Test = tuple[float, int] | str
Solved = Fit | Joint


class KeptMoments(NamedTuple):
    ways: list[FourthMoments]
    to_user: Array


class Figures:
    """A loaded result has them already as `known`, and refits only for a new question."""

    # Those that are saved: always, and only with the data.
    small: tuple[str, ...] = (
        "weights_summary", "balance", "description", "stages", "small_sample", "fourth_moments",
        "rsquared", "j_test", "tilt_test", "patterns", "full_balance", "population", "step_weights",
        "references",
    )  # fmt: skip
    per_row: tuple[str, ...] = ("weights", "propensity", "influence", "fittedvalues", "resid")

    def __init__(
        self, solved: Solved | Callable[[], Solved] | None, known: Mapping[str, Any] | None = None
    ) -> None:
        self._solved = solved
        vars(self).update(dict.fromkeys(self.per_row if solved is None else ()), **known or {})

    @property
    def solved(self) -> Solved:
        if self._solved is None:
            raise DataError(
                "This needs the data, which the result does not hold: it was removed, or the "
                "result was saved from a Dask DataFrame. Fit the model again."
            )
        if callable(self._solved):
            self._solved = self._solved()
        return self._solved

    @property
    def fit(self) -> Fit:
        fit = self.solved
        assert isinstance(fit, Fit)
        return fit

    @property
    def has_data(self) -> bool:
        return self._solved is not None

    @property
    def is_solved(self) -> bool:
        return self.has_data and not callable(self._solved)

    def complete(self, per_row: bool) -> dict[str, Any]:
        """Every figure, for a result that is about to lose its fit."""
        names = self.small + self.per_row * per_row
        wanted = set(names).difference(self._slow()) if self.is_solved else ()
        return {name: getattr(self, name) for name in names if name in wanted or name in vars(self)}

    def _slow(self) -> list[str]:
        """What would take minutes is left for a refit, unless it was asked for."""
        absorbs = any(stage.absorbed for stage in self.fit.system.stages)
        large = self.fit.estimator.problem.n_rows * len(self.balance) > 1e7
        return ["tilt_test"] * absorbs + ["full_balance"] * large

    def contrast_df(self, contrasts: Array) -> Array:
        system = self.fit.estimated
        return self.fit.leverages(system).joint_df(contrasts @ system.terms[0].condition.to_user)

    @cached_property
    def weights_summary(self) -> pd.DataFrame:
        return weights_summary(self.fit)

    @cached_property
    def step_weights(self) -> pd.DataFrame:
        return weights_summary(self.fit, by_step=True)

    @cached_property
    def balance(self) -> pd.DataFrame:
        return balance_table(self.fit)

    @cached_property
    def full_balance(self) -> pd.DataFrame:
        """With the distances that need every term sorted, if the rows are still here."""
        return balance_table(self.fit, distances=True) if self.has_data else self.balance

    @cached_property
    def references(self) -> pd.DataFrame | None:
        return reference_table(self.fit) if self.has_data else None

    @cached_property
    def description(self) -> Description:
        return describe(self.fit, self.weights_summary, self.balance, self.references)

    @cached_property
    def population(self) -> float | str:
        return population_size(self.fit)

    @cached_property
    def patterns(self) -> pd.DataFrame:
        return pattern_table(self.fit)

    @cached_property
    def stages(self) -> pd.DataFrame:
        return stage_table(self.fit)

    @cached_property
    def small_sample(self) -> SmallSampleCheck | None:
        return small_sample_check(self.fit)

    @cached_property
    def fourth_moments(self) -> KeptMoments | None:
        if not (self.fit.options.covariance.gives_df and self.fit.estimator.names):
            return None
        to_user = self.fit.estimated.terms[0].condition.to_user
        ways = self.fit.leverages(self.fit.estimated).fourth_moments(to_user.shape[1])
        return None if ways is None else KeptMoments(ways, to_user)

    @cached_property
    def rsquared(self) -> float | None:
        return _rsquared(self.fit)

    @cached_property
    def j_test(self) -> Test:
        return _attempt(_j_test, self.fit)

    @cached_property
    def tilt_test(self) -> Test:
        return _attempt(tilt_statistic, self.fit)

    @cached_property
    def weights(self) -> Frame | None:
        return row_weights(self.fit)

    @cached_property
    def propensity(self) -> Frame | None:
        return row_propensity(self.fit)

    @cached_property
    def influence(self) -> Frame | None:
        parts = self.fit.influence
        return self.fit.rows.per_row(
            lambda block: summed(parts, block), self.fit.estimator.names, 0.0
        )

    @cached_property
    def fittedvalues(self) -> Frame | None:
        return _fitted(self.fit, residual=False)

    @cached_property
    def resid(self) -> Frame | None:
        return _fitted(self.fit, residual=True) if has_residuals(self.fit.estimator) else None


def _attempt(test: Callable[[Fit], tuple[float, int]], fit: Fit) -> Test:
    try:
        return test(fit)
    except DataError as error:
        return str(error)


def _j_test(fit: Fit) -> tuple[float, int]:
    condition = fit.system.terms[0].condition
    if condition.n_moments == condition.n_params:
        raise DataError(
            "j_test() needs more moments than parameters; this model is just identified."
        )
    statistic = j_statistic(fit.system, fit.dependence, efficient=fit.saddle is None)
    return statistic, condition.n_moments - condition.n_params


def has_residuals(estimator: Estimator) -> bool:
    """Not for categories or a hazard, nor for a difference between arms, which is no row's
    outcome."""
    shares = getattr(estimator.terms[0].condition, "shares", None)
    differenced = shares and estimator.weighting.method.normalize
    family = estimator.family
    return (
        family is not None
        and family.shows_outcome
        and family.has_mean
        and not (family.categorical or differenced)
    )


def _fitted(fit: Fit, residual: bool) -> Frame | None:
    """On the rows that the formula describes in full."""
    condition, params, family = (
        fit.system.terms[0].condition,
        fit.system.params,
        fit.estimator.family,
    )
    if family is None or not isinstance(condition, Regression):
        return None

    def values(block: Block) -> Array | None:
        if REGRESSORS not in block.arrays:
            return None
        means = family.means(condition.indexes(block, params), params)
        return condition.outcome(block) - means[:, 0] if residual else means

    table = fit.rows.per_row(values, family.levels or ["value"], None)
    return table if family.levels else table["value"].rename(None)


def _rsquared(fit: Fit) -> float | None:
    """Of weighted least squares. As in statsmodels, the outcome is centred only with a constant."""
    (weight, condition), params = fit.system.terms[0], fit.system.params
    if not isinstance(condition, Linear) or condition.shares or condition.instrumented:
        return None
    rows = weighted_rows(fit.rows, weight, fit.system.solutions)

    def outcome(block: Block) -> Array:
        return condition.outcome(block) - (block[OFFSET][:, 0] if OFFSET in block.arrays else 0.0)

    def first(block: Block) -> tuple[Any, ...]:
        regressors = block[REGRESSORS]
        return (
            block.weight.sum(),
            block.weight @ outcome(block),
            block.weight @ regressors,
            gram(regressors, block.weight, regressors),
        )

    total, sums, ones, products = rows.total(first)
    has_constant = np.isclose(ones @ np.linalg.solve(products, ones), total, rtol=1e-9, atol=0)
    centre = has_constant * sums / total
    left, whole = rows.total(
        lambda b: (
            b.weight @ condition.residuals(b, params) ** 2,
            b.weight @ (outcome(b) - centre) ** 2,
        )
    )
    return float(1 - left / whole) if whole > 0 else None
