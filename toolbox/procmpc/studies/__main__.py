"""Run one study of the air separation unit and write its table. Run it again to resume."""

from __future__ import annotations

import argparse
import shlex
import sys
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import pandas as pd

from procmpc._files import write_whole
from procmpc.data.prices import read_prices
from procmpc.errors import SolveError
from procmpc.studies import run, savings
from procmpc.studies._cases import HISTORY, STUDIES

_PROGRAM = "python -m procmpc.studies"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code."""
    words = list(sys.argv[1:] if argv is None else argv)
    options = _parser().parse_args(words)
    path = options.folder / f"{options.study}_{options.trays}.csv"
    checkpoint = path.with_name(f".{path.stem}.checkpoint")
    try:
        table = run(
            options.study,
            options.trays,
            steps=options.steps,
            runs=options.runs,
            prices=_prices(options),
            checkpoint=checkpoint,
            progress=True,
        )
        libraries = ", ".join(f"{name} {version(name)}" for name in ("do-mpc", "casadi"))
        header = f"# Simulated with {libraries} by: {_PROGRAM} {shlex.join(words)}\n"
        text = table.to_csv(float_format="%.7g", lineterminator="\n")
        write_whole(path, (header + text).encode())
        checkpoint.unlink()
    except (ValueError, OSError, SolveError) as error:
        print(f"{_PROGRAM}: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        return 130
    print(f"Wrote {path}")
    runs = {name: table.loc[name] for name in table.index.unique("run")}
    if (steady := runs.pop("steady", None)) is not None and len(steady) > 1 and runs:
        print(pd.DataFrame({name: savings(one, steady) for name, one in runs.items()}).round(2))
    return 0


def _prices(options: argparse.Namespace) -> pd.DataFrame | None:
    if options.prices is None:
        if options.start:
            raise ValueError("--start applies to a file of --prices.")
        return None
    series = [read_prices(options.prices, column, options.timezone) for column in options.columns]
    table = pd.concat(series, axis=1, keys=["day_ahead", "real_time"])
    if options.start is None:
        return table
    first = table.index.searchsorted(pd.Timestamp(options.start, tz=table.index.tz)) - HISTORY
    if first < 0:
        raise ValueError(f"The prices must begin {HISTORY} hours before --start, for the forecast.")
    return table.iloc[first:]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog=_PROGRAM, description=__doc__)
    add = parser.add_argument
    add("study", choices=STUDIES)
    add("--trays", type=int, default=40, help="in each column, from 12 to 40 (default: 40)")
    add("--steps", type=int, help="samples in each run, in place of the study's own")
    add("--runs", nargs="+", metavar="RUN", help="only these of the study's runs")
    add(
        "--folder", type=Path, default=Path(), help="where to write STUDY_TRAYS.csv (default: here)"
    )
    add("--prices", type=Path, metavar="FILE", help="hourly prices, in place of the generated ones")
    add(
        "--columns",
        nargs=2,
        default=["day_ahead", "real_time"],
        metavar=("DAY_AHEAD", "REAL_TIME"),
        help="the names of that file's two columns",
    )
    add("--timezone", help="that file's time zone, if its clocks change")
    add("--start", metavar="TIME", help=f"when to start (default: {HISTORY} hours into the file)")
    return parser


if __name__ == "__main__":
    sys.exit(main())
