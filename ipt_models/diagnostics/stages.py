"""The stages' own coefficients, and the test that AST's tilts are zero."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..blocks.block import CONSTANT, Array
from ..data.basis import AbsorbedBasis, Basis
from ..engine.linalg import inverse_root
from ..engine.stage import Solution, Stage
from ..engine.system import Influence, System
from ..errors import DataError
from ..estimation.fit import Fit
from ..inference.dependence import Dependence
from ..weighting.problem import Step

# A large factor's coefficients get errors only while its levels times the rows are no more than
# this.
MOST_NUMBERS = 3e8


def _influence(system: System, coefs: Mapping[str, Array], alone: bool = False) -> Influence:
    height = len(next(iter(coefs.values())))
    final = np.zeros((height, system.terms[0].condition.n_moments))
    return system.influence(final, coefs, through=coefs if alone else None)


def _reported(stage: Stage, step: Step, basis: Basis) -> dict[str, Any]:
    """For each equation to show, the map from the stage's coefficients to the user's."""
    to_user = sparse.csr_array(basis.to_user[basis.kept]) * getattr(stage, "sign", 1)
    if stage.width == 1:
        return {stage.name: to_user}
    against_first = np.eye(stage.width)[1:] - np.eye(stage.width)[0]
    return {
        f"{stage.name} ({group})": sparse.kron(contrast[None], to_user, format="csr")
        for group, contrast in zip(step.groups[1:], against_first, strict=True)
    }


def _lengths(rows: Any) -> Array:
    return np.sqrt((rows * rows).sum(axis=1))


def _affordable(fit: Fit, basis: Basis) -> Array:
    """The kept columns whose errors to compute. Each one costs a pass over the rows."""
    chosen = np.ones(basis.size, dtype=bool)
    if (
        isinstance(basis, AbsorbedBasis)
        and basis.absorbed * fit.estimator.problem.n_rows > MOST_NUMBERS
    ):
        chosen = (np.array(basis.kept) < basis.span.start) | (
            np.array(basis.kept) >= basis.span.stop
        )
    return np.flatnonzero(chosen)


def _errors(fit: Fit, stage: Stage, mapping: Any, chosen: Array) -> Array:
    errors = np.full(mapping.shape[0], np.nan)
    for some in np.array_split(chosen, len(chosen) // 100 + 1):
        influence = _influence(fit.system, {stage.name: mapping[some].toarray()})
        variances = fit.options.covariance.of_stages(fit, influence, len(some)).matrix.diagonal()
        errors[some] = np.sqrt(np.where(variances < 0, np.nan, variances))
    return errors


def stage_table(fit: Fit) -> pd.DataFrame:
    """A coefficient that diverges is infinite; one that no row determines is NaN."""
    system, frames = fit.system, {}
    every = [(w.step, stage) for w in fit.estimator.weighting.steps for stage in w.all_stages]
    for step, stage in (each for each in every if each[1].design != CONSTANT):
        basis = (step.balance if stage.design == step.balance.key else step.propensity).basis
        solution, flat = system.solutions[stage.name], system.curvatures[stage.name].flat
        for label, mapping in _reported(stage, step, basis).items():
            errors = _errors(fit, stage, mapping, _affordable(fit, basis))
            coefs, noise = mapping @ solution.coefs.ravel(), 1e-7 * _lengths(mapping)
            loose = _lengths(mapping @ flat) > noise
            coefs[loose], errors[loose] = np.nan, np.nan
            for direction in reversed(solution.limits):
                push = mapping @ direction.ravel()
                coefs = np.where(np.abs(push) > noise, np.copysign(np.inf, push), coefs)
            names = [basis.names[column] for column in basis.kept]
            frames[label] = pd.DataFrame({"coef": coefs, "std_err": errors}, index=names)
    if not frames:
        index = pd.MultiIndex.from_arrays([[], []], names=["stage", "term"])
        return pd.DataFrame({"coef": [], "std_err": []}, index=index)
    return pd.concat(frames, names=["stage", "term"])


def tilt_statistic(fit: Fit) -> tuple[float, int]:
    """The Wald statistic and its degrees of freedom.

    The likelihood forces some tilts to zero: with the logit link, the study's tilt in every term
    that the propensity shares. Those directions have no variance at zero tilt, and are left out.
    """
    if not fit.estimator.weighting.method.tests_tilts:
        raise DataError('tilt_test() tests the tilts of method="ast".')
    if fit.estimator.weighting.method.has_leeway:
        raise DataError("tilt_test() needs tilts with no tolerance and no bounds.")
    system, tilts = (
        fit.system,
        [tilt for each in fit.estimator.weighting.leaders for tilt in each.tilts.values()],
    )
    tilts[0].refuse_if_absorbing("tilt_test()")
    pieces = np.split(np.eye(sum(tilt.size for tilt in tilts)), len(tilts), axis=1)
    coefs = {tilt.name: piece for tilt, piece in zip(tilts, pieces, strict=True)}
    found = {name: system.solutions[name] for name in coefs}
    zeros = {name: Solution(0 * each.coefs, each.limits) for name, each in found.items()}
    null = replace(system, solutions={**system.solutions, **zeros})
    with_likelihood, without = (
        Dependence().cross_products(fit.rows, _influence(null, coefs, alone)).matrix
        for alone in (False, True)
    )
    values, vectors = np.linalg.eigh(with_likelihood)
    free = vectors[:, values > 1e-12 * without.diagonal().max()].T
    if not len(free):
        raise DataError("The propensity model is saturated, so the tilts are zero by construction.")
    influence = _influence(system, {name: free @ piece for name, piece in coefs.items()})
    count = fit.estimator.problem.n_rows
    covariance = fit.dependence.cross_products(fit.rows, influence, len(free), count).matrix
    if (root := inverse_root(covariance)) is None:
        raise DataError(f"The covariance of the {len(free)} tilts is singular. Use fewer terms.")
    estimate = np.concatenate([each.coefs.ravel() for each in found.values()])
    return float(np.sum((root @ free @ estimate) ** 2)), len(free)
