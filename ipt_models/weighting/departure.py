"""Tilting when the odds of being missing also depend on a variable that the missing rows lack."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from ..engine.stage import RowFunction
from .balancing import product
from .methods import Tilting
from .problem import Arm
from .tilt import Tilt
from .weights import StepWeights


@dataclass(frozen=True)
class Departing(Tilting):
    """`factors` multiply the odds of being missing, at the step of each name."""

    factors: Mapping[str, RowFunction] = field(default_factory=dict)

    def tilt(self, weights: StepWeights, arm: Arm) -> Tilt:
        step, tilt = weights.step, super().tilt(weights, arm)
        if (factor := self.factors.get(step.name)) is not None and step.has_gaps(arm):
            if step.target.is_groups and step.target_groups == {arm.group}:
                tilt.odds_factor = factor
            else:
                tilt.base = product(tilt.base, self._change(weights, arm, factor))
        return tilt

    def _change(self, weights: StepWeights, arm: Arm, factor: RowFunction) -> RowFunction:
        """One tilt undoes both treatment and gaps, and only the second is to depart. So the arm's
        response weights are fitted both ways, and their ratio multiplies that tilt."""
        tilts: list[Tilt] = []
        for name in ("at random", "departing"):
            own = replace(weights.step.within(arm), name=f"{weights.step.name} {name}".strip())
            tilts.append(StepWeights(own).tilt(own.arms[0], self.link))
        usual, departing = tilts
        departing.odds_factor = factor
        weights.stages += tilts
        return lambda state: departing.supplied(state) / usual.supplied(state)
