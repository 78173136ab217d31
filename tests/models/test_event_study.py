"""Event studies, against `did` on each cell and against sums written out by hand."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ipt_models as im

from ..support import assert_same, make_panel, notes, weight_derivatives

PANEL = make_panel()
RANDOM = np.random.default_rng(5)
RAGGED = PANEL.assign(
    x=PANEL.x + 0.2 * RANDOM.normal(size=len(PANEL)),
    y=PANEL.y.mask(RANDOM.random(len(PANEL)) < 0.05),
).sample(frac=0.9, random_state=0)
KINDS = ("simple", "event", "cohort", "calendar")


def study(data=PANEL, outcome="y", **options):
    return im.event_study(
        outcome, data, **{"unit": "id", "time": "t", "cohort": "first", "balance": "x"} | options
    )


@pytest.mark.parametrize(
    ("data", "design", "options", "covariance"),
    [
        (PANEL, {}, {"weights": "w"}, ("HC3",)),
        (RAGGED, {}, {"weights": "w"}, ("cluster", {"groups": "state"})),
        (RAGGED, {"controls": "not_yet"}, {"method": "aipw", "variant": "hajek"}, ("HC1",)),
        (RAGGED, {"base": "universal"}, {"method": "ipw"}, ("HC2", {"groups": "state"})),
        (PANEL, {"controls": "not_yet", "base": "universal"}, {"method": "ast"}, ()),
        (PANEL, {}, {"tolerance": 0.1, "bounds": (0.2, 5)}, ()),
    ],
)
def test_each_cell_is_did(data, design, options, covariance):
    result = study(data, **design, **options).fit(*covariance)
    assert len(result.params) == 12
    for name, cell in result.cells.iterrows():
        controls = data["first"] == 0
        if "controls" in design:
            controls |= data["first"] > max(cell.period, cell.base)
        own = data[
            data.t.isin([cell.period, cell.base]) & (controls | (data["first"] == cell.cohort))
        ]
        own = own.assign(d=1 * (own["first"] == cell.cohort))
        two = im.did("y ~ d", own, post="t", unit="id", balance="x", **options).fit(*covariance)
        assert result.params[name] == pytest.approx(
            np.sign(cell.period - cell.base) * two.params["d"]
        )
        assert result.bse[name] == pytest.approx(two.bse["d"])


def test_aggregates_count_the_estimated_shares():
    data = make_panel(80, 4, starts=(0, 3, 4))
    wide, units = (
        data.pivot(index="id", columns="t", values="y").to_numpy(),
        data.groupby("id").first(),
    )
    first = units["first"].to_numpy()

    def estimate(weights):
        def cell(g, t):
            change = wide[:, t - 1] - wide[:, min(g, t) - 2]
            return np.subtract(
                *(np.average(change, weights=weights * (first == j)) for j in (g, 0))
            )

        def mean(*cells):
            return np.average(
                [cell(*each) for each in cells], weights=[weights @ (first == g) for g, _ in cells]
            )

        events = [cell(4, 2), mean((3, 2), (4, 3)), mean((3, 3), (4, 4)), cell(3, 4)]
        cohorts, periods = [mean((3, 3), (3, 4)), cell(4, 4)], [cell(3, 3), mean((3, 4), (4, 4))]
        by_share = np.average(cohorts, weights=[weights @ (first == g) for g in (3, 4)])
        return np.r_[
            mean((3, 3), (3, 4), (4, 4)),
            np.mean(events[2:]),
            events,
            by_share,
            cohorts,
            np.mean(periods),
            periods,
        ]

    result = study(data, balance="1", weights="w").fit()
    together = im.joint({kind: result.aggregate(kind) for kind in KINDS})
    influence = weight_derivatives(estimate, units.w)
    np.testing.assert_allclose(together.params, estimate(units.w.to_numpy()))
    np.testing.assert_allclose(together.cov_params(), influence.T @ influence, atol=1e-9)


def test_refits_leave_a_cluster_out_of_every_cell():
    data = RAGGED.assign(state=RAGGED.id % 8)
    draws = [study(data[data.state != j]).fit().aggregate("event").params for j in range(8)]
    result = study(data).fit("jackknife", {"groups": "state"}).aggregate("event")
    np.testing.assert_allclose(result.bse, np.sqrt(7) * np.std(draws, axis=0), rtol=1e-7)
    simple = study().fit().aggregate("simple")
    np.testing.assert_allclose(simple.bootstrap(60, seed=0).bse, simple.bse, rtol=0.3)
    assert_same(simple.get_robustcov_results("HC3"), study().fit("HC3").aggregate("simple"))


def test_the_leads_test_does_not_depend_on_the_base():
    varying, universal = (study(base=base).fit() for base in ("varying", "universal"))
    assert varying.leads_test().statistic == pytest.approx(universal.leads_test().statistic)
    assert (
        varying.leads_test().pvalue
        > 0.05
        > 1e-4
        > study(make_panel(2000), balance="1").fit().leads_test().pvalue
    )
    assert "all 6 leads" in notes(varying) and "all 3 leads" in notes(varying.aggregate("event"))


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 10_000))
def test_codes_dates_and_the_order_of_rows_change_nothing(seed):
    data = make_panel(200, seed=seed)
    expected = study(data).fit().aggregate("event")
    dates = dict(enumerate(pd.date_range("2020-01-01", periods=5, freq="MS"), 1))
    dated = data.assign(
        t=data.t.map(dates), first=data["first"].map(dates), id="u" + data.id.astype(str)
    )
    for same in (
        dated.sample(frac=1, random_state=seed),
        dated.assign(t=dated.t.dt.to_period("M"), first=dated["first"].dt.to_period("M")),
        data.assign(first=data["first"].replace(0, 99), y=data.y + data.id + data.t**2),
        data.assign(
            first=data["first"].replace(0, np.nan).astype("Int64"), t=data.t.astype("category")
        ),
    ):
        found = study(same).fit().aggregate("event")
        assert_same(found, expected)
        assert found.params.index.equals(expected.params.index)


def test_the_plot_shows_both_intervals():
    result = study(base="universal").fit("small_sample")
    event, ax = result.aggregate("event"), result.plot().axes[0]
    names = ["event(0)", "event(1)", "event(2)"]
    band, pointwise = (np.array(each.get_segments())[:, :, 1] for each in ax.collections[2:])
    np.testing.assert_allclose(pointwise, event.conf_int().loc[names])
    np.testing.assert_allclose(band, event.conf_band(cols=event.params.index[1:]).loc[names])
    assert [-1] in [
        line.get_xdata().tolist() for line in ax.lines if line.get_gid() == "base period"
    ]
    assert result.plot_balance().axes and result.aggregate("cohort").plot().axes
    assert result.balance_table().std_diff_after.abs().max() < 1e-9


def test_thin_cohorts_and_cells_that_fail_are_named():
    few = PANEL.assign(state=PANEL.state.mask(PANEL["first"] == 4, PANEL.id % 2))
    with pytest.warns(im.InferenceWarning, match=r"cohort 4 \(2 clusters\)"):
        result = study(few).fit("cluster", {"groups": "state"})
    assert "spuriously small" in notes(result.aggregate("simple"))
    apart = PANEL.assign(x=PANEL.x + 10 * ((PANEL["first"] == 5) & (PANEL.t == 2)))
    with pytest.raises(im.OverlapError, match=r"^att\(5,3\) cannot be balanced") as caught:
        study(apart).fit()
    assert caught.value.terms == ["x"]


def test_units_and_cells_that_are_left_out_are_named():
    with pytest.warns(im.InputWarning, match="never seen untreated"):
        result = study(subset=PANEL.t >= 3).fit()
    assert_same(result, study(PANEL.query("t >= 3 and first != 3")).fit())
    result = study(PANEL.query("first > 0"), controls="not_yet").fit()
    assert result.cells.period.max() == 4 == result.cells.cohort.max() and "no controls" in notes(
        result
    )
    with pytest.warns(im.InputWarning, match=r"both outcomes: att\(3,5\)"):
        study(PANEL.query("not (first == 3 and t == 5)"))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pd.concat([PANEL, PANEL[:2]]), {}, "2 rows repeat"),
        (PANEL.assign(first=1 * (PANEL.t > 3)), {}, "cohort changes within"),
        (PANEL.assign(t=PANEL.t + 2000), {}, "on the scale of time"),
        (PANEL.assign(t=PANEL.t.astype(str)), {}, "numbers or dates"),
        (PANEL.query("first > 0"), {}, 'controls="not_yet"'),
        (PANEL.assign(x=PANEL.x.mask(PANEL.id == 0)), {}, r"In att\(.*have gaps"),
        (PANEL, {"outcome": "y ~ x"}, "column or an expression"),
        (PANEL, {"controls": "notyet"}, "Did you mean 'not_yet'"),
        (PANEL, {"family": "poisson"}, "does not apply"),
        (dd.from_pandas(PANEL, 2), {}, "in memory"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(im.DataError, match=message):
        study(data, **options)


def test_clusters_must_hold_whole_units():
    with pytest.raises(im.DataError, match="groups changes within"):
        study().fit("cluster", {"groups": ["state", "t"]})
    expected = study().fit("cluster", {"groups": "state"})
    assert_same(study().fit("cluster", {"groups": PANEL.state.to_numpy()}), expected)


def test_replicate_weights_give_the_jackknife():
    groups = PANEL.state.to_numpy() % 6
    replicates = PANEL[["w"]].to_numpy() * (groups[:, None] != np.arange(6))
    model = study(weights="w")
    draws = [
        study(PANEL[groups != j], weights="w").fit().aggregate("event").params for j in range(6)
    ]
    found = model.fit("replicate", {"weights": replicates, "scale": 5 / 6}).aggregate("event")
    np.testing.assert_allclose(found.bse, np.sqrt(5) * np.std(draws, axis=0), rtol=1e-6)
    with pytest.raises(im.DataError, match="one factor for each unit"):
        model.fit("replicate", {"weights": replicates * PANEL[["t"]].to_numpy(), "scale": 1})


def test_studies_of_other_units_and_periods_are_paired_by_unit():
    fits = {
        "late": study(subset=(PANEL.t > 1) & (PANEL.id > 40)).fit().aggregate("simple"),
        "early": study(subset=(PANEL.t < 5) & (PANEL.id < 260)).fit().aggregate("simple"),
    }
    influence = pd.concat([each.influence for each in fits.values()], axis=1).fillna(0)
    assert influence.index.name == "id" and len(influence) == 300
    np.testing.assert_allclose(im.joint(fits).cov_params(), influence.T @ influence)


def test_dropped_units_and_blank_periods_count_for_nothing():
    gaps = PANEL.assign(x=PANEL.x.mask((PANEL["first"] == 3) & (PANEL.id < 100)))
    dropped = study(gaps, missing="drop").fit()
    assert_same(dropped.aggregate("simple"), study(gaps.dropna()).fit().aggregate("simple"))
    assert "gaps in their covariates in every period" in notes(dropped)
    blank = study(PANEL.assign(y=PANEL.y.mask(PANEL.t == 2))).fit()
    assert_same(blank, study(PANEL[PANEL.t != 2]).fit())


def test_months_as_fractions_of_a_year_in_any_precision():
    def months(column):
        return (2000 + column / 12).where(column > 0)

    data = PANEL.assign(t=months(PANEL.t).astype("float32"), first=months(PANEL["first"]))
    found, expected = (study(each).fit().aggregate("event") for each in (data, PANEL))
    np.testing.assert_allclose(found.params, expected.params)
    assert "event(-0.25)" in found.params
    assert_same(study(PANEL.set_index(["id", "t"], drop=False)).fit(), study().fit())
    with pytest.raises(im.DataError, match="no panel"):
        study(PANEL.assign(id=np.arange(len(PANEL))))


def test_a_cohort_between_two_periods_is_named():
    moved = PANEL["first"] == 4
    with pytest.warns(im.InputWarning, match=f"{PANEL.id[moved].nunique()} units falls between"):
        study(PANEL.assign(first=PANEL["first"] - 0.5 * moved))


def test_a_unit_of_leverage_one_is_named_by_its_label():
    lone = PANEL.id[PANEL["first"] == 4].max()
    data = PANEL[(PANEL["first"] != 4) | (PANEL.id == lone)]
    with pytest.warns(im.InferenceWarning, match="Too few units"):
        assert f"at id {lone}." in notes(study(data, balance="1").fit())
