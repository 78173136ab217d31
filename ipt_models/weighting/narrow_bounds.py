"""Proofs that bounds are too narrow beside a large factor, whose levels are too many for a linear
program."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..blocks.sums import Range
from ..errors import OverlapError
from .leeway import Bounds
from .levels import level_totals
from .overlap import cannot_represent
from .problem import Arm, Step
from .reach import NIL, Limits


def refuse_levels_beyond(
    bounds: Bounds, rows: Rows, step: Step, arm: Arm, wanted: Array, mean: Callable[[Block], Any]
) -> None:
    """The mean weight that each level needs must be within the bounds. `rows` are the arm's."""
    basis: Any = step.balance.basis
    needed, key = level_totals(wanted, basis.scales), step.balance.key
    held = rows.total(lambda b: np.bincount(b[key].codes, b.weight * mean(b), len(needed)))
    means = np.round(needed[held > 0] / held[held > 0], 7) + 0.0
    if count := int(((means < bounds.low) | (means > bounds.high)).sum()):
        raise OverlapError(
            f"{cannot_represent(step, arm)} within the bounds {bounds}: the levels of "
            f"{basis.factor} need mean weights from {means.min():.3g} to {means.max():.3g}, "
            f"with {count:,} outside.",
            [basis.factor],
            arm.name,
        )


def refuse_mix_beyond(
    bounds: Bounds, rows: Rows, step: Step, arm: Arm, wanted: Array, limits: Limits, mix: Array
) -> None:
    """With no solution, the coefficients run off along a `mix` of terms that proves it: even with
    every weight at the limit that helps, that mix falls short of the target's."""
    basis: Any = step.balance.basis
    needed, key = level_totals(wanted, basis.scales), step.balance.key

    def highest(block: Block) -> Range:
        found = np.full(len(needed), -np.inf)
        np.maximum.at(found, block[key].codes, mix @ block[key].T)
        return Range(found, found)

    # The levels' totals are fixed, so scores may be shifted by level. With no upper bound they must
    # be, or any positive score would reach any target.
    shifts = np.zeros(len(needed))
    if np.isinf(bounds.high):
        shifts = np.nan_to_num(rows.total(highest).high, neginf=0)
        shifts += 1e-12 * np.abs(shifts).max()

    def reach(block: Block) -> tuple[float, float]:
        scores, ends = mix @ block[key].T - shifts[block[key].codes], limits(block)
        assert ends is not None
        best = block.weight * np.where(scores > 0, ends[1], ends[0]) * scores
        return best.sum(), np.abs(best).sum()

    most, size = rows.total(reach)
    if most + NIL * size < mix @ wanted - shifts @ needed:
        pulls = np.abs(basis.to_user @ mix) * basis.spread
        pulls[basis.span] = 0
        term = basis.names[pulls.argmax()]
        raise OverlapError(
            f"{cannot_represent(step, arm)} within the bounds {bounds}: no weights balance both "
            f"the levels of {basis.factor} and the other terms, above all {term!r}.",
            [term, basis.factor],
            arm.name,
        )
