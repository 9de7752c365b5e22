"""``procmpc export``: write the book without its worked solutions, for a class."""

from __future__ import annotations

from pathlib import Path

from procmpc._files import find_book
from procmpc.course import _edition


def export(folder: Path) -> None:
    """Write the student edition into a folder that is new or empty."""
    folder = folder.expanduser().absolute()
    if folder.is_dir() and any(folder.iterdir()):
        raise ValueError(f"{folder} is not empty. Name a new folder, so that nothing is replaced.")
    for path in (folder, *folder.parents):
        if (path.exists() or path.is_symlink()) and not path.is_dir():
            raise ValueError(f"{path} is not a folder. Name a new folder for the student edition.")
    _edition.copy_book(find_book(), folder, student=True)
    print(f"The student edition is in {folder.resolve()}, without the worked solutions.")
