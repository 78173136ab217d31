"""Sharp bounds on an effect, when a hidden confounder may multiply each row's odds.

The extreme of Σ v·y over o/Λ ≤ v ≤ oΛ with Σ v·t = Σ o·t is, by duality, Σ o·(q + (y − q)Λ^±1),
where q is the quantile regression of y on t under the weights o. As q
minimises that sum, its own estimation adds nothing to the errors.
"""

from functools import partial

import numpy as np

from ..blocks.block import Array, Block
from ..engine.condition import Term
from ..engine.dual import ZERO, Dual
from ..engine.roots import weighted_rows
from ..engine.stage import State
from ..errors import DataError
from ..inference.dependence import Covariance
from ..moments.linear import OFFSET, OUTCOME, REGRESSORS, Linear, regressors_of_arms
from ..moments.quantile import fit_quantile
from ..moments.summaries import Means
from ..weighting.balancing import only_in
from .fit import Fit


class HiddenConfounding:
    def __init__(self, fit: Fit) -> None:
        self.fit, self.step = fit, fit.estimator.problem.whole
        self.sign = _sign_of_effect(fit)
        self.slots = {cell: arm.group for cell, arm in fit.estimator.problem.arm_of.items()}
        self.odds_rows = weighted_rows(fit.rows, self._odds, fit.system.solutions).blocks(
            "confounding_bounds()"
        )

    def _floor(self, state: State) -> Dual:
        """A row of the target stands for itself, whatever is hidden."""
        return only_in(self.slots, self.step.in_target)(state)

    def _odds(self, state: State) -> Dual:
        return ZERO if state.cell not in self.slots else self.fit.weight(state) - self._floor(state)

    def _quantile(self, group: int, level: float) -> Array:
        own = [block for block in self.odds_rows if block.cell.group == group]
        if not own:
            return np.zeros(self.step.balance.basis.size)
        odds = np.concatenate([block.weight for block in own])
        if odds.min() < -1e-9 * odds.mean():
            raise DataError("Some rows have negative odds under this link. Use the logit.")
        terms, outcome = (
            np.concatenate([np.asarray(b[key]) for b in own])[odds > 0]
            for key in (self.step.balance.key, OUTCOME)
        )
        return fit_quantile(terms, outcome[:, 0], odds[odds > 0] / odds.mean(), level)

    def at(self, factor: float) -> tuple[Array, Covariance]:
        """The lower and the upper bound."""
        ratios = np.array([1 / factor, factor])
        quantiles = {
            group: np.column_stack([self._quantile(group, ratio / (1 + ratio)) for ratio in ratios])
            for group in (0, 1)
        }
        terms = [
            Term(self._floor, Means(lambda block: block[OUTCOME], self.slots, (2, 2))),
            Term(
                self._odds,
                Means(
                    partial(_extremes, self.step.balance.key, quantiles, ratios), self.slots, (2, 2)
                ),
            ),
        ]
        system = self.fit.with_moment(self.fit.rows, terms)
        # The parameters are the least and greatest mean of each arm.
        contrasts = (self.sign * np.array([[0, -1, 1, 0], [-1, 0, 0, 1.0]]))[
            :: int(np.sign(self.sign))
        ]
        return contrasts @ system.params, self.fit.covariance(system, contrasts)


def _extremes(key: str, quantiles: dict[int, Array], ratios: Array, block: Block) -> Array:
    fitted = block[key] @ quantiles[block.cell.group]
    residuals = block[OUTCOME] - fitted
    return fitted + residuals * np.where(residuals > 0, ratios, 1 / ratios)


def _sign_of_effect(fit: Fit) -> float:
    """The effect's coefficient, as a multiple of the later arm's mean less the earlier's."""
    estimator, condition = fit.estimator, fit.system.terms[0].condition
    problem, method = estimator.problem, estimator.weighting.method
    means = None
    if (
        isinstance(condition, Linear)
        and not (condition.instrumented or condition.shares)
        and OFFSET not in estimator.dataset.designs
    ):
        means = regressors_of_arms(fit.rows)
    if (
        len(problem.arms) != 2
        or means is None
        or estimator.names[0] != "Intercept"
        or len(estimator.names) != 2
    ):
        raise DataError(
            'confounding_bounds() is for the effect in "y ~ treat", by least squares, with '
            "two arms "
            "and no other regressor. For a binary outcome that is the risk difference."
        )
    if (
        method.regresses
        or method.needs_two_groups
        or not method.normalize
        or problem.whole.target.needs_propensity
    ):
        raise DataError(
            "confounding_bounds() needs weights that are odds, toward a fixed target: use "
            'method="ipt" or "ipw" '
            'with its defaults, and a target other than "overlap".'
        )
    if len(problem.steps) > 1 or "Domain" in estimator.labels:
        raise DataError("confounding_bounds() takes one step of weights, and no domain=.")
    for stage in fit.system.stages:
        stage.refuse_if_absorbing("confounding_bounds()")
    assert isinstance(condition, Linear)
    loadings = condition.regressors.loadings[:, 1]
    coded = fit.rows.total(
        lambda b: {b.cell.group: [b[REGRESSORS][0] @ loadings]} if b.cell.complete else None
    )
    return float(1 / (coded[1][0] - coded[0][0]))
