"""A Parquet data set four times the workers' total memory, on a cluster bound to loopback."""

import argparse
import logging
import tempfile
import threading
import time
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import psutil
from common import make_data, print_machine, report
from distributed import Client, LocalCluster

from ipt_models import att

WORKERS, TERMS, ROWS_IN_A_FILE = 2, 20, 200_000
BYTES_IN_A_ROW = 8 * (TERMS + 2)


def write(folder, number):
    frame = make_data(ROWS_IN_A_FILE, TERMS, seed=number)[0].drop(columns="z")
    frame.to_parquet(Path(folder) / f"{number:05}.parquet", compression=None, use_dictionary=False)


def watch_memory(peak, stop):
    while not stop.wait(0.05):
        peak.append(max(peak.pop(), psutil.Process().memory_info().rss))


def main(worker_bytes):
    files = -(-4 * WORKERS * worker_bytes // (BYTES_IN_A_ROW * ROWS_IN_A_FILE * 4)) * 4
    peak, stop = [0], threading.Event()
    threading.Thread(target=watch_memory, args=(peak, stop), daemon=True).start()
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.ERROR}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            n_workers=WORKERS, threads_per_worker=1, memory_limit=worker_bytes, **options
        ) as cluster,
        Client(cluster),
    ):
        dask.compute([dask.delayed(write)(folder, number) for number in range(files)])
        paths, terms = sorted(Path(folder).iterdir()), make_data(1, TERMS)[1]
        size = sum(path.stat().st_size for path in paths)
        report(
            "Parquet on disk",
            size / 1e6,
            "the workers' memory",
            WORKERS * worker_bytes / 1e6,
            unit="MB",
        )
        att("y ~ d", dd.read_parquet(paths[:WORKERS]), balance=terms).fit()
        base = None
        for count in (files // 4, files // 2, files):
            start = time.perf_counter()
            result = att("y ~ d", dd.read_parquet(paths[:count]), balance=terms).fit()
            seconds = time.perf_counter() - start
            assert np.abs(result.params.d - 1) < 4 * result.bse.d
            base = base or seconds / count
            work = f"att, {result.nobs:,} × {TERMS}, {result.passes} passes"
            report(work, seconds, "linear growth", base * count, 1.2)
    stop.set()
    report("peak memory of the client and scheduler", peak[0] / 1e6, "500 MB", 500, 1, "MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--worker-mb", type=int, default=700, help="each worker's memory limit")
    print_machine()
    main(parser.parse_args().worker_mb * 10**6)
