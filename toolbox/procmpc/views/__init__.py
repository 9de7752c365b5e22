"""The book's figures and its slider panel."""

from procmpc.views.controls import Choice, Slider, Ticks
from procmpc.views.panel import Panel
from procmpc.views.runs import Runs
from procmpc.views.style import COLORS, styled
from procmpc.views.view import View, picture

__all__ = ["COLORS", "Choice", "Panel", "Runs", "Slider", "Ticks", "View", "picture", "styled"]
