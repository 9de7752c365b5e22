"""Checks of what `TargetLP` is given."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from procmpc import _checks
from procmpc._checks import Array

_ENDLESS = 1e20  # Solvers and exported configurations write no limit this way.


def gain_matrix(value: Any) -> Array:
    """Return a finite matrix. A flat list is the one row of a plant with one output."""
    gain = np.atleast_2d(_checks.floats(value, "gain"))
    if gain.ndim != 2 or not gain.size:
        raise ValueError(
            f"gain needs a row for each output and a column for each input, not shape {gain.shape}."
        )
    if not np.isfinite(gain).all():
        i, j = np.argwhere(~np.isfinite(gain))[0]
        raise ValueError(f"gain must be finite, but gain[{i}, {j}] is {gain[i, j]}.")
    return gain


def names(given: Any, size: int, letter: str, what: str) -> tuple[str, ...]:
    """Return a name for each signal, numbering them if none are given."""
    if given is None:
        return tuple(f"{letter}{i + 1}" for i in range(size))
    found = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if not all(isinstance(name, str) for name in found):
        raise TypeError(f"{what} must be a list of names, not {given!r}.")
    if len(found) != size:
        raise ValueError(f"The gain has {size} {what}, but {len(found)} are named.")
    return tuple(map(str, found))


def spread(value: Any, signals: Sequence[str], what: str, missing: Any = 0.0) -> Any:
    """Turn a dict or a Series by name into a list; leave anything else as it is."""
    if type(value).__name__ == "Series" and all(isinstance(name, str) for name in value.index):
        value = value.to_dict()
    if not isinstance(value, Mapping):
        return value
    for name in value:
        _checks.known(name, signals, what)
    return [value.get(name, missing) for name in signals]


def values(value: Any, signals: Sequence[str], what: str) -> Array:
    """Return a finite number for each signal."""
    return _checks.vector(spread(value, signals, what), signals, what, broadcast=True)


def weights(value: Any, signals: Sequence[str], what: str) -> Array:
    """Return a number, zero or more, for each signal."""
    return _checks.nonnegative(spread(value, signals, what), signals, what)


def limits(lower: Any, upper: Any, signals: Sequence[str], letter: str) -> tuple[Array, Array]:
    """Return the limits of each signal, infinite where there is none."""
    lower = spread(lower, signals, f"{letter}_min", None)
    upper = spread(upper, signals, f"{letter}_max", None)
    low, high = _checks.limits(lower, upper, signals, f"limits ({letter}_min, {letter}_max)")
    return np.where(low > -_ENDLESS, low, -np.inf), np.where(high < _ENDLESS, high, np.inf)


def penalties(value: Any, outputs: Sequence[str]) -> Array:
    """Return a positive penalty for each output, infinite where its limits are hard."""
    value = spread(value, outputs, "soft", None)
    entries = value if isinstance(value, list | tuple) else [value]
    given = _checks.floats([np.inf if e is None else e for e in entries], "soft").ravel()
    hard = given == np.inf
    soft = _checks.nonnegative(np.where(hard, 1.0, given), outputs, "soft", or_zero=False)
    return np.where(hard, np.inf, soft)


def position(output: Any, outputs: Sequence[str], what: str) -> int:
    """Return the index of an output that is given by name or by index."""
    if isinstance(output, str):
        return outputs.index(_checks.known(output, outputs, what))
    if isinstance(output, bool) or not isinstance(output, Integral):
        raise TypeError(f"{what} must be the name or the index of an output, not {output!r}.")
    if not 0 <= int(output) < len(outputs):
        raise ValueError(f"{what} must be from 0 to {len(outputs) - 1}, not {output}.")
    return int(output)


def covariance(noise: Any, outputs: Sequence[str]) -> Array:
    """Return the covariance of the bias, from standard deviations or from the matrix itself."""
    array = _checks.floats(spread(noise, outputs, "noise"), "noise")
    size = len(outputs)
    if array.shape != (size, size):
        return np.diag(_checks.nonnegative(array, outputs, "noise") ** 2)
    usable = bool(np.isfinite(array).all() and (np.diag(array) >= 0).all())
    if usable:
        deviation = np.sqrt(np.where(np.diag(array) > 0, np.diag(array), 1.0))
        scaled = array / np.outer(deviation, deviation)
        usable = np.allclose(scaled, scaled.T) and np.linalg.eigvalsh(scaled)[0] > -1e-10
    if not usable:
        raise ValueError(
            "A matrix given as noise is a covariance, and must be finite, symmetric and positive "
            "semidefinite. For independent noise, give a list of standard deviations."
        )
    return (array + array.T) / 2
