import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ipt_models as im
from ipt_models.blocks.products import gram

from ..support import make_data


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from([1, 300, 4001, 9000]), st.integers(1, 40), st.booleans(), st.booleans())
def test_every_way_to_a_cross_product_agrees(rows, columns, signed, column_major):
    random = np.random.default_rng(rows + columns)
    design = np.array(random.normal(size=(rows, columns)), order="F" if column_major else "C")
    weight = random.random(rows) - signed / 2
    expected = np.einsum("ij,i,ik->jk", design, weight, design)
    np.testing.assert_allclose(gram(design, weight, design), expected, rtol=0, atol=1e-13 * rows)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
@pytest.mark.parametrize("seed", range(4))
def test_a_last_step_that_no_pass_confirms_still_meets_the_tolerance(monkeypatch, link, seed):
    monkeypatch.setattr("ipt_models.data.layout.LEAST_BLOCK_ROWS", 500)
    monkeypatch.setattr("ipt_models.data.layout.BLOCK_VALUES", 1)
    data = make_data(20_000, seed)
    terms = data[["x", "z", "positive", "count"]]
    scaled = (terms - terms[data.d == 1].mean()) / terms.std()
    model = im.att("y ~ d", data, balance=" + ".join(terms), link=link)
    for tol in (1e-6, 1e-8, 1e-10):
        weights = model.fit(tol=tol).weights * (data.d == 0)
        assert np.abs(weights @ scaled / weights.sum()).max() < tol


def test_a_fit_keeps_its_figures_when_its_model_is_fitted_again():
    data = make_data()
    model = im.ate("y ~ d", data, balance="x + z", method="aipw")
    first, expected = model.fit(), im.ate("y ~ d", data, balance="x + z", method="aipw").fit()
    model.fit(tol=0.1)
    np.testing.assert_array_equal(first.weights, expected.weights)
