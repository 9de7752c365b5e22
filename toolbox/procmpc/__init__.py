"""Optimisation-based process control: the toolbox under the procmpc book.

Importing the package is silent and quick, because each name is loaded when it is first used.
``from procmpc import do_mpc`` gives do-mpc without its import warnings.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from procmpc import plants
    from procmpc.cascade.behaviour import classify
    from procmpc.cascade.controller import Cascade
    from procmpc.cascade.linear_mpc import LinearMPC
    from procmpc.cascade.models import StateSpace, TransferMatrix
    from procmpc.cascade.steady_state import closed_loop_steady_state
    from procmpc.cascade.studies import mismatch_map, rank_structures
    from procmpc.cascade.target import TargetLP
    from procmpc.control.cycle import optimal_cycle
    from procmpc.control.decrease import value_decrease
    from procmpc.control.feasible import feasible_starts
    from procmpc.control.nmpc import NMPC
    from procmpc.control.optimality import optimality
    from procmpc.control.region import stability_region
    from procmpc.control.steady import optimal_steady_state
    from procmpc.data.fit import fit_step_test
    from procmpc.data.forecast import forecast_prices
    from procmpc.data.prices import read_prices
    from procmpc.data.step_test import read_step_test
    from procmpc.data.target_sheet import read_target_lp
    from procmpc.errors import SolveError
    from procmpc.estimation.ekf import EKF
    from procmpc.estimation.mhe import MHE
    from procmpc.estimation.offset_free import OffsetFree
    from procmpc.plants.plant import Plant
    from procmpc.sensitivity.advanced_step import AdvancedStepMPC
    from procmpc.sensitivity.advanced_step_mhe import AdvancedStepMHE
    from procmpc.sensitivity.parametric import ParametricNLP
    from procmpc.simulation.loop import simulate
    from procmpc.simulation.result import Result
    from procmpc.simulation.sweep import sweep
    from procmpc.structure.comparison import compare_inputs
    from procmpc.structure.degrees import relative_degrees
    from procmpc.structure.graph import influence_graph
    from procmpc.structure.selection import select_inputs
    from procmpc.structure.sensitivity import dynamic_sensitivities, steady_state_sensitivities

__version__ = "0.1.0"
__all__ = [
    "EKF",
    "MHE",
    "NMPC",
    "AdvancedStepMHE",
    "AdvancedStepMPC",
    "Cascade",
    "LinearMPC",
    "OffsetFree",
    "ParametricNLP",
    "Plant",
    "Result",
    "SolveError",
    "StateSpace",
    "TargetLP",
    "TransferMatrix",
    "classify",
    "closed_loop_steady_state",
    "compare_inputs",
    "dynamic_sensitivities",
    "feasible_starts",
    "fit_step_test",
    "forecast_prices",
    "influence_graph",
    "mismatch_map",
    "optimal_cycle",
    "optimal_steady_state",
    "optimality",
    "plants",
    "rank_structures",
    "read_prices",
    "read_step_test",
    "read_target_lp",
    "relative_degrees",
    "select_inputs",
    "simulate",
    "stability_region",
    "steady_state_sensitivities",
    "sweep",
    "value_decrease",
]

_HOMES = {
    "AdvancedStepMHE": "sensitivity.advanced_step_mhe",
    "AdvancedStepMPC": "sensitivity.advanced_step",
    "Cascade": "cascade.controller",
    "EKF": "estimation.ekf",
    "LinearMPC": "cascade.linear_mpc",
    "MHE": "estimation.mhe",
    "NMPC": "control.nmpc",
    "OffsetFree": "estimation.offset_free",
    "ParametricNLP": "sensitivity.parametric",
    "Plant": "plants.plant",
    "Result": "simulation.result",
    "SolveError": "errors",
    "StateSpace": "cascade.models",
    "TargetLP": "cascade.target",
    "TransferMatrix": "cascade.models",
    "classify": "cascade.behaviour",
    "closed_loop_steady_state": "cascade.steady_state",
    "compare_inputs": "structure.comparison",
    "do_mpc": "_dompc",
    "forecast_prices": "data.forecast",
    "dynamic_sensitivities": "structure.sensitivity",
    "feasible_starts": "control.feasible",
    "influence_graph": "structure.graph",
    "mismatch_map": "cascade.studies",
    "optimal_cycle": "control.cycle",
    "optimal_steady_state": "control.steady",
    "optimality": "control.optimality",
    "rank_structures": "cascade.studies",
    "read_prices": "data.prices",
    "read_step_test": "data.step_test",
    "read_target_lp": "data.target_sheet",
    "relative_degrees": "structure.degrees",
    "select_inputs": "structure.selection",
    "fit_step_test": "data.fit",
    "simulate": "simulation.loop",
    "stability_region": "control.region",
    "steady_state_sensitivities": "structure.sensitivity",
    "sweep": "simulation.sweep",
    "value_decrease": "control.decrease",
}
_SUBPACKAGES = ("plants", "studies", "views")


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"procmpc.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'procmpc' has no attribute {name!r}")
    return getattr(import_module(f"procmpc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted([*_HOMES, *_SUBPACKAGES])
