"""Integrate a controller's economic cost along the true plant."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from procmpc import _dompc
from procmpc._checks import Array, Indices
from procmpc.control._problem import Problem
from procmpc.plants._dynamics import Dynamics, dynamics_of

_CACHE: WeakKeyDictionary[Problem, WeakKeyDictionary[Any, Dynamics]] = WeakKeyDictionary()


class Meter:
    """Steps a plant as its `Dynamics` does, with one more state that adds up the cost.

    Parameters
    ----------
    model : do_mpc.model.Model
        The plant.
    problem : Problem
        The controller's problem, which has an economic cost.
    scored : ndarray
        Where the controller's states, inputs and algebraic variables are among the plant's signals.

    Attributes
    ----------
    total : float
        The cost since `begin`.
    """

    def __init__(self, model: Any, problem: Problem, scored: Indices) -> None:
        self._problem, self._plant = problem, dynamics_of(model)
        built = _CACHE.setdefault(problem, WeakKeyDictionary())
        if model not in built:
            more = {"procmpc_believed": len(problem.model.parameters) + 1}  # Never empty.
            built[model] = Dynamics(_dompc.with_more_parameters(model, more, self._rate(scored)))
        self._metered = built[model]

    def _rate(self, scored: Indices) -> Callable[..., Any]:
        believed, varying, problem = self._problem.model, len(self._plant.tvp), self._problem

        def rate(x: Any, u: Any, z: Any, tvp: Any, p: Any) -> Any:
            signals = self._plant.values(x, u, z, ca.vertcat(tvp[:varying, 0], p))
            point = ca.vertcat(signals[scored.tolist(), 0], tvp[varying:-1, 0])
            sizes = map(len, (believed.x, believed.u, believed.z, believed.tvp, believed.p))
            cost = problem.economic_cost(*ca.vertsplit(point, np.cumsum([0, *sizes]).tolist()))
            return cost * (problem.dt if self._plant.discrete else 1)

        return rate

    def begin(self, time: float) -> None:
        """Start a sample, with the controller's values for the parameters in its cost."""
        self.total, self._believed = 0.0, np.append(self._problem.now(time), 0.0)

    def step(self, x: Array, u: Array, z: Array, q: Array, span: float) -> tuple[Array, Array]:
        """Return the state and the algebraic variables after holding the input."""
        q = np.insert(q, len(self._plant.tvp), self._believed)
        z = self._metered.algebraic(np.append(x, 0.0), u, z, q)
        # A sum that starts from its own size spares the integrator the search for one.
        rate = self._metered.evaluate(self._metered.rhs, np.append(x, 0.0), u, z, q)[-1]
        start = 2 * rate * span if np.isfinite(rate) else 0.0
        end, z = self._metered.step(np.append(x, start), u, z, q, span)
        self.total += end[-1] - start
        return end[:-1], z
