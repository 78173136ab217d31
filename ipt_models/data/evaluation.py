"""A factor's values on rows that are known to have no gap."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array, Part
from ..errors import DataError
from .columns import (
    clean,
    count,
    factorize,
    numbers,
    present,
    read_column,
    refuse,
    refuse_numbers_as_text,
    widened,
)
from .formula import BUILTINS, Factor

MOST_TERMS = 5000
_compiled = lru_cache(maxsize=1024)(lambda source: compile(source, "<formula>", "eval"))


@dataclass
class Categories:
    """`codes` index `values`, with -1 on rows that were not evaluated."""

    codes: Array
    values: list[Any]
    order: list[Any] | None = None
    contrast: Any = None
    # Text that the formula did not declare categorical.
    implicit: bool = False


def evaluate(factor: Factor, part: Part, rows: Array | None) -> Array | Categories | None:
    """Values for every row of the part: zero where `rows` has a gap, or None if all do."""
    usable = present(part, factor.labels, rows)
    if factor.role == "gap":
        return np.zeros(len(part.frame)) if usable is None else ~usable
    if not count(part, usable):
        return None
    if factor.source is None:
        [label] = factor.labels
        kind = read_column(part, label).kind
        if factor.role == "number" or (kind in "iuf" and factor.role != "category"):
            values = numbers(part, label, usable)
            if count(part, usable) < count(part, rows):
                values = np.where(usable, values, 0.0)  # type: ignore[arg-type]
            return values
        result = widened(part, label, usable)
    else:
        result = _run_widened(factor, part, usable)
    return _interpret(factor, result, part, usable)


def run(factor: Factor, source: str, part: Part, rows: Array | None, **extra: Any) -> Any:
    """Evaluate source code on some rows; integers are floats unless `integer` says otherwise."""
    integer = extra.pop("integer", float)
    names = BUILTINS | factor.constants | factor.transforms | extra
    for alias, label in factor.columns.items():
        if isinstance(label, list):
            names[alias] = np.column_stack([widened(part, each, rows, integer) for each in label])
        else:
            names[alias] = widened(part, label, rows, integer)
    try:
        with np.errstate(all="ignore"):
            return eval(_compiled(source), names)
    except DataError:
        raise
    except Exception as error:
        for label in factor.labels:
            if read_column(part, label).kind == "O":
                values = widened(part, label, rows).unique()[:1000].tolist()
                refuse_numbers_as_text(str(label), values)
        raise DataError(
            f"The term {factor.name!r} cannot be evaluated: {type(error).__name__}: {error}"
        ) from error


def _run_widened(factor: Factor, part: Part, rows: Array | None) -> Any:
    """Floats cannot overflow, but labels and bit operations need the integers themselves."""
    assert factor.source is not None
    if not any(read_column(part, label).kind in "iu" for label in factor.labels):
        return run(factor, factor.source, part, rows)
    try:
        result = run(factor, factor.source, part, rows)
        is_number = getattr(getattr(result, "dtype", None), "kind", "O") in "fb"
        if isinstance(result, pd.DataFrame) or (is_number and factor.role != "category"):
            return result
    except DataError:
        pass
    return run(factor, factor.source, part, rows, integer=np.int64)


def _interpret(factor: Factor, result: Any, part: Part, rows: Array | None) -> Array | Categories:
    contrast = order = None
    declared = hasattr(result, "contrast") and hasattr(result, "levels")
    if declared:
        result, contrast, order = result.data, result.contrast, result.levels
    if np.ndim(result) not in (1, 2) or len(result) != count(part, rows):
        raise DataError(
            f"The term {factor.name!r} gave shape {np.shape(result)} for "
            f"{count(part, rows):,} rows; it must give one value for each."
        )
    if np.ndim(result) == 2:
        return _finite(factor, np.asarray(result, dtype=float), part, rows)
    if isinstance(result, pd.Series) and not result.index.equals(pd.RangeIndex(len(result))):
        raise DataError(f"The term {factor.name!r} reorders the rows, or has an index of its own.")
    column = clean(result if isinstance(result, pd.Series) else pd.Series(result))
    declared = declared or factor.role == "category"
    if column.gaps is not None and column.kind != "f":
        refuse(
            part, _spread(column.gaps, rows, False), None, f"The term {factor.name!r} is missing"
        )
    if column.kind in "iuf":
        values = _finite(factor, column.values, part, rows)
        if not declared:
            return values
    if column.kind == "b" and order is None:
        return Categories(
            _spread(column.values.astype(np.int8), rows, -1), [False, True], None, contrast
        )
    if column.values.dtype.kind in "mMc" and not declared:
        raise DataError(
            f"The term {factor.name!r} holds {column.values.dtype} values. Convert it to real "
            f"numbers, or write C({factor.name}) for a category each."
        )
    codes, distinct = factorize(column.values)
    is_categorical = isinstance(column.values, pd.Categorical)
    implicit = not (declared or is_categorical)
    if len(distinct) > MOST_TERMS + 1:
        if implicit:
            refuse_numbers_as_text(factor.name, distinct[:1000].tolist())
        raise too_many_levels(factor, len(distinct))
    if order is None and is_categorical:
        order = column.values.categories.tolist()
    order = None if order is None else list(order)
    return Categories(_spread(codes, rows, -1), distinct.tolist(), order, contrast, implicit)


def too_many_levels(factor: Factor, levels: int) -> DataError:
    if factor.role == "category":
        return DataError(
            f"{factor.name!r} has {levels:,} distinct values, so it looks continuous. It must "
            "define a few groups: cut it into levels first."
        )
    return DataError(
        f"The term {factor.name!r} has {levels:,} levels, and at most {MOST_TERMS:,} columns "
        "are supported. Merge levels, or enter it as a number."
    )


def _finite(factor: Factor, values: Array, part: Part, rows: Array | None) -> Array:
    values = _spread(values, rows, 0)
    if not (finite := np.isfinite(values)).all():
        bad = (~finite).reshape(len(values), -1).sum(axis=1) > 0
        advice = "Look for the log of zero or of a negative number, or a division by zero."
        refuse(part, bad, None, f"The term {factor.name!r} is infinite or NaN", advice)
    return values


def _spread(values: Array, rows: Array | None, fill: Any) -> Array:
    if rows is None:
        return values
    full = np.full((len(rows), *values.shape[1:]), fill, dtype=values.dtype)
    full[rows] = values
    return full


def check_row_wise(name: str, on_rows: Callable[[Array], Array], rows: Array, why: str) -> None:
    """Raise if a function of rows changes its answer when it sees only some of them."""
    some = slice(len(rows) // 2, None)
    together, apart = on_rows(rows)[some], on_rows(rows[some])
    if together.dtype.kind == "f":
        slack = 1e-10 * np.abs(together).max(axis=0)
        same = together.shape == apart.shape and (np.abs(together - apart) <= slack).all()
    else:
        same = np.array_equal(together, apart)
    if not same:
        raise DataError(f"{name} gives a row a value that depends on the other rows. {why}")
