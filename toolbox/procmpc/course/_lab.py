"""``procmpc lab``: open the reader's copy of the book in JupyterLab."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from procmpc._files import INDEX, find_book
from procmpc.course import _edition


def lab(folder: Path, flags: Sequence[str]) -> None:
    """Bring the copy in a folder up to date, and serve it until Jupyter is stopped."""
    folder = folder.expanduser().resolve()
    changes = _edition.copy_book(find_book(), folder)
    print(f"Your copy of the book is in {folder}")
    for name in changes.updated:
        print(f"Updated {name}.")
    for name in changes.kept:
        print(
            f"Kept your {name}, although a newer edition exists. "
            "To get that, rename your file and start the book again."
        )
    print("Starting JupyterLab. Press Ctrl+C twice to stop it.", flush=True)
    _serve(_arguments(folder, flags))


def _arguments(folder: Path, flags: Sequence[str]) -> list[str]:
    settings = {
        "--ServerApp.root_dir": folder,
        "--LabApp.default_url": f"/lab/tree/{INDEX}",
        "--ServerApp.kernel_spec_manager_class": "procmpc.course._kernel.ThisPython",
    }
    given = {flag.partition("=")[0] for flag in flags}
    arguments = [f"{name}={value}" for name, value in settings.items() if name not in given]
    if hasattr(os, "geteuid") and os.geteuid() == 0 and "--allow-root" not in given:
        arguments.append("--allow-root")
    return [*arguments, *flags]


def _serve(arguments: list[str]) -> None:
    from jupyterlab.labapp import LabApp

    # For the kernels. Their matrices are small, and threads that wait for a core slow the panels.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    LabApp.launch_instance(arguments)
