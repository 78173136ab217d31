"""Joint covariances, against single fits whose parameters are the very contrasts."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ipt_models as im

from ..support import CALLS, make_data, with_times

DATA = make_data(240).eval("gap = y - positive").eval("town = cluster % 15")
REPLICATES = np.random.default_rng(0).exponential(size=(240, 20)) * DATA[["w"]].to_numpy()
COVARIANCES = [
    ("HC0", None),
    ("HC1", None),
    ("HC2", None),
    ("HC3", {"groups": "cluster"}),
    ("small_sample", None),
    ("small_sample", {"groups": "cluster", "strata": "stratum"}),
    ("small_sample", {"groups": ["cluster", "age"]}),
    ("cluster", {"groups": "cluster"}),
    ("cluster", {"groups": ["cluster", "age"]}),
    ("cluster", {"strata": "stratum", "fpc": 5000}),
    ("jackknife", {"groups": "town"}),
    ("replicate", {"weights": REPLICATES, "scale": 0.05}),
]


def effect(outcome, *fit, data=DATA, **options):
    return im.ate(f"{outcome} ~ d", data, balance="x + z", weights="w", **options).fit(*fit)


@pytest.mark.parametrize("covariance", COVARIANCES)
def test_a_difference_of_effects_is_the_effect_on_the_difference(covariance):
    both = im.joint({name: effect(name, *covariance) for name in ("y", "positive")})
    test, expected = both.t_test("y:d = positive:d"), effect("gap", *covariance).t_test("d = 0")
    for name in ("effect", "sd", "pvalue"):
        np.testing.assert_allclose(getattr(test, name), getattr(expected, name), rtol=1e-7)


@pytest.mark.parametrize("covariance", [("HC1",), ("cluster", {"groups": "cluster"}), ("HC3",)])
def test_each_fit_keeps_its_own_covariance(covariance):
    fits = {
        name: CALLS[name](DATA, "x + z").fit(*covariance)
        for name in ("ipt", "att", "did", "calibrate")
    }
    fits["cox"] = im.ate("time ~ d", with_times(DATA), balance="x", event="died").fit(*covariance)
    fits["median"] = im.ate("y ~ d", DATA, balance="x", quantile=0.5).fit(*covariance)
    fits["gmm"] = im.ipt(
        "gappy ~ endogenous", DATA, balance="x", instruments="instrument + other"
    ).fit(*covariance)
    fits["older"] = effect("y", *covariance, subset=DATA.age > 40)
    fits["known"] = CALLS["ipw"](DATA, "x").fit(*covariance, variance="known_weights")
    both = im.joint(fits)
    for title, own in fits.items():
        names = [f"{title}:{name}" for name in own.params.index]
        np.testing.assert_allclose(both.params[names], own.params)
        np.testing.assert_allclose(both.cov_params(column=names), own.cov_params(), rtol=1e-8)


def test_rows_are_paired_by_index_and_in_two_samples():
    first, second = effect("y"), effect("positive", data=DATA[::-1], subset=DATA.age[::-1] > 30)
    influence = pd.concat([first.influence, second.influence], axis=1).fillna(0)
    np.testing.assert_allclose(
        im.joint({"a": first, "b": second}).cov_params(), influence.T @ influence
    )
    fits = {method: CALLS["combine"](DATA, "x", method=method).fit() for method in ("ipt", "ipw")}
    influence = np.hstack([each.influence for each in fits.values()])
    np.testing.assert_allclose(im.joint(fits).cov_params(), influence.T @ influence)
    np.testing.assert_allclose(im.joint(fits).influence, influence)


def test_it_can_be_refitted_bootstrapped_and_joined_again():
    both = im.joint({"y": effect("y"), "p": effect("positive")})
    np.testing.assert_allclose(
        both.get_robustcov_results("HC3").bse["p:d"], effect("positive", "HC3").bse["d"]
    )
    draws = both.bootstrap(20, seed=1).draws
    np.testing.assert_allclose(draws["y:d"].std(), both.bse["y:d"], rtol=0.5)
    three = im.joint({"two": both, "gap": effect("gap")})
    contrast = np.array([0, 1, 0, -1, 0, -1])
    assert abs(contrast @ three.cov_params() @ contrast) < 1e-14
    assert not hasattr(both, "weights") and "p:d" in str(im.compare({"both": both}))
    with pytest.raises(im.DataError, match="single fit"):
        both.cdf("y", [0])


@pytest.mark.parametrize("covariance", [("HC1",), ("cluster", {"groups": "cluster"})])
def test_dask_agrees(covariance):
    lazy = dd.from_pandas(DATA, 3)
    found, expected = (
        im.joint({name: effect(name, *covariance, data=data) for name in ("y", "gappy")})
        for data in (lazy, DATA)
    )
    np.testing.assert_allclose(found.cov_params(), expected.cov_params(), rtol=1e-8)
    assert "gappy:d" in str(found.summary())
    with pytest.raises(im.DataError, match="very same DataFrame"):
        im.joint(
            {"a": effect("y", data=lazy), "b": effect("y", data=lazy.repartition(npartitions=2))}
        )


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ({}, {"data": DATA[:200]}, "240 and 200"),
        ({}, {"data": DATA.sample(frac=1, random_state=0).reset_index(drop=True)}, "another order"),
        ({}, {"data": make_data(240, seed=1)}, "agree in no column"),
    ],
)
def test_other_rows_are_refused(first, second, message):
    with pytest.raises(im.DataError, match=message):
        im.joint({"a": effect("y", **first), "b": effect("y", **second)})


@pytest.mark.parametrize(
    "covariance", [("HC0",), ("cluster", {"groups": "cluster", "use_correction": False})]
)
def test_subsets_are_joined_as_the_levels_of_by(covariance):
    data = DATA.eval("old = age > 40")
    both = im.joint(
        {str(old): effect("y", *covariance, subset=data.old == old) for old in (False, True)}
    )
    one = im.ate(
        "y ~ 0 + C(old) + C(old):d", data, balance="x + z", weights="w", treatment="d", by="old"
    ).fit(*covariance)
    order = [0, 2, 1, 3]
    np.testing.assert_allclose(both.cov_params(), one.cov_params().iloc[order, order], atol=1e-10)


def test_doubtful_pairings_are_named():
    apart = {name: im.ipt(f"{name} ~ 1", DATA[[name]], balance="1").fit() for name in ("y", "x")}
    with pytest.warns(im.InputWarning, match="share no column"):
        im.joint(apart)
    clustered = ("cluster", {"groups": "town"}, True)
    with pytest.warns(im.InferenceWarning) as caught:
        im.joint(
            {"all": effect("y", *clustered), "few": effect("y", *clustered, subset=DATA.town < 4)}
        )
    assert any("narrower here" in str(each.message) for each in caught)
    first, second = (
        effect("y", "replicate", {"weights": each, "scale": 0.05})
        for each in (REPLICATES, REPLICATES[:, ::-1])
    )
    with pytest.raises(im.DataError, match="differ in their replicate weights"):
        im.joint({"a": first, "b": second})


def test_other_designs_are_refused():
    clustered = effect("y", "cluster", {"groups": "cluster"})
    for other, message in [
        (effect("y"), "cluster and HC0 errors"),
        (effect("y", "cluster", {"groups": "town"}), "different clusters"),
        (effect("y", "cluster", {"groups": "cluster", "strata": "stratum"}), "different"),
        (clustered.model, r"\.fit\(\)"),
    ]:
        with pytest.raises(im.DataError, match=message):
            im.joint({"a": clustered, "b": other})


def test_a_band_has_its_level():
    result = im.ipt("y ~ 0 + C(region)", DATA, balance="1").fit()
    # The three means are independent, so Šidák's band is exact.
    critical = (result.conf_band()[1] - result.params) / result.bse
    np.testing.assert_allclose(critical, stats.norm.isf((1 - 0.95 ** (1 / 3)) / 2), atol=0.01)
    twice = im.joint({"a": effect("y"), "b": effect("y")})
    np.testing.assert_allclose(
        twice.conf_band(cols=["a:d", "b:d"]), twice.conf_int().loc[["a:d", "b:d"]], atol=2e-3
    )
