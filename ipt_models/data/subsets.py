"""`subset=`: a mask from any library, or index labels as in statsmodels."""

from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Part
from ..blocks.partitioned import no_rows
from ..errors import DataError, plural
from ..notes import Notes
from .columns import Selection, clean, read_column
from .conditions import read_mask
from .formula import Factor
from .frames import is_dask, one_dimensional
from .levels import quoted
from .samples import Sample

MASK = "<subset>"


def take_subset(sample: Sample, subset: Any, notes: Notes) -> None:
    if isinstance(subset, str) and subset not in sample.frame.columns:
        raise sample.no_column(
            subset, "subset takes a mask or a column's name; domain= takes an expression."
        )
    if np.ndim(subset) == 0 and not (isinstance(subset, str) or hasattr(subset, "to_pandas")):
        raise DataError("subset must be a Boolean mask, such as data.age > 30, or row labels.")
    if is_dask(sample.frame):
        label = sample.column("subset", subset)
        column = sample.frame[[label]]
        meta = pd.Series(index=no_rows(column).index, dtype=bool)
        sample.keep_lazily(sample.add(MASK, column.map_partitions(_mask, meta=meta)))
    elif isinstance(subset, str) or is_dask(subset) or _is_mask(subset):
        scratch = sample.copy()
        label = scratch.column("subset", subset)
        sample.keep(np.flatnonzero(_mask(scratch.frame[[label]])))
    else:
        sample.keep(_positions(sample.frame.index, subset, notes))


def _is_mask(subset: Any) -> bool:
    """Labels that are all 0 or 1 would be copies of two rows."""
    if isinstance(subset, pd.MultiIndex) or (
        isinstance(subset, list) and subset and isinstance(subset[0], tuple)
    ):
        return False
    values = pd.Series(one_dimensional("subset", subset))
    column = clean(values.astype(object) if values.dtype == "category" else values)
    known = column.values if column.gaps is None else column.values[~column.gaps]
    binary = column.kind in "iuf" and len(values) > 2 and np.isin(known, (0, 1)).all()
    return column.kind == "b" or bool(binary)


def _mask(frame: pd.DataFrame) -> pd.Series:
    part, [label] = Part(0, frame), frame.columns
    if (gaps := read_column(part, label).gaps) is not None:
        raise DataError(f"subset has {gaps.sum():,} missing values; it must be True or False.")
    mask = read_mask("subset", Factor.of_column(label, "subset"), part, Selection())
    return pd.Series(mask, index=frame.index)


def _positions(index: pd.Index, labels: Any, notes: Notes) -> np.ndarray:
    labels = labels if isinstance(labels, pd.Index | list) else one_dimensional("subset", labels)
    distinct = len(set(labels))
    if len(labels) == len(index) and 1 <= distinct <= min(20, len(index) / 4):
        raise DataError(
            "subset has a value for each row, but they are not True and False, or 1 and 0. "
            "Compare it with a value, as in subset=column == "
            f"{quoted(sorted(set(pd.Series(labels).tolist()), key=str)[-1])}."
        )
    positions = index.get_indexer_for(labels)
    if unknown := (positions < 0).sum():
        raise DataError(f"subset holds {unknown:,} labels that are not in the data's index.")
    if distinct < len(labels):
        notes.warn(
            f"subset is read as index labels, and {plural(len(labels) - distinct, 'repeat')} among "
            "them count as separate rows. Pass a Boolean mask to use each row once."
        )
    return positions
