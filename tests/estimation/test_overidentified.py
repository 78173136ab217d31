import numpy as np
import pytest
from linearmodels.iv import IVGMM
from scipy.special import expit

import ipt_models as im

from ..support import assert_matches_stack, assert_same, design, times

INSTRUMENTS = {"balance": "x + z", "instruments": "instrument + other"}


@pytest.mark.parametrize("clustered", [False, True])
def test_with_nothing_missing_gmm_is_linearmodels(data, clustered):
    fit = ("cluster", {"groups": "cluster", "use_correction": False}) if clustered else ()
    result = im.ipt("y ~ endogenous", data, **INSTRUMENTS).fit(*fit)
    kind, extra = ("clustered", {"clusters": data.cluster}) if clustered else ("robust", {})
    model = IVGMM.from_formula(
        "y ~ 1 + [endogenous ~ instrument + other]", data, weight_type=kind, **extra
    )
    peer = model.fit(cov_type=kind, **extra)
    np.testing.assert_allclose(
        [result.params, result.bse], [peer.params, peer.std_errors], rtol=1e-9
    )
    test = result.j_test()
    assert (test.statistic, test.pvalue, test.df) == pytest.approx(
        (peer.j_stat.stat, peer.j_stat.pval, 1)
    )


def test_the_weight_matrix_counts_the_tilt(data):
    result = im.ipt("gappy ~ endogenous", data, **INSTRUMENTS).fit()
    t, z, x = (
        design(data, "x", "z"),
        design(data, "instrument", "other"),
        design(data, "endogenous"),
    )
    w = result.weights.to_numpy() * len(data)
    slope, level = times(w, z).T @ x, times(w, z).T @ data.y

    def step(weight):
        return np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight @ level)

    psi = times(data.y - x @ step(np.linalg.inv(z[data.seen].T @ z[data.seen])), z)
    odds = times(data.seen * (w - 1), t)
    adjusted = times(w, psi) - times(w - 1, t) @ np.linalg.solve(odds.T @ t, odds.T @ psi)
    np.testing.assert_allclose(result.params, step(np.linalg.inv(adjusted.T @ adjusted)), rtol=1e-9)


def instrumented_exponential(rows, params):
    return times(rows["count"] - np.exp(params[0] + params[1] * rows.x), design(rows, "x", "g"))


@pytest.mark.parametrize("linear", [True, False])
def test_saddle_point_solves_the_drafts_conditions(data, linear):
    t = design(data, "x", "z")
    z, x = (
        (design(data, "instrument", "other"), design(data, "endogenous"))
        if linear
        else (design(data, "x", "g"), design(data, "x"))
    )

    def moments(theta):
        mix, index = theta[3:6], x @ theta[6:]
        psi = times(data.y - index if linear else data["count"] - np.exp(index), z)
        w = data.seen / expit(t @ theta[:3] + psi @ mix)
        slope = times(z @ mix * (1 if linear else np.exp(index)), x)
        return times(data.w, np.hstack([times(w - 1, t), times(w, psi), times(w, slope)]))

    if linear:
        model = im.ipt("gappy ~ endogenous", data, weights="w", **INSTRUMENTS)
    else:
        model = im.ipt(
            im.Moment(instrumented_exponential, [0, 0]),
            data,
            balance="x + z",
            observed="seen",
            weights="w",
        )
    result = model.fit(overidentified="saddlepoint")
    assert_matches_stack(result, moments, [1, 0, 0, 0, 0, 0])
    psi = (
        times(data.y - x @ result.params, z)
        if linear
        else instrumented_exponential(data, result.params.to_numpy())
    )
    np.testing.assert_allclose(result.weights @ psi, 0, atol=1e-11)
    np.testing.assert_allclose(result.weights @ t, np.average(t, 0, data.w), atol=1e-11)


def test_just_identified_models_need_no_choice(data):
    model = im.ipt("gappy ~ endogenous", data, balance="x", instruments="instrument")
    with pytest.warns(im.InputWarning, match="has no effect"):
        assert_same(model.fit(overidentified="saddlepoint"), model.fit())
    with pytest.raises(im.DataError, match="just identified"):
        model.fit().j_test()


def test_saddle_point_needs_a_tilt(data):
    for model in (
        im.ipw("gappy ~ endogenous", data, **INSTRUMENTS),
        im.ipt("y ~ endogenous", data, **INSTRUMENTS),
    ):
        with pytest.raises(im.DataError, match='Use overidentified="gmm"'):
            model.fit(overidentified="saddlepoint")


@pytest.mark.parametrize("kind", ["gmm", "saddlepoint"])
def test_a_false_instrument_is_rejected(data, kind):
    model = im.ipt(
        "gappy ~ endogenous", data, balance="z", instruments="instrument + I(other + 0.25*y)"
    )
    assert model.fit(overidentified=kind).j_test().pvalue < 1e-3
