"""Whether the standard errors can be trusted: effective clusters, and what leverage would add."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..blocks.block import Array, Block
from ..blocks.rows import Labelled
from ..engine.dual import ZERO
from ..engine.stage import State
from ..errors import DataError, listing
from ..estimation.fit import Fit
from ..inference.corrections import Leverages
from ..moments.linear import Regression

# With fewer effective clusters or rows than this in an arm, no correction gives its stated level.
FEWEST_UNITS = 5
FEWEST_FOR_A_TERM = 3.5
NOTABLE_WIDENING = 1.05


def effective_clusters(fit: Fit) -> tuple[dict[str, float], list[str]]:
    """For each arm, (ΣW)²/ΣW² of its clusters' total weights W; with two ways, the smaller. Also
    the coefficients that rest on too few clusters, by that measure of the clusters' partial
    leverage."""
    dependence, problem, system = fit.dependence, fit.estimator.problem, fit.system
    if not dependence.clusters:
        return {}, []
    weight, solutions, params = (
        fit.estimator.weighting.model_weight,
        system.solutions,
        system.params,
    )
    condition, arms = system.terms[0].condition, len(problem.arms)
    regression = (
        isinstance(condition, Regression) and condition.rank == 1 and len(system.terms) == 1
    )
    pulls = condition.to_user @ system.bread if regression else np.zeros((0, 0))
    pulls = pulls / np.abs(pulls).max(axis=1, keepdims=True, initial=1e-300)
    counts = []
    for key in dependence.clusters:

        def labelled(block: Block, keys: Sequence[str] = tuple(dependence.keys([key]))) -> Labelled:
            weights = np.zeros((arms + len(pulls), len(block)))
            if (factor := weight(State(block, solutions))) is not ZERO:
                own = weights[problem.arms.index(problem.arm_of[block.cell])] = (
                    block.weight * factor.value
                )
                if regression:
                    weights[arms:] = (
                        own * (pulls @ condition.row_slopes(block, params).left[:, 0].T) ** 2
                    )
            return [block[each] for each in keys], weights.T

        total, squares = fit.rows.total_by(
            labelled, lambda _, w: (w.sum(axis=0), (w * w).sum(axis=0))
        )
        counts.append(total**2 / squares)
    least = np.min(counts, axis=0)
    thin = [
        name
        for name, n in zip(fit.estimator.names, least[arms:], strict=False)
        if n < FEWEST_FOR_A_TERM
    ]
    return {arm.name: float(n) for arm, n in zip(problem.arms, least, strict=False)}, thin


def too_few_units(fit: Fit, clusters: dict[str, float], thin: list[str]) -> list[str]:
    problem = fit.estimator.problem
    counts = clusters or {arm.name: problem.tally(arm).inside for arm in problem.arms}
    unit = "effective clusters" if clusters else "rows"
    return [
        f"The {arm} arm has too few {unit} ({round(count, 1):g}), so the standard errors cannot be "
        f"trusted, whatever their type. At least {FEWEST_UNITS} are needed, and with fewer than "
        'about 50 use cov_type="small_sample".'
        for arm, count in counts.items()
        if round(count, 1) < FEWEST_UNITS
    ] or [
        f"The coefficients on {listing(thin)} rest on too few clusters, so their standard errors "
        "cannot be trusted, whatever their type. The others are not affected."
    ] * bool(thin)


class SmallSampleCheck(NamedTuple):
    """The half-widths of small-sample 95% intervals, and notes on any units of leverage one."""

    half_widths: Array
    doubts: list[str]


def small_sample_check(fit: Fit) -> SmallSampleCheck | None:
    if fit.options.variance != "stacked" or fit.dependence.replicates or not fit.estimator.names:
        return None
    return check_of_leverages(
        lambda: fit.leverages(fit.estimated), fit.estimated.terms[0].condition.to_user
    )


def check_of_leverages(
    find: Callable[[], Leverages], combinations: Array
) -> SmallSampleCheck | None:
    try:
        found = (leverages := find()).small_sample(combinations).checked()
    except DataError:
        return None
    widths = stats.t.isf(0.025, found.df_each) * np.sqrt(found.matrix.diagonal())
    return SmallSampleCheck(widths, list(leverages.doubts))


def widening_note(names: Sequence[str], params: Array, shown: Array, corrected: Array) -> list[str]:
    # An estimate that balance fixes exactly has an error of pure rounding.
    ratios = corrected / np.where(shown > 1e-9 * np.abs(params).max(), shown, np.inf)
    if not (wider := int((ratios > NOTABLE_WIDENING).sum())):
        return []
    most = int(np.argmax(ratios))
    others = f", and {wider - 1} more by over 5%" * (wider > 1)
    return [
        f"A small-sample correction would widen the 95% interval of {names[most]} by "
        f'{ratios[most] - 1:.0%}{others}. Use cov_type="small_sample".'
    ]
