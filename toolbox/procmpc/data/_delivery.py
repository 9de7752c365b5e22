"""How a price file says when each price applies."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from procmpc import _checks
from procmpc._checks import Array, Mask
from procmpc.data import _clock
from procmpc.data._stamps import DAY, Stamps
from procmpc.data._table import Column, Table, spaced

_ENDS = r"(?<!week)end(e|ed|ing|(date)?time)?\b|\bhe(\b|\d)|^(to|bis|until)\b| (to|bis)$"
_STARTS = r"start|begin|\bhb(\b|\d)|\b(from|von)\b"
_HOURS = r"hour|\bhrs?\b|^h[eb]?$|stunde|heure|\bh?ora\b|\buur\b|^(time|from|von|start)$|period"
_FLAG = r"repeated|dst ?flag|^dst$"
_TITLE = re.compile(r"\b(hour|interval)s? (ending|beginning)\b")
_HOUR = re.compile(
    r"(?:price[ _]?)?(?:h[eb]?|hour(?: ?(?:ending|beginning))?|hr|stunde|p|period)?[ _]?"
    r"(?P<h>100|\d\d?)(?:[.,]0|:?(?P<m>[0-5]\d)(?::00)?)?\s*(?:(?P<half>[ap])m|[abx*]|dst)?"
    r"(?:\s*[-–]\s*\d\d?(?::\d\d)?\s*(?:[ap]m|[ab])?)?h?",
    re.I,
)


@dataclass(frozen=True)
class Delivery:
    """The time of each price, as the file writes it.

    Attributes
    ----------
    rows : ndarray
        The row of the table that each price is on.
    days, seconds, offsets : ndarray
        The day from 1970, the time of day, and the offset from UTC or NaN.
    stamp : str or None
        Whether these are the ``"start"`` or the ``"end"`` of an interval, if the file says.
    used : list of Column
        The columns that gave the times.
    repeated : ndarray or None
        Which prices are flagged as those of a repeated hour.
    prices : ndarray or None
        The prices, if the file has a day in each row.
    """

    rows: Array
    days: Array
    seconds: Array
    offsets: Array
    stamp: str | None
    used: list[Column]
    repeated: Mask | None = None
    prices: Array | None = None

    def __getitem__(self, chosen: Any) -> Delivery:
        arrays = {k: v[chosen] for k, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)


def delivery(table: Table, time: Any, dayfirst: bool | None, stamp: str | None) -> Delivery:
    """Find the columns of times in a table, and read them."""
    chosen = None if time is None else table.find(time, "time")
    hours = (
        chosen if chosen and not chosen.stamps and any(c.stamps for c in table.columns) else None
    )
    column, stamps = _main_column(table, None if hours else chosen)
    used = [column]
    dates = [(c, c.stamps) for c in table.columns if c.stamps and not c.stamps.timed]
    apart = not stamps.dated
    if apart:
        date_column, date = dates[0] if dates else _numeric_dates(table)
        used.append(date_column)
        stamps = replace(stamps, days=date.carried_down().days, example=f"{date.example} 0:00")
    wide = None
    if stamps.timed:
        said = "start" if stamps.intervals else _says(f"{column.heading} {column.unit}")
        if apart and not (stamps.seconds[stamps.valid] % 3600).any():
            named = stamp or said or ("end" if DAY in stamps.seconds else None)
            seconds, said = _within_hour(table, stamps.seconds, stamps.valid, used, named)
            stamps, stamp = replace(stamps, seconds=seconds), None
    elif wide := _hour_columns(table, column):
        used, said = used + wide[0], wide[2]
    else:
        stamps, said = _with_hours(table, stamps, used, stamp, hours)
        stamp = None  # It was about the hours, and has been allowed for.

    if hours and hours not in used:
        raise ValueError(
            f"time={time!r} holds neither timestamps nor the hours of the dates in "
            f"{column.name!r}. Name another column, or leave time= out."
        )
    rows = np.flatnonzero(table.rows_with(stamps.valid, used[-1] if not wide else column))
    stamps = stamps[rows]
    evidence = replace(stamps, seconds=stamps.seconds + 1) if wide else stamps
    days = evidence.day_numbers(table.lines[rows], dayfirst, _clock.custom(table)).astype(float)
    offsets = _clock.offsets(column, stamps).astype(float)
    found = Delivery(rows, days, stamps.seconds, offsets, stamp or said or _titled(table), used)
    if wide:
        columns, seconds, _ = wide
        prices = np.column_stack([c.numbers[rows] for c in columns]).ravel()
        found = found[np.repeat(np.arange(len(rows)), len(columns))]
        found = replace(found, seconds=np.tile(seconds, len(rows)), prices=prices)
        spare = pd.Series(seconds).duplicated().to_numpy() | (seconds > DAY)
        return found[~(np.tile(spare, len(rows)) & np.isnan(prices))]
    for flag in (c for c in table.columns if c.says(_FLAG)):
        marked = table.labels(flag).str.lower().isin(["y", "yes", "true", "1"]).to_numpy()[rows]
        # A flag for the repeated hour is rare, and one for summer time is not.
        rare = marked.any() and (found.seconds[marked] <= 4 * 3600).all()
        found = replace(found, used=[*used, flag], repeated=marked if rare else None)
    return found


def _says(heading: str) -> str | None:
    words = spaced(heading)
    return "start" if re.search(_STARTS, words) else "end" if re.search(_ENDS, words) else None


def _titled(table: Table) -> str | None:
    """Return whether times start or end their intervals, if a title says so."""
    found = _TITLE.search(spaced(table.above))
    return _says(found[0]) if found and not any(_says(c.heading) for c in table.columns) else None


def _main_column(table: Table, chosen: Column | None) -> tuple[Column, Stamps]:
    """Return the column that says most about the time: a start before an end, local before UTC."""
    columns = [chosen] if chosen else table.columns
    stamped = [(c, c.stamps) for c in columns if c.stamps]
    if not stamped:
        return _numeric_dates(Table(columns, table.lines))
    for better in (
        lambda c, s: s.timed,
        lambda c, s: s.dated,
        lambda c, s: not c.says("publi|creat|updat|modif"),
        lambda c, s: _says(c.heading) != "end",
        lambda c, s: not _clock.is_utc(c),
        lambda c, s: _says(c.heading) == "start",
    ):
        stamped = [pair for pair in stamped if better(*pair)] or stamped
    first = stamped[0][1]
    if not all(
        np.array_equal(s.seconds, first.seconds, equal_nan=True) and (s.days == first.days).all()
        for _, s in stamped
    ):
        names = [c.name for c, _ in stamped]
        raise ValueError(
            f"Several columns hold times: {_checks.listing(names)}. Choose one, as in "
            f"time={names[0]!r}."
        )
    return stamped[0]


def _numeric_dates(table: Table) -> tuple[Column, Stamps]:
    """Read dates from numbers: year, month and day; 20240131; Excel's days; or Unix time."""
    numeric = [c for c in table.columns if c.numeric]
    parts = [c for name in ("year", "month", "day") for c in numeric if c.says(f"^{name}$")]
    if len(parts) == 3:
        cells = table.labels(parts[0]).str.cat([table.labels(c) for c in parts[1:]], sep="-")
        return parts[0], Stamps.read(cells)
    for column in numeric:
        if len(numeric) > 1 and column.heading and not column.says("dat|time|day|start|end"):
            continue
        values = pd.Series(column.numbers)
        stamps = Stamps.read(table.labels(column))
        if stamps.valid.sum() == values.count():
            return column, stamps
        for low, high, origin, scale, zone in (  # The sizes of dates of our time in each count.
            (3e4, 6e4, 25569, DAY, ""),
            (6e8, 4e9, 0, 1, "Z"),
            (6e11, 4e12, 0, 1e-3, "Z"),
        ):
            if column.heading and low < values.min() and values.max() < high:
                times = pd.to_datetime(((values - origin) * scale).round(), unit="s")
                return column, Stamps.read(times.dt.strftime(f"%Y-%m-%d %H:%M:%S{zone}").fillna(""))
    names = _checks.listing([c.name for c in table.columns])
    raise ValueError(
        f"No column holds dates that can be read: {names}. Write them like 2024-01-31 13:00, one "
        "in each row, or name their column in time=."
    )


def _hour(label: str) -> float:
    found = _HOUR.fullmatch(label)
    if not found:
        return np.nan
    hour = int(found["h"]) % 12 + 12 * (found["half"] in "pP") if found["half"] else int(found["h"])
    return 3600 * hour + 60 * int(found["m"] or 0)


def _convention(labels: list[str], heading: str = "") -> str | None:
    """Return whether hours are named by their start or their end, if the labels show it."""
    seconds = np.array([_hour(label) for label in labels])
    if any(re.search("[-–]", label) for label in labels):
        return "start"
    said = _says(heading) or _says(labels[0])
    return said or ("start" if 0 in seconds else "end" if np.nanmax(seconds) >= DAY else None)


def _hour_columns(table: Table, date: Column) -> tuple[list[Column], Array, str | None] | None:
    """Return the columns of a file with a day in each row, their times, and what those mark."""
    others = [c for c in table.columns if c is not date and not c.stamps]
    labels = {c: re.sub(r" \(.*\)$", "", c.name) for c in others}
    columns = [c for c in others if _HOUR.fullmatch(labels[c])]
    if len(columns) >= 23:
        hour = {c: _hour(labels[c]) for c in columns}
        closing = hour[columns[-1]] == 0 and hour[columns[0]] < hour[columns[-2]]
        hour[columns[-1]] += DAY * closing  # 01:00, ..., 23:00, 00:00.
        columns.sort(key=lambda c: (hour[c], len(labels[c]), labels[c]))
        names, seconds = [labels[c] for c in columns], np.array([hour[c] for c in columns])
        if seconds.max() > DAY + 3600:  # Half-hours or quarters, by number.
            seconds = seconds / round(len(columns) / 24)
        return columns, seconds, "end" if closing else _convention(names)
    columns = [c for c in others if c.numeric and not c.heading and not c.counts_rows]
    if len(columns) in (24, 48, 96):
        return columns, np.arange(len(columns)) * DAY / len(columns), "start"
    return None


def _with_hours(
    table: Table, dates: Stamps, used: list[Column], stamp: str | None, hours: Column | None
) -> tuple[Stamps, str | None]:
    """Add to dates the hour, and the part of the hour, from columns of their own."""
    daily, dates = dates, dates.carried_down()
    dated = ~np.isin(table.lines, used[0].text.index)  # Not a row of totals.
    others = [c for c in table.columns if not c.stamps and not c.says(_FLAG) and c not in used]
    named = [c for c in others if c.says(_HOURS) and not c.says("price|mwh|megawatt")]
    named = [hours] if hours else named or [c for c in others if c.says("interval")]
    for column in named or [c for c in others[:-1] if not c.heading and table.columns.index(c)]:
        labels = table.labels(column).where(dated, "")
        if column.numeric and np.nanmax(column.numbers[dated]) > 100:  # Such as 0130.
            labels = (
                labels.str.zfill(4)
                .str.replace(r"^(..)(..)$", r"\1:\2", regex=True)
                .where(labels != "", "")
            )
        distinct = [label for label in labels.unique() if _HOUR.fullmatch(label)]
        seconds = labels.map({label: _hour(label) for label in distinct}).to_numpy(float)
        if np.mean(~np.isnan(seconds)) > 0.5:
            break
    else:
        return daily, stamp or "start"  # Daily prices.
    said = stamp or _convention(distinct, f"{column.heading} {column.unit}") or _titled(table)
    if (most := np.nanmax(seconds) / 3600) > 25:
        if not 46 <= most <= 50 and not 92 <= most <= 100:
            raise ValueError(f"{column.name!r} goes up to {most:g}, which is no hour or period.")
        seconds = seconds / round(most / 24)
    if said is None:
        raise ValueError(
            f"The hours in {column.name!r} include neither 0 nor 24, so they could be where each "
            "interval starts or ends. Give stamp='start' or stamp='end'."
        )
    used.append(column)
    seconds, said = _within_hour(table, seconds, dated, used, said)
    return replace(dates, seconds=dates.seconds + seconds), said


def _within_hour(
    table: Table, hours: Array, rows: Mask, used: list[Column], said: str | None
) -> tuple[Array, str | None]:
    """Add to whole hours the minute, or the number of the quarter, from a column of its own."""
    for part in (c for c in table.columns if c.numeric and c not in used and not c.counts_rows):
        values = np.unique(part.numbers[rows & ~np.isnan(part.numbers)])
        count = len(values)
        numbered = count in (2, 4, 6, 12) and np.array_equal(values, np.arange(count) + 1)
        nameless = not part.heading and part is not table.columns[-1]
        if part.says("^min(ute)?$"):
            seconds = hours + 60 * part.numbers
            if np.nanmax(seconds) > DAY:  # Minutes within the hours 1 to 24.
                seconds, said = seconds - 3600, "start" if 0 in values else "end"
        elif numbered and (part.says("interval|quarter") or nameless):
            seconds, said = hours + 3600 * ((part.numbers - 1) / count - (said == "end")), "start"
        else:
            continue
        used.insert(1, part)
        return seconds, said
    return hours, said
