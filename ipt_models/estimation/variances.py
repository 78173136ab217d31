"""Each `variance=` option, as an influence function for the one covariance code."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from ..blocks.block import CONSTANT, Array, Block
from ..blocks.products import gram
from ..engine.condition import Term
from ..engine.dual import ZERO, Dual
from ..engine.stage import RowFunction, Settings, State
from ..engine.system import Influence, System
from ..errors import DataError
from ..inference.dependence import RowValues
from ..moments.summaries import FixedFit
from ..weighting.balancing import in_domain, only_in
from ..weighting.likelihood import Binary
from ..weighting.problem import BALANCE, EMPHASIS
from ..weighting.propensities import Propensities
from ..weighting.weights import StepWeights
from .estimator import Estimator

# Parts of the influence that are taken to be uncorrelated. Usually there is one.
InfluenceParts: TypeAlias = list[RowValues]


def _stacked(
    estimator: Estimator, system: System, combinations: Array, settings: Settings
) -> InfluenceParts:
    return [system.influence(combinations @ system.bread)]


def _known_weights(
    estimator: Estimator, system: System, combinations: Array, settings: Settings
) -> InfluenceParts:
    return [_without_stages(system, combinations)]


def _without_stages(system: System, combinations: Array) -> Influence:
    # Dividing by the sum of the weights is part of any weighted mean, so those stages stay.
    scales = {stage.name for stage in system.stages if stage.design == CONSTANT}
    return system.influence(combinations @ system.bread, through=scales)


def _one_step(estimator: Estimator) -> StepWeights:
    if len(estimator.weighting.steps) > 1:
        raise DataError('With several steps, variance is "stacked" or "known_weights".')
    if estimator.weighting.method.has_leeway:
        raise DataError('With tolerance= or bounds=, variance is "stacked" or "known_weights".')
    return estimator.weighting.lead


def _fixed_projection(
    estimator: Estimator, system: System, combinations: Array, settings: Settings
) -> InfluenceParts:
    model = _one_step(estimator).likelihoods
    if "fixed_projection" not in estimator.weighting.method.variances or model is None:
        raise DataError('variance="fixed_projection" is for AIPW. Use "stacked" with this method.')
    residual, fitted = _augmented_terms(estimator, system, model)
    fixed = replace(system, stages=model.stages, terms=residual + fitted)
    return [fixed.influence(combinations @ fixed.bread)]


def _plugin(
    estimator: Estimator, system: System, combinations: Array, settings: Settings
) -> InfluenceParts:
    method, weights = estimator.weighting.method, _one_step(estimator)
    step, allowed = weights.step, "plugin" in method.variances
    if allowed and not method.regresses:
        return [_series_logit(estimator, system, combinations)]
    if not allowed or step.target.goal or step.target.needs_propensity:
        raise DataError(
            'variance="plugin" is for IPW, and for AIPW and imputation toward all rows, a group or '
            'a known weighting. Use "stacked" here.'
        )
    model, solutions = weights.likelihoods, system.solutions
    if model is None:
        model = Propensities(step, method.link, known=False)
        solutions = model.solve(system.rows, settings, dict(solutions), {})
    residual, fitted = _augmented_terms(estimator, system, model)
    # Imbens, Newey and Ridder's variance leaves out the cross-product of the two.
    apart = estimator.criterion and len(step.groups) == 1 and fitted
    return [
        replace(system, stages=(), solutions=solutions, terms=terms).influence(
            combinations @ system.bread
        )
        for terms in ((residual, fitted) if apart else (residual + fitted,))
    ]


def _augmented_terms(
    estimator: Estimator, system: System, model: Propensities
) -> tuple[list[Term], list[Term]]:
    """w₀(ψ − Π′t) and g·Π′t, where w₀ is the IPW weight and Π′t each arm's regression of ψ on t."""
    weighting, (leader, *others) = estimator.weighting, system.terms
    if weighting.in_domain:
        raise DataError('With domain=, a difference between arms has only variance="stacked".')
    names = {stage.name for stage in weighting.lead.projections.values()}
    slopes = system.influence(np.eye(leader.condition.n_moments), through=names).multipliers
    cells = set(weighting.problem.arm_of)

    def inverse(state: State) -> Dual:
        return model.inverse_weight(state) if state.cell in cells else ZERO

    residual, fitted = [Term(in_domain(inverse), leader.condition), *others], []
    for stage in weighting.lead.projections.values():
        if stage.name in slopes:
            own: RowFunction = only_in(stage.cells, inverse)
            residual.append(Term(own, FixedFit(leader.condition, BALANCE, slopes[stage.name])))
            fitted.append(
                Term(weighting.target, FixedFit(leader.condition, BALANCE, -slopes[stage.name]))
            )
    return residual, fitted


def _series_logit(estimator: Estimator, system: System, combinations: Array) -> RowValues:
    """HIR (14): the moment, plus (15) for each estimated probability."""
    model = estimator.weighting.lead.likelihoods
    assert model is not None
    direct = _without_stages(system, combinations)
    corrections = []
    for stage in model.stages:
        if not isinstance(stage, Binary):
            raise DataError('With IPW, variance="plugin" needs two groups. Use "stacked".')
        corrections.append(_correction(stage, system, direct))
    return lambda block: sum((each(block) for each in corrections), direct(block))


def _correction(stage: Binary, system: System, direct: Influence) -> Callable[[Block], Any]:
    """The series regression of the moment's derivative by p, times D − p. A known g(x) is kept
    out of the regression, as in HIR section 4.2."""
    solutions, index = system.solutions, (stage.name, 0)

    def sums(block: Block) -> Any:
        if not stage.enters(block.cell):
            return None
        density = stage.probability(State(block, solutions, [stage.name]), 1).slopes[index]
        plain = block.holding(**{EMPHASIS: np.ones((len(block), 1))})
        per_chance = np.where(density > 1e-200, 1 / density, 0)
        design = block[stage.design]
        return gram(design, block.weight, design), gram(design, per_chance, direct(plain, by=index))

    products, moments = system.rows.total(sums)
    coefs = stage.curvature(products).inverse @ moments

    def correction(block: Block) -> Any:
        if not stage.enters(block.cell):
            return 0.0
        surprise = stage.classes[block.cell] - stage.probability(State(block, solutions), 1).value
        emphasis = block[EMPHASIS][:, 0] if EMPHASIS in block.arrays else 1.0
        return (block[stage.design] @ coefs) * (block.weight * emphasis * surprise)[:, None]

    return correction


VARIANCES = {
    "stacked": _stacked,
    "fixed_projection": _fixed_projection,
    "plugin": _plugin,
    "known_weights": _known_weights,
}
