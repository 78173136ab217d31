"""Several fits on the same rows, for tests across them."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np

from ..calls.model import MomentModel
from ..diagnostics.reliability import NOTABLE_WIDENING
from ..errors import DataError, listing
from ..estimation.fit import Fit
from ..estimation.joint import Joint
from ..estimation.options import FitOptions
from ..notes import InferenceWarning, Notes
from ..results.estimates import Estimates
from ..results.joint import JointResults
from ..results.joint_figures import JointFigures
from ..results.statsmodels_wrapper import Results
from ..results.summary import VARIANCE_NOTES, Description
from .stacking import stacked, widest


class JointModel(MomentModel):
    """The model of :func:`joint`'s results. Its ``fit`` fits every part again."""

    parts: dict[str, Results] | None

    @classmethod
    def of_parts(cls, parts: dict[str, Results], names: list[str]) -> Self:
        model = cls.__new__(cls)
        outcomes = dict.fromkeys(part.model.endog_names for part in parts.values())
        model.outline(None, None, listing(outcomes, 3, str), names, None)
        model.parts = parts
        return model

    @property
    def _frames(self) -> Mapping[str, Any]:
        return self._parts()[widest(self._parts())].model._frames

    @property
    def _can_be_saved_whole(self) -> bool:
        return self.parts is not None and all(
            part.model._can_be_saved_whole for part in self.parts.values()
        )

    def _parts(self) -> dict[str, Results]:
        if self.parts is None:
            raise DataError("The model's data were removed. Fit its parts again, and join them.")
        return self.parts

    def _solve(self, options: FitOptions) -> Results:
        return joint({title: part.model._solve(options) for title, part in self._parts().items()})

    def _solved_again(self, options: FitOptions) -> Joint:
        return stacked(self._parts(), Notes())

    def without_data(self, rows: int) -> Self:
        bare = super().without_data(rows)
        bare.parts = None
        return bare


def _warn_of_other_intervals(both: Results, parts: Mapping[str, Results], notes: Notes) -> None:
    """A fit with only some of the clusters has fewer degrees of freedom alone."""
    for title, own in parts.items():
        widths = [
            np.ptp(each, axis=1)
            for each in (
                both.conf_int().loc[[f"{title}:{name}" for name in own.params.index]].to_numpy(),
                own.conf_int().to_numpy(),
            )
        ]
        ratios = widths[0] / np.where(
            widths[1] > 1e-9 * np.abs(own.params).max(), widths[1], np.nan
        )
        if (narrowest := np.nanmin(np.r_[ratios, 1])) < 1 / NOTABLE_WIDENING:
            notes.warn(
                f"Intervals of {title!r} are up to {1 - narrowest:.0%} narrower here than in its "
                "own results, as it has only some of the clusters. Tests that rest on it may "
                "reject too often.",
                InferenceWarning,
            )


def _label(results: Results) -> str:
    solved = results._figures.solved
    labels = (solved if isinstance(solved, Fit) else solved.base).estimator.labels
    return ", ".join(labels[key] for key in ("Estimand", "Method") if key in labels)


def joint(results: Mapping[str, Results]) -> JointResults:
    """The joint covariance of several fits on the same rows, so that a test can compare them.

    Parameters
    ----------
    results : dict
        Titles, and results of this package from one table, with the same ``cov_type`` and
        clusters. They may be of different subsets.

    Returns
    -------
    Results
        Their parameters are named ``title:name``.

    Examples
    --------
    >>> fits = {f.__name__: f("IQ ~ 1", card, balance="educ + black").fit() for f in (ipt, ipw)}
    >>> test = joint(fits).t_test("ipt:Intercept = ipw:Intercept")
    >>> print(f"{test.effect[0]:.2f} ({test.sd[0, 0]:.2f})")
    -0.80 (0.12)
    """
    if not isinstance(results, Mapping) or not results:
        raise DataError(
            'joint takes a dict of titles and results, such as {"a": first, "b": second}.'
        )
    for title, each in results.items():
        if not isinstance(each, Results):
            cause = (
                "Did you call .fit()?"
                if isinstance(each, MomentModel)
                else 'For an unweighted model, use ipt(..., balance="1").'
            )
            raise DataError(f"{title!r} is not a fitted result of this package. {cause}")
        if not len(each.params):
            raise DataError(f"{title!r} has no coefficients to join.")
    parts = {str(title): each._twin() for title, each in results.items()}
    notes = Notes(
        f"{title}: {note}" for title, each in parts.items() for note in each._estimates.notes
    )
    together = stacked(parts, notes)
    if len(parts) < len(results) or len(set(together.names)) < len(together.names):
        raise DataError("The titles must differ as text.")
    variances = dict.fromkeys(each._estimates.options.variance for each in parts.values())
    description = Description(
        [(f"Model {title}", _label(each)) for title, each in parts.items()],
        [("No. Observations", str(together.base.estimator.problem.n_rows))],
        [
            f"Standard errors {', or '.join(VARIANCE_NOTES[each] for each in variances)}. Each "
            "fit's own summary has its other notes."
        ],
    )
    both = JointResults(
        JointModel.of_parts(parts, together.names),
        Estimates.of_joint(together, "Joint", notes),
        JointFigures(together, {"description": description}),
    )
    _warn_of_other_intervals(both, parts, notes)
    both._estimates.notes[:] = notes
    return both
