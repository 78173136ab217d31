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


@pytest.mark.parametrize(
    "call",
    [
        lambda data: im.calibrate("y ~ 1", data, targets={"positive": 1.3, "x": 0.2}),
        lambda data: im.calibrate("y ~ 1", data, targets={"positive": 1.3}, tolerance=0.1),
        lambda data: im.dose_response("y ~ age", data, balance="positive + level", tolerance=0.01),
        lambda data: im.att("y ~ d", data, balance="x + mostly + only + region", tolerance=0.05),
        lambda data: im.ate("y ~ d", data, balance="x + mostly", by="region", weights="w"),
        lambda data: im.att("y ~ d", data, balance="x + only + C(cluster % 310)", method="aipw"),
        lambda data: im.ipt("gappy ~ x", data, balance="positive + z", degree=2),
    ],
)
def test_no_figure_depends_on_the_pilot(monkeypatch, call):
    data = make_data(12_000)
    data["only"] = (data.positive - 0.9) * (data.d == 0)
    # A dummy in the pilot, but not in all rows.
    data["mostly"] = data.binary + 1.0 * data.index.isin(range(1000, 1050))

    def figures():
        result = call(data).fit()
        return result, result.balance_table()

    whole, expected = figures()
    monkeypatch.setattr("ipt_models.data.layout.LEAST_BLOCK_ROWS", 100)
    monkeypatch.setattr("ipt_models.data.layout.CODED_BLOCK_ROWS", 100)
    monkeypatch.setattr("ipt_models.data.layout.BLOCK_VALUES", 1)
    result, table = figures()
    assert_same(result, whole)
    np.testing.assert_allclose(table.astype(float), expected.astype(float), rtol=1e-7, atol=1e-8)


def test_nearly_collinear_terms_are_kept():
    data = make_data()
    near = im.ate("y ~ d", data, balance="x + I(x + 1e-7*z)").fit()
    np.testing.assert_allclose(
        near.params, im.ate("y ~ d", data, balance="x + z").fit().params, rtol=1e-8
    )
