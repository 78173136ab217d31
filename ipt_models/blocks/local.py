"""Blocks held in memory."""

import os
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .block import Array, Block, Cell, Part
from .matrices import Coded
from .rows import PILOT_STRIDE, Labelled, Reader, Rows, Source, add_up, scatter, stack
from .sums import sum_by_label

THREADED_BLOCKS = 12
BATCH_ROWS = 200_000


def _build_all(builders: Sequence[Callable[[], Block]]) -> list[Block]:
    """Copying out of the frame is the one pass that threads speed up; BLAS threads the others."""

    def build(builder: Callable[[], Block]) -> Block:
        with np.errstate(all="ignore"):
            return builder()

    if len(builders) < THREADED_BLOCKS:
        return list(map(build, builders))
    with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
        return list(pool.map(build, builders))


class LocalSource(Source):
    """pandas frames."""

    in_memory = True

    def __init__(self, frames: dict[str, pd.DataFrame]) -> None:
        self.names = list(frames)
        self.parts = [Part(sample, frame) for sample, frame in enumerate(frames.values())]

    def total(self, function: Callable[[Part], Any], columns: Collection[Any]) -> Any:
        return add_up(function, self.parts)

    def rows(
        self, split: Callable[[Part], Iterable[Callable[[], Block]]], columns: Collection[Any]
    ) -> "LocalRows":
        builders = [build for part in self.parts for build in split(part)]
        rows = LocalRows(self, _build_all(builders))
        self.forget()
        return rows

    def forget(self) -> None:
        for part in self.parts:
            part.cache.clear()


class LocalRows(Rows):
    source: LocalSource

    def __init__(self, source: LocalSource, blocks: list[Block]) -> None:
        self.source = source
        self._blocks = blocks

    def blocks(self, purpose: str) -> list[Block]:
        return self._blocks

    def total(self, function: Callable[[Block], Any]) -> Any:
        return add_up(function, self._blocks)

    def total_by(
        self, function: Callable[[Block], Labelled], then: Callable[[Sequence[Array], Array], Any]
    ) -> Any:
        return then(*sum_by_label(*stack(self.total(lambda block: [function(block)]))))

    def total_in_groups(self, keys: Sequence[str], function: Callable[[list[Block]], Any]) -> Any:
        count = sum(map(len, self._blocks)) // BATCH_ROWS + 1
        if count == 1:
            return add_up(function, [self._blocks])
        buckets = [sum(block[key] // 2 for key in keys) % count for block in self._blocks]

        def batch(number: int) -> Any:
            chosen = [np.flatnonzero(each == number) for each in buckets]
            found = [
                b.take(rows) for b, rows in zip(self._blocks, chosen, strict=True) if len(rows)
            ]
            return function(found) if found else None

        return add_up(batch, range(count))

    def map(self, function: Callable[[Block], Block | None]) -> "LocalRows":
        with np.errstate(all="ignore"):
            changed = [function(block) for block in self._blocks]
        return LocalRows(self.source, [block for block in changed if block is not None])

    def attach(self, reader: Reader, columns: Collection[Any]) -> "LocalRows":
        changes = [reader(part) for part in self.source.parts]
        self.source.forget()
        return self.map(lambda block: changes[block.sample](block))

    def maker(self) -> Callable[[Part], Iterable[Block]]:
        return lambda part: (block for block in self._blocks if block.sample == part.sample)

    def per_row(
        self, function: Callable[[Block], Array | None], names: Sequence[str], fill: float | None
    ) -> pd.DataFrame:
        frames = [
            scatter(part, (b for b in self._blocks if b.sample == number), function, names, fill)
            for number, part in enumerate(self.source.parts)
        ]
        if len(frames) == 1:
            return frames[0]
        flat = [frame.set_axis(frame.index.to_flat_index()) for frame in frames]
        index = pd.MultiIndex.from_arrays(
            [
                np.repeat(self.source.names, [len(frame) for frame in flat]),
                np.concatenate([frame.index.to_numpy(dtype=object) for frame in flat]),
            ],
            names=["sample", None],
        )
        return pd.DataFrame(np.concatenate(flat), index=index, columns=list(names))

    def collapsed(self, key: str) -> "LocalRows | None":
        designs = [block.arrays.get(key) for block in self._blocks]
        if not all(isinstance(design, Coded) and design.is_one_code for design in designs):
            return None

        def collapse(block: Block) -> Block:
            codes = block[key].pieces[0].codes
            totals = np.bincount(codes, block.weight)
            example = np.zeros(len(totals), dtype=np.intp)
            example[codes] = np.arange(len(codes))
            return replace(block.take(example[totals != 0]), weight=totals[totals != 0])

        return self.map(collapse)

    def pilot(self) -> "LocalRows | None":
        if len(self._blocks) < PILOT_STRIDE:
            if sum(map(len, self._blocks)) < PILOT_STRIDE * 10_000:
                return None
            thinned = [
                b.take(np.arange(0, len(b), PILOT_STRIDE if len(b) > 1000 else 1))
                for b in self._blocks
            ]
            return LocalRows(
                self.source,
                [t.reweighted(len(b) / len(t)) for t, b in zip(thinned, self._blocks, strict=True)],
            )
        by_cell: dict[tuple[Cell, bool], list[Block]] = defaultdict(list)
        for block in self._blocks:
            by_cell[block.cell, block.inside].append(block)
        chosen = []
        for blocks in by_cell.values():
            some = blocks[::PILOT_STRIDE]
            factor = sum(map(len, blocks)) / sum(map(len, some))
            chosen += [block.reweighted(factor) for block in some]
        return LocalRows(self.source, chosen) if 3 * len(chosen) < len(self._blocks) else None
