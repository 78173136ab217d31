"""Who is still at risk at each time: what the Cox model and Kaplan–Meier's curve both sum over."""

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..errors import DataError, listing, plural
from .linear import OUTCOME

# Whether a row's time is an event; and how many of the distinct event times it lasted to.
EVENT, SLOT = "event", "slot"


def with_slots(rows: Rows) -> Rows:
    """Sorts the times once, so that every later sum over risk sets is a count."""
    blocks = [block for block in rows.blocks("A survival model") if EVENT in block.arrays]
    times, events = (np.concatenate([b[key][:, 0] for b in blocks]) for key in (OUTCOME, EVENT))
    if len(odd := np.unique(events[(events != 0) & (events != 1)])):
        raise DataError(
            "event must be 1 or True for an event and 0 or False for a censored time, but it holds "
            f"{listing(odd, 5, '{:g}'.format)}. For other codes, write a comparison such as "
            'event="status == 2".'
        )
    if negative := int((times < 0).sum()):
        raise DataError(
            f"With event=, the outcome is a time, and it is negative in {plural(negative, 'row')}, "
            f"down to {times.min():g}. Measure it from the start of follow-up, and do not take its "
            "logarithm."
        )
    if not events.any():
        raise DataError(f"All {len(times):,} times are censored: event is never 1.")
    ranks = np.unique(times, return_inverse=True)[1]
    slots = np.cumsum(np.bincount(ranks, events) > 0)[ranks]
    pieces = iter(np.split(slots, np.cumsum([len(block) for block in blocks])))
    return rows.map(lambda b: b.holding(**{SLOT: next(pieces)}) if EVENT in b.arrays else b)


def gathered(blocks: list[Block]) -> tuple[Array, Array, Array]:
    """The rows' slots, events and weights."""
    return (
        np.concatenate([block[SLOT] for block in blocks]),
        np.concatenate([block[EVENT][:, 0] for block in blocks]) > 0,
        np.concatenate([block.weight for block in blocks]),
    )


def at_risk(by_slot: Array) -> Array:
    """From the sums of the rows in each slot, to those of the rows that lasted to it."""
    return by_slot[::-1].cumsum(axis=0)[::-1]
