"""How a reader's copy is kept up to date without losing their work."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from procmpc._files import write_whole

RECORD = ".procmpc-edition.json"  # the digest of each file as it was handed to the reader
_STUDENT = {"edition": "student"}  # in the record of a copy that never gets the worked solutions


@dataclass
class Changes:
    """The files that `copy_book` added, brought up to date, and kept despite a newer edition."""

    added: list[str] = field(default_factory=list)
    updated: list[str] = field(default_factory=list)
    kept: list[str] = field(default_factory=list)


def copy_book(book: Path, folder: Path, *, student: bool = False) -> Changes:
    """Copy the book into a folder, replacing only files that the record proves untouched.

    A copy that is made for a ``student`` has no worked solutions, and later calls add none.
    """
    book, folder = book.resolve(), folder.resolve()
    changes = Changes()
    if folder == book:
        return changes
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"{folder} is a file. Name a folder for the book.")
    if any(folder.is_relative_to(book / part) for part in ("notebooks", "data")):
        advice = "" if student else f", or {book} to edit the book"
        raise ValueError(f"{folder} is inside the book itself. Name another folder{advice}.")
    record = _read_record(folder / RECORD) | (_STUDENT if student else {})
    student = _STUDENT.items() <= record.items()
    for name in _contents(book):
        content, target = (book / name).read_bytes(), folder / name
        if student and name.endswith(".ipynb"):
            content = _without_solutions(content)
        newest = _digest(content)
        present = _digest(target.read_bytes()) if target.is_file() else None
        if not (target.exists() or target.is_symlink()):
            write_whole(target, content)
            changes.added.append(name)
        elif present != newest:
            if present is None or present != record.get(name):
                if record.get(name) != newest:
                    changes.kept.append(name)
                continue
            write_whole(target, content)
            changes.updated.append(name)
        record[name] = newest
    write_whole(folder / RECORD, json.dumps(record, indent=1, sort_keys=True).encode())
    return changes


def _contents(book: Path) -> Iterator[str]:
    for part in ("notebooks", "data"):
        for path in sorted((book / part).rglob("*")):
            name = path.relative_to(book)
            if path.is_file() and not any(p.startswith((".", "__pycache__")) for p in name.parts):
                yield name.as_posix()


def _without_solutions(content: bytes) -> bytes:
    notebook = json.loads(content)
    cells = notebook["cells"]
    cells[:] = [cell for cell in cells if "solution" not in cell["metadata"].get("tags", [])]
    return (json.dumps(notebook, indent=1, ensure_ascii=False) + "\n").encode()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _read_record(path: Path) -> dict[str, str]:
    try:
        record = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}
