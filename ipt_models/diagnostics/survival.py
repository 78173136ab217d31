"""Each arm's weighted survival curve and restricted mean, as tables and as a plot."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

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
from .style import finish, plain_text, prepared_axes, styles

# A band is computed at this many times, or fewer if the rows are many.
MOST_POINTS, FEWEST_POINTS = 150, 25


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

    def _system(self, times: Array, area: bool) -> System:
        condition = Survivals(times, area, self.slots, len(self.arms))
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

    def _followed(self) -> dict[str, tuple[Array, Array]]:
        """Each arm's times and weights, of the rows that have any weight."""
        found = {name: self.sample(weight, key=OUTCOME) for name, weight in self.sides.items()}
        return {name: (times[own != 0], own[own != 0]) for name, (times, own) in found.items()}

    def table(self, times: Array, area: bool, alpha: float) -> pd.DataFrame:
        system = self._system(times, area)
        curves = system.terms[0].condition.curves  # type: ignore[attr-defined]
        for (arm, followed), curve in zip(self._followed().items(), curves, strict=True):
            for doubt in _doubts(arm, curve, *followed, times, area):
                warn(doubt, InferenceWarning)
        return self._table(system, pd.Index(times, name=self.name), alpha)

    def plot(self, alpha: float, at_risk: bool, ax: Any) -> Any:
        followed, curves = self._followed(), self.curves(self.rows, self.fit.system.solutions)
        every = np.unique(np.concatenate([curve.times[1:] for curve in curves]))
        count = int(np.clip(1e7 / self.fit.estimator.problem.n_rows, FEWEST_POINTS, MOST_POINTS))
        # Even in time, so that the sparse steps of the tail each get their own band.
        wanted = np.linspace(every[0], every[-1], count) if len(every) > count else every
        grid = np.unique(np.r_[0, every[np.searchsorted(every, wanted, side="right") - 1]])
        system = self._system(grid, area=False)
        covariance = self.fit.covariance(system)
        df = self.fit.df(covariance)
        reach = stats.t.isf(alpha / 2, np.inf if df is None else df) * np.sqrt(
            covariance.matrix.diagonal()
        )
        bands = _within_zero_and_one(system.params, reach).reshape(2, len(curves), -1)

        ax = prepared_axes(ax, 4.0 + 0.2 * (1 + len(curves)) * at_risk)
        for number, (arm, curve, (colour, _, line)) in enumerate(
            zip(self.arms, curves, styles(), strict=False)
        ):
            end = followed[arm.name][0].max()
            label = arm.detail or arm.name
            ax.step(
                np.r_[curve.times.clip(0), end],
                np.r_[curve.heights, curve.heights[-1]],
                where="post",
                color=colour,
                ls=line,
                gid=label,
            )
            shown = np.flatnonzero(grid <= end)
            ax.fill_between(
                np.r_[grid[shown], end],
                *bands[:, number, np.r_[shown, shown[-1]]],
                step="post",
                color=colour,
                alpha=0.15,
                lw=0,
            )
        ax.set(xlim=(0, 1.02 * max(times.max() for times, _ in followed.values())), ylim=(0, 1.02))
        if at_risk:
            _count_at_risk(ax, {arm.detail or arm.name: followed[arm.name][0] for arm in self.arms})
        return finish(ax, self.name, f"Survival, with {100 * (1 - alpha):g}% pointwise bands")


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
    sizes = np.array([_effective_size(weights[followed >= time]) for time in times])
    # The area hardly depends on the curve's last stretch.
    if (thin := (sizes < FEWEST_UNITS - 1e-9) & ~beyond & (not area)).any():
        found.append(
            f"At {listed(thin)}, the effective number of {arm} rows at risk is under "
            f"{FEWEST_UNITS}, so the errors there cannot be trusted."
        )
    heights = curve.heights[: curve.last_step(times).max() + 1]
    if heights.min() < -1e-9 or heights.max() > 1 + 1e-9:
        found.append(f'Negative weights take the {arm} curve out of [0, 1]. Use method="ipt".')
    return found


def _effective_size(weights: Array) -> float:
    return weights.sum() ** 2 / (weights @ weights) if len(weights) else 0.0


@np.errstate(all="ignore")
def _within_zero_and_one(heights: Array, reach: Array) -> Array:
    """The interval, formed on the scale log(−log)."""
    inside, power = (heights > 0) & (heights < 1), np.exp(-reach / (heights * np.log(heights)))
    return np.where(inside, [heights**power, heights ** (1 / power)], heights)


def _count_at_risk(ax: Any, followed: dict[str, Array]) -> None:
    """A table of the rows still followed, beneath the axis."""
    ticks = [tick for tick in ax.get_xticks() if 0 <= tick <= ax.get_xlim()[1]]
    place = {"xycoords": ("data", "axes fraction"), "textcoords": "offset points", "fontsize": 8}
    ax.annotate("Rows at risk", (0, 0), (-22, -34), ha="right", weight="bold", **place)
    for number, ((name, times), (colour, _, _)) in enumerate(
        zip(followed.items(), styles(), strict=False)
    ):
        drop = -46 - 12 * number
        ax.annotate(plain_text(name), (0, 0), (-22, drop), ha="right", color=colour, **place)
        for tick in ticks:
            ax.annotate(
                f"{(times >= tick).sum():,}",
                (tick, 0),
                (0, drop),
                ha="center",
                color=colour,
                **place,
            )
