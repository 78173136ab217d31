"""One raw column: its gaps, and its values in a plain dtype."""

import datetime
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..blocks.block import Array, Part
from ..errors import DataError, listing, plural
from .levels import conversion_advice

_OBJECT_NUMBERS = {
    "integer": np.int64,
    "boolean": np.bool_,
    "floating": np.float64,
    "mixed-integer-float": np.float64,
    "decimal": np.float64,
    "empty": np.float64,
}
_PLAIN = {"i": np.int64, "u": np.uint64, "b": np.bool_, "f": np.float64}
_NUMBER = re.compile(r"\s*[-+−]?[$€£]?(\d[\d,. ]*|\.\d+)([eE][-+]?\d+)?\s*%?\s*")
_NO_VALUE = {".", "-", "?", "na", "n/a", "nan", "null", "none", "missing", "#n/a"}


class Selection(NamedTuple):
    """The rows of a part that a formula must fill, and those that its code may see.

    Here and elsewhere, None is every row.
    """

    needed: Array | None = None
    visible: Array | None = None


@dataclass
class Column:
    """`values` is an ndarray for numbers and Booleans, else a pandas array. Gaps hold anything."""

    values: Any
    gaps: Array | None
    finite: bool = True

    @property
    def kind(self) -> str:
        return self.values.dtype.kind if isinstance(self.values, np.ndarray) else "O"


def factorize(values: Any) -> tuple[Array, Any]:
    """Codes and distinct values, of any array that a `Column` may hold."""
    # Counting is several times faster than hashing.
    if isinstance(values, pd.Categorical) and values.codes.min(initial=0) == 0:
        return _by_counting(values.codes, values.categories)
    many_integers = (
        isinstance(values, np.ndarray) and values.dtype.kind == "i" and len(values) > 10_000
    )
    if many_integers and values.min() >= 0 and (most := int(values.max())) < len(values):
        return _by_counting(values, pd.RangeIndex(most + 1))
    return pd.factorize(pd.Series(values, copy=False))


def _by_counting(codes: Array, candidates: pd.Index) -> tuple[Array, pd.Index]:
    # Most often the first rows already show every level.
    occurs = np.bincount(codes[: 10_000 + 100 * len(candidates)], minlength=len(candidates)) > 0
    if not occurs.all():
        occurs = np.bincount(codes, minlength=len(candidates)) > 0
    return codes if occurs.all() else (occurs.cumsum() - 1)[codes], candidates[occurs]


def read_column(part: Part, label: Any) -> Column:
    key = ("column", label)
    if key not in part.cache:
        series = part.frame[label]
        if series.ndim != 1:
            raise DataError(f"The data has {series.shape[1]} columns named {label!r}.")
        part.cache[key] = clean(series)
    return part.cache[key]


def clean(series: pd.Series) -> Column:
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "iub":
        return Column(series.to_numpy(), None)
    if dtype.kind == "f":
        if isinstance(dtype, np.dtype):
            return _floats(series.to_numpy())
        plain = np.float32 if getattr(dtype, "numpy_dtype", None) == np.float32 else np.float64
        return _floats(series.to_numpy(plain, na_value=np.nan))
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "iub":
        series = with_sorted_levels(series.array.__arrow_array__().to_pandas())
    gaps = series.isna().to_numpy()
    if series.dtype.kind in "OU" and (blanks := _blanks(series)):
        gaps = gaps | series.isin(blanks).to_numpy()
    number = _PLAIN.get(dtype.kind)
    if series.dtype == object:
        number = _OBJECT_NUMBERS.get(pd.api.types.infer_dtype(series[~gaps]))
    if number is not None:
        values: Array = np.zeros(len(series), dtype=number)
        values[~gaps] = series[~gaps].to_numpy(dtype=number)
        if number is np.float64:
            return _floats(np.where(gaps, np.nan, values))
        return Column(values, gaps if gaps.any() else None)
    return Column(series.array, gaps if gaps.any() else None)


def is_blank(value: Any) -> bool:
    """Stata writes a missing string as empty, and SPSS and SAS as spaces."""
    return isinstance(value, str | bytes) and not value.strip()


def _blanks(series: pd.Series) -> list[Any]:
    try:
        labelled = isinstance(series.dtype, pd.CategoricalDtype)
        distinct = (series.cat.categories if labelled else series.unique()).tolist()
    except TypeError:
        # Lists and the like, which only a moment function can use.
        return []
    return list(filter(is_blank, distinct))


def with_sorted_levels(series: pd.Series) -> pd.Series:
    """For a column from polars or Arrow, where unordered levels follow the order of the rows."""
    if not isinstance(series.dtype, pd.CategoricalDtype) or series.cat.ordered:
        return series
    return series.cat.reorder_categories(series.cat.categories.sort_values())


def holds_dates(values: Any) -> bool:
    """Whether these are Python's date objects, which pandas leaves untyped."""
    return (
        values.dtype == object
        and values.ndim == 1
        and isinstance(next(iter(values), None), datetime.date | datetime.time | datetime.timedelta)
    )


def _floats(values: Array) -> Column:
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()):
            return Column(values, None)
    gaps = np.isnan(values)
    return Column(values, gaps if gaps.any() else None, not np.isinf(values).any())


def present(part: Part, labels: Iterable[Any], among: Array | None = None) -> Array | None:
    """The rows of `among` with no gap in these columns."""
    for label in labels:
        if (gaps := read_column(part, label).gaps) is not None:
            among = ~gaps if among is None else among & ~gaps
    return among


def count(part: Part, rows: Array | None) -> int:
    return len(part.frame) if rows is None else int(np.count_nonzero(rows))


def _refuse_infinite(column: Column, part: Part, label: Any, rows: Array | None) -> None:
    if not column.finite:
        refuse(part, np.isinf(column.values), rows, f"The column {label!r} is infinite")


def widened(part: Part, label: Any, rows: Array | None, exact: bool = True) -> pd.Series:
    """A copy of some rows of a column. Numbers become doubles; if `exact`, integers become 64-bit
    and floats stay as they are."""
    column = read_column(part, label)
    _refuse_infinite(column, part, label, rows)
    values = column.values.copy() if rows is None else column.values[rows]
    if column.kind in "iu" or (column.kind == "f" and not exact):
        values = values.astype(np.int64 if exact else float, copy=False)
    series = pd.Series(values, name=label, copy=False)
    gaps = column.gaps if rows is None or column.gaps is None else column.gaps[rows]
    return series.mask(gaps) if gaps is not None and gaps.any() else series


def numbers(part: Part, label: Any, rows: Array | None) -> Array:
    """A whole column that must hold finite numbers on `rows`."""
    column = read_column(part, label)
    if column.kind == "O":
        values = column.values if rows is None else column.values[rows]
        labelled = isinstance(values, pd.Categorical)
        raise DataError(
            f"The column {label!r} must hold numbers, but holds {values.dtype} values such as "
            f"{listing(factorize(values[:1000])[1].tolist()[:5])}. "
            + (conversion_advice(label) if labelled else "Convert it with pd.to_numeric.")
        )
    _refuse_infinite(column, part, label, rows)
    return column.values


def refuse(part: Part, bad: Array, rows: Array | None, fault: str, advice: str = "") -> None:
    """Raise if any of `rows` is bad, giving the first by their index labels."""
    positions = np.flatnonzero(bad if rows is None else bad & rows)
    if len(positions):
        labels = listing(part.frame.index[positions[:5]].tolist())
        where = f"in {plural(len(positions), 'row')}, first at index {labels}."
        raise DataError(f"{fault} {where} {advice}".strip())


def refuse_numbers_as_text(name: str, values: Sequence[Any]) -> None:
    """Raise if these distinct values look like numbers that were read as text."""
    real = [value for value in map(str, values) if value.strip().lower() not in _NO_VALUE]
    numeric = [value for value in real if _NUMBER.fullmatch(value)]
    if 2 * len(numeric) > len(real):
        odd = pd.Series(list(values), dtype=object)
        odd = odd[pd.to_numeric(odd, errors="coerce").isna()].tolist()
        odd.sort(key=lambda value: bool(_NUMBER.fullmatch(str(value))))
        examples = list(dict.fromkeys(odd[:3] + numeric[:3]))
        raise DataError(
            f"{name!r} seems to hold numbers stored as text, such as {listing(examples)}. "
            f'Convert it with pd.to_numeric(..., errors="coerce"), once any thousands separators '
            f"are removed, or write C({name}) if these are categories."
        )


def tidy_frame(part: Part, labels: Sequence[Any]) -> pd.DataFrame:
    """Columns for a user's moment function: numbers widened to floats, with NaN for a gap."""
    table = {}
    for label in labels:
        column = read_column(part, label)
        values = column.values
        if column.kind in "iuf" or (column.kind == "b" and column.gaps is not None):
            values = np.where(False if column.gaps is None else column.gaps, np.nan, values)
            values = values.astype(float, copy=False)
        table[label] = values
    return pd.DataFrame(table, index=part.frame.index, copy=False)
