"""What is particular to each public function."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from statsmodels.base.model import Model

import ipt_models as im
from ipt_models import DataError, OverlapError

from ..support import METHODS, assert_matches_stack, assert_same, design, times

CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}


@pytest.mark.parametrize("model", [im.IPT, im.IPW, im.AIPW, im.Imputation])
@pytest.mark.filterwarnings("ignore:propensity= has no effect")
def test_arrays(data, model):
    expected = model.from_formula(
        "gappy ~ x", data, balance="x + z", weights="w", propensity="z"
    ).fit()
    exog, balance = sm.add_constant(data.x), data[["x", "z"]]
    named = model(data.gappy, exog, balance, weights=data.w, propensity=data.z).fit()
    plain = model(
        *map(np.asarray, (data.gappy, exog, sm.add_constant(balance))),
        weights=data.w.to_numpy(),
        propensity=data.z.to_numpy(),
    ).fit()
    assert_same(named, expected)
    assert_same(plain, expected)
    assert (list(named.params.index), list(plain.params.index)) == (["const", "x"], ["const", "x1"])
    np.testing.assert_allclose(named.predict(exog), expected.predict(data))
    assert isinstance(named.model, Model)


def test_observed_overrides_the_gaps(data):
    expected = im.ipt("gappy ~ d", data, balance="x").fit()
    assert_same(im.ipt("y ~ d", data, balance="x", observed="seen").fit(), expected)
    with pytest.raises(DataError, match="observed is true but 'gappy' is missing"):
        im.ipt("gappy ~ d", data, balance="x", observed="d")


@pytest.mark.parametrize("method", [*METHODS, "ast"])
def test_atc_is_att_of_the_other_level(data, method):
    options = {"balance": "x + z", "method": method}
    atc, flipped = (
        im.atc("gappy ~ d", data, **options).fit(),
        im.att("gappy ~ I(1 - d)", data, **options).fit(),
    )
    assert (atc.params.d, atc.bse.d) == pytest.approx(
        (-flipped.params.iloc[1], flipped.bse.iloc[1])
    )
    assert_same(atc, im.att("gappy ~ d", data, focal=0, treated=1, **options).fit())


@pytest.mark.parametrize("method", ["ipt", "aipw", "impute"])
def test_each_arms_complete_rows_represent_the_target(data, method):
    result = im.att(
        "gappy ~ C(level)", data, balance="x + z", focal=1, method=method, weights="w"
    ).fit()
    focal = data[data.level == 1]
    for level in range(3):
        weights = result.weights.where(data.level == level, 0)
        np.testing.assert_allclose(
            weights @ design(data, "x", "z"),
            np.average(design(focal, "x", "z"), 0, focal.w),
            atol=1e-11,
        )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("formula", ["y ~ d", "y ~ d + age"])
def test_the_weights_reproduce_the_fit(data, method, formula):
    result = im.ate(formula, data, balance="x", method=method, weights="w").fit()
    x = result.model.exog
    np.testing.assert_allclose(result.weights @ times(data.y - x @ result.params, x), 0, atol=1e-10)
    if formula == "y ~ d" or method != "ipw":
        np.testing.assert_allclose(result.weights.groupby(data.d).sum(), 1)


@pytest.mark.parametrize("method", METHODS)
def test_a_zero_one_target_is_a_subset(data, method):
    options = {"balance": "x + z", "method": method}
    if method in ("ipw", "aipw"):
        options["known_propensity"] = "g"
    weighted = im.wate("y ~ d", data, target=data.age > 30, **options).fit()
    if method in ("ipt", "ipw"):
        assert_same(weighted, im.ate("y ~ d", data, subset=data.age > 30, **options).fit())
    assert_same(
        im.wate("y ~ d", data, target=np.full(600, 3.0), **options).fit(),
        im.ate("y ~ d", data, **options).fit(),
    )


@pytest.mark.parametrize("method", [*METHODS, "ast"])
def test_combine_is_the_control_arm_of_att(data, method):
    data["cluster"] = 2 * data.cluster + data.d
    data["w"] /= data.groupby("d").w.transform("mean")
    study = data.loc[data.d == 1, ["x", "region", "w", "cluster"]].reset_index(drop=True)
    auxiliary = data[data.d == 0].reset_index(drop=True)
    auxiliary["region"] = pd.Categorical(auxiliary.region, ["west", "moon", "north", "east"])
    options = {"balance": "x + region", "method": method}
    fit = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster", "use_correction": False}}
    pooled = im.att("gappy ~ d", data, weights="w", **options).fit(**fit)
    # Labels are each sample's own, and so is the scale of its weights.
    fit["cov_kwds"]["groups"] = (study.cluster // 2, auxiliary.cluster // 2)
    result = im.combine(
        "gappy ~ 1", study, auxiliary, weights=("w", 1e3 * auxiliary.w), **options
    ).fit(**fit)
    assert (result.params.iloc[0], result.bse.iloc[0]) == pytest.approx(
        (pooled.params.iloc[0], pooled.bse.iloc[0]), rel=1e-9
    )
    assert result.weights["auxiliary"].sum() == pytest.approx(1) and result.nobs == len(data)


def test_a_study_level_that_the_auxiliary_sample_lacks(data):
    with pytest.raises(OverlapError, match="auxiliary") as caught:
        im.combine("y ~ 1", data, data[data.region != "east"], balance="x + region").fit()
    assert caught.value.terms == ["region[east]"]


def test_a_column_that_one_sample_lacks(data):
    with pytest.raises(DataError, match="no column 'x' in the study sample"):
        im.combine("y ~ 1", data.drop(columns="x"), data, balance="x")


@pytest.mark.parametrize("compatible", [False, True])
def test_tsiv(data, compatible):
    t, z, x = (
        design(data, "instrument", "x", "z"),
        design(data, "instrument", "x"),
        design(data, "endogenous", "x"),
    )
    side = data.side.to_numpy()

    def moments(theta):
        odds = np.exp(t @ theta[:4])
        g = np.ones(len(t)) if compatible else 1.0 * side
        auxiliary, study = (
            ~side * (odds + compatible),
            side * (1 + compatible * np.exp(t @ theta[4:8])),
        )
        second = times(study - g, t) if compatible else 0 * t + theta[4:8]
        return np.hstack(
            [
                times(auxiliary - g, t),
                second,
                times(study * data.y - auxiliary * (x @ theta[8:]), z),
            ]
        )

    study, auxiliary = data[side].drop(columns="endogenous"), data[~side].drop(columns="y")
    options = {
        "instruments": "instrument + x",
        "balance": "instrument + x + z",
        "compatible": compatible,
    }
    result = im.tsiv("y ~ endogenous + x", study, auxiliary, method="ipt", **options).fit()
    assert_matches_stack(result, moments, [0] * 8)


@pytest.mark.parametrize(("share", "link"), [(None, "logit"), (None, "linear"), (0.4, "logit")])
def test_calibrate(data, share, link):
    t, x, goal = design(data, "x", "z"), design(data, "d"), np.array([1, 0.2, -0.1])

    def moments(theta):
        index = t @ theta[:3]
        w = (
            1 / (1 + index)
            if link == "linear"
            else share / expit(index)
            if share
            else np.exp(index)
        )
        return times(
            data.w, np.hstack([times(w, t) - goal, times(w * (data.y - x @ theta[3:]), x)])
        )

    result = im.calibrate(
        "y ~ d", data, targets={"x": 0.2, "z": -0.1}, share=share, link=link, weights="w"
    ).fit()
    assert_matches_stack(result, moments, [0] * 3)
    np.testing.assert_allclose(
        result.balance_table()[["target", "after"]], [[0.2, 0.2], [-0.1, -0.1]]
    )


@pytest.mark.parametrize(
    "targets",
    [
        {"region": {"east": 0.5, "north": 0.3, "west": 0.2}},
        {"C(region, Sum)": pd.Series({"east": 0.5, "west": 0.2})},
        {"region[T.north]": 0.3, "region[T.west]": 0.2},
        {"I(region == 'east')": 0.5, "I(region == 'west')": 0.2},
    ],
)
def test_calibrating_to_shares(data, targets):
    weights = im.calibrate("y ~ 1", data, targets=targets).fit().weights
    np.testing.assert_allclose(weights.groupby(data.region).sum(), [0.5, 0.3, 0.2])


@pytest.mark.parametrize(
    ("targets", "error", "message"),
    [
        ({"x": 0, "I(2*x)": 0.1}, OverlapError, "is determined by 'x'"),
        ({"region": {"east": 0.5, "moon": 0.5}}, OverlapError, "no row with region in 'moon'"),
        ({"region": {"east": 0.5, "north": 0.3, "west": 0.3}}, DataError, "sum to 1.1"),
        ({"region": 0.5}, DataError, "has 2 columns"),
        ({"x + z": 0}, DataError, "single term"),
        ({"x": np.nan}, DataError, "finite number"),
    ],
)
def test_targets_that_cannot_be_met(data, targets, error, message):
    with pytest.raises(error, match=message):
        im.calibrate("y ~ 1", data, targets=targets).fit()


def test_attrition(data):
    panel, stays = data.side.to_numpy(), (data.side & data.seen).to_numpy()
    t, x = design(data, "x", "y"), design(data, "x")

    def moments(theta):
        w = stays / expit(t @ theta[:3])
        second_wave = [w * data.y - panel * theta[3], ~panel * (data.y - theta[3])]
        return np.column_stack(
            [times(w - panel, x), *second_wave, times(w * (data.y - x @ theta[4:]), x)]
        )

    result = im.attrition(
        "gappy ~ x",
        data[panel],
        pd.DataFrame({"gappy": data.y[~panel]}),
        balance="x",
        refresh="gappy",
    ).fit()
    assert_matches_stack(result, moments, [0] * 4)
    assert result.balance_table().target.tolist() == pytest.approx(
        [data.x[panel].mean(), data.y[~panel].mean()]
    )


def long_panel(data):
    data = data.assign(unit=np.arange(len(data)))
    before = data.assign(year=1990, outcome=data.other)
    after = data.assign(year=1994, outcome=data.other + data.gappy, x=0.0, w=1.0)
    return pd.concat([after, before]).sample(frac=1, random_state=0)


@pytest.mark.parametrize("method", [*METHODS, "ast"])
def test_panel_did_is_att_of_the_change(data, method):
    options, panel = {"balance": "x + z", "method": method, "weights": "w"}, long_panel(data)
    expected = im.att("gappy ~ d", data, **options).fit(**CLUSTERED)
    model = im.did("outcome ~ d", panel, post="year", unit="unit", **options)
    assert_same(model.fit("cluster", {"groups": panel.cluster.to_numpy()}), expected)
    unbalanced = panel.dropna(subset="outcome")
    assert_same(
        im.did("outcome ~ d", unbalanced, post=unbalanced.year > 1990, unit="unit", **options).fit(
            **CLUSTERED
        ),
        expected,
    )


@pytest.mark.parametrize("method", METHODS)
def test_did_without_covariates_is_the_interaction(data, method):
    result = im.did("y ~ d", data, post="post", balance="1", method=method).fit()
    peer = sm.OLS.from_formula("y ~ d*post", data).fit(cov_type="HC0")
    np.testing.assert_allclose(
        [result.params, result.bse], [peer.params[2:], peer.bse[2:]], rtol=1e-9
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda p: pd.concat([p, p[:1]]), "at most one row"),
        (lambda p: p.assign(d=p.d * (p.year > 1990)), "changes within"),
        (lambda p: p.assign(year=p.year + p.d), "two values"),
        (lambda p: p.assign(year=np.where(p.year > 1990, "post", "pre")), "wrong order"),
    ],
)
def test_faulty_panels(data, change, message):
    with pytest.raises(DataError, match=message):
        im.did("outcome ~ d", change(long_panel(data)), post="year", unit="unit", balance="z")


@pytest.mark.parametrize(
    ("function", "formula", "options", "message"),
    [
        (im.ate, "y ~ d", {"method": "ast"}, "does not apply to ate"),
        (im.att, "y ~ C(level)", {}, "needs focal"),
        (im.att, "y ~ C(level)", {"focal": 7}, "not a level"),
        (im.att, "y ~ C(level)", {"focal": 1, "method": "ast"}, "two groups"),
        (im.ate, "y ~ C(level)", {"method": "ipw", "link": "probit"}, "multinomial logit"),
        (im.ate, "y ~ 1", {}, "treatment="),
        (im.wate, "y ~ d", {"target": "x"}, r"target must lie in \[0"),
        (im.ipt, "gappy ~ 1", {"variant": "hiw"}, "applies to aipw"),
        (im.ipt, "gappy ~ 1", {"known_propensity": "g"}, "applies to ipw and aipw"),
        (im.ipw, "gappy ~ 1", {"known_propensity": "age"}, r"must lie in \[0, 1\]"),
        (im.ipw, "gappy ~ 1", {"known_propensity": "d"}, "no chance"),
        (im.ipw, "gappy ~ x", {"normalize": False}, "means and their differences"),
        (im.ipt, "gappy ~ 1", {"degree": "auto"}, "ipw and impute only"),
        (im.ipt, "gappy ~ 1", {"quantile": 1.5}, "between 0 and 1"),
        (im.ipt, "gappy ~ 1", {"quantile": 0.5, "family": "poisson"}, "together"),
        (im.ipt, "count ~ x", {"instruments": "z", "family": "poisson"}, "linear models"),
        (im.ipt, "region ~ x", {}, "numeric or binary"),
        (im.did, "y ~ d", {"post": "post", "quantile": 0.5}, "does not apply to did"),
    ],
)
def test_combinations_that_make_no_sense(data, function, formula, options, message):
    with pytest.raises(DataError, match=message):
        function(formula, data, balance="z", **options).fit()


@pytest.mark.parametrize("dtype", [str, "category", "Int64"])
def test_panels_as_people_index_them(data, dtype):
    panel, options = long_panel(data), {"post": "year", "unit": "unit", "balance": "x"}
    indexed = panel.astype({"unit": dtype}).set_index(["unit", "year"], drop=False)
    result = im.did("outcome ~ d", indexed, **options).fit()
    assert_same(result, im.did("outcome ~ d", panel, **options).fit())
    assert set(result.weights.index.get_level_values("year")) == {1990}


def test_units_seen_only_after_are_noted(data):
    panel = long_panel(data).query("unit > 4 or year > 1990")
    result = im.did("outcome ~ d", panel, post="year", unit="unit", balance="z").fit()
    assert result.nobs == 600 and "Seen only after: 5 units" in str(result.summary())
