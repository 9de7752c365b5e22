"""The base of nonlinear controllers and estimators. It loads no do-mpc until one is pickled."""

from __future__ import annotations

from typing import Any, Self


class Portable:
    """An object that can be pickled and deep-copied in mid-run, though it holds symbols."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        from procmpc._pickling import reduced

        return reduced(self)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin
