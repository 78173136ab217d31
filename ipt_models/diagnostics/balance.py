"""How each arm compares with the target on the balance terms, before and after weighting."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..blocks.block import Array, Block
from ..blocks.matrices import written_out
from ..blocks.products import gram
from ..blocks.rows import Rows
from ..data.evaluation import MOST_TERMS
from ..data.formula import Formula
from ..engine.condition import Term
from ..engine.dual import ZERO, Dual
from ..engine.roots import FinalEquations
from ..engine.stage import RowFunction, State
from ..engine.system import System
from ..errors import DataError, listing
from ..estimation.fit import Fit
from ..moments.summaries import Means
from ..weighting.balancing import unity
from ..weighting.problem import Step
from ..weighting.weights import StepWeights

FURTHER = "further"


class Columns(NamedTuple):
    """The terms to compare, less a `centre` near their means so that squares lose no digits.

    The balance terms are a design times `loadings`, and the others are in FURTHER.
    """

    rows: Rows
    names: list[str]
    centre: Array
    spread: Array
    loadings: Any


def _columns(fit: Fit, step: Step, further: Formula | None) -> Columns:
    rows, basis = fit.rows, step.balance.basis
    names, centre = basis.names[1:], written_out(basis.loadings[[0]])[0, 1:]
    loadings = sparse.diags_array(np.arange(basis.size).clip(0, 1.0)) @ basis.loadings[:, 1:]
    if further is None:
        return Columns(rows, names, centre, basis.spread[1:], loadings)
    if step.target.goal:
        raise DataError(
            "The target is known only for the balanced terms, so no others can be added."
        )
    dataset = fit.estimator.dataset
    rows, design = dataset.attach(rows, FURTHER, further, range(len(dataset.samples)))
    rows, known = rows.map(lambda block: block if block.cell in step.roles else None), set(names)
    new = [j for j, name in enumerate(design.names) if j and name not in known]
    total, weight = rows.total(lambda b: (b.weight @ b[FURTHER][:, new], b.weight.sum()))
    if gappy := [design.names[j] for j, value in zip(new, total, strict=True) if np.isnan(value)]:
        raise DataError(f"The terms {listing(gappy)} have gaps, so their target is not known.")
    mean = total / weight
    rows = rows.map(lambda block: block.holding(**{FURTHER: block[FURTHER][:, new] - mean}))
    spread = np.r_[
        basis.spread[1:], np.sqrt(rows.total(lambda b: b.weight @ b[FURTHER] ** 2) / weight)
    ]
    return Columns(
        rows, names + [design.names[j] for j in new], np.r_[centre, mean], spread, loadings
    )


def balance_table(fit: Fit, further: Formula | None = None) -> pd.DataFrame:
    """With several steps, each is compared with its own target, from the weights that it found."""
    steps = fit.estimator.weighting.steps
    if len(steps) == 1:
        return _of_step(fit, steps[0], fit.weight, further)
    tables = [_of_step(fit, weights, weights.weight, further) for weights in steps]
    return pd.concat(tables, keys=[weights.step.name for weights in steps], names=["step"])


def _of_step(
    fit: Fit, weights: StepWeights, weight: RowFunction, further: Formula | None
) -> pd.DataFrame:
    step, solutions, columns = (
        weights.step,
        fit.system.solutions,
        _columns(fit, weights.step, further),
    )
    key, target, earlier, loadings = (
        step.balance.key,
        weights.target,
        weights.earlier,
        columns.loadings,
    )

    def moments(block: Block, factor: Dual, key: str = key) -> tuple[Any, ...]:
        weights, design = block.weight * factor.value, block[key]
        others = block.arrays.get(FURTHER, np.zeros((len(block), 0)))
        products = gram(design, weights, design) if key == step.balance.key else None
        return weights @ design, products, weights @ others, weights @ others**2

    def sums(block: Block) -> dict[Any, Any]:
        state = State(block, solutions)
        found: dict[Any, Any] = {}
        if (wanted := target(state)) is not ZERO:
            found["target"] = moments(block, wanted, step.goal)
        if (factor := weight(state)) is not ZERO:
            role = step.roles[block.cell]
            found[role, "before"], found[role, "after"] = (
                moments(block, earlier(state)),
                moments(block, factor),
            )
        return found

    means, variances = {}, {}
    for side, (first, products, others, squares) in columns.rows.total(sums).items():
        second = (
            0 * columns.spread
            if products is None
            else (loadings * (products @ loadings)).sum(axis=0)
        )
        means[side] = np.r_[first @ loadings, others] / first[0]
        variances[side] = np.r_[second, squares] / first[0] - means[side] ** 2
    # Known means come with no variance; a term may also be constant in the target.
    varies = (variances["target"] > 1e-12 * columns.spread**2) & (not step.target.goal)
    reference = np.where(varies, variances["target"], np.nan)
    unit = np.where(varies, np.sqrt(reference), columns.spread)
    unit = np.where(unit > 1e-13 * np.abs(columns.centre), unit, np.inf)
    frames = {}
    for arm in step.arms:
        own = {when: (arm.role, when) for when in ("before", "after")}
        table = {"target": columns.centre + means["target"]}
        table |= {when: columns.centre + means[key] for when, key in own.items()}
        table |= {f"std_diff_{w}": (means[key] - means["target"]) / unit for w, key in own.items()}
        table |= {f"variance_ratio_{w}": variances[key] / reference for w, key in own.items()}
        table["in_balance"] = np.arange(len(unit)) < loadings.shape[1]
        frames[arm.name] = pd.DataFrame(table, index=columns.names)
    return pd.concat(frames, names=["arm", "term"])


def comparison_table(fit: Fit, further: Formula | None) -> pd.DataFrame:
    """The IPT paper's Table 4: means under the sampling weights alone."""
    problem = fit.estimator.problem
    step = problem.whole
    if len(step.groups) > 2 or step.target.goal or len(problem.steps) > 1:
        raise DataError('layout="paper" compares complete with incomplete rows, or two groups.')
    columns = _columns(fit, step, further)
    slots = {c: c.group if len(step.groups) == 2 else int(c.complete) for c in step.cells}
    counts, weights, _ = (
        np.bincount(list(slots.values()), each, 2)
        for each in zip(*step.cells.values(), strict=True)
    )
    if not counts.all():
        raise DataError("Every row is complete, so there is nothing to compare.")
    if (width := len(columns.names)) > MOST_TERMS:
        raise DataError(f'layout="paper" is for at most {MOST_TERMS:,} terms.')
    key, loadings = step.balance.key, written_out(columns.loadings)

    def read(block: Block) -> Array:
        return np.hstack(
            [block[key] @ loadings, block.arrays.get(FURTHER, np.zeros((len(block), 0)))]
        )

    terms = [Term(unity, Means(read, slots, (2, width)))]
    params = FinalEquations(terms, columns.rows, {}).solve(fit.options.settings)
    system = System(columns.rows, (), {}, terms, params)
    influence = system.influence(np.hstack([-np.eye(width), np.eye(width)]) @ system.bread)
    covariance = (
        fit.dependence.cross_products(columns.rows, influence, 2, problem.n_rows).checked().matrix
    )
    others, ones = params.reshape(2, width) + columns.centre
    table = {
        "Full sample": [*(weights @ [others, ones] / weights.sum()), counts.sum()],
        "D = 1": [*ones, counts[1]],
        "D = 0": [*others, counts[0]],
        "Difference": [*(ones - others), np.nan],
        "Std. err.": [*np.sqrt(covariance.diagonal()), np.nan],
    }
    return pd.DataFrame(table, index=[*columns.names, "N"])
