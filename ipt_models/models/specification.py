"""Collects a call's formulas and columns, and reads the data with them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..data.binding import bind, bind_factor, scope_values
from ..data.coding import Coding, Kind
from ..data.design import Design
from ..data.formula import Columns, Factor, Formula, parse_model, parse_terms, union
from ..data.labels import per_sample
from ..data.layout import GROUPS, Input, Layout, SampleLayout
from ..data.samples import Sample, as_frame
from ..data.table import Table
from ..errors import DataError, listing
from ..moments.linear import INSTRUMENTS, OFFSET, OUTCOME, REGRESSORS
from ..moments.user import Moment, SeparableMoment
from ..weighting.methods import Method
from ..weighting.problem import (
    BALANCE,
    KNOWN,
    PROPENSITY,
)
from .recipe import Recipe

MATRICES = (BALANCE, PROPENSITY, REGRESSORS, INSTRUMENTS)


class Specification:
    """Use in order: the `add_` methods, then `read`."""

    def __init__(self, recipe: Recipe, method: Method, samples: list[Sample] | None = None) -> None:
        self.recipe, self.method = recipe, method
        self.samples = samples or _samples(recipe)
        self.layouts = [SampleLayout(sample.title) for sample in self.samples]
        self.everywhere = range(len(self.samples))
        self.inputs: dict[str, Input] = {}
        self.notes: list[str] = []
        self.is_moment = isinstance(recipe.formula, Moment | SeparableMoment)
        for number, given in enumerate(per_sample("weights", recipe["weights"], self.samples)):
            if given is not None:
                self.layouts[number].weights = self.column(number, "weights", given)
            elif recipe["weights"] is not None:
                self.notes.append(f"No sampling weights apply to {self.samples[number].title}.")
        for labels in recipe.labels:
            for number, given in enumerate(labels):
                if given is not None:
                    label = self.column(number, f"labels {len(self.samples[number].added)}", given)
                    self.layouts[number].required.append(label)

    def column(self, number: int, argument: str, given: Any) -> Any:
        sample, scope = self.samples[number], self.recipe.scope
        if isinstance(given, str) and self.recipe.frames.get("data", ()) is None and given in scope:
            given = scope[given]
        return sample.column(argument, given)

    def formula(self, argument: str, where: Sequence[int], constant: bool = True) -> Formula:
        given = self.recipe[argument]
        if isinstance(given, Columns):
            return _of_columns(given, constant)
        return bind(parse_terms(argument, given, constant), self._at(where), self.recipe.scope)

    def _at(self, where: Sequence[int]) -> list[Sample]:
        return [self.samples[number] for number in where]

    def add_numbers(self, key: str, argument: str, **domain: Sequence[int]) -> None:
        """A column of numbers, in the samples where it is `required` or `optional`."""
        [where] = domain.values()
        given = self.recipe[argument]
        if len(where) == 1 or isinstance(given, str) or np.isscalar(given):
            labels = [self.column(number, argument, given) for number in where]
        else:
            # One factor reads both samples, so their columns need one label.
            samples = self._at(where)
            labels = [
                sample.add(f"<{argument}>", sample.frame[sample.column(argument, each)])
                for sample, each in zip(samples, per_sample(argument, given, samples), strict=True)
            ]
        formula = Formula.of(Factor.of_column(labels[0], role="number"))
        self.inputs[key] = Input(formula, domain.get("required", ()), domain.get("optional", ()))

    def add_model(self, where: Sequence[int], outcome_in: Sequence[int] | None = None) -> None:
        """The formula or moment function, on the samples in which its rows can be complete."""
        recipe, model = self.recipe, self.recipe.formula
        gappy = sorted({*where, *(outcome_in or ())})
        each = per_sample("observed", recipe["observed"], self._at(gappy))
        for number, given in zip(gappy, each, strict=True):
            if given is not None:
                self.layouts[number].observed = self.column(number, "observed", given)
        if self.is_moment:
            for argument in ("family", "offset", "instruments", "quantile"):
                if recipe[argument] is not None:
                    raise DataError(
                        f"{argument}= needs a formula; a moment function is the whole model."
                    )
            for number in gappy:
                sample = self.samples[number]
                columns = sample.frame.columns
                self.layouts[number].handed = [c for c in columns if c not in sample.added]
            return
        if isinstance(model, tuple):
            outcome, regressors = (_of_columns(columns, False) for columns in model)
        else:
            code, terms = parse_model(model)
            outcome = Formula.of(bind_factor(code, self._at(outcome_in or where), recipe.scope))
            regressors = bind(terms, self._at(where), recipe.scope)
        self.inputs[OUTCOME] = Input(outcome, optional=outcome_in or where)
        self.inputs[REGRESSORS] = Input(regressors, optional=where)
        if recipe["instruments"] is not None:
            instruments = self.formula("instruments", gappy, constant=False)
            self.inputs[INSTRUMENTS] = Input(instruments, optional=gappy)
        if recipe["offset"] is not None:
            self.add_numbers(OFFSET, "offset", optional=where)

    def add_balance(self) -> None:
        balance = self.formula("balance", self.everywhere)
        if self.recipe["propensity"] is not None:
            propensity = self.formula("propensity", self.everywhere)
            if self.method.name == "ipt":
                factors = propensity.factors | balance.factors
                balance = Formula(union(balance.terms, propensity.terms), factors)
            if self.method.name != "ipt" or self.recipe.wants_overlap:
                self.inputs[PROPENSITY] = Input(propensity, self.everywhere, fillable=True)
        self.inputs[BALANCE] = Input(balance, self.everywhere, fillable=True)
        if self.method.known:
            self.add_numbers(KNOWN, "known_propensity", required=self.everywhere)

    def add_groups(self, *factors: Factor) -> None:
        """Factors whose levels, the last varying fastest, number the groups."""
        categories = (replace(factor, role="category") for factor in factors)
        self.inputs[GROUPS] = Input(Formula.of(*categories), self.everywhere)

    def read(self) -> None:
        self.table = Table(self.samples, Layout(self.layouts), self.inputs, self.recipe["missing"])
        kinds = self.table.learn()
        self.designs = {
            key: self._design(key, given.formula, kinds[key]) for key, given in self.inputs.items()
        }
        self.names = {key: self.designs[key].names for key in MATRICES if key in self.designs}

    def _design(self, key: str, formula: Formula, kinds: Mapping[str, Kind]) -> Design:
        if key == GROUPS:
            levels = {name: kind.levels or [] for name, kind in kinds.items()}
            return Design(formula.factors, levels, Coding([], {}, []))
        if key != OUTCOME:
            return Design.of(formula, kinds)
        [kind] = kinds.values()
        if kind.width == 1:
            return Design(formula.factors, {}, Coding([kind.name], {}, [{kind.name: None}]))
        if kind.levels is None or len(kind.levels) != 2:
            found = (
                f"{kind.width} columns" if kind.levels is None else f"levels {listing(kind.levels)}"
            )
            raise DataError(
                f"The outcome {kind.name!r} must be numeric or binary, but has {found}."
            )
        if not kind.boolean:
            self.notes.append(f"The outcome is 1 where {kind.name} is {kind.levels[1]!r}.")
        coding = Coding([kind.name], {}, [{kind.name: np.array([[0.0], [1.0]])}])
        return Design(formula.factors, {kind.name: kind.levels}, coding)


def _samples(recipe: Recipe) -> list[Sample]:
    if recipe.frames.get("data", ()) is None and isinstance(recipe.formula, str):
        samples = [Sample.like("data", list(scope_values(recipe.formula, recipe.scope)))]
    else:
        samples = [Sample(name, as_frame(frame)) for name, frame in recipe.frames.items()]
    for sample, subset in zip(
        samples, per_sample("subset", recipe["subset"], samples), strict=True
    ):
        if subset is not None:
            sample.choose(subset)
    return samples


def _of_columns(columns: Columns, intercept: bool) -> Formula:
    factors = (Factor.of_column(label, name, "number") for name, label in columns.items())
    return Formula.of(*factors, intercept=intercept)
