"""The user's tables, and the arrays given beside them, as frames that are ours to extend."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array
from ..blocks.local import LocalSource
from ..blocks.partitioned import DaskSource
from ..blocks.rows import Source
from ..errors import DataError, suggestion
from .frames import from_arrow, is_dask, is_table, one_dimensional, with_column, with_lazy_column


def as_frame(data: Any) -> Any:
    """A pandas or Dask frame that shares the user's memory but not their list of columns."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if is_dask(data) and hasattr(data, "columns"):
        return data.copy()
    if hasattr(data, "to_pandas"):
        return pd.DataFrame(from_arrow(data))
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    raise DataError(
        "The data must be a pandas, Dask, polars or pyarrow table, or a dict of arrays, "
        f"not {type(data).__name__}." + " Call .collect() first." * hasattr(data, "collect")
    )


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    sample = Sample.like("data", list(data.values()))
    for label, values in data.items():
        sample.add(label, values)
    return sample.frame


@dataclass
class Sample:
    """One table. If some rows were set aside, `whole` is the table before that."""

    name: str
    frame: Any
    added: list[Any] = field(default_factory=list)
    whole: Any = None
    # The rows of `whole` that remain: their positions, or on Dask the label of a mask.
    kept: Any = None
    # The rows that `subset=` set aside, which a survey's design still counts: likewise.
    outside: Any = None
    # What identifies a panel's units, in `frame` and in `whole`.
    unit: tuple[Any, Any] = (None, None)

    @classmethod
    def like(cls, name: str, arrays: Sequence[Any]) -> "Sample":
        """A table with no columns yet, whose rows are those of the given arrays."""
        for values in arrays:
            if isinstance(values, pd.Series | pd.DataFrame):
                return cls(name, pd.DataFrame(index=values.index))
        for values in arrays:
            if np.ndim(values):
                return cls(name, pd.DataFrame(index=pd.RangeIndex(len(values))))
        raise DataError("No data was given, and the formula names no array in the calling scope.")

    @property
    def title(self) -> str:
        return "the data" if self.name == "data" else f"the {self.name} sample"

    def copy(self) -> "Sample":
        return replace(self, frame=as_frame(self.frame), added=list(self.added))

    def no_column(self, label: Any, advice: str = "") -> DataError:
        if not is_dask(self.frame) and label in self.frame.index.names:
            advice = "It is in the index; call reset_index() first."
        near = suggestion(label, (name for name in self.frame.columns if name not in self.added))
        return DataError(f"There is no column {label!r} in {self.title}. {advice or near}".strip())

    def keep(self, positions: Array, as_subset: bool = True) -> None:
        if self.whole is None:
            self.whole, self.kept = self.frame, positions
        else:
            self.kept = self.kept[positions]
        if as_subset:
            self.outside = np.flatnonzero(np.bincount(self.kept, minlength=len(self.whole)) == 0)
        self.frame = self.frame.take(positions)

    def keep_lazily(self, mask: str) -> None:
        self.whole, self.kept, self.outside = self.frame, mask, mask
        self.frame = self.whole[self.whole[mask]]

    def fits(self, values: Any) -> bool:
        """Whether a value from the caller's scope has one entry for each row."""
        if is_dask(self.frame):
            return is_dask(values) and values.ndim == 1
        if isinstance(values, pd.Series) or (hasattr(values, "to_pandas") and not is_table(values)):
            return len(values) in self._lengths()
        is_array = isinstance(values, list | pd.Categorical | pd.Index) or (
            isinstance(values, np.ndarray) and values.ndim in (1, 2)
        )
        return is_array and len(values) in self._lengths()

    def column(self, argument: str, given: Any) -> Any:
        """The label of the column that an argument names, or of a new one with its values."""
        if not isinstance(given, str):
            return self.add(f"<{argument}>", given)
        if given not in self.frame.columns:
            raise self.no_column(given)
        return given

    def add(self, label: Any, values: Any) -> Any:
        name = str(label).strip("<>")
        if not np.isscalar(values) and is_dask(self.frame) != is_dask(values):
            raise DataError(
                f"{name.split()[0]} and the data must both be on Dask. Give a column name instead."
            )
        if not is_dask(self.frame):
            self.frame = with_column(self.frame, label, self._aligned(name, values))
        elif self.kept is None:
            self.frame = with_lazy_column(self.frame, label, values)
        else:
            # Before the rows are chosen, while the two still pair by position.
            self.frame = with_lazy_column(self.whole, label, values)
            self.keep_lazily(self.kept)
        self.added.append(label)
        return label

    def replace(self, label: Any, values: Any) -> None:
        """Give one of the user's columns other values, in our copy alone."""
        if is_dask(self.frame):
            self.frame, self.kept = self.frame.assign(**{label: values}), None
        else:
            self.frame = with_column(self.frame, label, values.array)

    def _lengths(self) -> tuple[int, int]:
        return len(self.frame), len(self.frame if self.whole is None else self.whole)

    def _aligned(self, name: str, values: Any) -> Any:
        if np.isscalar(values):
            return values
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if isinstance(values, pd.Series):
            if self.whole is not None and values.index.equals(self.whole.index):
                return values.array.take(self.kept)
            if values.index.equals(self.frame.index):
                return values.array
            raise DataError(
                f"The index of {name} ({len(values):,} rows) does not match that of {self.title} "
                f"({self._lengths()[1]:,} rows). Reindex it, or pass .to_numpy() to go by position."
            )
        values = one_dimensional(name, values)
        if len(values) not in self._lengths():
            raise DataError(
                f"{name} has {len(values):,} values, but {self.title} has "
                f"{self._lengths()[1]:,} rows."
            )
        is_full = self.kept is not None and len(values) == self._lengths()[1]
        return values.take(self.kept) if is_full else values


def source_of(samples: Sequence[Sample]) -> Source:
    frames = {sample.name: sample.frame for sample in samples}
    return DaskSource(frames) if any(map(is_dask, frames.values())) else LocalSource(frames)
