"""Numbers as people write them."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

_SIGNS = str.maketrans("−–’\u00a0\u202f\u2009", "--'   ")
_ORNAMENT = re.compile(r"^'|\s*(?:[$€£¥%]|°[CF]?)\s*")
_SPELLING = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[ '{group}]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        r"(?:[eE][+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
OTHER = {".": ",", ",": "."}


def number(cell: str, mark: str) -> float:
    """Return a cell's value with this decimal mark, or NaN if it is not a number."""
    text = _ORNAMENT.sub("", cell.translate(_SIGNS))
    if text.startswith("(") and text.endswith(")"):  # An accountant's minus.
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    if not _SPELLING[mark].fullmatch(text):
        return math.nan
    return float(re.sub(f"[ '{OTHER[mark]}]", "", text).replace(mark, "."))


def is_number(cell: str) -> bool:
    """Return whether a cell is a number with either decimal mark."""
    return not (math.isnan(number(cell, ".")) and math.isnan(number(cell, ",")))


def decimal_marks(
    columns: Sequence[Sequence[str]], separator: str, given: str | None
) -> list[str | None]:
    """Return the decimal mark of each column, or None if no number in the file has one.

    A cell such as 0,5 or 1.234,5 proves the mark, and 1,234 does not.
    """
    if given is not None:
        if given not in (".", ","):
            raise ValueError(f"decimal must be '.' or ',', not {given!r}.")
        return [given] * len(columns)
    proved: list[str | None] = []
    doubts = []
    for cells in columns:
        votes, doubtful, plain = {".": 0, ",": 0}, "", False
        for cell in set(cells):
            point, comma = number(cell, "."), number(cell, ",")
            if math.isnan(point) != math.isnan(comma):
                votes["," if math.isnan(point) else "."] += 1
            elif point == comma:
                plain = True
            elif not math.isnan(point):
                doubtful = max(doubtful, cell)
        proved.append(max(votes, key=votes.__getitem__) if any(votes.values()) else None)
        doubts += [(doubtful, plain)] * bool(doubtful)
    common = max(".,", key=proved.count) if any(proved) else None
    for cell, plain in [] if common else doubts:
        mark = "," if "," in cell else "."
        # Semicolons are what Excel writes where the comma is the decimal mark.
        usual = not plain if separator == ";" else mark == "."
        if not usual or common == OTHER[mark]:
            raise ValueError(
                f"The number {cell!r} could be {number(cell, mark):g} or "
                f"{number(cell, OTHER[mark]):g}. Give decimal={mark!r} for the first, or "
                f"decimal={OTHER[mark]!r} for the second."
            )
        common = mark
    return [mark or common for mark in proved]
