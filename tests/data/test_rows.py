"""Which rows are meant: masks, subpopulations and domains; and fits that ignore the rows' form."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ipt_models as im
from ipt_models import DataError, InputWarning

from ..models.test_models import long_panel
from ..support import CALLS, METHODS, assert_same, make_data, notes

DESIGN = ("cluster", {"groups": "psu", "strata": "h"})
MASKS = {
    "integers": lambda m: m.astype(int),
    "floats": lambda m: m.to_numpy(float),
    "list": lambda m: m.astype(int).tolist(),
    "nullable": lambda m: m.astype("Int8"),
    "category": lambda m: m.astype("category"),
    "polars": lambda m: pl.Series(m.to_numpy()),
    "arrow": lambda m: pa.chunked_array([m.to_numpy(int)]),
    "name": lambda m: "side",
}


@pytest.mark.parametrize("argument", ["subset", "domain"])
@pytest.mark.parametrize("form", MASKS)
def test_masks_of_any_kind(data, argument, form):
    result = im.ipt("y ~ 1", data, balance="1", **{argument: MASKS[form](data.side)}).fit()
    assert result.params.item() == pytest.approx(data.y[data.side].mean())


def test_what_is_no_mask(data):
    with pytest.raises(DataError, match="Compare it with a value"):
        im.ipt("y ~ 1", data, balance="1", subset=data.d + 1)
    with pytest.raises(DataError, match="domain must be True or False"):
        im.ipt("y ~ 1", data, balance="1", domain="level")
    with pytest.raises(DataError, match="missing values"):
        im.ipt("y ~ 1", data, balance="1", subset=data.d.where(data.seen))
    with pytest.warns(InputWarning, match="1 repeat"):
        assert im.ipt("y ~ 1", data, balance="1", subset=[5, 6, 6, 7, 8]).fit().nobs == 5
    with pytest.raises(DataError, match="domain has 0 rows"):
        im.ipt("y ~ 1", data, balance="1", domain="age > 99")


@pytest.mark.parametrize(
    "text", ["level == 1 & d == 0", "level in [1] and not d", "0 < level < 2 and ~(d | d)"]
)
def test_domains_are_read_as_queries(data, text):
    result = im.ipt("y ~ 1", data, balance="1", domain=text).fit()
    assert result.params.item() == pytest.approx(data.query("level == 1 and d == 0").y.mean())


@pytest.fixture
def survey(data):
    """Ten strata of three clusters. The subgroup misses many clusters, and one whole stratum."""
    data = data.assign(h=np.arange(600) % 10, psu=np.arange(600) // 10 % 3)
    data["y"] += np.random.default_rng(3).normal(size=30)[data.h * 3 + data.psu]
    data["inside"] = data.side & (data.psu > data.h % 3 - 1) & (data.h < 9)
    return data


def survey_error(data, units):
    w = data.w * data.inside
    scores = w * (data.y - np.average(data.y, weights=w)) / w.sum()
    totals = scores.groupby([data.h, units]).sum().groupby(level=0)
    return np.sqrt((totals.size() * totals.var()).sum())


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("way", ["subset", "domain", "weights", "drop"])
def test_a_subgroup_keeps_the_whole_design(survey, way, clustered, lazy):
    survey = survey.assign(zeroed=survey.w * survey.inside, gaps=survey.w.where(survey.inside))
    options = {
        "weights": {"weights": "zeroed"},
        "drop": {"weights": "gaps", "missing": "drop"},
    }.get(way, {"weights": "w", way: "inside"})
    model = im.ipt("y ~ 1", dd.from_pandas(survey, 3) if lazy else survey, balance="1", **options)
    result = model.fit(*DESIGN) if clustered else model.fit(cov_kwds={"strata": "h"})
    expected = survey_error(survey, survey.psu if clustered else survey.index)
    assert result.bse.item() == pytest.approx(expected)


@pytest.mark.filterwarnings("ignore:An arm has only")
def test_the_bootstrap_keeps_the_whole_design(survey):
    fits = [
        im.ipt("y ~ 1", survey, balance="1", **{way: "inside"}).fit(*DESIGN)
        for way in ("subset", "domain")
    ]
    errors = [fit.bootstrap(600, seed=1, scheme="resample").bse.item() for fit in fits]
    assert errors[0] == pytest.approx(errors[1], rel=0.1)


def test_a_panels_subgroup_keeps_the_whole_design(survey):
    long = long_panel(survey)
    options = {"post": "year", "unit": "unit", "balance": "1"}
    for design in (DESIGN, ("HC0", {"strata": "h"})):
        by_subset = im.did(
            "outcome ~ d",
            long.dropna(subset="outcome").groupby("unit").filter(lambda u: len(u) == 2),
            subset="inside",
            **options,
        )
        by_domain = im.did("outcome ~ d", by_subset.call.frames["data"], domain="inside", **options)
        assert_same(by_subset.fit(*design), by_domain.fit(*design))


@pytest.mark.parametrize("lazy", [False, True])
def test_a_lonely_stratum_is_named(survey, lazy):
    survey = survey.query("h != 4 or psu == 0").assign(h=lambda d: "area " + d.h.astype(str))
    with pytest.raises(DataError, match="no variance: 'area 4'"):
        im.ipt("y ~ 1", dd.from_pandas(survey, 3) if lazy else survey, balance="1").fit(*DESIGN)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        *((getattr(im, name), {}) for name in METHODS),
        (im.att, {"method": "ast", "treatment": "post"}),
        (im.ate, {"method": "aipw", "treatment": "post"}),
        (im.ipt, {"family": "poisson"}),
    ],
)
@pytest.mark.parametrize(
    "design", [(), ("cluster", {"groups": "cluster", "use_correction": False})]
)
def test_a_domain_is_a_model_interacted_with_it(data, function, options, design):
    data["outcome"] = data["count"].where(data.seen)
    options = options | {"balance": "x + z", "weights": "w"}
    one = function("outcome ~ x", data, domain="side", **options).fit(*design)
    both = function("outcome ~ 0 + side + side:x", data, **options).fit(*design)
    np.testing.assert_allclose(one.params, both.params.iloc[[1, 3]])
    np.testing.assert_allclose(one.bse, both.bse.iloc[[1, 3]])
    np.testing.assert_allclose(one.weights[data.side], both.weights[data.side], rtol=0.02)
    assert one.nobs == 600 and len(one.resid) == (data.side & data.seen).sum()


def test_every_function_takes_a_domain(data, call):
    assert_same(call(data, "x", domain="age > 0").fit(), call(data, "x").fit())
    result = call(data, "x", domain="age > 30").fit()
    assert "age > 30" in str(result.summary())
    assert not np.allclose(result.params, call(data, "x").fit().params)


def test_differences_between_arms_within_a_domain(data):
    """Each arm's mean is taken within the domain, so the outcome's origin has no effect."""
    result = im.did(
        "y ~ d", data.assign(y=data.y + 100), post="post", balance="x", domain="side"
    ).fit()
    inside = data.assign(w=result.weights)[data.side]
    means = inside.groupby(["d", "post"])[["y", "w"]].apply(lambda c: np.average(c.y, weights=c.w))
    assert result.params.d == pytest.approx(means[1, 1] - means[1, 0] - means[0, 1] + means[0, 0])


def test_distributions_respect_the_domain(data):
    result = im.ipt("gappy ~ 1", data, balance="x", domain="side").fit()
    share = im.ipt("I(gappy <= 1) ~ 1", data, balance="x", domain="side").fit()
    np.testing.assert_allclose(result.cdf("gappy", [1]).iloc[0], [*share.params, *share.bse])


def test_a_variable_asked_only_in_the_domain(data):
    options = {"targets": {"x": 0.2}, "domain": "side"}
    result = im.calibrate("y ~ 1", data.assign(y=data.y.where(data.side)), **options).fit()
    assert_same(result, im.calibrate("y ~ 1", data, **options).fit())
    assert "count as complete" in notes(result)


def test_gaps_in_the_domain(data):
    known = im.ipt("gappy ~ 1", data, balance="x", domain="y > 1").fit()
    assert_same(im.ipt("gappy ~ 1", data, balance="x", domain="gappy > 1").fit(), known)
    with pytest.raises(DataError, match=r"'domain' \(\d+ rows\)"):
        im.ipt("y ~ 1", data, balance="x", domain="gappy > 1")
    dropped = im.ipt("y ~ 1", data, balance="x", domain="gappy > 1", missing="drop").fit()
    assert dropped.nobs == data.seen.sum()


def test_calibrating_a_subset_points_to_domains(data):
    with pytest.warns(InputWarning, match="domain="):
        CALLS["calibrate"](data, "x", subset=data.side)


def from_parquet(data, folder):
    """Each partition's index starts again at zero."""
    dd.from_pandas(data, 4, sort=False).to_parquet(folder / "parts", write_index=False)
    return dd.read_parquet(folder / "parts")


def from_file(write, read, suffix):
    def convert(data, folder):
        write(data, str(folder / f"data.{suffix}"))
        return read(folder / f"data.{suffix}")

    return convert


FORMS = {
    "pandas": lambda data, folder: data,
    "polars": lambda data, folder: pl.from_pandas(data).cast({"arm": pl.Categorical}),
    "arrow": lambda data, folder: pa.Table.from_pandas(data),
    "dask": from_parquet,
    "parquet": from_file(pd.DataFrame.to_parquet, pd.read_parquet, "parquet"),
    "stata": from_file(lambda d, path: d.to_stata(path), pd.read_stata, "dta"),
    "spss": from_file(pyreadstat.write_sav, pd.read_spss, "sav"),
}


@pytest.mark.parametrize("form", FORMS)
@given(
    seed=st.integers(0, 1000),
    function=st.sampled_from([im.ipt, im.aipw, im.ate, im.att]),
    order=st.sampled_from(["other", "d", "region", "seen"]),
    rows=st.sampled_from([{}, {"subset": "side"}, {"domain": "side"}]),
)
@settings(max_examples=5)
def test_neither_order_nor_library_nor_file_matters(
    tmp_path_factory, form, seed, function, order, rows
):
    data = make_data(400, seed).drop(columns="count").astype({"side": int, "seen": int})
    data["arm"] = np.where(data.d, "treated", "control")
    data["region"] = data.region.where(data.other < 1.5)
    moved = FORMS[form](data.sort_values(order, ascending=False), tmp_path_factory.mktemp(form))
    fits = [
        function(
            "gappy ~ arm*center(x) + region",
            each,
            balance="bs(z, df=2, degree=1) + C(post)",
            weights="w",
            **rows,
        ).fit("cluster", {"groups": "cluster", "strata": "stratum"})
        for each in (moved, data)
    ]
    assert_same(*fits)
    assert list(fits[0].params.index) == list(fits[1].params.index)


def test_dask_series_pair_by_position_or_not_at_all(data, tmp_path):
    frame = from_parquet(data, tmp_path)
    clean = im.att("y ~ d", data, balance="x", weights="w", subset=data.age > 25)
    model = im.att("y ~ d", frame, balance="x", weights=frame.w * 2, subset=(frame.age > 25) * 1)
    assert_same(
        model.fit("cluster", {"groups": frame.cluster, "strata": frame.stratum}),
        clean.fit("cluster", {"groups": "cluster", "strata": "stratum"}),
    )
    for attempt in (
        lambda: im.att("y ~ d", frame.persist(), balance="x", weights=frame.w),
        lambda: im.att("y ~ d", frame.persist(), balance="x", subset=frame.side),
        lambda: im.att("y ~ d", frame.persist(), balance="x").fit(
            "cluster", {"groups": frame.cluster}
        ),
    ):
        with pytest.raises(DataError, match="cannot be paired"):
            attempt()
    unique = dd.from_pandas(data, 3).clear_divisions()
    by_index = im.att(
        "y ~ d", unique.persist(), balance="x", weights=unique.w, subset=unique.age > 25
    )
    assert_same(by_index.fit(), clean.fit())


@pytest.mark.parametrize("name", ["weights", "propensity", "fittedvalues"])
def test_results_on_dask_can_be_assigned_back(data, tmp_path, name):
    frame = from_parquet(data, tmp_path)
    lazy, eager = (im.att("gappy ~ d", each, balance="x").fit() for each in (frame, data))
    np.testing.assert_allclose(
        frame.assign(new=getattr(lazy, name)).compute().new,
        data.assign(new=getattr(eager, name)).new,
    )


@pytest.mark.parametrize(
    "term",
    [
        "I(level - level.min())",
        "I(x > x.median())",
        "np.minimum(x, x.quantile(0.99))",
        "bs(x, knots=[x.mean()])",
    ],
)
@pytest.mark.parametrize("order", ["level", "x", "z"])
def test_terms_that_differ_between_partitions_are_refused(data, term, order):
    pieces = [piece.sort_values(order) for _, piece in data.groupby("level")]
    frame = dd.from_map(lambda n: pieces[n], range(3), meta=data[:0])
    with pytest.raises(DataError, match="Dask partitions"):
        im.ipt("gappy ~ 1", frame, balance=term)


def test_predicting_on_dask(data):
    result = im.ipt("gappy ~ x + region", data, balance="z").fit()
    lazy = dd.from_pandas(data, 2).map_partitions(result.predict)
    np.testing.assert_allclose(lazy.compute(), result.predict(data))
