"""On enough partitions, each pass serves all equations. The answers are those found in memory."""

import dask
import dask.dataframe as dd
import numpy as np
import pytest

import ipt_models as im

from ..support import CALLS, METHODS, assert_same, make_data


@pytest.fixture(autouse=True)
def short_pilot(monkeypatch):
    monkeypatch.setattr("ipt_models.blocks.partitioned.PILOT_STRIDE", 3)
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def data():
    return make_data(6000)


def same_fit(function, formula, data, fit=None, within=1e-10, **options):
    lazy, eager = (
        function(formula, frame, **options).fit(**fit or {})
        for frame in (dd.from_pandas(data, npartitions=3), data)
    )
    assert_same(lazy, eager, within)
    return lazy


@pytest.mark.parametrize("name", [*METHODS, "ate", "att", "atc", "wate", "did", "calibrate"])
def test_any_number_of_stages_takes_the_same_few_passes(data, name):
    lazy, eager = (
        CALLS[name](frame, "x + z", weights="w").fit()
        for frame in (dd.from_pandas(data, npartitions=3), data)
    )
    assert_same(lazy, eager, 1e-10)
    assert lazy.passes <= 7
    np.testing.assert_allclose(lazy.weights.compute(), eager.weights, rtol=1e-10, atol=1e-15)


@pytest.mark.parametrize(
    ("formula", "options", "fit"),
    [
        ("y ~ d", {}, {"cov_type": "HC1"}),
        ("y ~ d", {}, {"cov_type": "small_sample"}),
        ("y ~ d", {}, {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}),
        ("y ~ d", {}, {"variance": "known_weights"}),
        ("y ~ d", {"method": "aipw"}, {"variance": "plugin"}),
        ("y ~ d", {"method": "ipw", "link": "cauchit"}, {}),
        ("y ~ d", {"method": "ipw", "normalize": False}, {}),
        ("y ~ d", {"bounds": (0.5, 2)}, {}),
        ("y ~ d", {"tolerance": 0.05}, {}),
        ("y ~ d", {"domain": "age > 30"}, {}),
        ("gappy ~ C(level)", {"method": "aipw"}, {}),
        ("binary ~ d", {"family": "binomial"}, {}),
        ("binary ~ d", {"family": "binomial", "method": "aipw"}, {}),
        ("count ~ d + x", {"family": "poisson", "exposure": "positive"}, {}),
        ("positive ~ d", {"family": "gamma"}, {}),
        ("I(1e-12 * y) ~ d", {}, {}),
        ("I(1e12 * y) ~ d", {}, {}),
    ],
)
def test_options(data, formula, options, fit):
    same_fit(im.ate, formula, data, fit, 1e-9, balance="x + z + region", **options)


@pytest.mark.parametrize("by", ["x", "d", "y", "region"])
def test_a_pilot_that_is_unlike_the_rest(data, by):
    ordered = data.sort_values(by, ignore_index=True)
    same_fit(im.ate, "y ~ d", ordered, balance="x + z + region", within=1e-9)


def test_a_logistic_outcome_adds_one_pass(data):
    linear, logistic = (
        same_fit(im.ate, "binary ~ d", data, balance="x + z", family=family)
        for family in ("gaussian", "binomial")
    )
    assert logistic.passes == linear.passes + 1


def test_a_limit_that_the_pilot_cannot_see(data):
    data = data.assign(rare=(data.index > 5900) & (data.d == 0))
    lazy = same_fit(im.att, "y ~ d", data, balance="x + rare", within=1e-9)
    assert not lazy.weights.compute()[data.rare].any()


@pytest.mark.parametrize("tol", [1e-5, 1e-10])
def test_a_rare_regressor_that_predicts_the_outcome_has_no_estimate(data, tol):
    data = data.assign(rare=data.index < 2, binary=data.binary * (data.index >= 2))
    for frame in (data, dd.from_pandas(data, npartitions=3)):
        with pytest.raises(im.ConvergenceError):
            im.att("binary ~ d + rare", frame, balance="x", family="binomial").fit(tol=tol)


def test_faults_beyond_the_pilot_are_still_found(data):
    late = data.index > 5900
    data = data.assign(far=data.z + 500 * late * data.d, share=data.binary + 2 * late)
    frame = dd.from_pandas(data.assign(g=data.g * ~late), npartitions=3)
    with pytest.raises(im.OverlapError, match="far"):
        im.att("y ~ d", frame, balance="x + far").fit()
    with pytest.raises(im.DataError, match="runs from 0 to 3"):
        im.att("share ~ d", frame, balance="x", family="binomial").fit()
    with pytest.raises(im.DataError, match="no chance"):
        im.ate("y ~ d", frame, balance="x", method="aipw", known_propensity="g").fit()
    with pytest.raises(im.ConvergenceError, match="Raise maxiter"):
        im.att("y ~ d", frame, balance="x").fit(maxiter=0)
