"""Cluster and stratum labels, which are known only when `fit` is called."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array, Block, Part
from ..blocks.rows import Rows
from ..errors import DataError
from ..notes import Notes
from .columns import Column, clean, count, factorize
from .dataset import Dataset
from .frames import is_table
from .layout import both
from .levels import quoted, shown, spelling_doubts
from .samples import Sample, as_frame
from .strata import units_by_stratum

STRATUM, FPC = "stratum", "fpc"
MOST_SPELT = 20_000


def per_sample(
    argument: str, given: Any, samples: Sequence[Sample], shared: bool = False
) -> list[Any]:
    """One value for each sample: from a pair or a dict, or a column name wherever it exists.

    A `shared` name must exist in all.
    """
    names = [sample.name for sample in samples]
    if given is None or len(samples) == 1:
        return [given] * len(samples)
    if isinstance(given, Mapping) and set(given) <= set(names):
        return [given.get(name) for name in names]
    if isinstance(given, str):
        found = [given if given in sample.frame.columns else None for sample in samples]
        return found if any(found) and not shared else [given] * len(samples)
    if isinstance(given, tuple | list) and len(given) == len(samples):
        return list(given)
    raise DataError(
        f"With two samples, {argument} must be a column name, a pair ({', '.join(names)}), "
        "or a dict with those keys."
    )


def cluster_ways(groups: Any, samples: Sequence[Sample]) -> list[list[Any]]:
    """For each way of clustering, each sample's labels."""
    in_all = isinstance(groups, list) and all(
        isinstance(name, str) and name in sample.frame.columns
        for name in groups
        for sample in samples
    )
    given = [groups] * len(samples) if in_all else per_sample("groups", groups, samples)
    ways = [_ways(each) for each in given]
    most = max(map(len, ways))
    if most > 2:
        raise DataError(f"groups has {most} columns; clustering is one-way or two-way.")
    return [[each[min(way, len(each) - 1)] for each in ways] for way in range(most)]


def _ways(groups: Any) -> list[Any]:
    if is_table(groups) and hasattr(groups, "to_pandas"):
        return [column.array for _, column in as_frame(groups).items()]
    if is_table(groups):
        return [groups[label] for label in groups.columns]
    if isinstance(groups, tuple | list) and 0 < len(groups) <= 3:
        return list(groups)
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups if len(groups) == 2 < groups.shape[1] else groups.T)
    return [groups]


class Labels:
    """`given` has, for each key, each sample's labels: a column's name, values or None.

    In memory a block's labels are codes. A label in one sample never matches one in the other.
    """

    def __init__(self, table: Dataset, given: Mapping[str, list[Any]]) -> None:
        self.dataset, self.given = table, given
        self._distinct: dict[tuple[str, int], pd.Index] = {}
        self._reader = _Reader(len(table.samples) > 1)
        for key, each in given.items():
            for number, (sample, value) in enumerate(zip(table.samples, each, strict=True)):
                if value is None:
                    continue
                if table.source.in_memory:
                    scratch = sample.copy()
                    label = scratch.column(argument_of(key), value)
                    column = self._reader.held[key, number] = clean(scratch.frame[label])
                    codes, self._distinct[key, number] = factorize(column.values)
                    self._reader.codes[key, number] = 2 * codes + number
                else:
                    # Workers see only columns. Each fit's get new names, as results are lazy.
                    label = sample.column(f"{argument_of(key)} {len(sample.added)}", value)
                self._reader.columns[key, number] = label
        if not table.source.in_memory:
            table.source.update([sample.frame for sample in table.samples])
        self.columns = set() if table.source.in_memory else set(self._reader.columns.values())

    def gaps(self, notes: Notes) -> dict[Any, int]:
        """The number of rows in use that lack each label. Doubtful spellings go to `notes`."""
        layout, reader = self.dataset.layout, self._reader

        def look(part: Part) -> tuple[dict[Any, int], dict[str, None]]:
            gaps, doubts = {}, []
            for (key, number), label in reader.columns.items():
                if number == part.sample:
                    column, used = reader.column(part, key), layout.used(part)
                    name = argument_of(key) if label.startswith("<") else label
                    if column.gaps is not None:
                        gaps[name] = count(part, both(column.gaps, used))
                    if column.kind == "O":
                        distinct = factorize(column.values)[1][:MOST_SPELT].tolist()
                        if len(set(map(shown, distinct))) < len(distinct):
                            raise DataError(
                                f"{name} has the same labels both as text and as numbers. Give it "
                                "one type throughout."
                            )
                        # Identifiers often do differ only in case.
                        doubts += spelling_doubts(name, distinct, ignore_case=key == STRATUM)[:1]
            return gaps, dict.fromkeys(doubts)

        gaps, doubts = self.dataset.source.total(look, self.dataset.columns | self.columns)
        for doubt in list(doubts)[: len(self.given)]:
            notes.warn(doubt)
        return {name: rows for name, rows in gaps.items() if rows}

    def attach(self, rows: Rows) -> Rows:
        keys, reader = list(self.given), self._reader

        def on_part(part: Part) -> Any:
            found = {key: reader.labels(part, key) for key in keys}

            def change(block: Block) -> Block:
                return block.holding(**{key: each[block.positions] for key, each in found.items()})

            return change

        return rows.attach(on_part, self.columns)

    def name(self, key: str, label: Any) -> str:
        """A block's label as the user knows it."""
        samples = self.dataset.samples
        if not self.dataset.source.in_memory:
            return quoted(self._value(key, label))
        position, number = divmod(int(label), 2)
        distinct = self._distinct.get((key, number))
        if distinct is None and key == STRATUM:
            return samples[number].title
        value = (samples[number].frame.index if distinct is None else distinct)[
            [position]
        ].tolist()[0]
        return quoted(value) + f" of {samples[number].title}" * (len(samples) > 1)

    def populations(self, rows: Rows) -> pd.Series:
        """Each stratum's number of units in the population; infinite in a sample that has no
        fpc."""

        def look(block: Block) -> dict[tuple[Any, Any], int] | None:
            if (FPC, block.sample) not in columns:
                return dict.fromkeys(
                    ((each, None) for each in pd.unique(block[STRATUM])), block.sample
                )
            pairs = pd.MultiIndex.from_arrays([block[STRATUM], block[FPC]]).unique()
            return dict.fromkeys(pairs, block.sample)

        columns = self._reader.columns
        found: dict[Any, float] = {}
        for stratum, label in rows.total(look):
            value = np.inf if label is None else self._value(FPC, label)
            if not pd.to_numeric(value, errors="coerce") > 0:
                raise DataError(f"fpc must be a count of the population's units, not {value!r}.")
            if found.setdefault(stratum, float(value)) != float(value):
                raise DataError(
                    f"fpc varies within the stratum {self.name(STRATUM, stratum)}: it is both "
                    f"{found[stratum]:g} and {float(value):g}."
                    + " Give strata= too."
                    * (not any(each is not None for each in self.given[STRATUM]))
                )
        return pd.Series(found)

    def _value(self, key: str, label: Any) -> Any:
        if not self.dataset.source.in_memory:
            return label.partition(":")[2] if len(self.dataset.samples) > 1 else label
        position, number = divmod(int(label), 2)
        return self._distinct[key, number][position]

    def design_sizes(self, cluster: str | None, notes: Notes) -> pd.Series | None:
        """Each stratum's number of units, counting those whose rows were all left out."""
        samples = self.dataset.samples
        if not (self.dataset.any_unused or any(s.outside is not None for s in samples)):
            return None
        sizes = []
        for number, sample in enumerate(samples):
            strata = self.given[STRATUM][number]
            units = self.given[cluster][number] if cluster else None
            counts = units_by_stratum(sample, strata, units, notes)
            if not self.dataset.source.in_memory:
                labels = self._reader.tagged(counts.index, number)
            elif strata is None:
                labels = np.array([number])
            else:
                labels = 2 * self._distinct[STRATUM, number].get_indexer(counts.index) + number
                counts, labels = counts[labels >= 0], labels[labels >= 0]
            sizes.append(pd.Series(counts.to_numpy(), index=labels))
        return pd.concat(sizes)


class _Reader:
    """The part of `Labels` that travels to Dask's workers."""

    def __init__(self, several: bool) -> None:
        self.several = several
        self.columns: dict[tuple[str, int], Any] = {}
        self.held: dict[tuple[str, int], Column] = {}
        self.codes: dict[tuple[str, int], Array] = {}

    def column(self, part: Part, key: str) -> Column:
        where = key, part.sample
        return self.held[where] if part.whole else clean(part.frame[self.columns[where]])

    def labels(self, part: Part, key: str) -> Array:
        if (key, part.sample) in self.codes:
            return self.codes[key, part.sample]
        if (key, part.sample) in self.columns:
            return self.tagged(self.column(part, key).values, part.sample)
        own = np.arange(len(part.frame)) + ((part.partition or 0) << 32)
        values = 0 * own if key == STRATUM else own
        return 2 * values + part.sample if part.whole else self.tagged(values, part.sample)

    def tagged(self, values: Any, sample: int) -> Array:
        if not self.several:
            return np.asarray(values)
        return np.array([f"{sample}:{shown(value)}" for value in values.tolist()], dtype=object)


def argument_of(key: str) -> str:
    return {STRATUM: "strata", FPC: FPC}.get(key, "groups")
