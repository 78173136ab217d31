"""What labels mean: the treated level, the later period, spellings, and value labels."""

import datetime
import re

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

import ipt_models as im
from ipt_models import DataError, InputWarning

from ..models.test_models import long_panel
from ..support import CALLS, assert_same, notes

EFFECTS = ["ate", "att", "atc", "wate", "did"]
PLAIN = [
    ("no", "yes"), ("control", "drug"), ("N", "Y"), ("0. No", "1. Yes"), ("Non-smoker", "Smoker"),
    ("control", "treatment"), ("placebo", "vaccine"),
]  # fmt: skip
DOUBTFUL = [
    ("untreated", "treated"), ("control", "case"), ("placebo", "drug"), ("2 No", "1 Yes"),
    ("control", "Treatment"), ("A", "B"), ("female", "male"), ("usual care", "nurse"),
]  # fmt: skip


def labelled(data, levels, column="d"):
    return data.assign(**{column: data[column].map(dict(enumerate(levels)))})


@pytest.mark.parametrize("levels", PLAIN)
def test_plain_labels_are_quiet(data, levels):
    assert_same(CALLS["att"](labelled(data, levels), "x").fit(), CALLS["att"](data, "x").fit())


@pytest.mark.parametrize("name", EFFECTS)
@pytest.mark.parametrize("levels", DOUBTFUL)
def test_doubtful_labels_warn_at_the_users_line(data, name, levels):
    with pytest.warns(InputWarning, match=re.escape(f"treated={levels[1]!r}")) as caught:
        result = CALLS[name](labelled(data, levels), "x").fit()
    assert len(caught) == 1 and caught[0].filename.endswith("support.py")
    assert str(caught[0].message) in notes(result)
    assert f"d = {max(levels)}" in str(result.summary())


@pytest.mark.parametrize("name", EFFECTS)
@pytest.mark.parametrize("levels", [*DOUBTFUL[:3], (2, 1), (1, 0), (True, False)])
def test_treated_sets_the_sign_and_the_target(data, name, levels):
    coded = labelled(data, levels)
    result, clean = CALLS[name](coded, "x", treated=levels[1]).fit(), CALLS[name](data, "x").fit()
    assert_same(result, clean)
    np.testing.assert_allclose(result.predict(coded), clean.predict(data))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ C(d, Treatment('placebo'))", {}),
        ("y ~ C(d, Treatment(reference='placebo'))", {"treatment": "d", "treated": "drug"}),
        ("y ~ C(d, levels=['placebo', 'drug'])", {}),
        ("y ~ d", {"treatment": "C(d, Treatment(1))"}),
        ("y ~ C(d)", {"treated": "drug"}),
    ],
)
def test_the_formula_can_name_the_control(data, formula, options):
    result = im.att(formula, labelled(data, ["placebo", "drug"]), balance="x", **options).fit()
    assert_same(result, im.att("y ~ d", data, balance="x").fit())


def test_the_named_reference_of_several_is_the_control(data):
    coded = labelled(data, "abc", "level")
    result = im.atc("y ~ C(level, Treatment('b'))", coded, balance="x").fit()
    assert_same(result, im.att("y ~ C(level, Treatment(1))", data, balance="x", focal=1).fit())
    with pytest.warns(InputWarning, match="focal="):
        im.atc("y ~ level", coded, balance="x")


def test_treated_reaches_the_formula_from_an_array(data):
    coded = labelled(data, [2, 1])
    result = im.att("y ~ d", coded, balance="x", treatment=coded.d.to_numpy(), treated=1).fit()
    assert_same(result, im.att("y ~ d", data, balance="x").fit())


def test_clusters_of_two_types_are_refused(data):
    mixed = data.cluster.astype(object).where(data.side, data.cluster.astype(str))
    with pytest.raises(DataError, match="text and as numbers"):
        im.ate("y ~ d", data, balance="x").fit("cluster", {"groups": mixed})


def test_faulty_choices_of_the_treated(data):
    coded = labelled(data, ["placebo", "drug"])
    with pytest.warns(InputWarning, match="not the sign.*treated="):
        im.att("y ~ d", labelled(data, [2, 1]), balance="x", focal=1)
    with pytest.raises(DataError, match="Did you mean 'drug'"):
        im.att("y ~ d", coded, balance="x", treated="Drug")
    with pytest.raises(DataError, match="makes it the control"):
        im.att("y ~ C(d, Treatment('drug'))", coded, balance="x", treated="drug")
    with pytest.raises(DataError, match="one of two"):
        im.ate("y ~ C(level)", data, balance="x", treated=1)


def test_a_text_outcome_in_a_doubtful_order(data):
    data["y"] = pd.Categorical(np.where(data.binary, "Yes", "No"), ["Yes", "No"])
    with pytest.warns(InputWarning, match=r"I\(y == 'Yes'\)"):
        im.ate("y ~ d", data, balance="x")
    fits = [im.ate(f"{y} ~ d", data, balance="x").fit() for y in ("I(y == 'Yes')", "binary")]
    assert_same(*fits)


def did_with(data, periods, panel, **options):
    if not panel:
        return im.did("y ~ d", labelled(data, periods, "post"), post="post", balance="x", **options)
    long = long_panel(data)
    long["year"] = np.where(long.year == long.year.max(), periods[1], periods[0])
    return im.did("outcome ~ d", long, post="year", unit="unit", balance="x", **options)


@pytest.mark.parametrize("panel", [False, True])
@pytest.mark.parametrize(
    "periods",
    [
        ("wave9", "wave10"),
        ("Q4 2019", "Q1 2020"),
        ("12/1/2019", "03/1/2020"),
        ("9", "10"),
        ("FY99", "FY00"),
        ("122019", "012020"),
        ("Q4", "Q1"),
        ("a", "b"),
    ],
)
def test_doubtful_periods(data, periods, panel):
    with pytest.warns(InputWarning, match="after=") as caught:
        did_with(data, periods, panel)
    assert len(caught) == 1
    settled = did_with(data, periods, panel, after=periods[1])
    assert_same(settled.fit(), did_with(data, (0, 1), panel).fit())


@pytest.mark.parametrize(
    "periods",
    [
        ("wave1", "wave2"),
        ("2019Q4", "2020Q1"),
        ("2019-12-01", "2020-03-01"),
        ("baseline", "follow-up"),
        (datetime.date(2019, 12, 1), datetime.date(2020, 3, 1)),
    ],
)
def test_plain_periods_are_quiet(data, periods):
    clean = did_with(data, (0, 1), False).fit()
    assert_same(did_with(data, periods, False).fit(), clean)
    assert_same(did_with(data, periods, False, after=str(periods[1])).fit(), clean)


def test_units_that_do_not_pair(data):
    long = long_panel(data)
    early = long.year == long.year.min()
    for ids, cause in (
        (long.unit.astype(str), "text and as numbers"),
        (long.unit + 10**6, "both periods"),
    ):
        with pytest.raises(DataError, match=cause):
            mixed = long.assign(unit=long.unit.astype(object).where(early, ids))
            im.did("outcome ~ d", mixed, post="year", unit="unit", balance="x")


READERS = {
    "polars": lambda d: pl.from_pandas(d).cast({"d": pl.Categorical, "region": pl.Categorical}),
    "arrow": lambda d: pa.table(
        {k: pa.array(v).dictionary_encode() if k in ("d", "region") else v for k, v in d.items()}
    ),
    "arrow dtype": lambda d: READERS["arrow"](d).to_pandas(types_mapper=pd.ArrowDtype),
    "dict of polars": lambda d: READERS["polars"](d).to_dict(),
}


@pytest.mark.parametrize("reader", READERS)
def test_levels_do_not_follow_the_order_of_the_rows(data, reader):
    coded = labelled(data, ["No", "Yes"]).sort_values(["d", "region"], ascending=False)
    fits = [im.att("y ~ d + region", t, balance="x").fit() for t in (READERS[reader](coded), coded)]
    assert_same(*fits)
    assert list(fits[0].params.index) == list(fits[1].params.index)


def test_an_enum_keeps_its_order(data):
    table = pl.from_pandas(data).cast({"region": pl.Enum(["west", "north", "east"])})
    assert "west" not in str(im.ipt("gappy ~ region", table, balance="x").exog_names)


@pytest.mark.parametrize("term", ["region", "C(region)", "I(region == 'east')"])
@pytest.mark.parametrize("spelling", ["East", "east ", "nan", "<NA>"])
def test_spellings_warn_in_any_factor(data, term, spelling):
    data.loc[::7, "region"] = spelling
    for formula, terms in ((f"gappy ~ {term}", "x"), ("gappy ~ 1", term)):
        with pytest.warns(InputWarning, match=re.escape(repr(spelling))):
            im.ipt(formula, data, balance=terms)


def test_spellings_of_strata_warn(data):
    data.loc[::7, "region"] = "East"
    with pytest.warns(InputWarning, match="'East', 'east'"):
        result = im.ipt("gappy ~ 1", data, balance="x").fit(cov_kwds={"strata": "region"})
    assert "'East'" in notes(result)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_a_blank_is_a_gap(data, dtype):
    gappy = data.assign(region=data.region.where(data.seen, "  ").astype(dtype))
    assert (im.ipt("y ~ region", gappy, balance="z").fit().weights > 0).equals(data.seen)


def through_file(data, path, **labels):
    writer, reader = {
        ".dta": (pyreadstat.write_dta, pd.read_stata),
        ".sav": (pyreadstat.write_sav, pd.read_spss),
    }[path.suffix]
    writer(data, str(path), variable_value_labels=labels)
    return reader(path)


@pytest.mark.parametrize("name", ["a.dta", "a.sav"])
def test_a_labelled_code_in_the_outcome_is_a_gap(data, tmp_path, name):
    coded = data.assign(gappy=data.age.where(data.seen, 99))[["gappy", "x"]]
    read = through_file(coded, tmp_path / name, gappy={99: "Refused"})
    with pytest.warns(InputWarning, match="'Refused', which are taken as gaps"):
        result = im.ipt("gappy ~ 1", read, balance="x").fit()
    assert_same(result, im.ipt("age ~ 1", data, balance="x", observed="seen").fit())
    assert isinstance(read.gappy.dtype, pd.CategoricalDtype)
    with pytest.raises(DataError, match=r"pd\.to_numeric"):
        im.ipt(
            "gappy ~ 1",
            through_file(coded, tmp_path / name, gappy={99: "99 or older"}),
            balance="x",
        )


@pytest.mark.parametrize("name", ["a.dta", "a.sav"])
def test_a_labelled_covariate_gets_advice_that_works(data, tmp_path, name):
    read = through_file(data[["y", "d", "age"]], tmp_path / name, age={99: "Refused"})
    with pytest.warns(InputWarning, match="age holds numbers") as caught:
        im.att("y ~ d", read, balance="age")
    advice = re.search(r"pd\.to_numeric\(.*?coerce\"\)", str(caught[0].message))[0]
    with pytest.raises(DataError, match=re.escape(advice)):
        im.att("y ~ d", read, balance="np.log(age)")
    mended = read.assign(age=eval(advice, {"pd": pd, "data": read}))
    assert_same(*(im.att("y ~ d", each, balance="age").fit() for each in (mended, data)))


def test_date_objects_are_read_as_datetimes_are(data):
    data["day"] = pd.to_datetime(data.age, unit="D").dt.date
    with pytest.raises(DataError, match="'day' holds datetime"):
        im.att("y ~ d", data, balance="day")
    fits = [im.att("y ~ d", data, balance=term).fit() for term in ("day.dt.day_of_year", "age")]
    assert_same(*fits)
