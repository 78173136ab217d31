"""Runs estimators on many draws from a design, and summarises them with simulation errors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..blocks.block import Array
from ..errors import ConvergenceError, DataError, OverlapError, check_count, check_fraction
from ..inference.parallel import entropy_of, generator, replicate

Estimator = Callable[[Any], Any]
FIGURES = ("bias", "median_bias", "sd", "median_error", "coverage", "rmse")


@dataclass(frozen=True)
class Design:
    """A way to draw data whose true parameter is known.

    Parameters
    ----------
    draw : callable
        Takes a ``numpy.random.Generator`` and returns one data set.
    truth : float
    parameter : str
        The coefficient to read from each result.
    estimators : dict, optional
        Those that :func:`simulate` runs by default.

    Examples
    --------
    >>> def draw(random):
    ...     x = random.normal(size=200)
    ...     return {"x": x, "y": np.where(random.logistic(size=200) < x, 1 + x, np.nan)}
    >>> Design(draw, truth=1.0).parameter
    'Intercept'
    """

    draw: Callable[[np.random.Generator], Any]
    truth: float
    parameter: str = "Intercept"
    estimators: Mapping[str, Estimator] = field(default_factory=dict)


def simulate(
    design: Design,
    estimators: Mapping[str, Estimator] | None = None,
    *,
    reps: int = 1000,
    seed: Any = None,
    n_jobs: int = 1,
    progress: bool | None = None,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Run each estimator on the same `reps` data sets.

    Parameters
    ----------
    design : Design
    estimators : dict, optional
        Names, and functions of a data set that return a fitted result, an unfitted model, or a
        pair of an estimate and its standard error. By default, the design's own.
    reps, seed, n_jobs, progress
        As in :meth:`ipt_models.Results.bootstrap`.
    alpha : float
        Coverage is that of the normal interval at level 1 − alpha.

    Returns
    -------
    DataFrame
        A row for each estimator: ``bias``, ``median_bias``, ``sd``, ``median_error`` (the median
        standard error), ``coverage`` and ``rmse``, each followed by its simulation error ``_se``.
        They leave out ``failures``, the draws on which the estimator raised one of this package's
        errors or gave no finite number.

    Examples
    --------
    >>> tilting = {"IPT": lambda data: ipt("y ~ 1", data, balance="x")}
    >>> table = simulate(comparison_design(1), tilting, reps=100, seed=0)
    >>> table[["sd", "coverage", "failures"]].round(2)
                 sd  coverage  failures
    estimator
    IPT        0.01      0.92         0
    """
    chosen = dict(design.estimators if estimators is None else estimators)
    if not chosen:
        raise DataError("There are no estimators to run. Pass a dict of names and functions.")
    entropy, critical = entropy_of(seed), stats.norm.isf(check_fraction("alpha", alpha) / 2)

    def once(number: int) -> list[Any]:
        data = design.draw(generator(entropy, number))
        return [_estimate(estimator, data, design.parameter) for estimator in chosen.values()]

    outcomes = replicate(once, check_count("reps", reps, 2), n_jobs, progress, "simulation")
    table = {}
    for name, own in zip(chosen, zip(*outcomes, strict=True), strict=True):
        if all(isinstance(outcome, DataError) for outcome in own):
            # A fault in every draw is a fault in the call.
            raise own[0]
        pairs = np.array([pair for pair in own if isinstance(pair, tuple)]).reshape(-1, 2)
        estimates, errors = pairs[np.isfinite(pairs).all(axis=1)].T
        table[name] = _figures(estimates - design.truth, errors, critical)
        table[name]["failures"] = reps - len(estimates)
    return pd.DataFrame.from_dict(table, orient="index").rename_axis("estimator")


def _estimate(estimator: Estimator, data: Any, parameter: str) -> tuple[float, float] | Exception:
    try:
        found = estimator(data)
        found = found.fit() if hasattr(found, "fit") else found
    except (ConvergenceError, DataError, OverlapError) as error:
        return error.with_traceback(None)
    if hasattr(found, "bse"):
        return float(found.params[parameter]), float(found.bse[parameter])
    estimate, spread = found
    return float(estimate), float(spread)


def _figures(misses: Array, errors: Array, critical: float) -> dict[str, float]:
    if len(misses) < 2:
        pairs = [(np.nan, np.nan)] * len(FIGURES)
    else:
        pairs = [
            _mean(misses),
            _median(misses),
            _root((misses - misses.mean()) ** 2 * len(misses) / (len(misses) - 1)),
            _median(errors),
            _mean(np.abs(misses) <= critical * errors),
            _root(misses**2),
        ]
    return {
        name + suffix: float(value)
        for name, pair in zip(FIGURES, pairs, strict=True)
        for suffix, value in zip(("", "_se"), pair, strict=True)
    }


def _mean(values: Array) -> tuple[float, float]:
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def _root(squares: Array) -> tuple[float, float]:
    mean, error = _mean(squares)
    return np.sqrt(mean), error / (2 * np.sqrt(mean)) if mean else 0.0


def _median(values: Array) -> tuple[float, float]:
    """The error comes from the order statistics two binomial errors either side."""
    reach = min(1 / np.sqrt(len(values)), 0.5)
    low, middle, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach])
    return middle, (high - low) / 4
