"""The least imbalance that any weights within bounds can leave, by linear programming.

With many rows, the program moves whole sets of them together, and splits each set that the last
solution's dual plane cuts, until its upper and lower limits meet.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import linprog

from ..blocks.block import Array, Block
from ..blocks.matrices import sum_by_code
from ..blocks.rows import Rows
from ..blocks.sums import Range, SumsByLabel

MOST_SEPARATE_ROWS, MOST_SPLITS = 4000, 40
# An excess below this is the program's own rounding.
NIL = 1e-7
# For each of a block's rows, its least and greatest weight; None if it is not in the arm.
Limits = Callable[[Block], tuple[Array, Array] | None]


class Excess(NamedTuple):
    """Some weights miss their tolerances by no more than `most`, and all miss by `least`.

    The mix `plane` of the terms proves the second.
    """

    most: float
    least: float
    plane: Array


def least_excess(
    rows: Rows,
    key: str,
    columns: Array,
    wanted: Array,
    limits: Limits,
    widths: Array,
    verdict_only: bool = False,
) -> Excess:
    """`columns` puts the design `key` in standard deviations, and `wanted` is its target's
    total."""

    def floor(block: Block) -> Any:
        found = limits(block)
        return found and ((block.weight * found[0]) @ block[key], len(block))

    given, count = rows.total(floor)
    needed, planes = (wanted - given) @ columns / wanted[0], np.zeros((0, len(wanted)))

    def sets(block: Block) -> Any:
        if (found := limits(block)) is None:
            return None
        room = np.minimum(block.weight * (found[1] - found[0]) / wanted[0], max(needed[0], 0))
        scores, labels = planes @ block[key].T, block.positions * (count <= MOST_SEPARATE_ROWS)
        for each in scores:
            labels = 2 * labels + (each > 0)
        distinct, codes = np.unique(labels, return_inverse=True)
        sums = SumsByLabel(distinct, sum_by_code(codes, block[key], len(distinct), room))
        last = scores[-1] if len(scores) else 0 * room
        return sums, room @ last.clip(0), Range.of(np.where(room > 0, last, 0))

    found = Excess(np.inf, 0.0, np.zeros(len(needed)))
    for _ in range(MOST_SPLITS):
        sums, gain, scores = rows.total(sets)
        plane = found.plane
        least = plane @ needed - np.abs(plane) @ widths - min(gain, needed[0] * max(scores.high, 0))
        found = found._replace(least=max(least, found.least))
        if found.least >= 0.99 * found.most or (verdict_only and found.least > NIL):
            break
        if (solved := _program(sums.sums[sums.sums[:, 0] > 0] @ columns, needed, widths)) is None:
            return Excess(np.inf, np.inf, plane)
        found = Excess(solved[0], found.least, solved[1])
        if found.most <= NIL:
            break
        planes = np.vstack([planes, columns @ found.plane])
    return found


def _program(totals: Array, needed: Array, widths: Array) -> tuple[float, Array] | None:
    """Each row of `totals` is what a set adds when all its weights are at their greatest."""
    means, excess = (totals / totals[:, :1]).T, -np.ones((len(needed) - 1, 1))
    program = linprog(
        np.append(np.zeros(len(totals)), 1),
        A_ub=np.block([[means[1:], excess], [-means[1:], excess]]),
        b_ub=np.r_[needed[1:] + widths[1:], widths[1:] - needed[1:]],
        A_eq=np.append(means[0], 0)[None],
        b_eq=needed[:1],
        bounds=np.column_stack([np.zeros(len(totals) + 1), np.append(totals[:, 0], np.inf)]),
        options={"presolve": False},
    )
    if program.status:
        return None
    above, below = np.split(program.ineqlin.marginals, 2)
    return program.fun, np.r_[program.eqlin.marginals, above - below]
