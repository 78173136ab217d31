"""The bias that a tolerance leaves, which no sandwich can see."""

from typing import Any

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.products import gram
from ..estimation.fit import Fit
from ..weighting.balancing import Balancing

# In standard errors. At this size a 95% interval covers about 94%.
NOTABLE_BIAS = 0.25


class _TooFewRows(Exception):
    pass


def leftover_bias(fit: Fit) -> Array | None:
    """Each imbalance that remains, times the slopes of the moments on the terms within its arm."""
    system, found = fit.system, []
    for weights in fit.estimator.weighting.steps:
        for stage in (weights.tilts | weights.projections).values():
            if (slack := system.solutions[stage.name].slack) is not None:
                found.append(_effect_of(slack.left * slack.mass, fit, stage))
    return system.terms[0].condition.to_user @ system.bread @ sum(found) if found else None


def _effect_of(imbalance: Array, fit: Fit, stage: Balancing) -> Array:
    condition, params, key = fit.system.terms[0].condition, fit.system.params, stage.design
    cells = {cell for cell in stage.cells if cell.complete}

    def sums(block: Block) -> Any:
        if block.cell not in cells:
            return None
        values = (
            condition.values(block, params)
            if block.inside
            else np.zeros((len(block), condition.n_moments))
        )
        return gram(block[key], block.weight, block[key]), gram(block[key], block.weight, values)

    products, cross = fit.rows.total(sums)
    curvature = stage.curvature(products)
    if np.linalg.norm(curvature.along_flat(imbalance)) > 1e-7 * np.linalg.norm(imbalance):
        raise _TooFewRows
    return imbalance @ curvature.inverse @ cross


def bias_note(fit: Fit) -> list[str]:
    try:
        if not fit.estimator.names or (bias := leftover_bias(fit)) is None:
            return []
    except _TooFewRows:
        return [
            "The imbalance that the tolerance leaves may bias the estimates, and their intervals "
            "do not allow for it. It cannot be estimated, as an arm has fewer rows than terms, "
            "or none of some level."
        ]
    errors = np.sqrt(fit.covariance().matrix.diagonal())
    ratios = bias / np.where(errors > 1e-9 * np.abs(fit.params).max(), errors, np.inf)
    # An effect's intercept is seldom what is reported.
    skipped = int(
        len(fit.estimator.problem.arms) > 1
        and len(ratios) > 1
        and fit.estimator.names[0] == "Intercept"
    )
    worst = skipped + int(np.argmax(np.abs(ratios[skipped:])))
    remedy = (
        "Lower the tolerance."
        if fit.estimator.problem.whole.target.goal
        else 'AIPW with this tolerance (method="aipw") removes it.'
    )
    return [
        f"The imbalance that the tolerance leaves biases {fit.estimator.names[worst]} by about "
        f"{ratios[worst]:+.2f} standard errors, which its interval does not allow for."
        + f" {remedy}"
        * bool(abs(ratios[worst]) > NOTABLE_BIAS)
    ]
