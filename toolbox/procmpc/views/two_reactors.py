"""Figures of the two reactors in series."""

from __future__ import annotations

import numpy as np
from matplotlib.patches import Rectangle

from procmpc.views._sketch import Sketch
from procmpc.views.style import COLORS
from procmpc.views.view import Picture


def diagram() -> Picture:
    """Return a sketch of the two reactors, labelled with the model's names."""
    pen = Sketch(9, 3.1)
    sheet, hot, feed = pen.sheet, COLORS["vermilion"], COLORS["blue"]
    for j, left, volume in ((1, 1.7, 1.5), (2, 5.3, 1.0)):
        middle = left + 0.85
        sheet.add_patch(Rectangle((left, 0.55), 1.7, 1.5, color="#FBE3C3", lw=0))
        sheet.add_patch(Rectangle((left, 0.55), 1.7, 1.8, fill=False, lw=1.5))
        pen.stirrer(middle, 2.6, 1.8)
        names = (
            rf"temperature{j}  $T_{j}$",
            rf"reactant{j}  $c_{{A{j}}}$",
            rf"product{j}  $c_{{B{j}}}$",
        )
        for i, words in enumerate(names):
            pen.write(middle, 1.52 - 0.23 * i, words, "center")
        pen.write(middle + 0.15, 2.5, f"{volume:g} m³")
        pen.pipe((left - 1.5, 2.65), (left + 0.3, 2.65), (left + 0.3, 2.1), color=feed)
        pen.write(left - 1.5, 2.85, rf"feed{j}  $c_{{F{j}}}$", color=feed)
        pen.write(left - 1.5, 2.47, "5 m³/h at 300 K", color=feed)
        coil = np.append(np.append(0.25, 0.72 + 0.07 * (-1) ** np.arange(11)), 0.25)
        sheet.plot(left + 0.35 + np.arange(-1, 12).clip(0, 10) / 10, coil, color=hot, linewidth=1.5)
        pen.write(middle, 0.13, rf"heat{j}  $Q_{j}$", "center", color=hot)
    pen.arrow((3.4, 1.0), (5.3, 1.0))
    pen.write(4.35, 1.18, "5 m³/h", "center")
    pen.arrow((7.0, 1.0), (8.8, 1.0))
    pen.write(7.9, 1.18, "10 m³/h", "center")
    pen.write(7.9, 0.78, r"profit = 10 $c_{B2}$", "center")
    pen.write(0.2, 1.3, "A → B + heat")
    return pen.finish("Two heated reactors in series")
