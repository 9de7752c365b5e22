"""The ``procmpc`` command line."""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from procmpc import __version__

_FOLDER = "procmpc-book"
_SWITCHES = ("--no-browser", "--allow-root", "--debug", "-y")  # Jupyter's flags without a value


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``procmpc`` command.

    Parameters
    ----------
    argv : sequence of str, optional
        The arguments, by default those of this process.

    Returns
    -------
    int
        The exit code.
    """
    own, flags = _split(list(sys.argv[1:] if argv is None else argv))
    options = _parser().parse_args(own)
    try:
        if options.command == "lab":
            from procmpc.course._lab import lab

            lab(options.folder, flags)
            return 0
        if options.command == "export":
            from procmpc.course._export import export

            export(options.folder)
            return 0
        from procmpc.course._refresh import refresh

        return 0 if refresh(options.notebooks) else 1
    except (ValueError, OSError) as error:
        print(f"procmpc {options.command}: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="procmpc", description="An interactive textbook on optimisation-based process control."
    )
    parser.add_argument("--version", action="version", version=f"procmpc {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    lab = commands.add_parser(
        "lab",
        help="open the book in JupyterLab",
        description="Copy the book into a folder and open it. Files that you changed are kept.",
        epilog="Other flags, such as --no-browser or --port 8890, go to JupyterLab.",
    )
    lab.add_argument(
        "folder",
        nargs="?",
        type=Path,
        default=Path(_FOLDER),
        metavar="FOLDER",
        help=f"where your copy lives (default: {_FOLDER})",
    )
    export = commands.add_parser(
        "export",
        help="write a student edition, without the worked solutions",
        description="Write the book and its data without the worked solutions. The checks stay.",
    )
    export.add_argument("folder", type=Path, metavar="FOLDER", help="a new or empty folder")
    refresh = commands.add_parser(
        "refresh",
        help="run notebooks again and save them clean",
        description="Run notebooks and save them with pictures in place of widgets. "
        "One that shows an error, a warning or a local path is left as it was.",
    )
    refresh.add_argument(
        "notebooks",
        nargs="*",
        type=Path,
        metavar="NOTEBOOK",
        help="notebooks, or folders of them (default: the book in this source checkout)",
    )
    return parser


def _split(words: list[str]) -> tuple[list[str], list[str]]:
    """Part our arguments from Jupyter's; argparse would take the 80 of ``--port 80`` for FOLDER."""
    if words[:1] != ["lab"]:
        return words, []
    own, flags = ["lab"], []
    value_due = False
    for word in words[1:]:
        is_flag = word.startswith("-")
        if word in ("-h", "--help") or not (is_flag or value_due):
            own.append(word)
        else:
            flags.append(word)
        value_due = is_flag and "=" not in word and word not in _SWITCHES
    return own, flags
