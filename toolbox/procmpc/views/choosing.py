"""The panels of the chapter on choosing inputs."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from procmpc._checks import Array
from procmpc.plants import two_reactors
from procmpc.simulation.result import Result
from procmpc.structure.selection import Selection
from procmpc.views.influence import ranked_labels
from procmpc.views.runs import SETPOINT
from procmpc.views.style import COLORS
from procmpc.views.view import View

_PENS = [COLORS[name] for name in ("vermilion", "orange", "blue", "sky")]


class StepShares(View):
    """The reactors' step responses on logarithmic axes, beside their shares at the last time.

    It draws a pair of the times and the responses, which have a column for each input.
    """

    def __init__(self) -> None:
        super().__init__(1, 2, size=(9, 3.6), width_ratios=(3, 2))
        (curves, bars), self._names = self.axes, two_reactors().inputs
        curves.set(xscale="log", xlim=(1e-3, 4), xlabel="time after the step (h)")
        curves.set(yscale="log", ylim=(3e-7, 50), ylabel="rise in profit (kmol/h)")
        self._bars = bars.bar(self._names, 0, color=_PENS)
        bars.set(ylim=(0, 1.08), ylabel="share of the sum of squares (–)")
        bars.grid(visible=False, axis="x")

    def draw(self, result: tuple[Array, Array]) -> str:
        """Draw the responses so far, and the shares."""
        (times, responses), (curves, bars) = result, self.axes
        shares = responses[-1] ** 2 / (responses[-1] @ responses[-1])
        for i, (name, bar, share) in enumerate(zip(self._names, self._bars, shares, strict=True)):
            pen = {"color": _PENS[i], "linestyle": "-" if i % 2 else "--", "label": name}
            self.line(curves, name, times, responses[:, i], marker="o", markevery=[-1], **pen)
            bar.set_height(share)
            self.text(bars, i, i, share + 0.02, f"{share:.2f}", ha="center")
        curves.legend(loc="lower right")
        return f"After {times[-1]:g} h the strongest input is {self._names[shares.argmax()]}."


class Trial(NamedTuple):
    """A cost's graph and ranking, and a run in which some inputs were moved.

    `rate` is the profit in each step, `steady` that of the steady state, and `window` the number of
    steps to average over.
    """

    graph: Any
    selection: Selection
    moved: tuple[str, ...]
    horizon: int
    run: Result
    rate: Array
    steady: float
    window: int


class Workbench(View):
    """The graph, the ranking and the profit of the two reactors. It draws a `Trial`."""

    def __init__(self) -> None:
        super().__init__(2, 2, size=(9.4, 4.3))
        self.figure.set_layout_engine(None)
        paths, ranking, profit, ranges = self.axes
        paths.set_position((0, 0.51, 0.72, 0.49))
        ranking.set_position((0.83, 0.53, 0.155, 0.39))
        profit.set(position=(0.07, 0.105, 0.62, 0.27), xlim=(0, 2.2), ylim=(-16, 16))
        profit.set(xlabel="time (h)", ylabel="gain (kmol/h)", xticks=0.55 * np.arange(5))
        profit.axhline(0, **SETPOINT)
        ranges.set(position=(0.83, 0.105, 0.155, 0.27), xlim=(-0.05, 1.05), ylim=(3.6, -0.6))
        plant = two_reactors()
        ranges.set(xlabel="range used (–)", yticks=range(4), yticklabels=plant.inputs)
        ranges.grid(visible=False, axis="y")
        self._bounds = plant.bounds
        self._shown: Trial | None = None

    def draw(self, result: Trial) -> str:
        """Draw all three, and the range over which each input moved in the last window."""
        (paths, ranking, profit, ranges), run, window = self.axes, result.run, result.window
        shown, self._shown = self._shown, result
        if shown is None or shown.graph is not result.graph or shown.moved != result.moved:
            for artist in (*paths.patches, *paths.texts):  # Clearing would remake the hidden ticks.
                artist.remove()
            result.graph.plot(axes=paths, highlight=result.moved)
        if shown is None:
            result.selection.plot(axes=ranking).set_yticks([])
            snug: dict[str, Any] = {"handlelength": 1, "columnspacing": 1, "borderaxespad": 0}
            ranking.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, **snug)
        table = result.selection.to_pandas()  # New tick labels would redraw every axis.
        for bar, share in zip(ranking.patches, [*table["dynamic"], *table["steady"]], strict=True):
            bar.set(width=share)
        for i, label in enumerate(ranked_labels(table)):
            self.text(ranking, i, -0.05, i, label, ha="right", va="center", size=9)

        means = result.rate.reshape(-1, window).mean(axis=1) - result.steady
        for i, (t, mean) in enumerate(zip(run.t[:-1].reshape(-1, window), means, strict=True)):
            self.line(profit, i, t[[0, -1]] + t[1] / 2 - t[0] / 2, [mean] * 2, color=_PENS[2], lw=3)
            words = f"{round(mean, 2) + 0.0:+.2f}"
            self.text(profit, i, t.mean(), max(mean, 0) + 1, words, ha="center", va="bottom")
        profit.set_title(
            f"Each window's profit above the steady state's, with N = {result.horizon}"
        )

        for i, name in enumerate(run.inputs):
            (low, high), last = self._bounds[name], run[name][-window:]
            used = (np.array([last.min(), last.max()]) - low) / (high - low)
            color = COLORS["vermilion" if name in result.moved else "grey"]
            self.line(ranges, i, used, [i, i], color=color, marker="o")
        return (
            f"Profit in the last window: {result.steady + means[-1]:.2f} kmol/h, "
            f"against {result.steady:.2f} at steady state. The inputs with ✓ are recommended."
        )
