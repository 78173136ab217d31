"""Inverse probability weighting, by maximum likelihood."""

from ..balancing import product
from ..method import Method
from ..weights import StepWeights


class InverseProbability(Method):
    name, title = "ipw", "Inverse Probability Weighting"
    arguments = ("normalize", "known_propensity")
    balances = False
    variances, degree_rule = ("plugin",), "sample size"

    @property
    def label(self) -> str:
        return "IPW" if self.normalize else "IPW (Horvitz-Thompson)"

    def weigh(self, weights: StepWeights) -> None:
        model = weights.fit_likelihoods(self.link, self.known)
        for arm in weights.arms_to_weight(self.known):
            weights.of_arms[arm] = product(model.inverse_weight, weights.earlier)
        if not self.normalize:
            weights.model_the_target()
