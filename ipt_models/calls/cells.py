"""An event study's cells: each cohort's change over two periods, against that of its controls."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..blocks.block import Array, Label
from ..data.formula import Factor
from ..data.frames import with_column
from ..data.levels import shown
from ..errors import ConvergenceError, DataError, listing
from ..estimation.estimator import Estimator
from ..notes import Notes, quietly
from ..weighting.problem import Arm
from ..weighting.targets import Groups
from .assembly import Comparison, assemble
from .call import Call
from .long_panel import LongPanel
from .reader import Reader

CHANGES, TREATED, SEEN = "changes", "<treated>", "<seen twice>"
ARMS = [Arm("control", 0), Arm("treated", 1)]


class Span(NamedTuple):
    """A cohort's start on the clock, and the positions of a period and of its base."""

    start: float
    period: int
    base: int


@dataclass
class Contrast:
    """The cells that have the same units with the same covariates, and so share their weights."""

    # Each unit's number, its row of the long table, and whether it has both outcomes.
    units: Array
    rows: Array
    complete: Array
    cells: dict[str, Span] = field(default_factory=dict)

    @property
    def title(self) -> str:
        return listing(self.cells, 3, str)

    @contextmanager
    def named(self) -> Iterator[None]:
        try:
            yield
        except (DataError, ConvergenceError) as error:
            raise type(error)(f"In {self.title}: {error}") from None


def find_contrasts(
    panel: LongPanel, not_yet: bool, universal: bool, fixed: bool, notes: Notes
) -> list[Contrast]:
    """With `fixed` covariates, any of a unit's rows will do."""
    if not (not_yet or np.isinf(panel.starts).any()):
        raise DataError(
            'No unit is never treated, so there are no controls. Pass controls="not_yet".'
        )
    found: dict[Any, Contrast] = {}
    skipped: dict[str, list[str]] = {
        "no controls": [],
        "no treated or no control unit with both outcomes": [],
    }
    known = ~np.isnan(panel.outcomes)
    for span in _spans(panel, universal):
        name = f"att({shown(panel.cohorts[span.start])},{shown(panel.periods[span.period])})"
        early, late = sorted(span[1:])
        treated = panel.starts == span.start
        controls = (panel.starts > (panel.clock[late] if not_yet else panel.clock[-1])) & ~treated
        complete = known[early] & known[late]
        if not ((complete & treated).any() and (complete & controls).any()):
            list(skipped.values())[bool(controls.any())].append(name)
            continue
        rows = np.where(panel.rows[early] >= 0, panel.rows[early], panel.rows[late])
        units = np.flatnonzero((treated | controls) & (rows >= 0))
        rows, complete = (panel.first if fixed else rows)[units], complete[units]
        key = span.start, rows.tobytes(), complete.tobytes()
        found.setdefault(key, Contrast(units, rows, complete)).cells[name] = span
    for say, (cause, names) in zip((notes.add, notes.warn), skipped.items(), strict=True):
        if names:
            say(f"Left out, with {cause}: {listing(names, 8, str)}.")
    effects = {
        s.start
        for each in found.values()
        for s in each.cells.values()
        if panel.clock[s.period] >= s.start
    }
    if not effects:
        raise DataError(
            "No cohort has controls in a period after its treatment, so there is no effect to "
            "estimate."
        )
    return [contrast for (start, *_), contrast in found.items() if start in effects]


def _spans(panel: LongPanel, universal: bool) -> Iterator[Span]:
    for start in np.unique(panel.starts[np.isfinite(panel.starts)]).tolist():
        before = int(np.searchsorted(panel.clock, start)) - 1
        for period in range(len(panel.clock)):
            base = before if universal or period > before else period - 1
            if base not in (-1, period):
                yield Span(start, period, base)


def table_of_cells(panel: LongPanel, contrasts: Sequence[Contrast]) -> pd.DataFrame:
    """In the order of cohort and period. `place` is the order in which they are estimated, and
    `base_time` the base's event time."""
    spans = {name: span for each in contrasts for name, span in each.cells.items()}
    table = pd.DataFrame(
        {
            "cohort": [panel.cohorts[span.start] for span in spans.values()],
            "period": [panel.periods[span.period] for span in spans.values()],
            "base": [panel.periods[span.base] for span in spans.values()],
            "event_time": [
                round(float(panel.clock[span.period] - span.start), 8) for span in spans.values()
            ],
            "base_time": [
                round(float(panel.clock[span.base] - span.start), 8) for span in spans.values()
            ],
            "place": range(len(spans)),
        },
        pd.Index(spans, name="cell"),
    )
    if not (table.event_time % 1).any():
        table = table.astype({"event_time": int})
    return table.loc[sorted(spans, key=spans.__getitem__)]


def weights_of(
    contrast: Contrast, panel: LongPanel, call: Call, columns: Sequence[Label]
) -> Estimator:
    """As in `did`, with a row for each unit, whose blocks hold every cell's change in CHANGES."""
    spans = list(contrast.cells.values())
    table = panel.sample.frame[list(columns)].take(contrast.rows).copy(deep=False)
    table = with_column(table, TREATED, panel.starts[contrast.units] == spans[0].start)
    table = with_column(table, SEEN, contrast.complete)
    own = replace(
        call, formula="~ 1", frames={"data": table}, arguments=call.arguments | {"observed": SEEN}
    )
    with contrast.named(), quietly():
        reader = Reader(own)
        reader.add_model([0])
        reader.add_groups(Factor.of_column(TREATED))
        reader.add_balance()
        reader.read()
        estimator = assemble(
            reader, Comparison([arm.name for arm in ARMS], ARMS, Groups(frozenset([1])))
        )
    changes = np.array([panel.outcomes[s.period] - panel.outcomes[s.base] for s in spans])
    estimator.rows = estimator.rows.map(
        lambda b: (
            b.holding(**{CHANGES: changes.take(contrast.units[b.positions], axis=1).T})
            if b.cell.complete
            else b
        )
    )
    return estimator
