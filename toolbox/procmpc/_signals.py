"""Named signals, and values that follow a schedule."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from procmpc import _checks
from procmpc._checks import Array, Indices

_DRIFT = 1e-11  # The share of its reading by which a clock that adds up samples may be off.


def by_name(value: Any) -> Any:
    """Turn a pandas Series with names for labels into a dict."""
    labelled = hasattr(value, "to_dict") and all(isinstance(label, str) for label in value.index)
    return value.to_dict() if labelled else value


def in_order(value: Any, names: Sequence[str], what: str, missing: Any = 0.0) -> Any:
    """Turn a dict or a Series by name into a list; leave anything else as it is."""
    value = by_name(value)
    if not isinstance(value, Mapping):
        return value
    for name in value:
        _checks.known(name, names, what)
    return [value.get(name, missing) for name in names]


class Signals:
    """The names along one vector.

    A vector variable ``T`` answers to ``"T"`` as a whole and to ``"T[0]"`` by element.

    Parameters
    ----------
    sizes : iterable of (str, int)
        Each variable's name and number of elements, in order.
    """

    def __init__(self, sizes: Iterable[tuple[str, int]]) -> None:
        self.sizes = dict(sizes)
        self.where: dict[str, Indices] = {}
        names: list[str] = []
        for name, size in self.sizes.items():
            self.where[name] = len(names) + np.arange(size)
            names += [name] if size == 1 else [f"{name}[{i}]" for i in range(size)]
        self.names = tuple(names)
        self._shapes = (len(names),), (len(names), 1)
        self.where.update({name: np.array([i]) for i, name in enumerate(names)})

    def __len__(self) -> int:
        return len(self.names)

    def __contains__(self, name: object) -> bool:
        return name in self.where

    def __add__(self, other: Signals) -> Signals:
        return Signals([*self.sizes.items(), *other.sizes.items()])

    def find(self, name: str, what: str) -> tuple[Indices, list[str]]:
        """Return the positions and element names that `name` stands for."""
        where = self.where[_checks.known(name, self.where, what)]
        return where, [self.names[i] for i in where]

    def vector(self, value: Any, what: str, default: Array | None = None) -> Array:
        """Return a full vector from a sequence, a scalar, or a dict laid over `default`."""
        if value is None and default is not None:
            return default.copy()
        value = by_name(value)
        if not isinstance(value, Mapping):
            return _checks.vector(value, self.names, what, broadcast=isinstance(value, Real))
        full = np.full(len(self), np.nan) if default is None else default.copy()
        for name, entry in value.items():
            where, names = self.find(name, what)
            full[where] = _checks.vector(entry, names, f"{what}[{name!r}]", broadcast=True)
        if np.isnan(full).any():
            raise ValueError(f"{what} gives no value for {self.names[np.isnan(full).argmax()]}.")
        return full

    def reading(self, value: Any, what: str) -> Array:
        """Return a measured vector. A lone number is a mistake here, so it does not broadcast."""
        if type(value) is np.ndarray and value.shape in self._shapes:  # The on-line path.
            array = value.astype(float).ravel()
            if math.isfinite(sum(array.tolist())):
                return array
        if isinstance(by_name(value), Mapping):
            return self.vector(value, what)
        return _checks.vector(value, self.names, what)

    def spread(self, value: Any, what: str, default: float, *, or_zero: bool = True) -> Array:
        """Return weights or deviations from a scalar, a sequence or a partial dict."""
        full = self.vector(value, what, np.full(len(self), default))
        return _checks.nonnegative(full, self.names, what, or_zero=or_zero)


class Schedule:
    """A vector whose entries are constants, step schedules or functions of time.

    Parameters
    ----------
    signals : Signals
        The names along the vector.
    given : mapping
        For each name a value, a ``{time: value}`` dict of steps, or a function of time.
    what : str
        The argument's name, for messages.
    under : Schedule, optional
        Supplies what `given` leaves out, and the values before a schedule's earliest step.
    partial : bool
        Whether entries may be left out. They read as NaN.
    """

    def __init__(
        self,
        signals: Signals,
        given: Mapping[str, Any],
        what: str,
        under: Schedule | None = None,
        *,
        partial: bool = False,
    ) -> None:
        self.signals = signals
        self._entries: dict[str, tuple[Indices, Callable[[Array], Array]]] = {}
        if under is not None:
            self._entries.update(under._entries)
        for name, spec in given.items():
            where, names = signals.find(name, what)
            label = f"{what}[{name!r}]"
            if isinstance(spec, Mapping):
                values = _steps(spec, names, label, under, where)
            elif callable(spec) and not hasattr(spec, "full"):
                values = functools.partial(_called, spec, names, label)
            else:
                value = _checks.vector(spec, names, label, broadcast=True)
                values = functools.partial(_constant, value)
            self._entries.pop(name, None)  # Later entries win where names overlap.
            self._entries[name] = where, values
        missing = [name for name, x in zip(signals.names, self.at(0.0), strict=True) if np.isnan(x)]
        if missing and not partial:
            raise ValueError(f"{what} needs a value for {_checks.listing(missing)}.")

    def at(self, time: float) -> Array:
        """Return the vector at one time."""
        return self.over(np.array([time]))[0]

    def over(self, times: Array, preview: Any = None) -> Array:
        """Return one row for each time; entries outside the mask `preview` keep row 0."""
        if preview is not None and len(times) > 1 and not preview.any():
            return self.over(times[:1]).repeat(len(times), axis=0)
        table = np.full((len(times), len(self.signals)), np.nan)
        for where, values in self._entries.values():
            table[:, where] = values(
                times if preview is None or preview[where].any() else times[:1]
            )
        return table if preview is None else np.where(preview, table, table[0])


def _constant(value: Array, times: Array) -> Array:
    return value


def _called(function: Callable[[float], Any], names: list[str], what: str, times: Array) -> Array:
    rows = []
    for time in times.tolist():
        short = float(f"{time:.9g}")  # Ten steps of 0.1 must reach 1.
        t = short if abs(short - time) <= _DRIFT * abs(time) else time
        rows.append(_checks.vector(function(t), names, f"{what} at t = {t:g}", broadcast=True))
    return np.array(rows)


def _steps(
    steps: Mapping[Any, Any], names: list[str], what: str, under: Schedule | None, where: Indices
) -> Callable[[Array], Array]:
    if not steps or not all(isinstance(t, Real) and np.isfinite(float(t)) for t in steps):
        raise ValueError(f"{what} must map times to values, as in {{0: 1.0, 10: 2.0}}.")
    starts = sorted(steps)
    table = np.array([_checks.vector(steps[t], names, what, broadcast=True) for t in starts])
    edges = np.array(starts, dtype=float)
    edges -= _DRIFT * np.abs(edges)
    if edges[0] <= 0:
        edges[0], under = -np.inf, None
    elif under is None or np.isnan(under.at(0.0)[where]).any():
        raise ValueError(f"{what} starts at t = {float(starts[0]):g}; give a value for t = 0 too.")
    return functools.partial(_stepped, edges, table, under, where)


def _stepped(
    edges: Array, table: Array, under: Schedule | None, where: Indices, times: Array
) -> Array:
    result = table[np.searchsorted(edges[1:], times, side="right")]
    if under is not None and (early := times < edges[0]).any():
        result[early] = under.over(times[early])[:, where]
    return result
