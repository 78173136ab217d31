"""Problems with no solution, on the edge of having one, and just inside it."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import ipt_models as im
from ipt_models import OverlapError

from ..datasets import CPS_TERMS, load
from ..support import METHODS, assert_same, make_data

BOUNDED_LINKS = ["logit", "probit", "cloglog", "cauchit"]


def reachable(points, target):
    ones = np.ones((1, len(points)))
    program = linprog(0 * ones[0], A_eq=np.vstack([ones, points.T]), b_eq=[1, *target])
    return program.status == 0


def calibrated(points, target):
    frame = pd.DataFrame(points).add_prefix("x")
    targets = dict(zip(frame.columns, target, strict=True))
    return im.calibrate(
        "y ~ 1", frame.assign(y=np.sin(np.arange(len(frame)))), targets=targets
    ).fit()


def edge(points, direction):
    """How far the hull extends from the mean in this direction, by a linear program."""
    n, centred = len(points), points - points.mean(axis=0)
    equalities = np.block([[np.ones((1, n)), np.zeros((1, 1))], [centred.T, -direction[:, None]]])
    return linprog(np.r_[np.zeros(n), -1], A_eq=equalities, b_eq=np.eye(len(equalities))[0]).x[-1]


@pytest.mark.parametrize("seed", range(6))
def test_targets_ever_closer_to_the_edge(seed):
    random = np.random.default_rng(seed)
    points = (
        random.exponential(size=(300, 1 + seed))
        if seed % 2
        else random.normal(size=(300, 1 + seed))
    )
    direction = random.normal(size=1 + seed)
    reach = edge(points, direction) * direction
    for gap in [*10.0 ** -np.arange(1, 11), 0]:
        target = points.mean(axis=0) + (1 - gap) * reach
        weights = calibrated(points, target).weights
        assert weights.min() >= 0
        np.testing.assert_allclose(weights @ points, target, atol=1e-9)
    for gap in 10.0 ** -np.arange(0, 9):
        with pytest.raises(OverlapError):
            calibrated(points, points.mean(axis=0) + (1 + gap) * reach)


@pytest.mark.parametrize("seed", range(8))
def test_the_terms_are_a_smallest_failing_set(seed):
    random = np.random.default_rng(seed)
    points, target = random.uniform(-1, 1, (60, 7)), random.uniform(0.45, 0.8, 7)
    with pytest.raises(OverlapError) as caught:
        calibrated(points, target)
    blamed = [int(name[1:]) for name in caught.value.terms]
    assert not reachable(points[:, blamed], target[blamed])
    for fewer in map(list, combinations(range(7), len(blamed) - 1)):
        assert reachable(points[:, fewer], target[fewer])


def test_the_message_gives_targets_and_ranges(data):
    data["u"] = np.where(data.d, data.x + 1, data.x - np.abs(data.other))
    with pytest.raises(OverlapError) as caught:
        im.att("y ~ d", data, balance="age + x + region + u + z").fit()
    error, controls = pickle.loads(pickle.dumps(caught.value)), data[data.d == 0]
    assert (error.terms, error.arm) == (["x", "u"], "control")
    assert f"u: target mean {data.u[data.d == 1].mean():.7g}" in str(error)
    assert f"[{controls.u.min():.7g}, {controls.u.max():.7g}]" in str(error)
    assert "Try" in str(error) and "region" not in str(error)


@pytest.mark.parametrize("estimand", [im.ate, im.atc])
def test_nsw_treated_cannot_represent_the_cps(estimand):
    with pytest.raises(OverlapError, match=r"treated \(treat = 1\)") as caught:
        estimand("re78 ~ treat", load("nsw_cps"), balance=CPS_TERMS).fit()
    assert 1 <= len(caught.value.terms) <= 3


@pytest.mark.parametrize("level", ["east", "west"])
@pytest.mark.parametrize("link", BOUNDED_LINKS)
@pytest.mark.parametrize("method", METHODS)
def test_category_with_no_complete_row(data, method, link, level):
    data.loc[data.region == level, "gappy"] = np.nan
    with pytest.raises(OverlapError) as caught:
        getattr(im, method)("gappy ~ 1", data, balance="x + region + z", link=link).fit()
    [term] = caught.value.terms
    assert level in term


@pytest.mark.parametrize("method", ["ipw", "aipw", "ast"])
@pytest.mark.parametrize("fraction", [0.5, 0.03])
def test_separation(data, method, fraction):
    """Complete separation, and separation of a few rows by a continuous term."""
    data["u"] = (data.x - data.x.quantile(1 - fraction)).clip(lower=0)
    data["d"] = ((data.u > 0) | (data.d.astype(bool) & (fraction < 0.5))).astype(int)
    with pytest.raises(OverlapError, match="separates") as caught:
        im.att("y ~ d", data, balance="z + u", method=method).fit()
    assert caught.value.terms == ["u"]


def test_multinomial_separation(data):
    data.loc[(data.region == "west") & (data.level == 0), "level"] = 1
    with pytest.raises(OverlapError, match="level = 0"):
        im.ate("y ~ C(level)", data, balance="x + region", method="ipw").fit()
    # Level 0 has no western row, so its own population needs none.
    result = im.atc("y ~ C(level)", data, balance="x + region", method="ipw").fit()
    assert (result.weights[data.region == "west"] == 0).all()


@pytest.mark.parametrize("level", ["east", "west"])
@pytest.mark.parametrize("link", BOUNDED_LINKS)
@pytest.mark.parametrize("method", ["ipt", "ipw"])
def test_category_in_which_nobody_is_missing(data, method, link, level):
    inside, function = data.region == level, getattr(im, method)
    data["gappy"] = data.gappy.where(~inside, data.y)
    options = {"balance": "x + region", "link": link, "weights": "w"}
    options |= {"normalize": False} if method == "ipw" else {}
    result, rest = (function("gappy ~ 1", d, **options).fit() for d in (data, data[~inside]))
    np.testing.assert_allclose(result.weights[inside], data.w[inside] / data.w.sum(), rtol=1e-12)
    # The limit is the other rows' fit, pooled with the category's plain mean.
    share, mean, rest_mean = (
        data.w[~inside].sum() / data.w.sum(),
        result.params.iloc[0],
        rest.params.iloc[0],
    )
    influence = data.w * (data.y.where(inside, rest_mean) - mean) / data.w.sum()
    influence[~inside] += share * rest.influence.Intercept
    np.testing.assert_allclose(result.influence.Intercept, influence, atol=1e-11)
    assert np.isinf(result.first_stage.params).any() and "boundary" in str(result.summary())


@pytest.mark.parametrize("variant", ["rrz", "newey", "hiw", "ctd"])
def test_augmented_weights_on_the_boundary(data, variant):
    data["gappy"] = data.gappy.where(data.region != "west", data.y)
    result = im.aipw("gappy ~ 1", data, balance="region", variant=variant).fit()
    assert_same(result, im.impute("gappy ~ 1", data, balance="region").fit())


@pytest.mark.parametrize("link", BOUNDED_LINKS)
@pytest.mark.parametrize("method", ["ipt", "ipw", "ast"])
def test_control_category_with_no_treated_row(data, method, link):
    data.loc[data.region == "east", "d"] = 0
    options = {"balance": "x + region + z", "method": method, "link": link}
    result = im.att("y ~ d", data, **options).fit()
    assert result.weights[data.region == "east"].abs().max() < 1e-140
    assert_same(result, im.att("y ~ d", data[data.region != "east"], **options).fit())


def test_many_categories_on_the_boundary():
    data = make_data(3000)
    data["cell"] = data.cluster % 60
    data.loc[data.cell < 20, "d"] = 0
    options = {"balance": "x + C(cell)"}
    assert_same(
        im.att("y ~ d", data, **options).fit(),
        im.att("y ~ d", data[data.cell >= 20], **options).fit(),
    )


def test_continuous_term_on_the_boundary(data):
    data["debt"] = np.where(data.d, 0, data.other.clip(lower=0))
    result = im.att("y ~ d", data, balance="x + debt").fit()
    assert_same(result, im.att("y ~ d", data[data.debt == 0], balance="x").fit())


def test_a_regressor_whose_rows_get_no_weight(data):
    data.loc[data.region == "west", "d"] = 0
    with pytest.raises(im.DataError, match=r"region\[T.west\].*not identified"):
        im.att("y ~ d + region", data, balance="region").fit()


def test_linear_likelihood_without_a_maximum(data):
    data["gappy"] = data.gappy.where(data.region != "west", data.y)
    with pytest.raises(im.DataError, match="linear link"):
        im.ipw("gappy ~ 1", data, balance="region", link="linear").fit()


def test_out_of_iterations(data):
    with pytest.raises(im.ConvergenceError, match=r"1 iteration: .* standard deviations from"):
        im.ipt("gappy ~ 1", data, balance="x + z").fit(maxiter=1)


def test_huge_ipw_weights_do_not_excuse_imbalance():
    """Two complete rows cannot balance two terms, however large their weights."""
    data = pd.DataFrame({"x": [0, 1, 2, 5], "z": [1, 0, 3, 1], "y": [1, 2, None, None]})
    with pytest.raises(im.ConvergenceError, match="weights are so large"):
        im.aipw("y ~ 1", data, balance="x + z", known_propensity=[1e-14, 0.5, 0.5, 0.5]).fit()


def test_a_pair_is_found_among_many_categories():
    data = make_data(12_000)
    data["cell"] = data.cluster % 120
    data["u"] = data.x + np.where(data.d, 0.5, -np.abs(data.other))
    with pytest.raises(OverlapError) as caught:
        im.att("y ~ d", data, balance="C(cell) + z + x + u").fit()
    assert caught.value.terms == ["x", "u"]
