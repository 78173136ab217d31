"""Survival, treatments over time, doses, joint tests and event studies each cover a known truth.

Run with `-s` to see the coverage that the manual reports.
"""

import warnings

import numpy as np
import pandas as pd
import pytest
from joblib import Parallel, delayed
from scipy.special import expit, ndtr

import ipt_models as im

from ..support import make_data, make_histories, make_panel

pytestmark = pytest.mark.simulation
DRAWS = 1000


def covers(ends, truth):
    low, high = np.asarray(ends, dtype=float).T
    return bool(((low < truth) & (truth < high)).all())


def survival(seed):
    """Each arm's time is exponential in the population, with rates 1 and exp(−0.5)."""
    random = np.random.default_rng(seed)
    x, noise = random.normal(size=(2, 500))
    d = 1 * (random.random(500) < expit(0.7 * x))
    ends = -np.log(ndtr(0.6 * x + 0.8 * noise)) * np.exp(0.5 * d)
    leaves = random.uniform(0, 4 + d)
    data = {"x": x, "d": d, "time": np.minimum(ends, leaves), "died": ends < leaves}
    result, rate = (
        im.ate("time ~ d", data, balance="x", event="died").fit("small_sample"),
        np.exp(-0.5),
    )

    def interval(table):
        return table[["difference_lower", "difference_upper"]]

    area = -np.expm1(-2 * rate) / rate + np.expm1(-2)
    return {
        "log hazard ratio": covers(result.conf_int(), -0.5),
        "survival": covers(interval(result.survival([2])), np.exp(-2 * rate) - np.exp(-2)),
        "restricted mean": covers(interval(result.restricted_mean([2])), area),
        "median time": covers(interval(result.survival_quantiles()), np.log(2) * (1 / rate - 1)),
    }


def histories(seed):
    data, steps = make_histories(800, seed), {"a1": "x1", "a2": "x1 + a1 + x2"}
    stays = np.random.default_rng([seed, 1]).random(800) < expit(1.5 + 0.5 * data.x1)
    leaving = data.assign(**data[["x2", "a2", "y"]].where(stays))
    models = {
        "tilts": im.msm("y ~ a1 + a2", data, treatments=steps),
        "likelihoods, stabilised": im.msm(
            "y ~ a1 + a2", data, treatments=steps, method="ipw", stabilize=True
        ),
        "dropout": im.msm("y ~ a1 + a2", leaving, treatments=steps, missing="dropout"),
    }
    return {
        name: covers(each.fit("small_sample").conf_int().loc["a1"], 1.5)
        for name, each in models.items()
    }


def doses(seed):
    x, z, chance, noise = np.random.default_rng(seed).normal(size=(4, 500))
    dose = 0.3 * x + 0.2 * z + chance
    data = {
        "x": x,
        "z": z,
        "a": dose,
        "y": dose - 0.3 * dose**2 + x + z + noise,
        "line": dose + x + z + noise,
    }
    line = im.dose_response("line ~ a", data, balance="x + z").fit("small_sample")
    bent = (
        im.dose_response("y ~ a + I(a**2)", data, balance="x + z", powers=2)
        .fit("small_sample")
        .curve()
    )
    return {
        "slope": covers(line.conf_int().loc["a"], 1),
        "curve's band": covers(
            bent[["band_lower", "band_upper"]], bent.index - 0.3 * bent.index**2
        ),
    }


def two_estimators(seed):
    data = make_data(500, seed)
    fits = {"ast": im.att("y ~ d", data, balance="x + z", method="ast").fit("small_sample")}
    fits["other"] = im.att("endogenous ~ d", data, balance="x + z").fit("small_sample")
    both = im.joint(fits)
    return {"two outcomes' difference": covers(both.t_test("ast:d - other:d").conf_int(), 1)}


def adoption(seed):
    data = make_panel(400, seed=seed).sample(frac=0.9, random_state=seed)
    panel = {"unit": "id", "time": "t", "cohort": "first"}
    result = im.event_study("y", data, **panel, balance="x", controls="not_yet").fit("small_sample")
    event = result.aggregate("event")
    return {
        "a cell": covers(result.conf_int().loc["att(3,4)"], 2),
        # The three cohorts are equally likely.
        "simple average": covers(result.aggregate("simple").conf_int(), 10 / 6),
        "event times' band": covers(
            event.conf_band(cols=event.params.index[1:]), np.array([0, 0, 0, 1, 2, 3])
        ),
        "test of the leads": event.leads_test().pvalue > 0.05,
    }


def one_draw(design, seed):
    with warnings.catch_warnings(action="ignore", category=im.InferenceWarning):
        return design(seed)


@pytest.mark.parametrize("design", [survival, histories, doses, two_estimators, adoption])
def test_small_sample_intervals_cover(design):
    draws = Parallel(2)(delayed(one_draw)(design, seed) for seed in range(DRAWS))
    coverage = pd.DataFrame(draws).mean()
    print(f"\n{coverage.mul(100).round(1).to_string()}")
    assert ((coverage - 0.95).abs() < 3 * np.sqrt(0.95 * 0.05 / DRAWS)).all(), coverage
