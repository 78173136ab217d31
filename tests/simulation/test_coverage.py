"""Known truths, recovered with 95% coverage. Doubly robust methods get one wrong model at a time.

Each study passes if its bias and its coverage are within 3.5 simulation errors, with an allowance
of a tenth of a standard deviation for the finite-sample bias.
"""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import ipt_models as im
from ipt_models.simulation import Design, simulate

pytestmark = pytest.mark.simulation

N, REPS = 1200, 300
ROBUST = ["ipt", "aipw"]
WRONG = ["propensity", "outcome"]


def study(draw, truth, parameter, estimators):
    return simulate(Design(draw, truth, parameter), estimators, reps=REPS, seed=7, n_jobs=2)


def assert_recovers(table):
    assert (table.failures == 0).all(), table
    assert (table.bias.abs() < 3.5 * table.bias_se + 0.1 * table.sd).all(), table.to_string()
    assert ((table.coverage - 0.95).abs() < 3.5 * np.sqrt(0.95 * 0.05 / REPS)).all(), (
        table.to_string()
    )


def chance(x, wrong):
    return expit(0.2 + 0.9 * x + (1.5 * (x**2 - 1 / 3) if wrong == "propensity" else 0))


def level(x, wrong):
    return x + (2 * (x**2 - 1 / 3) if wrong == "outcome" else 0)


def population(random, wrong=None, n=N):
    """Linear working models in `x` are right unless named in `wrong`. The effect is 1 + x."""
    x, noise = random.uniform(-1, 1, n), random.normal(size=n)
    d = (random.random(n) < chance(x, wrong)).astype(int)
    y = level(x, wrong) + d * (1 + x) + noise
    return pd.DataFrame({"x": x, "d": d, "y": y, "y0": level(x, wrong) + noise, "g": 1 + x})


def average(function, weight):
    grid = np.linspace(-1, 1, 400_001)[1::2]
    return np.average(function(grid), weights=weight(grid))


def by_method(function, formula, methods, **options):
    return {m: partial(function, formula, balance="x", method=m, **options) for m in methods}


@pytest.mark.parametrize("wrong", WRONG)
def test_missing_data_is_doubly_robust(wrong):
    options = {"balance": "x", "observed": "d"}
    estimators = {
        v: partial(im.aipw, "y0 ~ 1", variant=v, **options) for v in ("rrz", "hiw", "ctd")
    }
    estimators |= {f.__name__: partial(f, "y0 ~ 1", **options) for f in (im.ipt, im.impute)}
    table = study(partial(population, wrong=wrong), 0, "Intercept", estimators)
    assert_recovers(table if wrong == "propensity" else table.drop("impute"))
    if wrong == "outcome":
        assert abs(table.bias["impute"]) > 5 * table.bias_se["impute"]


@pytest.mark.parametrize("wrong", WRONG)
@pytest.mark.parametrize("estimand", ["ate", "att", "atc", "wate"])
def test_effects_are_doubly_robust(estimand, wrong):
    weight = {
        "ate": np.ones_like,
        "att": lambda x: chance(x, wrong),
        "atc": lambda x: 1 - chance(x, wrong),
        "wate": lambda x: 1 + x,
    }[estimand]
    methods = [*ROBUST, "impute" if wrong == "propensity" else "ipw"] + ["ast"] * (
        estimand in ("att", "atc")
    )
    estimators = by_method(
        getattr(im, estimand), "y ~ d", methods, **{"target": "g"} if estimand == "wate" else {}
    )
    assert_recovers(
        study(partial(population, wrong=wrong), average(lambda x: 1 + x, weight), "d", estimators)
    )


def test_overlap_weights():
    truth = average(lambda x: 1 + x, lambda x: chance(x, None) * (1 - chance(x, None)))
    estimators = by_method(im.wate, "y ~ d", [*ROBUST, "ipw", "impute"], target="overlap")
    assert_recovers(study(population, truth, "d", estimators))


@pytest.mark.parametrize("wrong", WRONG)
def test_effects_with_missing_outcomes_weights_and_clusters(wrong):
    def draw(random):
        data = population(random, wrong)
        data["cluster"], data["w"] = np.arange(N) // 4, random.uniform(0.5, 2, N)
        data["y"] += random.normal(size=N)[data.cluster]
        # A tilt is a single logit, so only random gaps leave it right.
        seen = random.random(N) < (expit(1 + data.x) if wrong == "propensity" else 0.7)
        return data.assign(y=data.y.where(seen))

    def fit(data, method):
        model = im.att("y ~ d", data, balance="x", weights="w", method=method)
        return model.fit("cluster", {"groups": "cluster"})

    truth = average(lambda x: 1 + x, lambda x: chance(x, wrong))
    assert_recovers(study(draw, truth, "d", {m: partial(fit, method=m) for m in [*ROBUST, "ast"]}))


@pytest.mark.parametrize("wrong", WRONG)
def test_several_treatments(wrong):
    def draw(random):
        x = random.uniform(-1, 1, N)
        utility = np.outer(x + (x**2 if wrong == "propensity" else 0), [0, 0.6, -0.5])
        arm = (utility + random.gumbel(size=(N, 3))).argmax(axis=1)
        return {"x": x, "arm": arm, "y": level(x, wrong) + arm + random.normal(size=N)}

    estimators = by_method(im.att, "y ~ C(arm)", ROBUST, focal=1) | {
        "ate": partial(im.ate, "y ~ C(arm)", balance="x", method="aipw")
    }
    assert_recovers(study(draw, 2, "C(arm)[T.2]", estimators))


@pytest.mark.parametrize("wrong", WRONG)
@pytest.mark.parametrize("panel", [True, False])
def test_difference_in_differences(panel, wrong):
    def draw(random):
        units = population(random, wrong).assign(unit=np.arange(N))
        fixed = 2 * units.d + units.x
        long = pd.concat(
            [
                units.assign(post=0, y=fixed + random.normal(size=N)),
                units.assign(post=1, y=fixed + units.y),
            ]
        )
        after = random.random(N) < 0.5
        return long if panel else long[np.r_[~after, after]]

    options = {"post": "post", "unit": "unit" if panel else None}
    truth = average(lambda x: 1 + x, lambda x: chance(x, wrong))
    assert_recovers(study(draw, truth, "d", by_method(im.did, "y ~ d", ROBUST, **options)))


@pytest.mark.parametrize("wrong", WRONG)
def test_combine(wrong):
    def fit(data, method):
        return im.combine(
            "y0 ~ 1", data.loc[data.d == 1, ["x"]], data[data.d == 0], balance="x", method=method
        )

    truth = average(lambda x: level(x, wrong), lambda x: chance(x, wrong))
    estimators = {m: partial(fit, method=m) for m in [*ROBUST, "ast"]}
    assert_recovers(study(partial(population, wrong=wrong), truth, "Intercept", estimators))


@pytest.mark.parametrize("wrong", [*WRONG, "compatible"])
def test_two_sample_instruments(wrong):
    def draw(random):
        x, shock = random.uniform(-1, 1, 2 * N), random.normal(size=2 * N)
        regressor = 2 * x + shock + (x**3 if wrong == "outcome" else 0)
        data = pd.DataFrame({"x": x, "r": regressor, "y": 0.5 * regressor + shock})
        odds = {"propensity": 0.5 * x + x**3, "outcome": 0.9 * x, "compatible": 0}[wrong]
        side = random.random(2 * N) < expit(odds)
        return data[side].drop(columns="r"), data[~side].drop(columns="y")

    def fit(samples, method):
        options = {
            "instruments": "x",
            "balance": "x + I(x**2)",
            "compatible": wrong == "compatible",
        }
        return im.tsiv("y ~ r", *samples, method=method, **options)

    assert_recovers(study(draw, 0.5, "r", {m: partial(fit, method=m) for m in ("ast", *ROBUST)}))


@pytest.mark.parametrize("wrong", WRONG)
def test_calibration_of_a_variable_probability_sample(wrong):
    share = average(lambda x: chance(x, wrong), np.ones_like)
    estimators = {"share": partial(im.calibrate, "y0 ~ 1", targets={"x": 0}, share=share)}
    if wrong == "propensity":
        estimators["raking"] = partial(im.calibrate, "y0 ~ 1", targets={"x": 0})
    assert_recovers(
        study(lambda random: population(random, wrong).query("d == 1"), 0, "Intercept", estimators)
    )


def test_attrition_succeeds_where_ipt_is_biased():
    def draw(random):
        first = random.uniform(-1, 1, N)
        second = 0.5 * first + random.uniform(-1, 1, N)
        stays = random.random(N) < expit(0.7 - 0.3 * first + second)
        fresh = 0.5 * random.uniform(-1, 1, N) + random.uniform(-1, 1, N)
        return {"first": first, "second": np.where(stays, second, np.nan)}, {"second": fresh}

    estimators = {
        "attrition": lambda both: im.attrition(
            "second ~ first", *both, balance="first", refresh="second"
        ),
        "ipt": lambda both: im.ipt("second ~ first", both[0], balance="first"),
    }
    table = study(draw, 0, "Intercept", estimators)
    assert_recovers(table.drop("ipt"))
    assert table.coverage["ipt"] < 0.05
    assert_recovers(study(draw, 0.5, "first", {"attrition": estimators["attrition"]}))


def test_quantile_effects_and_distributions():
    def draw(random):
        data = population(random)
        return data.assign(y=data.y0 + data.d)

    def read(data, name, at):
        table = getattr(im.att("y ~ d", data, balance="x", method="ast").fit(), name)("y", [at])
        return table.difference.item(), table.difference_se.item()

    estimators = {
        "regression": partial(im.ate, "y ~ d", balance="x", quantile=0.75),
        "table": partial(read, name="quantiles", at=0.25),
    }
    assert_recovers(study(draw, 1, "d", estimators))
    gap = average(lambda x: stats.norm.cdf(-x) - stats.norm.cdf(1 - x), lambda x: chance(x, None))
    assert_recovers(study(draw, gap, "d", {"cdf": partial(read, name="cdf", at=1)}))


def test_series_estimators():
    def fit(data, method, **options):
        return im.ate("y ~ d", data, balance="x", method=method, **options).fit(variance="plugin")

    estimators = {
        "HIR": partial(fit, method="ipw", degree="auto", normalize=False),
        "HIR normalised": partial(fit, method="ipw", degree=3),
        "CHT": partial(fit, method="impute", degree=2),
        "INR": partial(fit, method="impute", degree="auto"),
        "AIPW": partial(fit, method="aipw", degree=2),
    }
    assert_recovers(study(partial(population, wrong="outcome"), 1, "d", estimators))


def rejections(test):
    """As an estimator whose coverage is the share of true nulls that stand."""
    return lambda data: (stats.norm.ppf(test(data).pvalue), 1.0)


@pytest.mark.parametrize("kind", ["gmm", "saddlepoint"])
def test_overidentified_estimates_and_the_size_of_j(kind):
    def draw(random):
        z, (shock, noise) = random.uniform(-2, 2, (3, N)), random.uniform(-2, 2, (2, N))
        regressor = z.sum(axis=0) + shock
        y = 0.5 * regressor + (shock + noise) * (1 + 0.3 * z[0])
        seen = random.random(N) < expit(0.3 + 0.25 * y)
        return {"a": z[0], "b": z[1], "c": z[2], "y": y, "r": np.where(seen, regressor, np.nan)}

    def fit(data):
        return im.ipt("y ~ r", data, instruments="a + b + c", balance="y*(a + b + c)").fit(
            overidentified=kind
        )

    assert_recovers(study(draw, 0.5, "r", {kind: fit}))
    assert_recovers(study(draw, 0, "", {"J": rejections(lambda data: fit(data).j_test())}))


@pytest.mark.parametrize(
    "options", [{"balance": "x"}, {"balance": "x + I(x**2)", "propensity": "x"}]
)
def test_size_and_power_of_the_tilt_test(options):
    def test(data):
        return im.att("y ~ d", data, method="ast", **options).fit().tilt_test()

    def rejected(reps, *arguments):
        return np.mean([test(population(random, *arguments)).pvalue < 0.05 for _ in range(reps)])

    random = np.random.default_rng(0)
    assert abs(rejected(400, None, 30_000) - 0.05) < 0.035
    # As the manual says, it is conservative in small samples.
    assert rejected(300, None) < 0.07
    assert rejected(20, "propensity") > 0.9
