"""The final weights, row by row and in summary."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array, Block, Cell, Frame
from ..blocks.sums import Largest, Range
from ..engine.dual import ONE, ZERO
from ..engine.stage import Solutions, State
from ..estimation.fit import Fit
from ..moments.linear import regressors_of_arms
from ..weighting.problem import Problem
from ..weighting.weighting import Weighting

LARGEST = 10


def _totals(fit: Fit, by_level: bool = False) -> tuple[dict[Any, Any], float]:
    """Each arm's sums, in each subgroup if `by_level`; and the target's total weight."""
    solutions, weight, target = fit.system.solutions, fit.weight, fit.estimator.weighting.target

    def sums(block: Block) -> Any:
        state, arms = State(block, solutions), {}
        if (factor := weight(state)) is not ZERO:
            values = block.weight * factor.value
            relative = np.broadcast_to(factor.value, len(block))
            counts = [len(block), (relative < -1e-12).sum(), (np.abs(relative) <= 1e-12).sum()]
            arms[(block.cell.pattern, block.cell.group) if by_level else block.cell.group] = (
                np.array([values.sum(), values @ values, *counts]),
                Range.of(values),
                Largest.of(LARGEST, values, values),
                Range.of(relative),
            )
        return arms, (block.weight * target(state).value).sum()

    return fit.rows.total(sums)


def weights_summary(fit: Fit) -> pd.DataFrame:
    problem, table = fit.estimator.problem, {}
    by_level = len(problem.leads) > 1
    arms = _totals(fit, by_level)[0]
    for (number, step), arm in product(
        enumerate(problem.steps if by_level else [problem.whole]), problem.arms
    ):
        (total, squares, rows, negative, zero), extent, largest, factors = arms[
            (number, arm.group) if by_level else arm.group
        ]
        mean = total / step.tallies[arm.role].weight
        table[(step.name, arm.name) if by_level else arm.name] = {
            "rows": int(rows),
            "ess": total**2 / squares,
            "smallest_share": extent.low / total,
            "largest_share": extent.high / total,
            f"top_{LARGEST}_share": largest.scores.sum() / total,
            "zero": int(zero),
            "negative": int(negative),
            "design_effect": rows * squares / total**2,
            "least_factor": factors.low / mean,
            "greatest_factor": factors.high / mean,
        }
    return pd.DataFrame.from_dict(table, orient="index").rename_axis(
        ["step", "arm"] if by_level else "arm"
    )


def row_weights(fit: Fit) -> Any:
    """Each arm sums to one, unless that would change what the weights estimate."""
    (arms, target), solutions, weight = _totals(fit), fit.system.solutions, fit.weight
    totals = {group: sums[0][0] for group, sums in arms.items()}
    equal = np.allclose(list(totals.values()), next(iter(totals.values())), rtol=1e-9, atol=0)
    if not fit.estimator.weighting.method.normalize or not (
        equal or regressors_of_arms(fit.rows) is not None
    ):
        totals = dict.fromkeys(totals, target)

    def shares(block: Block) -> Array | None:
        if not (block.cell.complete and block.cell.group in totals):
            return None
        return block.weight * weight(State(block, solutions)).value / totals[block.cell.group]

    return fit.rows.per_row(shares, ["weight"], 0.0)["weight"]


def propensity_model(fit: Fit) -> tuple[Weighting, Solutions]:
    """An arm's tilt also undoes its gaps, so the chance of treatment needs tilts that do not."""
    weighting, lead = fit.estimator.weighting, fit.estimator.weighting.lead
    steps = [each.step for each in weighting.leaders]
    gaps = any(step.has_gaps(arm) for step in steps for arm in step.arms)
    if (
        not (lead.tilts and gaps and len(lead.step.groups) > 1)
        or lead.likelihoods
        or lead.step.target.goal
    ):
        return weighting, fit.system.solutions
    steps = [
        replace(s, roles={c: Cell(role.group, True) for c, role in s.roles.items()}) for s in steps
    ]
    problem = Problem(weighting.problem.whole, steps, range(len(steps)))
    filled = Weighting(problem, replace(weighting.method, bounds=None))
    return filled, filled.solve(fit.rows, fit.options.settings, {})


def chances_of(
    weighting: Weighting, solutions: Solutions
) -> tuple[list[str], Callable[[Block], Array | None]] | None:
    """Names, and each block's fitted probabilities if it has any."""
    problem, by_cell = weighting.problem, {}
    first, key = weighting.steps[0], weighting.lead.step.propensity.key
    if first.step.method is not None:
        # Before calibration, the chance of responding.
        chances: Any = first.step.method.propensity(first)
        by_cell, key = dict.fromkeys(first.step.roles, chances), first.step.propensity.key
    elif len(problem.steps) > len(problem.leads) and len(problem.groups) == 1:
        # Each step has a chance of its own, and only complete rows have them all.
        chances = (
            None
            if weighting.method.regresses
            else {"": lambda state: ONE / weighting.weight(state)}
        )
        by_cell = dict.fromkeys(problem.arm_of, chances)
    else:
        for each in weighting.leaders:
            by_cell |= dict.fromkeys(each.step.roles, chances := weighting.method.propensity(each))
    if None in by_cell.values():
        return None

    def values(block: Block) -> Array | None:
        if block.cell not in by_cell or key not in block.arrays:
            return None
        state = State(block, solutions)
        return np.column_stack(
            [np.broadcast_to(f(state).value, len(block)) for f in by_cell[block.cell].values()]
        )

    return list(chances), values


def row_propensity(fit: Fit) -> Frame | None:
    if (found := chances_of(*propensity_model(fit))) is None:
        return None
    names, values = found
    if len(names) > 1:
        return fit.rows.per_row(values, names, np.nan)
    return fit.rows.per_row(values, ["propensity"], np.nan)["propensity"]
