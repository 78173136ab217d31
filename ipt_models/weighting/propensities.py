"""The chance that a row is in an arm: that it is in the arm's group, and that it is complete."""

from typing import Any

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..engine.dual import ONE, ZERO, Dual
from ..engine.stage import Settings, Solution, Solutions, State
from ..engine.system import solve_stages
from ..errors import DataError
from .likelihood import Binary, Likelihood, Multinomial
from .links import LOGIT, Link
from .overlap import Shortfall, refuse_if_unreachable
from .problem import KNOWN, Arm, Step

NIL = 1e-100


class Propensities:
    """Holds the likelihoods. A `known` propensity replaces that of the groups, or of response if
    there is just one group."""

    def __init__(self, step: Step, link: Link, known: bool, response: bool = True) -> None:
        self.step, self.link, self.known = step, link, known
        self.assignment: Likelihood | None = None
        self.responses: dict[int, Binary] = {}
        groups = len(step.groups)
        if groups > 2 and (known or link is not LOGIT):
            argument = "known_propensity" if known else f"link={link.name!r}"
            raise DataError(
                f"With {groups} groups the propensity is a multinomial logit, so {argument} cannot "
                'be used with this method. method="ipt" takes any link.'
            )
        classes = {cell: role.group for cell, role in step.roles.items()}
        name = step.stage_name("propensity")
        if groups == 2 and not known:
            self.assignment = Binary(name, step, classes, link)
        elif groups > 2:
            self.assignment = Multinomial(name, step, classes)
        for arm in step.arms if response and (groups > 1 or not known) else ():
            if step.has_gaps(arm):
                own = name if groups == 1 else step.stage_name("response", arm.name)
                cells = {c: int(r.complete) for c, r in step.roles.items() if r.group == arm.group}
                self.responses[arm.group] = Binary(own, step, cells, link)

    @property
    def stages(self) -> list[Likelihood]:
        return [stage for stage in (self.assignment, *self.responses.values()) if stage]

    def of_group(self, state: State, group: int) -> Dual:
        if self.assignment is not None:
            return self.assignment.probability(state, group)
        if len(self.step.groups) == 1:
            return ONE
        known = state.block[KNOWN][:, 0]
        return Dual(known if group else 1 - known)

    def of_response(self, state: State, group: int) -> Dual:
        if self.known and len(self.step.groups) == 1:
            return Dual(state.block[KNOWN][:, 0])
        return self.responses[group].probability(state, 1) if group in self.responses else ONE

    def of_target(self, state: State) -> Dual:
        """The target's density relative to that of all rows, up to a constant."""
        if state.cell not in self.step.roles:
            return ZERO
        return self.step.target.density(self.step, lambda j: self.of_group(state, j), state)

    def inverse_weight(self, state: State) -> Dual:
        """The IPW weight of a complete row."""
        group = self.step.roles[state.cell].group
        own = self.step.target.is_groups and self.step.target_groups == {group}
        ratio = ONE if own else self.of_target(state) / self.of_group(state, group)
        return ratio / self.of_response(state, group)

    def solve(
        self, rows: Rows, settings: Settings, solved: dict[str, Solution], starts: Solutions
    ) -> dict[str, Solution]:
        solutions = solve_stages(self.stages, rows, settings, solved, starts)
        self._verify(rows, solutions, settings)
        return solutions

    def _verify(self, rows: Rows, solutions: Solutions, settings: Settings) -> None:
        """Raise if a likelihood separates so that some of the target has no chance of an arm."""
        if not (self.known or any(solutions[stage.name].limits for stage in self.stages)):
            return
        if self.link.name == "linear" and any(solutions[s.name].limits for s in self.stages):
            raise DataError(
                "With the linear link the likelihood has no maximum, because some rows' fitted "
                'probabilities leave [0, 1] without bound. Use link="logit".'
            )
        for arm in self.step.arms:
            self._verify_arm(arm, rows, solutions, settings)

    def _verify_arm(self, arm: Arm, rows: Rows, solutions: Solutions, settings: Settings) -> None:
        step, design = self.step, self.step.propensity.key

        def lost(block: Block) -> Any:
            if block.cell not in step.roles:
                return None
            state = State(block, solutions)
            chance = self.of_group(state, arm.group)
            if step.roles[block.cell].group == arm.group:
                chance = chance * self.of_response(state, arm.group)
            none = np.broadcast_to(np.abs(chance.value) < NIL, len(block))
            wanted = np.broadcast_to(self.of_target(state).value > NIL, len(block))
            return tuple(
                (mask.sum(), (block.weight * mask) @ block[design])
                for mask in (none & wanted, none, wanted)
            )

        in_target, anywhere, (target_rows, _) = rows.total(lost)
        count, total = in_target if target_rows else anywhere
        if count and self.known:
            raise DataError(
                f"known_propensity gives {count:,} rows of the target no chance of being among "
                f"the {arm.title} rows. It must be strictly between 0 and 1 there."
            )
        if count:
            shortfall = Shortfall(total, total, signed=False, separated=count)

            def own(block: Block) -> Array:
                return block[design]

            refuse_if_unreachable(rows, step, step.propensity, arm, own, shortfall, settings)
