"""Pairs the rows of several fits of one table."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..blocks.block import Array, Frame
from ..data.columns import clean, factorize
from ..data.frames import is_dask
from ..data.samples import Sample
from ..errors import DataError
from ..estimation.fit import Fit
from ..notes import Notes

MOST_COMPARED = 5


@dataclass(frozen=True)
class Titled:
    """A fit, with its title and the tables of its call."""

    title: str
    fit: Fit
    frames: Mapping[str, Frame]

    @property
    def samples(self) -> list[Sample]:
        return self.fit.estimator.dataset.samples

    @property
    def tables(self) -> list[Frame]:
        """Before any rows were set aside."""
        return [sample.frame if sample.whole is None else sample.whole for sample in self.samples]

    @property
    def unit(self) -> object:
        """What identifies the units, if it has a row for each unit of a panel."""
        return self.samples[0].unit[1]

    def pair(self, other: "Titled") -> str:
        return f"{self.title!r} and {other.title!r}"

    def used(self, rows: list[Array]) -> list[Array]:
        """Of something that each row of each sample has, that of the rows in use."""
        blocks = self.fit.rows.blocks("joint()")
        return [
            np.concatenate([own[b.positions] for b in blocks if b.sample == n])
            for n, own in enumerate(rows)
        ]


def check_tables(first: Titled, other: Titled) -> None:
    sources = [each.fit.rows.source for each in (first, other)]
    if len(first.tables) != len(other.tables) or sources[0].in_memory != sources[1].in_memory:
        raise DataError(
            f"joint() needs fits on the same rows, and {first.pair(other)} are of different data."
        )
    if (first.unit is None) != (other.unit is None) and not first.fit.dependence.clusters:
        raise DataError(
            f"Only one of {first.pair(other)} has a row for each unit of a panel. Cluster both by "
            "unit."
        )
    if not sources[0].in_memory:
        _check_lazy(first.pair(other), first, other)


def rows_in(reference: Titled, own: Titled, by_unit: bool, notes: Notes) -> list[Array]:
    """For each sample, where its rows stand in the reference's table. `by_unit`, a unit stands at
    its first row, whichever of its rows the fit took."""
    found = []
    for table, its, sample in zip(reference.tables, own.tables, own.samples, strict=True):
        order = (
            np.arange(len(table)) if own is reference else _order(reference, own, table, its, notes)
        )
        if by_unit:
            whole = Sample("data", table).copy()
            label = whole.column("unit", reference.unit)
            codes = factorize(clean(whole.frame[label]).values)[0]
            _, firsts, codes = np.unique(codes, return_index=True, return_inverse=True)
            order = firsts[codes[order]]
        found.append(order if sample.kept is None else order[sample.kept])
    return found


def _order(
    reference: Titled, other: Titled, table: pd.DataFrame, own: pd.DataFrame, notes: Notes
) -> Array:
    """The position in `table` of each row of `own`."""
    order, pair = np.arange(len(table)), reference.pair(other)
    if not own.index.equals(table.index):
        alike = len(own) == len(table) and own.index.is_unique and table.index.is_unique
        if not alike or (order := table.index.get_indexer(own.index)).min() < 0:
            how = (
                f"{len(table):,} and {len(own):,} rows"
                if len(own) != len(table)
                else "different indexes"
            )
            raise DataError(
                f"joint() needs fits of one table, but those of {pair} have {how}. Give both the "
                "whole table, and pick subgroups with subset=."
            )
    # An index proves little, as any two tables of one length may have the default.
    used = reference.fit.estimator.dataset.columns | other.fit.estimator.dataset.columns
    shared = [c for c in own.columns if c in table.columns and c not in other.samples[0].added]
    verdicts = []
    for label in [c for c in shared if c in used] or shared[:MOST_COMPARED]:
        first, second = (
            pd.util.hash_pandas_object(each, index=False).to_numpy()
            for each in (table[label].take(order), own[label])
        )
        if first.min() < first.max():
            verdicts.append(same := np.array_equal(first, second))
            if not same and first.sum() == second.sum():
                raise DataError(
                    f"The tables of {pair} have the same index, but {label!r} is in another order, "
                    "so their rows cannot be paired. Fit both on one table."
                )
    if verdicts and not any(verdicts):
        raise DataError(
            f"joint() needs fits on the same rows, but the tables of {pair} agree in no column in "
            "use."
        )
    if not verdicts and table.index.equals(pd.RangeIndex(len(table))):
        notes.warn(
            f"The tables of {pair} share no column, so their rows are taken to be the same only "
            "from their order. Fit both on one table to settle it."
        )
    return order


def _check_lazy(pair: str, base: Titled, other: Titled) -> None:
    """One pass must build both fits' blocks from the base's partitions."""
    ours, theirs = base.fit.estimator.dataset, other.fit.estimator.dataset
    for name, first, second in zip(base.frames, ours.samples, theirs.samples, strict=True):
        table, own = base.frames[name], other.frames.get(name, ())
        if not (
            is_dask(table) and is_dask(own) and table.__dask_tokenize__() == own.__dask_tokenize__()
        ):
            raise DataError(
                f"On Dask, joint() needs fits of the very same DataFrame, unlike {pair}."
            )
        columns = [label for label in second.frame.columns if label in theirs.columns]
        whole = (
            first.whole is None
            and second.whole is None
            and not ours.any_unused
            and first.unit[0] is None
        )
        if (
            not whole
            or set(columns) & set(second.added)
            or not first.frame.dtypes[columns].equals(second.frame.dtypes[columns])
        ):
            raise DataError(
                "On Dask, joint() needs a fit that uses every row, and columns given by name, "
                f"unlike {pair}. Select the rows first, and assign any Series to the DataFrame."
            )
    for key in ("groups", "strata"):
        a, b = (each.fit.options.cov_kwds.get(key) for each in (base, other))
        if not (a is b or (isinstance(a, str | list) and str(a) == str(b))):
            raise DataError(f"{pair} differ in {key!r}. Give both the same column's name.")
