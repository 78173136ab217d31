"""Collects a call's formulas and columns, and reads the data with them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from ..data.binding import bind, bind_factor, scope_values
from ..data.coding import Coding, Kind
from ..data.columns import holds_dates
from ..data.conditions import as_elementwise
from ..data.design import Design
from ..data.formula import Columns, Factor, Formula, parse_model, parse_terms, union
from ..data.habits import refuse_unquoted_names, vanishing_powers
from ..data.labelled import as_numbers
from ..data.labels import per_sample
from ..data.layout import GROUPS, Input, Layout, SampleLayout
from ..data.levels import conversion_advice, quoted, treatment_order
from ..data.samples import Sample, as_frame
from ..data.subsets import take_subset
from ..data.table import Table
from ..errors import DataError, listing
from ..moments.linear import INSTRUMENTS, OFFSET, OUTCOME, REGRESSORS
from ..moments.user import Moment, SeparableMoment
from ..notes import Notes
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

    def __init__(
        self, recipe: Recipe, method: Method, earlier: "Specification | None" = None
    ) -> None:
        """An `earlier` reading hands on its samples and its notes."""
        self.recipe, self.method = recipe, method
        self.notes: Notes = earlier.notes if earlier else Notes()
        self.samples: list[Sample] = (
            earlier.samples if earlier else read_samples(recipe, self.notes)
        )
        self.layouts = [SampleLayout(sample.title) for sample in self.samples]
        self.everywhere = range(len(self.samples))
        self.inputs: dict[str, Input] = {}
        self.is_moment = isinstance(recipe.formula, Moment | SeparableMoment)
        for number, given in enumerate(per_sample("weights", recipe["weights"], self.samples)):
            if given is not None:
                self.layouts[number].weights = self.column(number, "weights", given)
                as_numbers(self.samples[number], self.layouts[number].weights, self.notes)
            elif recipe["weights"] is not None:
                self.notes.add(f"No sampling weights apply to {self.samples[number].title}.")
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
        self.check_habits(given)
        return bind(parse_terms(argument, given, constant), self._at(where), self.recipe.scope)

    def check_habits(self, text: Any) -> None:
        if isinstance(text, str):
            for sample in self.samples:
                refuse_unquoted_names(text, sample.frame.columns)
            for doubt in vanishing_powers(text):
                self.notes.warn(doubt)

    def factor(self, number: int, argument: str, given: Any, condition: bool = False) -> Factor:
        """For an argument that is a column, an expression or an array."""
        sample = self.samples[number]
        if isinstance(given, str) and given not in sample.frame.columns:
            refuse_unquoted_names(given, sample.frame.columns)
            factor = bind_factor(
                as_elementwise(given) if condition else given, [sample], self.recipe.scope
            )
            return replace(factor, name=given) if condition else factor
        return Factor.of_column(self.column(number, argument, given))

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
        for sample in self._at(where):
            as_numbers(sample, labels[0], self.notes)
        formula = Formula.of(Factor.of_column(labels[0], role="number"))
        self.inputs[key] = Input(
            formula,
            domain.get("required", ()),
            domain.get("optional", ()),
            of_model="optional" in domain,
        )

    def add_model(self, where: Sequence[int], outcome_in: Sequence[int] | None = None) -> None:
        """The formula or moment function, on the samples in which its rows can be complete."""
        recipe, model = self.recipe, self.recipe.formula
        gappy = sorted({*where, *(outcome_in or ())})
        each = per_sample("observed", recipe["observed"], self._at(gappy))
        for number, given in zip(gappy, each, strict=True):
            if given is not None:
                self.layouts[number].observed = self.column(number, "observed", given)
        for number, given in zip(
            gappy, per_sample("domain", recipe["domain"], self._at(gappy), shared=True), strict=True
        ):
            if given is not None:
                self.layouts[number].domain = self.factor(number, "domain", given, condition=True)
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
            self.check_habits(model)
            code, terms = parse_model(model)
            factor = bind_factor(code, self._at(outcome_in or where), recipe.scope)
            outcome = Formula.of(replace(factor, role="outcome"))
            regressors = bind(terms, self._at(where), recipe.scope)
        for factor in outcome.factors.values():
            for sample in self._at(outcome_in or where) if factor.source is None else ():
                as_numbers(sample, factor.labels[0], self.notes, binary=True)
        self.inputs[OUTCOME] = Input(outcome, optional=outcome_in or where, of_model=True)
        self.inputs[REGRESSORS] = Input(regressors, optional=where, of_model=True)
        if recipe["instruments"] is not None:
            instruments = self.formula("instruments", gappy, constant=False)
            self.inputs[INSTRUMENTS] = Input(instruments, optional=gappy, of_model=True)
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
        if self.recipe.format == 1:
            _read_as_in_format_1(self)
        self.table = Table(
            self.samples, Layout(self.layouts), self.inputs, self.recipe["missing"], self.notes
        )
        kinds = self.kinds = self.table.learn()
        self.designs = {
            key: self._design(key, given.formula, kinds[key]) for key, given in self.inputs.items()
        }
        self.names = {key: self.designs[key].names for key in MATRICES if key in self.designs}

    def reorder(self, key: str, name: str, levels: list[Any]) -> None:
        """Put a factor's levels in another order, the first being the reference."""
        self.kinds[key][name] = replace(self.kinds[key][name], levels=levels)
        self.designs[key] = self._design(key, self.inputs[key].formula, self.kinds[key])
        if key in self.names:
            self.names[key] = self.designs[key].names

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
                f"The outcome {kind.name!r} must be numeric or binary, but has {found}. "
                + conversion_advice(kind.name) * any(isinstance(v, Real) for v in kind.levels or ())
                + "Replace a non-answer with None, so that it is a gap."
                * all(isinstance(v, str) for v in kind.levels or [0])
            )
        if not kind.boolean:
            text = f"The outcome is 1 where {kind.name} is {kind.levels[1]!r}"
            if kind.origin == "listed" or treatment_order(*kind.levels) > 0:
                self.notes.add(f"{text}.")
            else:
                self.notes.warn(
                    f"{text}, only from the order of the labels. Write I({kind.name} == "
                    f"{quoted(kind.levels[0])}) or I({kind.name} == {quoted(kind.levels[1])}) to "
                    "settle it."
                )
        coding = Coding([kind.name], {}, [{kind.name: np.array([[0.0], [1.0]])}])
        return Design(formula.factors, {kind.name: kind.levels}, coding)


def _read_as_in_format_1(spec: Specification) -> None:
    """So that a result saved then refits to its own estimates."""
    for layout in spec.layouts:
        layout.formulas_see_all = False
    for given in spec.inputs.values():
        for factor in given.formula.factors.values():
            columns = [
                s.frame[factor.labels[0]] for s in spec.samples if factor.labels[0] in s.frame
            ]
            factor.gap_aware = []
            if factor.source is None and holds_dates(columns[0].dropna()):
                factor.role = "category"


def read_samples(recipe: Recipe, notes: Notes) -> list[Sample]:
    if recipe.frames.get("data", ()) is None and isinstance(recipe.formula, str):
        samples = [Sample.like("data", list(scope_values(recipe.formula, recipe.scope)))]
    else:
        samples = [Sample(name, as_frame(frame)) for name, frame in recipe.frames.items()]
    for sample, subset in zip(
        samples, per_sample("subset", recipe["subset"], samples), strict=True
    ):
        if subset is not None:
            take_subset(sample, subset, notes)
    return samples


def _of_columns(columns: Columns, intercept: bool) -> Formula:
    factors = (Factor.of_column(label, name, "number") for name, label in columns.items())
    return Formula.of(*factors, intercept=intercept)
