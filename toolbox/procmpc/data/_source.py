"""A file as rows of text, whatever its encoding, separator or workbook."""

from __future__ import annotations

import codecs
import csv
import datetime as dt
import io
import os
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from procmpc import _checks
from procmpc.data._numbers import is_number
from procmpc.data._stamps import is_stamp

MOST_BYTES = 16 * 10**9
BLANKS = ""
_HEAD = 2**20  # The layout is judged from this many characters,
_HEAD_ROWS = 1000  # or this many rows.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as xlsx or CSV",
    b"\x1f\x8b": "a gzip archive. Unpack it first",
    b"%PDF": "a PDF document. Export the table as xlsx or CSV",
}
_PLAIN: dict[int, int | None] = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a\0"))
_PLAIN |= {0xFEE0 + code: code for code in range(0x21, 0x7F)}  # Full-width digits and brackets.


def _as_western(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("procmpc.western", _as_western)


def tidy(cell: str) -> str:
    """Remove padding, invisible characters and the wrapping by which Excel protects text."""
    cell = " ".join(unicodedata.normalize("NFC", cell).translate(_PLAIN).split())
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


class Source:
    """A table's file. The arguments are described in `read_step_test`.

    Attributes
    ----------
    rows : list of list of str
        The leading rows, or with `whole` all of them.
    lines : list of str
        The text from which they came.
    """

    def __init__(
        self,
        path: Any,
        whole: bool,
        *,
        sheet: Any = None,
        encoding: str | None = None,
        separator: str | None = None,
        decimal: str | None = None,
    ) -> None:
        if separator is not None and (not isinstance(separator, str) or len(separator) != 1):
            raise ValueError(f"separator must be one character, such as ';', not {separator!r}.")
        self._data = _contents(path)
        with self._bytes() as file:
            start = file.read(_HEAD)
        if start.startswith(b"PK\x03\x04"):
            if encoding is not None:
                raise ValueError("encoding= is for text, and this file is an xlsx workbook.")
            with self._bytes() as file:
                self._data = _workbook(file, sheet, separator, decimal).encode()
            self._encoding: str | None = "utf-8"
        elif sheet is not None:
            raise ValueError("sheet= is for xlsx workbooks, and this file is text.")
        else:
            self._encoding = _encoding(start, encoding)
        with self.text() as text:
            self.lines = text.readlines(-1 if whole else _HEAD)[: None if whole else _HEAD_ROWS]
        self.lines[:1] = [line.lstrip("\ufeff") for line in self.lines[:1]]
        self._doubled = b"\r\r\n" in start.replace(b"\0", b"")
        first = self.lines[0].strip() if self.lines else ""
        if re.match(r"<(\?xml|!doctype|html|table)|[\[{]\s*([\[{\"]|$)", first, re.I):
            raise ValueError("The file is HTML, XML or JSON. Export the table as xlsx or CSV.")
        if hint := re.fullmatch(r'"?sep=(.)"?\n', self.lines[0] if self.lines else "", re.I):
            separator, self.lines[0] = separator or hint[1], "\n"
        self.separator = _separator(self.lines) if separator is None else separator.strip(" ")
        self.rows, self.ends = _split(self.lines, self.separator)
        if not any(map(any, self.rows)):
            raise ValueError("The file is empty.")

    def _bytes(self) -> IO[bytes]:
        return self._data.open("rb") if isinstance(self._data, Path) else io.BytesIO(self._data)

    @contextmanager
    def text(self) -> Iterator[IO[str]]:
        """Open the file as text. Without an encoding, what is not UTF-8 is Western European."""
        errors = "strict" if self._encoding else "procmpc.western"
        try:
            with io.TextIOWrapper(self._bytes(), self._encoding or "utf-8", errors) as text:
                yield text
        except UnicodeError:
            raise ValueError(f"The file is not {self._encoding}. Give its encoding=.") from None

    @property
    def length(self) -> float:
        """An estimate of the number of lines."""
        size = self._data.stat().st_size if isinstance(self._data, Path) else len(self._data)
        return (
            size
            * len(self.lines)
            / len("".join(self.lines).encode(self._encoding or "utf-8", "replace"))
        )

    def line(self, index: Any) -> Any:
        """Return the number that an editor gives to a line of `text`, counted from zero."""
        return index // (1 + self._doubled) + 1


def _contents(path: Any) -> Path | bytes:
    """Return a file's path or its bytes, unless it is too large."""
    if isinstance(path, str | os.PathLike):
        if isinstance(path, str) and ("\n" in path or "://" in path):
            raise ValueError(
                "path must name a file on this machine. Download an address first, and wrap the "
                "text of a table in io.StringIO."
            )
        file = Path(path).expanduser()
        if file.is_dir():
            raise ValueError(f"{file} is a folder. Name a file in it.")
        _limit(file.stat().st_size)
        if file.is_file():
            return file
        path = file.read_bytes()  # A pipe can be read only once.
    elif hasattr(path, "read"):
        if getattr(path, "seekable", bool)():
            here = path.tell()
            _limit(path.seek(0, os.SEEK_END))
            path.seek(here)
        path = path.read()
        path = path.lstrip("\ufeff").encode("utf-8-sig") if isinstance(path, str) else path
    if not isinstance(path, bytes | bytearray | memoryview):
        raise TypeError(f"path must be a path, an open file or bytes, not {type(path).__name__}.")
    _limit(len(path))
    return bytes(path)


def _limit(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"The file holds {size / 1e9:,.1f} GB, and the limit is {MOST_BYTES / 1e9:g} GB. "
            "Export a shorter period or fewer columns."
        )


def _encoding(start: bytes, given: str | None) -> str | None:
    for magic, what in _FOREIGN.items():
        if start.startswith(magic):
            raise ValueError(f"The file is {what}.")
    marked = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
    if given is not None:
        try:
            "a".encode(given)
        except (LookupError, TypeError):
            raise ValueError(f"encoding={given!r} is unknown. One that is: 'cp1250'.") from None
        if marked and not codecs.lookup(given).name.startswith(marked):
            raise ValueError(f"The text is marked as {marked}. Leave out encoding={given!r}.")
    if marked or given:
        return marked or given
    if start.count(0) > len(start) / 20 or re.search(rb'\0[^\0\s,;"]', start):
        even, odd = start[::2].count(0), start[1::2].count(0)
        if max(even, odd) < len(start) / 4 or min(even, odd) > len(start) / 20:
            raise ValueError("The file is not text or xlsx. If it is text, give its encoding=.")
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        if odd_word := re.search(rb"[\x80-\xff]{3,}|[\x81\x8d\x8f\x90\x9d]", start):
            warnings.warn(
                "The file is not UTF-8, and as Western European text it has "
                f"{odd_word[0].decode('cp1252', 'replace')!r}. The numbers are not affected. "
                "For the right names give encoding=, such as 'cp1251'.",
                stacklevel=6,
            )
    return None


def _split(lines: list[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """Return the rows, and for each the number of lines up to its end."""
    if separator == BLANKS:
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader(lines, delimiter=separator or " ", skipinitialspace=True)
    try:
        found = [([tidy(cell) for cell in row], reader.line_num) for row in reader]
    except csv.Error as error:
        raise ValueError(f"The file is not a table: {error}. Is a quote left open?") from None
    return [row for row, _ in found], [end for _, end in found]


def _separator(lines: list[str]) -> str:
    """Return the first separator that splits most of the lines that have digits."""
    body = [line for line in lines if re.search(r"\d", line)][-200:]

    def most(separator: str, test: Any = bool) -> bool:
        rows = _split(body, separator)[0]
        return 2 * sum(len(row) > 1 and test(row) for row in rows) >= max(len(rows), 1)

    def has_values(row: list[str]) -> bool:
        valued = any(is_number(cell) or is_stamp(cell) for cell in row)
        return valued and any(row[1:]) and not row[0].endswith(",")

    def all_values(row: list[str]) -> bool:
        stamps = all(is_number(cell) or (is_stamp(cell) and cell[-1] != ",") for cell in row)
        return stamps and is_number(row[-1])

    for separator in "\t;|":
        if most(separator, has_values):
            return separator
    return "," if most(",") and not most(BLANKS, all_values) else BLANKS


def _workbook(file: IO[bytes], sheet: Any, separator: str | None, decimal: str | None) -> str:
    """Return a sheet as tab-separated text, with its stored numbers in the given decimal mark."""
    import openpyxl

    try:
        _limit(sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
        with warnings.catch_warnings(action="ignore"):  # About styles and extensions.
            book, cached = (
                openpyxl.load_workbook(file, read_only=True, data_only=values)
                for values in (False, True)
            )
            name = _sheet(cached, sheet)
            book[name].reset_dimensions()
            cached[name].reset_dimensions()
            rows = [[_cell(value, decimal) for value in row] for row in book[name].values]
            if any(cell.startswith("=") for row in rows for cell in row):
                for row, results in zip(rows, cached[name].rows, strict=True):
                    for j, result in enumerate(results):
                        # A formula that was never calculated must not pass for an empty cell.
                        if result.value is not None or result.data_type != "n":
                            row[j] = _cell(result.value, decimal)
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError, EOFError):
        raise ValueError(
            "The file is a zip archive, but not a sound xlsx workbook. Unpack it, or save the "
            "table again as xlsx or CSV."
        ) from None
    if not any(any(row[1:]) for row in rows):  # A CSV file that Excel opened into one column.
        return "\n".join("".join(row) for row in rows)
    if separator not in (None, "\t"):
        raise ValueError("separator= is for text, and this workbook has its own columns.")
    text = io.StringIO()
    width = max(map(len, rows))
    padded = (row + [""] * (width - len(row)) for row in rows)
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(padded)
    return text.getvalue()


def _sheet(book: Any, sheet: Any) -> str:
    names = [page.title for page in book.worksheets]
    if sheet is not None:
        numbered = isinstance(sheet, int) and 0 <= sheet < len(names)
        return names[sheet] if numbered else _checks.known(sheet, names, "sheet")

    def holds_a_table(page: Any) -> bool:
        rows = [
            [_cell(v) for v in row if v is not None]
            for row in page.iter_rows(max_row=200, values_only=True)
        ]
        return sum(len(row) > 1 and any(map(is_number, row)) for row in rows) > 1

    pages = [page for page in book.worksheets if page.sheet_state == "visible"]
    tables = [page.title for page in pages if holds_a_table(page)]
    if len(tables) > 1:
        raise ValueError(
            f"The workbook has tables on several sheets: {_checks.listing(tables)}. "
            f"Choose one, as in sheet={tables[0]!r}."
        )
    return str((tables or names)[0])


def _cell(value: Any, decimal: str | None = None) -> str:
    if isinstance(value, float) and decimal == ",":
        return str(value).replace(".", ",")
    if isinstance(value, dt.datetime) and value.year <= 1900:  # A time of 24:00 or more.
        value -= dt.datetime(1899, 12, 31)
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, bool):
        value = int(value)
    return "" if value is None else " ".join(str(value).splitlines())
