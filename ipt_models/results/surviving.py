"""What results offer about a censored time."""

from typing import Any

import pandas as pd

from ..diagnostics.survival import Survival, as_times
from ..errors import check_fraction
from .figures import Figures


class SurvivalResults:
    _figures: Figures

    def survival(self, times: Any, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each arm's weighted Kaplan–Meier curve, laid out as :meth:`cdf`.

        It needs ``event=``, and does not use the formula's regressors. The errors count the
        estimated weights. Censoring is taken to be independent of the time, within each arm.

        Examples
        --------
        >>> result = att("durat ~ workprg", recid, balance="age + priors", event="not cens").fit()
        >>> result.survival([12, 60]).difference.round(3).tolist()
        [0.009, -0.028]
        """
        return Survival.of_fit(self._figures.fit).table(
            as_times(times), False, check_fraction("alpha", alpha)
        )

    def restricted_mean(self, times: Any, *, alpha: float = 0.05) -> pd.DataFrame:
        """Each arm's mean time without an event, up to each of `times`: the area under
        :meth:`survival`.

        Examples
        --------
        >>> result = att("durat ~ workprg", recid, balance="age + priors", event="not cens").fit()
        >>> result.restricted_mean([60]).difference.round(1).tolist()
        [-0.2]
        """
        return Survival.of_fit(self._figures.fit).table(
            as_times(times), True, check_fraction("alpha", alpha)
        )

    def plot_survival(self, *, alpha: float = 0.05, at_risk: bool = True, ax: Any = None) -> Any:
        """The curves of :meth:`survival`, with pointwise bands. Returns the Figure.

        The bands are formed on the scale log(−log), so they stay between 0 and 1. With `at_risk`,
        the unweighted number of rows still followed is given beneath the axis.

        Examples
        --------
        >>> result = att("durat ~ workprg", recid, balance="age + priors", event="not cens").fit()
        >>> figure = result.plot_survival()
        """
        return Survival.of_fit(self._figures.fit).plot(check_fraction("alpha", alpha), at_risk, ax)
