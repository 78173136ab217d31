import numpy as np
import pytest
import statsmodels.api as sm

import ipt_models as im

from ..datasets import AFQT_TERMS, EARLY_TEST_TERMS, HOUSEHOLDS, load
from ..support import METHODS, design, make_data


def mean_and_variance(values, weights):
    mean = np.average(values, weights=weights)
    return mean, np.average((values - mean) ** 2, weights=weights)


@pytest.mark.parametrize("method", METHODS)
def test_balance_table(data, method):
    data["year"] = 1e6 + data.age
    result = im.att("gappy ~ d", data, balance="x + year", weights="w", method=method).fit()
    table = result.balance_table("x + np.exp(z)")
    assert table.in_balance["control"].to_dict() == {"x": True, "year": True, "np.exp(z)": False}
    for (arm, term), row in table.iterrows():
        values = np.exp(data.z) if term == "np.exp(z)" else data[term]
        own = data.seen & (data.d == (arm == "treated"))
        target, spread = mean_and_variance(values, data.w * data.d)
        assert row.target == pytest.approx(target)
        for when, weights in (("before", data.w), ("after", result.weights)):
            mean, variance = mean_and_variance(values, weights * own)
            expected = [mean, (mean - target) / np.sqrt(spread), variance / spread]
            found = row[[when, f"std_diff_{when}", f"variance_ratio_{when}"]].tolist()
            assert found == pytest.approx(expected, abs=1e-9)
    with pytest.raises(im.DataError, match="no gaps"):
        result.balance_table("gappy", layout="paper")


def test_the_ipt_papers_table_4():
    model = im.ipt(
        "logwage ~ earlytest", load("nlsy79_earlytest"), balance=EARLY_TEST_TERMS, weights="weight"
    )
    # This table alone has the small-sample factor.
    table = model.fit("cluster", {"groups": "household"}).balance_table("yearborn", layout="paper")
    published = {
        "logwage": (6.984, 6.999, 6.982, 0.0167, 0.0433),
        "black": (0.155, 0.111, 0.160, -0.0490, 0.0218),
        "afqt": (0.000, 0.196, -0.025, 0.2205, 0.0953),
    }
    for term, figures in published.items():
        assert table.loc[term].tolist()[:3] == pytest.approx(figures[:3], abs=5.1e-4)
        assert table.loc[term].tolist()[3:] == pytest.approx(figures[3:], abs=1e-4)
    assert table.loc["yearborn"].tolist()[3:] == pytest.approx([-0.0842, 0.0824], abs=1e-4)
    assert table.loc["N"].tolist()[:3] == [1371, 144, 1227]


def test_paper_layout_is_a_regression_on_the_indicator(data):
    row = (
        im.ate("y ~ d", data, balance="x", weights="w").fit().balance_table(layout="paper").loc["x"]
    )
    peer = sm.WLS(data.x, design(data, "d"), data.w).fit(cov_type="HC0")
    assert row[["D = 0", "Difference", "Std. err."]].tolist() == pytest.approx(
        [*peer.params, peer.bse.iloc[1]]
    )


def test_weights_summary(data):
    data["gappy"] = data.gappy.where(data.x > 0)
    result = im.impute("gappy ~ 1", data, balance="x").fit()
    weights = result.weights[data.gappy.notna()]
    expected = [
        len(weights),
        1 / (weights**2).sum(),
        weights.min(),
        weights.max(),
        weights.nlargest(10).sum(),
        0,
        (weights < 0).sum(),
        len(weights) * (weights**2).sum(),
        len(weights) * weights.min(),
        len(weights) * weights.max(),
    ]
    assert result.weights_summary().loc["complete"].tolist() == pytest.approx(expected)
    assert result.ess.item() == pytest.approx(expected[1])


@pytest.mark.filterwarnings("ignore:Negative weights")
@pytest.mark.parametrize(
    ("method", "variance"),
    [(m, "stacked") for m in (*METHODS, "ast")]
    + [
        ("aipw", "fixed_projection"),
        ("ipw", "plugin"),
        ("impute", "plugin"),
        ("ipt", "known_weights"),
    ],
)
def test_cdf_is_the_effect_on_an_indicator(data, method, variance):
    options = {"balance": "x + z", "method": method, "weights": "w"}
    fit = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}, "variance": variance}
    row = im.att("y ~ d", data, **options).fit(**fit).cdf("y", [0, 1.5]).loc[1.5]
    direct = im.att("I(y <= 1.5) ~ d", data, **options).fit(**fit)
    found = row[["control", "difference", "control_se", "difference_se"]]
    np.testing.assert_allclose(found, [*direct.params, *direct.bse], rtol=1e-9)


def test_every_function_has_distributions(data, call):
    result = call(data, "x + z", weights="w").fit()
    medians = result.quantiles("x", [0.5]).iloc[0]
    for arm in result.ess.index:
        assert result.cdf("x", [medians[arm]])[arm].item() == pytest.approx(0.5, abs=0.03)
        assert 0.03 < medians[f"{arm}_se"] < 0.2


def test_a_variable_of_one_sample(data):
    study, auxiliary = (
        data[data.side].drop(columns="endogenous"),
        data[~data.side].drop(columns="y"),
    )
    result = im.tsiv(
        "y ~ endogenous", study, auxiliary, instruments="instrument", balance="instrument"
    ).fit()
    assert list(result.cdf("y", [1]).columns) == ["study", "study_se"]
    assert list(result.quantiles("endogenous", [0.5]).columns) == ["auxiliary", "auxiliary_se"]
    with pytest.raises(im.DataError, match=r"missing in .* weighted rows"):
        result.cdf("gappy", [1])


def test_asts_efficient_distribution_estimate():
    data = make_data(4000)
    result = im.att("y ~ d", data, balance="x", propensity="x + z", method="ast").fit()
    table = result.cdf("other", [0], target=True).iloc[0]
    assert table.target == pytest.approx(np.average(data.other <= 0, weights=result.propensity))
    assert table.target_se < 0.8 * table.treated_se


def test_the_ast_papers_table_1_column_1():
    """Its errors for imputation are too large by 1371/1240."""
    model = im.att(
        "logwage ~ black",
        load("nlsy79_wages"),
        balance=AFQT_TERMS,
        weights="weight",
        method="impute",
    )
    table = model.fit(**HOUSEHOLDS).cdf("wage", [500, 750, 1000, 1250, 1500])
    np.testing.assert_allclose(table.treated, [0.0801, 0.4505, 0.6590, 0.8020, 0.8896], atol=1e-4)
    np.testing.assert_allclose(
        table.difference, [0.0243, 0.1780, 0.0987, 0.0417, 0.0176], atol=1e-4
    )
    np.testing.assert_allclose(
        table.difference_se * 1371 / 1240, [0.0216, 0.0391, 0.0406, 0.0328, 0.0238], atol=1e-4
    )


def test_tilt_test_leaves_out_tilts_that_must_be_zero(data):
    result = im.att("y ~ d", data, balance="x + z", method="ast").fit()
    assert (
        result.tilt_test().df == 3
        and result.first_stage["tilt (treated)"].params.abs().max() < 1e-10
    )
    assert (
        im.att("y ~ d", data, balance="x + z", propensity="x", method="ast").fit().tilt_test().df
        == 4
    )
    with pytest.raises(im.DataError, match="saturated"):
        im.att("y ~ d", data, balance="region", method="ast").fit().tilt_test()
    with pytest.raises(im.DataError, match='method="ast"'):
        im.att("y ~ d", data, balance="x").fit().tilt_test()
