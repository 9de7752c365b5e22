"""A linear plant in the closed loop. Its outputs stand where a nonlinear plant's states do."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from procmpc import _checks
from procmpc._checks import Array
from procmpc._signals import Schedule, Signals
from procmpc.cascade._foreign import Matched, as_linear
from procmpc.cascade._sampled import Sampled
from procmpc.cascade.linear_mpc import LinearMPC
from procmpc.control._controller import Controller
from procmpc.errors import SolveError

_ENDLESS = 1e100  # Beyond any signal in any unit, and its square is still a number.


class _Names(NamedTuple):
    x: Signals
    u: Signals
    signals: Signals
    parameters: Signals


class LinearProcess:
    """The true linear plant during a run; the counterpart of `Process`."""

    def __init__(
        self, model: Sampled, disturbances: Schedule | None, u0: Array, dt: float, far: Array
    ) -> None:
        self._model, self._disturbances, self._dt, self._far = model, disturbances, dt, far
        self._state, self.u, self._time = model.rest(u0), u0, 0.0
        self._drift = np.zeros(model.C.shape[0])
        self._read()

    def _read(self) -> None:
        self.x, self._q = self._model.C @ self._state + self._drift, np.zeros(0)
        if self._disturbances is not None:
            added = self._disturbances.at(self._time)
            self._q = added[~np.isnan(added)]
            self.x = self.x + np.nan_to_num(added)

    def begin(self, time: float) -> None:
        """Note the disturbances of the sample that starts now."""
        self._time, self.q = time, self._q

    def measure(self) -> Array:
        """Return the outputs."""
        return self.x

    def signals(self, u: Array) -> Array:
        """Return the outputs and the inputs."""
        return np.concatenate((self.x, u))

    def advance(self, u: Array, slip: Array, kick: Array) -> None:
        """Run for a sample with the input off by `slip`, and shift the outputs by `kick`."""
        self._state = self._model.A @ self._state + self._model.B @ (u + slip)
        self.u, self._time, self._drift = u, self._time + self._dt, self._drift + kick
        self._read()
        if not (np.abs(self.x) < self._far).all():
            raise SolveError("The plant's outputs have grown without bound.", "unstable")


class LinearWiring:
    """What passes between a controller and a linear plant; the counterpart of `Wiring`."""

    to_states = slice(None)

    def __init__(self, controller: Controller, plant: Any, dt: Any) -> None:
        self._controller = controller
        mpc: Any = getattr(controller, "mpc", controller)
        self._mpc = mpc if isinstance(mpc, LinearMPC) else None
        if controller._problem is not None:
            raise TypeError(
                "This controller feeds back the states of a do-mpc model, so the plant must be a "
                f"Plant or a do-mpc model, not {type(plant).__name__}."
            )
        dt = None if dt is None else _checks.positive(dt, "dt")
        if self._mpc and dt and not np.isclose(dt, mpc.dt, atol=0):
            raise ValueError(
                f"The sample times differ: {dt:g} from dt, {mpc.dt:g} from the controller."
            )
        dt = mpc.dt if self._mpc else dt
        plant = as_linear(plant, "plant", dt)
        if not (dt or plant.dt):
            raise ValueError("This controller has no sample time of its own: give dt.")
        self.dt, self._named = dt or plant.dt, mpc.model if self._mpc else plant
        self._plant = Matched(plant, self._named, self.dt)
        y = self.sensors = self.states = Signals((name, 1) for name in self._named.outputs)
        u = Signals((name, 1) for name in self._named.inputs)
        self.model = _Names(y, u, y + u, Signals(()))
        self.biased = y if self._mpc else Signals(())
        self._aimed = np.full(len(y + u), self._mpc is not None)
        if self._mpc is controller:  # A cascade has a target for everything.
            self._aimed = np.append(mpc._tuning.output_weight, mpc._tuning.input_weight) > 0
        self.tracked = Signals(((y + u).names[i], 1) for i in np.flatnonzero(self._aimed))

    def process(
        self, disturbances: dict[str, Any], x0: Any, u0: Any, delay: float
    ) -> LinearProcess:
        """Reset the controller, and return the plant at rest."""
        if x0 is not None:
            raise ValueError("A linear plant starts at rest: give u0 or disturbances, not x0.")
        y, u = self.model.x, self.model.u
        added = Schedule(y, dict.fromkeys(_known(disturbances, y), 0), "", partial=True)
        added = Schedule(y, disturbances, "disturbances", added, partial=True)
        names = Signals((f"{name} disturbance", 1) for name in y.names if name in disturbances)
        self.model = self.model._replace(parameters=names)
        start = u.vector(u0, "u0", np.zeros(len(u)))
        if start.any() and self._plant.plant._growth == 0:
            raise ValueError("The plant integrates, so it can start at rest only with u0 = 0.")
        self._controller.reset(None, start)
        sampled = self._plant.sample(delay)
        far = np.full(len(y), _ENDLESS)
        if self._mpc:  # This far beyond its limits, they are lost in the rounding.
            program = self._mpc._program
            moved = program.proportions[len(u) :] > 0
            far[moved] = np.minimum(1e15 * program.room * program.y_unit[moved], _ENDLESS)
        return LinearProcess(sampled, added if disturbances else None, start, self.dt, far)

    def check_input(self, u: Any, time: float) -> Array:
        """Return the controller's answer as a checked vector."""
        return self.model.u.reading(u, f"The input at t = {time:g}")

    def score(self, time: float, signals: Array) -> tuple[Array, float]:
        """Return the targets, and the MPC's tracking cost at the plant's true signals."""
        if self._mpc is None:
            return np.zeros(0), np.nan
        aims, tuning = np.concatenate(self._mpc._used), self._mpc._tuning
        weights = np.concatenate((tuning.output_weight, tuning.input_weight))
        return aims[self._aimed], float((signals - aims) ** 2 @ weights)

    def bounds(self) -> dict[str, tuple[float, float]]:
        """Return the MPC's limits."""
        if self._mpc is None:
            return {}
        t = self._mpc._tuning
        lower, upper = np.append(t.y_min, t.u_min).tolist(), np.append(t.y_max, t.u_max).tolist()
        return dict(zip(self.model.signals.names, zip(lower, upper, strict=True), strict=True))

    def units(self) -> dict[str, str]:
        """Return the units that the model or the plant states."""
        return self._named.units | self._plant.plant.units


def _known(names: dict[str, Any], outputs: Signals) -> list[str]:
    return [_checks.known(name, outputs.names, "disturbances") for name in names]
