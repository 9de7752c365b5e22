"""Which column of a log holds the time, and that time in seconds."""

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
from procmpc.data._table import Column, Table, plain, spaced

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY}
_SPELLINGS = {
    "ms": "ms|msec|millis(econds?)?",
    "s": "s|se[ck]s?|se[ck][ou]nd(s|es|en)?|mm ss",
    "min": "mins?|minute[sn]?|h?h mm",
    "h": "h|hrs?|hours?|stunden",
    "d": "d|days?",
}
_TIME = re.compile(
    r"(elapsed|run|test|sample|relative|rel|unix|epoch|sim|simulation)? ?"
    r"(t|time|time ?stamp|date ?time|date|elapsed|epoch|zeit|temps|tiempo|tempo|tijd|tid|czas)"
    r"\b( elapsed)?( in\b)? ?"
)


def _unit(column: Column) -> str | None:
    """Return the unit of time that a heading gives."""
    words = plain(column.unit) or _TIME.sub("", spaced(column.name), 1)
    named = (unit for unit, known in _SPELLINGS.items() if re.fullmatch(known, words))
    return next(named, None)


def _names_time(column: Column) -> bool:
    name = spaced(column.name)
    if name == "t" and (column.unit or column.name == "T") and not _unit(column):  # A temperature.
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


def is_time(column: Column) -> bool:
    """Return whether a column of numbers is a time, by its name and its values."""
    return _names_time(column) and _rises(column)


def time_columns(table: Table, time: Any) -> list[Column]:
    """Return the column of times, or several if each signal has its own."""
    if time is not None:
        return [table.find(time, "time")]
    columns = table.columns
    stamped = [c for c in columns if c.stamps and c.stamps.timed]
    numeric = [c for c in columns if c.numeric]
    named = [c for c in numeric if _names_time(c)]
    for better in (_rises, lambda c: c.name != "t"):
        named = [c for c in named if better(c)] or named
    coarse = [c for c in stamped if c.stamps and (np.diff(c.stamps.seconds) == 0).any()]
    if coarse and any(map(_rises, named)):
        stamped = []  # The stamps are coarser than the elapsed time beside them.
    found = stamped or named or [c for c in columns if c.stamps]
    if len(found) > 1:
        places = [columns.index(c) for c in found]
        if min(np.diff([*places, len(columns)])) > 1 and columns.index(numeric[0]) >= places[0]:
            return found
        zoned = [c for c in found if c.says(r"utc|gmt") or _unit(c) == "s"]
        found = zoned if len(zoned) == 1 else found
    if not found and numeric:
        found = _by_position(numeric, headed=any(re.search(r"[^\d]", c.heading) for c in columns))
    if len(found) != 1:
        names = _checks.listing([c.name for c in found or columns])
        raise ValueError(
            f"It is not clear which column holds the time: {names}. Name it in time=, and if it "
            "is not in seconds give time_unit=."
        )
    return found


def _by_position(numeric: list[Column], *, headed: bool) -> list[Column]:
    """Return which of the leading columns could be the time, when none is named so."""
    first, *others = numeric

    def clocked(column: Column) -> bool:
        return bool(_unit(column)) or column.heading == "T"

    if not first.counts_rows:
        if not first.heading:
            return [first] * (_rises(first) or _rises(first, evenly=True))
        return [first] * (_rises(first) and clocked(first))
    if headed:
        if others and _rises(others[0]):
            return others[:1] if clocked(others[0]) else numeric[:2]
        steps = np.diff(first.numbers[~np.isnan(first.numbers)])
        counts = bool(first.heading) or (np.abs(steps) == 1).all()  # Row numbers are no clock.
        return [first] * (not counts and _rises(first))
    if len(others) < 2 or not _rises(others[0]):
        return [first]
    # The second column is a time after row numbers, or a response after a time in whole seconds.
    values = others[0].numbers[~np.isnan(others[0].numbers)]
    from_zero = not 2 * np.abs(np.diff(values)).max() < abs(values.min()) < 5e8
    straight = abs(np.corrcoef(values, np.arange(len(values)))[0, 1]) > 0.98
    return numeric[:2] if from_zero != straight else [numeric[int(straight)]]


def _lacks_colons(values: Array) -> bool:
    """Return whether numbers count like 100950, 101000: in small steps, but never from 60 to 99."""
    values = values[~np.isnan(values)]
    if len(values) < 10 or values.max() >= 240000 or (values % 100 >= 60).any():
        return False
    return bool(np.ptp(values) > 100 and np.median(np.abs(np.diff(values))) < 40)


@dataclass(frozen=True)
class Clock:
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
        if unit is None:  # These sizes belong to Excel's days and Unix time, and not to a plant.
            serial = 2e4 < least < 8e4 and np.nanmedian(np.abs(np.diff(values))) < 0.05
            if serial or least > 1e11 or column.unit:
                raise ValueError(
                    f"The unit of {column.heading or column.name!r}, which starts at {least:.15g}, "
                    "is not clear. Give time_unit=: 's', 'ms', 'min', 'h', or for Excel's "
                    "dates 'd'."
                )
            if _lacks_colons(values):
                raise ValueError(
                    f"{column.name!r} seems to hold times of day without colons. Write them like "
                    "10:09:50, or if they are seconds give time_unit='s'."
                )
        seconds = values * SECONDS[unit or "s"]
        if not self.from_epoch(column):
            self._refuse(column, "holds no dates", "dayfirst", "timezone")
            return seconds
        self._refuse(column, "holds numbers", "dayfirst")
        if unit != "d":
            return seconds  # Unix time is the same in every zone.
        return self._utc(seconds.round(3) - 25569 * DAY, table.lines)  # Excel keeps milliseconds.

    def _refuse(self, column: Column, why: str, *arguments: str) -> None:
        for name in arguments:
            if getattr(self, name) is not None:
                raise ValueError(f"{name}= has no effect, as {column.name!r} {why}. Leave it out.")

    def _utc(self, wall: Array, lines: Array) -> Array:
        if self.timezone is None:
            return wall
        seconds, timed = wall.copy(), ~np.isnan(wall)
        seconds[timed] = _clock.to_utc(wall[timed], self.timezone)
        for line in lines[np.isnan(seconds) & timed]:
            raise ValueError(f"The time on line {line} does not exist in timezone={self.timezone}.")
        return seconds

    def _stamped(self, table: Table, column: Column, stamps: Stamps, rows: Any) -> Array:
        dates = [c.stamps for c in table.columns if c.stamps and not c.stamps.timed]
        short = re.fullmatch(r"\d+:\d\d", stamps.example) and not dates
        own = "s" if re.search(r":\d\d[:.,]\d", stamps.example) else "min" if stamps.timed else "d"
        if self.unit not in (None, own) and not short:
            raise ValueError(
                f"time_unit={self.unit!r} does not fit the time {stamps.example!r}. Leave it out. "
                "The log comes back in seconds: divide its index for another unit."
            )
        if not stamps.dated and dates:
            stamps = replace(
                stamps, days=dates[0].carried_down().days, example=dates[0].example + " 0:00"
            )
        stamps, lines = stamps[rows], table.lines[rows]
        seconds = stamps.seconds
        if not stamps.dated:
            self._refuse(column, "holds no dates", "dayfirst", "timezone")
            if short:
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
        offsets = _clock.offsets(column, stamps)
        given = ~np.isnan(offsets)
        if given.all():
            return seconds - offsets
        if given.any():
            raise ValueError(f"Line {lines[given.argmin()]} lacks the UTC offset that others have.")
        return self._utc(seconds, lines)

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
