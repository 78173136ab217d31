"""Sensitivity to gaps and to confounding, against dense stacks and a linear program."""

import numpy as np
import pytest
from scipy.optimize import linprog

import ipt_models as im

from ..support import design, make_data, solve_stack, times


def test_a_departure_equals_its_dense_stack(data):
    t, x, seen, y = (
        design(data, "x", "z"),
        design(data, "d"),
        data.seen.to_numpy(),
        data.y.to_numpy(),
    )

    def moments(theta):
        weight = seen * (1 + np.exp(t @ theta[:3] + 0.4 * y))
        return times(
            data.w, np.hstack([times(weight - 1, t), times(weight * (y - x @ theta[3:]), x)])
        )

    result = im.ipt("gappy ~ d", data, balance="x + z", weights="w").fit()
    found, (root, errors) = result.sensitivity("gappy", [0, 0.4]), solve_stack(moments, np.zeros(5))
    np.testing.assert_allclose(found.params, [result.params, root[3:]], rtol=1e-7)
    np.testing.assert_allclose(found.bse, [result.bse, errors[3:]], rtol=1e-6)


def test_in_an_effect_only_the_odds_of_a_gap_depart(data):
    t, x, seen, y, d = (
        design(data, "x"),
        design(data, "d"),
        data.seen.to_numpy(),
        data.y.to_numpy(),
        data.d.to_numpy(),
    )

    def moments(theta):
        parts, total = [], 0
        for arm, (usual, shifted, own) in enumerate(theta[:12].reshape(2, 3, 2)):
            plain, moved = 1 + np.exp(t @ usual), 1 + np.exp(t @ shifted - 0.5 * y * d)
            weight = (d == arm) * seen * moved / plain * (1 + np.exp(t @ own))
            parts += [times((d == arm) * (seen * w - 1), t) for w in (plain, moved)] + [
                times(weight - 1, t)
            ]
            total = total + weight
        return np.hstack([*parts, times(total * (y - x @ theta[12:]), x)])

    result = im.ate("gappy ~ d", data, balance="x").fit()
    found, (root, errors) = (
        result.sensitivity("gappy * d", [0, -0.5]),
        solve_stack(moments, np.zeros(14)),
    )
    np.testing.assert_allclose(found.params, [result.params, root[12:]], rtol=1e-7)
    np.testing.assert_allclose(found.bse, [result.bse, errors[12:]], rtol=1e-6)


def test_the_tipping_point_is_where_the_interval_reaches_the_value(data):
    result = im.ate("gappy ~ d", data, balance="x + z").fit("small_sample")
    found = result.sensitivity("gappy * d", [-1, -0.5, 0.5])
    tip = found.tipping_point("d", value=0.6)
    assert -1 < tip < 0
    assert result.sensitivity("gappy * d", [tip]).conf_int("d").lower.item() == pytest.approx(0.6)
    at = found.tipping_point("d", value=0.9, on="estimate")
    assert result.sensitivity("gappy * d", [at]).params.d.item() == pytest.approx(0.9)
    assert np.isnan(found.tipping_point("d", value=-9))
    assert found.plot("d", value=0.6).axes[0].lines[-1].get_xdata()[0] == pytest.approx(tip)
    np.testing.assert_allclose(
        result.sensitivity("gappy", [0]).conf_int("d").iloc[0, ::2], result.conf_int().loc["d"]
    )


def test_doubtful_departures_warn(data):
    result = im.ipt("gappy ~ 1", data, balance="x").fit()
    with pytest.warns(im.InputWarning, match="balanced already"):
        result.sensitivity("x", [0.1])
    with pytest.warns(im.InferenceWarning, match="extreme rows"):
        result.sensitivity("gappy", [2])
    later = data.assign(last=data.gappy.mask(data.post * data.binary == 1))
    with pytest.warns(im.InputWarning, match="step 1"):
        im.ipt("last ~ 1", later, balance=["x", "x + gappy"]).fit().sensitivity("last", [0.1])


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("method", ["ipt", "ipw"])
@pytest.mark.parametrize("function", ["ate", "att", "atc"])
def test_bounds_equal_a_linear_program(function, method, seed):
    data = make_data(300, seed)
    result = getattr(im, function)(
        "y ~ d", data, balance="x + region", method=method, weights="w"
    ).fit()
    t, s, d = (
        design(data.assign(a=data.region == "east", b=data.region == "west"), "x", "a", "b"),
        data.w.to_numpy(),
        data.d.to_numpy(),
    )
    target = s * {"ate": 1, "att": d, "atc": 1 - d}[function]
    if method == "ipt":
        weights = result.weights.to_numpy() * target.sum()
    else:
        p = result.propensity.to_numpy()
        weights = s * {"ate": 1, "att": p, "atc": 1 - p}[function] / np.where(d, p, 1 - p)

    def extreme(arm, sign):
        rows = d == arm
        odds, y = (weights - target)[rows].clip(0), data.y.to_numpy()[rows]
        best = linprog(
            -sign * y, A_eq=t[rows].T, b_eq=odds @ t[rows], bounds=np.outer(odds, [1 / 2.5, 2.5])
        )
        return (target[rows] + best.x) @ y / weights[rows].sum()

    table = result.confounding_bounds([1, 2.5])
    expected = [extreme(1, -1) - extreme(0, 1), extreme(1, 1) - extreme(0, -1)]
    np.testing.assert_allclose(table.loc[2.5, ["lower", "upper"]], expected, rtol=1e-6)
    np.testing.assert_allclose(
        table.loc[1, ["ci_lower", "ci_upper"]], result.conf_int().loc["d"], rtol=1e-7
    )


def test_bounds_follow_the_coding_and_the_covariance(data):
    usual = im.ate("y ~ d", data, balance="x").fit("small_sample")
    table = usual.confounding_bounds([1, 2])
    np.testing.assert_allclose(
        table.loc[1, ["ci_lower", "ci_upper"]], usual.conf_int().loc["d"], rtol=1e-6
    )
    other = (
        im.ate("y ~ d", data, balance="x", treated=0).fit("small_sample").confounding_bounds([1, 2])
    )
    np.testing.assert_allclose(
        other[["lower", "ci_lower"]], -table[["upper", "ci_upper"]], rtol=1e-6
    )


def test_what_has_no_meaning_is_refused(data):
    for fit, message in (
        (im.ate("y ~ d + x", data, balance="x"), "no other regressor"),
        (im.ipt("gappy ~ d", data, balance="x"), "two arms"),
        (im.ate("y ~ d", data, balance="x", method="aipw"), "weights that are odds"),
    ):
        with pytest.raises(im.DataError, match=message):
            fit.fit().confounding_bounds([2])
    with pytest.raises(im.DataError, match="at least 1"):
        im.ate("y ~ d", data, balance="x").fit().confounding_bounds([0.5])
    for fit, message in (
        (im.ate("y ~ d", data, balance="x"), "No row is incomplete"),
        (im.ipw("gappy ~ d", data, balance="x"), "shifts the tilt"),
    ):
        with pytest.raises(im.DataError, match=message):
            fit.fit().sensitivity("y", [1])
