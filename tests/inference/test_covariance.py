import numpy as np
import pytest
import statsmodels.formula.api as smf

import ipt_models as im
from ipt_models import DataError

from ..support import assert_same


@pytest.mark.parametrize("use_t", [False, True])
@pytest.mark.parametrize("correction", [False, True])
@pytest.mark.parametrize("groups", [None, "cluster", ["cluster", "age"]])
def test_known_weights_is_what_a_weighted_regression_prints(data, groups, correction, use_t):
    kind = "cluster" if groups else "HC1" if correction else "HC0"
    keywords = {"groups": groups, "use_correction": correction} if groups else {}
    model = im.ipt("gappy ~ d + x", data, balance="x + z", weights="w")
    result = model.fit(kind, keywords, use_t, "known_weights")
    complete = data[data.seen]
    keywords = keywords | {"groups": complete[groups].to_numpy()} if groups else None
    regression = smf.wls("gappy ~ d + x", complete, weights=result.weights[data.seen])
    peer = regression.fit(cov_type=kind, cov_kwds=keywords, use_t=use_t)
    assert_same(result, peer, 1e-10)
    if groups or not use_t:
        np.testing.assert_allclose(result.conf_int(), peer.conf_int(), rtol=1e-9)


def test_influence_gives_every_covariance(data, call):
    model = call(data, "x + z", weights="w")
    result = model.fit()
    influence, (n, k) = result.influence.to_numpy(), (result.nobs, len(result.params))
    np.testing.assert_allclose(influence.T @ influence, result.cov_params(), rtol=1e-10)
    np.testing.assert_allclose(influence.sum(axis=0), 0, atol=1e-10)
    np.testing.assert_allclose(model.fit("HC1").cov_params(), result.cov_params() * n / (n - k))


def test_influence_is_the_derivative_by_a_rows_weight(data, call):
    """The analytic Jacobian of every model, against refitting."""
    result = call(data, "x + z", weights="w").fit()
    influence = result.influence.set_axis(result.influence.index.get_level_values(-1))
    # Weights are relative within a sample, so move weight between two rows of each.
    for side in (True, False):
        first, second = data.index[data.side == side][:2]
        change = ((data.index == first) * 1.0 - (data.index == second)) * 1e-3
        up, down = (
            call(data, "x + z", weights="v").fit()
            for data in (data.assign(v=data.w + change), data.assign(v=data.w - change))
        )
        expected = influence.loc[first] / data.w[first] - influence.loc[second] / data.w[second]
        np.testing.assert_allclose((up.params - down.params) / 2e-3, expected, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("groups", [None, "cluster"])
def test_strata_centre_the_influence(data, groups):
    result = im.ate("y ~ d", data, balance="x").fit(
        "cluster", {"groups": groups, "strata": "stratum"}
    )
    units = result.influence.groupby([data.stratum, data[groups] if groups else data.index]).sum()
    expected = sum(len(each) * each.cov() for _, each in units.groupby(level=0))
    np.testing.assert_allclose(result.cov_params(), expected, rtol=1e-10)
    assert result.df_resid_inference == len(units) - 4


# From survey 4.1-1 in R 4.2.2, by survey_figures.R beside this file.
SURVEY = {
    "linear": (6.29717312459, 0.00651587713013),
    "post-stratified": (6.3175628642, 0.0069970031051),
    "raking": (6.2967403384, 0.00648279660764),
}


@pytest.mark.parametrize("name", SURVEY)
def test_stratified_calibration_matches_r_survey(card, name):
    card = card.assign(stratum=card.age, psu=card.id % 7)
    targets = {"black": 0.12} if name == "post-stratified" else {"educ": 13.0, "black": 0.12}
    method = "impute" if name == "linear" else "ipt"
    model = im.calibrate("lwage ~ 1", card, targets=targets, weights="weight", method=method)
    result = model.fit("cluster", {"groups": "psu", "strata": "stratum"})
    mean, error = SURVEY[name]
    assert result.params.iloc[0] == pytest.approx(mean, rel=1e-9)
    # For raking, survey takes residuals under the design weights and we under the raked ones.
    assert result.bse.iloc[0] == pytest.approx(error, rel=5e-3 if name == "raking" else 1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "cluster"}, "needs cov_kwds"),
        ({"cov_kwds": {"groups": "cluster"}}, "would ignore"),
        ({"cov_type": "cluster", "cov_kwds": {"group": "cluster"}}, "Did you mean 'groups'"),
        ({"cov_type": "clustered"}, "Did you mean 'cluster'"),
        ({"cov_kwds": {"strata": "y"}}, "600 hold just one row"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": ["age", "d"], "strata": "d"}}, "two-way"),
        ({"variance": "fixed_projection"}, "is for AIPW"),
        ({"variance": "plugin"}, "is for IPW"),
    ],
)
def test_options_that_cannot_be_honoured(data, options, message):
    with pytest.raises(DataError, match=message):
        im.ipt("gappy ~ d", data, balance="x").fit(**options)


def test_two_way_errors_of_a_constant_are_zero(data):
    result = im.ate("y ~ d", data, balance="x").fit("cluster", {"groups": ["cluster", "age"]})
    table = result.cdf("y", [1, 99])
    assert table.filter(like="_se").loc[99].max() < 1e-12 < table.difference_se[1]
