"""The user's tables, and the arrays given beside them, as frames that are ours to extend."""

import warnings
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


def is_dask(value: Any) -> bool:
    return hasattr(value, "npartitions") and hasattr(value, "to_delayed")


def as_frame(data: Any) -> Any:
    """A pandas or Dask frame that shares the user's memory but not their list of columns."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=False)
    if is_dask(data) and hasattr(data, "columns"):
        return data.copy()
    if hasattr(data, "to_pandas"):
        return data.to_pandas()
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return pd.DataFrame(data)
    raise DataError(
        "The data must be a pandas, Dask, polars or pyarrow table, or a dict of arrays, "
        f"not {type(data).__name__}."
    )


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    sample = Sample.like("data", list(data.values()))
    for label, values in data.items():
        sample.add(label, values)
    return sample.frame


@dataclass
class Sample:
    """One table. `kept` holds the positions that `subset=` chose from `full_index`."""

    name: str
    frame: Any
    added: list[Any] = field(default_factory=list)
    kept: Array | None = None
    full_index: pd.Index | None = None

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

    def no_column(self, label: Any) -> DataError:
        near = suggestion(label, (name for name in self.frame.columns if name not in self.added))
        return DataError(f"There is no column {label!r} in {self.title}. {near}".strip())

    def choose(self, subset: Any) -> None:
        """Keep the rows of a Boolean mask or a list of index labels, as statsmodels does."""
        if is_dask(self.frame):
            if not is_dask(subset):
                raise DataError("With a Dask DataFrame, subset must be a Boolean Dask Series.")
            self.frame = self.frame[subset]
            return
        if np.ndim(subset) == 0:
            raise DataError("subset must be a Boolean mask, such as data.age > 30, or row labels.")
        if pd.api.types.infer_dtype(subset, skipna=True) == "boolean":
            mask = pd.Series(self._aligned("subset", subset))
            if gaps := mask.isna().sum():
                raise DataError(f"subset has {gaps:,} missing values; it must be True or False.")
            kept = np.flatnonzero(mask.to_numpy(dtype=bool))
        else:
            kept = self.frame.index.get_indexer_for(subset)
            if unknown := (kept < 0).sum():
                raise DataError(
                    f"subset holds {unknown:,} labels that are not in the data's index."
                )
        if self.kept is None:
            self.kept, self.full_index = kept, self.frame.index
        else:
            self.kept = self.kept[kept]
        self.frame = self.frame.take(kept)

    def fits(self, values: Any) -> bool:
        """Whether a value from the caller's scope has one entry for each row."""
        if is_dask(self.frame):
            return is_dask(values) and values.ndim == 1
        if isinstance(values, pd.Series):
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
        values = self._aligned(str(label).strip("<>"), values)
        with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
            self.frame[label] = values
        self.added.append(label)
        return label

    def _lengths(self) -> tuple[int, int]:
        return len(self.frame), len(self.frame if self.full_index is None else self.full_index)

    def _aligned(self, name: str, values: Any) -> Any:
        if np.isscalar(values):
            return values
        if is_dask(self.frame) or is_dask(values):
            if is_dask(self.frame) and is_dask(values):
                return values
            raise DataError(
                f"{name} and the data must both be on Dask. Give a column name instead."
            )
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0]
        if isinstance(values, pd.Series):
            for index in (self.full_index, self.frame.index):
                if index is not None and values.index.equals(index):
                    return (
                        values.array.take(self.kept) if index is self.full_index else values.array
                    )
            raise DataError(
                f"The index of {name} ({len(values):,} rows) does not match that of {self.title} "
                f"({self._lengths()[1]:,} rows). Reindex it, or pass .to_numpy() to go by position."
            )
        values = _one_dimensional(name, values)
        if len(values) not in self._lengths():
            raise DataError(
                f"{name} has {len(values):,} values, but {self.title} has "
                f"{self._lengths()[1]:,} rows."
            )
        is_full = self.kept is not None and len(values) == self._lengths()[1]
        return values.take(self.kept) if is_full else values


def _one_dimensional(name: str, values: Any) -> Any:
    if hasattr(values, "to_pandas"):
        return values.to_pandas().array
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asanyarray(values)[:, 0]
    if np.ndim(values) != 1:
        raise DataError(f"{name} must have one value for each row, not shape {np.shape(values)}.")
    # Through a Series, None and masked entries stay gaps.
    return pd.Series(values).array


def source_of(samples: Sequence[Sample]) -> Source:
    frames = {sample.name: sample.frame for sample in samples}
    return DaskSource(frames) if any(map(is_dask, frames.values())) else LocalSource(frames)
