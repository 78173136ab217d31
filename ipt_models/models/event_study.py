"""Event studies under staggered adoption (Callaway and Sant'Anna, 2021)."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from ..blocks.block import Label, Part
from ..calls.arguments import OF_THE_MODEL, ColumnLike, Options, TableLike
from ..calls.assembly import Comparison, assemble
from ..calls.call import Call
from ..calls.cells import Contrast, find_contrasts, table_of_cells, weights_of
from ..calls.long_panel import LongPanel, read_panel
from ..calls.questions import Question
from ..calls.reader import Reader
from ..calls.staggered import EventStudyModel, Staggered
from ..data.columns import numbers, present
from ..data.frames import is_dask
from ..errors import DataError, check_choice
from ..estimation.estimator import Estimator
from ..moments.linear import OUTCOME
from ..notes import Notes, gathered_notes
from ..weighting.methods import Tilting
from ..weighting.problem import Arm, Target

CONTROLS = {"never": "never treated", "not_yet": "not yet treated"}
BASES = ("varying", "universal")


def _staggered(call: Call) -> Estimator:
    controls, base = (
        check_choice("controls", call["controls"], CONTROLS),
        check_choice("base", call["base"], BASES),
    )
    long = _reader_of_outcome(call)
    terms = [
        long.formula(name, [0])
        for name in ("balance", "propensity")
        if name == "balance" or call[name] is not None
    ]
    panel, weights = read_panel(long), long.layouts[0].weights
    columns = list(
        dict.fromkeys(
            [*(label for each in terms for label in each.labels), *filter(None, [weights])]
        )
    )
    if call["missing"] == "drop":
        _drop_unknown(panel, [label for each in terms for label in each.needs], long.notes)
    fixed = not any(panel.varying(label).any() for label in columns)
    contrasts = find_contrasts(panel, controls == "not_yet", base == "universal", fixed, long.notes)
    of_cell = replace(
        call, arguments=call.arguments | {"weights": weights, "subset": None}, labels=[]
    )
    estimators = [weights_of(contrast, panel, of_cell, columns) for contrast in contrasts]

    _pass_on(contrasts, estimators, long.notes)
    if not fixed:
        long.notes.add(
            "Covariates or weights change over time, and each cell takes those of its earlier "
            "period."
        )
    labels = {"Estimand": "ATT", "Controls": CONTROLS[controls], "Base period": base}
    labels |= {key: value for key, value in estimators[0].labels.items() if key != "Model"}
    units: dict[str, Any] = vars(_all_units(long, panel, weights)) | {"labels": labels}
    return Staggered(
        **units,
        panel=panel,
        cells=table_of_cells(panel, contrasts),
        contrasts=contrasts,
        weights=estimators,
        weight=weights,
    )


def _drop_unknown(panel: LongPanel, needs: list[Label], notes: Notes) -> None:
    """Units that are in no cell must not count toward their cohort's share."""
    known = present(Part(0, panel.sample.frame), needs)
    if known is not None and (unknown := panel.means(known) == 0).any():
        notes.add(f"Dropped, for gaps in their covariates in every period: {panel.named(unknown)}.")
        panel.only(~unknown)


def _pass_on(contrasts: list[Contrast], estimators: list[Estimator], notes: Notes) -> None:
    """The cells' notes, each once, with the cells that it concerns."""
    own = {
        name: each.dataset.notes
        for contrast, each in zip(contrasts, estimators, strict=True)
        for name in contrast.cells
    }
    warned = {text: kind for each in own.values() for text, kind in each.warned.items()}
    for text, named in gathered_notes(own).items():
        notes.warn(named, warned[text]) if text in warned else notes.add(named)


def _reader_of_outcome(call: Call) -> Reader:
    outcome, frame = call.formula, call.frames["data"]
    if frame is None or is_dask(frame):
        raise DataError(
            "An event study pairs each unit's periods, so it needs a table in memory. If the "
            "columns in use fit there, pass data[columns].compute()."
        )
    if not isinstance(outcome, str) or ("~" in outcome and outcome not in frame.columns):
        raise DataError(
            'The outcome must be a column or an expression, such as "np.log(y)", not '
            f"{outcome!r:.60}."
        )
    if call["degree"] == "auto":
        raise DataError(
            'degree="auto" would differ from cell to cell. Give event_study() a number.'
        )
    code = f"Q({outcome!r})" if outcome in frame.columns and not outcome.isidentifier() else outcome
    long = Reader(replace(call, formula=f"{code} ~ 1"))
    long.add_model([0])
    long.inputs = {OUTCOME: long.inputs[OUTCOME]}
    return long


def _all_units(long: Reader, panel: LongPanel, weights: Label) -> Estimator:
    """A row for each unit, with the mean of its weights, on which clusters are read."""
    sample = long.samples[0] = panel.sample.copy()
    sample.unit = (panel.unit, long.call["unit"])
    sample.keep(panel.first, as_subset=False)
    sample.frame = sample.frame.set_axis(pd.Index(sample.frame[panel.unit]))
    if weights is not None:
        used = np.isin(np.arange(len(panel.sample.frame)), panel.rows)
        means = panel.means(numbers(Part(0, panel.sample.frame), weights, used))
        weights = sample.add("<weights of units>", means)
    call = replace(
        long.call, formula="~ 1", arguments={"balance": "1", "weights": weights}, labels=[]
    )
    reader = Reader(call, Tilting(), long)
    reader.add_model([0])
    reader.add_balance()
    reader.read()
    return assemble(reader, Comparison(["units"], [Arm("units", 0)], Target()))


@Question(
    _staggered, without=(*OF_THE_MODEL, "observed", "domain", "known_propensity", "normalize")
)
def event_study(
    outcome: str,
    long: TableLike,
    *,
    unit: ColumnLike,
    time: ColumnLike,
    cohort: ColumnLike,
    balance: str,
    controls: str = "never",
    base: str = "varying",
    method: str = "ipt",
    **options: Unpack[Options],
) -> EventStudyModel:
    """The effect on each cohort in each period, when units take up a treatment at different times.

    The parameter ``att(2004,2005)`` is :func:`did` for the cohort of 2004, from the period before
    its treatment to 2005. Trends must be parallel given the balance terms, and a treatment, once
    begun, must last. The results have ``aggregate``, ``leads_test`` and ``plot``.

    Parameters
    ----------
    outcome : str
        A column, or an expression such as ``"np.log(y)"``.
    long : table
        A row for each unit and period, in memory. A unit that lacks one of a cell's two outcomes is
        incomplete there, and the others stand in for it.
    unit, time : column
        The periods are numbers or dates.
    cohort : column
        Each unit's first treated period, or 0 or a gap for never.
    balance : str
        A right-hand formula of covariates. A cell takes those of its earlier period.
    controls : {"never", "not_yet"}
        The never treated, or all who are untreated in both of a cell's periods.
    base : {"varying", "universal"}
        Before treatment, measure each change from the period before it, or from the last period
        before treatment.

    Examples
    --------
    >>> panel = {"unit": "nr", "time": "year", "cohort": "wed"}
    >>> model = event_study("lwage", men, **panel, balance="educ + black")
    >>> model.fit().aggregate("simple").params.round(3)
    overall    0.031
    dtype: float64
    """
    given = {"formula": outcome, "data": long, "unit": unit, "time": time, "cohort": cohort}
    given |= {"balance": balance, "controls": controls, "base": base, "method": method}
    return EventStudyModel.of(Call.of("event_study", given | {"options": options}))
