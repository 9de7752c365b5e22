"""The chapters, executed in this process so that tests can reach their variables."""

import contextlib
import functools
import io

import matplotlib.pyplot as plt
import nbformat
import pytest
from IPython.display import display


@pytest.fixture(scope="session")
def chapter(repository):
    """``chapter("06")`` is the namespace of notebooks/06_*.ipynb, which runs once a session.

    Tests share it: copy it before defining names, and reset any panel that you move.
    """

    @functools.cache
    def run(number):
        paths = list((repository / "notebooks").glob(f"{number}_*.ipynb"))
        if len(paths) != 1:
            raise ValueError(f"Expected one notebooks/{number}_*.ipynb, but found {len(paths)}.")
        (path,) = paths
        namespace = {"__name__": "__main__", "display": display}
        with contextlib.chdir(path.parent), contextlib.redirect_stdout(io.StringIO()):
            for index, cell in enumerate(nbformat.read(path, as_version=4).cells, 1):
                if cell.cell_type == "code":
                    exec(compile(cell.source, f"<{path.name}, cell {index}>", "exec"), namespace)
                    plt.close("all")
        return namespace

    return run
