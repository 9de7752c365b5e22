"""Let plain `pickle` and `copy.deepcopy` take objects that hold symbols and local functions.

Such an object is written by an inner pickler, which can take those. All the objects in one outer
pickle go through the same inner one, so that what they share stays shared: a copy of
``(nmpc, fast)`` is an NMPC and an advanced-step controller around that very NMPC.
"""

from __future__ import annotations

import copyreg
import io
import pickle
import threading
import weakref
from typing import Any

import casadi as ca
import cloudpickle

from procmpc import _dompc
from procmpc._portable import Portable

_KINDS = (ca.SX, ca.MX, ca.Function)  # Only one serialiser can keep their symbols apart.
_open = threading.local()


def reduced(value: Any) -> Any:
    """Return what ``__reduce_ex__`` must, for an object that goes through the inner pickler."""
    writer = getattr(_open, "writer", lambda: None)()
    if writer is None or writer.spent:
        writer = _Writer()
        _open.writer = weakref.ref(writer)  # It lives as long as the outer pickler keeps it.
    return _Reader.read, (writer, _Later(writer, value))


class _Pickler(cloudpickle.Pickler):
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self._symbols = ca.StringSerializer()

    def persistent_id(self, value: Any) -> Any:
        if type(value) not in _KINDS:
            return None
        self._symbols.pack(value)
        return self._symbols.encode()

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Portable):
            return object.__reduce_ex__(value, 4)
        if _dompc.renews_symbols(value):
            return copyreg.__newobj__, (type(value),), vars(value), None, None, _restore  # type: ignore[attr-defined]
        return super().reducer_override(value)


def _restore(value: Any, state: dict[str, Any]) -> None:
    vars(value).update(state)


class _Writer:
    """The inner pickler. Each outer one that meets it for the first time starts it afresh."""

    def __init__(self) -> None:
        self.spent = False
        self._pickler: _Pickler | None = None

    def __reduce__(self) -> Any:
        self.spent = self._pickler is not None  # Two outer picklers must not share one.
        self._stream = io.BytesIO()
        self._pickler = _Pickler(self._stream)
        return _Reader, ()

    def write(self, value: Any) -> bytes:
        """Return the bytes that one more object adds."""
        assert self._pickler is not None
        start, spent, self.spent = self._stream.tell(), self.spent, True
        self._pickler.dump(value)
        self.spent = spent  # After an error it stays spent.
        return self._stream.getvalue()[start:]


class _Later:
    """An object that is written only once the outer pickler has met the writer."""

    def __init__(self, writer: _Writer, value: Any) -> None:
        self._writer, self._value = writer, value

    def __reduce__(self) -> Any:
        return bytes, (self._writer.write(self._value),)


class _Reader(pickle.Unpickler):
    def __init__(self) -> None:
        self._stream = io.BytesIO()
        self._symbols: Any = None
        super().__init__(self._stream)

    def persistent_load(self, text: str) -> Any:
        if self._symbols is None:
            self._symbols = ca.StringDeserializer(text)
        else:
            self._symbols.decode(text)
        return self._symbols.unpack()

    def read(self, data: bytes) -> Any:
        """Return the next object."""
        self._stream.seek(0)
        self._stream.truncate()
        self._stream.write(data)
        self._stream.seek(0)
        return self.load()
