"""The value function along a run, and the map of feasible starts."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from procmpc.views import _axes
from procmpc.views.runs import axis_label
from procmpc.views.style import COLORS, styled

if TYPE_CHECKING:
    from procmpc.control.decrease import ValueDecrease
    from procmpc.control.feasible import FeasibleMap

RISE: dict[str, Any] = {
    "marker": "x",
    "linestyle": "none",
    "color": COLORS["vermilion"],
    "markersize": 8,
    "markeredgewidth": 2,
    "zorder": 4,
}


def plot_decrease(result: ValueDecrease, ax: Axes | None, label: str | None) -> Axes:
    """Do the work of `ValueDecrease.plot`."""
    with styled():
        ax = _axes.one(ax, (8, 3))
        ax.plot(result.t, result.value, marker="o", markersize=3, label=label)
        ax.plot(result.t[1:][result.rises], result.value[1:][result.rises], **RISE)
        ax.set(xlabel="time", ylabel="value function")
        if label:
            ax.legend()
    return ax


def marks(result: FeasibleMap) -> Iterator[tuple[Any, Any, dict[str, Any]]]:
    """Yield the coordinates and the style of each kind of start."""
    if len(result.grid) > 2:
        raise ValueError(f"A map of {len(result.grid)} states cannot be drawn: use to_pandas().")
    across, up, *_ = (*np.meshgrid(*result.grid.values(), indexing="ij"), 0 * result.solved)
    decided = ~result.undecided
    for label, chosen, marker, color in (
        ("feasible", result.lasting, "o", COLORS["sky"]),
        (
            "feasible only at first",
            result.feasible & ~result.lasting & decided,
            "^",
            COLORS["vermilion"],
        ),
        ("infeasible", ~result.feasible & decided, ".", "#BBBBBB"),
        ("undecided", result.undecided, "x", COLORS["black"]),
    ):
        style = {"marker": marker, "color": color, "linestyle": "none", "label": label}
        yield across[chosen], up[chosen], style


def plot_map(result: FeasibleMap, ax: Axes | None) -> Axes:
    """Do the work of `FeasibleMap.plot`."""
    kinds = [kind for kind in marks(result) if len(kind[0])]
    names = [axis_label(name, result.units) for name in result.grid]
    with styled():
        ax = _axes.one(ax, (7, 4.2 if len(names) > 1 else 1.6))
        for across, up, style in kinds:
            ax.plot(across, up, **style)
        ax.set(xlabel=names[0], ylabel=names[-1])
        ax.yaxis.set_visible(len(names) > 1)
        _axes.legend_above(ax, ncols=4)
    return ax
