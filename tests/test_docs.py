"""The examples in the README, the manual and the docstrings run, and the links lead somewhere."""

import doctest
import importlib
import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import procmpc as pm

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [
    pytest.param(block, id=page.name)
    for page in PAGES
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), flags=re.DOTALL)
    if "import procmpc as pm" in block
]


@pytest.mark.parametrize("example", EXAMPLES)
def test_examples_run(example, capsys):
    exec(example, {})
    plt.close("all")
    assert capsys.readouterr().out


@pytest.mark.filterwarnings("error")
def test_the_plant_in_si_units_does_what_the_readme_says():
    (example,) = [each.values[0] for each in EXAMPLES if "ekf.estimates['feed']" in each.values[0]]
    assert "scaling" not in example
    exec(example, names := {})
    run = names["run"]
    assert run["impurity"][-20:] == pytest.approx(5e-6, rel=0.03)
    assert names["ekf"].estimates["feed"] == pytest.approx(25e-6, rel=0.03)
    assert set(run.status) == {"updated"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_readme_lists_every_page_and_chapter():
    readme = PAGES[0].read_text("utf-8")
    for path in [*PAGES[1:], *(ROOT / "notebooks").glob("[0-9]*.ipynb")]:
        assert path.relative_to(ROOT).as_posix() in readme


def test_docstring_examples():
    modules = {getattr(getattr(pm, name), "__module__", "procmpc") for name in pm.__all__}
    results = [doctest.testmod(importlib.import_module(name)) for name in sorted(modules)]
    assert sum(result.attempted for result in results) > 0
    assert sum(result.failed for result in results) == 0
