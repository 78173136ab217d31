"""Tables and columns of any library, as pandas or Dask."""

import threading
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from .columns import with_sorted_levels

COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
# pandas 2 swaps the warning filters as it does so, which threads would leave changed.
_adding_a_column = threading.Lock()


def is_dask(value: Any) -> bool:
    return hasattr(value, "npartitions") and hasattr(value, "to_delayed")


def is_table(value: Any) -> bool:
    return (
        not isinstance(value, type)
        and hasattr(value, "columns")
        and len(getattr(value, "shape", ())) == 2
    )


def from_arrow(value: Any) -> Any:
    """A polars or Arrow table or column in pandas."""
    converted = value.to_pandas()
    if isinstance(converted, pd.Series):
        return with_sorted_levels(converted)
    for place, dtype in enumerate(converted.dtypes):
        if isinstance(dtype, pd.CategoricalDtype):
            converted.isetitem(place, with_sorted_levels(converted.iloc[:, place]))
    return converted


def one_dimensional(name: str, values: Any) -> Any:
    """A column that goes by position, as a pandas array."""
    if hasattr(values, "to_pandas"):
        values = from_arrow(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asanyarray(values)[:, 0]
    if np.ndim(values) != 1:
        raise DataError(f"{name} must have one value for each row, not shape {np.shape(values)}.")
    # Through a Series, None and masked entries stay gaps.
    return pd.Series(values).array


def with_column(frame: pd.DataFrame, label: Any, values: Any) -> pd.DataFrame:
    """The frame, which must be our own shallow copy, with one more column."""
    with _adding_a_column:
        if frame.shape[1] < 100 or label in frame.columns:
            frame[label] = values
            return frame
        # Inserting into a frame of many pieces would warn.
        pieces = [frame, pd.DataFrame({label: values}, index=frame.index)]
        return pd.concat(pieces, axis=1, **{} if COPIES_ON_WRITE else {"copy": False})


def with_lazy_column(frame: Any, label: str, values: Any) -> Any:
    """Dask pairs a Series by position only if it derives from the frame. It aligns any other on the
    index, which is safe only if no label repeats."""
    if not np.isscalar(values) and not isinstance(getattr(values, "_meta", None), pd.Series):
        raise DataError(
            f"With a Dask DataFrame, {label.strip('<>')} must be a Dask Series or a name."
        )
    joined = frame.assign(**{label: values})
    by_position = type(joined.expr).__name__ == "Assign"
    if not by_position and any(
        each.index.to_series().nunique().compute() != len(each.index) for each in (frame, values)
    ):
        raise DataError(
            f"{label.strip('<>').split()[0]} is a Dask Series that does not derive from the data, "
            "and the index repeats, so its rows cannot be paired with the data's. Give a column's "
            "name, or take the Series from the very DataFrame that you pass."
        )
    return joined
