"""Plots of estimates along an axis, with pointwise intervals and a simultaneous band."""

from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array
from .style import COLOURS, MARKERS, finish, plain_text, prepared_axes

MOST_TICKS = 16


def _labels(alpha: float) -> tuple[str, str]:
    level = f"{100 * (1 - alpha):g}%"
    return f"{level} pointwise", f"{level} simultaneous"


def plot_curve(table: pd.DataFrame, doses: Array, outcome: str, alpha: float, ax: Any) -> Any:
    """A histogram along the foot shows where the doses lie."""
    ax, colour, (pointwise, simultaneous) = prepared_axes(ax), COLOURS[0], _labels(alpha)
    ax.plot(table.estimate, color=colour, gid="estimate")
    ax.fill_between(
        table.index, table.lower, table.upper, color=colour, alpha=0.2, lw=0, gid=pointwise
    )
    ax.plot(table.band_lower, "--", color=colour, lw=1, gid=simultaneous)
    ax.plot(table.band_upper, "--", color=colour, lw=1)
    counts, edges = np.histogram(doses, 40, (table.index[0], table.index[-1]))
    low, high = ax.get_ylim()
    foot = low - 0.14 * (high - low)
    heights = foot + 0.12 * (high - low) * counts / counts.max()
    ax.stairs(heights, edges, baseline=foot, fill=True, color="0.8", gid="doses in the data")
    ax.set_ylim(foot, high)
    return finish(ax, table.index.name, plain_text(f"Mean of {outcome}"))


def plot_effects(
    table: pd.DataFrame,
    ticks: dict[float, str],
    titles: tuple[str, str],
    alpha: float,
    reference: float | None,
    ax: Any,
) -> Any:
    """`table` is indexed by place on the axis, and marks the effects that are `leads`."""
    ax, (pointwise, simultaneous) = prepared_axes(ax), _labels(alpha)
    ax.axhline(0, color="black", lw=0.8, zorder=1)
    for leads, own in table.groupby("leads", sort=False):
        name = (
            "before treatment" if leads else "after treatment" if table.leads.any() else "estimate"
        )
        ax.vlines(own.index, own.band_lower, own.band_upper, color=COLOURS[leads], lw=1)
        ax.vlines(own.index, own.lower, own.upper, color=COLOURS[leads], lw=4, alpha=0.45)
        ax.plot(own.estimate, MARKERS[leads], color=COLOURS[leads], ms=5, gid=name)
    if reference is not None:
        ax.plot(reference, 0, "s", color=COLOURS[1], mfc="white", ms=5, gid="base period")
    ax.plot([], [], color="0.4", lw=4, alpha=0.45, solid_capstyle="butt", gid=pointwise)
    ax.plot([], [], color="0.4", lw=1, gid=simultaneous)
    room = MOST_TICKS * 3 // max(3, *map(len, ticks.values()))
    places, step = sorted(ticks), -(-len(ticks) // room)
    shown = places[places.index(0) % step if 0 in ticks else 0 :: step]
    ax.set_xticks(shown, [plain_text(ticks[place]) for place in shown])
    ax.margins(x=0.08)
    return finish(ax, titles[0], plain_text(titles[1]))
