"""Runs a factor's Python code on some rows of its columns."""

import ast
import re
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array, Part
from ..errors import DataError
from .columns import holds_dates, read_column, refuse_numbers_as_text, widened
from .formula import BUILTINS, Factor
from .levels import conversion_advice

_compiled = lru_cache(maxsize=1024)(lambda source: compile(source, "<formula>", "eval"))


def run(
    factor: Factor, source: str, part: Part, rows: Array | None, exact: bool = False, **extra: Any
) -> Any:
    """Numbers are doubles, which cannot overflow, unless they must be `exact`."""
    names: dict[str, Any] = BUILTINS | factor.constants | factor.transforms | extra
    for alias, label in factor.columns.items():
        if isinstance(label, list):
            names[alias] = np.column_stack([widened(part, each, rows, exact) for each in label])
        else:
            names[alias] = widened(part, label, rows, exact)
            single = read_column(part, label).values.dtype == np.float32
            if single and not (exact and re.search("[<>]|[=!]=", source)):
                names[alias] = _snapped(names[alias].astype(float), factor)
    try:
        return _evaluate(source, names)
    except DataError:
        raise
    except Exception as error:
        dates = {a: names[a] for a in factor.columns if holds_dates(names[a])}
        if dates:
            try:
                return _evaluate(source, names | {a: pd.to_datetime(d) for a, d in dates.items()})
            except Exception:
                pass
        raise _explained(error, factor, part, rows) from error


@np.errstate(all="ignore")
def _evaluate(source: str, names: dict[str, Any]) -> Any:
    return eval(_compiled(source), names)


def run_factor(factor: Factor, part: Part, rows: Array | None) -> Any:
    """Labels and bit operations need integers, and thresholds need the values as stored."""
    assert factor.source is not None
    dtypes = [read_column(part, label).values.dtype for label in factor.labels]
    single = any(dtype == np.float32 for dtype in dtypes)
    if not (single or any(dtype.kind in "iu" for dtype in dtypes)):
        return run(factor, factor.source, part, rows)
    try:
        result = run(factor, factor.source, part, rows)
        kind = getattr(getattr(result, "dtype", None), "kind", "O")
        is_number = kind == "f" or (kind == "b" and not single)
        if isinstance(result, pd.DataFrame) or (is_number and factor.role != "category"):
            return result
    except DataError:
        pass
    return run(factor, factor.source, part, rows, exact=True)


def _snapped(values: pd.Series, factor: Factor) -> pd.Series:
    """A single-precision 3.3 becomes the formula's own 3.3, not 3.29999995."""
    assert factor.source is not None
    literals = [n.value for n in ast.walk(ast.parse(factor.source)) if isinstance(n, ast.Constant)]
    for number in [*literals, *factor.constants.values()]:
        if isinstance(number, float) and 0 < abs(number) < 1e30:
            for each in (number, -number):
                values = values.mask(values == float(np.float32(each)), each)
    return values


def _explained(error: Exception, factor: Factor, part: Part, rows: Array | None) -> DataError:
    advice = ""
    for label in factor.labels:
        if read_column(part, label).kind == "O":
            column = widened(part, label, rows)
            values = column.unique()[:1000].tolist()
            if isinstance(column.dtype, pd.CategoricalDtype) and not all(
                isinstance(value, str) for value in values
            ):
                advice = f"{label!r} is categorical. {conversion_advice(label)}"
            elif not holds_dates(column):
                refuse_numbers_as_text(str(label), values)
    if "^" in factor.name:
        advice = "Write ** for a power."
    elif "truth value" in str(error) or (
        isinstance(error, TypeError) and re.search("[<>=].*[&|]|[&|].*[<>=]", factor.name)
    ):
        advice = "Join comparisons with & or |, each in parentheses: I((a > 1) & (b < 2))."
    return DataError(
        (
            f"The term {factor.name!r} cannot "
            f"be evaluated: {type(error).__name__}: {error} {advice}"
        ).strip()
    )
