"""Several fits on the same rows, for tests across them."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag

from ..blocks.block import Array
from ..calls.model import MomentModel
from ..calls.same_rows import Titled, places_in
from ..errors import DataError, listing
from ..estimation.fit import Fit
from ..estimation.joint import Joint
from ..estimation.members import Member
from ..estimation.options import FitOptions
from ..notes import Notes
from ..results.estimates import Estimates
from ..results.joint import JointResults
from ..results.joint_figures import JointFigures
from ..results.statsmodels_wrapper import Results
from ..results.summary import VARIANCE_NOTES, Description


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
        return _widest(self._parts())[1].model._frames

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
        return _stacked(self._parts())

    def without_data(self, rows: int) -> Self:
        bare = super().without_data(rows)
        bare.parts = None
        return bare


def _as_joint(results: Results) -> Joint:
    solved = results._figures.solved
    return (
        Joint.of(solved, [Member.of(solved)], solved.names) if isinstance(solved, Fit) else solved
    )


def _widest(parts: Mapping[str, Results]) -> tuple[str, Results]:
    """Among equals, one with strata, as a fit to known totals has one stratum to centre it."""
    return max(parts.items(), key=lambda item: (item[1].nobs, item[1]._estimates.strata))


def _stacked(parts: Mapping[str, Results]) -> Joint:
    joints = {title: _as_joint(results) for title, results in parts.items()}
    titled = {
        title: Titled(title, each.base, parts[title].model._frames)
        for title, each in joints.items()
    }
    base, members = titled[_widest(parts)[0]], []
    for title, each in joints.items():
        places = None if title == base.title else places_in(base, titled[title])
        members += [member.moved(places) for member in each.members]
    edges = np.cumsum([len(each.stacked) for each in joints.values()])[:-1]

    def report(estimates: Array) -> Array:
        pieces = np.split(estimates, edges, axis=-1)
        return np.concatenate(
            [each.report(own) for each, own in zip(joints.values(), pieces, strict=True)], axis=-1
        )

    names = [f"{title}:{name}" for title, each in joints.items() for name in each.names]
    return Joint(
        base.fit, members, names, report, block_diag(*(each.gradient for each in joints.values()))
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
        clusters. One of them must use every row that the others do.

    Returns
    -------
    Results
        Their parameters are named ``title:name``. Each fit keeps its own standard errors.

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
    stacked = _stacked(parts)
    if len(parts) < len(results) or len(set(stacked.names)) < len(stacked.names):
        raise DataError("The titles must differ as text.")
    notes = Notes(
        f"{title}: {note}" for title, each in parts.items() for note in each._estimates.notes
    )
    variances = dict.fromkeys(each._estimates.options.variance for each in parts.values())
    description = Description(
        [(f"Model {title}", _label(each)) for title, each in parts.items()],
        [("No. Observations", str(stacked.base.estimator.problem.n_rows))],
        [
            f"Standard errors {', or '.join(VARIANCE_NOTES[each] for each in variances)}. Each "
            "fit's own summary has its other notes."
        ],
    )
    return JointResults(
        JointModel.of_parts(parts, stacked.names),
        Estimates.of_joint(stacked, "Joint", notes),
        JointFigures(stacked, {"description": description}),
    )
