"""Rerun the papers' Monte Carlo studies: python -m ipt_models.simulation --help."""

import argparse
from collections.abc import Sequence

from .published import PUBLISHED_REPS, STUDIES, rerun


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m ipt_models.simulation", description=__doc__)
    parser.add_argument("--study", choices=list(STUDIES), action="append", help="default: all")
    parser.add_argument("--reps", type=int, default=PUBLISHED_REPS)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1, help="default: one for each core")
    options = parser.parse_args(arguments)
    for study in options.study or STUDIES:
        table = rerun(study, options.reps, options.seed, n_jobs=options.jobs)
        print(f"\n{study}: {options.reps:,} replications of 1,000 rows")
        print(table.to_string(float_format="{:.4f}".format, formatters={"z": "{:.1f}".format}))
        print(
            f"{(table.z.abs() <= 3).sum()} of {len(table)} figures are within 3 simulation errors."
        )


if __name__ == "__main__":
    main()
