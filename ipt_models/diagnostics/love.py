"""The Love plot: each term's standardised difference, before and after weighting."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from ..notes import InputWarning, warn
from .labels import readable
from .style import finish, plain_text, prepared_axes, styles

# In inches: a page, less its margins.
PAGE_HEIGHT = 9.5


def plot_balance(
    table: pd.DataFrame,
    names: Mapping[str, str],
    threshold: float | None,
    top: int,
    ax: Any,
    measure: str = "Standardised difference from the target",
) -> Any:
    terms = table.index.unique("term")
    for key in (
        key for key in names if not any(readable(t, {key: "\0"}) != readable(t, {}) for t in terms)
    ):
        warn(f"labels has {key!r}, which is no term or variable of this plot.", InputWarning)
    if threshold is not None and not (isinstance(threshold, int | float) and threshold > 0):
        raise DataError(f"threshold must be a positive number or None, not {threshold!r}.")
    shown = {term: readable(term, names) for term in terms}
    if table.empty:
        raise DataError("There are no balance terms to plot.")
    words = {"before": "unweighted", "after": "weighted"}
    if "step" in table.index.names:
        words = {when: f"{when} its step" for when in words}
        # A term that is constant in a step has nothing to show.
        varies = table.variance_ratio_before.notna() | (table.std_diff_before.abs() > 1e-9)
        table = table[varies] if varies.any() else table
        labels = [f"{term} ({step})" for step, _, term in table.index]
        shown = {f"{term} ({step})": f"{shown[term]} ({step})" for step, _, term in table.index}
        index = pd.MultiIndex.from_arrays(
            [table.index.get_level_values("arm"), labels], names=["arm", "term"]
        )
        own = dict(zip(labels, table.in_balance, strict=True))
        # An arm may lack a pattern.
        table = table.set_axis(index).reindex(
            pd.MultiIndex.from_product([index.unique(0), own], names=index.names)
        )
        table["in_balance"] = [own[label] for _, label in table.index]
    arms = {arm: rows.droplevel("arm") for arm, rows in table.groupby(level="arm", sort=False)}
    # An arm that is its own target has nothing to show.
    differences = ["std_diff_before", "std_diff_after"]
    arms = {a: t for a, t in arms.items() if t[differences].abs().max(axis=None) > 1e-12} or arms
    first = next(iter(arms.values()))
    order = np.argsort(
        np.max([rows[differences].abs().fillna(0).max(axis=1) for rows in arms.values()], axis=0)
    )
    order, hidden = order[-top:], len(order) - top
    labels = [
        plain_text(shown[name]) + ("" if own else " †")
        for name, own in first.in_balance.iloc[order].items()
    ]
    pitch = max(min(0.22, (PAGE_HEIGHT - 1.5) / len(order)), 0.11)
    font = min(9, 62 * pitch)
    ax = prepared_axes(
        ax, 1.5 + pitch * max(len(order), 5), 4.8 + font / 120 * max(map(len, labels))
    )
    places = np.arange(len(order))
    shifts = np.linspace(0.15, -0.15, len(arms)) * (len(arms) > 1)
    for (arm, rows), shift, (colour, marker, _) in zip(
        arms.items(), shifts, styles(), strict=False
    ):
        for when, face in (("before", "white"), ("after", colour)):
            values = rows[f"std_diff_{when}"].iloc[order]
            ax.plot(
                values,
                places + shift,
                marker,
                color=colour,
                mfc=face,
                ms=font / 2,
                gid=f"{arm}, {words[when]}",
            )
    ax.axvline(0, color="black", lw=0.8, zorder=1)
    for limit in [-threshold, threshold] if threshold else []:
        ax.axvline(limit, color="grey", lw=0.8, ls=":", zorder=1)
    ax.set_yticks(places, labels, fontsize=font)
    ax.locator_params(axis="x", nbins=6)
    ax.set_ylim(-0.7, len(order) - 0.3)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    note = "" if first.in_balance.all() else "\n† not among the balance terms"
    note += f"\nThe {top} least balanced of {len(first):,} terms" * (hidden > 0)
    return finish(ax, measure + note, "")
