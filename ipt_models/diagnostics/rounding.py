"""Estimates that are zero but for rounding, whose z would be one rounding error over another."""

import numpy as np

from ..blocks.block import Array
from ..errors import listing
from ..estimation.fit import Fit
from ..notes import InferenceWarning, Notes

# An error this small beside what the balance terms explain is not from sampling.
DETERMINED = 1e-11


def without_rounding(fit: Fit, covariance: Array, notes: Notes) -> Array:
    """The estimates, with those set to zero that have neither size nor sampling error."""
    params, system, errors = fit.params, fit.system, np.sqrt(covariance.diagonal())
    condition = system.terms[0].condition
    if not len(params) or not condition.linear:
        return params
    size = np.abs(condition.to_user).sum(axis=1) * np.abs(system.params).max()
    explained = np.zeros(len(params))
    if system.has_found("jacobian"):
        multipliers = system.influence(condition.to_user @ system.bread).multipliers
        for stage in (stage for stage in system.stages if stage.name in multipliers):
            explained += np.linalg.norm(multipliers[stage.name], axis=1)
        explained *= fit.estimator.problem.n_rows
    fixed = errors <= 1e-15 * size + DETERMINED * explained
    nil = fixed & (np.abs(params) <= 1e-13 * size + fit.options.tol * explained)
    if nil.any():
        notes.warn(
            f"The estimate of {listing(np.array(fit.names)[nil].tolist())} is zero by "
            "construction, as when the balance terms or the regressors determine the outcome. Its "
            "standard error is only rounding, and its test says nothing.",
            InferenceWarning,
        )
    return np.where(nil, 0.0, params)
