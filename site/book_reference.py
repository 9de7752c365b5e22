"""A Sphinx extension that fills in the API reference from the package's public names."""

import dataclasses
import functools
import inspect
import re
from importlib import import_module
from pathlib import Path
from typing import Any

import procmpc as pm

_TOPICS = {  # by the package in which a name is defined
    "Plants": ["plants"],
    "Nonlinear MPC": ["control", "errors"],
    "The closed loop": ["simulation"],
    "Sensitivity and advanced step": ["sensitivity"],
    "Estimation": ["estimation"],
    "LP-MPC": ["cascade"],
    "Choosing inputs": ["structure"],
    "Plant data and prices": ["data"],
    "The air separation studies": ["studies"],
    "Panels and exercises": ["views", "course"],
}
_NAMESPACES = ["procmpc", "procmpc.plants", "procmpc.studies", "procmpc.views", "procmpc.course"]


def _public() -> dict[str, Any]:
    """Return the classes and functions that users call, by their full names."""
    modules = map(import_module, _NAMESPACES)
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    return {name: value for name, value in found.items() if callable(value)}


@functools.cache
def _results() -> dict[str, Any]:
    """Return the records that the toolbox hands back, which users read and never construct."""
    public, root, found = _public().values(), Path(pm.__file__).parent, {}
    returned = {inspect.signature(value).return_annotation for value in public}
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        if parts[0] not in ("course", "views") and not any(p.startswith("_") for p in parts):
            module = import_module(".".join(["procmpc", *parts]))
            for name, value in inspect.getmembers(module, inspect.isclass):
                own = value.__module__ == module.__name__ and not name.startswith("_")
                record = dataclasses.is_dataclass(value) or hasattr(value, "_fields")
                if own and (record or name in returned) and value not in public:
                    found[f"{module.__name__}.{name}"] = value
    return dict(sorted(found.items(), key=lambda entry: entry[1].__name__))


def _reference() -> str:
    topic = {package: title for title, packages in _TOPICS.items() for package in packages}
    links: dict[str, list[str]] = {title: [] for title in _TOPICS}
    sections = {title: [f"{title}\n{'-' * len(title)}"] for title in _TOPICS}
    for name, value in (_public() | _results()).items():
        title = topic[value.__module__.split(".")[1]]
        entry = f".. auto{'class' if inspect.isclass(value) else 'function'}:: {name}"
        if name in _results():
            entry += "()"
        else:
            links[title].append(f":py:obj:`{name.removeprefix('procmpc.')} <{name}>`")
        sections[title].append(entry)
    rows = [f"   * - `{title}`_\n     - {', '.join(names)}" for title, names in links.items()]
    body = [entry for entries in sections.values() for entry in entries]
    return "\n\n".join(["", ".. list-table::", "\n".join(rows), *body])


def _fill(app: Any, name: str, source: list[str]) -> None:
    if name == "site/reference":
        source[0] += _reference()


def _link_result(app: Any, kind: str, name: str, value: Any, _: Any, lines: list[str]) -> None:
    """Link a function or method to the record that it returns."""
    function = getattr(value, "fget", value)
    if inspect.isfunction(function):
        returned = re.findall(r"\w+", str(function.__annotations__.get("return")))
        for target, record in (_public() | _results()).items():
            if record.__name__ in returned and not name.startswith(f"{target}."):
                lines += ["", f":See: :py:class:`~{target}`"]


def setup(app: Any) -> None:
    """Connect the extension."""
    app.connect("source-read", _fill)
    app.connect("autodoc-process-docstring", _link_result, priority=600)  # after napoleon
