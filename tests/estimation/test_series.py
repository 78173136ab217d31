"""Series estimators and plug-in variances, against the papers' formulas written out."""

import numpy as np
import pytest
import statsmodels.api as sm

import ipt_models as im
from ipt_models.simulation import comparison_design

from ..support import METHODS, assert_matches_stack, assert_same, design, times


def powers(values, degree):
    return np.vander(np.asarray(values), degree + 1, increasing=True)


def logit_fit(outcome, regressors):
    return sm.Logit(np.asarray(outcome, dtype=float), regressors).fit(disp=0, tol=1e-13).predict()


def fitted(regressors, outcome, rows=slice(None)):
    return regressors @ np.linalg.lstsq(regressors[rows], np.asarray(outcome)[rows], rcond=None)[0]


def error_from(influence):
    return np.sqrt(np.sum(influence**2)) / len(influence)


@pytest.fixture
def draw():
    data = comparison_design(2).draw(np.random.default_rng(3))
    return data.assign(seen=data.y.notna())


@pytest.mark.parametrize("method", METHODS)
def test_degree_expands_all_but_the_dummies(data, method):
    data["year"], function = 2024 - data.age, getattr(im, method)
    series = function("gappy ~ 1", data, balance="x + year + d + C(region, Sum)", degree=2).fit()
    written = function("gappy ~ 1", data, balance="x*age + I(x**2) + I(age**2) + d + region").fit()
    assert_same(series, written)


def test_a_high_degree_stays_well_conditioned(draw):
    result = im.impute("y ~ 1", draw.assign(x=1e4 + draw.x), balance="x", degree=14).fit()
    assert len(result.first_stage.params) == 15
    basis = np.polynomial.chebyshev.chebvander(draw.x, 14)
    assert result.params.iloc[0] == pytest.approx(fitted(basis, draw.y, draw.seen).mean(), abs=1e-9)


def test_hirs_rule(draw):
    assert im.ipw("y ~ 1", draw, balance="x", degree="auto").fit().degree == 2
    assert im.ipw("y ~ 1", draw[:512], balance="x", degree="auto").fit().degree == 1


@pytest.mark.parametrize("weighted", [False, True])
def test_hir_equations_11_and_14_to_16(data, weighted):
    r, g = powers(data.x, 2), data.g.to_numpy() if weighted else np.ones(len(data))
    p = logit_fit(data.d, r)
    contrast = data.y * (data.d / p - (1 - data.d) / (1 - p))
    effect = np.average(contrast, weights=g)
    alpha = -g * fitted(r, data.y * (data.d / p**2 + (1 - data.d) / (1 - p) ** 2)) * (data.d - p)
    options = {"balance": "x", "degree": 2, "method": "ipw", "normalize": False}
    model = (
        im.wate("y ~ d", data, target="g", **options)
        if weighted
        else im.ate("y ~ d", data, **options)
    )
    result = model.fit(variance="plugin")
    assert result.params.d == pytest.approx(effect, rel=1e-9)
    assert result.bse.d == pytest.approx(
        error_from(g * (contrast - effect) + alpha) / g.mean(), rel=1e-8
    )


@pytest.mark.parametrize("equation", [18, 19, 20])
def test_hir_effects_on_the_treated(data, equation):
    r = powers(data.x, 2)

    def moments(theta):
        estimated = 1 / (1 + np.exp(-r @ theta[:3]))
        p, g = data.g if equation == 19 else estimated, estimated if equation == 20 else data.g
        untreated = g * (data.y * (1 - data.d) / (1 - p) - theta[3])
        effect = g * (data.y * (data.d / p - (1 - data.d) / (1 - p)) - theta[4])
        return np.column_stack([times(data.d - estimated, r), untreated, effect])

    function, options = {
        18: (im.wate, {"target": "g", "degree": 2}),
        19: (im.att, {"known_propensity": "g"}),
        20: (im.att, {"degree": 2}),
    }[equation]
    result = function("y ~ d", data, balance="x", method="ipw", normalize=False, **options).fit()
    assert_matches_stack(result, moments, [0] * 3)


@pytest.mark.parametrize("name", ["aipw", "cht"])
def test_plug_in_variance_of_a_mean(draw, name):
    p, mean = (
        logit_fit(draw.seen, design(draw, "x")),
        fitted(powers(draw.x, 1 + (name == "cht")), draw.y, draw.seen),
    )
    model = (
        im.aipw("y ~ 1", draw, balance="x")
        if name == "aipw"
        else im.impute("y ~ 1", draw, balance="x", degree=2)
    )
    result = model.fit(variance="plugin")
    influence = mean + (draw.y - mean).fillna(0) / p - result.params.iloc[0]
    assert result.bse.iloc[0] == pytest.approx(error_from(influence), rel=1e-8)


def test_inr_criterion_and_variance(draw):
    n, seen, p = len(draw), draw.seen.to_numpy(), logit_fit(draw.seen, design(draw, "x"))
    scaled = 2 * (draw.x - draw.x.min()) / np.ptp(draw.x) - 1
    a, expected = 1 / p[seen], {}
    for degree in range(20):
        r = powers(scaled, degree)[seen]
        if np.linalg.eigvalsh(r.T @ r)[0] <= 0.5:
            break
        hat = r @ np.linalg.pinv(r)
        rest = np.eye(len(r)) - hat
        e = rest @ draw.y[seen]
        variance = e @ e / (n - 1)
        expected[degree] = (variance * a @ hat @ a + (a @ e) ** 2 - variance * a @ rest @ a) / n
    result = im.impute("y ~ 1", draw.assign(x=50 * draw.x + 7), balance="x", degree="auto").fit(
        variance="plugin"
    )
    assert result.degree_criterion.to_dict() == pytest.approx(expected, rel=1e-7)
    assert result.degree == min(expected, key=expected.get)
    mean = fitted(powers(scaled, result.degree), draw.y, seen)
    parts = error_from(mean - mean.mean()), error_from((draw.y - mean).fillna(0) / p)
    assert (result.params.iloc[0], result.bse.iloc[0]) == pytest.approx(
        (mean.mean(), np.hypot(*parts))
    )
