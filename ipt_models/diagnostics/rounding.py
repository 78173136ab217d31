"""Estimates that are zero but for rounding, whose z would be one rounding error over another."""

import numpy as np

from ..blocks.block import Array
from ..engine.system import Influence, System
from ..errors import listing
from ..estimation.fit import Fit
from ..notes import InferenceWarning, Notes


def without_rounding(fit: Fit, covariance: Array, notes: Notes) -> Array:
    """The estimates, with those set to zero that have neither size nor sampling error."""
    params, system, errors = fit.params, fit.system, np.sqrt(covariance.diagonal())
    condition = system.terms[0].condition
    if not (len(params) and condition.linear and system.has_found("jacobian")):
        return params
    influence = system.influence(condition.to_user @ system.bread)
    size = np.abs(condition.to_user).sum(axis=1) * np.abs(system.params).max()
    explained = _explained(system, influence) * fit.estimator.problem.n_rows
    rounding = 2e-15 * size + 1e-14 * explained
    doubtful = (errors <= rounding) & (
        np.abs(params) <= 100 * rounding + fit.options.tol * explained
    )
    if not doubtful.any():
        return params
    # The rows' influence adds up to what the unsolved remainder of the equations would change.
    refined = params + system.rows.total(lambda block: influence(block).sum(axis=0))
    nil, names = doubtful & (np.abs(refined) <= rounding), np.array(fit.names)
    if nil.any():
        notes.warn(
            f"Zero by construction: {listing(names[nil].tolist())}. The balance terms or the "
            "regressors determine the outcome, so the errors are only rounding and tests say "
            "nothing.",
            InferenceWarning,
        )
    if (faint := doubtful & ~nil).any():
        notes.warn(
            f"Too small to test: {listing(names[faint].tolist())}. Beside the outcome's scale, "
            "rounding and tol may matter more than sampling does.",
            InferenceWarning,
        )
    return np.where(nil, 0.0, params)


def _explained(system: System, influence: Influence) -> Array | float:
    """Per row, how far each estimate would move if the stages were one standard deviation out."""
    found = influence.multipliers
    return sum(np.linalg.norm(found[s.name], axis=1) for s in system.stages if s.name in found)
