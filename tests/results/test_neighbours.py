"""The packages that people pass statsmodels results to, under either formula engine."""

import maketables
import marginaleffects
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

import ipt_models as im


@pytest.fixture(params=["patsy", "formulaic"], autouse=True)
def engine(request, monkeypatch):
    if hasattr(statsmodels.formula, "options"):
        monkeypatch.setattr(statsmodels.formula.options, "formula_engine", request.param)
    elif request.param != "patsy":
        pytest.skip("statsmodels 0.14 has only patsy")


@pytest.fixture
def results(data):
    mean = im.Moment(lambda rows, params: rows.gappy - params[0], {"Intercept": 0})
    return [
        im.ipt("gappy ~ x + region", data, balance="z").fit(),
        im.att("y ~ d", data, balance="z").fit(),
        im.aipw(mean, data, balance="z", observed="seen").fit(),
    ]


@pytest.mark.parametrize(
    "render",
    [
        lambda results: summary_col(results, float_format="%.3f").as_text(),
        lambda results: Stargazer(results).render_html(),
        lambda results: Stargazer(results).render_latex(),
        lambda results: maketables.ETable(results).make(type="tex"),
    ],
)
def test_tables(results, render):
    text = render(results)
    for result in results:
        assert f"{result.params.iloc[-1]:.3f}" in text and f"{result.bse.iloc[-1]:.3f}" in text
    assert "nan" not in text


def test_tests_of_terms(results):
    result = results[0]
    joint = result.wald_test("region[T.north] = 0, region[T.west] = 0").statistic
    assert result.wald_test_terms().table.statistic["region"] == pytest.approx(joint)
    assert (
        result.t_test_pairwise("region").result_frame.coef.iloc[0]
        == result.params["region[T.north]"]
    )


def test_marginal_effects_average_over_complete_cases(data):
    data["x"] = data.x.where(data.seen)
    result = im.ipt("binary ~ x + z", data, balance="z + binary", family="binomial").fit()
    slopes = marginaleffects.avg_slopes(result, variables="x")
    fitted = result.fittedvalues
    assert slopes["estimate"][0] == pytest.approx(
        (fitted * (1 - fitted)).mean() * result.params.x, rel=1e-5
    )
    weighted = marginaleffects.avg_slopes(
        result, variables="x", newdata=data.assign(v=result.weights)[data.seen], wts="v"
    )
    expected = result.weights[data.seen] @ (fitted * (1 - fitted)) * result.params.x
    assert weighted["estimate"][0] == pytest.approx(expected, rel=1e-5)


def test_marginal_predictions_keep_the_fits_transforms(data):
    data["d"] += 1
    result = im.ate("y ~ d + standardize(x)", data, balance="z").fit()
    new = pd.DataFrame({"d": [1, 2], "x": [2.0, 3.0], "y": 0.0})
    found, expected = marginaleffects.predictions(result, newdata=new), result.get_prediction(new)
    np.testing.assert_allclose(found["estimate"], expected.predicted_mean)
    np.testing.assert_allclose(found["std_error"], expected.se_mean, rtol=1e-5)
