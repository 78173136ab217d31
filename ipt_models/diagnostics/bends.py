"""The confounding left in a dose's curve, as weights that remove correlation protect only a
line."""

from typing import Any

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.products import gram
from ..engine.roots import weighted_rows
from ..estimation.fit import Fit
from ..moments.glm import Glm
from ..moments.linear import REGRESSORS, Linear
from ..notes import InferenceWarning, Notes
from ..weighting.dose import TERMS

# In standard errors. The errors allow for chance, which seldom moves an estimate beyond the second.
NOTABLE, BEYOND_CHANCE = 0.5, 2.0
ADVICE = "Raise powers=, or add the balance terms to the formula."


def note_confounded_bends(fit: Fit, covariance: Array, notes: Notes) -> None:
    estimator, condition = fit.estimator, fit.system.terms[0].condition
    if estimator.dose is None or estimator.family is None:
        return
    columns = estimator.dataset.designs[REGRESSORS].columns_using(estimator.dose.labels)
    if columns in ([], [estimator.dose.name]):
        return
    plain = isinstance(condition, Glm) or (
        isinstance(condition, Linear) and not condition.instrumented
    )
    if not (plain and estimator.names[0] == "Intercept"):
        notes.add(
            "A curve in the dose may still be confounded, unless powers= is its degree or more."
        )
        return
    places = [estimator.names.index(name) for name in columns]
    errors = np.sqrt(covariance.diagonal())[places]
    ratios = np.abs(_shift_on_adjusting(fit)[places]) / np.where(
        errors > 1e-9 * np.abs(fit.params).max(), errors, np.inf
    )
    text = (
        f"The curve may still be confounded: adjusting for the balance terms would move "
        f"{columns[ratios.argmax()]} by about {ratios.max():.1f} standard errors. {ADVICE}"
    )
    if ratios.max() > BEYOND_CHANCE:
        notes.warn(text, InferenceWarning)
    elif ratios.max() > NOTABLE:
        notes.add(text)


def _shift_on_adjusting(fit: Fit) -> Array:
    """One Newton step toward the model that also holds the balance terms."""
    (weight, condition), params = fit.system.terms[0], fit.system.params

    def sums(block: Block) -> Any:
        # The first regressor is the constant, so its moment is the residual.
        columns = np.hstack([block[REGRESSORS], block[TERMS]])
        rates = -condition.row_slopes(block, params).left[:, 0, 0]
        residuals = condition.values(block, params)[:, 0]
        return gram(columns, block.weight * rates, columns), (block.weight * residuals) @ columns

    products, moments = weighted_rows(fit.rows, weight, fit.system.solutions).total(sums)
    return condition.to_user @ np.linalg.lstsq(products, moments, rcond=1e-10)[0][: len(params)]
