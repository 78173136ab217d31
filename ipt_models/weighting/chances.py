"""The fitted probabilities that a step's likelihoods or tilts imply."""

from functools import partial

from ..engine.dual import ONE, Dual
from ..engine.stage import RowFunction, State
from .balancing import unity
from .problem import Arm, Step
from .tilt import Tilt
from .weights import StepWeights


def fitted_chances(weights: StepWeights) -> dict[str, RowFunction] | None:
    """Of the later of two groups, of each of several, or of being complete."""
    step, model, tilts = weights.step, weights.likelihoods, weights.tilts
    # A target that is not rows of the data is no group to belong to.
    count = 1 if step.target.goal else len(step.groups)
    if model is not None and count == 1:
        return {"": lambda state: model.of_response(state, 0)}
    if model is not None:
        groups = {"": 1} if count == 2 else {name: j for j, name in enumerate(step.groups)}
        return {name: partial(model.of_group, group=j) for name, j in groups.items()}
    if weights.projections and not tilts:
        return None
    if count == 1:
        return {"": tilts[step.arms[0]].probability if tilts else unity}
    if count == 2:
        return {"": partial(_chance_of_later, step, tilts)}
    return {arm.name: tilt.probability for arm, tilt in tilts.items()}


def _chance_of_later(step: Step, tilts: dict[Arm, Tilt], state: State) -> Dual:
    """Each row is judged by its own arm's tilt, if that tells the groups apart."""
    telling = {arm.group: t for arm, t in tilts.items() if step.target_groups != {arm.group}}
    own = step.roles[state.cell].group
    group = own if own in telling else next(iter(telling))
    chance = telling[group].probability(state)
    return chance if group else ONE - chance
