"""Every panel of the book: the time from a move to the new picture, against a plain ``interact``.

A plain ``interact`` calls one function that builds the controllers, computes, and draws a new
figure. Here that is the panel's own code: the chapter's statements that define the functions it
calls and build the controllers they use, then the computation, then a new view.
"""

from __future__ import annotations

import ast
import contextlib
import io
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import matplotlib as mpl
import nbformat

import procmpc as pm
from benchmarks.measure import duration, table, timed
from procmpc.control._controller import Controller
from procmpc.views import Panel, picture

FOLDER = Path(__file__).resolve().parents[1] / "notebooks"
_BUILT = (
    Controller,
    pm.ParametricNLP,
    pm.TargetLP,
    pm.MHE,
    pm.EKF,
    pm.AdvancedStepMHE,
    pm.OffsetFree,
)


def _names(node: ast.AST, context: type) -> set[str]:
    found = (n for n in ast.walk(node) if isinstance(n, ast.Name) and isinstance(n.ctx, context))
    return {name.id for name in found}


def _locals(statement: ast.stmt) -> set[str]:
    """Return a function's own variables, which may share a name with one of the chapter's."""
    if not isinstance(statement, ast.FunctionDef):
        return set()
    arguments = {node.arg for node in ast.walk(statement) if isinstance(node, ast.arg)}
    return arguments | _names(statement, ast.Store)


def _holds_solver(value: Any) -> bool:
    if isinstance(value, dict | list | tuple):
        return any(map(_holds_solver, value.values() if isinstance(value, dict) else value))
    return isinstance(value, _BUILT)


def _rebuilding(compute: ast.expr, earlier: list[ast.stmt], space: dict[str, Any]) -> Any:
    """Compile the earlier statements that make the functions and the solvers that a panel uses."""
    wanted, chosen = _names(compute, ast.Load), list[ast.stmt]()
    for statement in reversed(earlier):
        if isinstance(statement, ast.FunctionDef):
            needed = statement.name in wanted
        else:
            made = _names(statement, ast.Store) & wanted
            needed = isinstance(statement, ast.Assign) and any(
                _holds_solver(space.get(name)) for name in made
            )
        if needed:
            chosen.insert(0, statement)
            wanted |= _names(statement, ast.Load) - _locals(statement)
    return compile(ast.Module(chosen, []), "<rebuild>", "exec")


def _moves(panel: Panel) -> Iterator[dict[str, Any]]:
    """Yield the default settings with each control in turn at each of its other ends."""
    defaults = {name: control.value for name, control in panel.controls.items()}
    for name, control in panel.controls.items():
        for end in control.extremes:
            if control._position(end) != control._position(control.value):
                yield defaults | {name: end}


def _measure(call: ast.Call, panel: Panel, earlier: list[ast.stmt], space: dict[str, Any]) -> Any:
    rebuild = _rebuilding(call.args[0], earlier, space)
    compute, view = (compile(ast.Expression(part), "<panel>", "eval") for part in call.args[:2])

    def plain(values: dict[str, Any]) -> None:
        fresh = dict(space)
        exec(rebuild, fresh)
        picture(eval(view, fresh).render(eval(compute, fresh)(**values)).figure, "")

    ours, theirs = [], []
    for values in _moves(panel):
        ours.append(timed(lambda values=values: panel.set(**values))[0])
        theirs.append(timed(lambda: plain(panel.values))[0])
    panel.reset()
    return {
        "Median move": duration(statistics.median(ours)),
        "Slowest move": duration(max(ours)),
        "Plain `interact`, median": duration(statistics.median(theirs)),
        "Ratio of the totals": f"{sum(theirs) / sum(ours):.1f}×",
    }


def _chapter(path: Path) -> Iterator[tuple[str, dict[str, str]]]:
    space: dict[str, Any] = {"__name__": "__main__", "display": lambda *_: None}
    earlier: list[ast.stmt] = []
    for cell in nbformat.read(path, as_version=4).cells:
        for statement in ast.parse(cell.source).body if cell.cell_type == "code" else ():
            exec(compile(ast.Module([statement], []), path.name, "exec"), space)
            match statement:
                case ast.Assign([ast.Name(name)], ast.Call(ast.Name("Panel")) as call):
                    title = space[name].title.removeprefix("Panel ").partition(". ")[0]
                    title += " (button)" * bool(space[name]._slow)
                    yield title, _measure(call, space[name], earlier, space)
            earlier.append(statement)


def run(quick: bool, pattern: str = "[0-9]*") -> None:
    """Print a row for each panel; with `quick`, for those of chapter 1."""
    mpl.use("Agg")
    rows: dict[str, dict[str, str]] = {}
    with contextlib.chdir(FOLDER), contextlib.redirect_stdout(io.StringIO()):
        for path in sorted(FOLDER.glob(f"{'01*' if quick else pattern}.ipynb")):
            rows.update(_chapter(path))
    headings = next(iter(rows.values()))
    table("Panels", {h: {title: row[h] for title, row in rows.items()} for h in headings})
