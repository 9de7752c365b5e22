"""What holds for every chapter: panels work, solutions pass, and the saved file is clean."""

import ast
import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

import nbformat
import pytest

from procmpc.course import _saved
from procmpc.course.exercises import verdict
from procmpc.views import Panel
from procmpc.views.upload import LogUpload

FOLDER = Path(__file__).resolve().parents[2] / "notebooks"
NOTEBOOKS = sorted(FOLDER.glob("*.ipynb"))
CHAPTERS = sorted(FOLDER.glob("[0-9]*.ipynb"))

every_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
every_chapter = pytest.mark.parametrize("path", CHAPTERS, ids=lambda path: path.stem)


def read(path):
    return nbformat.read(path, as_version=4)


def number_of(path):
    return path.name.partition("_")[0]


def tagged(path, tag):
    return [i for i, cell in enumerate(read(path).cells) if tag in cell.metadata.get("tags", [])]


def limits(panel):
    return [(axes.get_xlim(), axes.get_ylim()) for axes in panel.view.figure.axes]


def closing_check(source):
    """The exercise number and the answer's expression in a cell's last line."""
    match ast.parse(source).body[-1]:
        case ast.Expr(ast.Call(ast.Name("check"), [ast.Constant(number), answer])):
            return number, ast.unparse(answer)
    pytest.fail(f'An exercise cell must end with check("1.2", name):\n{source}')


def links(path):
    prose = "\n".join(cell.source for cell in read(path).cells if cell.cell_type == "markdown")
    prose = re.sub(r"```.*?```|`[^`]*`|\$\$.*?\$\$|\$[^$\n]*\$", "", prose, flags=re.DOTALL)
    found = re.findall(r"\]\(([^)\s]+)", prose) + re.findall(r'(?:src|href)="([^"]+)"', prose)
    return [link for link in map(urlsplit, found) if not link.scheme]


def anchors(path):
    prose = "\n".join(cell.source for cell in read(path).cells if cell.cell_type == "markdown")
    headings = re.findall(r"^#+ +(.+?) *$", prose, flags=re.MULTILINE)
    return {h.replace(" ", "-") for h in headings} | set(re.findall(r'id="([^"]+)"', prose))


def test_the_index_links_to_every_chapter():
    assert CHAPTERS
    assert {path.name for path in CHAPTERS} <= {link.path for link in links(FOLDER / "index.ipynb")}


@every_chapter
def test_panels_work_at_their_defaults_and_extremes(path, chapter):
    panels = {value for value in chapter(number_of(path)).values() if isinstance(value, Panel)}
    assert panels
    shown = sum(
        list(output.get("data", {})) == ["image/png"]
        for cell in read(path).cells
        for output in cell.get("outputs", [])
    )
    shown -= sum(isinstance(value, LogUpload) for value in chapter(number_of(path)).values())
    assert len(panels) >= shown, "Give each panel a name of its own, or it goes untested."
    for panel in sorted(panels, key=lambda panel: panel.title):
        panel.reset()
        assert panel.error is None, repr(panel)
        default, steady = panel.png, limits(panel)
        assert default.startswith(b"\x89PNG")
        for name, control in panel.controls.items():
            widget = panel.widgets[name]
            start = widget.value
            for end in map(control._position, control.extremes):
                try:
                    widget.value = end
                    panel.set()  # As a Run button would.
                    assert panel.error is None, repr(panel)
                    assert limits(panel) == steady, f"The axes moved: {panel!r}"
                    changed = panel.png != default
                    assert changed == (end != start), f"The picture is the same: {panel!r}"
                finally:
                    panel.reset()
        restored = panel.png == default
        assert restored, repr(panel)


@every_chapter
def test_each_exercise_is_numbered_and_has_a_solution(path):
    cells, exercises = read(path).cells, tagged(path, "exercise")
    assert len(exercises) >= 3
    assert tagged(path, "solution") == [index + 1 for index in exercises]
    numbers = [closing_check(cells[index].source)[0] for index in exercises]
    assert numbers == [f"{int(number_of(path))}.{i + 1}" for i in range(len(exercises))]


@pytest.mark.parametrize(
    ("path", "index"),
    [
        pytest.param(path, index, id=f"{number_of(path)}.{count}")
        for path in CHAPTERS
        for count, index in enumerate(tagged(path, "exercise"), 1)
    ],
)
def test_the_solution_passes_and_the_blank_does_not(path, index, chapter, monkeypatch):
    monkeypatch.chdir(FOLDER)
    question, solution = read(path).cells[index : index + 2]
    number, answer = closing_check(question.source)
    namespace = dict(chapter(number_of(path)))

    exec(question.source, namespace)
    blank = verdict(number, eval(answer, namespace))
    assert blank.status == "unanswered", blank.message

    assert solution.cell_type == "markdown"
    assert re.match(r"<details>\s*<summary>Worked solution</summary>", solution.source)
    assert solution.source.rstrip().endswith("</details>")
    code = "\n".join(re.findall(r"```python\n(.*?)```", solution.source, flags=re.DOTALL))
    assert not re.search(r"\bcheck\(", code)
    exec(code, namespace)
    solved = verdict(number, eval(answer, namespace))
    assert solved.status == "correct", solved.message


@every_notebook
def test_the_saved_notebook_is_clean(path):
    notebook = read(path)
    nbformat.validate(notebook)
    assert _saved.faults(notebook, FOLDER) == []
    counts = [cell.execution_count for cell in notebook.cells if cell.cell_type == "code"]
    assert counts == list(range(1, len(counts) + 1)), "Run: procmpc refresh"
    is_clean = _saved.cleaned(notebook) == notebook
    assert is_clean, "Run: procmpc refresh"


@every_notebook
def test_relative_links_resolve_in_a_readers_copy(path):
    for link in links(path):
        target = (FOLDER / unquote(link.path)).resolve() if link.path else path
        assert target.exists(), link.geturl()
        assert target.relative_to(FOLDER.parent).parts[0] in ("notebooks", "data"), link.geturl()
        if link.fragment and target.suffix == ".ipynb":
            assert unquote(link.fragment) in anchors(target), link.geturl()
