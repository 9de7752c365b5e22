"""``procmpc refresh``: run notebooks again and save them clean."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import nbformat
import zmq
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, DeadKernelError

from procmpc import _files
from procmpc.course import _saved
from procmpc.course._kernel import ThisPython


def refresh(paths: Sequence[Path]) -> bool:
    """Refresh some notebooks, or the checkout's if none is named. Return whether all were saved."""
    saved = True
    for path in _notebooks(paths):
        try:
            print(f"{path}: {'saved' if _refresh(path) else 'unchanged'}", flush=True)
        except (ValueError, OSError) as error:
            print(f"{path}: not saved, because {error}", file=sys.stderr, flush=True)
            saved = False
    return saved


def _notebooks(paths: Sequence[Path]) -> list[Path]:
    if not paths:
        root = _files.checkout()
        if root is None:
            raise ValueError("Name the notebooks to refresh: this is not a source checkout.")
        paths = [root / "notebooks"]
    found = []
    for path in paths:
        inside = sorted(path.glob("*.ipynb")) if path.is_dir() else [path]
        if not inside or not inside[0].is_file() or inside[0].suffix != ".ipynb":
            raise ValueError(f"{path} is not a notebook, or a folder of notebooks.")
        found += inside
    return found


def _refresh(path: Path) -> bool:
    before = path.read_bytes()
    try:
        notebook = nbformat.reads(before.decode("utf-8-sig"), as_version=4)
        nbformat.validate(notebook)
    except (
        ValueError,
        TypeError,
        AttributeError,
        AssertionError,
        nbformat.ValidationError,
    ) as error:
        raise ValueError(f"it is not a valid notebook: {error}") from None
    _execute(notebook, path.parent)
    if faults := _saved.faults(notebook, path.parent):
        raise ValueError("\n  and ".join(faults))
    after = (nbformat.writes(_saved.cleaned(notebook)) + "\n").encode()
    if path.read_bytes() != before:
        raise ValueError("it was edited while it ran.")
    if after != before:
        _files.write_whole(path, after)
    return after != before


def _execute(notebook: Any, folder: Path) -> None:
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs, cell.execution_count = [], None
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=ThisPython())
    if manager.has_trait("transport_encryption") and zmq.has("curve"):
        manager.transport_encryption = "auto"  # a kernel that could encrypt warns if it does not
    client = NotebookClient(notebook, km=manager, timeout=None, record_timing=False)
    # With a backend of the user's choice, pyplot's figures would not reach the notebook.
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    try:
        client.execute(cwd=str(folder), env=environment, cleanup_kc=True)
    except CellExecutionError as error:
        raise ValueError(f"of an error.\n{error}") from None
    except DeadKernelError:
        raise ValueError("its kernel died.") from None
