"""Target populations other than all rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from ..blocks.block import CONSTANT, Array
from ..engine.dual import ONE, Dual
from ..engine.stage import LIMIT, State
from ..errors import DataError
from .balancing import Aim
from .links import LOGIT, Link
from .problem import EMPHASIS, GOAL, Arm, Step, Target
from .projection import Projection
from .tilt import Tilt
from .weights import OwnTilts, StepWeights


@dataclass(frozen=True)
class Groups(Target):
    """The rows of some groups, such as the treated."""

    chosen: frozenset[int]

    def groups(self, step: Step) -> frozenset[int]:
        return self.chosen


class Emphasised(Target):
    """All rows, weighted by the known function g(x) in EMPHASIS."""

    is_groups = False

    def emphasis(self, state: State) -> Dual:
        return Dual(state.block[EMPHASIS][:, 0])


class Overlap(Target):
    """All rows, weighted by p(1 − p), or its like for several groups."""

    is_groups = False
    needs_propensity = True

    def density(self, step: Step, chance: Callable[[int], Dual], state: State) -> Dual:
        floor = Dual(1 / LIMIT)
        return ONE / reduce(add, (ONE / (chance(j) + floor) for j in range(len(step.groups))))

    def imbalance(self, differences: Array) -> Array:
        # These weights define their own target, so it is the arms that must agree.
        return np.ptp(differences, axis=0)


@dataclass(frozen=True)
class KnownMeans(OwnTilts):
    """The means in GOAL. `share` is the known fraction of draws that were retained."""

    share: float | None = None
    has_known_total: bool = False
    goal = GOAL
    is_groups = False

    def tilt(self, weights: StepWeights, arm: Arm, link: Link) -> Tilt:
        step, name, aim = weights.step, weights.name("tilt", arm), weights.aim(arm)
        ratio = step.weight_of(step.target_groups) / step.tallies[arm.role].weight
        if self.share is None and link is LOGIT:
            return Tilt(name, aim, link, flip=False, floor=False, ratio=ratio, base=weights.earlier)
        if self.share is None and link.name != "linear":
            raise DataError(
                f'link={link.name!r} needs share=, the fraction retained. Without it, use "logit" '
                '(raking) or "linear" (empirical likelihood).'
            )
        # The linear link absorbs any share.
        share, earlier = Dual(self.share or 0.5), weights.earlier
        return Tilt(
            name,
            aim,
            link,
            flip=False,
            floor=True,
            ratio=ratio / share.value,
            base=lambda state: share * earlier(state),
        )


class Refreshed(OwnTilts):
    """Group 0's first wave and group 1's second wave, in GOAL."""

    goal, takes_leeway = GOAL, False

    def groups(self, step: Step) -> frozenset[int]:
        return frozenset([0])

    def tilt(self, weights: StepWeights, arm: Arm, link: Link) -> Tilt:
        """The refreshment sample is weighted up to the panel's size, as a stage so that errors
        count it."""
        in_panel = weights.target
        aim = Aim(weights.step, Arm("refreshment", 1), in_panel)
        weights.stages.append(scale := Projection("scale (refreshment)", aim, design=CONSTANT))
        weights.target = lambda state: in_panel(state) + scale.weight(state)
        return weights.usual_tilt(arm, link)
