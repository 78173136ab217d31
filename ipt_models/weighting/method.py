"""A weighting method, and the register of them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

from ..engine.stage import RowFunction
from .chances import fitted_chances
from .leeway import Bounds, Tolerance, widths_of
from .links import LOGIT, Link
from .problem import Arm
from .projection import Projection
from .tilt import Tilt
from .weights import StepWeights


@dataclass(frozen=True)
class Method(ABC):
    """Says how to weight one step of any problem. The class attributes say what it is like."""

    # The value of `method=`, and the title of the summary.
    name: ClassVar[str]
    title: ClassVar[str]
    # The arguments that only some methods take.
    arguments: ClassVar[tuple[str, ...]] = ()
    uses_link: ClassVar[bool] = True
    # Whether the weights make the balance terms match the target exactly, and whether they are a
    # regression of the moments on those terms.
    balances: ClassVar[bool] = True
    regresses: ClassVar[bool] = False
    # Whether `propensity=` joins the balance terms, as there is no likelihood for it.
    pools_terms: ClassVar[bool] = False
    needs_two_groups: ClassVar[bool] = False
    # Whether it can aim at known means, which need no model for the propensity.
    calibrates: ClassVar[bool] = False
    has_saddle_point: ClassVar[bool] = False
    # Whether its tilts are zero when the propensity model is right.
    tests_tilts: ClassVar[bool] = False
    # What `variance=` may be besides "stacked" and "known_weights", and how `degree="auto"`
    # chooses.
    variances: ClassVar[tuple[str, ...]] = ()
    degree_rule: ClassVar[Literal["sample size", "least error"] | None] = None

    link: Link = LOGIT
    variant: str = "rrz"
    # Whether the propensity is given.
    known: bool = False
    normalize: bool = True
    tolerance: Tolerance | None = None
    bounds: Bounds | None = None

    @property
    def has_leeway(self) -> bool:
        return self.tolerance is not None or self.bounds is not None

    def tilt(self, weights: StepWeights, arm: Arm) -> Tilt:
        return weights.tilt(arm, self.link)

    def tilt_arms(self, weights: StepWeights) -> None:
        """Tilt each arm that is not its own target."""
        if weights.step.target.needs_propensity:
            weights.fit_likelihoods(self.link, response=False)
        for arm in weights.arms_to_weight():
            self.balance(weights, arm, self.tilt(weights, arm))

    def balance(self, weights: StepWeights, arm: Arm, stage: Tilt | Projection) -> None:
        """Add the stage that balances an arm, under the tolerance and the bounds."""
        terms = weights.step.balance
        stage.takes_leeway = weights.step.target.takes_leeway
        if self.tolerance is not None:
            widths = widths_of(self.tolerance, terms.basis.names, terms.spans)
            stage.widths = widths if widths.any() else None
        if self.bounds is not None:
            stage.bound(self.bounds, weights.mean_weight(arm))
        weights.add(arm, stage)

    @property
    def label(self) -> str:
        """Its short name in the summary."""
        return self.name.upper()

    @property
    def is_exact(self) -> bool:
        """`balances`, given its options."""
        return self.balances and not self.tolerance

    @abstractmethod
    def weigh(self, weights: StepWeights) -> None:
        """Add the stages, and set each arm's weights."""

    def propensity(self, weights: StepWeights) -> dict[str, RowFunction] | None:
        return fitted_chances(weights)


METHODS: dict[str, type[Method]] = {}


def register_method(method: type[Method]) -> type[Method]:
    METHODS[method.name] = method
    return method
