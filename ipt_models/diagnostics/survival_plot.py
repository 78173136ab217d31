"""Survival curves, with their bands and a table of the rows at risk."""

from numbers import Real
from typing import Any

import numpy as np
from scipy import stats

from ..blocks.block import Array
from ..errors import DataError
from ..moments.kaplan_meier import Curve
from .reliability import FEWEST_UNITS
from .style import finish, plain_text, prepared_axes, styles
from .survival import Survival, effective_at_risk

# A band is computed at this many times, or fewer if the rows are many.
MOST_POINTS, FEWEST_POINTS = 150, 25


def plot_survival(survival: Survival, until: Any, alpha: float, at_risk: bool, ax: Any) -> Any:
    if until is not None and not (isinstance(until, Real) and 0 < float(until) < np.inf):
        raise DataError(f"until must be a positive time, not {until!r}.")
    followed = list(survival.followed().values())
    until = 1.02 * max(times.max() for times, _ in followed) if until is None else until
    curves = survival.curves(survival.rows, survival.fit.system.solutions)
    grid = _grid(curves, until, survival.fit.estimator.problem.n_rows)
    names = [arm.detail or arm.name for arm in survival.arms] if len(curves) > 1 else ["all rows"]

    ax = prepared_axes(ax, 4.0 + 0.2 * (1 + len(curves)) * at_risk)
    arms = zip(names, curves, followed, _bands(survival, grid, alpha), strict=True)
    for (name, curve, (times, weights), band), (colour, _, line) in zip(
        arms, styles(), strict=False
    ):
        steps = np.r_[curve.times.clip(0), times.max()], np.r_[curve.heights, curve.heights[-1]]
        ax.step(*steps, where="post", color=colour, ls=line, gid=name)
        end = times[effective_at_risk(times, weights, times) >= FEWEST_UNITS - 1e-9].max(initial=0)
        shown = np.flatnonzero(grid <= end)
        edges, limits = np.r_[grid[shown], end], band[:, np.r_[shown, shown[-1]]]
        ax.fill_between(edges, *limits, step="post", color=colour, alpha=0.15, lw=0)
    ax.set(xlim=(0, until), ylim=(0, 1.02))
    if at_risk:
        _count_at_risk(ax, {name: times for name, (times, _) in zip(names, followed, strict=True)})
    return finish(ax, survival.name, f"Survival, with {100 * (1 - alpha):g}% pointwise bands")


def _grid(curves: list[Curve], until: float, rows: int) -> Array:
    """Even in time, so that the sparse steps of the tail each get their own band."""
    every = np.unique(np.concatenate([curve.times.clip(0) for curve in curves]))
    every, count = every[every <= until], int(np.clip(1e7 / rows, FEWEST_POINTS, MOST_POINTS))
    wanted = np.linspace(0, every[-1], count) if len(every) > count else every
    return np.unique(every[np.searchsorted(every, wanted, side="right") - 1])


def _bands(survival: Survival, grid: Array, alpha: float) -> Array:
    """Arms by limits by times, formed on the scale log(−log)."""
    system = survival.system(grid, area=False)
    covariance, heights = survival.fit.covariance(system), system.params
    df = survival.fit.df(covariance)
    reach = stats.t.isf(alpha / 2, np.inf if df is None else df) * np.sqrt(
        covariance.matrix.diagonal()
    )
    with np.errstate(all="ignore"):
        power = np.exp(-reach / (heights * np.log(heights)))
        limits = np.where(
            (heights > 0) & (heights < 1), [heights**power, heights ** (1 / power)], heights
        )
    return limits.reshape(2, -1, len(grid)).swapaxes(0, 1)


def _count_at_risk(ax: Any, followed: dict[str, Array]) -> None:
    """Each line is the tick labels of an axis of its own, which layouts then make room for."""
    ticks = [tick for tick in ax.get_xticks() if 0 <= tick <= ax.get_xlim()[1]]
    place = {"xycoords": "axes fraction", "textcoords": "offset points", "fontsize": 8}
    place |= {"ha": "right", "va": "top"}
    ax.annotate("Rows at risk", (0, 0), (-22, -28), weight="bold", **place)
    for number, ((name, times), (colour, _, _)) in enumerate(
        zip(followed.items(), styles(), strict=False)
    ):
        drop, line = 40 + 12 * number, ax.secondary_xaxis("bottom")
        ax.annotate(plain_text(name), (0, 0), (-22, -drop), color=colour, **place)
        line.set_xticks(ticks, [f"{(times >= tick).sum():,}" for tick in ticks])
        line.tick_params(length=0, pad=drop, labelsize=8, labelcolor=colour)
        line.spines["bottom"].set_visible(False)
