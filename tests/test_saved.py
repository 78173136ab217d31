import io
import pickle
import pickletools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf

import ipt_models as im
from ipt_models.saved import VERSION, record, restore

from .support import make_data, make_histories, make_panel, with_times

FORMULA = "count ~ center(x) + bs(g, df=4) + C(region, Sum) + np.log(age) + I(d > 0)"


def everything(result):
    frames = [result.params, result.cov_params(), result.weights, result.influence, result.ess]
    frames += [result.first_stage.params, result.balance_table(), result.fittedvalues]
    frames += [result.cdf("x", [0]), result.bootstrap(2, seed=0).draws]
    return [pd.DataFrame(frame) for frame in frames]


def reloaded(result, **options):
    result.save(buffer := io.BytesIO(), **options)
    buffer.seek(0)
    return im.Results.load(buffer)


def test_every_function_opens_whole(data, call):
    data = data.convert_dtypes().set_axis([f"id{i}" for i in data.index])
    result = call(data, "x + np.sin(z)", weights="w").fit("cluster", {"groups": "cluster"})
    loaded = reloaded(reloaded(result))
    assert str(loaded.summary()) == str(result.summary())
    for first, second in zip(everything(loaded), everything(result), strict=True):
        pd.testing.assert_frame_equal(first, second)


def test_the_file_names_one_function_of_ours_and_nothing_of_pandas(data):
    data["region"] = data.region.astype("category")
    result = im.ipt(FORMULA, data, balance="z", observed=data.seen, family="poisson").fit()
    words = {str(argument) for _, argument, _ in pickletools.genops(pickle.dumps(result))}
    assert {
        word for word in words if word.startswith(("ipt_models", "pandas", "patsy", "statsmodels"))
    } == {"ipt_models.saved"}


@pytest.mark.parametrize("remove", [False, True])
def test_predicts_in_a_fresh_process(data, tmp_path, remove):
    data["x"] = data.x.where(data.seen)
    result = im.ipt(FORMULA, data, balance="z", family="poisson").fit()
    new = data[data.seen][:7].assign(region="west")
    expected = result.predict(new)
    result.save(tmp_path / "fit.pickle", remove_data=remove)
    new.to_pickle(tmp_path / "new.pickle")
    code = (
        "from pandas import read_pickle as read;"
        "read('fit.pickle').predict(read('new.pickle')).to_pickle('out.pickle')"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    pd.testing.assert_series_equal(pd.read_pickle(tmp_path / "out.pickle"), expected)


def test_remove_data():
    data = make_data(20_000)
    result = im.ipt("gappy ~ x", data, balance="z", weights=data.w).fit(
        "cluster", {"groups": data.cluster}
    )
    text, loaded = str(result.summary()), reloaded(result, remove_data=True)
    assert len(pickle.dumps(loaded)) < 10_000
    assert str(loaded.summary()) == text and loaded.weights is None and loaded.resid is None
    with pytest.raises(im.DataError, match="needs the data"):
        loaded.cdf("x", [0])


def test_code_that_cannot_be_saved(data):
    def double(values):
        return 2 * values

    result = im.ipt("gappy ~ double(x)", data, balance="z").fit()
    loaded = reloaded(result)
    pd.testing.assert_series_equal(loaded.predict(data), result.predict(data))
    del double
    with pytest.raises(im.DataError, match="'double', which could not be saved"):
        loaded.predict(data)
    moment = im.Moment(lambda rows, params: rows.gappy - params[0], {"mean": 0})
    loaded = reloaded(im.ipt(moment, data, balance="z", observed="seen").fit())
    assert loaded.weights.sum() == pytest.approx(1) and "mean" in str(loaded.summary())
    with pytest.raises(im.DataError, match="could not be saved or found"):
        loaded.bootstrap(5)


def test_arrays_and_dropped_clusters(data):
    groups = data.cluster.where(data.index > 9)
    result = im.AIPW(data.gappy, None, data.x, missing="drop").fit("cluster", {"groups": groups})
    loaded = reloaded(result)
    assert isinstance(loaded.model, im.AIPW) and loaded.nobs == 590
    pd.testing.assert_series_equal(loaded.higher_order_bias(), result.higher_order_bias())


@pytest.mark.parametrize(
    "term",
    [
        "cr(x, df=4, constraints='center')",
        "cc(g, df=4, constraints='center')",
        "te(cr(x, df=3), cr(z, df=3), constraints='center')",
        "C(region, contrast)",
        "C(region, [[1, 2], [3, 4], [5, 7]])",
    ],
)
@pytest.mark.parametrize("remove", [False, True])
def test_every_term_can_be_saved(data, term, remove):
    scope = {"contrast": patsy.ContrastMatrix(np.eye(3)[:, 1:], ["a", "b"])}
    result = im.ipt(f"gappy ~ {term}", data, balance="z", eval_env=scope).fit()
    np.testing.assert_allclose(
        reloaded(result, remove_data=remove).predict(data), result.predict(data)
    )


def less_mean(values, table):
    return values - table.x.mean()


@pytest.mark.parametrize(
    "term",
    ["I(x - data.x.mean())", "less_mean(x, data)", "age.map(lookup)", "I(x - peer.params.x)"],
)
def test_no_rows_leak_through_a_formula(data, term):
    data["secret"] = np.arange(600) + 123456.789
    lookup, peer = dict(enumerate(data.secret)), smf.ols("secret ~ x", data).fit()  # noqa: F841
    result = im.ipt(f"gappy ~ {term}", data, balance="z").fit()
    expected = result.predict(data)
    result.save(file := io.BytesIO(), remove_data=True)
    im.ipt("gappy ~ x", data, balance="z").fit().save(plain := io.BytesIO(), remove_data=True)
    # One column would take 4,800 bytes.
    assert len(file.getvalue()) < len(plain.getvalue()) + 600 < 7500
    np.testing.assert_allclose(pickle.loads(file.getvalue()).predict(data), expected)


@pytest.mark.parametrize("name", ["fit.pickle", "fit.pickle.gz"])
def test_a_failed_save_leaves_the_old_file_and_the_data(data, tmp_path, monkeypatch, name):
    first, second = (im.ipt(f"gappy ~ {term}", data, balance="z").fit() for term in "1x")
    first.save(path := tmp_path / name)
    monkeypatch.setattr("shutil.copymode", lambda *paths: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        second.save(path, remove_data=True)
    assert im.Results.load(path).params.equals(first.params) and second.weights is not None
    assert list(tmp_path.iterdir()) == [path]


def test_bootstrap_draws_can_be_pickled(data):
    draws = im.ipt("gappy ~ 1", data, balance="x").fit().bootstrap(5, seed=0)
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(draws)).cdf("x", [0]), draws.cdf("x", [0])
    )


def test_a_later_format_is_refused(data):
    saved = record(im.ipt("gappy ~ 1", data, balance="x").fit())
    with pytest.raises(im.DataError, match="Upgrade"):
        restore(saved | {"version": VERSION + 1})


def kept_example(version):
    """Saved once for each format version, as saved/v<version>.pickle."""
    data = make_data(120)[["count", "x", "g", "region", "age", "d", "z", "seen", "cluster"]]
    if version == 1:
        # Its formulas saw only the complete rows.
        data = data.assign(x=data.x.where(data.seen), g=data.g.where(data.seen))
    return im.ipt(FORMULA, data, balance="z", observed="seen", family="poisson").fit(
        "cluster", {"groups": "cluster"}
    )


@pytest.mark.parametrize("version", range(1, VERSION + 1))
@pytest.mark.filterwarnings("ignore:An arm has only")
def test_files_of_every_format_version_open(version):
    loaded, fresh = (
        im.Results.load(Path(__file__).parent / "saved" / f"v{version}.pickle"),
        kept_example(version),
    )
    for first, second in zip(everything(loaded), everything(fresh), strict=True):
        np.testing.assert_allclose(first.astype(float), second.astype(float), atol=1e-9)
    np.testing.assert_allclose(
        loaded.predict(fresh.model.data.frame[loaded.weights > 0]), fresh.fittedvalues
    )
    assert "Poisson" in str(loaded.summary())


def kept_kinds():
    """Saved as saved/v2-<name>.pickle: each kind of result, and a new question to ask of it."""
    data = with_times(make_data(80))[["x", "d", "y", "time", "died", "instrument"]]
    steps = {"a1": "x1", "a2": "a1 + x2"}
    study = im.event_study(
        "y", make_panel(60, 4, starts=(0, 3, 4)), unit="id", time="t", cohort="first", balance="x"
    ).fit("small_sample")
    fits = {
        method: im.att("y ~ d", data, balance="x", method=method).fit() for method in ("ipt", "ipw")
    }
    return {
        "cox": (
            im.ate("time ~ d", data, balance="x", event="died").fit(),
            lambda r: r.restricted_mean([1]),
        ),
        "msm": (
            im.msm("y ~ a1 + a2", make_histories(80), treatments=steps, stabilize=True).fit(),
            lambda r: r.balance_table("w"),
        ),
        "dose": (
            im.dose_response("y ~ instrument", data, balance="x").fit(),
            lambda r: r.curve([0, 1]),
        ),
        "joint": (im.joint(fits), lambda r: r.get_robustcov_results("HC3").cov_params()),
        "event_study": (study, lambda r: r.aggregate("cohort").influence),
        "aggregate": (study.aggregate("event"), lambda r: r.bootstrap(2, seed=0).draws),
    }


@pytest.fixture(scope="module")
def kinds():
    return kept_kinds()


@pytest.mark.parametrize("name", ["cox", "msm", "dose", "joint", "event_study", "aggregate"])
def test_files_of_every_kind_open(kinds, name):
    fresh, ask = kinds[name]
    kept = im.Results.load(Path(__file__).parent / "saved" / f"v2-{name}.pickle")
    for loaded in (kept, reloaded(reloaded(fresh))):
        assert type(loaded) is type(fresh)
        assert str(loaded.summary().tables[1]) == str(fresh.summary().tables[1])
        np.testing.assert_allclose(loaded.influence, fresh.influence, atol=1e-9)
        np.testing.assert_allclose(ask(loaded).astype(float), ask(fresh).astype(float), atol=1e-9)
    words = {str(argument) for _, argument, _ in pickletools.genops(pickle.dumps(fresh))}
    assert not [word for word in words if "ipt_models." in word and word != "ipt_models.saved"]
    bare = reloaded(fresh._twin(), remove_data=True)
    assert str(bare.summary()) == str(fresh.summary()) and bare.influence is None


def test_an_event_study_without_data_keeps_its_aggregates(kinds):
    fresh = kinds["event_study"][0]
    bare = reloaded(reloaded(fresh._twin(), remove_data=True))
    for kind in ("simple", "event", "cohort", "calendar"):
        assert str(bare.aggregate(kind).summary()) == str(fresh.aggregate(kind).summary())
    assert bare.plot().axes and bare.cells.equals(fresh.cells)


def test_a_cox_model_predicts_without_data(kinds):
    fresh = kinds["cox"][0]
    bare = reloaded(fresh._twin(), remove_data=True)
    np.testing.assert_allclose(bare.predict({"d": [0, 1]}), [1, np.exp(fresh.params.item())])


def test_an_unfitted_model_can_go_to_another_process(data, call):
    model = call(data, "np.sin(x)")
    assert pickle.loads(pickle.dumps(model)).fit().params.equals(model.fit().params)
