"""Build an `NMPC` again, on its model with state and output disturbances added.

The state disturbance is added to the right-hand side. The output disturbance is added to each
measurement, and to every signal that is the same as that measurement. Where that is a state or an
algebraic variable, the new model's variable stands for the sum, and its equations subtract the
disturbance again. So every cost, bound and constraint sees the corrected value.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from procmpc import _dompc
from procmpc._checks import Array
from procmpc._dompc import estimator as adapter
from procmpc._scaling import model_sizes
from procmpc._signals import Schedule
from procmpc.control.nmpc import NMPC
from procmpc.plants._dynamics import Dynamics, dynamics_of
from procmpc.plants.plant import Plant


def sensors_of(names: Dynamics, function: Any, point: tuple[Array, ...]) -> Array:
    """Return the matrix that picks, for each entry of a function, a measurement that equals it.

    Expressions can be written in many ways, so they are compared at some points near `point`.
    """
    rng, same = np.random.default_rng(0), np.ones((function.numel_out(0), len(names.y)), dtype=bool)
    sizes = np.split(model_sizes(names, point, np.inf).values, np.cumsum(list(map(len, point[:2]))))
    sizes.append(np.where(point[3] == 0, 1e-3, np.abs(point[3])))  # Any change of a zero will do.
    for _ in range(3):
        near = [
            v + 1e-3 * s * rng.uniform(0.1, 1, len(v)) for v, s in zip(point, sizes, strict=True)
        ]
        values, y = (f(*near).full().ravel() for f in (function, names.measurements))
        same &= np.isclose(values[:, None], y, rtol=1e-12, atol=0)
    return (same & (same.cumsum(axis=1) == 1)).astype(float)


class Corrected:
    """A twin of a controller, whose disturbances and estimated parameters can be imposed.

    Attributes
    ----------
    nmpc : NMPC
        The twin.
    dynamics : Dynamics
        Its model. The parameters end with the state disturbances, if any, and the output ones.
    sensors : ndarray
        For each of the model's signals, a row that picks the measurement that equals it.
    """

    def __init__(self, original: NMPC, point: tuple[Array, ...], *, in_states: bool) -> None:
        self._original = original._problem
        model, names = self._original.words.model, self._original.words.dynamics
        n_x, n_u, n_z = len(names.x), len(names.u), len(names.z)
        self.sensors = sensors = sensors_of(names, names.values, point)
        into_x, into_z, into_aux = (
            ca.sparsify(ca.DM(matrix))
            for matrix in (
                sensors[:n_x],
                sensors[n_x + n_u : n_x + n_u + n_z],
                sensors_of(names, names.expressions, point),
            )
        )
        more = {"procmpc_state": n_x * in_states, "procmpc_output": len(names.y)}
        more = {name: size for name, size in more.items() if size}

        def equations(x: Any, u: Any, z: Any, q: Any, added: list[Any]) -> list[Any]:
            offset = added[-1]
            inner = x - into_x @ offset, u, z - into_z @ offset, q
            rhs = names.rhs(*inner) + (added[0] if in_states else 0)
            y = names.measurements(*inner) + offset
            aux = (1 - ca.sum2(into_aux)) * names.expressions(x, u, z, q) + into_aux @ y
            return [rhs + into_x @ offset * names.discrete, names.residual(*inner), aux, y]

        twin = adapter.rewritten(model, more, equations)
        self.dynamics, self._zeros = dynamics_of(twin), dict.fromkeys(more, 0.0)
        old, new = _dompc.symbols(model), _dompc.symbols(twin)
        new[-1] = new[-1][: model.n_p, 0]
        arguments = {name: _moved(v, old, new) for name, v in original._arguments.items()}
        if isinstance(plant := original._arguments["model"], Plant):
            twin = replace(plant, model=twin, parameters={**plant.parameters, **self._zeros})
        arguments.update(model=twin, parameters={**(arguments["parameters"] or {}), **self._zeros})
        self.nmpc = NMPC(**arguments)
        self._seen: tuple[Any, ...] = (None,) * 3
        self._watch: _dompc.BoundsWatch | None = None
        self.follow()

    def follow(self) -> None:
        """Take over those of the original's values and bounds that have changed."""
        old, new = self._original, self.nmpc._problem
        old.refresh()
        now = old.setpoints, old.scheduled, old.scenarios
        setpoints, scheduled, scenarios = (a is not b for a, b in zip(now, self._seen, strict=True))
        self._seen = now
        if setpoints:
            new.setpoints = old.setpoints
        if scheduled:
            new.scheduled = Schedule(self.dynamics.parameters, self._zeros, "", old.scheduled)
        if scenarios:
            new.scenarios[:, : old.scenarios.shape[1]] = old.scenarios
        if self._watch is None or self._watch.changed():
            adapter.copy_bounds(old.mpc, new.mpc)
            new.take_bounds()
            self._watch = _dompc.BoundsWatch(old.mpc)

    def places(self, parameters: Array) -> tuple[Array, Array]:
        """Return where some parameters are in the NLP's, and which of them stands at each place."""
        layout, varying = self.nmpc._problem.layout, len(self.dynamics.tvp)
        places = [layout.tvp[:, i] if i < varying else layout.p[:, i - varying] for i in parameters]
        return np.concatenate(places), np.repeat(np.arange(len(places)), list(map(len, places)))


def _moved(value: Any, old: list[Any], new: list[Any]) -> Any:
    """Return an argument with every expression in it written in other symbols."""
    if isinstance(value, ca.SX | ca.MX):
        used = [i for i, symbol in enumerate(old) if symbol.numel()]
        return ca.substitute([value], [old[i] for i in used], [new[i] for i in used])[0]
    if isinstance(value, Mapping):
        return {name: _moved(entry, old, new) for name, entry in value.items()}
    return value
