"""``procmpc export``: write the book without its worked solutions, for a class."""

from __future__ import annotations

from pathlib import Path

import nbformat

from procmpc._files import find_book, write_whole
from procmpc.course import _edition


def export(folder: Path) -> None:
    """Write the student edition into a folder that is new or empty."""
    folder = folder.expanduser().resolve()
    if folder.is_dir() and any(folder.iterdir()):
        raise ValueError(f"{folder} is not empty. Name a new folder, so that nothing is replaced.")
    # The record of this copy lists the full chapters, so `lab` takes the shorter ones for the
    # reader's own and leaves them alone.
    removed = 0
    for name in _edition.copy_book(find_book(), folder).added:
        if name.endswith(".ipynb"):
            notebook = nbformat.read(folder / name, as_version=4)
            kept = [c for c in notebook.cells if "solution" not in c.metadata.get("tags", [])]
            removed += len(notebook.cells) - len(kept)
            notebook.cells = kept
            write_whole(folder / name, (nbformat.writes(notebook) + "\n").encode())
    print(f"The student edition is in {folder}, without {removed} worked solutions.")
