"""Electricity prices as markets publish them."""

from __future__ import annotations

import datetime as dt
from dataclasses import replace
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from procmpc import _checks
from procmpc._checks import Array
from procmpc.data import _clock
from procmpc.data._delivery import Delivery, delivery
from procmpc.data._stamps import DAY
from procmpc.data._table import Column, Table, match, plain, read_table

_BREAK = 7 * DAY  # Whole days that lie this far apart may be separate periods.
_CALENDARS = (  # One zone for each common rule of when the clocks change.
    "America/Chicago", "Europe/Berlin", "Europe/London", "Europe/Athens", "Australia/Sydney",
    "Pacific/Auckland",
)  # fmt: skip
_PLACE = r"hub|(?<!time )(?<!time)zone|node|point|area|location|region|^name$|ptid"
_BOOKKEEPING = (
    r"\b(pt)?id$|^(year|month|day|week ?day|pos|group|version|sequence)\b(?! ahead)"
    r"|^(opr |delivery )?(hr|hour|interval)( ending)?$|version|is current"
    r"|^(hour |hr )?(to|bis|end)$"
)
_NOT_A_PRICE = r"\bloss|congestion|system energy|^(total ?)?(load|demand|volume)( [mg]wh?)?$|^mw$"


def read_prices(
    path: Any,
    column: Any = None,
    timezone: Any = None,
    *,
    time: Any = None,
    stamp: str | None = None,
    dayfirst: bool | None = None,
    gaps: str = "raise",
    duplicates: str = "raise",
    **layout: Any,
) -> pd.Series:
    r"""Read a series of prices from a CSV, TSV, text or xlsx file of up to 16 GB.

    The layout is found from the file. Where it could be read in two ways, the error names the
    argument that settles it.

    Parameters
    ----------
    path : path, open file or bytes
        A row for each interval, or for each day. Several hubs may be side by side or interleaved.
    column : str or list of str, optional
        The column of prices, or the hub or zone whose rows are wanted, or a list with both.
    timezone : str, optional
        Such as ``"America/Chicago"``. Times with an offset from UTC are converted to this zone, and
        others are taken to be in it.
    time : str or int, optional
        The column of times, or of the hours beside a date, by name or by position from zero.
    stamp : {"start", "end"}, optional
        Whether the file's times are where intervals start or where they end.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    gaps : {"raise", "keep", "hold", "interpolate"}
        What to do about an interval without a price. A break of whole days is not a gap if it is
        over a week, and longer than the time that has prices. Filling makes up no price before the
        first or after the last.
    duplicates : {"raise", "first", "last", "mean"}
        What to do about two prices for one interval. The hour that the clocks repeat is not one.
    **layout
        ``sheet``, ``header``, ``separator``, ``decimal`` and ``encoding``, as in `read_step_test`.

    Returns
    -------
    pandas.Series
        The prices by the start of their interval, with any unit in ``attrs["unit"]``. The index is
        in `timezone` if that is given, or else has the file's offset if it has just one. Otherwise
        it is the file's wall clock, on which an hour is missing in spring and repeated in autumn.

    Examples
    --------
    >>> prices = read_prices(b"Date,Hour Ending,Price\n2024-01-31,23:00,20.5\n2024-01-31,24:00,-3")
    >>> prices.index.hour.tolist(), prices.tolist()
    ([22, 23], [20.5, -3.0])
    """
    _checks.choice(gaps, _clock.GAPS, "gaps")
    _checks.choice(duplicates, _clock.DUPLICATES, "duplicates")
    if stamp is not None:
        _checks.choice(stamp, ("start", "end"), "stamp")
    zone = _clock.zone(timezone)
    table = read_table(path, layout)
    when, source, name = _choose(table, delivery(table, time, dayfirst, stamp), column)
    if zone and np.isnan(when.offsets).all():
        _clock.check_zone(when.used[0], zone)
    when = _in_order(when)
    utc, clock = _starts(when, zone, table.lines[when.rows])
    prices = np.asarray(when.prices)

    if np.isnan(prices).all():
        raise ValueError(f"{name!r} has no prices. Choose another with column=.")
    order = np.argsort(utc, kind="stable")
    order = order[~np.isnan(utc[order])]
    utc, lines = utc[order], table.lines[when.rows[order]]

    def index(times: Array) -> pd.DatetimeIndex:
        if isinstance(clock, np.ndarray):  # The file's own offsets, of which there are several.
            return _clock.moments(times + clock[order][np.searchsorted(utc, times, "right") - 1])
        local = _clock.moments(times).tz_localize("UTC").tz_convert(clock)
        return local if zone or not np.isnan(when.offsets).any() else local.tz_localize(None)

    def say(moment: float) -> str:
        return f"{index(np.array([moment]))[0]:%Y-%m-%d %H:%M}"

    hint = " If the clocks changed, give timezone=." * (zone is None)
    hint = hint if when.seconds.any() else " If a column holds the hours, name it in time=."
    series = _clock.merge_duplicates(
        pd.DataFrame(prices[order], utc), lines, duplicates, say, hint
    )[0]
    if gaps != "keep":
        local = index(series.index.to_numpy())
        series = series.reindex(_grid(series.index.to_numpy(), local, say))
        missing = series.index[series.isna()]
        if gaps == "raise" and len(missing):
            own = lines[utc == missing[0]]
            cell = f", {source.text[own[0]]!r}" if len(own) and own[0] in source.text else ""
            raise ValueError(
                f"There is a gap: no price for {say(missing[0])}"
                f"{f' (line {own[0]}{cell})' if len(own) else ''}, with {len(missing)} of "
                f"{len(series)} intervals missing in all. {_clock.GAP_REMEDY}{hint}"
            )
        series = _clock.fill(series.loc[: series.last_valid_index()], gaps).dropna()
    result = pd.Series(series.to_numpy(), index(series.index.to_numpy()).rename("start"), name=name)
    result.attrs["unit"] = source.unit
    return result


def _choose(table: Table, when: Delivery, column: Any) -> tuple[Delivery, Column, str]:
    """Return one series with its prices, the column that they are from, and its name."""
    rest = [c for c in table.columns if c not in when.used and not c.stamps and not c.counts_rows]
    keys = {
        c: table.labels(c).to_numpy()
        for c in rest
        if (len(c.text) and not c.numeric)
        or (c.says(r"\b(pt)?id$") and c.says(_PLACE))
        or (c.says("^(hub|zone|node|area|region)$") and not np.nansum(c.numbers % 1))
    }
    numeric = [c for c in rest if c.numeric and when.prices is None]
    options = [c for c in numeric if not c.says(_BOOKKEEPING)]
    options = [c for c in options if not c.says(_NOT_A_PRICE) and c not in keys] or options
    priced = [c for c in options if c.says("pri[cx]|preis|lmp|mwh|kwh") or not c.heading]
    if len(priced) == 1 and plain(priced[0].name) in ("price", "preis", "prix"):
        options = priced
    picked = []
    wanted = [] if column is None else column if isinstance(column, list | tuple) else [column]
    places = range(len(table.columns))
    words = [table.columns[w].name if isinstance(w, int) and w in places else w for w in wanted]
    for word in words:
        if named := Table(numeric, table.lines).named(word):
            if sum(bool(Table(numeric, table.lines).named(other)) for other in words) > 1:
                raise ValueError(f"column={column!r} names several columns. Read one at a time.")
            options = named
            continue
        labels = {key: pd.unique(cells[when.rows]).tolist() for key, cells in keys.items()}
        found = [(key, labels[key][i]) for key in keys for i in match(word, labels[key])]
        if not found:
            known = [c.name for c in numeric] + [name for key in keys for name in labels[key]]
            _checks.known(word, list(dict.fromkeys(known)), "column")
        key, label = found[0]
        when = when[keys[key][when.rows] == label]
        picked.append(label)

    times = pd.DataFrame({"time": DAY * when.days + when.seconds})
    repeats = times.duplicated().sum()
    for key in sorted(keys, key=lambda key: key.numeric):
        cells = keys[key][when.rows]
        parts = repeats - times.assign(key=cells).duplicated().sum() > len(times) / 10
        if len(names := pd.unique(cells).tolist()) > 1 and (parts or key.says(_PLACE)):
            _refuse(f"{key.name!r} holds several series", names, [*picked, names[0]])
    if when.prices is not None:
        return when, when.used[-1], picked[0] if picked else "price"
    if not options:
        raise ValueError("The file has times, but no column of prices beside them.")
    if len(options) > 1:
        names = [c.name for c in options]
        _refuse("Several columns could hold the prices", names, [*picked, names[0]])
    source = options[0]
    when = replace(when, prices=source.numbers[when.rows])
    return when, source, picked[0] if picked else source.name if source.heading else "price"


def _refuse(cause: str, names: list[str], example: list[str]) -> None:
    raise ValueError(
        f"{cause}: {_checks.listing(names, 30)}. Choose one, as in "
        f"column={example if len(example) > 1 else example[0]!r}."
    )


def _in_order(when: Delivery) -> Delivery:
    """Put the oldest first, and read as 24:00 a midnight that closes each day."""
    steps = np.diff(DAY * when.days + when.seconds)
    if np.sum(steps < 0) > np.sum(steps > 0):
        when, steps = when[::-1], -steps[::-1]
    midnight = when.seconds == 0
    closing = np.append(False, (np.diff(when.days) == 0) & (steps < 0))
    if midnight.any() and closing[midnight].all() and np.mean(steps > 0) > 0.8:
        return replace(when, seconds=when.seconds + DAY * midnight)
    return when


def _step(times: Array) -> float:
    """Return the length of an interval: the shortest step that is not a rarity."""
    steps, counts = np.unique(np.diff(np.unique(times)), return_counts=True)
    common = (counts >= 20) | (counts > counts.sum() / 5) | (counts == counts.max(initial=0))
    return float(steps[common][0]) if len(steps) else 3600.0


def _starts(when: Delivery, zone: dt.tzinfo | None, lines: Array) -> tuple[Array, Any]:
    """Return each interval's start in UTC, and the zone or the offsets of the file's clock.

    Without a zone, the clock is whichever calendar of clock changes explains the file best.
    """
    wall = np.round(DAY * when.days + when.seconds)
    step, stamp = _step(wall), when.stamp
    if stamp is None and (when.seconds == DAY).any():
        stamp = "end"
    if stamp is None and step < DAY and wall.min() % DAY == step and wall.max() % DAY == 0:
        raise ValueError(
            "The times run from one interval after midnight up to midnight, so they may be where "
            "the intervals end. Give stamp='end' if so, or else stamp='start'."
        )
    if stamp == "end" and when.stamp and wall.max() % 60 == 59:  # Such as 00:59:59.
        wall = wall + 1
    back = step * (stamp == "end")
    given = ~np.isnan(when.offsets)
    if given.all():
        distinct = np.unique(when.offsets)
        own = dt.timezone(dt.timedelta(seconds=distinct[0])) if len(distinct) == 1 else when.offsets
        return wall - when.offsets - back, zone or own
    if given.any():
        raise ValueError(f"Line {lines[given.argmin()]} lacks the UTC offset that others have.")
    late = (when.seconds - back >= DAY) & ~np.isnan(np.asarray(when.prices))
    if late.any() and zone is None:
        raise ValueError(
            f"Line {lines[late.argmax()]} lies past the 24th hour of its day. If the clocks went "
            "back, give timezone=. If hours are named by their end, give stamp='end'."
        )

    priced, best = ~np.isnan(np.asarray(when.prices)), None
    for clock in [zone] if zone else [dt.UTC, *map(ZoneInfo, _CALENDARS)]:
        for utc in (
            _clock.to_utc(wall - back, clock, when.repeated),
            _clock.to_utc(wall, clock, when.repeated) - back,
            *([_counted(when, back, clock)] if zone else []),
        ):
            lost = int(np.sum(np.isnan(utc) & priced))
            steps = np.diff(np.sort(utc[priced & ~np.isnan(utc)]))
            faults = (lost, int(np.sum(steps != step)) if step < DAY else 0)
            if best is None or faults < best[0]:
                best = faults, utc, clock
            if faults == (0, 0):
                if clock is dt.UTC and zone is None and back:
                    _refuse_short_day(utc[priced], step)
                return utc, clock
    assert best is not None
    for line in lines[np.isnan(best[1]) & priced]:
        raise ValueError(
            f"The time on line {line} does not exist in timezone='{zone}', whose clocks skip it. "
            "If the file keeps standard time all year, give a fixed zone such as 'Etc/GMT+6'."
        )
    return best[1], best[2]


def _refuse_short_day(starts: Array, step: float) -> None:
    """Refuse a last day of 23 numbered hours on a date when clocks go forward."""
    end = starts.max() + step
    hours = end - end % DAY + np.arange(0, DAY, 3600)
    if end % DAY == DAY - 3600 and any(
        np.isnan(_clock.to_utc(hours, ZoneInfo(name))).any() for name in _CALENDARS
    ):
        raise ValueError(
            "The last day has 23 hours, on a date when clocks go forward. Give timezone=, which "
            "is a fixed zone such as 'Etc/GMT+6' if the file keeps standard time all year."
        )


def _counted(when: Delivery, back: float, zone: dt.tzinfo) -> Array:
    """Return starts for a file that counts its hours from midnight, to 23 or 25 if need be."""
    midnight, following = (_clock.to_utc(DAY * (when.days + n), zone) for n in (0, 1))
    utc = midnight + when.seconds - back
    return np.where(utc < following, utc, np.nan)


def _grid(times: Array, local: pd.DatetimeIndex, say: Any) -> Array:
    """Return the start of every interval that should have a price."""
    step, steps = _step(times), np.diff(times)
    midnight = np.asarray(local == local.normalize())
    if step >= DAY - 3600 and midnight.all():
        return times  # Days and months differ in length, and markets close.
    for time in times[1:][steps % step != 0]:
        raise ValueError(
            f"The price at {say(time)} is off the {step / 60:g}-minute grid of the others. Give "
            "gaps='keep' to take the times as they are."
        )
    ends = local + pd.Timedelta(seconds=step)
    long = steps > max(_BREAK, step * len(times))  # Anything shorter is a hole in one series.
    breaks = np.flatnonzero(long & midnight[1:] & (ends == ends.normalize())[:-1])
    periods = np.split(times, breaks + 1)
    if sum(np.ptp(period) for period in periods) > step * (100 * len(times) + 1e6):
        raise ValueError(
            f"Nearly all of the time after {say(times[steps.argmax()])} is a gap. Check the next "
            "date, or give gaps='keep'."
        )
    return np.concatenate([np.arange(period[0], period[-1] + 1, step) for period in periods])
