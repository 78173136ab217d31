"""What `fit` computes at once: the estimates, their covariance, and how they were got."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..blocks.block import Array
from ..diagnostics.bends import note_confounded_bends
from ..diagnostics.reliability import effective_clusters, too_few_units
from ..diagnostics.rounding import without_rounding
from ..estimation.fit import Fit
from ..estimation.joint import Joint
from ..estimation.options import FitOptions
from ..inference.dependence import Covariance
from ..notes import InferenceWarning, Notes
from .figures import has_residuals


@dataclass(frozen=True)
class Estimates:
    params: Array
    covariance: Array
    options: FitOptions
    # The method's title.
    method: str
    nobs: int
    # The count for each way of clustering.
    clusters: list[int]
    strata: int
    # The design's degrees of freedom, and each coefficient's own; None where there are none.
    df: int | None
    df_params: Array | None
    notes: list[str]
    # By arm.
    effective_clusters: dict[str, float] = field(default_factory=dict)
    has_residuals: bool = False
    degree: int | None = None
    criterion: dict[int, float] = field(default_factory=dict)
    passes: int = 0

    @classmethod
    def of(cls, fit: Fit, notes: Notes, other_passes: int) -> "Estimates":
        """Warns of whatever makes the errors doubtful."""
        estimator = fit.estimator
        covariance = fit.covariance() if estimator.names else Covariance(np.zeros((0, 0)))
        clusters, thin = effective_clusters(fit)
        for doubt in (
            *too_few_units(fit, clusters, thin),
            *covariance.doubts,
            *fit.system.terms[0].condition.doubts,
        ):
            notes.warn(doubt, InferenceWarning)
        note_confounded_bends(fit, covariance.matrix, notes)
        params = without_rounding(fit, covariance.matrix, notes)
        return cls._of(
            fit,
            covariance,
            notes,
            params=params,
            method=estimator.weighting.method.title,
            nobs=estimator.problem.n_rows,
            effective_clusters=clusters,
            has_residuals=has_residuals(estimator),
            degree=estimator.degree,
            criterion=estimator.criterion,
            passes=estimator.dataset.source.passes - other_passes,
        )

    @classmethod
    def of_joint(cls, joint: Joint, method: str, notes: Notes) -> "Estimates":
        covariance = joint.covariance()
        for doubt in covariance.doubts:
            notes.warn(doubt, InferenceWarning)
        return cls._of(
            joint,
            covariance,
            notes,
            params=joint.params,
            method=method,
            nobs=joint.base.estimator.problem.n_rows,
        )

    @classmethod
    def _of(
        cls, solved: Fit | Joint, covariance: Covariance, notes: Notes, **rest: Any
    ) -> "Estimates":
        options = solved.options
        return cls(
            covariance=covariance.matrix,
            options=options if covariance.df_each is None else replace(options, use_t=True),
            clusters=[int(count) for count in covariance.clusters],
            strata=covariance.strata,
            df=covariance.df,
            df_params=covariance.df_each,
            notes=list(notes),
            **rest,
        )

    def without_rows(self) -> "Estimates":
        """`cov_kwds` may hold a label for each row."""
        return replace(self, options=replace(self.options, cov_kwds={}))
