"""Checks of what `TargetLP` is given."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from procmpc import _checks
from procmpc._checks import Array
from procmpc._linalg import is_covariance
from procmpc._signals import in_order

_ENDLESS = 1e20  # Solvers and exported configurations write no limit this way.


def values(value: Any, signals: Sequence[str], what: str) -> Array:
    """Return a finite number for each signal."""
    return _checks.vector(in_order(value, signals, what), signals, what, broadcast=True)


def weights(value: Any, signals: Sequence[str], what: str) -> Array:
    """Return a number, zero or more, for each signal."""
    return _checks.nonnegative(in_order(value, signals, what), signals, what)


def limits(lower: Any, upper: Any, signals: Sequence[str], letter: str) -> tuple[Array, Array]:
    """Return the limits of each signal, infinite where there is none."""
    lower = in_order(lower, signals, f"{letter}_min", None)
    upper = in_order(upper, signals, f"{letter}_max", None)
    low, high = _checks.limits(lower, upper, signals, f"limits ({letter}_min, {letter}_max)")
    return np.where(low > -_ENDLESS, low, -np.inf), np.where(high < _ENDLESS, high, np.inf)


def penalties(value: Any, outputs: Sequence[str]) -> Array:
    """Return a positive penalty for each output, infinite where its limits are hard."""
    value = in_order(value, outputs, "soft", None)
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
    array = _checks.floats(in_order(noise, outputs, "noise"), "noise")
    size = len(outputs)
    if array.shape != (size, size):
        return np.diag(_checks.nonnegative(array, outputs, "noise") ** 2)
    if not is_covariance(array, rounding=1e-10):
        raise ValueError(
            "A matrix given as noise is a covariance, and must be finite, symmetric and positive "
            "semidefinite. For independent noise, give a list of standard deviations."
        )
    return (array + array.T) / 2
