"""Weights with no outcome, subgroups, and the table of risks."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit

import ipt_models as im
from ipt_models.diagnostics.labels import readable
from ipt_models.engine import system

from ..support import METHODS, assert_same, design, notes, solve_stack, times

DESIGNS = {
    "att": lambda f, data, **o: im.att(f, data, balance="x + region", weights="w", **o),
    "ast": lambda f, data, **o: im.att(f, data, balance="x", propensity="z", method="ast", **o),
    "by": lambda f, data, **o: im.ate(f, data, balance="x", by="region", tolerance=0.05, **o),
    "wate": lambda f, data, **o: im.wate(f, data, balance="x", target="g", method="aipw", **o),
    "calibrate": lambda f, data, **o: im.calibrate(f, data, targets={"x": 0.1}, **o),
    "ipt": lambda f, data, **o: im.ipt(f, data, balance="x", observed="seen", **o),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_an_outcome_reuses_the_weights_and_equals_the_direct_fit(data, name, monkeypatch):
    covariance = ("small_sample", {"groups": "cluster"})
    bare = DESIGNS[name]("~ d", data).fit(*covariance)
    direct = DESIGNS[name]("binary ~ d + z", data, family="binomial").fit(*covariance)
    assert bare.params.empty and "No outcome" in notes(bare)
    pd.testing.assert_series_equal(bare.weights, direct.weights)
    loaded = pickle.loads(pickle.dumps(bare))
    assert str(loaded.summary()) == str(bare.summary())
    assert_same(loaded.with_outcome("binary ~ d + z", family="binomial"), direct)
    for solver in ("solve_stage", "solve_within"):
        monkeypatch.setattr(system, solver, None)
    later = bare.with_outcome("binary ~ d + z", family="binomial")
    assert_same(later, direct)
    pd.testing.assert_frame_equal(later.balance_table(), direct.balance_table())


def test_an_outcome_keeps_the_treatment_and_may_bring_gaps_or_columns(data):
    bare = im.att("~ d", data.drop(columns="y"), balance="x").fit()
    assert_same(bare.with_outcome("gappy ~ d"), im.att("gappy ~ d", data, balance="x").fit())
    later = bare.with_outcome("y ~ post + d", data=data[["y"]][::-1], offset=data.z)
    assert_same(later, im.att("y ~ post + d", data, balance="x", treatment="d", offset="z").fit())
    assert_same(
        later.with_outcome("z ~ d", domain="age > 30"),
        im.att("z ~ d", data, balance="x", domain="age > 30").fit(),
    )
    with pytest.raises(im.DataError, match="keeps the design"):
        bare.with_outcome("z ~ d", balance="z")
    with pytest.raises(im.DataError, match="differs"):
        bare.with_outcome("y ~ d", data=data.assign(x=0))
    with pytest.raises(im.DataError, match="needs an outcome"):
        im.did("~ d", data, balance="x", post="post")


@pytest.mark.parametrize("method", [*METHODS, "ast"])
@pytest.mark.parametrize("outcome", ["y", "gappy"])
def test_subgroups_equal_separate_fits(data, method, outcome):
    result = im.att(
        f"{outcome} ~ 0 + C(post) + C(post):d",
        data,
        balance="x + z + post",
        treatment="d",
        by="post",
        method=method,
    ).fit()
    for level, rows in data.groupby("post"):
        alone, name = (
            im.att(f"{outcome} ~ d", rows, balance="x + z", method=method).fit(),
            f"C(post)[{level}]:d",
        )
        np.testing.assert_allclose(
            [result.params[name], result.bse[name]], [alone.params.d, alone.bse.d]
        )
        if method != "impute":
            pd.testing.assert_series_equal(result.propensity[rows.index], alone.propensity)
    assert result.balance_table().index.unique("step").tolist() == ["post = 0", "post = 1"]
    assert "constant in a subgroup" in notes(result) and result.plot_overlap().axes
    assert result.ess.index.unique("step").tolist() == ["post = 0", "post = 1"]


def test_a_subgroup_with_an_empty_arm_is_named(data):
    with pytest.raises(im.DataError, match="0 complete rows where region = west"):
        im.ate("y ~ d", data.query("region != 'west' or d == 0"), balance="x", by="region")


def test_margins_equal_their_dense_stack(data):
    t, d = design(data, "x"), data.d.to_numpy()
    x, at = design(data, "d", "z"), [design(data.assign(d=level), "d", "z") for level in (0, 1)]

    def moments(theta):
        w = d + (1 - d) * np.exp(t @ theta[:2])
        risks = theta[5:7]
        contrasts = [np.diff(scale(risks))[0] for scale in (np.asarray, np.log, logit)]
        means = [
            d * (expit(each @ theta[2:5]) - risk) for each, risk in zip(at, risks, strict=True)
        ]
        score = times(w * (data.binary - expit(x @ theta[2:5])), x)
        return np.column_stack(
            [times(w * (1 - 2 * d), t), score, *means, np.tile(theta[7:] - contrasts, (len(d), 1))]
        )

    root, errors = (
        each[5:] for each in solve_stack(moments, np.r_[np.zeros(5), 0.5, 0.6, 0, 0, 0])
    )
    data["arm"] = pd.Categorical(np.where(d, "drug", "placebo"))
    table = (
        im.att("binary ~ arm + z", data, balance="x", family="binomial", treated="drug")
        .fit()
        .margins("arm")
    )
    assert table.index.tolist() == ["placebo", "drug", "difference", "ratio", "odds_ratio"]
    ends = root[:, None] + np.outer(errors, [0, *stats.norm.ppf([0.025, 0.975])])
    np.testing.assert_allclose(
        table[["estimate", "lower", "upper"]], np.r_[ends[:3], np.exp(ends[3:])], rtol=1e-6
    )


def test_the_balance_table_has_distances_and_takes_gaps(data):
    table = im.att("y ~ d", data, balance="x + region").fit().balance_table("age + gappy")
    treated, controls = data[data.d == 1], data[data.d == 0]
    for name in ("x", "age", "gappy"):
        expected = stats.ks_2samp(treated[name].dropna(), controls[name].dropna()).statistic
        assert table.ks_before["control", name] == pytest.approx(expected)
    assert table.ks_after["control", "region[T.west]"] < 1e-9 < table.ks_after["control", "x"]
    assert table.before["control", "gappy"] == pytest.approx(controls.gappy.mean())
    assert table.before["control", "missing(gappy)"] == pytest.approx(1 - controls.seen.mean())
    assert table.arm_diff_before["treated", "age"] == pytest.approx(
        (treated.age.mean() - controls.age.mean()) / treated.age.std(ddof=0)
    )


@pytest.mark.parametrize(
    ("term", "text"),
    [
        ("C(hbpmed)[T.1.0]", "hbpmed = 1"),
        ("C(race, Treatment('a:b'))[T.x]:I(age ** 2)", "race = x × Age²"),
        ("band[T.(0, 5]]", "band = (0, 5]"),
        ("missing(age)", "Age is missing"),
        ("bs(x, df=3)[0]", "bs(x, df=3)[0]"),
    ],
)
def test_terms_are_made_readable(term, text):
    assert readable(term, {"age": "Age"}) == text


def test_plots_fit_a_page_and_draw_equal_things_alike(data):
    result = im.att(
        "y ~ d", data.assign(spike=data.post * 50 + data.x.abs() / 1e6), balance="x + C(post)"
    ).fit()
    assert result.plot_balance("C(cluster)").get_figheight() <= 9.5
    assert len(result.plot_balance("z + age", top=2).axes[0].get_yticks()) == 2
    curves = {
        line.get_gid(): line.get_ydata() for line in result.plot_distribution("spike").axes[0].lines
    }
    np.testing.assert_allclose(curves["target"], curves["control, weighted"], atol=1e-6)
    assert len(result.plot_distribution("post").axes[0].patches) == 6
    assert result.plot_distribution("region").axes[0].get_xticklabels()[2].get_text() == "west"
    assert result.plot_distribution("x", cumulative=True).axes[0].lines[0].get_ydata()[
        -1
    ] == pytest.approx(1)
    with pytest.warns(im.InputWarning, match="labels has 'nope'"):
        result.plot_balance(labels={"nope": "No"})
