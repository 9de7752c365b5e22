"""The lecturers' guide agrees with the chapters, and its plans take them in a possible order."""

import re
from pathlib import Path

import nbformat
import pytest

import procmpc as pm

ROOT = Path(__file__).resolve().parents[1]
GUIDE = (ROOT / "docs/teaching.md").read_text("utf-8")
CHAPTERS = {int(path.name[:2]): path for path in sorted(ROOT.glob("notebooks/[0-9]*.ipynb"))}
MINUTES = {"an hour and a half": 90, "an hour": 60, "ninety minutes": 90}


def table(heading):
    section = GUIDE.partition(f"## {heading}\n")[2].partition("\n## ")[0]
    rows = [line.split("|")[1:-1] for line in section.splitlines() if line.startswith("| ")]
    return [[cell.strip() for cell in row] for row in rows[1:]]


def parts(text):
    """The chapters and sections that a cell names, as in "1, 10, section 5.2"."""
    return re.findall(r"\d+(?:\.\d)?", text)


def hours(text):
    return int(re.search(r"\d+", text)[0]) + 0.25 * ("¼" in text) + 0.5 * ("½" in text)


ROWS = {parts(row[0])[0]: row for row in table("Prerequisites and time")}


def needs(part, *, whole):
    """What a chapter needs. After a semicolon stands what only some of it needs."""
    cell = ROWS[part][1] if part in ROWS else ""
    return parts(cell if whole else cell.partition(";")[0])


def assert_in_order(route, *, whole):
    for place, part in enumerate(route):
        for needed in needs(part, whole=whole):
            assert {needed, needed.partition(".")[0]} & set(route[:place]), (part, needed)


def study_time(route):
    return sum(int(ROWS[part][3]) for part in route if part in ROWS) / 60


@pytest.mark.parametrize("number", CHAPTERS)
def test_a_row_says_what_the_chapters_opening_says(number):
    opening = nbformat.read(CHAPTERS[number], as_version=4).cells[0].source
    title, earlier, _, minutes = ROWS[str(number)]
    assert opening.startswith(f"# {title.replace(' ', ' · ', 1)}\n")

    said = re.search(r"\*\*You need\*\*.*", opening)[0]
    named = {int(n) for n in re.findall(r"\]\((\d+)_", said)}
    for first, last in re.findall(r"\((\d+)_\w+\.ipynb\) to \[(\d+)", said):
        named |= set(range(int(first), int(last)))
    assert {int(float(part)) for part in parts(earlier)} == named
    assert re.findall(r"section [\d.]*\d", earlier) == re.findall(r"section [\d.]*\d", said)

    time = re.search(r"Allow (?:about )?(.+?)\.", said)[1]
    assert int(minutes) == (MINUTES.get(time) or int(time.removesuffix(" minutes")))


def test_the_term_covers_the_book_in_the_hours_that_it_states():
    weeks = table("A 13-week plan")
    assert [int(week[0]) for week in weeks] == list(range(1, 14))
    route = [part for week in weeks for part in parts(week[1])]
    assert sorted(map(int, route)) == list(CHAPTERS)
    assert_in_order(route, whole=True)
    assert f"{study_time(route):g} hours in all" in GUIDE
    for _, chapters, time, question in weeks:
        assert hours(time) == study_time(parts(chapters))
        panel = parts(question)[0]
        assert panel.partition(".")[0] in parts(chapters)
        assert f"Panel {panel}. " in CHAPTERS[int(float(panel))].read_text("utf-8")


@pytest.mark.parametrize("row", table("Shorter routes"), ids=lambda row: row[0])
def test_a_shorter_route_skips_nothing_that_it_needs(row):
    _, route, time = row
    assert_in_order(parts(route), whole=False)
    assert hours(time) == pytest.approx(study_time(parts(route)), abs=0.5 * ("about" in time))


def test_students_are_told_to_install_this_version():
    assert f"pip install procmpc-{pm.__version__}-py3-none-any.whl" in GUIDE
