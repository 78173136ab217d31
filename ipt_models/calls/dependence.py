"""Reads the clusters and strata of `cov_kwds`, and puts their labels on the rows."""

from dataclasses import replace

from ..blocks.rows import Rows
from ..data.labels import STRATUM, Labels, cluster_ways, per_sample
from ..data.samples import Sample
from ..errors import DataError
from ..estimation.options import FitOptions
from ..inference.dependence import Dependence
from ..notes import Notes
from .arguments import ColumnLike


def given_labels(options: FitOptions, samples: list[Sample]) -> dict[str, list[ColumnLike]]:
    """For each way of clustering and for the strata, each sample's labels."""
    groups, strata = options.cov_kwds.get("groups"), options.cov_kwds.get("strata")
    if options.covariance.needs_labels and groups is None and strata is None:
        raise DataError(f'cov_type="{options.cov_type}" needs cov_kwds={{"groups": ...}}.')
    ways = [] if groups is None else cluster_ways(groups, samples)
    labels = {f"cluster {number}": way for number, way in enumerate(ways)}
    if strata is not None:
        if len(ways) > 1:
            raise DataError("strata cannot be combined with two-way clusters.")
        labels[STRATUM] = per_sample("strata", strata, samples)
    return labels


def labelled_rows(
    rows: Rows, labels: Labels | None, options: FitOptions, notes: Notes, whole_design: bool
) -> tuple[Rows, Dependence]:
    correction = bool(options.cov_kwds.get("use_correction", True))
    dependence = Dependence(hc1=options.covariance.counts_parameters, correction=correction)
    if labels is None:
        return rows, dependence
    clusters = tuple(key for key in labels.given if key != STRATUM)
    dependence = replace(dependence, clusters=clusters, name=labels.name)
    if STRATUM in labels.given:
        sizes = labels.design_sizes(next(iter(clusters), None), notes) if whole_design else None
        dependence = replace(dependence, stratum=STRATUM, design_sizes=sizes)
    return labels.attach(rows), dependence
