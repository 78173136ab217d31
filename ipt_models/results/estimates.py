"""What `fit` computes at once: the estimates, their covariance, and how they were got."""

from dataclasses import dataclass, replace

import numpy as np

from ..blocks.block import Array
from ..diagnostics.reliability import effective_clusters, too_few_units
from ..estimation.fit import Fit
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
    # The count for each way of clustering, and each arm's effective number.
    clusters: list[int]
    effective_clusters: dict[str, float]
    strata: int
    # The design's degrees of freedom, and each coefficient's own; None where there are none.
    df: int | None
    df_params: Array | None
    has_residuals: bool
    notes: list[str]
    degree: int | None
    criterion: dict[int, float]
    passes: int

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
        return cls(
            params=fit.params,
            covariance=covariance.matrix,
            options=fit.options if covariance.df_each is None else replace(fit.options, use_t=True),
            method=estimator.weighting.method.title,
            nobs=estimator.problem.n_rows,
            clusters=[int(count) for count in covariance.clusters],
            effective_clusters=clusters,
            strata=covariance.strata,
            df=covariance.df,
            df_params=covariance.df_each,
            has_residuals=has_residuals(estimator),
            notes=list(notes),
            degree=estimator.degree,
            criterion=estimator.criterion,
            passes=estimator.dataset.source.passes - other_passes,
        )

    def without_rows(self) -> "Estimates":
        """`cov_kwds` may hold a label for each row."""
        return replace(self, options=replace(self.options, cov_kwds={}))
