#!/usr/bin/env python3
"""Set up procmpc in .venv, then open the book or run its tests.

    python3 start.py [FOLDER] [JupyterLab flags]    open the book
    python3 start.py test [pytest arguments]        run the tests, notebooks included

On Windows, type py in place of python3. Only the first run needs a network.
"""

# Standard library only, in syntax that a Python too old for procmpc can still read.
import hashlib
import importlib.util
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from typing import List

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = str(VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))
STAMP = VENV / "procmpc-setup"  # UNFINISHED, or the fingerprint of what is installed
UNFINISHED = "unfinished"


def run(command: List[str], folder: Path = ROOT) -> int:
    """Run a command and return its exit code, leaving it to the command to answer Ctrl+C."""
    with subprocess.Popen(command, cwd=str(folder)) as process:
        handlers = {
            signal.SIGINT: signal.signal(signal.SIGINT, lambda *_: None),
            signal.SIGTERM: signal.signal(signal.SIGTERM, lambda *_: process.terminate()),
        }
        code = process.wait()
    for number, handler in handlers.items():
        signal.signal(number, handler)
    return code if code >= 0 else 128 - code


def require(command: List[str], remedy: str) -> None:
    """Run a step of the set-up, and stop with its exit code if it fails."""
    code = run(command)
    if code:
        print(remedy, file=sys.stderr)
        sys.exit(code)


def environment_works() -> bool:
    """Say whether .venv has a Python that starts and is new enough."""
    try:
        return run([PYTHON, "-c", "import sys; sys.exit(sys.version_info < (3, 11))"]) == 0
    except OSError:
        return False


def create_environment() -> None:
    """Make .venv afresh."""
    if not all(importlib.util.find_spec(module) for module in ("venv", "ensurepip")):
        sys.exit(
            "This Python cannot make virtual environments: its venv module is missing.\n"
            "On Debian or Ubuntu, run: sudo apt install python3-venv"
        )
    print("Making a private Python environment in .venv", flush=True)
    VENV.mkdir(exist_ok=True)
    STAMP.write_text(UNFINISHED)  # first, so that any interruption from here on is recognised
    for path in VENV.iterdir():
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        elif path != STAMP:
            path.unlink()
    require([sys.executable, "-m", "venv", str(VENV)], "Could not make .venv; see above.")


def set_up() -> None:
    """Install procmpc in .venv, unless that is done and nothing has changed since."""
    fingerprint = hashlib.sha256(bytes(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    stamp = STAMP.read_text() if STAMP.is_file() else None
    if stamp == UNFINISHED or not environment_works():
        if stamp is None and VENV.is_dir() and any(VENV.iterdir()):
            sys.exit(f"{VENV} has no working Python 3.11 or newer. Remove it and run this again.")
        create_environment()
    elif stamp == fingerprint:
        return
    print("Installing procmpc and what it needs. This takes a few minutes, once.", flush=True)
    require(
        [PYTHON, "-m", "pip", "install", "--disable-pip-version-check", "-q", "-e", ".[test]"],
        "The installation did not finish; see above. Check the network and run this again.",
    )
    # This also builds Matplotlib's font cache, which would announce itself in the first notebook.
    require(
        [PYTHON, "-c", "import casadi, matplotlib.font_manager, procmpc"],
        "The installed packages do not load; see above. Remove .venv and run this again.",
    )
    STAMP.write_text(fingerprint)


def main(arguments: List[str]) -> int:
    """Set up, do what the arguments ask, and return the exit code."""
    if arguments[:1] in (["-h"], ["--help"]):
        print(__doc__)
        return 0
    version = tuple(sys.version_info[:2])
    if version < (3, 11):
        sys.exit(
            "procmpc needs Python 3.11 or newer, and this is Python {}.{}. "
            "Install a newer one and run start.py with it.".format(*version)
        )
    set_up()
    if arguments[:1] == ["test"]:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The cores go to pytest's workers.
        workers = ["-n", "auto", "--maxprocesses=4", "--dist=loadgroup"]
        return run([PYTHON, "-m", "pytest", "--nbval", *workers, *arguments[1:]])
    return run([PYTHON, "-m", "procmpc", "lab", *arguments], Path.cwd())


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
