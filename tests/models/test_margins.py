"""Calibration targets as they are published."""

import numpy as np
import pandas as pd
import pytest

import ipt_models as im
from ipt_models import DataError, InputWarning, OverlapError

from ..support import notes

REGIONS = ["east", "north", "west"]


def mean(data, targets, **options):
    return im.calibrate("y ~ 1", data, targets=targets, **options).fit()


@pytest.mark.parametrize("method", ["ipt", "impute"])
@pytest.mark.parametrize(
    "figures",
    [
        [0.333] * 3,
        np.float32([0.2, 0.3, 0.5]),
        [20, 30, 50],
        [33.3, 33.3, 33.3],
        [17, 33, 51],
        [10246, 15369, 25615],
    ],
)
def test_shares_percentages_and_counts(data, figures, method):
    result = mean(data, {"region": pd.Series(figures, REGIONS)}, method=method)
    assert result.params.item() == pytest.approx(
        np.average(data.groupby("region").y.mean(), weights=figures)
    )


@pytest.mark.parametrize(
    "form",
    [
        dict,
        lambda c: c,
        lambda c: c.unstack(),
        lambda c: c.unstack().T,
        lambda c: c.unstack().T.to_dict(),
    ],
)
@pytest.mark.parametrize("margin", [False, True])
def test_joint_cells(data, form, margin):
    data = data.query("region != 'east' or d == 0")
    means = data.groupby(["region", "d"]).y.mean()
    cells = pd.Series([100, 200, 300, 400, 500], means.index).reindex(
        pd.MultiIndex.from_product([REGIONS, [0, 1]], names=["region", "d"]), fill_value=0
    )
    targets = (
        {"region:C(d)": form(cells)} | {"region": cells.groupby("region").sum()}
        if margin
        else {"region:C(d)": form(cells)}
    )
    assert mean(data, targets).params.item() == pytest.approx((means * cells).sum() / 1500)


@pytest.mark.parametrize("method", ["ipt", "impute"])
@pytest.mark.parametrize(
    ("targets", "message"),
    [
        ({"region": {"east": 0.5, "north": 0.3, "west": 0.4}}, "sum to 1.2"),
        ({"region": {"east": -0.1, "north": 0.6, "west": 0.5}}, "negative"),
        ({"region": {"north": 30, "west": 50}}, "leave out 'east'"),
        ({"region": {"north": 0.3}}, "leave out 'east', 'west'"),
        ({"region": {"eats": 0.2, "north": 0.3, "west": 0.5}}, "misspelt. Did you mean 'east'"),
        ({"region": {"east": 20, "north": 30, "west": 50, "Total": 100}}, "include a total"),
        ({"side:C(d)": {False: {0: 35, 1: 65}, True: {0: 52, 1: 48}}}, "within each level"),
        ({"side": 60}, "cannot be 60"),
        ({"d": {0: 0.5, 1: 0.5}}, r"write C\(d\)"),
        (
            {
                "side": {True: 0.9},
                "side:C(d)": {(a, b): 0.25 for a in (False, True) for b in (0, 1)},
            },
            "disagree",
        ),
    ],
)
def test_impossible_targets_are_named(data, targets, message, method):
    with pytest.raises(DataError, match=message):
        mean(data, targets, method=method)


@pytest.mark.parametrize(
    ("targets", "message"),
    [
        ({"region": {"east": 0.5, "north": 0.499}}, "leave out 'west'"),
        ({"region": {"east": 20, "north": 30, "west": 40}}, "taken as counts"),
        (
            {"region": dict.fromkeys(REGIONS, 500), "side": {False: 300, True: 900}},
            "different populations",
        ),
        ({"answer": 0.6}, "share of the level 'No'"),
        ({"age": 420}, "outside the sample's range"),
    ],
)
def test_doubtful_targets_warn(data, targets, message):
    data["answer"] = pd.Categorical(np.where(data.side, "Yes", "No"), ["Yes", "No"])
    with pytest.warns(InputWarning, match=message):
        assert message in notes(mean(data, targets, method="impute"))


def test_a_level_that_the_sample_lacks(data):
    with pytest.raises(OverlapError, match="no row with region in 'moon'"):
        mean(data, {"region": dict.fromkeys([*REGIONS, "moon"], 0.25)})
    with pytest.raises(DataError, match="0 or 1"):
        mean(data, {"d": 60}, method="impute")
