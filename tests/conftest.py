"""Fixtures for the whole suite."""

from pathlib import Path

import matplotlib as mpl
import nbformat
import pytest

# Not through MPLBACKEND, which the kernels that nbval starts would inherit.
mpl.use("Agg")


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
