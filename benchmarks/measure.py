"""Stopwatches and tables."""

import gc
import re
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np


def timed(function: Callable[..., Any], *arguments: Any) -> tuple[float, Any]:
    """Return the seconds that one call takes, and its result. As in timeit, no GC interrupts it."""
    gc.disable()
    try:
        start = time.perf_counter()
        result = function(*arguments)
        return time.perf_counter() - start, result
    finally:
        gc.enable()


def peak_megabytes() -> float:
    """Return this process's peak memory, on Linux. That of getrusage includes the parent's."""
    status = Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 1024 if found else np.nan


def duration(seconds: float) -> str:
    """Format a time to about three digits."""
    unit, factor = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{figure(seconds * factor)} {unit}"


def figure(value: float) -> str:
    """Format a number to no more digits than a timing deserves."""
    return f"{value:.1f}" if value < 9.95 else f"{float(f'{value:.3g}'):,.0f}"


def speedup(slow: Sequence[float], fast: Sequence[float]) -> str:
    """Format the median and, in brackets, the worst of the ratios between paired times."""
    ratios = np.divide(slow, fast)
    return f"{figure(np.median(ratios))}× ({figure(ratios.min())}×)" if len(ratios) else "no case"


def table(title: str, columns: Mapping[str, Mapping[str, str]]) -> None:
    """Print a Markdown table with one column for each problem."""
    print(f"\n{title}\n\n| | {' | '.join(columns)} |\n|---|{'--:|' * len(columns)}")
    for row in dict.fromkeys(row for column in columns.values() for row in column):
        cells = (column.get(row, "–") for column in columns.values())
        print(f"| {row} | {' | '.join(cells)} |", flush=True)
