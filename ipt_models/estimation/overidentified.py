"""More moments than parameters: GMM's weight matrix, the saddle point, and the J statistic."""

import numpy as np
from scipy.linalg import null_space

from ..blocks.block import Array, Block
from ..blocks.matrices import written_out
from ..blocks.products import gram
from ..engine.condition import Condition, Term
from ..engine.dual import ONE, ZERO, Dual
from ..engine.linalg import inverse_root
from ..engine.roots import FinalEquations
from ..engine.stage import RowFunction, Settings, State
from ..engine.system import System
from ..errors import DataError
from ..inference.dependence import Dependence
from ..weighting.balancing import unity
from ..weighting.problem import BALANCE
from ..weighting.weighting import Weighting

SHIFT = ("shift", 0)


def efficient_metric(system: System, dependence: Dependence) -> Array:
    """The root of the inverse covariance of the moments, counting the estimated weights."""
    covariance = dependence.cross_products(system.rows, system.adjusted_moments()).matrix
    if (root := inverse_root(covariance)) is None:
        raise DataError(
            f"The covariance of the {len(covariance)} moments is singular or indefinite, so they "
            "cannot be weighted. Remove redundant moments, or use more clusters than moments."
        )
    return root


def j_statistic(system: System, dependence: Dependence, efficient: bool) -> float:
    """Hansen's statistic. At an estimate that is not `efficient`, the part of the moments that a
    change of parameters could remove is taken out, which restores the chi-squared limit."""
    sums = FinalEquations(system.terms, system.rows, system.solutions).at(system.params)
    metric = system.metric if efficient else efficient_metric(system, dependence)
    assert metric is not None
    moments, directions = metric @ sums.moments, np.linalg.qr(metric @ sums.jacobian)[0]
    return float(np.sum((moments - directions @ (directions.T @ moments)) ** 2))


class SaddlePoint(Condition):
    """The first-order conditions of the Draft's (28): each tilt's index becomes t′δ + ψ(γ)′λ.

    The parameters are each arm's change in δ, then λ, then γ. A row's moments are its weight times
    the derivative of that index, less the target's balance terms.
    """

    well_scaled = False

    def __init__(self, weighting: Weighting, system: System) -> None:
        self.inner, self.solutions = system.terms[0].condition, system.solutions
        self.cells, self.target = set(weighting.problem.arm_of), weighting.target
        self.goal = weighting.problem.whole.goal
        self.tilts = {arm.role: tilt for arm, tilt in weighting.lead.tilts.items()}
        # Only directions that move a weight can be solved for.
        self.live = {
            cell: null_space(written_out(flat).T)
            if (flat := system.curvatures[tilt.name].flat).shape[1]
            else np.eye(tilt.size)
            for cell, tilt in self.tilts.items()
        }
        sizes = [live.shape[1] for live in self.live.values()]
        edges = np.cumsum([0, *sizes, self.inner.n_moments, self.inner.n_params])
        *changes, self.mix, self.own = map(slice, edges[:-1], edges[1:])
        self.changes, self.n_moments = dict(zip(self.live, changes, strict=True)), edges[-1]
        self.to_user = self.inner.to_user @ np.eye(self.n_moments)[self.own]

    def _parts(self, block: Block, params: Array) -> tuple[Dual, Array]:
        """An arm's weights, and the derivative of their index by all parameters."""
        direction = np.zeros((len(block), self.n_moments))
        if block.inside:
            direction[:, self.mix] = self.inner.values(block, params[self.own])
            direction[:, self.own] = self.inner.gradients(block, params[self.own], params[self.mix])
        if block.cell not in self.tilts:
            return ONE, direction
        direction[:, self.changes[block.cell]] = block[BALANCE] @ self.live[block.cell]
        shift = Dual(direction[:, : self.own.start] @ params[: self.own.start], {SHIFT: 1.0})
        return self.tilts[block.cell].shifted(State(block, self.solutions), shift), direction

    def weight_at(self, params: Array) -> RowFunction:
        return lambda s: self._parts(s.block, params)[0] if s.cell in self.cells else ZERO

    def values(self, block: Block, params: Array) -> Array:
        values = np.zeros((len(block), self.n_moments))
        if block.cell in self.cells:
            weight, direction = self._parts(block, params)
            values += (direction.T * weight.value).T
        if (wanted := self.target(State(block, self.solutions))) is not ZERO:
            for cell, change in self.changes.items():
                values[:, change] -= ((block[self.goal] @ self.live[cell]).T * wanted.value).T
        return values

    def slope(self, block: Block, params: Array, weight: Array) -> Array:
        if block.cell not in self.cells:
            return np.zeros((self.n_moments, self.n_moments))
        factor, direction = self._parts(block, params)
        slope = gram(direction, weight * factor.slopes.get(SHIFT, 0.0), direction)
        if not block.inside:
            return slope
        own, weight = params[self.own], weight * factor.value
        inner = self.inner.slope(block, own, weight)
        slope[self.mix, self.own] += inner
        slope[self.own, self.mix] += inner.T
        slope[self.own, self.own] += self.inner.bend(block, own, params[self.mix], weight)
        return slope

    def unidentified(self, direction: Array) -> Exception:
        return DataError(
            "The saddle point is not identified: among the rows that are tilted, a moment is a "
            'linear function of the balance terms. Use overidentified="gmm".'
        )


def solve_saddle_point(weighting: Weighting, system: System, settings: Settings) -> System:
    """Newton's method from the tilt and the parameters of `system`, where λ is zero."""
    own_stages = len(weighting.lead.all_stages) == len(weighting.lead.tilts)
    if not (weighting.method.has_saddle_point and own_stages and len(weighting.steps) == 1):
        raise DataError(
            'overidentified="saddlepoint" extends a single IPT tilt of each arm, so it does not '
            "apply to other methods, several steps, overlap weights or attrition. Use "
            'overidentified="gmm".'
        )
    if weighting.method.has_leeway:
        raise DataError('With tolerance= or bounds=, use overidentified="gmm".')
    if weighting.in_domain:
        raise DataError('With domain=, a difference between arms needs overidentified="gmm".')
    if not weighting.lead.tilts:
        raise DataError('Nothing is missing, so there is no tilt. Use overidentified="gmm".')
    for stage in weighting.stages:
        stage.refuse_if_absorbing("The saddle point")
    condition = SaddlePoint(weighting, system)
    start = np.zeros(condition.n_moments)
    start[condition.own] = system.params
    terms = [Term(unity, condition)]
    params = FinalEquations(terms, system.rows, system.solutions).solve(settings, start)
    return System(system.rows, (), system.solutions, terms, params)
