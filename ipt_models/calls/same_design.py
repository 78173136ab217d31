"""Checks that two fits have the same kind of covariance, and the same clusters and strata."""

import numpy as np
import pandas as pd

from ..blocks.block import Array
from ..blocks.sums import label_codes
from ..data.labels import STRATUM
from ..errors import DataError, listing
from ..estimation.fit import Fit
from ..estimation.members import ByRow

ADVICE = "Fit them with the same cov_type and cov_kwds."


def check_options(pair: str, first: Fit, second: Fit) -> None:
    if first.options.cov_type != second.options.cov_type:
        raise DataError(
            f"{pair} have {first.options.cov_type} and {second.options.cov_type} errors. {ADVICE}"
        )
    if first.options.use_t != second.options.use_t and not first.options.covariance.gives_df:
        raise DataError(f"Only one of {pair} has use_t=True. Give both the same.")
    a, b = first.dependence, second.dependence
    agree = {
        "groups": len(a.clusters) == len(b.clusters),
        "use_correction": a.correction == b.correction,
        "lonely": a.lonely == b.lonely,
        "fpc": (a.populations is None) == (b.populations is None),
        "mse": bool(first.options.cov_kwds.get("mse")) == bool(second.options.cov_kwds.get("mse")),
    }
    if a.replicates and b.replicates:
        agree["scale"] = np.array_equal(a.replicates.scales, b.replicates.scales)
        agree["df"] = a.replicates.df == b.replicates.df
    if differing := [key for key, same in agree.items() if not same]:
        raise DataError(f"{pair} differ in {listing(differing)}. {ADVICE}")


def check_units(pair: str, base: Fit, other: Fit, places: ByRow) -> None:
    """`places` says where the other's rows stand among the base's."""
    ours, theirs = base.dependence, other.dependence

    def side_by_side(key: str | None, own_key: str | None) -> list[Array]:
        own = _labels(other, own_key, places)
        return [_labels(base, key).loc[own.index].to_numpy(), own.to_numpy()]

    for key, own_key in [*((key, key) for key in ours.clusters), (ours.stratum, theirs.stratum)]:
        both = side_by_side(key, own_key)
        if len({len(label_codes(each)[1]) for each in (both, both[:1], both[1:])}) > 1:
            kind = "strata" if STRATUM in (key, own_key) else "clusters"
            raise DataError(f"{pair} have different {kind}. {ADVICE}")
    if ours.populations is not None and theirs.populations is not None:
        first, second = side_by_side(STRATUM, STRATUM)
        if not np.array_equal(ours.populations.loc[first], theirs.populations.loc[second]):
            raise DataError(f"{pair} differ in 'fpc'. {ADVICE}")
    if (a := ours.replicates) and (b := theirs.replicates):
        own = _labels(other, None).index.to_numpy() // 2
        rows = places[0][own]
        if not all(
            np.allclose(x[rows] / a.base[rows], y[own] / b.base[own], rtol=1e-6)
            for x, y in zip(a.columns, b.columns, strict=True)
        ):
            raise DataError(f"{pair} differ in their replicate weights. {ADVICE}")


def _labels(fit: Fit, key: str | None, places: ByRow | None = None) -> pd.Series:
    """Each row's label, by its place; or just its sample, if there are no such labels."""
    blocks = fit.rows.blocks("joint()")
    where = [
        2 * (b.positions if places is None else places[b.sample][b.positions]) + b.sample
        for b in blocks
    ]
    labels = [np.full(len(b), b.sample) if key is None else b[key] for b in blocks]
    return pd.Series(np.concatenate(labels), np.concatenate(where))
