"""The figures of an event study, gathered from the fits of its cells."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from ..diagnostics.balance import balance_table, reference_table
from ..diagnostics.cohorts import fits_by_cell
from ..diagnostics.weights import weights_summary
from ..estimation.fit import Fit
from ..notes import gathered_notes
from .estimates import Estimates
from .joint_figures import JointFigures
from .summary import VARIANCE_NOTES, Description, largest_imbalance, weighting_notes

TOLERANCE = (
    "The imbalance that the tolerance leaves may bias "
    "the effects. AIPW with this tolerance removes that bias."
)


class Aggregate(NamedTuple):
    """All that an aggregate's results hold, if there are no data to compute them from."""

    estimates: Estimates
    figures: dict[str, Any]


class EventFigures(JointFigures):
    """`cells`, `thin` and `kind`, the aggregate or None, are known from the start."""

    small = (
        *JointFigures.small,
        "cells",
        "kind",
        "thin",
        "weights_summary",
        "balance",
        "references",
        "aggregates",
    )
    # These describe the cells, so every aggregate has the same.
    shared = ("cells", "thin", "description", "weights_summary", "balance", "references")

    cells: pd.DataFrame
    kind: str | None
    # Whether some cohort has too few clusters.
    thin: bool
    aggregates: dict[str, Aggregate] | None = None

    def _by_cell(self, figure: Callable[[Fit], Any]) -> dict[str, Any]:
        """Cells that share their weights share the work."""
        fits = fits_by_cell(self.joint, self.cells)
        found = {key: figure(fit) for key, fit in {id(fit): fit for fit in fits.values()}.items()}
        return {name: found[id(fit)] for name, fit in fits.items()}

    @cached_property
    def weights_summary(self) -> pd.DataFrame:
        return pd.concat(self._by_cell(weights_summary), names=["cell"])

    @cached_property
    def balance(self) -> pd.DataFrame:
        return pd.concat(self._by_cell(balance_table), names=["cell"])

    @cached_property
    def full_balance(self) -> pd.DataFrame:
        return self.balance

    @cached_property
    def references(self) -> pd.DataFrame | None:
        tables = self._by_cell(reference_table) if self.has_data else {}
        found = {cell: table for cell, table in tables.items() if table is not None}
        return pd.concat(found, names=["cell"]) if found else None

    @cached_property
    def description(self) -> Description:
        base, cells, sizes = self.joint.base, self.cells, self.weights_summary.ess
        imbalance, remarks = largest_imbalance(
            self.balance.std_diff_after.abs().to_numpy().max(initial=0),
            self.references,
        )
        counts = [
            ("No. Units", str(base.estimator.problem.n_rows)),
            ("Cohorts", str(cells.cohort.nunique())),
            ("Periods", str(pd.concat([cells.period, cells.base]).nunique())),
            *(
                (f"Least eff. size, {arm}", f"{size:.1f}")
                for arm, size in sizes.groupby(level="arm").min().items()
            ),
            ("Largest imbalance", imbalance),
        ]
        own = self._by_cell(lambda fit: weighting_notes(fit, weights_summary(fit)))
        method = self.joint.members[0].fit.estimator.weighting.method
        notes = [
            f"Standard errors {VARIANCE_NOTES[base.options.variance]}, and treat each unit's "
            "periods as dependent.",
            *base.estimator.dataset.notes,
            *remarks,
            *gathered_notes(own).values(),
            *[TOLERANCE] * bool(method.tolerance and not method.is_exact),
        ]
        return Description(list(base.estimator.labels.items()), counts, notes)
