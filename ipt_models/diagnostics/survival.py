"""Each arm's weighted survival curve, with its area and its quantiles."""

from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array
from ..blocks.rows import Rows
from ..engine.condition import Term
from ..engine.roots import FinalEquations, weighted_rows
from ..engine.stage import Solutions
from ..engine.system import System
from ..errors import DataError, listing
from ..estimation.fit import Fit
from ..moments.kaplan_meier import Curve, Survivals
from ..moments.linear import OUTCOME
from ..moments.risk_sets import EVENT
from ..notes import InferenceWarning, warn
from .distributions import Distribution, as_points, warn_if_pooled
from .reliability import FEWEST_UNITS


def as_times(given: Any) -> Array:
    times = as_points("times", given)
    if not (np.isfinite(times) & (times >= 0)).all():
        raise DataError(f"times must be finite and not negative, unlike {times.tolist()}.")
    return times


class Survival(Distribution):
    """The model's censored time, on every arm."""

    @classmethod
    def of_fit(cls, fit: Fit) -> "Survival":
        designs = fit.estimator.dataset.designs
        if EVENT not in designs:
            raise DataError(
                'A survival curve needs a model with event=, as in ate("time ~ treat", data, '
                'balance=..., event="died").'
            )
        warn_if_pooled(fit)
        return cls(
            fit, designs[OUTCOME].names[0], fit.rows, list(fit.estimator.problem.arms), False, False
        )

    def system(self, times: Array, area: bool) -> System:
        """`times` may have a row for each arm."""
        points = np.broadcast_to(times, (len(self.arms), times.shape[-1]))
        condition = Survivals(points, area, self.slots)
        term = Term(self.fit.estimator.weighting.model_weight, condition)
        equations = FinalEquations([term], self.rows, self.fit.system.solutions)
        params = equations.solve(self.fit.options.settings)
        tuned = term._replace(condition=condition.near(equations.rows, params))
        return self.fit.with_moment(self.rows, [tuned], params)

    def curves(self, rows: Rows, solutions: Solutions) -> list[Curve]:
        return [
            Curve(weighted_rows(rows, weight, solutions).blocks("A survival curve"))
            for weight in self.sides.values()
        ]

    def followed(self) -> dict[str, tuple[Array, Array]]:
        """Each arm's times and weights, of the rows that have any weight."""
        found = {name: self.sample(weight, key=OUTCOME) for name, weight in self.sides.items()}
        return {name: (times[own != 0], own[own != 0]) for name, (times, own) in found.items()}

    def table(self, times: Array, area: bool, alpha: float | None) -> pd.DataFrame:
        system = self.system(times, area)
        curves = system.terms[0].condition.curves  # type: ignore[attr-defined]
        for (arm, followed), curve in zip(self.followed().items(), curves, strict=True):
            for doubt in _doubts(arm, curve, *followed, times, area):
                warn(doubt, InferenceWarning)
        return self._table(system, pd.Index(times, name=self.name), alpha)

    def times_at(self, levels: Array, alpha: float | None) -> pd.DataFrame:
        """The error of the curve's height becomes one of time through the curve's mean slope over
        its own 95% interval."""
        curves = self.curves(self.rows, self.fit.system.solutions)
        times = np.array([curve.first_below(1 - levels) for curve in curves])
        system = self.system(np.nan_to_num(times), area=False)
        reach = 1.96 * np.sqrt(self.fit.covariance(system).matrix.diagonal()).reshape(times.shape)
        rates = np.zeros(times.shape)
        for j, (arm, (followed, weights)) in enumerate(self.followed().items()):
            with np.errstate(all="ignore"):
                rates[j] = np.nan_to_num(curves[j].time_for_a_fall(1 - levels, reach[j]))
            doubts = _doubts(arm, curves[j], followed, weights, times[j][times[j] >= 0], False)
            for doubt in doubts + _level_doubts(arm, curves[j], levels, reach[j], rates[j]):
                warn(doubt, InferenceWarning)
        contrasts = np.kron(list(self.contrasts.values()), np.eye(len(levels)))
        unknown = np.abs(contrasts) @ np.isnan(times.ravel()) > 0
        estimates = np.where(unknown, np.nan, contrasts @ np.nan_to_num(times.ravel()))
        covariance = self.fit.covariance(system, contrasts * rates.ravel())
        return self._laid_out(estimates, covariance, pd.Index(levels, name="level"), alpha)


def _level_doubts(arm: str, curve: Curve, levels: Array, reach: Array, rates: Array) -> list[str]:
    room = 1 - levels - curve.heights.min()
    never = room < -1e-12
    near_end = ~never & (room < reach)
    steps = np.abs(np.diff(curve.heights, prepend=1))
    coarse = steps[curve.last_step(curve.first_below(1 - levels))] > reach
    reasons = {
        "is never reached, so its time is NaN": never,
        "is near the curve's end, so its time may be much later than its error suggests": near_end,
        "lies in a step of tied times that is larger than the curve's interval, so its error "
        "cannot be trusted": ~never & ~near_end & (coarse | (rates == 0)),
    }
    return [
        f"On the {arm} curve, the level {listing(levels[which], show='{:g}'.format)} {reason}."
        for reason, which in reasons.items()
        if which.any()
    ]


def _doubts(
    arm: str, curve: Curve, followed: Array, weights: Array, times: Array, area: bool
) -> list[str]:
    def listed(chosen: Array) -> str:
        return listing(times[chosen], show="{:g}".format)

    found, open_ended = [], curve.heights[-1] != 0
    if (beyond := (times > followed.max()) & open_ended).any():
        found.append(
            f"No {arm} row is followed beyond {followed.max():g}, so at {listed(beyond)} the "
            "curve's last value is only carried forward, and its error is too small."
        )
    sizes = effective_at_risk(followed, weights, times)
    # The area hardly depends on the curve's last stretch.
    if (thin := (sizes < FEWEST_UNITS - 1e-9) & ~beyond & (not area)).any():
        found.append(
            f"At {listed(thin)}, the effective number of {arm} rows at risk is under "
            f"{FEWEST_UNITS}, so the errors there cannot be trusted."
        )
    heights = curve.heights[: curve.last_step(times).max(initial=0) + 1]
    if heights.min() < -1e-9 or heights.max() > 1 + 1e-9:
        found.append(f'Negative weights take the {arm} curve out of [0, 1]. Use method="ipt".')
    return found


def effective_at_risk(followed: Array, weights: Array, times: Array) -> Array:
    order = np.argsort(-followed)
    sizes = np.r_[0, weights[order].cumsum() ** 2 / (weights[order] ** 2).cumsum()]
    return sizes[np.searchsorted(-followed[order], -times, side="right")]
