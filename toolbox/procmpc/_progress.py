"""A progress bar for long runs that leaves no trace in a saved notebook."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

QUIET: ContextVar[bool] = ContextVar("QUIET", default=False)
"""While true no bar appears, whatever `progress` is asked. A slider panel sets it."""

WATCHER: ContextVar[Callable[[float], None] | None] = ContextVar("WATCHER", default=None)
"""Told what share of the outermost piece of work is done. A slider panel draws its own bar."""

_PATIENCE = 2.0  # seconds before a bar appears unasked


def progress(
    iterable: Iterable[T], *, total: int, label: str, show: bool | None = None
) -> Iterator[T]:
    """Yield the items of an iterable under a progress bar, which is erased at the end.

    Parameters
    ----------
    iterable : iterable
        The steps of the work.
    total : int
        How many there are.
    label : str
        The words before the bar.
    show : bool, optional
        True shows the bar at once and False never. By default it appears after two seconds.

    Yields
    ------
    object
        Each item.
    """
    if show is not None and not isinstance(show, bool):
        raise TypeError(f"progress must be True, False or None, not {show!r}.")
    if watcher := WATCHER.get():
        WATCHER.set(None)
        try:
            for done, item in enumerate(iterable):
                watcher(done / max(total, 1))
                yield item
        finally:
            WATCHER.set(watcher)
        return
    if show is False or QUIET.get():
        yield from iterable
        return
    from tqdm import tqdm

    line = _NotebookLine() if _in_notebook() else None
    style = {"file": line, "ncols": 80, "ascii": False} if line else {}
    delay = 0 if show else _PATIENCE
    try:
        with tqdm(total=total, desc=label, leave=False, delay=delay, **style) as bar:
            for item in iterable:
                yield item
                bar.update()
    finally:
        if line:
            line.erase()


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


class _NotebookLine:
    """A file for tqdm that rewrites one notebook output in place.

    The output starts and ends empty, and the bar travels only in updates to it. nbval does not
    compare updates, so a notebook passes whether or not the machine is slow enough to show a bar.
    """

    def __init__(self) -> None:
        self._output: Any = None

    def write(self, text: str) -> None:
        from IPython.display import display

        if text.strip():
            if self._output is None:
                self._output = display({}, raw=True, display_id=True)
            self._output.update({"text/plain": text.strip()}, raw=True)

    def flush(self) -> None:
        pass

    def erase(self) -> None:
        if self._output is not None:
            self._output.update({}, raw=True)
