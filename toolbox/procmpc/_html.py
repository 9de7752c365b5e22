"""HTML for notebooks in which a signal's name stays plain text."""

from __future__ import annotations

import html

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
