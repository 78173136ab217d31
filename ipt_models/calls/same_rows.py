"""Checks that several fits are of one table and one design, and finds each one's rows in it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..blocks.block import Array, Frame
from ..blocks.sums import label_codes
from ..data.frames import is_dask
from ..data.labels import STRATUM
from ..errors import DataError, listing
from ..estimation.fit import Fit
from ..estimation.members import ByRow


@dataclass(frozen=True)
class Titled:
    """A fit, with its title and the tables of its call."""

    title: str
    fit: Fit
    frames: Mapping[str, Frame]

    @property
    def tables(self) -> list[Frame]:
        """Before any rows were set aside."""
        samples = self.fit.estimator.dataset.samples
        return [sample.frame if sample.whole is None else sample.whole for sample in samples]

    @property
    def columns(self) -> set[object]:
        return self.fit.estimator.dataset.columns

    def positions(self, number: int) -> Array:
        """Of a sample's rows, in its table."""
        sample = self.fit.estimator.dataset.samples[number]
        return np.arange(len(sample.frame)) if sample.kept is None else sample.kept


def places_in(base: Titled, other: Titled) -> ByRow | None:
    """Where each of the other's rows stands among the base's, or None on Dask, where they agree."""
    pair = f"{base.title!r} and {other.title!r}"
    _check_options(pair, base.fit, other.fit)
    if (
        len(base.tables) != len(other.tables)
        or base.fit.rows.source.in_memory != other.fit.rows.source.in_memory
    ):
        raise DataError(f"joint() needs fits on the same rows, and {pair} are of different data.")
    if not base.fit.rows.source.in_memory:
        _check_lazy(pair, base, other)
        return None
    places = []
    for number, (table, own) in enumerate(zip(base.tables, other.tables, strict=True)):
        among_base = np.full(len(table), -1)
        among_base[base.positions(number)] = np.arange(len(base.positions(number)))
        order = _order(pair, table, own, base.columns | other.columns)
        places.append(among_base[order][other.positions(number)])
    _check_units(pair, base.fit, other.fit, places)
    return places


def _check_options(pair: str, first: Fit, second: Fit) -> None:
    advice = "Fit them with the same cov_type and cov_kwds."
    if first.options.cov_type != second.options.cov_type:
        raise DataError(
            f"{pair} have {first.options.cov_type} and {second.options.cov_type} errors. {advice}"
        )
    if first.options.use_t != second.options.use_t and not first.options.covariance.gives_df:
        raise DataError(f"Only one of {pair} has use_t=True. Give both the same.")
    a, b = first.dependence, second.dependence
    sizes = [None if each.populations is None else sorted(each.populations) for each in (a, b)]
    agree = {
        "groups": len(a.clusters) == len(b.clusters),
        "use_correction": a.correction == b.correction,
        "lonely": a.lonely == b.lonely,
        "fpc": sizes[0] == sizes[1] or (None not in sizes and set(sizes[1]) <= set(sizes[0])),  # type: ignore[arg-type]
        "mse": bool(first.options.cov_kwds.get("mse")) == bool(second.options.cov_kwds.get("mse")),
    }
    if a.replicates and b.replicates:
        agree["weights"] = list(a.replicates.names) == list(b.replicates.names)
        agree["scale"] = np.array_equal(a.replicates.scales, b.replicates.scales)
        agree["df"] = a.replicates.df == b.replicates.df
    if differing := [key for key, same in agree.items() if not same]:
        raise DataError(f"{pair} differ in {listing(differing)}. {advice}")


def _order(pair: str, table: pd.DataFrame, own: pd.DataFrame, used: set[object]) -> Array:
    """The position in `table` of each row of `own`."""
    order = np.arange(len(table))
    if not own.index.equals(table.index):
        alike = len(own) == len(table) and own.index.is_unique and table.index.is_unique
        if not alike or (order := table.index.get_indexer(own.index)).min() < 0:
            raise DataError(
                f"joint() needs fits on the same rows, but the tables of {pair} have "
                + (
                    f"{len(table):,} and {len(own):,}"
                    if len(own) != len(table)
                    else "different indexes"
                )
                + ". Give both the whole table, and pick subgroups with domain=."
            )
    # An index proves little, as any two tables of one length may have the default.
    verdicts = []
    for label in (
        c
        for c in own.columns.unique()
        if c in used and c in table.columns and not str(c).startswith("<")
    ):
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
    return order


def _labels(fit: Fit, key: str | None, places: ByRow | None = None) -> pd.Series:
    """Each row's label, by its place; or just its sample, if there are no such labels."""
    blocks = fit.rows.blocks("joint()")
    where = [
        2 * (b.positions if places is None else places[b.sample][b.positions]) + b.sample
        for b in blocks
    ]
    labels = [np.full(len(b), b.sample) if key is None else b[key] for b in blocks]
    return pd.Series(np.concatenate(labels), np.concatenate(where))


def _check_units(pair: str, base: Fit, other: Fit, places: ByRow) -> None:
    if not _labels(other, None, places).index.isin(_labels(base, None).index).all():
        raise DataError(
            f"joint() needs one fit whose rows hold all the others', but {pair} each use rows that "
            "the other leaves out. To compare subgroups, fit each with domain=."
        )
    panels = [fit.estimator.dataset.samples[0].unit[0] is not None for fit in (base, other)]
    if panels[0] != panels[1] and not base.dependence.clusters:
        raise DataError(
            f"Only one of {pair} has a row for each unit of a panel. Cluster both by unit."
        )
    keys = [(key, key) for key in base.dependence.clusters] + [
        (base.dependence.stratum, other.dependence.stratum)
    ]
    for key, own_key in keys:
        own = _labels(other, own_key, places)
        both = [own.to_numpy(), _labels(base, key).loc[own.index].to_numpy()]
        if len({len(label_codes(each)[1]) for each in (both, both[:1], both[1:])}) > 1:
            kind = "strata" if STRATUM in (key, own_key) else "clusters"
            raise DataError(f"{pair} have different {kind}. Fit them with the same cov_kwds.")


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
