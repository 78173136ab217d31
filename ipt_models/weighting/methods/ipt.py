"""Inverse probability tilting: one tilt for each arm."""

from ..method import Method
from ..weights import StepWeights


class Tilting(Method):
    name, title = "ipt", "Inverse Probability Tilting"
    arguments = ("share", "tolerance", "bounds")
    pools_terms = calibrates = has_saddle_point = True

    def weigh(self, weights: StepWeights) -> None:
        if weights.step.target.needs_propensity:
            weights.fit_likelihoods(self.link, response=False)
        for arm in weights.arms_to_weight():
            self.balance(weights, arm, weights.tilt(arm, self.link))
