"""Population totals: weighted means, times the population's size or its estimate."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..data.formula import Formula
from ..data.labels import STRATUM
from ..engine.condition import Condition, RowSlopes, Term
from ..engine.roots import FinalEquations, weighted_rows
from ..engine.stage import Solutions
from ..errors import DataError, listing
from ..inference.dependence import Covariance
from .fit import Fit

COUNTED = "counted"


class _Sums(Condition):
    """Its parameters are the weighted sums themselves, so `rate` times the weights totals one."""

    linear, rank = True, 1

    def __init__(self, read: Callable[[Block], Array], size: int, rate: float) -> None:
        self.read, self.rate, self.n_moments, self.to_user = read, rate, size, np.eye(size)

    def values(self, block: Block, params: Array) -> Array:
        return self.read(block)

    def slope(self, block: Block, params: Array, weight: Array) -> Array:
        return -self.rate * weight.sum() * self.to_user

    def row_slopes(self, block: Block, params: Array) -> RowSlopes:
        return RowSlopes(np.zeros((len(block), self.n_moments)), None)


def population_size(fit: Fit) -> float | str:
    """As given, or else the sampling weights' total; or why it is in doubt."""
    estimator = fit.estimator
    if estimator.size is not None:
        return estimator.size
    scales = estimator.dataset.mean_weights
    rows = weighted_rows(fit.rows, estimator.problem.whole.in_target, fit.system.solutions)
    return float(rows.total(lambda block: block.weight.sum() * scales[block.sample]))


def totals(fit: Fit, formula: Formula) -> tuple[list[str], Array, Covariance]:
    estimator, whole = fit.estimator, fit.estimator.problem.whole
    if fit.saddle is not None or fit.options.variance not in ("stacked", "known_weights"):
        raise DataError('totals() needs variance="stacked" and overidentified="gmm".')
    if isinstance(size := estimator.size, str):
        raise DataError(size)
    names, rows = _counted(fit, formula)
    count, scale = len(names) + 2, estimator.dataset.mean_weights[0]
    rate = 1 / weighted_rows(rows, fit.weight, fit.system.solutions).total(lambda b: b.weight.sum())
    # The sums of each term, of the final weights, and of the sampling weights.
    terms = [
        Term(
            estimator.weighting.weight,
            _Sums(
                lambda b: np.column_stack([b[COUNTED], np.ones(len(b)), np.zeros(len(b))]),
                count,
                rate,
            ),
        ),
        Term(
            whole.in_target,
            _Sums(lambda b: np.tile(np.eye(1, count, count - 1), (len(b), 1)), count, 0.0),
        ),
    ]

    def sums(rows: Rows, solutions: Solutions) -> Array:
        return FinalEquations(terms, rows, solutions).at(np.zeros(count), jacobian=False).moments

    def from_sums(found: Array) -> Array:
        return found[:-2] / found[-2] * (size or scale * found[-1])

    found = sums(rows, fit.system.solutions)
    estimates = from_sums(found)
    gradient = np.column_stack(
        [
            np.eye(len(names)) * (size or scale * found[-1]) / found[-2],
            -estimates / found[-2],
            estimates / found[-1] * (size is None),
        ]
    )
    if not (fit.dependence.stratum or fit.dependence.replicates or fit.options.covariance.refits):
        # A sum's influence does not average zero, so it is centred as in one stratum.
        fit = replace(fit, dependence=replace(fit.dependence, stratum=STRATUM))
        rows = rows.map(lambda block: block.holding(**{STRATUM: np.zeros(len(block), dtype=int)}))
    system = fit.with_moment(rows, terms, found)
    return (
        names,
        estimates,
        fit.covariance(system, gradient, lambda *given: from_sums(sums(*given))),
    )


def _counted(fit: Fit, formula: Formula) -> tuple[list[str], Rows]:
    """Each term on its own, so that a factor has a column for every level. Outside the domain it is
    zero."""
    rows, names = fit.rows, []
    keys: list[str] = []
    for term in filter(None, formula.terms):
        keys.append(f"{COUNTED} {len(keys)}")
        rows, design = fit.estimator.dataset.attach(rows, keys[-1], formula.only([term]), [0])
        names += design.names
    if not names:
        raise DataError('totals() needs a term, as in "income + region".')
    rows = rows.map(
        lambda b: b.holding(**{COUNTED: np.where(b.inside, np.hstack([b[key] for key in keys]), 0)})
    )
    gaps = rows.total(lambda b: np.isnan(b[COUNTED]).sum(axis=0) if b.cell.complete else None)
    if gaps.any():
        raise DataError(
            f"Up to {gaps.max():,} weighted rows lack "
            f"{listing(np.array(names)[gaps > 0].tolist())}. Put the variable in the model, so "
            "that the weights make up for its gaps."
        )
    return names, rows
