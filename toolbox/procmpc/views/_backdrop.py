"""Draw a figure again without drawing its axes, whose ticks take most of the time."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imsave

# On these pictures level 3 takes two thirds of the default's time, for about the same size.
_PNG: dict[str, Any] = {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 3}}


class Backdrop:
    """The pixels of a figure's axes, ticks, labels, grid and outer legend, until one changes."""

    def __init__(self, figure: Figure) -> None:
        self._figure = figure
        self._state: list[Any] = []
        self._pixels: Any = None

    def _artists(self) -> list[Any]:
        artists: list[Any] = [self._figure.patch]
        for axes in self._figure.axes:
            if axes.get_visible() and axes.axison:
                artists += [axes.patch] * axes.get_frame_on() + [axes.xaxis, axes.yaxis]
        for legend in self._figure.legends:
            box = legend.get_window_extent()
            artists += [legend] * (not box.count_overlaps([a.bbox for a in self._figure.axes]))
        return [artist for artist in artists if artist.get_visible()]

    def _present(self) -> list[Any]:
        words = [text.get_text() for legend in self._figure.legends for text in legend.texts]
        return [words] + [
            (
                *axes.get_position().bounds,
                *axis.get_view_interval(),
                axes.get_facecolor(),
                axis.get_label_text(),
                axis.get_major_locator(),
                axis.get_major_formatter(),
            )
            for axes in self._figure.axes
            if axes.axison
            for axis in (axes.xaxis, axes.yaxis)
        ]

    def png(self) -> bytes:
        """Return the whole figure as it is now. The first call fixes its layout."""
        figure = self._figure
        canvas: Any = figure.canvas
        if figure.get_layout_engine():
            figure.draw_without_rendering()
            figure.set_layout_engine(None)
        renderer, artists = canvas.get_renderer(), self._artists()
        if [artists, *self._present()] != self._state:
            for axes in figure.axes:
                axes.apply_aspect()
            renderer.clear()
            for artist in artists:
                artist.draw(renderer)
            self._state = [artists, *self._present()]
            self._pixels = canvas.copy_from_bbox(figure.bbox)
        canvas.restore_region(self._pixels)
        try:
            for artist in artists:
                artist.set_visible(False)
            figure.draw(renderer)
        finally:
            for artist in artists:
                artist.set_visible(True)
        buffer = io.BytesIO()
        pixels = np.asarray(canvas.buffer_rgba())
        imsave(buffer, pixels, format="png", dpi=figure.dpi, **_PNG)
        return buffer.getvalue()
