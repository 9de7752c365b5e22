"""Figures of the air separation unit and of electricity prices."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import FancyBboxPatch, Rectangle

from procmpc.simulation.result import Result
from procmpc.views._sketch import Sketch
from procmpc.views.runs import BOUND, SETPOINT
from procmpc.views.style import COLORS, styled
from procmpc.views.view import Picture, View, picture

_LABELS = {name: f"{name}\n(mol/min)" for name in ("POX", "PNI", "MA", "LN")}
_LABELS |= {"T_low": "T_low (K)", "oxygen_purity": "O₂ purity\n(%)", "price": "price\n(\\$/MWh)"}
_CLOCKS = {False: ("min", 1), True: ("h", 60)}
_PURITY = 96.0
_NITROGEN, _OXYGEN, _AIR = COLORS["blue"], COLORS["vermilion"], COLORS["green"]
_STYLES = [
    {"color": COLORS[color], "linestyle": dashes}
    for color, dashes in (("blue", "-"), ("vermilion", (0, (3, 1.5))), ("green", (0, (1, 1))))
]


def flowsheet() -> Picture:
    """Return a sketch of the two columns and their streams."""
    pen = Sketch(9, 5.2)
    sheet = pen.sheet
    for bottom, words in ((0.35, "high\npressure\n5.6 bar"), (2.85, "low\npressure\n1.35 bar")):
        box = FancyBboxPatch((4.05, bottom), 0.9, 1.85, "round,pad=0.08", fc="#F3F3F3", lw=1.5)
        sheet.add_patch(box)
        sheet.hlines(bottom + np.array([0.3, 0.45, 1.4, 1.55, 1.7]), 3.97, 5.03, "grey", lw=0.7)
        pen.write(4.5, bottom + 0.92, words, "center", fontsize=9)
    sheet.add_patch(Rectangle((4.0, 2.79), 1.0, 0.2, color=_OXYGEN, alpha=0.3, lw=0))
    pen.write(4.5, 2.89, "sump", "center", fontsize=9)
    pen.arrow((4.3, 2.29), (4.3, 2.76), COLORS["orange"])
    pen.write(4.4, 2.52, "heat", fontsize=9)

    for height, color, words in (
        (0.45, _AIR, "MA, main air"),
        (1.05, _NITROGEN, "GN, crude nitrogen gas"),
        (3.65, _AIR, "EA, expanded air"),
    ):
        pen.pipe((0.3, height), (3.97, height), color=color)
        pen.write(0.3, height + 0.17, words, color=color, weight="bold")
    pen.pipe((3.97, 1.6), (3.1, 1.6), (3.1, 4.6), (3.97, 4.6), color=_NITROGEN)
    pen.write(3.0, 2.6, "LN, liquid nitrogen reflux", "right", color=_NITROGEN, weight="bold")
    pen.pipe((4.5, 0.27), (4.5, 0.1), (5.9, 0.1), (5.9, 3.85), (5.03, 3.85), color=COLORS["grey"])
    pen.write(6.0, 0.8, "crude liquid oxygen", color="#555555")
    pen.pipe((4.5, 4.78), (4.5, 5.0), (6.6, 5.0), color=COLORS["grey"])
    pen.write(6.7, 5.0, "waste nitrogen", color="#555555")
    for height, color, words in (
        (3.1, _OXYGEN, "POX, oxygen gas ≥ 96%"),
        (2.82, _OXYGEN, "liquid oxygen drain"),
        (2.15, _NITROGEN, "PNI, nitrogen gas ≥ 99.9%"),
    ):
        pen.pipe((5.03, height), (6.6, height), color=color)
        pen.write(6.7, height, words, color=color)
    for height, name in ((3.4, "T_low"), (1.6, "T_high")):
        sheet.plot(5.03, height, "o", color="black")
        pen.write(5.13, height, name)
    return pen.finish("The double column of the air separation unit")


def _legend(axes: Axes) -> None:
    named = [line for line in axes.lines if line.get_visible() and str(line.get_label())[0] != "_"]
    named.sort(key=lambda line: line.get_label() == "set point")
    axes.legend(handles=named, ncols=5, loc="lower left", bbox_to_anchor=(0, 1))


class Columns(View):
    """The oxygen on every tray at one time, beside the run that it belongs to.

    It draws ``(run, time, aims)``, where `aims` gives set points by name.

    Parameters
    ----------
    signals : dict
        For each of three signals the ``(lower, upper)`` limits of its axis.
    reading : callable
        Turns the run and the set points into a line of text.
    hours : bool
        Whether times are in hours.
    """

    def __init__(
        self,
        signals: Mapping[str, tuple[float, float]],
        reading: Callable[[Result, Mapping[str, Any]], str],
        *,
        hours: bool = False,
    ) -> None:
        super().__init__(size=(9, 4.2))
        self.axes[0].remove()
        grid = self.figure.add_gridspec(6, 2, width_ratios=(2, 3))
        self._columns = [self.figure.add_subplot(grid[i : i + 3, 0]) for i in (0, 3)]
        trends = [self.figure.add_subplot(grid[i : i + 2, 1]) for i in (0, 2, 4)]
        self.axes, self._trends = self._columns + trends, dict(zip(signals, trends, strict=True))
        self._describe, (self._unit, self._minutes) = reading, _CLOCKS[hours]
        for axes, side in zip(self._columns, ("low", "high"), strict=True):
            axes.set(xlim=(-2, 102), ylabel=f"{side}-pressure tray")
        self._columns[1].set_xlabel("oxygen in the liquid (%)")
        for name, axes in self._trends.items():
            axes.set(ylim=signals[name], ylabel=_LABELS[name])
            axes.tick_params(labelbottom=axes is trends[-1])
        trends[-1].set_xlabel(f"time ({self._unit})")

    def draw(self, result: tuple[Result, float, Mapping[str, Any]]) -> str:
        """Draw the profiles and the trends."""
        run, time, aims = result
        t = run.t[:-1] / self._minutes
        k = int(np.abs(t - time).argmin())
        for axes, side in zip(self._columns, ("low", "high"), strict=True):
            oxygen = 100 * run[f"oxygen_{side}"]
            trays = np.arange(1, oxygen.shape[1] + 1)
            self.line(axes, "start", oxygen[0], trays, label="at rest", **SETPOINT)
            label = f"at {t[k]:g} {self._unit}"
            self.line(axes, "now", oxygen[k], trays, marker="o", color=_OXYGEN, label=label)
            axes.set_ylim(len(trays) + 0.5, 0.5)
        self._columns[1].legend(loc="upper right")
        for name, axes in self._trends.items():
            _trend(self, axes, name, t, run[name], aims.get(name), label="_", **_STYLES[0])
            self.line(axes, "now", [t[k]], [run[name][k]], marker="o", color=_OXYGEN)
        return self._describe(run, aims)


def _trend(view: View, axes: Axes, name: str, t: Any, values: Any, aim: Any, **style: Any) -> None:
    """Draw one signal with its set point or its limit."""
    held = "steps-post" if name in ("price", "MA", "LN") else "default"
    view.line(axes, style["label"], t, values, drawstyle=held, **style)
    if aim is not None:
        view.line(axes, "aim", t, np.broadcast_to(aim, len(t)), label="set point", **SETPOINT)
    if name == "oxygen_purity":
        view.line(axes, "limit", t[[0, -1]], [_PURITY] * 2, **BOUND)
    axes.set_xlim(t[0], t[-1])


def stored_runs(
    table: pd.DataFrame,
    signals: Sequence[str],
    title: str,
    *,
    aims: Mapping[str, Any] | None = None,
    hours: bool = False,
) -> Picture:
    """Return a figure of up to three runs of a study, with the set points in `aims`."""
    view = View(len(signals), size=(9, 0.8 + 1.2 * len(signals)), sharex=True)
    (unit, minutes), labels = _CLOCKS[hours], table.index.unique("run")
    with styled():
        for axes, name in zip(view.axes, signals, strict=True):
            for label, style in zip(labels, _STYLES, strict=False):
                run, aim = table.loc[label], (aims or {}).get(name)
                t = run.index.to_numpy() / minutes
                _trend(view, axes, name, t, run[name], aim, label=label, **style)
            axes.set_ylabel(_LABELS[name])
        view.axes[0].set_title(title, loc="right")
        view.axes[-1].set_xlabel(f"time ({unit})")
        if len(labels) > 1:
            _legend(view.axes[0])
    return picture(view.figure, title)


def price_chart(prices: pd.DataFrame, title: str) -> Picture:
    """Return a figure of hourly ``day_ahead`` and ``real_time`` prices."""
    view = View(size=(9, 3))
    axes, days = view.axes[0], np.arange(len(prices)) / 24
    with styled():
        for name, color, width in (("real_time", _OXYGEN, 1.0), ("day_ahead", _NITROGEN, 1.8)):
            label = name.replace("_", "-")
            axes.step(days, prices[name], where="post", color=color, lw=width, label=label)
        axes.axhline(0, **BOUND)
        axes.set(xlim=days[[0, -1]], xlabel="time (days)", ylabel=_LABELS["price"])
        axes.set_title(title, loc="right")
        _legend(axes)
    return picture(view.figure, title)


class Forecast(View):
    """A forecast between the prices before and after it. It draws ``(past, forecast, actual)``."""

    def __init__(self) -> None:
        super().__init__(size=(9, 3.4))
        self.axes[0].set(xlim=(-48, 12), ylim=(-110, 430), xlabel="hours from now")
        self.axes[0].set_ylabel(_LABELS["price"])

    def draw(self, result: tuple[pd.Series, pd.DataFrame, pd.Series]) -> str:
        """Draw the three."""
        (past, forecast, actual), axes = result, self.axes[0]
        ahead, points = np.arange(len(forecast)), {"marker": "o", "markersize": 3}
        self.line(axes, "past", np.arange(-len(past), 0), past, color="black", label="known")
        self.line(axes, "actual", ahead, actual, color=_OXYGEN, label="what happened", **points)
        self.line(axes, "mean", ahead, forecast["mean"], color=_NITROGEN, label="forecast")
        for side, label in (("lower", "80% interval"), ("upper", "_")):
            self.line(axes, side, ahead, forecast[side], color=_NITROGEN, ls=":", label=label)
        if not self.figure.legends:
            self.figure.legend(ncols=5, loc="outside upper center")
        inside = actual.between(forecast["lower"], forecast["upper"]).sum()
        width = forecast["upper"].iloc[0] - forecast["mean"].iloc[0]
        return (
            f"The first hour is forecast to within ±{width:.0f} dollars per MWh. "
            f"The interval holds {inside} of the {len(actual)} prices."
        )
