"""A target LP's solution along one bias and over two."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap, Normalize

from procmpc import _checks
from procmpc._checks import Array
from procmpc.cascade.lp._cover import area
from procmpc.cascade.lp.regions import _steepest
from procmpc.views import _axes
from procmpc.views.runs import BOUND, axis_label
from procmpc.views.style import COLORS, styled

if TYPE_CHECKING:
    from procmpc.cascade.lp.path import BiasPath
    from procmpc.cascade.lp.regions import BiasRegions

_SHADES = LinearSegmentedColormap.from_list("slope", ["#DCECF7", "#F7DC9A", COLORS["vermilion"]])


def _bias_label(output: str, units: dict[str, str]) -> str:
    return f"bias of {axis_label(output, units)}"


def plot_path(path: BiasPath, axes: Axes | None, signals: Any) -> Axes:
    """Plot targets against one bias, with a dotted line at each breakpoint."""
    names = path.inputs + path.outputs
    edges = np.array(path._edges)
    finite = edges[np.isfinite(edges)] if np.isfinite(edges).any() else np.zeros(1)
    # How much of an endless piece to show. If all is zero, the picture is the same at any scale.
    own = path.y_intercept[:, path.outputs.index(path.output)]
    reach = np.ptp(finite) / 4 or np.abs([*finite, *own]).max() or 1.0
    edges = np.nan_to_num(edges, neginf=finite[0] - reach, posinf=finite[-1] + reach)
    values = np.hstack(path.at(edges))
    if signals is None:
        shown = sorted(np.argsort(-np.ptp(values, axis=0), kind="stable")[:6])
    else:
        wanted = [signals] if isinstance(signals, str) else signals
        shown = [names.index(_checks.known(name, names, "signals")) for name in wanted]
    with styled():
        axes = _axes.one(axes, (8, 3.4))
        for i in shown:
            dashes = "-" if i < len(path.inputs) else "--"
            label = axis_label(names[i], path.units)
            # A legend leaves out a label that starts with an underscore.
            axes.plot(edges, values[:, i], dashes, label=" " * label.startswith("_") + label)
        for edge in path.breakpoints:
            axes.axvline(edge, **BOUND)
        axes.set(xlabel=_bias_label(path.output, path.units), ylabel="target")
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return axes


def _slant(corners: Array, size: Array) -> float:
    """Return the angle of a thin polygon's longest edge, and zero for any other polygon."""
    edges = np.roll(corners, -1, axis=0) - corners
    lengths = np.linalg.norm(edges / size, axis=1)
    if area(corners / size) > 0.25 * lengths.max() ** 2:
        return 0.0
    x, y = edges[lengths.argmax()]
    return float((np.degrees(np.arctan2(y, x)) + 90) % 180 - 90)


def plot_regions(found: BiasRegions, axes: Axes | None) -> Axes:
    """Draw the regions over two biases, and name the active limits of the larger ones."""
    slopes = [_steepest(region) for region in found.regions]
    with styled():
        axes = _axes.one(axes, (8, 4.6))
        polygons = PolyCollection(
            [region.corners for region in found.regions],
            array=slopes,
            cmap=_SHADES,
            norm=Normalize(0, max(slopes, default=0) or 1),  # Any scale shows slopes of zero.
            edgecolors="#555555",
            linewidths=0.7 if len(slopes) < 50 else 0.15,
        )
        axes.add_collection(polygons)
        axes.figure.colorbar(polygons, ax=axes, label="steepest slope of any target")
        for region in found.regions:
            corners = region.corners
            if len(region.active) <= 3 and region.area > 0.01 * np.ptp(found.window, axis=1).prod():
                fan = [corners[[0, k, k + 1]] for k in range(1, len(corners) - 1)]
                x, y = np.average(np.mean(fan, axis=1), axis=0, weights=list(map(area, fan)))
                words = axis_label(", ".join(region.active), {})
                slant = _slant(corners, np.ptp(found.window, axis=1))
                style: dict[str, Any] = {"ha": "center", "va": "center", "fontsize": 8}
                axes.text(x, y, words, rotation=slant, transform_rotates_text=True, **style)
        axes.grid(visible=False)
        axes.set(xlim=found.window[0], xlabel=_bias_label(found.pair[0], found.units))
        axes.set(ylim=found.window[1], ylabel=_bias_label(found.pair[1], found.units))
    return axes
