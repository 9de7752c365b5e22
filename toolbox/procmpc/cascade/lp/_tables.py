"""Small tables, as text and as HTML."""

from __future__ import annotations

import html
from collections.abc import Sequence

from procmpc import _html

Rows = Sequence[Sequence[str]]


def number(value: float, digits: int = 4) -> str:
    """Format a number without a negative zero or the last bits of rounding error."""
    return f"{0.0 if abs(value) < 1e-14 else value:.{digits}g}"


def text(rows: Rows) -> str:
    """Align rows, of which the first is the heading."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(lines)


def markup(rows: Rows) -> str:
    """Return the same table for a notebook."""
    lines = []
    for i, row in enumerate(rows):
        tag = "td" if i else "th"
        cells = (f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in row)
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return f"<table>{''.join(lines)}</table>"


class Tabular:
    """A result that shows itself as a table, with notes under it."""

    def _rows(self) -> Rows:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        return "\n".join([text(self._rows()), *self._notes()])

    def _repr_html_(self) -> str:
        return _html.verbatim(markup(self._rows()) + _html.paragraphs(*self._notes()))
