"""Cluster and stratum labels, which are known only when `fit` is called."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array, Block, Part
from ..blocks.rows import Rows
from ..errors import DataError
from .columns import clean, count, factorize
from .samples import Sample, is_dask
from .table import Table

STRATUM = "stratum"


def per_sample(argument: str, given: Any, samples: Sequence[Sample]) -> list[Any]:
    """One value for each sample: from a pair or a dict, or a column name wherever it exists."""
    names = [sample.name for sample in samples]
    if given is None or len(samples) == 1:
        return [given] * len(samples)
    if isinstance(given, Mapping) and set(given) <= set(names):
        return [given.get(name) for name in names]
    if isinstance(given, str):
        found = [given if given in sample.frame.columns else None for sample in samples]
        return found if any(found) else [given] * len(samples)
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
    if isinstance(groups, pd.DataFrame) or (is_dask(groups) and groups.ndim == 2):
        return [groups[label] for label in groups.columns]
    if isinstance(groups, tuple | list) and 0 < len(groups) <= 3:
        return list(groups)
    if isinstance(groups, np.ndarray) and groups.ndim == 2:
        return list(groups if len(groups) == 2 < groups.shape[1] else groups.T)
    return [groups]


def attach_labels(
    table: Table, rows: Rows, given: Mapping[str, list[Any]]
) -> tuple[Rows, dict[Any, int]]:
    """Give each block these labels. Also returns the gaps found in each column, if any."""
    outside: dict[tuple[str, int], pd.Series] = {}
    given = {key: list(each) for key, each in given.items()}
    for key, each in given.items():
        for number, (sample, value) in enumerate(zip(table.samples, each, strict=True)):
            if isinstance(value, str):
                sample.column(key, value)
            elif value is not None and table.source.in_memory:
                scratch = sample.copy()
                outside[key, number] = scratch.frame[scratch.column(argument_of(key), value)]
            elif value is not None:
                # Workers see only columns. Each fit's get new names, as earlier results are lazy.
                each[number] = sample.column(f"{argument_of(key)} {len(sample.added)}", value)
    columns = {value for each in given.values() for value in each if isinstance(value, str)}
    layout, several = table.layout, len(table.samples) > 1

    def read(part: Part, key: str) -> Any:
        value = given[key][part.sample]
        if value is None:
            return None
        return clean(part.frame[value] if isinstance(value, str) else outside[key, part.sample])

    def look(part: Part) -> dict[Any, int]:
        gaps = {}
        for key, each in given.items():
            if (column := read(part, key)) is not None and column.gaps is not None:
                used = layout.used(part)
                name = each[part.sample] if isinstance(each[part.sample], str) else argument_of(key)
                gaps[name] = count(part, column.gaps if used is None else column.gaps & used)
        return gaps

    def labels(part: Part, key: str) -> Array:
        if (column := read(part, key)) is not None:
            values = column.values
        elif key == STRATUM:
            values = np.zeros(len(part.frame), dtype=int)
        else:
            values = np.arange(len(part.frame)) + ((part.partition or 0) << 32)
        # A label in one sample never matches a label in the other.
        if part.whole:
            return 2 * factorize(values)[0] + part.sample
        if several:
            return np.array([f"{part.sample}:{value}" for value in values], dtype=object)
        return np.asarray(values)

    def reader(part: Part) -> Any:
        found = {key: labels(part, key) for key in given}

        def change(block: Block) -> Block:
            return block.holding(**{key: each[block.positions] for key, each in found.items()})

        return change

    gaps = table.source.total(look, table.columns | columns)
    return rows.attach(reader, columns), {name: n for name, n in gaps.items() if n}


def argument_of(key: str) -> str:
    return "strata" if key == STRATUM else "groups"
