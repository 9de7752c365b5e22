"""Run the benchmarks and print their tables as Markdown."""

import argparse
import importlib
import os
import platform
import sys
from importlib.metadata import version

SUITES = (
    "advanced_step",
    "air_separation",
    "chapters",
    "differentiator",
    "horizon",
    "linear_mpc",
    "output_feedback",
    "panels",
    "structure",
    "reading",
    "robustness",
    "stability",
    "target_lp",
)


def main() -> None:
    """Run the suites that the command line names, or all of them."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=f"any of {', '.join(SUITES)}")
    parser.add_argument("--quick", action="store_true", help="small problems, to see that it runs")
    arguments = parser.parse_args()
    if unknown := set(arguments.suites) - set(SUITES):
        parser.error(f"unknown suite {unknown.pop()!r}; choose from {', '.join(SUITES)}")
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"  # For both sides of every ratio. NumPy reads it when imported.
    sys.stdout.reconfigure(encoding="utf-8")  # A pipe on Windows would refuse the symbols.
    libraries = ", ".join(f"{n} {version(n)}" for n in ("do-mpc", "casadi", "numpy", "scipy"))
    print(f"Python {platform.python_version()} on {platform.machine()}, one thread; {libraries}")
    for suite in arguments.suites or SUITES:
        importlib.import_module(f"benchmarks.{suite}").run(arguments.quick)


if __name__ == "__main__":
    main()
