"""The value function along a run, and the map of feasible starts."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from matplotlib.axes import Axes

from procmpc.views.style import COLORS, styled

if TYPE_CHECKING:
    from procmpc.control.decrease import ValueDecrease

RISE: dict[str, Any] = {
    "marker": "x",
    "linestyle": "none",
    "color": COLORS["vermilion"],
    "markersize": 8,
    "markeredgewidth": 2,
    "zorder": 4,
}


def _fresh(size: tuple[float, float]) -> Axes:
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=size, layout="constrained")[1]


def plot_decrease(result: ValueDecrease, ax: Axes | None, label: str | None) -> Axes:
    """Do the work of `ValueDecrease.plot`."""
    with styled():
        ax = ax or _fresh((8, 3))
        ax.plot(result.t, result.value, marker="o", markersize=3, label=label)
        ax.plot(result.t[1:][result.rises], result.value[1:][result.rises], **RISE)
        ax.set(xlabel="time", ylabel="value function")
        if label:
            ax.legend()
    return ax
