"""Linear imputation, as the weights that the regression's fitted values imply."""

from ..balancing import unity
from ..method import Method
from ..projection import Projection
from ..weights import StepWeights


class Imputing(Method):
    name, title, label = "impute", "Imputation", "Imputation"
    arguments = ("tolerance", "bounds")
    uses_link = False
    regresses = calibrates = True
    variances, degree_rule = ("plugin",), "least error"

    def weigh(self, weights: StepWeights) -> None:
        if weights.step.target.needs_propensity:
            weights.fit_likelihoods(self.link, response=False)
        # Calibration adjusts the earlier weights, where imputation replaces them.
        rate = weights.earlier if weights.step.target.goal else unity
        for arm in weights.arms_to_weight():
            self.balance(
                weights,
                arm,
                Projection(weights.name("projection", arm), weights.aim(arm), rate=rate),
            )
