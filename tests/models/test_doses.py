"""A continuous treatment, against its dense stack."""

import dask.dataframe as dd
import numpy as np
import pytest

import ipt_models as im

from ..support import assert_matches_stack, assert_same, design, make_data, times

DATA = make_data(300).eval("dose = 3 + 0.3 * x + instrument").eval("y = y + dose")


@pytest.mark.parametrize(("powers", "outcome"), [(1, "y"), (2, "y"), (1, "gappy")])
def test_it_matches_the_stack_with_every_mean_estimated(powers, outcome):
    doses = (DATA.dose.to_numpy()[:, None] - 3) ** np.arange(1, powers + 1)
    terms, regressors = DATA[["x", "z"]].to_numpy(), design(DATA, "dose")
    raw, seen = np.hstack([doses, terms]), DATA[outcome].notna()

    def moments(theta):
        means, tilt, params = np.split(theta, [powers + 2, len(theta) - 2])
        centred = raw - means
        products = (centred[:, :powers, None] * centred[:, None, powers:]).reshape(len(DATA), -1)
        columns = np.hstack([design(DATA), centred, products])
        weight = DATA.w * seen * np.exp(columns @ tilt)
        balance = times(weight, columns) - times(DATA.w, np.eye(1, len(tilt)))
        return np.hstack(
            [
                times(DATA.w, centred),
                balance,
                times(weight * (DATA[outcome].fillna(0) - regressors @ params), regressors),
            ]
        )

    result = im.dose_response(
        f"{outcome} ~ dose", DATA, balance="x + z", weights="w", powers=powers
    ).fit()
    assert_matches_stack(result, moments, np.zeros(4 * powers + 5), leverage=False)
    covariance = np.cov(raw.T, aweights=result.weights)
    assert np.abs(covariance[:powers, powers:]).max() < 1e-10


def test_refits_estimate_the_means_again():
    def fit(data, *options):
        return im.dose_response("y ~ dose", data, balance="x + C(region)").fit(*options)

    groups = DATA.index % 10
    draws = [fit(DATA[groups != j]).params for j in range(10)]
    errors = fit(DATA, "jackknife", {"groups": groups}).bse
    np.testing.assert_allclose(errors, 3 * np.std(draws, axis=0), rtol=1e-7)
    np.testing.assert_allclose(fit(DATA, "HC3").bse, fit(DATA, "jackknife").bse, rtol=0.05)


def test_origins_units_and_dask_change_nothing():
    result = im.dose_response("y ~ dose", DATA, balance="x + z").fit()
    moved = DATA.assign(x=2000 + DATA.x / 100, far=1e6 + 1e3 * DATA.dose)
    assert_same(result, im.dose_response("y ~ dose", moved, balance="x + z", treatment="far").fit())
    lazy = im.dose_response("y ~ dose", dd.from_pandas(DATA, 3), balance="x + z").fit()
    assert_same(result, lazy)
    np.testing.assert_allclose(lazy.curve(), result.curve())


def test_the_balance_table_shows_correlations():
    result = im.dose_response("y ~ dose", DATA, balance="x + z", tolerance=0.05).fit()
    table = result.balance_table("age").loc["complete"]
    for name in ("x", "age"):
        assert table.std_diff_before[f"corr(dose, {name})"] == pytest.approx(
            DATA.dose.corr(DATA[name])
        )
    assert table.std_diff_after["corr(dose, x)"] == pytest.approx(0.05)
    assert result.propensity is None


def test_the_curve_is_the_mean_prediction():
    doses = [2, 3.5, 4]
    plain = im.dose_response("binary ~ dose", DATA, balance="x", family="binomial").fit(
        "small_sample"
    )
    table, predicted = plain.curve(doses), plain.get_prediction({"dose": doses}).summary_frame()
    np.testing.assert_allclose(table.iloc[:, :4], predicted)
    assert (table.band_lower < table.lower).all() and (table.band_upper > table.upper).all()
    same = im.dose_response("binary ~ dose", DATA, balance="x", family="binomial", offset=0).fit(
        "small_sample"
    )
    np.testing.assert_allclose(same.curve(doses), table, rtol=1e-6)

    whole = DATA.assign(dose=DATA.dose.round().astype(int))
    adjusted = im.dose_response("y ~ dose + x", whole, balance="x").fit()
    np.testing.assert_allclose(
        adjusted.curve(doses).estimate, adjusted.predict({"dose": doses, "x": [DATA.x.mean()] * 3})
    )
    np.testing.assert_allclose(
        adjusted.plot().axes[0].lines[0].get_ydata(), adjusted.curve().estimate
    )
    with pytest.warns(im.InputWarning, match="outside those seen"):
        plain.curve([50])


def test_a_bend_that_is_still_confounded_is_named():
    data = make_data(4000).eval("dose = instrument * exp(0.2 * x)").eval("y = x + 0.3 * other")
    with pytest.warns(im.InferenceWarning, match="Raise powers="):
        im.dose_response("y ~ dose + I(dose**2)", data, balance="x").fit()
    result = im.dose_response("y ~ dose + I(dose**2)", data, balance="x", powers=2).fit()
    assert (result.tvalues.abs() < 3).all()


def test_bad_input_is_named():
    with pytest.raises(im.DataError, match="dose_response"):
        im.ate("y ~ dose", DATA, balance="x")
    for formula, data, balance, message in [
        ("y ~ region", DATA, "x", "for which there is ate"),
        ("y ~ dose", DATA, "x + dose", "among the balance terms"),
        ("y ~ dose", DATA.assign(dose=2.0), "x", "is 2 in every row"),
    ]:
        with pytest.raises(im.DataError, match=message):
            im.dose_response(formula, data, balance=balance)
    with pytest.raises(im.OverlapError, match="does not vary within some level"):
        im.dose_response("y ~ dose", DATA.assign(dose=DATA.dose * DATA.d), balance="d").fit()
    with pytest.raises(im.OverlapError, match=r"corr\(dose, x\)"):
        im.dose_response("y ~ dose", DATA.assign(dose=np.exp(DATA.x)), balance="x", powers=1).fit()


def test_the_dose_is_the_variable_behind_its_terms_and_stays_so():
    def fit(formula, **options):
        return im.dose_response(formula, DATA, balance="x", **options).fit()

    assert_same(fit("y ~ I(dose**2) + dose"), fit("y ~ I(dose**2) + dose", treatment="dose"))
    assert_same(fit("y ~ dose").with_outcome("y ~ z + dose"), fit("y ~ z + dose", treatment="dose"))


def test_the_curve_keeps_to_the_fitted_doses_and_names_what_it_cannot_move():
    result = im.dose_response("y ~ dose", DATA, balance="x", domain="dose > 3").fit()
    assert result.curve().index.min() > 3
    data = DATA.eval("square = (dose - 3)**2")
    with pytest.warns(im.InputWarning, match="'square' looks like a function of 'dose'"):
        im.dose_response("y ~ dose + square + z", data, balance="x").fit().curve()
    spline = im.dose_response("y ~ bs(dose, df=3)", DATA, balance="x", powers=3).fit()
    with pytest.warns(im.InputWarning), pytest.raises(im.DataError, match=r"bs\(\) ends"):
        spline.curve([100])
    with pytest.raises(im.DataError, match="quantiles do not average"):
        im.dose_response("y ~ dose", DATA, balance="x", quantile=0.5).fit().curve()
