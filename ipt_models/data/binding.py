"""Ties a formula's code to the columns it reads and the names it takes from the caller."""

import ast
import builtins
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from .formula import BUILTINS, Factor, Formula, Terms, parse_sides
from .frames import is_table
from .habits import function_advice, refuse_caret, stata_prefix_advice, syntax_advice
from .samples import Sample
from .scope import Scope
from .transforms import is_stateful

_ON_GAPS = "(isna|notna|isnull|notnull|fillna|isnan|nan_to_num)"
# None may be what a name holds.
_UNKNOWN: Any = object()


def scope_values(text: str, scope: Scope) -> Iterator[Any]:
    """What a formula's names hold, to find the rows when there is no frame."""
    for term in sum(parse_sides(text), ()):
        for node in (node for code in term for node in ast.walk(_tree(code))):
            if isinstance(node, ast.Name) and node.id in scope:
                yield scope[node.id]


def bind(terms: Terms, samples: Sequence[Sample], scope: Scope) -> Formula:
    codes = dict.fromkeys(code for term in terms for code in term)
    return Formula(terms, {code: bind_factor(code, samples, scope) for code in codes})


def bind_factor(code: str, samples: Sequence[Sample], scope: Scope) -> Factor:
    if code.isidentifier() and all(code in sample.frame.columns for sample in samples):
        return Factor.of_column(code)
    factor = Factor(code, None, {})
    refuse_caret(code, tree := _tree(code))
    tree = _Binder(factor, samples, scope).visit(tree)
    if not factor.columns:
        raise samples[0].no_column(code)
    is_column = isinstance(tree, ast.Name) and not isinstance(factor.columns[tree.id], list)
    factor.source = None if is_column else ast.unparse(tree)
    for alias, label in factor.columns.items():
        handled = rf"\b{alias}\.{_ON_GAPS}\(|\.{_ON_GAPS}\({alias}\b"
        if re.search(handled, factor.source or "") and not isinstance(label, list):
            factor.gap_aware.append(label)
    return factor


def bind_variable(text: str, sample: Sample, scope: Scope) -> Factor:
    """A column of any name, or an expression."""
    factor = bind_factor(f"Q({text!r})" if text in sample.frame.columns else text, [sample], scope)
    factor.name = text
    return factor


def _tree(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        advice = function_advice(code.partition("(")[0]) or syntax_advice(code)
        raise DataError(
            f"{code!r} is not a Python expression. {advice} Write an unusual column name as "
            f'Q("{code}").'.replace("  ", " ")
        ) from None


def _keys(table: Any) -> Any:
    return (
        table if isinstance(table, dict) else getattr(table, "column_names", None) or table.columns
    )


def _is_plain(value: Any) -> bool:
    return np.isscalar(value) or isinstance(
        value, np.ndarray | list | tuple | dict | pd.Series | pd.Index | pd.Timestamp
    )


class _Binder(ast.NodeTransformer):
    """Replaces columns and stateful calls by plain names, and records them in the factor."""

    def __init__(self, factor: Factor, samples: Sequence[Sample], scope: Scope) -> None:
        self.factor, self.samples, self.scope = factor, samples, scope
        nodes = list(ast.walk(_tree(factor.name)))
        self.local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        self.local |= {n.id for n in nodes if isinstance(n, ast.Name) and type(n.ctx) is ast.Store}

    def visit(self, node: ast.AST) -> Any:
        """A figure such as `df.x.mean()` becomes a constant, so that no table is kept."""
        if isinstance(node, ast.Call | ast.Attribute | ast.Subscript):
            value = self._figure(node)
            if value is not _UNKNOWN:
                alias = f"_figure{len(self.factor.constants)}"
                self.factor.constants[alias] = value
                return ast.Name(alias)
        return super().visit(node)

    def _figure(self, node: ast.expr) -> Any:
        names = [each for each in ast.walk(node) if isinstance(each, ast.Name)]
        if not any(is_table(self.scope.peek(name.id)) for name in names):
            return _UNKNOWN
        values = {name.id: self._outside(name) for name in names}
        if any(value is _UNKNOWN or is_stateful(value) for value in values.values()):
            return _UNKNOWN
        try:
            value = eval(ast.unparse(node), values)
        except Exception:
            return _UNKNOWN
        value = value.compute() if hasattr(value, "compute") and not np.ndim(value) else value
        spans_rows = is_table(value) or any(sample.fits(value) for sample in self.samples)
        return _UNKNOWN if callable(value) or spans_rows or not _is_plain(value) else value

    def visit_Call(self, node: ast.Call) -> ast.expr:
        function = self._outside(node.func, called=True)
        if function is BUILTINS["Q"] and node.args and isinstance(node.args[0], ast.Constant):
            return self._variable(node.args[0].value)
        node.args = [self.visit(argument) for argument in node.args]
        node.keywords = [self.visit(keyword) for keyword in node.keywords]
        if is_stateful(function):
            alias = f"_step{len(self.factor.calls)}"
            node.func = ast.Name(alias)
            self.factor.calls[alias] = (function, ast.unparse(node))
        elif isinstance(node.func, ast.Name) and function is not _UNKNOWN:
            self._constant(node.func.id, function)
        elif isinstance(node.func, ast.Name) and node.func.id not in self.local:
            name = node.func.id
            raise DataError(
                f"There is no function {name!r} for the term {self.factor.name!r}. "
                + (function_advice(name) or "Define or import it first.")
            )
        else:
            node.func = self.visit(node.func)
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.local:
            return node
        value = self._outside(node)
        if value is _UNKNOWN or self._is_row_data(value):
            return self._variable(node.id)
        self._constant(node.id, value)
        return node

    def visit_Attribute(self, node: ast.expr) -> ast.AST:
        value = self._outside(node)
        if value is not _UNKNOWN and self._is_row_data(value):
            return self._external(ast.unparse(node), value)
        return self.generic_visit(node)

    visit_Subscript = visit_Attribute

    def _outside(self, node: ast.expr, called: bool = False) -> Any:
        """What a name, or a chain such as `np.log` or `df["x"]`, holds outside the data."""
        if isinstance(node, ast.Attribute):
            owner = self._outside(node.value)
            usable = owner is not _UNKNOWN and not self.samples[0].fits(owner)
            return getattr(owner, node.attr, _UNKNOWN) if usable else _UNKNOWN
        if isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant):
            owner = self._outside(node.value)
            usable = isinstance(owner, dict) or is_table(owner)
            return (
                owner[node.slice.value] if usable and node.slice.value in _keys(owner) else _UNKNOWN
            )
        if not isinstance(node, ast.Name) or node.id in self.local:
            return _UNKNOWN
        if not called and any(node.id in sample.frame.columns for sample in self.samples):
            return _UNKNOWN
        if node.id in self.scope and (not called or callable(self.scope[node.id])):
            return self.scope[node.id]
        return BUILTINS.get(node.id, getattr(builtins, node.id, _UNKNOWN))

    def _is_row_data(self, value: Any) -> bool:
        """A short Series may be a lookup table, unless it is the whole factor."""
        whole = self.factor.name.isidentifier() and np.ndim(value) > 0
        return len(self.samples) == 1 and (whole or self.samples[0].fits(value))

    def _constant(self, name: str, value: Any) -> None:
        if value is not BUILTINS.get(name, getattr(builtins, name, _UNKNOWN)):
            self.factor.constants[name] = value

    def _variable(self, label: Any) -> ast.Name:
        for sample in self.samples:
            if label not in sample.frame.columns:
                if label in self.scope and self._is_row_data(self.scope[label]):
                    return self._external(label, self.scope[label])
                advice = stata_prefix_advice(self.factor.name) or function_advice(str(label))
                raise sample.no_column(label, advice)
        return self._alias(label)

    def _external(self, label: str, value: Any) -> ast.Name:
        sample = self.samples[0]
        if np.ndim(value) == 2 and np.shape(value)[1] > 1:
            table = value if isinstance(value, pd.DataFrame) else np.asarray(value)
            columns = (
                [column for _, column in table.items()]
                if isinstance(table, pd.DataFrame)
                else table.T
            )
            return self._alias([sample.add(f"{label}[{j}]", c) for j, c in enumerate(columns)])
        return self._alias(sample.add(label, value))

    def _alias(self, label: Any) -> ast.Name:
        known = [alias for alias, other in self.factor.columns.items() if other == label]
        alias = known[0] if known else f"_column{len(self.factor.columns)}"
        self.factor.columns[alias] = label
        return ast.Name(alias)
