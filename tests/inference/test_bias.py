import numpy as np
import pytest
from scipy.special import expit

import ipt_models as im
from ipt_models.simulation import higher_order_design

from ..support import design, make_data, numerical_jacobian, times


def test_closed_forms(data):
    """The variance's bias is −σ²/N, and that of log ȳ is −σ²/(2Nμ²)."""

    def psi(rows, params):
        gap = rows.positive - np.exp(params[0])
        return np.column_stack([gap, gap**2 - params[1]])

    result = im.ipt(im.Moment(psi, [0, 1]), data[["positive", "x"]], balance="x").fit()
    variance = data.positive.var(ddof=0) / len(data)
    expected = [-variance / (2 * data.positive.mean() ** 2), -variance]
    np.testing.assert_allclose(result.higher_order_bias(), expected, rtol=1e-6)


@pytest.mark.parametrize("clustered", [False, True])
def test_equation_54_written_out(clustered):
    data = make_data(200)
    options = ("cluster", {"groups": "cluster"}) if clustered else ()
    result = im.ipt(
        "binary ~ d", data, balance="x", observed="seen", family="binomial", weights="w"
    ).fit(*options)
    t, x = design(data, "x"), design(data, "d")
    units = np.eye(200)[data.cluster if clustered else data.index].T

    def moments(theta):
        w = data.seen / expit(t @ theta[:2])
        return units @ times(
            data.w, np.hstack([times(w - 1, t), times(w * (data.binary - expit(x @ theta[2:])), x)])
        )

    def slopes(theta):
        return numerical_jacobian(lambda at: moments(at).ravel(), theta, 1e-4).reshape(-1, 4, 4)

    theta = np.r_[result.first_stage.params, result.params]
    inverse = np.linalg.inv(slopes(theta).sum(axis=0))
    influence = -moments(theta) @ inverse.T
    bends = numerical_jacobian(lambda at: slopes(at).sum(axis=0).ravel(), theta, 1e-3).reshape(
        4, 4, 4
    )
    total = (
        np.einsum("ijk,ik->j", slopes(theta), influence)
        + np.einsum("jkq,ik,iq->j", bends, influence, influence) / 2
    )
    np.testing.assert_allclose(result.higher_order_bias(), (-inverse @ total)[2:], rtol=1e-4)


def test_theorem_3_1():
    terms, n = 5, 100_000
    study = higher_order_design(terms, n)
    data = study.draw(np.random.default_rng(0))
    bias = {
        name: n * model(data).fit().higher_order_bias().iloc[0]
        for name, model in study.estimators.items()
    }
    assert bias["AIPW"] == pytest.approx(-np.sqrt(8) * terms, rel=0.1)
    assert abs(bias["IPT"]) < 1


def test_every_function_has_a_bias_of_smaller_order(data, call):
    result = call(data, "x + z").fit()
    assert (result.higher_order_bias().abs() > 0).all() and (
        result.higher_order_bias().abs() < 0.3 * result.bse
    ).all()


@pytest.mark.parametrize("options", [{"quantile": 0.5}, {"instruments": "instrument + other"}])
def test_where_the_formula_does_not_hold(data, options):
    with pytest.raises(im.DataError, match=r"smooth|just-identified"):
        im.ipt("gappy ~ endogenous", data, balance="x", **options).fit().higher_order_bias()
