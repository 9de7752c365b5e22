"""Dates and times of day as people write them.

A long log repeats few dates and few times of day, so a stamp is cut in two and each distinct half
is read once.
"""

from __future__ import annotations

import datetime as dt
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from procmpc._checks import Array, Mask

DAY = 86400
ABSENT, INVALID = -(10**6), -(10**6) - 1  # In place of a day's number.

_MONTHS = (  # How each begins in English, German, Dutch, French, Spanish, Italian and Nordic.
    "j[aä]n|ene|gen", "f[eé][bv]", "m[aä]r|mrz|mrt|maa", "a[pvb]r", "ma[yijg]|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|ao[uû]|ago", "se[pt]", "o[ckt]t|out", "nov", "d[eé][czs]|dic",
)  # fmt: skip
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun|mo|di|mi|do|fr|sa|so)(\w*(day|tag|woch))?\b")
_CLOCK = re.compile(
    r"t?(?P<h>\d{1,4}):(?P<m>\d\d)(?::(?P<s>\d\d?))?(?P<f>[.,]\d+|:\d{3})?\s*"
    r"(?:(?P<half>[ap])\.? ?m\b\.?)?\s*(?P<zone>\(?[a-z/]{1,9}\)?|\*)?\s*"
    r"(?:(?P<sign>[+-])(?P<oh>\d\d?):?(?P<om>\d\d)?)?(?:\s*[a-z]{3,4}|\[.*\]| \(.*\))?"
    r"(?P<end>\s*(?:[-–—/]|to|bis)\s*\d[^,;]*:\d\d[^,;]*)?"
)
_NO_COLONS = re.compile(
    r"(.*\d)[ T_](\d\d)[.h-]?(\d\d)(?:[.-]?(\d\d))?(Z?)|(\d{8})(\d\d)(\d\d)(\d\d)?()"
)
_WHOLE_HOUR = re.compile(r"(.{5,}\d)[ T]+(?:HE? ?)?(\d\d?)(?: ?[-–] ?(\d\d?))?", re.I)
_YEAR_LAST = re.compile(r"(.*?) ?(\d\d?:[\d:.]+(?: [A-Za-z]{2,4})?),? (\d{4}|\d+[-./]\w+[-./]\d+)")


def _halves(cell: str) -> tuple[str, str]:
    colon = cell.find(":")
    if colon < 0:
        if found := re.fullmatch(r"(.*\s|)(\d\d?) ?([ap]m)\s*", cell, re.I):
            return found[1], f"{found[2]}:00{found[3]}"
        if (found := _WHOLE_HOUR.fullmatch(cell.strip())) and max(_date(found[1])) != INVALID:
            date, hour, end = found.groups()
            if end is None or (int(end) - int(hour)) % 24 == 1:
                return date, f"{hour}:00" + f" to {end}:00" * bool(end)
        found = _NO_COLONS.fullmatch(cell.strip())
        if not found or _date(cell)[0] != INVALID:
            return cell, ""
        date, hour, minute, second, zone = found.groups()[:5] if found[1] else found.groups()[5:]
        return date, f"{hour}:{minute}:{second or '00'}{zone}"
    if " " in cell[colon:] and cell[-1].isdigit() and (found := _YEAR_LAST.fullmatch(cell)):
        return f"{found[1]} {found[3]}", found[2]  # Such as Mon Mar 25 10:00:00 2024.
    cut = colon - 2 if colon > 4 else 0
    return cell[:cut], cell[cut:]


@lru_cache(4096)
def _date(text: str) -> tuple[int, ...]:
    """Return a date in days from 1970, read with the day, the month and the year first."""
    text = text.lower().strip(" \t\u00a0,'_-")
    if not text:
        return (ABSENT,) * 3
    if elapsed := re.fullmatch(r"(\d{1,4}) days?", text):
        return (int(elapsed[1]),) * 3
    text = re.sub(r"(?<=\d)(st|nd|rd|th|t)\b|\b(at|of|de)\b", " ", _WEEKDAY.sub("", text))
    text = re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)\s*$", r"\1-\2-\3", text)
    parts = re.findall(r"\d+|[^\W\d年月日]+", text)
    words = [part for part in parts if not part.isdecimal()]
    if len(parts) != 3 or len(words) > 1 or re.search(r"\d,\d|[:+$€]", text):
        return (INVALID,) * 3
    if words:
        month = next((i for i, m in enumerate(_MONTHS, 1) if re.match(m, words[0])), 0)
        a, b = (part for part in parts if part.isdecimal())
        readings = [(a, str(month), b) if len(a) == 4 else (b, str(month), a)] * 2
        readings.append((a, str(month), b))
    elif len(parts[0]) == 4:
        readings = [(parts[0], parts[1], parts[2])] * 3
    else:
        a, b, c = parts
        readings = [(c, b, a), (c, a, b), (a, b, c)]
    return tuple(_day(*reading) for reading in readings)


def _day(year: str, month: str, day: str) -> int:
    full = int(year) + (len(year) == 2) * (2000 if int(year) < 70 else 1900)
    if not 1900 < full < 2200 or max(len(month), len(day)) > 2:
        return INVALID
    try:
        return (dt.date(full, int(month), int(day)) - dt.date(1970, 1, 1)).days
    except ValueError:
        return INVALID


@lru_cache(2**17)
def _clock(text: str) -> tuple[float, float, bool]:
    """Return seconds from midnight, the offset from UTC, and whether an interval's end follows."""
    found = _CLOCK.fullmatch(text.strip().lower())
    if not found:
        return math.nan if text.strip() else 0.0, math.nan, False
    hour, minute, second = int(found["h"]), int(found["m"]), int(found["s"] or 0)
    if minute > 59 or second > 60 or (found["half"] and hour > 12):
        return math.nan, math.nan, False
    if found["half"]:
        hour = hour % 12 + 12 * (found["half"] == "p")
    if found["f"] and not found["s"]:  # Excel shows a fine time as mm:ss.0.
        hour, minute, second = 0, hour, minute
    seconds = 3600 * hour + 60 * minute + second + float(f"0.{(found['f'] or '.')[1:]}")
    offset = 0.0 if (found["zone"] or "").strip("()") in ("z", "utc", "gmt") else math.nan
    if found["sign"]:
        offset = int(found["sign"] + "1") * (3600 * int(found["oh"]) + 60 * int(found["om"] or 0))
    return seconds, offset, bool(found["end"])


def is_stamp(cell: str) -> bool:
    """Return whether a cell is a date, a time of day, or both."""
    date, clock = _halves(cell)
    valid = max(_date(date)) != INVALID and not math.isnan(_clock(clock)[0])
    return valid and (bool(clock) or _date(date)[0] != ABSENT)


@dataclass(frozen=True)
class Stamps:
    """A column of dates, times of day or both.

    Attributes
    ----------
    days : ndarray, shape (n, 3)
        Days from 1970, with the day, the month and the year first.
    seconds, offsets : ndarray
        The time of day, which is NaN where the cell is no stamp, and any offset from UTC.
    intervals : bool
        Whether the cells give an end after the start.
    example : str
        A cell as it is written.
    """

    days: Array
    seconds: Array
    offsets: Array
    intervals: bool
    example: str

    @classmethod
    def read(cls, cells: Iterable[str]) -> Stamps:
        """Read cells of text."""
        texts = list(cells)
        halves = np.array([_halves(cell) for cell in texts], dtype=object).reshape(-1, 2)
        (i, dates), (j, clocks) = pd.factorize(halves[:, 0]), pd.factorize(halves[:, 1])
        days = np.array([_date(date) for date in dates], np.int32).reshape(-1, 3)[i]
        seconds, offsets, ends = np.array([_clock(c) for c in clocks], float).reshape(-1, 3)[j].T
        latest = days.max(axis=1)
        bad = (latest == INVALID) | ((latest == ABSENT) & (halves[:, 1] == "")) | np.isnan(seconds)
        if len(np.unique(offsets[offsets <= 0])) > 3:  # 10:00-11:00 is an interval, not a zone.
            offsets, ends = offsets * np.nan, ends + 1
        example = "" if bad.all() else texts[bad.argmin()].strip()
        seconds = np.where(bad, np.nan, seconds)
        return cls(days, seconds, offsets.astype(np.float32), bool(ends.any()), example)

    @classmethod
    def join(cls, parts: Sequence[Stamps]) -> Stamps:
        """Put pieces of a column end to end."""
        days, seconds, offsets = (
            np.concatenate([getattr(part, name) for part in parts])
            for name in ("days", "seconds", "offsets")
        )
        example = next((part.example for part in parts if part.example), "")
        return cls(days, seconds, offsets, any(part.intervals for part in parts), example)

    def __getitem__(self, rows: Any) -> Stamps:
        days, seconds, offsets = self.days[rows], self.seconds[rows], self.offsets[rows]
        return replace(self, days=days, seconds=seconds, offsets=offsets)

    @property
    def valid(self) -> Mask:
        """Which cells are stamps."""
        return ~np.isnan(self.seconds)

    @property
    def dated(self) -> bool:
        """Whether the cells have dates."""
        return _date(_halves(self.example)[0])[0] != ABSENT

    @property
    def timed(self) -> bool:
        """Whether the cells have times of day, other than the midnight that Excel adds."""
        return not self.dated or bool((self.seconds > 0).any())

    def carried_down(self) -> Stamps:
        """Fill each gap from the cell above, for a date that is written once a day."""
        return self[np.maximum.accumulate(np.where(self.valid, np.arange(len(self.seconds)), 0))]

    def day_numbers(self, lines: Array, dayfirst: bool | None, custom: bool | None = None) -> Array:
        """Return the days, in the one order of day and month that the evidence allows.

        `custom` is the order that the file's publisher is known to use.
        """
        if dayfirst not in (None, True, False):
            raise TypeError(f"dayfirst must be True, False or None, not {dayfirst!r}.")
        readings = {True: self.days[:, 0], False: self.days[:, 1]}
        wrong = {order: days <= ABSENT for order, days in readings.items()}
        orders = [order for order in readings if dayfirst in (None, order)]
        possible = [order for order in orders if not wrong[order].any()]
        if dayfirst is None and self.timed and (self.days[:, 2] > ABSENT).all():
            # From 24-07-14 to 24-07-15 is a day, and not a year.
            span = np.ptp(self.days[:, 2])
            if all(10 * span < np.ptp(readings[order]) for order in possible):
                return self.days[:, 2]
        if not possible:
            faults = [
                f"line {lines[wrong[order].argmax()]} has no date with the "
                f"{'day' if order else 'month'} first"
                for order in orders
            ]
            raise ValueError(f"The dates do not fit dayfirst={dayfirst}: {' and '.join(faults)}.")
        if len(possible) == 1 or np.array_equal(readings[True], readings[False]):
            return readings[possible[0]]
        unbroken = [
            order for order in orders if np.ptp(readings[order]) < len(np.unique(readings[order]))
        ]
        shown = unbroken[0] if len(unbroken) == 1 and self.timed else None
        if re.search(r"\d\.\s?\d+\.\s?\d", self.example):  # Dots nearly always follow the day.
            custom = None if shown is False else True
        elif shown is not None:
            return readings[shown]
        if custom is not None:
            return readings[custom]
        row = (readings[True] != readings[False]).argmax()
        one, other = (pd.Timestamp(int(days[row]), unit="D") for days in readings.values())
        raise ValueError(
            f"The date on line {lines[row]} could be {one:%d %B %Y} or {other:%d %B %Y}. Give "
            "dayfirst=True if the day comes first, or dayfirst=False if the month does."
        )
