import numpy as np
import pytest

import ipt_models as im

from ..support import assert_same, make_data


@pytest.mark.parametrize("value", [1.0, 1e3, 1e9])
@pytest.mark.parametrize("method", ["ipt", "ipw"])
def test_rows_that_the_pilot_misses(monkeypatch, method, value):
    """A rare category, and a missing-value code shared by two columns."""
    data = make_data(4000)
    data["rare"] = data.index.isin(range(900, 912))
    data.loc[1000:1011, ["x", "z"]] = value
    models = [
        lambda terms=terms: im.ate("y ~ d", data, balance=terms, method=method)
        for terms in ("x + z", "x + rare")
    ]
    whole = [model().fit() for model in models]
    monkeypatch.setattr("ipt_models.data.layout.LEAST_BLOCK_ROWS", 100)
    monkeypatch.setattr("ipt_models.data.layout.BLOCK_VALUES", 1)
    for model, expected in zip(models, whole, strict=True):
        assert_same(model().fit(), expected, 1e-8 if value < 1e9 else 1e-6)


def test_nearly_collinear_terms_are_kept():
    data = make_data()
    near = im.ate("y ~ d", data, balance="x + I(x + 1e-7*z)").fit()
    np.testing.assert_allclose(
        near.params, im.ate("y ~ d", data, balance="x + z").fit().params, rtol=1e-8
    )
