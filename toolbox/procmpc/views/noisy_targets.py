"""Figures of a target LP with two inputs and two outputs, under a noisy bias."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, Patch, Polygon
from numpy.typing import ArrayLike

from procmpc._checks import Array
from procmpc.cascade.lp._cover import clip
from procmpc.views._sketch import Sketch
from procmpc.views.runs import BOUND
from procmpc.views.style import COLORS
from procmpc.views.view import Picture, View

if TYPE_CHECKING:
    from procmpc.cascade.target import TargetLP

_INPUTS = COLORS["blue"], COLORS["sky"]
_OUTPUTS = COLORS["green"], COLORS["vermilion"]
_FEASIBLE = "#E3E3E3"
_ISOCOST: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1}
_OPTIMUM: dict[str, Any] = {"color": "black", "marker": "*", "markersize": 11, "linestyle": "none"}
_CLOUD: dict[str, Any] = {"color": COLORS["purple"], "marker": "o", "linestyle": "none"}


def diagram() -> Picture:
    """Return a sketch of the path from a noisy measurement to the targets."""
    pen = Sketch(8.6, 2.5)
    for x, name, detail in (
        (0.9, "target LP", "$y_s = K u_s + d$"),
        (3.4, "linear MPC", "tracks the targets"),
        (5.9, "reactor", "gains $K$"),
    ):
        box = FancyBboxPatch((x, 1.15), 1.45, 0.7, "round,pad=0.03", fc="#DCECF7", ec="black")
        pen.sheet.add_patch(box)
        pen.write(x + 0.725, 1.63, name, "center", weight="bold")
        pen.write(x + 0.725, 1.35, detail, "center", fontsize=9)
    for start, end, words in (
        (2.38, 3.37, "$u_s$, $y_s$"),
        (4.88, 5.87, "$u$"),
        (7.38, 7.9, "$y$"),
    ):
        pen.arrow((start, 1.5), (end, 1.5))
        pen.write((start + end) / 2, 1.68, words, "center")
    pen.write(5.375, 2.2, "$u_1$ catalyst, $u_2$ heating", "center", fontsize=9)
    pen.write(6.625, 0.93, "$y_1$ unconverted feed, $y_2$ temperature", "center", fontsize=8.5)
    red = COLORS["vermilion"]
    pen.sheet.plot(8, 1.5, marker="o", markersize=14, color="black", markerfacecolor="white")
    pen.write(8, 1.49, "+", "center")
    pen.arrow((8, 2.1), (8, 1.6), red)
    pen.write(8, 2.25, "noise on $y_2$", "center", color=red)
    pen.pipe((8, 1.39), (8, 0.5), (0.4, 0.5), (0.4, 1.5), (0.87, 1.5), color=red)
    pen.arrow((4.125, 0.5), (4.125, 1.12), red)
    pen.write(4.125, 0.28, "bias $d$ = measured output − model's output", "center", color=red)
    return pen.finish("Noise reaches the target LP through the bias")


class Trial(NamedTuple):
    """An LP, its bias without noise, and a row of noisy biases for each sample."""

    lp: TargetLP
    bias: ArrayLike
    samples: ArrayLike


class NoisyTargets(View):
    """The limits and the optimum in the plane of two inputs, beside the targets against time.

    It draws a `Trial`. The plane shows inputs within ±0.5, and the outputs are shown within ±1.
    """

    def __init__(self) -> None:
        super().__init__(2, 2, size=(9, 4.5), width_ratios=(1, 1.15))
        corner, self._inputs, below, self._outputs = self.axes
        below.remove()
        corner.set_subplotspec(self._inputs.get_gridspec()[:, 0])  # type: ignore[index]
        self.axes.remove(below)
        corner.set(xlim=(-0.62, 0.62), ylim=(-0.72, 0.72), xlabel="$u_1$", ylabel="$u_2$")
        corner.grid(visible=False)
        self._feasible = Polygon(np.zeros((3, 2)), color=_FEASIBLE, linewidth=0)
        corner.add_patch(self._feasible)
        keys = {
            "feasible": Patch(color=_FEASIBLE),
            "input limits": Line2D([], [], **BOUND),
            "$y_1$ limits": Line2D([], [], color=_OUTPUTS[0]),
            "$y_2$ limits": Line2D([], [], color=_OUTPUTS[1]),
            "isocost line": Line2D([], [], **_ISOCOST),
            "optimum": Line2D([], [], **_OPTIMUM),
            "noisy optima": Line2D([], [], **_CLOUD),
        }
        self.figure.legend(
            keys.values(), keys, loc="outside upper center", ncols=7, columnspacing=1
        )
        self._inputs.set(ylim=(-0.6, 0.6), ylabel="input targets $u_s$")
        self._outputs.set(ylim=(-1.2, 1.2), ylabel="output targets $y_s$", xlabel="sample")
        for axes, letter, colors in ((self._inputs, "u", _INPUTS), (self._outputs, "y", _OUTPUTS)):
            lines = [Line2D([], [], color=color) for color in colors]
            labels = [f"${letter}_1$", f"${letter}_2$"]
            axes.legend(lines, labels, loc="center left", bbox_to_anchor=(1, 0.5), handlelength=1)

    def draw(self, result: Trial) -> str:
        """Solve at every bias, and draw both pictures."""
        lp, bias = result.lp, np.asarray(result.bias, dtype=float)
        target, noisy = lp.solve(bias), [lp.solve(sample) for sample in np.asarray(result.samples)]
        u, y = np.array([t.u for t in noisy]), np.array([t.y for t in noisy])
        self._plane(lp, bias, target.u, u)
        for axes, values, colors in ((self._inputs, u, _INPUTS), (self._outputs, y, _OUTPUTS)):
            axes.set_xlim(0, len(values) - 1)
            for j, color in enumerate(colors):
                width = 1.1 if np.ptp(values[:, j]) > 0 else 3 - 1.4 * j  # Two may share a limit.
                self.line(axes, j, np.arange(len(u)), values[:, j], color=color, linewidth=width)
        pairs = zip(lp.inputs + lp.outputs, np.hstack([u, y]).std(axis=0), strict=True)
        cost = np.mean([t.cost for t in noisy])
        return (
            f"Active without noise: {' and '.join(target.active)}. Standard deviations: "
            f"{', '.join(f'{name} {size:.3f}' for name, size in pairs)}. Mean cost {cost:.3f}."
        )

    def _plane(self, lp: TargetLP, bias: Array, optimum: Array, cloud: Array) -> None:
        plane = self.axes[0]
        rows = np.vstack([np.eye(2), lp.gain])
        low, high = np.append(lp.u_min, lp.y_min - bias), np.append(lp.u_max, lp.y_max - bias)
        page = np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])
        self._feasible.set_xy(clip(page, np.append(-low, high), np.vstack([rows, -rows]))[0])
        for i, row in enumerate(rows):
            style = BOUND if i < 2 else {"color": _OUTPUTS[i - 2], "linewidth": 1.5}
            self._level((i, "min"), row, low[i], style)
            self._level((i, "max"), row, high[i], style)
        cost = lp.u_cost + lp.y_cost @ lp.gain
        self._level("isocost", cost, cost @ optimum, _ISOCOST)
        self.line(plane, "cloud", *cloud.T, **_CLOUD, alpha=0.35, markeredgewidth=0)
        self.line(plane, "optimum", *optimum, **_OPTIMUM, zorder=3)

    def _level(self, key: Any, row: Array, level: float, style: dict[str, Any]) -> None:
        """Draw the line on which ``row @ u`` equals a level."""
        along = np.array([-row[1], row[0]]) / np.linalg.norm(row)
        ends = row * level / (row @ row) + np.outer([-2, 2], along)
        self.line(self.axes[0], key, *ends.T, **style)
