"""Which rows are used, which are complete, and how they are dealt into blocks."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..blocks.block import Array, Block, Cell, Part
from ..errors import DataError, plural
from .columns import count, numbers, present, read_column, refuse, tidy_frame
from .design import Design, Domain, Filler, factor_values
from .evaluation import Categories
from .formula import Formula

GROUPS = "groups"
FRAME = "frame"
# Large enough to hide Python's overhead, small enough to stay in cache.
BLOCK_VALUES = 700_000
LEAST_BLOCK_ROWS = 4096


@dataclass
class Input:
    """A formula, and what a gap in it means in each sample that has it."""

    formula: Formula
    required: Sequence[int] = ()
    # Samples in which a gap makes the row incomplete.
    optional: Sequence[int] = ()
    # Whether missing="indicator" may stand in for a gap.
    fillable: bool = False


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


@dataclass
class Layout:
    samples: list[SampleLayout]

    @property
    def columns(self) -> set[Any]:
        """The columns that decide which rows are used and complete."""
        return {label for each in self.samples for label in each.required + each.optional}

    def weighted(self, part: Part) -> Array | None:
        """Rows of weight zero are not in the sample at all, so their gaps do not matter."""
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

    def complete(self, part: Part) -> Array | None:
        if "complete" not in part.cache:
            part.cache["complete"] = self._find_complete(part)
        return part.cache["complete"]

    def _find_complete(self, part: Part) -> Array | None:
        sample, used = self.samples[part.sample], self.used(part)
        if sample.observed is None:
            return present(part, sample.optional, used)
        flags = numbers(part, sample.observed, used)
        refuse(part, (flags != 0) & (flags != 1), used, "observed is neither True nor False")
        complete = flags == 1 if used is None else (flags == 1) & used
        for label in sample.optional:
            if (gaps := read_column(part, label).gaps) is not None:
                refuse(part, gaps, complete, f"observed is true but {label!r} is missing")
        return complete

    def domain(self, given: Input) -> Domain:
        def rows(part: Part) -> Array | None:
            if part.sample in given.optional:
                return self.complete(part)
            if part.sample in given.required:
                return self.used(part)
            return np.zeros(len(part.frame), dtype=bool)

        return rows

    def split(
        self,
        part: Part,
        inputs: Mapping[str, Input],
        designs: Mapping[str, Design],
        mean_weights: Sequence[float],
    ) -> Iterable[Callable[[], Block]]:
        """A builder for each block of a part, in the order of their first rows."""
        if not count(part, self.used(part)):
            return []
        sample = self.samples[part.sample]
        fillers: dict[str, Filler] = {}
        for key, design in designs.items():
            if key != GROUPS and count(part, rows := self.domain(inputs[key])(part)):
                fillers[key] = design.filler(part, rows, key)
        if sample.handed is not None:
            fillers[FRAME] = tidy_frame(part, sample.handed).take
        only_complete = {key for key in inputs if part.sample in inputs[key].optional} | {FRAME}
        weights = None if sample.weights is None else read_column(part, sample.weights).values

        def build(cell: Cell, positions: Array) -> Block:
            arrays = {
                key: fill(positions)
                for key, fill in fillers.items()
                if cell.complete or key not in only_complete
            }
            if weights is None:
                weight = np.ones(len(positions))
            else:
                weight = weights[positions].astype(float) / mean_weights[part.sample]
            return Block(cell, part.sample, positions, weight, arrays)

        width = sum(len(design.names) for design in designs.values())
        most = max(LEAST_BLOCK_ROWS, BLOCK_VALUES // max(width, 12))
        pieces = []
        for cell, positions in self._cells(part, designs.get(GROUPS)):
            length = -(-len(positions) // -(-len(positions) // most))
            pieces += [(cell, positions[i : i + length]) for i in range(0, len(positions), length)]
        pieces.sort(key=lambda piece: piece[1][0])
        return [partial(build, cell, positions) for cell, positions in pieces]

    def _cells(self, part: Part, grouping: Design | None) -> Iterable[tuple[Cell, Array]]:
        used, complete = self.used(part), self.complete(part)
        codes = np.full(len(part.frame), self.samples[part.sample].first_group, dtype=np.int16)
        for name, factor in grouping.factors.items() if grouping else ():
            assert grouping is not None
            value = factor_values(factor, part, used, GROUPS)
            assert isinstance(value, Categories)
            numbered = np.array(grouping.numbered(name, value), dtype=np.int16)
            codes = codes * len(grouping.levels[name]) + numbered[value.codes]
        codes = 2 * codes + (True if complete is None else complete)
        if used is not None:
            codes[~used] = -1
        for code in range(codes.max() + 1):
            if len(positions := np.flatnonzero(codes == code)):
                yield Cell(code // 2, bool(code % 2)), positions


def gap_error(gaps: Mapping[Any, int], title: str, missing: str) -> DataError:
    listed = ", ".join(
        f"{str(label).strip('<>')!r} ({plural(rows, 'row')})" for label, rows in gaps.items()
    )
    indicator = (
        'missing="indicator" applies to balance variables only'
        if missing == "indicator"
        else 'or missing="indicator" to keep them and balance the indicator of each gap in a '
        "balance variable"
    )
    return DataError(
        f"These columns of {title} must be complete but have gaps: {listed}. Fill them in, or "
        f'pass missing="drop" to drop those rows from the target population too; {indicator}.'
    )
