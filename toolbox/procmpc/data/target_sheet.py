"""A gain matrix with its limits and costs, as it is kept in a spreadsheet."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from procmpc import _checks
from procmpc.cascade.target import TargetLP
from procmpc.data._header import kind, split_unit
from procmpc.data._numbers import decimal_marks, is_number, number
from procmpc.data._table import open_source, plain

_LIMIT = "( ?(limit|bound|lim))?s?"
_ROLES = {
    "min": f"(min|minimum|lo|low|lower){_LIMIT}|lb|ll",
    "max": f"(max|maximum|hi|high|upper){_LIMIT}|ub|ul|hl",
    "cost": "(lp )?costs?",
    "profit": "profits?",
    "penalty": "penalty",
    "weight": "weight",
    "nominal": "nominal",
    "unit": "units?",
    "note": "notes?|comments?|descriptions?|remarks?",
}
_LAYOUT = (
    "The table needs the inputs' names along the top and the outputs' down the side, then columns "
    "min, max and cost for the outputs, and rows min, max and cost for the inputs."
)
_NO_SIGNAL = r"(current|present|actual)( value)?|value|target|set ?point|bias"
_NO_LIMIT = re.compile(r"[+−-]?(inf(inity)?|∞)|free|no limit|[–—]", re.I)


def read_target_lp(path: Any, **layout: Any) -> TargetLP:
    r"""Read a `TargetLP` from a CSV, TSV, text or xlsx file.

    The table has a column for each input and a row for each output, with the gains between them.
    Further columns called ``min``, ``max`` and ``cost`` belong to the outputs, and rows with those
    names to the inputs. So do ``profit`` (a negative cost), ``weight``, ``nominal``, ``unit``,
    ``note`` and, for outputs, ``penalty``. An empty gain or cost is zero, and an empty limit none.

    Parameters
    ----------
    path : path, open file or bytes
        The file.
    **layout
        ``sheet``, ``header``, ``separator``, ``decimal`` and ``encoding``, as in `read_step_test`.

    Returns
    -------
    TargetLP

    Examples
    --------
    >>> lp = read_target_lp(b",steam,max,cost\npurity,0.4,1,-1\nmin,-0.5\nmax,0.5\n")
    >>> lp.solve(0.9).u.round(6)
    array([0.25])
    """
    source = open_source(path, layout, whole=True)
    width = max(map(len, source.rows))
    rows = {
        source.line(end - 1): row + [""] * (width - len(row))
        for row, end in zip(source.rows, source.ends, strict=True)
        if any(row)
    }
    top = layout.get("header")
    if top is None:
        top = _top(rows)
    if top not in rows:
        raise ValueError(f"header must be the line with the inputs' names, not {top!r}.")
    header = rows[top]
    body = {n: row for n, row in rows.items() if n > top}
    left = _label_column(list(body.values()))
    heads = {
        j: header[j]
        for j in range(left + 1, width)
        if any(row[j] for row in body.values()) or header[j]
    }
    while body and not any((last := body[max(body)])[left + 1 :]) and not _role(last[left]):
        if max(body) - 1 in rows and not any(_role(row[left]) for row in body.values()):
            break
        del body[max(body)]  # A footer.
    labels = {line: row[left] for line, row in body.items()}
    for line in list(body)[:1]:  # Units may stand under the names without a label.
        labels[line] = labels[line] or "unit" * (not any(map(is_number, body[line])))
    for j in (j for j, name in heads.items() if not name):
        raise ValueError(f"Column {j + 1} has values but no name on line {top}. Check header=.")
    for line in (line for line, name in labels.items() if not name):
        raise ValueError(f"Line {line} has values but no name in column {left + 1}.")
    inputs, of_outputs = _sort(heads, "column")
    outputs, of_inputs = _sort(labels, "row")
    _check(inputs, outputs, of_inputs, of_outputs)

    for j, name in inputs.items():
        described = any(body[line][j] for line in of_inputs.values())
        if not described and re.fullmatch(_NO_SIGNAL, plain(name)):
            raise ValueError(
                f"The column {name!r} does not seem to be an input. Call it 'note' to pass over "
                "it, or if it is an input give it a limit or a cost."
            )

    cells = [body[line][j] for line in body for j in heads]
    mark = decimal_marks([cells], source.separator, layout.get("decimal"))[0] or "."

    def value(line: int, j: int, role: str = "") -> float | None:
        cell, optional = body[line][j], role in ("min", "max", "penalty")
        if cell in ("", "-") or (
            optional and (_NO_LIMIT.fullmatch(cell) or (not kind(cell) and cell[0] != "#"))
        ):
            return None if optional else 0.0
        if math.isnan(found := number(cell, mark)):
            raise ValueError(
                f"Line {line} has {cell!r} for {labels[line]!r} under {heads[j]!r}, which is not a "
                f"number with decimal={mark!r}."
                + " Open and save the workbook to calculate it."
                * cell.startswith("=")
            )
        return found

    given: dict[str, Any] = {}
    units = dict(split_unit(name) for name in [*inputs.values(), *outputs.values()])
    for letter, signals, roles in (("u", inputs, of_inputs), ("y", outputs, of_outputs)):
        for role, at in roles.items():
            places = [(at, k) if letter == "u" else (k, at) for k in signals]
            if role == "unit":
                named = zip(signals.values(), places, strict=True)
                units |= {split_unit(name)[0]: body[i][j] for name, (i, j) in named if body[i][j]}
            elif role == "profit":
                given[f"{letter}_cost"] = 0.0 - np.array([value(*place) for place in places], float)
            elif role != "note":
                keyword = "soft" if role == "penalty" else f"{letter}_{role}"
                given[keyword] = [value(*place, role) for place in places]
    return TargetLP(
        [[value(line, j) for j in inputs] for line in outputs],
        inputs=[split_unit(name)[0] for name in inputs.values()],
        outputs=[split_unit(name)[0] for name in outputs.values()],
        units={name: unit for name, unit in units.items() if unit},
        **given,
    )


def _role(label: str) -> str | None:
    words = re.sub(r"^(u|y|mv|cv|input|output) ?(?=...)", "", plain(split_unit(label)[0]))
    either = (words, plain(split_unit(label)[0]))
    return next((r for r, known in _ROLES.items() for w in either if re.fullmatch(known, w)), None)


def _top(rows: dict[int, list[str]]) -> int:
    """Return the line of the inputs' names: the first with a limit or a cost, or the widest."""
    for line, row in rows.items():
        if any(map(_role, row[1:])) and not any(map(is_number, row)) and sum(map(bool, row)) > 1:
            return line
    wordy = {line: sum(kind(cell) == "text" for cell in row[1:]) for line, row in rows.items()}
    if not any(wordy.values()):
        raise ValueError(_LAYOUT)
    return max(wordy, key=wordy.__getitem__)


def _label_column(body: list[list[str]]) -> int:
    """Return the first column of names, past any empty column or row numbers."""
    for j, cells in enumerate(zip(*body, strict=True)):
        if 2 * sum(kind(cell) == "text" for cell in cells) > len(cells):
            return j
    raise ValueError(_LAYOUT)


def _sort(labels: dict[int, str], what: str) -> tuple[dict[int, str], dict[str, int]]:
    """Part the signals' names from the labels of limits and costs."""
    signals, roles = {}, dict[str, int]()
    for at, label in labels.items():
        role = _role(label)
        if re.fullmatch("prices?", plain(split_unit(label)[0])):
            raise ValueError(
                f"The {what} {label!r} could be paid or earned. Call it 'cost' or 'profit'."
            )
        if role is None:
            signals[at] = label
        elif role != "note" and (role in roles or {role, *roles} >= {"cost", "profit"}):
            raise ValueError(f"The {what} {label!r} repeats what an earlier {what} gives.")
        else:
            roles[role] = at
    properties = [at for role, at in roles.items() if role not in ("unit", "note")]
    first = min(signals, default=0)
    for at, label in signals.items():
        if any(first < other < at for other in properties):
            raise ValueError(
                f"The {what} {label!r} comes among the limits and costs, but is none of "
                f"{_checks.listing(list(_ROLES))}. Rename it, or move it beside the gains."
            )
    return signals, roles


def _check(
    inputs: dict[int, str], outputs: dict[int, str], rows: dict[str, int], columns: dict[str, int]
) -> None:
    if not inputs or not outputs or not {*rows, *columns} - {"unit", "note"}:
        raise ValueError(_LAYOUT)
    if "penalty" in rows:
        raise ValueError(f"Only outputs have a penalty, so it must be a column. {_LAYOUT}")
    if all(re.match(r"(y|cv) ?\d", plain(name)) for name in inputs.values()):
        raise ValueError(f"The columns seem to be outputs, so transpose the table. {_LAYOUT}")
