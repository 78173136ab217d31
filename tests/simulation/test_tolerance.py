"""Where exact balance often fails, AIPW with a tolerance covers and the plain tilt does not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from joblib import Parallel, delayed
from scipy.special import expit

import ipt_models as im

pytestmark = pytest.mark.simulation
ROWS, TERMS, DRAWS = 200, 12, 600


def one_draw(seed):
    """The tolerance is 0.1, or the error's if that cannot be met. The effect is 1."""
    random = np.random.default_rng(seed)
    data = pd.DataFrame(random.normal(size=(ROWS, TERMS))).add_prefix("x")
    terms, index = " + ".join(data), data.sum(axis=1) / np.sqrt(TERMS)
    data["d"] = (random.random(ROWS) < expit(1.8 * index)).astype(int)
    data["y"] = data.d + index + random.normal(size=ROWS)

    def fit(**options):
        with warnings.catch_warnings(action="ignore", category=im.InferenceWarning):
            low, high = (
                im.att("y ~ d", data, balance=terms, **options)
                .fit("small_sample")
                .conf_int()
                .loc["d"]
            )
        return low < 1 < high

    try:
        exact, tolerance = fit(), 0.1
    except im.OverlapError as error:
        exact, tolerance = np.nan, max(0.1, error.tolerance)
    return exact, fit(tolerance=tolerance), fit(tolerance=tolerance, method="aipw")


def test_aipw_with_a_tolerance_covers():
    found = pd.DataFrame(Parallel(2)(map(delayed(one_draw), range(DRAWS))), dtype=float)
    assert found[0].isna().mean() > 0.25
    assert abs(found[2].mean() - 0.95) < 3 * np.sqrt(0.95 * 0.05 / DRAWS)
    assert found[1].mean() < 0.9
