"""A factor's values on rows that are known to have no gap."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..blocks.block import Array, Part
from ..errors import DataError
from .columns import (
    Selection,
    clean,
    count,
    factorize,
    holds_dates,
    is_blank,
    numbers,
    present,
    read_column,
    refuse,
    refuse_numbers_as_text,
    widened,
)
from .expressions import run_factor
from .formula import Factor
from .levels import conversion_advice

MOST_TERMS, MOST_LEVELS = 5000, 100_000
T = TypeVar("T")


@dataclass
class Categories:
    """`codes` index `values`, with -1 on rows that were not evaluated."""

    codes: Array
    values: list[Any]
    order: list[Any] | None = None
    contrast: Any = None
    # Why these are categories: "text", a "categorical" dtype, "value labels", "C", or "listed" if
    # the formula gave the levels.
    origin: str = "C"


def evaluate(factor: Factor, part: Part, selection: Selection) -> Array | Categories | None:
    """Values for every row of the part: zero where a needed row has a gap, or None if all do."""
    rows = selection.needed
    usable = present(part, factor.needs, rows)
    if factor.role == "gap":
        return np.zeros(len(part.frame)) if usable is None else ~usable
    if not count(part, usable):
        return None
    if factor.source is not None:
        result, seen = on_visible_rows(
            factor, part, selection, lambda r: run_factor(factor, part, r)
        )
        return _interpret(factor, result, part, seen, usable)
    [label] = factor.labels
    kind = read_column(part, label).kind
    if factor.role == "number" or (kind in "iuf" and factor.role != "category"):
        values = numbers(part, label, usable)
        if count(part, usable) < count(part, rows):
            values = np.where(usable, values, 0.0)  # type: ignore[arg-type]
        return values
    return _interpret(factor, widened(part, label, usable), part, usable, usable)


def on_visible_rows(
    factor: Factor, part: Part, selection: Selection, job: Callable[[Array | None], T]
) -> tuple[T | None, Array | None]:
    """Do a job on every row that has the factor's own variables, so that a mean or a knot does not
    depend on gaps elsewhere. Rows that are not needed may hold values that it cannot take."""
    needed, seen = (present(part, factor.needs, rows) for rows in selection)
    if needed is not None and count(part, seen) > count(part, needed):
        for label in factor.labels:
            if not (column := read_column(part, label)).finite:
                sound = needed | ~np.isinf(column.values)
                seen = sound if seen is None else seen & sound
        try:
            return job(seen), seen
        except DataError:
            pass
    return job(needed) if count(part, needed) else None, needed


def _interpret(
    factor: Factor, result: Any, part: Part, seen: Array | None, rows: Array | None
) -> Array | Categories:
    """`result` has a value for each row `seen`, of which only `rows` are kept."""
    contrast = order = None
    declared = hasattr(result, "contrast") and hasattr(result, "levels")
    if declared:
        result, contrast, order = result.data, result.contrast, result.levels
    if np.ndim(result) not in (1, 2) or len(result) != count(part, seen):
        raise DataError(
            f"The term {factor.name!r} gave shape {np.shape(result)} for "
            f"{count(part, seen):,} rows; it must give one value for each."
        )
    kept: Any = slice(None)
    if rows is not None and count(part, rows) < len(result):
        kept = rows if seen is None else rows[seen]
    if np.ndim(result) == 2:
        return _finite(factor, np.asarray(result, dtype=float)[kept], part, rows)
    if isinstance(result, pd.Series) and not result.index.equals(pd.RangeIndex(len(result))):
        raise DataError(f"The term {factor.name!r} reorders the rows, or has an index of its own.")
    column = clean((result if isinstance(result, pd.Series) else pd.Series(result))[kept])
    origin = "listed" if order is not None else "C" if declared else _origin(column.values)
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
    if not declared and (
        column.values.dtype.kind in "mMc" or holds_dates(pd.Series(column.values))
    ):
        kind = "datetime" if column.values.dtype.kind == "O" else column.values.dtype
        advice = f"or write C({factor.name}) for a category each"
        if factor.role == "outcome" and column.values.dtype.kind != "c":
            advice = "as (end - start).dt.days does"
        raise DataError(
            f"The term {factor.name!r} holds {kind} values. Convert it to real numbers, {advice}."
        )
    codes, distinct = factorize(column.values)
    if len(distinct) > MOST_LEVELS:
        if origin == "text" and not declared:
            refuse_numbers_as_text(factor.name, distinct[:1000].tolist())
        raise too_many_levels(factor, len(distinct), origin)
    if order is None and isinstance(column.values, pd.Categorical):
        order = [level for level in column.values.categories.tolist() if not is_blank(level)]
    order = None if order is None else list(order)
    origin = "C" if declared and origin != "listed" else origin
    return Categories(_spread(codes, rows, -1), distinct.tolist(), order, contrast, origin)


def _origin(values: Any) -> str:
    """Stata's reader gives a labelled number ordered levels, and SPSS's gives it float levels."""
    if not isinstance(values, pd.Categorical):
        return "text"
    kind = values.categories.dtype.kind
    return "value labels" if kind == "f" or (kind in "iu" and values.ordered) else "categorical"


def too_many_levels(factor: Factor, levels: int, origin: str) -> DataError:
    if factor.role == "category":
        return DataError(
            f"{factor.name!r} has {levels:,} distinct values, so it looks continuous. It must "
            "define a few groups: cut it into levels first."
        )
    return DataError(
        f"The term {factor.name!r} has {levels:,} levels, and at most {MOST_LEVELS:,} "
        "are supported. Merge levels, or enter it as a number. "
        + conversion_advice(factor.name)
        * (origin in ("categorical", "value labels"))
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
