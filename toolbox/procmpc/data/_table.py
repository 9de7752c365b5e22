"""The one table reader: it finds the header, and reads each column as numbers, stamps or text."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from procmpc import _checks, _progress
from procmpc._checks import Array, Mask
from procmpc.data._header import find_header, kind, names_and_units, too_long
from procmpc.data._numbers import OTHER, decimal_marks, number
from procmpc.data._source import BLANKS, Source, tidy
from procmpc.data._stamps import Stamps

_CHUNK = 200_000  # Rows that are held as text at one time.
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
_EXACT = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}  # Later it is the default.
_LAYOUT = ("sheet", "header", "separator", "decimal", "encoding")
_INDEX = r"unnamed: ?\d+(\.\d+)?|index|idx|level_0"
_TRUTH = {"true": 1.0, "false": 0.0}  # As pandas reads a column that has nothing else.
_COUNTER = r"^(row( ?(no|id|number))?|no|nr|id|n|x|sample|)$"


def plain(name: Any) -> str:
    """Reduce a name to lower-case words, for comparing it with others."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return " ".join(re.findall(r"[^\W_]+", text))


def spaced(name: str) -> str:
    """Return plain words, with those of a name such as "IntervalEndUTC" taken apart."""
    return plain(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name))


def match(name: Any, names: Sequence[str]) -> list[int]:
    """Return where a name is: exactly, or else in any case, or else with any punctuation."""
    for reduce in (str, lambda text: str(text).casefold(), plain):
        if reduce(name) and (
            found := [i for i, n in enumerate(names) if reduce(n) == reduce(name)]
        ):
            return found
    return []


@dataclass(eq=False)
class Column:
    """A column. It has `stamps`, or else `numbers` with any other cells in `text`, by line."""

    name: str
    unit: str
    heading: str
    numbers: Array = field(default_factory=lambda: np.empty(0))
    text: pd.Series = field(default_factory=lambda: pd.Series(dtype=object))
    stamps: Stamps | None = None
    counts_rows: bool = False  # Whether this is an index that a program wrote beside the data.

    def says(self, pattern: str) -> bool:
        """Return whether the heading, in plain words, holds a pattern."""
        return bool(re.search(pattern, plain(self.heading)))

    @property
    def numeric(self) -> bool:
        """Whether this holds a signal, perhaps among a historian's words for a bad value."""
        found = np.count_nonzero(~np.isnan(self.numbers))
        return bool(found and 10 * found >= len(self.text))


@dataclass
class Table:
    """Columns of equal length, each row's line in the file, and the text above them."""

    columns: list[Column]
    lines: Array
    above: str = ""

    def find(self, name: Any, what: str) -> Column:
        """Return a column by its name, by its whole heading, or by its position from zero."""
        if isinstance(name, int) and 0 <= name < len(self.columns):
            return self.columns[name]
        found = self.named(name)
        if len(found) > 1:
            raise ValueError(f"{what}={name!r} fits {_checks.listing([c.name for c in found])}.")
        if not found:
            _checks.known(name, [column.name for column in self.columns], what)
        return found[0]

    def named(self, name: Any) -> list[Column]:
        """Return the columns that answer to a name."""
        found = match(name, [column.name for column in self.columns])
        return [self.columns[i] for i in found or match(name, [c.heading for c in self.columns])]

    def labels(self, column: Column) -> pd.Series:
        """Return a column's cells as text, with '' for an empty one."""
        labels = column.text.reindex(self.lines).astype(object).fillna("").reset_index(drop=True)
        numbered = ~np.isnan(column.numbers)
        if numbered.any():
            labels[numbered] = [f"{value:.15g}" for value in column.numbers[numbered]]
        return labels

    def rows_with(self, timed: Mask, column: Column) -> Mask:
        """Check that each row without a time is a remark or a footer, and return the others."""
        if not timed.any():
            raise ValueError(f"Column {column.name!r} holds no times. Name the right one in time=.")
        rest = np.flatnonzero(~timed)
        valued = np.zeros(len(rest), bool)
        for other in self.columns:
            if other.numeric and other is not column and not other.counts_rows:
                valued |= ~np.isnan(other.numbers[rest])
        last = len(timed) - timed[::-1].argmax()
        for row in rest[valued]:
            line = self.lines[row]
            words = [c.text[line] for c in self.columns if line in c.text.index]
            if row < last or not any(re.match(r"\W*[^\W\d]{3}", word) for word in words):
                cell = repr(column.text[line]) if line in column.text.index else "empty"
                raise ValueError(
                    f"Line {line} has values but no time that can be read: {column.name!r} is "
                    f"{cell}. Mend or remove that line, or give time= or header=."
                )
        return timed


def open_source(path: Any, layout: dict[str, Any], *, whole: bool = False) -> Source:
    """Check the arguments that describe a file's layout, and open it."""
    for name in layout:
        if name not in _LAYOUT:
            raise TypeError(f"Unknown argument {name!r}. A layout has {', '.join(_LAYOUT)}.")
    return Source(path, whole, **{name: layout[name] for name in layout if name != "header"})


def read_table(path: Any, layout: dict[str, Any]) -> Table:
    """Read a file with a row for each time."""
    source = open_source(path, layout)
    start, headings, units = find_header(source, layout.get("header"))
    body = [row + [""] * len(headings) for row in source.rows[start:]]
    samples = [[row[j] for row in body if row[j]] for j in range(len(headings))]
    kinds = [Counter(map(kind, cells)) for cells in samples]
    stamped = [count["stamp"] > max(count["number"], count["text"] / 2) for count in kinds]
    marks = decimal_marks(samples, source.separator, layout.get("decimal"))
    skip = source.ends[start - 1] if start else 0
    columns = [Column(*parts) for parts in names_and_units(headings, units)]
    lines = _fill(columns, source, skip, stamped, marks)
    used = [c for c in columns if c.heading or c.stamps or c.numeric or len(c.text)]
    for place, column in enumerate(used):
        named = bool(re.fullmatch(_INDEX, column.heading.lower()))
        if column.numeric and (named or column.says(_COUNTER)):
            values = column.numbers[~np.isnan(column.numbers)]
            leading = all(c.counts_rows for c in used[:place])
            counts = bool((np.abs(np.diff(values)) == 1).all())
            nameless = any(headings) and not column.heading
            signs = leading + counts + nameless
            column.counts_rows = not (values % 1).any() and (named or signs >= 2)
        if any(headings) and not column.heading and place and column.numeric:
            filled = ~np.isnan(column.numbers)
            if 4 * filled.sum() < len(lines):  # Someone's sums beside the table.
                column.numbers[filled] = np.nan
    return Table(used, lines, " ".join(cell for row in source.rows[:start] for cell in row))


def _chunks(source: Source, skip: int, stamped: list[bool], mark: str) -> Iterator[pd.DataFrame]:
    """Yield the rows that are not empty, by line, with one spare column."""
    width = len(stamped)
    size = max(_CHUNK * 8 // max(width, 8), 1)
    with source.text() as text:
        for _ in range(skip):
            text.readline()
        try:
            chunks = pd.read_csv(
                text,
                sep=r"\s+" if source.separator == BLANKS else source.separator,
                names=range(width + 1),
                dtype={j: object for j in range(width) if stamped[j]},
                decimal=mark,
                skipinitialspace=True,
                skip_blank_lines=False,
                keep_default_na=False,
                na_values=[""],
                low_memory=False,
                chunksize=size,
                **_EXACT,
            )
            total = math.ceil(source.length / size)
            for chunk in _progress.progress(chunks, total=total, label="Reading"):
                chunk.index = source.line(chunk.index + skip)
                yield chunk.dropna(how="all")
        except pd.errors.ParserError as error:
            found = re.search(r"in line (\d+)", str(error))
            if found:
                raise too_long(source.line(int(found[1]) - 1 + skip)) from None
            raise ValueError(f"The file is not a table: {error}. Is a quote left open?") from None


def _fill(
    columns: list[Column], source: Source, skip: int, stamped: list[bool], marks: list[str | None]
) -> Array:
    """Read the body of the file into the columns, and return each row's line."""
    usual = max(",." if source.separator == ";" else ".,", key=marks.count)
    # With two marks in one file, pandas is given neither.
    fast = "\x01" if len(set(marks)) > 1 or usual == source.separator else usual
    lines = []
    values: list[list[Any]] = [[] for _ in columns]
    texts: list[list[pd.Series]] = [[] for _ in columns]
    for chunk in _chunks(source, skip, stamped, fast):
        spare = chunk[len(columns)].dropna().astype(str).map(tidy)
        for line in spare.index[spare != ""]:
            raise too_long(line)
        lines.append(chunk.index.to_numpy(np.uint32))
        for j in range(len(columns)):
            cells = chunk[j]
            if stamped[j]:
                values[j].append(Stamps.read(cells.fillna("").tolist()))
                if not values[j][-1].valid.all():
                    cells = cells.fillna("").map(tidy)
                    values[j][-1] = Stamps.read(cells.tolist())
                    texts[j].append(cells[~values[j][-1].valid & (cells != "")])
            elif cells.dtype.kind in "fiub":
                values[j].append(cells.to_numpy(float, copy=True))
            else:
                numbers, text = _mixed(cells, marks[j] or usual, sure=marks[j] is not None)
                values[j].append(numbers)
                texts[j].append(text)
    if not sum(map(len, lines)):
        raise ValueError("The file has a header but no rows of data.")
    for column, parts, words, is_stamped in zip(columns, values, texts, stamped, strict=True):
        if is_stamped:
            column.stamps = Stamps.join(parts)
        else:
            column.numbers = np.concatenate(parts)
            column.numbers[np.isinf(column.numbers)] = np.nan
        parts.clear()
        if words:
            column.text = pd.concat(words)
    return np.concatenate(lines)


def _mixed(cells: pd.Series, mark: str, *, sure: bool) -> tuple[Array, pd.Series]:
    """Return the numbers and the words in a column that pandas could not read as numbers."""
    codes, distinct = pd.factorize(cells)
    words = np.array([*(tidy(str(cell)) for cell in distinct), ""], dtype=object)
    values = np.array([_TRUTH.get(word.lower(), number(word, mark)) for word in words])
    for i, word in enumerate(words):
        other_only = np.isnan(values[i]) or not sure
        if other_only and OTHER[mark] in word and not np.isnan(number(word, OTHER[mark])):
            raise ValueError(
                f"Line {cells.index[(codes == i).argmax()]} has {word!r}, which does not fit the "
                f"decimal mark {mark!r}. Mend it, or give decimal={OTHER[mark]!r}."
            )
    wordy = (np.isnan(values) & (words != ""))[codes]
    return values[codes], pd.Series(words[codes[wordy]], cells.index[wordy], dtype=object)
