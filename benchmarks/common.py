"""Data, clocks and the table that the benchmarks share."""

import argparse
import os
import platform
import time
import tracemalloc
from importlib.metadata import version

import numpy as np
import pandas as pd
from scipy.special import expit

MILLION = 1_000_000


def make_data(rows, terms, seed=0):
    """Returns the frame and its balance formula. `z` is a regressor seen only where d = 1."""
    random = np.random.default_rng(seed)
    columns = {f"x{j}": random.normal(size=rows) for j in range(terms)}
    index = sum(columns.values()) / np.sqrt(terms)
    d = (random.random(rows) < expit(0.8 * index)).astype(int)
    y = d + index + random.normal(size=rows)
    z = np.where(d, index + random.normal(size=rows), np.nan)
    return pd.DataFrame(columns | {"d": d, "y": y, "z": z}), " + ".join(columns)


def race(*jobs, rounds=3):
    """Each job's median seconds and last answer. They take turns, so that noise hits all alike."""
    seconds, answers = [[] for _ in jobs], [None] * len(jobs)
    for _ in range(rounds):
        for number, job in enumerate(jobs):
            start = time.perf_counter()
            answers[number] = job()
            seconds[number].append(time.perf_counter() - start)
    return np.median(seconds, axis=1), answers


def ours(function, formula, data, terms, fit=None, **options):
    def job():
        result = function(formula, data, balance=terms, **options).fit(**fit or {})
        assert result.bse.notna().all()
        return result

    return job


def peak_memory(job):
    """In MB, beyond what is already held."""
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return peak


def run(description, *parts):
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--only", choices=list(named), action="append")
    chosen = parser.parse_args().only or named
    print_machine()
    for name in chosen:
        named[name]()


def print_machine():
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "pandas", "statsmodels"))
    print(
        f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, "
        f"{packages}\n"
    )


def report(work, ours, peer, theirs, most=None, unit="s"):
    ratio = ours / theirs
    verdict = "" if most is None else f"goal {most:.3g}: {'met' if ratio <= most else 'MISSED'}"
    print(f"{work:<42}{ours:9.4g} {unit:<3}{ratio:8.3g} × {peer:<24}{verdict}", flush=True)
