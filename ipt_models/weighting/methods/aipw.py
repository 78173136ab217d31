"""Augmented inverse probability weighting: IPW's weights, less a projection that balances them."""

from ...engine.stage import RowFunction
from ..balancing import Projection, product, unity
from ..method import Method
from ..weights import StepWeights

VARIANTS = ("rrz", "newey", "hiw", "ctd")


class Augmented(Method):
    name, title = "aipw", "Augmented Inverse Probability Weighting"
    arguments = ("variant", "known_propensity")
    regresses = True
    variances = ("plugin", "fixed_projection")

    @property
    def label(self) -> str:
        return f"AIPW ({self.variant})"

    @property
    def is_exact(self) -> bool:
        return self.variant != "newey"

    def weigh(self, weights: StepWeights) -> None:
        inverse = weights.fit_likelihoods(self.link, self.known).inverse_weight
        base, target = product(inverse, weights.earlier), weights.target
        # Earlier weights may be negative, so they stay out of the regression's.
        own_target = weights.step.in_target if weights.step.after else target
        # The weights of each variant's outcome regression: the paper's ω·D/G.
        rates: dict[str, RowFunction] = {
            "rrz": unity,
            "newey": inverse,
            "hiw": inverse,
            "ctd": lambda state: inverse(state) * (inverse(state) - own_target(state)),
        }
        spread = own_target if self.variant == "newey" else None
        for arm in weights.arms_to_weight(self.known):
            name = weights.name("projection", arm)
            weights.add(arm, Projection(name, weights.aim(arm), base, rates[self.variant], spread))
