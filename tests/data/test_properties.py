"""Generated frames and formulas."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

import ipt_models as im

from ..support import CALLS, assert_same, make_data

pytestmark = pytest.mark.filterwarnings("ignore::ipt_models.InferenceWarning")
OURS = (im.DataError, im.OverlapError, im.ConvergenceError)


@given(
    name=st.sampled_from(list(CALLS)),
    seed=st.integers(0, 1000),
    n=st.integers(6, 200),
    integers=st.sampled_from(["int8", "uint16", "Int64", "float32", "int32[pyarrow]", "object"]),
    floats=st.sampled_from(["float64", "Float64", "double[pyarrow]", "object"]),
    index=st.sampled_from([lambda n: np.zeros(n), lambda n: np.arange(n)[::-1].astype(str), range]),
    power=st.integers(-9, 9),
    gaps=st.floats(0, 0.3),
)
@settings(max_examples=250)
def test_disguised_data_gives_the_clean_result_or_the_same_error(
    name, seed, n, integers, floats, index, power, gaps
):
    clean, random = make_data(n, seed), np.random.default_rng(seed)
    clean["u"] = clean.z.mask((random.random(n) < gaps) & clean.side)
    messy = clean.sample(frac=1, random_state=seed).set_axis(index(n))
    messy = messy.assign(u=messy.u * 10.0**power, w=messy.w * 10.0**-power)
    messy = messy.astype(
        dict.fromkeys(["age", "d", "post"], integers)
        | dict.fromkeys(["u", "gappy", "y", "w"], floats)
    )
    outcomes = []
    for data, options in ((clean.dropna(subset="u"), {}), (messy, {"missing": "drop"})):
        try:
            outcomes.append(CALLS[name](data, "u + I(age**2)", weights="w", **options).fit())
        except OURS as error:
            outcomes.append(type(error))
    if isinstance(outcomes[0], type):
        assert outcomes[0] is outcomes[1]
    elif outcomes[0].bse.min() > 1e-9:
        assert_same(*outcomes)
    else:
        np.testing.assert_allclose(outcomes[0].params, outcomes[1].params, rtol=1e-8)


@given(seed=st.integers(0, 10_000), link=st.sampled_from(["logit", "probit", "cloglog", "cauchit"]))
@settings(max_examples=150)
def test_small_discrete_samples_solve_exactly_when_a_linear_program_does(seed, link):
    """Such samples sit on faces of the hull as often as inside or outside it."""
    random = np.random.default_rng(seed)
    t = random.integers(0, random.integers(2, 4), (random.integers(8, 30), 4)).astype(float)
    d = np.arange(len(t)) < random.integers(1, 5)
    data = pd.DataFrame(t, columns=list("abce")).assign(d=d, y=random.normal(size=len(t)))
    program = linprog(
        np.zeros((~d).sum()), A_eq=np.c_[t[~d], ~d[~d]].T, b_eq=[*t[d].mean(axis=0), 1]
    )
    model = im.att("y ~ d", data, balance="a + b + c + e", link=link)
    if program.status == 0:
        np.testing.assert_allclose(model.fit().weights[~d] @ t[~d], t[d].mean(axis=0), atol=1e-9)
    else:
        with pytest.raises(im.OverlapError):
            model.fit()
