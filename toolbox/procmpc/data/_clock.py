"""Time zones, repeated times and gaps, for every reader."""

from __future__ import annotations

import datetime as dt
import re
import zoneinfo
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from procmpc import _checks
from procmpc._checks import Array, Mask
from procmpc.data._stamps import DAY, Stamps
from procmpc.data._table import Column, Table, spaced

GAPS = ("raise", "keep", "hold", "interpolate")
DUPLICATES = ("raise", "first", "last", "mean")
GAP_REMEDY = (
    "Give gaps='hold' to carry the last value on, gaps='interpolate' to draw a line, or "
    "gaps='keep' to leave the gap."
)
_CUSTOMS = {  # Headings that only one market writes, and whether it puts the day first.
    r"settlement ?point|repeated hour flag|dstflag|lbmp|\bptid\b|pnode|\bept\b|opr dt": False,
    r"^mtu\b|\bces?t\b": True,
}
_OFFSET = re.compile(r"(?:utc|gmt) ?([+-]) ?(\d\d?):?(\d\d)?", re.I)
_ABBREVIATION = re.compile(r"\b([ECMP][SD]T|[CEW]ES?T|BST|A[ECW][SD]T)\b")


def zone(timezone: Any) -> dt.tzinfo | None:
    """Return a time zone from its name."""
    if timezone is None or isinstance(timezone, dt.tzinfo):
        return timezone
    try:
        return zoneinfo.ZoneInfo(timezone)
    except (KeyError, ValueError, TypeError, OSError):
        raise ValueError(
            f"timezone={timezone!r} is unknown. Give a name such as 'America/Chicago', "
            "'Europe/Berlin' or 'UTC'."
        ) from None


def is_utc(column: Column) -> bool:
    """Return whether a heading says that the times are in UTC."""
    heading = f"{column.heading} {column.unit}"
    return bool(re.search(r"(utc|gmt)\b", spaced(heading))) and not _OFFSET.search(heading)


def offsets(column: Column, stamps: Stamps) -> Array:
    """Return each stamp's offset from UTC, or NaN where the file gives none."""
    return np.nan_to_num(stamps.offsets) if is_utc(column) else stamps.offsets


def check_zone(column: Column, timezone: dt.tzinfo) -> None:
    """Refuse a zone for wall-clock times that the file says are in another."""
    text = f"{column.heading} {column.unit} {column.stamps.example if column.stamps else ''}"
    seasons = [dt.datetime(2024, month, 1, tzinfo=timezone) for month in (1, 7)]
    if said := _ABBREVIATION.search(text):
        names = [f"{season:%Z}" for season in seasons]
        fits = said[0] in names or not names[0].isalpha()  # A fixed zone has no name to compare.
    elif said := _OFFSET.search(text):
        fits = f"{said[1]}{said[2]:0>2}{said[3] or '00'}" in [f"{season:%z}" for season in seasons]
    if said and not fits:
        raise ValueError(
            f"The times in {column.name!r} are in {said[0]}, but timezone='{timezone}' is not. "
            "Give the file's own zone, and convert the result with tz_convert."
        )


def custom(table: Table) -> bool | None:
    """Return whether the day comes first, if the headings show who published the file."""
    known = (first for mark, first in _CUSTOMS.items() for c in table.columns if c.says(mark))
    return next(known, None)


def moments(seconds: Array) -> pd.DatetimeIndex:
    """Turn seconds from 1970 into an index."""
    return pd.DatetimeIndex(np.round(seconds).astype("int64").astype("M8[s]")).as_unit("us")


def to_utc(wall: Array, timezone: dt.tzinfo, repeated: Mask | None = None) -> Array:
    """Turn wall-clock seconds into UTC, with NaN for a time that the clocks skipped.

    In the hour that comes twice, a row is in the second if `repeated` says so, or else if a row
    above it has reached its time.
    """
    quarters, where = np.unique(wall // 900, return_inverse=True)  # Clocks change on the quarter.
    naive = moments(900 * quarters)
    summer, winter = (
        (naive.tz_localize(timezone, np.full(len(naive), dst), "NaT").tz_convert(None) - naive)
        .total_seconds()
        .to_numpy()
        for dst in (True, False)
    )
    early, late = np.minimum(summer, winter), np.maximum(summer, winter)
    utc = wall + early[where]
    twice = np.flatnonzero((late > early)[where])
    times = pd.Series(wall[twice])
    reached = times.groupby(times // DAY).transform(lambda day: day.cummax().shift())
    second = twice[(times <= reached).to_numpy() if repeated is None else repeated[twice]]
    utc[second] = wall[second] + late[where[second]]
    return utc


def merge_duplicates(
    frame: pd.DataFrame, lines: Array, duplicates: str, say: Callable[[float], str], hint: str = ""
) -> pd.DataFrame:
    """Return a table, which is sorted by time, with one row for each time."""
    times = frame.index.to_numpy()
    same = np.flatnonzero(times[1:] == times[:-1])
    if not len(same):
        return frame
    if _checks.choice(duplicates, DUPLICATES, "duplicates") == "raise":
        first, second = sorted(lines[same[0] : same[0] + 2])
        raise ValueError(
            f"Lines {first} and {second} have the same time, {say(times[same[0]])}; the file has "
            f"{len(same)} duplicate{'s' * (len(same) > 1)}. Give duplicates='first', 'last' or "
            f"'mean'.{hint}"
        )
    return frame.groupby(level=0).agg(duplicates)


def fill(frame: Any, gaps: str) -> Any:
    """Fill the empty cells that lie after a value, or for a line between two."""
    if gaps == "interpolate":
        return frame.interpolate("index", limit_area="inside")
    return frame.ffill() if gaps == "hold" else frame
