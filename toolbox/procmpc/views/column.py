"""The diagram of the methanol/n-propanol column."""

from __future__ import annotations

import numpy as np
from matplotlib.patches import Circle, FancyBboxPatch

from procmpc.views._sketch import Sketch
from procmpc.views.style import COLORS
from procmpc.views.view import Picture


def diagram() -> Picture:
    """Return a sketch of the column."""
    pen, hot, cold = Sketch(8, 3.3), COLORS["vermilion"], COLORS["blue"]
    sheet = pen.sheet
    sheet.add_patch(FancyBboxPatch((2.5, 0.65), 0.5, 2.05, "round,pad=0.1", fc="#FBE3C3", lw=1.5))
    sheet.hlines(np.linspace(0.8, 2.55, 12), 2.4, 3.1, color=COLORS["grey"], linewidth=1)
    pen.write(3.25, 1.68, "40 trays")
    pen.pipe((0.3, 1.68), (2.4, 1.68))
    pen.write(0.3, 1.87, "feed: 100 mol/min")
    pen.write(0.3, 1.49, "half methanol, half propanol")
    for y, color in ((3.0, cold), (0.3, hot)):
        sheet.add_patch(Circle((4.6, y), 0.2, color=color))
    pen.pipe((2.75, 2.8), (2.75, 3.0), (4.4, 3.0))
    pen.write(4.9, 3.05, "condenser", color=cold)
    pen.pipe((4.6, 2.8), (4.6, 2.5), (3.1, 2.5))
    pen.write(3.25, 2.31, "reflux ratio")
    pen.pipe((4.6, 2.5), (5.6, 2.5))
    pen.write(5.7, 2.5, "distillate: 98% methanol")
    pen.pipe((2.75, 0.55), (2.75, 0.3), (4.4, 0.3))
    pen.pipe((4.6, 0.5), (4.6, 0.85), (3.1, 0.85))
    pen.write(4.75, 0.68, "reboiler duty", color=hot)
    pen.pipe((4.8, 0.3), (5.6, 0.3))
    pen.write(5.7, 0.3, "bottoms: 98% propanol")
    return pen.finish("The methanol/n-propanol column")
