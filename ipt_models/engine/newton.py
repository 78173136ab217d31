"""Damped Newton for one stage, judged by how nearly its equations hold."""

from dataclasses import dataclass
from math import inf, isfinite, sqrt
from typing import Any

import numpy as np
from scipy import sparse

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..errors import ConvergenceError, plural
from .curvature import Curvature
from .limits import limit_direction
from .stage import Settings, Solution, Solutions, Stage, State, stage_slopes, stage_sums

# The search goes this far below the tolerance if it can, so that the tolerance holds in the
# user's units too.
POLISH = 1e-2
# If the search stalls after this many iterations, it is time to ask if there is a solution.
PATIENCE = 8
PILOT = Settings(maxiter=9, tol=3e-3, thorough=False)
COLLAPSED = Settings(maxiter=9, tol=1e-12, thorough=False)


@dataclass(slots=True)
class Point:
    solution: Solution
    gradient: Array
    distance: float
    hessian: Array | None


class Objective:
    """Sums a stage's equations. Rows that its coefficients do not enter are summed only once."""

    def __init__(self, stage: Stage, rows: Rows, earlier: Solutions) -> None:
        self.stage, self.rows, self.earlier = stage, rows, earlier
        self.entered = rows.only(stage.enters)
        self.fixed: Any = None
        self.mass: Any = None

    def at(self, solution: Solution, hessian: bool) -> Point:
        stage, first = self.stage, self.fixed is None
        solutions, own = {**self.earlier, stage.name: solution}, {stage.name: stage}

        def sums(block: Block) -> Any:
            state = State(block, solutions, own if hessian else ())
            equations = stage.equations(state)
            total = stage_sums(stage, equations, block)
            slopes = stage_slopes(stage, equations, state, own)
            mass = (block.weight * stage.mass(state)).sum() if first else None
            return (
                (total, slopes, None, mass)
                if stage.enters(block.cell)
                else (None, None, total, mass)
            )

        total, slopes, fixed, mass = (self.rows if first else self.entered).total(sums) or (
            None,
        ) * 4
        if total is None or not (mass if first else self.mass):
            return Point(solution, solution.coefs.ravel(), inf, None)
        if first:
            self.fixed, self.mass = stage.known + (0.0 if fixed is None else fixed), mass
        gradient = (total + self.fixed) / self.mass
        matrix = None
        if hessian:
            matrix = (
                slopes[stage.name] / -self.mass
                if slopes
                else (sparse.csr_array if stage.absorbed else np.zeros)((len(total),) * 2)
            )
        distance = sqrt(gradient @ gradient)
        finite = isfinite(distance) and (matrix is None or isfinite(matrix.sum()))
        return Point(solution, gradient, distance if finite else inf, matrix)


@np.errstate(all="ignore")
def solve_stage(
    stage: Stage, rows: Rows, earlier: Solutions, settings: Settings, start: Solution | None = None
) -> Solution:
    """Solve the stage's equations to `settings.tol`, or raise."""
    objective = Objective(stage, rows, earlier)
    piloting = settings is PILOT or settings is COLLAPSED
    from_pilot = (start is None or bool(start.limits)) and settings is not COLLAPSED
    if from_pilot:
        start = _pilot_solution(stage, rows, earlier)
    piloted, point, curvature = from_pilot and start is not None, None, None
    if start is not None:
        curvature = None if stage.linear else start.curvature
        point = objective.at(start, hessian=curvature is None or not rows.source.in_memory)
    if point is None or not point.distance < 1:
        point = objective.at(stage.start(), hessian=True)

    # An old Hessian serves while each step gains a digit; a wide one is dearer, so serves longer.
    # Both rates are faster than any approach to a limit, which is then seen with a fresh one.
    wide, diagnosed = len(point.gradient) - stage.width * stage.absorbed > 64, piloting
    good_rate = 0.0 if settings is COLLAPSED else 0.3 if wide else 0.1
    iteration, last_length, last_distance, next_look = 0, inf, inf, 4
    stalled = False
    secants: list[tuple[Array, Array]] = []
    while isfinite(point.distance):
        fresh = point.hessian is not None
        if point.hessian is not None:
            curvature, secants = stage.curvature(point.hessian), []
        assert curvature is not None
        step, stuck = _direction(curvature, point.gradient, settings.tol)
        if stuck and not (fresh or stage.linear):
            point = objective.at(point.solution, hessian=True)
            continue
        if secants and not (stuck or stage.linear):
            step = _with_secants(curvature, secants, point.gradient)
        length = sqrt(step @ step)
        solved = point.distance <= settings.tol
        finished = point.distance <= settings.tol * (POLISH if settings.thorough else 1)

        # Steps that do not shrink are the mark of coefficients on their way to infinity.
        drifting = fresh and length > max(0.5 * last_length, 1e-7) and not (stage.linear or stuck)
        if drifting and (solved or iteration >= next_look) and not piloting:
            next_look = iteration + 3
            if (at_limit := _jump_to_limit(objective, point, step, settings.tol)) is not None:
                point, last_length, last_distance = at_limit, inf, inf
                continue
        if finished or iteration == settings.maxiter or (stage.linear and (stuck or iteration > 4)):
            break
        stalled = iteration >= PATIENCE and point.distance > 0.8 * last_distance
        if (stuck or stalled) and not (diagnosed or solved):
            diagnosed = True
            stage.diagnose(rows, {**earlier, stage.name: point.solution}, settings)

        shrinkage = max(length / last_length, point.distance / last_distance)
        polishes = piloted and _only_polishes(point.distance, length, shrinkage, settings.tol)
        if polishes or (
            not rows.source.in_memory
            and _surely_last(point, last_distance, length / last_length, settings)
        ):
            coefs = point.solution.coefs
            return Solution(coefs + step.reshape(coefs.shape), point.solution.limits, curvature)

        # On Dask a pass costs the same with or without the Hessian.
        rate = (
            point.distance / last_distance
            if iteration
            else float(fresh or not (wide or from_pilot))
        )
        reuse = stage.linear or (rows.source.in_memory and rate < good_rate)
        trial = _line_search(objective, point, step, curvature, not reuse, solved)
        if trial is None and not (fresh or solved or stage.linear):
            trial = objective.at(point.solution, hessian=True)
        if trial is None:
            break
        moved, change = (
            (trial.solution.coefs - point.solution.coefs).ravel(),
            point.gradient - trial.gradient,
        )
        secants += [(moved, change)] * bool(moved @ change > 0 and 1e-12 < point.distance < 0.1)
        point, last_length, last_distance = trial, length, point.distance
        iteration += 1

    if point.distance <= settings.tol:
        return Solution(point.solution.coefs, point.solution.limits, curvature)
    # Beside a large factor, a proof may need coefficients that have run far.
    if not diagnosed or (stage.absorbed and not piloting):
        stage.diagnose(rows, {**earlier, stage.name: point.solution}, settings)
    raise ConvergenceError(
        f"The {stage.name} did not converge in {plural(iteration, 'iteration')}: its equations are "
        f"{point.distance:.2g} standard deviations from holding, and tol is {settings.tol:.2g}. "
        + "Raise maxiter. " * (iteration == settings.maxiter and not stalled)
        + stage.advice
    )


def _only_polishes(distance: float, length: float, shrinkage: float, tol: float) -> bool:
    """On many rows, a step is not worth a pass to confirm it if it would land within the tolerance
    though it did ten times worse than the last."""
    left = max(10 * shrinkage, 0.1) if shrinkage else 1.0
    return shrinkage < 0.1 and left * max(distance, length / 10) <= tol


def _surely_last(point: Point, last_distance: float, shrinkage: float, settings: Settings) -> bool:
    """Whether convergence is so plainly quadratic that a pass to confirm this step is wasted."""
    quadratic = (
        point.hessian is not None and 0 < shrinkage < 1e-2 and point.distance < 1e-2 * last_distance
    )
    return (
        quadratic
        and point.distance < 1e-6
        and point.distance * shrinkage**2 < settings.tol * POLISH**2
    )


def _pilot_solution(stage: Stage, rows: Rows, earlier: Solutions) -> Solution | None:
    if stage.linear or stage.absorbed or not isinstance(stage.design, str):
        return None
    collapsed = rows.collapsed(stage.design)
    pilot, settings = (collapsed, COLLAPSED) if collapsed else (rows.pilot(), PILOT)
    try:
        return None if pilot is None else solve_stage(stage, pilot, earlier, settings)
    except ConvergenceError:
        return None


def _direction(curvature: Curvature, gradient: Array, tol: float) -> tuple[Array, bool]:
    """Newton's step, and whether the gradient points where the objective has no curvature."""
    step = curvature.ascent @ gradient
    if curvature.flat.shape[1]:
        rest = curvature.along_flat(gradient)
        if (size := np.linalg.norm(rest)) > tol / 2:
            return step + rest / size * (1 + np.linalg.norm(step)), True
    return step, False


def _with_secants(
    curvature: Curvature, secants: list[tuple[Array, Array]], gradient: Array
) -> Array:
    """The step of an old Hessian, corrected as in BFGS by what the steps since have shown."""
    shares = []
    for moved, change in reversed(secants):
        shares.append(moved @ gradient / (moved @ change))
        gradient = gradient - shares[-1] * change
    step = curvature.ascent @ gradient
    for (moved, change), share in zip(secants, reversed(shares), strict=True):
        step = step + (share - change @ step / (moved @ change)) * moved
    return step


def _line_search(
    objective: Objective,
    point: Point,
    step: Array,
    curvature: Curvature,
    hessian: bool,
    solved: bool,
) -> Point | None:
    """Shorten the step until it does not overshoot. Slopes suffice: few links have an objective
    in closed form, and near the solution its changes drown in rounding anyway."""
    coefs, rise = point.solution.coefs, point.gradient @ step
    reach = inf if objective.stage.linear else 10 * (1 + sqrt((coefs * coefs).sum()))
    share = min(1.0, reach / (sqrt(step @ step) or 1.0))
    for _ in range(1 if solved else 50):
        moved = Solution(coefs + (share * step).reshape(coefs.shape), point.solution.limits)
        trial = objective.at(moved, hessian)
        if solved:
            return trial if trial.distance < 0.9 * point.distance else None
        if not isfinite(trial.distance):
            share /= 8
            continue
        slope = trial.gradient @ step
        if slope >= 0:
            return trial
        if -slope < rise / 2 and trial.gradient @ curvature.ascent @ trial.gradient < rise / 2:
            return trial
        share /= 4 if -slope > 100 * rise else 2
    return None


def _jump_to_limit(objective: Objective, point: Point, step: Array, tol: float) -> Point | None:
    """Go to infinity along the step, if the equations hold in that direction when we get there."""
    stage, solution = objective.stage, point.solution
    solutions = {**objective.earlier, stage.name: solution}
    direction = limit_direction(stage, objective.rows, solutions, step.reshape(stage.width, -1))
    if direction is None:
        return None
    trial = objective.at(Solution(solution.coefs, (*solution.limits, direction)), hessian=True)
    holds = isfinite(trial.distance) and abs(trial.gradient @ direction.ravel()) <= tol / 10
    return trial if holds else None
