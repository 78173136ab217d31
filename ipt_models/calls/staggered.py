"""The model of an event study: a fit for each set of cells, and one for the cohorts' shares."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ..blocks.block import Array, Label, Part
from ..data.columns import numbers
from ..data.labels import argument_of
from ..data.levels import shown
from ..diagnostics.cohorts import thin_cohorts
from ..engine.condition import Term
from ..errors import DataError, OverlapError, listing
from ..estimation.aggregates import aggregated
from ..estimation.estimator import Estimator
from ..estimation.fit import Fit
from ..estimation.joint import Joint
from ..estimation.members import Member
from ..estimation.options import FitOptions
from ..inference.dependence import Dependence
from ..moments.summaries import Means
from ..notes import InferenceWarning, Notes
from ..results.estimates import Estimates
from ..results.event_figures import EventFigures
from ..results.event_study import EventStudyResults
from ..results.statsmodels_wrapper import Results
from ..weighting.balancing import unity
from .call import Call
from .cells import CHANGES, Contrast
from .dependence import given_labels
from .long_panel import LongPanel
from .model import MomentModel
from .questions import QUESTIONS
from .replicates import replicate_columns


@dataclass(kw_only=True)
class Staggered(Estimator):
    """Its own rows are all the units, unweighted. Each of the `contrasts` has its `weights`."""

    panel: LongPanel
    cells: pd.DataFrame
    contrasts: Sequence[Contrast]
    weights: Sequence[Estimator]
    # The long table's column of sampling weights.
    weight: Label


class EventStudyModel(MomentModel):
    """An unfitted :func:`event_study`, or one of its aggregates."""

    estimator: Staggered
    # The aggregate that it reports, or None for the cells.
    kind: str | None = None

    def _adopt(self, call: Call) -> None:
        self.estimator = QUESTIONS[call.function].pose(call)  # type: ignore[assignment]
        self.outline(call, None, call.formula, list(self.estimator.cells.index), None)

    def _aggregate(self, kind: str, names: list[str]) -> Self:
        model = copy(self)
        model.outline(self.call, None, self.endog_names, names, None)
        model.kind = kind
        return model

    def _solve(self, options: FitOptions) -> Results:
        model, base = self._fitted(
            _with_replicates_of_units(self.estimator.panel, self.estimator.weight, options),
            notes := Notes(),
        )
        study, base = model.estimator, replace(base, options=options)
        _refuse_labels_that_change(study, options)
        members = [*_effects(study, options), _shares(study, base)]
        model._warn_of_idle_options(replace(members[0].fit, dependence=base.dependence), notes)
        places = study.cells.place.to_numpy()
        joint = Joint.of(base, members, []).reporting(
            list(study.cells.index), lambda found: found[..., places]
        )
        starts = {
            start: shown(study.panel.cohorts[start]) if np.isfinite(start) else ""
            for start in np.unique(study.panel.starts).tolist()
        }
        for doubt in (doubts := thin_cohorts(joint, study.panel.starts, starts, study.cells)):
            notes.warn(doubt, InferenceWarning)
        title = f"Event Study: {study.weights[0].weighting.method.title}"
        if self.kind is not None:
            joint = aggregated(joint, self.kind, study.cells)
            model = model._aggregate(self.kind, joint.names)
        figures = EventFigures(
            joint, {"cells": study.cells, "kind": self.kind, "thin": bool(doubts)}
        )
        return EventStudyResults(model, Estimates.of_joint(joint, title, notes), figures)


def _refuse_labels_that_change(study: Staggered, options: FitOptions) -> None:
    for key, [given] in given_labels(options, study).items():
        if given is not None:
            sample, argument = study.panel.sample.copy(), argument_of(key)
            label = sample.column(argument, given)
            if (changing := study.panel.varying(label, sample, gaps_count=False)).any():
                raise DataError(
                    f"{argument} changes within {study.panel.named(changing)}. Each unit is one "
                    "observation, so clusters and strata must hold whole units."
                )


def _with_replicates_of_units(panel: LongPanel, weight: Label, options: FitOptions) -> FitOptions:
    """Each unit's mean of each replicate weight, as it has the mean of its sampling weights."""
    if options.cov_kwds.get("weights") is None:
        return options
    sample, present = panel.sample.copy(), panel.rows >= 0
    used = np.isin(np.arange(len(sample.frame)), panel.rows)

    def read(label: Label) -> Array:
        return np.ones(len(used)) if label is None else numbers(Part(0, sample.frame), label, used)

    own, means = read(weight), {}
    for name, column in replicate_columns(options.cov_kwds["weights"]).items():
        values = read(sample.column(f"replicate {name}", column))
        means[name] = panel.means(values)
        misses = values[panel.rows] - own[panel.rows] * means[name] / panel.means(own)
        # Published weights are rounded.
        if np.abs(misses[present]).sum() > 0.01 * own[used].sum():
            raise DataError(
                f"The replicate weight {name!r} must be the sampling weight times one factor for "
                "each unit, as a unit's periods are not sampled apart."
            )
    return replace(options, cov_kwds={**options.cov_kwds, "weights": list(means.values())})


def _effects(study: Staggered, options: FitOptions) -> list[Member]:
    members, failures = [], []
    for contrast, estimator in zip(study.contrasts, study.weights, strict=True):
        try:
            with contrast.named():
                fit = Fit.of(estimator, estimator.rows, options, Dependence())
        except OverlapError as error:
            failures.append((contrast, error))
            continue
        count = len(contrast.cells)
        slots = {cell: arm.group for cell, arm in estimator.problem.arm_of.items()}
        means = Means(lambda block: block[CHANGES], slots, (2, count))
        system = fit.with_moment(fit.rows, [Term(estimator.weighting.model_weight, means)])
        members.append(Member(fit, system, np.kron([-1, 1], np.eye(count)), 2, [contrast.units]))
    if failures:
        raise _overlap_error(failures)
    return members


def _overlap_error(failures: list[tuple[Contrast, OverlapError]]) -> OverlapError:
    """That of the cell that needs the largest tolerance, as its remedy serves them all."""
    contrast, worst = max(failures, key=lambda each: each[1].tolerance or np.inf)
    names = [name for each, _ in failures for name in each.cells]
    first = f"{listing(names, 12, str)} cannot be balanced."
    where = f" In {contrast.title}:" * (len(failures) > 1)
    error = OverlapError(f"{first}{where}\n{worst}", worst.terms, worst.arm)
    error.tolerance = worst.tolerance
    return error


def _shares(study: Staggered, base: Fit) -> Member:
    """Of the cohorts that have cells, among all units."""
    starts: Array = np.unique(
        [span.start for each in study.contrasts for span in each.cells.values()]
    )
    own, slots = study.panel.starts, dict.fromkeys(study.problem.whole.cells, 0)
    means = Means(lambda block: own[block.positions, None] == starts, slots, (1, len(starts)))
    plain = replace(base, options=replace(base.options, variance="stacked"))
    return Member(plain, plain.with_moment(base.rows, [Term(unity, means)]), means.to_user, 1)
