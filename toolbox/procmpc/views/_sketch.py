"""Pen strokes for the book's diagrams."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes
from matplotlib.patches import Circle, Ellipse, Polygon

from procmpc.views.view import Picture, View, picture

Point = tuple[float, float]


class Sketch(View):
    """A blank sheet whose coordinates are inches from its lower left corner."""

    def __init__(self, width: float, height: float) -> None:
        super().__init__(size=(width, height))
        self.figure.set_layout_engine(None)
        self.sheet: Axes = self.axes[0]
        self.sheet.set(position=(0, 0, 1, 1), xlim=(0, width), ylim=(0, height))
        self.sheet.axis("off")

    def arrow(self, start: Point, end: Point, color: str = "black", style: str = "-|>") -> None:
        """Draw an arrow."""
        pen = {"arrowstyle": style, "color": color, "linewidth": 1.5, "shrinkA": 0, "shrinkB": 0}
        self.sheet.annotate("", end, start, arrowprops=pen)

    def stroke(self, *corners: Point, color: str = "black", **style: Any) -> None:
        """Draw a line through some points."""
        self.sheet.plot(*zip(*corners, strict=True), color=color, linewidth=1.5, **style)

    def pipe(self, *corners: Point, color: str = "black") -> None:
        """Draw a line through some points, with an arrow on its last stretch."""
        self.stroke(*corners[:-1], color=color)
        self.arrow(corners[-2], corners[-1], color)

    def stirrer(self, x: float, top: float, blades: float) -> None:
        """Draw a shaft from the height `top` down to its blades."""
        self.stroke((x, top), (x, blades))
        for side in (-0.2, 0.2):
            self.sheet.add_patch(Ellipse((x + side, blades), 0.4, 0.12, color="black"))

    def pump(self, x: float, y: float, color: str) -> None:
        """Draw a pump that points to the right."""
        corners = [(x - 0.12, y - 0.18), (x - 0.12, y + 0.18), (x + 0.23, y)]
        self.sheet.add_patch(Circle((x, y), 0.3, color=color))
        self.sheet.add_patch(Polygon(corners, color="white"))

    def write(self, x: float, y: float, words: str, align: str = "left", **style: Any) -> None:
        """Write words, centred on a height."""
        self.sheet.text(x, y, words, ha=align, va="center", **style)

    def finish(self, title: str) -> Picture:
        """Return the diagram for display."""
        return picture(self.figure, title)
