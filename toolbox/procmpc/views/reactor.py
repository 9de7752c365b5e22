"""Figures of the Hicks–Ray reactor."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from matplotlib.patches import FancyBboxPatch, Rectangle

from procmpc._checks import Array
from procmpc.plants import hicks_ray
from procmpc.views._sketch import Sketch
from procmpc.views.style import COLORS
from procmpc.views.view import Picture, View

_HOT, _COLD = COLORS["vermilion"], COLORS["blue"]


def diagram() -> Picture:
    """Return a sketch of the reactor."""
    pen = Sketch(7.5, 3)
    sheet = pen.sheet
    sheet.add_patch(FancyBboxPatch((2.85, 0.5), 1.8, 1.25, "round,pad=0.1", color=COLORS["sky"]))
    sheet.add_patch(Rectangle((3, 0.65), 1.5, 1.75, facecolor="white", edgecolor="black", lw=1.5))
    sheet.add_patch(Rectangle((3.01, 0.66), 1.48, 1.35, color="#FBE3C3", lw=0))
    pen.stirrer(3.75, 2.7, 1.4)
    pen.write(3.75, 1.08, "A → B + heat", "center")
    pen.write(3.75, 0.83, "$c$,  $T$", "center")
    pen.pipe((0.4, 2.62), (3.3, 2.62), (3.3, 2.08))
    pen.write(0.4, 2.8, "feed of A:  $c$ = 1,  $T_f$ = 0.395")
    pen.write(0.4, 2.42, r"its flow sets the residence time $\theta$")
    pen.arrow((0.4, 0.7), (2.75, 0.7), _COLD)
    pen.write(0.4, 0.9, "coolant flow $F$,  $T_c$ = 0.38", color=_COLD)
    pen.arrow((4.75, 1.5), (5.6, 1.5), _COLD)
    pen.write(5.7, 1.5, "coolant out", color=_COLD)
    pen.pipe((3.75, 0.65), (3.75, 0.2), (5.6, 0.2))
    pen.write(5.7, 0.2, "product:  $c$,  $T$")
    return pen.finish("The cooled stirred tank reactor")


class Balance(NamedTuple):
    """The heat made and removed at each temperature, and the inputs that this is for."""

    temperature: Array
    made: Array
    removed: Array
    cooling: float
    residence: float


class HeatBalance(View):
    """Heat made and heat removed against temperature. It draws a `Balance`."""

    def __init__(self) -> None:
        super().__init__(size=(9, 3.6))
        self._plant = hicks_ray()
        self.axes[0].set(
            xlim=(0.37, 1.05),
            ylim=(-0.003, 0.06),
            xlabel="temperature (–)",
            ylabel="rate of heating or cooling (–)",
        )

    def draw(self, result: Balance) -> str:
        """Draw both curves and mark their crossings."""
        (ax,), (temperature, made, removed, *u) = self.axes, result
        self.line(ax, "made", temperature, made, color=_HOT, label="made by the reaction")
        self.line(
            ax, "removed", temperature, removed, color=_COLD, label="removed by flow and coolant"
        )
        net = made - removed
        i = np.flatnonzero((net[:-1] > 0) != (net[1:] > 0))
        roots = temperature[i] + np.diff(temperature)[i] * net[i] / (net[i] - net[i + 1])
        states = np.column_stack([1 - u[1] * np.interp(roots, temperature, made), roots])
        growth = np.array(
            [np.linalg.eigvals(self._plant.linearise(x, u)[0]).real.max() for x in states]
        )
        for label, face, at in (
            ("stable steady state", "black", roots[growth < 0]),
            ("unstable steady state", "white", roots[growth >= 0]),
        ):
            dots = {"marker": "o", "markersize": 9, "linestyle": "none", "markerfacecolor": face}
            self.line(
                ax, label, at, np.interp(at, temperature, made), color="black", label=label, **dots
            )
        ax.legend(loc="upper left")
        listed = ", ".join(f"{root:.3f}" for root in roots)
        return f"{len(roots)} steady state{'s' * (len(roots) != 1)}, at T = {listed}."
