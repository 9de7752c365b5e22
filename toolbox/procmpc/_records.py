"""What results share: they do not change, and they show themselves as tables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from procmpc import _html
from procmpc._checks import Array

Rows = Sequence[Sequence[str]]
_ROUNDING = 1e-14  # Of the largest number that is shown, so it has no unit.


def number(value: float, digits: int = 4, *, rounding: float = 0.0) -> str:
    """Format a number without a negative zero. Up to `rounding`, in its own unit, it is zero."""
    return f"{0.0 if abs(value) <= rounding else value:.{digits}g}"


def rounding_of(values: Any) -> float:
    """Return the size below which one of some values is the rounding error of the others."""
    return _ROUNDING * float(np.abs(values).max(initial=0.0, where=np.isfinite(values)))


def percent(share: float) -> str:
    """Format a share to two digits."""
    return f"{100 * share:.0f}%" if share >= 0.095 else f"{100 * share:.2g}%"


def aligned(rows: Rows) -> str:
    """Lay rows out as text in columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def _small(value: float, among: Any) -> str:
    """Write a value that five decimals would hide, unless it is the rounding of those beside it."""
    return f"{value:.5g}" if rounding_of(among) < abs(value) < 1e-4 else ""


class Frozen:
    """A dataclass whose arrays are read-only, since panels and controllers keep using them."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            for array in value.values() if isinstance(value, dict) else [value]:
                if isinstance(array, np.ndarray):
                    array.flags.writeable = False

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        Frozen.__post_init__(self)


class Record(Frozen):
    """A result that a notebook shows as its repr, over its pandas table."""

    def to_pandas(self) -> Any:
        """Return the table."""
        raise NotImplementedError

    @staticmethod
    def _short(values: Array) -> str:
        shown = [_small(value, values) or f"{value.round(5) + 0.0:g}" for value in values[:6]]
        return f"[{', '.join(shown + ['...'] * (len(values) > 6))}]"

    def _repr_html_(self) -> str:
        frame = self.to_pandas()
        among = frame.select_dtypes("floating").to_numpy()
        table = frame.to_html(
            max_rows=16,
            border=0,
            na_rep="",
            float_format=lambda x: _small(x, among) or f"{round(x, 5) + 0.0:.5f}",
        )
        return _html.verbatim(_html.paragraphs(repr(self)) + table)


class Tabular(Frozen):
    """A result that shows itself as a table of words, with notes under it."""

    def _rows(self) -> Rows:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        return "\n".join([aligned(self._rows()), *self._notes()])

    def _repr_html_(self) -> str:
        return _html.verbatim(_html.table(self._rows()) + _html.paragraphs(*self._notes()))


class Findings(Frozen):
    """A result that shows itself as named lines."""

    def _lines(self) -> dict[str, str]:
        raise NotImplementedError

    def __str__(self) -> str:
        return aligned(list(self._lines().items()))

    def _repr_html_(self) -> str:
        return _html.verbatim(_html.table(list(self._lines().items()), headed_rows=True))
