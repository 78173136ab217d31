"""Values as plain data: builtins and NumPy arrays, with anything else in a tagged dict."""

import pickle
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy
from scipy import sparse
from statsmodels.genmod import families

from ..data.formula import Columns
from ..data.frames import from_arrow, is_table
from ..moments.user import Moment, SeparableMoment
from .predictor import LOST

TAG = "plain"


def to_plain(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return value.item()
    if isinstance(value, np.ndarray) and not np.ma.isMaskedArray(value):
        return np.asarray(value)
    if isinstance(value, list):
        return [to_plain(item) for item in value]
    kind, *content = _describe(value)
    return {TAG: kind, "content": to_plain(content)}


def _describe(value: Any) -> tuple[Any, ...]:
    if isinstance(value, tuple):
        return "tuple", *value
    if isinstance(value, dict):
        return (
            "columns" if isinstance(value, Columns) else "dict",
            list(value),
            list(value.values()),
        )
    if isinstance(value, pd.DataFrame):
        return "frame", value.index, value.columns, [column.array for _, column in value.items()]
    if isinstance(value, pd.Series):
        return "series", value.index, value.name, value.array
    if isinstance(value, pd.RangeIndex):
        return "range", value.start, value.stop, value.step, value.name
    if isinstance(value, pd.MultiIndex):
        return "multiindex", list(value.levels), list(value.codes), list(value.names)
    if isinstance(value, pd.Index):
        return "index", value.array, value.name
    if isinstance(value, pd.Categorical):
        return "categorical", value.codes, value.categories, value.ordered
    if isinstance(value, pd.api.extensions.ExtensionArray):
        dtype = pd.Series(value[:0]).dtype
        if isinstance(dtype, np.dtype) or (
            isinstance(value, pd.arrays.NumpyExtensionArray) and dtype.kind != "O"
        ):
            return "array", np.asarray(value), None
        return "array", value.to_numpy(dtype=object, na_value=None), str(dtype)
    if isinstance(value, ModuleType):
        return "module", value.__name__
    if isinstance(value, Moment):
        return "moment", value.psi, value.start, value.jacobian
    if isinstance(value, SeparableMoment):
        return "separable", value.psi_1, value.psi_0, value.start
    if sparse.issparse(value):
        entries = value.tocoo()
        return "sparse", entries.data, entries.row, entries.col, entries.shape
    if isinstance(value, patsy.ContrastMatrix):
        return "contrast", value.matrix, value.column_suffixes
    if hasattr(value, "to_pandas") and not isinstance(value, type):
        converted = from_arrow(value)
        return _describe(converted if is_table(converted) else converted.array)
    name = type(value).__name__
    if getattr(families.links, name, None) is type(value) and name not in (
        "Power",
        "NegativeBinomial",
        "CDFLink",
    ):
        return "link", name
    try:
        return "pickle", None if value is LOST else pickle.dumps(value, protocol=4)
    except Exception:
        # A lambda, a local function, or an object that forbids it in its own way.
        return "pickle", None


def from_plain(value: Any) -> Any:
    """The value again; LOST for code that could not be saved or is not there to be found."""
    if isinstance(value, list):
        return [from_plain(item) for item in value]
    if not isinstance(value, dict):
        return value
    return _READERS[value[TAG]](*from_plain(value["content"]))


def _array(values: Any, dtype: str | None) -> Any:
    # "str" is pandas 3's default, which each version infers in its own way.
    if dtype is None or dtype == "str":
        return values
    try:
        return pd.array(values, dtype=dtype)
    except (TypeError, ValueError, NotImplementedError, ImportError):
        return values


def _frame(index: pd.Index, columns: pd.Index, arrays: list[Any]) -> pd.DataFrame:
    return pd.DataFrame(dict(enumerate(arrays)), index=index).set_axis(columns, axis=1)


def _found(load: Any, source: Any) -> Any:
    try:
        return LOST if source is None else load(source)
    except (ImportError, AttributeError):
        return LOST


def _moment(kind: type) -> Any:
    return lambda *parts: LOST if any(part is LOST for part in parts) else kind(*parts)


_READERS: dict[str, Any] = {
    "tuple": lambda *items: items,
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "columns": lambda keys, values: Columns(zip(keys, values, strict=True)),
    "frame": _frame,
    "series": lambda index, name, values: pd.Series(values, index=index, name=name),
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "multiindex": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "categorical": pd.Categorical.from_codes,
    "array": _array,
    "module": lambda name: _found(import_module, name),
    "moment": _moment(Moment),
    "separable": _moment(SeparableMoment),
    "contrast": patsy.ContrastMatrix,
    "sparse": lambda data, rows, columns, shape: sparse.csr_array(
        (data, (rows, columns)), shape=shape
    ),
    "link": lambda name: getattr(families.links, name)(),
    "pickle": lambda data: _found(pickle.loads, data),
}
