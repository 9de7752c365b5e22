"""Figures of economic MPC: a stability region, the double tank, and cycles."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.patches import Rectangle

from procmpc._checks import Array
from procmpc.control.cycle import Cycle
from procmpc.control.region import StabilityRegion
from procmpc.simulation.result import Result
from procmpc.views._sketch import Sketch
from procmpc.views.runs import BOUND, SETPOINT
from procmpc.views.style import COLORS, styled
from procmpc.views.view import Picture, View, picture

_CYCLE: dict[str, Any] = {"color": "#C4C4C4", "linewidth": 6, "zorder": 1.6}
_DEMAND = 0.16


class Windows(View):
    """A run of the two reactors against the steady profit. It draws a tuple: a run and its window.

    Parameters
    ----------
    steady : float
        The profit at the optimal steady state.
    mean : callable
        Gives the mean profit from that tuple's two entries.
    """

    def __init__(self, steady: float, mean: Callable[[Result, int], float]) -> None:
        super().__init__(2, 1, size=(9, 3.5), sharex=True)
        self._steady, self._mean, (feed, profit) = steady, mean, self.axes
        feed.set(ylim=(0, 8), ylabel="feed2 (kmol/m³)")
        profit.set(ylim=(0, 62), ylabel="profit (kmol/h)", xlabel="time (h)")
        profit.axhline(steady, label="best steady state", **SETPOINT)

    def draw(self, result: tuple[Result, int]) -> str:
        """Draw the run and its first plan."""
        (run, _), (feed, profit), mean = result, self.axes, self._mean(*result)
        self.line(feed, "feed", run.t, _held(run["feed2"]), drawstyle="steps-post")
        plan = run.plans[0]
        assert plan is not None
        first = {
            "color": COLORS["vermilion"],
            "linewidth": 5,
            "alpha": 0.6,
            "label": "plan at t = 0",
        }
        self.line(feed, "plan", plan.t, _held(plan["feed2"]), drawstyle="steps-post", **first)
        self.line(profit, "profit", run.t[:-1], run["profit"], color=COLORS["green"])
        feed.legend(loc="lower left", bbox_to_anchor=(0, 1))
        profit.legend(loc="lower left")
        profit.set_xlim(0, run.t[-1])
        gain = round(100 * (mean / self._steady - 1), 1) + 0.0
        return f"Mean profit in the last whole window {mean:.2f} kmol/h, a gain of {gain:.1f}%."


class InRegion(View):
    """Runs of the reactor in its state plane, beside their Lyapunov function against time.

    It draws a tuple: the plain run, the Lyapunov-based run, and the inner level's share.

    Parameters
    ----------
    region : StabilityRegion
        A region with a quadratic function.
    """

    def __init__(self, region: StabilityRegion) -> None:
        super().__init__(1, 2, size=(9, 3.6))
        self._region, (plane, history) = region, self.axes
        plane.fill(*self._boundary(1).T, color="#E3F1F9", zorder=0.4)
        plane.plot(*self._boundary(1).T, color="black", linewidth=1, label=r"$V = \rho$")
        plane.plot(*region.x, "k+", markersize=9)
        plane.set(xlim=(0.4, 0.86), ylim=(0.45, 0.7))
        plane.set(xlabel="concentration (–)", ylabel="temperature (–)")
        history.axhline(1, color="black", linewidth=1)
        history.set(ylim=(0, 1.6), xlabel="time (–)", ylabel=r"$V / \rho$")

    def _boundary(self, share: float) -> Array:
        region, angles = self._region, np.linspace(0, 2 * np.pi, 121)
        circle = np.sqrt(share * region.level) * np.column_stack([np.cos(angles), np.sin(angles)])
        return region.x + circle @ np.linalg.inv(np.linalg.cholesky(region.P))

    def draw(self, result: tuple[Result, Result, float]) -> str:
        """Draw both runs, with a dot for each sample in mode 2."""
        (plain, kept, share), region, (plane, history) = result, self._region, self.axes
        inner: dict[str, Any] = {"color": "black", "linewidth": 1, "linestyle": "--"}
        self.line(plane, "inner", *self._boundary(share).T, label=r"$V = \tilde\rho$", **inner)
        self.line(history, "inner", kept.t[[0, -1]], [share, share], **inner)
        for name, run, color in (("plain", plain, "vermilion"), ("Lyapunov-based", kept, "blue")):
            values = region.value(run.x) / region.level
            self.line(plane, name, *run.x.T, color=COLORS[color], linewidth=1.3, label=name)
            self.line(history, name, run.t, values, color=COLORS[color], linewidth=1.3)
        outside = values > 1.001 * share
        dots: dict[str, Any] = {"color": COLORS["orange"], "marker": "o", "linestyle": "none"}
        self.line(history, "mode 2", kept.t[outside], values[outside], label="in mode 2", **dots)
        plane.legend(loc="upper right")
        history.legend(loc="upper right")
        return (
            f"Lyapunov-based: mean profit {-kept.cost / kept.t[-1]:.2f}, "
            f"largest V/ρ {values.max():.2f}, {outside.sum()} samples in mode 2."
        )


def tank_diagram() -> Picture:
    """Return a sketch of the double tank."""
    pen = Sketch(8.5, 2.7)
    sheet = pen.sheet
    pipe: dict[str, Any] = {"color": "black", "linewidth": 1.5, "zorder": 0}
    for left, bottom, name, j in ((2.6, 1.25, "upper", 1), (5.0, 0.2, "lower", 2)):
        sheet.add_patch(Rectangle((left, bottom), 1.3, 0.65, color="#B8D8EC", lw=0))
        sheet.plot(left + 1.3 * np.array([0, 0, 1, 1]), bottom + np.array([1, 0, 0, 1]), **pipe)
        pen.write(left + 0.65, bottom + 0.32, f"{name}  $h_{j}$", "center")
    sheet.plot([0.3, 2.0, 2.0, 3.0], [1.35, 1.35, 2.5, 2.5], **pipe)
    pen.arrow((3.0, 2.5), (3.0, 2.0))
    pen.write(3.1, 2.45, r"$0.16\,u$")
    pen.pump(1.1, 1.35, COLORS["blue"])
    pen.write(1.1, 1.85, "pump  $u$", "center")
    pen.write(1.1, 0.8, r"cost = price $\times\ u$", "center", color=COLORS["vermilion"])
    sheet.plot([3.9, 5.4], [1.35, 1.35], **pipe)
    pen.arrow((5.4, 1.35), (5.4, 0.92))
    pen.write(4.6, 1.58, r"$0.4\sqrt{h_1}$", "center")
    pen.arrow((6.3, 0.3), (8.2, 0.3))
    pen.write(7.3, 0.85, "outflow", "center")
    pen.write(7.3, 0.55, r"$0.4\sqrt{h_2} \geq 0.16$", "center")
    return pen.finish("Two tanks in series")


def _held(values: Array) -> Array:
    return np.append(values, values[-1])


class CycleView(View):
    """One period of the double tank. It draws a tuple: a `Cycle`, and the price in each step."""

    def __init__(self) -> None:
        super().__init__(3, 1, size=(9, 4), sharex=True)
        for ax, name, top in zip(
            self.axes, ("price", "pump", "levels"), (2, 3.3, 1.2), strict=True
        ):
            ax.set(ylim=(0, top), ylabel=f"{name} (–)")
        self.axes[2].set(xlim=(0, 1), xlabel="time (periods)")
        for ax, level in ((self.axes[1], 0.2), (self.axes[1], 3), (self.axes[2], _DEMAND)):
            ax.axhline(level, **BOUND)

    def draw(self, result: tuple[Cycle, Array]) -> str:
        """Draw the cycle."""
        (cycle, prices), (price, pump, levels) = result, self.axes
        t = cycle.t / cycle.t[-1]
        self.line(price, "price", t, _held(prices), drawstyle="steps-post", color="black")
        self.line(pump, "pump", t, _held(cycle["pump"]), drawstyle="steps-post")
        for name, color in (("upper", "green"), ("lower", "vermilion")):
            self.line(levels, name, t, cycle[name], color=COLORS[color], label=name)
        levels.legend(loc="upper center", ncols=2)
        saving = round(100 * (1 - cycle.mean_cost / np.mean(prices)), 1) + 0.0
        return f"Mean cost {cycle.mean_cost:.3f}, a saving of {saving:.1f}% on steady pumping."


class Approach(View):
    """A run of the double tank and the plan of its first sample, over the optimal cycle.

    Parameters
    ----------
    cycle : Cycle
        The optimal cycle.
    end : int
        The last step to show.
    """

    def __init__(self, cycle: Cycle, end: int) -> None:
        super().__init__(3, 1, size=(9, 4.2), sharex=True)
        self._cycle, k = cycle, np.arange(end + 1)
        for ax, name, top in zip(
            self.axes, cycle.states + cycle.inputs, (1, 0.6, 3.3), strict=True
        ):
            style = "steps-post" if name in cycle.inputs else "default"
            values = cycle[name][k % len(cycle.u)]
            ax.plot(k * cycle.t[1], values, drawstyle=style, label="optimal cycle", **_CYCLE)
            ax.set(xlim=(0, end * cycle.t[1]), ylim=(0, top), ylabel=f"{name} (–)")
        self.axes[1].axhline(_DEMAND, **BOUND)
        self.axes[2].set_xlabel("time (–)")

    def draw(self, result: Result) -> str:
        """Draw the run."""
        cycle = self._cycle
        for ax, name in zip(self.axes, cycle.states + cycle.inputs, strict=True):
            for label, source, style in (
                ("closed loop", result, {"color": COLORS["blue"]}),
                ("plan at t = 0", result.plans[0], {"color": COLORS["vermilion"], "ls": "--"}),
            ):
                assert source is not None
                held = name in cycle.inputs
                values = _held(source[name]) if held else source[name]
                drawstyle = "steps-post" if held else "default"
                self.line(ax, label, source.t, values, drawstyle=drawstyle, label=label, **style)
        self.axes[0].legend(ncols=3, loc="lower left", bbox_to_anchor=(0, 1))
        mean = result.stage_cost[-len(cycle.u) :].sum() / cycle.t[-1]
        return (
            f"Mean cost in the last period {mean:.3f}; on the optimal cycle {cycle.mean_cost:.3f}."
        )


def candidates(t: Array, values: Mapping[str, Array]) -> Picture:
    """Return a plot of each candidate for a Lyapunov function against time, side by side."""
    view = View(1, len(values), size=(9, 2.8))
    with styled():
        for ax, (name, series) in zip(view.axes, values.items(), strict=True):
            ax.plot(t, series, "o-", markersize=3)
            ax.set(title=name, xlabel="time (–)")
    view.axes[0].set_ylabel("value (–)")
    return picture(view.figure, "Candidates for a Lyapunov function along a run")
