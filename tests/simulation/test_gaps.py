"""Dropout, patterns, departures and contaminated controls recover known truths."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, softmax

import ipt_models as im

from .test_coverage import REPS, WRONG, assert_recovers, chance, level, study

pytestmark = pytest.mark.simulation
N = 2000


def assert_biased(table, name):
    assert abs(table.bias[name]) > 5 * table.bias_se[name], table.to_string()


def dropout(random, wrong):
    """The last outcome has mean 0 without treatment, and the effect is 1."""
    x, u = random.uniform(-1, 1, (2, N))
    d = random.integers(0, 2, N)
    y1 = 0.3 * x + u + d
    y2 = level(x, wrong) + level(u, wrong) + u + d + 0.5 * random.normal(size=N)
    first = random.random(N) < chance(x, wrong)
    second = first & (random.random(N) < chance(np.where(d, u, -u), wrong))
    return pd.DataFrame(
        {"x": x, "d": d, "y1": np.where(first, y1, np.nan), "y2": np.where(second, y2, np.nan)}
    )


@pytest.mark.parametrize("wrong", WRONG)
def test_dropout_in_a_trial(wrong):
    methods = ["ipt", "aipw", "impute" if wrong == "propensity" else "ipw"]
    estimators = {m: partial(im.ate, "y2 ~ d", balance=["x", "x + y1"], method=m) for m in methods}
    table = study(
        partial(dropout, wrong=wrong),
        1,
        "d",
        estimators | {"one step": partial(im.ate, "y2 ~ d", balance="x")},
    )
    assert_recovers(table.drop("one step"))
    assert_biased(table, "one step")


def patterns(random, wrong):
    """Pattern 1 lacks y, and pattern 2 lacks z. The mean of y is 0."""
    x, z, noise = random.uniform(-1, 1, (3, N))
    if wrong == "outcome":
        y = x + level(z, wrong) + noise
        odds = softmax([0 * x, -0.5 + 1.2 * z - 0.5 * x, -0.7 + 0.4 * y], axis=0)
        pattern = (random.random(N) > odds.cumsum(axis=0)).sum(axis=0)
    else:
        # A mixture, in which each pattern's own variables have shapes that no logit gives.
        pattern = random.choice(3, N, p=[0.5, 0.25, 0.25])
        z = np.where(pattern == 1, 0.5 + 0.5 * z, random.normal(size=N))
        y = np.where(pattern == 2, noise - 0.5, x + z + noise)
    return pd.DataFrame(
        {"x": x, "y": np.where(pattern == 1, np.nan, y), "z": np.where(pattern == 2, np.nan, z)}
    )


@pytest.mark.parametrize("wrong", WRONG)
def test_patterns(wrong):
    estimators = {
        f.__name__: partial(f, "y ~ 1", balance="x + y + z", missing="patterns")
        for f in (im.ipt, im.aipw)
    }
    estimators["one step"] = partial(im.ipt, "y ~ 1", balance="x")
    table = study(partial(patterns, wrong=wrong), 0, "Intercept", estimators)
    assert_recovers(table.drop("one step"))
    assert_biased(table, "one step")


def assert_covers(draw, truth):
    """`draw` gives an estimate and its error."""
    estimates, errors = np.array([draw(np.random.default_rng(seed)) for seed in range(REPS)]).T
    coverage, bias = np.mean(np.abs(estimates - truth) < 1.96 * errors), estimates.mean() - truth
    assert abs(coverage - 0.95) < 3.5 * np.sqrt(0.95 * 0.05 / REPS)
    assert abs(bias) < (3.5 / np.sqrt(REPS) + 0.1) * estimates.std()


@pytest.mark.parametrize("effect", [False, True])
def test_the_true_departure_recovers_the_truth(effect):
    def draw(random):
        x, noise = random.normal(size=(2, N))
        d = (random.random(N) < expit(0.4 * x)).astype(int)
        y = x + d + noise
        gone = random.random(N) < expit(
            -1 - 0.3 * x + 0.5 * y * (d if effect else 1) - 0.5 * d * effect
        )
        data = pd.DataFrame({"x": x, "d": d, "y": np.where(gone, np.nan, y)})
        result = (
            im.ate("y ~ d", data, balance="x") if effect else im.ipt("y ~ 1", data, balance="x")
        ).fit()
        found = result.sensitivity("y * d" if effect else "y", [0.5])
        return found.params.iloc[0, -1], found.bse.iloc[0, -1]

    assert_covers(draw, 1 if effect else 0.5)


def test_a_bound_is_recovered():
    """With normal errors the controls' mean can move by (Λ − 1/Λ) φ(Φ⁻¹(Λ/(1 + Λ)))."""

    def draw(random):
        x, noise = random.normal(size=(2, N))
        d = (random.random(N) < expit(0.5 * x)).astype(int)
        result = im.att("y ~ d", {"x": x, "d": d, "y": x + d + noise}, balance="x").fit()
        return result.confounding_bounds([2]).loc[2, ["lower", "lower_se"]].to_numpy()

    assert_covers(draw, 1 - 1.5 * stats.norm.pdf(stats.norm.ppf(2 / 3)))


def test_contaminated_controls():
    prevalence = stats.norm.expect(lambda x: expit(-1.5 + x))

    def draw(random):
        x = random.normal(size=5000)
        cases, everyone = x[random.random(5000) < expit(-1.5 + x)][:600], random.normal(size=1500)
        result = im.case_control("~ x", {"x": cases}, {"x": everyone}, prevalence=prevalence).fit()
        return result.params.x, result.bse.x

    assert_covers(draw, 1)
