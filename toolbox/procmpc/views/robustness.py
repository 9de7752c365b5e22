"""Figures of disturbed loops: the ISS bound, and Grimm's example."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from procmpc._checks import Array
from procmpc.simulation.result import Result
from procmpc.views.runs import BOUND
from procmpc.views.style import COLORS, styled
from procmpc.views.view import Picture, View, picture

_WALL = 0.25
_SHADE: dict[str, Any] = {"color": "#E8E8E8", "linewidth": 0, "zorder": 0}


class Bounded(NamedTuple):
    """A run of the drone, and the three terms of the bound on its height."""

    run: Result
    beta: Array
    gamma: float
    offset: float


class Envelope(View):
    """The drone's height, and its distance from the set point under a bound. It draws `Bounded`."""

    def __init__(self) -> None:
        super().__init__(1, 2, size=(9, 3.4), sharex=True)
        self.axes[0].set(ylim=(-2.8, 4.2), xlabel="time (s)", ylabel="height (m)")
        self.axes[1].set(ylim=(-0.05, 5.7), xlabel="time (s)", ylabel="distance from set point (m)")

    def draw(self, result: Bounded) -> str:
        """Draw the run, and stack the terms of the bound."""
        (left, right), (run, beta, gamma, offset) = self.axes, result
        height, bound = run["height"], beta + gamma + offset
        left.set_xlim(run.t[0], run.t[-1])
        self.line(left, "height", run.t, height, color=COLORS["blue"])
        for sign in (-1, 1):
            self.line(left, sign, run.t, sign * bound, color=COLORS["vermilion"], linewidth=1.2)
        for label, level, color, dashes in (
            ("β + γ + c", bound, "vermilion", "-"),
            ("γ + c", gamma + offset + 0 * beta, "orange", "--"),
            ("c", offset + 0 * beta, "green", ":"),
            ("|height|", np.abs(height), "blue", "-"),
        ):
            self.line(right, label, run.t, level, color=COLORS[color], ls=dashes, label=label)
        right.legend(loc="upper right")
        late = np.abs(height[len(height) // 2 :]).max()
        return (
            f"γ = {gamma:.2f} m and c = {offset:.2f} m. In the second half of the run the drone "
            f"strays by up to {late:.2f} m."
        )


def _plane(ax: Axes) -> None:
    ax.set(xlim=(-0.34, 0.34), ylim=(-0.04, 0.58), xlabel="$x_1$ (–)", ylabel="$x_2$ (–)")
    ax.set_aspect("equal")
    ax.axvspan(_WALL, 1, **_SHADE)
    ax.axvline(_WALL, **BOUND)
    ax.text(0.295, 0.5, "wall", color=COLORS["grey"], rotation=90, ha="center", va="center")
    ax.plot(0, 0, "+", color="black", markersize=10)


def _circle(radius: float) -> tuple[Array, Array]:
    angle = np.linspace(0, 2 * np.pi, 200)
    return radius * np.sin(angle), radius * (1 - np.cos(angle))


@styled()
def circles() -> Picture:
    """Return a sketch of Grimm's plant: on one circle it can hop the wall, and on one it cannot."""
    view = View(1, 2, size=(8, 3.6), sharey=True)
    for ax, radius, title in zip(view.axes, (0.256, 0.275), ("can", "cannot"), strict=True):
        _plane(ax)
        ax.set_title(f"Radius {radius}: it {title} hop the wall")
        ax.plot(*_circle(radius), color=COLORS["grey"], linewidth=0.8)
        for u, color in ((-1, COLORS["blue"]), (1, COLORS["orange"])):
            z = 1 / (0.5 - u * np.arange(9) - 0.5j / radius)
            ax.plot(z.real, z.imag, "o-", color=color, linewidth=1, label=f"$u = {u}$")
        ax.plot(z.real[0], z.imag[0], "s", color="black", label="start")
        ax.label_outer()
    view.axes[0].legend(loc="center")
    return picture(view.figure, "The circles of Grimm's example")


@styled()
def values(radii: Array, costs: Mapping[str, ArrayLike]) -> Picture:
    """Plot the cost of the best plan against the radius of the starting circle, by controller."""
    view = View(size=(7, 2.8))
    (ax,) = view.axes
    for (name, cost), color, size in zip(costs.items(), ("vermilion", "blue"), (8, 4), strict=True):
        ax.plot(radii, cost, "o", color=COLORS[color], markersize=size, label=name)
    ax.axvline(_WALL / np.sqrt(1 - _WALL**2), label="the widest circle that can hop", **BOUND)
    ax.set(xlabel="radius (–)", ylabel="cost of the best plan, $V_N$ (–)")
    ax.legend(loc="upper left")
    return picture(view.figure, "The value function of Grimm's example")


class Hops(View):
    """Runs of Grimm's plant in the plane and against time. It draws a dict of runs by name."""

    def __init__(self) -> None:
        super().__init__(1, 2, size=(9, 3.6), width_ratios=(1, 1.3))
        _plane(self.axes[0])
        self.axes[0].plot(*_circle(0.256), color=COLORS["grey"], linewidth=0.8)
        self.axes[1].set(ylim=(0, 0.6), xlabel="step", ylabel="distance from the origin (–)")
        self.axes[1].locator_params(axis="x", integer=True)

    def draw(self, result: Mapping[str, Result]) -> str:
        """Draw the runs, and say where each ends."""
        (plane, history), words = self.axes, []
        for i, (name, run) in enumerate(result.items()):
            style: dict[str, Any] = {"color": COLORS["blue" if i else "vermilion"], "ms": 8 - 4 * i}
            distance = np.hypot(*run.x.T)
            self.line(plane, name, *run.x.T, marker="o", linewidth=1, **style)
            self.line(history, name, run.t, distance, marker="o", label=name, **style)
            beyond = max(run["x1"].max() - _WALL, 0.0)
            words.append(
                f"{name.capitalize()}: ends {distance[-1]:.2f} from the origin, and enters the "
                f"wall by {beyond:.4f}."
            )
        history.legend(loc="upper right", ncols=2)
        return " ".join(words)
