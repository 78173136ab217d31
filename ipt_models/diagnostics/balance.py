"""How each arm compares with the target on the balance terms, before and after weighting."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..blocks.block import Array, Block
from ..blocks.matrices import written_out
from ..blocks.products import gram
from ..blocks.rows import Rows
from ..data.basis import AbsorbedBasis, split_centre
from ..data.evaluation import MOST_TERMS
from ..data.formula import Factor, Formula
from ..engine.condition import Term
from ..engine.dual import ZERO, Dual
from ..engine.roots import FinalEquations
from ..engine.stage import RowFunction, State
from ..engine.system import System
from ..errors import DataError, listing
from ..estimation.fit import Fit
from ..moments.summaries import Means
from ..weighting.balancing import only_in, unity
from ..weighting.dose import DOSES, Uncorrelated
from ..weighting.problem import Step, Terms
from ..weighting.weights import StepWeights
from .distances import largest_gaps

FURTHER, FURTHER_GOAL = "further", "further goal"


class Columns(NamedTuple):
    """The terms to compare, less a `centre` near their means so that squares lose no digits.

    The balance terms are a design times `loadings`, and the others are in FURTHER.
    """

    rows: Rows
    names: list[str]
    centre: Array
    # Over all rows.
    mean: Array
    spread: Array
    loadings: Any


def _of_design(rows: Rows, terms: Terms, names: list[str], mixes: Array | None = None) -> Columns:
    """A design's own columns but the constant, or `mixes` of them."""
    basis, wanted = terms.basis, slice(int(mixes is None), None)
    mean, spread = (each[wanted] for each in basis.measured(rows, terms.key, mixes))
    loadings = basis.loadings[:, 1:] if mixes is None else basis.loadings @ mixes
    centre, centred = split_centre(loadings)
    return Columns(rows, names, centre, mean, spread, centred)


def _columns(fit: Fit, step: Step, further: Formula | None) -> Columns:
    own = _of_design(fit.rows, step.balance, step.balance.basis.names[1:])
    if further is None:
        return own
    if step.target.goal and not isinstance(step.target, Uncorrelated):
        raise DataError(
            "The target is known only for the balanced terms, so no others can be added."
        )
    rows = fit.rows.map(lambda block: block if block.cell in step.roles else None)
    rows, added = _with_further(fit, rows, further, set(own.names))
    total, weight = rows.total(lambda b: _observed(b.weight, b[FURTHER])[:2])
    mean = total / np.where(weight > 0, weight, np.nan)
    rows = rows.map(lambda block: block.holding(**{FURTHER: block[FURTHER] - mean}))
    squares = rows.total(lambda b: _observed(b.weight, b[FURTHER])[2]) / np.where(
        weight > 0, weight, np.nan
    )
    found = Columns(
        rows,
        own.names + added,
        np.r_[own.centre, mean],
        np.r_[own.mean, mean],
        np.r_[own.spread, np.sqrt(squares)],
        own.loadings,
    )
    return (
        found
        if fit.estimator.dose is None
        else _with_correlations(found, fit.estimator.dose.name, added)
    )


def _with_correlations(columns: Columns, dose: str, added: list[str]) -> Columns:
    """Each further term times the dose, both standardised, which the target has at zero."""
    count = len(added)
    scales = columns.spread[len(columns.spread) - count :]
    scales = np.where(scales > 0, scales, np.inf)

    def extend(block: Block) -> Block:
        own = block[FURTHER]
        products = own / scales * block[DOSES][:, :1]
        return block.holding(
            **{FURTHER: np.hstack([own, products]), FURTHER_GOAL: np.hstack([own, 0 * products])}
        )

    return columns._replace(
        rows=columns.rows.map(extend),
        names=columns.names + [f"corr({dose}, {name})" for name in added],
        centre=np.r_[columns.centre, np.zeros(count)],
        mean=np.r_[columns.mean, np.zeros(count)],
        spread=np.r_[columns.spread, np.ones(count)],
    )


def _observed(weights: Array, values: Array) -> tuple[Array, Array, Array]:
    """Each column's total, weight and total square, over the rows that have it."""
    known = np.nan_to_num(values)
    return weights @ known, weights @ ~np.isnan(values), weights @ known**2


def _with_further(
    fit: Fit, rows: Rows, formula: Formula, known: set[str]
) -> tuple[Rows, list[str]]:
    """A term is NaN only where its own variables have gaps, and each such variable gets an
    indicator."""
    dataset = fit.estimator.dataset
    gappy = dataset.with_gaps(formula.needs)

    def lacks(term: tuple[str, ...]) -> frozenset[Any]:
        return frozenset(c for name in term for c in formula.factors[name].needs if c in gappy)

    parts = [
        formula.only(t for t in formula.terms if lacks(t) <= own)
        for own in dict.fromkeys(map(lacks, formula.terms))
    ]
    indicators = [Factor.of_column(label, f"missing({label})", role="number") for label in gappy]
    parts += [
        Formula.of(replace(f, source="1.0 * _.isna()", gap_aware=f.labels), intercept=True)
        for f in indicators
    ]
    names: list[str] = []
    chosen = {}
    for number, part in enumerate(parts):
        rows, design = dataset.attach(
            rows, key := f"{FURTHER} {number}", part, range(len(dataset.samples))
        )
        chosen[key] = [
            j for j, name in enumerate(design.names) if j and name not in {*known, *names}
        ]
        names += [design.names[j] for j in chosen[key]]
    return rows.map(
        lambda b: b.holding(**{FURTHER: np.hstack([b[key][:, own] for key, own in chosen.items()])})
    ), names


def balance_table(
    fit: Fit, further: Formula | None = None, distances: bool = False
) -> pd.DataFrame:
    """With several steps, each is compared with its own target, from the weights that it found."""
    steps = fit.estimator.weighting.steps
    tables = [_of_step(fit, each, _columns(fit, each.step, further), distances) for each in steps]
    return _by_step(fit, steps, tables)


def _by_step(fit: Fit, steps: list[StepWeights], tables: list[pd.DataFrame]) -> pd.DataFrame:
    if len(fit.estimator.weighting.steps) == 1:
        return tables[0]
    return pd.concat(tables, keys=[weights.step.name for weights in steps], names=["step"])


def reference_table(fit: Fit) -> pd.DataFrame | None:
    """As `balance_table`, for the factors' reference levels under a tolerance. They have no column
    for it to hold, so they take up what the other levels miss."""
    weighting = fit.estimator.weighting
    steps = [each for each in weighting.steps if each.step.balance.implied]
    if weighting.method.tolerance is None or not steps:
        return None
    tables = []
    for weights in steps:
        step = weights.step
        table = _of_step(fit, weights, _with_references(fit, step), distances=False)
        after = table.std_diff_after.to_numpy().reshape(len(step.arms), -1)
        misses = np.broadcast_to(step.target.imbalance(after), after.shape).ravel()
        added = ~table.index.isin(step.balance.basis.names, level="term")
        tables.append(table.assign(in_balance=False, imbalance=misses)[added])
    return _by_step(fit, steps, tables)


def _with_references(fit: Fit, step: Step) -> Columns:
    """The balance terms, then each reference level's dummy and any correlations with a dose."""
    own, dummies = _columns(fit, step, None), step.balance.implied

    def mixed(mixes: Mapping[str, Array]) -> Columns:
        return _of_design(
            fit.rows, step.balance, list(mixes), np.column_stack(list(mixes.values()))
        )

    added = mixed(dummies)
    if products := _times_the_dose(step, own.spread, dict(zip(dummies, added.spread, strict=True))):
        spread = np.r_[added.spread, np.ones(len(products))]
        added = mixed({**dummies, **products})._replace(spread=spread)
    joined = (np.hstack(pair) for pair in zip(own[2:], added[2:], strict=True))
    return Columns(own.rows, own.names + added.names, *joined)


def _times_the_dose(step: Step, own: Array, spreads: Mapping[str, Any]) -> dict[str, Array]:
    """Each reference level's correlation with each power of a dose, as a mix of the columns."""
    if not isinstance(target := step.target, Uncorrelated):
        return {}
    by_power, found = np.split(np.add(target.products, 1), target.powers), {}
    for name, mix in step.balance.implied.items():
        standardised = mix * np.r_[0, own] / spreads[name]
        for power, places in enumerate(by_power, 1):
            product = np.zeros(len(mix))
            product[places] = standardised[1 : len(places) + 1]
            found[f"{name} times the dose{f'^{power}' * (power > 1)}"] = product
    return found


def _of_step(fit: Fit, weights: StepWeights, columns: Columns, distances: bool) -> pd.DataFrame:
    step, solutions = weights.step, fit.system.solutions
    weight = fit.weight if len(fit.estimator.weighting.steps) == 1 else weights.weight
    key, target, earlier, loadings = (
        step.balance.key,
        weights.target,
        weights.earlier,
        columns.loadings,
    )

    def moments(block: Block, factor: Dual, key: str = key) -> tuple[Any, ...]:
        weights, design = block.weight * factor.value, block[key]
        others = block.arrays.get(
            FURTHER if key == step.balance.key else FURTHER_GOAL, np.zeros((len(block), 0))
        )
        products = gram(design, weights, design) if key == step.balance.key else None
        return weights @ design, products, *_observed(weights, others)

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
    for side, (first, products, others, seen, squares) in columns.rows.total(sums).items():
        second = (
            np.zeros(loadings.shape[1])
            if products is None
            else (loadings * (products @ loadings)).sum(axis=0)
        )
        totals = np.r_[np.full(len(second), first[0]), np.where(seen != 0, seen, np.nan)]
        means[side] = np.r_[first @ loadings, others] / totals
        variances[side] = np.r_[second, squares] / totals - means[side] ** 2
    unit = step.target.units(variances["target"], columns.spread, columns.centre)
    varies = (variances["target"] > 1e-12 * columns.spread**2) & (not step.target.goal)
    reference = np.where(varies, variances["target"], np.nan)
    sides = {"target": target} | {
        (arm.role, when): only_in(step.cells_of(arm.role), each)
        for arm in step.arms
        for when, each in (("before", earlier), ("after", weight))
    }
    gaps = _distances(fit, step, columns, sides, means) if distances else {}
    frames = {}
    for arm in step.arms:
        own = {when: (arm.role, when) for when in ("before", "after")}
        table = {"target": columns.centre + means["target"]}
        table |= {when: columns.centre + means[key] for when, key in own.items()}
        table |= {f"std_diff_{w}": (means[key] - means["target"]) / unit for w, key in own.items()}
        table |= {f"variance_ratio_{w}": variances[key] / reference for w, key in own.items()}
        table["in_balance"] = np.arange(len(unit)) < loadings.shape[1]
        for when, side in own.items() if len(step.arms) > 1 else ():
            table[f"arm_diff_{when}"] = (means[side] - means[step.arms[0].role, when]) / unit
        table |= {f"ks_{when}": gaps[side] for when, side in own.items() if gaps}
        frames[arm.name] = pd.DataFrame(table, index=columns.names)
    return pd.concat(frames, names=["arm", "term"])


def _distances(
    fit: Fit,
    step: Step,
    columns: Columns,
    sides: Mapping[Any, RowFunction],
    means: Mapping[Any, Array],
) -> dict[Any, Array]:
    """A dummy's is the difference in its share. Other terms need the target's rows, in memory."""
    mean, others = columns.mean, list(sides)[1:]
    dummies = np.abs(columns.spread**2 - mean * (1 - mean)) < 1e-9 * columns.spread**2
    if isinstance(basis := step.balance.basis, AbsorbedBasis):
        dummies[basis.span.start - 1 : basis.span.stop - 1] = True
    found = np.where(dummies, [np.abs(means[side] - means["target"]) for side in others], np.nan)
    if columns.rows.source.in_memory and not step.target.goal:
        blocks = [block for block in columns.rows.blocks("A distance") if block.cell in step.roles]
        states = [State(block, fit.system.solutions) for block in blocks]
        with np.errstate(all="ignore"):
            weights = np.hstack(
                [[s.block.weight * each(s).value for each in sides.values()] for s in states]
            )
            count = columns.loadings.shape[1]
            for j in np.flatnonzero(~dummies & (columns.spread >= 0)):
                mix = written_out(columns.loadings[:, [j]])[:, 0] if j < count else None
                values = [
                    b[FURTHER][:, j - count] if mix is None else b[step.balance.key] @ mix
                    for b in blocks
                ]
                found[:, j] = largest_gaps(np.concatenate(values), weights, columns.spread[j])
    return dict(zip(others, found, strict=True))


def comparison_table(fit: Fit, further: Formula | None) -> pd.DataFrame:
    """The IPT paper's Table 4: means under the sampling weights alone."""
    problem = fit.estimator.problem
    step = problem.whole
    if len(step.groups) > 2 or step.target.goal or len(problem.steps) > 1:
        raise DataError('layout="paper" compares complete with incomplete rows, or two groups.')
    columns = _columns(fit, step, further)
    if gappy := [
        name
        for name in columns.names
        if name.startswith("missing(") and name not in step.balance.basis.names
    ]:
        raise DataError(f'layout="paper" needs terms with no gaps, but there are {listing(gappy)}.')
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
