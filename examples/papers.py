"""What the two replications share: the authors' NLSY79 extracts, and a side-by-side table."""

import os
import sys
from pathlib import Path

import pandas as pd

# The papers cluster by household, and give reweighted estimates no small-sample factor.
HOUSEHOLDS = {"cov_type": "cluster", "cov_kwds": {"groups": "household", "use_correction": False}}


def read(name):
    folder = os.environ.get("IPT_MODELS_DATA", Path(__file__).parents[2] / "shared" / "data")
    if not (path := Path(folder) / name).exists():
        sys.exit(
            f"{name} was not found. Set IPT_MODELS_DATA to its folder; see the manual's "
            "replication page."
        )
    return pd.read_csv(path)


def show(title, rows, note=""):
    """Each row is a column's name, a line's name, our estimate and error, and the paper's."""
    table = pd.DataFrame(
        [
            (column, line, *(f"{a:7.4f} ({b:.4f})" for a, b in pairs))
            for column, line, *pairs in rows
        ],
        columns=["", " ", "ours", "published"],
    )
    print(f"\n{title}\n{table.set_index(['', ' ']).to_string()}\n{note}".rstrip())
