"""Formula text, tied to the columns it reads and the names it takes from the caller."""

import ast
import builtins
import sys
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from importlib import import_module
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from ..errors import DataError
from .samples import Sample
from .transforms import Transform, is_stateful

# Each term is the codes of its factors; the intercept has none.
Terms: TypeAlias = tuple[tuple[str, ...], ...]

BUILTINS: dict[str, Any] = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
BUILTINS["np"] = np


class Columns(dict[str, Any]):
    """Stands in for a formula when a model is given arrays: each name's column."""


class Scope:
    """The caller's names. Remembers those that were used, and can then let go of the rest."""

    def __init__(self, names: Mapping[str, Any]) -> None:
        self.names = names
        self.used: dict[str, Any] = {}

    @classmethod
    def of_caller(cls, eval_env: Any = None, depth: int = 1) -> "Scope":
        """The scope `depth` calls above the function that asks, or as `eval_env` says."""
        if isinstance(eval_env, patsy.EvalEnvironment):
            return cls(eval_env.namespace)
        if isinstance(eval_env, Mapping):
            return cls(eval_env)
        if not isinstance(eval_env, int | None):
            raise DataError("eval_env must be a depth, a dict or a patsy EvalEnvironment.")
        if eval_env == -1:
            return cls({})
        frame = sys._getframe(depth + 1 + (eval_env or 0))
        return cls(ChainMap(frame.f_locals, frame.f_globals))

    def __contains__(self, name: str) -> bool:
        return name in self.names

    def __getitem__(self, name: str) -> Any:
        self.used[name] = self.names[name]
        return self.used[name]

    def __reduce__(self) -> tuple[Any, ...]:
        # A module cannot be pickled, only imported again.
        modules = {k: v.__name__ for k, v in self.used.items() if isinstance(v, ModuleType)}
        return _scope_of, ({k: v for k, v in self.used.items() if k not in modules}, modules)

    def release(self) -> None:
        self.names = self.used


def _scope_of(names: dict[str, Any], modules: dict[str, str]) -> Scope:
    return Scope(names | {name: import_module(module) for name, module in modules.items()})


@dataclass
class Factor:
    """One Python expression of a formula, in a form that can be evaluated on any rows."""

    name: str
    # None when the factor is a column as it stands.
    source: str | None
    # The column behind each name in `source`; a list of them stands for a matrix.
    columns: dict[str, Any]
    constants: dict[str, Any] = field(default_factory=dict)
    # For each stateful call, innermost first: the function, and source that gives its arguments.
    calls: dict[str, tuple[Any, str]] = field(default_factory=dict)
    transforms: dict[str, Transform] = field(default_factory=dict)
    # "value"; "category" whatever the dtype; "number" even if Boolean; "gap" for the indicator.
    role: str = "value"
    # The two numbers that become 0 and 1, for a treatment coded otherwise.
    recode: tuple[float, float] | None = None

    @classmethod
    def of_column(cls, label: Any, name: str | None = None, role: str = "value") -> "Factor":
        return cls(str(label).strip("<>") if name is None else name, None, {"_": label}, role=role)

    @property
    def labels(self) -> list[Any]:
        nested = self.columns.values()
        return [label for each in nested for label in (each if isinstance(each, list) else [each])]


@dataclass
class Formula:
    terms: Terms
    factors: dict[str, Factor]

    @classmethod
    def of(cls, *factors: Factor, intercept: bool = False) -> "Formula":
        terms = ((),) * intercept + tuple((factor.name,) for factor in factors)
        return cls(terms, {factor.name: factor for factor in factors})

    @property
    def labels(self) -> list[Any]:
        return list(dict.fromkeys(label for f in self.factors.values() for label in f.labels))


@lru_cache(maxsize=256)
def _parse(text: str) -> tuple[Terms, Terms]:
    # patsy recurses twice for every term, so a few hundred would exceed Python's usual limit.
    limit, depth = sys.getrecursionlimit(), 2 * (text.count("+") + text.count("-"))
    try:
        if depth > 100:
            sys.setrecursionlimit(limit + depth)
        parsed = patsy.ModelDesc.from_formula(" ".join(text.splitlines()))
    except patsy.PatsyError as error:
        raise DataError(f"The formula cannot be read: {error}") from None
    finally:
        if depth > 100:
            sys.setrecursionlimit(limit)
    left, right = (
        tuple(tuple(factor.code for factor in term.factors) for term in side)
        for side in (parsed.lhs_termlist, parsed.rhs_termlist)
    )
    return left, right


def parse_model(text: Any) -> tuple[str, Terms]:
    """The outcome's code and the regressors."""
    if not isinstance(text, str):
        raise DataError(f"The model must be a formula or a Moment, not {type(text).__name__}.")
    left, right = _parse(text)
    if len(left) != 1 or len(left[0]) != 1 or not right:
        raise DataError(f"The formula {text!r} must have one outcome, then ~, then the regressors.")
    return left[0][0], right


def parse_terms(argument: str, text: Any, constant: bool = True) -> Terms:
    """A right-hand formula. With `constant`, the intercept is there even if the text removes it."""
    if not isinstance(text, str) or not text.strip():
        raise DataError(f'{argument} must be a right-hand formula such as "x + z", not {text!r}.')
    left, right = _parse(text)
    if left:
        raise DataError(f"{argument} is a right-hand formula, with nothing before a ~: {text!r}.")
    return union(((),), right) if constant else right


def union(first: Terms, second: Terms) -> Terms:
    seen = set(map(frozenset, first))
    return first + tuple(term for term in second if frozenset(term) not in seen)


def scope_values(text: str, scope: Scope) -> Iterator[Any]:
    """What a formula's names hold, to find the rows when there is no frame."""
    for term in sum(_parse(text), ()):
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
