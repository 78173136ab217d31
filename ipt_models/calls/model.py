"""The model that every public function returns."""

from collections.abc import Mapping
from copy import copy
from dataclasses import fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from ..blocks.block import Array, Frame, Part
from ..data.frames import is_dask
from ..data.labels import Labels
from ..data.layout import gap_error
from ..data.scope import Scope
from ..errors import DataError, check_keywords
from ..estimation.estimator import Estimator
from ..estimation.fit import Fit
from ..estimation.options import FitOptions
from ..moments.linear import EXPOSURE, OFFSET, OUTCOME, REGRESSORS
from ..notes import Notes, quietly
from ..results.estimates import Estimates
from ..results.figures import Figures, Solved
from ..results.predictor import LOST, Predictor
from ..results.statsmodels_wrapper import Results
from .call import Call
from .dependence import given_labels, labelled_rows
from .idle import idle_options
from .metadata import ModelData
from .outcome_swap import with_outcome
from .questions import QUESTIONS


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
    call: Call | None
    predictor: Predictor | None

    @classmethod
    def of(cls, call: Call) -> Self:
        model = cls.__new__(cls)
        model._adopt(call)
        return model

    @classmethod
    def _again(cls, call: Call) -> Self:
        with quietly():
            return cls.of(call)

    def _adopt(self, call: Call) -> None:
        estimator = self.estimator = QUESTIONS[call.function].pose(call)
        dataset, predictor, outcome = (
            estimator.dataset,
            None,
            "moments" if estimator.names else "none",
        )
        estimator.passes = dataset.source.passes
        if estimator.family is not None:
            given = dataset.inputs[REGRESSORS]
            predictor = Predictor(
                dataset.designs[REGRESSORS],
                estimator.family,
                {
                    key: call[key] if isinstance(call[key], str) else ""
                    for key in (OFFSET, EXPOSURE)
                    if key in dataset.designs
                },
                from_arrays=isinstance(call.formula, tuple),
                rows=dataset.rows_in_each[[*given.optional, *given.required][0]],
            )
            outcome = (
                " + ".join(dataset.designs[OUTCOME].factors)
                if estimator.family.shows_outcome
                else "case"
            )
        text = call.formula if isinstance(call.formula, str) else None
        self.outline(call, text, outcome, estimator.names, predictor)

    def outline(
        self,
        call: Call | None,
        formula: str | None,
        outcome: str,
        names: list[str],
        predictor: Predictor | None,
    ) -> None:
        """Set all that results need of their model, none of which needs the data."""
        self.call, self.formula, self.predictor = call, formula, predictor
        self.data = ModelData(
            outcome, list(names), predictor, self._rows_of_the_model if call else None
        )
        self.k_constant = int("Intercept" in names or "const" in names)

    @cached_property
    def estimator(self) -> Estimator:
        """Set by `of`; only a loaded model comes here, to read its data again."""
        if self.call is None:
            raise DataError("The model's data were removed. Build it again from the data.")
        if any(
            part is LOST
            for part in (
                self.call.formula,
                *self.call.arguments.values(),
                *self.call.scope.used.values(),
            )
        ):
            raise DataError(
                "This needs to refit the model, which uses a function that could not be saved or "
                "found. Define such functions at the top level of a module, or fit the model again."
            )
        with quietly():
            return QUESTIONS[self.call.function].pose(self.call)

    @property
    def _frames(self) -> Mapping[str, Frame]:
        """The tables of the call, by sample."""
        return self.call.frames if self.call else {}

    @property
    def _can_be_saved_whole(self) -> bool:
        return self.call is not None and not any(map(is_dask, self.call.frames.values()))

    def _rows_of_the_model(self) -> Frame:
        """The user's table, less the rows outside `subset` and `domain`."""
        assert self.call is not None
        names = list(self.call.frames)
        number = names.index("auxiliary") if "auxiliary" in names else 0
        frame = self.call.frames[names[number]]
        if frame is None or (self.call["subset"] is None and self.call["domain"] is None):
            return frame
        table = self.estimator.dataset
        frame = table.samples[number].frame[list(frame.columns)]
        if not table.source.in_memory:
            return frame
        inside = table.layout.inside(Part(number, table.samples[number].frame))
        return frame if inside is None else frame[inside]

    def _with_outcome(
        self, fit: Fit, formula: Any, data: Any, options: Mapping[str, Any], scope: Scope
    ) -> Self:
        """For `Results.with_outcome`, which cannot import what builds a model."""
        assert self.call is not None
        return self.of(with_outcome(self.call, fit, formula, data, options, scope))

    def without_data(self, rows: int) -> Self:
        bare = copy(self)
        bare.__dict__.pop("estimator", None)
        predictor = self.predictor and self.predictor.without_rows(rows)
        bare.outline(None, self.formula, self.endog_names, self.exog_names, predictor)
        return bare

    def __reduce__(self) -> tuple[Any, ...]:
        # What was prepared holds closures, so a copy in another process reads the data again.
        if self.call is None:
            raise DataError("The model's data were removed, so only its results can be pickled.")
        return self._again, (self.call,)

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
        cov_type : {"HC0", "HC1", "cluster", "HC2", "HC3", "small_sample", "jackknife", "replicate"}
            We recommend ``"small_sample"``; the default reproduces published figures. See
            :doc:`/how_to/inference`.
        cov_kwds : dict, optional
            ``groups``: cluster labels as a column name, Series or array, or a list of two for
            two-way clusters; for any type but HC0 and HC1. ``strata``: the strata of a survey.
            ``use_correction``: whether to apply the usual factor for clusters or strata (default
            True). ``fpc`` and ``lonely``: a survey's finite population, and the rule for a stratum
            of one unit. ``weights`` and ``scale``: replicate weights. ``mse``, ``n_jobs`` and
            ``progress``: for them and the jackknife. See :doc:`/how_to/surveys`.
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
        check_keywords("fit()", unknown, [each.name for each in fields(FitOptions)])
        if isinstance(cov_type, str) and cov_type.lower().startswith("hc"):
            cov_type = cov_type.upper()
        options = FitOptions(
            cov_type, dict(cov_kwds or {}), bool(use_t), variance, overidentified, maxiter, tol
        )
        return self._solve(options)

    def _solve(self, options: FitOptions) -> Results:
        other_passes = self.estimator.dataset.source.passes - self.estimator.passes
        model, fit = self._fitted(options, notes := Notes())
        model._warn_of_idle_options(fit, notes)
        return Results(
            model, Estimates.of(fit, notes, other_passes * (model is self)), Figures(fit)
        )

    def _warn_of_idle_options(self, fit: Fit, notes: Notes) -> None:
        assert self.call is not None
        for text in idle_options(self.call, fit):
            notes.warn(text)

    def _solved_again(self, options: FitOptions) -> Solved:
        """For loaded results that are asked something new."""
        return self._solve(options)._figures.solved

    def _fitted(self, options: FitOptions, notes: Notes) -> tuple[Self, Fit]:
        model, labels = self._with_labels(options, notes)
        assert model.call is not None
        rows, dependence = labelled_rows(
            model.estimator, labels, options, notes, model.call.format != 1
        )
        return model, Fit.of(model.estimator, rows, options, dependence)

    def _with_labels(self, options: FitOptions, notes: Notes) -> tuple[Self, Labels | None]:
        """The clusters and strata; of a new model, if gaps in them drop rows."""
        if not (given := given_labels(options, self.estimator)):
            return self, None
        labels = Labels(self.estimator.dataset, given)
        if not (gaps := labels.gaps(notes)):
            return self, labels
        assert self.call is not None
        if self.call["missing"] != "drop":
            raise gap_error(gaps, "the data")
        model = self._again(replace(self.call, labels=list(given.values())))
        return model, Labels(model.estimator.dataset, given)

    def predict(
        self,
        params: Any,
        exog: Any = None,
        *,
        offset: Any = None,
        exposure: Any = None,
        which: str = "mean",
    ) -> Array:
        """The mean for each row of a design matrix, at any `params`."""
        if self.predictor is None:
            raise DataError("A model with no formula for its outcome has nothing to predict.")
        given = {OFFSET: offset, EXPOSURE: exposure}
        exog, given = self.own_rows(given) if exog is None else (exog, given)
        new = self.predictor.rows_of(exog, False, given, Scope({}))
        return self.predictor.predict(new, np.asarray(params), which)

    def own_rows(self, given: Mapping[str, Any]) -> tuple[pd.DataFrame, dict[str, Any]]:
        """The complete rows' regressors, and their offset and exposure unless others are
        `given`."""
        if self.call is None:
            raise DataError("The model's data were removed. Pass the rows to predict.")
        own = {
            key: self._complete_rows(key) if value is None else value
            for key, value in given.items()
        }
        own = {
            key: value.to_numpy() if isinstance(value, pd.DataFrame) else value
            for key, value in own.items()
        }
        return self._complete_rows(REGRESSORS), own

    def _complete_rows(self, key: str) -> Any:
        if self.call is None or (design := self.estimator.dataset.designs.get(key)) is None:
            return None
        self.estimator.rows.blocks("The design matrix")
        rows = self.estimator.dataset.rows({key: design})
        return rows.per_row(lambda block: block.arrays.get(key), design.names, None)

    @property
    def endog(self) -> Array | None:
        """The outcome of the complete rows."""
        frame = self._complete_rows(OUTCOME)
        return None if frame is None else frame.squeeze(axis=1).to_numpy()

    @property
    def exog(self) -> Array | None:
        """The design matrix of the complete rows."""
        return None if (frame := self._complete_rows(REGRESSORS)) is None else frame.to_numpy()
