"""Where a table starts, and what its columns are called."""

from __future__ import annotations

import re
from collections import Counter
from typing import Any

from procmpc.data._numbers import is_number
from procmpc.data._source import BLANKS, Source
from procmpc.data._stamps import is_stamp

_BRACKETED = re.compile(r"(.*?)\s*(?:\((?!\d+\))(.+)\)|\[(?!\d+\])([^\[\]]+)\])")
_UNIT = re.compile(
    r"[(\[].*[)\]]|\w{0,3}[°%$€£]\S{0,4}|usd|eur|gbp"
    r"|[\w$€£³]{1,4}/[\w³]{1,4}|deg ?[cf]|[-cfk]|-+|m?s|secs?|seconds?|mins?|h"
    r"|minutes|hrs?|hours|percent|pct|celsius|kelvin|gpm|lpm"
    r"|[km]?(pa|w|v|bar)[agh]?|psi[ag]?|ppm|rpm|m[am]?|kg|units?|string|number"
    r"|[hmsdy]{2,4}([:./ -][hmsdy]{2,4})+",
    re.I,
)
_TIME_WORD = re.compile(r"^t\b|time|dat[eu]|zeit|hour|stamp|^sec(s|onds)?\b|^minutes", re.I)
_MISSING = re.compile(r"-*|#?n/?[ae]n?|null|none", re.I)


def kind(cell: str) -> str:
    """Return "number", "stamp" or "text", or "" for a cell that holds nothing."""
    if _MISSING.fullmatch(cell):
        return ""
    return "number" if is_number(cell) else "stamp" if is_stamp(cell) else "text"


def split_unit(heading: str) -> tuple[str, str]:
    """Split "Flow (t/h)", "Flow [t/h]" or "Flow / %" into a name and a unit."""
    if (found := _BRACKETED.fullmatch(heading)) and found[1]:
        return found[1].rstrip(" ,_"), (found[2] or found[3]).strip()
    if (found := re.fullmatch(r"(.+?)(?: / | in |, )(\S+)", heading)) and _UNIT.fullmatch(found[2]):
        return found[1], found[2]
    return heading, ""


def names_and_units(headings: list[str], units: list[str]) -> list[tuple[str, str, str]]:
    """Return each column's own name, its unit and its whole heading."""
    parts = [split_unit(heading) for heading in headings]
    count, seen = Counter(name for name, _ in parts), Counter[str]()
    found = []
    for j, (heading, (short, unit), below) in enumerate(zip(headings, parts, units, strict=True)):
        name = (short if count[short] == 1 else heading) or f"column {j + 1}"
        seen[name] += 1
        name += f" ({seen[name]})" * (seen[name] > 1)
        found.append((name, unit or below.strip("()[]-"), heading))
    return found


def find_header(source: Source, header: Any) -> tuple[int, list[str], list[str]]:
    """Return the first row of the body, and each column's heading and the unit below it."""
    rows = source.rows
    kinds = [[kind(cell) for cell in row] for row in rows]
    top = _given_header(source, header)
    skipped = 0 if top is None else top + 1
    first, filled = _first_data([[]] * skipped + kinds[skipped:])
    if header is None and _numbers_columns(rows):
        header, skipped, first = False, 1, 1
    for i in reversed(range(skipped, first)):  # A row with a faulty time is still not the header.
        if _has_values(rows[i], filled) and not _is_remark(source, i, filled):
            first = i
        elif any(rows[i]):
            break
    if header is None:
        top = _top(source, first, filled)
    width = max(len(row) for row in rows[first if top is None else top + 1 :] or [rows[first]])
    if top is None:
        return first, [""] * width, [""] * width

    headings, start = _headings(source, top, filled), top + 1
    units: list[str] = []
    for i in (i for i in range(start, first) if "number" not in kinds[i]):
        if _all_units(rows[i]) and not any(cell.strip("-") for cell in units):
            units, start = rows[i], i + 1
        elif any(rows[i]) and not any(rows[i][: filled[0] + 1]):  # Descriptions of the tags.
            start = i + 1
    if max(filled) >= len(headings):
        index = [row[0] for row in rows[first:] if any(row)][:3]
        if max(filled) > len(headings) or index != ["1", "2", "3"]:
            raise ValueError(
                f"Line {source.line(source.ends[first] - 1)} has {max(filled) + 1} cells, but the "
                f"header has {len(headings)} names. If a comma is both the separator and the "
                "decimal mark, save the file with semicolons. Otherwise give separator= or header=."
            )
        headings = ["", *headings]  # R leaves out the heading of its row numbers.
    for row, end in zip(kinds[start:], source.ends[start:], strict=True):
        if "number" in row[len(headings) :]:
            raise too_long(source.line(end - 1))
    width = max(width, len(headings))
    return start, (headings + [""] * width)[:width], (units + [""] * width)[:width]


def _top(source: Source, first: int, filled: list[int]) -> int | None:
    """Return the row of names: the last above the body, past any units and descriptions."""
    rows, time = source.rows, filled[0]
    wide = [
        i
        for i in range(first)
        if _heads(_headings(source, i, filled), filled) and not _is_remark(source, i, filled)
    ]
    while len(wide) > 1 and len(above := rows[wide[-2]]) > max(filled):
        row = rows[wide[-1]]
        if not _all_units(row) and (any(row[: time + 1]) or not _TIME_WORD.search(above[time])):
            break
        wide.pop()
    return wide[-1] if wide else None


def _is_remark(source: Source, row: int, filled: list[int]) -> bool:
    """Return whether a row above the body is a label and its value, such as "Site, North"."""
    cells = source.rows[row]
    written = [cell for cell in cells if cell]
    if len(written) != 2 or cells.index(written[0]) > filled[0] or re.search(r"\d", written[0]):
        return False
    apart = not any(source.rows[row + 1])
    if is_stamp(written[1]):
        return True
    if _TIME_WORD.search(written[0]):
        return False
    if is_number(written[1]):
        return apart or len(filled) > 2
    # Two names over three cells may also be a header over decimal commas, which is an error.
    unlike = apart or len(cells) > 2 or source.separator not in (",", BLANKS)
    return len(filled) > 2 and unlike and not _all_units(cells)


def _numbers_columns(rows: list[list[str]]) -> bool:
    """Return whether the first row is the 0,1,2 that pandas writes for columns without names."""
    numbered = rows[0] == [str(j) for j in range(len(rows[0]))]
    return numbered and len(rows) > 1 and bool(re.fullmatch(r"0([.,]0*)?", "".join(rows[1][:1])))


def _given_header(source: Source, header: Any) -> int | None:
    if header is None or header is False:
        return None
    lines = [source.line(end - 1) for end in source.ends]
    if header is True or header not in lines:
        raise ValueError(
            "header must be the number of the line with the names, counted from 1, or False if "
            f"there is none, not {header!r}."
        )
    return lines.index(header)


def too_long(line: int) -> ValueError:
    """Return the error for a row that does not fit the table."""
    return ValueError(
        f"Line {line} has more cells than the table has columns. Mend it, or give separator=."
    )


def _first_data(kinds: list[list[str]]) -> tuple[int, list[int]]:
    """Return the first row that looks like the body, and the columns that the body fills."""
    valued = [row for row in kinds if sum(map(bool, row)) > 1 and {"number", "stamp"} & {*row}]
    if not valued:
        raise ValueError(
            "The file has no rows of data with two or more columns, such as a time and a value. "
            "If it should have, give separator= or encoding=."
        )
    body = valued[(len(valued) + 1) // 3 :]
    cells = Counter((j, k) for row in body for j, k in enumerate(row) if k)
    values = sorted(cell for cell in cells if cell[1] != "text")
    enough = max(cells[cell] for cell in values) / 2
    key, wanted = next(cell for cell in values if cells[cell] > enough)
    filled = sorted({j for (j, _), n in cells.items() if n > enough})

    def fits(row: list[str]) -> bool:
        return row[key : key + 1] == [wanted]

    rows = [(i, row) for i, row in enumerate(kinds) if any(row)]
    candidates = [
        (i, all(fits(later) for _, later in rows[n + 1 : n + 2]))
        for n, (i, row) in enumerate(rows)
        if fits(row) and len(row) > 1
    ]
    return next((i for i, followed in candidates if followed), candidates[0][0]), filled


def _has_values(cells: list[str], filled: list[int]) -> bool:
    """Return whether a row is mostly numbers, other than ones that count the columns."""
    numbers = [cell for cell in cells if is_number(cell)]
    counts = sorted({int(cell) for cell in numbers if cell.isdecimal()})
    counting = len(counts) > max(1, 0.9 * len(numbers)) and counts[-1] - counts[0] < len(counts)
    counting = counting or cells == ["", "0"]  # pandas writes this above a Series.
    named = any(_TIME_WORD.search(cell) for cell in cells[: filled[0] + 1])
    return 2 * len(numbers) >= len(filled) and not (counting or named or cells[0].endswith(":"))


def _headings(source: Source, row: int, filled: list[int]) -> list[str]:
    cells = list(source.rows[row])
    if source.separator == BLANKS and len(cells) != max(filled) + 1:  # Names may hold spaces.
        line = source.lines[source.ends[row] - 1].strip().lstrip("#% ")
        splits = (re.split(gap, line) for gap in (r"\s+(?![\s(\[])", r"\s{2,}"))
        short = ["", *cells] if len(cells) == max(filled) else []  # One name for date and time.
        cells = next((split for split in splits if len(split) == max(filled) + 1), short)
    if cells:
        cells[0] = re.sub(r"^(#|% |//)\s*(?=.)", "", cells[0])
    return cells


def _heads(cells: list[str], filled: list[int]) -> bool:
    """Return whether a row names most of the columns that have data, and is not a title."""
    named = sum(bool(cells[j]) for j in filled if j < len(cells))
    if not named or (cells[0].endswith(":") and not cells[-1].endswith(":")):
        return False
    if len(filled) == 2 and named == 1:  # Only a time may go without a heading.
        return len(cells) > filled[1] and bool(cells[filled[1]])
    return 2 * named > len(filled) or (named > 1 and _all_units(cells))


def _all_units(cells: list[str]) -> bool:
    written = [cell for cell in cells if cell]
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in written) > len(written)
