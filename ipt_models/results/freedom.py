"""The reference distribution of each estimate and contrast."""

from typing import Any

import numpy as np
from scipy import stats

from ..blocks.block import Array
from ..inference.corrections import kept_df
from .figures import Figures


def law(df: Any) -> Any:
    """Student's t, or the normal for None."""
    return stats.norm if df is None else stats.t(df)


def contrast_df(figures: Figures, df_params: Array, contrasts: Array) -> Array:
    """Small-sample degrees of freedom, for each of a stack of contrast matrices."""
    if (kept := figures.fourth_moments) is not None:
        return kept_df(kept.ways, contrasts @ kept.to_user)
    if figures.has_data:
        return figures.contrast_df(contrasts)
    # With many parameters and no rows left, the least among the coefficients involved.
    return np.where(contrasts.any(axis=1), df_params, df_params.max()).min(axis=1)
