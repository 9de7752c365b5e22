"""Figures of the semi-batch polymerisation and of scenario trees."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.patches import FancyBboxPatch, Rectangle

from procmpc.simulation.result import Result
from procmpc.views._sketch import Sketch
from procmpc.views.runs import BOUND, Runs
from procmpc.views.style import COLORS, styled
from procmpc.views.view import Picture, View, picture

if TYPE_CHECKING:
    import pandas as pd

_COLD = COLORS["blue"]
_LIMITS = {"temperature": 130, "runaway": 170}


@styled()
def diagram() -> Picture:
    """Return a sketch of the reactor."""
    pen = Sketch(8, 2.8)
    sheet = pen.sheet
    sheet.add_patch(FancyBboxPatch((2.85, 0.25), 2.0, 1.3, "round,pad=0.1", color=COLORS["sky"]))
    sheet.add_patch(Rectangle((3, 0.4), 1.7, 1.8, facecolor="white", edgecolor="black", lw=1.5))
    sheet.add_patch(Rectangle((3.01, 0.41), 1.68, 1.1, color="#FBE3C3", lw=0))
    sheet.plot([3, 4.7], [1.95, 1.95], **BOUND)
    pen.arrow((4.45, 1.51), (4.45, 1.95), COLORS["grey"])
    pen.stirrer(3.85, 2.5, 1.2)
    pen.write(3.85, 0.9, "$M$ → $P$ + heat", "center")
    pen.write(3.85, 0.62, "temperature $T$", "center")
    pen.pipe((0.3, 2.42), (3.3, 2.42), (3.3, 1.6))
    pen.write(0.3, 2.6, "monomer feed $F$, at 25 °C")
    pen.arrow((0.3, 0.5), (2.75, 0.5), _COLD)
    pen.write(0.3, 0.7, "jacket temperature $T_j$", color=_COLD)
    pen.arrow((4.95, 1.35), (5.35, 1.35), _COLD)
    pen.write(5.55, 2.45, "Always:", weight="bold")
    pen.write(5.55, 2.2, "total mass ≤ 5,200 kg")
    pen.write(5.55, 1.95, "temperature ≤ 130 °C")
    pen.write(5.55, 1.7, "runaway temperature ≤ 170 °C")
    pen.write(5.55, 1.0, "At the end:", weight="bold")
    pen.write(5.55, 0.75, "polymer ≥ 5,000 kg")
    pen.write(5.55, 0.5, "residue of monomer ≤ 1%")
    return pen.finish("The semi-batch polymerisation reactor")


@styled()
def trees() -> Picture:
    """Return a sketch of what nominal, worst-case and multistage control plan for."""
    pen = Sketch(9, 2.3)
    colors = COLORS["blue"], COLORS["vermilion"], COLORS["green"]
    titles = "Nominal: one future", "Worst case: one plan for all", "Multistage: a plan for each"
    for column, title in enumerate(titles):
        left = 0.25 + 3 * column
        pen.write(left, 2.12, title)
        for s, height in enumerate((0.9, 1.55, 0.25)[: 3 if column else 1]):
            x, y = left + 0.8 * np.arange(4), [0.9, height, height, height]
            pen.sheet.plot(x, y, "o-", color=colors[s], linewidth=1.2)
            for i in (1, 2):
                own = column == 2
                name = f"$v_{i}^{{({s + 1})}}$" if own else f"$v_{i}$"
                pen.write(
                    x[i] + 0.4, height + 0.16, name, "center", color=colors[s] if own else "k"
                )
        pen.sheet.plot(left, 0.9, "s", color="black", markersize=7)
        pen.write(left + 0.5, 1.04, "$v_0$", "center")
    return pen.finish("Three ways to plan under uncertainty")


class Batches(Runs):
    """The two limited temperatures and the feed of some batches. It draws a dict of runs."""

    def __init__(self) -> None:
        limits = {"temperature": (98, 148), "runaway": (125, 200), "feed": (-3, 63)}
        super().__init__(limits, reading=_summary, size=(9, 4.3))
        self.axes[0].set_xlim(0, 240)


def _summary(runs: Mapping[str, Result]) -> str:
    words = []
    for name, run in runs.items():
        excess = max(run[signal].max() - limit for signal, limit in _LIMITS.items())
        verdict = f"{excess:.1f} K over a limit" if excess > 0.05 else "within the limits"
        words.append(f"{name.capitalize()}: {run.t[-1]:.0f} min, {verdict}.")
    return " ".join(words)


@styled()
def outcomes(study: pd.DataFrame) -> Picture:
    """Plot each batch's ``excess`` over the limits against its ``minutes``, by ``controller``."""
    view = View(size=(8, 3.2))
    (ax,) = view.axes
    for (name, rows), marker in zip(study.groupby("controller", sort=False), "os^x", strict=False):
        ax.plot(rows["minutes"], rows["excess"], marker, markersize=7, label=name, alpha=0.8)
    ax.axhline(0, **BOUND)
    ax.set(xlabel="batch time (min)", ylabel="worst excess over a limit (K)")
    ax.legend(loc="upper right")
    return picture(view.figure, "Safety against batch time, over random plants")
