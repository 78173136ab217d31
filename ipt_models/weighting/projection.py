"""Weights that are linear in the terms: regressions, and the stages that only scale."""

from typing import Any

import numpy as np

from ..blocks.block import CONSTANT, Array, Cell
from ..blocks.rows import Rows
from ..engine.dual import ZERO, Dual
from ..engine.stage import (
    Equation,
    RowFunction,
    Settings,
    Solutions,
    Stage,
    State,
)
from .balancing import Aim, Balancing, nothing, only_in, unity
from .leeway import Bounds


class Projection(Balancing):
    """w = base − rate·t′b: the weights behind a regression of the moments on t.

    `spread` replaces `rate` in the stage's own equations, for a regression that is not confined
    to the arm's rows.
    """

    linear = signed = True
    advice = (
        "Some weights are so large that rounding swamps the balance, so overlap is poor. "
        "Try fewer or less extreme terms."
    )

    def __init__(
        self,
        name: str,
        aim: Aim,
        base: RowFunction = nothing,
        rate: RowFunction = unity,
        spread: RowFunction | None = None,
        design: str | None = None,
    ) -> None:
        super().__init__(name, aim, design)
        self.base, self.rate, self.spread = (
            only_in(self.cells, base),
            only_in(self.cells, rate),
            spread,
        )
        self.sign = -1 if base is nothing else 1

    def _adjusted(self, state: State, rate: Dual) -> Dual:
        return self.base(state) - (ZERO if rate is ZERO else rate * state.indexes(self)[0])

    def weight(self, state: State) -> Dual:
        def bounded() -> Dual:
            weight = self._adjusted(state, self.rate(state))
            return (
                self.bounds.clip(weight, self.mean(state))
                if self.bounds and weight is not ZERO
                else weight
            )

        return state.once(self, bounded)

    def bound(self, bounds: Bounds, mean: RowFunction) -> None:
        super().bound(bounds, mean)
        # From zero every row would start at a bound.
        step = self.aim.step
        self.linear, self.intercepts = (
            False,
            -step.weight_of(step.target_groups) / step.tallies[self.aim.arm.role].weight,
        )

    def range(self, state: State, typical: float) -> tuple[Any, Any]:
        # The program needs a finite floor, and no usable weight comes near this one.
        return -100 * typical, np.inf

    def supplied(self, state: State) -> Dual:
        return self._adjusted(state, self.spread(state)) if self.spread else self.weight(state)

    def enters(self, cell: Cell) -> bool:
        return cell in (self.aim.step.roles if self.spread else self.cells)

    def diagnose(self, rows: Rows, solutions: Solutions, settings: Settings) -> None:
        def free(state: State) -> Array:
            return np.broadcast_to(self.rate(state).value, len(state.block)) != 0

        self._diagnose(rows, solutions, settings, self.base, free)


class KnownTotal(Stage):
    """The factor that brings the sampling weights to a known total."""

    linear = True

    def __init__(self, name: str, total: float) -> None:
        super().__init__(name, CONSTANT, None, 1.0)
        self.known = total

    def equations(self, state: State) -> list[Equation]:
        return [Equation(-state.indexes(self)[0], CONSTANT)]

    def enters(self, cell: Cell) -> bool:
        return True

    def mass(self, state: State) -> Any:
        return 1.0


def rescaling(name: str, aim: Aim, weight: RowFunction) -> Projection:
    """The stage that scales an arm's weights to the target's total."""
    return Projection(name, aim, base=weight, rate=weight, design=CONSTANT)
