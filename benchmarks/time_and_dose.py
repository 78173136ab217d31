"""A Cox model and an event study, as ratios to lifelines and diff-diff."""

import warnings

import numpy as np
import pandas as pd
from common import MILLION, make_data, race, report, run
from diff_diff import CallawaySantAnna
from lifelines import CoxPHFitter

from ipt_models import ate, event_study


def cox():
    """We also solve for the weights and give robust errors; lifelines is handed the weights."""
    data, terms = make_data(MILLION, 5)
    random = np.random.default_rng(1)
    ends, leaves = (
        random.exponential(np.exp(0.5 * data.d - 0.3 * data.x0)),
        random.exponential(2, MILLION),
    )
    data = data.assign(time=np.minimum(ends, leaves), died=ends < leaves)
    for work, times in (("days", np.ceil(365 * data.time)), ("no ties", data.time)):
        own = data.assign(time=times)

        def job(own=own):
            return ate("time ~ d + x0 + x1", own, balance=terms, event="died").fit()

        given = own[["time", "died", "d", "x0", "x1"]].assign(w=job().weights * MILLION)

        def peer(given=given):
            with warnings.catch_warnings(action="ignore"):
                return CoxPHFitter().fit(given, "time", "died", weights_col="w")

        ([seconds], [result]), ([theirs], [answer]) = race(job), race(peer, rounds=1)
        np.testing.assert_allclose(result.params, answer.params_, atol=1e-4)
        report(f"Cox, 1,000,000 rows, {work}", seconds, "lifelines", theirs, 1)


def make_panel(units, periods):
    """Six cohorts and the never treated, with two covariates that are fixed over time."""
    random = np.random.default_rng(0)
    x, z = random.normal(size=(2, units))
    first = np.where(random.logistic(size=units) < 0.5 + 0.5 * x, random.integers(4, 10, units), 0)
    data = pd.DataFrame({"id": np.arange(units), "x": x, "z": z, "first": first})
    data = data.merge(pd.DataFrame({"t": np.arange(1, periods + 1)}), how="cross")
    treated = (data["first"] > 0) & (data.t >= data["first"])
    return data.assign(y=treated + 0.2 * data.t * data.x + data.z + random.normal(size=len(data)))


def staggered():
    data = make_panel(100_000, 10)
    for controls, theirs in (("never", "never_treated"), ("not_yet", "not_yet_treated")):

        def job(controls=controls, **options):
            panel = {"unit": "id", "time": "t", "cohort": "first", "controls": controls}
            return event_study("y", data, **panel, balance="x + z", **options).fit()

        def peer(theirs=theirs):
            with warnings.catch_warnings(action="ignore"):
                return CallawaySantAnna(theirs).fit(data, "y", "id", "t", "first", ["x", "z"])

        (tilted, augmented, seconds), (_, result, answer) = race(
            lambda job=job: job().aggregate("simple"),
            lambda job=job: job(method="aipw", variant="hajek").aggregate("simple"),
            peer,
        )
        np.testing.assert_allclose(
            [result.params.item(), result.bse.item()],
            [answer.overall_att, answer.overall_se],
            rtol=1e-3,
        )
        report(f"event study, 100,000 × 10, {controls}", tilted, "diff-diff", seconds, 1)
        report("the same by their estimator", augmented, "diff-diff", seconds, 1)


if __name__ == "__main__":
    run(__doc__, cox, staggered)
