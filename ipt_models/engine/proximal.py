"""Solves a stage whose equations need hold only within tolerances.

That adds Σ widthⱼ·|δⱼ| to its objective. Each Newton step is then a small lasso, solved exactly.
"""

from contextlib import suppress
from math import inf, isfinite

import numpy as np

from ..blocks.block import Array
from ..blocks.rows import Rows
from ..errors import ConvergenceError, plural
from .newton import PATIENCE, PILOT, POLISH, Objective, Point
from .stage import Allowance, Settings, Slack, Solution, Solutions, Stage


@np.errstate(all="ignore")
def solve_within(
    stage: Stage,
    allowance: Allowance,
    rows: Rows,
    earlier: Solutions,
    settings: Settings,
    start: Solution | None,
) -> Solution:
    """Solve the optimality conditions to `settings.tol`, or raise."""
    columns, widths = allowance
    objective, piloting = Objective(stage, rows, earlier), settings is PILOT

    def at(coefs: Array, hessian: bool) -> tuple[Point, Array, float]:
        point = objective.at(Solution((columns @ coefs)[None]), hessian)
        pull = point.gradient @ columns
        misses = np.where(coefs == 0, np.abs(pull) - widths, np.abs(pull - widths * np.sign(coefs)))
        return point, pull, float(misses.max()) if isfinite(point.distance) else inf

    if start is None and not stage.linear and (pilot := rows.pilot()) is not None:
        with suppress(ConvergenceError):
            start = solve_within(stage, allowance, pilot, earlier, PILOT, None)
    plain = np.append(stage.intercepts, np.zeros(len(widths) - 1))
    coefs = plain if start is None or start.slack is None else start.slack.coefs
    point, pull, error = at(coefs, True)
    if coefs is not plain and not error < 1:
        point, pull, error = at(coefs := plain, True)
    iteration, best, before = 0, error, error
    diagnosed = piloting or stage.name in settings.solvable
    while (
        isfinite(error)
        and error > settings.tol * (POLISH if settings.thorough else 1)
        and iteration < settings.maxiter
    ):
        if point.hessian is not None:
            bend = columns.T @ point.hessian @ columns
        if (
            iteration >= PATIENCE
            and error > 0.8 * before
            and not (diagnosed or error <= settings.tol)
        ):
            diagnosed = True
            stage.diagnose(rows, {**earlier, stage.name: point.solution}, settings)
        # Damping keeps the step finite where terms outnumber the rows that are free to move.
        damped = bend + np.eye(len(coefs)) * (1e-5 * min(error, 1) + 1e-11)
        step = _lasso(damped, pull + damped @ coefs, widths, coefs) - coefs
        reach = inf if stage.linear else 10 * (1 + np.linalg.norm(point.solution.coefs))
        share = min(1.0, reach / (np.linalg.norm(columns @ step) or 1.0))
        fresh = not (stage.linear or (rows.source.in_memory and error < min(0.1 * before, 0.01)))
        for _ in range(1 if error <= settings.tol else 50):
            trial = at(moved := coefs + share * step, fresh)
            # The objective is concave, so it has risen if it is still rising.
            slope = (trial[1] - widths * np.sign(np.where(moved == 0, coefs, moved))) @ step
            if trial[2] < best / 2 or (isfinite(trial[2]) and slope >= 0 and error > settings.tol):
                break
            share /= 2 if isfinite(trial[2]) else 8
        else:
            break
        before, coefs, iteration = error, moved, iteration + 1
        point, pull, error = trial
        best = min(best, error)

    if error <= settings.tol:
        span, sizes, _ = np.linalg.svd(
            columns[:, (coefs != 0) | (widths == 0)], full_matrices=False
        )
        slack = Slack(coefs, span[:, sizes > 1e-10 * sizes[0]], point.gradient, objective.mass)
        return Solution(point.solution.coefs, slack=slack)
    if not diagnosed:
        stage.diagnose(rows, {**earlier, stage.name: point.solution}, settings)
    raise ConvergenceError(
        f"The {stage.name} did not converge in {plural(iteration, 'iteration')}: it is {error:.2g} "
        "standard deviations from its solution. Raise maxiter, or allow a larger tolerance."
    )


def _lasso(bend: Array, pull: Array, widths: Array, start: Array) -> Array:
    """The maximum of pull·x − x′·bend·x/2 − widths·|x|, by active sets."""
    found, signs = start.copy(), np.sign(start)
    active = (start != 0) | (widths == 0)
    for _ in range(100 + 20 * len(start)):
        goal = np.zeros(len(start))
        goal[active] = np.linalg.solve(
            bend[np.ix_(active, active)], (pull - widths * signs)[active]
        )
        if len(crossing := np.flatnonzero((goal * signs < 0) & (widths > 0))):
            shares = found[crossing] / (found[crossing] - goal[crossing])
            found += shares.min() * (goal - found)
            first = crossing[shares == shares.min()]
            found[first], signs[first], active[first] = 0, 0, False
            continue
        found, left = goal, pull - bend @ goal
        excess = np.where(active, 0, np.abs(left) - widths)
        worst = np.argsort(-excess)[:8]
        if not len(joining := worst[excess[worst] > 1e-13]):
            break
        active[joining], signs[joining] = True, np.sign(left[joining])
    return found
