"""A problem says which rows form each arm, and what population they must represent."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import Any, NamedTuple

from ..blocks.block import Array, Cell
from ..data.basis import Basis

# The blocks' arrays that weighting reads.
BALANCE, PROPENSITY, KNOWN, EMPHASIS, GOAL = "balance", "propensity", "known", "emphasis", "goal"


class Target(Enum):
    """Target populations other than a set of groups."""

    # All rows, weighted by the known function g(x) in EMPHASIS.
    WEIGHTED = auto()
    OVERLAP = auto()
    # Known means, in GOAL.
    MEANS = auto()
    # Group 0's first wave and group 1's second wave, in GOAL.
    REFRESHMENT = auto()


class Arm(NamedTuple):
    """The complete rows of one group."""

    name: str
    group: int
    detail: str = ""

    @property
    def title(self) -> str:
        return f"{self.name} ({self.detail})" if self.detail else self.name

    @property
    def cell(self) -> Cell:
        return Cell(self.group, True)


class Tally(NamedTuple):
    rows: int
    weight: float
    # The rows that are in the domain.
    inside: int


@dataclass(frozen=True)
class Terms:
    """A design's columns, with any others worth naming when balance fails, as mixes of them."""

    basis: Basis
    implied: Mapping[str, Array] = field(default_factory=dict)
    levels: Mapping[str, list[Any]] = field(default_factory=dict)


@dataclass(frozen=True)
class Problem:
    groups: Sequence[str]
    arms: Sequence[Arm]
    target: frozenset[int] | Target
    cells: Mapping[Cell, Tally]
    terms: Mapping[str, Terms]
    # What else to try if an arm cannot be balanced.
    advice: str = ""

    @property
    def n_rows(self) -> int:
        return sum(tally.rows for tally in self.cells.values())

    @property
    def propensity_design(self) -> str:
        return PROPENSITY if PROPENSITY in self.terms else BALANCE

    @property
    def goal_design(self) -> str:
        """The array whose mean over the target the balance terms must match."""
        return GOAL if self.target in (Target.MEANS, Target.REFRESHMENT) else BALANCE

    @property
    def target_groups(self) -> frozenset[int]:
        if isinstance(self.target, frozenset):
            return self.target
        return frozenset([0] if self.target is Target.REFRESHMENT else range(len(self.groups)))

    def weight_of(self, groups: frozenset[int]) -> float:
        return sum(tally.weight for cell, tally in self.cells.items() if cell.group in groups)

    def has_gaps(self, arm: Arm) -> bool:
        return Cell(arm.group, False) in self.cells

    def is_its_own_target(self, arm: Arm) -> bool:
        plain = isinstance(self.target, frozenset) or self.target is Target.REFRESHMENT
        return plain and self.target_groups == {arm.group} and not self.has_gaps(arm)
