"""Which rows are used, which are complete, and how they are dealt into blocks."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from math import prod
from typing import Any

import numpy as np

from ..blocks.block import Array, Block, Cell, Part
from ..errors import DataError, plural
from .columns import Selection, count, numbers, present, read_column, refuse, tidy_frame
from .conditions import read_mask
from .design import Design, Filler, Selector, factor_values
from .formula import Factor, Formula
from .patterns import Patterns
from .pieces import Storage

# The inputs that sort rows into cells, and have no array.
GROUPS, BY = "groups", "by"
FRAME = "frame"
# Large enough to hide Python's overhead, small enough to stay in cache.
BLOCK_VALUES = 700_000
LEAST_BLOCK_ROWS, CODED_BLOCK_ROWS = 4096, 260_000
# With fewer codes than this, a pass for each is quicker than a sort.
FEW_CODES = 64


@dataclass
class Input:
    """A formula, and what a gap in it means in each sample that has it."""

    formula: Formula
    required: Sequence[int] = ()
    # Samples in which a gap makes the row incomplete.
    optional: Sequence[int] = ()
    # Whether missing="indicator" may stand in for a gap.
    fillable: bool = False
    # Whether it is needed only in the domain.
    of_model: bool = False
    # If given, the complete rows have it, and so do the incomplete ones with these numbers.
    patterns: Sequence[int] | None = None


@dataclass
class SampleLayout:
    """One sample's columns, by what they decide."""

    title: str
    weights: Any = None
    observed: Any = None
    required: list[Any] = field(default_factory=list)
    optional: list[Any] = field(default_factory=list)
    # The columns handed to a user's moment function.
    handed: list[Any] | None = None
    first_group: int = 0
    domain: Factor | None = None
    # Whether the model's variables exist only in the domain, so that other rows cannot lack them.
    asked_only_in_domain: bool = False
    # Whether a formula's code sees the rows that it need not fill.
    formulas_see_all: bool = True
    patterns: Patterns | None = None

    @property
    def may_lack(self) -> list[Any]:
        """The columns in which a gap makes a row incomplete."""
        return self.optional + (self.patterns.needs if self.patterns else [])


@dataclass
class Layout:
    samples: list[SampleLayout]

    @property
    def columns(self) -> set[Any]:
        """The columns that decide which rows are used and complete."""
        labels = {label for each in self.samples for label in each.required + each.may_lack}
        return labels.union(*(each.domain.labels for each in self.samples if each.domain))

    def weighted(self, part: Part) -> Array | None:
        """Rows of weight zero are not in the sample at all, so their gaps do not matter."""
        if "weighted" not in part.cache:
            part.cache["weighted"] = self._find_weighted(part)
        return part.cache["weighted"]

    def _find_weighted(self, part: Part) -> Array | None:
        if (label := self.samples[part.sample].weights) is None:
            return None
        weights = numbers(part, label, present(part, [label]))
        refuse(part, weights < 0, None, f"The sampling weight {label!r} is negative")
        gaps = read_column(part, label).gaps
        counted = weights != 0 if gaps is None else (weights != 0) | gaps
        return None if counted.all() else counted

    def used(self, part: Part) -> Array | None:
        if "used" not in part.cache:
            required = self.samples[part.sample].required
            part.cache["used"] = present(part, required, self.weighted(part))
        return part.cache["used"]

    def inside(self, part: Part) -> Array | None:
        """The rows of the domain."""
        if (domain := self.samples[part.sample].domain) is None:
            return None
        if "inside" not in part.cache:
            selection = self.select(part, self.used(part))
            part.cache["inside"] = read_mask("domain", domain, part, selection)
        return part.cache["inside"]

    def complete(self, part: Part) -> Array | None:
        if "complete" not in part.cache:
            part.cache["complete"] = self._find_complete(part)
        complete, sample = part.cache["complete"], self.samples[part.sample]
        if sample.asked_only_in_domain and (inside := self.inside(part)) is not None:
            assert sample.domain is not None
            known = present(part, sample.domain.needs, self.used(part))
            complete = complete | both(known, ~inside)
        return complete

    def _find_complete(self, part: Part) -> Array | None:
        sample, used = self.samples[part.sample], self.used(part)
        if sample.observed is None:
            return present(part, sample.may_lack, used)
        flags = numbers(part, sample.observed, used)
        refuse(part, (flags != 0) & (flags != 1), used, "observed is neither True nor False")
        complete = flags == 1 if used is None else (flags == 1) & used
        for label in sample.optional:
            if (gaps := read_column(part, label).gaps) is not None:
                refuse(part, gaps, complete, f"observed is true but {label!r} is missing")
        return present(part, sample.may_lack, complete)

    def incomplete(self, part: Part) -> Array:
        if (complete := self.complete(part)) is None:
            return np.zeros(len(part.frame), dtype=bool)
        return ~complete if (used := self.used(part)) is None else used & ~complete

    def pattern(self, part: Part) -> Array:
        """Each incomplete row's number, and zero for the others."""
        if "pattern" not in part.cache:
            patterns = self.samples[part.sample].patterns or Patterns([])
            part.cache["pattern"] = patterns.numbers(part) * self.incomplete(part)
        return part.cache["pattern"]

    def select(self, part: Part, needed: Array | None) -> Selection:
        sees_all = self.samples[part.sample].formulas_see_all
        return Selection(needed, self.weighted(part) if sees_all else needed)

    def selector(self, given: Input) -> Selector:
        def select(part: Part) -> Selection:
            if given.patterns is not None:
                lacking = self.incomplete(part) & ~np.isin(self.pattern(part), given.patterns)
                return self.select(part, both(self.used(part), ~lacking))
            if part.sample in given.optional:
                inside = self.inside(part) if given.of_model else None
                return self.select(part, both(self.complete(part), inside))
            if part.sample in given.required:
                return self.select(part, self.used(part))
            return no_rows_of(part)

        return select

    def filler(
        self,
        part: Part,
        inputs: Mapping[str, Input],
        designs: Mapping[str, Design],
        storage: Mapping[str, Storage | None],
    ) -> Callable[[Cell, bool, Array], dict[str, Any]]:
        """From a block's cell, whether it is in the domain, and its positions, to its arrays."""
        fillers: dict[str, Filler] = {}
        for key, design in designs.items():
            if key not in (GROUPS, BY) and count(
                part, (chosen := self.selector(inputs[key])(part)).needed
            ):
                fillers[key] = design.filler(part, chosen, key, storage.get(key))
        if (handed := self.samples[part.sample].handed) is not None:
            fillers[FRAME] = tidy_frame(part, handed).take
        only_complete = {key for key in inputs if part.sample in inputs[key].optional} | {FRAME}
        only_inside = {key for key in inputs if inputs[key].of_model} | {FRAME}
        only_some = {key: i.patterns for key, i in inputs.items() if i.patterns is not None}
        return lambda cell, inside, positions: {
            key: fill(positions)
            for key, fill in fillers.items()
            if (cell.complete or key not in only_complete)
            and (inside or key not in only_inside)
            and (cell.complete or key not in only_some or cell.pattern in only_some[key])
        }

    def split(
        self,
        part: Part,
        inputs: Mapping[str, Input],
        designs: Mapping[str, Design],
        mean_weights: Sequence[float],
        storage: Mapping[str, Storage | None] | None = None,
    ) -> Iterable[Callable[[], Block]]:
        """A builder for each block of a part, in the order of their first rows."""
        if not count(part, self.used(part)):
            return []
        sample, storage = self.samples[part.sample], storage or {}
        fill = self.filler(part, inputs, designs, storage)
        weights = None if sample.weights is None else read_column(part, sample.weights).values
        held = [(design, storage.get(key)) for key, design in designs.items()]
        width = sum(len(each.columns if each else design.names) for design, each in held)
        # Each block of a coded design also costs a table of its levels' products.
        least = max([LEAST_BLOCK_ROWS, *(CODED_BLOCK_ROWS for _, each in held if each)])
        most = max(least, BLOCK_VALUES // max(width, 12))
        # Unweighted blocks share these.
        ones = np.ones(min(most, len(part.frame)))
        ones.flags.writeable = False

        def build(cell: Cell, inside: bool, positions: Array) -> Block:
            if weights is None:
                weight = ones[: len(positions)]
            else:
                weight = weights[positions].astype(float) / mean_weights[part.sample]
            return Block(
                cell, part.sample, positions, weight, fill(cell, inside, positions), inside
            )

        pieces = []
        for cell, inside, positions in self._cells(part, designs):
            length = -(-len(positions) // -(-len(positions) // most))
            starts = range(0, len(positions), length)
            pieces += [(cell, inside, positions[i : i + length]) for i in starts]
        pieces.sort(key=lambda piece: piece[2][0])
        return [
            partial(build, *piece) for piece in pieces if not part.wanted or part.wanted(piece[0])
        ]

    def _levels(self, part: Part, key: str, design: Design, first: int = 0) -> Array:
        """Numbers the combinations of a design's levels, the last factor varying fastest.

        A gap, which only a row that has left can have, counts as the first level.
        """
        kind = np.int16 if prod(map(len, design.levels.values())) < 4000 else np.int64
        codes: Array = np.full(len(part.frame), first, dtype=kind)
        for name, factor in design.factors.items():
            value = factor_values(factor, part, self.select(part, self.used(part)), key)
            codes *= len(design.levels[name])
            if value is not None:
                codes += np.maximum(design.places(name, value).astype(kind), 0)
        return codes

    def _cells(
        self, part: Part, designs: Mapping[str, Design]
    ) -> Iterable[tuple[Cell, bool, Array]]:
        sample, used, complete = self.samples[part.sample], self.used(part), self.complete(part)
        codes: Array = np.full(len(part.frame), sample.first_group, dtype=np.int16)
        if GROUPS in designs:
            codes = self._levels(part, GROUPS, designs[GROUPS], sample.first_group)
        codes = 2 * codes + (True if complete is None else complete)
        # The last digits of a row's code: outside the domain, its pattern, and its level.
        digits = [
            None if (inside := self.inside(part)) is None else ~inside,
            None if sample.patterns is None else self.pattern(part),
            self._levels(part, BY, designs[BY]) if BY in designs else None,
        ]
        bases = [1 if digit is None else int(digit.max()) + 1 for digit in digits]
        for digit, base in zip(digits, bases, strict=True):
            codes = codes if digit is None else base * codes.astype(np.int64) + digit
        if used is not None:
            codes[~used] = -1
        for code, positions in _positions_by_code(codes):
            group, whole, outside, pattern, level = map(
                int, np.unravel_index(code, (code // prod(bases) + 1, 2, *bases))
            )
            yield Cell(group, bool(whole), pattern, level), not outside, positions


def _positions_by_code(codes: Array) -> Iterable[tuple[int, Array]]:
    """Of the codes that occur and are not negative."""
    if (most := int(codes.max())) < FEW_CODES:
        found = ((code, np.flatnonzero(codes == code)) for code in range(most + 1))
        return (each for each in found if len(each[1]))
    order = np.argsort(codes, kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    return ((int(codes[run[0]]), run) for run in runs if codes[run[0]] >= 0)


def both(first: Array | None, second: Array | None) -> Array | None:
    return second if first is None else first if second is None else first & second


def no_rows_of(part: Part) -> Selection:
    none = np.zeros(len(part.frame), dtype=bool)
    return Selection(none, none)


def gap_error(gaps: Mapping[Any, int], title: str, fillable: bool = False) -> DataError:
    """`fillable` says whether indicators could stand in for all of these gaps."""
    listed = ", ".join(
        f"{str(label).strip('<>')!r} ({plural(rows, 'row')})" for label, rows in gaps.items()
    )
    indicator = (
        '; or missing="indicator" to keep them and balance the indicator of each gap'
        if fillable
        else ". An indicator cannot stand in for these gaps"
    )
    return DataError(
        f"These columns of {title} must be complete but have gaps: {listed}. Fill them in, or "
        f'pass missing="drop" to drop those rows from the target population too{indicator}.'
    )
