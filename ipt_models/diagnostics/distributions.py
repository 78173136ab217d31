"""The distribution that each arm's weights give a variable."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..blocks.block import Array, Block, Cell
from ..blocks.rows import Rows
from ..data.formula import Formula
from ..engine.condition import Term
from ..engine.dual import ONE
from ..engine.roots import weighted_rows
from ..engine.stage import RowFunction, Solutions
from ..engine.system import System
from ..errors import DataError, check_fraction, listing, plural
from ..estimation.fit import Fit
from ..inference.dependence import Covariance
from ..moments.linear import OUTCOME
from ..moments.quantile import bandwidth, tie_doubts, weighted_quantiles
from ..moments.risk_sets import EVENT
from ..moments.summaries import Means, Quantiles, Summary
from ..notes import InferenceWarning, InputWarning, warn
from ..weighting.balancing import in_domain, only_in, unity
from ..weighting.problem import Arm
from ..weighting.targets import Refreshed

VARIABLE = "variable"


def as_points(argument: str, given: Any) -> Array:
    try:
        points = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        points = np.array([])
    if points.ndim != 1 or not len(points) or np.isnan(points).any():
        raise DataError(f"{argument} must be one or more numbers, not {given!r}.")
    if argument == "levels" and not ((points > 0) & (points < 1)).all():
        raise DataError(f"levels must be strictly between 0 and 1, not {given!r}.")
    return points


def warn_if_pooled(fit: Fit) -> None:
    """A domain that came as an array may have picked the treatments."""
    pooled, dataset = fit.estimator.pooled, fit.estimator.dataset
    domain = dataset.layout.samples[0].domain
    picks = {*dataset.samples[0].added, *(label for each in pooled for label in each.labels)}
    if pooled and (domain is None or picks.isdisjoint(domain.labels)):
        warn(
            f"This pools all values of {listing([each.name for each in pooled], 4, str)}. For some "
            "of them alone, fit the model with domain=.",
            InputWarning,
        )


def _warn_if_censored(fit: Fit, variable: Formula) -> None:
    inputs = fit.estimator.dataset.inputs
    if EVENT in inputs and (times := set(inputs[OUTCOME].formula.labels) & set(variable.labels)):
        warn(
            f"This takes the censored values of {listing(times)} as if they were events. See "
            "survival(), survival_quantiles() and plot_survival().",
            InputWarning,
        )


@dataclass
class Distribution:
    """A variable on the arms that have it, and on the target too if `with_target`."""

    fit: Fit
    name: str
    rows: Rows
    arms: list[Arm]
    with_target: bool
    # Whether every row of the target has the variable.
    target_known: bool
    # For a factor, whose values are then their positions.
    levels: list[Any] | None = None

    @classmethod
    def of(
        cls, fit: Fit, variable: Formula, samples: list[int], target: bool, factors: bool = False
    ) -> "Distribution":
        problem, [name] = fit.estimator.problem, variable.factors
        rows, design = fit.estimator.dataset.attach(fit.rows, VARIABLE, variable, samples)
        if levels := design.levels.get(name) if factors else None:
            places = np.arange(len(levels))[:, None]
            rows = rows.map(lambda b: b.holding(**{VARIABLE: b[VARIABLE] @ places}))
        elif len(design.names) != 1 and design.levels.get(name) != [False, True]:
            raise DataError(f"{name!r} must be one column of numbers to have a distribution.")
        gaps = rows.total(
            lambda b: {Cell(*b.cell[:2]): b.inside * int(np.isnan(b[VARIABLE][:, 0]).sum())}
        )
        arms = [arm for arm in problem.arms if gaps[arm.role] < problem.tally(arm).inside]
        if not arms or (count := sum(gaps[arm.role] for arm in arms)):
            where = plural(count, "weighted row") if arms else "every weighted row"
            raise DataError(
                f"{name!r} is missing in {where}, so the weights do not describe it. "
                "Fit a model in which it is the outcome."
            )
        known = not (
            problem.whole.target.goal or any(gaps.values()) or fit.estimator.dataset.domain_gaps
        )
        if target and not known:
            raise DataError(f"target=True needs {name!r} on every row, and a target made of rows.")
        _warn_if_censored(fit, variable)
        if not factors:
            warn_if_pooled(fit)
        return cls(fit, name, rows, arms, target, known, levels)

    @property
    def sides(self) -> dict[str, RowFunction]:
        weighting = self.fit.estimator.weighting
        sides = {
            arm.name: only_in(weighting.problem.whole.cells_of(arm.role), weighting.model_weight)
            for arm in self.arms
        }
        return sides | ({"target": in_domain(weighting.target)} if self.with_target else {})

    @property
    def slots(self) -> dict[Cell, int]:
        arm_of = self.fit.estimator.problem.arm_of
        return {cell: self.arms.index(arm) for cell, arm in arm_of.items() if arm in self.arms}

    @property
    def contrasts(self) -> dict[str, Array]:
        """Each side, then each later arm less the first."""
        each = dict(zip(self.sides, np.eye(len(self.sides)), strict=True))
        first, *later = (arm.name for arm in self.arms)
        names = ["difference"] if len(later) == 1 else [f"{name} - {first}" for name in later]
        return each | {
            name: each[arm] - each[first] for name, arm in zip(names, later, strict=True)
        }

    def sample(
        self,
        weight: RowFunction,
        rows: Rows | None = None,
        solutions: Solutions | None = None,
        key: str = VARIABLE,
    ) -> tuple[Array, Array]:
        """The values and final weights of one side."""
        solutions = self.fit.system.solutions if solutions is None else solutions
        blocks = weighted_rows(rows or self.rows, weight, solutions).blocks("A quantile or a plot")
        values = np.concatenate([block[key][:, -1] for block in blocks])
        return values, np.concatenate([block.weight for block in blocks])

    def leavers(self) -> tuple[Array, Array] | None:
        """Under attrition, their own values if they have them, or else those that the weights
        imply."""
        weighting, whole = self.fit.estimator.weighting, self.fit.estimator.problem.whole
        if not (isinstance(whole.target, Refreshed) and whole.has_gaps(arm := whole.arms[0])):
            return None
        own = self.sample(only_in(whole.cells_of(Cell(arm.group, False)), unity))
        if not np.isnan(own[0]).any():
            return own
        return self.sample(
            only_in(
                whole.cells_of(arm.role), in_domain(lambda state: weighting.weight(state) - ONE)
            )
        )

    def cdf(self, points: Array, alpha: float | None = None) -> pd.DataFrame:
        terms = self._terms(Means, lambda block: _values(block) <= points, len(points))
        system = self.fit.with_moment(self.rows, terms)
        ordered = system.params.reshape(-1, len(points))[:, np.argsort(points)]
        if np.diff(ordered, prepend=0, append=1).min() < -1e-9:
            text = (
                f"Negative weights make the distribution of {self.name!r} decrease or leave [0, 1]."
            )
            warn(text, InferenceWarning)
        return self._table(system, pd.Index(points, name=self.name), alpha)

    def quantiles(self, levels: Array, alpha: float | None = None) -> pd.DataFrame:
        estimates, widths = [], []
        for side, weight in self.sides.items():
            values, weights = self.sample(weight)
            if negative := int((weights < -1e-10 * weights.mean()).sum()):
                warn(
                    f"Negative weights on {negative:,} {side} rows make quantiles ill-defined, as "
                    "the distribution can cross a level more than once. These are the first "
                    "crossings.",
                    InferenceWarning,
                )
            estimates.append(weighted_quantiles(values, weights, levels))
            widths.append(bandwidth(values, weights))
            if not widths[-1] > 1e-13 * np.abs(values).max():
                raise DataError(f"{self.name!r} is constant among the {side} rows.")
            tied = max(int((values == each).sum()) for each in estimates[-1])
            for doubt in tie_doubts(tied, len(values)):
                warn(doubt, InferenceWarning)
        terms = self._terms(partial(Quantiles, levels, widths), _values, len(levels))
        system = self.fit.with_moment(self.rows, terms, np.concatenate(estimates))
        return self._table(system, pd.Index(levels, name="level"), alpha)

    def _terms(
        self, kind: Callable[..., Summary], read: Callable[[Block], Array], width: int
    ) -> list[Term]:
        weighting, shape = self.fit.estimator.weighting, (len(self.sides), width)
        terms = [Term(weighting.model_weight, kind(read, self.slots, shape))]
        if self.with_target:
            slots = dict.fromkeys(weighting.problem.whole.cells, len(self.arms))
            terms.append(Term(in_domain(weighting.target), kind(read, slots, shape)))
        return terms

    def _table(self, system: System, index: pd.Index, alpha: float | None) -> pd.DataFrame:
        contrasts = np.kron(list(self.contrasts.values()), np.eye(len(index)))
        covariance = self.fit.covariance(system, contrasts)
        estimates = contrasts @ system.params
        return self._laid_out(estimates, covariance, index, alpha)

    def _laid_out(
        self, estimates: Array, covariance: Covariance, index: pd.Index, alpha: float | None
    ) -> pd.DataFrame:
        """With intervals if `alpha` is given, or if each has its own degrees of freedom."""
        errors = np.where(np.isnan(estimates), np.nan, np.sqrt(covariance.matrix.diagonal()))
        columns = {"": estimates, "_se": errors}
        if covariance.df_each is not None:
            columns["_df"], alpha = covariance.df_each, 0.05 if alpha is None else alpha
        if alpha is not None:
            df = self.fit.df(covariance)
            tail = check_fraction("alpha", alpha) / 2
            reach = stats.t.isf(tail, np.inf if df is None else df) * errors
            columns |= {"_lower": estimates - reach, "_upper": estimates + reach}
        table = {
            name + suffix: values.reshape(-1, len(index))[number]
            for number, name in enumerate(self.contrasts)
            for suffix, values in columns.items()
        }
        return pd.DataFrame(table, index=index)


def _values(block: Block) -> Array:
    # A Boolean has a column for False and then one for True.
    return block[VARIABLE][:, -1:]
