"""The same passes on Dask: its own scheduler, and a cluster on the loopback interface."""

import os
import pickle
import signal
from itertools import pairwise

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import ipt_models as im
from ipt_models import DataError

from ..models.test_models import long_panel
from ..support import CALLS, METHODS, assert_same, make_data

CLUSTERED = {"cov_type": "cluster", "cov_kwds": {"groups": "name"}}


@pytest.fixture
def data():
    """Sorted, so that partitions differ in their levels and the last has no complete row."""
    frame = make_data().sort_values(["seen", "region"], ascending=False, ignore_index=True)
    frame.loc[:40, "region"] = "rare"
    frame.loc[590:, "region"] = "rare"
    return frame.assign(name="c" + frame.cluster.astype(str))


def partitioned(frame):
    cuts = [0, len(frame) // 5, len(frame) // 5, len(frame) // 2, 7 * len(frame) // 8, len(frame)]
    pieces = [dask.delayed(frame.iloc[a:b]) for a, b in pairwise(cuts)]
    return dd.from_delayed(pieces, meta=frame[:0])


def both(function, formula, *frames, fit=None, **options):
    """The fit on Dask, once it has been seen to equal the fit in memory."""
    lazy, eager = (
        function(formula, *each, **options).fit(**fit or {})
        for each in (list(map(partitioned, frames)), frames)
    )
    assert_same(lazy, eager)
    assert list(lazy.params.index) == list(eager.params.index)
    return lazy, eager


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as started:
        yield started


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        yield connected


@pytest.mark.parametrize("method", METHODS)
def test_missing_data_on_a_cluster(data, method, client):
    both(
        getattr(im, method),
        "gappy ~ x + region",
        data,
        balance="z + region",
        weights="w",
        fit=CLUSTERED,
    )


@pytest.mark.parametrize("method", [*METHODS, "ast"])
def test_effects_and_two_samples_on_a_cluster(data, method, client):
    options = {"balance": "x + z", "method": method, "weights": "w"}
    both(im.att, "y ~ d", data, **options)
    both(im.combine, "y ~ x", data[data.side], data[~data.side], fit=CLUSTERED, **options)


def test_a_failure_of_overlap_is_explained_alike_on_a_cluster(data, client):
    apart, messages = data.assign(d=data.d * (data.region != "west")), []
    for frame in (apart, partitioned(apart)):
        with pytest.raises(im.OverlapError, match="region = west") as caught:
            im.ate("y ~ d", frame, balance="x + region").fit()
        messages.append(str(caught.value))
    assert messages[0] == messages[1]


def test_a_killed_worker_changes_nothing(data, client, tmp_path):
    armed, killed, here = tmp_path / "armed", tmp_path / "killed", os.getpid()

    def read(frame):
        if armed.exists() and os.getpid() != here:
            try:
                armed.rename(killed)
            except FileNotFoundError:
                return frame
            os.kill(os.getpid(), signal.SIGKILL)
        return frame

    model = im.ate("y ~ d", partitioned(data).map_partitions(read, meta=data[:0]), balance="x + z")
    armed.touch()
    assert_same(model.fit(**CLUSTERED), im.ate("y ~ d", data, balance="x + z").fit(**CLUSTERED))
    assert killed.exists()


def test_other_models(data):
    halves = data[data.side], data[~data.side]
    both(
        im.wate,
        "binary ~ C(level)",
        data,
        balance="x",
        target="overlap",
        method="aipw",
        family="binomial",
    )
    both(im.did, "y ~ d", data, post="post", balance="x")
    both(
        im.tsiv,
        "y ~ endogenous",
        *halves,
        instruments="instrument + other",
        balance="instrument + other",
    )
    both(im.attrition, "gappy ~ x", *halves, balance="x", refresh="other")
    both(im.calibrate, "y ~ 1", data, targets={"x": 0.1})
    both(im.impute, "gappy ~ 1", data, balance="x + d", degree="auto", fit={"variance": "plugin"})
    moment = im.Moment(lambda rows, params: np.exp(params[0]) - rows.positive, [0])
    both(im.ipt, moment, data, balance="x", observed="seen")
    assert_same(
        im.combine("y ~ 1", partitioned(halves[0]), halves[1], balance="x").fit(),
        im.combine("y ~ 1", *halves, balance="x").fit(),
    )


def test_a_panel_whose_units_span_partitions(data):
    both(
        im.did,
        "outcome ~ d",
        long_panel(data),
        post="year",
        unit="unit",
        balance="x",
        fit=CLUSTERED,
    )


@pytest.mark.parametrize(
    "keywords",
    [{"groups": ["cluster", "age"]}, {"strata": "region"}, {"groups": "name", "strata": "stratum"}],
)
def test_survey_designs(data, keywords):
    both(im.ate, "y ~ d", data, balance="x", fit={"cov_type": "cluster", "cov_kwds": keywords})


def test_levels_and_transforms_are_shared(data):
    formula = "gappy ~ center(x) + standardize(z) + bs(other, df=5) + C(age // 20) + region"
    lazy, eager = both(im.ipt, formula, data, balance="bs(age, df=5) + region")
    np.testing.assert_allclose(lazy.predict(data[:50]), eager.predict(data[:50]))
    unknown = partitioned(data).astype({"region": "category"})
    assert_same(im.ipt(formula, unknown, balance="bs(age, df=5) + region").fit(), eager)


def test_gaps_limits_and_failures(data):
    gappy = data.assign(
        z=data.z.where(data.index >= 130), name=data.name.where(data.index % 50 > 0)
    )
    both(im.ate, "y ~ d", gappy, balance="z", missing="drop", fit=CLUSTERED)
    both(im.ate, "y ~ d", gappy, balance="z", missing="indicator")
    with pytest.raises(DataError, match=r"'z' \(130 rows\)"):
        im.ate("y ~ d", partitioned(gappy), balance="z")
    apart = data.assign(d=data.d * (data.region != "west"))
    both(im.att, "y ~ d", apart, balance="region")
    with pytest.raises(im.OverlapError, match="west"):
        im.ate("y ~ d", partitioned(apart), balance="x + region").fit()


def test_results_stay_lazy(data):
    frame = dd.from_pandas(data, npartitions=4)
    options = {"balance": "x + z", "method": "aipw"}
    lazy = im.att("gappy ~ d", frame, weights=2 * frame.w, subset=frame.age > 20, **options)
    lazy = lazy.fit("cluster", {"groups": frame.cluster})
    eager = im.att("gappy ~ d", data, weights="w", subset=data.age > 20, **options)
    eager = eager.fit("cluster", {"groups": data.cluster})
    for name in ("weights", "propensity", "influence", "resid"):
        assert dask.is_dask_collection(getattr(lazy, name))
        pd.testing.assert_frame_equal(
            pd.DataFrame(getattr(lazy, name).compute()), pd.DataFrame(getattr(eager, name))
        )
    # A distance needs the rows sorted, so on Dask only dummies have one.
    tables = [
        each.balance_table("age").drop(columns=["ks_before", "ks_after"]) for each in (lazy, eager)
    ]
    pd.testing.assert_frame_equal(*tables, atol=1e-10)
    pd.testing.assert_frame_equal(lazy.cdf("gappy", [1, 2]), eager.cdf("gappy", [1, 2]))
    assert "Passes over the data" in str(lazy.summary())
    assert str(pickle.loads(pickle.dumps(lazy)).summary()) == str(lazy.summary())


def test_only_the_columns_in_use_are_read_and_the_passes_are_counted(data):
    reads = []

    def read(piece, columns=None):
        reads.append(columns)
        return data[piece::3][columns or data.columns]

    with dask.config.set(scheduler="synchronous"):
        frame = dd.from_map(read, range(3), meta=data[:0])
        result = im.att("y ~ d", frame, balance="x + z").fit("cluster", {"groups": "cluster"})
    assert set().union(*reads) == {"y", "d", "x", "z", "cluster"}
    assert len(reads) == 3 * result.passes <= 3 * 14


def test_what_needs_all_rows_at_once_is_refused(data):
    frame = partitioned(data)
    result = im.ipt("gappy ~ 1", frame, balance="x").fit()
    refused = [
        lambda: im.ipt("gappy ~ 1", frame, balance="x", quantile=0.5),
        lambda: im.ipt("gappy ~ 1", frame, balance="cr(x, df=3)"),
        lambda: im.ipt("gappy ~ 1", frame, balance="I(x - x.mean())"),
        lambda: im.ipt("gappy ~ 1", frame, balance="x", weights=data.w),
        lambda: result.quantiles("x", [0.5]),
        lambda: result.bootstrap(5),
        result.plot_weights,
    ]
    for attempt in refused:
        with pytest.raises(DataError, match="Dask"):
            attempt()


def test_many_blocks_and_a_pilot_give_the_same_fit(monkeypatch):
    data = make_data(4000)
    whole = {name: call(data, "x + z", weights="w").fit() for name, call in CALLS.items()}
    monkeypatch.setattr("ipt_models.data.layout.LEAST_BLOCK_ROWS", 100)
    monkeypatch.setattr("ipt_models.data.layout.BLOCK_VALUES", 1)
    for name, call in CALLS.items():
        assert_same(call(data, "x + z", weights="w").fit(), whole[name], 1e-10)
    lazy = CALLS["ate"](dd.from_pandas(data, npartitions=16), "x + z", weights="w")
    assert_same(lazy.fit(), whole["ate"], 1e-10)
