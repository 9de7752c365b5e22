"""How small a change in a signal counts as none."""

from __future__ import annotations

from typing import Any

import numpy as np

from procmpc import _checks
from procmpc._checks import Array


class Share(float):
    """A default tolerance: this share of each signal's size. A user's number has their units."""

    def __repr__(self) -> str:
        return f"<{self:g} of each signal's size>"


def checked(tolerance: Any) -> float:
    """Return a tolerance above zero."""
    return tolerance if isinstance(tolerance, Share) else _checks.positive(tolerance, "tolerance")


def by_signal(tolerance: float, sizes: Array) -> Array:
    """Return the tolerance for each signal, in its own units."""
    return tolerance * (sizes if isinstance(tolerance, Share) else np.ones_like(sizes))


def ranges(low: Array, high: Array) -> Array:
    """Return how far each signal has moved, but not less than can be told from its rounding."""
    return np.maximum(high - low, 1e-7 * np.abs(high))
