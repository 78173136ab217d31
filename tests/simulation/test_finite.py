"""Sampling a third of a finite population without replacement."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ipt_models as im

pytestmark = pytest.mark.simulation
DRAWS = 600


def test_means_domain_means_and_totals_are_covered():
    random = np.random.default_rng(0)
    everyone = pd.DataFrame({"cluster": np.arange(3000) // 10, "x": random.normal(size=3000)})
    everyone["layer"], everyone["old"] = everyone.cluster // 100, random.random(3000) < 0.3
    everyone["y"] = (
        5
        + everyone.x
        + everyone.layer
        + random.normal(size=300)[everyone.cluster]
        + random.normal(size=3000)
    )
    truth, counts, covered = (
        [everyone.y.mean(), everyone.y[everyone.old].mean(), everyone.y.sum()],
        (20, 30, 50),
        [],
    )
    for _ in range(DRAWS):
        chosen = np.concatenate(
            [100 * j + random.choice(100, n, replace=False) for j, n in enumerate(counts)]
        )
        sample = everyone[everyone.cluster.isin(chosen)].assign(
            units=100, w=lambda d: 100 / np.array(counts)[d.layer]
        )
        raked = im.calibrate(
            "y ~ 1", sample, targets={"x": everyone.x.mean()}, size=3000, weights="w"
        )
        row = []
        for model in (raked, im.ipt("y ~ 1", sample, balance="1", weights="w")):
            mean = model.fit("cluster", {"groups": "cluster", "strata": "layer", "fpc": "units"})
            old, total = mean.with_outcome("y ~ 1", domain="old"), mean.totals("y").iloc[0]
            estimates, errors = (
                [mean.params.item(), old.params.item(), total.total],
                [mean.bse.item(), old.bse.item(), total.se],
            )
            row += list(
                np.abs(np.subtract(estimates, truth)) < stats.t.isf(0.025, 97) * np.array(errors)
            )
        covered.append(row)
    print(np.mean(covered, axis=0))
    assert (np.abs(np.mean(covered, axis=0) - 0.95) < 3 * np.sqrt(0.95 * 0.05 / DRAWS)).all()
