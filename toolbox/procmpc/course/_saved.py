"""The form in which a notebook is saved, and what it must not hold."""

from __future__ import annotations

import copy
import hashlib
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import nbformat

_WIDGET = "application/vnd.jupyter.widget-view+json"
_METADATA = {
    "kernelspec": {"display_name": "Python 3 (ipykernel)", "language": "python", "name": "python3"},
    "language_info": {"name": "python", "pygments_lexer": "ipython3"},
}
_UNREPEATABLE = {
    "a warning": r"^.*:\d+: \w*Warning: |^CasADi - .*WARNING",
    "a timing": r"^(CPU times|Wall time): | per loop \(mean |^Total (CPU )?sec\w* in IPOPT",
    "a memory address": r" at 0x[0-9a-fA-F]{6,}",
}


def cleaned(notebook: Any) -> Any:
    """Return a copy that has pictures for widgets, and nothing of this run or this machine."""
    notebook = copy.deepcopy(notebook)
    notebook.metadata = nbformat.from_dict(_METADATA)
    notebook.nbformat_minor = 5
    seen: Counter[str] = Counter()
    for cell in notebook.cells:
        digest = hashlib.sha256(cell.source.encode()).hexdigest()[:8]
        cell.id = f"{digest}-{seen[digest]}" if seen[digest] else digest
        seen[digest] += 1
        cell.metadata = nbformat.from_dict(_lasting(cell.metadata))
        if cell.cell_type == "code":
            cell.outputs = _outputs(cell.outputs)
    return notebook


def faults(notebook: Any, folder: Path) -> list[str]:
    """Describe each output that is unfit to save, for a notebook that ran in a folder."""
    patterns = {**_UNREPEATABLE, "a local path": _local_paths(folder)}
    return [
        f"cell {number} shows {fault}"
        for number, cell in enumerate(notebook.cells, 1)
        for output in cell.get("outputs", [])
        for fault in _faults(output, patterns)
    ]


def _lasting(metadata: Any) -> dict[str, Any]:
    kept = {key: metadata[key] for key in ("tags", "raw_mimetype") if metadata.get(key)}
    if metadata.get("jupyter", {}).get("source_hidden"):
        kept["jupyter"] = {"source_hidden": True}
    return kept


def _outputs(outputs: list[Any]) -> list[Any]:
    kept: list[Any] = []
    for output in outputs:
        if output.output_type == "stream" and kept and kept[-1].get("name") == output.name:
            kept[-1].text += output.text  # where a stream is cut depends on timing
        elif "data" not in output:
            kept.append(output)
        elif output.data.pop(_WIDGET, None) and "image/png" in output.data:
            # A viewer shows one form of each output, so a panel's caption needs its own. nbval
            # pools a cell's outputs by type and sees no difference.
            kept += [
                nbformat.v4.new_output("display_data", {kind: output.data[kind]})
                for kind in ("image/png", "text/plain")
                if kind in output.data
            ]
        elif output.data:  # a finished progress bar leaves an empty output
            kept.append(output)
    return kept


def _faults(output: Any, patterns: dict[str, str]) -> Iterator[str]:
    if output.output_type == "error":
        yield f"an error: {output.ename}: {output.evalue}"
    elif output.get("name") == "stderr":
        yield f"a warning or other output on stderr: {output.text.strip()[:300]}"
    elif failure := output.get("metadata", {}).get("procmpc", {}).get("error"):
        yield f"an error in its panel: {failure}"
    else:
        texts = [text for kind, text in output.get("data", {}).items() if kind.startswith("text/")]
        text = "\n".join([output.get("text", ""), *texts])
        for fault, pattern in patterns.items():
            if match := re.search(f"(?:{pattern}).*", text, re.MULTILINE):
                yield f"{fault}: {match[0].strip()[:300]}"


def _local_paths(folder: Path) -> str:
    package = Path(__file__).resolve().parents[1]
    places = [folder.resolve(), folder.resolve().parent, package.parents[1], Path.home()]
    places += map(Path, (sys.prefix, sys.base_prefix, tempfile.gettempdir()))
    names = [re.escape(str(place)) + r"(?!\w)" for place in places if place != place.parent]
    names += [r"/(home|Users)/\w", r"[A-Z]:[\\/]+Users[\\/]"]
    return rf"(?<![\w.)])({'|'.join(names)})|[\\/]site-packages[\\/]"
