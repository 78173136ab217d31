"""Reads the clusters and strata of `cov_kwds`, and puts their labels on the rows."""

from dataclasses import replace

import numpy as np

from ..blocks.rows import Rows
from ..data.labels import FPC, STRATUM, Labels, cluster_ways, per_sample
from ..errors import DataError, check_choice
from ..estimation.estimator import Estimator
from ..estimation.options import FitOptions
from ..inference.dependence import Dependence, products
from ..notes import InferenceWarning, Notes
from .arguments import ColumnLike
from .replicates import read_replicates

LONELY = ("raise", "certainty", "adjust", "average")


def given_labels(options: FitOptions, estimator: Estimator) -> dict[str, list[ColumnLike]]:
    """For each way of clustering and for the strata, each sample's labels."""
    samples = estimator.dataset.samples
    groups, strata = options.cov_kwds.get("groups"), options.cov_kwds.get("strata")
    fpc, lonely = options.cov_kwds.get("fpc"), options.cov_kwds.get("lonely")
    if lonely is not None and strata is None:
        raise DataError("lonely is a rule for strata, and there are none.")
    if options.covariance.needs_labels and groups is None and strata is None and fpc is None:
        raise DataError(f'cov_type="{options.cov_type}" needs cov_kwds={{"groups": ...}}.')
    ways = [] if groups is None else cluster_ways(groups, samples)
    labels = {f"cluster {number}": way for number, way in enumerate(ways)}
    # One stratum centres an influence that does not average zero.
    uncentred = any(s.known for s in estimator.weighting.stages) and not options.covariance.refits
    if strata is not None or fpc is not None or uncentred:
        if len(ways) > 1 and not (strata is None and fpc is None):
            raise DataError("strata and fpc cannot be combined with two-way clusters.")
        labels[STRATUM] = per_sample("strata", strata, samples)
    if fpc is not None:
        labels[FPC] = per_sample("fpc", fpc, samples)
    return labels


def labelled_rows(
    estimator: Estimator,
    labels: Labels | None,
    options: FitOptions,
    notes: Notes,
    whole_design: bool,
) -> tuple[Rows, Dependence]:
    correction = bool(options.cov_kwds.get("use_correction", True))
    dependence = Dependence(hc1=options.covariance.counts_parameters, correction=correction)
    rows = estimator.rows
    if "scale" in options.covariance.keywords:
        return rows, replace(
            dependence, replicates=read_replicates(estimator.dataset, options.cov_kwds, notes)
        )
    if labels is None:
        return rows, dependence
    clusters = tuple(key for key in labels.given if key not in (STRATUM, FPC))
    dependence = replace(dependence, clusters=clusters, name=labels.name)
    if STRATUM in labels.given:
        sizes = labels.design_sizes(next(iter(clusters), None), notes) if whole_design else None
        lonely = check_choice("lonely", options.cov_kwds.get("lonely") or "raise", LONELY)
        dependence = replace(dependence, stratum=STRATUM, design_sizes=sizes, lonely=lonely)
    rows = labels.attach(rows)
    if FPC in labels.given:
        dependence = replace(dependence, populations=labels.populations(rows))
        _warn_if_fpc_hides_chance(estimator, rows, dependence, notes)
    return rows, dependence


def _warn_if_fpc_hides_chance(
    estimator: Estimator, rows: Rows, dependence: Dependence, notes: Notes
) -> None:
    if not (estimator.dataset.incomplete or len(estimator.problem.arms) > 1):
        return
    units = dependence.total(
        rows, lambda block: np.zeros((len(block), 1)), products, dependence.clusters
    ).units
    assert dependence.populations is not None
    if (share := units / dependence.populations.sum()) > 0.1:
        notes.warn(
            f"The sample is {share:.0%} of the population, and fpc also shrinks the variance that "
            "comes from who responds or is treated, which even a census would have. The errors "
            "are too small for that; leave fpc out to err on the wide side.",
            InferenceWarning,
        )
