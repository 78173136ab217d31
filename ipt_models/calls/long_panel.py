"""A long panel with staggered adoption, as tables of periods by units."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array, Label, Part
from ..data.columns import clean, factorize, holds_dates
from ..data.labelled import as_numbers
from ..data.levels import quoted, shown
from ..data.samples import Sample
from ..errors import DataError, listing, plural
from ..moments.linear import OUTCOME
from ..notes import Notes
from .panel import check_identifiers
from .reader import Reader

# Periods this unevenly spaced are probably codes, such as 200412 and then 200501.
MOST_UNEVEN = 5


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

    times = _as_times("time", sample.frame[time].take(used))
    when, periods = pd.factorize(times, sort=True)
    who, units = factorize(clean(sample.frame[unit]).values[used])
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
    clock, starts, cohorts = _on_one_clock(
        periods, _as_times("cohort", sample.frame[cohort].take(first)), long.notes
    )
    outcomes = np.where(rows >= 0, outcome[rows], np.nan)
    panel = LongPanel(sample, unit, periods.tolist(), clock, rows, outcomes, first, starts, cohorts)
    _check_cohorts(panel, cohort, long.notes)
    return panel


def _as_times(argument: str, column: pd.Series) -> pd.Series:
    """Numbers or dates."""
    cleaned = clean(column)
    if cleaned.kind in "iuf":
        return pd.Series(
            cleaned.values
            if cleaned.gaps is None
            else np.where(cleaned.gaps, np.nan, cleaned.values)
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _as_times(argument, column.astype(object).infer_objects())
    if column.dtype.kind == "M" or isinstance(column.dtype, pd.PeriodDtype):
        return column
    try:
        if holds_dates(column.dropna()):
            return pd.to_datetime(column.mask(column.eq(0)))
    except (TypeError, ValueError):
        pass
    raise DataError(
        f"{argument} must hold numbers or dates, not values such as "
        f"{listing(column.dropna().unique()[:3].tolist())}. "
        + (
            "It is each unit's first treated period, and 0 or a gap for never."
            if argument == "cohort"
            else "Convert it with pd.to_numeric or pd.to_datetime."
        )
    )


def _on_one_clock(
    periods: pd.Index, cohorts: pd.Series, notes: Notes
) -> tuple[Array, Array, dict[float, Any]]:
    """Numbers are their own clock, and dates are counted in periods."""
    numeric = [each.dtype.kind in "iuf" for each in (periods, cohorts)]
    if len(periods) < 2:
        raise DataError(
            f"An event study needs two periods or more, and time is always {shown(periods[0])}."
        )
    if all(numeric):
        clock, starts = periods.to_numpy(float), cohorts.to_numpy(float)
        if not np.isfinite(clock).all():
            raise DataError("time must be finite.")
        if (starts == 0).any() and clock[0] <= 0 <= clock[-1]:
            text = "A cohort of 0 is taken as never treated, though 0 is within the periods."
            (notes.warn if clock[0] < 0 else notes.add)(
                f"{text} Use a gap for never, and shift the times, to settle it."
            )
        if np.ptp(steps := np.diff(clock)) > 1e-9 * steps.min():
            (notes.warn if steps.max() > MOST_UNEVEN * steps.min() else notes.add)(
                f"The periods are from {steps.min():g} to {steps.max():g} apart, and event time "
                "is the period less the cohort. To count in periods, number them or give dates."
            )
        starts = np.where((starts == 0) | np.isnan(starts), np.inf, starts)
        whole = periods.dtype.kind in "iu"
        return (
            clock,
            starts,
            {
                each: int(each) if whole and each.is_integer() else each
                for each in np.unique(starts).tolist()
            },
        )
    known = cohorts.notna().to_numpy()
    try:
        if any(numeric):
            raise TypeError
        places = periods.searchsorted(cohorts[known].array)
    except (TypeError, ValueError):
        raise DataError(
            f"time holds {periods.dtype} values and cohort holds {cohorts.dtype}. A cohort is the "
            "first treated period, so they must be of one kind; with dates, never is a gap."
        ) from None
    starts = np.full(len(cohorts), np.inf)
    starts[known] = places
    if between := int(
        (~cohorts[known].isin(periods) & (places > 0) & (places < len(periods))).sum()
    ):
        notes.warn(
            f"The cohort of {plural(between, 'unit')} falls between two periods, and is taken to "
            "be the later."
        )
    return np.arange(len(periods), dtype=float), starts, dict(enumerate(periods.tolist()))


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
