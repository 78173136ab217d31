"""What a formula sees, against patsy; and formulas written as in R or Stata."""

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.formula.api as smf
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ipt_models as im
from ipt_models import DataError, InputWarning

from ..support import CALLS, assert_same, make_data

FACTORS = [
    "x", "age", "side", "region", "ordered", "C(level)", "C(age // 20)", "I(age**2)", "I(x > 0)",
    "np.log(w)", "center(x)", "standardize(z, ddof=1)", "center(np.exp(center(z)))", "bs(x, df=5)",
    "bs(z, knots=[0], degree=2)", "cr(z, df=3, constraints='center')", "cr(x, knots=[0.1])",
    "cc(g, df=3, constraints='center')", "te(cr(x, df=3), cr(z, df=3), constraints='center')",
    "C(region, Sum)", "C(region, Treatment('north'))", "C(level, Poly)",
    "C(level, levels=[2, 0, 1])", "np.column_stack([x, z])", "region.isin(['east'])",
    "pd.cut(age, [0, 30, 99])", "pd.qcut(z, 3)", "I(x - x.mean())", "I(z > z.median())", "w.rank()",
]  # fmt: skip


def patsys_matrix(text, data):
    """Each factor is evaluated by patsy on the rows that have its own variables."""
    factors = {f for term in patsy.ModelDesc.from_formula(text).rhs_termlist for f in term.factors}
    environment, values, known = patsy.EvalEnvironment.capture(), {}, np.ones(len(data), bool)
    for factor in factors:
        columns = [name for name in compile(factor.code, "", "eval").co_names if name in data]
        own = data[columns].notna().all(axis=1).to_numpy()
        rows = data[own].reset_index(drop=True)
        [[info]] = (
            each.factor_infos.values()
            for each in patsy.design_matrix_builders(
                [[patsy.Term([factor])]], lambda rows=rows: [rows], environment
            )
        )
        values[factor.code] = own, factor.eval(info.state, rows)
        known &= own
    table = {}
    for code, (own, value) in values.items():
        kept = known[own]
        if hasattr(value, "contrast"):
            table[code] = patsy.builtins.C(value.data[kept].tolist(), value.contrast, value.levels)
        else:
            table[code] = value[kept]
    terms = [
        patsy.Term([patsy.LookupFactor(f.code) for f in term.factors])
        for term in patsy.ModelDesc.from_formula(text).rhs_termlist
    ]
    table = {
        code: v.reset_index(drop=True) if hasattr(v, "iloc") else v for code, v in table.items()
    }
    return patsy.dmatrix(patsy.ModelDesc([], terms), table), known


@given(
    terms=st.lists(
        st.lists(st.sampled_from(FACTORS), min_size=1, max_size=2, unique=True),
        min_size=1,
        max_size=3,
    ),
    intercept=st.booleans(),
    gappy=st.sets(st.sampled_from(["x", "z", "region", "w"])),
)
@settings(max_examples=120)
def test_matrices_and_predictions_equal_patsys(terms, intercept, gappy):
    data, random = make_data(300), np.random.default_rng(0)
    data["ordered"] = pd.Categorical(data.region, ["west", "east", "north"])
    data = data.assign(
        **{name: data[name].where(random.random(300) < 0.9) for name in sorted(gappy)}
    )
    text = f"{int(intercept)} + " + " + ".join(map(":".join, terms))
    expected, known = patsys_matrix(text, data)
    complete = data.seen.to_numpy()[known]
    singular = np.linalg.svd(expected[complete] / (1e-300 + np.abs(expected).max(axis=0)))[1]
    assume(singular[-1] > 1e-6)
    result = im.ipt(f"gappy ~ {text}", data, balance="1").fit()
    assert result.model.exog_names == expected.design_info.column_names
    np.testing.assert_allclose(result.model.exog, expected[complete], rtol=1e-10, atol=1e-11)
    predicted = result.predict(data)
    assert (predicted.notna() == known).all()
    np.testing.assert_allclose(predicted[known], expected @ result.params, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("method", ["ipt", "aipw"])
def test_centring_gives_the_average_effect_despite_gaps(data, method):
    data["y"] = (data.x + data.d * (1 + 2 * data.x)).where(data.seen)
    result = im.ate("y ~ d*center(x)", data, balance="x", method=method).fit()
    assert result.params["d"] == pytest.approx(1 + 2 * data.x.mean())


@pytest.mark.parametrize("junk", [0, -999, np.inf])
@pytest.mark.parametrize("term", ["np.log(w)", "center(np.log(w))", "bs(np.log(w), df=4)"])
def test_rows_that_are_not_needed_may_hold_anything(data, term, junk):
    spoilt = data.assign(w=data.w.where(data.seen, junk))
    gappy = data.assign(w=data.w.where(data.seen))
    assert_same(*(im.ipt(f"gappy ~ {term}", each, balance="x").fit() for each in (spoilt, gappy)))


def test_rows_of_weight_zero_are_not_seen(data):
    more = pd.concat([data, data[:50].assign(w=0.0, x=9.0)])
    fits = [im.ate("gappy ~ d*center(x)", d, balance="x", weights="w").fit() for d in (more, data)]
    assert_same(*fits)


@pytest.mark.parametrize(
    "term", ["I(x - x.mean())", "pd.qcut(x, 3, labels=False)", "I(age > age.min())"]
)
def test_a_term_must_mean_the_same_in_both_samples(data, term):
    with pytest.raises(DataError, match="differ between the samples"):
        im.combine("y ~ 1", data[data.side], data[~data.side], balance=term)


@pytest.mark.parametrize(
    "term",
    [
        "I(gpa >= 3.3)",
        "I((gpa >= 3.3) * x)",
        "np.where(gpa == 2.7, 1.0, x)",
        "gpa.isin([3.7])",
        "I(gpa > cut)",
    ],
)
@pytest.mark.parametrize("dtype", ["float32", "Float32", "float[pyarrow]"])
def test_thresholds_hold_in_single_precision(data, term, dtype):
    cut = 3.7 - 1  # noqa: F841
    data["gpa"] = np.tile([2.7, 3.0, 3.3, 3.7], 150)
    single = im.ipt(f"y ~ {term}", data.astype({"gpa": dtype}), balance="z")
    np.testing.assert_allclose(single.exog, im.ipt(f"y ~ {term}", data, balance="z").exog)


def test_references_count_declared_levels(data):
    data["c"] = pd.Categorical(data.region, ["moon", "east", "north", "west"])
    assert "east" not in str(im.ipt("y ~ C(c, Treatment(1))", data, balance="x").exog_names)
    with pytest.raises(DataError, match=r"'moon'.*no row in use"):
        im.ipt("y ~ C(c, Treatment(0))", data, balance="x")
    with pytest.raises(DataError, match="Did you mean 'north'"):
        im.ipt("y ~ C(c, Treatment('nort'))", data, balance="x")


def test_figures_from_a_table_are_constants(data):
    formula = "y ~ I(x - data.x.mean()) + C(region, [[1, 2], [3, 4], [5, 7]])"
    result = im.ipt(formula, data, balance="z", subset=data.age > 30).fit()
    peer = smf.ols(formula, data, subset=data.age > 30).fit()
    np.testing.assert_allclose(result.params, peer.params)
    np.testing.assert_allclose(result.predict(data[:2]), peer.predict(data[:2]))


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("age^2", r"I\(age \*\* 2\)"),
        ("I(age^2)", r"I\(age \*\* 2\)"),
        ("I(x^0.5)", r"\*\*"),
        ("(x+z)^2", r"\(a \+ b\)\*\*2"),
        ("log(w)", r"np\.log"),
        ("factor(level)", r"C\(x\)"),
        ("as.factor(level)", r"C\(x\)"),
        ("poly(age, 2)", r"I\(x\*\*2\)"),
        ("i.level", r"C\(level\)"),
        ("c.age#c.age", r"I\(x\*\*2\)"),
        ("age.yrs", r'Q\("age.yrs"\)'),
        ("x-ray", r'Q\("x-ray"\)'),
        ("I(x > 0 & z > 0)", "parentheses"),
    ],
)
def test_habits_from_r_and_stata_are_told_what_to_write(data, call, terms, advice):
    with pytest.raises(DataError, match=advice):
        call(data.assign(**{"age.yrs": data.age, "x-ray": data.z}), terms)


@pytest.mark.parametrize("term", ["age**2", "(age)**2", "age*age", "age:age", "np.log(w)**2"])
def test_a_power_that_vanishes_warns(data, term):
    with pytest.warns(InputWarning, match=r"write I\(.*\*\*2\)"):
        im.att("y ~ d", data, balance=f"x + {term}")


@pytest.mark.parametrize("left", ["y - x", "(y - x)", "y/w"])
def test_arithmetic_on_the_left_needs_i(data, left):
    with pytest.raises(DataError, match=r"write I\("):
        im.ate(f"{left} ~ d", data, balance="z")


@pytest.mark.parametrize("dtype", [float, "Int64"])
def test_terms_that_handle_gaps_see_them(data, dtype):
    data["v"] = data.age.where(data.seen).astype(dtype)
    filled = data.assign(gap=~data.seen, zeroed=data.age * data.seen)
    assert_same(
        im.ate("v.isna() ~ d", data, balance="x").fit(),
        im.ate("gap ~ d", filled, balance="x").fit(),
    )
    assert_same(
        im.ate("y ~ d", data, balance="v.fillna(0) + np.isnan(v)", domain="v.notna()").fit(),
        im.ate("y ~ d", filled, balance="zeroed + gap", domain="seen").fit(),
    )


@pytest.mark.parametrize(
    ("term", "doubt"),
    [
        ("I(region == 'East')", "never 'East'"),
        ("I(region != 1)", "never 1"),
        ("I(level == '1')", "holds numbers"),
        ("region.isin(['west', 'East'])", "never 'East'"),
        ("I(answer == 'Yes')", "'Refused' counts as an answer"),
    ],
)
def test_comparisons_that_miss_their_mark(data, term, doubt):
    data["answer"] = np.array(["Yes", "No", "Refused"])[data.level]
    with pytest.warns(InputWarning, match=doubt):
        im.ate("y ~ d", data, balance=term)


def test_predicting_with_a_term_of_the_whole_column_warns(data):
    with pytest.warns(InputWarning, match="afresh"):
        im.ipt("gappy ~ I(x - x.mean())", data, balance="z").fit().predict({"x": [1.0]})


def test_operators_that_are_meant_stay_quiet(data):
    terms = "(x + z)**2 + I(age**2) + I(x*x) + np.log(w):x + I((x > 0) ^ (z > 0))"
    assert np.isfinite(CALLS["att"](data, terms).fit().bse).all()
