"""What the frozen results of this package share."""

from __future__ import annotations

from typing import Any

import numpy as np

from procmpc import _html
from procmpc._checks import Array


def _small(value: float) -> str:
    """Write a value that five decimals would hide, unless it is mere rounding."""
    return f"{value:.5g}" if 1e-8 < abs(value) < 1e-4 else ""


class Record:
    """A result whose arrays are read-only, and which a notebook shows as a table."""

    def __post_init__(self) -> None:
        for value in vars(self).values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False

    def to_pandas(self) -> Any:
        """Return the table."""
        raise NotImplementedError

    @staticmethod
    def _short(values: Array) -> str:
        shown = [_small(value) or f"{value.round(5) + 0.0:g}" for value in values[:6]]
        return f"[{', '.join(shown + ['...'] * (len(values) > 6))}]"

    def _repr_html_(self) -> str:
        table = self.to_pandas().to_html(
            max_rows=16, border=0, na_rep="", float_format=lambda x: f"{round(x, 5) + 0.0:.5f}"
        )
        return _html.verbatim(_html.paragraphs(repr(self)) + table)
