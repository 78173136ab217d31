"""The model that every public function returns."""

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from ..blocks.block import Array, Part
from ..blocks.rows import Rows
from ..data.labels import Labels
from ..data.layout import gap_error
from ..data.scope import Scope
from ..diagnostics.reliability import effective_clusters, too_few_units
from ..engine.stage import Settings
from ..errors import DataError, check_choice, check_count, check_fraction, check_keywords
from ..estimation.covariances import COVARIANCES, CovarianceType
from ..estimation.fit import Choices, Fit
from ..estimation.setup import Setup
from ..estimation.variances import VARIANCES
from ..inference.dependence import Dependence
from ..moments.linear import OFFSET, OUTCOME, REGRESSORS
from ..notes import InferenceWarning, Notes, quietly
from ..results.ledger import Ledger, has_residuals
from ..results.prediction import Predictor
from ..results.statsmodels_wrapper import Results
from .dependence import read_dependence
from .metadata import ModelData
from .recipe import Recipe

TITLES = {
    "ipt": "Inverse Probability Tilting",
    "ipw": "Inverse Probability Weighting",
    "aipw": "Augmented Inverse Probability Weighting",
    "impute": "Imputation",
    "ast": "Auxiliary-to-Study Tilting",
}
FIT_KEYWORDS = ("cov_type", "cov_kwds", "use_t", "variance", "overidentified", "maxiter", "tol")


class MomentModel(Model):
    """An unfitted model, whose data have been read and checked.

    Examples
    --------
    >>> model = att("lwage ~ black", card, balance="educ + age")
    >>> model.exog_names
    ['Intercept', 'black']
    >>> model.fit(cov_type="HC1").cov_type
    'HC1'
    """

    # statsmodels' constructor is not called: it would copy and scan the data again.
    recipe: Recipe | None
    predictor: Predictor | None
    _prepare: Callable[[Recipe], Setup]

    @classmethod
    def build(cls, recipe: Recipe, prepare: Callable[[Recipe], Setup]) -> Self:
        model = cls.__new__(cls)
        model._adopt(recipe, prepare)
        return model

    @classmethod
    def _rebuild(cls, recipe: Recipe, prepare: Callable[[Recipe], Setup]) -> Self:
        with quietly():
            return cls.build(recipe, prepare)

    def _adopt(self, recipe: Recipe, prepare: Callable[[Recipe], Setup]) -> None:
        self._prepare, self.setup = prepare, (setup := prepare(recipe))
        setup.passes = setup.table.source.passes
        predictor, outcome = None, "moments"
        if REGRESSORS in setup.designs:
            offset = recipe["offset"]
            predictor = Predictor(
                setup.designs[REGRESSORS],
                None if setup.family is None else setup.family.link,
                offset if isinstance(offset, str | None) else "",
                from_arrays=isinstance(recipe.formula, tuple),
                rows=setup.table.rows_in_each[setup.table.inputs[REGRESSORS].optional[0]],
            )
            [outcome] = setup.designs[OUTCOME].names
        text = recipe.formula if isinstance(recipe.formula, str) else None
        self.outline(recipe, text, outcome, setup.names, predictor)

    def outline(
        self,
        recipe: Recipe | None,
        formula: str | None,
        outcome: str,
        names: list[str],
        predictor: Predictor | None,
    ) -> None:
        """Set all that results need of their model, none of which needs the data."""
        self.recipe, self.formula, self.predictor = recipe, formula, predictor
        self.data = ModelData(
            outcome, list(names), predictor, self._rows_of_the_model if recipe else None
        )
        self.k_constant = int("Intercept" in names or "const" in names)

    @cached_property
    def setup(self) -> Setup:
        """Set by `build`; only a loaded model comes here, to read its data again."""
        if self.recipe is None:
            raise DataError("The model's data were removed. Build it again from the data.")
        with quietly():
            return self._prepare(self.recipe)

    def _rows_of_the_model(self) -> Any:
        """The user's table, less the rows outside `subset` and `domain`."""
        assert self.recipe is not None
        names = list(self.recipe.frames)
        number = names.index("auxiliary") if "auxiliary" in names else 0
        frame = self.recipe.frames[names[number]]
        if frame is None or (self.recipe["subset"] is None and self.recipe["domain"] is None):
            return frame
        table = self.setup.table
        frame = table.samples[number].frame[list(frame.columns)]
        if not table.source.in_memory:
            return frame
        inside = table.layout.inside(Part(number, table.samples[number].frame))
        return frame if inside is None else frame[inside]

    def without_data(self, rows: int) -> Self:
        bare = copy(self)
        bare.__dict__.pop("setup", None)
        predictor = self.predictor and self.predictor.without_rows(rows)
        bare.outline(None, self.formula, self.endog_names, self.exog_names, predictor)
        return bare

    def __reduce__(self) -> tuple[Any, ...]:
        # What was prepared holds closures, so a copy in another process reads the data again.
        if self.recipe is None:
            raise DataError("The model's data were removed, so only its results can be pickled.")
        return self._rebuild, (self.recipe, self._prepare)

    def __copy__(self) -> Self:
        twin = type(self).__new__(type(self))
        twin.__dict__.update(vars(self))
        return twin

    def fit(
        self,
        cov_type: str = "HC0",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool = False,
        variance: str = "stacked",
        maxiter: int = 100,
        tol: float = 1e-10,
        *,
        overidentified: str = "gmm",
        **unknown: Any,
    ) -> Results:
        """Solve for the weights and the parameters.

        Parameters
        ----------
        cov_type : {"HC0", "HC1", "cluster", "HC2", "HC3", "small_sample", "jackknife"}
            We recommend ``"small_sample"``; the default reproduces published figures. See
            :doc:`inference`.
        cov_kwds : dict, optional
            ``groups``: cluster labels as a column name, Series or array, or a list of two for
            two-way clusters; for any type but HC0 and HC1. ``strata``: the strata of a survey.
            ``use_correction``: whether to apply the usual factor for clusters or strata (default
            True). ``n_jobs``: processes for the jackknife.
        use_t : bool
            Use Student's t and F in place of the normal and chi-squared. ``"small_sample"``
            always does.
        variance : {"stacked", "fixed_projection", "plugin", "known_weights"}
            ``"stacked"`` counts every estimated stage, and is valid whenever the estimate is
            consistent. The others reproduce the literature.
        maxiter : int
            The most Newton steps for each stage and for the moment.
        tol : float
            The largest imbalance allowed, in standard deviations.
        overidentified : {"gmm", "saddlepoint"}
            The estimator when there are more moments than parameters.

        Raises
        ------
        OverlapError
            If no weights can balance an arm.
        ConvergenceError
            If any equations were left unsolved.

        Examples
        --------
        >>> model = ipt("lwage ~ IQ", card, balance="educ + lwage")
        >>> model.fit("cluster", {"groups": "age"}, use_t=True).df_resid_inference
        10
        """
        check_keywords("fit()", unknown, FIT_KEYWORDS)
        if isinstance(cov_type, str) and cov_type.upper() in COVARIANCES:
            cov_type = cov_type.upper()
        kind = COVARIANCES[check_choice("cov_type", cov_type, COVARIANCES)]
        settings = Settings(check_count("maxiter", maxiter, 0), check_fraction("tol", tol))
        check_choice("variance", variance, VARIANCES)
        if variance not in (kind.variances or VARIANCES):
            raise DataError(
                f'cov_type={cov_type!r} does not apply to variance={variance!r}. Use "stacked".'
            )
        check_choice("overidentified", overidentified, ("gmm", "saddlepoint"))
        cov_kwds = dict(cov_kwds or {})
        other_passes = self.setup.table.source.passes - self.setup.passes
        model, rows, dependence = self._labelled(kind, cov_kwds, notes := Notes())
        setup = model.setup
        n_jobs = cov_kwds.get("n_jobs", 1)
        fit = Fit.of(
            setup, rows, Choices(settings, dependence, kind, variance, overidentified, n_jobs)
        )
        covariance, clusters = fit.covariance(), effective_clusters(fit)
        use_t = use_t or covariance.df_each is not None
        for doubt in (
            *too_few_units(fit, clusters),
            *covariance.doubts,
            *fit.system.terms[0].condition.doubts,
        ):
            notes.warn(doubt, InferenceWarning)
        given = (cov_type, cov_kwds, bool(use_t), variance, overidentified, maxiter, tol)
        facts = dict(zip(FIT_KEYWORDS, given, strict=True)) | {
            "method": TITLES[setup.method.name],
            "nobs": setup.weighting.problem.n_rows,
            "clusters": [int(count) for count in covariance.clusters],
            "strata": covariance.strata,
            "freedom": covariance.df,
            "df_params": covariance.df_each,
            "effective_clusters": clusters,
            "notes": list(notes),
            "has_residuals": has_residuals(setup),
            "degree": setup.degree,
            "criterion": setup.criterion,
            "passes": setup.table.source.passes - other_passes * (model is self),
        }
        return Results(model, fit.params, covariance.matrix, facts, Ledger(fit, {}))

    def _labelled(
        self, kind: CovarianceType, cov_kwds: dict[str, Any], notes: Notes
    ) -> tuple["MomentModel", Rows, Dependence]:
        """The rows with their clusters and strata; in a new model, if gaps in those drop rows."""
        table = self.setup.table
        given, dependence = read_dependence(kind, cov_kwds, table.samples)
        if not given:
            return self, self.setup.rows, dependence
        model, labels = self, Labels(table, given)
        if gaps := labels.gaps(notes):
            assert self.recipe is not None
            if self.recipe["missing"] != "drop":
                raise gap_error(gaps, "the data")
            model = self._rebuild(replace(self.recipe, labels=list(given.values())), self._prepare)
            labels = Labels(model.setup.table, given)
        sizes = None
        if dependence.stratum is not None and getattr(self.recipe, "format", None) != 1:
            sizes = labels.design_sizes(next(iter(dependence.clusters), None), notes)
        dependence = replace(dependence, design_sizes=sizes, name=labels.name)
        return model, labels.attach(model.setup.rows), dependence

    def predict(
        self, params: Any, exog: Any = None, *, offset: Any = None, which: str = "mean"
    ) -> Array:
        """The mean for each row of a design matrix, at any `params`."""
        if self.predictor is None:
            raise DataError("A model given by a moment function has nothing to predict.")
        if exog is None:
            exog, offset = self.regressors_and_offset()
        matrix, sample = self.predictor.matrix(exog, False, Scope({}))
        offsets = self.predictor.offsets(sample, len(matrix), offset)
        return self.predictor.mean(matrix @ np.asarray(params) + offsets, which)

    def regressors_and_offset(self) -> tuple[pd.DataFrame, Array | None]:
        if self.recipe is None:
            raise DataError("The model's data were removed. Pass the rows to predict.")
        offset = self._complete_rows(OFFSET)
        return self._complete_rows(REGRESSORS), None if offset is None else offset.to_numpy()

    def _complete_rows(self, key: str) -> Any:
        if self.recipe is None or (design := self.setup.designs.get(key)) is None:
            return None
        self.setup.rows.blocks("The design matrix")
        rows = self.setup.table.rows({key: design})
        return rows.per_row(lambda block: block.arrays.get(key), design.names, None)

    @property
    def endog(self) -> Array | None:
        """The outcome of the complete rows."""
        return None if (frame := self._complete_rows(OUTCOME)) is None else frame.to_numpy()[:, 0]

    @property
    def exog(self) -> Array | None:
        """The design matrix of the complete rows."""
        return None if (frame := self._complete_rows(REGRESSORS)) is None else frame.to_numpy()
