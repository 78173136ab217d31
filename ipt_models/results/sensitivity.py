"""The estimates under departures from missing at random, and where their verdict tips."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from ..blocks.block import Array
from ..diagnostics.plots import plot_sensitivity
from ..errors import ConvergenceError, OverlapError, check_choice, check_fraction
from ..estimation.departures import Departures
from ..notes import InferenceWarning, InputWarning, warn
from .freedom import law

# In log odds for a standard deviation of the variable.
STRONGEST = 2.0


class Sensitivity:
    """From :meth:`Results.sensitivity`.

    Attributes
    ----------
    params, bse : DataFrame
        A row for each strength, and a column for each coefficient. A strength at which the weights
        have no solution gets NaN, and a warning.

    Examples
    --------
    >>> result = ipt("IQ ~ 1", card, balance="educ + lwage").fit()
    >>> result.sensitivity("IQ", [-0.05, 0, 0.05]).params.Intercept.round(1).tolist()
    [96.7, 99.6, 102.5]
    """

    def __init__(self, departures: Departures, variable: str, strengths: Array) -> None:
        self._departures, self._variable = departures, variable
        self._known: dict[float, Array] = {}
        self._failures: dict[float, str] = {}
        self._names, index = departures.fit.estimator.names, pd.Index(strengths, name="strength")
        for doubt in departures.doubts:
            warn(doubt, InputWarning)
        found = np.array([self._at(strength) for strength in strengths])
        self.params, self.bse = (pd.DataFrame(found[:, j], index, self._names) for j in range(2))
        if len(failed := strengths[np.isnan(found[:, 0, 0])]):
            listed = ", ".join(f"{each:g}" for each in failed)
            warn(
                f"The weights have no solution at strength {listed}. At {min(failed, key=abs):g}: "
                f"{self._failures[min(failed, key=abs)]}",
                InferenceWarning,
            )
        if np.nanmax(np.abs(strengths)) * departures.spread > STRONGEST:
            warn(
                f"Beyond ±{STRONGEST / departures.spread:.2g}, one standard deviation of the "
                f"variable multiplies the odds by more than {np.exp(STRONGEST):.0f}. A few "
                "extreme rows then stand in for all that are missing, so the estimates move too "
                "little and the intervals are too narrow.",
                InferenceWarning,
            )

    def __repr__(self) -> str:
        return (
            "Estimates with the odds of "
            f"being missing times exp(strength × {self._variable})\n{self.params}"
        )

    def _at(self, strength: float) -> Array:
        """The estimates, their errors and their degrees of freedom."""
        if strength not in self._known:
            found = self._known[strength] = np.full((3, len(self._names)), np.nan)
            try:
                fit = self._departures.at(strength)
            except (ConvergenceError, OverlapError) as error:
                self._failures[strength] = str(error)
                return found
            covariance = fit.covariance()
            found[0], found[1] = fit.params, np.sqrt(covariance.matrix.diagonal())
            found[2] = np.inf if (df := fit.df(covariance)) is None else df
        return self._known[strength]

    def _interval(self, strength: float, term: str, alpha: float) -> Array:
        estimate, error, df = self._at(strength)[
            :, self._names.index(check_choice("term", term, self._names))
        ]
        reach = law(None if np.isinf(df) else df).isf(check_fraction("alpha", alpha) / 2) * error
        return estimate + np.array([-reach, 0, reach])

    def conf_int(self, term: str, alpha: float = 0.05) -> pd.DataFrame:
        """One coefficient's ``lower`` limit, ``estimate`` and ``upper`` limit at each strength.

        Examples
        --------
        >>> found = ipt("IQ ~ 1", card, balance="educ + lwage").fit().sensitivity("IQ", [0.05])
        >>> found.conf_int("Intercept").round(1).to_numpy().tolist()
        [[101.6, 102.5, 103.3]]
        """
        rows = [self._interval(strength, term, alpha) for strength in self.params.index]
        return pd.DataFrame(rows, self.params.index, ["lower", "estimate", "upper"])

    def tipping_point(
        self, term: str, alpha: float = 0.05, *, value: float = 0.0, on: str = "interval"
    ) -> float:
        """The strength nearest zero at which the verdict on a coefficient changes.

        It is found by refitting, between zero and the strengths given. If the verdict holds over
        all of them, it is NaN.

        Parameters
        ----------
        term : str
        alpha, value : float
            The level of the interval, and the value that it is compared with.
        on : {"interval", "estimate"}
            Whether an end of the interval, or the estimate itself, must reach `value`.

        Examples
        --------
        >>> found = ipt("IQ ~ 1", card, balance="educ + lwage").fit().sensitivity("IQ", [0.05])
        >>> round(found.tipping_point("Intercept", value=101), 3)
        0.011
        """
        ends = [0, 2] if check_choice("on", on, ("interval", "estimate")) == "interval" else [1]
        grid = np.union1d(self.params.dropna().index, [0.0])
        roots = []
        for end in ends:

            def gap(strength: float, end: int = end) -> float:
                return self._interval(strength, term, alpha)[end] - value

            gaps = np.array([gap(strength) for strength in grid])
            for j in np.flatnonzero(gaps[:-1] * gaps[1:] <= 0):
                roots.append(brentq(gap, grid[j], grid[j + 1], xtol=1e-7 * np.ptp(grid)))
        if not roots and self._failures:
            warn(
                "The verdict holds wherever there is a solution, but some strengths have none.",
                InferenceWarning,
            )
        return float(min(roots, key=abs, default=np.nan))

    def plot(self, term: str, alpha: float = 0.05, *, value: float = 0.0, ax: Any = None) -> Any:
        """A coefficient and its interval at each strength, with its tipping point. Returns the
        Figure.

        Examples
        --------
        >>> result = ipt("IQ ~ 1", card, balance="educ + lwage").fit()
        >>> figure = result.sensitivity("IQ", [-0.05, 0, 0.05]).plot("Intercept", value=101)
        """
        table, tip = self.conf_int(term, alpha), self.tipping_point(term, alpha, value=value)
        return plot_sensitivity(table.sort_index(), tip, value, alpha, (self._variable, term), ax)
