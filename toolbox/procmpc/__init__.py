"""Optimisation-based process control: the toolbox under the procmpc book.

Importing the package is silent and quick, because each name is loaded when it is first used.
``from procmpc import do_mpc`` gives do-mpc without its import warnings.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from procmpc import plants
    from procmpc.control.nmpc import NMPC
    from procmpc.errors import SolveError
    from procmpc.plants.plant import Plant
    from procmpc.sensitivity.advanced_step import AdvancedStepMPC
    from procmpc.sensitivity.parametric import ParametricNLP
    from procmpc.simulation.loop import simulate
    from procmpc.simulation.result import Result

__version__ = "0.1.0"
__all__ = [
    "NMPC",
    "AdvancedStepMPC",
    "ParametricNLP",
    "Plant",
    "Result",
    "SolveError",
    "plants",
    "simulate",
]

_HOMES = {
    "AdvancedStepMPC": "sensitivity.advanced_step",
    "NMPC": "control.nmpc",
    "ParametricNLP": "sensitivity.parametric",
    "Plant": "plants.plant",
    "Result": "simulation.result",
    "SolveError": "errors",
    "do_mpc": "_dompc",
    "simulate": "simulation.loop",
}
_SUBPACKAGES = ("plants", "views")


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"procmpc.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'procmpc' has no attribute {name!r}")
    return getattr(import_module(f"procmpc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_SUBPACKAGES])
