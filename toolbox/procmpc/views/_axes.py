"""The axes that a result's ``plot`` draws on: the user's, or those of a new figure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes


def _new(rows: int, size: tuple[float, float], **options: Any) -> Any:
    import matplotlib.pyplot as plt  # Panels do without pyplot and its list of figures.

    return plt.subplots(rows, figsize=size, layout="constrained", **options)[1]


def one(given: Any, size: tuple[float, float]) -> Axes:
    """Return a single set of axes. The size, in inches, is that of a new figure."""
    if given is None:
        return _new(1, size)
    if not isinstance(given, Axes):
        raise TypeError(f"axes must be one Matplotlib Axes, not {type(given).__name__}.")
    return given


def stacked(given: Any, heights: Sequence[float]) -> Any:
    """Return an array of axes. New ones share their x axis, and have these heights in inches."""
    if given is None:
        given = _new(len(heights), (8, 0.6 + sum(heights)), sharex=True, height_ratios=heights)
    axes = np.atleast_1d(given).ravel()
    if len(axes) != len(heights):
        raise ValueError(f"The plot needs {len(heights)} axes, not {len(axes)}.")
    return axes


def legend_above(axes: Axes, **options: Any) -> None:
    """Put a legend over the left corner, clear of any power of ten that the y axis shows there."""
    formatter = axes.yaxis.get_major_formatter()
    formatter.set_locs(list(axes.yaxis.get_majorticklocs()))
    left = 0.5 / (axes.bbox.width / axes.figure.dpi) if formatter.get_offset() else 0  # ½ inch
    axes.legend(loc="lower left", bbox_to_anchor=(left, 1), **options)
