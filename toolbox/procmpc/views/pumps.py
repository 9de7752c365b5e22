"""Figures of two pumps that share a demand."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from procmpc.views._sketch import Sketch
from procmpc.views.runs import BOUND
from procmpc.views.style import COLORS
from procmpc.views.updates import _ESTIMATES, Law, Update
from procmpc.views.view import Picture

_CAPACITY = 1.5


def diagram() -> Picture:
    """Return a sketch of the two pumps."""
    pen = Sketch(8, 2.5)
    pen.stroke((1.2, 0.55), (1.2, 1.75), (5.9, 1.75), (5.9, 0.55), (1.2, 0.55), zorder=0)
    pen.stroke((0.3, 1.15), (1.2, 1.15), zorder=0)
    pen.arrow((5.9, 1.15), (6.8, 1.15))
    pen.write(6.9, 1.15, "demand $p$")
    for y, color, name, power in (
        (1.75, "blue", r"new pump:  $0 \leq w_1 \leq 1.5$", "power $w_1^3/3$"),
        (0.55, "orange", r"old pump:  $w_2 \geq 0$", "power $w_2 + w_2^3/3$"),
    ):
        pen.pump(2.1, y, COLORS[color])
        pen.write(2.6, y + 0.2, name)
        pen.write(2.6, y - 0.22, power)
    return pen.finish("Two pumps in parallel")


class Sharing(Law):
    """The two flows in their plane, beside the old pump's flow against the demand.

    It draws an `Update` whose estimates have a column for each pump.

    Parameters
    ----------
    demands, flows : array_like
        A grid of demands, and the optimal pair of flows at each.
    """

    def __init__(self, demands: ArrayLike, flows: ArrayLike) -> None:
        self._flows = np.asarray(flows)
        labels: dict[str, Any] = {"xlabel": "demand $p$", "ylabel": "old pump $w_2$"}
        super().__init__(demands, self._flows[:, 1], bounds=(0,), columns=2, place=1, **labels)
        plane = self.axes[0]
        plane.set(xlim=(0, 2.2), ylim=self._ylim, xlabel="new pump $w_1$", ylabel=labels["ylabel"])
        w1, w2 = np.meshgrid(np.linspace(0, 2.2, 60), np.linspace(0, 2.6, 60))
        levels = np.linspace(0.4, 2, 9) ** 3
        plane.contour(w1, w2, (w1**3 + w2**3) / 3 + w2, levels, colors="#B8D8EC", linewidths=0.8)
        plane.plot(*self._flows.T, color="#C4C4C4", linewidth=6)
        plane.grid(visible=False)
        plane.axhline(0, **BOUND)
        plane.axvline(_CAPACITY, **BOUND)

    def draw(self, result: Update) -> str:
        """Draw both pictures."""
        plane, (prepared, actual, estimates, _) = self.axes[0], result
        self.line(plane, "demand", [0, 3], [actual, actual - 3], color="black", linewidth=0.7)
        paths = {name: np.asarray(flows) for name, flows in estimates.items()}
        for (name, flows), (color, dashes, marker) in zip(paths.items(), _ESTIMATES, strict=False):
            self.line(plane, name, *flows.T, color=color, linestyle=dashes)
            point = self._at(actual, flows[:, 0]), self._at(actual, flows[:, 1])
            self._mark(plane, name, point, color=color, marker=marker)
        start = self._at(prepared, self._flows[:, 0]), self._at(prepared, self._flows[:, 1])
        self._mark(plane, "prepared", start, color=COLORS["blue"], marker="s")
        return super().draw(result._replace(estimates={k: v[:, 1] for k, v in paths.items()}))
