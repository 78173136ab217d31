"""Augmented inverse probability weighting: IPW's weights, less a projection that balances them."""

from ...engine.stage import RowFunction
from ...errors import DataError
from ..balancing import product, unity
from ..method import Method
from ..projection import Projection, rescaling
from ..weights import StepWeights

VARIANTS = ("rrz", "newey", "hiw", "ctd", "hajek")


class Augmented(Method):
    name, title = "aipw", "Augmented Inverse Probability Weighting"
    arguments = ("variant", "known_propensity", "tolerance")
    regresses = True
    variances = ("plugin", "fixed_projection")

    @property
    def label(self) -> str:
        return f"AIPW ({self.variant})"

    @property
    def is_exact(self) -> bool:
        return self.variant != "newey"

    def weigh(self, weights: StepWeights) -> None:
        inverse: RowFunction
        if self.tolerance is None:
            inverse = weights.fit_likelihoods(self.link, self.known).inverse_weight
        else:
            inverse = self._tilted(weights)
        base, target = product(inverse, weights.earlier), weights.target
        # Earlier weights may be negative, so they stay out of the regression's.
        own_target = weights.step.in_target if weights.step.after else target
        # The weights of each variant's outcome regression: the paper's ω·D/G.
        rates: dict[str, RowFunction] = {
            "rrz": unity,
            "hajek": unity,
            "newey": inverse,
            "hiw": inverse,
            "ctd": lambda state: inverse(state) * (inverse(state) - own_target(state)),
        }
        spread = own_target if self.variant == "newey" else None
        for arm in weights.arms_to_weight(self.known):
            name, aim, start = weights.name("projection", arm), weights.aim(arm), base
            if self.variant == "hajek":
                weights.stages.append(
                    scale := rescaling(weights.name("inverse scale", arm), aim, base)
                )
                start = scale.weight
            weights.add(arm, Projection(name, aim, start, rates[self.variant], spread))

    def _tilted(self, weights: StepWeights) -> RowFunction:
        """With a tolerance, tilts take the likelihood's place."""
        if weights.step.after:
            raise DataError('AIPW takes a tolerance only in one step. Use method="ipt".')
        self.tilt_arms(weights)
        tilts = {cell: tilt for tilt in weights.tilts.values() for cell in tilt.cells}
        return lambda state: tilts[state.cell].supplied(state)
