"""What results offer about a censored time."""

from typing import Any

import pandas as pd

from ..diagnostics.distributions import as_points
from ..diagnostics.survival import Survival, as_times
from ..diagnostics.survival_plot import plot_survival
from ..errors import check_fraction
from .figures import Figures


class SurvivalResults:
    _figures: Figures

    def survival(self, times: Any, *, alpha: float | None = None) -> pd.DataFrame:
        """Each arm's weighted Kaplan–Meier curve, laid out as :meth:`cdf`.

        It needs ``event=``, and does not use the formula's regressors. The errors count the
        estimated weights. Censoring is taken to be independent of the time, within each arm.

        Examples
        --------
        >>> result = att("durat ~ workprg", recid, balance="age + priors", event="not cens").fit()
        >>> result.survival([12, 60]).difference.round(3).tolist()
        [0.009, -0.028]
        """
        return Survival.of_fit(self._figures.fit).table(as_times(times), False, alpha)

    def restricted_mean(self, times: Any, *, alpha: float | None = None) -> pd.DataFrame:
        """Each arm's mean time without an event, up to each of `times`: the area under
        :meth:`survival`.

        Examples
        --------
        >>> result = att("durat ~ workprg", recid, balance="age + priors", event="not cens").fit()
        >>> result.restricted_mean([60]).difference.round(1).tolist()
        [-0.2]
        """
        return Survival.of_fit(self._figures.fit).table(as_times(times), True, alpha)

    def survival_quantiles(self, levels: Any = 0.5, *, alpha: float | None = None) -> pd.DataFrame:
        """The time by which each share of an arm has had the event: by default the median.

        It is where :meth:`survival` first falls to 1 − level, and NaN if it never does.

        Examples
        --------
        >>> result = att("durat ~ workprg", recid, balance="age + priors", event="not cens").fit()
        >>> result.survival_quantiles(0.25)[["control", "treated"]].values.tolist()
        [[27.0, 27.0]]
        """
        return Survival.of_fit(self._figures.fit).times_at(as_points("levels", levels), alpha)

    def plot_survival(
        self,
        *,
        until: float | None = None,
        alpha: float = 0.05,
        at_risk: bool | None = None,
        ax: Any = None,
    ) -> Any:
        """The curves of :meth:`survival`, with pointwise bands. Returns the Figure.

        The bands are formed on the scale log(−log), so they stay between 0 and 1. They end where
        too few rows are at risk for the errors to be trusted.

        Parameters
        ----------
        until : float, optional
            The last time to show.
        at_risk : bool, optional
            Give the unweighted number of rows still followed beneath the axis. By default it is
            given, unless you pass `ax`.

        Examples
        --------
        >>> result = att("durat ~ workprg", recid, balance="age + priors", event="not cens").fit()
        >>> figure = result.plot_survival(until=72)
        """
        at_risk = ax is None if at_risk is None else at_risk
        survival = Survival.of_fit(self._figures.fit)
        return plot_survival(survival, until, check_fraction("alpha", alpha), at_risk, ax)
