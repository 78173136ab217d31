"""The terms that `products=True` adds: the model's variables, their squares and their products."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from ..blocks.block import Part
from ..data.coding import Kind
from ..data.columns import count
from ..data.dataset import Dataset
from ..data.design import factor_values
from ..data.formula import Factor, Formula, union
from ..data.layout import GROUPS
from ..errors import DataError
from ..moments.linear import EXPOSURE, INSTRUMENTS, OFFSET, OUTCOME, REGRESSORS
from ..moments.risk_sets import EVENT


def model_variables(dataset: Dataset, unknown: Collection[Any]) -> dict[str, Factor]:
    """Those that need no `unknown` column. An effect's outcome and treatment are left out."""
    inputs = dataset.inputs
    if REGRESSORS not in inputs:
        raise DataError("products=True needs a formula, whose variables it multiplies.")
    barred = (
        [
            label
            for key in (GROUPS, OUTCOME, EVENT)
            if key in inputs
            for label in inputs[key].formula.labels
        ]
        if GROUPS in inputs
        else []
    )
    return {
        name: replace(factor, role="value" if factor.role == "outcome" else factor.role)
        for key in (OUTCOME, EVENT, REGRESSORS, INSTRUMENTS, OFFSET, EXPOSURE)
        if key in inputs
        for name, factor in inputs[key].formula.factors.items()
        if set(factor.needs).isdisjoint(unknown) and set(factor.labels).isdisjoint(barred)
    }


def with_variables(formula: Formula, variables: Mapping[str, Factor]) -> Formula:
    terms = union(formula.terms, tuple((name,) for name in variables))
    return Formula(terms, {**variables, **formula.factors})


def worth_squaring(
    dataset: Dataset, key: str, names: Collection[str], kinds: Mapping[str, Kind]
) -> set[str]:
    """Those of an input's factors that are single numbers, and not their own squares."""
    given = dataset.inputs[key]
    numeric, select = (
        [name for name in names if kinds[name].width == 1],
        dataset.layout.selector(given),
    )

    def look(part: Part) -> dict[str, int]:
        if not count(part, (selection := select(part)).needed):
            return {}
        rows = slice(None) if selection.needed is None else selection.needed
        found = {
            name: factor_values(given.formula.factors[name], part, selection, key)
            for name in numeric
        }
        return {
            name: int(np.count_nonzero((values[rows] != 0) & (values[rows] != 1)))
            for name, values in found.items()
            if isinstance(values, np.ndarray)
        }

    return {name for name, others in dataset.source.total(look, dataset.columns).items() if others}


def with_products(
    formula: Formula, names: Collection[str], squared: Collection[str], kinds: dict[str, Kind]
) -> Formula:
    """Of those `names` that the formula has. The squares' kinds are added to `kinds`."""
    own = [name for name in names if name in formula.factors]
    squares = {}
    for factor in (formula.factors[name] for name in own if name in squared):
        name = f"I({factor.name} ** 2)"
        squares[name] = replace(factor, name=name, source=f"({factor.source or '_'}) ** 2.0")
        kinds.setdefault(name, Kind(name, 1))
    terms = union(formula.terms, (*((name,) for name in squares), *combinations(own, 2)))
    return Formula(terms, squares | formula.factors)
