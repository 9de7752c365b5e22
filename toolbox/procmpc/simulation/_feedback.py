"""The way from the plant's sensors, through any estimator, to the controller."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from procmpc import _checks
from procmpc._checks import Array, Indices
from procmpc._signals import Schedule, Signals
from procmpc.errors import SolveError
from procmpc.estimation._estimator import Estimator


def estimator_of(controller: Any, estimator: Any) -> Any:
    """Return the estimator of a run: the one given, or the one inside the controller."""
    inside = getattr(controller, "estimator", None)
    if not isinstance(inside, Estimator):
        return estimator
    if estimator is not None:
        raise ValueError("This controller has its own estimator, and takes the measurements.")
    return inside


class Feedback:
    """Measures the plant, loses some measurements, and estimates.

    Parameters
    ----------
    wiring : Wiring or LinearWiring
        The names on both sides.
    controller : Controller
        The controller, which has been reset.
    estimator : object, callable or None
        As `estimator_of` returns it.
    noise, dropout
        As for `simulate`.
    generators : list of numpy.random.Generator
        One for each of those.

    Attributes
    ----------
    estimated, biased : Signals
        The names of the values that `record` returns.
    """

    def __init__(
        self,
        wiring: Any,
        controller: Any,
        estimator: Any,
        noise: Any,
        dropout: Any,
        generators: list[np.random.Generator],
    ) -> None:
        self._wiring, self._controller, self._estimator = wiring, controller, estimator
        self._noise, self._loss = generators
        sensors, self._deviation = wiring.sensors, wiring.sensors.spread(noise, "noise", 0.0)
        if dropout is not None and estimator is None:
            raise ValueError("dropout needs an estimator, to stand in for what is missing.")
        if not isinstance(dropout, Mapping):
            dropout = dict.fromkeys(sensors.sizes, 0.0 if dropout is None else dropout)
        never = Schedule(sensors, dict.fromkeys(sensors.sizes, 0.0), "dropout")
        self._dropout = Schedule(sensors, dropout, "dropout", never)
        self.estimated = Signals(()) if estimator is None else wiring.states
        self.biased = wiring.biased
        self._teller: Any = None  # Whichever of the two has the estimates by name.
        self._inside = estimator is not None and estimator is getattr(controller, "estimator", None)
        if isinstance(estimator, Estimator):
            self._connect(estimator)
        elif estimator is not None:
            self._function = _as_function(estimator)

    def _connect(self, estimator: Estimator) -> None:
        """Match one of procmpc's estimators by name, and reset it."""
        wiring, names = self._wiring, estimator._names
        if not np.isclose(estimator.dt, wiring.dt, atol=0):
            raise ValueError(
                f"The sample times differ: {wiring.dt:g} from the loop, {estimator.dt:g} from the "
                "estimator."
            )
        self._to_y = _among(names.y, wiring.sensors, "estimator's measurements", "plant's")
        self._to_u = _among(names.u, wiring.model.u, "estimator's inputs", "plant's")
        self._to_x = _among(wiring.states, names.x, "controller's states", "estimator's")
        self._teller = self._controller if self._inside else estimator
        self.estimated = Signals((name, 1) for name in self._teller.estimates)
        if self._inside:
            self.biased = names.y
        else:
            estimator.reset()

    def read(self, process: Any, time: float) -> tuple[Array, Array]:
        """Return the measurements, and what the controller is to be given."""
        wiring, estimator = self._wiring, self._estimator
        y = process.x if estimator is None else process.measure()
        y = y + self._deviation * self._noise.standard_normal(len(y))
        if estimator is None:
            return y, y[wiring.to_states]
        chance = self._dropout.at(time)
        if chance.min() < 0 or chance.max() > 1:
            raise ValueError(f"dropout must be from 0 to 1, but at t = {time:g} it is {chance}.")
        y[self._loss.random(len(y)) < chance] = np.nan
        if self._inside:
            return y, y[self._to_y]
        if self._teller:
            return y, estimator.make_step(y[self._to_y], process.u[self._to_u])[self._to_x, 0]
        x = self._function(y, process.u)
        return y, _checks.vector(x, wiring.states.names, f"The estimate at t = {time:g}")

    def record(self, x: Array) -> Any:
        """Return the estimates of the sample, once the controller has answered for `x`."""
        return list(self._teller.estimates.values()) if self._teller else x[: len(self.estimated)]


def _among(some: Signals, others: Signals, what: str, whose: str) -> Indices:
    if not set(some.names) <= set(others.names):
        raise ValueError(
            f"The {what} ({_checks.listing(some.names)}) are not among the {whose} "
            f"({_checks.listing(others.names)})."
        )
    return np.array([others.where[name][0] for name in some.names], dtype=np.intp)


def _as_function(estimator: Any) -> Callable[[Array, Array], Any]:
    """Return an estimator as a function of the measurement and the last input."""
    method = getattr(estimator, "make_step", estimator)
    if not callable(method):
        raise TypeError("estimator must have a make_step method or be a function.")
    arguments = inspect.signature(method).parameters.values()
    positional = [a for a in arguments if a.kind in (a.POSITIONAL_ONLY, a.POSITIONAL_OR_KEYWORD)]
    needed = [a.name for a in positional if a.default is a.empty]
    if len(needed) > 2:
        raise TypeError(
            f"The estimator needs {', '.join(needed)}, and the loop passes only y and u. Wrap it, "
            "as in lambda y, u: ekf.make_step(y, u, Q, R)."
        )

    def estimate(y: Array, u: Array) -> Any:
        x = method(*(y[:, None].copy(), u[:, None].copy())[: max(len(needed), 1)])
        stats = getattr(estimator, "solver_stats", {})
        if not stats.get("success", True):  # do-mpc's MHE returns an estimate whatever happened.
            status = stats["return_status"]
            raise SolveError(f"The estimator's solve failed with status {status}.", status)
        return x

    return estimate
