"""Cases and contaminated controls."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import ipt_models as im

from ..support import assert_matches_stack, design, make_data, times


@pytest.mark.parametrize(("link", "chance"), [("logit", expit), ("probit", stats.norm.cdf)])
def test_it_equals_its_dense_stack(link, chance):
    cases, everyone = make_data(900, 1).query("d == 1"), make_data(700, 2)
    both = pd.concat([cases, everyone])
    x, case = design(both, "x", "z"), np.arange(len(both)) < len(cases)

    def moments(theta):
        fitted = np.where(case, 0.5 * theta[0], -chance(x @ theta[1:]))
        return times(both.w, np.column_stack([np.where(case, theta[0], -1), times(fitted, x)]))

    result = im.case_control(
        "~ x + z", cases, everyone, prevalence=0.5, link=link, weights="w"
    ).fit()
    assert_matches_stack(result, moments, [1.0], leverage=False)
    loaded = pickle.loads(pickle.dumps(result))
    assert np.average(loaded.predict(everyone), weights=everyone.w) == pytest.approx(0.5)
    assert "Case-Control Results" in str(loaded.summary()) and not hasattr(result, "resid")


def test_a_factor_gives_bayes_rule(data):
    cases = data.query("d == 1")
    result = im.case_control("~ region", cases, data, prevalence=data.d.mean()).fit("small_sample")
    np.testing.assert_allclose(result.predict(data), data.groupby("region").d.transform("mean"))


def test_an_impossible_prevalence_is_named(data):
    with pytest.raises(im.ConvergenceError, match=r"prevalence of 0\.95"):
        im.case_control("~ x", data.query("d == 1"), data, prevalence=0.95).fit()
    with pytest.raises(im.DataError, match="have gaps"):
        im.case_control("~ gappy", data, data, prevalence=0.5)
