"""Means over the target population of a function of the parameters, stacked with the fit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..engine.condition import Condition, RowSlopes, Term
from ..engine.differences import differentiate, find_steps
from ..engine.roots import weighted_rows
from ..engine.system import System
from ..errors import DataError
from ..weighting.balancing import in_domain
from .fit import Fit

# From a block and the model's parameters, in their basis, to some columns.
OfRows = Callable[[Block, Array], Array]


class _Padded(Condition):
    """A condition in a system that has `extra` more parameters and moments."""

    def __init__(self, inner: Condition, extra: int) -> None:
        self.inner, self.extra, self.smooth = inner, extra, inner.smooth
        self.n_moments, self.to_user = (
            inner.n_moments + extra,
            block_diag(inner.to_user, np.eye(extra)),
        )
        self.well_scaled = False

    def values(self, block: Block, params: Array) -> Array:
        return np.pad(self.inner.values(block, params[: -self.extra]), [(0, 0), (0, self.extra)])

    def slope(self, block: Block, params: Array, weight: Array) -> Array:
        return np.pad(self.inner.slope(block, params[: -self.extra], weight), (0, self.extra))

    def first_metric(self, rows: Rows) -> Array | None:
        metric = self.inner.first_metric(rows)
        return None if metric is None else block_diag(metric, np.eye(self.extra))

    def row_slopes(self, block: Block, params: Array) -> RowSlopes:
        pair = self.inner.row_slopes(block, params[: -self.extra]).as_products()
        return RowSlopes(*(np.pad(each, [(0, 0), (0, 0), (0, self.extra)]) for each in pair))


class _Averaged(Condition):
    """The last moments of that system: the function less its mean."""

    def __init__(self, function: OfRows, leader: _Padded) -> None:
        self.function, self.extra = function, leader.extra
        self.n_moments, self.to_user = leader.n_moments, leader.to_user

    def values(self, block: Block, params: Array) -> Array:
        own = self.function(block, params[: -self.extra]) - params[-self.extra :]
        return np.pad(own, [(0, 0), (self.n_moments - self.extra, 0)])

    def slope(self, block: Block, params: Array, weight: Array) -> Array:
        function, inner = partial(self.function, block), params[: -self.extra]
        steps = find_steps(
            partial(self.function, block.take(np.arange(min(len(block), 500)))), inner
        )
        own = differentiate(lambda at: weight @ function(at), inner, steps)
        slope = np.hstack([own, -weight.sum() * np.eye(self.extra)])
        return np.pad(slope, [(self.n_moments - self.extra, 0), (0, 0)])


def with_averages(fit: Fit, function: OfRows, rows: Rows | None = None) -> System:
    """The fit's system, with the function's means as further parameters.

    They are over the target's own rows if those all have the model's variables, and otherwise over
    the weighted complete rows, which stand in for them.
    """
    if fit.saddle is not None or fit.options.variance not in ("stacked", "known_weights"):
        raise DataError(
            'Averages over the target need variance="stacked" and overidentified="gmm".'
        )
    system, weighting, whole = fit.system, fit.estimator.weighting, fit.estimator.problem.whole
    direct = not whole.target.goal and all(
        cell in fit.estimator.problem.arm_of for cell in whole.cells
    )
    weight = in_domain(weighting.target) if direct else weighting.model_weight
    rows, params = rows or system.rows, system.params
    total, sums = weighted_rows(rows, weight, system.solutions).total(
        lambda block: (block.weight.sum(), block.weight @ function(block, params))
    )
    terms = [Term(each.weight, _Padded(each.condition, len(sums))) for each in system.terms]
    terms.append(Term(weight, _Averaged(function, terms[0].condition)))  # type: ignore[arg-type]
    metric = None if system.metric is None else block_diag(system.metric, np.eye(len(sums)))
    return replace(
        system, rows=rows, terms=terms, params=np.r_[params, sums / total], metric=metric
    )
