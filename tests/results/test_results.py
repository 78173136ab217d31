"""What a statsmodels user expects of a result, checked against statsmodels' own."""

import csv
import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import ipt_models as im

FORMULA = "y ~ x*d + region"


@pytest.fixture(params=[False, True], ids=["normal", "t"])
def pair(request, data):
    """With nothing missing, ours and statsmodels' are the same fit."""
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data.cluster}, "use_t": request.param}
    return im.ipt(FORMULA, data, balance="z").fit(**options), smf.ols(FORMULA, data).fit(**options)


def test_attributes(pair):
    ours, theirs = pair
    for name in ("params", "bse", "tvalues", "pvalues", "resid", "fittedvalues"):
        pd.testing.assert_series_equal(getattr(ours, name), getattr(theirs, name))
    for name in ("conf_int", "cov_params"):
        pd.testing.assert_frame_equal(getattr(ours, name)(), getattr(theirs, name)())
    assert (ours.nobs, ours.df_resid, ours.df_model) == (
        theirs.nobs,
        theirs.df_resid,
        theirs.df_model,
    )
    np.testing.assert_array_equal(ours.model.exog, theirs.model.exog)
    np.testing.assert_array_equal(ours.model.endog, theirs.model.endog)
    assert ours.cov_params(column="x") == pytest.approx(ours.bse.x**2)
    assert ours.cov_params(column=[0, 3]).equals(ours.cov_params().iloc[[0, 3], [0, 3]])
    assert {"params", "weights", "bootstrap"} <= set(dir(ours))


def test_tests(pair):
    ours, theirs = pair
    hypothesis = "x = 1, region[T.west] = x:d"
    for name, options in (("t_test", {}), ("f_test", {}), ("wald_test", {"scalar": True})):
        first, second = (
            getattr(ours, name)(hypothesis),
            getattr(theirs, name)(hypothesis, **options),
        )
        np.testing.assert_allclose(
            [first.statistic, first.pvalue], [second.statistic, second.pvalue]
        )
    options = {"combine_terms": ["x"], "scalar": True}
    first, second = (each.wald_test_terms(**options).table for each in pair)
    pd.testing.assert_frame_equal(first, second, check_dtype=False)
    pd.testing.assert_frame_equal(*(each.t_test_pairwise("region").result_frame for each in pair))


def test_a_joint_test_does_not_depend_on_units(data):
    tests = [
        im.ipt("gappy ~ x + z", data.assign(x=data.x * scale), balance="z")
        .fit()
        .wald_test("x = 0, z = 0")
        for scale in (1, 1e9)
    ]
    assert tests[0].statistic == pytest.approx(tests[1].statistic)


def test_predictions(pair, data):
    ours, theirs = pair
    new = data[10:20].assign(region="west")
    pd.testing.assert_series_equal(ours.predict(new), theirs.predict(new))
    for arguments in ((new,), ()):
        table = ours.get_prediction(*arguments).summary_frame()
        # Its intervals use df_resid here, though its conf_int uses the number of clusters.
        columns = table.columns[:2] if ours.use_t else table.columns
        expected = theirs.get_prediction(*arguments).summary_frame()
        np.testing.assert_allclose(table[columns], expected[columns])
    assert ours.predict(new.assign(x=new.x.where(new.index > 11))).isna().sum() == 2
    assert ours.predict({"x": 0, "d": 0, "region": "east"}).item() == pytest.approx(
        ours.params.Intercept
    )
    with pytest.raises(im.DataError, match="did not see: 'moon'"):
        ours.predict(new.assign(region="moon"))


def test_glm_predictions_and_offsets(data):
    ours = im.ipt("count ~ x", data, balance="z", family="poisson", offset=data.g).fit()
    theirs = smf.glm("count ~ x", data, family=sm.families.Poisson(), offset=data.g).fit(
        cov_type="HC0", tol=1e-13
    )
    tables = (
        each.get_prediction(data, offset=data.g.to_numpy()).summary_frame()
        for each in (ours, theirs)
    )
    np.testing.assert_allclose(*tables, rtol=1e-6)
    with pytest.raises(im.DataError, match="has an offset"):
        ours.predict(data)


def test_nonlinear_test(data):
    result = im.ate("y ~ d", data, balance="x").fit()
    (a, b), covariance = result.params, result.cov_params().to_numpy()
    gradient = np.array([-b / a**2, 1 / a])
    for function in (
        (lambda p: p["d"] / p["Intercept"], lambda p: p[1] / p[0])
        if pd.__version__ >= "3"
        else (lambda p: p.d / p.Intercept,)
    ):
        test = result.nonlinear_test(function, value=1)
        np.testing.assert_allclose(
            [test.effect, test.sd], [[b / a], [np.sqrt(gradient @ covariance @ gradient)]]
        )
        np.testing.assert_allclose(test.tvalue, (test.effect - 1) / test.sd)
        assert test.conf_int()[0, 0] < b / a < test.conf_int()[0, 1]


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_first_stage_is_in_the_users_units(data, link):
    data["seen"] = data.seen.astype(int)
    result = im.ipw("gappy ~ 1", data, balance="age + I(age**2) + region", link=link).fit()
    peer = getattr(smf, link)("seen ~ age + I(age**2) + region", data).fit(disp=0, cov_type="HC0")
    first = result.first_stage
    np.testing.assert_allclose([first.params, first.bse], [peer.params, peer.bse], rtol=1e-6)
    np.testing.assert_allclose(result.propensity, peer.predict(), rtol=1e-7)
    assert "I(age ** 2)" in str(first.summary())


def test_each_arms_tilt_gives_its_propensity(data):
    result = im.ate("y ~ d", data, balance="x", link="cloglog").fit()
    own = np.where(data.d, result.propensity, 1 - result.propensity)
    np.testing.assert_allclose(result.weights, 1 / own / len(data))
    intercept, slope = result.first_stage["tilt (control)"].params
    np.testing.assert_allclose(
        own[data.d == 0], np.exp(-np.exp(intercept + slope * data.x[data.d == 0]))
    )


def test_every_function_has_every_report(data, call):
    result = call(data, "x + z", weights="w").fit("cluster", {"groups": "cluster"})
    text = str(result.summary())
    for words in (
        "Method:",
        "No. Observations:",
        "600",
        "Complete rows:",
        "Eff",
        "Clusters:",
        "Largest imbalance:",
    ):
        assert words in text
    for report in (result.summary(), result.summary2(), result.first_stage.summary()):
        assert "Intercept" in report.as_text()
        assert "<table" in report.as_html() and r"\begin{tabular}" in report.as_latex()
    assert result._repr_html_() == result.summary().as_html()
    assert result.propensity is None or np.nanmax(np.abs(result.propensity - 0.5)) < 0.5


def test_notes_on_small_samples_and_negative_weights(data):
    data["gappy"] = data.gappy.where(data.x > 1)
    text = str(im.impute("gappy ~ 1", data, balance="x").fit().summary())
    assert "Negative weights" in text and "is small" in text


def test_labels_stay_text(data):
    label = "<b>R&D_50%</b>"
    result = im.IPT(
        data.gappy.rename("=1+1"), data[["x"]].rename(columns={"x": label}), data.z.rename(label)
    ).fit()
    reports = [result.summary(), result.first_stage.summary(), im.compare({label: result})]
    reports.append(result.bootstrap(5, seed=0).summary())
    for report in (*reports, result.summary2()):
        assert (
            "&lt;b&gt;R&amp;D_50%&lt;/b&gt;" in report.as_html() and "<b>" not in report.as_html()
        )
        assert r"$<$b$>$R\&D\_50\%$<$/b$>$" in report.as_latex()
    cells = [cell for row in csv.reader(io.StringIO(result.summary().as_csv())) for cell in row]
    assert label in cells and "'=1+1" in cells


def test_compare(data):
    ours = im.ipt("gappy ~ x", data, balance="z").fit()
    text = im.compare(
        {"OLS": smf.ols("gappy ~ x + d", data).fit(), "IPT": ours}, stars=True
    ).as_text()
    assert f"{ours.params.x:.4f}***" in text and f"({ours.bse.x:.4f})" in text
    assert text.index("OLS") < text.index("IPT") and "\nd " in text


def test_predicting_a_category_that_comes_as_a_number(data):
    data["level"] = pd.Categorical(data.level, [2, 1, 0])
    result = im.ipt("y ~ level", data, balance="x").fit()
    assert result.predict({"level": [0]}).item() == pytest.approx(data.y[data.level == 0].mean())
