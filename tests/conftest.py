"""Fixtures for the whole suite."""

import re
from pathlib import Path

import matplotlib as mpl
import nbformat
import pytest

# Not through MPLBACKEND, which the kernels that nbval starts would inherit.
mpl.use("Agg")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Send a file's tests to one worker, and likewise all that share a chapter's variables."""
    for item in items:
        chapter = re.search(r"book/test_(?:ch|every_chapter.*\[)(\d\d)", item.nodeid)
        item.add_marker(pytest.mark.xdist_group(chapter[1] if chapter else item.path.stem))


@pytest.fixture(scope="session")
def repository():
    """The root of the checkout."""
    return Path(__file__).resolve().parents[1]


@pytest.fixture
def write_notebook(tmp_path):
    """Write a notebook of code cells, and return its path."""

    def write(*sources, name="scratch.ipynb"):
        cells = [nbformat.v4.new_code_cell(source) for source in sources]
        nbformat.write(nbformat.v4.new_notebook(cells=cells), tmp_path / name)
        return tmp_path / name

    return write


@pytest.fixture(autouse=True)
def close_figures():
    """Leave no pyplot figure for the next test."""
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
