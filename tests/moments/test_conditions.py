"""Every moment against a peer, and under every method against the dense stack."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS
from scipy.optimize import linprog
from scipy.special import expit

import ipt_models as im
from ipt_models import DataError, Moment

from ..support import METHODS, assert_matches_stack, assert_same, design, make_data, times

LINKS = sm.families.links
FAMILIES = {
    "binomial": ("binary", "binomial"),
    "probit": ("binary", sm.families.Binomial(LINKS.Probit())),
    "cloglog": ("binary", sm.families.Binomial(LINKS.CLogLog())),
    "poisson": ("count", "poisson"),
    "gamma": ("positive", "gamma"),
    "log gamma": ("positive", sm.families.Gamma(LINKS.Log())),
    "log gaussian": ("positive", sm.families.Gaussian(LINKS.Log())),
    "negative binomial": ("count", sm.families.NegativeBinomial(alpha=0.5)),
    "gaussian": ("y", "gaussian"),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", FAMILIES)
def test_with_nothing_missing_a_glm_is_statsmodels(data, name, method):
    outcome, family = FAMILIES[name]
    data["shift"] = 0.05 * data.other
    result = getattr(im, method)(
        f"{outcome} ~ x + d", data, balance="z", family=family, offset="shift"
    ).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        family = getattr(sm.families, family.title())() if isinstance(family, str) else family
        model = smf.glm(f"{outcome} ~ x + d", data, family=family, offset=data["shift"])
        peer = model.fit(
            start_params=model.fit().params, method="newton", tol=1e-13, cov_type="HC0"
        )
    assert_same(result, peer, 1e-7)
    np.testing.assert_allclose(result.predict(data), peer.fittedvalues, rtol=1e-7)
    np.testing.assert_allclose(result.resid, peer.resid_response, atol=1e-7)


def test_with_nothing_missing_iv_is_linearmodels(data):
    result = im.ipt("y ~ x + endogenous", data, balance="z", instruments="x + instrument").fit()
    peer = IV2SLS.from_formula("y ~ 1 + x + [endogenous ~ instrument]", data).fit()
    np.testing.assert_allclose(
        [result.params, result.bse], [peer.params, peer.std_errors], rtol=1e-9
    )


def scores(data):
    """Each model's options, and its moment written out."""
    x, z = design(data, "endogenous"), design(data, "instrument")
    return {
        "logit": ("binary", {"family": "binomial"}, lambda b: times(data.binary - expit(x @ b), x)),
        "poisson": (
            "count",
            {"family": "poisson", "offset": "g"},
            lambda b: times(data["count"] - np.exp(x @ b + data.g), x),
        ),
        "gamma": (
            "positive",
            {"family": sm.families.Gamma(LINKS.Log())},
            lambda b: times(data.positive * np.exp(-x @ b) - 1, x),
        ),
        "iv": ("y", {"instruments": "instrument"}, lambda b: times(data.y - x @ b, z)),
    }


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["logit", "poisson", "gamma", "iv"])
def test_a_missing_regressor_under_every_method(data, name, method):
    outcome, options, psi = scores(data)[name]
    t, seen = design(data, "x", "z"), data.seen.to_numpy()

    def moments(theta):
        p, fitted = expit(t @ theta[:3]), t @ theta[3:6]
        first = times(seen / p - 1 if method == "ipt" else seen - p, t)
        w = seen / p * (method != "impute") - seen * fitted * (method in ("aipw", "impute"))
        second = times(w - 1, t) if method in ("aipw", "impute") else 0 * t + theta[3:6]
        return np.hstack([first, second, times(w, psi(theta[6:]))])

    gappy = data.assign(endogenous=data.endogenous.where(seen))
    result = getattr(im, method)(f"{outcome} ~ endogenous", gappy, balance="x + z", **options).fit()
    assert_matches_stack(result, moments, [0] * 6)


def poisson_score(rows, params):
    x = design(rows, "x")
    return times(rows["count"] - np.exp(x @ params), x)


def poisson_jacobian(rows, params):
    x = design(rows, "x")
    return -np.einsum("i,ij,ik->ijk", np.exp(x @ params), x, x)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("jacobian", [None, poisson_jacobian])
@pytest.mark.parametrize("scale", [1, 1e7, 1e-7])
def test_a_users_moment_equals_the_built_in_one(data, method, jacobian, scale):
    data = data.assign(x=data.x * scale, count=data["count"] * 1000)
    options, function = {"balance": "z", "observed": "seen", "weights": "w"}, getattr(im, method)
    own = function(Moment(poisson_score, {"a": 0, "b": 0}, jacobian), data, **options).fit()
    assert_same(own, function("count ~ x", data, family="poisson", **options).fit())
    assert list(own.params.index) == ["a", "b"]


@pytest.mark.parametrize("method", [*METHODS, "ast"])
@pytest.mark.parametrize("variance", ["stacked", "known_weights"])
def test_a_separable_moment_equals_the_formula(data, method, variance):
    difference = im.SeparableMoment(lambda r, p: r.y, lambda r, p: r.y + p[0], {"d": 0})
    options = {"balance": "x + z", "method": method, "weights": "w", "treatment": "d"}
    own, formula = (
        im.att(m, data, **options).fit(variance=variance) for m in (difference, "y ~ d")
    )
    assert (own.params.d, own.bse.d) == pytest.approx((formula.params.d, formula.bse.d), rel=1e-9)


@pytest.mark.parametrize(
    ("psi", "message"),
    [
        (lambda rows, p: np.ones((3, 2)), r"shape \(3, 2\)"),
        (lambda rows, p: rows.y - p[0], "1 columns for 2 parameters"),
        (lambda rows, p: np.column_stack([np.log(rows.y), rows.x]) - p, "NaN"),
        (lambda rows, p: np.column_stack([rows.y - rows.y.mean(), rows.x]) - p, "other rows"),
        (lambda rows, p: np.column_stack([rows.y, rows.x]) - p[0], "does not identify 'b'"),
        (lambda rows, p: "text", "not numbers"),
    ],
)
def test_faulty_moment_functions(data, psi, message):
    with pytest.raises(DataError, match=message):
        im.ipt(Moment(psi, {"a": 0, "b": 0}), data, balance="z", observed="seen").fit()


def test_a_wrong_jacobian_is_caught(data):
    moment = Moment(poisson_score, [0, 0], lambda rows, p: 1.1 * poisson_jacobian(rows, p))
    with pytest.raises(DataError, match="jacobian disagrees"):
        im.ipt(moment, data, balance="z", observed="seen").fit()


@pytest.mark.parametrize("start", [0.0, 1.5, 1.4321])
def test_a_step_function_never_gets_an_error_estimate(data, start):
    moment = Moment(lambda rows, p: (rows.y <= p[0]) - 0.5, {"median": start})
    with pytest.raises((DataError, im.ConvergenceError)):
        im.ipt(moment, data[["y", "z"]], balance="z").fit()


def test_a_moment_with_no_root(data):
    moment = Moment(lambda rows, p: rows.positive + p[0] ** 2, {"a": 1})
    with pytest.raises((DataError, im.ConvergenceError)):
        im.ipt(moment, data, balance="z", observed="seen").fit()


def test_a_moment_needs_observed_if_there_are_gaps(data):
    with pytest.raises(DataError, match="observed="):
        im.ipt(Moment(lambda rows, p: (rows.gappy > 0) - p[0], [0]), data, balance="z")


@pytest.mark.parametrize("family", ["binomial", FAMILIES["probit"][1], "poisson"])
def test_a_separated_glm_raises(data, family):
    data.loc[data.region == "west", "binary"] = 0
    with pytest.raises(im.ConvergenceError):
        im.ipt("binary ~ x + region", data, balance="z", family=family, observed="seen").fit()


def test_an_outcome_outside_the_family(data):
    with pytest.raises(DataError, match=r"within \[0, 1\]"):
        im.ipt("count ~ x", data, balance="z", family="binomial").fit()


@pytest.mark.parametrize("level", [0.1, 0.5, 0.93])
@pytest.mark.parametrize("n", [150, 3000])
def test_quantile_regression_solves_its_linear_program(level, n):
    data = make_data(n)
    result = im.ipt("gappy ~ x + d", data, balance="z", weights="w", quantile=level).fit()
    x, y, w = design(data, "x", "d"), data.y, result.weights * n
    whole = linprog(-y, A_eq=x.T, b_eq=[0, 0, 0], bounds=np.outer(w, [level - 1, level]))
    np.testing.assert_allclose(result.params, -whole.eqlin.marginals, rtol=1e-7)


@pytest.mark.parametrize("level", [0.25, 0.5])
def test_quantile_effects_are_differences_of_quantiles(data, level):
    """The treated arm's weights are equal, so its quantile may not be unique."""
    data = pd.concat([data[data.d == 1][:200], data[data.d == 0]])
    result = im.att("y ~ d", data, balance="x + z", quantile=level).fit()
    table = result.quantiles("y", [level]).iloc[0]
    assert table.treated == np.quantile(data.y[:200], level, method="inverted_cdf")
    assert (result.params.d, result.bse.d) == pytest.approx((table.difference, table.difference_se))


def test_quantile_errors_match_the_normal_closed_form():
    data = make_data(100_000)
    result = im.ipt("y ~ d + x + z", data, balance="x", quantile=0.5).fit()
    expected = np.sqrt(np.pi / 2) * smf.ols("y ~ d + x + z", data).fit().bse
    np.testing.assert_allclose(result.bse, expected, rtol=0.04)


def test_quantiles_with_negative_weights_or_ties_say_so(data):
    data["gappy"] = data.gappy.where(data.x > 0)
    with pytest.raises(DataError, match="negative weight"):
        im.impute("gappy ~ 1", data, balance="x", quantile=0.5).fit()
    with pytest.warns(UserWarning, match=r"Negative weights .* ill-defined"):
        im.impute("gappy ~ 1", data, balance="x").fit().quantiles("gappy", [0.5])
    with pytest.warns(UserWarning, match="tied"):
        im.ate("count ~ d", data, balance="x", quantile=0.5).fit()
