"""Averages of an event study's effects, in which each cohort counts by its estimated share."""

import numpy as np
import pandas as pd

from ..blocks.block import Array
from ..data.levels import shown
from .joint import Joint

# The column of the table of cells that each kind averages within.
KINDS = {"simple": None, "event": "event_time", "cohort": "cohort", "calendar": "period"}


def levels_of(kind: str, cells: pd.DataFrame) -> pd.Series:
    """The event times, cohorts or periods that get an estimate, under those estimates' names."""
    if (column := KINDS[kind]) is None:
        return pd.Series([], dtype=float)
    own = cells[column][(cells.event_time >= 0) | (kind == "event")]
    levels = own.drop_duplicates().sort_values()
    return levels.set_axis([f"{kind}({shown(level)})" for level in levels.tolist()])


def aggregated(joint: Joint, kind: str, cells: pd.DataFrame) -> Joint:
    """The members' estimates are each cell's effect, in the table's `place`, and last each cohort's
    share."""
    levels, after = levels_of(kind, cells), (cells.event_time >= 0).to_numpy()
    cohorts, distinct = pd.factorize(cells.cohort, sort=True)
    places = cells.place.to_numpy()
    groups = after[None]
    if (column := KINDS[kind]) is not None:
        groups = np.array(
            [(cells[column] == level).to_numpy() & (after | (kind == "event")) for level in levels]
        )

    def report(estimates: Array) -> Array:
        effects, shares = estimates[..., places], estimates[..., -len(distinct) :]
        means = (effects * shares[..., cohorts]) @ groups.T / (shares[..., cohorts] @ groups.T)
        counts = shares if kind == "cohort" else 1.0 * (groups & after).any(axis=1)
        overall = (means * counts).sum(axis=-1, keepdims=True) / counts.sum(axis=-1, keepdims=True)
        return np.concatenate([overall, means[..., : len(levels)]], axis=-1)

    return joint.reporting(["overall", *levels.index], report)
