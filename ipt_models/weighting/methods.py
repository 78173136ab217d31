"""Each method, as the stages it needs and the weights they give each arm."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from ..blocks.block import CONSTANT, Array, Cell
from ..blocks.rows import Rows
from ..engine.dual import ONE, ZERO, Dual
from ..engine.stage import RowFunction, Settings, Solution, Solutions, Stage, State
from ..engine.system import solve_stages
from ..errors import DataError
from .balancing import Aim, Projection, Tilt, in_domain, rescaling, unity
from .links import LOGIT, Link
from .problem import Arm, Problem, Target
from .propensities import Propensities, membership

VARIANTS = ("rrz", "newey", "hiw", "ctd")


@dataclass(frozen=True)
class Method:
    name: str
    link: Link = LOGIT
    variant: str = "rrz"
    known: bool = False
    normalize: bool = True
    # The known fraction of draws that were retained, for calibration.
    share: float | None = None


@dataclass
class Weighting:
    """`likelihoods` are solved first, then `stages` in order."""

    problem: Problem
    target: RowFunction
    likelihoods: Propensities | None = None
    stages: list[Stage] = field(default_factory=list)
    arm_weights: dict[Cell, RowFunction] = field(default_factory=dict)
    # The stage that balances each arm, if it needs one.
    tilts: dict[Arm, Tilt] = field(default_factory=dict)
    projections: dict[Arm, Projection] = field(default_factory=dict)
    # The model's own weights, where arms were scaled to equal totals within a domain.
    domain_weights: dict[Cell, RowFunction] = field(default_factory=dict)

    @property
    def all_stages(self) -> list[Stage]:
        return [*(self.likelihoods.stages if self.likelihoods else ()), *self.stages]

    @property
    def weight(self) -> RowFunction:
        weights = self.arm_weights
        return lambda state: weights[state.cell](state) if state.cell in weights else ZERO

    @property
    def model_weight(self) -> RowFunction:
        """`weight` on the domain, and zero elsewhere."""
        weights = self.arm_weights | self.domain_weights
        return lambda s: weights[s.cell](s) if s.block.inside and s.cell in weights else ZERO

    def aim(self, arm: Arm) -> Aim:
        return Aim(self.problem, arm, self.target)

    def name(self, kind: str, arm: Arm) -> str:
        return kind if len(self.problem.arms) == 1 else f"{kind} ({arm.name})"

    def add(self, arm: Arm, stage: Tilt | Projection) -> None:
        self.stages.append(stage)
        if isinstance(stage, Tilt):
            self.tilts[arm], self.arm_weights[arm.cell] = stage, stage.supplied
        else:
            self.arm_weights[arm.cell] = stage.weight
            if stage.design != CONSTANT:
                self.projections[arm] = stage

    def rescale(self, within_domain: bool) -> None:
        """Give every arm the same total, which a moment that subtracts arms relies on."""
        for arm in self.problem.arms:
            name, weight = self.name("scale", arm), self.arm_weights[arm.cell]
            if within_domain:
                self.stages.append(stage := rescaling(name, self.aim(arm), in_domain(weight)))
                self.domain_weights[arm.cell] = stage.weight
            else:
                self.add(arm, rescaling(name, self.aim(arm), weight))

    def solve(self, rows: Rows, settings: Settings, starts: Solutions) -> dict[str, Solution]:
        solutions: dict[str, Solution] = {}
        if self.likelihoods is not None:
            solutions = self.likelihoods.solve(rows, settings, solutions, starts)
        return solve_stages(self.stages, rows, settings, solutions, starts)

    def propensity(self) -> tuple[list[str], Callable[[State], Array]] | None:
        """Names and a function for the fitted probabilities: of the later of two groups, of each
        of several, or of being complete."""
        problem, model, tilts = self.problem, self.likelihoods, self.tilts
        count = 1 if problem.target is Target.REFRESHMENT else len(problem.groups)
        chances: dict[str, RowFunction]
        if model is not None and count == 1:
            chances = {"": lambda state: model.of_response(state, 0)}
        elif model is not None:
            groups = {"": 1} if count == 2 else {name: j for j, name in enumerate(problem.groups)}
            chances = {name: partial(model.of_group, group=j) for name, j in groups.items()}
        elif self.projections:
            return None
        elif count == 1:
            chances = {"": tilts[problem.arms[0]].probability if tilts else unity}
        elif count == 2:
            chances = {"": partial(_chance_of_later, problem, tilts)}
        else:
            chances = {arm.name: tilt.probability for arm, tilt in tilts.items()}

        def values(state: State) -> Array:
            columns = [np.broadcast_to(f(state).value, len(state.block)) for f in chances.values()]
            return np.column_stack(columns)

        return list(chances), values


def _chance_of_later(problem: Problem, tilts: dict[Arm, Tilt], state: State) -> Dual:
    """Each row is judged by its own arm's tilt, if that tells the groups apart."""
    telling = {arm.group: t for arm, t in tilts.items() if problem.target_groups != {arm.group}}
    group = state.cell.group if state.cell.group in telling else next(iter(telling))
    chance = telling[group].probability(state)
    return chance if group else ONE - chance


def plan(problem: Problem, method: Method) -> Weighting:
    return PLANNERS[method.name](problem, method)


def _begin(problem: Problem, method: Method, likelihoods: bool) -> Weighting:
    """The target's weights, with every arm unweighted so far."""
    weighting = Weighting(problem, membership(problem))
    weighting.arm_weights = {arm.cell: unity for arm in problem.arms}
    if likelihoods or problem.target is Target.OVERLAP:
        weighting.likelihoods = Propensities(problem, method.link, method.known, likelihoods)
        if problem.target is Target.OVERLAP:
            weighting.target = weighting.likelihoods.of_target
    return weighting


def _arms_to_weight(problem: Problem, method: Method) -> list[Arm]:
    known_response = method.known and len(problem.groups) == 1
    return [arm for arm in problem.arms if known_response or not problem.is_its_own_target(arm)]


def _ipt(problem: Problem, method: Method) -> Weighting:
    weighting = _begin(problem, method, likelihoods=False)
    if problem.target is Target.MEANS:
        weighting.add(problem.arms[0], _calibrating_tilt(weighting.aim(problem.arms[0]), method))
        return weighting
    if problem.target is Target.REFRESHMENT and _arms_to_weight(problem, method):
        _count_refreshment(weighting)
    groups = problem.target_groups
    for arm in _arms_to_weight(problem, method):
        # An arm inside the target keeps at least its own weight.
        inside = arm.group in groups
        binary = len(problem.groups) == 2 and groups != {arm.group}
        tilt = Tilt(
            weighting.name("tilt", arm),
            weighting.aim(arm),
            method.link,
            flip=arm.group == 0 if binary else not inside,
            floor=inside,
            ratio=problem.weight_of(groups) / problem.cells[arm.cell].weight,
            base=weighting.target if inside else unity,
        )
        weighting.add(arm, tilt)
    return weighting


def _calibrating_tilt(aim: Aim, method: Method) -> Tilt:
    problem, link, share = aim.problem, method.link, method.share
    ratio = problem.weight_of(problem.target_groups) / problem.cells[aim.arm.cell].weight
    if share is None and link is LOGIT:
        return Tilt("tilt", aim, link, flip=False, floor=False, ratio=ratio)
    if share is None and link.name != "linear":
        raise DataError(
            f'link={link.name!r} needs share=, the fraction retained. Without it, use "logit" '
            '(raking) or "linear" (empirical likelihood).'
        )
    # The linear link absorbs any share.
    base = Dual(share or 0.5)
    ratio /= base.value
    return Tilt("tilt", aim, link, flip=False, floor=True, ratio=ratio, base=lambda state: base)


def _count_refreshment(weighting: Weighting) -> None:
    """Weight the refreshment sample up to the panel's size, as a stage so that errors count it."""
    in_panel = weighting.target
    aim = Aim(weighting.problem, Arm("refreshment", 1), in_panel)
    stage = Projection("scale (refreshment)", aim, design=CONSTANT)
    weighting.stages.append(stage)
    weighting.target = lambda state: in_panel(state) + stage.weight(state)


def _ipw(problem: Problem, method: Method) -> Weighting:
    weighting = _begin(problem, method, likelihoods=True)
    assert weighting.likelihoods is not None
    for arm in _arms_to_weight(problem, method):
        weighting.arm_weights[arm.cell] = weighting.likelihoods.inverse_weight
    if not method.normalize:
        weighting.target = weighting.likelihoods.of_target
    return weighting


def _aipw(problem: Problem, method: Method) -> Weighting:
    weighting = _begin(problem, method, likelihoods=True)
    assert weighting.likelihoods is not None
    base, target = weighting.likelihoods.inverse_weight, weighting.target
    # The weights of each variant's outcome regression: the paper's ω·D/G.
    rates: dict[str, RowFunction] = {
        "rrz": unity,
        "newey": base,
        "hiw": base,
        "ctd": lambda state: base(state) * (base(state) - target(state)),
    }
    spread = target if method.variant == "newey" else None
    for arm in _arms_to_weight(problem, method):
        name = weighting.name("projection", arm)
        weighting.add(
            arm, Projection(name, weighting.aim(arm), base, rates[method.variant], spread)
        )
    return weighting


def _impute(problem: Problem, method: Method) -> Weighting:
    weighting = _begin(problem, method, likelihoods=False)
    for arm in _arms_to_weight(problem, method):
        weighting.add(arm, Projection(weighting.name("projection", arm), weighting.aim(arm)))
    return weighting


def _ast(problem: Problem, method: Method) -> Weighting:
    if len(problem.groups) != 2:
        raise DataError(
            f'method="ast" compares two groups, and there are {len(problem.groups)}. '
            'Use method="ipt".'
        )
    weighting = _begin(problem, method, likelihoods=True)
    model = weighting.likelihoods
    assert model is not None and model.assignment is not None
    assignment, weighting.target = model.assignment, model.of_target
    for arm in problem.arms:
        tilt = Tilt(
            weighting.name("tilt", arm),
            weighting.aim(arm),
            method.link,
            flip=arm.group == 0,
            floor=True,
            base=lambda state: model.of_target(state) / model.of_response(state, state.cell.group),
            offset=lambda state: state.indexes(assignment)[0],
        )
        weighting.add(arm, tilt)
    return weighting


PLANNERS = {"ipt": _ipt, "ipw": _ipw, "aipw": _aipw, "impute": _impute, "ast": _ast}
