"""A button that brings the reader's own step test into a notebook."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import ipywidgets
import pandas as pd

from procmpc import _checks, _html
from procmpc._settings import guarded
from procmpc.data.step_test import read_step_test
from procmpc.views._screen import TickBoxes
from procmpc.views.fits import draw_log
from procmpc.views.view import Picture


@guarded("Make another with LogUpload(..., {name}=...).")
class LogUpload:
    """An upload button, a plot of the log, and tick boxes for its inputs and outputs.

    Parameters
    ----------
    path : path
        The log that is shown until another is uploaded.
    inputs, outputs : sequence of str
        Its columns that are ticked at first.
    **options
        Passed to `read_step_test`, for an uploaded file too.

    Attributes
    ----------
    button : ipywidgets.FileUpload
        The button.
    error : Exception or None
        Why the latest file could not be read.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        *,
        inputs: Sequence[str] = (),
        outputs: Sequence[str] = (),
        **options: Any,
    ) -> None:
        self._options = options
        self.button = ipywidgets.FileUpload(accept=".csv,.tsv,.txt,.dat,.log,.xlsx,.xlsm")
        self.button.observe(self._uploaded, "value")
        self._words = ipywidgets.HTML(layout={"flex": "1 1 0"})
        self._image = ipywidgets.Image(format="png", layout={"max_width": "900px"})
        self._choices = ipywidgets.VBox()
        top = ipywidgets.HBox([self.button, self._words], layout={"align_items": "center"})
        self._box = ipywidgets.VBox([top, self._choices, self._image]).add_class("procmpc-upload")
        self._load(Path(path).name, path, inputs, outputs)

    @property
    def log(self) -> pd.DataFrame:
        """The latest log. After a file that could not be read there is none, and this raises."""
        if self.error is not None:
            raise ValueError(f"{self._name} could not be read. {self.error}")
        return self._log

    @property
    def inputs(self) -> list[str]:
        """The columns that are ticked as inputs."""
        return self._ticked(0, "input")

    @property
    def outputs(self) -> list[str]:
        """The columns that are ticked as outputs."""
        return self._ticked(1, "output")

    def _ticked(self, row: int, what: str) -> list[str]:
        names = _checks.listing(list(self.log))
        if not self._choices.children[row].value:
            raise ValueError(f"Tick at least one {what} among {names}.")
        return list(self._choices.children[row].value)

    def _uploaded(self, _change: Any) -> None:
        for file in self.button.value:
            self._load(file["name"], file["content"], (), ())

    def _load(self, name: str, source: Any, inputs: Sequence[str], outputs: Sequence[str]) -> None:
        self._name, self._png, self._choices.children = name, b"", []
        self.error: Exception | None = None
        try:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", UserWarning)
                self._log = log = read_step_test(source, **self._options)
                notes = [str(warning.message) for warning in caught]
                self._png = draw_log(log).png
        except Exception as error:  # JupyterLab would hide it in the log console.
            self.error, self._lines = error, [f"{name} could not be read. {error}"]
        else:
            span = log.index[-1] - log.index[0]
            self._lines = [f"{name}: {len(log):,} rows over {span:,.0f} s.", *notes]
            if ignored := log.attrs["ignored"]:
                self._lines.append(
                    f"Left out, as they hold no numbers: {_checks.listing(ignored)}."
                )
            self._choices.children = [
                TickBoxes(what, list(log), tuple(_checks.known(n, list(log), what) for n in names))
                for what, names in (("Inputs", inputs), ("Outputs", outputs))
            ]
        self._words.value = _html.verbatim(_html.paragraphs(*self._lines))
        self._image.value = self._png
        self._image.layout.display = None if self._png else "none"

    def __repr__(self) -> str:
        return "\n".join(self._lines)

    def _repr_mimebundle_(self, **_: Any) -> dict[str, Any]:
        """Offer the widgets, with a picture for where no kernel is running."""
        still = Picture(self._png, repr(self))._repr_mimebundle_() if self._png else {}
        return {**self._box._repr_mimebundle_(), **still, "text/plain": repr(self)}
