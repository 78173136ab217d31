"""Sorts incomplete rows by what they still show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..blocks.block import Array, Part
from .columns import present, read_column

# A pattern is held as the bits of an integer.
MOST_GAPPY = 62


@dataclass
class Patterns:
    """Numbers each incomplete row. A complete row must have the columns `needs`."""

    needs: list[Any]

    def numbers(self, part: Part) -> Array:
        return np.zeros(len(part.frame), dtype=np.intp)


@dataclass
class Waves(Patterns):
    """The number of `waves`, each a list of columns, that a row has before its first gap."""

    waves: Sequence[list[Any]] = ()

    def numbers(self, part: Part) -> Array:
        found, staying = super().numbers(part), None
        for columns in self.waves:
            staying = present(part, columns, staying)
            found += 1 if staying is None else staying
        return found


@dataclass
class Merged(Patterns):
    """`places` gives the number of each set of gaps in the columns `gappy`."""

    gappy: Sequence[Any] = ()
    places: Mapping[int, int] = field(default_factory=dict)

    def numbers(self, part: Part) -> Array:
        known = np.array(sorted(self.places), dtype=np.int64)
        # Only complete and unused rows have other sets, and their numbers are never read.
        nearest = np.searchsorted(known, gap_bits(part, self.gappy)).clip(max=len(known) - 1)
        return np.array([self.places[bits] for bits in known.tolist()])[nearest]


def gap_bits(part: Part, labels: Sequence[Any]) -> Array:
    bits = np.zeros(len(part.frame), dtype=np.int64)
    for place, label in enumerate(labels):
        if (gaps := read_column(part, label).gaps) is not None:
            bits |= gaps.astype(np.int64) << place
    return bits


def merge_rare(counts: Mapping[int, int], least: float) -> dict[int, list[int]]:
    """From the rows with each set of gaps, to coarser sets and those that each stands for.

    The rarest joins the set that wastes the fewest observed values. One that has `least` rows
    never gives up a variable.
    """
    members = {bits: [bits] for bits in sorted(counts)}
    sizes, alone = {bits: counts[bits] for bits in members}, set()
    while rare := [bits for bits in sizes if sizes[bits] < least and bits not in alone]:
        own = min(rare, key=sizes.__getitem__)
        others, rows = np.array(list(sizes)), np.array(list(sizes.values()))
        given_up = np.bitwise_count(own & ~others)
        waste = sizes[own] * np.bitwise_count(others & ~own).astype(float) + rows * given_up
        waste[(others == own) | ((rows >= least) & (given_up > 0))] = np.inf
        if np.isinf(waste.min()):
            alone.add(own)
            continue
        partner = int(others[waste.argmin()])
        joined = own | partner
        parts = [bits for bits in dict.fromkeys([own, partner, joined]) if bits in sizes]
        members[joined] = [each for bits in parts for each in members.pop(bits)]
        sizes[joined] = sum(sizes.pop(bits) for bits in parts)
    return {bits: members[bits] for bits in sorted(sizes, key=lambda bits: (-sizes[bits], bits))}
