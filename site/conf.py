"""Sphinx settings for the static site. The sources are the book and the manual where they lie.

Build it from the root of the checkout with ``sphinx-build -W -c site . build/site``.
"""

import dataclasses
import importlib
import inspect
import shutil
from pathlib import Path
from typing import Any

import procmpc as pm

project, version, author = "procmpc", pm.__version__, "the procmpc authors"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "data/**.md", "notebooks/*.ipynb", "site/*.rst"]

nb_execution_mode = "off"  # The tests hold the saved outputs to the code.
nb_merge_streams = True
myst_enable_extensions = ["dollarmath"]
myst_dmath_double_inline = True
myst_heading_anchors = 3

autodoc_default_options = {"members": True, "inherited-members": "tuple"}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "literal"
napoleon_custom_sections = [("Attributes", "params_style")]
napoleon_use_param = napoleon_use_rtype = False  # Keeps "x0, u0" as one entry.
add_module_names = False

html_theme, html_title = "furo", "procmpc"
html_show_copyright = html_copy_source = False
html_css_files, html_static_path = ["book.css"], ["static"]

_CONTENTS = """
```{toctree}
:caption: The book
:glob:
:hidden:

notebooks/index
notebooks/[0-9]*
notebooks/notation
```

```{toctree}
:caption: The manual
:glob:
:hidden:

docs/*
site/reference
CONTRIBUTING
```

```{toctree}
:caption: Data
:glob:
:hidden:

data/**
```
"""


def _results() -> list[Any]:
    """Return the records that the toolbox hands back, which users read and never construct."""
    root, found = Path(pm.__file__).parent, []
    for path in sorted(root.rglob("*.py")):
        parts = path.relative_to(root).with_suffix("").parts
        if parts[0] not in ("course", "views") and not any(p.startswith("_") for p in parts):
            module = importlib.import_module(".".join(["procmpc", *parts]))
            for name, value in vars(module).items():
                own = dataclasses.is_dataclass(value) and value.__module__ == module.__name__
                if own and not name.startswith("_") and name not in pm.__all__:
                    found.append((module, name))
    return sorted(found, key=lambda entry: entry[1])


def _reference() -> str:
    sections = {
        "The toolbox": [(pm, name) for name in sorted(pm.__all__, key=str.lower)],
        "What it returns": _results(),
        "Plants": [(pm.plants, name) for name in pm.plants.__all__],
        "Panels and figures": [(pm.views, name) for name in pm.views.__all__],
    }
    lines = []
    for title, entries in sections.items():
        lines += ["", title, "-" * len(title)]
        for module, name in entries:
            value = getattr(module, name)
            if inspect.isclass(value) or inspect.isfunction(value):
                kind = "class" if inspect.isclass(value) else "function"
                empty = "()" * (title == "What it returns")
                lines += ["", f".. auto{kind}:: {module.__name__}.{name}{empty}"]
    return "\n".join(lines)


def _extend(app: Any, name: str, source: list[str]) -> None:
    if name == root_doc:
        source[0] += _CONTENTS
    elif name == "site/reference":
        source[0] += _reference()


def _add_index(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    """Make the README the front page, and fill in the reference."""
    app.connect("source-read", _extend)
    app.connect("build-finished", _add_index)
