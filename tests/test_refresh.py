"""``procmpc refresh``, with real kernels."""

import json
import subprocess
import sys
from pathlib import Path

import nbformat
import pytest
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbformat.v4 import new_code_cell, new_notebook, new_output

from procmpc import _files
from procmpc.course import _saved
from procmpc.course._kernel import ThisPython
from procmpc.course.cli import main

PANEL = """
from procmpc.views import Panel, Slider, View
class Ramp(View):
    def draw(self, slope):
        self.line(self.axes[0], "ramp", [0, 1], [0, slope])
        return f"slope {slope}"
Panel(lambda n: 4 / n, Ramp(), title="Figure 1", controls={"n": Slider("N", 0, 3, value=%d)})
"""
# A file named "slow" stands for a machine slow enough to show the bar.
PROGRESS = """
import os
from procmpc import _progress
_progress._PATIENCE = 0 if os.path.exists("slow") else 1e9
for step in _progress.progress(range(2), total=2, label="Closed loop"):
    print(step, flush=True)
"""


def notebook_showing(*outputs):
    return new_notebook(cells=[new_code_cell("", outputs=list(outputs))])


def test_saves_the_same_clean_file_with_or_without_a_bar_and_nbval_agrees(write_notebook, tmp_path):
    path = write_notebook(PANEL % 2, PROGRESS)
    assert main(["refresh", str(path)]) == 0
    saved = path.read_bytes()
    notebook = nbformat.read(path, as_version=4)
    picture, caption = notebook.cells[0].outputs
    assert list(picture.data) == ["image/png"]
    assert caption.data == {"text/plain": "Figure 1\nN = 2\nslope 2.0"}
    assert notebook.cells[1].outputs == [new_output("stream", text="0\n1\n")]
    assert set(notebook.metadata) == {"kernelspec", "language_info"}
    assert all(cell.metadata == {} for cell in notebook.cells)

    (tmp_path / "slow").touch()
    write_notebook(PANEL % 2, PROGRESS)
    assert main(["refresh", str(tmp_path)]) == 0
    assert path.read_bytes() == saved
    command = [sys.executable, "-m", "pytest", "--nbval", "--nbval-current-env", path.name]
    nbval = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert nbval.returncode == 0, nbval.stdout
    assert "2 passed" in nbval.stdout


def test_the_bar_does_appear_in_a_notebook_and_is_erased(tmp_path):
    messages = []

    class Listener(NotebookClient):
        def process_message(self, message, cell, index):
            if message["msg_type"] == "update_display_data":
                messages.append(message["content"]["data"])
            return super().process_message(message, cell, index)

    (tmp_path / "slow").touch()
    notebook = new_notebook(cells=[new_code_cell(PROGRESS)])
    manager = AsyncKernelManager(kernel_spec_manager=ThisPython())
    Listener(notebook, km=manager).execute(cwd=str(tmp_path), cleanup_kc=True)
    assert messages[0]["text/plain"].startswith("Closed loop")
    assert messages[-1] == {}


@pytest.mark.parametrize(
    ("source", "reason"),
    [
        ("1 / 0", "ZeroDivisionError"),
        ("import warnings; warnings.warn('careful')", "careful"),
        ("import os; print(os.getcwd())", "cell 1 shows a local path"),
        (PANEL % 0, "an error in its panel: ZeroDivisionError"),
    ],
    ids=["error", "warning", "path", "panel"],
)
def test_a_faulty_notebook_is_left_whole(write_notebook, source, reason, capsys):
    path = write_notebook(source)
    before = path.read_bytes()
    assert main(["refresh", str(path)]) == 1
    assert reason in capsys.readouterr().err
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


def test_an_edit_during_the_run_survives(write_notebook, capsys):
    path = write_notebook("import pathlib; pathlib.Path('scratch.ipynb').write_text('edited')")
    assert main(["refresh", str(path)]) == 1
    assert "edited while it ran" in capsys.readouterr().err
    assert path.read_text() == "edited"


def test_another_python3_kernel_is_ignored(write_notebook, tmp_path, monkeypatch):
    spec = tmp_path / "kernels/python3/kernel.json"
    spec.parent.mkdir(parents=True)
    spec.write_text(json.dumps({"argv": ["no-such-python"], "display_name": "Another"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path))
    path = write_notebook(f"import sys; assert sys.prefix == {sys.prefix!r}")
    assert main(["refresh", str(path)]) == 0


@pytest.mark.parametrize("content", ["", "[]", "{}", '{"nbformat": 4, "cells": 3}'])
def test_a_damaged_notebook_is_reported(tmp_path, content, capsys):
    (tmp_path / "a.ipynb").write_text(content)
    assert main(["refresh", str(tmp_path)]) == 1
    assert "not a valid notebook" in capsys.readouterr().err


def test_there_must_be_something_to_refresh(tmp_path, monkeypatch, capsys):
    assert main(["refresh", str(tmp_path / "missing.ipynb")]) == 1
    assert "missing.ipynb is not a notebook" in capsys.readouterr().err
    monkeypatch.setattr(_files, "checkout", lambda: None)
    assert main(["refresh"]) == 1
    assert "Name the notebooks" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("<Line2D at 0x7f00deadbeef>", "a memory address"),
        ("Wall time: 3 ms", "a timing"),
        (f"read {Path.home() / 'x.csv'}", "a local path"),
        (r"C:\Users\reader\x.csv", "a local path"),
        ("flow in kg/h, ../data/x.csv, square/root", None),
    ],
)
def test_what_counts_as_a_fault(text, fault, tmp_path):
    found = _saved.faults(notebook_showing(new_output("stream", text=text)), tmp_path)
    assert [line.partition(":")[0] for line in found] == [f"cell 1 shows {fault}"] * bool(fault)


def test_cleaning_keeps_tags_and_gives_equal_cells_their_own_ids():
    metadata = {"tags": ["exercise"], "execution": {}, "scrolled": True}
    notebook = new_notebook(cells=[new_code_cell("x", metadata=metadata) for _ in range(2)])
    first, second = _saved.cleaned(notebook).cells
    assert first.metadata == {"tags": ["exercise"]}
    assert first.id != second.id
