"""Newton's method on the whole stack at once, for rows that are dear to read.

Each pass serves every stage and the moment, and the last also serves the sandwich. It has no
safeguards: whatever does not converge plainly is left to the search stage by stage.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..blocks.sums import add
from ..errors import ConvergenceError, DataError
from .condition import Term
from .dual import ZERO
from .newton import PILOT
from .roots import FinalEquations
from .stage import Settings, Solution, Solutions, Stage, State, stage_sums
from .system import FINAL, System, solve_stages

# With more equations, the Jacobian's blocks between stages cost more than the passes saved.
MOST_EQUATIONS = 200
MOST_PASSES = 6
# A change in each stage's coefficients, and in the parameters.
Step = Mapping[str, Array]


@dataclass(frozen=True)
class Progress:
    """The stages that are `solved`, `starts` for the others, and the `system` if all is solved."""

    solved: Solutions = field(default_factory=dict)
    starts: Solutions = field(default_factory=dict)
    system: System | None = None


@np.errstate(all="ignore")
def solve_together(unsolved: System, settings: Settings, meat: bool) -> Progress:
    """From a pilot's solution. With `meat`, the last pass also finds the system's."""
    rows, stages, terms = unsolved.rows, unsolved.stages, unsolved.terms
    wide = sum(unsolved.sizes.values()) > MOST_EQUATIONS or any(s.absorbed for s in stages)
    if wide or not stages or (pilot := rows.pilot()) is None:
        return Progress()
    if not all(c.has_one_root and c.n_moments == c.n_params > 0 for _, c in terms):
        terms, meat = (), False
    try:
        solutions = solve_stages(stages, pilot, PILOT, {}, {})
        if any(each.limits or each.slack for each in solutions.values()):
            return Progress()
        params = FinalEquations(terms, pilot, solutions).solve(PILOT) if terms else np.zeros(0)
        found = _search(System(rows, stages, solutions, terms, params), pilot, settings, meat)
    except (ConvergenceError, DataError):
        return Progress()
    if found.system is not None:
        # A moment checks its rows as it chooses a start, and so far has seen only the pilot's.
        equations = FinalEquations(terms, rows, found.solved)
        equations.condition.start(equations.rows, settings)
    return found


def _search(system: System, pilot: Rows, settings: Settings, meat: bool) -> Progress:
    tol, starts, last_length = settings.tol, system.solutions, inf
    for _ in range(min(settings.maxiter + 1, MOST_PASSES)):
        totals, scales, weight = _pass(system, meat and last_length**2 < 100 * tol)
        slopes = [slope for each in system.jacobian.values() for slope in each.values()]
        if not all(np.isfinite(each).all() for each in (*totals.values(), *slopes)):
            break
        step = _newton_step(system, totals)
        length = _length(system, step, scales, tol)
        holding = all(np.linalg.norm(totals[s.name]) <= tol * scales[s.name] for s in system.stages)
        # Only a step that has just shrunk sharply shows that nothing is drifting to infinity.
        if holding and length <= 10 * tol and length < last_length / 10 < inf:
            solved = system.polished_to(*_moved(system, step))
            return Progress(solved.solutions, system=solved if system.terms else None)
        if not length < last_length / 2:
            break
        bent = add(totals, _bend(system, step, pilot, weight))
        solutions, params = _moved(system, _newton_step(system, bent))
        starts, last_length = system.solutions, length
        system = replace(system, solutions=solutions, params=params)
    return Progress(starts=starts)


def _pass(system: System, meat: bool) -> tuple[dict[str, Array], dict[str, Any], float]:
    """The equations, the scale against which each is judged, and the rows' weight."""
    stages, solutions, terms, params = system.stages, system.solutions, system.terms, system.params

    def sums(block: Block) -> Any:
        state = State(block, solutions)
        scales = {stage.name: (block.weight * stage.mass(state)).sum() for stage in stages}
        parts = _final_parts(terms, state, params)
        scales[FINAL] = sum(np.abs(weight) @ np.abs(values) for weight, values in parts)
        return _sums(stages, state, parts), scales, block.weight.sum()

    totals, scales, weight = system.beside_jacobian(sums, meat)
    return add(totals, {stage.name: stage.known for stage in stages}), scales, weight


def _final_parts(terms: Sequence[Term], state: State, params: Array) -> list[tuple[Array, Array]]:
    """The weights and the moments of each term that a block enters."""
    return [
        (state.block.weight * factor.value, condition.values(state.block, params))
        for weight, condition in terms
        if (factor := weight(state)) is not ZERO
    ]


def _sums(
    stages: Sequence[Stage], state: State, parts: Sequence[tuple[Array, Array]]
) -> dict[str, Any]:
    found = {s.name: stage_sums(s, s.equations(state), state.block) for s in stages}
    return found | {FINAL: sum(weight @ values for weight, values in parts)}


def _newton_step(system: System, totals: Mapping[str, Array]) -> Step:
    inverses = {name: curvature.ascent for name, curvature in system.curvatures.items()}
    step: dict[str, Array] = {}
    for name, inverse in (inverses | ({FINAL: system.bread} if system.terms else {})).items():
        earlier = (slope @ step[by] for by, slope in system.jacobian[name].items() if by != name)
        step[name] = inverse @ sum(earlier, totals[name])
    return step


def _length(system: System, step: Step, scales: Mapping[str, Any], tol: float) -> float:
    """Coefficients are on orthonormal bases, but parameters need the moments' own size."""
    lengths = [np.linalg.norm(step[stage.name]) for stage in system.stages]
    if system.terms:
        rounding = 1e-14 * np.abs(system.params).max() + np.finfo(float).tiny
        yardstick = np.abs(system.bread) @ scales[FINAL] + rounding / tol
        lengths.append((np.abs(step[FINAL]) / yardstick).max())
    return float(np.max(lengths))


def _moved(system: System, step: Step, share: float = 1.0) -> tuple[Solutions, Array]:
    solutions = {
        name: Solution(each.coefs + share * step[name].reshape(each.coefs.shape))
        for name, each in system.solutions.items()
    }
    return solutions, system.params + share * step.get(FINAL, 0.0)


def _bend(system: System, step: Step, pilot: Rows, weight: float) -> dict[str, Array]:
    """The second-order change in the equations along the step, which Newton's method leaves out.

    This is Chebyshev's method. The pilot's rough figure for it usually saves a pass.
    """
    stages, terms = system.stages, system.terms
    points = [_moved(system, step, share) for share in (-1, 0, 1)]

    def sums(block: Block) -> Any:
        states = [(State(block, solutions), params) for solutions, params in points]
        found = (_sums(stages, s, _final_parts(terms, s, params)) for s, params in states)
        return *found, block.weight.sum()

    behind, here, ahead, own_weight = pilot.total(sums)
    return {n: ((behind[n] + ahead[n]) / 2 - here[n]) * (weight / own_weight) for n in here}
