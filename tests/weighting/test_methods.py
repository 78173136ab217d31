"""Each method against its equations, written out densely and differentiated numerically."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.special import expit, softmax

import ipt_models as im
from ipt_models.weighting.links import LINKS, as_link

from ..support import (
    METHODS,
    assert_matches_stack,
    assert_same,
    design,
    make_data,
    numerical_jacobian,
    times,
)

LAWS = {
    "logit": stats.logistic,
    "probit": stats.norm,
    "cloglog": stats.gumbel_l,
    "cauchit": stats.cauchy,
    "linear": stats.uniform(-9, 20),
}


def law(link):
    """G and G′."""
    if link == "linear":
        return (lambda v: v), np.ones_like
    return LAWS[link].cdf, LAWS[link].pdf


def score(link, outcome, r, coefs):
    cdf, pdf = law(link)
    p = cdf(r @ coefs)
    return times((outcome - p) * pdf(r @ coefs) / (p * (1 - p)), r)


def half(link, size):
    return [0.5 * (link == "linear")] + [0] * (size - 1)


@pytest.fixture
def data():
    """Bounded covariates, so that the linear link stays inside (0, 1)."""
    frame = make_data()
    return frame.assign(x=np.tanh(frame.x), z=np.tanh(frame.z))


def least_squares(data, weights, regressors, params, outcome="y"):
    return times(weights * (data[outcome] - regressors @ params), regressors)


@pytest.mark.parametrize("link", LINKS)
def test_link_derivatives(link):
    index = np.linspace(0.1, 0.9, 5) if link == "linear" else np.linspace(-3, 2, 7)
    for each in (LINKS[link], LINKS[link].flipped()):
        at = index if each is LINKS[link] else -index
        for function in (each.probability, each.odds_against, each.score):
            numerical = numerical_jacobian(lambda v, f=function: f(v)[0], at).diagonal()
            np.testing.assert_allclose(function(at)[1], numerical, rtol=1e-6)
        np.testing.assert_allclose(each.cdf(each.quantile(0.3)), 0.3)
    np.testing.assert_allclose(LINKS[link].cdf(index), law(link)[0](index))


@pytest.mark.parametrize("name", ["Logit", "Probit", "CLogLog", "Cauchy", "LogLog", "Log"])
def test_statsmodels_links(data, name):
    link = getattr(sm.families.links, name)()
    np.testing.assert_allclose(as_link(link).cdf(np.array([-0.4])), link.inverse(np.array([-0.4])))
    result = im.ipt("gappy ~ 1", data, balance="x + z", link=link).fit()
    fitted = link.inverse(design(data, "x", "z") @ result.first_stage.params)
    np.testing.assert_allclose(result.weights, data.seen / fitted / len(data), rtol=1e-9)


@pytest.mark.parametrize("link", LINKS)
def test_ipt(data, link):
    t, x = design(data, "x", "z"), design(data, "d")

    def moments(theta):
        w = data.seen / law(link)[0](t @ theta[:3])
        return times(data.w, np.hstack([times(w - 1, t), least_squares(data, w, x, theta[3:])]))

    model = im.ipt("gappy ~ d", data, balance="x", propensity="z", weights="w", link=link)
    result = model.fit("cluster", {"groups": "cluster", "use_correction": False})
    assert_matches_stack(result, moments, half(link, 3), data.cluster)


@pytest.mark.parametrize("link", LINKS)
def test_ipw(data, link):
    r, x = design(data, "z"), design(data, "d")

    def moments(theta):
        w = data.seen / law(link)[0](r @ theta[:2])
        parts = [score(link, data.seen, r, theta[:2]), least_squares(data, w, x, theta[2:])]
        return times(data.w, np.hstack(parts))

    result = im.ipw("gappy ~ d", data, balance="x", propensity="z", weights="w", link=link).fit()
    assert_matches_stack(result, moments, half(link, 2))


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize("variant", ["rrz", "newey", "hiw", "ctd"])
def test_aipw(data, variant, link):
    r, t, x = design(data, "z"), design(data, "x", "z"), design(data, "d")

    def moments(theta):
        p = law(link)[0](r @ theta[:2])
        omega = {"rrz": p, "newey": 1, "hiw": 1, "ctd": (1 - p) / p}[variant]
        nu, fitted = 1 if variant == "newey" else data.seen / p, t @ theta[2:5]
        parts = [
            score(link, data.seen, r, theta[:2]),
            times(data.seen / p - 1 - nu * omega * fitted, t),
            least_squares(data, data.seen / p * (1 - omega * fitted), x, theta[5:]),
        ]
        return times(data.w, np.hstack(parts))

    options = {"propensity": "z", "weights": "w", "link": link, "variant": variant}
    assert_matches_stack(
        im.aipw("gappy ~ d", data, balance="x + z", **options).fit(), moments, [0] * 5
    )


def test_imputation_is_the_mean_of_fitted_values(data):
    t = design(data, "x", "z")

    def moments(theta):
        parts = [least_squares(data, data.seen, t, theta[:3]), (t @ theta[:3] - theta[3])[:, None]]
        return times(data.w, np.hstack(parts))

    assert_matches_stack(
        im.impute("gappy ~ 1", data, balance="x + z", weights="w").fit(),
        moments,
        [0] * 3,
        leverage=False,
    )


def test_imputation_as_weights(data):
    t, x = design(data, "x", "z"), design(data, "x")

    def moments(theta):
        w = data.seen * (t @ theta[:3])
        return times(data.w, np.hstack([times(w - 1, t), times(w * (data.y - x @ theta[3:]), x)]))

    result = im.impute("gappy ~ x", data, balance="x + z", weights="w").fit()
    assert_matches_stack(result, moments, [1, 0, 0])


@pytest.mark.parametrize("method", ["ipw", "aipw"])
def test_known_propensity(data, method):
    data["p"] = expit(0.8 + 0.4 * data.x)
    t = design(data, "x")

    def moments(theta):
        fitted = t @ theta[:2] * (method == "aipw")
        mean = data.seen / data.p * (data.y - fitted - theta[2] * (method == "ipw"))
        mean += (fitted - theta[2]) * (method == "aipw")
        return np.column_stack([least_squares(data, data.seen, t, theta[:2]), mean])

    result = getattr(im, method)("gappy ~ 1", data, balance="x", known_propensity="p").fit()
    assert_matches_stack(result, moments, [0, 0], leverage=False)


@pytest.mark.parametrize("link", ["logit", "cloglog"])
@pytest.mark.parametrize("estimand", ["ate", "wate", "att", "atc"])
def test_tilted_effects(data, estimand, link):
    t, x, cdf = design(data, "x", "z"), design(data, "d", "age"), law(link)[0]
    g = {"ate": 1, "wate": data.g, "att": data.d, "atc": 1 - data.d}[estimand]

    def moments(theta):
        p, q = cdf(t @ theta[:3]), cdf(t @ theta[3:6])
        treated, control = data.d * g / p, (1 - data.d) * g / (1 - q)
        first, second = times(treated - g, t), times(control - g, t)
        # The target's own arm needs no tilt, so its coefficients are pinned at zero.
        if estimand == "att":
            treated, control = data.d, (1 - data.d) * q / (1 - q)
            first, second = 0 * t + theta[:3], times(control - g, t)
        if estimand == "atc":
            treated, control = data.d * (1 - p) / p, 1 - data.d
            first, second = times(treated - g, t), 0 * t + theta[3:6]
        final = least_squares(data, treated + control, x, theta[6:])
        return times(data.w, np.hstack([first, second, final]))

    options = {"target": "g"} if estimand == "wate" else {}
    model = getattr(im, estimand)(
        "y ~ d + age", data, balance="x + z", weights="w", link=link, **options
    )
    assert_matches_stack(model.fit(), moments, [0] * 6)


@pytest.mark.parametrize("link", LINKS)
def test_ast(data, link):
    """With t not spanning r, the Jacobian needs δ's part in the tilted indexes."""
    r, t, x, cdf = design(data, "z"), design(data, "x"), design(data, "d"), law(link)[0]

    def moments(theta):
        index = r @ theta[:2]
        p = cdf(index)
        study = data.d * p / cdf(index + t @ theta[2:4])
        auxiliary = (1 - data.d) * p / (1 - cdf(index + t @ theta[4:6]))
        parts = [score(link, data.d, r, theta[:2]), times(study - p, t), times(auxiliary - p, t)]
        return times(
            data.w, np.hstack([*parts, least_squares(data, study + auxiliary, x, theta[6:])])
        )

    model = im.att("y ~ d", data, balance="x", propensity="z", method="ast", weights="w", link=link)
    assert_matches_stack(model.fit(), moments, [*half(link, 2), 0, 0, 0, 0])


def test_doubly_robust_att(data):
    t = design(data, "x", "z")

    def moments(theta):
        odds, residual = np.exp(t @ theta[:3]), data.y - t @ theta[3:6]
        untreated = data.d * (t @ theta[3:6] - theta[6]) + (1 - data.d) * odds * residual
        parts = [score("logit", data.d, t, theta[:3]), times((1 - data.d) * residual, t)]
        return np.column_stack([*parts, untreated, data.d * (data.y - theta[6] - theta[7])])

    assert_matches_stack(
        im.att("y ~ d", data, balance="x + z", method="aipw").fit(),
        moments,
        [0] * 6,
        leverage=False,
    )


@pytest.mark.parametrize("estimand", ["ate", "att", "wate"])
def test_multinomial_weights(data, estimand):
    t, dummies = design(data, "x", "z"), np.eye(3)[data.level]
    x = np.column_stack([np.ones(len(data)), dummies[:, 1:]])

    def moments(theta):
        p = softmax(t @ np.r_[0, 0, 0, theta[:6]].reshape(3, 3).T, axis=1)
        g = {"ate": 1, "att": p[:, 2], "wate": 1 / (1 / p).sum(axis=1)}[estimand]
        parts = [times(dummies[:, j] - p[:, j], t) for j in (1, 2)]
        return np.hstack([*parts, least_squares(data, g / (p * dummies).sum(axis=1), x, theta[6:])])

    options = {"ate": {}, "att": {"focal": 2}, "wate": {"target": "overlap"}}[estimand]
    result = getattr(im, estimand)(
        "y ~ C(level)", data, balance="x + z", method="ipw", **options
    ).fit()
    assert_matches_stack(result, moments, [0] * 6)
    peer = sm.MNLogit(data.level, t).fit(disp=0, cov_type="HC0")
    np.testing.assert_allclose(
        result.first_stage.params, peer.params.to_numpy().ravel("F"), rtol=1e-7
    )
    np.testing.assert_allclose(result.first_stage.bse, peer.bse.to_numpy().ravel("F"), rtol=1e-6)


def test_missing_outcome_multiplies_the_propensities(data):
    t, x = design(data, "x"), design(data, "d")

    def moments(theta):
        p, seen = expit(t @ theta[:2]), expit(np.where(data.d, t @ theta[2:4], t @ theta[4:6]))
        parts = [
            times(data.d - p, t),
            *(times(arm * (data.seen - seen), t) for arm in (data.d, 1 - data.d)),
        ]
        w = data.seen / seen / np.where(data.d, p, 1 - p)
        return np.hstack([*parts, least_squares(data, w, x, theta[6:])])

    assert_matches_stack(
        im.ate("gappy ~ d", data, balance="x", method="ipw").fit(), moments, [0] * 6
    )


@pytest.mark.parametrize("method", METHODS)
def test_exact_balance(data, method):
    weights = getattr(im, method)("gappy ~ 1", data, balance="x*z + age", weights="w").fit().weights
    t = design(data.assign(xz=data.x * data.z), "x", "z", "xz", "age")
    gap = np.abs(weights @ t - np.average(t, axis=0, weights=data.w)).max()
    assert gap > 1e-4 if method == "ipw" else gap < 1e-10
    assert (weights[~data.seen] == 0).all()


def test_balanced_moments_reproduce_the_full_sample_regression(data):
    weights = im.ipt("gappy ~ 1", data, balance="x + I(x**2) + z + x:z", weights="w").fit().weights
    complete, full = (sm.WLS(data.z, design(data, "x"), w).fit().params for w in (weights, data.w))
    np.testing.assert_allclose(complete, full, rtol=1e-10)


def test_affine_change_of_the_balance_terms(data, call):
    mixed = data.assign(u=3 * data.x - data.z + 0.15 - 0.35, v=1e4 * (data.x + data.z))
    assert_same(call(data, "x + z").fit(), call(mixed, "u + v").fit())


def test_order_of_rows(data, call):
    assert_same(call(data, "x + z").fit(), call(data.sample(frac=1, random_state=1), "x + z").fit())


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:link= has no effect")
def test_saturated_is_post_stratification(data, method, link):
    result = getattr(im, method)("gappy ~ 1", data, balance="region*d", link=link).fit()
    cells = data.groupby(["region", "d"])
    mean, share = cells.gappy.transform("mean"), cells.seen.transform("mean")
    influence = (data.seen * (data.y - mean) / share + mean - mean.mean()) / len(data)
    assert result.params.iloc[0] == pytest.approx(mean.mean(), rel=1e-10)
    np.testing.assert_allclose(result.influence.Intercept, influence, atol=1e-12)
