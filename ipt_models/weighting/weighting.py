"""A method applied to every step of a problem."""

from functools import partial

from ..blocks.rows import Rows
from ..engine.dual import ONE, ZERO, Dual
from ..engine.stage import RowFunction, Settings, Solution, Solutions, Stage, State
from ..engine.system import solve_stages
from .balancing import Aim, in_domain, product, unity
from .method import Method
from .problem import Arm, Problem
from .projection import rescaling
from .weights import StepWeights


class Weighting:
    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem, self.method = problem, method
        self.steps: list[StepWeights] = []
        for step in problem.steps:
            weights = StepWeights(
                step, partial(self._after, step.after) if step.after else unity, problem.whole
            )
            (step.method or method).weigh(weights)
            self.steps.append(weights)
        self.scales: list[Stage] = []
        self.of_arms: dict[Arm, RowFunction] = (
            dict(self.steps[0].of_arms)
            if problem.steps[0] is problem.whole
            else dict.fromkeys(problem.arms, partial(self._after, len(self.steps)))
        )
        for stage in problem.stabilisers:
            self.of_arms = {arm: product(own, stage.factor) for arm, own in self.of_arms.items()}
        # The model's own weights, where arms were scaled to equal totals within a domain.
        self.in_domain: dict[Arm, RowFunction] = {}

    def _after(self, count: int, state: State) -> Dual:
        """The weight that the first `count` steps give. Each adds what it changed, so steps that
        build on one another multiply, and steps from one start add up."""

        def combined() -> Dual:
            last = self.steps[count - 1]
            if state.cell not in last.step.roles:
                return self._after(count - 1, state)
            before = (each.step for each in self.steps[last.step.after : count - 1])
            if not any(state.cell in step.roles for step in before):
                return last.weight(state)
            return self._after(count - 1, state) + last.weight(state) - last.earlier(state)

        return state.once((self, count), combined) if count else ONE

    @property
    def lead(self) -> StepWeights:
        """The step that compares the groups, if there are several."""
        return (self.leaders or self.steps)[0]

    @property
    def leaders(self) -> list[StepWeights]:
        return [self.steps[number] for number in self.problem.leads]

    @property
    def target(self) -> RowFunction:
        if len(self.leaders) < 2:
            return self.lead.target if self.leaders else self.problem.whole.in_target
        own = {cell: each.target for each in self.leaders for cell in each.step.roles}
        return lambda state: own[state.cell](state)

    @property
    def stages(self) -> list[Stage]:
        return [stage for weights in self.steps for stage in weights.all_stages] + self._last_stages

    @property
    def _last_stages(self) -> list[Stage]:
        return [*self.problem.stabilisers, *self.scales]

    def weight(self, state: State) -> Dual:
        arm = self.problem.arm_of.get(state.cell)
        return ZERO if arm is None else self.of_arms[arm](state)

    def model_weight(self, state: State) -> Dual:
        """`weight` on the domain, and zero elsewhere."""
        arm = self.problem.arm_of.get(state.cell)
        if arm is None or not state.block.inside:
            return ZERO
        return (self.in_domain or self.of_arms)[arm](state)

    def rescale(self, within_domain: bool) -> None:
        """Give every arm the same total, which a moment that subtracts arms relies on."""
        whole = self.problem.whole
        for arm, weight in list(self.of_arms.items()):
            name = whole.stage_name("scale", arm.name * (len(whole.arms) > 1))
            stage = rescaling(
                name, Aim(whole, arm, self.target), in_domain(weight) if within_domain else weight
            )
            self.scales.append(stage)
            (self.in_domain if within_domain else self.of_arms)[arm] = stage.weight

    def solve(
        self,
        rows: Rows,
        settings: Settings,
        starts: Solutions,
        solved: dict[str, Solution] | None = None,
    ) -> dict[str, Solution]:
        """Fills `solved`, as `solve_stages` does."""
        solved = {} if solved is None else solved
        for weights in self.steps:
            weights.solve(rows, settings, solved, starts)
        return solve_stages(self._last_stages, rows, settings, solved, starts)
