"""Data as researchers hold it, through every public function."""

import io
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

import ipt_models as im
from ipt_models import DataError, OverlapError

from ..support import CALLS, METHODS, assert_same, make_data

TERMS = "x + age + I(age**2)"


def through(writer, reader):
    def convert(data):
        buffer = io.BytesIO()
        writer(data, buffer)
        return reader(io.BytesIO(buffer.getvalue()))

    return convert


SAME_TABLES = {
    "int8": lambda d: d.astype({"age": "int8", "d": "int8"}),
    "uint8": lambda d: d.astype({"age": "uint8", "d": "uint8", "post": "int16"}),
    "float32": lambda d: d.astype({"x": "float32", "age": "float32", "gappy": "float32"}),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda d: d.astype(object),
    "None": lambda d: d.astype(object).where(d.notna(), None),
    "NA": lambda d: d.astype(object).where(d.notna(), pd.NA),
    "polars": pl.from_pandas,
    "pyarrow": pa.Table.from_pandas,
    "dict": lambda d: {name: column.to_numpy() for name, column in d.items()},
    "stata": through(lambda d, f: d.astype({"age": "int8"}).to_stata(f), pd.read_stata),
    "csv": through(lambda d, f: d.to_csv(f), pd.read_csv),
    "parquet": through(lambda d, f: d.convert_dtypes().to_parquet(f), pd.read_parquet),
}
INDEXES = {
    "shuffled": lambda n: np.random.default_rng(0).permutation(n),
    "repeated": lambda n: np.arange(n) % 7,
    "strings": lambda n: [f"id{i}" for i in range(n)],
    "levels": lambda n: pd.MultiIndex.from_arrays([np.arange(n) // 3, np.arange(n) % 3]),
}


@pytest.fixture
def data():
    """Values that float32 holds exactly."""
    frame = make_data()
    return frame.assign(
        **{name: (frame[name] * 1024).round() / 1024 for name in ("x", "y", "gappy")}
    )


@pytest.mark.parametrize("form", SAME_TABLES)
def test_dtypes_and_tables(data, call, form):
    assert_same(
        call(SAME_TABLES[form](data), TERMS, weights="w").fit(),
        call(data, TERMS, weights="w").fit(),
    )


@pytest.mark.parametrize("form", INDEXES)
def test_per_row_results_carry_the_index(data, call, form):
    indexed = data.set_axis(INDEXES[form](len(data)))
    result, clean = call(indexed, "x + z").fit(), call(data, "x + z").fit()
    assert_same(result, clean)
    np.testing.assert_allclose(result.weights, clean.weights)
    labels = result.influence.index
    if labels.names[0] == "sample":
        labels = labels.get_level_values(1)
        indexed = pd.concat([indexed[data.side.to_numpy()], indexed[~data.side.to_numpy()]])
    assert list(labels) == list(indexed.index)


@pytest.mark.parametrize("name", ["ate", "att", "atc", "wate", "did"])
@pytest.mark.parametrize("levels", [(False, True), (1, 2), ("no", "yes"), (-1.5, 7.0)])
def test_codings_of_the_treatment(data, name, levels):
    recoded = data.assign(d=[levels[each] for each in data.d])
    result = CALLS[name](recoded, "x").fit()
    clean = CALLS[name](data, "x").fit()
    assert_same(result, clean)
    assert f"d = {str(levels[1]).removesuffix('.0')}" in str(result.summary())
    np.testing.assert_allclose(result.predict(recoded), clean.predict(data))


@pytest.mark.parametrize("levels", [(False, True), ("no", "yes")])
def test_codings_of_a_binary_outcome(data, call, levels):
    numeric = data.assign(y=data.binary, gappy=data.binary.where(data.seen))
    coded = numeric.assign(
        **{name: numeric[name].map(dict(enumerate(levels))) for name in ("y", "gappy")}
    )
    assert_same(call(coded, "x").fit(), call(numeric, "x").fit())


@pytest.mark.parametrize(("scale", "shift"), [(1e9, 0), (1e-9, 0), (1, 1e6)])
def test_units_of_a_covariate(data, call, scale, shift):
    if call is CALLS["calibrate"]:
        moved = im.calibrate(
            "y ~ d", data.assign(x=data.x * scale + shift), targets={"x": 0.05 * scale + shift}
        )
    else:
        moved = call(data.assign(x=data.x * scale + shift), "x")
    assert_same(moved.fit(), call(data, "x").fit())


@pytest.mark.parametrize("method", METHODS)
def test_calendar_years_and_large_regressors(data, method):
    data["year"], function = 2024 - data.age, getattr(im, method)
    by_year = function("gappy ~ x", data, balance="year + I(year**2) + I(year**3)").fit()
    by_age = function("gappy ~ x", data, balance="age + I(age**2) + I(age**3)").fit()
    assert_same(by_year, by_age)
    scaled = function(
        "gappy ~ I(1e9 * x + 1e15)", data, balance="age + I(age**2) + I(age**3)"
    ).fit()
    assert scaled.tvalues.iloc[1] == pytest.approx(by_age.tvalues.x, rel=1e-8)


def test_integer_powers_do_not_overflow(data):
    data["income"] = data.age * 10_000
    first, second = (
        im.ipt("gappy ~ 1", data, balance=f"I({name}**4)").fit() for name in ("income", "age")
    )
    assert_same(first, second)


def test_redundant_terms_are_dropped_and_listed(data, call):
    data = data.assign(u=data.x - 0.05, v=data.x + data.z, nothing=0.0)
    result = call(data, "x + z + u + v + nothing").fit()
    assert_same(result, call(data, "x + z").fit())
    assert "'u', 'v', 'nothing'" in " ".join(str(result.summary()).split())


@pytest.mark.parametrize("name", sorted(set(CALLS) - {"calibrate"}))
def test_dummies_unused_levels_and_empty_cells(data, name):
    data["tall"] = (data.z > 0) & (data.region != "west")
    data["cell"] = data.region + data.tall.astype(str)
    data = data.join(pd.get_dummies(data.region, dtype=float))
    data["region"] = pd.Categorical(data.region, ["moon", "east", "north", "west"])
    result = CALLS[name](data, "region*tall + east + north + west").fit()
    assert_same(result, CALLS[name](data, "cell").fit())
    assert all(word in str(result.summary()) for word in ("region[moon]", "'west'", "west]:tall"))


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_scale_of_the_weights(data, call, scale):
    assert_same(
        call(data.assign(w=data.w * scale), "x", weights="w").fit(),
        call(data, "x", weights="w").fit(),
    )


def test_rows_of_weight_zero_are_not_there(data, call):
    extra = data[:50].assign(w=0.0, x=np.nan, y=np.inf, cluster=np.nan)
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
    result = call(pd.concat([extra, data]), "x", weights="w").fit(**options)
    assert_same(result, call(data, "x", weights="w").fit(**options))
    assert result.nobs == len(data) and len(result.weights) == len(data) + 50


@pytest.mark.parametrize(
    "relabel",
    [
        lambda c: "c" + c.astype(str),
        lambda c: pd.Timestamp("2020-01-01", tz="UTC") + pd.to_timedelta(c, unit="D"),
        lambda c: (c * 7919 % 1009).astype("category"),
        lambda c: -c / 3,
    ],
)
def test_cluster_labels(data, call, relabel):
    first, second = (
        call(frame, "x").fit("cluster", {"groups": "cluster"})
        for frame in (data, data.assign(cluster=relabel(data.cluster)))
    )
    assert_same(first, second)


@pytest.mark.parametrize(
    "form", [lambda c: c, list, np.asarray, lambda c: c.to_numpy()[:, None], pd.DataFrame]
)
def test_full_length_arrays_when_rows_are_dropped(data, form):
    data.loc[::9, "x"] = np.nan
    options = {"balance": "x", "missing": "drop", "subset": data.age > 25, "weights": form(data.w)}
    result = im.ipt("gappy ~ d", data, **options).fit("cluster", {"groups": form(data.cluster)})
    kept = data[(data.age > 25) & data.x.notna()]
    assert_same(
        result,
        im.ipt("gappy ~ d", kept, balance="x", weights="w").fit("cluster", {"groups": "cluster"}),
    )
    assert "Dropped from the data" in str(result.summary())


def test_odd_names_and_the_callers_functions(data):
    def squash(values, by):
        return np.tanh(values / by)

    width = 2  # noqa: F841
    odd = data.rename(columns={"x": "größe in cm", "gappy": "log wage", "z": "C"})
    result = im.ipt(
        'Q("log wage") ~ d', odd, balance='squash(Q("größe in cm"), width) + C + C(region)'
    ).fit()
    clean = data.assign(t=squash(data.x, 2))
    assert_same(result, im.ipt("gappy ~ d", clean, balance="t + z + region").fit())


def test_odd_names_in_every_function(data, call):
    odd = data.assign(**{"é t": data.x - 0.05})
    assert_same(call(odd, 'Q("é t")').fit(), call(data, "x").fit())


def test_names_in_the_callers_scope(data):
    y, x, w, matrix = data.gappy, data.x.to_numpy(), data.w, data[["x", "z"]].to_numpy()  # noqa: F841
    clean = im.ipt("gappy ~ x", data, balance="x + z", weights="w").fit()
    assert_same(im.ipt("y ~ x", balance="matrix", weights="w").fit(), clean)
    assert_same(im.ipt("data.gappy ~ data['x']", balance="x + data.z", weights=w).fit(), clean)
    assert_same(
        im.ipt("gappy ~ x", data, balance="x + t", weights=w, eval_env={"t": data.z}).fit(), clean
    )
    with pytest.raises(DataError, match="no column 'matrix'"):
        im.ipt("gappy ~ x", data, balance="matrix", eval_env=-1)


@pytest.mark.parametrize("method", METHODS)
def test_nothing_missing_is_statsmodels(data, method):
    result = getattr(im, method)("y ~ x*region", data, balance="z", weights="w").fit()
    peer = smf.wls("y ~ x*region", data, weights=data.w).fit(cov_type="HC0")
    assert_same(result, peer)
    assert list(result.params.index) == list(peer.params.index)


@pytest.mark.parametrize(
    "term", ["I(x > 0)", "C(level)", "center(x)", "bs(x, df=4)", "cr(x, df=3) - 1", "region"]
)
def test_a_gap_inside_a_term_makes_the_row_incomplete(data, term):
    gappy = data.assign(**{name: data[name].where(data.seen) for name in ("x", "level", "region")})
    result = im.ipt(f"y ~ {term}", gappy, balance="z + y").fit()
    assert (result.weights > 0).equals(data.seen)
    peer = smf.wls(f"y ~ {term}", gappy[data.seen], weights=result.weights[data.seen]).fit()
    pd.testing.assert_series_equal(result.params, peer.params, rtol=1e-9)


def test_statas_empty_string_is_a_gap(data):
    gappy = data.assign(region=data.region.where(data.seen, ""))
    assert (im.ipt("y ~ region", gappy, balance="z").fit().weights > 0).equals(data.seen)


def test_indicators_for_gaps_in_balance_terms(data):
    gappy = data.assign(
        z=data.z.where(data.other < 1), region=data.region.where(data.instrument < 1)
    )
    result = im.ipt("gappy ~ 1", gappy, balance="d*z + region", missing="indicator").fit()
    filled = gappy.assign(
        z=gappy.z.fillna(99), gap=gappy.z.isna(), region=gappy.region.fillna("unknown")
    )
    assert_same(result, im.ipt("gappy ~ 1", filled, balance="d*(z + gap) + region").fit())


@pytest.mark.parametrize("column", ["x", "w", "cluster"])
def test_gaps_that_are_not_allowed(data, call, column):
    rows = data.index[data.side][:3]
    gappy = data.assign(**{column: data[column].mask(data.index.isin(rows))})
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
    with pytest.raises(DataError, match=rf"'{column}' \(3 rows\).*missing=\"drop\".*indicator"):
        call(gappy, "x", weights="w").fit(**options)
    dropped = call(gappy, "x", weights="w", missing="drop").fit(**options)
    assert_same(dropped, call(data.drop(rows), "x", weights="w").fit(**options))


def spoil(column, value):
    """Row 5 is in the first of two samples."""
    return lambda d: d.assign(
        **{column: d[column].mask(d.index == 5, value)}, side=d.side | (d.index == 5)
    )


FAULTS = {
    "infinity": (spoil("x", np.inf), "x", {}, "'x' is infinite in 1 row, first at index 5"),
    "infinite weight": (spoil("w", np.inf), "x", {"weights": "w"}, "'w' is infinite.* 5"),
    "negative weight": (spoil("w", -1), "x", {"weights": "w"}, "'w' is negative.* 5"),
    "log of zero": (spoil("g", 0), "np.log(g)", {}, r"np.log\(g\).* 5"),
    "thousands": (
        lambda d: d.assign(x=[f"{1000 * v:,}" for v in d.age]),
        "x",
        {},
        "'x'.*text.*,000",
    ),
    "dots": (lambda d: d.assign(x=d.x.astype(str).where(d.seen, ".")), "x", {}, r"'x'.*text.*'\.'"),
    "text in sums": (
        lambda d: d.assign(x=d.x.astype(str).where(d.seen, "n/a")),
        "I(x/2)",
        {},
        "'x'.*n/a",
    ),
    "text weights": (
        lambda d: d.assign(w=d.w.astype(str)),
        "x",
        {"weights": "w"},
        "'w' must hold numbers",
    ),
    "dates": (lambda d: d.assign(x=pd.to_datetime(d.age, unit="D")), "x", {}, "'x' holds datetime"),
    "column": (lambda d: d, "agee", {}, "'agee'.*Did you mean 'age'"),
    "weights column": (lambda d: d, "x", {"weights": "ww"}, "'ww'.*Did you mean 'w'"),
    "option": (lambda d: d, "x", {"link": "probbit"}, "Did you mean 'probit'"),
    "twins": (lambda d: pd.concat([d, d.x], axis=1), "x", {}, "2 columns named 'x'"),
    "syntax": (lambda d: d, "x +* z", {}, "cannot be read"),
    "no rows": (lambda d: d[:0], "x", {}, "0 rows"),
    "no complete row": (
        lambda d: d.assign(y=np.nan, gappy=np.nan),
        "x",
        {},
        r"complete \(0 of \d+\)",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_faults_are_named(data, call, fault):
    change, terms, options, message = FAULTS[fault]
    with pytest.raises(DataError, match=message):
        call(change(data), terms, **options).fit()


def test_unknown_keywords(data, call):
    with pytest.raises(TypeError, match="Did you mean 'weights'"):
        call(data, "x", wieghts="w")
    with pytest.raises(TypeError, match="Did you mean 'cov_type'"):
        call(data, "x").fit(covtype="HC1")


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("weights", [np.ones(7), pd.Series(np.ones(7))])
def test_arrays_that_do_not_line_up(data, name, weights):
    two = name in ("combine", "tsiv", "attrition")
    with pytest.raises(
        DataError, match=rf"weights.* \(?7 .*{data.side.sum() if two else 600} rows"
    ):
        CALLS[name](data, "x", weights=(weights, None) if two else weights)


def test_a_shuffled_series_is_not_used_by_position(data):
    with pytest.raises(DataError, match="index of weights"):
        im.ipt("gappy ~ 1", data, balance="x", weights=data.w[::-1])


@pytest.mark.parametrize("name", ["ate", "att", "atc", "wate", "did"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(d=1), r"all 600 rows.*empty \(0 rows\)"),
        (lambda d: d.assign(y=d.y.where(d.d == 0)), "treated.* has 0 complete rows"),
        (lambda d: d.assign(d=d.z), "600 distinct values.*continuous"),
        (lambda d: d.assign(d=d.d.where(d.index > 1)), r"'d' \(2 rows\)"),
    ],
)
def test_faulty_treatments(data, name, change, message):
    with pytest.raises(DataError, match=message):
        CALLS[name](change(data), "x").fit()


def test_one_cluster(data):
    with pytest.raises(DataError, match="600 rows are in one cluster"):
        im.ipt("gappy ~ 1", data, balance="x").fit("cluster", {"groups": np.zeros(600)})


@pytest.mark.parametrize("function", [im.ipt, im.ipw, im.aipw, im.impute, im.ate, im.att])
def test_models_that_are_not_identified(data, function):
    with pytest.raises(DataError, match=r"'I\(2 \* x - d\)' is determined by 'd', 'x'"):
        function("gappy ~ d + x + I(2*x - d)", data, balance="z")
    with pytest.raises(DataError, match=r"region\[east\].*only in incomplete rows"):
        function(
            "gappy ~ d + region",
            data.assign(gappy=data.y.where(data.region != "east")),
            balance="z",
        )
    with pytest.raises(DataError, match=r"too few instruments.*'instrument'.*'endogenous'"):
        function("gappy ~ d + endogenous", data, balance="z", instruments="instrument")


def test_no_overlap_in_every_function(data, call):
    apart = 100.0 * (data.d + data.side + data.seen + data.post)
    data["u"] = (
        apart
        if call is CALLS["calibrate"]
        else 1.0 * ((data.d == 1) & ~data.seen & data.side & (data.post == 1))
    )
    if call is CALLS["atc"]:
        data["u"] = 1.0 * ((data.d == 0) & data.seen)
    with pytest.raises(OverlapError) as caught:
        call(data.assign(u=data.u + (call is CALLS["calibrate"])), "x + u + z").fit()
    assert caught.value.terms == ["u"]


@pytest.mark.parametrize("term", ["C(id)", "C(a):C(b)"])
def test_too_many_terms_are_refused_before_any_matrix(term):
    ids = np.arange(200_000)
    data = pd.DataFrame(
        {"id": ids, "a": ids % 400, "b": ids // 500, "y": np.where(ids % 2, 1, np.nan)}
    )
    tracemalloc.start()
    with pytest.raises(DataError, match=r"(200|160),000") as caught:
        im.ipt("y ~ 1", data, balance=term)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert term in str(caught.value) and peak < 50e6


def test_the_data_and_earlier_results_never_change(data, call):
    def meddle(values):
        values.iloc[:] = values.to_numpy() - 0.05
        return values

    before = data.copy(deep=True)
    model = call(data, "meddle(x)", weights="w", eval_env={"meddle": meddle})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        first = model.fit()
        text, weights = str(first.summary()), first.weights
        model.fit("cluster", {"groups": "cluster"}).remove_data()
    for handed_out in (first.params, first.weights):
        handed_out.iloc[0] = 99
    pd.testing.assert_frame_equal(data, before)
    assert str(first.summary()) == text == str(model.fit().summary())
    assert first.weights.equals(weights)


def test_a_formula_of_many_terms():
    random = np.random.default_rng(0)
    data = pd.DataFrame(random.normal(size=(1500, 600))).add_prefix("x")
    terms, outcome = " + ".join(data.columns), data.x0.where(data.index % 10 > 0)
    result = im.impute("y ~ 1", data.assign(y=outcome), balance=terms).fit()
    assert result.params.iloc[0] == pytest.approx(data.x0.mean())
