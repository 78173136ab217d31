"""Predicted means with their errors."""

from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Array
from ..errors import check_fraction


class Prediction:
    """Predicted means with delta-method errors, as statsmodels' ``get_prediction`` returns.

    Attributes
    ----------
    predicted_mean, se_mean : ndarray
        Also under the names ``predicted`` and ``se``.

    Examples
    --------
    >>> result = ipt("lwage ~ IQ", card, balance="educ + lwage").fit()
    >>> result.get_prediction({"IQ": [90, 110]}).summary_frame().round(2)
       mean  mean_se  mean_ci_lower  mean_ci_upper
    0  6.19     0.01           6.17           6.21
    1  6.34     0.01           6.32           6.36
    """

    def __init__(self, index: Array, errors: Array, link: Any, law: Any, labels: Any) -> None:
        self._index, self._errors, self._law, self.row_labels = index, errors, law, labels
        self._mean = (lambda values: values) if link is None else link.inverse
        with np.errstate(all="ignore"):
            self.predicted_mean = self.predicted = self._mean(index)
            rate = 1.0 if link is None else np.abs(link.inverse_deriv(index))
        self.se_mean = self.se = rate * errors
        self.var_pred_mean = self.se_mean**2

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Intervals for the mean, carried over from the linear index."""
        reach = self._law.isf(check_fraction("alpha", alpha) / 2) * self._errors
        with np.errstate(all="ignore"):
            ends = [self._mean(self._index - reach), self._mean(self._index + reach)]
        return np.sort(np.column_stack(ends), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The means, their errors and their intervals."""
        table = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        columns = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(table, index=self.row_labels, columns=columns)
