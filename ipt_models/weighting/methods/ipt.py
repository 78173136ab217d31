"""Inverse probability tilting: one tilt for each arm."""

from ..method import Method
from ..weights import StepWeights


class Tilting(Method):
    name, title = "ipt", "Inverse Probability Tilting"
    arguments = ("share", "tolerance", "bounds")
    pools_terms = calibrates = has_saddle_point = True

    def weigh(self, weights: StepWeights) -> None:
        self.tilt_arms(weights)
