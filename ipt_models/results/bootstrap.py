"""Refit every stage under random weights."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..blocks.block import Array
from ..blocks.rows import Rows
from ..data.scope import Scope
from ..diagnostics.distributions import Distribution, as_points
from ..diagnostics.survival import Survival, as_times
from ..engine.stage import Solution, Solutions
from ..errors import (
    ConvergenceError,
    DataError,
    check_choice,
    check_count,
    check_fraction,
)
from ..estimation.refits import refit
from ..inference.parallel import entropy_of, generator
from ..inference.resampling import SCHEMES, Resampler
from ..moments.quantile import weighted_quantiles
from ..moments.risk_sets import EVENT
from ..notes import InferenceWarning, Notes
from .report import Grid, Report, number

INTERVALS = ("percentile", "normal")
ENDS = ("lower", "upper", "band_lower", "band_upper")
FEW_CLUSTERS = 20
# A statistic of each side of a distribution, under a draw's weights.
OfSides = Callable[[Rows, Solutions], list[Array]]


class Bootstrap:
    """Draws of the estimates, from :meth:`Results.bootstrap`.

    Attributes
    ----------
    draws : DataFrame
        A row for each draw that solved, indexed by its number.
    params, bse : Series
        The original estimates, and the standard deviation of the draws.
    failures : int
        The number of draws with no solution. They are left out of every figure.

    Examples
    --------
    >>> result = ipt("IQ ~ 1", card, balance="educ + black").fit()
    >>> boot = result.bootstrap(200, seed=1)
    >>> boot.failures, boot.draws.shape
    (0, (200, 1))
    """

    def __init__(
        self,
        results: Any,
        reps: int,
        seed: Any,
        scheme: str,
        n_jobs: int,
        progress: bool | None,
    ) -> None:
        self.reps, self.scheme = (
            check_count("reps", reps, 2),
            check_choice("scheme", scheme, SCHEMES),
        )
        # A copy, which keeps its data if the results let go of theirs.
        self._results, fit = results._twin(), results._figures.solved
        if not (fit.names or EVENT in fit.estimator.dataset.designs):
            raise DataError("There is no outcome to bootstrap. Fit one with with_outcome().")
        self._two_way = len(fit.dependence.clusters) > 1
        resampler, entropy = self._resampler(), entropy_of(seed)
        self._entropy = entropy

        def rows_of(number: int) -> Rows:
            return resampler.apply(fit.rows, generator(entropy, number))

        refits = refit(fit.again, rows_of, reps, n_jobs, progress, "bootstrap")
        self._reasons, self.failures = Counter(refits.failures.values()), len(refits.failures)
        if len(refits.solutions) < 2:
            raise ConvergenceError(self._failure_note())
        self._notes = Notes()
        if self.failures:
            self._notes.warn(self._failure_note(), InferenceWarning)
        if (
            fewest := min(results._estimates.effective_clusters.values(), default=np.inf)
        ) < FEW_CLUSTERS:
            self._notes.warn(
                f"An arm has only {fewest:.1f} effective clusters. With fewer than {FEW_CLUSTERS}, "
                'bootstrap intervals are unreliable. Use cov_type="small_sample".',
                InferenceWarning,
            )
        self._solutions = {
            number: {name: (each.coefs, each.limits) for name, each in solutions.items()}
            for number, solutions in refits.solutions.items()
        }
        self.params = pd.Series(fit.params, index=fit.names)
        numbers = pd.Index(refits.solutions, name="draw")
        self.draws = pd.DataFrame(refits.estimates, numbers, fit.names)
        self.bse = self.draws.std()

    def _resampler(self) -> Resampler:
        """Made when needed, so that the draws pickle as plain data beside their results."""
        fit = self._results._figures.solved
        return Resampler(fit.rows.blocks("The bootstrap"), fit.dependence, self.scheme)

    def _failure_note(self) -> str:
        reasons = ", ".join(f"{count:,} {name}" for name, count in self._reasons.items())
        advice = 'scheme="exponential" or ' if self.scheme == "resample" else ""
        if self._results._figures.solved.has_leeway:
            advice += "a wider tolerance or bounds, or "
        return (
            f"{self.failures:,} of {self.reps:,} bootstrap draws failed ({reasons}). They are left "
            f"out, which can make the errors too small. Try {advice}fewer balance terms."
        )

    def cov_params(self) -> pd.DataFrame:
        """The covariance of the draws."""
        return self.draws.cov()

    def conf_int(self, alpha: float = 0.05, method: str = "percentile") -> pd.DataFrame:
        """Intervals for the coefficients: ``"percentile"`` or ``"normal"``."""
        ends = _interval(self.params.to_numpy(), self.draws.to_numpy(), alpha, method)
        return pd.DataFrame(np.column_stack(ends), index=self.params.index)

    def cdf(
        self,
        variable: str,
        points: Any,
        *,
        alpha: float = 0.05,
        method: str = "percentile",
        target: bool = False,
    ) -> pd.DataFrame:
        """As :meth:`Results.cdf`, with bootstrap errors, intervals and uniform bands.

        Each column of estimates is followed by ``_se``, ``_lower``, ``_upper``, ``_band_lower``
        and ``_band_upper``. A band covers all of `points` at once.
        """
        points = as_points("points", points)

        def shares(values: Array, weights: Array) -> Array:
            order = np.argsort(values)
            reached = np.append(0, weights[order].cumsum())
            return reached[np.searchsorted(values[order], points, side="right")] / reached[-1]

        distribution = self._results._distribution(variable, Scope.of_caller(), target)
        statistic = _of_sides(distribution, shares)
        return self._curves(distribution, distribution.cdf(points), statistic, alpha, method, 1)

    def quantiles(
        self,
        variable: str,
        levels: Any,
        *,
        alpha: float = 0.05,
        method: str = "percentile",
        target: bool = False,
    ) -> pd.DataFrame:
        """As :meth:`Results.quantiles`, with the columns of :meth:`cdf`."""
        levels = as_points("levels", levels)
        distribution = self._results._distribution(variable, Scope.of_caller(), target)
        table = distribution.quantiles(levels)
        statistic = _of_sides(distribution, lambda v, w: weighted_quantiles(v, w, levels))
        return self._curves(distribution, table, statistic, alpha, method)

    def survival(
        self, times: Any, *, alpha: float = 0.05, method: str = "percentile"
    ) -> pd.DataFrame:
        """As :meth:`Results.survival`, with the columns of :meth:`cdf`."""
        return self._survival(as_times(times), False, alpha, method)

    def restricted_mean(
        self, times: Any, *, alpha: float = 0.05, method: str = "percentile"
    ) -> pd.DataFrame:
        """As :meth:`Results.restricted_mean`, with the columns of :meth:`cdf`."""
        return self._survival(as_times(times), True, alpha, method)

    def _survival(self, times: Array, area: bool, alpha: float, method: str) -> pd.DataFrame:
        survival = Survival.of_fit(self._results._figures.fit)

        def statistic(rows: Rows, solutions: Solutions) -> list[Array]:
            return [curve.at(times, area) for curve in survival.curves(rows, solutions)]

        table = survival.table(times, area, alpha)
        return self._curves(survival, table, statistic, alpha, method, times if area else 1)

    def _curves(
        self,
        distribution: Distribution,
        analytic: pd.DataFrame,
        statistic: OfSides,
        alpha: float,
        method: str,
        most: Any = None,
    ) -> pd.DataFrame:
        """Each draw's weights are rebuilt from its seed and its stages' coefficients.

        A side's statistic lies between 0 and `most`, if that is given.
        """
        resampler, curves = self._resampler(), []
        for draw, stages in self._solutions.items():
            solutions = {name: Solution(*each) for name, each in stages.items()}
            rows = resampler.apply(distribution.rows, generator(self._entropy, draw))
            curves.append(statistic(rows, solutions))
        table: dict[str, Array] = {}
        for name, contrast in distribution.contrasts.items():
            estimate, draws = analytic[name].to_numpy(), contrast @ np.array(curves)
            lower, upper = _interval(estimate, draws, alpha, method)
            errors = draws.std(axis=0, ddof=1)
            unit = np.where(errors > 1e-12 * np.abs(draws).max(), errors, np.inf)
            reach = errors * np.quantile((np.abs(draws - estimate) / unit).max(axis=1), 1 - alpha)
            table |= {name: estimate, f"{name}_se": errors}
            ends = np.array([lower, upper, estimate - reach, estimate + reach])
            if most is not None and name in distribution.sides:
                # Negative weights can take the estimate itself outside.
                ends = ends.clip(np.minimum(estimate, 0), np.maximum(estimate, most))
            table |= {f"{name}_{end}": values for end, values in zip(ENDS, ends, strict=True)}
        return pd.DataFrame(table, index=analytic.index)

    def summary(
        self, alpha: float = 0.05, method: str = "percentile", *, eform: bool = False
    ) -> Report:
        """The estimates with bootstrap errors and intervals, in text, LaTeX or HTML.

        `eform` is as in :meth:`Results.summary`.
        """
        table = np.column_stack([self.params, self.bse, self.conf_int(alpha, method)])
        raised, heading, kept = self._results._exponentiated(eform)
        table[raised] = np.exp(table[raised])
        table[raised, 1] = table[raised, 0] * self.bse[raised]
        rows = [
            [name, *map(number, row)] for name, row in zip(self.params.index, table, strict=True)
        ]
        header = ["", heading, "std err", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        title = f"Bootstrap: {self.reps} {self.scheme} draws, {self.failures} failed"
        notes = [f"The intervals are {method} intervals."]
        notes += [*self._notes, *kept]
        notes += ["With two-way clusters the draws are conservative."] * self._two_way
        return Report([Grid(rows, header, title)], notes)

    def _repr_html_(self) -> str:
        return self.summary().as_html()


def _of_sides(distribution: Distribution, statistic: Callable[[Array, Array], Array]) -> OfSides:
    """From a statistic of one side's values and weights."""
    sides = distribution.sides.values()
    return lambda rows, solutions: [
        statistic(*distribution.sample(side, rows, solutions)) for side in sides
    ]


def _interval(estimate: Array, draws: Array, alpha: float, method: str) -> tuple[Array, Array]:
    tail = check_fraction("alpha", alpha) / 2
    if check_choice("method", method, INTERVALS) == "percentile":
        return np.quantile(draws, tail, axis=0), np.quantile(draws, 1 - tail, axis=0)
    reach = stats.norm.isf(tail) * draws.std(axis=0, ddof=1)
    return estimate - reach, estimate + reach
