"""The final weights, row by row and in summary."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array, Block, Cell
from ..blocks.rows import Rows
from ..blocks.sums import Largest, Range, add
from ..engine.dual import ZERO
from ..engine.stage import Solutions, State
from ..estimation.fit import Fit
from ..moments.linear import regressors_of_arms
from ..weighting.methods import Weighting, plan
from ..weighting.problem import BALANCE, Tally

LARGEST = 10


def _totals(fit: Fit) -> tuple[dict[Cell, Any], float]:
    """Each arm's sums, and the target's total weight."""
    solutions, weight, target = fit.system.solutions, fit.weight, fit.setup.weighting.target

    def sums(block: Block) -> Any:
        state, arms = State(block, solutions), {}
        if (factor := weight(state)) is not ZERO:
            values = block.weight * factor.value
            relative = np.broadcast_to(factor.value, len(block))
            counts = [len(block), (relative < -1e-12).sum(), (np.abs(relative) <= 1e-12).sum()]
            arms[block.cell] = (
                np.array([values.sum(), values @ values, *counts]),
                Range.of(values),
                Largest.of(LARGEST, values, values),
            )
        return arms, (block.weight * target(state).value).sum()

    return fit.rows.total(sums)


def weights_summary(fit: Fit) -> pd.DataFrame:
    arms, table = _totals(fit)[0], {}
    for arm in fit.setup.weighting.problem.arms:
        (total, squares, rows, negative, zero), extent, largest = arms[arm.cell]
        table[arm.name] = {
            "rows": int(rows),
            "ess": total**2 / squares,
            "smallest_share": extent.low / total,
            "largest_share": extent.high / total,
            f"top_{LARGEST}_share": largest.scores.sum() / total,
            "zero": int(zero),
            "negative": int(negative),
        }
    return pd.DataFrame.from_dict(table, orient="index").rename_axis("arm")


def row_weights(fit: Fit) -> Any:
    """Each arm sums to one, unless that would change what the weights estimate."""
    (arms, target), solutions, weight = _totals(fit), fit.system.solutions, fit.weight
    totals = {cell: sums[0][0] for cell, sums in arms.items()}
    equal = np.allclose(list(totals.values()), next(iter(totals.values())), rtol=1e-9, atol=0)
    if not fit.setup.method.normalize or not (equal or regressors_of_arms(fit.rows) is not None):
        totals = dict.fromkeys(totals, target)

    def shares(block: Block) -> Array | None:
        if block.cell not in totals:
            return None
        return block.weight * weight(State(block, solutions)).value / totals[block.cell]

    return fit.rows.per_row(shares, ["weight"], 0.0)["weight"]


def propensity_model(fit: Fit) -> tuple[Weighting, Rows, Solutions]:
    """An arm's tilt also undoes its gaps, so the chance of treatment needs tilts that do not."""
    weighting, problem = fit.setup.weighting, fit.setup.weighting.problem
    by_tilts = weighting.tilts and weighting.likelihoods is None and problem.goal_design == BALANCE
    if not (by_tilts and len(problem.groups) > 1 and not all(c.complete for c in problem.cells)):
        return weighting, fit.rows, fit.system.solutions
    cells: dict[Cell, Any] = {}
    for cell, tally in problem.cells.items():
        cells = add(cells, {Cell(cell.group, True): tally})
    whole = plan(replace(problem, cells={c: Tally(*t) for c, t in cells.items()}), fit.setup.method)
    rows = fit.rows.map(lambda block: replace(block, cell=Cell(block.cell.group, True)))
    return whole, rows, whole.solve(rows, fit.choices.settings, {})


def row_propensity(fit: Fit) -> Any:
    weighting, rows, solutions = propensity_model(fit)
    if (found := weighting.propensity()) is None:
        return None
    (names, chances), design = found, weighting.problem.propensity_design

    def values(block: Block) -> Array | None:
        return chances(State(block, solutions)) if design in block.arrays else None

    if len(names) > 1:
        return rows.per_row(values, names, np.nan)
    return rows.per_row(values, ["propensity"], np.nan)["propensity"]
