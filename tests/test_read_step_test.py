"""One generated log, written in many ways, must always read the same."""

import datetime as dt
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import procmpc as pm
from procmpc.data import _source, _table

TIMES = [0, 1, 3, 4, 6, 7, 8, 10]
VALUES = [[0, 20.5], [0, 20.25], [50, 1021], [50, -3.5], [50, 0.001], [10, 23], [10, 24], [0, 22.5]]
START = dt.datetime(2024, 2, 29, 23, 59, 55)
NAMES = ["Time", "Heater", "T1"]
ROWS = [[t, *values] for t, values in zip(TIMES, VALUES, strict=True)]


def text(rows=ROWS, names=NAMES, separator=",", end="\n"):
    return "".join(separator.join(map(str, row)) + end for row in [*[names] * bool(names), *rows])


def stamped(spelling, start=START):
    return [[f"{start + dt.timedelta(seconds=t):{spelling}}", *rest] for t, *rest in ROWS]


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def read(content, **options):
    return pm.read_step_test(content.encode() if isinstance(content, str) else content, **options)


def assert_is_the_log(log, names=("Heater", "T1")):
    assert_allclose(log.index, TIMES, atol=1e-9)
    assert_array_equal(log, VALUES)
    assert names is None or tuple(log) == names


EUROPEAN = text(separator=";").replace(".", ",")
LAYOUTS = {
    "clean": text(),
    "tabs": text(separator="\t"),
    "bars": text(separator="|"),
    "blanks": text(names=["Time (s)", "Heater (%)", "T1"], separator="   "),
    "padded": text(separator=" , "),
    "quoted": text([[f'"{cell}"'.replace(".", ",") for cell in row] for row in ROWS]),
    "decimal commas": EUROPEAN,
    "thousands": EUROPEAN.replace("1021", "1.021,0").replace("-", "−"),
    "sep line": "sep=;\n" + EUROPEAN,
    "CR": text(end="\r"),
    "CR CR LF": text(end="\r\r\n"),
    "titles": "Step test, unit 3\nExported:,2024-03-01,09:00\nSample time,1\n\n" + text(),
    "padded title": "Step test,,\n,,\n" + text(),
    "empty rows": "\n\n" + text(end="\n,,\n\n"),
    "empty columns": text([["", *row, ""] for row in ROWS], ["", *NAMES, ""]),
    "footer": text() + "\nAverage,21,22\nEnd of report\n",
    "header again": text(ROWS[:4]) + text(ROWS[4:]),
    "commented header": "# " + text(),
    "pandas index": text([[i, *row] for i, row in enumerate(ROWS)], ["", *NAMES]),
    "filtered index": text([[i * i, *row] for i, row in enumerate(ROWS)], ["Unnamed: 0", *NAMES]),
    "R index": text([[i, *row] for i, row in enumerate(ROWS, 1)]),
    "time as index": text(names=["", "Heater", "T1"]),
    "time last": text([[*rest, t] for t, *rest in ROWS], ["Heater", "T1", "TIME_S"]),
    "groups": ",Values,\n" + text(names=["Time", "Heater (%)", "T1 （°C）"]),
    "nameless index": text([[i * i, *row] for i, row in enumerate(ROWS)], ["", *NAMES]),
    "stamps among blanks": text(stamped("%F %T"), separator=" "),
    "elapsed days": text([[pd.Timedelta(seconds=t), *rest] for t, *rest in ROWS]),
    "units row": text([["s", "%", "°C"], *ROWS]),
    "minutes": text([[t / 60, *rest] for t, *rest in ROWS], ["t [min]", "Heater", "T1"]),
    "Unix time": text([[t + 1709251195, *rest] for t, *rest in ROWS]),
    "newest first": text(ROWS[::-1]),
    "quality": text([[*row, "Good"] for row in ROWS], [*NAMES, "Quality"]),
    "date and time": text(stamped("%d.%m.%Y,%H:%M:%S"), ["Date", *NAMES]),
    "one ambiguous day": text(stamped("%d/%m/%Y %H:%M:%S", dt.datetime(2024, 2, 1, 8))),
    "two unbroken days": text(stamped("%m/%d/%Y %H:%M:%S", START.replace(day=3))),
    "tags": text(
        [[NAMES[j], row[0], row[j], "Good"] for j in (1, 2) for row in stamped("%F %T")],
        ["TagName", "DateTime", "Value", "Quality"],
    ),
    "a time for each": text(
        [[t, u, t, y] for t, u, y in stamped("%F %T")], ["Time", "Heater", "Time", "T1"]
    ),
    "units in words": text([["seconds", "percent", "Celsius"], *ROWS]),
    "descriptions and units": text(
        [["", "Main heater", "Top"], ["min", "%", "°C"], *([t / 60, *rest] for t, *rest in ROWS)]
    ),
    "underlined": text([["----", "------", "--"], *ROWS], separator="  "),
    "blanks and commas": text(stamped("%F %T"), separator=" ").replace(".", ","),
    "joined words": text([[t / 60, *rest] for t, *rest in ROWS], ["SimTimeMin", "Heater", "T1"]),
    "idx": text([[i, *row] for i, row in enumerate(ROWS)], ["idx", *NAMES]),
    "sums at the side": workbook(Log=[NAMES, *ROWS[:2], [*ROWS[2], None, "gain", 0.6], *ROWS[3:]]),
    "xlsx": workbook(Notes=[["Read me"]], Log=[["Step test"], [], NAMES, *ROWS]),
    "xlsx dates": workbook(Log=[NAMES, *([START + dt.timedelta(0, t), *r] for t, *r in ROWS)]),
    "xlsx of one column": workbook(Log=[[line] for line in EUROPEAN.splitlines()]),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(name):
    assert_is_the_log(read(LAYOUTS[name]))


@pytest.mark.parametrize(
    "spelling",
    [
        *(
            "%F %T",
            "%FT%TZ",
            "%FT%T.%f+01:00",
            "%Y/%m/%d %T",
            "%d/%m/%Y %T",
            "%m/%d/%y %I:%M:%S %p",
        ),
        *("%d-%b-%y %T", '"%b %d, %Y %T"', '"%A, %d %B %Y %T"', "%d.%m.%Y %H.%M.%S", "%T"),
        *("%Y%m%dT%H%M%S", "%Y%m%d %T", "%F %T UTC", "%F %T CET", "%F %T -0500"),
        *("%a %b %d %T %Y", "%T %d/%m/%Y", "%y-%m-%d %T", "%a %b %d %Y %T GMT+0100 (CET)"),
    ],
)
def test_spellings_of_time_across_midnight(spelling):
    assert_is_the_log(read(text(stamped(spelling))))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings_and_units(encoding, tmp_path):
    path = tmp_path / "log.txt"
    path.write_bytes(text(names=["Time (sec)", " Wärme [%]", "T (°C)"]).encode(encoding))
    log = pm.read_step_test(path)
    assert_is_the_log(log, ("Wärme", "T"))
    assert log.attrs["units"] == {"time": "s", "Wärme": "%", "T": "°C"}


def test_another_code_page_is_pointed_out():
    content = text(names=["t", "Нагрев", "T1"]).encode("cp1251")
    with pytest.warns(UserWarning, match="encoding="):
        assert_is_the_log(read(content), None)
    assert_is_the_log(read(content, encoding="cp1251"), ("Нагрев", "T1"))


def test_no_header_and_open_files():
    for file in (io.StringIO(text(names=None)), io.BytesIO(b"Run 4\n" + text(names=None).encode())):
        assert_is_the_log(pm.read_step_test(file), ("column 2", "column 3"))


@pytest.mark.parametrize(
    "above",
    ["Site,North\n\n", "Site,North,\n", "Date,2024-03-05,\n", "Test,12\nRate,1.5\n", "0,1,2\n"],
)
def test_titles_over_no_header(above):
    assert_is_the_log(read(above + text(names=None)), ("column 2", "column 3"))


def test_without_a_header_a_time_is_told_from_row_numbers_and_from_a_response():
    log = read(text([[t, 30 - 10 * 0.8**t, 50] for t in range(30)], None))
    assert (list(log.index), log.shape) == (list(range(30)), (30, 2))
    log = read(text([[i, *row] for i, row in enumerate(ROWS)], None))
    assert_is_the_log(log, None)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text([[i, f"T+{5 * i}", 2] for i in range(9)], ["", "Clock", "y"]), "time="),
        (text([[i, 2 * i, 7] for i in range(9)], ["", "ramp", "y"]), "time="),
        (text([[100000 + 100 * (i // 6) + i % 6 * 10, 1, 2] for i in range(20)]), "colons"),
    ],
)
def test_numbers_that_are_no_time_in_seconds_do_not_pass_for_one(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_valve_is_not_a_column_of_values_and_truth_survives_empty_rows():
    rows = [[t, "run 1", t > 1, 20 + t] for t in range(4)]
    log = read(text(rows, ["Time", "Name", "Valve", "T1"], end="\n\n"))
    assert log.to_dict("list") == {"Valve": [0, 0, 1, 1], "T1": [20, 21, 22, 23]}


def test_signals_that_resemble_a_time_or_an_index_are_kept():
    log = read(text([[20 + t, t, t, 2] for t in range(5)], ["T", "t", "x", "Level 0"]))
    assert (list(log), list(log.index)) == (["T", "x", "Level 0"], [0, 1, 2, 3, 4])
    with pytest.raises(ValueError, match=r"column 1, column 2.*time="):
        read(text([[t, 20 + t / 2, 5] for t in range(9)], None))


def test_names_are_kept_as_they_are_written():
    log = read("t,<b>x</b>,$a_b$,_x,T[0],P (bar),P (psi),a,a\n0,1,2,3,4,5,6,7,8\n1,1,2,3,4,5,6,7,8")
    assert list(log) == ["<b>x</b>", "$a_b$", "_x", "T[0]", "P (bar)", "P (psi)", "a", "a (2)"]


@pytest.mark.parametrize("seed", range(20))
def test_random_logs_come_back_exactly(seed, monkeypatch):
    monkeypatch.setattr(_table, "_CHUNK", 7)
    monkeypatch.setattr(_source, "_HEAD_ROWS", 12)
    rng = np.random.default_rng(seed)
    times = rng.uniform(0.5, 2, 30).cumsum()
    log = pd.DataFrame(
        rng.normal(size=(30, 3)) * 10.0 ** rng.integers(-8, 8, 3), times, list("abc")
    )
    separator, decimal = [",.", ";,", ";.", "\t,", "\t.", " .", " ,", ",,"][seed % 8]
    content = log.to_csv(sep=separator, decimal=decimal, index_label="time")
    pd.testing.assert_frame_equal(read(content), log.rename_axis("time"), check_exact=True)


def test_a_clock_change():
    times = pd.date_range("2024-10-27 01:30", periods=20, freq="7min", tz="Europe/Berlin")
    content = text([[f"{t:%d.%m.%Y %H:%M}", i] for i, t in enumerate(times)], ["Zeit", "y"])
    with pytest.raises(ValueError, match=r"goes back by 3180 s on line 15.*timezone="):
        read(content)
    assert_array_equal(read(content, timezone="Europe/Berlin").index, 420 * np.arange(20))


BAD_CELL = "t,u,y\r\r\n0,1,1\r\r\n1,1,I/O Timeout\r\r\n4,1,5\r\r\n"
TWICE = "t,y\n0,1\n1,2\n1,4\n2,5\n"


@pytest.mark.parametrize(
    ("content", "words", "remedy", "expected"),
    [
        (BAD_CELL, "'I/O Timeout' on line 3.*gaps=", {"gaps": "hold"}, {0: 1, 1: 1, 4: 5}),
        (BAD_CELL, "'y'", {"gaps": "interpolate"}, {0: 1, 1: 2, 4: 5}),
        (BAD_CELL, "columns=", {"columns": ["U"]}, {0: 1, 1: 1, 4: 1}),
        (
            "t,y\n0,1\n1,1\n2,1\n99,1",
            "97 s.*gaps=",
            {"gaps": "keep"},
            dict.fromkeys([0, 1, 2, 99], 1),
        ),
        (TWICE, "Lines 3 and 4.*duplicates=", {"duplicates": "last"}, {0: 1, 1: 4, 2: 5}),
        (TWICE, "duplicates=", {"duplicates": "mean"}, {0: 1, 1: 3, 2: 5}),
        ("t\ty\n0\t950\n1\t1,234", "decimal=", {"decimal": "."}, {0: 950, 1: 1234}),
        ("t;y\n0;950\n1;1.234", "decimal=", {"decimal": ","}, {0: 950, 1: 1234}),
        ("Setting,1.5\n" * 9 + "t,u,y\n0,0,5\n1,0,6", "header=", {"header": 10}, {0: 5, 1: 6}),
        ("a,y\n0,5\n2,6", "which column.*time=", {"time": "A"}, {0: 5, 2: 6}),
        ("t,y\n00:00,5\n00:30,6", "time_unit=", {"time_unit": "s"}, {0: 5, 30: 6}),
        ("t,y\n00:00,5\n00:30,6", "time_unit=", {"time_unit": "min"}, {0: 5, 1800: 6}),
        ("time,y\n45351.5,5\n45351.51,6", "Excel", {"time_unit": "d"}, {0: 5, 864: 6}),
        ("t,y\n1/2/24 0:00,5\n3/2/24 0:00,6", "dayfirst=", {"dayfirst": True}, {0: 5, 172800: 6}),
        (
            workbook(A=[NAMES, *ROWS], B=[["t", "y"], [0, 5], [1, 6]]),
            "A, B.*sheet=",
            {"sheet": "B"},
            {0: 5, 1: 6},
        ),
        (
            "Tag,Time,Value\nu,0,1\ny,0,5\nu,1,2\ny,2,6",
            "gaps=",
            {"gaps": "hold"},
            {0: 5, 1: 5, 2: 6},
        ),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_an_ambiguity_names_the_argument_that_settles_it(content, words, remedy, expected):
    with pytest.raises(ValueError, match=words):
        read(content)
    assert read(content, **remedy).iloc[:, -1].to_dict() == expected


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "empty"),
        ("Time,y\n", "no rows of data"),
        ("1\n2\n3\n", "two or more columns"),
        ("t,u,y\n0,1,20,5\n1,1,20,7\n", "both the separator and the decimal mark"),
        ("t,y\n0,1\n1,1\n2,1,5\n3,1\n4,1\n", "Line 4 has more cells"),
        ("t,y\n#REF!,1\n1,2\n2,3\n3,4\n", "Line 2 has values but no time"),
        (",0,1.5\n1,0,2\n2,0,3\n", "Line 1 has values but no time"),
        ("t,y\n0,1\n1,2\n2x,3\n3,4\n", "Line 4 has values but no time"),
        ("t,y\n0,1\n1,2\n2,3\n0,4\n1,5\n", "goes back by 2 s on line 5"),
        ("t;y\n0;1,5\n1;2,5\n2;3.5\n", "Line 4 has '3.5'"),
        ("t,y\n13/1/24 1:00,1\n1/14/24 1:00,1", "do not fit"),
        ("<!DOCTYPE html><html>", "HTML"),
        (b"\xd0\xcf\x11\xe0\0\0", "Save it as xlsx"),
        (b"PK\x03\x04 broken", "not a sound xlsx"),
        (bytes(range(256)), "not text"),
        (workbook(A=[["t", "y"], *([t, t] for t in range(3)), [3, "=B4"]]), "'=B4' on line 5"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_broken_files_are_refused_with_the_cause(content, words):
    with pytest.raises(ValueError, match=words):
        read(content)


def test_what_appears_only_far_down_the_file(monkeypatch):
    monkeypatch.setattr(_source, "_HEAD", 40)
    head = text([[t, 0] for t in range(30)], ["t", "y"], "\t")
    assert read(f"{head}30\t1\nGeändert\n".encode("cp1252"))["y"].sum() == 1
    with pytest.raises(ValueError, match=r"Line 32 has '1,234'.*decimal=','"):
        read(f"{head}30\t1,234\n")
    with pytest.raises(ValueError, match="Line 32 has more cells"):
        read(f"{head}30\t1\t2\t3\n")


def test_a_file_beyond_the_limit_is_refused_unread(tmp_path, monkeypatch):
    assert _source.MOST_BYTES > 365 * 86400 * 500
    monkeypatch.setattr(_source, "MOST_BYTES", 99)
    (tmp_path / "big.csv").write_bytes(bytes(100))
    with pytest.raises(ValueError, match="the limit is"):
        pm.read_step_test(tmp_path / "big.csv")


@pytest.mark.parametrize(
    "option",
    [
        *({"gaps": "fill"}, {"duplicates": True}, {"time_unit": "week"}, {"timezone": "Mars"}),
        *({"decimal": ";"}, {"encoding": "none"}, {"sheet": 0}, {"header": 99}, {"time": "Tmie"}),
        *({"columns": ["T2"]}, {"separator": ";;"}, {"sep": ";"}),
    ],
)
def test_a_bad_argument_is_named(option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        read(text(), **option)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (text(), {"dayfirst": True}),
        (text(), {"timezone": "Europe/Berlin"}),
        (text(stamped("%H:%M:%S")), {"dayfirst": False}),
        (text(stamped("%H:%M:%S")), {"timezone": "Europe/Berlin"}),
        (text(stamped("%H:%M:%S")), {"time_unit": "min"}),
        (text(stamped("%Y-%m-%d %H:%M:%S")), {"time_unit": "h"}),
        (text().encode("utf-16"), {"encoding": "cp1250"}),
        (workbook(log=[NAMES, *ROWS]), {"encoding": "cp1250"}),
        (workbook(log=[NAMES, *ROWS]), {"separator": ";"}),
    ],
    ids=lambda value: "".join(value) if isinstance(value, dict) else "",
)
def test_an_argument_that_cannot_apply_is_refused(content, options):
    assert_is_the_log(read(content))
    with pytest.raises(ValueError, match=f"{next(iter(options))}="):
        read(content, **options)


def test_an_argument_that_agrees_with_the_file_is_accepted():
    assert_is_the_log(read(text(stamped("%Y-%m-%d %H:%M:%S")), time_unit="s", dayfirst=True))
    assert_is_the_log(read(text().encode("utf-16"), encoding="UTF-16LE"))


def test_a_decimal_comma_leaves_a_workbooks_stored_numbers_alone():
    log = read(workbook(log=[NAMES, [0, 1.234, "2,5"], [1, 5.678, "3,125"]]), decimal=",")
    assert log.to_numpy().tolist() == [[1.234, 2.5], [5.678, 3.125]]


def test_excels_days_follow_the_time_zone():
    hours = [0.5, 1, 1.5, 3, 3.5]  # Day 45382 is 31 March 2024, when Berlin skips from 2 to 3.
    content = text([[45382 + hour / 24, 1, 2] for hour in hours])
    log = read(content, time_unit="d", timezone="Europe/Berlin")
    assert log.index.tolist() == [0, 1800, 3600, 5400, 7200]


def test_a_short_time_in_days_keeps_its_digits():
    log = read(text([[1e-9 * t, *rest] for t, *rest in ROWS]), time_unit="d")
    assert_allclose(log.index, 86400e-9 * np.array(TIMES))
