"""Whether the standard errors can be trusted: effective clusters, and what leverage would add."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from ..blocks.block import Array, Block
from ..engine.dual import ZERO
from ..engine.stage import State
from ..errors import DataError
from ..estimation.fit import Fit

# With fewer effective clusters or rows than this in an arm, no correction gives its stated level.
FEWEST_UNITS = 5
NOTABLE_WIDENING = 1.05


def effective_clusters(fit: Fit) -> dict[str, float]:
    """For each arm, (ΣW)²/ΣW² of its clusters' total weights W; with two ways, the smaller."""
    dependence, arms = fit.choices.dependence, fit.setup.weighting.problem.arms
    weight, solutions = fit.setup.weighting.model_weight, fit.system.solutions
    columns, counts = {arm.cell: column for column, arm in enumerate(arms)}, []
    for key in dependence.clusters:

        def labelled(block: Block, keys: Sequence[str] = tuple(dependence.keys([key]))) -> Any:
            weights = np.zeros((len(columns), len(block)))
            if (factor := weight(State(block, solutions))) is not ZERO:
                weights[columns[block.cell]] = block.weight * factor.value
            return [block[each] for each in keys], weights.T

        total, squares = fit.rows.total_by(
            labelled, lambda _, w: (w.sum(axis=0), (w * w).sum(axis=0))
        )
        counts.append(total**2 / squares)
    return (
        {arm.name: float(n) for arm, n in zip(arms, np.min(counts, axis=0), strict=True)}
        if counts
        else {}
    )


def too_few_units(fit: Fit, clusters: dict[str, float]) -> list[str]:
    problem = fit.setup.weighting.problem
    counts = clusters or {arm.name: problem.cells[arm.cell].inside for arm in problem.arms}
    unit = "effective clusters" if clusters else "rows"
    return [
        f"The {arm} arm has too few {unit} ({round(count, 1):g}), so the standard errors cannot be "
        f"trusted, whatever their type. At least {FEWEST_UNITS} are needed, and with fewer than "
        'about 50 use cov_type="small_sample".'
        for arm, count in counts.items()
        if round(count, 1) < FEWEST_UNITS
    ]


def small_sample_check(fit: Fit) -> dict[str, Any] | None:
    """The half-widths of small-sample 95% intervals, and any units of leverage one."""
    if fit.choices.variance != "stacked":
        return None
    system = fit.estimated
    try:
        found = fit.leverages(system).small_sample(system.terms[0].condition.to_user).checked()
    except DataError:
        return None
    widths = stats.t.isf(0.025, found.df_each) * np.sqrt(found.matrix.diagonal())
    return {"half_widths": widths, "doubts": list(found.doubts)}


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
