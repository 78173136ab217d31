"""Marginal structural models, against their dense stacks."""

import dask.dataframe as dd
import numpy as np
import pytest
from scipy.special import expit

import ipt_models as im

from ..support import assert_matches_stack, assert_same, design, make_histories, notes, times

DATA = make_histories(300)
STEPS = {"a1": "x1", "a2": "a1 + x2"}
STAYS = np.random.default_rng(1).random((2, 300)) < expit(
    1.8 + 0.4 * DATA[["x1", "x2"]].to_numpy().T
)
LEAVING = DATA.assign(
    a2=DATA.a2.where(STAYS[0]), x2=DATA.x2.where(STAYS[0]), y=DATA.y.where(STAYS.all(axis=0))
)


def stack(stabilize, stays=(True, True)):
    """Four tilts, three shares, and the regression."""
    a1, a2, s = DATA.a1.to_numpy(), DATA.a2.to_numpy(), DATA.w.to_numpy()
    regressors = design(DATA, "a1", "a2")

    def moments(theta):
        weight, found, rest = s, [], theta
        for own, terms, stay in zip(
            (a1, a2), (design(DATA, "x1"), design(DATA, "a1", "x2")), stays, strict=True
        ):
            *coefs, rest = np.split(rest, [terms.shape[1], 2 * terms.shape[1]])
            arms = [weight * stay * (own == j) * (1 + np.exp(terms @ coefs[j])) for j in (0, 1)]
            found += [times(arm - weight, terms) for arm in arms]
            weight = sum(arms)
        if stabilize:
            first, second, rest = rest[0], np.where(a1, rest[2], rest[1]), rest[3:]
            found += [
                times(s * (a1 - first), design(DATA)),
                times(s * stays[0] * (a2 - second), np.eye(2)[a1]),
            ]
            weight = weight * np.where(a1, first, 1 - first) * np.where(a2, second, 1 - second)
        return np.hstack([*found, times(weight * (DATA.y - regressors @ rest), regressors)])

    return moments, np.r_[np.zeros(10), [0.5] * 3 * stabilize]


@pytest.mark.parametrize("stabilize", [False, True])
def test_tilting_matches_its_stack(stabilize):
    options = {"treatments": STEPS, "weights": "w", "stabilize": stabilize}
    assert_matches_stack(im.msm("y ~ a1 + a2", DATA, **options).fit(), *stack(stabilize))
    result = im.msm("y ~ a1 + a2", LEAVING, missing="dropout", **options).fit()
    assert_matches_stack(result, *stack(stabilize, STAYS))
    assert "left before the end" in notes(result)
    assert result.propensity["a2 = 1"].isna().tolist() == (~STAYS[0]).tolist()


@pytest.mark.parametrize("method", ["ipt", "ipw", "aipw"])
def test_one_treatment_is_ate(method):
    data = DATA.assign(a=np.digitize(DATA.x2, [-0.3, 0.8]), y=LEAVING.y)
    for formula, name in (("y ~ a1", "a1"), ("y ~ C(a)", "a")):
        result = im.msm(formula, data, treatments={name: "x1"}, method=method, stabilize=True).fit()
        assert_same(result, im.ate(formula, data, balance="x1", method=method).fit())


@pytest.mark.parametrize("method", ["ipt", "ipw"])
def test_with_saturated_terms_it_is_the_g_formula(method):
    data = make_histories(2000).eval("x1 = x1 > 0").eval("x2 = x2 > 0")
    steps = {"a1": "x1", "a2": "x1*a1*x2"}
    result = im.msm("y ~ 0 + C(a1):C(a2)", data, treatments=steps, method=method).fit()
    means = data.groupby(["a1", "a2", "x1", "x2"]).y.mean()
    paths = data.groupby(["a1", "x1"]).x2.value_counts(normalize=True) * data.x1.value_counts(
        normalize=True
    )
    np.testing.assert_allclose(result.params, (means * paths).groupby(["a2", "a1"]).sum())


def test_stabilising_multiplies_by_the_historys_share():
    data = DATA.assign(a2=np.digitize(DATA.y, [0, 2]), y=DATA.w)
    steps = {"a1": "x1", "a2": "a1"}
    plain, stable = (
        im.msm("y ~ a1*C(a2)", data, treatments=steps, stabilize=each).fit()
        for each in (False, True)
    )
    expected = plain.weights * data.groupby(["a1", "a2"]).y.transform("size")
    np.testing.assert_allclose(stable.weights, expected / expected.sum())
    assert_same(plain, stable)


def test_each_step_has_its_diagnostics():
    result = im.msm("y ~ a1 + a2", DATA, treatments=STEPS, stabilize=True).fit()
    first = im.ate("y ~ a1", DATA, balance="x1").fit()
    np.testing.assert_allclose(
        result.weights_summary(by_step=True).loc["a1"], first.weights_summary()
    )
    np.testing.assert_allclose(result.propensity["a1 = 1"], first.propensity)
    table = result.balance_table()
    assert table.index.unique("step").tolist() == ["a1", "a2"]
    assert table.std_diff_after.abs().max() < 1e-9 < table.std_diff_before.abs().min()
    assert len(result.plot_overlap().axes) == 2 and len(result.plot_overlap(step="a2").axes) == 1
    assert "treated" in result.plot_weights(step="a2").axes[0].get_legend().texts[1].get_text()
    with pytest.warns(im.InputWarning, match="pools all values of a1, a2"):
        result.cdf("y", [0])


def test_dask_and_refits():
    options = {"treatments": STEPS, "missing": "dropout", "stabilize": True}
    result = im.msm("y ~ a1 + a2", LEAVING, **options).fit()
    assert_same(result, im.msm("y ~ a1 + a2", dd.from_pandas(LEAVING, 3), **options).fit())
    groups = DATA.index % 12
    draws = [im.msm("y ~ a1 + a2", LEAVING[groups != j], **options).fit().params for j in range(12)]
    errors = result.get_robustcov_results("jackknife", groups=groups).bse
    np.testing.assert_allclose(errors, np.sqrt(11) * np.std(draws, axis=0), rtol=1e-7)


@pytest.mark.parametrize(
    ("data", "steps", "message"),
    [
        (DATA, ["a1", "a2"], "must map each"),
        (DATA, {"a2": "a1 + x2", "a1": "x1"}, "hold 'a1', which does not come before"),
        (DATA, {"a1": "x1", "x2": "a1"}, "looks continuous"),
        (DATA, {"a1": "x1", "a3": "a1"}, "no column 'a3'"),
        (LEAVING, STEPS, 'missing="dropout"'),
    ],
)
def test_bad_input_is_named(data, steps, message):
    with pytest.raises(im.DataError, match=message):
        im.msm("y ~ a1", data, treatments=steps)


def test_doubtful_designs_are_named():
    with pytest.warns(im.InputWarning, match="holds 'x2', first balanced after a1"):
        im.msm("y ~ a1 + a2 + x2", DATA, treatments=STEPS)
    with pytest.raises(im.OverlapError, match=r"(?s)\(a2\).*a1.*nobody ever stops"):
        im.msm("y ~ a1 + a2", DATA.assign(a2=DATA.a1 | DATA.a2), treatments=STEPS).fit()


def test_a_domain_chosen_after_a_treatment_is_doubted():
    with pytest.warns(im.InputWarning, match="The domain holds 'x2'"):
        im.msm("y ~ a1 + a2", DATA, treatments=STEPS, domain="x2 > 0")
    with pytest.warns(im.InputWarning, match="pools all values"):
        im.msm("y ~ 1", DATA, treatments=STEPS, domain="x1 > 0").fit().cdf("y", [0])
    im.msm("y ~ 1", DATA, treatments=STEPS, domain="a1 == 1 and a2 == 1").fit().cdf("y", [0])


def test_a_treatment_that_never_stops_is_named_whatever_the_terms():
    lasting = DATA.assign(a2=DATA.a1 | DATA.a2)
    with pytest.warns(im.InputWarning, match="No row with a1 = 1 has a2 = 0"):
        im.msm("y ~ a1 + a2", lasting, treatments={"a1": "x1", "a2": "x2"})


def test_stabilising_skips_pasts_that_have_one_future():
    data = DATA.assign(a1=DATA.a1.mask(DATA.index < 12, 2), a2=DATA.a2.mask(DATA.index < 12, 0))
    plain, stable = (
        im.msm("y ~ a1 + a2", data, treatments={"a1": "1", "a2": "x2"}, stabilize=each).fit()
        for each in (False, True)
    )
    expected = plain.weights * data.groupby(["a1", "a2"]).y.transform("size")
    np.testing.assert_allclose(stable.weights, expected / expected.sum())
    assert ("a1", "level 2") in stable.weights_summary(by_step=True).index
