"""A figure that is drawn again for each result, and its display as a plain picture."""

from __future__ import annotations

import base64
import inspect
import io
import sys
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Self

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from numpy.typing import ArrayLike

from procmpc import _checks
from procmpc._settings import _Kept, guarded
from procmpc.views._backdrop import Backdrop
from procmpc.views.style import styled


@dataclass(frozen=True)
class Picture:
    """A PNG that a notebook displays, with the text that stands in for it."""

    png: bytes = field(repr=False)
    text: str

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        return {"image/png": base64.b64encode(self.png).decode(), "text/plain": self.text}


def picture(figure: Figure, title: str) -> Picture:
    """Turn a figure into a picture for a notebook to display.

    Parameters
    ----------
    figure : matplotlib.figure.Figure
        The figure. One made by pyplot is closed, so that it does not appear twice.
    title : str
        The text that stands in for the picture where images are not shown or compared.

    Returns
    -------
    Picture
        Displays itself at the end of a cell, and holds the bytes as ``png``.
    """
    if not isinstance(figure, Figure):
        raise TypeError(f"figure must be a Matplotlib Figure, not {type(figure).__name__}.")
    if not isinstance(title, str):
        raise TypeError(f"title must be a string, not {title!r}.")
    png = _png(figure)
    if figure.canvas.manager is not None:
        sys.modules["matplotlib.pyplot"].close(figure)
    return Picture(png, title)


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    with styled():
        figure.savefig(buffer, format="png", dpi="figure", metadata={"Software": None})
    return buffer.getvalue()


class _BuiltInStyle(type):
    """Runs the whole of a subclass's ``__init__`` in the book's style."""

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        with styled():
            return super().__call__(*args, **kwargs)

    @property
    def __signature__(cls) -> inspect.Signature:
        """What help shows, which would otherwise be the ``*args, **kwargs`` above."""
        parameters = inspect.signature(cls.__init__).parameters  # type: ignore[misc]
        return inspect.Signature(list(parameters.values())[1:])


_SUBPLOTS = ("sharex", "sharey", "width_ratios", "height_ratios", "subplot_kw", "gridspec_kw")


@guarded("Make another view with {name}=..., or alter this one's figure or axes.", also=_SUBPLOTS)
class View(metaclass=_BuiltInStyle):
    """A figure whose artists are made once and then updated for each result.

    A subclass labels its axes in ``__init__`` and implements `draw`; both run in the book's
    style. A view displays in a notebook as a picture.

    Parameters
    ----------
    rows, columns : int
        The grid of axes.
    size : (float, float)
        Width and height in inches, at 100 pixels an inch.
    **subplots
        Passed to `matplotlib.figure.Figure.subplots`, such as ``sharex`` or ``height_ratios``.

    Attributes
    ----------
    figure : matplotlib.figure.Figure
        A figure that pyplot does not know of.
    axes : list of matplotlib.axes.Axes
        The axes, row by row.
    reading : str
        What `draw` last returned.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        """Leave a subclass with its own constructor free to keep, say, a ``size`` of its own."""
        super().__init_subclass__(**options)
        if "__init__" in vars(cls):
            for name in dir(cls):
                if isinstance(inspect.getattr_static(cls, name), _Kept):
                    setattr(cls, name, None)

    def __init__(
        self,
        rows: int = 1,
        columns: int = 1,
        *,
        size: tuple[float, float] = (9, 4),
        **subplots: Any,
    ) -> None:
        shape = _checks.count(rows, "rows"), _checks.count(columns, "columns")
        width, height = _checks.nonnegative(size, ("width", "height"), "size", or_zero=False)
        self.figure = Figure(figsize=(width, height), layout="constrained")
        FigureCanvasAgg(self.figure)
        self.axes: list[Axes] = list(self.figure.subplots(*shape, squeeze=False, **subplots).flat)
        self.reading = ""
        self._backdrop = Backdrop(self.figure)
        self._lines: dict[tuple[Axes, Hashable], Line2D] = {}
        self._texts: dict[tuple[Axes, Hashable], Text] = {}

    def draw(self, result: Any) -> str | None:
        """Draw a result with `line` and `text`, and optionally return a plain-text reading."""
        raise NotImplementedError(f"{type(self).__name__} must implement draw(result).")

    def line(self, axes: Axes, key: Hashable, x: ArrayLike, y: ArrayLike, **style: Any) -> Line2D:
        """Show a line, made at the first call with these axes and key and updated afterwards.

        Parameters
        ----------
        axes : matplotlib.axes.Axes
            Where it goes.
        key : hashable
            Its name within those axes.
        x, y : array_like
            Its points.
        **style
            Properties of `matplotlib.lines.Line2D`.

        Returns
        -------
        matplotlib.lines.Line2D
            The line.
        """
        xs = _checks.floats(x, f"x of line {key!r}").ravel()
        ys = _checks.floats(y, f"y of line {key!r}").ravel()
        if xs.size != ys.size:
            raise ValueError(f"Line {key!r} has {xs.size} x values but {ys.size} y values.")
        line = self._lines.get((axes, key))
        if line is None:
            line = self._lines[axes, key] = axes.plot(xs, ys, **style)[0]
        else:
            line.set_data(xs, ys)
            line.set(**{"visible": True, **style})
        return line

    def text(self, axes: Axes, key: Hashable, x: float, y: float, words: str, **style: Any) -> Text:
        """Show words, made at the first call with these axes and key and updated afterwards.

        Parameters
        ----------
        axes : matplotlib.axes.Axes
            Where they go.
        key : hashable
            Their name within those axes.
        x, y : float
            Their position.
        words : str
            What they say.
        **style
            Properties of `matplotlib.text.Text`.

        Returns
        -------
        matplotlib.text.Text
            The text.
        """
        text = self._texts.get((axes, key))
        if text is None:
            text = self._texts[axes, key] = axes.text(x, y, words, **style)
        else:
            text.set(**{"position": (x, y), "text": words, "visible": True, **style})
        return text

    def render(self, result: Any) -> Self:
        """Draw a result, hiding the lines and texts that it does not use.

        The first result fixes any axis limits that the view has not set.

        Parameters
        ----------
        result : object
            Passed to `draw`.

        Returns
        -------
        View
            This view, so that a cell which ends with the call displays it.
        """
        for artist in (*self._lines.values(), *self._texts.values()):
            artist.set_visible(False)
        with styled():
            reading = self.draw(result)
            if reading is not None and not isinstance(reading, str):
                raise TypeError(f"draw must return a string or None, not {type(reading).__name__}.")
            for axes in self.figure.axes:
                axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
        vars(self)["reading"] = reading or ""  # Runs refuses the name, which is a setting there.
        return self

    def _snapshot(self) -> bytes:
        """Return the PNG, and keep the layout and the axes for the next."""
        with styled():
            return self._backdrop.png()

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        text = f"{self!r}\n{self.reading}".strip()
        return Picture(_png(self.figure), text)._repr_mimebundle_()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} with {len(self.axes)} axes>"
