"""The widgets of a panel and their arrangement on the page."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from html import escape
from typing import Any

import ipywidgets
import traitlets

from procmpc import _html
from procmpc.views.controls import Control

# The picture's height leaves room on a laptop screen for the sliders above and the reading below.
_CSS = """<style>
.procmpc-panel { max-width: 940px; }
.procmpc-panel .widget-html-content { line-height: 1.4 !important; min-width: 0; }
.procmpc-panel .procmpc-control { flex: 0 1 450px; width: auto; min-width: min-content; }
.procmpc-panel .procmpc-control .slider-container { min-width: 110px; }
.procmpc-panel .procmpc-control .widget-label,
.procmpc-panel .procmpc-control .widget-readout {
  flex: none; max-width: none; overflow: visible; white-space: nowrap; text-align: left;
}
.procmpc-panel img {
  align-self: flex-start; max-width: 100%; max-height: max(280px, 100vh - 290px);
  object-fit: contain; object-position: left; margin: 4px 0;
}
.procmpc-panel .procmpc-stale { opacity: 0.3; }
.procmpc-panel .procmpc-words { white-space: pre-wrap; overflow-wrap: anywhere; }
.procmpc-panel .procmpc-error { border-left: 4px solid #D55E00; padding: 2px 8px; }
</style>"""


def _described(text: str) -> dict[str, Any]:
    """Return the options that show a widget's description as it is, and never as mathematics."""
    if not _html.could_be_maths(text):
        return {"description": text}
    markup = f'<span class="{_html.NO_MATHS}">{escape(text)}</span>'
    return {"description": markup, "description_allow_html": True}


class TickBoxes(ipywidgets.HBox):
    """A row of check boxes with one `value`: the names that are ticked."""

    value = traitlets.Tuple()

    def __init__(self, label: str, names: Sequence[str], value: tuple[str, ...]) -> None:
        snug = {"width": "auto", "flex": "none", "margin": "2px 10px 2px 0"}
        self.boxes = {
            name: ipywidgets.Checkbox(name in value, indent=False, layout=snug, **_described(name))
            for name in names
        }
        children = [
            ipywidgets.Label(label, layout=snug, _dom_classes=_html.NO_MATHS.split()),
            *self.boxes.values(),
        ]
        super().__init__(children, value=value, layout={"flex_flow": "row wrap"})
        self.observe(self._show, "value")
        for box in self.boxes.values():
            box.observe(self._clicked, "value")

    def _clicked(self, change: traitlets.Bunch) -> None:
        ticked = {
            name: change.new if box is change.owner else name in self.value
            for name, box in self.boxes.items()
        }
        self.value = tuple(name for name in ticked if ticked[name])

    def _show(self, _change: traitlets.Bunch) -> None:
        for name, box in self.boxes.items():
            box.value = name in self.value


class Screen:
    """A title, sliders, a picture and the words around it. It computes nothing."""

    def __init__(self, title: str, controls: Mapping[str, Control], *, button: bool) -> None:
        self.sliders = {
            name: control._widget(
                **_described(control.label),
                continuous_update=False,
                style={"description_width": "initial"},
            ).add_class("procmpc-control")
            for name, control in controls.items()
        }
        css = _CSS + "".join(_make_room(self.sliders[name], c) for name, c in controls.items())
        heading = ipywidgets.HTML(
            css + _html.verbatim(f"<b>{escape(title)}</b>"), layout={"flex": "1 1 0"}
        )
        self.status = ipywidgets.Label(layout={"width": "7em", "flex": "none"})
        self.reset = ipywidgets.Button(
            description="Reset",
            tooltip="Put every control back to its default",
            layout={"width": "auto", "flex": "none"},
        )
        self.run = ipywidgets.Button(
            description="Run",
            button_style="primary",
            tooltip="Compute for these settings",
            layout={"width": "auto", "flex": "none"},
        )
        self.bar = ipywidgets.FloatProgress(max=1, layout={"width": "9em", "visibility": "hidden"})
        self.error = ipywidgets.HTML()
        self.image = ipywidgets.Image(format="png")
        self.reading = ipywidgets.HTML()
        self.box = ipywidgets.VBox(
            [
                ipywidgets.HBox(
                    [heading, self.status, *[self.bar, self.run] * button, self.reset],
                    layout={"align_items": "center"},
                ),
                ipywidgets.HBox(list(self.sliders.values()), layout={"flex_flow": "row wrap"}),
                self.error,
                self.image,
                self.reading,
            ]
        ).add_class("procmpc-panel")

    def show_busy(self, busy: bool) -> None:
        """Say whether work is under way."""
        self.status.value = "computing…" if busy else ""
        self.bar.value, self.bar.layout.visibility = 0, "visible" if busy else "hidden"

    def show_progress(self, share: float) -> None:
        """Move the bar, in steps that are worth a message to the browser."""
        self.bar.value = round(share * 50) / 50

    def show(self, png: bytes, reading: str, error: str, *, stale: bool) -> None:
        """Show a picture, dimmed if it belongs to other settings, with its reading or error."""
        self.image.value = png
        (self.image.add_class if stale else self.image.remove_class)("procmpc-stale")
        self.reading.value = _html.verbatim(f'<div class="procmpc-words">{escape(reading)}</div>')
        self.error.value = _html.verbatim(
            f'<div class="procmpc-words procmpc-error">{escape(error)}</div>'
        )
        for widget, content in ((self.image, png), (self.reading, reading), (self.error, error)):
            widget.layout.display = None if content else "none"


def _make_room(slider: ipywidgets.DOMWidget, control: Control) -> str:
    """Return CSS that reserves the longest readout, so that a drag does not resize the track."""
    width = max(7, *map(len, getattr(control, "options", [""])))
    slider.add_class(f"procmpc-room-{width}")
    readout = f".procmpc-panel .procmpc-room-{width} .widget-readout"
    return f"<style>{readout} {{ min-width: {width}ch; }}</style>"
