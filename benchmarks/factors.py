"""Factors, replicate weights, a failure of overlap, and Dask, as ratios to peers."""

import contextlib
import tempfile
import warnings
from pathlib import Path

import causaldata
import dask.dataframe as dd
import leafblower
import numpy as np
import pandas as pd
from common import MILLION, make_data, ours, peak_memory, race, report, run

from ipt_models import OverlapError, att, calibrate


def make_survey(rows, sizes):
    """Returns the frame, and population shares that differ from the sample's by about a fifth."""
    random = np.random.default_rng(0)
    data, targets = pd.DataFrame({"y": random.normal(size=rows)}), {}
    for number, size in enumerate(sizes):
        levels, shares = [f"level {j}" for j in range(size)], random.dirichlet(np.full(size, 8))
        data[f"f{number}"] = pd.Categorical.from_codes(random.choice(size, rows, p=shares), levels)
        shares *= np.exp(0.2 * random.normal(size=size))
        targets[f"f{number}"] = dict(zip(levels, shares / shares.sum(), strict=True))
    return data, targets


def rake(data, targets):
    result = calibrate("y ~ 1", data, targets=targets).fit()
    assert result.bse.notna().all()
    return result


def raking():
    for sizes, goal in (((2, 7, 6, 51, 9, 5, 200), 0.25), ((2, 5, 6, 4, 9), 0.1)):
        data, targets = make_survey(MILLION, sizes)

        def job(data=data, targets=targets):
            return rake(data, targets)

        def peer(data=data, targets=targets):
            with warnings.catch_warnings(action="ignore"):
                return leafblower.harvest(
                    data,
                    targets,
                    max_weight=1e6,
                    attach_weights=False,
                    convergence={"absolute": 1e-8},
                )

        (seconds, theirs), (result, answer) = race(job, peer)
        np.testing.assert_allclose(result.weights * MILLION, answer["weights"], rtol=1e-4)
        work = f"raking, 1,000,000 × {len(sizes)} factors"
        report(work, seconds, "leafblower", theirs, goal)
        report("its peak memory", peak_memory(job), "250 MB", 250, 1, "MB")


def replicates():
    data, targets = make_survey(100_000, (2, 5, 6, 4, 9))
    draws = np.random.default_rng(1).choice([0.5, 1.5], (len(data), 320))
    data = pd.concat([data, pd.DataFrame(draws).add_prefix("r")], axis=1)

    def job(count=80):
        keywords = {"weights": [f"r{number}" for number in range(count)], "scale": 4 / count}
        return calibrate("y ~ 1", data, targets=targets).fit("replicate", keywords)

    (seconds, one), (result, plain) = race(job, lambda: rake(data, targets), rounds=5)
    np.testing.assert_allclose(result.bse, plain.bse, rtol=0.3)
    report("raking, 100,000 rows, 80 replicates", seconds, "one fit", one, 25)
    report(
        "peak memory, 320 replicates",
        peak_memory(lambda: job(320)),
        "80",
        peak_memory(job),
        1.2,
        "MB",
    )


def with_factor(rows, levels):
    data, terms = make_data(rows, 20)
    data["county"] = np.random.default_rng(1).integers(0, levels, rows)
    return ours(att, "y ~ d", data, f"{terms} + C(county)"), ours(att, "y ~ d", data, terms)


def large_factor():
    for rows, levels, goal in ((200_000, 1000, 4), (MILLION, 20_000, 5)):
        (seconds, plain), _ = race(*with_factor(rows, levels), rounds=5)
        work = f"att, {rows:,} × 20, {levels:,} levels"
        report(work, seconds, "without the factor", plain, goal)


def growth():
    sizes = (2, 7, 6, 51, 9, 5, 200)
    for work, make in (
        ("raking", lambda rows: lambda given=make_survey(rows, sizes): rake(*given)),  # noqa: B008
        ("att with 1,000 levels", lambda rows: with_factor(rows, 1000)[0]),
    ):
        jobs = [make(rows) for rows in (500_000, 5 * MILLION)]
        (few, many), _ = race(*(lambda job=job: job().bse for job in jobs))
        report(f"{work}, 5,000,000 rows", many, "500,000 rows", few, 12)
        few, many = map(peak_memory, jobs)
        report("its peak memory", many, "500,000 rows", few, 12, "MB")


def no_overlap():
    data = causaldata.nhefs_complete.load_pandas().data
    data = data.astype(dict.fromkeys(data.select_dtypes("category"), float))
    names = [
        "sex",
        "race",
        "age",
        "education",
        "smokeintensity",
        "smokeyrs",
        "exercise",
        "active",
        "wt71",
        "ht",
    ]
    terms = f"({' + '.join(names)})**2 - sex:race"
    few = data.sample(400, random_state=5)
    # With the groups dealt in turn, the same rows and terms can be balanced.
    alike = few.assign(qsmk=np.arange(400) % 5 == 0)

    def failure():
        with contextlib.suppress(OverlapError):
            att("wt82_71 ~ qsmk", few, balance=terms).fit()
            raise AssertionError("these terms cannot be balanced")

    (seconds, fit), _ = race(failure, ours(att, "wt82_71 ~ qsmk", alike, terms), rounds=5)
    report("OverlapError, nhefs, 400 × 54", seconds, "a fit of that size", fit, 20)


def parquet():
    with tempfile.TemporaryDirectory() as folder:
        for number in range(20):
            frame, terms = make_data(200_000, 20, seed=number)
            frame.drop(columns="z").to_parquet(Path(folder) / f"{number:02}.parquet")
        (seconds, scan), (result, _) = race(
            lambda: att("y ~ d", dd.read_parquet(folder), balance=terms).fit(),
            lambda: dd.read_parquet(folder).sum().compute(),
        )
        whole = att("y ~ d", pd.read_parquet(folder), balance=terms).fit()
        np.testing.assert_allclose([result.params, result.bse], [whole.params, whole.bse], 1e-8)
    report("att on Dask, 4,000,000 × 20", seconds, "one scan", scan, 10)
    report("its passes", result.passes, "7", 7, 1, "")


if __name__ == "__main__":
    run(__doc__, raking, replicates, large_factor, growth, no_overlap, parquet)
