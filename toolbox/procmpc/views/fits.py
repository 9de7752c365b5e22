"""The log of a plant test, and a fitted model against it."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from procmpc.views import _axes
from procmpc.views.runs import BOUND, axis_label
from procmpc.views.style import COLORS, styled
from procmpc.views.view import Picture, View, picture

if TYPE_CHECKING:
    import pandas as pd

    from procmpc.data.fit import FittedModel

_MOST_POINTS = 5000


def _narrow(name: str, units: Mapping[str, str]) -> str:
    return textwrap.fill(axis_label(name, units), 13, break_long_words=False)


def plot_fit(model: FittedModel, axes: Any) -> Any:
    """Do the work of `FittedModel.plot`."""
    heights = [1.5, 0.7] * len(model.outputs) + [1.1] * len(model.inputs)
    every = -(-len(model.log) // _MOST_POINTS)
    log, fitted = model.log.iloc[::every], model.fitted.iloc[::every]
    with styled():
        axes = _axes.stacked(axes, heights)
        for name, above, below in zip(model.outputs, axes[::2], axes[1::2], strict=False):
            above.plot(log.index, log[name], ".", color=COLORS["grey"], markersize=3, label="log")
            above.plot(log.index, fitted[name], color=COLORS["blue"], label="model")
            above.set_ylabel(_narrow(name, model.units))
            below.plot(
                log.index, log[name] - fitted[name], color=COLORS["vermilion"], linewidth=0.8
            )
            below.axhline(0, **BOUND)
            below.set_ylabel("residual")
        for name, ax in zip(model.inputs, axes[2 * len(model.outputs) :], strict=True):
            t, values = model.log.index, model.log[name]
            moved = np.append(model.operating_point[name], values)
            ax.step(np.append(t[0], t), moved, where="post", color=COLORS["green"])
            ax.set_ylabel(_narrow(name, model.units))
        axes[0].legend(ncols=2, loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
        axes[-1].set_xlabel(axis_label("time", model.units))
        axes[0].figure.align_ylabels(axes)
    return axes


def draw_log(log: pd.DataFrame) -> Picture:
    """Return a picture of the leading columns of a log, two to a row."""
    names, shown = list(log)[:12], log.iloc[:: -(-len(log) // _MOST_POINTS)]
    rows, units = -(-len(names) // 2), log.attrs.get("units", {})
    view = View(rows, min(len(names), 2), size=(9, 0.5 + 1.4 * rows), sharex=True)
    with styled():
        for ax, name in zip(view.axes, names, strict=False):
            ax.plot(shown.index, shown[name], linewidth=1, drawstyle="steps-post")
            ax.set_title(axis_label(name, units))
        for ax in view.axes[-2:]:
            ax.set_xlabel(axis_label("time", units))
    return picture(view.figure, "The log")
