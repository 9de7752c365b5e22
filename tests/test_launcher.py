"""``procmpc lab``, up to the moment that Jupyter starts. tests/browser goes on from there."""

import os
from pathlib import Path

import pytest

from procmpc import _files
from procmpc.course import _edition, _lab
from procmpc.course.cli import main

CHAPTER = "notebooks/01_first.ipynb"


@pytest.fixture
def book(tmp_path, monkeypatch):
    root = tmp_path / "source"
    for name in (_files.INDEX, CHAPTER, "data/table.csv", "notebooks/.ipynb_checkpoints/a.ipynb"):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text("first edition")
    monkeypatch.setattr(_files, "checkout", lambda: root)
    return root


@pytest.fixture
def launch(book, tmp_path, monkeypatch):
    """Run the command, and return the arguments that Jupyter would get."""
    served = []
    monkeypatch.setattr(_lab, "_serve", served.append)
    monkeypatch.chdir(tmp_path)

    def run(*words):
        assert main(["lab", *words]) == 0
        return served.pop()

    return run


@pytest.fixture
def copy(launch, tmp_path):
    launch()
    return tmp_path / "procmpc-book"


def test_the_first_launch_copies_notebooks_and_data(copy):
    files = {path.relative_to(copy).as_posix() for path in copy.rglob("*") if path.is_file()}
    assert files == {_files.INDEX, CHAPTER, "data/table.csv", _edition.RECORD}


def test_untouched_files_follow_each_edition(book, copy, launch, capsys):
    for edition in ("second edition", "third edition"):
        (book / CHAPTER).write_text(edition)
        launch()
        assert (copy / CHAPTER).read_text() == edition
        assert f"Updated {CHAPTER}" in capsys.readouterr().out


def test_a_changed_notebook_is_kept_and_a_newer_edition_announced(book, copy, launch, capsys):
    (copy / CHAPTER).write_text("my work")
    launch()
    assert "Kept" not in capsys.readouterr().out
    (book / CHAPTER).write_text("second edition")
    for _ in range(2):
        launch()
        assert f"Kept your {CHAPTER}" in capsys.readouterr().out
        assert (copy / CHAPTER).read_text() == "my work"

    mine = (copy / CHAPTER).rename(copy / "notebooks/mine.ipynb")
    launch()
    assert ((copy / CHAPTER).read_text(), mine.read_text()) == ("second edition", "my work")


@pytest.mark.parametrize("record", [None, b"", b"[]", b"\xff{", b'{"%s": 3}' % CHAPTER.encode()])
def test_without_a_sound_record_nothing_is_replaced(book, copy, launch, record):
    (copy / _edition.RECORD).unlink()
    if record is not None:
        (copy / _edition.RECORD).write_bytes(record)
    (book / CHAPTER).write_text("second edition")
    for _ in range(2):
        launch()
        assert (copy / CHAPTER).read_text() == "first edition"


def test_the_checkout_opens_in_place(book, launch):
    assert f"--ServerApp.root_dir={book}" in launch(str(book))
    assert not (book / _edition.RECORD).exists()


@pytest.mark.parametrize(
    ("words", "folder", "flags"),
    [
        ("--port 8890", "procmpc-book", "--port 8890"),
        ("mine --port 8890 --no-browser", "mine", "--port 8890 --no-browser"),
        ("--no-browser mine", "mine", "--no-browser"),
        ("--port=8890 mine", "mine", "--port=8890"),
    ],
)
def test_flags_go_to_jupyter(launch, words, folder, flags):
    arguments = " ".join(launch(*words.split()))
    assert f"--ServerApp.root_dir={Path(folder).resolve()} " in arguments
    assert arguments.endswith(flags)


def test_it_opens_the_index_and_leaves_authentication_alone(launch):
    names = [argument.partition("=")[0] for argument in launch()]
    assert "--LabApp.default_url=/lab/tree/notebooks/index.ipynb" in launch()
    assert not any(word in name for name in names for word in ("token", "password", "xsrf", ".ip"))


@pytest.mark.parametrize(("user", "count"), [(0, 1), (1000, 0)])
def test_only_root_gets_allow_root(launch, monkeypatch, user, count):
    monkeypatch.setattr(os, "geteuid", lambda: user, raising=False)
    assert launch().count("--allow-root") == count
    assert launch("--allow-root").count("--allow-root") == 1


@pytest.mark.parametrize(
    ("folder", "message"), [(CHAPTER, "is a file"), ("notebooks/mine", "inside the book")]
)
def test_an_unusable_folder_is_refused(book, launch, folder, message, capsys):
    assert main(["lab", str(book / folder)]) == 1
    assert message in capsys.readouterr().err


def test_a_missing_book_is_reported(book, launch, capsys):
    (book / _files.INDEX).unlink()
    assert main(["lab"]) == 1
    assert "The book is missing" in capsys.readouterr().err
