"""Figures of state estimation and output feedback."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.patches import Circle, FancyBboxPatch, Rectangle

from procmpc._checks import Array
from procmpc.simulation.result import Result
from procmpc.views._sketch import Sketch
from procmpc.views.runs import BOUND, SETPOINT, axis_label
from procmpc.views.style import COLORS, styled
from procmpc.views.view import Picture, View, picture

_PAST, _FUTURE, _GREY = COLORS["blue"], COLORS["vermilion"], COLORS["grey"]
_PENS = [
    {"color": COLORS[color], "linestyle": dashes}
    for color, dashes in (("vermilion", "--"), ("blue", "-"), ("green", "-."), ("purple", ":"))
]


def vessel() -> Picture:
    """Return a sketch of the gas reactor."""
    pen = Sketch(7.5, 2.3)
    sheet = pen.sheet
    wall: dict[str, Any] = {"facecolor": "#EAF4FB", "edgecolor": "black", "lw": 1.5}
    sheet.add_patch(FancyBboxPatch((1.1, 0.45), 2.6, 0.75, "round,pad=0.25", **wall))
    pen.write(2.4, 1.05, "2 A → B", "center", fontsize=13)
    pen.write(2.4, 0.6, "partial pressures $p_A$, $p_B$", "center")
    pen.stroke((2.4, 1.45), (2.4, 1.7))
    sheet.add_patch(Circle((2.4, 1.94), 0.24, facecolor="white", edgecolor="black", lw=1.5))
    pen.arrow((2.36, 1.88), (2.54, 2.1), _FUTURE)
    pen.arrow((2.7, 1.94), (4.4, 1.94))
    pen.write(4.5, 1.94, "measured:  $y = p_A + p_B$ + noise")
    pen.write(4.5, 0.85, "wanted:  $p_A$, the reactant that is left")
    return pen.finish("A closed gas reactor with one pressure gauge")


def timing() -> Picture:
    """Return a diagram of what belongs to each sample, in the estimator and in the controller."""
    pen = Sketch(9, 3.5)
    sheet, t = pen.sheet, 1.55 + 1.15 * np.arange(7)
    for x, k in zip(t, ("k-3", "k-2", "k-1", "k", "k+1", "k+2", "k+3"), strict=True):
        sheet.plot([x, x], [0.4, 2.9], color=_GREY, linewidth=0.8, linestyle=":", zorder=0)
        pen.write(x, 0.22, f"$t_{{{k}}}$" + " (now)" * (k == "k"), "center")
    for y, name in ((2.55, "measurement"), (1.7, "state"), (0.75, "input")):
        pen.write(0.05, y, name, weight="bold")
    for part, color, words in (
        (t[[0, 3]], _PAST, "the estimator's window: $N_e$ steps"),
        (t[[3, 6]], _FUTURE, "the controller's horizon: $N$ steps"),
    ):
        pen.arrow((part[0], 3.05), (part[1], 3.05), color, "<|-|>")
        pen.write(part.mean(), 3.27, words, "center", color=color)
    box = {"facecolor": "white", "edgecolor": "none", "pad": 2}
    states = "prior", r"$\hat x_{k-2}$", r"$\hat x_{k-1}$", r"$\hat x_k = z_0$", "$z_1$", "$z_2$"
    for i, words in enumerate((*states, "$z_3$")):
        color = _PAST if i < 3 else _FUTURE if i > 3 else "black"
        pen.write(t[i], 1.7, words, "center", color=color, bbox=box, fontsize=11)
    for i, k in enumerate(("k-2", "k-1", "k"), 1):
        pen.write(t[i], 2.55, f"$y_{{{k}}}$", "center", color=_PAST, bbox=box, fontsize=11)
        pen.arrow((t[i], 2.35), (t[i], 1.92), _PAST)
    for i, name in enumerate(("u_{k-3}", "u_{k-2}", "u_{k-1}", "u_k = v_0", "v_1", "v_2")):
        color, middle = _PAST if i < 3 else _FUTURE, t[i : i + 2].mean()
        sheet.add_patch(Rectangle((t[i] + 0.02, 0.58), 1.11, 0.34, color=color, alpha=0.18, lw=0))
        pen.write(middle, 0.75, f"${name}$", "center", fontsize=11)
        pen.arrow((t[i] + 0.36, 1.7), (t[i + 1] - 0.36, 1.7), color)
        pen.arrow((middle, 0.95), (middle, 1.6), _GREY)
    return pen.finish("What the estimator and the controller use at one sample")


def two_solves() -> Picture:
    """Return a diagram of when MHE and NMPC compute, one after the other or both in advance."""
    pen = Sketch(9, 3.1)
    sheet, now, then = pen.sheet, 1.8, 7.6

    def bar(x: float, y: float, width: float, words: str, color: str) -> None:
        sheet.add_patch(Rectangle((x, y), width, 0.32, color=color, alpha=0.3, lw=0))
        pen.write(x + width / 2, y + 0.15, words, "center")

    for x, k in ((now, "k"), (then, "k+1")):
        sheet.plot([x, x], [0.35, 2.75], color=_GREY, linewidth=0.8, linestyle=":")
        pen.write(x, 2.92, f"measure $y_{{{k}}}$", "center")
        pen.write(x, 0.18, f"$t_{{{k}}}$", "center")
        sheet.add_patch(Rectangle((x, 0.5), 0.08, 0.74, color="black", lw=0))
        pen.arrow((x + 0.08, 1.6), (x + 0.08, 1.25))
        pen.write(x + 0.17, 1.5, f"apply $u_{{{k}}}$")
    pen.write(0.1, 2.15, "in sequence", weight="bold")
    bar(now, 2.0, 1.75, "MHE for $y_k$", _PAST)
    bar(now + 1.75, 2.0, 3.4, r"NMPC for $\hat x_k$", _FUTURE)
    pen.arrow((now + 5.15, 2.68), (now + 5.15, 2.33))
    pen.write(now + 5.06, 2.56, "apply $u_k$", "right")
    pen.write(0.1, 0.87, "advanced step", weight="bold")
    bar(now + 0.12, 0.92, 1.75, r"MHE for $\bar y_{k+1}$", _PAST)
    bar(now + 0.12, 0.5, 3.4, r"NMPC for $\bar x_{k+1}$", _FUTURE)
    pen.write(then + 0.17, 0.87, "two updates")
    return pen.finish("MHE and NMPC in sequence, and in the background")


class Estimates(View):
    """True states beside their estimates. It draws a dict of runs of one plant, by label.

    Parameters
    ----------
    states : dict
        For each state the ``(lower, upper)`` limits of its axis.
    reading : callable, optional
        Turns the runs into a line of text.
    """

    def __init__(
        self, states: Mapping[str, tuple[float, float]], reading: Callable[[Any], str] | None = None
    ) -> None:
        super().__init__(1, len(states), size=(9, 3.4))
        self._names, self._describe = list(states), reading
        for ax, limits in zip(self.axes, states.values(), strict=True):
            ax.set_ylim(limits)
            ax.axhline(0, **BOUND)

    def draw(self, result: Mapping[str, Result]) -> str | None:
        """Draw the first run's states, and every run's estimates."""
        true = next(iter(result.values()))
        for ax, name in zip(self.axes, self._names, strict=True):
            self.line(ax, "true", true.t, true[name], color="#C4C4C4", linewidth=6, label="true")
            for (label, run), pen in zip(result.items(), _PENS, strict=False):
                values = run.estimates[name]
                self.line(ax, label, run.t[: len(values)], values, label=label, **pen)
            ax.set(xlabel=axis_label("time", true.units), ylabel=axis_label(name, true.units))
        self.axes[0].legend(loc="upper right", ncols=2)
        return self._describe(result) if self._describe else None


def errors(run: Result) -> Array:
    """Return the distance between the estimated and the true state at each sample."""
    return np.linalg.norm([run.estimates[name] - run[name][:-1] for name in run.states], axis=0)


class Errors(View):
    """The size of the estimation error, on a logarithmic axis. It draws a dict of runs."""

    def __init__(self, limits: tuple[float, float], reading: Callable[[Any], str]) -> None:
        super().__init__(size=(9, 3.4))
        self.axes[0].set(
            yscale="log", ylim=limits, xlabel="time (–)", ylabel="estimation error (–)"
        )
        self._describe = reading

    def draw(self, result: Mapping[str, Result]) -> str:
        """Draw each run's error."""
        for (label, run), pen in zip(result.items(), _PENS, strict=False):
            self.line(self.axes[0], label, run.t[:-1], errors(run) + 1e-300, label=label, **pen)
        self.axes[0].legend(loc="lower left")
        return self._describe(result)


def window(table: Any, name: str, measured: float, needed: float) -> Picture:
    """Return one state of an MHE's window, and its disturbances beside the one that is `needed`."""
    view, steps = View(1, 2, size=(9, 3.3)), np.arange(1 - len(table), 1)
    with styled():
        left, right = view.axes
        left.plot(steps[1:], [measured] * (len(steps) - 1), "x", color="black", label="measured")
        left.plot(steps, table[name], "o-", color=_PAST, label="estimated in the window")
        right.bar(steps[1:], table[f"{name} disturbance"].iloc[1:], color=_PAST, width=0.6)
        right.axhline(needed, label="needed for the newest estimate to rest", **SETPOINT)
        right.margins(y=0.3)
        for ax, label in ((left, name), (right, "disturbance that leads there")):
            ax.set(xlabel="samples from now", ylabel=f"{label} (–)", xticks=steps)
            ax.legend(loc="best")
    return picture(view.figure, "The window of the MHE at steady state")
