import warnings

import numpy as np
import pytest

import ipt_models as im

from ..support import make_data, notes

DATA = make_data(5000)


@pytest.mark.parametrize("method", ["ipt", "aipw", "impute"])
@pytest.mark.parametrize("outcome", ["1991 - age", "3 * x - z", "0 * x + 7"])
def test_an_effect_that_is_zero_by_construction_is_not_significant(method, outcome):
    data = DATA.assign(placebo=DATA.eval(outcome))
    model = im.att("placebo ~ d", data, balance="x + z + age", method=method)
    with pytest.warns(im.InferenceWarning, match="Zero by construction: 'd'"):
        result = model.fit()
    # A leverage correction is of first order, and leaves an error above the rounding.
    with warnings.catch_warnings(action="ignore"):
        assert not model.fit("small_sample").pvalues.d < 0.5
    assert result.params.d == 0
    assert not result.pvalues.d < 0.5
    assert result.params.Intercept == pytest.approx(data.placebo[data.d == 1].mean())
    assert "Zero by construction" in notes(result)


def test_a_tiny_or_exact_effect_is_left_alone():
    data = DATA.assign(exact=DATA.x + 1e-6 * DATA.d, tiny=DATA.x + 1e-8 * DATA.y)
    effect = {y: im.att(f"{y} ~ d", data, balance="x + z").fit() for y in ("exact", "tiny", "y")}
    assert effect["exact"].params.d == pytest.approx(1e-6, rel=1e-4)
    assert effect["tiny"].tvalues.d == pytest.approx(effect["y"].tvalues.d, rel=1e-3)


@pytest.mark.parametrize(
    ("outcome", "effect"), [("1e12 + x + 0.1 * d", 0.1), ("x + 1e-10 * d", 1e-10)]
)
def test_an_effect_near_the_limit_of_precision_is_doubted_but_kept(outcome, effect):
    with pytest.warns(im.InferenceWarning, match="Too small to test: 'd'"):
        result = im.att(f"I({outcome}) ~ d", DATA, balance="x + z").fit()
    assert result.params.d == pytest.approx(effect, rel=0.01)


def test_noise_beside_a_huge_balanced_term_is_still_noise():
    plain, huge = (im.att(f"{y} ~ d", DATA, balance="x").fit() for y in ("y", "I(1e10 * x + y)"))
    assert huge.tvalues.d == pytest.approx(plain.tvalues.d, rel=0.01)


def test_a_huge_mean_costs_only_its_own_digits():
    data = make_data(100_000)
    plain, shifted = (im.att(f"{y} ~ d", data, balance="x + z").fit() for y in ("y", "I(y + 1e11)"))
    np.testing.assert_allclose(shifted.params.d, plain.params.d, atol=np.spacing(1e11))
