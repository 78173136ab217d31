"""Auxiliary-to-study tilting: both groups are tilted, from a likelihood, to its fitted target."""

from ...errors import DataError
from ..method import Method
from ..tilt import Tilt
from ..weights import StepWeights


class AuxiliaryToStudy(Method):
    name, title = "ast", "Auxiliary-to-Study Tilting"
    arguments = ("tolerance", "bounds")
    needs_two_groups = tests_tilts = True

    def weigh(self, weights: StepWeights) -> None:
        if (groups := len(weights.step.groups)) != 2:
            raise DataError(
                f'method="ast" compares two groups, and there are {groups}. Use method="ipt".'
            )
        model = weights.fit_likelihoods(self.link)
        weights.model_the_target()
        assignment, target = model.assignment, weights.target
        assert assignment is not None
        for arm in weights.step.arms:
            tilt = Tilt(
                weights.name("tilt", arm),
                weights.aim(arm),
                self.link,
                flip=arm.group == 0,
                floor=True,
                base=lambda state, j=arm.group: target(state) / model.of_response(state, j),  # type: ignore[misc]
                offset=lambda state: state.indexes(assignment)[0],
            )
            self.balance(weights, arm, tilt)
