"""Numbers that Stata's and SPSS's readers made categorical, because some code has a label."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..errors import listing
from ..notes import Notes
from .frames import is_dask
from .levels import is_no_answer
from .samples import Sample


def as_numbers(sample: Sample, label: Any, notes: Notes, binary: bool = False) -> None:
    """Convert a column that must hold numbers, if all of its labels mean "no answer".

    With `binary`, two levels are left as they are, to stand for 0 and 1.
    """
    dtype = getattr(sample.frame[label], "dtype", None)
    if not isinstance(dtype, pd.CategoricalDtype):
        return
    levels = dtype.categories.tolist()
    gaps = [level for level in levels if not isinstance(level, Real)]
    if len(gaps) == len(levels) or not all(map(is_no_answer, gaps)):
        return
    if binary and len(levels) == 2 and not gaps:
        return
    values = np.array([*(np.nan if level in gaps else level for level in levels), np.nan], float)

    def converted(column: pd.Series) -> pd.Series:
        codes = dtype.categories.get_indexer(column.cat.categories)
        return pd.Series(values[np.append(codes, -1)[column.cat.codes]], column.index, name=label)

    column = sample.frame[label]
    sample.replace(
        label, column.map_partitions(converted) if is_dask(column) else converted(column)
    )
    if gaps:
        notes.warn(
            f"{label} holds numbers and the labels {listing(gaps)}, which are taken as gaps. "
            "Convert the column yourself if they mean something else."
        )
