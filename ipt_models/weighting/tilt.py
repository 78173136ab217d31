"""The tilt: weights that are a link's odds, and so never negative under the usual links."""

from typing import Any

import numpy as np

from ..blocks.block import Array
from ..blocks.rows import Rows
from ..engine.dual import ONE, ZERO, Dual
from ..engine.stage import (
    LIMIT,
    RowFunction,
    Settings,
    Solutions,
    State,
)
from .balancing import Aim, Balancing, nothing, only_in, unity
from .links import Link

NO_WEIGHT = 1 / np.sqrt(LIMIT)


class Tilt(Balancing):
    """w = base·(floor + (1 − G)/G), with G at offset + t′δ: 1/G, or the odds if `floor` is 0."""

    def __init__(
        self,
        name: str,
        aim: Aim,
        link: Link,
        *,
        flip: bool,
        floor: bool,
        ratio: float | None = None,
        base: RowFunction = unity,
        offset: RowFunction = nothing,
    ) -> None:
        """`flip` makes G the chance of not being in the arm. `ratio`, roughly the mean of w/base,
        gives the start."""
        self.link, self.sign = (link.flipped(), -1) if flip else (link, 1)
        intercept = 0.0 if ratio is None else self.link.quantile(1 / (ratio + (not floor)))
        super().__init__(name, aim, intercept=intercept)
        self.floor, self.base, self.offset = ONE if floor else ZERO, base, offset
        # A known factor of the odds.
        self.odds_factor: RowFunction = unity

    def index(self, state: State) -> Dual:
        offset = self.offset(state)
        return state.indexes(self)[0] + (offset if self.sign > 0 else -offset)

    def _live_index(self, state: State, base: Dual) -> Dual:
        """Rows with no base weight go to the limit, where their odds cannot overflow."""
        index = self.index(state)
        if base is ONE or np.min(base.value) > NO_WEIGHT:
            return index
        return Dual(np.where(base.value > NO_WEIGHT, index.value, LIMIT), index.slopes)

    def _floor_and_excess(self, state: State, shift: Dual = ZERO) -> tuple[Dual, Dual]:
        base = self.base(state)
        index = self._live_index(state, base) + shift
        return base * self.floor, base * self.odds_factor(state) * index.through(
            self.link.odds_against
        )

    def shifted(self, state: State, shift: Dual) -> Dual:
        """The weight of an arm's row, with `shift` added to its index."""
        floor, excess = self._floor_and_excess(state, shift)
        return floor + excess

    def supplied(self, state: State) -> Dual:
        return self._less(state, ZERO)

    def surplus(self, state: State) -> Dual:
        return self._less(state, self.aim.target(state))

    def _less(self, state: State, amount: Dual) -> Dual:
        if state.cell not in self.cells:
            return -amount
        floor, excess = state.once(self, lambda: self._floor_and_excess(state))
        if self.bounds:
            return self.bounds.clip(floor + excess, self.mean(state)) - amount
        # The floor often cancels exactly, which keeps the digits of a tiny excess.
        return floor - amount + excess

    def probability(self, state: State) -> Dual:
        """The implied chance of being in the arm."""
        return self.index(state).through(self.link.probability)

    def margins(self, state: State) -> tuple[Array, Array]:
        return self._live_index(state, self.base(state)).value[None], np.ones((1, 1))

    @property
    def _least(self) -> Dual:
        with np.errstate(all="ignore"):
            lowest = self.floor.value + self.link.odds_against(np.array([LIMIT]))[0][0]
        # A link whose G grows without bound has odds of −1 at its limit.
        return Dual(float(np.round(lowest)) if np.isfinite(lowest) else self.floor.value - 1)

    def range(self, state: State, typical: float) -> tuple[Any, Any]:
        base = self.base(state).value
        return base * self._least.value, np.where(
            base > NO_WEIGHT, np.inf, base * self._least.value
        )

    def diagnose(self, rows: Rows, solutions: Solutions, settings: Settings) -> None:
        least = self._least

        def free(state: State) -> Array:
            base = np.broadcast_to(self.base(state).value, len(state.block))
            return base > NO_WEIGHT

        floor = only_in(self.cells, lambda state: self.base(state) * least)
        self._diagnose(rows, solutions, settings, floor, free)
