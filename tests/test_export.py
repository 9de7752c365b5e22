"""``procmpc export``, on the real book."""

import nbformat

from procmpc.course import _lab
from procmpc.course.cli import main


def test_the_student_edition_lacks_only_the_solutions(repository, tmp_path, monkeypatch, capsys):
    folder = tmp_path / "class"
    assert main(["export", str(folder)]) == 0
    for path in repository.glob("notebooks/*.ipynb"):
        copy = folder / "notebooks" / path.name
        whole, short = (nbformat.read(each, as_version=4) for each in (path, copy))
        nbformat.validate(short)
        assert short.cells == [c for c in whole.cells if not c.source.startswith("<details>")]
        assert "Worked solution" not in copy.read_text("utf-8")
    for path in repository.glob("data/*/*"):
        assert (folder / path.relative_to(repository)).read_bytes() == path.read_bytes()

    before = {path: path.read_bytes() for path in folder.rglob("*.ipynb")}
    monkeypatch.setattr(_lab, "_serve", lambda _: None)
    assert main(["lab", str(folder)]) == 0
    assert "Kept" not in capsys.readouterr().out
    assert main(["export", str(folder)]) == 1
    assert "is not empty" in capsys.readouterr().err
    assert before == {path: path.read_bytes() for path in before}
