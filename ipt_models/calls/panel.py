"""From a long two-period panel to one row for each unit, in pandas or Dask."""

from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array, Block, Part
from ..blocks.partitioned import no_rows
from ..blocks.rows import scatter
from ..data.frames import is_dask
from ..data.levels import shown, spelling_doubts
from ..errors import DataError, plural
from ..moments.linear import OUTCOME
from .reader import Reader

TALLIES = ["<before>", "<after>", "<treated>", "<seen>", "<change>"]
BEFORE, AFTER, TREATED, SEEN, CHANGE = TALLIES
UNIT, HAS_BEFORE = "<id>", "<has before>"


def keep_a_row_for_each_unit(long: Reader, unit: Any) -> None:
    """Leave the sample with each unit's earlier row, which gains the change in the outcome.

    `long` has read the outcome, with rows grouped by treatment and then period.
    """
    check_identifiers(long, unit)
    sample, rows = long.samples[0], _tallies(long, unit)
    lazy = is_dask(rows)
    spread_out = {"split_out": rows.npartitions} if lazy else {}
    units = rows.groupby(UNIT, observed=True).sum(**spread_out)
    late = _check(units)
    change = units[CHANGE].where(units[SEEN] == 2)
    known = units.assign(**{CHANGE: change, HAS_BEFORE: units[BEFORE]})[[CHANGE, HAS_BEFORE]]
    own = {name: rows[name] if lazy else rows[name].array for name in (UNIT, BEFORE, AFTER)}
    sample.frame = frame = sample.frame.assign(**own).join(known, on=UNIT)
    sample.added += [*own, CHANGE, HAS_BEFORE]
    sample.unit = (UNIT, long.call["unit"])
    chosen = (frame[BEFORE] == 1) | ((frame[AFTER] == 1) & (frame[HAS_BEFORE] == 0))
    if lazy:
        sample.frame, sample.kept = frame[chosen], None
    else:
        sample.keep(np.flatnonzero(chosen), as_subset=False)
    if late:
        long.notes.add(
            f"Seen only after: {plural(late, 'unit')}, in the target with that period's values."
        )


def check_identifiers(long: Reader, unit: Any) -> None:
    """One unit under two identifiers would pass for two incomplete units."""
    column = long.samples[0].frame[unit]
    if is_dask(column) or column.dtype.kind != "O":
        return
    distinct = column.dropna().unique().tolist()
    if len(set(map(shown, distinct))) < len(distinct):
        raise DataError(
            "unit has the same identifiers both as text and as numbers, so their periods would "
            "not be paired. Give it one type throughout."
        )
    for doubt in spelling_doubts("unit", distinct, ignore_case=False):
        long.notes.warn(doubt)


def _tallies(long: Reader, unit: Any) -> Any:
    """For each row, numbers whose sums describe its unit."""
    layout, inputs, designs = long.dataset.layout, long.dataset.inputs, long.dataset.designs

    def of_block(block: Block) -> Array:
        treated, after = divmod(block.cell.group, 2)
        table = np.tile([1 - after, after, treated, block.cell.complete, 0.0], (len(block), 1))
        if block.cell.complete:
            table[:, -1] = (2 * after - 1) * block[OUTCOME][:, 0]
        return table

    def of_frame(frame: pd.DataFrame) -> pd.DataFrame:
        part = Part(0, frame)
        builders = layout.split(part, inputs, designs, [1.0]) if len(frame) else ()
        table = scatter(part, (build() for build in builders), of_block, TALLIES, 0.0)
        return table.assign(**{UNIT: frame[unit].array})

    frame = long.samples[0].frame
    narrow = frame[[label for label in frame.columns if label in long.dataset.columns]]
    if is_dask(narrow):
        return narrow.map_partitions(of_frame, meta=of_frame(no_rows(narrow)))
    return of_frame(narrow)


def _check(units: Any) -> int:
    """Raise unless this is a two-period panel, and count the units seen only after."""
    faults = units.assign(
        repeated=(units[BEFORE] > 1) | (units[AFTER] > 1),
        switching=(units[TREATED] > 0) & (units[TREATED] < units[BEFORE] + units[AFTER]),
        late=(units[BEFORE] == 0) & (units[AFTER] == 1),
        paired=(units[BEFORE] > 0) & (units[AFTER] > 0),
    )[["repeated", "switching", "late", "paired"]].sum()
    repeated, switching, late, paired = map(int, faults.compute() if is_dask(units) else faults)
    if not paired:
        raise DataError(
            "No unit has a row in both periods. Check that unit is written alike in both, or leave "
            "it out if these are repeated cross-sections."
        )
    if repeated:
        raise DataError(
            f"A panel needs at most one row before and one after for each unit, and {repeated:,} "
            "have more. Keep two periods, or average within unit and period first."
        )
    if switching:
        raise DataError(
            f"The treatment changes within {plural(switching, 'unit')}. It must mark the treated "
            "group in both periods."
        )
    return late
