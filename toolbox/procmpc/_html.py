"""HTML for notebooks in which a signal's name stays plain text."""

from __future__ import annotations

import html
from collections.abc import Sequence

NO_MATHS = "tex2jax_ignore mathjax_ignore"
"""The classes that stop a notebook from typesetting ``$a_b$``, in MathJax 2 and later."""


def could_be_maths(text: str) -> bool:
    """Return whether MathJax might find something to typeset."""
    return "$" in text or "\\" in text


def verbatim(markup: str) -> str:
    """Keep MathJax away from HTML whose text is already escaped."""
    return f'<div class="{NO_MATHS}">{markup}</div>' if could_be_maths(markup) else markup


def paragraphs(*lines: str) -> str:
    """Return lines of text as escaped paragraphs."""
    return "".join(f"<p>{html.escape(line)}</p>" for line in lines)


def table(rows: Sequence[Sequence[str]], *, headed_rows: bool = False) -> str:
    """Return words as an escaped table. Its headings are the first row, or the first column."""
    lines = []
    for i, row in enumerate(rows):
        tags = ("td" if (j if headed_rows else i) else "th" for j in range(len(row)))
        cells = (
            f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>'
            for tag, cell in zip(tags, row, strict=True)
        )
        lines.append(f"<tr>{''.join(cells)}</tr>")
    return f"<table>{''.join(lines)}</table>"
