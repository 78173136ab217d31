"""Ties a formula's code to the columns it reads and the names it takes from the caller."""

import ast
import builtins
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError
from .formula import BUILTINS, Factor, Formula, Terms, parse_sides
from .samples import Sample
from .scope import Scope
from .transforms import is_stateful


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
    tree = _Binder(factor, samples, scope).visit(_tree(code))
    if not factor.columns:
        raise samples[0].no_column(code)
    is_column = isinstance(tree, ast.Name) and not isinstance(factor.columns[tree.id], list)
    factor.source = None if is_column else ast.unparse(tree)
    return factor


def _tree(code: str) -> ast.expr:
    try:
        return ast.parse(code.strip(), mode="eval").body
    except SyntaxError:
        raise DataError(
            f'{code!r} is not a Python expression. Write an unusual column name as Q("{code}").'
        ) from None


class _Binder(ast.NodeTransformer):
    """Replaces columns and stateful calls by plain names, and records them in the factor."""

    def __init__(self, factor: Factor, samples: Sequence[Sample], scope: Scope) -> None:
        self.factor, self.samples, self.scope = factor, samples, scope
        nodes = list(ast.walk(_tree(factor.name)))
        self.local = {node.arg for node in nodes if isinstance(node, ast.arg)}
        self.local |= {n.id for n in nodes if isinstance(n, ast.Name) and type(n.ctx) is ast.Store}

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
        elif isinstance(node.func, ast.Name) and function is not None:
            self._constant(node.func.id, function)
        else:
            node.func = self.visit(node.func)
        return node

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self.local:
            return node
        value = self._outside(node)
        if value is None or self._is_row_data(value):
            return self._variable(node.id)
        self._constant(node.id, value)
        return node

    def visit_Attribute(self, node: ast.expr) -> ast.AST:
        value = self._outside(node)
        if value is not None and self._is_row_data(value):
            return self._external(ast.unparse(node), value)
        return self.generic_visit(node)

    visit_Subscript = visit_Attribute

    def _outside(self, node: ast.expr, called: bool = False) -> Any:
        """What a name, or a chain such as `np.log` or `df["x"]`, holds outside the data."""
        if isinstance(node, ast.Attribute):
            owner = self._outside(node.value)
            usable = owner is not None and not self.samples[0].fits(owner)
            return getattr(owner, node.attr, None) if usable else None
        if isinstance(node, ast.Subscript) and isinstance(node.slice, ast.Constant):
            owner = self._outside(node.value)
            return owner.get(node.slice.value) if isinstance(owner, pd.DataFrame | dict) else None
        if not isinstance(node, ast.Name) or node.id in self.local:
            return None
        if not called and any(node.id in sample.frame.columns for sample in self.samples):
            return None
        if node.id in self.scope and (not called or callable(self.scope[node.id])):
            return self.scope[node.id]
        return BUILTINS.get(node.id, getattr(builtins, node.id, None))

    def _is_row_data(self, value: Any) -> bool:
        """A short Series may be a lookup table, unless it is the whole factor."""
        whole = self.factor.name.isidentifier() and np.ndim(value) > 0
        return len(self.samples) == 1 and (whole or self.samples[0].fits(value))

    def _constant(self, name: str, value: Any) -> None:
        if value is not BUILTINS.get(name, getattr(builtins, name, None)):
            self.factor.constants[name] = value

    def _variable(self, label: Any) -> ast.Name:
        for sample in self.samples:
            if label not in sample.frame.columns:
                if label in self.scope and self._is_row_data(self.scope[label]):
                    return self._external(label, self.scope[label])
                raise sample.no_column(label)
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
