"""The results that users hold, as statsmodels and its neighbours expect them.

marginaleffects knows a statsmodels result by the word in its class's path, hence this file's name.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.iolib import summary2
from statsmodels.iolib.smpickle import load_pickle
from statsmodels.stats.contrast import ContrastResults

from ..blocks.block import Array
from ..data.scope import Scope
from ..diagnostics.reliability import widening_note
from ..errors import DataError, UndefinedError, check_fraction
from ..inference.bands import simultaneous_reach
from ..moments.risk_sets import EVENT
from .assumptions import SensitiveResults
from .dosing import DoseResults
from .estimates import Estimates
from .figures import Figures
from .files import write_whole
from .first_stage import FirstStage
from .hypotheses import RawResults, chi_squared_test
from .population import PopulationResults
from .predicting import PredictingResults
from .report import Grid, Report
from .summary import SecondSummary, balance_grid, coefficient_grid, header_grid
from .surviving import SurvivalResults
from .undefined import UNDEFINED
from .weighted import WeightedResults


class Results(
    WeightedResults,
    SurvivalResults,
    DoseResults,
    SensitiveResults,
    PopulationResults,
    PredictingResults,
    LikelihoodResultsWrapper,
):
    """The results of any model in this package.

    It has what a statsmodels user expects, with the same meaning: ``params``, ``bse``,
    ``tvalues``, ``pvalues``, ``conf_int``, ``nobs``, ``df_resid``, ``t_test``, ``f_test``,
    ``wald_test``, ``wald_test_terms`` and ``t_test_pairwise``. ``nobs`` counts every row of
    positive weight, complete or not.

    Examples
    --------
    >>> result = ipt("lwage ~ black + IQ", card, balance="black*(educ + lwage)").fit()
    >>> result.params.round(3)
    Intercept    5.781
    black       -0.208
    IQ           0.005
    dtype: float64
    >>> result.nobs, result.ess.round().tolist()
    (3010, [1604.0])
    """

    _undefined: ClassVar[Mapping[str, str]] = UNDEFINED

    def __init__(self, model: Any, estimates: Estimates, figures: Figures) -> None:
        self._results = RawResults(model, estimates, figures)
        self._estimates, self._figures = estimates, figures

    def __getattribute__(self, name: str) -> Any:
        # The wrapper would pass a property's own AttributeError on to the raw results.
        if name in type(self)._undefined and not _defines(self, name):
            raise UndefinedError(self._undefined[name])
        return super().__getattribute__(name)

    def __dir__(self) -> list[str]:
        names = {*dir(self._results), *object.__dir__(self)}
        return sorted(name for name in names if name not in self._undefined or _defines(self, name))

    def _twin(self) -> Self:
        """A shallow copy; `copy` would go through the saved format."""
        return type(self)(self.model, self._estimates, self._figures)

    def __repr__(self) -> str:
        return f"<{self._estimates.method} results for {self.model.endog_names}; see .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    def cov_params(self, r_matrix: Any = None, column: Any = None, **options: Any) -> Any:
        """The covariance of ``params``, of some of them, or of linear combinations.

        Examples
        --------
        >>> result = ipt("lwage ~ IQ", card, balance="educ + lwage").fit()
        >>> result.cov_params().shape
        (2, 2)
        """
        names = self.model.exog_names
        if column is None:
            matrix = self._results.cov_params(r_matrix, **options)
            return matrix if r_matrix is not None else pd.DataFrame(matrix, names, names, copy=True)
        chosen = [names.index(c) if isinstance(c, str) else c for c in np.ravel(column).tolist()]
        table = self.cov_params(**options).iloc[chosen, chosen]
        return table if np.ndim(column) else table.iloc[0, 0]

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """Intervals for the coefficients, which cover with probability 1 − `alpha`.

        Examples
        --------
        >>> ipt("IQ ~ 1", card, balance="educ").fit("small_sample").conf_int().round(1)
                      0     1
        Intercept  ...
        """
        table = pd.DataFrame(self._results.conf_int(alpha), index=self.model.exog_names)
        return table if cols is None else table.iloc[np.atleast_1d(cols)]

    def conf_band(self, alpha: float = 0.05, cols: Any = None) -> pd.DataFrame:
        """As :meth:`conf_int`, but the intervals cover all at once with probability 1 − `alpha`.

        `cols` picks the coefficients, by name or position. The critical value is simulated from
        their correlations, with a fixed seed.

        Examples
        --------
        >>> result = ipt("lwage ~ black + IQ", card, balance="black*(educ + lwage)").fit()
        >>> result.conf_band(cols=["black", "IQ"]).round(3)
                   0      1
        black -0.260 -0.157
        IQ     0.004  0.007
        """
        cols = self.params.index[cols] if isinstance(cols, slice) else cols
        covariance = self.cov_params(column=None if cols is None else np.ravel(cols))
        params, df = self.params[covariance.index], self.df_params[covariance.index].to_numpy()
        reach = simultaneous_reach(covariance.to_numpy(), df, check_fraction("alpha", alpha))
        return pd.DataFrame({0: params - reach, 1: params + reach})

    def plot(self, *, alpha: float = 0.05, ax: Any = None) -> Any:
        """A dose's :meth:`curve`, or an event study, with pointwise and simultaneous bands; or
        :meth:`plot_survival`. Returns the Figure.

        Examples
        --------
        >>> figure = dose_response("lwage ~ educ", card, balance="black + south").fit().plot()
        """
        estimator = self._figures.fit.estimator
        if EVENT in estimator.dataset.designs:
            return self.plot_survival(alpha=alpha, ax=ax)
        if estimator.dose is not None:
            return self._plot_curve(alpha, ax)
        raise DataError(
            "plot() is for dose_response(), event_study() and event=. See plot_balance(), "
            "plot_weights(), plot_overlap() and plot_distribution()."
        )

    @property
    def df_params(self) -> pd.Series:
        """Each coefficient's degrees of freedom; infinite where its tests use the normal.

        Examples
        --------
        >>> ipt("lwage ~ IQ", card, balance="educ + lwage").fit("small_sample").df_params.round()
        Intercept    ...
        """
        df = self._results._df()
        return pd.Series(
            np.inf if df is None else df, self.model.exog_names, dtype=float, copy=True
        )

    @property
    def fittedvalues(self) -> Any:
        """The fitted mean of each complete row; None for a moment function."""
        return self._per_row("fittedvalues")

    @property
    def resid(self) -> Any:
        """The outcome less the fitted mean, for each complete row of a model that has both."""
        return self._per_row("resid")

    @property
    def rsquared(self) -> float | None:
        """For least squares, the explained share of the outcome's variance in the target."""
        return self._figures.rsquared

    @property
    def rsquared_adj(self) -> float:
        """``rsquared``, adjusted for the number of coefficients and of complete rows."""
        counts = dict(self._figures.description.counts)
        rows, slopes = int(counts.get("Complete in domain", counts["Complete rows"])), self.df_model
        return float(
            1
            - (1 - (self.rsquared or 0))
            * (rows - len(self.params) + slopes)
            / max(rows - len(self.params), 1)
        )

    @property
    def fvalue(self) -> float:
        """The Wald F statistic that all coefficients but the intercept are zero."""
        return self._overall_test()[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of ``fvalue``."""
        return self._overall_test()[1]

    def _overall_test(self) -> tuple[float, float]:
        test = self.f_test(self._results._tested())
        return float(test.fvalue), float(test.pvalue)

    def get_robustcov_results(
        self, cov_type: str = "HC1", use_t: bool | None = None, **cov_kwds: Any
    ) -> "Results":
        """The same model under another ``cov_type``, with ``cov_kwds`` as keywords.

        Examples
        --------
        >>> result = ipt("lwage ~ IQ", card, balance="educ + lwage").fit()
        >>> result.get_robustcov_results("cluster", groups="age").cov_type
        'cluster'
        """
        options = self._estimates.options
        use_t = options.use_t and not options.covariance.gives_df if use_t is None else use_t
        return self.model.fit(
            **vars(options) | {"cov_type": cov_type, "cov_kwds": cov_kwds, "use_t": use_t}
        )

    def with_outcome(self, formula: Any, *, data: Any = None, **options: Any) -> "Results":
        """The results of another outcome model, under the same design and covariance.

        The weights are not solved again, unless the model changes which rows are complete, or
        there is ``domain=``, ``degree=``, ``products=True`` or a Dask DataFrame.

        Parameters
        ----------
        formula : str or Moment
            The treatment stays what it was, wherever it stands in the formula.
        data : table, optional
            Further columns on the same index, such as outcomes that the design's table lacked.
        **options
            ``family``, ``offset``, ``exposure``, ``instruments``, ``quantile``, ``event``,
            ``ties``, ``domain``, ``observed`` and ``eval_env``, as in the model functions.
            ``domain`` and ``observed`` stay as they were unless given, and the others start afresh.
            After a survival model, pass ``event`` again, or None.

        Examples
        --------
        >>> design = att("~ black", card, balance="educ + age + south").fit()
        >>> design.with_outcome("lwage ~ black").params.round(3).tolist()
        [6.207, -0.189]
        """
        scope = Scope.of_caller(options.pop("eval_env", None))
        model = self.model._with_outcome(self._figures.fit, formula, data, options, scope)
        return model.fit(**vars(self._estimates.options))

    @property
    def first_stage(self) -> FirstStage:
        """The coefficients of the likelihoods, tilts and projections behind the weights."""
        return FirstStage(self._figures.stages)

    @property
    def degree(self) -> int | None:
        """The degree of the power series, if ``degree=`` was given."""
        return self._estimates.degree

    @property
    def degree_criterion(self) -> pd.Series | None:
        """The estimated mean squared error at each degree, under imputation's ``degree="auto"``."""
        criterion = self._estimates.criterion
        return pd.Series(criterion, name="mse").rename_axis("degree") if criterion else None

    def nonlinear_test(self, fn: Callable[[pd.Series], Any], value: Any = 0.0) -> ContrastResults:
        """Estimate a function of ``params`` by the delta method, and test that it equals `value`.

        Returns what ``t_test`` does: ``effect``, ``sd``, ``pvalue``, ``conf_int()``, ``summary()``.

        Examples
        --------
        >>> result = ipt("lwage ~ black + IQ", card, balance="black*(educ + lwage)").fit()
        >>> result.nonlinear_test(lambda params: np.exp(params["black"]) - 1).effect.round(3)
        array([-0.188])
        """
        return self._results.delta_method(fn, value)

    def j_test(self) -> ContrastResults:
        """Test the overidentifying restrictions: ``statistic``, ``pvalue`` and ``df``.

        Examples
        --------
        >>> model = ipt("lwage ~ IQ", card, instruments="nearc2 + nearc4", balance="lwage")
        >>> model.fit().j_test().df
        1
        """
        return self._test("j_test")

    def tilt_test(self) -> ContrastResults:
        """The Wald test that AST's tilts are zero, as they are if the propensity model is right.

        Examples
        --------
        >>> result = att("wage ~ black", card, balance="educ + age", method="ast").fit()
        >>> result.tilt_test().df
        3
        """
        return self._test("tilt_test")

    def _test(self, name: str) -> ContrastResults:
        if isinstance(found := getattr(self._figures, name), str):
            raise DataError(found)
        return chi_squared_test(*found)

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
        *,
        eform: bool = False,
    ) -> Report:
        """The fit as a table: print it, or call ``as_latex``, ``as_html`` or ``as_csv``.

        With `eform`, it shows exp(coef), such as odds ratios, as Stata does: the errors are by the
        delta method, the intervals are exp of the usual ones, and thresholds stay as they are.

        Examples
        --------
        >>> result = ipt("lwage ~ IQ", card, balance="educ + lwage").fit()
        >>> print(result.summary().as_csv().splitlines()[0])
        Inverse Probability Tilting Results
        """
        if not self.model.exog_names:
            grids = [self._header(yname, title), balance_grid(self._figures.balance)]
            return Report(grids, self._notes)
        names = self.model.exog_names if xname is None else xname
        if len(names) != len(self.params):
            raise DataError(f"xname has {len(names)} names for {len(self.params)} coefficients.")
        raised, heading, kept = self._exponentiated(eform)
        table = coefficient_grid(
            names,
            self.params,
            self.bse,
            check_fraction("alpha", alpha),
            self._results._df(),
            "",
            raised,
        )
        table = table._replace(header=["", heading, *table.header[2:]])
        return Report([self._header(yname, title), table], self._notes + kept)

    def _exponentiated(self, eform: bool) -> tuple[Array, str, list[str]]:
        """Which coefficients a summary raises, their column's heading, and a note of the rest."""
        predictor, raised = self.model.predictor, np.full(len(self.params), eform)
        if not eform or predictor is None:
            return raised, "exp(coef)" if eform else "coef", []
        family = predictor.family
        raised = np.isin(np.arange(len(raised)), family.positions(len(predictor.design.names)))
        kept = ["Thresholds are not exponentiated."] * (not raised.all())
        return raised, family.exponentiated or "exp(coef)", kept

    def summary2(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> summary2.Summary:
        """As :meth:`summary`, with DataFrames in its ``tables``.

        Examples
        --------
        >>> result = ipt("lwage ~ IQ", card, balance="educ + lwage").fit()
        >>> result.summary2().tables[1].index.tolist()
        ['Intercept', 'IQ']
        """
        report = self.summary(yname, xname, title, alpha)
        table = summary2.summary_params(self._results, xname=xname, alpha=alpha, use_t=self.use_t)
        if self._estimates.df_params is not None:
            table["df"] = self._estimates.df_params
        return SecondSummary(report, self._header(yname, title), table, self._notes)

    @property
    def _notes(self) -> list[str]:
        notes = self._figures.description.notes + self._estimates.notes
        if self._estimates.df_params is not None or (check := self._figures.small_sample) is None:
            return notes
        shown = np.ptp(self._results.conf_int(), axis=1) / 2
        wider = widening_note(self.model.exog_names, self._results.params, shown, check.half_widths)
        return list(dict.fromkeys(notes + wider + check.doubts))

    def _header(self, yname: str | None, title: str | None) -> Grid:
        found, described = self._estimates, self._figures.description
        left = [("Dep. Variable", yname or self.model.endog_names), *described.labels]
        left += [("Covariance Type", self.cov_type), ("Variance", found.options.variance)]
        left = left if self.model.exog_names else described.labels
        right = [*described.counts, ("Clusters", ", ".join(map(str, found.clusters)) or "none")]
        for arm, count in found.effective_clusters.items():
            alone = len(found.effective_clusters) == 1
            right.append(
                ("Effective clusters" if alone else f"Eff. clusters, {arm}", f"{count:.1f}")
            )
        right += [("Strata", str(found.strata))] * bool(found.strata)
        right += [("Passes over the data", str(found.passes))] * bool(found.passes)
        return header_grid(left, right, title or f"{found.method} Results")

    @property
    def passes(self) -> int | None:
        """How many times the estimates and their errors read a Dask DataFrame; None in memory."""
        return self._estimates.passes or None

    def _complete(self, per_row: bool) -> dict[str, Any]:
        """The figures to keep, when the fit is let go."""
        return self._figures.complete(per_row)

    def remove_data(self) -> None:
        """Let go of everything that has a value for each row. Summaries, tests and predictions
        still work; per-row attributes become None.

        Examples
        --------
        >>> result = ipt("lwage ~ IQ", card, balance="educ + lwage").fit()
        >>> result.remove_data()
        >>> result.weights is None
        True
        """
        self._figures = type(self._figures)(None, self._complete(per_row=False))
        self._results._figures = self._figures
        self._results.model = self.model.without_data(self.nobs)
        self._estimates = self._estimates.without_rows()

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Write the results to a path or an open file, as plain versioned data in a pickle.

        As in statsmodels, `remove_data` also strips these results, once they are written. If the
        write fails, an earlier file at that path stays as it was.

        Examples
        --------
        >>> import io
        >>> result = ipt("lwage ~ IQ", card, balance="educ + lwage").fit()
        >>> result.save(file := io.BytesIO())
        >>> Results.load(io.BytesIO(file.getvalue())).nobs
        3010
        """
        saved = self._twin()
        if remove_data:
            saved.remove_data()
        write_whole(saved, fname)
        if remove_data:
            self.remove_data()

    @classmethod
    def load(cls, fname: Any) -> "Results":
        """Read saved results. Like any pickle, the file must come from a source you trust."""
        return load_pickle(fname)


def _defines(results: Results, name: str) -> bool:
    """Table packages test for an attribute, and would trip over None."""
    if name in ("fvalue", "f_pvalue"):
        return results.df_model > 0
    if name in ("rsquared", "rsquared_adj"):
        return results._figures.rsquared is not None
    return (
        name == "resid"
        and type(results) is Results
        and (results._estimates.has_residuals or not results._figures.has_data)
    )
