"""A panel's periods and cohorts, as numbers on one clock."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..blocks.block import Array
from ..data.columns import clean, holds_dates
from ..data.levels import shown
from ..errors import DataError, listing, plural
from ..notes import Notes

# Numbers this unevenly spaced are probably codes, such as 200412 and then 200501.
MOST_UNEVEN = 5
# Months are from 28 to 31 days long.
MOST_UNEVEN_DATES = 1.5


class Clock(NamedTuple):
    """Each period's time; each unit's first treated time, infinite if never; and its name."""

    times: Array
    starts: Array
    cohorts: dict[float, Any]


def as_times(argument: str, column: pd.Series) -> pd.Series:
    """Numbers or dates."""
    cleaned = clean(column)
    if cleaned.kind in "iuf":
        return pd.Series(
            cleaned.values
            if cleaned.gaps is None
            else np.where(cleaned.gaps, np.nan, cleaned.values)
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        return as_times(argument, column.astype(object).infer_objects())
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


def on_one_clock(periods: pd.Index, cohorts: pd.Series, notes: Notes) -> Clock:
    """Numbers are their own clock, and dates are counted in periods."""
    if len(periods) < 2:
        raise DataError(
            "An event study needs two periods or more, and has outcomes only in "
            f"{shown(periods[0])}."
        )
    numeric = [each.dtype.kind in "iuf" for each in (periods, cohorts)]
    if all(numeric):
        return _of_numbers(periods, cohorts.to_numpy(float), notes)
    try:
        if not any(numeric):
            return _of_dates(periods, cohorts, notes)
    except (TypeError, ValueError):
        pass
    raise DataError(
        f"time holds {periods.dtype} values and cohort holds {cohorts.dtype}. A cohort is the "
        "first treated period, so they must be of one kind; with dates, never is a gap."
    )


def _of_numbers(periods: pd.Index, given: Array, notes: Notes) -> Clock:
    times = periods.to_numpy(float)
    if not np.isfinite(times).all():
        raise DataError("time must be finite.")
    if (given == 0).any() and times[0] <= 0 <= times[-1]:
        (notes.warn if times[0] < 0 else notes.add)(
            "A cohort of 0 is taken as never treated, though 0 is within the periods. Use a gap "
            "for never, and shift the times, to settle it."
        )
    given, units = np.unique(
        np.where((given == 0) | np.isnan(given), np.inf, given), return_inverse=True
    )
    times, starts = _without_rounding(times, given)
    if np.ptp(steps := np.diff(times)) > 1e-9 * steps.min():
        (notes.warn if steps.max() > MOST_UNEVEN * steps.min() else notes.add)(
            f"The periods are from {steps.min():g} to {steps.max():g} apart, and event time "
            "is the period less the cohort. To count in periods, number them or give dates."
        )
    between = (times[0] < starts) & (starts < times[-1]) & ~np.isin(starts, times)
    if count := int(between[units].sum()):
        notes.warn(
            f"The cohort of {plural(count, 'unit')} falls between two periods. Event time is the "
            "period less the cohort, so cohorts may not share event times. To count from the "
            "first treated period, round the cohorts up to it."
        )
    names = dict(zip(starts.tolist(), given.tolist(), strict=True))
    return Clock(
        times, starts[units], names | dict(zip(times.tolist(), periods.tolist(), strict=True))
    )


def _without_rounding(times: Array, starts: Array) -> tuple[Array, Array]:
    """Fractions such as months of a year become exact multiples of their step, whatever precision
    they were stored in."""
    if not (times % 1).any():
        return times, starts
    step = np.ptp(times) / np.rint(np.diff(times) / np.diff(times).min()).sum()
    with np.errstate(invalid="ignore"):
        counts = [(each - times[0]) / step for each in (times, starts)]
        near = [np.abs(each - np.rint(each)) < 0.02 for each in counts]
    if not near[0].all():
        return times, starts
    parts = np.rint(1 / step)
    step = 1 / parts if abs(parts * step - 1) < 5e-3 else float(f"{step:.3g}")
    return np.rint(counts[0]) * step, np.where(near[1], np.rint(counts[1]), counts[1]) * step


def _of_dates(periods: pd.Index, cohorts: pd.Series, notes: Notes) -> Clock:
    # A far date for never may not fit the periods' own resolution.
    late = (cohorts > periods[-1]).to_numpy()
    within = cohorts.notna().to_numpy() & ~late
    starts = np.where(late, len(periods), np.inf)
    starts[within] = periods.searchsorted(cohorts[within].array)
    if between := int((~cohorts[within].isin(periods) & (starts[within] > 0)).sum()):
        notes.warn(
            f"The cohort of {plural(between, 'unit')} falls between two periods, and is taken to "
            "be the later."
        )
    if (steps := np.diff(periods.astype("int64"))).max() > MOST_UNEVEN_DATES * steps.min():
        notes.warn(
            "The dates are unevenly spaced, with the longest gap after "
            f"{shown(periods[steps.argmax()])}, and each counts as one period of event time. "
            "Number the periods to settle it."
        )
    return Clock(np.arange(len(periods), dtype=float), starts, dict(enumerate(periods.tolist())))
