"""Figures of the drone."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse, FancyBboxPatch, Rectangle

from procmpc._checks import Array
from procmpc.simulation.result import Result
from procmpc.views._sketch import Sketch
from procmpc.views.runs import BOUND, SETPOINT, curve
from procmpc.views.style import COLORS
from procmpc.views.view import Picture, View

_FLOOR, _THRUST = -5.0, 0.5
_DONE, _PLANNED, _CRASH = COLORS["blue"], COLORS["orange"], COLORS["vermilion"]
_BELOW: dict[str, Any] = {"color": "#E8E8E8", "linewidth": 0, "zorder": 0}


def diagram() -> Picture:
    """Return a sketch of the drone in its hall."""
    pen = Sketch(7, 3)
    sheet = pen.sheet
    for y, words in ((2.65, "ceiling, $h$ = 5 m"), (0.35, "floor, $h$ = −5 m")):
        outside = y if y > 1 else y - 0.14
        sheet.add_patch(Rectangle((0.3, outside), 4.6, 0.14, color=COLORS["grey"], alpha=0.5, lw=0))
        pen.write(5.05, y, words)
    sheet.plot([0.3, 4.9], [0.58, 0.58], **SETPOINT)
    pen.write(5.05, 0.62, "set point, $h$ = −4 m")
    x, y = 2.6, 1.75
    sheet.add_patch(FancyBboxPatch((x - 0.2, y - 0.06), 0.4, 0.1, "round,pad=0.04", color=_DONE))
    for side in (-0.55, 0.55):
        sheet.plot([x, x + side, x + side], [y, y, y + 0.13], color=_DONE)
        sheet.add_patch(Ellipse((x + side, y + 0.15), 0.55, 0.06, color=_DONE))
    pen.arrow((x, y + 0.14), (x, y + 0.75), COLORS["green"])
    pen.write(x + 0.12, y + 0.58, "thrust $a$, within ±0.5 m/s²")
    pen.arrow((x, y - 0.14), (x, y - 0.85), _CRASH)
    pen.write(x + 0.12, y - 0.6, "falling: velocity $q$ < 0")
    sheet.plot([0.45, 0.75], [1.5, 1.5], color="black", linewidth=1.5)
    pen.arrow((0.6, 1.5), (0.6, 2.3))
    pen.write(0.72, 2.15, "height $h$")
    pen.write(0.82, 1.5, "$h$ = 0")
    return pen.finish("The drone between the floor and the ceiling")


def _full_braking(x: Array) -> Array:
    """Return the states from `x` under full thrust, until the drone stops falling."""
    states = [x]
    while states[-1][1] < 0:
        states.append(states[-1] + np.array([states[-1][1], _THRUST]))
    return np.array(states)


def _hall(ax: Axes, end: float) -> None:
    ax.set(xlim=(0, end), ylim=(-7, 5.6), xlabel="time (s)", ylabel="height (m)")
    ax.axhspan(-7, _FLOOR, **_BELOW)
    ax.text(0.98 * end, -6.1, "floor", color=COLORS["grey"], ha="right", va="center")


def _legend(ax: Axes, where: Any) -> None:
    """List the labelled lines that have something on show."""
    lines = [line for line in ax.lines if line.get_visible() and np.size(line.get_xdata())]
    ax.legend(handles=[line for line in lines if str(line.get_label())[0] != "_"], loc=where)


class Receding(View):
    """The past and the plan at one sample. It draws ``(run, sample)``; the run must keep plans."""

    def __init__(self) -> None:
        super().__init__(1, 2, size=(9, 3.5))
        _hall(self.axes[0], 20)
        self.axes[1].set(xlim=(0, 20), ylim=(-0.6, 0.6), xlabel="time (s)", ylabel="thrust (m/s²)")
        for bound in (-_THRUST, _THRUST):
            self.axes[1].axhline(bound, **BOUND)
        for ax in self.axes:
            ax.set_xticks(range(0, 21, 2))

    def draw(self, result: tuple[Result, int]) -> str:
        """Draw the run up to a sample, the plan made there, and the plan made one sample before."""
        (run, k), (height, thrust) = result, self.axes
        plan, earlier = run.plans[k], run.plans[k - 1] if k else None
        assert plan is not None
        self.line(height, "aim", [0, 20], [run.setpoints["height"][0]] * 2, **SETPOINT)
        self.line(
            height,
            "past",
            run.t[: k + 1],
            run["height"][: k + 1],
            color=_DONE,
            label="past",
            marker="o",
            zorder=3,
        )
        past = np.append(run["thrust"][:k], run["thrust"][k])
        self.line(thrust, "past", run.t[: k + 1], past, color=_DONE, drawstyle="steps-post")
        for label, shown, color in (
            ("plan", plan, _PLANNED),
            ("previous plan", earlier, "#AAAAAA"),
        ):
            if shown is None:
                continue
            t, h, a = shown.t, shown["height"], shown["thrust"]
            style: dict[str, Any] = {"color": color, "zorder": 2.5 if shown is plan else 2}
            self.line(height, label, t, h, marker="o", markersize=4, label=label, **style)
            self.line(thrust, label, t, np.append(a, a[-1:]), drawstyle="steps-post", **style)
        self.line(
            thrust,
            "now",
            plan.t[:2],
            [plan["thrust"][0]] * 2,
            color=_CRASH,
            linewidth=5,
            solid_capstyle="butt",
            label="applied now",
            zorder=4,
        )
        for ax in self.axes:
            self.line(ax, "time", [k, k], [-9, 9], color="black", linewidth=0.7)
            _legend(ax, "upper right" if ax is height else (0.62, 0.12))
        return (
            f"At t = {k} s the controller plans {len(plan.u)} moves and applies only the first, "
            f"{round(plan['thrust'][0], 2) + 0.0:+.2f} m/s²."
        )


class Descent(View):
    """A flight against time and in the state plane. A run that ends early has crashed."""

    def __init__(self, steps: int) -> None:
        super().__init__(1, 2, size=(9, 3.7))
        self._steps, plane = steps, self.axes[1]
        _hall(self.axes[0], steps)
        plane.set(xlim=(-3.3, 1), ylim=(-7, 5.6), xlabel="velocity (m/s)", ylabel="height (m)")
        speeds = np.arange(-3.5, 1.1, 0.5)
        edge = [_FLOOR - _full_braking(np.array([0, q]))[-1, 0] for q in speeds]
        plane.fill_between(speeds, _FLOOR, edge, color=_CRASH, alpha=0.15, linewidth=0)
        plane.axhspan(-7, _FLOOR, **_BELOW)
        plane.text(-3.2, -4.3, "too fast to stop", color=_CRASH)

    def draw(self, result: Result) -> str:
        """Draw the flight, its plans, and after a failure the hardest braking that is possible."""
        run, (height, plane) = result, self.axes
        gap = [np.nan]
        plans = [plan for plan in run.plans if plan is not None]
        t = np.concatenate([gap, *(np.append(plan.t, gap) for plan in plans)])
        h = np.concatenate([gap, *(np.append(plan["height"], gap) for plan in plans)])
        self.line(height, "plans", t, h, color=_PLANNED, linewidth=0.9, label="plans")
        self.line(height, "aim", [0, self._steps], [run.setpoints["height"][0]] * 2, **SETPOINT)
        flown: dict[str, Any] = {"color": _DONE, "marker": "o", "markersize": 4, "zorder": 3}
        self.line(height, "flight", *curve(run, "height")[:2], label="flight", **flown)
        self.line(plane, "flight", run["velocity"], run["height"], **flown)
        crashed = len(run.u) < self._steps
        rest = _full_braking(run.x[-1]) if crashed else np.zeros((0, 2))
        braking: dict[str, Any] = {
            "color": _CRASH,
            "marker": "x",
            "linestyle": "--",
            "linewidth": 1.2,
        }
        times = run.t[-1] + np.arange(len(rest))
        self.line(height, "braking", times, rest[:, 0], label="full thrust, too late", **braking)
        self.line(plane, "braking", rest[:, 1], rest[:, 0], **braking)
        _legend(height, "upper right")
        if crashed:
            return (
                f"No feasible plan at t = {run.t[-1]:g} s. Even full thrust from there would take "
                f"the drone down to {rest[-1, 0]:.2f} m."
            )
        return f"Safe. The lowest height is {round(run['height'].min(), 2) + 0.0:.2f} m."
