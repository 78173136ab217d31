"""A stage: equations that are per-row numbers times rows of a design, in linear indexes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..blocks.block import Array, Block, Cell, SameRow
from ..blocks.products import gram, placed
from ..blocks.rows import Rows
from ..blocks.sums import add
from ..data.basis import Basis
from ..data.evaluation import MOST_TERMS
from ..errors import DataError
from .curvature import Curvature, Eliminated
from .dual import Dual

# An index that stands for infinity: every link has reached its limit, and its square is finite.
LIMIT = 1e150
# A row moves along a unit direction if its index changes by more than rounding can explain.
MOVES = 1e-8


@dataclass(frozen=True)
class Settings:
    maxiter: int = 100
    tol: float = 1e-10
    # Whether to polish a solution beyond `tol`, and to find the terms at fault in a failure.
    thorough: bool = True
    # The stages that are known to have a solution, however slow the search.
    solvable: tuple[str, ...] = ()


class Allowance(NamedTuple):
    """A stage's equations, per unit of mass and along each of `columns`, may miss by its width."""

    columns: Array
    widths: Array


class Slack(NamedTuple):
    """A solution within an allowance: its `coefs` on those columns, the `span` of the ones that
    bind, and what is `left` of the equations per unit of `mass`."""

    coefs: Array
    span: Array
    left: Array
    mass: float


@dataclass(frozen=True)
class Solution:
    """A row of `coefs` for each index. Along each of `limits` they have gone to infinity."""

    coefs: Array
    limits: tuple[Array, ...] = ()
    # Near these coefficients, to save a search that starts from them its first Hessian.
    curvature: Curvature | None = None
    slack: Slack | None = None

    def indexes(self, design: Array) -> Array:
        indexes = self.coefs @ design.T
        for direction in self.limits:
            push = direction @ design.T
            free = np.abs(indexes) < LIMIT
            if len(push) == 1:
                indexes = np.where(free & (np.abs(push) > MOVES), np.sign(push) * LIMIT, indexes)
            else:
                # Several indexes compete, and only the lead over the others matters.
                lead = np.where(free, push, -np.inf).max(axis=0)
                indexes = np.where(push < lead - MOVES, -LIMIT, indexes)
        return indexes


Solutions: TypeAlias = Mapping[str, Solution]


class State:
    """One block at given coefficients. The indexes of `varying` stages carry derivatives."""

    __slots__ = ("_known", "block", "cell", "solutions", "varying")

    def __init__(self, block: Block, solutions: Solutions, varying: Collection[str] = ()) -> None:
        self.block, self.cell = block, block.cell
        self.solutions, self.varying = solutions, varying
        self._known: dict[Any, Any] = {}

    def indexes(self, stage: "Stage") -> list[Dual]:
        if (known := self._known.get(stage.name)) is None:
            values, varies = self._index_values(stage), stage.name in self.varying
            known = self._known[stage.name] = [
                Dual(values[j], {(stage.name, j): 1.0} if varies else None)
                for j in range(stage.width)
            ]
        return known

    def _index_values(self, stage: "Stage") -> Array:
        """Later stages, the moment and the covariance all come back to the same solution."""
        solution = self.solutions[stage.name]
        seen, values = self.block.last_indexes.get(stage.name, (None, None))
        if values is None or seen is not solution:
            values = solution.indexes(self.block[stage.design])
            values.flags.writeable = False
            self.block.last_indexes[stage.name] = solution, values
        return values

    def once(self, key: Any, compute: Callable[[], Any]) -> Any:
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]


RowFunction: TypeAlias = Callable[[State], Dual]


class Equation(NamedTuple):
    """Adds `factor` times a row of `design` to the equations for one of the stage's indexes."""

    factor: Dual
    design: str | SameRow
    number: int = 0


class Stage(ABC):
    """Its equations are the gradient of an objective that is concave in its own coefficients.

    The first column of its design is the constant, and `intercepts` start the search.
    """

    width = 1
    linear = False
    # Added to the sum of its equations. Rows' influence then no longer averages zero.
    known = 0.0
    advice = "Try fewer or less extreme terms."

    def __init__(
        self, name: str, design: str | SameRow, basis: Basis | None, intercepts: Any = 0.0
    ) -> None:
        """Without a `basis`, the design is just the constant."""
        self.name, self.design, self.intercepts = name, design, intercepts
        self.size, self.absorbed, self.rounding = (
            (basis.size, basis.absorbed, basis.rounding) if basis else (1, 0, 1.0)
        )

    @property
    def levels(self) -> Array:
        """For each index, the places of a large factor's coefficients."""
        return np.arange(self.width * self.size).reshape(self.width, -1)[
            :, self.size - self.absorbed :
        ]

    def curvature(self, matrix: Any, least: float = 3e-15) -> Curvature:
        least *= self.rounding * np.sqrt(self.width * (self.size - self.absorbed))
        return Eliminated(matrix, least, self.levels) if self.absorbed else Curvature(matrix, least)

    def refuse_if_absorbing(self, purpose: str) -> None:
        """For work that needs a full matrix of all coefficients."""
        if self.absorbed > MOST_TERMS:
            raise DataError(
                f"{purpose} cannot be had beside a factor of more than {MOST_TERMS:,} levels."
            )

    def span(self, number: int) -> slice:
        """Where the coefficients, or the equations, of one index lie among the stage's."""
        return slice(number * self.size, (number + 1) * self.size)

    def start(self) -> Solution:
        coefs = np.zeros((self.width, self.size))
        coefs[:, 0] = self.intercepts
        return Solution(coefs)

    @abstractmethod
    def equations(self, state: State) -> list[Equation]: ...

    @abstractmethod
    def enters(self, cell: Cell) -> bool:
        """Whether its own coefficients enter the equations of this cell's rows."""

    @abstractmethod
    def mass(self, state: State) -> Any:
        """Each row's share of the total against which the equations are judged."""

    def margins(self, state: State) -> tuple[Array, Array]:
        """The indexes, and contrasts of them that take a row to its limit as they grow."""
        return np.array([index.value for index in state.indexes(self)]), np.ones((1, 1))

    def allowance(self, rows: Rows, solutions: Solutions) -> Allowance | None:
        """None if the equations must hold exactly."""
        return None

    def diagnose(self, rows: Rows, solutions: Solutions, settings: Settings) -> None:  # noqa: B027
        """Raise OverlapError if the equations provably have no solution."""


def chain(
    left: Array, factor: Dual, state: State, stages: Mapping[str, Stage], rows: slice, height: int
) -> dict[str, Array]:
    """The derivatives of Σ s·factor·left by the coefficients of each stage behind `factor`."""
    found: dict[str, Array] = {}
    for (name, j), slope in factor.slopes.items():
        stage = stages[name]
        part = gram(left, state.block.weight * slope, state.block[stage.design])
        found[name] = add(
            found.get(name), placed(part, (height, stage.width * stage.size), rows, stage.span(j))
        )
    return found


def stage_sums(stage: Stage, equations: Sequence[Equation], block: Block) -> Array:
    total = np.zeros((stage.width, stage.size))
    for factor, design, number in equations:
        total[number] += (block.weight * factor.value) @ block[design]
    return total.ravel()


def stage_slopes(
    stage: Stage, equations: Sequence[Equation], state: State, stages: Mapping[str, Stage]
) -> dict[str, Array] | None:
    """The derivatives of `stage_sums` by the coefficients of each varying stage."""
    slopes = None
    for factor, design, number in equations:
        if factor.slopes:
            rows, height = stage.span(number), stage.width * stage.size
            slopes = add(slopes, chain(state.block[design], factor, state, stages, rows, height))
    return slopes
