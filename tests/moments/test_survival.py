"""Cox models and Kaplan–Meier curves, against statsmodels and against loops over the event
times."""

import dask.dataframe as dd
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from statsmodels.duration.hazard_regression import PHReg
from statsmodels.duration.survfunc import SurvfuncRight

import ipt_models as im

from ..support import assert_same, design, make_data, notes, weight_derivatives, with_times

DATA = with_times(make_data())
SMALL = with_times(make_data(70, seed=3))


def tilted(data, weights):
    """Entropy balancing of the controls, by a general-purpose solver."""
    terms, treated = design(data, "x"), data.d.to_numpy() == 1

    def final(coefs):
        return weights * np.where(treated, 1, np.exp(terms @ coefs))

    return final(
        optimize.root(lambda c: (final(c) * (2 * treated - 1)) @ terms, [0, 0], tol=1e-14).x
    )


def cox_by_loops(time, died, regressors, weights, efron):
    def score(coefs):
        risk, total = weights * np.exp(regressors @ coefs), (weights * died) @ regressors
        for moment in np.unique(time[died]):
            ending = died & (time == moment)
            for k in range(ending.sum()):
                left = risk * ((time >= moment) - efron * k / ending.sum() * ending)
                total = total - weights[ending].mean() * left @ regressors / left.sum()
        return total

    return optimize.root(score, np.zeros(regressors.shape[1]), tol=1e-13).x


def curve_by_loops(time, died, weights, points):
    """The heights at the points, then the areas."""
    moments = np.unique(time[died])
    heights = np.cumprod(
        [1 - weights[died & (time == t)].sum() / weights[time >= t].sum() for t in moments]
    )
    edges, heights = np.r_[0, moments, np.inf], np.r_[1, heights]
    areas = [heights @ np.diff(np.minimum(edges, point)) for point in points]
    return np.r_[heights[np.searchsorted(moments, points, side="right")], areas]


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("outcome", ["time", "month"])
def test_with_no_weights_it_is_statsmodels_cox(ties, outcome):
    result = im.ipt(
        f"{outcome} ~ d + x", DATA, balance="1", event="died", ties=ties, offset="z"
    ).fit()
    peer = PHReg(
        DATA[outcome], DATA[["d", "x"]], DATA.died, ties=ties, offset=DATA.z.to_numpy()
    ).fit()
    np.testing.assert_allclose(result.params, peer.params, rtol=1e-7)
    np.testing.assert_allclose(
        result.predict(DATA), np.exp(DATA[["d", "x"]] @ peer.params + DATA.z), rtol=1e-6
    )
    np.testing.assert_allclose(result.fittedvalues, result.predict(DATA))


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_influence_is_the_derivative_of_both_stages(ties):
    time, died, regressors = (
        SMALL.month.to_numpy(),
        SMALL.died.to_numpy(),
        SMALL[["d", "z"]].to_numpy(),
    )

    def estimate(weights):
        return cox_by_loops(time, died, regressors, tilted(SMALL, weights), ties == "efron")

    result = im.att("month ~ d + z", SMALL, balance="x", event="died", ties=ties, weights="w").fit()
    np.testing.assert_allclose(result.params, estimate(SMALL.w.to_numpy()), rtol=1e-8)
    np.testing.assert_allclose(result.influence, weight_derivatives(estimate, SMALL.w), atol=1e-7)


def test_the_curves_errors_are_the_derivative_of_both_stages():
    points, time, died = [1, 2.5, 4], SMALL.month.to_numpy(), SMALL.died.to_numpy()

    def estimate(weights):
        final = tilted(SMALL, weights)
        arms = [
            curve_by_loops(time[own], died[own], final[own], points)
            for own in (SMALL.d == 0, SMALL.d == 1)
        ]
        return np.r_[arms[0], arms[1] - arms[0]]

    result = im.att("month ~ d", SMALL, balance="x", event="died", weights="w").fit()
    tables = result.survival(points), result.restricted_mean(points)
    expected = (
        estimate(SMALL.w.to_numpy()),
        np.linalg.norm(weight_derivatives(estimate, SMALL.w), axis=0),
    )
    for suffix, wanted in zip(("", "_se"), expected, strict=True):
        found = [table[name + suffix] for name in ("control", "difference") for table in tables]
        np.testing.assert_allclose(np.concatenate(found), wanted, rtol=1e-6, atol=1e-10)


def test_with_no_weights_the_errors_are_greenwoods():
    peer = SurvfuncRight(DATA.month, DATA.died)
    result = im.ipt("month ~ 1", DATA, balance="1", event="died").fit()
    table = result.survival(peer.surv_times[:8])
    np.testing.assert_allclose(table.T, [peer.surv_prob[:8], peer.surv_prob_se[:8]], rtol=1e-10)
    assert "Kaplan" in str(result.summary()) and "survival()" in notes(result)


@pytest.mark.parametrize("cov_type", ["HC0", "HC3", "small_sample"])
def test_with_no_censoring_the_curve_is_one_less_the_distribution(cov_type):
    result = im.ate("time ~ d", DATA.assign(died=1), balance="x + z", event="died").fit(cov_type)
    curve, shares = (
        result.survival([0.3, 1]),
        result.with_outcome("time ~ d", event=None).cdf("time", [0.3, 1]),
    )
    np.testing.assert_allclose(curve.treated, 1 - shares.treated)
    np.testing.assert_allclose(curve.filter(like="_se"), shares.filter(like="_se"))


def test_the_jackknife_refits_the_model_and_the_curves():
    def fit(data, *options):
        return im.att("month ~ d", data, balance="x", event="died").fit(*options)

    def figures(result):
        return [result.params["d"], result.restricted_mean([3]).difference.item()]

    draws = np.array([figures(fit(SMALL.drop(row))) for row in SMALL.index])
    result = fit(SMALL, "jackknife")
    errors = [result.bse["d"], result.restricted_mean([3]).difference_se.item()]
    np.testing.assert_allclose(errors, np.sqrt(69) * draws.std(axis=0), rtol=1e-7)
    np.testing.assert_allclose(fit(SMALL, "HC3").bse, errors[0], rtol=0.05)


def test_the_bootstrap_agrees_with_the_sandwich():
    result = im.ate("time ~ d", DATA, balance="x + z", event="died").fit()
    boot = result.bootstrap(200, seed=0)
    np.testing.assert_allclose(boot.bse, result.bse, rtol=0.15)
    for name in ("survival", "restricted_mean"):
        tables = [getattr(each, name)([0.5, 1]) for each in (boot, result)]
        np.testing.assert_allclose(tables[0].difference_se, tables[1].difference_se, rtol=0.15)


@pytest.mark.parametrize("method", ["ipt", "ipw", "aipw", "impute", "ast"])
def test_the_row_weights_reproduce_the_fit(method):
    result = im.att("month ~ d", DATA, balance="x", event="died", method=method).fit()
    expected = cox_by_loops(
        DATA.month.to_numpy(),
        DATA.died.to_numpy(),
        DATA[["d"]].to_numpy(),
        result.weights.to_numpy(),
        True,
    )
    np.testing.assert_allclose(result.params, expected, rtol=1e-7)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10_000))
def test_only_the_order_of_the_times_counts(seed):
    data = with_times(make_data(120, seed), seed)
    changed = data.assign(month=np.sqrt(data.month) * 1e6, z=1e4 + data.z).sample(
        frac=1, random_state=seed
    )
    assert_same(
        *(
            im.ate("month ~ d + z", each, balance="x", event="died").fit()
            for each in (data, changed)
        ),
        1e-7,
    )


def test_gaps_domains_expressions_and_later_outcomes():
    data = DATA.assign(status=np.where(DATA.seen, 1 + DATA.died, np.nan))
    options = {"balance": "x + z", "domain": "age > 30"}
    result = im.ate("time ~ d", data, event="status == 2", **options).fit()
    assert_same(result, im.ate("time ~ d", data, event=data.status - 1, **options).fit())
    assert_same(result, im.ate("time ~ d", data, event="died", observed="seen", **options).fit())
    design_first = im.ate("~ d", DATA, balance="x + z").fit().with_outcome("time ~ d", event="died")
    assert_same(design_first, im.ate("time ~ d", DATA, balance="x + z", event="died").fit())


def test_a_rare_strong_regressor_is_found():
    data = with_times(make_data(5000))
    early = data.time.where(data.died).rank().isin([1, 2, 4, 6, 9])
    result = im.ipt("time ~ early", data.assign(early=1.0 * early), balance="1", event="died").fit()
    time, died = np.minimum(data.time, 0.01).to_numpy(), (data.died & (data.time < 0.01)).to_numpy()

    def score(coef):
        risk = np.exp(coef * early.to_numpy())
        return sum(
            early[j] - risk @ (early & (time >= time[j])) / (risk @ (time >= time[j]))
            for j in np.flatnonzero(died)
        )

    assert result.params.item() == pytest.approx(optimize.brentq(score, 0, 20))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"time": DATA.time - 0.1}, {}, "negative in"),
        ({"died": DATA.died + 1}, {}, "holds 2"),
        ({"died": DATA.died.map({True: "dead", False: "alive"})}, {}, "died == 'dead'"),
        ({"died": 0}, {}, "are censored"),
        ({"time": DATA.died}, {}, "must be a time"),
        ({}, {"family": "poisson"}, "family= does not apply"),
        ({}, {"quantile": 0.5}, "quantile= does not apply"),
        ({}, {"ties": "exact"}, "not known"),
        ({}, {"event": None, "ties": "breslow"}, "needs event="),
        ({}, {"method": "ipw", "normalize": False}, "normalize=False is for means"),
    ],
)
def test_bad_input_is_named(change, options, message):
    with pytest.raises(im.DataError, match=message):
        im.ate("time ~ d", DATA.assign(**change), balance="x", **{"event": "died"} | options).fit()


def test_what_has_no_answer_says_so():
    with pytest.raises(im.ConvergenceError, match="'d' have no finite estimate"):
        im.ate("time ~ d", DATA, balance="x", event=DATA.died & (DATA.d == 0)).fit()
    with pytest.raises(im.DataError, match="in memory"):
        im.ate("time ~ d", dd.from_pandas(DATA, 2), balance="x", event="died")
    with pytest.raises(im.DataError, match="needs a model with event="):
        im.ate("time ~ d", DATA, balance="x").fit().survival([1])
    with pytest.warns(im.InputWarning, match="'died' is among the balance terms"):
        im.ate("time ~ d", DATA, balance="x + died", event="died")
    result = im.ate("time ~ d", DATA, balance="x", event="died & time < 3").fit()
    for ask in (result.get_margeff, result.higher_order_bias, lambda: result.margins("d")):
        with pytest.raises(im.DataError, match="Cox"):
            ask()
    with pytest.warns(im.InferenceWarning, match="carried forward"):
        result.restricted_mean([100])
    with pytest.warns(im.InferenceWarning, match="rows at risk"):
        result.survival([DATA.groupby("d").time.max().min()])


def test_the_plot_draws_the_curves():
    result = im.ate("month ~ d", DATA, balance="x", event="died").fit()
    times, heights = result.plot_survival().axes[0].lines[1].get_data()
    np.testing.assert_allclose(heights[:6], result.survival(times[:6]).treated)


def test_quantiles_are_statsmodels_and_scale_with_the_time():
    result = im.ipt("time ~ 1", DATA, balance="1", event="died").fit()
    found, peer = (
        result.survival_quantiles([0.25, 0.5], alpha=0.05),
        SurvfuncRight(DATA.time, DATA.died),
    )
    np.testing.assert_allclose(found.complete, [peer.quantile(0.25), peer.quantile(0.5)])
    widths = [np.ptp(peer.quantile_ci(level, method="linear")) for level in (0.25, 0.5)]
    np.testing.assert_allclose(found.complete_upper - found.complete_lower, widths, rtol=0.1)
    days = result.with_outcome("I(365 * time) ~ 1", event="died")
    np.testing.assert_allclose(days.survival_quantiles([0.25, 0.5], alpha=0.05), 365 * found)


def test_quantiles_that_the_curve_cannot_give_are_named():
    early = DATA.assign(died=DATA.died & ((DATA.time < 0.2) | (DATA.d == 0)))
    result = im.ate("time ~ d", early, balance="x", event="died").fit()
    with pytest.warns(im.InferenceWarning, match="treated curve, the level 0.5 is never reached"):
        found = result.survival_quantiles()
    assert found.isna().iloc[0].tolist() == [False, False, True, True, True, True]
    with pytest.warns(im.InferenceWarning, match="tied times"):
        result.with_outcome("np.ceil(time) ~ d", event="time > 0").survival_quantiles(0.3)


def test_a_censored_time_is_not_taken_for_a_plain_outcome_in_silence():
    result = im.ate("time ~ d", DATA, balance="x", event="died").fit()
    with pytest.warns(im.InputWarning, match="censored values of 'time'"):
        result.quantiles("time", [0.5])
    with pytest.warns(im.InputWarning, match="does not keep event="):
        plain = result.with_outcome("time ~ d")
    assert_same(plain, result.with_outcome("time ~ d", event=None))


def test_hazard_ratios_have_intervals_everywhere():
    result = im.ate("time ~ d", DATA, balance="x", event="died").fit()
    np.testing.assert_allclose(
        result.get_prediction({"d": [1]}).conf_int(), np.exp(result.conf_int())
    )
    boot = result.bootstrap(30, seed=0)
    assert f"{np.exp(result.params['d']):.4f}" in str(boot.summary(eform=True))
    assert boot.survival([0.01, 1]).filter(regex="^(control|treated)").max(axis=None) <= 1


def test_habits_of_other_packages_get_their_answer():
    with pytest.raises(im.DataError, match='event="status"'):
        im.ate("Surv(time, died) ~ d", DATA, balance="x")
    with pytest.raises(im.DataError, match=r"\.dt\.days"):
        im.ate("time ~ d", DATA.astype({"time": "timedelta64[s]"}), balance="x", event="died")
    named = DATA.rename(columns={"died": "has died"})
    assert_same(
        im.ate("time ~ d", named, balance="x", event="`has died` == 1").fit(),
        im.ate("time ~ d", DATA, balance="x", event="died").fit(),
    )
