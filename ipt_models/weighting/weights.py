"""What a method builds: the stages of each step, and the weights that they give."""

from abc import abstractmethod
from dataclasses import dataclass, field

from ..blocks.block import CONSTANT
from ..blocks.rows import Rows
from ..engine.dual import ZERO, Dual
from ..engine.stage import RowFunction, Settings, Solution, Solutions, Stage, State
from ..engine.system import solve_stages
from .balancing import Aim, product, unity
from .links import Link
from .problem import Arm, Step, Target
from .projection import KnownTotal, Projection
from .propensities import Propensities
from .tilt import Tilt


@dataclass
class StepWeights:
    """Starts with every row at its `earlier` weight. `likelihoods` are solved first, then
    `stages`."""

    step: Step
    earlier: RowFunction = unity
    # The problem's, if the step is only part of it.
    whole: Step | None = None
    likelihoods: Propensities | None = None
    stages: list[Stage] = field(default_factory=list)
    # The stage that balances each arm, if it needs one.
    tilts: dict[Arm, Tilt] = field(default_factory=dict)
    projections: dict[Arm, Projection] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.target: RowFunction = product(self.step.in_target, self.earlier)
        self.of_arms: dict[Arm, RowFunction] = dict.fromkeys(self.step.arms, self.earlier)
        self._arm_of = {c: arm for arm in self.step.arms for c in self.step.cells_of(arm.role)}

    def weight(self, state: State) -> Dual:
        arm = self._arm_of.get(state.cell)
        return ZERO if arm is None else self.of_arms[arm](state)

    @property
    def all_stages(self) -> list[Stage]:
        return [*(self.likelihoods.stages if self.likelihoods else ()), *self.stages]

    def fit_likelihoods(
        self, link: Link, known: bool = False, response: bool = True
    ) -> Propensities:
        self.likelihoods = Propensities(self.step, link, known, response)
        if self.step.target.needs_propensity:
            self.model_the_target()
        return self.likelihoods

    def model_the_target(self) -> None:
        """Weight all rows by their fitted chance of being in it."""
        assert self.likelihoods is not None
        self.target = product(self.likelihoods.of_target, self.earlier)

    def arms_to_weight(self, known: bool = False) -> list[Arm]:
        step = self.step
        known_response = known and len(step.groups) == 1
        return [arm for arm in step.arms if known_response or not step.is_its_own_target(arm)]

    def aim(self, arm: Arm) -> Aim:
        return Aim(self.step, arm, self.target)

    def name(self, kind: str, arm: Arm) -> str:
        return self.step.stage_name(kind, arm.name * (len(self.step.arms) > 1))

    def add(self, arm: Arm, stage: Tilt | Projection) -> None:
        """The stage's weights become the arm's."""
        self.stages.append(stage)
        if isinstance(stage, Tilt):
            self.tilts[arm], self.of_arms[arm] = stage, stage.supplied
        else:
            self.of_arms[arm] = stage.weight
            if stage.design != CONSTANT:
                self.projections[arm] = stage

    def mean_weight(self, arm: Arm) -> RowFunction:
        """Over the whole arm. It is a stage, so that errors count it."""
        whole = self.whole or self.step
        aim = self.aim(arm) if whole is self.step else Aim(whole, arm, whole.in_target)
        self.stages.append(stage := Projection(self.name("mean weight", arm), aim, design=CONSTANT))
        if not whole.target.has_known_total:
            return stage.weight
        self.stages.append(
            total := KnownTotal(self.name("total", arm), whole.weight_of(whole.target_groups))
        )
        return lambda state: stage.weight(state) / state.indexes(total)[0]

    def tilt(self, arm: Arm, link: Link) -> Tilt:
        """The tilt of an arm toward this step's target."""
        target = self.step.target
        return (
            target.tilt(self, arm, link)
            if isinstance(target, OwnTilts)
            else self.usual_tilt(arm, link)
        )

    def usual_tilt(self, arm: Arm, link: Link) -> Tilt:
        step, groups = self.step, self.step.target_groups
        # An arm inside the target keeps at least its own weight.
        inside = arm.group in groups
        binary = len(step.groups) == 2 and groups != {arm.group}
        return Tilt(
            self.name("tilt", arm),
            self.aim(arm),
            link,
            flip=arm.group == 0 if binary else not inside,
            floor=inside,
            ratio=step.weight_of(groups) / step.tallies[arm.role].weight,
            base=self.target if inside else self.earlier,
        )

    def solve(
        self, rows: Rows, settings: Settings, solved: dict[str, Solution], starts: Solutions
    ) -> dict[str, Solution]:
        if self.likelihoods is not None:
            solved = self.likelihoods.solve(rows, settings, solved, starts)
        return solve_stages(self.stages, rows, settings, solved, starts)


class OwnTilts(Target):
    """A target that is not rows of the data, and so says itself how to tilt toward it."""

    @abstractmethod
    def tilt(self, weights: StepWeights, arm: Arm, link: Link) -> Tilt: ...
