"""Reads `cov_type` and `cov_kwds`."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..data.labels import STRATUM, cluster_ways, per_sample
from ..data.samples import Sample
from ..errors import DataError, check_choice
from ..estimation.covariances import COVARIANCES, CovarianceType
from ..inference.dependence import Dependence


def read_dependence(
    kind: CovarianceType, cov_kwds: Mapping[str, Any], samples: Sequence[Sample]
) -> tuple[dict[str, list[Any]], Dependence]:
    """The labels to attach, for each sample, and how the covariance is to use them."""
    cov_type, groups, strata = kind.name, cov_kwds.get("groups"), cov_kwds.get("strata")
    for key, value in cov_kwds.items():
        check_choice("cov_kwds key", key, ("groups", "strata", "use_correction", "n_jobs"))
        if key not in kind.keywords and value is not None:
            takers = [repr(name) for name, each in COVARIANCES.items() if key in each.keywords]
            raise DataError(
                f"{key} needs cov_type={' or '.join(takers)}; {cov_type} would ignore it.".replace(
                    "'", '"'
                )
            )
    if cov_type == "cluster" and groups is None and strata is None:
        raise DataError('cov_type="cluster" needs cov_kwds={"groups": ...}.')
    labels = {}
    if groups is not None:
        labels = {f"cluster {n}": way for n, way in enumerate(cluster_ways(groups, samples))}
    clusters = tuple(labels)
    if strata is not None:
        if len(clusters) > 1:
            raise DataError("strata cannot be combined with two-way clusters.")
        labels[STRATUM] = per_sample("strata", strata, samples)
    correction = bool(cov_kwds.get("use_correction", True))
    return labels, Dependence(
        clusters, None if strata is None else STRATUM, cov_type == "HC1", correction
    )
