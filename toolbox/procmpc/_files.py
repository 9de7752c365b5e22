"""Find the book's files, and write a file so that an interruption cannot leave half of it."""

from __future__ import annotations

import os
import shutil
from pathlib import Path

INDEX = "notebooks/index.ipynb"

_PACKAGE = Path(__file__).resolve().parent


def checkout() -> Path | None:
    """Return the source tree that the package runs from, if it does."""
    root = _PACKAGE.parents[1]
    return root if _PACKAGE.parent.name == "toolbox" and (root / "notebooks").is_dir() else None


def find_book() -> Path:
    """Return the folder that holds the book's ``notebooks`` and ``data``."""
    root = checkout() or _PACKAGE / "_book"
    if not (root / INDEX).is_file():
        raise FileNotFoundError(f"The book is missing: there is no {root / INDEX}.")
    return root


def write_whole(path: Path, content: bytes) -> None:
    """Replace a file in one step, keeping its permissions and any link to it."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        draft.write_bytes(content)
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
