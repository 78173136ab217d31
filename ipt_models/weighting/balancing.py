"""Stages that choose an arm's weights w so that Σ s·w·t = Σ s·g·t, the target's total."""

from abc import abstractmethod
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..blocks.block import CONSTANT, Array, Block, Cell, SameRow
from ..blocks.matrices import Repeated, written_out
from ..blocks.products import gram
from ..blocks.rows import Rows
from ..engine.dual import ONE, ZERO, Dual
from ..engine.stage import (
    LIMIT,
    Allowance,
    Equation,
    RowFunction,
    Settings,
    Solutions,
    Stage,
    State,
)
from ..errors import OverlapError, listing
from .leeway import Bounds
from .links import Link
from .overlap import Shortfall, cannot_represent, refuse_if_unreachable
from .problem import Arm, Step
from .reach import NIL, Excess, least_excess

NO_WEIGHT = 1 / np.sqrt(LIMIT)


def nothing(state: State) -> Dual:
    return ZERO


def unity(state: State) -> Dual:
    return ONE


def only_in(cells: Collection[Cell], function: RowFunction) -> RowFunction:
    return lambda state: function(state) if state.cell in cells else ZERO


def product(first: RowFunction, second: RowFunction) -> RowFunction:
    """`second` is asked only where `first` is not zero."""

    def both(state: State) -> Dual:
        return ZERO if (value := first(state)) is ZERO else value * second(state)

    return first if second is unity else both


def in_domain(function: RowFunction) -> RowFunction:
    return lambda state: function(state) if state.block.inside else ZERO


@dataclass(frozen=True)
class Aim:
    """The arm to weight, and the target's own weights g."""

    step: Step
    arm: Arm
    target: RowFunction


class Balancing(Stage):
    # The sign that turns the coefficients into those of the papers.
    sign = 1

    def __init__(
        self, name: str, aim: Aim, design: str | None = None, intercept: float = 0.0
    ) -> None:
        """`design` is CONSTANT for a stage that only scales, and otherwise the step's terms."""
        terms = aim.step.balance
        super().__init__(name, design or terms.key, None if design else terms.basis, intercept)
        self.aim, self.cells = aim, aim.step.cells_of(aim.arm.role)
        self.goal = design or aim.step.goal
        # Whether a tolerance and bounds would apply to it; each column's tolerance; and the
        # bounds, which are multiples of `mean`.
        self.takes_leeway = False
        self.widths: Array | None = None
        self.bounds: Bounds | None = None
        self.mean: RowFunction = unity

    def bound(self, bounds: Bounds, mean: RowFunction) -> None:
        self.bounds, self.mean = bounds, mean

    @abstractmethod
    def supplied(self, state: State) -> Dual:
        """What a row adds to the left side; on the arm's rows this is usually its weight."""

    def enters(self, cell: Cell) -> bool:
        return cell in self.cells

    def mass(self, state: State) -> Any:
        return self.aim.target(state).value

    def surplus(self, state: State) -> Dual:
        return self.supplied(state) - self.aim.target(state)

    def equations(self, state: State) -> list[Equation]:
        if self.goal == self.design:
            both = [Equation(self.surplus(state), self.design)]
        else:
            wanted = self.aim.target(state)
            both = [Equation(self.supplied(state), self.design), Equation(-wanted, self.goal)]
        if (slack := state.solutions[self.name].slack) is not None:
            both.append(Equation(-self.aim.target(state), SameRow(partial(Repeated, slack.left))))
        return [equation for equation in both if equation.factor is not ZERO]

    def _standardised(self, rows: Rows, solutions: Solutions) -> tuple[Array, Array]:
        """The constant and each term in standard deviations, in the basis; and the target's
        total."""
        step = self.aim.step

        def sums(block: Block) -> Any:
            if (factor := self.aim.target(State(block, solutions))) is ZERO:
                return None
            weight, design = block.weight * factor.value, block[self.goal]
            return weight @ design, gram(design, weight, design)

        (wanted, products), basis = rows.total(sums), step.balance.basis
        centre, centred = np.split(written_out(basis.loadings)[:, 1:], [1])
        centred = np.pad(centred, [(1, 0), (0, 0)])
        variances = (centred * (products @ centred)).sum(axis=0) / wanted[0] - (
            wanted @ centred / wanted[0]
        ) ** 2
        units = step.target.units(variances, basis.spread[1:], centre[0])
        return np.hstack([np.eye(self.size, 1), centred / units]), wanted

    def allowance(self, rows: Rows, solutions: Solutions) -> Allowance | None:
        return (
            None
            if self.widths is None
            else Allowance(self._standardised(rows, solutions)[0], self.widths)
        )

    @abstractmethod
    def range(self, state: State, typical: float) -> tuple[Any, Any]:
        """The least and greatest weight of an arm's row, without bounds."""

    def excess(
        self, rows: Rows, solutions: Solutions, exact: bool = False
    ) -> Callable[[Bounds | None, bool], Excess]:
        """Under any bounds, by how much the best weights miss the tolerance, or `exact` balance."""
        columns, wanted = self._standardised(rows, solutions)
        widths = np.zeros(columns.shape[1]) if exact or self.widths is None else self.widths
        typical = wanted[0] / self.aim.step.tallies[self.aim.arm.role].weight

        def limits(bounds: Bounds | None, block: Block) -> Any:
            if block.cell not in self.cells:
                return None
            state = State(block, solutions)
            ends = [np.broadcast_to(end, len(block)) for end in self.range(state, typical)]
            return tuple(
                np.clip(ends, *np.multiply(bounds, np.max(self.mean(state).value)))
                if bounds
                else ends
            )

        return lambda bounds, verdict_only: least_excess(
            rows, self.design, columns, wanted, partial(limits, bounds), widths, verdict_only
        )

    def _diagnose_leeway(self, rows: Rows, solutions: Solutions) -> None:
        found, step, arm = (
            self.excess(rows, solutions)(self.bounds, False),
            self.aim.step,
            self.aim.arm,
        )
        if found.least > NIL:
            pulls = np.abs(found.plane[1:])
            terms = [step.balance.basis.names[1 + j] for j in np.argsort(-pulls) if pulls[j] > 1e-9]
            within = " and ".join(
                [f"the bounds {self.bounds}"] * bool(self.bounds)
                + ["the tolerance"] * (self.widths is not None)
            )
            proof = (
                f"any weights leave {'one of ' * (len(terms) > 1)}{listing(terms)} at least "
                f"{found.least:.2g} standard deviations "
                f"{'out of balance' if self.widths is None else 'beyond its tolerance'}"
                if terms and np.isfinite(found.least)
                else "no weights reach its total"
            )
            raise OverlapError(
                f"{cannot_represent(step, arm)} within {within}: {proof}.", terms, arm.name
            )

    def _diagnose(
        self, rows: Rows, solutions: Solutions, settings: Settings, least: RowFunction, free: Any
    ) -> None:
        """Test if rows that are `free` to rise above their `least` weight can meet the target."""

        def totals(block: Block) -> Any:
            state = State(block, solutions)
            return tuple(
                None if factor is ZERO else (block.weight * factor.value) @ block[design]
                for factor, design in (
                    (self.aim.target(state), self.goal),
                    (least(state), self.design),
                )
            )

        # A large factor's levels are too many for the program, so only its plain failures are
        # shown.
        if (self.bounds or self.widths is not None) and not self.absorbed:
            self._diagnose_leeway(rows, solutions)
        elif self.design != CONSTANT:
            wanted, given = rows.total(totals)
            shortfall = Shortfall(
                wanted, wanted if given is None else wanted - given, isinstance(self, Projection)
            )
            refuse_if_unreachable(
                rows,
                self.aim.step,
                self.aim.step.balance,
                self.aim.arm,
                lambda block: block[self.design][free(State(block, solutions))],
                shortfall,
                settings,
            )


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


class Projection(Balancing):
    """w = base − rate·t′b: the weights behind a regression of the moments on t.

    `spread` replaces `rate` in the stage's own equations, for a regression that is not confined
    to the arm's rows.
    """

    linear = True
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
