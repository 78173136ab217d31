"""Refits under departures from missing at random."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..blocks.sums import Spread
from ..data.formula import Formula
from ..engine.condition import Term
from ..engine.dual import Dual
from ..engine.stage import State
from ..errors import DataError, listing, plural
from ..weighting.departure import Departing
from ..weighting.methods import Tilting
from ..weighting.weighting import Weighting
from .fit import Fit


class Departures:
    """`variables` has one formula for each step, or one for every step at which it is known."""

    def __init__(self, fit: Fit, variables: Sequence[Formula | None]) -> None:
        self.fit, self.rows = fit, fit.rows
        problem, dataset = fit.estimator.problem, fit.estimator.dataset
        if type(fit.estimator.weighting.method) is not Tilting or problem.whole.target.goal:
            raise DataError(
                "sensitivity() shifts the tilt that makes up for incomplete rows. Fit the model "
                'with ipt(), or an effect with method="ipt".'
            )
        if not any(map(problem.whole.has_gaps, problem.arms)):
            raise DataError(
                "No row is incomplete. For hidden confounding, see confounding_bounds()."
            )
        names = list(dict.fromkeys(step.name for step in problem.steps))
        if len(variables) > 1 and "Dropout" not in fit.estimator.labels:
            raise DataError(
                "A list of variables is for dropout. To depart on several, add them up, as "
                'in "y + 2 * z".'
            )
        if len(variables) not in (1, len(names)):
            raise DataError(
                f"There are {len(variables)} variables for {plural(len(names), 'step')}."
            )
        # For each step that departs, the variable's array and its mean.
        self.centres: dict[str, tuple[str, float]] = {}
        # The variables' largest standard deviation.
        self.spread = 0.0
        self.skipped: list[str] = []
        self.absorbed: list[str] = []
        for number, name in enumerate(names):
            own = number % len(variables)
            if (variable := variables[own]) is None:
                continue
            key, [label] = f"departure {own}", variable.factors
            if own == number:
                self.rows, design = dataset.attach(
                    self.rows, key, variable, range(len(dataset.samples))
                )
                if len(design.names) != 1 and design.levels.get(label) != [False, True]:
                    raise DataError(f"{label!r} must be one column of numbers.")
            self._add(name, key, label, needed=len(variables) > 1)
        if not self.centres:
            raise DataError(
                f"{label!r} is missing in some complete rows, so it cannot shift their odds."
            )

    def _add(self, name: str, key: str, label: str, needed: bool) -> None:
        steps = [step for step in self.fit.estimator.problem.steps if step.name == name]
        cells = {
            c
            for step in steps
            for arm in step.arms
            if step.has_gaps(arm)
            for c in step.cells_of(arm.role)
        }
        if not cells:
            return
        found = self.rows.total(
            lambda b: Spread.of(b[key][:, -1:], b.weight) if b.cell in cells else None
        )
        if np.isfinite(found.mean[0]):
            self.centres[name] = key, found.mean[0]
            self.spread = max(self.spread, np.sqrt(found.squares[0, 0] / found.weight))
            self.absorbed += [name or "the fit"] * (label in steps[0].balance.basis.names)
        elif needed:
            raise DataError(f"{label!r} is missing in some of the rows that stay at {name}.")
        else:
            self.skipped.append(name)

    @property
    def doubts(self) -> list[str]:
        found = []
        if self.skipped:
            found.append(
                f"Some who stay at {listing(self.skipped)} lack the variable, so dropout there is "
                "still taken to be at random. Give a list, with a variable for each step."
            )
        if len(self.absorbed) == len(self.centres):
            found.append(
                "The variable is balanced already, so the tilt undoes any departure. Choose one "
                "that the incomplete rows lack."
            )
        return found

    def at(self, strength: float) -> Fit:
        fit, old = self.fit, self.fit.estimator.weighting
        factors = {
            name: partial(_factor, key, mean, strength)
            for name, (key, mean) in self.centres.items()
        }
        weighting = Weighting(old.problem, Departing(**vars(old.method), factors=factors))
        if old.scales:
            weighting.rescale(within_domain=bool(old.in_domain))
        terms = [Term(weighting.model_weight, fit.estimator.terms[0].condition)]
        estimator = replace(
            fit.estimator, rows=self.rows, weighting=weighting, terms=terms, settled=None
        )
        return Fit.of(estimator, self.rows, fit.options, fit.dependence, advise=False)


def _factor(key: str, mean: float, strength: float, state: State) -> Dual:
    return Dual(np.exp(strength * (state.block[key][:, -1] - mean)))
