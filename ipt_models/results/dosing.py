"""What results offer about a continuous treatment: the mean outcome at each dose."""

from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from ..blocks.block import Array, Part
from ..data.columns import count, numbers
from ..data.scope import Scope
from ..diagnostics.curves import plot_curve
from ..diagnostics.distributions import as_points
from ..errors import DataError, check_fraction, listing
from ..estimation.fit import Fit
from ..inference.bands import simultaneous_reach
from ..moments.linear import REGRESSORS
from ..notes import InputWarning, warn
from .figures import Figures
from .freedom import law
from .hypotheses import RawResults
from .standardised import mean_predictions, refuse_if_tangled, require_means

POINTS = 41
# By default the curve spans the doses less this share at each end, where few rows support it.
TAIL = 0.01


class DoseResults:
    _results: RawResults
    _figures: Figures

    def curve(self, doses: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The mean outcome if everyone had each dose, from :func:`dose_response`.

        Other regressors are averaged over. Intervals are formed on the scale of the link.

        Parameters
        ----------
        doses : array_like, optional
            In the units of the dose's column. By default, 41 from its 1st to its 99th percentile.
        alpha : float

        Returns
        -------
        DataFrame
            A row for each dose: ``estimate``, ``se``, the pointwise limits ``lower`` and ``upper``,
            and ``band_lower`` and ``band_upper``, which cover all these doses at once.

        Examples
        --------
        >>> result = dose_response("lwage ~ educ", card, balance="black + south + age").fit()
        >>> result.curve([12, 16])[["estimate", "se"]].round(3)
              estimate     se
        educ
        12.0     6.223  0.009
        16.0     6.383  0.011
        """
        fit, alpha = self._figures.fit, check_fraction("alpha", alpha)
        variable, sample = _dose_column(fit)
        seen = sample[variable].to_numpy(float)
        _warn_if_tied_to(variable, sample)
        low, high = np.quantile(seen, [TAIL, 1 - TAIL])
        doses = np.linspace(low, high, POINTS) if doses is None else as_points("doses", doses)
        if len(beyond := doses[(doses < seen.min()) | (doses > seen.max())]):
            warn(
                f"The doses {listing(beyond, show='{:g}'.format)} are outside those seen, "
                f"{seen.min():g} to {seen.max():g}, so the curve there rests on the formula alone.",
                InputWarning,
            )
        try:
            means, covariance, df = self._means_at(fit, variable, doses)
        except DataError as error:
            if not len(beyond):
                raise
            raise DataError(
                f"The formula has no value at the doses outside {seen.min():g} to {seen.max():g}. "
                f"A spline bs() ends with the data, and cr() goes on as a line. {error}"
            ) from None
        link = self._results.model.predictor.family.link or links.Identity()
        errors = np.sqrt(covariance.diagonal().clip(0))
        table = {"estimate": means, "se": errors}
        reaches = {
            "": law(df).isf(alpha / 2) * errors,
            "band_": simultaneous_reach(covariance, df, alpha),
        }
        for name, reach in reaches.items():
            ends = [
                link.inverse(link(means) + sign * reach * link.deriv(means)) for sign in (-1, 1)
            ]
            table |= {f"{name}lower": ends[0], f"{name}upper": ends[1]}
        return pd.DataFrame(table, pd.Index(doses, name=variable))

    def _means_at(self, fit: Fit, variable: str, doses: Array) -> tuple[Array, Array, Any]:
        """With their covariance and degrees of freedom."""
        raw, predictor = self._results, self._results.model.predictor
        if predictor.design.labels != [variable] or predictor.offsets:
            system = mean_predictions(fit, variable, doses.tolist())
            covariance = fit.covariance(system, np.eye(len(system.params))[-len(doses) :])
            return system.params[-len(doses) :], covariance.matrix, fit.df(covariance)
        matrix, family = predictor.matrix({variable: doses}, True, Scope({}))[0], predictor.family
        indexes = matrix @ raw.params[:, None]
        gradient = family.rates(indexes, raw.params)[:, 0] * matrix
        return (
            family.means(indexes, raw.params)[:, 0],
            gradient @ raw.cov_params() @ gradient.T,
            raw._df(matrix),
        )

    def _plot_curve(self, alpha: float, ax: Any) -> Any:
        table = self.curve(alpha=alpha)
        variable, sample = _dose_column(self._figures.fit)
        doses = sample[variable].to_numpy(float)
        return plot_curve(table, doses, self._results.model.endog_names, alpha, ax)


def _dose_column(fit: Fit) -> tuple[str, pd.DataFrame]:
    """Its name; and the regressors' columns in a sample of the fitted rows, with its extremes."""
    dose, dataset = fit.estimator.dose, fit.estimator.dataset
    if dose is None:
        raise DataError("curve() is for dose_response(). For a treatment's levels, see margins().")
    design = require_means(fit, "curve()")
    if len(dose.labels) != 1 or dose.labels[0] not in design.labels:
        raise DataError(
            f"curve() needs the dose to be one column that the formula uses, unlike {dose.name!r}."
        )
    [label], stride = dose.labels, dataset.used // 200_000 + 1
    refuse_if_tangled(design, label)
    select = dataset.layout.selector(dataset.inputs[REGRESSORS])

    def look(part: Part) -> list[pd.DataFrame]:
        if not count(part, rows := select(part).needed):
            return []
        places = np.arange(len(part.frame)) if rows is None else np.flatnonzero(rows)
        values = numbers(part, label, rows)[places]
        chosen = np.union1d(np.arange(0, len(places), stride), [values.argmin(), values.argmax()])
        return [part.frame[design.labels].iloc[places[chosen]].assign(**{label: values[chosen]})]

    return label, pd.concat(dataset.source.total(look, dataset.columns), ignore_index=True)


def _warn_if_tied_to(dose: str, sample: pd.DataFrame) -> None:
    """A column such as a square, made beforehand, stays as it is when the dose is set."""
    ordered = sample.sort_values(dose)
    repeats = (ordered[dose].diff() == 0).to_numpy()[1:]
    for label in sample.columns.drop(dose):
        ranks = pd.factorize(ordered[label], sort=True)[0]
        moves = np.sign(np.diff(ranks))
        turns = np.count_nonzero(np.diff(moves[moves != 0]))
        fixed = moves.any() and not moves[repeats].any()
        if fixed and (repeats.sum() > 20 or turns < len(sample) / 20):
            warn(
                f"{label!r} looks like a function of {dose!r}, but the curve holds it fixed. "
                f"Write it in the formula, as in I({dose}**2).",
                InputWarning,
            )
