"""A problem is a list of steps. Each says which rows stand in for which, and on what terms."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from ..blocks.block import Array, Cell, Level
from ..data.basis import Basis
from ..engine.dual import ONE, ZERO, Dual
from ..engine.stage import State

# The blocks' arrays that weighting reads.
BALANCE, PROPENSITY, KNOWN, EMPHASIS, GOAL = "balance", "propensity", "known", "emphasis", "goal"


class Arm(NamedTuple):
    """The complete rows of one group."""

    name: str
    group: int
    detail: str = ""

    @property
    def title(self) -> str:
        return f"{self.name} ({self.detail})" if self.detail else self.name

    @property
    def role(self) -> Cell:
        return Cell(self.group, True)


class Tally(NamedTuple):
    rows: int
    weight: float
    # The rows that are in the domain.
    inside: int


@dataclass(frozen=True)
class Terms:
    """The blocks' design under `key`, with any other columns worth naming when balance fails."""

    key: str
    basis: Basis
    implied: Mapping[str, Array] = field(default_factory=dict)
    levels: Mapping[str, list[Level]] = field(default_factory=dict)
    spans: Mapping[str, tuple[int, int]] = field(default_factory=dict)

    @property
    def dropped(self) -> list[str]:
        """The redundant columns, with a wide term that lost them all named just once."""
        found = dict(zip(self.basis.dropped, self.basis.dropped, strict=True))
        for term, span in self.spans.items():
            columns = self.basis.names[slice(*span)]
            if len(columns) > 3 and all(name in found for name in columns):
                found |= dict.fromkeys(columns, term)
        return list(dict.fromkeys(found.values()))


class Target:
    """The population that a step's arms must represent. This one is all of the step's rows."""

    # The array whose mean over the target the arms must match, if it is not their own terms.
    goal: str | None = None
    # Whether it is defined by the propensity, which must then be fitted first.
    needs_propensity = False
    # Whether it is whole groups, with no weights of its own.
    is_groups = True
    # Whether tolerances and bounds have a meaning for it.
    takes_leeway = True
    # Whether the sampling weights' total is a known population's, and not just an estimate of it.
    has_known_total = False

    def groups(self, step: "Step") -> frozenset[int]:
        """The groups whose rows are in it."""
        return frozenset(range(len(step.groups)))

    def emphasis(self, state: State) -> Dual:
        """The known weight g of a row of those groups."""
        return ONE

    def density(self, step: "Step", chance: Callable[[int], Dual], state: State) -> Dual:
        """Its density relative to that of all rows, up to a constant, from each group's chance."""
        groups = sorted(self.groups(step))
        whole = len(groups) == len(step.groups)
        return self.emphasis(state) if whole else reduce(add, map(chance, groups))

    def units(self, variances: Array, spread: Array, centre: Array) -> Array:
        """The standard deviations that measure imbalance: its own, or else those of all rows.

        Known means come with no variance, and a term may be constant in the target.
        """
        varies = (variances > 1e-12 * spread**2) & (not self.goal)
        unit = np.where(varies, np.sqrt(np.abs(variances)), spread)
        return np.where(unit > 1e-13 * np.abs(centre), unit, np.inf)

    def imbalance(self, differences: Array) -> Array:
        """What to report for each term, from every arm's difference from the target."""
        return np.abs(differences)


@dataclass(frozen=True)
class Step:
    """Each of `arms` is weighted to represent `target` on the `balance` terms."""

    groups: Sequence[str]
    arms: Sequence[Arm]
    target: Target
    balance: Terms
    propensity: Terms
    cells: Mapping[Cell, Tally]
    # The group of each cell that takes part, and whether its rows are complete for this step.
    roles: Mapping[Cell, Cell]
    name: str = ""
    # Its rows start from the weights that this many of the problem's steps give them.
    after: int = 0
    # What else to try if an arm cannot be balanced.
    advice: str = ""
    # The Method that weighs it, if that is not the call's.
    method: Any = None
    # The arm that it is confined to, if there are others.
    part: str = ""
    # Further columns for its row in the table of patterns.
    facts: Mapping[str, Any] = field(default_factory=dict)

    def within(self, arm: Arm) -> "Step":
        """The step in which an arm's complete rows stand in for its incomplete ones."""
        roles = {
            c: Cell(0, role.complete) for c, role in self.roles.items() if role.group == arm.group
        }
        part = arm.name * (len(self.arms) > 1)
        return replace(
            self,
            groups=[arm.name],
            arms=[arm._replace(group=0)],
            target=Target(),
            roles=roles,
            part=part,
        )

    @cached_property
    def tallies(self) -> dict[Cell, Tally]:
        """By role."""
        found: dict[Cell, Tally] = {}
        for cell, role in self.roles.items():
            so_far = found.get(role, (0, 0.0, 0))
            found[role] = Tally(*map(add, so_far, self.cells[cell]))
        return dict(sorted(found.items()))

    def cells_of(self, role: Cell) -> frozenset[Cell]:
        return frozenset(cell for cell, own in self.roles.items() if own == role)

    @property
    def goal(self) -> str:
        return self.target.goal or self.balance.key

    @cached_property
    def target_groups(self) -> frozenset[int]:
        return self.target.groups(self)

    def in_target(self, state: State) -> Dual:
        """The target's weights g, where they need no model."""
        role = self.roles.get(state.cell)
        inside = role is not None and role.group in self.target_groups
        return self.target.emphasis(state) if inside else ZERO

    def weight_of(self, groups: frozenset[int]) -> float:
        return sum(tally.weight for role, tally in self.tallies.items() if role.group in groups)

    def stage_name(self, kind: str, detail: str = "") -> str:
        details = ", ".join(filter(None, [self.name, self.part, detail]))
        return f"{kind} ({details})" if details else kind

    def has_gaps(self, arm: Arm) -> bool:
        return Cell(arm.group, False) in self.tallies

    def is_its_own_target(self, arm: Arm) -> bool:
        alone = self.target.is_groups and self.target_groups == {arm.group}
        return alone and not self.has_gaps(arm)


@dataclass(frozen=True)
class Problem:
    """`whole` says where the `steps` must end: the arms that the model sees, and their target."""

    whole: Step
    steps: Sequence[Step]
    # The steps whose targets make up the whole's, if any do.
    leads: Sequence[int] = (0,)
    # Further stages, each with a `factor` that multiplies the final weights.
    stabilisers: Sequence[Any] = ()

    @classmethod
    def of(cls, step: Step) -> "Problem":
        return cls(step, [step])

    @property
    def arms(self) -> Sequence[Arm]:
        return self.whole.arms

    @property
    def groups(self) -> Sequence[str]:
        return self.whole.groups

    @property
    def is_sequence(self) -> bool:
        """Whether each step compares groups of its own, which the whole then pools."""
        return len(self.steps[0].groups) > len(self.groups)

    @property
    def n_rows(self) -> int:
        return sum(tally.rows for tally in self.whole.cells.values())

    def tally(self, arm: Arm) -> Tally:
        return self.whole.tallies[arm.role]

    @cached_property
    def arm_of(self) -> dict[Cell, Arm]:
        return {cell: arm for arm in self.arms for cell in self.whole.cells_of(arm.role)}
