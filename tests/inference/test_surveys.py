"""Finite populations, replicate weights and totals, against closed forms and refits by hand."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import ipt_models as im

from ..support import assert_matches_stack, assert_same, design, notes, times

DESIGN = {"groups": "cluster", "strata": "layer", "fpc": "units"}


@pytest.fixture
def survey(data):
    return data.assign(layer=data.cluster % 4, units=300 + 100 * (data.cluster % 4))


def by_stratum(data, values):
    """The textbook variance of a total, stratum by stratum."""
    totals = values.groupby([data.layer, data.cluster]).sum().groupby(level=0)
    return (1 - totals.size() / data.groupby("layer").units.first()) * totals.size() * totals.var()


def plain(data, formula="y ~ 1", **options):
    return im.ipt(formula, data, balance="1", weights="w", **options)


@pytest.mark.parametrize("kind", ["cluster", "jackknife"])
def test_totals_have_the_textbook_variance(survey, kind):
    table = plain(survey, domain="age > 40").fit(kind, DESIGN).totals("x + region")
    assert len(table) == 4
    for name, values in (("x", survey.x), ("region[east]", survey.region == "east")):
        each = survey.w * values * (survey.age > 40)
        np.testing.assert_allclose(
            table.loc[name], [each.sum(), np.sqrt(by_stratum(survey, each).sum())]
        )


def test_a_total_without_strata_is_centred(survey):
    each = survey.w * survey.age
    assert plain(survey).fit().totals("age").se.item() == pytest.approx(
        np.sqrt(len(each) * each.var())
    )


def test_every_function_takes_an_fpc(data, call):
    data["units"] = 1e5
    model = call(data, "x")
    usual, finite = (
        model.fit("HC0", {"strata": "post"}),
        model.fit("HC0", {"strata": "post", "fpc": "units"}),
    )
    assert ((finite.bse / usual.bse).between(np.sqrt(1 - 350 / 1e5), np.sqrt(1 - 100 / 1e5))).all()


def test_the_other_errors_follow_the_fpc(survey):
    model = plain(survey.assign(units=2 * survey.groupby("layer").cluster.transform("nunique")))
    half, whole = (model.fit("small_sample", DESIGN | {"fpc": fpc}) for fpc in ("units", None))
    np.testing.assert_allclose(half.bse, whole.bse / np.sqrt(2))
    np.testing.assert_allclose(half.bootstrap(400, seed=0).bse, half.bse, rtol=0.12)
    lazy = plain(dd.from_pandas(survey, 3)).fit("cluster", DESIGN)
    pd.testing.assert_frame_equal(
        lazy.totals("x"), plain(survey).fit("cluster", DESIGN).totals("x")
    )


def test_the_rules_for_a_lonely_stratum(survey):
    survey.loc[survey.cluster == 0, ["layer", "units"]] = 9, 10
    each = survey.w * survey.x
    rest, units = by_stratum(survey, each).sum(), each.groupby(survey.cluster).sum()
    expected = {
        "certainty": rest,
        "average": rest * 5 / 4,
        "adjust": rest + 0.9 * (units[0] - units.mean()) ** 2,
    }
    for rule, variance in expected.items():
        for kind in ("cluster", "jackknife")[: 1 + (rule != "adjust")]:
            assert plain(survey).fit(kind, DESIGN | {"lonely": rule}).totals(
                "x"
            ).se.item() == pytest.approx(np.sqrt(variance))
    with pytest.raises(im.DataError, match="lonely="):
        plain(survey).fit("cluster", DESIGN)
    census = survey.assign(units=survey.units.replace(10, 1))
    assert plain(census).fit("cluster", DESIGN).totals("x").se.item() == pytest.approx(
        np.sqrt(rest)
    )


@pytest.mark.parametrize("mse", [False, True])
def test_replicates_refit_every_stage(survey, mse):
    def model(weights):
        return im.calibrate(
            "gappy ~ d", survey, targets={"z": 0.1}, size=5000, balance="x", weights=weights
        )

    columns = survey.w.to_numpy()[:, None] * np.random.default_rng(0).choice(
        [0, 1, 2], (len(survey), 12)
    )
    result = model("w").fit("replicate", {"weights": columns, "scale": 0.3, "mse": mse}, use_t=True)
    fits = [model(column).fit() for column in columns.T]
    for found, figure in (
        (result.bse, lambda f: f.params),
        (result.totals("age").se, lambda f: f.totals("age").total),
    ):
        draws = np.array([figure(fit) for fit in fits])
        centre = figure(result).to_numpy() if mse else draws.mean(axis=0)
        np.testing.assert_allclose(found, np.sqrt(0.3 * ((draws - centre) ** 2).sum(axis=0)))
    loaded = pickle.loads(pickle.dumps(result))
    assert loaded.df_resid_inference == 11 and loaded.expansion_weights.sum() == pytest.approx(5000)
    assert_same(loaded.with_outcome("gappy ~ d"), result)
    assert (result.quantiles("age", [0.5]).complete_se > 0).all() and "Replicates" in str(
        result.summary()
    )


def test_scales_are_matched_by_label(survey):
    columns = pd.DataFrame(
        {f"r{j}": survey.w * (survey.cluster % 4 != j) * 4 / 3 for j in range(4)}
    )
    scales = pd.Series([0.1, 0.2, 0.3, 0.4], columns.columns)
    fits = [
        plain(survey).fit("replicate", {"weights": columns, "scale": each, "df": 2}, use_t=True)
        for each in (scales[::-1], scales.tolist())
    ]
    assert_same(*fits)
    assert fits[0].df_resid_inference == 2


def test_a_total_keeps_the_replicate_in_which_its_domain_is_empty(survey):
    with pytest.warns(im.InferenceWarning):
        result = plain(survey, domain="cluster == 0").fit("jackknife", DESIGN)
    expected = by_stratum(survey, survey.w * survey.age * (survey.cluster == 0)).sum()
    assert result.totals("age").se.item() == pytest.approx(np.sqrt(expected))


def test_negative_replicate_weights_work(survey):
    columns = survey.w.to_numpy()[:, None] * np.random.default_rng(0).normal(
        1, 0.8, (len(survey), 10)
    )
    result = plain(survey).fit("replicate", {"weights": columns, "scale": 1})
    assert result.bse.item() == pytest.approx(
        np.sqrt(10) * np.std(survey.y @ columns / columns.sum(axis=0))
    )


def test_a_failed_replicate_is_named(survey):
    columns = pd.DataFrame({f"r{j}": survey.w * (survey.cluster != j) for j in range(8)})
    columns["r3"] = survey.w * (survey.region != "east")
    model = im.calibrate(
        "y ~ 1", survey, targets={"region": {"east": 0.3, "north": 0.3, "west": 0.4}}, weights="w"
    )
    with pytest.warns(im.InferenceWarning, match="1 of the 8 replicates.*'r3'"):
        model.fit("replicate", {"weights": columns, "scale": 1})


@pytest.mark.parametrize("method", ["ipt", "impute"])
def test_nonresponse_then_calibration_equals_its_dense_stack(data, method):
    t, u, seen = design(data, "x"), design(data, "z"), data.seen.to_numpy()

    def moments(theta):
        first = seen * (1 + np.exp(t @ theta[:2]))
        final = first * (np.exp(u @ theta[2:4]) if method == "ipt" else 1 + u @ theta[2:4])
        return times(
            data.w,
            np.column_stack(
                [
                    times(first - 1, t),
                    times(final, u) - np.outer(first, [1, 0.2]),
                    final * (data.y - theta[4]),
                ]
            ),
        )

    hidden = data.assign(z=data.z.where(data.seen))
    result = im.calibrate(
        "y ~ 1",
        hidden,
        targets={"z": 0.2},
        observed="seen",
        balance="x",
        weights="w",
        method=method,
    ).fit()
    assert_matches_stack(result, moments, np.zeros(4))
    assert result.propensity.between(0, 1).all() and result.patterns.index.tolist() == [
        "nonresponse",
        "calibration",
    ]


def test_counts_imply_the_size_unless_they_disagree(data):
    targets = {"region": {"east": 300, "north": 300, "west": 400}, "C(post)": {0: 500, 1: 500}}
    result = im.calibrate("y ~ 1", data, targets=targets, bounds=(0.85, 1.3)).fit()
    np.testing.assert_allclose(result.totals("region"), [[300, 0], [300, 0], [400, 0]], atol=1e-6)
    assert result.totals("y").se.item() == pytest.approx(1000 * result.bse.item(), rel=2e-3)
    factors = result.expansion_weights * 0.6
    assert f"{factors.min():.2f} to {factors.max():.2f}" in str(result.summary())
    with pytest.warns(im.InputWarning, match="region to 1,000, C.post. to 1,100"):
        result = im.calibrate("y ~ 1", data, targets=targets | {"C(post)": {0: 600, 1: 500}}).fit()
    with pytest.raises(im.DataError, match="Pass size="):
        result.totals("y")


def test_calibration_refuses_what_it_would_ignore(data):
    options = {"targets": {"z": 0.1}, "observed": "seen", "balance": "x"}
    with pytest.raises(im.DataError, match="tolerance names 'x'"):
        im.calibrate("y ~ 1", data, tolerance={"x": 0.1}, **options)
    with pytest.raises(im.DataError, match="less than the 600 rows"):
        im.calibrate("y ~ 1", data, size=50, **options)


def test_a_wrong_design_is_refused(survey):
    model, ones = plain(survey), np.ones((len(survey), 3))
    for kind, keywords, message in (
        ("cluster", DESIGN | {"fpc": survey.units / 100}, "fewer than the 25 clusters"),
        ("cluster", DESIGN | {"fpc": survey.units + survey.d}, "varies within the stratum"),
        ("cluster", DESIGN | {"fpc": survey.units.where(survey.seen)}, "have gaps"),
        ("cluster", {"groups": "cluster", "lonely": "adjust"}, "there are none"),
        (
            "cluster",
            {"groups": "cluster", "strata": "cluster", "lonely": "certainty"},
            "Every stratum",
        ),
        ("jackknife", {"mse": "False"}, "True or False"),
        ("replicate", {"weights": ["w", "g"], "scale": 1}, "sampling weight itself"),
        ("replicate", {"weights": ["w", "gappy"], "scale": 1}, "'gappy' is missing"),
        ("replicate", {"weights": ["w", "g"]}, "scale"),
        ("replicate", {"weights": ones / 9, "scale": 1}, "full weights"),
        ("replicate", {"weights": ones, "scale": 1, "groups": "cluster"}, "would ignore"),
    ):
        with pytest.raises(im.DataError, match=message):
            model.fit(kind, keywords)
    with pytest.raises(im.DataError, match="weighted rows lack 'gappy'"):
        model.fit().totals("gappy")
    with pytest.warns(im.InferenceWarning, match="who responds"):
        assert "finite population" in notes(
            plain(survey.assign(units=50), "gappy ~ 1").fit("cluster", DESIGN)
        )
