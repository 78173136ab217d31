"""Factors held as codes give what they give when written out."""

import pickle
import tracemalloc
from contextlib import contextmanager
from unittest.mock import patch

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ipt_models as im
from ipt_models import DataError, OverlapError
from ipt_models.blocks.matrices import Absorbed, Coded

from ..support import METHODS, assert_same, make_data

pytestmark = pytest.mark.filterwarnings("ignore::ipt_models.InferenceWarning")
WAYS = {"written": (10**9, 10**18), "coded": (10**9, 0), "absorbed": (5, 10**18), "both": (5, 0)}
TERMS = [
    "x", "z", "region", "C(post)", "region:x", "region*C(post)", "C(area)", "size", "C(level, Sum)",
    "C(place):z", "I(x + 1e6)", "region:I(age + 1e6)", "nested", "C(sparse)*side",
]  # fmt: skip


@contextmanager
def held(way):
    levels, numbers = WAYS[way]
    with (
        patch.multiple(
            "ipt_models.data.pieces",
            MOST_TRANSFORMED=levels,
            FEWEST_NUMBERS=numbers,
            FEWEST_COLUMNS=1,
            MOST_CELLS=20,
            MOST_CELLS_ALONE=30,
            MOST_IN_FULL=150,
        ),
        patch("ipt_models.data.coding.MOST_WRITTEN", 64 if way == "written" else 3),
        patch.dict("ipt_models.data.coding._known", clear=True),
    ):
        yield


def places(rows=900, seed=0):
    """`area` and `size` are determined by `place`, and `sparse` has empty cells beside `side`."""
    data = make_data(rows, seed)
    data["place"] = data.cluster % 9
    return data.assign(
        area=data.place // 3,
        size=np.sqrt(data.place),
        nested=data.region == "east",
        sparse=(data.age % 3) * data.side,
    )


def figures(result):
    return [
        result.params,
        result.bse,
        result.weights,
        result.balance_table().drop(columns="in_balance"),
    ]


def outcome(way, job):
    with held(way):
        try:
            return job()
        except OverlapError as error:
            return error


def assert_agree(job, ways=("coded", "absorbed", "both"), view=figures):
    expected = outcome("written", lambda: view(job()))
    for way in ways:
        found = outcome(way, lambda: view(job()))
        assert isinstance(found, OverlapError) == isinstance(expected, OverlapError), (
            way,
            found,
            expected,
        )
        for first, second in zip(found, expected, strict=True) if isinstance(found, list) else ():
            np.testing.assert_allclose(first, second, rtol=1e-6, atol=1e-8, err_msg=way)


@given(
    terms=st.lists(st.sampled_from(TERMS), max_size=3, unique=True),
    function=st.sampled_from([im.ate, im.att]),
    method=st.sampled_from([*METHODS, "ast"]),
    seed=st.integers(0, 100),
    empty=st.sampled_from([None, 0, 4]),
    errors=st.sampled_from(
        [("HC0",), ("small_sample",), ("HC3", {"groups": "age"}), ("HC3", {"groups": "place"})]
    ),
)
@settings(max_examples=120)
def test_coded_and_written_out_designs_agree(terms, function, method, seed, empty, errors):
    data = places(seed=seed)
    data.loc[data.place == empty, "d"] = 0
    function = im.att if method == "ast" else function
    balance = " + ".join(["C(place)", *terms])
    if errors[1:] == ({"groups": "place"},):
        # Anything else that is a cluster's own would be left uncorrected in a way of its own.
        balance = "C(place) + x + z"
    assert_agree(
        lambda: function("gappy ~ d", data, balance=balance, method=method, weights="w").fit(
            *errors
        )
    )


def test_the_ways_are_what_they_say():
    for way, kind in (("written", np.ndarray), ("coded", Coded), ("absorbed", Absorbed)):
        with held(way):
            rows = im.ipt("gappy ~ 1", places(), balance="x + C(place)").estimator.rows
        assert isinstance(rows.blocks("")[0]["balance"], kind)


def test_every_function(call):
    data = places(1500)
    if call.__name__ == "_calibrate":
        targets = {
            "x": 0.1,
            "C(place)": dict.fromkeys(range(9), 100),
            "region:side": {(r, s): 150 for r in ("east", "north", "west") for s in (False, True)},
        }
        for method in ("ipt", "impute"):
            assert_agree(
                lambda m=method: im.calibrate("y ~ d", data, targets=targets, method=m).fit(
                    "HC3", {"groups": "age"}
                )
            )
    else:
        assert_agree(lambda: call(data, "x + C(place) + region").fit("HC2"))


@pytest.mark.parametrize(
    ("options", "errors"),
    [
        ({"method": "ipw", "formula": "gappy ~ C(level)"}, {"cov_type": "HC3"}),
        (
            {"method": "aipw", "formula": "y ~ C(level)"},
            {"cov_type": "HC3", "cov_kwds": {"groups": "age"}},
        ),
        ({"method": "ipw"}, {"variance": "plugin"}),
        ({"method": "aipw", "variant": "newey"}, {"variance": "fixed_projection"}),
        ({"method": "aipw", "propensity": "z"}, {"cov_type": "HC3", "cov_kwds": {"groups": "age"}}),
        ({"method": "aipw", "propensity": "C(age // 7)"}, {"cov_type": "HC3"}),
        ({"link": "cauchit"}, {"cov_type": "jackknife", "cov_kwds": {"groups": "age"}}),
        (
            {"formula": "y ~ d + endogenous", "instruments": "d + instrument + other"},
            {"overidentified": "saddlepoint"},
        ),
        ({"balance": "x + C(gaps) + C(gaps):z", "missing": "indicator"}, {}),
    ],
)
def test_every_option(options, errors):
    data = places(1500).assign(gaps=lambda d: d.place.where(d.other < 1))
    options = {"formula": "gappy ~ d", "balance": "x + C(place) + region"} | options
    assert_agree(lambda: im.ate(data=data, **options).fit(**errors))


def test_every_diagnostic():
    data = places().assign(d=lambda d: d.d * (d.place != 4))

    def view(result):
        stages = result.first_stage
        return [
            stages.params, stages.bse, result.propensity, result.influence, result.cdf("x", [0]),
            result.balance_table("z", layout="paper"), result.balance_table("z").after,
            result.bootstrap(3, seed=0).draws, result.higher_order_bias(),
            result.tilt_test().statistic,
        ]  # fmt: skip

    assert_agree(
        lambda: im.att("y ~ d", data, balance="x + C(place) + region", method="ast").fit(),
        view=view,
    )


@pytest.mark.parametrize("way", ["coded", "both"])
def test_on_dask_and_saved(way):
    data = places().sort_values("place")
    with held(way):
        fits = [
            im.att("y ~ d + C(place)", each, balance="x + C(place) + region").fit(
                "small_sample", {"groups": "age"}
            )
            for each in (dd.from_pandas(data, 3, sort=False), data)
        ]
        assert_same(*fits)
        np.testing.assert_allclose(
            pickle.loads(pickle.dumps(fits[0])).predict(data), fits[1].predict(data)
        )


@pytest.mark.parametrize("method", ["ipt", "ipw", "impute"])
@pytest.mark.parametrize("place", [0, 4])
def test_a_level_without_controls_is_counted(method, place):
    data = places().assign(d=lambda d: d.d | (d.place == place))
    error = outcome("absorbed", im.att("y ~ d", data, balance="x + C(place)", method=method).fit)
    with held("absorbed"), pytest.raises(OverlapError) as caught:
        im.att("y ~ d", data, balance="x + C(place)", method=method).fit()
    assert f"place = {place}: {(data.place == place).sum()} treated rows, no controls" in str(
        caught.value
    )
    assert caught.value.terms == error.terms


@pytest.mark.parametrize("method", ["ipt", "impute"])
def test_a_term_that_fails_only_beside_the_levels(method):
    data = places().assign(u=lambda d: d.place + 0.5 * d.d)
    with held("absorbed"), pytest.raises(OverlapError, match="beside the levels") as caught:
        im.att("y ~ d", data, balance="x + u + z + C(place)", method=method).fit()
    assert caught.value.terms == ["u", "C(place)"]


def test_thousands_of_levels_in_little_memory():
    random = np.random.default_rng(0)
    data = pd.DataFrame({"place": np.arange(160_000) % 8000, "x": random.normal(size=160_000)})
    data["d"] = (np.arange(160_000) >= 40_000) & (
        random.random(160_000) < 0.15 + 0.1 * (data.x > 0)
    )
    data["y"] = data.d + data.x + data.place % 7
    tracemalloc.start()
    result = im.att("y ~ d", data, balance="x + C(place)").fit("small_sample", {"groups": "place"})
    text = str(result.summary()) + str(result.first_stage.summary())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.params.iloc[1] == pytest.approx(1) and "boundary" in text
    assert (
        peak < 150e6 and len(text) < 6000 and len(result.plot_balance().axes[0].get_yticks()) == 70
    )
    with pytest.raises(DataError, match="more than 5,000 levels"):
        result.higher_order_bias()
    with pytest.raises(DataError, match="7,999 come from"):
        im.att("y ~ d + C(place)", data, balance="x")


def test_a_term_that_barely_varies_within_levels_is_not_dropped():
    data = make_data(4000).assign(county=np.arange(4000) % 320)
    data["far"] = data.x + 1e8 * np.sin(data.county)
    with pytest.raises(im.DataError, match="Subtract its mean"):
        im.ate("y ~ d", data, balance="C(county) + far")


def test_a_level_that_first_occurs_late_is_counted():
    codes = np.r_[np.tile([2, 0], 15_000), [1] * 50]
    data = pd.DataFrame({"g": codes, "y": np.sin(np.arange(len(codes)))})
    for each in (data, data.astype({"g": pd.CategoricalDtype([2, 1, 0, 3])})):
        found = im.ipt("y ~ 0 + C(g)", each, balance="1").fit().params
        np.testing.assert_allclose(found, each.groupby("g", observed=True).y.mean())


def test_an_empty_cell_among_very_many_is_named_without_a_search_for_a_tolerance():
    data = make_data(6000).assign(county=np.arange(6000) % 260, side=np.arange(6000) // 3000)
    data.loc[(data.county == 7) & (data.side == 1), "d"] = 1
    with pytest.raises(OverlapError, match="county = 7, side = 1") as caught:
        im.att("y ~ d", data, balance="C(county):C(side)").fit()
    assert caught.value.tolerance is None
