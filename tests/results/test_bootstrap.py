import numpy as np
import pandas as pd
import pytest

import ipt_models as im
from ipt_models.inference.parallel import generator

from ..datasets import EARLY_TEST_TERMS, load
from ..support import make_data

SCHEMES = ["exponential", "resample"]


@pytest.mark.parametrize("scheme", SCHEMES)
def test_errors_agree_with_the_sandwich(call, scheme):
    result = call(make_data(1500), "x + z", weights="w").fit()
    boot = result.bootstrap(300, seed=1, scheme=scheme)
    # The draws' own error is 1/√600, or 4%.
    np.testing.assert_allclose(boot.bse, result.bse, rtol=0.15)
    assert boot.failures == 0


@pytest.mark.parametrize(
    ("options", "fit"),
    [
        ({"method": "aipw", "family": "poisson"}, {}),
        ({"quantile": 0.3}, {}),
        ({"instruments": "d + instrument"}, {"overidentified": "saddlepoint"}),
    ],
)
def test_a_draw_is_a_fit_under_its_weights(data, options, fit):
    formula = "count ~ d" if "family" in options else "y ~ d"
    boot = (
        im.ate(formula, data, balance="x + z", weights="w", **options)
        .fit(**fit)
        .bootstrap(3, seed=5)
    )
    weights = data.w * generator(5, 2).standard_exponential(len(data))
    again = im.ate(formula, data, balance="x + z", weights=weights, **options).fit(**fit)
    np.testing.assert_allclose(boot.draws.loc[2], again.params, rtol=1e-8)


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("per_stratum", [None, 2, 5])
def test_clusters_and_strata(scheme, per_stratum):
    data, random = make_data(1200), np.random.default_rng(1)
    data["stratum"] = data.cluster // (per_stratum or 1000)
    data["y"] += (
        2 * random.normal(size=200)[data.cluster] + 5 * random.normal(size=200)[data.stratum]
    )
    keywords = {"groups": "cluster", "strata": "stratum" if per_stratum else None}
    result = im.ipt("y ~ x", data, balance="x", observed="seen").fit("cluster", keywords)
    np.testing.assert_allclose(
        result.bootstrap(600, seed=2, scheme=scheme).bse, result.bse, rtol=0.1
    )


def test_a_seed_gives_the_same_draws_for_any_n_jobs(data, capsys):
    result = im.att("y ~ d", data, balance="x", method="ast").fit()
    serial, parallel = (result.bootstrap(20, seed=3, n_jobs=jobs, progress=True) for jobs in (1, 2))
    pd.testing.assert_frame_equal(serial.draws, parallel.draws, check_exact=True)
    assert "20/20" in capsys.readouterr().err
    assert not serial.draws.equals(result.bootstrap(20, seed=4).draws)


def test_intervals(data):
    boot = im.ate("y ~ d", data, balance="x").fit().bootstrap(99, seed=0)
    np.testing.assert_allclose(boot.conf_int(0.1), boot.draws.quantile([0.05, 0.95]).T)
    np.testing.assert_allclose(boot.conf_int(method="normal")[1], boot.params + 1.959964 * boot.bse)


@pytest.mark.parametrize(("name", "at"), [("cdf", [0, 1, 2, 3]), ("quantiles", [0.25, 0.5, 0.75])])
def test_distributions_and_their_bands(name, at):
    result = im.att("y ~ d", make_data(3000), balance="x + z").fit()
    table, analytic = (
        getattr(result.bootstrap(400, seed=0), name)("y", at),
        getattr(result, name)("y", at),
    )
    np.testing.assert_allclose(table[analytic.columns], analytic, rtol=0.25)
    reach = (table.difference_band_upper - table.difference) / table.difference_se
    # Wider than a pointwise interval, and no wider than Bonferroni's but for noise.
    assert reach.between(2.0, 2.7).all()
    assert (table.difference_lower < table.difference).all()


def test_failures_are_counted_and_warned_of():
    model = im.ipt(
        "logwage ~ yearborn + black + earlytest",
        load("nlsy79_earlytest"),
        balance=EARLY_TEST_TERMS,
        weights="weight",
    )
    result = model.fit("cluster", {"groups": "household"})
    with pytest.warns(UserWarning, match="bootstrap draws failed"):
        resampled = result.bootstrap(40, seed=0, scheme="resample")
    assert resampled.failures == 40 - len(resampled.draws) > 10
    assert result.bootstrap(40, seed=0).failures == 0


def test_a_lone_complete_row_can_be_drawn_out(data):
    data["rare"] = data.index.isin([data.seen.idxmax(), *data.index[~data.seen][:9]])
    with pytest.warns(UserWarning, match="OverlapError"):
        boot = (
            im.ipt("gappy ~ 1", data, balance="rare").fit().bootstrap(30, seed=0, scheme="resample")
        )
    assert f"{boot.failures} failed" in str(boot.summary())
