"""Blocks that Dask builds afresh from each partition, on every pass."""

from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cache, reduce
from importlib.util import find_spec
from math import isqrt
from types import SimpleNamespace
from typing import Any
from uuid import uuid4

import numpy as np
import pandas as pd

from ..errors import require
from .block import Array, Block, Cell, Part
from .rows import PILOT_STRIDE, Labelled, Reader, Rows, Source, add_up, scatter, stack
from .sums import add, sum_by_label

FAN_IN = 8


def _dask(module: str = "dask") -> Any:
    return require(module, "dask", "A Dask DataFrame")


class _Job:
    """A closure that Dask need not pickle in order to name it."""

    def __init__(self, run: Callable[..., Any]) -> None:
        self.run, self.token = run, uuid4().hex

    def __dask_tokenize__(self) -> str:
        return self.token

    def __call__(self, *arguments: Any) -> Any:
        with np.errstate(all="ignore"):
            return self.run(*arguments)


def _run_job(job: SimpleNamespace, *arguments: Any) -> Any:
    return job.run(*arguments)


@dataclass
class _Sealed:
    """A cluster takes bare containers apart to send them, and turns a `Cell` into a plain tuple."""

    value: Any


def _add_all(*results: _Sealed) -> _Sealed:
    return _Sealed(reduce(add, (each.value for each in results), None))


def _add_tasks(tasks: list[Any]) -> Any:
    """Add sealed results in a tree, so that only the total travels to the client."""
    add_all = _dask().delayed(_add_all, pure=False)
    while len(tasks) > 1:
        tasks = [add_all(*tasks[start : start + FAN_IN]) for start in range(0, len(tasks), FAN_IN)]
    with _one_thread_each():
        return tasks[0].compute().value


def _one_thread_each() -> AbstractContextManager[Any]:
    """Dask already gives each core a partition, so BLAS's own threads would only compete."""
    if find_spec("threadpoolctl") is None:
        return nullcontext()
    return _blas().limit(limits=1, user_api="blas")


@cache
def _blas() -> Any:
    return _dask("threadpoolctl").ThreadpoolController()


class DaskSource(Source):
    """Dask DataFrames; a pandas frame among them counts as one partition."""

    in_memory = False

    def __init__(self, frames: dict[str, Any]) -> None:
        self.names, self.frames = list(frames), list(frames.values())
        self._planned: dict[tuple[Any, ...], list[Any]] = {}

    def update(self, frames: Sequence[Any]) -> None:
        self.frames = list(frames)

    def tasks(
        self,
        function: Callable[[Part], Any],
        columns: Collection[Any],
        stride: int = 1,
        outputs: int | None = None,
    ) -> list[Any]:
        """One delayed call of `function` for every `stride`-th partition."""
        dask = _dask()

        def run(frame: pd.DataFrame, sample: int, partition: int) -> Any:
            with np.errstate(all="ignore"):
                return function(Part(sample, frame, partition))

        # As a node of its own, the closure is sent once and not with every task.
        job = dask.delayed(SimpleNamespace(run=run), pure=False, traverse=False)
        call = dask.delayed(_run_job, pure=False, nout=outputs)
        tasks = []
        for sample in range(len(self.frames)):
            pieces = self._pieces(sample, columns)
            tasks += [call(job, pieces[n], sample, n) for n in range(0, len(pieces), stride)]
        return tasks

    def _pieces(self, sample: int, columns: Collection[Any]) -> list[Any]:
        """The partitions with only these columns, which Dask pushes down to the reader."""
        frame = self.frames[sample]
        labels = [label for label in frame.columns if label in columns]
        if (key := (sample, *labels)) not in self._planned:
            narrow = frame if len(labels) == len(frame.columns) else frame[labels]
            eager = isinstance(narrow, pd.DataFrame)
            self._planned[key] = [_dask().delayed(narrow)] if eager else narrow.to_delayed()
        return self._planned[key]

    def total(
        self, function: Callable[[Part], Any], columns: Collection[Any], stride: int = 1
    ) -> Any:
        self.passes += stride == 1
        return _add_tasks(
            self.tasks(
                lambda part: _Sealed(function(part) if len(part.frame) else None), columns, stride
            )
        )

    def rows(
        self, split: Callable[[Part], Iterable[Callable[[], Block]]], columns: Collection[Any]
    ) -> "DaskRows":
        return DaskRows(self, lambda part: (build() for build in split(part)), frozenset(columns))


@dataclass
class DaskRows(Rows):
    """Holds only the recipe for a partition's blocks, which are made and used one at a time."""

    source: DaskSource
    make: Callable[[Part], Iterable[Block]]
    columns: frozenset[Any]
    stride: int = 1

    def total(self, function: Callable[[Block], Any]) -> Any:
        make = self.make
        return self.source.total(
            lambda part: add_up(function, make(part)), self.columns, self.stride
        )

    def total_by(
        self, function: Callable[[Block], Labelled], then: Callable[[Sequence[Array], Array], Any]
    ) -> Any:
        make = self.make
        buckets = isqrt(self._partitions()) + 1

        def deal(part: Part) -> list[Labelled | None]:
            batches = [function(block) for block in make(part)] if len(part.frame) else []
            if not batches:
                return [None] * buckets
            labels, sums = sum_by_label(*stack(batches))
            bucket = sum(map(_hashed, labels)) % np.uint64(buckets)
            chosen = [np.flatnonzero(bucket == number) for number in range(buckets)]
            return [([label[rows] for label in labels], sums[rows]) for rows in chosen]

        def finish(*batches: Labelled | None) -> Any:
            found = [batch for batch in batches if batch is not None and len(batch[1])]
            return then(*sum_by_label(*stack(found))) if found else None

        return self._shuffle(deal, finish, buckets)

    def total_in_groups(self, keys: Sequence[str], function: Callable[[list[Block]], Any]) -> Any:
        # Whole rows move, so a bucket must be no larger than a partition.
        make, buckets = self.make, self._partitions()

        def deal(part: Part) -> list[list[Block]]:
            dealt: list[list[Block]] = [[] for _ in range(buckets)]
            for block in make(part) if len(part.frame) else ():
                bucket = sum(_hashed(block[key]) for key in keys) % np.uint64(buckets)
                for number in np.unique(bucket):
                    dealt[number].append(block.take(np.flatnonzero(bucket == number)))
            return dealt

        def finish(*batches: list[Block]) -> Any:
            blocks = [block for batch in batches for block in batch]
            return add_up(function, [blocks] if blocks else [])

        return self._shuffle(deal, finish, buckets)

    def _shuffle(
        self, deal: Callable[[Part], Any], finish: Callable[..., Any], buckets: int
    ) -> Any:
        self.source.passes += 1
        dealt = self.source.tasks(deal, self.columns, outputs=buckets)
        finishing = _dask().delayed(_Job(lambda *batches: _Sealed(finish(*batches))), pure=False)
        return _add_tasks([finishing(*bucket) for bucket in zip(*dealt, strict=True)])

    def map(self, function: Callable[[Block], Block | None]) -> "DaskRows":
        return self.attach(lambda part: function, ())

    def attach(self, reader: Reader, columns: Collection[Any]) -> "DaskRows":
        make = self.make

        def changed(part: Part) -> Iterable[Block]:
            return (block for block in map(reader(part), make(part)) if block is not None)

        return replace(self, make=changed, columns=self.columns | set(columns))

    def only(self, wanted: Callable[[Cell], bool]) -> Rows:
        make = self.map(lambda block: block if wanted(block.cell) else None).make
        return replace(self, make=lambda part: make(replace(part, wanted=wanted)))

    def maker(self) -> Callable[[Part], Iterable[Block]]:
        make = self.make
        return lambda part: make(replace(part, cache={}, wanted=None))

    def per_row(
        self, function: Callable[[Block], Array | None], names: Sequence[str], fill: float | None
    ) -> Any:
        """Derived from the frame partition by partition, so that Dask can assign it back to the
        frame without aligning on an index that may repeat."""
        make, pieces = self.make, []
        for sample, frame in enumerate(self.source.frames):

            def fill_in(piece: pd.DataFrame, sample: int = sample) -> pd.DataFrame:
                part = Part(sample, piece, 0)
                return scatter(part, make(part) if len(piece) else (), function, names, fill)

            narrow = frame[[label for label in frame.columns if label in self.columns]]
            if isinstance(narrow, pd.DataFrame):
                narrow = _dask("dask.dataframe").from_pandas(narrow, npartitions=1, sort=False)
            meta = pd.DataFrame(columns=list(names), index=no_rows(narrow).index, dtype=float)
            pieces.append(narrow.map_partitions(_Job(fill_in), meta=meta))
        return (
            pieces[0]
            if len(pieces) == 1
            else _dask("dask.dataframe").concat(pieces, ignore_unknown_divisions=True)
        )

    def pilot(self) -> "DaskRows | None":
        several = len(self.source.frames) == self.stride == 1 and self._partitions() >= PILOT_STRIDE
        return replace(self, stride=PILOT_STRIDE) if several else None

    def _partitions(self) -> int:
        return sum(getattr(frame, "npartitions", 1) for frame in self.source.frames)


def no_rows(frame: Any) -> pd.DataFrame:
    return _dask("dask.dataframe.utils").make_meta(frame)


def _hashed(labels: Array) -> Array:
    """Equal labels hash alike even if one partition holds 1 and another 1.0."""
    return pd.util.hash_array(labels.astype(float) + 0.0 if labels.dtype.kind in "iufb" else labels)
