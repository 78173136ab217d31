"""The target in which a dose is uncorrelated with the balance terms, and every mean is kept."""

from dataclasses import dataclass
from typing import Any

from ..blocks.block import CONSTANT, Array, Cell
from ..engine.dual import ZERO, Dual
from ..engine.stage import Equation, Stage, State
from .links import Link
from .problem import GOAL, Arm
from .tilt import Tilt
from .weights import OwnTilts, StepWeights

# The powers of the dose, and the balance terms, each standardised.
DOSES, TERMS = "doses", "standardised terms"


def goal_rate(power: int) -> str:
    """The array that a row's goal gains for each unit of that power's mean."""
    return f"{GOAL} by dose {power}"


@dataclass(frozen=True)
class Uncorrelated(OwnTilts):
    """The terms `products` are each a power of the dose times a term, both standardised.

    The target's mean of a product is the product of the two means. In the sample that is zero, as
    GOAL has it; a refit moves it.
    """

    powers: int
    products: range

    goal = GOAL
    is_groups = False

    def tilt(self, weights: StepWeights, arm: Arm, link: Link) -> Tilt:
        step = weights.step
        weights.stages.append(means := _DoseMeans("mean dose", self.powers))
        ratio = step.weight_of(step.target_groups) / step.tallies[arm.role].weight
        tilt = _Decorrelating(
            weights.name("tilt", arm), weights.aim(arm), link, flip=False, floor=False, ratio=ratio
        )
        tilt.means = means
        return tilt

    def units(self, variances: Array, spread: Array, centre: Array) -> Array:
        # A product's mean is already a correlation.
        units = super().units(variances, spread, centre)
        units[self.products] = 1
        return units


class _DoseMeans(Stage):
    linear = True

    def __init__(self, name: str, powers: int) -> None:
        super().__init__(name, CONSTANT, None)
        self.width = powers

    def equations(self, state: State) -> list[Equation]:
        return [
            Equation(Dual(state.block[DOSES][:, j]) - mean, CONSTANT, j)
            for j, mean in enumerate(state.indexes(self))
        ]

    def enters(self, cell: Cell) -> bool:
        return True

    def mass(self, state: State) -> Any:
        return 1.0


class _Decorrelating(Tilt):
    means: _DoseMeans

    def equations(self, state: State) -> list[Equation]:
        moved = [
            Equation(ZERO - mean, goal_rate(j)) for j, mean in enumerate(state.indexes(self.means))
        ]
        return super().equations(state) + moved
