"""The page of published figures names a test for each, and those tests exist."""

import ast
import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGE = (ROOT / "docs/published.md").read_text("utf-8")
NAMED = re.compile(r"`(tests/[\w/]+\.py)::(test_\w+)`")


def defined_in(file):
    body = ast.parse((ROOT / file).read_text("utf-8")).body
    return {node.name for node in body if isinstance(node, ast.FunctionDef)}


def test_every_test_that_the_page_names_exists():
    named = NAMED.findall(PAGE)
    assert len(named) == PAGE.count("::test_") > 0
    assert [f"{file}::{name}" for file, name in named if name not in defined_in(file)] == []


def test_every_figure_names_a_test():
    rows = [line for line in PAGE.splitlines() if line.startswith("| ")]
    assert [row for row in rows if not (NAMED.search(row) or row.endswith("| Test |"))] == []
