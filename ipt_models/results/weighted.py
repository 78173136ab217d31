"""What results offer about the weights: diagnostics, distributions, the bootstrap and the bias."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from ..blocks.block import Frame
from ..data.binding import bind, bind_variable
from ..data.formula import Formula, parse_terms
from ..data.frames import is_dask
from ..data.habits import vanishing_powers
from ..data.scope import Scope
from ..diagnostics.balance import balance_table, comparison_table
from ..diagnostics.distributions import Distribution, as_points
from ..diagnostics.love import plot_balance
from ..diagnostics.plots import plot_distribution, plot_overlap, plot_weights
from ..errors import DataError, check_choice, check_count
from ..estimation.fit import Fit
from ..inference.bias import higher_order_bias
from ..notes import InputWarning, warn
from .bootstrap import Bootstrap
from .figures import Figures


class WeightedResults:
    _figures: Figures

    def _per_row(self, name: str) -> Frame | None:
        values = getattr(self._figures, name)
        return values if values is None or is_dask(values) else values.copy()

    @property
    def weights(self) -> Frame | None:
        """Each row's final weight, sampling weight included; zero if the row is incomplete.

        Each arm sums to one. The exceptions are ``normalize=False``, and IPW or Newey's AIPW when
        arms share a coefficient: there each arm keeps its own total, near one, so that a weighted
        regression still reproduces ``params``.
        """
        return self._per_row("weights")

    @property
    def propensity(self) -> Frame | None:
        """The fitted probability of being complete, treated or in the study sample.

        With several treatments, at once or in turn, it has a column for each. Under IPT each arm
        has its own tilt, and a row gets that of its own arm. Raking gives the chance of being from
        the sample, in an even mix of it and the population. Imputation and a dose have none, and
        give None.
        """
        return self._per_row("propensity")

    @property
    def influence(self) -> Frame | None:
        """Each row's influence on ``params``. Its cross-product is the HC0 covariance."""
        return self._per_row("influence")

    @property
    def ess(self) -> pd.Series:
        """Each arm's effective sample size, (Σw)²/Σw²."""
        return self._figures.weights_summary["ess"].copy()

    @property
    def patterns(self) -> pd.DataFrame:
        """A row for each step or pattern of gaps, and for an effect each arm.

        It has the incomplete ``rows`` made up for, their ``stand_ins``, and the ``terms`` and
        ``variables`` balanced. A pattern also has the variables ``missing``, which terms were
        ``kept``, and the number of rare patterns ``merged`` into it, over all arms.
        """
        return self._figures.patterns.copy()

    def weights_summary(self, *, by_step: bool = False) -> pd.DataFrame:
        """For each arm: its rows, effective size, extreme shares, and zero and negative weights.

        ``design_effect`` is Kish's, rows over effective size. The factors are final over sampling
        weights, on the scale of ``bounds=``. With `by_step`, it describes the weights as each step
        leaves them, before any stabilising.

        Examples
        --------
        >>> result = ipt("lwage ~ IQ", card, balance="educ + lwage").fit()
        >>> result.weights_summary().loc["complete", "rows"].item()
        2061
        """
        return (self._figures.step_weights if by_step else self._figures.weights_summary).copy()

    def balance_table(self, terms: str | None = None, *, layout: str = "long") -> pd.DataFrame:
        """Compare each arm with the target on every balance term.

        Parameters
        ----------
        terms : str, optional
            A right-hand formula of further terms, which were not balanced. One with gaps is
            described on the rows that have it, beside the share that lack it.
        layout : {"long", "paper"}
            ``"long"`` has a row for each arm and term: the target's mean, the arm's before and
            after weighting, differences in the target's standard deviations, and ratios to its
            variance; each arm's difference from the first (``arm_diff``), and its
            Kolmogorov–Smirnov distance from the target (``ks``). ``"paper"`` is the IPT paper's
            Table 4, with no weighting but the survey's.

        Examples
        --------
        >>> result = ipt("IQ ~ 1", card, balance="educ").fit()
        >>> result.balance_table("age").loc["complete", ["target", "before", "after"]].round(2)
              target  before  after
        term
        educ   13.26   13.92  13.26
        age    28.12   28.38  28.44
        """
        return self._balance(terms, layout, Scope.of_caller())

    def _balance(
        self, terms: str | None, layout: str, scope: Scope, distances: bool = True
    ) -> pd.DataFrame:
        if check_choice("layout", layout, ("long", "paper")) == "long" and terms is None:
            return (self._figures.full_balance if distances else self._figures.balance).copy()
        fit = self._figures.fit
        further = None
        if terms is not None:
            for doubt in vanishing_powers(str(terms)):
                warn(doubt, InputWarning)
            further = bind(parse_terms("terms", terms), fit.estimator.dataset.samples, scope)
        return (
            balance_table(fit, further, distances)
            if layout == "long"
            else comparison_table(fit, further)
        )

    def _plotted_balance(self, terms: str | None, scope: Scope) -> pd.DataFrame:
        table = self._balance(terms, "long", scope, False)
        table = pd.concat([table, self._figures.references])
        return table[~table.index.duplicated()]

    def _distribution(self, variable: str, scope: Scope, target: bool) -> Distribution:
        return _distribution(self._figures.fit, variable, scope, target)

    def cdf(
        self, variable: str, points: Any, *, target: bool = False, alpha: float | None = None
    ) -> pd.DataFrame:
        """The distribution function that each arm's weights imply, with standard errors.

        Parameters
        ----------
        variable : str
            A column, or an expression such as ``"np.exp(lwage)"``.
        points : array_like
        target : bool
            Add the target's own distribution, of a variable that every row has. Under AST this is
            the efficient estimate, the paper's eq. (7).
        alpha : float, optional
            Add intervals, ``_lower`` and ``_upper``, that cover with probability 1 − `alpha`.

        Returns
        -------
        DataFrame
            A row for each point. A column for each arm, and ``difference`` for the later of two
            arms less the earlier, each followed by its ``_se``. Under ``"small_sample"`` each
            also has ``_df``, and always its interval.

        Examples
        --------
        >>> result = att("wage ~ black", card, balance="educ + age + south").fit()
        >>> result.cdf("wage", [500]).round(3)
               control  control_se  treated  treated_se  difference  difference_se
        wage
        500.0    0.527       0.016     0.67       0.018       0.143          0.021
        """
        points = as_points("points", points)
        return _distribution(self._figures.fit, variable, Scope.of_caller(), target).cdf(
            points, alpha
        )

    def quantiles(
        self, variable: str, levels: Any, *, target: bool = False, alpha: float | None = None
    ) -> pd.DataFrame:
        """Each arm's quantiles, laid out as :meth:`cdf`. The errors use a kernel density.

        Examples
        --------
        >>> result = att("wage ~ black", card, balance="educ + age", method="ast").fit()
        >>> result.quantiles("wage", [0.25, 0.5]).difference.tolist()
        [-100.0, -115.0]
        """
        levels = as_points("levels", levels)
        return _distribution(self._figures.fit, variable, Scope.of_caller(), target).quantiles(
            levels, alpha
        )

    def bootstrap(
        self,
        reps: int = 999,
        *,
        seed: Any = None,
        scheme: str = "exponential",
        n_jobs: int = 1,
        progress: bool | None = None,
    ) -> Bootstrap:
        """Refit every stage under random weights, within the fit's clusters, strata and samples.

        Parameters
        ----------
        reps : int
        seed : int or Generator, optional
            The same seed gives the same draws for any `n_jobs`.
        scheme : {"exponential", "resample"}
            Exponential weights keep every row, so a tilt that exists seldom ceases to.
        n_jobs : int
            Processes, as in joblib; -1 uses every core.
        progress : bool, optional
            Whether to show a bar. By default it shows on a terminal.

        Examples
        --------
        >>> result = ipt("lwage ~ IQ", card, balance="educ + lwage").fit()
        >>> result.bootstrap(99, seed=0).conf_int().round(2)
                      0     1
        Intercept  5.37  5.65
        IQ         0.01  0.01
        """
        return Bootstrap(self, reps, seed, scheme, n_jobs, progress)

    def higher_order_bias(self) -> pd.Series:
        """The estimated O(1/N) bias of ``params``: the IPT paper's eq. (54), on all stages.

        Examples
        --------
        >>> result = ipt("lwage ~ IQ", card, balance="educ + lwage").fit()
        >>> (result.higher_order_bias() / result.bse).round(2).tolist()
        [0.01, -0.01]
        """
        fit = self._figures.fit
        system = fit.estimated
        if not system.terms[0].condition.smooth:
            raise DataError("The higher-order bias needs a smooth moment, and a quantile's is not.")
        if not system.terms[0].condition.row_wise:
            raise DataError(
                "The higher-order bias needs a moment of each row alone, and the Cox model's is "
                "not."
            )
        for stage in system.stages:
            stage.refuse_if_absorbing("The higher-order bias")
        if system.metric is not None:
            raise DataError(
                "The bias formula is for just-identified systems, and two-step GMM is not one. "
                'The saddle point of IPT, overidentified="saddlepoint", is.'
            )
        return pd.Series(higher_order_bias(system, fit.dependence), index=fit.estimator.names)

    def plot_balance(
        self,
        terms: str | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        threshold: float | None = 0.1,
        top: int = 70,
        ax: Any = None,
    ) -> Any:
        """A Love plot of :meth:`balance_table`'s standardised differences. Returns the Figure.

        Under a tolerance it also has each factor's reference level, which no term holds.

        Parameters
        ----------
        terms : str, optional
            Further terms, which were not balanced.
        labels : dict, optional
            What to call variables, or whole terms.
        threshold : float or None
            Where to draw the dotted lines.
        top : int
            How many to show, of the terms that were least balanced.

        Examples
        --------
        >>> result = att("wage ~ black", card, balance="educ + age", method="ast").fit()
        >>> figure = result.plot_balance("south + smsa")
        """
        return plot_balance(
            self._plotted_balance(terms, Scope.of_caller()),
            labels or {},
            threshold,
            check_count("top", top, 1),
            ax,
        )

    def plot_weights(self, *, step: str | None = None, ax: Any = None) -> Any:
        """A histogram of each arm's weights, final or as a `step` leaves them. Returns the Figure.

        Examples
        --------
        >>> result = att("wage ~ black", card, balance="educ + age", method="ast").fit()
        >>> figure = result.plot_weights()
        """
        return plot_weights(self._figures.fit, step, ax)

    def plot_overlap(self, *, step: str | None = None, ax: Any = None) -> Any:
        """A histogram of the fitted propensity in each group. Returns the Figure.

        There is a panel for each of several arms, and for each treatment of :func:`msm`. `step`
        picks one such treatment, or a level of ``by=``.

        Examples
        --------
        >>> result = att("wage ~ black", card, balance="educ + age", method="ast").fit()
        >>> figure = result.plot_overlap()
        """
        return plot_overlap(self._figures.fit, step, ax)

    def plot_distribution(
        self, variable: str, *, smoothing: float = 1.0, cumulative: bool = False, ax: Any = None
    ) -> Any:
        """A variable's density in each arm, before and after weighting, and in the target.

        A factor, or a number with at most 12 values gets bars. `smoothing` multiplies Silverman's
        bandwidth, which all curves share. `cumulative` draws distribution functions. Returns the
        Figure.

        Examples
        --------
        >>> result = att("wage ~ black", card, balance="educ + age", method="ast").fit()
        >>> figure = result.plot_distribution("educ")
        """
        distribution = _distribution(self._figures.fit, variable, Scope.of_caller(), False, True)
        return plot_distribution(distribution, smoothing, cumulative, ax)


def _distribution(
    fit: Fit, variable: str, scope: Scope, target: bool, factors: bool = False
) -> Distribution:
    """With two samples, the variable may be in either or both."""
    if not isinstance(variable, str):
        raise DataError(f"variable must be a column's name or an expression, not {variable!r}.")
    found, errors = {}, []
    for number, sample in enumerate(fit.estimator.dataset.samples):
        try:
            found[number] = bind_variable(variable, sample, scope)
        except DataError as error:
            errors.append(error)
    if not found:
        raise errors[0]
    factor = next(iter(found.values()))
    return Distribution.of(fit, Formula.of(factor), list(found), target, factors)
