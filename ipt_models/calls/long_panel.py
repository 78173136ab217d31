"""A long panel with staggered adoption, as tables of periods by units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array, Label, Part
from ..data.columns import clean, factorize
from ..data.labelled import as_numbers
from ..data.levels import quoted, shown
from ..data.samples import Sample
from ..errors import DataError, listing, plural
from ..moments.linear import OUTCOME
from ..notes import Notes
from .panel import check_identifiers
from .periods import as_times, on_one_clock
from .reader import Reader


@dataclass
class LongPanel:
    """Units are in the order of their `first` rows."""

    sample: Sample
    unit: Label
    # The periods, as the user has them and as numbers.
    periods: list[Any]
    clock: Array
    # For each period and unit, its row of the sample or −1, and its outcome or NaN.
    rows: Array
    outcomes: Array
    first: Array
    # Each unit's first treated time on the clock, infinite if never; and what to call each.
    starts: Array
    cohorts: dict[float, Any]

    def varying(self, label: Label, sample: Sample | None = None, gaps_count: bool = True) -> Array:
        """For each unit, whether a column changes among its rows."""
        column = clean((sample or self.sample).frame[label])
        values = column.values if column.kind != "O" else factorize(column.values)[0]
        differs = values[self.rows] != values[self.first]
        if column.gaps is not None:
            here, there = column.gaps[self.rows], column.gaps[self.first]
            differs = np.where(here | there, (here != there) & gaps_count, differs)
        return (differs & (self.rows >= 0)).any(axis=0)

    def means(self, values: Array) -> Array:
        """Each unit's, of a number that every row of the sample has."""
        present = self.rows >= 0
        return np.where(present, values[self.rows], 0).sum(axis=0, dtype=float) / present.sum(
            axis=0
        )

    def named(self, units: Array) -> str:
        """A count of these units, and the first few."""
        labels = self.sample.frame[self.unit].iloc[self.first[units][:3]].tolist()
        return f"{plural(int(units.sum()), 'unit')}, such as {listing(labels, show=quoted)}"

    def only(self, units: Array) -> None:
        self.rows, self.outcomes = self.rows[:, units], self.outcomes[:, units]
        self.first, self.starts = self.first[units], self.starts[units]


def read_panel(long: Reader) -> LongPanel:
    """`long` has been given the outcome, and has not yet read it."""
    call, sample = long.call, long.samples[0]
    unit, time, cohort = (long.column(0, name, call[name]) for name in ("unit", "time", "cohort"))
    for label in (time, cohort):
        as_numbers(sample, label, long.notes)
    long.layouts[0].required += [unit, time]
    dataset = long.read()
    check_identifiers(long, unit)
    blocks = dataset.rows({OUTCOME: dataset.designs[OUTCOME]})
    outcome = blocks.per_row(lambda block: block.arrays.get(OUTCOME), [OUTCOME], np.nan).to_numpy()[
        :, 0
    ]
    used = dataset.layout.used(Part(0, sample.frame))
    used = np.arange(len(outcome)) if used is None else np.flatnonzero(used)

    when, periods = _observed_periods(
        as_times("time", sample.frame[time].take(used)), ~np.isnan(outcome[used]), long.notes
    )
    used, when = used[when >= 0], when[when >= 0]
    who, units = factorize(clean(sample.frame[unit]).values[used])
    if len(units) == len(used) and len(periods) > 1:
        raise DataError(
            "No unit has two rows, so this is no panel. For repeated cross-sections, see did()."
        )
    if len(periods) * len(units) > 50 * len(used) + 1e6:
        raise DataError(
            f"time has {len(periods):,} distinct values, and each unit has few of them. Round it "
            "to periods that the units share."
        )
    rows = np.full((len(periods), len(units)), -1)
    rows[when, who] = used
    if repeats := len(used) - int((rows >= 0).sum()):
        again = used[rows[when, who] != used][0]
        raise DataError(
            f"A panel has one row for each unit and period, but {plural(repeats, 'row')} repeat "
            f"another, such as unit {quoted(sample.frame[unit].iloc[[again]].tolist()[0])} in "
            f"{shown(sample.frame[time].iloc[again])}. Drop or average them first."
        )
    first = rows[(rows >= 0).argmax(axis=0), np.arange(len(units))]
    if (np.diff(first) < 0).any():
        rows, first = rows[:, np.argsort(first)], np.sort(first)
    clock, starts, cohorts = on_one_clock(
        periods, as_times("cohort", sample.frame[cohort].take(first)), long.notes
    )
    outcomes = np.where(rows >= 0, outcome[rows], np.nan)
    panel = LongPanel(sample, unit, periods.tolist(), clock, rows, outcomes, first, starts, cohorts)
    _check_cohorts(panel, cohort, long.notes)
    return panel


def _observed_periods(times: pd.Series, seen: Array, notes: Notes) -> tuple[Array, pd.Index]:
    """Each row's place among the periods, or −1 in one that has no outcome at all."""
    when, periods = pd.factorize(times, sort=True)
    if (kept := np.bincount(when, seen) > 0).all():
        return when, periods
    notes.add(
        "Left out, as they have no outcomes: the periods "
        f"{listing(periods[~kept].tolist(), show=shown)}."
    )
    return np.where(kept, kept.cumsum() - 1, -1)[when], periods[kept]


def _check_cohorts(panel: LongPanel, cohort: Label, notes: Notes) -> None:
    """Sets aside the units that are never seen untreated."""
    sample = panel.sample.copy()
    column = sample.frame[cohort]
    if clean(column).kind in "iuf":
        sample.replace(cohort, column.astype(float).replace(np.inf, 0).fillna(0))
    if (changing := panel.varying(cohort, sample)).any():
        raise DataError(
            f"cohort changes within {panel.named(changing)}. It must be the unit's first treated "
            "period in all of its rows, and not an indicator of treatment."
        )
    first, last = (shown(panel.periods[j]) for j in (0, -1))
    if (late := np.isfinite(panel.starts) & (panel.starts > panel.clock[-1])).any():
        notes.add(
            f"Counted as never treated: {plural(int(late.sum()), 'unit')} first treated after "
            f"{last}."
        )
        panel.starts[late] = np.inf
    early = panel.starts <= panel.clock[0]
    if not np.isfinite(panel.starts[~early]).any():
        raise DataError(
            f"No unit is first treated after {first} and by {last}, so there is no effect to "
            "estimate. cohort must be the first treated period, on the scale of time."
        )
    if early.any():
        notes.warn(
            f"Left out, as they are treated by {first} and so never seen untreated: "
            f"{panel.named(early)}. Code the never treated as 0 or a gap."
        )
        panel.only(~early)
