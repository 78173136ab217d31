"""Cohorts and cells of an event study that have too few units for their errors."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..blocks.block import Array
from ..errors import listing, plural
from ..estimation.fit import Fit
from ..estimation.joint import Joint
from .reliability import FEWEST_UNITS


def fits_by_cell(joint: Joint, cells: pd.DataFrame) -> dict[str, Fit]:
    fits = [member.fit for member in joint.members for _ in range(len(member))]
    return {name: fits[place] for name, place in cells.place.items()}


def thin_cohorts(
    joint: Joint, starts: Array, titles: Mapping[float, str], cells: pd.DataFrame
) -> list[str]:
    """`titles` names each of the units' `starts`; that of the never treated is empty."""
    blocks, dependence = joint.rows.blocks("An event study"), joint.dependence
    positions, weights = (
        np.concatenate([getattr(b, name) for b in blocks]) for name in ("positions", "weight")
    )
    counts = pd.Series(starts[positions]).value_counts()
    effective, noun = counts.astype(float), "cluster" if dependence.clusters else "unit"
    for key in dependence.clusters:
        labels = [
            np.concatenate([block[each] for block in blocks]) for each in dependence.keys([key])
        ]
        totals = pd.Series(weights).groupby([starts[positions], *labels]).sum()
        by_cohort = totals.groupby(level=0)
        counts = np.minimum(counts, by_cohort.size())
        effective = np.minimum(effective, by_cohort.sum() ** 2 / (totals**2).groupby(level=0).sum())

    def described(start: float) -> str:
        count, worth = int(counts[start]), round(effective[start], 1)
        return (
            f"{titles[start] or 'never treated'} "
            f"({plural(count, noun)}{f', worth {worth:g}' * bool(count >= FEWEST_UNITS)})"
        )

    thin = [start for start in titles if round(effective[start], 1) < FEWEST_UNITS]
    found = [
        f"Too few {noun}s are in the cohort{'s' * (len(thin) > 1)} "
        f"{listing(thin, 30, described)}. With one or two, the standard errors of a cohort's "
        f"effects are spuriously small, and with fewer than {FEWEST_UNITS} they cannot be "
        "trusted, whatever their type. So too for any average that leans on those cohorts."
    ] * bool(thin)
    named = tuple(f"att({titles[start]}," for start in thin)
    sparse = [
        name
        for name, fit in fits_by_cell(joint, cells).items()
        if min(fit.estimator.problem.tally(arm).rows for arm in fit.estimator.problem.arms)
        < FEWEST_UNITS
        and not (name.startswith(named) or np.inf in thin)
    ]
    return found + [
        f"Fewer than {FEWEST_UNITS} treated or control units have both outcomes in "
        f"{listing(sparse, 8, str)}, so their standard errors cannot be trusted."
    ] * bool(sparse)
