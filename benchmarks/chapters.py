"""Run each chapter in a kernel of its own, as Binder does, for its time and its peak memory."""

from pathlib import Path

import nbformat

from benchmarks.measure import duration, table, timed
from procmpc.course._refresh import _execute

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
_PEAK = f"""
import sys
sys.path.append({str(FOLDER.parent)!r})
from benchmarks.measure import peak_megabytes
print(peak_megabytes())
"""


def run(quick: bool) -> None:
    """Print a row for each chapter; with `quick`, for the index alone."""
    times, peaks = {}, {}
    for path in sorted(FOLDER.glob("index.ipynb" if quick else "[0-9]*.ipynb")):
        notebook = nbformat.read(path, as_version=4)
        notebook.cells.append(nbformat.v4.new_code_cell(_PEAK))
        name = path.stem.partition("_")[0]
        times[name] = duration(timed(_execute, notebook, FOLDER)[0])
        peaks[name] = f"{float(notebook.cells[-1].outputs[0].text):.0f} MB"
    table("Chapters", {"Time, with the kernel's start": times, "Peak memory": peaks})
