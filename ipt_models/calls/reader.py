"""Collects a call's formulas and columns, and reads the data with them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..blocks.block import Label, Level
from ..data.binding import bind, bind_factor, scope_values
from ..data.coding import Coding
from ..data.columns import holds_dates
from ..data.conditions import as_elementwise
from ..data.dataset import Dataset
from ..data.design import Design
from ..data.formula import Columns, Factor, Formula, parse_model, parse_terms, union
from ..data.habits import refuse_unquoted_names, vanishing_powers
from ..data.labelled import as_numbers
from ..data.labels import per_sample
from ..data.layout import BY, GROUPS, Input, Layout, SampleLayout
from ..data.samples import Sample, as_frame
from ..data.subsets import take_subset
from ..errors import DataError, check_choice, listing
from ..moments.linear import EXPOSURE, INSTRUMENTS, OFFSET, OUTCOME, REGRESSORS
from ..moments.risk_sets import EVENT
from ..notes import Notes
from ..weighting.method import Method
from ..weighting.problem import BALANCE, KNOWN, PROPENSITY
from .arguments import ColumnLike
from .by_level import ByLevel
from .by_pattern import ByPattern
from .call import Call
from .outcomes import choose_family, event_design, outcome_design
from .plan import Dropout, Plan
from .questions import QUESTIONS


class Reader:
    """Builds a `Dataset`. Use in order: the `add_` methods, then `read`."""

    def __init__(
        self, call: Call, method: Method | None = None, earlier: "Reader | None" = None
    ) -> None:
        """An `earlier` reading hands on its samples and its notes."""
        self.call, self.method, self.family = call, method or call.method(), choose_family(call)
        check_choice(
            "missing",
            call["missing"],
            ("raise", "drop", "indicator", "patterns", *QUESTIONS[call.function].own_gaps),
        )
        self.plan = Plan(bool(call["products"]))
        if in_steps := _in_steps(call):
            _check_steps(call, self.method, in_steps)
        self.notes: Notes = earlier.notes if earlier else Notes()
        self.samples: list[Sample] = earlier.samples if earlier else _samples(call, self.notes)
        self.layouts = [SampleLayout(sample.title) for sample in self.samples]
        self.everywhere = range(len(self.samples))
        self.inputs: dict[str, Input] = {}
        # The columns of each matrix that needs a basis.
        self.columns: dict[str, list[str]] = {}
        for number, given in self._each("weights", self.everywhere):
            self.layouts[number].weights = self.column(number, "weights", given)
            as_numbers(self.samples[number], self.layouts[number].weights, self.notes)
        for layout in self.layouts if call["weights"] is not None else ():
            if layout.weights is None:
                self.notes.add(f"No sampling weights apply to {layout.title}.")
        for labels in call.labels:
            for number, given in enumerate(labels):
                if given is not None:
                    label = self.column(number, f"labels {len(self.samples[number].added)}", given)
                    self.layouts[number].required.append(label)

    def _at(self, where: Sequence[int]) -> list[Sample]:
        return [self.samples[number] for number in where]

    def _each(
        self, argument: str, where: Sequence[int], shared: bool = False
    ) -> list[tuple[int, ColumnLike]]:
        """The samples for which an argument was given, each with its value."""
        each = per_sample(argument, self.call[argument], self._at(where), shared)
        return [
            (number, given) for number, given in zip(where, each, strict=True) if given is not None
        ]

    def column(self, number: int, argument: str, given: ColumnLike) -> Label:
        sample, scope = self.samples[number], self.call.scope
        if isinstance(given, str) and self.call.frames.get("data", ()) is None and given in scope:
            given = scope[given]
        return sample.column(argument, given)

    def factor(
        self, number: int, argument: str, given: ColumnLike, condition: bool = False
    ) -> Factor:
        """For an argument that is a column, an expression or an array."""
        sample = self.samples[number]
        if isinstance(given, str) and given not in sample.frame.columns:
            refuse_unquoted_names(given, sample.frame.columns)
            factor = bind_factor(
                as_elementwise(given) if condition else given, [sample], self.call.scope
            )
            return replace(factor, name=given) if condition else factor
        return Factor.of_column(self.column(number, argument, given))

    def formula(self, argument: str, where: Sequence[int], constant: bool = True) -> Formula:
        return self.terms(argument, self.call[argument], where, constant)

    def terms(
        self, argument: str, given: object, where: Sequence[int], constant: bool = True
    ) -> Formula:
        if isinstance(given, Columns):
            return _of_columns(given, constant)
        self.check_habits(given)
        return bind(parse_terms(argument, given, constant), self._at(where), self.call.scope)

    def check_habits(self, text: object) -> None:
        if isinstance(text, str):
            for sample in self.samples:
                refuse_unquoted_names(text, sample.frame.columns)
            for doubt in vanishing_powers(text):
                self.notes.warn(doubt)

    def numbers(self, argument: str, where: Sequence[int]) -> Formula:
        """An argument that is a column of numbers."""
        given, samples = self.call[argument], self._at(where)
        if len(where) == 1 or isinstance(given, str) or np.isscalar(given):
            labels = [self.column(number, argument, given) for number in where]
        else:
            # One factor reads both samples, so their columns need one label.
            labels = [
                sample.add(f"<{argument}>", sample.frame[label])
                for sample, each in zip(samples, per_sample(argument, given, samples), strict=True)
                for label in [sample.column(argument, each)]
            ]
        for sample in samples:
            as_numbers(sample, labels[0], self.notes)
        return Formula.of(Factor.of_column(labels[0], role="number"))

    def add_model(self, where: Sequence[int], outcome_in: Sequence[int] | None = None) -> None:
        """The formula or moment function, on the samples in which its rows can be complete."""
        gappy = sorted({*where, *(outcome_in or ())})
        for number, given in self._each("observed", gappy):
            self.layouts[number].observed = self.column(number, "observed", given)
        for number, given in self._each("domain", gappy, shared=True):
            self.layouts[number].domain = self.factor(number, "domain", given, condition=True)
        if self.family is None:
            for number, sample in zip(gappy, self._at(gappy), strict=True):
                self.layouts[number].handed = [
                    c for c in sample.frame.columns if c not in sample.added
                ]
            return
        if not self.family.shows_outcome:
            regressors = self.terms("The formula", self.call.formula, where, constant=False)
            self.inputs[REGRESSORS] = Input(regressors, optional=where, of_model=True)
            return
        outcome, regressors = self._sides(where, outcome_in or where)
        self.inputs[OUTCOME] = Input(outcome, optional=outcome_in or where, of_model=True)
        self.inputs[REGRESSORS] = Input(regressors, optional=where, of_model=True)
        if self.call["instruments"] is not None:
            instruments = self.formula("instruments", gappy, constant=False)
            self.inputs[INSTRUMENTS] = Input(instruments, optional=gappy, of_model=True)
        for key in (OFFSET, EXPOSURE):
            if self.call[key] is not None:
                self.inputs[key] = Input(self.numbers(key, where), optional=where, of_model=True)
        if self.call["event"] is not None:
            self.inputs[EVENT] = Input(self._event(where[0]), optional=where, of_model=True)

    def _event(self, number: int) -> Formula:
        factor = self.factor(number, "event", self.call["event"], condition=True)
        if factor.source is None:
            as_numbers(self.samples[number], factor.labels[0], self.notes)
        return Formula.of(factor)

    def _sides(self, where: Sequence[int], outcome_in: Sequence[int]) -> tuple[Formula, Formula]:
        model, family, scope = self.call.formula, self.family, self.call.scope
        assert family is not None
        if isinstance(model, tuple):
            columns = {
                k: v
                for k, v in model[1].items()
                if not (family.implies_constant and k in ("const", "Intercept"))
            }
            factors = list(_of_columns(model[0], False).factors.values())
            regressors = _of_columns(Columns(columns), family.implies_constant)
        else:
            self.check_habits(model)
            codes, terms = parse_model(model, 1 + family.takes_trials)
            factors = [
                replace(bind_factor(c, self._at(outcome_in), scope), role="outcome") for c in codes
            ]
            regressors = bind(
                union(((),), terms) if family.implies_constant else terms, self._at(where), scope
            )
        for factor in factors:
            if family.categorical:
                factor.role = "category"
            for sample in (
                self._at(outcome_in) if factor.source is None and not family.categorical else ()
            ):
                as_numbers(sample, factor.labels[0], self.notes, binary=len(factors) == 1)
        return Formula.of(*factors), regressors

    def add_balance(self, models_propensity: bool = False) -> None:
        """`models_propensity` says that the target needs a likelihood, whatever the method."""
        given = self.call["balance"]
        texts = given if isinstance(given, list) and given else [given]
        balance, *later = (self.terms("balance", text, self.everywhere) for text in texts)
        if self.call["propensity"] is not None:
            propensity = self.formula("propensity", self.everywhere)
            if self.method.pools_terms:
                balance = Formula(
                    union(balance.terms, propensity.terms), propensity.factors | balance.factors
                )
            if models_propensity or not self.method.pools_terms:
                self.inputs[PROPENSITY] = Input(propensity, self.everywhere, fillable=True)
        self.inputs[BALANCE] = Input(balance, self.everywhere, fillable=True)
        if later:
            self.plan = Dropout(self.plan.products, later)
        elif self.call["missing"] == "patterns":
            self.plan = ByPattern(self.plan.products)
        elif self.call["by"] is not None:
            if isinstance(by := self.call["by"], list | tuple) and set(by) <= set(
                self.samples[0].frame.columns
            ):
                raise DataError(
                    f"by= takes one factor. Make one column of the cells of {listing(by)}."
                )
            self.plan = ByLevel(self.plan.products, self.factor(0, "by", self.call["by"]))
        self.plan.add_inputs(self.inputs, self.layouts[0])
        if self.method.known:
            self.inputs[KNOWN] = Input(
                self.numbers("known_propensity", self.everywhere), self.everywhere
            )

    def add_groups(self, *factors: Factor) -> None:
        """Factors whose levels, the last varying fastest, number the groups."""
        categories = (replace(factor, role="category") for factor in factors)
        self.inputs[GROUPS] = Input(Formula.of(*categories), self.everywhere)

    def read(self) -> Dataset:
        if self.call.format == 1:
            self._follow_format_1()
        self.dataset = Dataset(
            self.samples, Layout(self.layouts), self.inputs, self.call["missing"], self.notes
        )
        self.plan.after_census(self.dataset)
        self.kinds = self.dataset.learn()
        # A plan may try its terms on the arms, which need their own design first.
        for key in (key for key in self.inputs if key not in self.plan.keys):
            self._design(key)
        self.plan.after_learning(self.dataset, self.kinds)
        for key in (key for key in self.plan.keys if key in self.inputs):
            self._design(key)
        return self.dataset

    def reorder(self, key: str, name: str, levels: list[Level]) -> None:
        """Put a factor's levels in another order, the first being the reference."""
        self.kinds[key][name] = replace(self.kinds[key][name], levels=levels)
        self._design(key)

    def _design(self, key: str) -> None:
        formula, kinds = self.inputs[key].formula, self.kinds[key]
        if key in (GROUPS, BY):
            levels = {name: kind.levels or [] for name, kind in kinds.items()}
            design = Design(formula.factors, levels, Coding([], {}, []))
        elif key == OUTCOME and self.family is not None:
            design = outcome_design(formula, list(kinds.values()), self.family, self.notes)
        elif key == EVENT:
            design = event_design(formula, *kinds.values())
        else:
            design = Design.of(formula, kinds)
        self.dataset.designs[key] = design
        if key in (*self.plan.keys, PROPENSITY, REGRESSORS, INSTRUMENTS):
            self.columns[key] = design.names

    def _follow_format_1(self) -> None:
        """So that a result saved then refits to its own estimates."""
        for layout in self.layouts:
            layout.formulas_see_all = False
        for factor in (f for given in self.inputs.values() for f in given.formula.factors.values()):
            factor.gap_aware, label = [], factor.labels[0]
            column = next(sample.frame[label] for sample in self.samples if label in sample.frame)
            if factor.source is None and holds_dates(column.dropna()):
                factor.role = "category"


def _in_steps(call: Call) -> str:
    """The argument that asks for several steps, if one does."""
    waves, patterns = isinstance(call["balance"], list), call["missing"] == "patterns"
    if waves and patterns:
        raise DataError(
            'A list for balance is for dropout, and missing="patterns" takes one formula.'
        )
    return "A list for balance" if waves else 'missing="patterns"' * patterns


def _check_steps(call: Call, method: Method, argument: str) -> None:
    if not QUESTIONS[call.function].stepwise:
        raise DataError(
            f"{argument} is for missing-data models and effects, not {call.function}()."
        )
    if method.needs_two_groups:
        raise DataError(f'{argument} does not go with method={method.name!r}. Use "ipt".')
    for other in ("propensity", "known_propensity", "degree", "by", "bounds"):
        if call[other] is not None:
            raise DataError(f"{argument} weights in several steps, so {other}= does not apply.")


def _samples(call: Call, notes: Notes) -> list[Sample]:
    if call.frames.get("data", ()) is None and isinstance(call.formula, str):
        samples = [Sample.like("data", list(scope_values(call.formula, call.scope)))]
    else:
        samples = [Sample(name, as_frame(frame)) for name, frame in call.frames.items()]
    for sample, subset in zip(samples, per_sample("subset", call["subset"], samples), strict=True):
        if subset is not None:
            take_subset(sample, subset, notes)
    return samples


def _of_columns(columns: Columns, intercept: bool) -> Formula:
    factors = (Factor.of_column(label, name, "number") for name, label in columns.items())
    return Formula.of(*factors, intercept=intercept)
