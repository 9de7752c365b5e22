"""Figures of Lyapunov functions, terminal regions and the infinite last element."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from matplotlib.patches import Polygon

from procmpc._checks import Array
from procmpc.control.decrease import value_decrease
from procmpc.control.feasible import FeasibleMap
from procmpc.control.terminal import TerminalConditions
from procmpc.simulation.result import Result
from procmpc.views.runs import SETPOINT
from procmpc.views.stability import RISE, marks
from procmpc.views.style import COLORS
from procmpc.views.view import View

_PATH: dict[str, Any] = {"color": COLORS["blue"], "marker": "o", "markersize": 4, "zorder": 3}
_ABOVE: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "columnspacing": 1}
_ANGLES = np.linspace(0, 2 * np.pi, 361)
_CIRCLE = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])


def _ellipse(P: Array, level: float) -> Array:
    """Return points at which ``x' P x = level``."""
    return np.sqrt(level) * _CIRCLE @ np.linalg.inv(np.linalg.cholesky(P))


class Candidate(View):
    """The level sets of ``x' P x`` under a linear loop of the drone. It draws P."""

    def __init__(self, loop: Array, start: Array) -> None:
        super().__init__(1, 2, size=(9, 3.8))
        self._loop = loop
        self._x = np.array([np.linalg.matrix_power(loop, k) @ start for k in range(9)])
        plane, along = self.axes
        plane.set(
            xlim=(-1.2, 1.2), ylim=(-2, 2), xlabel="velocity (m/s)", ylabel="height error (m)"
        )
        along.set(
            xlim=(-0.3, 8.3), ylim=(-0.05, 2.6), xlabel="time (s)", ylabel="V / V at the start"
        )
        self._wedges = Polygon(
            _CIRCLE, color=COLORS["vermilion"], alpha=0.17, lw=0, label="V rises"
        )
        plane.add_patch(self._wedges)

    def draw(self, result: Array) -> str:
        """Draw the level sets through one flight, and shade the states from which V rises."""
        (plane, along), P, x = self.axes, result, self._x
        values = ((x @ P) * x).sum(axis=1)
        rising = ((_CIRCLE @ (self._loop.T @ P @ self._loop - P)) * _CIRCLE).sum(axis=1) >= 0
        self._wedges.set_xy(9 * _CIRCLE[:, ::-1] * rising[:, None])
        for k in range(5):
            height, velocity = _ellipse(P, values[k]).T
            label = "_" if k else "level sets of V"
            self.line(plane, k, velocity, height, color=COLORS["grey"], linewidth=0.9, label=label)
        self.line(plane, "flight", x[:, 1], x[:, 0], label="flight", **_PATH)
        self.line(along, "value", range(len(x)), values / values[0], **_PATH)
        after = np.flatnonzero(np.diff(values) > 0) + 1
        self.line(along, "rises", after, values[after] / values[0], **RISE)
        plane.legend(ncols=3, **_ABOVE)
        if rising.any():
            return "Not a Lyapunov function: V rises in one step from every shaded state."
        return "A Lyapunov function: V falls from every state, so the loop is stable."


class Survey(NamedTuple):
    """A controller's feasible starts, one flight, and its terminal conditions."""

    starts: FeasibleMap
    run: Result
    terminal: TerminalConditions | None


class Starts(View):
    """The drone's feasible starts, and the value function along a flight. It draws a `Survey`."""

    def __init__(self, steps: int) -> None:
        super().__init__(1, 2, size=(9, 3.9), width_ratios=(3, 2))
        self._steps, (plane, along) = steps, self.axes
        plane.set(xlim=(-3.2, 1.8), ylim=(-5.5, 5.5), xlabel="velocity (m/s)", ylabel="height (m)")
        along.set(xlim=(-0.3, steps), ylim=(1e-4, 1e3), yscale="log", xlabel="time (s)")
        along.set(ylabel="value function", xticks=range(0, steps + 1, 2))

    def draw(self, result: Survey) -> str:
        """Draw the map with the flight and the terminal region, and the values."""
        (plane, along), (starts, run, aim) = self.axes, result
        kinds = [
            self.line(plane, k, x, y, **style) for k, (x, y, style) in enumerate(marks(starts))
        ]
        plane.legend(handles=kinds[:3], ncols=3, **_ABOVE)
        self.line(plane, "flight", run["velocity"], run["height"], **_PATH)
        if aim is not None and aim.P is not None and aim.level is not None:
            height, velocity = (aim.x + _ellipse(aim.P, aim.level)).T
            self.line(plane, "region", velocity, height, color=COLORS["green"])
        if len(run.u) > 1:
            check = value_decrease(run)
            self.line(along, "value", check.t, check.value, **_PATH)
            self.line(
                along, "rises", check.t[1:][check.rises], check.value[1:][check.rises], **RISE
            )
        flight = f"has no plan at t = {run.t[-1]:g} s"
        if len(run.u) == self._steps:
            flight = f"ends at {run['height'][-1]:.1f} m"
        count, lost = starts.feasible.sum(), (starts.feasible & ~starts.lasting).sum()
        return f"Feasible starts: {count}, of which {lost} fail later. The flight {flight}."


class Tail(View):
    """The reactor's first plan with its tail, and the closed loop. It draws a run with plans."""

    def __init__(self, reference: Result) -> None:
        super().__init__(1, 2, size=(9, 3.6), sharey=True)
        self._reference = reference
        for ax, title in zip(self.axes, ("The first plan", "The closed loop"), strict=True):
            ax.set(xlim=(0, 40), ylim=(0.46, 0.8), xlabel="time (–)", title=title)
            ax.axhline(reference.setpoints["temperature"][0], **SETPOINT)
            ax.plot(reference.t, reference["temperature"], color="#BBBBBB", lw=4, label="N = 60")
        self.axes[0].set_ylabel("temperature (–)")

    def draw(self, result: Result) -> str:
        """Draw the plan and the run over the reference."""
        (first, loop), run, plan = self.axes, result, result.plans[0]
        assert plan is not None
        assert plan.tail is not None
        tail: dict[str, Any] = {"color": COLORS["orange"], "marker": "D", "linestyle": ":"}
        self.line(first, "plan", plan.t, plan["temperature"], label="samples", **_PATH)
        self.line(first, "tail", plan.tail.t, plan.tail["temperature"], label="tail", **tail)
        self.line(
            loop, "run", run.t, run["temperature"], color=COLORS["blue"], label="with the tail"
        )
        for ax in self.axes:
            ax.legend(loc="upper right")
        start, end = plan.tail.t[[1, -1]]
        return (
            f"The tail's points lie from t = {start:.1f} to {end:.1f}. The run costs "
            f"{100 * (run.cost / self._reference.cost - 1):.1f}% more than with N = 60."
        )
