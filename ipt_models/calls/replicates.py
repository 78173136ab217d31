"""Reads and checks the replicate weights of `cov_kwds`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..blocks.block import Part
from ..data.columns import numbers, read_column, refuse
from ..data.dataset import Dataset
from ..errors import DataError, check_count, listing
from ..inference.replicates import Replicates
from ..notes import Notes


def read_replicates(dataset: Dataset, keywords: Mapping[str, Any], notes: Notes) -> Replicates:
    if keywords.get("weights") is None or keywords.get("scale") is None:
        raise DataError(
            'cov_type="replicate" needs cov_kwds={"weights": columns, "scale": c}. The survey\'s '
            "guide gives c, as does the manual for the usual kinds."
        )
    if len(dataset.samples) > 1 or not dataset.source.in_memory:
        raise DataError("Replicate weights need one sample, in memory.")
    sample, given = dataset.samples[0].copy(), replicate_columns(keywords["weights"])
    labels = [sample.column(f"replicate {name}", column) for name, column in given.items()]
    part, layout = Part(0, sample.frame), dataset.layout
    used, weighted, own = layout.used(part), layout.weighted(part), layout.samples[0].weights
    columns = []
    for name, label in zip(given, labels, strict=True):
        if (gaps := read_column(part, label).gaps) is not None:
            refuse(part, gaps, used, f"The replicate weight {name!r} is missing")
        columns.append(numbers(part, label, used))
        if weighted is not None:
            refuse(
                part,
                np.abs(columns[-1]) > 0,
                ~weighted,
                f"The sampling weight is zero but {name!r} is not",
            )
    base = np.ones(len(part.frame)) if own is None else read_column(part, own).values.astype(float)
    rows = slice(None) if used is None else used
    if own in labels:
        raise DataError(f"{own!r} is the sampling weight itself, and not a replicate.")
    _check_full(
        sum(column[rows].astype(float) for column in columns) / len(columns), base[rows], notes
    )
    ratios = {
        name: column[rows].sum() / base[rows].sum()
        for name, column in zip(given, columns, strict=True)
    }
    if strays := [name for name, ratio in ratios.items() if not 1 / 3 < ratio < 3]:
        notes.warn(
            "These may not be replicate weights, as their totals are far from the sampling "
            f"weights': {listing(strays)}."
        )
    return Replicates(
        list(given),
        columns,
        base,
        _scales(keywords["scale"], list(given)),
        bool(keywords.get("mse")),
        None if keywords.get("df") is None else check_count("df", keywords["df"], 1),
    )


def replicate_columns(given: Any) -> dict[str, Any]:
    if isinstance(given, pd.DataFrame):
        pairs = [(str(name), column) for name, column in given.items()]
    elif isinstance(given, str) or not np.iterable(given):
        pairs = []
    elif isinstance(given, np.ndarray) and given.ndim == 2:
        pairs = [(f"column {number}", column) for number, column in enumerate(given.T)]
    else:
        pairs = [
            (each if isinstance(each, str) else f"column {number}", each)
            for number, each in enumerate(given)
        ]
    if len(pairs) < 2 or len(dict(pairs)) < len(pairs):
        raise DataError(
            "The replicate weights must be two or more distinct columns: a list of names, or a "
            "table."
        )
    return dict(pairs)


def _scales(given: Any, names: list[str]) -> Any:
    if isinstance(given, Mapping) or (
        isinstance(given, pd.Series) and not given.index.equals(pd.RangeIndex(len(given)))
    ):
        by_name = {str(name): value for name, value in given.items()}
        if set(by_name) != set(names):
            raise DataError(f"The labels of scale must be the replicates' own: {listing(names)}.")
        given = [by_name[name] for name in names]
    scales, count = np.asarray(given), len(names)
    if (
        scales.dtype.kind not in "iuf"
        or scales.shape not in ((), (count,))
        or not (np.isfinite(scales).all() and scales.min() >= 0 and scales.any())
    ):
        raise DataError(
            f"scale must be a positive number, or one for each of the {count} replicates."
        )
    return np.broadcast_to(scales.astype(float), count)


def _check_full(average: Any, base: Any, notes: Notes) -> None:
    advice = (
        "They must be full weights. Pass weights= to the model, and multiply factors by it first."
    )
    if not 2 / 3 < (ratio := average.sum() / base.sum()) < 1.5:
        raise DataError(
            f"The replicate weights average {ratio:.3g} times the sampling weights. {advice}"
        )
    if (average / base).std() > 2 * average.std() / average.mean() + 1e-3:
        notes.warn(
            f"The replicate weights do not follow the sampling weights from row to row. {advice}"
        )
