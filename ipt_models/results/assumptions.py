"""What results offer about the assumptions that no data can test."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..data.binding import bind_variable
from ..data.formula import Formula
from ..data.scope import Scope
from ..diagnostics.distributions import as_points
from ..errors import DataError, check_fraction
from ..estimation.confounding import HiddenConfounding
from ..estimation.departures import Departures
from .figures import Figures
from .freedom import law
from .sensitivity import Sensitivity


class SensitiveResults:
    _figures: Figures

    def sensitivity(self, variable: str | Sequence[str | None], strengths: Any) -> Sensitivity:
        """Refit a tilt with the odds of being missing times exp(strength × variable).

        Parameters
        ----------
        variable : str or list of str
            A column or an expression that the complete rows have, usually the outcome. For one arm
            only, use a product such as ``"y * treat"``. Under dropout, give one for each step, or
            None to leave it at random.
        strengths : array_like
            In log odds for each unit of the variable. Zero is the fit itself, and a positive
            strength says that the missing values are larger.

        Examples
        --------
        >>> result = ipt("IQ ~ 1", card, balance="educ + lwage").fit()
        >>> result.sensitivity("IQ", [-0.05, 0]).bse.shape
        (2, 1)
        """
        fit, scope = self._figures.fit, Scope.of_caller()
        given: list[Any] = list(variable) if isinstance(variable, list | tuple) else [variable]
        if not (any(given) and all(isinstance(each, str | None) for each in given)):
            raise DataError("variable must be a column's name or an expression, or a list of them.")
        if not np.isfinite(strengths := as_points("strengths", strengths)).all():
            raise DataError("strengths must be finite.")
        samples = fit.estimator.dataset.samples
        if len(samples) > 1:
            raise DataError("sensitivity() is for gaps in one sample.")
        formulas = [text and Formula.of(bind_variable(text, samples[0], scope)) for text in given]
        return Sensitivity(Departures(fit, formulas), ", ".join(filter(None, given)), strengths)

    def confounding_bounds(self, factors: Any, alpha: float = 0.05) -> pd.DataFrame:
        """Sharp bounds on the effect in ``"y ~ treat"``, if a confounder is hidden.

        Parameters
        ----------
        factors : array_like
            Each is a Λ ≥ 1: the most by which what is hidden may multiply or divide a row's odds
            of being in its arm. If outcomes have gaps, these are its odds of being complete too.
        alpha : float
            Each bound's outer limit is at level alpha/2, so Λ = 1 gives the usual interval.

        Returns
        -------
        DataFrame
            A row for each factor: ``lower`` and ``upper``, their errors ``lower_se`` and
            ``upper_se``, and the confidence limits ``ci_lower`` and ``ci_upper``.

        Examples
        --------
        >>> result = att("lwage ~ black", card, balance="educ + age + south").fit()
        >>> result.confounding_bounds([1, 2])[["lower", "upper"]].round(2)
                lower  upper
        factor
        1.0     -0.19  -0.19
        2.0     -0.39   0.02
        """
        factors, alpha = as_points("factors", factors), check_fraction("alpha", alpha)
        if not ((factors >= 1) & np.isfinite(factors)).all():
            raise DataError(
                f"Each factor must be finite and at least 1, unlike {factors.tolist()}."
            )
        hidden, rows = HiddenConfounding(self._figures.fit), []
        for factor in factors:
            bounds, covariance = hidden.at(factor)
            errors = np.sqrt(covariance.matrix.diagonal())
            reach = law(self._figures.fit.df(covariance)).isf(alpha / 2) * errors
            rows.append([*bounds, *errors, *(bounds + reach * [-1, 1])])
        columns = ["lower", "upper", "lower_se", "upper_se", "ci_lower", "ci_upper"]
        return pd.DataFrame(rows, pd.Index(factors, name="factor"), columns)
