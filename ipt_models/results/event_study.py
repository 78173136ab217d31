"""The results of an event study, and of its aggregates."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from ..data.levels import shown
from ..data.scope import Scope
from ..diagnostics.curves import plot_effects
from ..diagnostics.love import plot_balance
from ..engine.linalg import inverse_root
from ..errors import DataError, check_choice, check_count, check_fraction
from ..estimation.aggregates import KINDS, aggregated, levels_of
from ..notes import Notes, quietly
from .estimates import Estimates
from .event_figures import Aggregate, EventFigures
from .joint import JointResults, of_one_fit

AXES = {
    "event": "Time since treatment began",
    "cohort": "First treated period",
    "calendar": "Period",
}


class EventStudyResults(JointResults):
    """From :func:`event_study`, or from :meth:`aggregate`.

    They have the estimates, tests, intervals and summaries of any :class:`Results`, with
    ``influence``, ``bootstrap`` and ``save``. ``balance_table()``, ``weights_summary()`` and
    ``ess`` have rows for each cell. ``nobs`` counts the units.

    Examples
    --------
    >>> panel = {"unit": "nr", "time": "year", "cohort": "wed"}
    >>> result = event_study("lwage", men, **panel, balance="educ + black").fit()
    >>> result.params[:3].round(3)
    att(1981,1981)   -0.061
    att(1981,1982)    0.005
    att(1981,1983)    0.009
    dtype: float64
    """

    _figures: EventFigures
    _undefined: ClassVar[dict[str, str]] = of_one_fit(
        "For one cell, use did() on its two periods.",
        "balance_table",
        "ess",
        "plot",
        "plot_balance",
        "weights_summary",
    )

    def __repr__(self) -> str:
        return f"<Event study results for {self.model.endog_names}; see .summary()>"

    @property
    def cells(self) -> pd.DataFrame:
        """Each cell's ``cohort``, ``period``, ``base`` period and ``event_time``, and its numbers
        of ``treated`` and ``control`` units that have both outcomes."""
        rows = self._figures.weights_summary.rows.unstack("arm")
        return self._figures.cells.drop(columns=["base_time", "place"]).join(
            rows[["treated", "control"]]
        )

    def aggregate(self, kind: str = "event") -> "EventStudyResults":
        """Averages of the cells, in which each cohort counts by its estimated share of the units.

        Parameters
        ----------
        kind : {"event", "simple", "cohort", "calendar"}
            ``"event"`` averages within each time since treatment began, and its ``overall`` is the
            plain mean of those from 0. The others use only the cells after treatment: ``"simple"``
            averages them all; ``"cohort"`` within each cohort, and then over cohorts by share;
            ``"calendar"`` within each period, and then plainly over periods.

        Returns
        -------
        Results
            With the parameters ``overall`` and, say, ``event(-2)``.

        Examples
        --------
        >>> panel = {"unit": "nr", "time": "year", "cohort": "wed"}
        >>> result = event_study("lwage", men, **panel, balance="educ + black").fit()
        >>> result.aggregate("simple").params.round(3)
        overall    0.031
        dtype: float64
        """
        figures, kind = self._figures, check_choice("kind", kind, KINDS)
        if figures.kind is not None:
            raise DataError("These results are an aggregate already. Ask the event study's own.")
        shared = {name: vars(figures)[name] for name in figures.shared if name in vars(figures)} | {
            "kind": kind
        }
        if figures.is_solved or kind not in (figures.aggregates or {}):
            joint = aggregated(figures.joint, kind, figures.cells)
            estimates = Estimates.of_joint(
                joint, self._estimates.method, Notes(self._estimates.notes)
            )
            own = EventFigures(joint, shared)
        else:
            estimates, known = (figures.aggregates or {})[kind]
            estimates = replace(estimates, options=self._estimates.options)
            again = (
                (lambda: aggregated(figures.joint, kind, figures.cells))
                if figures.has_data
                else None
            )
            own = EventFigures(again, shared | known)
        names = ["overall", *levels_of(kind, figures.cells).index]
        return EventStudyResults(self.model._aggregate(kind, names), estimates, own)

    def _complete(self, per_row: bool) -> dict[str, Any]:
        figures = self._figures
        if figures.kind is None and figures.is_solved and not figures.aggregates:
            # The aggregates then need not find the figures that they share with this.
            figures.complete(per_row=False)
            found = {}
            for kind in KINDS:
                # With two-way clusters, one may have no covariance.
                with quietly(), suppress(DataError):
                    each = self.aggregate(kind)
                    own = {
                        name: getattr(each._figures, name)
                        for name in ("small_sample", "fourth_moments")
                    }
                    found[kind] = Aggregate(each._estimates.without_rows(), own)
            figures.aggregates = found
        return super()._complete(per_row)

    @property
    def _leads(self) -> list[str]:
        cells, kind = self._figures.cells, self._figures.kind
        times = cells.event_time if kind is None else levels_of(kind, cells)
        return times.index[times < 0].tolist() if kind in (None, "event") else []

    def leads_test(self) -> ContrastResults:
        """The Wald test that every effect before treatment is zero, as parallel trends imply.

        It tests the cells, or the event times of ``aggregate("event")``. With many leads and small
        cohorts it rejects too often, unless the fit is ``"small_sample"``.

        Examples
        --------
        >>> panel = {"unit": "nr", "time": "year", "cohort": "wed"}
        >>> result = event_study("lwage", men, **panel, balance="educ + black").fit()
        >>> round(float(result.leads_test().pvalue), 2)
        0.82
        """
        if not (leads := self._leads):
            raise DataError(
                "No cohort is seen for two periods before its treatment, so there are no leads."
                if self._figures.kind in (None, "event")
                else 'Only the cells and aggregate("event") have leads.'
            )
        if inverse_root(self.cov_params(column=leads).to_numpy()) is None:
            raise DataError(
                f"The covariance of the {len(leads)} leads is singular, as there are too few "
                "units or clusters for so many. "
                + (
                    'Test those of aggregate("event")'
                    if self._figures.kind is None
                    else "Test the last few with wald_test()"
                )
                + " instead."
            )
        return self.wald_test(np.eye(len(self.params))[self.params.index.get_indexer(leads)])

    def plot(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """The effects with pointwise intervals, and a band that covers them all at once.

        The cells are plotted by event time, and an aggregate by its own kind. Returns the Figure.

        Examples
        --------
        >>> panel = {"unit": "nr", "time": "year", "cohort": "wed"}
        >>> result = event_study("lwage", men, **panel, balance="educ + black").fit()
        >>> figure = result.plot()
        """
        cells, kind, alpha = self._figures.cells, self._figures.kind, check_fraction("alpha", alpha)
        if kind is None:
            return self.aggregate("event").plot(alpha=alpha, ax=ax)
        if kind not in AXES:
            raise DataError('aggregate("simple") is one number. Plot another kind.')
        levels = levels_of(kind, cells)
        numeric = levels.dtype.kind in "iuf"
        places = levels.to_numpy(float) if numeric else np.arange(1.0, len(levels) + 1)
        table = pd.DataFrame(
            {"estimate": self.params[levels.index], "leads": levels.index.isin(self._leads)}
        )
        table[["lower", "upper"]] = self.conf_int(alpha).loc[levels.index]
        table[["band_lower", "band_upper"]] = self.conf_band(alpha, levels.index)
        ticks = dict(zip(places.tolist(), map(shown, levels.tolist()), strict=True))
        if (base := _shared_base(cells) if kind == "event" else None) is not None:
            ticks[base] = shown(base)
        caution = (
            "\nSome cohorts are too small for their intervals; see the summary" * self._figures.thin
        )
        titles = AXES[kind] + caution, f"Effect on {self.model.endog_names}"
        return plot_effects(table.set_axis(places), ticks, titles, alpha, base, ax)

    def _balance(
        self, terms: str | None, layout: str, scope: Scope, distances: bool = True
    ) -> pd.DataFrame:
        if terms is not None or layout != "long":
            raise DataError(
                "An event study has only the long table of its own balance terms. For more, use "
                "did() on a cell."
            )
        return self._figures.balance.copy()

    def weights_summary(self, *, by_step: bool = False) -> pd.DataFrame:
        """As :meth:`Results.weights_summary`, for each cell, which is a step of its own."""
        return self._figures.weights_summary.copy()

    def plot_balance(
        self,
        terms: str | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        threshold: float | None = 0.1,
        top: int = 70,
        ax: Any = None,
    ) -> Any:
        """As :meth:`Results.plot_balance`, with each term's largest difference over the cells."""
        table = self._plotted_balance(terms, Scope({}))
        worst = table.groupby(level=["arm", "term"], sort=False).agg(
            std_diff_before=("std_diff_before", _furthest),
            std_diff_after=("std_diff_after", _furthest),
            in_balance=("in_balance", "all"),
        )
        return plot_balance(
            worst,
            labels or {},
            threshold,
            check_count("top", top, 1),
            ax,
            "Largest standardised difference in any cell",
        )

    def _overall_test(self) -> tuple[float, float]:
        # `overall` is an average of the rest.
        test = self.f_test(np.eye(len(self.params))[int(self._figures.kind in AXES) :])
        return float(test.fvalue), float(test.pvalue)

    @property
    def _notes(self) -> list[str]:
        try:
            test = self.leads_test()
        except DataError:
            return super()._notes
        return [
            *super()._notes,
            f"Test that all {len(self._leads)} leads are zero: p = {float(test.pvalue):.3f}.",
        ]


def _furthest(differences: pd.Series) -> float:
    return differences.iloc[differences.abs().argmax()]


def _shared_base(cells: pd.DataFrame) -> float | None:
    """The event time against which every cell is measured, if there is one."""
    return float(cells.base_time.iloc[0]) if cells.base_time.nunique() == 1 else None
