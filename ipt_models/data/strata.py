"""The size of each stratum in a survey's whole design, which a subgroup's errors need."""

from typing import Any

import numpy as np
import pandas as pd

from ..errors import DataError, require
from ..notes import InferenceWarning, Notes
from .columns import clean
from .frames import is_dask
from .samples import Sample


def units_by_stratum(sample: Sample, strata: Any, units: Any, notes: Notes) -> pd.Series:
    """Counts the units, or else the rows, with those that `subset=` or their weight left out."""
    kept, whole = sample.unit if units is None else (units, units)
    pieces = [_labels(sample.copy(), strata, kept)]
    if sample.outside is not None:
        try:
            rest = _labels(Sample(sample.name, sample.whole).copy(), strata, whole, sample.outside)
            pieces.append(rest)
        except DataError:
            notes.warn(
                "The clusters or strata were given only for the subset, so units that have none of "
                "its rows are missing from the design. Give them as column names.",
                InferenceWarning,
            )
    lazy = is_dask(sample.frame)
    labels = (require("dask.dataframe", "dask", "Dask") if lazy else pd).concat(pieces)
    counts = (labels if kept is None else labels.drop_duplicates())["stratum"].value_counts()
    counts = counts.compute() if lazy else counts
    return counts[counts > 0]


def _labels(sample: Sample, strata: Any, units: Any, outside: Any = None) -> Any:
    given = {"stratum": 0 if strata is None else strata, "unit": 0 if units is None else units}
    columns = {name: sample.column(f"design {name}", value) for name, value in given.items()}
    frame = sample.frame
    if outside is not None:
        frame = frame[~frame[outside]] if is_dask(frame) else frame.take(outside)
    frame = frame[list(dict.fromkeys(columns.values()))]

    def labelled(piece: pd.DataFrame) -> pd.DataFrame:
        found = [clean(piece[label]) for label in columns.values()]
        known = ~np.any(
            [np.zeros(len(piece), bool), *(c.gaps for c in found if c.gaps is not None)], axis=0
        )
        return pd.DataFrame({name: piece[label].array[known] for name, label in columns.items()})

    return frame.map_partitions(labelled) if is_dask(frame) else labelled(frame)
