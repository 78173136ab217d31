"""The O(1/N) bias of a just-identified estimator: the IPT paper's eq. (54)."""

from dataclasses import replace

import numpy as np

from ..blocks.block import Array, Block
from ..engine.system import FINAL, Influence, System
from .dependence import Dependence

# In standard errors. The moments are nearly quadratic on that scale, so this loses little.
STEP = 0.01


def higher_order_bias(system: System, dependence: Dependence) -> Array:
    """Σᵢ (∂φᵢ/∂θ′)·θᵢ + ½ tr(V ∂²Σφ/∂θ∂θ′), which is eq. (54) with sums for means.

    φᵢ(θ) is unit i's influence on the parameters, with the bread fixed but the moments at θ; θᵢ is
    its influence on all stacked coefficients, whose covariance is V. Both derivatives are central
    differences along the columns of a square root of V.
    """
    sizes = {stage.name: stage.width * stage.size for stage in system.stages}
    sizes[FINAL] = len(system.params)
    edges = np.cumsum(list(sizes.values()))[:-1]
    columns = dict(zip(sizes, np.split(np.eye(sum(sizes.values())), edges, axis=1), strict=True))
    on_all = system.influence(columns[FINAL] @ system.bread, columns)
    on_params = system.influence(system.terms[0].condition.to_user @ system.bread)

    covariance = dependence.cross_products(system.rows, on_all).matrix
    scale = np.sqrt(np.abs(covariance.diagonal()))
    scale[scale == 0] = 1
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    live = np.abs(values) > 1e-12 * values[-1]
    signs, lengths = np.sign(values[live]), np.sqrt(np.abs(values[live]))
    roots = (scale[:, None] * vectors[:, live] * lengths).T
    standardise = vectors[:, live] / lengths / scale[:, None]

    def moved(shift: Array) -> Influence:
        pieces = dict(zip(sizes, np.split(shift, edges), strict=True))
        solutions = dict(system.solutions)
        for stage in system.stages:
            coefs = solutions[stage.name].coefs + pieces[stage.name].reshape(stage.width, -1)
            solutions[stage.name] = replace(solutions[stage.name], coefs=coefs)
        return replace(on_params, solutions=solutions, params=system.params + pieces[FINAL])

    pairs = [(moved(STEP * root), moved(-STEP * root)) for root in roots]

    def second(block: Block) -> Array:
        middle = 2 * on_params(block)
        bends = [(up(block) + down(block) - middle).sum(axis=0) for up, down in pairs]
        return signs @ np.array(bends) / STEP**2

    bias = system.rows.total(second) / 2
    # A few directions a pass keep the blocks small.
    for first in range(0, len(pairs), 16):
        some = slice(first, first + 16)

        def paired(block: Block, some: slice = some) -> Array:
            slopes = [(up(block) - down(block)) / (2 * STEP) for up, down in pairs[some]]
            return np.hstack([on_all(block) @ standardise[:, some], *slopes])

        count = len(pairs[some])
        cross = dependence.cross_products(system.rows, paired).matrix[:count, count:]
        bias += np.einsum("rrk->k", cross.reshape(count, count, -1))
    return bias
