"""The slider panel: controls, a computation, and a view of its result."""

from __future__ import annotations

import inspect
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from procmpc import _checks, _progress
from procmpc._settings import guarded
from procmpc.views.controls import Control
from procmpc.views.view import Picture, View


class _Frame(NamedTuple):
    result: Any
    png: bytes
    reading: str


@guarded(
    "Make another with Panel(..., {name}=...).",
    kept=("title", "controls"),
    live=("compute", "view"),
    remedies={"values": "Move the controls with panel.set(...)."},
)
class Panel:
    """Sliders above a picture that follows them.

    The panel computes its default at once, and displays itself at the end of a cell.

    Parameters
    ----------
    compute : callable
        Takes the controls' values as keywords and returns a result. Results are cached, so the
        same values must give the same result: seed any noise inside it.
    view : View
        Draws the result. It is not called for a picture that is in the cache.
    title : str
        The heading, which is also the caption in a saved notebook.
    controls : dict of str to Slider, Choice or Ticks
        The controls, by the keyword that each feeds.
    button : bool or list of str
        For work that takes seconds: a move then dims the picture and waits for a Run button, and
        a bar shows the progress of each closed loop or sweep. Give keywords if only those controls
        are slow; `compute` should then cache what depends on them alone.
    cache : int
        How many results and pictures to keep. The least recently seen goes first.

    Attributes
    ----------
    result : object
        What `compute` returned. After a failure, the partial result that was drawn, or None.
    png : bytes
        The picture on show.
    reading : str
        What the view said about it.
    error : Exception or None
        The failure of the latest move.
    widgets : dict
        The slider widgets, by keyword.
    """

    def __init__(
        self,
        compute: Callable[..., Any],
        view: View,
        *,
        title: str,
        controls: Mapping[str, Control],
        button: bool | Sequence[str] = False,
        cache: int = 32,
    ) -> None:
        from procmpc.views._screen import Screen  # ipywidgets loads only when a panel is made

        self.controls: dict[str, Control] = _checks.mapping(controls, "controls")
        _check_arguments(compute, view, title, self.controls)
        self.compute, self.view, self.title = compute, view, title
        self._slow = _slow_places(button, list(self.controls))
        self.result: Any = None
        self.png = b""
        self.reading = ""
        self.error: Exception | None = None
        self._capacity = _checks.count(cache, "cache")
        self._frames: OrderedDict[tuple[Any, ...], _Frame | None] = OrderedDict()
        self._setting = False
        self._screen = Screen(title, self.controls, button=bool(self._slow))
        self.widgets: dict[str, Any] = self._screen.sliders
        for widget in self.widgets.values():
            widget.observe(self._moved, "value")
        self._screen.reset.on_click(lambda _: self.reset())
        self._screen.run.on_click(lambda _: self._update())
        self._update()

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("compute", "view") and name in vars(self):
            self._frames.update(dict.fromkeys(self._frames))  # Each is made again when it is shown.
        super().__setattr__(name, value)

    @property
    def values(self) -> dict[str, Any]:
        """The controls' present values, by keyword."""
        return {name: self.controls[name]._value(at) for name, at in self._positions().items()}

    def set(self, /, **values: Any) -> None:
        """Move some of the widgets and redraw once. If any value is refused, none moves.

        Parameters
        ----------
        **values
            New values, by keyword.
        """
        positions = {
            name: self.controls[_checks.known(name, self.controls, "the panel")]._position(value)
            for name, value in values.items()
        }
        self._setting = True
        try:
            for name, position in positions.items():
                self.widgets[name].value = position
        finally:
            self._setting = False
        self._update()

    def reset(self) -> None:
        """Put every control back to its default."""
        self.set(**{name: control.value for name, control in self.controls.items()})

    def _positions(self) -> dict[str, Any]:
        return {name: self.controls[name]._tidy(w.value) for name, w in self.widgets.items()}

    def _moved(self, _change: Any) -> None:
        if self._setting:
            return
        now = tuple(self._positions().values())
        seen = any(all(key[i] == now[i] for i in self._slow) for key in self._frames)
        if self._slow and not seen:
            self._screen.show(self.png, "Press Run to compute these settings.", "", stale=True)
        else:
            self._update()

    def _update(self) -> None:
        self._screen.show_busy(True)
        quiet = _progress.QUIET.set(True)
        watcher = _progress.WATCHER.set(self._screen.show_progress if self._slow else None)
        try:
            self._show(self._frame(), None)
        except Exception as error:  # JupyterLab would hide it in the log console
            self._show(self._partial_frame(error), error)
        except KeyboardInterrupt:
            self._show(None, RuntimeError("Interrupted. Move a control to compute again."))
            raise
        finally:
            _progress.QUIET.reset(quiet)
            _progress.WATCHER.reset(watcher)
            self._screen.show_busy(False)

    def _frame(self) -> _Frame:
        key = tuple(self._positions().values())
        if (frame := self._frames.get(key)) is None:
            frame = self._frames[key] = self._draw(self.compute(**self.values))
            if len(self._frames) > self._capacity:
                self._frames.popitem(last=False)
        self._frames.move_to_end(key)
        return frame

    def _partial_frame(self, error: Exception) -> _Frame | None:
        result = getattr(error, "result", None)
        if result is not None:
            with suppress(Exception):  # the first failure is the one to report
                return self._draw(result)
        return None

    def _draw(self, result: Any) -> _Frame:
        self.view.render(result)
        return _Frame(result, self.view._snapshot(), self.view.reading)

    def _show(self, frame: _Frame | None, error: Exception | None) -> None:
        self.result, self.png, self.reading = frame or _Frame(None, self.png, "")
        self.error = error
        self._screen.show(self.png, self.reading, self._failure(), stale=frame is None)

    def _failure(self) -> str:
        return "" if self.error is None else f"{type(self.error).__name__}: {self.error}"

    def _repr_mimebundle_(self, **_: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """Offer the widgets, with a picture and a caption for where no kernel is running."""
        text = repr(self)
        still = Picture(self.png, text)._repr_mimebundle_() if self.png else {"text/plain": text}
        metadata = {} if self.error is None else {"procmpc": {"error": self._failure()}}
        return {**self._screen.box._repr_mimebundle_(), **still}, metadata

    def __repr__(self) -> str:
        settings = ", ".join(
            f"{self.controls[name].label} = {self.controls[name]._readout(position)}"
            for name, position in self._positions().items()
        )
        return "\n".join(filter(None, (self.title, settings, self.reading, self._failure())))


def _slow_places(button: Any, names: list[str]) -> list[int]:
    """Return the places of the controls that wait for the button."""
    if isinstance(button, bool):
        return list(range(len(names))) if button else []
    if not isinstance(button, list | tuple):
        raise TypeError(f"button must be True, False or a list of controls, not {button!r}.")
    return [names.index(_checks.known(name, names, "the panel")) for name in button]


def _check_arguments(compute: Any, view: Any, title: Any, controls: dict[str, Any]) -> None:
    if not callable(compute):
        raise TypeError(f"compute must be a function, not {type(compute).__name__}.")
    if not isinstance(view, View):
        raise TypeError(f"view must be an instance of View, not {view!r}.")
    if getattr(view.draw, "__func__", None) is View.draw:
        raise TypeError(f"{type(view).__name__} must implement draw(result) to serve a panel.")
    if not isinstance(title, str):
        raise TypeError(f"title must be a string, not {title!r}.")
    if not controls:
        raise ValueError("controls must hold at least one Slider, Choice or Ticks.")
    for name, control in controls.items():
        if not isinstance(control, Control):
            raise TypeError(f"Control {name!r} must be a Slider, Choice or Ticks, not {control!r}.")
    try:
        inspect.signature(compute).bind(**controls)
    except TypeError as error:
        raise TypeError(f"compute cannot be called with {list(controls)}: {error}.") from None
    except ValueError:
        pass  # a compiled function may have no signature to check
