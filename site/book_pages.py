"""A Sphinx extension that makes the README the front page, and fits the notebooks to the site."""

import json
import re
import shutil
from pathlib import Path
from typing import Any

from docutils import nodes

_STILL = """```{note}
On this site the panels are pictures and the exercises do not check themselves. To move the sliders,
[open the book in JupyterLab](../README.md).
```"""


def _contents(readme: str) -> str:
    """Return the navigation, with the manual in the order of the README's table."""
    manual = re.findall(r"^\| \[([\w/-]+)\.md\]", readme, flags=re.MULTILINE)
    parts = {
        "The book": ["Contents <notebooks/index>", "notebooks/[0-9]*", "notebooks/notation"],
        "The manual": [*manual, "site/reference"],
        "Data": ["data/**"],
    }
    return "".join(
        "\n".join(["\n```{toctree}", f":caption: {caption}", ":glob:", ":hidden:\n", *pages, "```"])
        for caption, pages in parts.items()
    )


def _chapter(text: str) -> str:
    """Return a chapter that says what the site cannot do, and has a text for each picture."""
    notebook = json.loads(text)
    for cell in notebook["cells"]:
        shown = [output.get("data", {}) for output in cell.get("outputs", [])]
        if any("image/png" in data for data in shown):
            caption = "".join(line for data in shown for line in data.get("text/plain", []))
            alt = caption.partition("\n")[0] if re.match(r"[^<]", caption) else "A figure"
            cell["metadata"]["mystnb"] = {"image": {"alt": alt}}
    note = {"cell_type": "markdown", "id": "still", "metadata": {}, "source": _STILL}
    notebook["cells"].insert(1, note)
    return json.dumps(notebook)


def _extend(app: Any, name: str, source: list[str]) -> None:
    if name == app.config.root_doc:
        source[0] += _contents(source[0])
    elif re.match(r"notebooks/\d", name):
        source[0] = _chapter(source[0])


def _keep_equations(app: Any, tree: nodes.document) -> None:
    """Stop Sphinx from putting an equation of several lines in a ``split``, which takes no tag."""
    for block in list(tree.findall(nodes.math_block)):
        block[:] = [nodes.Text(rf"\[{block.astext()}\]")]
        block["no-wrap"] = True


def _add_index(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    """Connect the extension."""
    app.connect("source-read", _extend)
    app.connect("doctree-read", _keep_equations)
    app.connect("build-finished", _add_index)
