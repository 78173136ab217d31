"""Doubts about a term such as I(sex == "F"), whose column's levels nothing else looks at."""

import ast
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

from ..blocks.block import Array, Part
from ..errors import listing
from .columns import factorize, present, read_column
from .evaluation import MOST_TERMS
from .formula import Factor
from .levels import (
    conversion_advice,
    find_level,
    is_no_answer,
    mixes_numbers_and_labels,
    spelling_doubts,
)

_COMPARES = re.compile(r"[<>]|[=!]=|\.(isin|eq|ne|map)\(")


def compared_values(factor: Factor, part: Part, rows: Array | None) -> dict[str, dict[Any, None]]:
    """For each column that the factor compares, its distinct values; none if it holds numbers."""
    if factor.source is None or ".str." in factor.source or not _COMPARES.search(factor.source):
        return {}
    found: dict[str, dict[Any, None]] = {}
    for alias, label in factor.columns.items():
        if not isinstance(label, list):
            column, own = read_column(part, label), present(part, [label], rows)
            if column.kind != "O":
                found[alias] = {}
            elif column.values.dtype.kind in "OU":
                distinct = factorize(column.values if own is None else column.values[own])[1]
                found[alias] = dict.fromkeys(distinct[:MOST_TERMS].tolist())
    return found


def comparison_doubts(factor: Factor, compared: Mapping[str, Mapping[Any, None]]) -> list[str]:
    doubts = []
    for alias, values in compared.items():
        name, levels, groups = str(factor.columns[alias]), list(values), _literals(factor, alias)
        for group in groups if len(levels) < MOST_TERMS else ():
            absent = [v for v in group if (v not in levels if levels else isinstance(v, str))]
            alike = [
                v
                for v in absent
                if find_level(str(v).lower(), [str(x).lower() for x in levels]) is not None
            ]
            if absent and (alike or absent == group):
                has = (
                    f"has the values {listing(sorted(levels, key=str))}"
                    if levels
                    else "holds numbers"
                )
                doubts.append(
                    f"In {factor.name}, {name} is never {listing(alike or absent)}: it {has}."
                )
        doubts += spelling_doubts(name, levels)
        named = [value for group in groups for value in group]
        if mixes_numbers_and_labels(levels):
            doubts.append(
                f"{name} mixes numbers with the labels "
                f"{listing(v for v in levels if isinstance(v, str))}, which a comparison takes as "
                f"levels and not as gaps. {conversion_advice(name)}"
            )
        elif (unanswered := list(filter(is_no_answer, levels))) and not set(unanswered) & set(
            named
        ):
            doubts.append(
                f"In {factor.name}, {listing(unanswered)} counts as an answer and not as a gap. "
                "Replace it with None if it is a gap, or compute the comparison as a column."
            )
    return doubts


def _literals(factor: Factor, alias: str) -> list[list[Any]]:
    """For each ==, != or isin of the column, the values written in it."""
    groups: list[list[ast.expr]] = []
    for node in ast.walk(ast.parse(factor.source or "")):
        if isinstance(node, ast.Compare) and isinstance(node.ops[0], ast.Eq | ast.NotEq):
            sides = [node.left, node.comparators[0]]
            groups += [sides] * any(getattr(side, "id", None) == alias for side in sides)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) == f"{alias}.isin" and node.args:
            groups.append(getattr(node.args[0], "elts", []))
    return [
        [
            each.value
            for each in group
            if isinstance(each, ast.Constant) and isinstance(each.value, str | Real)
        ]
        for group in groups
    ]
