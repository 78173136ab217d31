"""What results offer on the population's own scale."""

from typing import Any

import numpy as np
import pandas as pd

from ..data.binding import bind
from ..data.formula import parse_terms
from ..data.scope import Scope
from ..errors import DataError
from ..estimation.totals import totals
from ..notes import InferenceWarning, InputWarning, warn
from .figures import Figures


class PopulationResults:
    _figures: Figures
    weights: Any

    @property
    def expansion_weights(self) -> Any:
        """``weights`` times the population's size: ``size=``, the counts among the targets, or
        else the sampling weights' total over the target."""
        if (weights := self.weights) is None:
            return None
        if isinstance(size := self._figures.population, str):
            raise DataError(size)
        return weights * size

    def totals(self, terms: str) -> pd.DataFrame:
        """Population totals, within any ``domain``, under :attr:`expansion_weights`.

        Parameters
        ----------
        terms : str
            A right-hand formula. A factor gives a count for each level.

        Returns
        -------
        DataFrame
            A row for each column of the terms, with its ``total`` and ``se``. Under ``use_t`` or
            ``"small_sample"`` there is also ``df``.

        Examples
        --------
        >>> result = calibrate("~ 1", card, targets={"educ": 13}, size=10_000).fit()
        >>> result.totals("educ").total.round().tolist()
        [130000.0]
        """
        fit = self._figures.fit
        samples = fit.estimator.dataset.samples
        if len(samples) > 1 or len(fit.estimator.problem.arms) > 1:
            raise DataError("totals() is for one sample with one arm, as in calibrate() or ipt().")
        unweighted = (
            fit.estimator.size is None and fit.estimator.dataset.layout.samples[0].weights is None
        )
        if unweighted and fit.dependence.populations is not None:
            warn(
                "With no weights= these are the sample's totals. fpc does not set the weights.",
                InputWarning,
            )
        names, estimates, covariance = totals(
            fit, bind(parse_terms("terms", terms), samples, Scope.of_caller())
        )
        for doubt in covariance.doubts:
            warn(doubt, InferenceWarning)
        table = pd.DataFrame(
            {"total": estimates, "se": np.sqrt(covariance.matrix.diagonal())}, names
        )
        if (df := fit.df(covariance)) is not None:
            table["df"] = df
        return table
