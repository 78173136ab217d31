"""Finds code that gives a row a value which depends on the other rows.

Such code changes its meaning when the rows come in pieces: partitions, samples or blocks.
"""

import ast
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..blocks.block import Array, Part
from ..errors import DataError
from .columns import Selection, read_column
from .evaluation import Categories, evaluate
from .formula import Factor

MOST_PROBED = 400
_ELEMENTWISE = (
    ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.keyword,
    ast.operator, ast.unaryop, ast.cmpop, ast.expr_context,
)  # fmt: skip


def is_plainly_row_wise(factor: Factor) -> bool:
    """Arithmetic, comparisons and NumPy's ufuncs need no test."""

    def plain(node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            module, _, name = ast.unparse(node.func).rpartition(".")
            known = name in ("I", "C", "Treatment", *factor.calls) and name not in factor.constants
            known = isinstance(getattr(np, name, None), np.ufunc) if module == "np" else known
            return known and all(map(plain, [*node.args, *node.keywords]))
        allowed = isinstance(node, _ELEMENTWISE) and not isinstance(node, ast.MatMult)
        return allowed and all(map(plain, ast.iter_child_nodes(node)))

    return factor.source is None or plain(ast.parse(factor.source, mode="eval").body)


def telling_rows(columns: list[Array], count: int) -> Array:
    """A few rows from all over, and those where each column is least and greatest."""
    ends = [end(column) for column in columns for end in (np.argmin, np.argmax)]
    return np.unique(np.array([*np.linspace(0, count - 1, 6), *ends], dtype=int))


def _plain_values(value: Array | Categories | None) -> Array:
    if isinstance(value, Categories):
        return np.fromiter(value.values, dtype=object, count=len(value.values))[value.codes]
    return np.asarray(value, dtype=float)


def _agree(first: Array, second: Array, scale: Array) -> bool:
    if first.shape != second.shape:
        return False
    if "O" in (first.dtype.kind, second.dtype.kind):
        return bool((first == second).all())
    return bool((np.abs(first - second) <= 1e-10 * np.abs(scale).max(axis=0)).all())


@dataclass
class Probe:
    """A few rows of each part, with the values that a factor gave them there."""

    frame: pd.DataFrame
    values: Array
    parts: int = 1

    @classmethod
    def of(
        cls, factor: Factor, part: Part, usable: Array | None, value: Array | Categories
    ) -> "Probe":
        positions = np.arange(len(part.frame)) if usable is None else np.flatnonzero(usable)
        columns = [read_column(part, label) for label in factor.labels]
        numbers = [column.values for column in columns if column.kind != "O"]
        numbers.append(
            value.codes if isinstance(value, Categories) else value.reshape(len(value), -1)[:, 0]
        )
        chosen = positions[telling_rows([each[positions] for each in numbers], len(positions))]
        return cls(
            part.frame[list(dict.fromkeys(factor.labels))].take(chosen),
            _plain_values(value)[chosen],
        )

    def __add__(self, other: "Probe") -> "Probe":
        frame, parts = pd.concat([self.frame, other.frame]), self.parts + other.parts
        if self.values.shape[1:] != other.values.shape[1:]:
            return Probe(self.frame, self.values, parts)
        values = np.concatenate([self.values, other.values])
        kept = slice(None, None, 1 + (len(values) > MOST_PROBED))
        return Probe(frame.iloc[kept], values[kept], parts)

    def is_row_wise(self, factor: Factor) -> bool:
        """Whether the rows get the same values when they are pooled, and each on its own."""

        def agrees(rows: Array) -> bool:
            found = evaluate(factor, Part(0, self.frame.take(rows)), Selection())
            return _agree(_plain_values(found), self.values[rows], self.values)

        every = np.arange(len(self.frame))
        try:
            return agrees(every) and all(agrees(np.array([row, row])) for row in every[:12])
        except DataError:
            return False


def check_row_wise(name: str, on_rows: Callable[[Array], Array], count: int, why: str) -> None:
    """Raise if a function of `count` rows changes its answer when it sees only some of them."""
    rows = np.arange(count)
    together = on_rows(rows)
    same = _agree(on_rows(rows[count // 2 :]), together[count // 2 :], together)
    for row in telling_rows([together[:, 0]], count) if same else ():
        try:
            alone = on_rows(np.array([row, row]))[0]
        except Exception:
            # It may need every category, say, which real blocks do have.
            continue
        if alone.shape == together[row].shape and np.isfinite(alone).all():
            same = same and _agree(alone, together[row], together)
    if not same:
        raise DataError(f"{name} gives a row a value that depends on the other rows. {why}")
