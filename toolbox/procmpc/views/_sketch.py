"""Pen strokes for the book's diagrams."""

from __future__ import annotations

from typing import Any

from matplotlib.axes import Axes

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

    def write(self, x: float, y: float, words: str, align: str = "left", **style: Any) -> None:
        """Write words, centred on a height."""
        self.sheet.text(x, y, words, ha=align, va="center", **style)

    def finish(self, title: str) -> Picture:
        """Return the diagram for display."""
        return picture(self.figure, title)
