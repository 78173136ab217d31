"""Failures that are easy to act on, models that cannot be meant, and fits that share nothing."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import ipt_models as im
from ipt_models import DataError, InputWarning, OverlapError

from ..support import CALLS, METHODS, assert_same, notes


@pytest.mark.parametrize("method", [*METHODS, "ast"])
@pytest.mark.parametrize(
    ("term", "category"), [("C(marital)", "marital = 8"), ("rare", "rare = True")]
)
def test_an_empty_category_is_counted(data, method, term, category):
    data["marital"] = data.level.mask(data.index == data.d.idxmax(), 8)
    data["rare"] = data.marital == 8
    with pytest.raises(OverlapError, match=f"{category}: 1 treated row, no controls") as caught:
        im.att("y ~ d", data, balance=f"x + {term}", method=method).fit()
    assert "att or" not in str(caught.value)


def test_an_empty_reference_level_is_counted(data):
    data["sex"] = np.where(data.seen | (data.x > 0), "m", "f")
    rows = (data.sex == "f").sum()
    with pytest.raises(
        OverlapError, match=f"sex = f: {rows} incomplete rows, no complete"
    ) as caught:
        im.ipt("gappy ~ 1", data, balance="sex").fit()
    assert "wate" not in str(caught.value)


def test_indicators_are_advised_only_where_they_work(data, call):
    gappy = data.assign(x=data.x.where(data.index % 5 > 0))
    with pytest.raises(DataError) as caught:
        call(gappy, "x")
    if 'or missing="indicator"' in str(caught.value):
        assert call(gappy, "x", missing="indicator").fit().nobs == 600
    else:
        assert call is CALLS["calibrate"]


@pytest.mark.parametrize("name", ["ate", "att", "atc", "wate", "did"])
def test_an_outcome_among_the_balance_terms(data, name):
    with pytest.warns(InputWarning, match="outcome 'y' is among the balance terms"):
        CALLS[name](data, "x + I(y**2)")


def test_a_change_may_be_balanced_on_its_baseline(data):
    assert "outcome" not in notes(im.att("I(y - x) ~ d", data, balance="x").fit())


def test_instruments_outside_the_balance_terms(data):
    halves = data[data.side], data[~data.side]
    with pytest.warns(InputWarning, match="'instrument' are not among the balance terms"):
        im.tsiv("y ~ endogenous", *halves, instruments="instrument", balance="x")
    im.tsiv("y ~ endogenous", *halves, instruments="instrument", balance="center(instrument)")


@pytest.mark.parametrize("function", [im.ate, im.att, im.atc])
def test_the_propensity_is_the_chance_of_treatment(data, function):
    gappy, whole = (function(f"{y} ~ d", data, balance="x + z").fit() for y in ("gappy", "y"))
    np.testing.assert_allclose(gappy.propensity, whole.propensity)


def test_overlap_weights_are_judged_between_the_arms(data):
    result = im.wate("y ~ d", data, balance="x + z", target="overlap", method="ipw").fit()
    assert result.balance_table().std_diff_after.abs().max() > 1e-4
    assert float(str(result.summary()).partition("imbalance:")[2].split()[0]) < 1e-9


def test_codings_are_not_confused_between_fits(data):
    swapped = data.assign(z=data.region, region=data.z)
    first = im.ipt("gappy ~ 1", data, balance="z + region", propensity="region").fit()
    assert_same(im.ipt("gappy ~ 1", swapped, balance="z + region").fit(), first)


def test_a_moment_function_cannot_spoil_its_rows(data):
    def clip(rows, params):
        rows.loc[rows.y > 2, "y"] = 2 + (rows.y - 2) / 2
        return rows.y - params[0]

    result = im.ipt(im.Moment(clip, [0]), data[["y", "x"]], balance="x").fit()
    assert result.params.item() == pytest.approx(np.minimum(data.y, 1 + data.y / 2).mean())


def test_a_moment_function_that_looks_at_other_rows(data):
    moment = im.Moment(lambda rows, params: rows.level - rows.level.min() - params[0], [0])
    with pytest.raises(DataError, match="depends on the other rows"):
        im.ipt(moment, data, balance="x", observed="seen")


def test_threads_leave_the_warning_filters_alone(data):
    def build(_):
        im.ipt("positive ~ x", data, balance="x", weights=data.w, family="gamma")

    before, interval = list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(build, range(60)))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before
