"""Connect a controller to a plant by the names of their signals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from procmpc import _checks
from procmpc._checks import Array, Indices
from procmpc._signals import Schedule, Signals
from procmpc.control._controller import Controller
from procmpc.plants._dynamics import dynamics_of
from procmpc.plants.plant import Plant
from procmpc.simulation._meter import Meter
from procmpc.simulation._process import Process


def _positions(names: Sequence[str], among: Signals) -> Indices | None:
    if not all(name in among.names for name in names):
        return None
    return np.array([among.where[name][0] for name in names], dtype=np.intp)


class Wiring:
    """What passes between one controller and one plant, and the defaults that they supply.

    Parameters
    ----------
    controller : Controller
        The controller.
    plant : Plant or do_mpc.model.Model
        The plant.
    dt : float or None
        The sample time that the user gave.
    estimated : bool
        Whether an estimator stands between the two.
    """

    biased = Signals(())

    def __init__(self, controller: Controller, plant: Any, dt: Any, *, estimated: bool) -> None:
        self._controller, self._problem = controller, controller._problem
        self._plant = plant if isinstance(plant, Plant) else None
        self.model = model = dynamics_of(plant.model if self._plant else plant)
        believed = self._problem.model if self._problem else model
        self.sensors = model.y if estimated else model.x
        self.states, self._inputs = believed.x, believed.u
        self.tracked = self._problem.tracked if self._problem else Signals(())
        self.dt = self._sample_time(dt)

        if sorted(believed.u.names) != sorted(model.u.names):
            raise ValueError(
                f"The controller's inputs ({_checks.listing(believed.u.names)}) are not the "
                f"plant's ({_checks.listing(model.u.names)})."
            )
        self._to_plant = _positions(model.u.names, believed.u)
        self._to_inputs = _positions(believed.u.names, model.u)
        self.to_states = _positions(believed.x.names, model.x)
        if self.to_states is None and not estimated:
            raise ValueError(
                f"The controller's states ({_checks.listing(believed.x.names)}) are not among the "
                f"plant's ({_checks.listing(model.x.names)}). Give an estimator that maps them."
            )
        self._scored = _positions((believed.x + believed.u + believed.z).names, model.signals)
        self._meter = None
        if self._problem and self._problem.economic_cost and self._scored is not None:
            self._meter = Meter(plant.model if self._plant else plant, self._problem, self._scored)

    def _sample_time(self, dt: Any) -> float:
        stated = {
            "dt": None if dt is None else _checks.positive(dt, "dt"),
            "the controller": self._problem.dt if self._problem else None,
            "the discrete plant": self._plant.dt if self._plant and self.model.discrete else None,
        }
        given = {who: value for who, value in stated.items() if value is not None}
        if not given:
            fallback = 1.0 if self.model.discrete else getattr(self._plant, "dt", None)
            if fallback is None:
                raise ValueError("This controller has no sample time of its own: give dt.")
            return fallback
        if not np.isclose(min(given.values()), max(given.values()), atol=0):
            each = ", ".join(f"{value:g} from {who}" for who, value in given.items())
            raise ValueError(f"The sample times differ: {each}.")
        return next(iter(given.values()))

    def process(self, disturbances: dict[str, Any], x0: Any, u0: Any, delay: float) -> Process:
        """Reset the controller, and return the plant at its start."""
        parameters = self._parameters(disturbances)
        return Process(self.model, parameters, self._start(x0, u0), self.dt, delay, self._meter)

    def _parameters(self, disturbances: dict[str, Any]) -> Schedule:
        """Return the plant's parameters over time."""
        signals, problem = self.model.parameters, self._problem
        if self._plant:
            nominal = dict(self._plant.parameters)
        elif problem:
            own = problem.model.parameters

            def believed(name: str) -> Any:
                return lambda t: problem.now(t)[own.where[name]]

            nominal = {name: believed(name) for name in signals.sizes if name in own}
        else:
            nominal = {}
        under = Schedule(signals, nominal, "parameters", partial=True)
        return Schedule(signals, disturbances, "disturbances", under)

    def _start(self, x0: Any, u0: Any) -> tuple[Array, Array, Array]:
        """Reset the controller, and return the plant's starting state, input and guess."""
        model, plant, controller = self.model, self._plant, self._controller
        x = plant.x0 if plant else None
        if x is None and controller._x0 is not None and self.states.names == model.x.names:
            x = controller._x0
        if x is None and x0 is None:
            raise ValueError("The starting state is not known: give x0.")
        x = model.x.vector(x0, "x0", x)
        guess = None if self.to_states is None else x[self.to_states]
        if self._problem:
            controller.reset(guess)
            u = controller._u_prev[self._to_plant]
        else:
            u = plant.u0 if plant else np.zeros(len(model.u))
        if u0 is not None or not self._problem:
            u = model.u.vector(u0, "u0", u)
            controller.reset(guess, u[self._to_inputs])
        if plant:
            return x, u, plant.z0
        same = self._problem and self._problem.model.z.names == model.z.names
        return x, u, controller._z0 if same else np.zeros(len(model.z))

    def check_input(self, u: Any, time: float) -> Array:
        """Return the controller's answer as a checked vector in the plant's order."""
        return _checks.vector(u, self._inputs.names, f"The input at t = {time:g}")[self._to_plant]

    def score(self, time: float, signals: Array) -> tuple[Array, float]:
        """Return the set points, and the controller's cost of the sample that has just run."""
        problem, n_x, n_u = self._problem, len(self.states), len(self._inputs)
        if problem is None:
            return np.zeros(0), np.nan
        q, varying = problem.now(time), len(problem.model.tvp)
        aims = q[varying - len(self.tracked) : varying]
        if self._scored is None:
            return aims, np.nan
        x, u, z = np.split(signals[self._scored], [n_x, n_x + n_u])
        return aims, problem.cost_of_stage(x, u, z, q) + (self._meter.total if self._meter else 0.0)

    def bounds(self) -> dict[str, tuple[float, float]]:
        """Return the controller's bounds, or the plant's for a controller that has none."""
        if self._problem:
            return self._problem.named_bounds()
        bounds: dict[str, tuple[float, float]] = {}
        for name, pair in self._plant.bounds.items() if self._plant else ():
            names = self.model.signals.find(name, "bounds")[1]
            lower, upper = (side.tolist() for side in _checks.interval(pair, names, "bounds"))
            bounds.update(zip(names, zip(lower, upper, strict=True), strict=True))
        return bounds

    def units(self) -> dict[str, str]:
        """Return the plant's units, with those of a vector given for each element."""
        signals, units = self.model.signals + self.model.parameters, {}
        for name, unit in self._plant.units.items() if self._plant else ():
            names = signals.find(name, "units")[1] if name in signals else [name]
            units.update(dict.fromkeys(names, unit))
        return units
