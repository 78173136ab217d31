"""What results offer about the outcome model: predictions and marginal effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from ..data.scope import Scope
from ..errors import DataError, check_choice, check_fraction
from ..moments.linear import EXPOSURE, OFFSET
from ..notes import InputWarning, warn
from .figures import Figures
from .freedom import law
from .hypotheses import RawResults
from .margeff import MarginalEffects, marginal_effects
from .prediction import Prediction
from .predictor import NewRows, Predictor
from .standardised import margins_table


class PredictingResults:
    _results: RawResults
    _figures: Figures
    fittedvalues: Any

    def predict(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> Any:
        """The predicted mean of each row of new data, NaN where a regressor is missing.

        Parameters
        ----------
        exog : table, optional
            The formula's variables; with ``transform=False``, the design matrix. By default,
            the fitted values are returned.
        offset, exposure : str or array_like, optional
            Needed if the model has one and `exog` lacks its column.
        which : {"mean", "linear", "prob", "cumprob"}
            The mean, or the linear index behind it. For categories the mean is ``"prob"``, a column
            for each level; an ordinal model also has their running sum.

        Examples
        --------
        >>> result = ipt("lwage ~ IQ", card, balance="educ + lwage").fit()
        >>> result.predict({"IQ": [90, 110]}).round(2).tolist()
        [6.19, 6.34]
        """
        predictor = self._predictor()
        if exog is None and offset is None and exposure is None and which == "mean":
            return self.fittedvalues
        new = self._new_rows(exog, transform, offset, exposure, Scope.of_caller())
        values = predictor.predict(new, self._results.params, which)
        if new.labels is None:
            return values
        if values.ndim == 1:
            return pd.Series(values, index=new.labels)
        return pd.DataFrame(values, new.labels, (predictor.family.levels or [])[-values.shape[1] :])

    def get_prediction(
        self,
        exog: Any = None,
        transform: bool = True,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> Prediction:
        """As :meth:`predict`, with standard errors and intervals for the mean or the index.

        Examples
        --------
        >>> result = ipt("lwage ~ IQ", card, balance="educ + lwage").fit()
        >>> result.get_prediction({"IQ": [100]}).conf_int().round(2)
        array([[6.25, 6.28]])
        """
        predictor, raw = self._predictor(), self._results
        if predictor.family.categorical:
            raise DataError(
                "For categories, use predict() for probabilities, and get_margeff() for their "
                "changes with errors."
            )
        new = self._new_rows(exog, transform, offset, exposure, Scope.of_caller())
        rates = new.matrix[:, int(predictor.family.implies_constant) :]
        errors = np.sqrt(((rates @ raw.cov_params()) * rates).sum(axis=1).clip(0))
        index = predictor.indexes(new, raw.params)[:, 0]
        linear = check_choice("which", which, ("mean", "linear")) == "linear"
        return Prediction(
            index,
            errors,
            links.Identity() if linear else predictor.family.link,
            law(raw._df(rates)),
            new.labels,
        )

    def get_margeff(
        self,
        at: str = "overall",
        method: str = "dydx",
        atexog: Mapping[int | str, float] | None = None,
        dummy: bool = False,
        count: bool = False,
    ) -> MarginalEffects:
        """Marginal effects over the target population, with errors that count the estimated
        weights.

        They are averaged over the target's own rows if none has a gap, and otherwise over the
        weighted complete rows.

        Parameters
        ----------
        at : {"overall", "mean", "zero"}
            Average each row's effect, or take the effect at the regressors' means or at zero.
        method : {"dydx", "eyex", "dyex", "eydx"}
            The derivative, the elasticity, or either semi-elasticity.
        atexog : dict, optional
            Values at which to hold some regressors, by name or position.
        dummy, count : bool
            Take the change from 0 to 1 for dummies, and by one for counts, in place of a
            derivative.

        Examples
        --------
        >>> result = ipt("smsa ~ IQ + black", card, balance="smsa*black", family="binomial").fit()
        >>> result.get_margeff(dummy=True).summary_frame().iloc[:, :2].round(3)
               dy/dx  Std. Err.
        IQ     0.004      0.001
        black  0.044      0.022
        """
        effects, doubts = marginal_effects(self._figures.fit, at, method, atexog, dummy, count)
        for doubt in doubts:
            warn(doubt, InputWarning)
        return effects

    def margins(self, variable: str, alpha: float = 0.05) -> pd.DataFrame:
        """Mean predictions over the target population, with a variable set to each of its levels.

        Parameters
        ----------
        variable : str
            A column that the formula uses, usually the treatment.
        alpha : float

        Returns
        -------
        DataFrame
            A row for each level and, for two, the later's ``difference``, ``ratio`` and
            ``odds_ratio`` to the earlier. The ratios' intervals and tests are formed on the log
            scale; a ratio is NaN unless the means are positive, and an odds ratio unless they are
            below one too. The errors count the weights and the sampling of the target.

        Examples
        --------
        >>> result = ate("smsa ~ nearc4", card, balance="black + south", family="binomial").fit()
        >>> result.margins("nearc4").estimate.round(2).tolist()
        [0.5, 0.82, 0.32, 1.64, 4.45]
        """
        return margins_table(self._figures.fit, variable, check_fraction("alpha", alpha))

    def _predictor(self) -> Predictor:
        if self._results.model.predictor is None:
            raise DataError("A model with no formula for its outcome has nothing to predict.")
        return self._results.model.predictor

    def _new_rows(
        self, exog: Any, transform: bool, offset: Any, exposure: Any, scope: Scope
    ) -> NewRows:
        given = {OFFSET: offset, EXPOSURE: exposure}
        if exog is None:
            (exog, given), transform = self._results.model.own_rows(given), False
        return self._predictor().rows_of(exog, transform, given, scope)
