"""Closed-loop runs against time."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from procmpc import _checks
from procmpc._checks import Array
from procmpc._settings import guarded
from procmpc.simulation.result import Result
from procmpc.views import _axes
from procmpc.views.style import COLORS, styled
from procmpc.views.view import View

SETPOINT: dict[str, Any] = {
    "color": COLORS["black"],
    "linestyle": "--",
    "linewidth": 0.9,
    "zorder": 1.8,
}
BOUND: dict[str, Any] = {"color": COLORS["grey"], "linestyle": ":", "linewidth": 1.4, "zorder": 1.7}
_DASHES = ("-", "-", (0, (3, 1.5)), (0, (1, 1)))


def axis_label(name: str, units: Mapping[str, str]) -> str:
    """Return a name with its unit, as plain text."""
    label = f"{name} ({units[name]})" if units.get(name) else name
    return label.replace("$", r"\$")


def curve(run: Result, name: str) -> tuple[Array, Array, str]:
    """Return a signal's times, values and draw style. An input is drawn when it acts."""
    values = run[name]
    if values.ndim > 1:
        raise ValueError(f"{name!r} is a vector: name one element, such as '{name}[0]'.")
    if name in run.inputs:
        t = np.minimum(np.append(run.t[0], run.t + run.delay), run.t[-1])
        held = np.append(run.u0[run.inputs.index(name)], values)
        start = 0 if run.delay else 1
        return t[start:], np.append(held, held[-1])[start:], "steps-post"
    if name in run.parameters:
        return (*_stairs(run, values), "steps-post")
    return run.t[: len(values)], values, "default"


def _stairs(run: Result, values: Array) -> tuple[Array, Array]:
    values = np.append(values, values[-1:])
    return run.t[: len(values)], values


def _draw(
    line: Callable[..., Any], run: Result, name: str, label: str | None, **style: Any
) -> None:
    """Draw one signal, with a cross wherever the input was held after a failed solve."""
    t, values, drawstyle = curve(run, name)
    line("signal", t, values, drawstyle=drawstyle, label=label, **style)
    if name in run.inputs and run.held.any():
        mark = {"marker": "x", "linestyle": "none", "color": "black", "markersize": 7}
        line("held", run.t[:-1][run.held] + run.delay, run[name][run.held], **mark)


def plot_run(run: Result, signals: Sequence[str] | None, axes: Any, label: str | None) -> Any:
    """Do the work of `Result.plot`."""
    if signals is None:
        tracked = [name for name in run.setpoints if name not in run.inputs]
        states = run.states if len(run.states) <= 6 else tracked or run.states[:6]
        signals = list(dict.fromkeys([*states, *tracked, *run.inputs]))
    names = [signals] if isinstance(signals, str) else list(signals)
    for name in names:
        curve(run, name)  # Refuse a bad name before any figure is made.
    with styled():
        axes = _axes.stacked(axes, [1.5] * len(names))
        for ax, name in zip(axes, names, strict=True):
            fresh = not ax.lines
            _draw(partial(_plot, ax), run, name, label)
            if name in run.setpoints:
                aim = _stairs(run, run.setpoints[name])
                ax.plot(*aim, drawstyle="steps-post", label="set point" * fresh or None, **SETPOINT)
            _bounds(ax, run.bounds.get(name, ()))
            ax.set_ylabel(axis_label(name, run.units))
        axes[-1].set_xlabel(axis_label("time", run.units))
        if axes[0].get_legend_handles_labels()[0]:
            axes[0].legend(ncols=4)
    return axes


def _bounds(ax: Axes, bounds: Sequence[float]) -> None:
    """Draw the bounds that are near a signal. One that stays at zero takes its scale from them."""
    low, high = ax.get_ylim()
    reach = (high - low) / 2 if ax.dataLim.intervaly.any() else np.inf
    for bound in bounds:
        if low - reach < bound < high + reach:
            ax.axhline(bound, **BOUND)
    ax.autoscale_view(scalex=False)


def _plot(ax: Axes, _key: str, x: Array, y: Array, **style: Any) -> Any:
    return ax.plot(x, y, **style)[0]


@guarded("Make another with Runs(..., {name}=...).", kept=["reading"])
class Runs(View):
    """One or several runs, a signal to a row, for a panel or a figure.

    It draws a `Result`, or a dict of them by label. Set points are dashed and bounds are dotted.

    Parameters
    ----------
    signals : dict
        For each signal the ``(lower, upper)`` limits of its axis, or None to fit the first result.
    side_by_side : int, optional
        Give each of this many runs a column of its own, instead of overlaying them.
    reading : callable, optional
        Turns what is drawn into a line of text.
    size : (float, float), optional
        Width and height in inches.
    """

    def __init__(
        self,
        signals: Mapping[str, tuple[float, float] | None],
        *,
        side_by_side: int = 1,
        reading: Callable[[Any], str] | None = None,
        size: tuple[float, float] | None = None,
    ) -> None:
        self._signals, self._columns = _checks.mapping(signals, "signals"), side_by_side
        rows, self._describe = len(self._signals), reading
        size = size or (9, 0.9 + 1.3 * rows)
        super().__init__(rows, side_by_side, size=size, sharex=True, sharey="row")
        for ax, limits in zip(self.axes[::side_by_side], self._signals.values(), strict=True):
            if limits is not None:
                ax.set_ylim(limits)

    def draw(self, result: Result | Mapping[str, Result]) -> str | None:
        """Draw the runs."""
        runs = {"": result} if isinstance(result, Result) else dict(result)
        apart = self._columns > 1
        if apart and len(runs) > self._columns:
            raise ValueError(f"There are {len(runs)} runs for {self._columns} columns.")
        for i, (label, run) in enumerate(runs.items()):
            column = self.axes[i * apart :: self._columns]
            style = {
                "color": list(COLORS.values())[i % 7],
                "linestyle": _DASHES[i % 4 * (not apart)],
            }
            for ax, name in zip(column, self._signals, strict=True):
                _draw(partial(self._keyed, ax, i), run, name, None if apart else label, **style)
                if apart or i == 0:
                    self._guides(ax, run, name)
                if i == 0:
                    ax.set_ylabel(axis_label(name, run.units))
            column[-1].set_xlabel(axis_label("time", run.units))
            if apart:
                column[0].set_title(label)
        if self.axes[0].get_autoscalex_on():
            first, last = min(r.t[0] for r in runs.values()), max(r.t[-1] for r in runs.values())
            self.axes[0].set_xlim(first, last if last > first else first + 1)
        if not apart and any(runs):
            lines = [line for line in self.axes[0].lines if line.get_visible()]
            named = [line for line in lines if not str(line.get_label()).startswith("_")]
            _axes.legend_above(self.axes[0], handles=named, ncols=5)
        return self._describe(result) if self._describe else None

    def _keyed(self, ax: Axes, run: int, key: str, x: Array, y: Array, **style: Any) -> Any:
        label = style.pop("label", None) or "_"
        return self.line(ax, (run, key), x, y, label=label, **style)

    def _guides(self, ax: Axes, run: Result, name: str) -> None:
        if name in run.setpoints:
            aim = _stairs(run, run.setpoints[name])
            self.line(ax, "set point", *aim, drawstyle="steps-post", label="set point", **SETPOINT)
        for side, bound in enumerate(run.bounds.get(name, ())):
            if np.isfinite(bound):
                across = ax.get_yaxis_transform()
                self.line(ax, ("bound", side), [0, 1], [bound, bound], transform=across, **BOUND)
