"""``procmpc export``, on the real book."""

import re

import nbformat
import pytest

from procmpc.course import _lab
from procmpc.course.cli import main


@pytest.fixture
def edition(tmp_path, monkeypatch):
    monkeypatch.setattr(_lab, "_serve", lambda _: None)
    assert main(["export", str(tmp_path / "class")]) == 0
    return tmp_path / "class"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_student_edition_lacks_only_the_solutions(repository, edition):
    for path in repository.glob("notebooks/*.ipynb"):
        copy = edition / "notebooks" / path.name
        whole, short = (nbformat.read(each, as_version=4) for each in (path, copy))
        nbformat.validate(short)
        assert short.cells == [c for c in whole.cells if not c.source.startswith("<details>")]
        assert "Worked solution" not in copy.read_text("utf-8")
    for path in repository.glob("data/*/*"):
        assert (edition / path.relative_to(repository)).read_bytes() == path.read_bytes()


def test_no_line_of_a_solution_stands_elsewhere_in_its_chapter(repository):
    for path in repository.glob("notebooks/[0-9]*.ipynb"):
        solutions, rest = "", ""
        for cell in nbformat.read(path, as_version=4).cells:
            if "solution" in cell.metadata.get("tags", []):
                solutions += "".join(re.findall(r"```python\n(.*?)```", cell.source, re.DOTALL))
            else:
                rest += cell.source
        lines = [line.strip() for line in solutions.splitlines() if len(line.strip()) > 35]
        assert lines
        assert [line for line in lines if line in rest and not line.startswith("def ")] == []


def test_a_deleted_chapter_comes_back_without_its_solutions(edition, capsys):
    before = contents(edition)
    for _ in range(2):
        (edition / "notebooks/06_advanced_step.ipynb").unlink()
        assert main(["lab", str(edition)]) == 0
        assert contents(edition) == before
    assert not re.search("Kept|Updated", capsys.readouterr().out)


def test_a_chapter_that_the_lecturer_changed_is_kept(edition):
    chapter = edition / "notebooks/06_advanced_step.ipynb"
    chapter.write_text("my own exercises")
    assert main(["lab", str(edition)]) == 0
    assert chapter.read_text() == "my own exercises"


@pytest.mark.parametrize(
    ("target", "cause"),
    [
        ("class", "is not empty"),
        ("class/notebooks/index.ipynb", "index.ipynb is not a folder"),
        ("class/notebooks/index.ipynb/new", "index.ipynb is not a folder"),
    ],
)
def test_a_bad_target_is_named_and_left_alone(edition, target, cause, capsys):
    before = contents(edition)
    assert main(["export", str(edition.parent / target)]) == 1
    assert cause in capsys.readouterr().err
    assert contents(edition) == before


def test_the_book_itself_is_no_target(repository, capsys):
    assert main(["export", str(repository / "notebooks/class")]) == 1
    assert "inside the book itself. Name another folder." in capsys.readouterr().err
    assert not (repository / "notebooks/class").exists()
