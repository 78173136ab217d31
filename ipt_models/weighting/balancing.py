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
from ..data.basis import split_centre
from ..engine.dual import ONE, ZERO, Dual
from ..engine.stage import (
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
from .narrow_bounds import refuse_levels_beyond, refuse_mix_beyond
from .overlap import Shortfall, cannot_represent, refuse_if_unreachable
from .problem import Arm, Step
from .reach import NIL, Excess, least_excess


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
    design: str
    # The sign that turns the coefficients into those of the papers.
    sign = 1
    # Whether its weights may be negative.
    signed = False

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
        self.advice = f"The bounds {bounds} may be too narrow. Widen them, or try fewer terms."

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
            both.append(
                Equation(
                    -self.aim.target(state), SameRow(lambda block: Repeated(slack.left, len(block)))
                )
            )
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
        centre, spread = basis.measured(rows, step.balance.key)
        centred = written_out(split_centre(basis.loadings[:, 1:])[1])
        variances = (centred * (products @ centred)).sum(axis=0) / wanted[0] - (
            wanted @ centred / wanted[0]
        ) ** 2
        units = step.target.units(variances, spread[1:], centre[1:])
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

    def _limits(
        self, solutions: Solutions, total: float, bounds: Bounds | None, block: Block
    ) -> Any:
        """The least and greatest weight of each row, if it is in the arm."""
        if block.cell not in self.cells:
            return None
        state, typical = (
            State(block, solutions),
            total / self.aim.step.tallies[self.aim.arm.role].weight,
        )
        ends = [np.broadcast_to(end, len(block)) for end in self.range(state, typical)]
        return tuple(
            np.clip(ends, *np.multiply(bounds, np.max(self.mean(state).value))) if bounds else ends
        )

    def excess(
        self, rows: Rows, solutions: Solutions, exact: bool = False
    ) -> Callable[[Bounds | None, bool], Excess]:
        """Under any bounds, by how much the best weights miss the tolerance, or `exact` balance."""
        columns, wanted = self._standardised(rows, solutions)
        widths = np.zeros(columns.shape[1]) if exact or self.widths is None else self.widths
        limits = partial(self._limits, solutions, wanted[0])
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

    def _diagnose_bounds(
        self, bounds: Bounds, rows: Rows, solutions: Solutions, wanted: Array
    ) -> None:
        case = bounds, rows.only(self.enters), self.aim.step, self.aim.arm, wanted
        refuse_levels_beyond(*case, lambda block: self.mean(State(block, solutions)).value)
        limits = partial(self._limits, solutions, wanted[0], bounds)
        # Weights fall as their index rises.
        refuse_mix_beyond(*case, limits, -solutions[self.name].coefs[0])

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

        if (self.bounds or self.widths is not None) and not self.absorbed:
            self._diagnose_leeway(rows, solutions)
        elif self.design != CONSTANT:
            wanted, given = rows.total(totals)
            shortfall = Shortfall(wanted, wanted if given is None else wanted - given, self.signed)
            refuse_if_unreachable(
                rows,
                self.aim.step,
                self.aim.step.balance,
                self.aim.arm,
                lambda block: block[self.design][free(State(block, solutions))],
                shortfall,
                settings,
            )
            if self.bounds:
                self._diagnose_bounds(self.bounds, rows, solutions, wanted)
