"""Figures of the LP-MPC cascade."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import FancyBboxPatch, Rectangle
from matplotlib.ticker import MaxNLocator

from procmpc.cascade.passes import FixedPoint, Passes
from procmpc.cascade.studies import BehaviourMap
from procmpc.views import _axes
from procmpc.views._sketch import Sketch
from procmpc.views.runs import BOUND, SETPOINT, axis_label
from procmpc.views.style import COLORS, styled
from procmpc.views.view import Picture, View

_CLASSES = {
    "settling": ("sky", "o"),
    "oscillating": ("green", "^"),
    "chattering": ("orange", "s"),
    "unstable": ("vermilion", "X"),
    "undecided": ("grey", "."),
    "failed": ("black", "x"),
}


def column() -> Picture:
    """Return a sketch of the fractionator."""
    pen = Sketch(9, 3.3)
    shell = FancyBboxPatch((3.2, 0.7), 0.4, 2.1, "round,pad=0.25", facecolor="#DCEEF8", lw=1.5)
    pen.sheet.add_patch(shell)
    for y in np.linspace(1.0, 2.6, 7):
        pen.sheet.plot([2.95, 3.85], [y, y], color=COLORS["grey"], linewidth=0.7)
    pen.arrow((1.9, 0.7), (2.95, 0.7))
    pen.write(1.8, 0.7, "hot feed", "right")
    pen.pipe((3.4, 0.45), (3.4, 0.2), (5.6, 0.2))
    pen.write(5.7, 0.2, "bottoms")
    moved, measured = COLORS["vermilion"], COLORS["blue"]
    for y, n, name in ((2.75, 1, "top"), (2.0, 2, "side")):
        pen.arrow((3.85, y), (5.6, y))
        pen.write(4.7, y + 0.17, f"{name} draw $u_{n}$", "center", color=moved)
        pen.write(5.7, y, f"{name} product, with end point $y_{n}$", color=measured)
    pen.pipe((3.85, 0.9), (4.9, 0.9), (4.9, 1.4), (3.85, 1.4))
    pen.sheet.plot(4.9, 1.15, "o", markersize=19, markerfacecolor="white", color="black")
    pen.sheet.plot([4.8, 4.87, 4.93, 5.0], [1.15, 1.22, 1.08, 1.15], color="black", linewidth=1)
    pen.write(5.2, 1.25, "bottoms reflux: heat duty $u_3$", color=moved)
    pen.write(5.2, 0.95, "and temperature $y_7$", color=measured)
    return pen.finish("The fractionator, with its three inputs and three outputs")


def diagram() -> Picture:
    """Return the block diagram of the cascade."""
    pen = Sketch(9, 2.7)
    blocks = ((0.5, 1.7, "target LP", "orange"), (3.2, 1.7, "MPC", "sky"))
    for x, y, name, color in (*blocks, (5.7, 1.7, "plant", "grey"), (5.7, 0.7, "model", "sky")):
        pen.sheet.add_patch(Rectangle((x, y), 1.3, 0.7, color=COLORS[color], alpha=0.35, lw=0))
        pen.write(x + 0.65, y + 0.35, name, "center", fontsize=11)
    for start, end, words in ((1.8, 3.2, "$y_s$, $u_s$"), (4.5, 5.7, "$u$"), (7.0, 8.7, "$y$")):
        pen.arrow((start, 2.05), (end, 2.05))
        pen.write((start + end) / 2, 2.25, words, "center")
    pen.pipe((5.1, 2.05), (5.1, 1.05), (5.7, 1.05))
    pen.sheet.plot(7.85, 1.05, "o", markersize=17, markerfacecolor="white", color="black")
    pen.arrow((7.85, 2.05), (7.85, 1.17))
    pen.arrow((7.0, 1.05), (7.73, 1.05))
    for x, y, words in ((8.02, 1.32, "+"), (7.6, 0.87, "−"), (7.3, 1.25, "$y^m$")):
        pen.write(x, y, words, "center")
    pen.stroke((7.85, 0.93), (7.85, 0.3), (1.15, 0.3))
    for x in (1.15, 3.85):
        pen.arrow((x, 0.3), (x, 1.7))
    pen.write(2.5, 0.5, "bias $d = y - y^m$", "center")
    return pen.finish("The LP sets the targets of the MPC, and the bias feeds back to both")


def paths(plant: Any) -> Picture:
    """Return a sketch of a two-by-two `TransferMatrix`, with each path's gain and time constant."""
    pen = Sketch(9, 2.2)
    heights = (1.75, 0.45)
    for n, y in enumerate(heights, 1):
        pen.write(2.2, y, f"$u_{n}$", "right", color=COLORS["vermilion"], fontsize=13)
        pen.write(6.8, y, f"$y_{n}$", color=COLORS["blue"], fontsize=13)
    for i, j in np.ndindex(2, 2):
        start, end = heights[j], heights[i]
        inset = 0.1 * (end - start)
        pen.arrow((2.3, start + inset), (6.7, end - inset))
        along = 0.5 if i == j else 0.25
        x, y = 2.3 + 4.4 * along, start + inset + along * (end - start - 2 * inset)
        words = f"gain {plant.gain[i, j]:g}, τ = {plant.tau[i, j]:g}".replace("-", "−")
        pen.write(x, y, words, "center", bbox={"facecolor": "#DCEEF8", "linewidth": 0})
    return pen.finish("Each input reaches each output through a first-order lag")


def _markers(line: Callable[..., Any], chart: BehaviourMap) -> None:
    across, up, *_ = *chart.grid.values(), np.zeros(1)
    x, y = np.meshgrid(across, up, indexing="ij")
    for name, (color, marker) in _CLASSES.items():
        here = chart.behaviour.reshape(x.shape) == name
        if here.any():
            style = {"color": COLORS[color], "marker": marker, "linestyle": "none"}
            line(name, x[here], y[here], label=name, markersize=8, **style)


def plot_map(chart: BehaviourMap, axes: Axes | None) -> Axes:
    """Do the work of `BehaviourMap.plot`."""
    with styled():
        axes = _axes.one(axes, (6, 4))
        _markers(lambda _, *points, **style: axes.plot(*points, **style), chart)
        labels = (axis_label(name, {}) for name in chart.grid)
        axes.set(**dict(zip(("xlabel", "ylabel"), labels, strict=False)))
        if len(chart.grid) == 1:
            axes.set_yticks([])
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return axes


class Maps(View):
    """Maps of behaviour over two model gains, side by side. It draws a dict of them by title.

    Parameters
    ----------
    count : int
        The number of maps.
    truth : (float, float)
        The plant's gains, where two lines cross.
    """

    def __init__(self, count: int, truth: tuple[float, float]) -> None:
        super().__init__(1, count, size=(9, 3.9), sharex=True, sharey=True)
        for ax in self.axes:
            ax.grid(visible=False)
            ax.axvline(truth[0], **BOUND)
            ax.axhline(truth[1], **BOUND)
        keys = [
            Line2D([], [], color=COLORS[color], marker=marker, linestyle="none", label=name)
            for name, (color, marker) in _CLASSES.items()
        ]
        self.figure.legend(handles=keys, ncols=6, loc="outside upper center", markerscale=1.5)

    def draw(self, result: Mapping[str, BehaviourMap]) -> str:
        """Draw the maps."""
        readings = []
        for ax, (title, chart) in zip(self.axes, result.items(), strict=True):
            _markers(partial(self.line, ax), chart)
            across, up = (axis_label(name, {}) for name in chart.grid)
            ax.set(title=title, xlabel=across, ylabel=up if ax is self.axes[0] else "")
            counts = {name: (chart.behaviour == name).sum() for name in _CLASSES}
            readings.append(f"{title}: {', '.join(f'{n} {k}' for k, n in counts.items() if n)}.")
        return " ".join(readings)


class PassByPass(View):
    """Targets and steady states against the number of the pass.

    It draws a `Passes`, or a pair of that and a `FixedPoint`.

    Parameters
    ----------
    signals : dict
        For each output or input the ``(lower, upper)`` limits of its axis.
    """

    def __init__(self, signals: Mapping[str, tuple[float, float]]) -> None:
        self._signals = dict(signals)
        super().__init__(len(signals), size=(9, 1 + 1.4 * len(signals)), sharex=True)
        for ax, (name, limits) in zip(self.axes, signals.items(), strict=True):
            ax.set(ylim=limits, ylabel=axis_label(name, {}))
        self.axes[-1].set_xlabel("pass")
        self.axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True))

    def draw(self, result: Passes | tuple[Passes, FixedPoint]) -> str:
        """Draw the passes."""
        passes, point = result if isinstance(result, tuple) else (result, None)
        table = passes.to_pandas()
        for ax, name in zip(self.axes, self._signals, strict=True):
            asked = {**SETPOINT, "marker": "o", "markersize": 8, "markerfacecolor": "none"}
            self.line(ax, "target", table.index, table["target", name], label="target", **asked)
            got = {"color": COLORS["blue"], "marker": "o", "markersize": 4, "label": "plant"}
            self.line(ax, "plant", table.index, table["plant", name], **got)
            if point:
                level = [point.to_pandas()["plant"][name]] * 2
                fixed = {"color": COLORS["green"], "zorder": 1.5, "label": "fixed point"}
                self.line(ax, "fixed", [0.5, len(table) + 0.5], level, **fixed)
        self.axes[0].legend(ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
        if point:
            largest = np.round(point.eigenvalues[0], 2) + 0.0
            return f"The eigenvalue of largest size is {largest:.2f}."
        ends = ", ".join(f"{name} = {table['plant', name].iloc[-1]:.3f}" for name in self._signals)
        return f"After {len(table)} passes the plant is at {ends}."


class RestingPoint(View):
    """The plane of two outputs, beside the plan that is repeated at rest.

    It draws a `SteadyState`.

    Parameters
    ----------
    corners : array_like
        The corners of the region that the outputs can reach, in order round it.
    nearest : array_like
        The point of that region which is nearest the set point.
    nearest_input : float
        The first input at that point.
    input_range : (float, float)
        The limits of the axis for the first input.
    """

    def __init__(
        self, corners: Any, nearest: Sequence[float], nearest_input: float, input_range: Any
    ) -> None:
        super().__init__(1, 2, size=(9, 3.8))
        plane, plan = self.axes
        plane.fill(*np.transpose(corners), color=COLORS["sky"], alpha=0.2, lw=0, label="reachable")
        ring: dict[str, Any] = {"ms": 11, "mfc": "none", "color": COLORS["vermilion"]}
        plane.plot(*nearest, "o", label="nearest point", **ring)
        plane.set(xlim=(0.25, 0.9), ylim=(0.25, 0.85), xlabel="y1", ylabel="y2", aspect="equal")
        plan.axhline(nearest_input, label="nearest point", **BOUND | {"color": ring["color"]})
        plan.set(xlim=(-3, 6), ylim=input_range, xlabel="samples from now", ylabel="u1")

    def draw(self, result: Any) -> str:
        """Draw both pictures."""
        (plane, plan), rest = self.axes, result
        self.line(plane, "gap", *np.transpose([rest.y, rest.y_set]), **SETPOINT)
        dot: dict[str, Any] = {"linestyle": "none", "markersize": 7}
        self.line(plane, "aim", *rest.y_set, marker="s", color="black", label="set point", **dot)
        self.line(plane, "y", *rest.y, marker="o", color=COLORS["blue"], label="at rest", **dot)
        plane.legend(loc="upper left")
        u, planned = rest.u[0], rest.u[0] + rest.moves[:, 0].cumsum()
        self.line(plan, "past", [-3, 1], [u, u], color=COLORS["blue"], label="applied", zorder=3)
        stairs = {"color": COLORS["orange"], "drawstyle": "steps-post", "label": "planned"}
        self.line(plan, "plan", [*range(len(planned)), 6], [*planned, planned[-1]], **stairs)
        plan.legend(loc="lower left")
        change = round(planned[-1] - u, 4) + 0.0
        return f"At rest u1 = {u:.4f}. The later moves of every plan add up to {change:.4f}."
