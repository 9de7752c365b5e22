"""Logs of plant tests."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from procmpc import _checks
from procmpc.data import _clock
from procmpc.data._elapsed import SECONDS, Clock, is_time, time_columns
from procmpc.data._table import Column, Table, read_table

_TAG = r"^(tag|tag ?name|name|variable|signal|point|item|channel|sensor|attribute)$"
_GAP = 10  # A step this many times the usual long one is a gap.


def read_step_test(
    path: Any,
    *,
    columns: Any = None,
    time: Any = None,
    time_unit: str | None = None,
    dayfirst: bool | None = None,
    timezone: Any = None,
    gaps: str = "raise",
    duplicates: str = "raise",
    **layout: Any,
) -> pd.DataFrame:
    r"""Read the log of a plant test from a CSV, TSV, text or xlsx file of up to 16 GB.

    The layout is found from the file. Where it could be read in two ways, the error names the
    argument that settles it. An argument that cannot apply to the file is refused.

    Parameters
    ----------
    path : path, open file or bytes
        A column for each signal; or rows of time, tag and value; or a time beside each signal.
    columns : list of str, optional
        The signals to keep. The default is every column of numbers.
    time : str or int, optional
        The column of times, by name or by position from zero.
    time_unit : {"ms", "s", "min", "h", "d"}, optional
        The unit of a numeric time, or of the last field in one such as 12:30. The default for a
        number is the unit in its heading, or else seconds.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    timezone : str, optional
        The clock of the dates, such as ``"Europe/Berlin"``, for a log across a clock change.
    gaps : {"raise", "keep", "hold", "interpolate"}
        What to do about a cell without a number. Any but the first also accepts a long pause
        between rows, and adds no rows for it.
    duplicates : {"raise", "first", "last", "mean"}
        What to do about rows with the same time.
    **layout
        ``sheet``, a workbook's sheet by name or position; ``header``, the line of the names counted
        from 1, or False; ``separator``; ``decimal``, ``"."`` or ``","``; and ``encoding``.

    Returns
    -------
    pandas.DataFrame
        The signals, indexed by time in seconds. Timestamps count from the earliest. Units move from
        the headings to ``attrs["units"]``, and ``attrs["ignored"]`` names the columns that hold no
        numbers. A column without a heading is called ``"column 2"`` and so on.

    Examples
    --------
    >>> log = read_step_test(b"Time (min);Flow (t/h)\n0;1,5\n0,5;2,5\n")
    >>> log["Flow"].to_dict(), log.attrs["units"]
    ({0.0: 1.5, 30.0: 2.5}, {'time': 's', 'Flow': 't/h'})
    """
    _checks.choice(gaps, _clock.GAPS, "gaps")
    _checks.choice(duplicates, _clock.DUPLICATES, "duplicates")
    if time_unit is not None:
        _checks.choice(time_unit, list(SECONDS), "time_unit")
    clock = Clock(time_unit, dayfirst, _clock.zone(timezone), duplicates)
    table = read_table(path, layout)
    wanted = [columns] if isinstance(columns, str | int) else columns
    frame, signals = _signals(table, clock, time, wanted)
    if gaps == "raise":
        _refuse_gaps(frame, signals)
    frame = _clock.fill(frame.drop(columns=0, errors="ignore"), gaps)
    frame.columns, frame.index.name = [column.name for column in signals], "time"
    frame.attrs["units"] = {"time": "s"} | {c.name: c.unit for c in signals if c.unit}
    frame.attrs["ignored"] = [c.name for c in table.columns if not c.numeric and not c.stamps]
    return frame


def _signals(
    table: Table, clock: Clock, time: Any, wanted: Any
) -> tuple[pd.DataFrame, list[Column]]:
    """Return the signals by time, and their columns. Column 0 may hold the rows' lines."""
    axes = time_columns(table, time)
    signals = [c for c in table.columns if c.numeric and c not in axes and not c.counts_rows]
    signals = [c for c in signals if not is_time(c)]
    tags = [c for c in table.columns if c.says(_TAG) and not c.numeric and len(c.text)]
    if tags and (
        values := [c for c in signals if c.says(r"^(values?|val|wert)\b") or len(signals) == 1]
    ):
        labels = table.labels(tags[0]).to_numpy()
        units = [table.labels(c).to_numpy() for c in table.columns if c.says("^(eng )?units?$")]
        seconds, signals, parts = clock.seconds(table, axes[0]), [], {}
        for tag in pd.unique(labels[~np.isnan(seconds)]):
            unit = units[0][(labels == tag).argmax()] if units else ""
            signals.append(replace(values[0], name=tag, heading=tag, unit=unit))
            parts[signals[-1]] = np.where(labels == tag, seconds, np.nan)
    elif len(axes) > 1:
        place = table.columns.index
        parts = {
            c: clock.seconds(table, [axis for axis in axes if place(axis) < place(c)][-1], c)
            for c in signals
        }
    else:
        parts = {}
    if wanted is not None:
        choice = Table(signals, table.lines)
        signals = list(dict.fromkeys(choice.find(name, "columns") for name in wanted))
    if not signals:
        raise ValueError("The file has times, but no column of numbers beside them.")
    if parts:
        frames = [clock.frame(parts[c], table.lines, [c]).drop(columns=0) for c in signals]
        frame = pd.concat(frames, axis=1, keys=range(1, len(frames) + 1)).droplevel(1, axis=1)
        frame = frame.sort_index()
    else:
        frame = clock.frame(clock.seconds(table, axes[0]), table.lines, signals)
    if axes[0].stamps or clock.from_epoch(axes[0]):
        # Seconds since 1970 carry no digit beyond the microsecond.
        frame.index = np.round(frame.index.to_numpy() - frame.index[0], 6)
    return frame, signals


def _refuse_gaps(frame: pd.DataFrame, signals: list[Column]) -> None:
    def where(row: Any) -> str:
        return f"on line {frame[0].iloc[row]:.0f}" if 0 in frame else f"at {frame.index[row]:g} s"

    for j, column in enumerate(signals, 1):
        missing = np.flatnonzero(frame[j].isna())
        if len(missing):
            cell = column.text.get(int(frame[0].iloc[missing[0]])) if 0 in frame else None
            raise ValueError(
                f"{column.name!r} has {'no value' if cell is None else repr(cell)} "
                f"{where(missing[0])}, and lacks a number in {len(missing)} of {len(frame)} rows. "
                f"{_clock.GAP_REMEDY} Or leave it out with columns=."
            )
    steps = np.diff(frame.index)
    usual = np.quantile(steps, 0.9, method="lower") if len(steps) else 0.0
    for row in np.flatnonzero(steps > _GAP * usual):
        raise ValueError(
            f"There is a gap of {steps[row]:g} s before the row {where(row + 1)}, where "
            f"{usual:g} s is usual. Give gaps='keep' to accept it, or timezone= if the clocks "
            "changed."
        )
