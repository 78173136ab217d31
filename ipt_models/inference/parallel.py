"""Seeded replications, in one process or many."""

from collections.abc import Callable, Iterable
from importlib.util import find_spec
from typing import Any, TypeVar

import numpy as np

from ..errors import DataError, check_count, require

T = TypeVar("T")


def entropy_of(seed: Any) -> int:
    """One integer that fixes every replication."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    return np.random.SeedSequence().entropy if seed is None else check_count("seed", seed, 0)  # type: ignore[return-value]


def generator(entropy: int, number: int) -> np.random.Generator:
    """A replication's own stream, so that results do not depend on how work is shared out."""
    return np.random.default_rng(np.random.SeedSequence(entropy, spawn_key=(number,)))


def replicate(
    function: Callable[[int], T], count: int, n_jobs: int, progress: bool | None, label: str
) -> list[T]:
    """`function` of 0, 1, …, in order. With `progress` None, a bar shows only on a terminal."""

    if isinstance(n_jobs, bool) or not hasattr(n_jobs, "__index__") or not n_jobs:
        raise DataError(
            f"n_jobs must be a number of processes, or -1 for every core, not {n_jobs!r}."
        )

    def run(numbers: range) -> list[T]:
        return [function(number) for number in numbers]

    length = max(1, count // (100 if n_jobs == 1 else 40))
    batches = [range(start, min(start + length, count)) for start in range(0, count, length)]
    finished: Iterable[list[T]] = map(run, batches)
    if n_jobs != 1:
        joblib = require("joblib", "parallel", "n_jobs")
        try:
            pool = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
        except ValueError:
            # The multiprocessing backend neither streams its results nor pickles closures.
            pool, run = joblib.Parallel(n_jobs=n_jobs), joblib.wrap_non_picklable_objects(run)
        finished = pool(joblib.delayed(run)(batch) for batch in batches)
    if progress is False or (progress is None and find_spec("tqdm") is None):
        return [result for batch in finished for result in batch]
    results: list[T] = []
    bar = require("tqdm", "parallel", "progress=True").tqdm
    with bar(total=count, desc=label, disable=False if progress else None) as shown:
        for batch in finished:
            results += batch
            shown.update(len(batch))
    return results
