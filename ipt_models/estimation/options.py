"""The arguments of `fit`, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ..engine.stage import Settings
from ..errors import DataError, check_choice, check_count, check_fraction
from ..inference.corrections import Leverages
from .covariances import Corrected, CovarianceType, Sandwich
from .refitted import ByJackknife, ByReplicates
from .variances import VARIANCES

_DESIGN, _REFITS = ("strata", "fpc", "lonely"), ("mse", "n_jobs", "progress")
_UNCLUSTERED, _LABELS = (*_DESIGN, "use_correction"), ("groups", *_DESIGN)
COVARIANCES = {
    each.name: each
    for each in (
        Sandwich("HC0", _UNCLUSTERED),
        Sandwich("HC1", _UNCLUSTERED, counts_parameters=True),
        Sandwich("cluster", needs_labels=True),
        Corrected("HC2", _LABELS, rule=Leverages.hc2),
        Corrected("HC3", _LABELS, rule=Leverages.hc3),
        Corrected("small_sample", _LABELS, gives_df=True, rule=Leverages.small_sample),
        ByJackknife("jackknife", (*_LABELS, *_REFITS), ("stacked",)),
        ByReplicates("replicate", ("weights", "scale", "df", *_REFITS), ("stacked",)),
    )
}


@dataclass(frozen=True)
class FitOptions:
    cov_type: str = "HC0"
    cov_kwds: Mapping[str, Any] = field(default_factory=dict)
    use_t: bool = False
    variance: str = "stacked"
    overidentified: str = "gmm"
    maxiter: int = 100
    tol: float = 1e-10

    def __post_init__(self) -> None:
        check_choice("cov_type", self.cov_type, COVARIANCES)
        check_count("maxiter", self.maxiter, 0)
        check_fraction("tol", self.tol)
        check_choice("variance", self.variance, VARIANCES)
        if self.variance not in (self.covariance.variances or VARIANCES):
            raise DataError(
                f"cov_type={self.cov_type!r} does not apply to variance={self.variance!r}. "
                'Use "stacked".'
            )
        check_choice("overidentified", self.overidentified, ("gmm", "saddlepoint"))
        if self.cov_kwds.get("mse") not in (None, True, False):
            raise DataError(f"mse must be True or False, not {self.cov_kwds['mse']!r}.")
        known = dict.fromkeys(key for each in COVARIANCES.values() for key in each.keywords)
        for key, value in self.cov_kwds.items():
            check_choice("cov_kwds key", key, known)
            if key not in self.covariance.keywords and value is not None:
                takers = [f'"{name}"' for name, each in COVARIANCES.items() if key in each.keywords]
                raise DataError(
                    f"{key} needs cov_type={' or '.join(takers)}; {self.cov_type} would ignore it."
                )

    @property
    def covariance(self) -> CovarianceType:
        return COVARIANCES[self.cov_type]

    @property
    def settings(self) -> Settings:
        return Settings(int(self.maxiter), float(self.tol))

    @property
    def n_jobs(self) -> int:
        return self.cov_kwds.get("n_jobs", 1)
