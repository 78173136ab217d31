"""The results that users hold, as statsmodels and its neighbours expect them.

marginaleffects knows a statsmodels result by the word in its class's path, hence this file's name.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodResultsWrapper
from statsmodels.iolib import summary2
from statsmodels.iolib.smpickle import load_pickle
from statsmodels.stats.contrast import ContrastResults

from ..blocks.block import Array
from ..data.scope import Scope
from ..diagnostics.reliability import widening_note
from ..errors import DataError, check_fraction
from .files import write_whole
from .first_stage import FirstStage
from .freedom import law
from .inference import Inference, chi_squared_test
from .ledger import Ledger
from .prediction import Prediction, Predictor
from .report import Grid, Report
from .summary import SecondSummary, coefficient_grid, header_grid
from .weighted import WeightedResults


class Results(WeightedResults, LikelihoodResultsWrapper):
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

    def __init__(
        self, model: Any, params: Array, covariance: Array, facts: dict[str, Any], ledger: Ledger
    ) -> None:
        self._results = Inference(model, params, covariance, facts, ledger)
        self._facts, self._ledger = facts, ledger

    def __dir__(self) -> list[str]:
        names = {*dir(self._results), *object.__dir__(self)} - {"llf"}
        return sorted(names - (set() if self._facts["has_residuals"] else {"resid"}))

    def _twin(self) -> "Results":
        """A shallow copy; `copy` would go through the saved format."""
        raw = self._results
        return Results(self.model, raw.params, raw.normalized_cov_params, self._facts, self._ledger)

    def __repr__(self) -> str:
        return f"<{self._facts['method']} results for {self.model.endog_names}; see .summary()>"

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
        if (residuals := self._per_row("resid")) is None and self._ledger.has_data:
            # Table packages test for the attribute, and would trip over None.
            raise AttributeError("resid")
        return residuals

    @property
    def first_stage(self) -> FirstStage:
        """The coefficients of the likelihoods, tilts and projections behind the weights."""
        return FirstStage(self._ledger["stages"])

    @property
    def degree(self) -> int | None:
        """The degree of the power series, if ``degree=`` was given."""
        return self._facts["degree"]

    @property
    def degree_criterion(self) -> pd.Series | None:
        """The estimated mean squared error at each degree, under imputation's ``degree="auto"``."""
        criterion = self._facts["criterion"]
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
        if isinstance(found := self._ledger[name], str):
            raise DataError(found)
        return chi_squared_test(*found)

    def predict(
        self, exog: Any = None, transform: bool = True, *, offset: Any = None, which: str = "mean"
    ) -> Any:
        """The predicted mean of each row of new data, NaN where a regressor is missing.

        Parameters
        ----------
        exog : table, optional
            The formula's variables; with ``transform=False``, the design matrix. By default,
            the fitted values are returned.
        offset : str or array_like, optional
            Needed if the model has an offset and `exog` lacks its column.
        which : {"mean", "linear"}
            The mean, or the linear index behind it.

        Examples
        --------
        >>> result = ipt("lwage ~ IQ", card, balance="educ + lwage").fit()
        >>> result.predict({"IQ": [90, 110]}).round(2).tolist()
        [6.19, 6.34]
        """
        predictor = self._predictor()
        if exog is None:
            if offset is not None:
                raise DataError("offset= applies to new data. Pass the rows to predict too.")
            if which == "mean":
                return self.fittedvalues
            exog, offset = self.model.regressors_and_offset()
            transform = False
        _, index, labels = self._index(exog, transform, offset, Scope.of_caller())
        mean = predictor.mean(index, which)
        return mean if labels is None else pd.Series(mean, index=labels)

    def get_prediction(
        self, exog: Any = None, transform: bool = True, *, offset: Any = None
    ) -> Prediction:
        """As :meth:`predict`, with standard errors and intervals for the mean.

        Examples
        --------
        >>> result = ipt("lwage ~ IQ", card, balance="educ + lwage").fit()
        >>> result.get_prediction({"IQ": [100]}).conf_int().round(2)
        array([[6.25, 6.28]])
        """
        predictor = self._predictor()
        if exog is None:
            exog, offset = self.model.regressors_and_offset()
            transform = False
        matrix, index, labels = self._index(exog, transform, offset, Scope.of_caller())
        errors = np.sqrt(((matrix @ self._results.cov_params()) * matrix).sum(axis=1).clip(0))
        return Prediction(index, errors, predictor.link, law(self._results._df(matrix)), labels)

    def _predictor(self) -> Predictor:
        if self.model.predictor is None:
            raise DataError("A model given by a moment function has nothing to predict.")
        return self.model.predictor

    def _index(
        self, exog: Any, transform: bool, offset: Any, scope: Scope
    ) -> tuple[Array, Array, Any]:
        predictor = self._predictor()
        matrix, sample = predictor.matrix(exog, transform, scope)
        index = matrix @ self._results.params + predictor.offsets(sample, len(matrix), offset)
        return matrix, index, None if sample is None else sample.frame.index

    def summary(
        self,
        yname: str | None = None,
        xname: Sequence[str] | None = None,
        title: str | None = None,
        alpha: float = 0.05,
    ) -> Report:
        """The fit as a table: print it, or call ``as_latex``, ``as_html`` or ``as_csv``.

        Examples
        --------
        >>> result = ipt("lwage ~ IQ", card, balance="educ + lwage").fit()
        >>> print(result.summary().as_csv().splitlines()[0])
        Inverse Probability Tilting Results
        """
        names = self.model.exog_names if xname is None else xname
        if len(names) != len(self.params):
            raise DataError(f"xname has {len(names)} names for {len(self.params)} coefficients.")
        table = coefficient_grid(
            names, self.params, self.bse, check_fraction("alpha", alpha), self._results._df()
        )
        return Report([self._header(yname, title), table], self._notes)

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
        return SecondSummary(report, self._header(yname, title), table, self._notes)

    @property
    def _notes(self) -> list[str]:
        notes = self._ledger["description"]["notes"] + self._facts["notes"]
        if self._facts["df_params"] is not None or (check := self._ledger["small_sample"]) is None:
            return notes
        shown = np.ptp(self._results.conf_int(), axis=1) / 2
        wider = widening_note(
            self.model.exog_names, self._results.params, shown, check["half_widths"]
        )
        return list(dict.fromkeys(notes + wider + check["doubts"]))

    def _header(self, yname: str | None, title: str | None) -> Grid:
        facts, described = self._facts, self._ledger["description"]
        left = [("Dep. Variable", yname or self.model.endog_names), *described["labels"]]
        left += [("Covariance Type", self.cov_type), ("Variance", facts["variance"])]
        right = [
            *described["counts"],
            ("Clusters", ", ".join(map(str, facts["clusters"])) or "none"),
        ]
        for arm, count in (clusters := facts["effective_clusters"]).items():
            right.append(
                (
                    "Effective clusters" if len(clusters) == 1 else f"Eff. clusters, {arm}",
                    f"{count:.1f}",
                )
            )
        right += [("Strata", str(facts["strata"]))] * bool(facts["strata"])
        right += [("Passes over the data", str(facts["passes"]))] * bool(facts["passes"])
        return header_grid(left, right, title or f"{facts['method']} Results")

    @property
    def passes(self) -> int | None:
        """How many times the estimates and their errors read a Dask DataFrame; None in memory."""
        return self._facts["passes"] or None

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
        self._ledger = Ledger(None, self._ledger.complete(per_row=False))
        self._results._ledger = self._ledger
        self._results.model = self.model.without_data(self.nobs)
        self._facts = self._facts | {"cov_kwds": {}}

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

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        # The format lives above the models that it rebuilds.
        from ..saved import record, restore

        return restore, (record(self),)
