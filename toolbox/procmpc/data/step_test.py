"""Logs of plant tests."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from procmpc import _checks
from procmpc._checks import Array
from procmpc.data import _clock
from procmpc.data._stamps import DAY, Stamps
from procmpc.data._table import Column, Table, plain, read_table

_SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY}
_SPELLINGS = {
    "ms": "ms|msec|millis(econds?)?",
    "s": "s|se[ck]s?|se[ck][ou]nd(s|es|en)?|mm ss",
    "min": "mins?|minute[sn]?|h?h mm",
    "h": "h|hrs?|hours?|stunden",
    "d": "d|days?",
}
_TIME = re.compile(
    r"(elapsed|run|test|sample|relative|rel|unix|epoch)? ?"
    r"(t|time|time ?stamp|date ?time|date|elapsed|epoch|zeit|temps|tiempo|tempo|tijd|tid|czas)"
    r"\b( elapsed)?( in\b)? ?"
)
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
    argument that settles it.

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
        The clock of the timestamps, such as ``"Europe/Berlin"``, for a log across a clock change.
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
        _checks.choice(time_unit, list(_SECONDS), "time_unit")
    clock = _Clock(time_unit, dayfirst, _clock.zone(timezone), duplicates)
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
    table: Table, clock: _Clock, time: Any, wanted: Any
) -> tuple[pd.DataFrame, list[Column]]:
    """Return the signals by time, and their columns. Column 0 may hold the rows' lines."""
    axes = _time_columns(table, time)
    signals = [c for c in table.columns if c.numeric and c not in axes and not c.counts_rows]
    signals = [c for c in signals if not (_names_time(c) and _rises(c))]
    tags = [c for c in table.columns if c.says(_TAG) and not c.numeric and len(c.text)]
    if tags and (values := [c for c in signals if c.says("^val|^wert") or len(signals) == 1]):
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
        frame.index = np.round(frame.index.to_numpy() - frame.index[0], 6)
    return frame, signals


def _unit(column: Column) -> str | None:
    """Return the unit of time that a heading gives."""
    words = plain(column.unit) or _TIME.sub("", plain(column.name), 1)
    named = (unit for unit, known in _SPELLINGS.items() if re.fullmatch(known, words))
    return next(named, None)


def _names_time(column: Column) -> bool:
    name = plain(column.name)
    if name == "t" and column.unit and not _unit(column):  # A temperature.
        return False
    bare = replace(column, unit="")
    return bool(_TIME.fullmatch(name) or (_unit(bare) and (len(name) > 2 or _TIME.match(name))))


def _rises(column: Column, *, evenly: bool = False) -> bool:
    """Return whether a column keeps to one direction, as time does."""
    steps = np.diff(column.numbers[~np.isnan(column.numbers)])
    steps = steps * np.sign(steps.sum())
    if evenly and len(steps):
        return bool(np.mean(np.abs(steps - np.median(steps)) < np.median(steps) / 4) > 0.9)
    return bool(len(steps) and np.mean(steps > 0) > 0.9 and (steps >= 0).all())


def _time_columns(table: Table, time: Any) -> list[Column]:
    """Return the column of times, or several if each signal has its own."""
    if time is not None:
        return [table.find(time, "time")]
    columns = table.columns
    stamped = [c for c in columns if c.stamps and c.stamps.timed]
    numeric = [c for c in columns if c.numeric]
    named = [c for c in numeric if _names_time(c)]
    named = [c for c in named if _rises(c)] or [c for c in named if plain(c.name) != "t"] or named
    if named and stamped and stamped[0].stamps and (np.diff(stamped[0].stamps.seconds) == 0).any():
        stamped = []  # The stamps are coarser than the elapsed time beside them.
    found = stamped or named or [c for c in columns if c.stamps]
    if len(found) > 1:
        places = [columns.index(c) for c in found]
        if min(np.diff([*places, len(columns)])) > 1 and columns.index(numeric[0]) >= places[0]:
            return found
        zoned = [c for c in found if c.says(r"utc|gmt") or _unit(c) == "s"]
        found = zoned if len(zoned) == 1 else found
    if not found and numeric:
        first, *others = numeric
        if not first.heading or first.counts_rows:
            if first.counts_rows and others and _rises(others[0]):
                found = others[:1] if _rises(others[0], evenly=True) else numeric[:2]
            elif not first.heading and (_rises(first) or _rises(first, evenly=True)):
                found = [first]
        elif _rises(first) and _unit(first):
            found = [first]
    if len(found) != 1:
        names = _checks.listing([c.name for c in found or columns])
        raise ValueError(
            f"It is not clear which column holds the time: {names}. Name it in time=, and if it "
            "is not in seconds give time_unit=."
        )
    return found


@dataclass(frozen=True)
class _Clock:
    """The caller's word on how times are to be read."""

    unit: str | None
    dayfirst: bool | None
    timezone: dt.tzinfo | None
    duplicates: str

    def from_epoch(self, column: Column) -> bool:
        """Return whether a numeric time counts from 1970 or from Excel's 1900."""
        days = (self.unit or _unit(column)) == "d"
        return bool(np.nanmin(column.numbers) > (2e4 if days else 5e8))

    def seconds(self, table: Table, column: Column, only: Column | None = None) -> Array:
        """Return each row's time, or NaN for a row that is not data."""
        checked = table if only is None else Table([only], table.lines)
        if column.stamps:
            rows = checked.rows_with(column.stamps.valid, column)
            seconds = np.full(len(rows), np.nan)
            seconds[rows] = self._stamped(
                table, column, column.stamps, slice(None) if rows.all() else rows
            )
            return seconds
        values = column.numbers
        checked.rows_with(~np.isnan(values), column)
        unit, least = self.unit or _unit(column), np.nanmin(values)
        if unit is None:
            serial = 2e4 < least < 8e4 and np.nanmedian(np.abs(np.diff(values))) < 0.05
            if serial or least > 1e11 or column.unit:
                raise ValueError(
                    f"The unit of {column.heading or column.name!r}, which starts at {least:.15g}, "
                    "is not clear. Give time_unit=: 's', 'ms', 'min', 'h', or for Excel's "
                    "dates 'd'."
                )
        seconds = values * _SECONDS[unit or "s"]
        return seconds.round(3) if unit == "d" else seconds

    def _stamped(self, table: Table, column: Column, stamps: Stamps, rows: Any) -> Array:
        dates = [c.stamps for c in table.columns if c.stamps and not c.stamps.timed]
        if not stamps.dated and dates:
            stamps = replace(
                stamps, days=dates[0].carried_down().days, example=dates[0].example + " 0:00"
            )
        stamps, lines = stamps[rows], table.lines[rows]
        seconds = stamps.seconds
        if not stamps.dated:
            if re.fullmatch(r"\d+:\d\d", stamps.example):
                unit = self.unit or _unit(column)
                if unit not in ("s", "min"):
                    raise ValueError(
                        f"The time {stamps.example!r} could be hours and minutes, or minutes and "
                        "seconds. Give time_unit='min' for the first, or time_unit='s'."
                    )
                seconds = seconds / 60 if unit == "s" else seconds
            return np.unwrap(seconds, period=DAY) if seconds.max() <= DAY else seconds
        one_day = self.timezone is None and _one_day(table)
        if not one_day:  # Within one day, it does not matter which day it is.
            days = stamps.day_numbers(lines, self.dayfirst, _clock.custom(table))
            seconds = seconds + DAY * days.astype(float)
        given = ~np.isnan(stamps.offsets)
        if given.all():
            return seconds - stamps.offsets
        if given.any():
            raise ValueError(f"Line {lines[given.argmin()]} lacks the UTC offset that others have.")
        if self.timezone is None or column.says("utc|gmt"):
            return seconds
        seconds = _clock.to_utc(seconds, self.timezone)
        for line in lines[np.isnan(seconds)]:
            raise ValueError(f"The time on line {line} does not exist in timezone={self.timezone}.")
        return seconds

    def frame(self, seconds: Array, lines: Array, signals: list[Column]) -> pd.DataFrame:
        """Return the rows that have a time, in order, with their lines in column 0."""
        rows: Any = slice(None) if not np.isnan(seconds).any() else ~np.isnan(seconds)
        arrays = [lines, *(column.numbers for column in signals)]
        frame = pd.DataFrame({j: a[rows] for j, a in enumerate(arrays)}, seconds[rows], copy=False)
        if frame.index.is_monotonic_decreasing and not frame.index.is_monotonic_increasing:
            frame = frame[::-1]
        times, lines = frame.index.to_numpy(), frame[0].to_numpy()
        for row in np.flatnonzero(times[1:] < times[:-1]):
            raise ValueError(
                f"Time goes back by {times[row] - times[row + 1]:g} s on line {lines[row + 1]}. If "
                "the clocks changed, give timezone=. Otherwise sort the rows, or if the file holds "
                "several tests, split it."
            )
        return _clock.merge_duplicates(
            frame, lines, self.duplicates, lambda t: f"{t - times[0]:g} s from the start"
        )


def _one_day(table: Table) -> bool:
    dated = [c.stamps for c in table.columns if c.stamps and c.stamps.dated]
    first = dated[0].days[dated[0].valid.argmax()]
    return all(((s.days == first).all(axis=1) | ~s.valid).all() for s in dated)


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
