"""Formulas as terms and factors."""

import sys
import threading
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import patsy
import patsy.builtins

from ..errors import DataError
from .habits import refuse_arithmetic_outcome, syntax_advice
from .transforms import Transform

# Each term is the codes of its factors; the intercept has none.
Terms: TypeAlias = tuple[tuple[str, ...], ...]

BUILTINS: dict[str, Any] = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
BUILTINS["np"] = np
_recursion_limit = threading.Lock()


class Columns(dict[str, Any]):
    """Stands in for a formula when a model is given arrays: each name's column."""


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
    # "value" or "outcome"; "category" whatever the dtype; "number" even if Boolean; "gap" for the
    # indicator.
    role: str = "value"
    # The two numbers that become 0 and 1, for a treatment coded otherwise.
    recode: tuple[float, float] | None = None
    # The columns whose gaps the code deals with itself, as in x.fillna(0).
    gap_aware: list[Any] = field(default_factory=list)
    # False if it gives a row a value that depends on the other rows.
    row_wise: bool = True

    @classmethod
    def of_column(cls, label: Any, name: str | None = None, role: str = "value") -> "Factor":
        return cls(str(label).strip("<>") if name is None else name, None, {"_": label}, role=role)

    @property
    def labels(self) -> list[Any]:
        nested = self.columns.values()
        return [label for each in nested for label in (each if isinstance(each, list) else [each])]

    @property
    def needs(self) -> list[Any]:
        """The columns in which a gap makes the factor missing."""
        return [label for label in self.labels if label not in self.gap_aware]


@dataclass
class Formula:
    terms: Terms
    factors: dict[str, Factor]

    @classmethod
    def of(cls, *factors: Factor, intercept: bool = False) -> "Formula":
        terms = ((),) * intercept + tuple((factor.name,) for factor in factors)
        return cls(terms, {factor.name: factor for factor in factors})

    def only(self, terms: Iterable[tuple[str, ...]]) -> "Formula":
        kept = tuple(terms)
        return Formula(kept, {name: self.factors[name] for term in kept for name in term})

    @property
    def labels(self) -> list[Any]:
        return list(dict.fromkeys(label for f in self.factors.values() for label in f.labels))

    @property
    def needs(self) -> list[Any]:
        return list(dict.fromkeys(label for f in self.factors.values() for label in f.needs))


@lru_cache(maxsize=256)
def parse_sides(text: str) -> tuple[Terms, Terms]:
    try:
        parsed = _parse(" ".join(text.splitlines()))
    except patsy.PatsyError as error:
        raise DataError(
            f"The formula cannot be read: {error}\n{syntax_advice(text)}".strip()
        ) from None
    left, right = (
        tuple(tuple(factor.code for factor in term.factors) for term in side)
        for side in (parsed.lhs_termlist, parsed.rhs_termlist)
    )
    return left, right


def _parse(text: str) -> patsy.ModelDesc:
    # patsy recurses twice for every term, so a few hundred would exceed Python's usual limit.
    if (depth := 2 * (text.count("+") + text.count("-"))) <= 100:
        return patsy.ModelDesc.from_formula(text)
    with _recursion_limit:
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(limit + depth)
        try:
            return patsy.ModelDesc.from_formula(text)
        finally:
            sys.setrecursionlimit(limit)


def parse_model(text: Any, most_outcomes: int = 1) -> tuple[list[str], Terms]:
    """The outcomes' code and the regressors."""
    if not isinstance(text, str):
        raise DataError(f"The model must be a formula or a Moment, not {type(text).__name__}.")
    refuse_arithmetic_outcome(text, "-*/" + "+" * (most_outcomes == 1))
    left, right = parse_sides(text)
    if not (0 < len(left) <= most_outcomes and right) or any(len(term) != 1 for term in left):
        raise DataError(f"The formula {text!r} must have one outcome, then ~, then the regressors.")
    return [code for (code,) in left], right


def parse_terms(argument: str, text: Any, constant: bool = True) -> Terms:
    """A right-hand formula. With `constant`, the intercept is there even if the text removes it."""
    if not isinstance(text, str) or not text.strip():
        raise DataError(f'{argument} must be a right-hand formula such as "x + z", not {text!r}.')
    left, right = parse_sides(text)
    if left:
        raise DataError(f"{argument} is a right-hand formula, with nothing before a ~: {text!r}.")
    return union(((),), right) if constant else right


def union(first: Terms, second: Terms) -> Terms:
    seen = set(map(frozenset, first))
    return first + tuple(term for term in second if frozenset(term) not in seen)
