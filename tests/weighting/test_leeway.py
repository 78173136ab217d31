"""Tolerances and bounds, against optimality conditions, a general solver and dense stacks."""

import ast
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy.special import xlogy

import ipt_models as im
from ipt_models.weighting import reach

from ..support import assert_matches_stack, assert_same, design, make_data, notes, times

TERMS = ["x", "z", "age", "g"]
BALANCE = " + ".join(TERMS)


def standardised(data, terms=TERMS):
    """The controls' terms, in the treated's standard deviations from their mean."""
    treated = data.loc[data.d == 1, terms]
    return ((data.loc[data.d == 0, terms] - treated.mean()) / treated.std(ddof=0)).to_numpy()


def control_weights(result, data):
    return result.weights[data.d == 0].to_numpy() * (data.d == 0).sum()


@settings(max_examples=40)
@given(
    st.integers(0, 999),
    st.sampled_from(["ipt", "impute"]),
    st.sampled_from([None, 0.01, 0.1, 0.3]),
    st.sampled_from([None, (0, None), (0.4, 2.5), (None, 2)]),
)
def test_the_optimality_conditions_hold(seed, method, tolerance, bounds):
    data = make_data(200, seed)
    try:
        result = im.att(
            "y ~ d", data, balance=BALANCE, method=method, tolerance=tolerance, bounds=bounds
        ).fit()
    except im.OverlapError:
        assume(False)
    t, w = standardised(data), control_weights(result, data)
    low, high = (
        limit if side is None else side
        for side, limit in zip(bounds or (None, None), (-np.inf, np.inf), strict=True)
    )
    free, miss, t1 = (
        (w > low + 1e-9) & (w < high - 1e-9),
        w @ t / len(w),
        np.column_stack([np.ones(len(t)), t]),
    )
    forward, back = (np.log, np.exp) if method == "ipt" else (np.asarray, np.asarray)
    coefs = np.linalg.lstsq(t1[free], forward(w[free]), rcond=None)[0]
    np.testing.assert_allclose(w, back(t1 @ coefs).clip(low, high), atol=1e-7)
    assert (np.abs(miss) < (tolerance or 0) + 1e-9).all()
    binding = np.abs(coefs[1:]) > 1e-7
    np.testing.assert_allclose(
        miss[binding], -(tolerance or 0) * np.sign(coefs[1:][binding]), atol=1e-9
    )


@pytest.mark.parametrize("method", ["ipt", "impute"])
@pytest.mark.parametrize("extra", [0, 70])
def test_a_general_solver_agrees_even_with_more_terms_than_rows(method, extra):
    data = make_data(60, 3)
    data = data.join(
        pd.DataFrame(np.random.default_rng(0).normal(size=(60, extra))).add_prefix("v")
    )
    terms, tolerance = TERMS + [f"v{j}" for j in range(extra)], 0.55 if extra else 0.1
    result = im.att(
        "y ~ d", data, balance="+".join(terms), method=method, tolerance=tolerance, bounds=(0.05, 3)
    ).fit()
    t = standardised(data, terms)
    found = optimize.minimize(
        (lambda w: xlogy(w, w).sum()) if method == "ipt" else (lambda w: w @ w / 2),
        np.ones(len(t)),
        jac=(lambda w: np.log(w) + 1) if method == "ipt" else np.copy,
        method="SLSQP",
        bounds=[(0.05, 3)] * len(t),
        constraints=[
            optimize.LinearConstraint(t.T / len(t), -tolerance, tolerance),
            optimize.LinearConstraint(np.ones(len(t)), len(t), len(t)),
        ],
        options={"ftol": 1e-14, "maxiter": 500},
    )
    assert found.x.std() > 0.1
    np.testing.assert_allclose(control_weights(result, data), found.x, atol=1e-5)


def test_bounds_equal_their_dense_stack(data):
    t, x, d, s = design(data, "x", "z"), design(data, "d"), data.d.to_numpy(), data.w.to_numpy()

    def moments(theta):
        w = (1 - d) * np.exp(t @ theta[1:4]).clip(0.5 * theta[0], 2 * theta[0])
        return times(
            s,
            np.column_stack(
                [
                    (1 - d) * theta[0] - d,
                    times(w - d, t),
                    times((w + d) * (data.y - x @ theta[4:]), x),
                ]
            ),
        )

    result = im.att("y ~ d", data, balance="x + z", weights="w", bounds=(0.5, 2)).fit()
    assert_matches_stack(result, moments, [1, 0, 0, 0])


@pytest.mark.parametrize("method", ["ipt", "aipw"])
def test_a_tolerance_equals_the_dense_stack_of_the_terms_that_bind(data, method):
    t, every, x, d = design(data, "x"), design(data, "x", "z"), design(data, "d"), data.d.to_numpy()
    allowed = [0, 0.1 * data.x[d == 1].std(ddof=0)]

    def moments(theta):
        w = (1 - d) * np.exp(t @ theta[:2])
        final = w - (1 - d) * (every @ theta[2:5]) if method == "aipw" else w
        projection = (
            times(final - d, every) if method == "aipw" else np.tile(theta[2:5], (len(d), 1))
        )
        return np.hstack(
            [
                times(w - d, t) + np.outer(d, allowed),
                projection,
                times((final + d) * (data.y - x @ theta[5:]), x),
            ]
        )

    result = im.att(
        "y ~ d", data, balance="x + z", method=method, tolerance={"x": 0.1, "z": 5}
    ).fit()
    assert_matches_stack(result, moments, np.zeros(5), leverage=method == "ipt")


def test_the_summary_estimates_the_bias_that_aipw_removes(data):
    tilt, augmented = (
        im.att("y ~ d", data, balance="x + z", tolerance={"x": 0.2}, method=m).fit()
        for m in ("ipt", "aipw")
    )
    stated = float(re.search(r"biases d by about (\S+) standard", notes(tilt))[1])
    assert stated == pytest.approx((tilt.params.d - augmented.params.d) / tilt.bse.d, abs=0.01)
    assert 'method="aipw"' in notes(tilt) and "biases" not in notes(augmented)


@pytest.mark.parametrize("together", [False, True])
@pytest.mark.parametrize("function", [im.att, im.ate])
def test_the_errors_tolerance_works_and_a_little_less_does_not(function, together, monkeypatch):
    monkeypatch.setattr(reach, "MOST_SEPARATE_ROWS", 0 if together else 4000)
    data = make_data(60, 1)
    options = {"balance": "(x + z + age + other)**2 + I(x**2) + I(z**2) + region"}
    with pytest.raises(im.OverlapError, match=r"^Pass tolerance=") as caught:
        function("y ~ d", data, **options).fit()
    tolerance = caught.value.tolerance
    result = function("y ~ d", data, tolerance=tolerance, **options).fit()
    assert result.balance_table().std_diff_after.abs().max() == pytest.approx(tolerance)
    with pytest.raises(im.OverlapError, match="beyond its tolerance"):
        function("y ~ d", data, tolerance=0.93 * tolerance, **options).fit()


@pytest.mark.parametrize("method", ["ipt", "impute"])
@pytest.mark.parametrize("bounds", [(0, 1.3), (0.9, None), (0.8, 1.2)])
def test_a_conflict_gives_bounds_that_work(data, method, bounds):
    def fit(limits):
        return im.att("y ~ d", data, balance="x + z", method=method, bounds=limits).fit()

    with pytest.raises(im.OverlapError, match="any weights leave") as caught:
        fit(bounds)
    wider = [
        None if side == "None" else float(side)
        for side in re.match(r"Widen the bounds to \((.*?), (.*?)\)", str(caught.value)).groups()
    ]
    assert fit(wider).balance_table().std_diff_after.abs().max() < 1e-9
    with pytest.raises(im.OverlapError):
        fit(
            [
                new and (new if new == old else new * factor)
                for new, old, factor in zip(wider, bounds, (1.06, 0.94), strict=True)
            ]
        )


@pytest.mark.parametrize(
    "options",
    [
        {"tolerance": 0.05},
        {"bounds": (0.3, 3)},
        {"tolerance": 0.05, "bounds": (0.5, 2), "by": "post"},
    ],
)
def test_dask_the_bootstrap_and_diagnostics_follow(data, options):
    result = im.ate("gappy ~ d", data, balance="x + z + region", **options).fit()
    assert_same(
        im.ate("gappy ~ d", dd.from_pandas(data, 2), balance="x + z + region", **options).fit(),
        result,
    )
    np.testing.assert_allclose(
        result.model.fit("jackknife", {"groups": "cluster"}).bse, result.bse, rtol=0.35
    )
    assert result.propensity.between(0, 1).all() and len(result.first_stage.params)
    np.testing.assert_allclose(result.sensitivity("gappy", [0]).params.iloc[0], result.params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tolerance": -1}, "at least 0"),
        ({"tolerance": {"zz": 0.1}}, "not a balance term"),
        ({"tolerance": 0.1, "method": "ipw"}, "not to ipw"),
        ({"bounds": (0, 5), "method": "aipw"}, "not to aipw"),
        ({"bounds": (2, 5)}, "1 must lie inside"),
        ({"bounds": 5}, r"\(low, high\)"),
    ],
)
def test_bad_options_are_refused(data, options, message):
    with pytest.raises(im.DataError, match=message):
        im.ate("y ~ d", data, balance="x + z", **options)


def test_with_more_terms_than_rows_the_bias_is_said_to_be_unknown():
    data = make_data(60, 3).join(
        pd.DataFrame(np.random.default_rng(0).normal(size=(60, 70))).add_prefix("v")
    )
    result = im.att(
        "y ~ d", data, balance="+".join(data.filter(regex=r"^v\d")), tolerance=0.55
    ).fit()
    assert "cannot be estimated" in notes(result) and "Dropped" not in notes(result)


def with_levels(count, rows_each=30):
    random = np.random.default_rng(0)
    size = count * rows_each
    data = pd.DataFrame({"c": np.arange(size) % count, "d": random.integers(0, 2, size)})
    return data.assign(x=random.normal(size=size) + 0.3 * data.d, y=random.normal(size=size))


@pytest.mark.parametrize("method", ["ipt", "impute"])
def test_bounds_that_a_large_factor_cannot_meet_are_named_and_widened(method):
    data = with_levels(310)
    counts = pd.crosstab(data.c, data.d, normalize="columns")
    needed = counts[1] / counts[0]
    options = {"balance": "C(c) + x", "method": method}
    with pytest.raises(im.OverlapError) as caught:
        im.att("y ~ d", data, bounds=(0.5, 2), **options).fit()
    text = str(caught.value)
    assert f"mean weights from {needed.min():.3g} to {needed.max():.3g}" in text
    assert f"with {(~needed.between(0.5, 2)).sum()} outside" in text
    low, high = map(float, re.search(r"Widen the bounds to \((.*?), (.*?)\)", text).groups())
    weights = im.att("y ~ d", data, bounds=(low, high), **options).fit().weights[data.d == 0]
    assert (weights / weights.mean()).between(low - 1e-9, high + 1e-9).all()
    assert high < 1.5 * needed.max()


def test_a_reference_level_that_a_tolerance_leaves_out_is_reported():
    data = with_levels(30)
    data.loc[data.c == 0, "d"] = 1
    with pytest.raises(im.OverlapError, match="reference level has no term") as caught:
        im.att("y ~ d", data, balance="C(c) + x").fit()
    result = im.att("y ~ d", data, balance="C(c) + x", tolerance=caught.value.tolerance).fit()
    share = (data.c[data.d == 1] == 0).mean()
    miss = f"{np.sqrt(share / (1 - share)):.2g}"
    assert f"The reference level C(c)[0] is {miss} standard deviations" in notes(result)
    assert re.search(f"Largest imbalance: +{miss}\n", str(result.summary()))


def test_a_reference_levels_correlation_with_a_dose_is_reported():
    data = with_levels(30)
    first = (data.c == 0).astype(float)
    data["dose"] = data.x + first
    result = im.dose_response("y ~ dose", data, balance="C(c)", tolerance=0.03).fit()
    product = (first - first.mean()) * (data.dose - data.dose.mean())
    miss = np.average(product, weights=result.weights) / first.std(ddof=0) / data.dose.std(ddof=0)
    assert f"C(c)[0] times the dose is {abs(miss):.2g} standard" in notes(result)


@pytest.mark.parametrize(
    ("method", "bounds"), [("ipt", (None, 3)), ("ipt", (0.5, None)), ("impute", (0, 3))]
)
def test_bounds_that_fit_a_large_factor_but_not_another_term(method, bounds):
    random, rows = np.random.default_rng(0), np.arange(400 * 60)
    data = pd.DataFrame({"county": rows // 60, "d": rows % 2, "x": random.normal(size=len(rows))})
    data["z"], data["y"] = 1.4 * data.d + random.normal(size=len(rows)), rows % 7

    def fit(bounds):
        return im.att(
            "y ~ d", data, balance="x + z + C(county)", method=method, bounds=bounds
        ).fit()

    with pytest.raises(im.OverlapError, match="above all 'z'") as caught:
        fit(bounds)
    wider = ast.literal_eval(re.search(r"bounds to (\(.*?\))", str(caught.value))[1])
    assert fit(wider).balance_table().std_diff_after.abs().max() < 1e-8
