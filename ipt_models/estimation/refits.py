"""Fits again under other sampling weights, for the bootstrap and the jackknife alike."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..blocks.block import Array
from ..blocks.rows import Rows
from ..engine.stage import Solution, Solutions
from ..errors import ConvergenceError, DataError, OverlapError
from ..inference.parallel import replicate


class Refits(NamedTuple):
    """By number: the stages and estimates of those that solved, and the errors of the rest."""

    solutions: dict[int, Solutions]
    estimates: Array
    failures: dict[int, str]


def refit(
    fit_on: Callable[[Rows], tuple[Solutions, Array]],
    rows_of: Callable[[int], Rows],
    count: int,
    n_jobs: int,
    progress: bool | None,
    label: str,
) -> Refits:
    def one(number: int) -> tuple[Solutions, Array] | str:
        try:
            solutions, params = fit_on(rows_of(number))
        except (OverlapError, ConvergenceError, DataError) as error:
            return type(error).__name__
        # Less their Hessians, which would be most of the memory.
        return {name: Solution(s.coefs, s.limits) for name, s in solutions.items()}, params

    outcomes = dict(enumerate(replicate(one, count, n_jobs, progress, label)))
    solved = {n: outcome for n, outcome in outcomes.items() if not isinstance(outcome, str)}
    return Refits(
        {n: solutions for n, (solutions, _) in solved.items()},
        np.array([params for _, params in solved.values()]),
        {n: outcome for n, outcome in outcomes.items() if isinstance(outcome, str)},
    )
