"""Plots of the weights, the propensities, a variable's distribution, and sensitivity."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array, Block
from ..data.levels import shown as shown_level
from ..engine.stage import State
from ..engine.system import solve_stages
from ..errors import DataError, check_choice
from ..estimation.fit import Fit
from ..moments.quantile import bandwidth, kernel
from ..weighting.balancing import in_domain, only_in, unity
from ..weighting.links import LOGIT
from ..weighting.methods import InverseProbability
from ..weighting.problem import Step
from ..weighting.weighting import Weighting
from .distributions import Distribution
from .style import COLOURS, finish, panel_axes, plain_text, prepared_axes, styles
from .weights import chances_of, final_sides, propensity_model, sides_by_step

MOST_BARS = 12


def plot_sensitivity(
    table: pd.DataFrame, tip: float, value: float, alpha: float, names: tuple[str, str], ax: Any
) -> Any:
    ax, colour = prepared_axes(ax), COLOURS[0]
    ax.fill_between(table.index, table.lower, table.upper, color=colour, alpha=0.15, lw=0)
    ax.plot(table.estimate, "o-", color=colour, ms=3, gid="estimate")
    ax.plot(table.lower, "--", color=colour, lw=1, gid=f"{100 * (1 - alpha):g}% interval")
    ax.plot(table.upper, "--", color=colour, lw=1)
    # A distant reference value would flatten the curves.
    low, high = table.lower.min(), table.upper.max()
    if 2 * low - high < value < 2 * high - low:
        ax.axhline(value, color="black", lw=0.8)
    if len(failed := table.index[table.estimate.isna()]):
        ax.plot(failed, np.full(len(failed), low), "x", color="0.4", gid="no solution")
    if np.isfinite(tip):
        ax.axvline(tip, color=COLOURS[1], ls=":", gid=f"tipping point, {tip:.3g}")
    return finish(ax, f"Log odds of being missing, per unit of {names[0]}", plain_text(names[1]))


def _histograms(ax: Any, samples: dict[str, tuple[Array, Array]], edges: Array) -> None:
    for (name, (values, weights)), (colour, _, line) in zip(
        samples.items(), styles(), strict=False
    ):
        shares = np.histogram(values, edges, weights=weights)[0] / weights.sum()
        ax.stairs(shares, edges, color=colour, fill=True, alpha=0.15)
        ax.stairs(shares, edges, color=colour, ls=line, lw=1.5, gid=name)


@np.errstate(all="ignore")
def plot_weights(fit: Fit, step: str | None, ax: Any) -> Any:
    blocks, samples, solutions = fit.rows.blocks("A plot of the weights"), {}, fit.system.solutions
    sides = final_sides(fit)
    if step is not None:
        check_choice("step", step, dict.fromkeys(name for name, _ in sides_by_step(fit)))
        sides = {arm: side for (name, arm), side in sides_by_step(fit).items() if name == step}
    for arm, side in sides.items():
        own = [block for block in blocks if block.cell in side.cells]
        weights = np.concatenate([b.weight * side.weight(State(b, solutions)).value for b in own])
        effective = weights.sum() ** 2 / (weights @ weights)
        label = f"{arm} ({len(weights):,} rows, effective {effective:,.0f})"
        samples[label] = (weights / weights.mean(), np.ones(len(weights)))
    ax = prepared_axes(ax)
    everything = np.concatenate([values for values, _ in samples.values()])
    _histograms(ax, samples, np.histogram_bin_edges(np.append(everything, 0), 50))
    # The few largest weights are what matter, and a linear scale would hide them.
    ax.set_yscale("log")
    return finish(ax, "Weight, relative to the arm's mean", "Share of the arm's rows")


@np.errstate(all="ignore")
def plot_overlap(fit: Fit, step: str | None, ax: Any) -> Any:
    if fit.estimator.family is not None and not fit.estimator.family.shows_outcome:
        raise DataError("This model weights no rows, so there is no overlap to plot.")
    if fit.estimator.dose is not None:
        raise DataError("A dose has no propensity to plot. See plot_weights() and plot_balance().")
    blocks = fit.rows.blocks("An overlap plot")
    problem, (names, chances) = fit.estimator.problem, _chances_to_plot(fit)
    steps = problem.steps if problem.is_sequence or len(problem.leads) > 1 else []
    if step is not None:
        if not steps:
            raise DataError("step= picks a treatment of msm(), or a level of by=.")
        check_choice("step", step, [each.name for each in steps])
        steps = [each for each in steps if each.name == step]
    elif not problem.is_sequence:
        steps = [problem.whole]
    panels = [
        (own, column)
        for own in steps
        for column, name in enumerate(names)
        if not problem.is_sequence or name in {arm.detail for arm in own.arms}
    ]
    if ax is not None and len(panels) > 1:
        if len(steps) > 1:
            raise DataError("ax= holds the plot of one treatment. Name it with step=.")
        panels = panels[-1:]
    for (own, column), axes in zip(panels, panel_axes(ax, len(panels)), strict=True):
        samples = _chances_by_group(blocks, own, chances, column)
        everything = np.concatenate([values for values, _ in samples.values()])
        _histograms(axes, samples, np.histogram_bin_edges(np.append(everything, [0, 1]), 40))
        event = names[column] or (own.groups[-1] if _by_group(own) else "complete")
        figure = finish(axes, f"Fitted probability: {event}", "Share of the group's rows")
    return figure


def _chances_to_plot(fit: Fit) -> tuple[list[str], Callable[[Block], Array | None]]:
    weighting, solutions = propensity_model(fit)
    step, found = weighting.lead.step, chances_of(weighting, solutions)
    pairwise = len(weighting.problem.groups) > 2 and weighting.lead.likelihoods is None
    if pairwise or (found is None and not step.target.goal):
        # Imputation fits no propensity, and a tilt compares only two of several groups.
        method = InverseProbability(LOGIT if pairwise else weighting.method.link)
        steps = [replace(each.step, after=0) for each in weighting.leaders or weighting.steps]
        problem = replace(weighting.problem, steps=steps, leads=range(len(steps)))
        weighting = Weighting(problem if len(step.groups) > 1 else weighting.problem, method)
        solutions = solve_stages(weighting.stages, fit.rows, fit.options.settings, {}, {})
        found = chances_of(weighting, solutions)
    if found is None:
        raise DataError("Linear calibration has no propensity, so there is no overlap to plot.")
    return found


def _by_group(step: Step) -> bool:
    return len(step.groups) > 1 and not step.target.goal


def _chances_by_group(
    blocks: list[Block], step: Step, chances: Callable[[Block], Array | None], column: int
) -> dict[str, tuple[Array, Array]]:
    pieces: dict[str, list[Array]] = {}
    for block in sorted(
        (b for b in blocks if b.cell in step.roles), key=lambda b: step.roles[b.cell]
    ):
        if (values := chances(block)) is not None:
            role = step.roles[block.cell]
            name = (
                step.groups[role.group]
                if _by_group(step)
                else ("incomplete", "complete")[role.complete]
            )
            pieces.setdefault(name, []).append(np.array([values[:, column], block.weight]))
    samples = {name: (*np.hstack(each),) for name, each in pieces.items()}
    if list(samples) == ["complete"] and step.has_gaps(step.arms[0]):
        # Those who left lack the terms, so those who stayed stand in for them.
        fitted, weights = samples["complete"]
        samples["leavers, as implied by the weights"] = fitted, weights * (1 / fitted - 1)
    return samples


def plot_distribution(
    distribution: Distribution, smoothing: float, cumulative: bool, ax: Any
) -> Any:
    weighting = distribution.fit.estimator.weighting
    curves: dict[str, tuple[tuple[Array, Array], dict[str, Any]]] = {}
    if distribution.target_known:
        curves["target"] = (
            distribution.sample(in_domain(weighting.target)),
            {"color": "0.7", "lw": 4},
        )
    for arm, (colour, _, line) in zip(distribution.arms, styles(), strict=False):
        before = distribution.sample(
            only_in(weighting.problem.whole.cells_of(arm.role), in_domain(unity))
        )
        after = distribution.sample(distribution.sides[arm.name])
        if np.allclose(before[1], after[1]):
            is_target = (
                weighting.problem.whole.is_its_own_target(arm) and arm not in weighting.lead.tilts
            )
            if not (distribution.target_known and is_target):
                curves[arm.name] = after, {"color": colour, "ls": line}
        else:
            curves[f"{arm.name}, unweighted"] = before, {"color": colour, "ls": ":", "lw": 1.2}
            curves[f"{arm.name}, weighted"] = after, {"color": colour, "ls": line}
    if cumulative and distribution.levels:
        raise DataError(f"{distribution.name!r} is a factor, so it has no cumulative distribution.")
    leavers = distribution.leavers()
    if leavers is not None:
        curves["leavers"] = leavers, {"color": COLOURS[1], "ls": "-.", "lw": 1.2}
    ax = prepared_axes(ax)
    distinct = np.unique(np.concatenate([values for (values, _), _ in curves.values()]))
    # Binning first makes the cost independent of the number of rows.
    bins = distinct if len(distinct) <= 4000 else np.linspace(distinct[0], distinct[-1], 4000)
    grid = np.linspace(distinct[0], distinct[-1], 400)
    # With bandwidths of their own, equal distributions would be drawn unequal.
    width = max(
        smoothing * np.mean([bandwidth(*sample) for sample, _ in curves.values()]),
        grid[1] - grid[0],
    )
    bars = (len(distinct) <= MOST_BARS and not cumulative) or bool(distribution.levels)
    for number, (name, ((values, weights), style)) in enumerate(curves.items()):
        nearest = np.searchsorted((bins[1:] + bins[:-1]) / 2, values)
        shares = np.bincount(nearest, weights, len(bins)) / weights.sum()
        if bars:
            hollow, each = style.get("lw") == 1.2, 0.8 / len(curves)
            places = np.arange(len(bins)) - 0.4 + (number + 0.5) * each
            face = "white" if hollow else style["color"]
            ax.bar(places, shares, 0.9 * each, fc=face, ec=style["color"], hatch="///" * hollow)[
                0
            ].set_gid(name)
        elif cumulative:
            ax.step(
                np.r_[bins[0], bins], np.r_[0, shares.cumsum()], where="post", gid=name, **style
            )
        else:
            ax.plot(grid, kernel(grid[:, None] - bins, width) @ shares, gid=name, **style)
    if bars:
        ax.set_xticks(
            range(len(bins)),
            [
                plain_text(
                    shown_level(distribution.levels[round(v)]) if distribution.levels else f"{v:g}"
                )
                for v in bins
            ],
        )
    return finish(
        ax, distribution.name, "Cumulative share" if cumulative else "Share" if bars else "Density"
    )
