"""Ordinal, multinomial and count outcomes, marginal effects, and the rest of statsmodels'
surface."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit, softmax
from statsmodels.miscmodels.ordinal_model import OrderedModel

import ipt_models as im
from ipt_models import ConvergenceError, DataError, InputWarning

from ..support import assert_matches_stack, assert_same, design, solve_stack, times

CATEGORIES = ["ordinal", "multinomial"]


def test_with_nothing_missing_categories_are_statsmodels(data):
    ours = im.ipt("level ~ x + region", data, balance="z", family="ordinal").fit()
    peer = OrderedModel.from_formula("level ~ x + region", data, distr="logit").fit(
        method="newton", disp=0
    )
    thresholds = peer.model.transform_threshold_params(peer.params)[1:-1]
    np.testing.assert_allclose(ours.params, [*peer.params[:-2], *thresholds], atol=1e-6)
    np.testing.assert_allclose(ours.predict(data), peer.predict(data), atol=1e-6)
    assert list(ours.params.index[-2:]) == ["0|1", "1|2"]
    ours = im.ipt("level ~ x + region", data, balance="z", family="multinomial").fit()
    peer = smf.mnlogit("level ~ x + region", data).fit(disp=0, cov_type="HC0")
    np.testing.assert_allclose([ours.params, ours.bse], [peer.params.T.stack(), peer.bse.T.stack()])
    np.testing.assert_allclose(ours.fittedvalues, peer.predict())
    np.testing.assert_allclose(ours.get_margeff().margeff, peer.get_margeff().margeff)
    assert ours.wald_test_terms().table.df_constraint.tolist() == [2, 4, 2] and "2~x" in ours.params


@pytest.mark.parametrize("family", CATEGORIES)
def test_categories_match_their_dense_stack(data, family):
    t, x, rows = design(data, "x", "z"), design(data, "x", "d"), np.arange(600)

    def log_likelihood(params):
        if family == "multinomial":
            chances = softmax(np.column_stack([0 * rows, x @ params.reshape(2, 3).T]), axis=1)
        else:
            chances = np.diff(expit(params[2:] - x[:, 1:] @ params[:2, None]), prepend=0, append=1)
        return np.log(chances[rows, data.level])

    def moments(theta):
        # Differences of a high order, as the stack is differentiated again.
        w, params = data.seen / expit(t @ theta[:3]), theta[3:]
        score = [
            sum(c * log_likelihood(params + k * h) for k, c in ((1, 8), (-1, -8), (2, -1), (-2, 1)))
            / 24e-3
            for h in 2e-3 * np.eye(len(params))
        ]
        return times(data.w, np.hstack([times(w - 1, t), times(w, np.transpose(score))]))

    result = im.ipt(
        "level ~ x + d", data, balance="x + z", observed="seen", weights="w", family=family
    ).fit()
    assert_matches_stack(result, moments, [1, 0, 0])


@pytest.mark.parametrize("family", CATEGORIES)
def test_categories_work_everywhere(data, family):
    data["grade"] = pd.Categorical.from_codes(
        data.level.where(data.seen, -1), ["poor", "fair", "good"]
    )
    result = im.att("grade ~ d + x", data, balance="x + z", family=family, method="aipw").fit(
        "small_sample"
    )
    lazy = im.att(
        "grade ~ d + x", dd.from_pandas(data, 2), balance="x + z", family=family, method="aipw"
    )
    assert_same(lazy.fit("small_sample"), result)
    loaded = pickle.loads(pickle.dumps(result))
    pd.testing.assert_frame_equal(loaded.predict(data), result.predict(data))
    assert list(result.predict(data)) == ["poor", "fair", "good"] and not hasattr(result, "resid")
    assert str(loaded.summary(eform=True)) == str(result.summary(eform=True))
    np.testing.assert_allclose(result.get_margeff().margeff.sum(axis=1), 0, atol=1e-12)
    binary = im.ate("binary ~ d", data, balance="x", family=family).fit()
    assert binary.params.filter(like="d").item() == pytest.approx(
        im.ate("binary ~ d", data, balance="x", family="binomial").fit().params.d
    )


def test_faults_with_categories(data):
    with pytest.warns(InputWarning, match="east < north < west"):
        im.ipt("region ~ x", data, balance="z", family="ordinal")
    with pytest.raises(DataError, match="2 to 50 levels"):
        im.ipt("y ~ x", data, balance="z", family="multinomial")
    for family in CATEGORIES:
        with pytest.raises(ConvergenceError):
            im.ipt("level ~ I(level > 1)", data, balance="z", family=family).fit()


def test_ordinal_on_arrays(data):
    result = im.IPT(data.level, data[["x", "z"]], data.x, family="ordinal").fit()
    assert_same(result, im.ipt("level ~ x + z", data, balance="x", family="ordinal").fit())
    np.testing.assert_allclose(result.predict(data[["x", "z"]], which="cumprob").iloc[:, -1], 1)


@pytest.mark.parametrize(
    ("name", "family"),
    [
        ("poisson", sm.families.Poisson()),
        ("negativebinomial", sm.families.NegativeBinomial(alpha=1)),
    ],
)
def test_exposure(data, name, family):
    result = im.ipt("count ~ x", data, balance="z", family=name, exposure="w", offset="g").fit()
    peer = smf.glm("count ~ x", data, family=family, exposure=data.w, offset=data.g).fit(
        cov_type="HC0", tol=1e-13
    )
    assert_same(result, peer, 1e-6)
    np.testing.assert_allclose(result.predict(data), peer.fittedvalues, rtol=1e-6)
    np.testing.assert_allclose(result.predict(which="linear"), np.log(peer.fittedvalues), atol=1e-6)
    np.testing.assert_allclose(result.predict(data, exposure=1) * data.w, result.fittedvalues)
    with pytest.raises(DataError, match="must be positive"):
        im.ipt("count ~ x", data, balance="z", family=name, exposure="d")
    with pytest.raises(DataError, match="log link"):
        im.ipt("count ~ x", data, balance="z", exposure="w")


@pytest.mark.parametrize("left", ["count + age", "np.c_[count, age]"])
def test_successes_and_failures(data, left):
    result = im.ipt(f"{left} ~ x", data, balance="z", family="binomial").fit()
    peer = smf.glm("count + age ~ x", data, family=sm.families.Binomial()).fit(cov_type="HC0")
    assert_same(result, peer, 1e-6)
    np.testing.assert_allclose(
        result.resid, data["count"] / (data["count"] + data.age) - peer.mu, atol=1e-8
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"at": "mean"},
        {"at": "zero"},
        {"method": "eyex"},
        {"method": "eydx"},
        {"dummy": True, "count": True},
        {"atexog": {1: 0.5}},
    ],
)
def test_marginal_effects_with_nothing_missing(data, options):
    result = im.ipt("binary ~ x + d + age", data, balance="z", family="binomial").fit()
    peer = (
        smf.logit("binary ~ x + d + age", data).fit(disp=0, cov_type="HC0").get_margeff(**options)
    )
    effects = result.get_margeff(**options)
    np.testing.assert_allclose(effects.margeff, peer.margeff, rtol=1e-7)
    # statsmodels holds the regressors fixed.
    np.testing.assert_allclose(effects.margeff_se, peer.margeff_se, rtol=0.15)
    assert effects.summary_frame().shape == peer.summary_frame().shape


@pytest.mark.parametrize("at", ["overall", "mean"])
def test_marginal_effects_count_the_weights(data, at):
    t, x = design(data, "z", "binary"), design(data, "x")

    def slope(regressors, params):
        return params[1] * expit(regressors @ params) * expit(-regressors @ params)

    def moments(theta):
        w, params = data.seen / expit(t @ theta[:3]), theta[3:5]
        effect = slope(x if at == "overall" else np.array([1, theta[5]]), params)
        own = [
            *times(data.binary - expit(x @ params), x).T,
            data.x - theta[5],
            effect - theta[6] + 0 * w,
        ]
        return np.hstack([times(w - 1, t), times(w, np.transpose(own))])

    root, errors = solve_stack(moments, np.zeros(7))
    model = im.ipt("binary ~ x", data, balance="z + binary", observed="seen", family="binomial")
    effects = model.fit().get_margeff(at)
    np.testing.assert_allclose(
        [*effects.margeff, *effects.margeff_se], [root[6], errors[6]], rtol=1e-6
    )
    wider = [
        model.fit(kind, {"groups": "age"}).get_margeff(at).margeff_se
        for kind in ("HC3", "jackknife")
    ]
    np.testing.assert_allclose(*wider, rtol=0.03)


def test_marginal_effects_are_those_of_the_target(data):
    result = im.att("binary ~ d + x", data, balance="x", family="binomial").fit("small_sample")
    chances = result.predict(data[data.d == 1])
    effects = result.get_margeff()
    np.testing.assert_allclose(
        effects.margeff, result.params[1:] * (chances * (1 - chances)).mean()
    )
    assert "df" in str(effects.summary())
    with pytest.warns(InputWarning, match="'x' enter several columns"):
        im.att("y ~ d + x + I(x**2)", data, balance="x").fit().get_margeff()


def test_odds_ratios(data):
    result = im.ate("level ~ d", data, balance="x", family="ordinal").fit()
    lines = {
        line.split(",")[0]: line.split(",")[1:]
        for line in result.summary(eform=True).as_csv().splitlines()
    }
    ratio, error, *_, low, high = map(float, lines["d"])
    expected = [
        np.exp(result.params.d),
        np.exp(result.params.d) * result.bse.d,
        *np.exp(result.conf_int().loc["d"]),
    ]
    np.testing.assert_allclose([ratio, error, low, high], expected, atol=1e-3)
    assert lines[""][0] == "odds ratio" and float(lines["0|1"][0]) == round(result.params["0|1"], 4)


@pytest.mark.parametrize("formula", ["y ~ x + region", "y ~ 0 + x"])
def test_the_overall_test_and_r_squared(data, formula):
    result = im.ipt(formula, data, balance="z", weights="w").fit()
    peer = smf.wls(formula, data, weights=data.w).fit(cov_type="HC0")
    np.testing.assert_allclose(
        [result.fvalue, result.f_pvalue, result.rsquared],
        [peer.fvalue, peer.f_pvalue, peer.rsquared],
    )
    design = {"cov_type": "cluster", "groups": data.cluster}
    assert_same(result.get_robustcov_results(**design), peer.get_robustcov_results(**design))


def test_what_has_no_meaning_says_so(data, call):
    result = call(data, "x").fit()
    for name, advice in (
        ("llf", "wald_test"),
        ("aic", "no likelihood"),
        ("HC3_se", "get_robustcov_results"),
    ):
        with pytest.raises(AttributeError, match=advice):
            getattr(result, name)
    for arguments in ([result], [result, result]):
        with pytest.raises(AttributeError, match="wald_test_terms"):
            sm.stats.anova_lm(*arguments)
    assert all(hasattr(result, name) for name in dir(result) if name[0] != "_")


def test_a_name_that_starts_with_a_sign_is_not_arithmetic(data):
    data["level"] = data.level.map({0: -2, 1: -1, 2: 1})
    result = im.ate("level ~ d", data, balance="x", family="multinomial").fit()
    for name in ("-1~d", "1~d"):
        assert result.t_test(name).effect.item() == pytest.approx(result.params[name])


def test_a_multinomial_outcome_takes_its_reference_from_the_formula(data):
    usual, other = (
        im.ate(f"{outcome} ~ d", data, balance="x", family="multinomial").fit().params
        for outcome in ("region", "C(region, Treatment('west'))")
    )
    assert other["east~d"] == pytest.approx(-usual["west~d"])


def test_a_factor_in_place_of_the_intercept_changes_no_overall_figure(data):
    usual, full = (
        im.ipt(f"gappy ~ region + x{tail}", data, balance="z").fit() for tail in ("", " - 1")
    )
    for name in ("fvalue", "df_model", "rsquared_adj"):
        assert getattr(full, name) == pytest.approx(getattr(usual, name))
    with pytest.raises(im.DataError, match="reference"):
        full.get_margeff(dummy=True)


def test_atexog_is_in_the_treatments_own_codes(data):
    effects = [
        im.ate("binary ~ d + x", data.assign(d=data.d + low), balance="x", family="binomial")
        .fit()
        .get_margeff(atexog={"d": low})
        .margeff
        for low in (0, 1)
    ]
    np.testing.assert_allclose(*effects)
