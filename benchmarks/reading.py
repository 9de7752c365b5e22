"""Reading a long log, against pandas when it is told the layout."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.measure import duration, figure, peak_megabytes, table
from procmpc.data.step_test import read_step_test

_EUROPEAN = {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y %H:%M:%S"}


def _measure(path: Path, style: dict[str, str]) -> dict[str, str]:
    """Read a file both ways. It needs a process of its own, for the peak memory."""
    before, start = peak_megabytes(), time.process_time()
    log = read_step_test(path)
    ours, memory = time.process_time() - start, peak_megabytes() - before
    start = time.process_time()
    plain = pd.read_csv(path, index_col=0, parse_dates=bool(style), **style)
    theirs = time.process_time() - start
    np.testing.assert_array_equal(log, plain)
    return {
        "File": f"{figure(path.stat().st_size / 1e6)} MB",
        "`pandas.read_csv`, told the layout": duration(theirs),
        "`read_step_test`": f"{duration(ours)}: {figure(ours / theirs)} times as long",
        "Its peak memory beyond the libraries'": f"{figure(memory)} MB",
    }


def run(quick: bool) -> None:
    """Print the table."""
    rows = 5000 if quick else 365 * 86400 // 10
    log = pd.DataFrame(np.random.default_rng(0).normal(50, 9, (rows, 4)).round(2), None, [*"abcd"])
    layouts = {"Seconds": (log.index, {})}
    if not quick:
        stamps = pd.date_range("2024-01-01", periods=rows, freq="s")
        layouts["Timestamps and decimal commas"] = stamps, _EUROPEAN
    context, columns = multiprocessing.get_context("spawn"), {}
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool,
    ):
        path = Path(folder) / "log.csv"
        for name, (index, style) in layouts.items():
            log.set_axis(index).to_csv(path, index_label="time", **style)
            columns[name] = pool.submit(_measure, path, style).result()
    table(f"Reading {rows:,} rows of four signals: processor time", columns)
