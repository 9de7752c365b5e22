"""Argument checks whose messages name the argument and the cause."""

from __future__ import annotations

import difflib
import math
import warnings
from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]  # Of floats. NumPy's stubs lose the precision through arithmetic.
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
Names = tuple[str, ...]


def count(value: Any, what: str) -> int:
    """Return a whole number of at least one."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{what} must be a whole number, not {value!r}.")
    if int(value) < 1:
        raise ValueError(f"{what} must be at least 1, not {value}.")
    return int(value)


def collocation(degree: Any, elements: Any, *, discrete: bool) -> tuple[int, int]:
    """Return the number of points in an element, and of elements in a step."""
    grid = count(degree, "degree"), count(elements, "elements")
    if discrete and grid != (3, 1):
        message = "degree and elements have no effect: a discrete model has no collocation."
        warnings.warn(message, stacklevel=3)
    return grid


def positive(value: Any, what: str, *, or_zero: bool = False) -> float:
    """Return a finite number above zero, or at zero if that is allowed."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{what} must be a number, not {value!r}.")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        least = "zero or more" if or_zero else "above zero"
        raise ValueError(f"{what} must be finite and {least}, not {value}.")
    return number


def choice(value: Any, options: Sequence[str], what: str) -> str:
    """Return one of a few strings."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{what} must be {' or '.join(map(repr, options))}, not {value!r}.")
    return value


def mapping(value: Any, what: str) -> dict[str, Any]:
    """Return a dict by name; None gives an empty one."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise TypeError(f"{what} must be a dict by name, not {type(value).__name__}.")
    return dict(value)


def known(name: Any, names: Collection[str], what: str) -> str:
    """Return a name that is among `names`, or suggest the closest."""
    if name in names:
        return str(name)
    close = difflib.get_close_matches(str(name), list(names), 1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise ValueError(f"Unknown name {name!r} in {what}.{hint} Known names: {listing(names)}.")


def listing(names: Collection[str], most: int = 12) -> str:
    """Join the leading names for a message."""
    shown = list(names)[:most]
    return (", ".join(shown) or "none") + (", ..." if len(names) > most else "")


def floats(value: Any, what: str) -> Array:
    """Return a new float array from a number, list, array or CasADi value."""
    if type(value).__name__ == "DMStruct":
        value = value.cat
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        if value is None or isinstance(value, str) or type(value).__name__ in ("SX", "MX"):
            raise TypeError
        return np.array(value.full() if hasattr(value, "full") else value, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"{what} must be a number or a list of numbers, not {value!r}.") from None


def vector(value: Any, names: Sequence[str], what: str, *, broadcast: bool = False) -> Array:
    """Return one finite value for each name, from a row, a column or a flat sequence."""
    array = floats(value, what)
    if broadcast:  # A matrix variable is stored by columns, as in CasADi.
        array = np.full(len(names), array.item()) if array.size == 1 else array.ravel("F")
    if array.size != len(names) or array.squeeze().ndim > 1:
        raise ValueError(
            f"{what} needs {len(names)} value{'s' * (len(names) != 1)} ({listing(names)}), "
            f"but has shape {array.shape}."
        )
    array = array.ravel()
    if not np.isfinite(array).all():
        bad = int(np.argmin(np.isfinite(array)))
        raise ValueError(f"{what} must be finite, but {names[bad]} is {array[bad]}.")
    return array


def matrix(value: Any, what: str, shape: tuple[int, int] | None = None) -> Array:
    """Return a finite, read-only matrix. Given a shape, a lone number fills it."""
    array = floats(value, what)
    array = np.full(shape, array) if shape and not array.ndim else np.atleast_2d(array)
    if array.ndim != 2 or array.shape != (shape or array.shape):
        wanted = f"a number or have shape {shape}" if shape else "a matrix"
        raise ValueError(f"{what} must be {wanted}, but has shape {array.shape}.")
    if not np.isfinite(array).all():
        i, j = np.argwhere(~np.isfinite(array))[0]
        raise ValueError(f"{what} must be finite, but {what}[{i}, {j}] is {array[i, j]}.")
    array.flags.writeable = False
    return array


def signal_names(inputs: Any, outputs: Any, shape: Sequence[int]) -> tuple[Names, Names]:
    """Return distinct names for the columns and rows of a gain; None numbers them."""
    if not all(shape):
        raise ValueError(
            "A model needs at least one input and one output. Its gain has a row for each output "
            "and a column for each input."
        )

    def read(given: Any, letter: str, size: int, what: str) -> Names:
        if given is None:
            return tuple(f"{letter}{i + 1}" for i in range(size))
        several = isinstance(given, Iterable) and not isinstance(given, str)
        names = tuple(given) if several else (given,)
        if not all(isinstance(name, str) for name in names):
            raise TypeError(f"{what} must be a list of names, not {given!r}.")
        if len(names) != size:
            raise ValueError(f"The model has {size} {what}, but {len(names)} names were given.")
        return tuple(map(str, names))

    u, y = read(inputs, "u", shape[1], "inputs"), read(outputs, "y", shape[0], "outputs")
    for name in u + y:
        if (u + y).count(name) > 1:
            raise ValueError(f"The model has two signals named {name!r}; rename one.")
    return u, y


def grid(value: Any) -> dict[str, Array]:
    """Return the values along each axis of a grid, by name."""
    axes = {}
    for name, values in mapping(value, "grid").items():
        axes[name] = axis = floats(values, f"grid[{name!r}]")
        if axis.ndim != 1 or not axis.size or not np.isfinite(axis).all():
            raise ValueError(f"grid[{name!r}] must be a list of finite numbers, not {values!r}.")
    return axes


def nonnegative(value: Any, names: Sequence[str], what: str, *, or_zero: bool = True) -> Array:
    """Return one weight, scale or deviation for each name."""
    array = vector(value, names, what, broadcast=True)
    for name, number in zip(names, array, strict=True):
        positive(number, f"{what} for {name}", or_zero=or_zero)
    return array


def limits(lower: Any, upper: Any, names: Sequence[str], what: str) -> tuple[Array, Array]:
    """Return lower and upper limits for each name; None means no limit."""
    sides = []
    for side, missing in ((lower, -np.inf), (upper, np.inf)):
        entries = side if isinstance(side, list | tuple) else [side]
        array = floats([missing if entry is None else entry for entry in entries], what)
        array = array.squeeze().ravel("F")
        if array.size not in (1, len(names)):
            raise ValueError(
                f"{what} needs 1 or {len(names)} values a side ({listing(names)}), "
                f"but has {array.size}."
            )
        sides.append(np.broadcast_to(array, len(names)).copy())
    low, high = sides
    bad = ~(low <= high) | (low == np.inf) | (high == -np.inf)
    if bad.any():
        i = int(bad.argmax())
        fault = "crossed" if low[i] > high[i] else "not usable"
        raise ValueError(
            f"The {what} of {names[i]} are {fault}: lower {low[i]:g}, upper {high[i]:g}. "
            "Give lower ≤ upper, and None for no limit."
        )
    return low, high


def interval(pair: Any, names: Sequence[str], what: str) -> tuple[Array, Array]:
    """Return the limits in a ``(lower, upper)`` pair."""
    if isinstance(pair, str | Mapping) or not hasattr(pair, "__len__") or len(pair) != 2:
        raise TypeError(f"The {what} of {listing(names)} must be (lower, upper), not {pair!r}.")
    return limits(pair[0], pair[1], names, what)
