"""The final weights, row by row and in summary."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..blocks.block import Array, Block, Cell, Frame
from ..blocks.sums import Largest, Range
from ..engine.dual import ONE
from ..engine.stage import RowFunction, Solutions, State
from ..estimation.fit import Fit
from ..moments.linear import regressors_of_arms
from ..weighting.problem import Arm, Problem, Step
from ..weighting.weighting import Weighting

LARGEST = 10


class Side(NamedTuple):
    """An arm's rows with their weights, and their total sampling weight."""

    cells: frozenset[Cell]
    weight: RowFunction
    sampled: float

    @classmethod
    def of(cls, step: Step, arm: Arm, weight: RowFunction) -> "Side":
        return cls(step.cells_of(arm.role), weight, step.tallies[arm.role].weight)


def final_sides(fit: Fit) -> dict[str, Side]:
    whole = fit.estimator.problem.whole
    return {arm.name: Side.of(whole, arm, fit.weight) for arm in whole.arms}


def sides_by_step(fit: Fit) -> dict[tuple[str, str], Side]:
    """With the weights that each step leaves."""
    return {
        (each.step.name or "step 1", arm.name): Side.of(each.step, arm, each.weight)
        for each in fit.estimator.weighting.steps
        for arm in each.step.arms
    }


def _totals(fit: Fit, sides: Mapping[Any, Side]) -> tuple[dict[Any, Any], float]:
    """Each side's sums, and the target's total weight."""
    solutions, target = fit.system.solutions, fit.estimator.weighting.target

    def sums(block: Block) -> Any:
        state, found = State(block, solutions), {}
        for name, side in sides.items():
            if block.cell in side.cells:
                relative = np.broadcast_to(side.weight(state).value, len(block))
                values = block.weight * relative
                counts = [len(block), (relative < -1e-12).sum(), (np.abs(relative) <= 1e-12).sum()]
                found[name] = (
                    np.array([values.sum(), values @ values, *counts]),
                    Range.of(values),
                    Largest.of(LARGEST, values, values),
                    Range.of(relative),
                )
        return found, (block.weight * target(state).value).sum()

    return fit.rows.total(sums)


def weights_summary(fit: Fit, by_step: bool = False) -> pd.DataFrame:
    """Subgroups that were balanced apart are always shown apart."""
    by_step = by_step or len(fit.estimator.problem.leads) > 1
    sides: Mapping[Any, Side] = sides_by_step(fit) if by_step else final_sides(fit)
    found, table = _totals(fit, sides)[0], {}
    for name, side in sides.items():
        (total, squares, rows, negative, zero), extent, largest, factors = found[name]
        mean = total / side.sampled
        table[name] = {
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
        ["step", "arm"] if by_step else "arm"
    )


def row_weights(fit: Fit) -> Any:
    """Each arm sums to one, unless that would change what the weights estimate."""
    (arms, target), solutions, weight = (
        _totals(fit, final_sides(fit)),
        fit.system.solutions,
        fit.weight,
    )
    totals, arm_of = {name: sums[0][0] for name, sums in arms.items()}, fit.estimator.problem.arm_of
    equal = np.allclose(list(totals.values()), next(iter(totals.values())), rtol=1e-9, atol=0)
    if not fit.estimator.weighting.method.normalize or not (equal or _has_a_mean_each(fit)):
        totals = dict.fromkeys(totals, target)

    def shares(block: Block) -> Array | None:
        if block.cell not in arm_of:
            return None
        return (
            block.weight * weight(State(block, solutions)).value / totals[arm_of[block.cell].name]
        )

    return fit.rows.per_row(shares, ["weight"], 0.0)["weight"]


def _has_a_mean_each(fit: Fit) -> bool:
    """Only then are the arms' totals of no account. In a hazard they set the risk sets' mix."""
    if not fit.system.terms[0].condition.row_wise:
        return False
    found = regressors_of_arms(fit.rows)
    return found is not None and len(found) <= found.shape[1]


def propensity_model(fit: Fit) -> tuple[Weighting, Solutions]:
    """An arm's tilt also undoes its gaps, so the chance of treatment needs tilts that do not."""
    weighting, lead = fit.estimator.weighting, fit.estimator.weighting.lead
    in_turn = weighting.problem.is_sequence
    steps = [each.step for each in (weighting.steps if in_turn else weighting.leaders)]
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
    problem = Problem(weighting.problem.whole, steps, range(1 if in_turn else len(steps)))
    filled = Weighting(problem, replace(weighting.method, bounds=None))
    return filled, filled.solve(fit.rows, fit.options.settings, {})


def chances_of(
    weighting: Weighting, solutions: Solutions
) -> tuple[list[str], Callable[[Block], Array | None]] | None:
    """Names, and each block's fitted probabilities if it has any."""
    problem, by_cell = weighting.problem, {}
    if problem.is_sequence:
        return _chances_in_turn(weighting, solutions)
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


def _chances_in_turn(
    weighting: Weighting, solutions: Solutions
) -> tuple[list[str], Callable[[Block], Array]]:
    """Each treatment's, named for its level; NaN once a row has left."""
    chances = {
        next(arm.detail for arm in reversed(each.step.arms) if name in ("", arm.name)): (
            each.step.roles,
            chance,
        )
        for each in weighting.steps
        for name, chance in (weighting.method.propensity(each) or {}).items()
    }

    def values(block: Block) -> Array:
        state, found = State(block, solutions), np.full((len(chances), len(block)), np.nan)
        for out, (cells, chance) in zip(found, chances.values(), strict=True):
            if block.cell in cells:
                out[:] = chance(state).value
        return found.T

    return list(chances), values


def row_propensity(fit: Fit) -> Frame | None:
    if fit.estimator.dose or (found := chances_of(*propensity_model(fit))) is None:
        return None
    names, values = found
    if names != [""]:
        return fit.rows.per_row(values, names, np.nan)
    return fit.rows.per_row(values, ["propensity"], np.nan)["propensity"]
