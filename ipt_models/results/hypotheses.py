"""statsmodels' tests, on an estimate and its covariance."""

import re
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import (
    ContrastResults,
    MultiCompResult,
    WaldTestResults,
    t_test_multi,
)

from ..blocks.block import Array
from ..engine.differences import differentiate
from ..engine.linalg import inverse_root
from ..errors import DataError, check_choice, check_fraction
from .estimates import Estimates
from .figures import Figures
from .freedom import contrast_df, law

_CONSTANTS = ("Intercept", "const")


def chi_squared_test(statistic: float, freedom: int) -> ContrastResults:
    test = ContrastResults(
        chi2=statistic,
        statistic=statistic,
        df_denom=freedom,
        distribution="chi2",
        distargs=(freedom,),
    )
    test.df = freedom
    return test


class RawResults(LikelihoodModelResults):
    """The unwrapped results. Terms and constraints are read here, not by statsmodels, whose
    formula engine the user may have changed."""

    def __init__(self, model: Any, estimates: Estimates, figures: Figures) -> None:
        super().__init__(
            model, estimates.params, normalized_cov_params=estimates.covariance, scale=1.0
        )
        options = estimates.options
        self.nobs, self.cov_type, self.use_t = estimates.nobs, options.cov_type, options.use_t
        self.cov_kwds = {"description": f"{self.cov_type} errors, {options.variance} variance."}
        self.df_model = len(self._tested())
        self.df_resid = self.nobs - len(self.params)
        self.df_resid_inference = estimates.df or self.df_resid
        self._df_each, self._figures = estimates.df_params, figures

    def _tested(self) -> Array:
        """The contrasts that are zero if no regressor matters."""
        names, predictor = self.model.exog_names, self.model.predictor
        unit = np.eye(len(names))
        if predictor is None:
            return unit[[name.rpartition(":")[2] not in _CONSTANTS for name in names]]
        design = predictor.design
        positions = predictor.family.positions(len(design.names))
        if (full := design.factor_for_constant) is not None:
            levels = positions[slice(*design.coding.spans[full])]
            unit[levels] -= unit[levels[:1]]
            return np.delete(unit, levels[0], axis=0)
        return unit[np.sort(positions[[name not in _CONSTANTS for name in design.names]].ravel())]

    def _df(self, contrasts: Array | None = None, use_t: bool | None = None) -> Any:
        """Of each coefficient, or each row of `contrasts`; None for the normal."""
        if not (self.use_t if use_t is None else use_t):
            return None
        if self._df_each is None:
            return self.df_resid_inference
        if contrasts is None:
            return self._df_each
        return contrast_df(self._figures, self._df_each, contrasts[:, None])

    @property
    def pvalues(self) -> Array:
        with np.errstate(all="ignore"):
            return 2 * law(self._df()).sf(np.abs(self.tvalues))

    def conf_int(self, alpha: float = 0.05, cols: Any = None) -> Array:
        reach = law(self._df()).isf(check_fraction("alpha", alpha) / 2) * self.bse
        ends = np.column_stack([self.params - reach, self.params + reach])
        return ends if cols is None else ends[cols]

    def _constraint(self, given: Any) -> tuple[Array, Array]:
        try:
            names, given = _with_plain_names(self.model.exog_names, given)
            found = patsy.DesignInfo(names).linear_constraint(given)
        except (patsy.PatsyError, ValueError) as error:
            listed = ", ".join(self.model.exog_names[:20])
            raise DataError(
                f"The hypothesis cannot be read: {error}\nThe names are {listed}."
            ) from None
        return found.coefs, found.constants.ravel()

    def t_test(
        self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None
    ) -> ContrastResults:
        matrix, values = self._constraint(r_matrix)
        test = super().t_test((matrix, values), cov_p=cov_p, use_t=use_t)
        if self._df_each is None or cov_p is not None:
            return test
        return _estimates(test.effect, np.ravel(test.sd), values, self._df(matrix, use_t))

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        matrix, values = self._constraint(r_matrix)
        if invcov is None:
            # statsmodels' pseudo-inverse would drop a coefficient merely for its units.
            covariance = self.cov_params(r_matrix=matrix, cov_p=cov_p)
            units = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
            matrix, values = matrix / units[:, None], values / units
            root = inverse_root(covariance / np.outer(units, units))
            invcov = None if root is None else root.T @ root
        test = super().wald_test((matrix, values), cov_p, invcov, use_f, df_constraints, scalar)
        if self._df_each is None or cov_p is not None or test.distribution != "F":
            return test
        # Hotelling's T², as the covariance of several contrasts is itself estimated.
        [df] = contrast_df(self._figures, self._df_each, matrix[None])
        spare = max(df - test.df_num + 1, 1)
        scaled = test.fvalue * spare / (spare + test.df_num - 1)
        return ContrastResults(F=scaled, df_denom=spare, df_num=test.df_num)

    def _spans(self) -> dict[str, Array]:
        if self.model.predictor is not None:
            return self.model.predictor.spans()
        return {name: np.array([j]) for j, name in enumerate(self.model.exog_names)}

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Sequence[tuple[str, Any]] | None = None,
        combine_terms: Sequence[str] | None = None,
        scalar: bool = True,
    ) -> WaldTestResults:
        terms = {name: np.eye(len(self.params))[places] for name, places in self._spans().items()}
        tests = [(name, rows) for name, rows in terms.items() if len(rows) > skip_single]
        for part in combine_terms or ():
            tests.append((part, np.vstack([rows for name, rows in terms.items() if part in name])))
        tests += extra_constraints or ()
        results = [self.wald_test(rows, scalar=scalar) for _, rows in tests]
        table = pd.DataFrame(
            {
                "statistic": [each.statistic for each in results],
                "pvalue": [each.pvalue for each in results],
                "df_constraint": [int(r.df_num if self.use_t else r.df_denom) for r in results],
            },
            index=[name for name, _ in tests],
        )
        if self.use_t:
            table["df_denom"] = [each.df_denom for each in results]
        return WaldTestResults(None, "F" if self.use_t else "chi2", None, table=table)

    def t_test_pairwise(
        self, term_name: str, method: Any = "hs", alpha: float = 0.05, factor_labels: Any = None
    ) -> MultiCompResult:
        design = getattr(self.model.predictor, "design", None)
        factors = [name for name in self._spans() if design and name in design.levels]
        check_choice("term_name", term_name, factors)
        assert design is not None
        if len(self._spans()[term_name]) > design.contrast(term_name).shape[1]:
            raise DataError("Each level of the outcome has its own coefficients. Use t_test().")
        levels = design.levels[term_name]
        labels = levels if factor_labels is None else factor_labels
        if len(labels) != len(levels):
            raise DataError(f"factor_labels has {len(labels)} labels for {len(levels)} levels.")
        coding = design.contrast(term_name)
        pairs = list(combinations(range(len(levels)), 2))
        contrasts = np.zeros((len(pairs), len(self.params)))
        contrasts[:, self._spans()[term_name]] = [coding[j] - coding[i] for i, j in pairs]
        names = [f"{labels[j]}-{labels[i]}" for i, j in pairs]
        frame = t_test_multi(self, contrasts, method=method, alpha=alpha, contrast_names=names)
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=names,
            term_encoding_matrix=coding,
        )

    def delta_method(self, function: Callable[[Any], Any], value: Any) -> ContrastResults:
        def at(params: Array) -> Array:
            with np.errstate(all="ignore"):
                try:
                    found = function(pd.Series(params, index=self.model.exog_names))
                except KeyError as error:
                    if not isinstance(error.args[0], int):
                        raise
                    found = function(params)
            return np.ravel(np.asarray(found, dtype=float))

        effect = at(self.params)
        # A coefficient much nearer zero than its error may be a denominator.
        sizes = np.minimum(self.bse, np.maximum(np.abs(self.params), 1e-3 * self.bse))
        gradient = differentiate(at, self.params, 1e-3 * np.where(sizes > 0, sizes, 1))
        errors = np.sqrt(np.einsum("ij,jk,ik->i", gradient, self.cov_params(), gradient))
        if not (np.isfinite(effect).all() and np.isfinite(errors).all()):
            raise DataError(
                f"The function is not finite near the estimates, where it gave {effect}."
            )
        test = _estimates(effect, errors, value, self._df(gradient))
        test.df_denom = test.df_denom if self.use_t else self.df_resid_inference
        return test


def _with_plain_names(names: list[str], given: Any) -> tuple[list[str], Any]:
    """patsy would read the sign or the bracket that starts a name such as `-1~x` as arithmetic."""
    odd = {name: f"<name {j}>" for j, name in enumerate(names) if name[:1] in "-+("}
    texts = [given] if isinstance(given, str) else given
    if not (odd and isinstance(texts, list) and all(isinstance(text, str) for text in texts)):
        return names, given
    pattern = re.compile("|".join(map(re.escape, sorted(names, key=len, reverse=True))))
    plain = [pattern.sub(lambda found: odd.get(found[0], found[0]), text) for text in texts]
    return [odd.get(name, name) for name in names], plain


def _estimates(effect: Array, errors: Array, value: Any, df: Any) -> ContrastResults:
    with np.errstate(all="ignore"):
        ratios = (effect - value) / errors
    if df is None:
        return ContrastResults(statistic=ratios, distribution="norm", effect=effect, sd=errors)
    return ContrastResults(
        t=ratios, effect=effect, sd=errors, df_denom=df[0] if np.shape(df) == (1,) else df
    )
