"""The results of several fits, with one covariance."""

from typing import ClassVar

from .statsmodels_wrapper import Results
from .undefined import UNDEFINED

OF_ONE_FIT = (
    "balance_table", "cdf", "confounding_bounds", "curve", "ess", "expansion_weights",
    "first_stage", "fittedvalues", "get_margeff", "get_prediction", "higher_order_bias", "j_test",
    "margins", "patterns", "plot", "plot_balance", "plot_distribution", "plot_overlap",
    "plot_survival", "plot_weights", "predict", "propensity", "quantiles", "resid",
    "restricted_mean", "sensitivity", "survival", "survival_quantiles", "tilt_test", "totals",
    "weights", "weights_summary", "with_outcome",
)  # fmt: skip


def of_one_fit(advice: str, *kept: str) -> dict[str, str]:
    """UNDEFINED, and the reason for each thing that only a single fit has."""
    reason = "{} describes a single fit, and these results combine several. " + advice
    return UNDEFINED | {name: reason.format(name) for name in OF_ONE_FIT if name not in kept}


class JointResults(Results):
    """From :func:`joint`.

    They have the estimates, tests, intervals and summaries of any :class:`Results`, with
    ``influence``, ``bootstrap`` and ``save``. What describes a single fit is asked of that fit.

    Examples
    --------
    >>> fits = {f.__name__: f("IQ ~ 1", card, balance="educ").fit() for f in (ipt, ipw)}
    >>> joint(fits).params.index.tolist()
    ['ipt:Intercept', 'ipw:Intercept']
    """

    _undefined: ClassVar[dict[str, str]] = of_one_fit("Ask the results that were joined.")

    def __repr__(self) -> str:
        return f"<Joint results for {self.model.endog_names}; see .summary()>"
