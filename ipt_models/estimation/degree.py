"""Rules for the degree of a power series."""

from typing import Any

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.products import gram
from ..blocks.rows import Rows
from ..data.series import PowerSeries
from ..engine.condition import Condition, Term
from ..engine.roots import FinalEquations
from ..engine.stage import Settings, State
from ..weighting.method import Method
from ..weighting.methods import InverseProbability
from ..weighting.problem import Problem
from ..weighting.weighting import Weighting

RAW = "raw"
HIGHEST_DEGREE, MOST_POLYNOMIALS = 14, 300


def hir_degree(series: PowerSeries, rows: int) -> int:
    """The lowest degree with at least N^(1/9) terms (Appendix 4.1)."""
    degree = 1
    while series.variables and series.size(degree) ** 9 < rows:
        degree += 1
    return degree


def imputation_errors(
    series: PowerSeries, rows: Rows, problem: Problem, method: Method, condition: Condition
) -> dict[int, float]:
    """The estimated mean squared error of imputation at each degree (Appendix 4.2).

    The outcome there is here each column of the moment at the IPW estimate, and arms add up. Every
    quadratic form comes from one cross-product matrix, of the monomials, the weights and the
    moment.
    """
    weighting, settings = Weighting(problem, InverseProbability(method.link)), Settings()
    solutions, weight = weighting.solve(rows, settings, {}), weighting.weight
    metric = condition.first_metric(rows)
    equations = FinalEquations([Term(weighting.model_weight, condition)], rows, solutions)
    params = equations.solve(settings, metric=metric)
    condition = condition.near(equations.rows, params)
    highest = max(
        degree
        for degree in range(HIGHEST_DEGREE + 1 if series.variables else 1)
        if degree <= 1 or series.size(degree) <= MOST_POLYNOMIALS
    )
    cells = {c for c, arm in problem.arm_of.items() if not problem.whole.is_its_own_target(arm)}

    def products(block: Block) -> Any:
        if block.cell not in cells:
            return None
        inverse = np.broadcast_to(weight(State(block, solutions)).value, len(block))
        outside = np.zeros((len(block), condition.n_moments))
        moments = condition.values(block, params) if block.inside else outside
        columns = np.column_stack([series.monomials(block[RAW], highest), inverse, moments])
        return {block.cell: gram(columns, block.weight, columns)}

    matrices = (rows.total(products) or {}).values()
    total = sum(tally.weight for tally in problem.whole.cells.values())
    dummies, errors = len(series.dummies), {}
    for degree in range(highest + 1):
        size = dummies + series.size(degree) - 1
        powers = np.ix_(*[[0, *range(dummies, size)]] * 2)
        if degree > 1 and not all(np.linalg.eigvalsh(m[powers])[0] > 0.5 for m in matrices):
            break
        errors[degree] = sum(_error(m, size, condition.n_moments, total) for m in matrices)
    return errors


def _error(products: Array, size: int, moments: int, total: float) -> float:
    rest = slice(-moments - 1, None)
    cross = products[:size, rest]
    explained = cross.T @ np.linalg.lstsq(products[:size, :size], cross, rcond=1e-13)[0]
    left = products[rest, rest] - explained
    variance = np.trace(left[1:, 1:]) / (total - 1)
    squared_bias = left[0, 1:] @ left[0, 1:] - variance * left[0, 0]
    return float(variance * explained[0, 0] + squared_bias) / total
