"""Leverage corrections and the jackknife. `assert_matches_stack` also checks HC2 and HC3."""

import io
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit

import ipt_models as im
from ipt_models import DataError, InferenceWarning

from ..support import CALLS, assert_same, design, make_data, notes, one_step_influences, times

KINDS = ["HC2", "HC3", "small_sample"]
DESIGNS = [
    None,
    {"groups": "cluster"},
    {"strata": "stratum"},
    {"groups": "age", "strata": "stratum"},
    {"groups": ["cluster", "age"]},
]


@pytest.mark.parametrize("kind", ["HC2", "HC3"])
@pytest.mark.parametrize("weights", [None, "w"])
def test_with_nothing_missing_they_are_statsmodels(data, kind, weights):
    result = im.ipt("y ~ x*region", data, balance="z", weights=weights).fit(kind)
    peer = smf.wls("y ~ x*region", data, weights=data.w if weights else 1).fit(cov_type=kind)
    pd.testing.assert_frame_equal(result.cov_params(), peer.cov_params(), rtol=1e-9)


def test_known_weights_give_a_weighted_regressions_correction(data):
    result = im.ate("y ~ d", data, balance="x").fit("HC3", variance="known_weights")
    peer = smf.wls("y ~ d", data, weights=result.weights).fit(cov_type="HC3")
    np.testing.assert_allclose(result.bse, peer.bse)


@pytest.fixture
def rule(data):
    """A fit, and the small-sample influence from its dense stack."""
    result = im.ipt("gappy ~ x + d", data, balance="z + y").fit("small_sample")
    t, x = design(data, "z", "y"), design(data, "x", "d")

    def moments(theta):
        w = data.seen / expit(t @ theta[:3])
        return np.hstack([times(w - 1, t), times(w * (data.y - x @ theta[3:]), x)])

    a, b = one_step_influences(moments, np.r_[result.first_stage.params, result.params])
    influence = (3 * a + 5 * b) / 8 * np.sqrt(600 / 599)
    np.testing.assert_allclose(
        result.first_stage.bse, np.linalg.norm(influence[:, :3], axis=0), 1e-6
    )
    return result, influence[:, 3:]


def df_of(influence):
    return np.minimum(3 * (influence**2).sum(axis=0) ** 2 / (influence**4).sum(axis=0), 599)


def test_the_rule_is_as_the_manual_states(rule):
    result, influence = rule
    np.testing.assert_allclose(result.cov_params(), influence.T @ influence, rtol=1e-6)
    np.testing.assert_allclose(result.df_params, df_of(influence), rtol=1e-6)
    law = stats.t(result.df_params)
    np.testing.assert_allclose(result.pvalues, 2 * law.sf(result.tvalues.abs()))
    np.testing.assert_allclose(result.conf_int(0.1)[1], result.params + law.isf(0.05) * result.bse)
    table = result.summary2().tables[1]
    np.testing.assert_allclose(
        table.iloc[:, 3:6], np.column_stack([result.pvalues, result.conf_int()])
    )
    assert f"{result.df_params.x:.1f}" in str(result.summary())


@pytest.mark.parametrize("kept", [16, 0])
def test_contrasts_have_their_own_degrees_of_freedom(rule, kept, monkeypatch):
    monkeypatch.setattr("ipt_models.inference.corrections.MOST_KEPT", kept)
    result, influence = rule
    df = df_of(influence @ [0, 1, -1])
    for test in (
        result.t_test("x - d = 0"),
        result.nonlinear_test(lambda p: p.x - p.d),
        result.f_test("x = d"),
    ):
        assert test.df_denom == pytest.approx(df, rel=1e-6)
        assert test.pvalue == pytest.approx(result.t_test("x = d").pvalue)
    np.testing.assert_allclose(result.t_test(np.eye(3)).conf_int(), result.conf_int())
    np.testing.assert_allclose(result.wald_test_terms().table.pvalue, result.pvalues)
    assert "P>|t|" in str(result.t_test(np.eye(3)))
    np.testing.assert_allclose(
        result.get_prediction({"x": [0], "d": [0]}).conf_int(), result.conf_int()[:1]
    )
    whitened = np.linalg.qr(influence[:, 1:])[0]
    joint = 8 / ((whitened**2).sum(axis=1) ** 2).sum()
    test, plain = (result.wald_test("x = 1, d = 1", use_f=each) for each in (None, False))
    assert test.df_denom == pytest.approx(joint - 1, rel=1e-6)
    assert test.fvalue == pytest.approx(plain.statistic / 2 * (joint - 1) / joint, rel=1e-6)


def test_degrees_of_freedom_survive_without_the_data(rule):
    result, expected = rule[0], rule[0].t_test("x = d").pvalue
    result.save(file := io.BytesIO(), remove_data=True)
    loaded = pickle.loads(file.getvalue())
    assert loaded.t_test("x = d").pvalue == expected and loaded.df_params.equals(result.df_params)


@pytest.mark.parametrize("kind", [*KINDS, "jackknife"])
@pytest.mark.parametrize("keywords", [None, {"groups": "age"}])
def test_a_distribution_is_a_mean_of_indicators(kind, keywords):
    data = make_data(200)
    result = im.att("I(gappy <= 2) ~ d", data, balance="x", method="aipw").fit(kind, keywords)
    table = result.cdf("gappy", [2, 3]).iloc[0]
    assert table.difference_se == pytest.approx(result.bse.d)
    if kind == "small_sample":
        assert table.difference_df == pytest.approx(result.df_params.d)
        assert table.difference_upper == pytest.approx(result.conf_int().loc["d", 1])


def test_the_jackknife_is_explicit_refits(call):
    data = make_data(360).assign(cluster=np.arange(360) % 12)
    result = call(data, "x", weights="w").fit("jackknife", {"groups": "cluster"})
    units = data.cluster + 12 * data.side * (len(result.model.call.frames) == 2)
    # Each sample's weights keep the scale that they had in the whole.
    if units.nunique() == 12:
        refits = pd.DataFrame(
            [call(data[units != g], "x", weights="w").fit().params for g in range(12)]
        )
        np.testing.assert_allclose(result.cov_params(), refits.cov(ddof=0) * 11, rtol=1e-7)
    np.testing.assert_allclose(
        result.bse, call(data, "x", weights="w").fit("HC3", {"groups": "cluster"}).bse, rtol=0.15
    )


def test_the_jackknife_over_rows_and_within_strata():
    data = make_data(90).assign(h=np.arange(90) % 3, psu=np.arange(90) % 15)

    def fit(frame, *design):
        return im.ipt("gappy ~ x", frame, balance="z", weights="w").fit(*design)

    refits = pd.DataFrame([fit(data.drop(row)).params for row in data.index])
    np.testing.assert_allclose(fit(data, "jackknife").bse ** 2, refits.var(ddof=0) * 89)
    scaled = [
        data.assign(w=data.w * (data.psu != g) * np.where(data.h == g % 3, 5 / 4, 1))
        for g in range(15)
    ]
    refits = pd.DataFrame([fit(frame).params for frame in scaled])
    result = fit(data, "jackknife", {"groups": "psu", "strata": "h"})
    np.testing.assert_allclose(result.bse**2, refits.var(ddof=0) * 15 * 4 / 5)


@pytest.mark.parametrize("kind", [*KINDS, "jackknife"])
def test_a_subset_and_a_domain_agree_within_strata(data, kind):
    data = data.assign(h=data.age % 4, inside=data.age % 3 > 0)
    fits = [
        im.ipt("y ~ x", data, balance="1", **{way: "inside"}).fit(
            kind, {"groups": "age", "strata": "h"}
        )
        for way in ("subset", "domain")
    ]
    assert_same(*fits)


@pytest.mark.parametrize("keywords", DESIGNS)
def test_every_function_and_design_is_a_little_wider(data, call, keywords):
    model = call(data, "x + z", weights="w")
    plain = model.fit(
        "cluster" if keywords else "HC0",
        keywords and keywords | {"use_correction": "strata" in keywords},
    )
    errors = np.array([model.fit(kind, keywords).bse / plain.bse for kind in KINDS])
    assert (errors > 0.98).all() and (errors < 1.3).all()


@pytest.mark.parametrize("keywords", DESIGNS)
def test_on_dask_and_in_batches(data, keywords, monkeypatch):
    def fit(frame):
        return im.ate("gappy ~ d", frame, balance="x + z", method="aipw").fit(
            "small_sample", keywords
        )

    whole = fit(data)
    monkeypatch.setattr("ipt_models.blocks.local.BATCH_ROWS", 100)
    monkeypatch.setattr("ipt_models.inference.downdates.BATCH", 50)
    for result in (fit(dd.from_pandas(data, 3)), fit(data)):
        assert_same(result, whole)
        np.testing.assert_allclose(result.df_params, whole.df_params)


def test_quantiles_get_the_stages_correction(data):
    model = im.ate("y ~ d", data, balance="x + z", quantile=0.5)
    result = model.fit("small_sample")
    assert (result.bse > model.fit().bse).all() and "difference_df" in result.quantiles("y", [0.5])
    with pytest.raises(DataError, match="inconsistent for quantiles"):
        model.fit("jackknife")


def test_the_summary_says_what_a_correction_would_add():
    small, large = (im.ate("y ~ d", make_data(n), balance="x*z + region") for n in (70, 3000))
    widths = [
        np.ptp(small.fit(kind).conf_int().to_numpy(), axis=1) for kind in ("HC0", "small_sample")
    ]
    assert f"by {max(widths[1] / widths[0]) - 1:.0%}" in notes(small.fit())
    assert "small_sample" not in notes(large.fit()) + notes(small.fit("small_sample"))


@pytest.mark.parametrize("kind", ["cluster", *KINDS, "jackknife"])
def test_one_treated_cluster(data, kind):
    data = data.assign(d=data.age == 30)
    with pytest.warns(InferenceWarning) as caught:
        result = im.att("y ~ d", data, balance="x").fit(kind, {"groups": "age"})
    assert "treated arm has too few effective clusters (1)" in str(caught[0].message)
    assert caught[0].filename == __file__ and "1 cluster: 30." in notes(result)


@pytest.mark.parametrize("lazy", [False, True])
def test_rows_of_leverage_one_are_named(data, lazy):
    row, others = data.index[data.seen][7], data.index[~data.seen][:3]
    data["rare"] = data.index.isin([row, *others])
    model = im.ipt("gappy ~ 1", dd.from_pandas(data, 2) if lazy else data, balance="x + rare")
    with pytest.warns(InferenceWarning, match=f"1 row: at index {row}\\."):
        assert np.isfinite(model.fit("HC3").bse).all()
    assert f"at index {row}." in notes(model.fit())


def test_cluster_effects_among_the_balance_terms_do_no_harm(data):
    data["school"] = np.arange(600) % 15
    model = im.ate("y ~ d", data, balance="x + C(school)")
    one_step, refitted = (model.fit(kind, {"groups": "school"}) for kind in ("HC3", "jackknife"))
    np.testing.assert_allclose(one_step.bse * np.sqrt(14 / 15), refitted.bse, rtol=0.03)


@pytest.mark.parametrize("scheme", ["exponential", "resample"])
def test_the_bootstrap_is_not_too_narrow_with_few_clusters(data, scheme):
    result = im.ipt("y ~ 1", data, balance="1").fit("cluster", {"groups": np.arange(600) % 5})
    with pytest.warns(InferenceWarning, match="5.0 effective clusters"):
        draws = result.bootstrap(2000, seed=0, scheme=scheme)
    assert draws.bse.item() == pytest.approx(result.bse.item(), rel=0.05)


def test_options_that_do_not_apply(data):
    model = CALLS["atc"](data, "x")
    with pytest.raises(DataError, match="does not apply to variance"):
        model.fit("HC3", variance="plugin")
    with pytest.raises(DataError, match="n_jobs needs"):
        model.fit("HC3", {"n_jobs": 2})
    with pytest.raises(DataError, match="Dask"):
        im.ipt("gappy ~ 1", dd.from_pandas(data, 2), balance="x").fit("jackknife")


def test_the_noise_in_gmms_weight_matrix_counts():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(600, 12))).add_prefix("z")
    instruments = " + ".join(data)
    data = data.assign(x=data.sum(axis=1), y=random.normal(size=600), g=np.arange(600) % 24)

    def fit(frame, kind):
        return im.ipt("y ~ x", frame, instruments=instruments, balance="1").fit(
            kind, {"groups": "g"}
        )

    refits = pd.DataFrame([fit(data[data.g != g], "cluster").params for g in range(24)])
    np.testing.assert_allclose(fit(data, "jackknife").bse ** 2, refits.var(ddof=0) * 23)
    np.testing.assert_allclose(fit(data, "HC3").bse, fit(data, "jackknife").bse, rtol=0.2)
    assert (fit(data, "HC3").bse > 1.5 * fit(data, "cluster").bse).all()


def test_a_coefficient_that_rests_on_two_clusters(data):
    with pytest.warns(InferenceWarning, match=r"coefficients on 'I\(age < 20\)\[T.True\]' rest on"):
        im.ipt("gappy ~ x + I(age < 20)", data, balance="z").fit("small_sample", {"groups": "age"})


def test_a_redundant_restriction_changes_nothing(rule):
    with pytest.warns(UserWarning, match="full rank"):
        three = rule[0].f_test("x = 0, d = 0, x = d")
    assert three.df_denom == pytest.approx(rule[0].f_test("x = 0, d = 0").df_denom)
