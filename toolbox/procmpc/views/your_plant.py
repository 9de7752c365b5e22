"""The figures of chapter 18."""

from __future__ import annotations

from matplotlib.patches import Rectangle

from procmpc.views._sketch import Sketch
from procmpc.views.style import COLORS
from procmpc.views.view import Picture


def oven() -> Picture:
    """Draw an oven whose two zones share their heat."""
    sketch = Sketch(8, 2.5)
    hot = COLORS["vermilion"]
    sketch.sheet.add_patch(Rectangle((1.6, 0.75), 4.8, 1.2, facecolor="#FBEBDD", edgecolor="black"))
    sketch.sheet.plot([4, 4], [1.2, 1.95], ":", color=COLORS["grey"])
    sketch.arrow((0.5, 1.0), (7.5, 1.0), COLORS["grey"])
    sketch.write(0.5, 1.2, "product")
    sketch.arrow((3.5, 1.55), (4.5, 1.55), hot, "<|-|>")
    sketch.write(4, 1.75, "shared heat", "center", color=hot, backgroundcolor="#FBEBDD")
    for zone, x in ((1, 2.6), (2, 5.4)):
        sketch.arrow((x, 0.35), (x, 0.75), hot)
        sketch.write(x, 0.2, f"Burner {zone} (%)", "center")
        sketch.arrow((x, 1.6), (x, 2.2), COLORS["blue"])
        sketch.write(x, 2.35, f"Zone {zone} (°C)", "center")
    return sketch.finish("An oven with two burners and two temperatures")


def jacketed_tank() -> Picture:
    """Draw a reactor with a jacket and a preheater."""
    sketch = Sketch(8, 2.4)
    cold = COLORS["blue"]
    for corner, size, colour in (
        ((3.2, 0.3), (2.2, 1.2), "#DCECF7"),
        ((3.5, 0.65), (1.6, 1.3), "#FBEBDD"),
        ((1.6, 1.55), (1.0, 0.45), "white"),
    ):
        sketch.sheet.add_patch(Rectangle(corner, *size, facecolor=colour, edgecolor="black"))
    sketch.arrow((0.6, 1.78), (1.6, 1.78))
    sketch.write(0.6, 1.98, "feed")
    sketch.write(2.1, 1.78, "preheat", "center")
    sketch.arrow((2.6, 1.78), (3.5, 1.78))
    sketch.write(4.3, 1.3, "reactant $c$\ntemperature $T$", "center")
    sketch.write(4.3, 0.47, "jacket $T_j$", "center")
    sketch.arrow((5.1, 1.78), (6.3, 1.78))
    sketch.write(6.4, 1.78, "$c$ and $T$ are\nmeasured")
    sketch.arrow((2.2, 0.5), (3.2, 0.5), cold)
    sketch.write(2.2, 0.7, "coolant", color=cold)
    sketch.arrow((5.4, 1.2), (6.0, 1.2), cold)
    return sketch.finish("A jacketed reactor with three inputs")
