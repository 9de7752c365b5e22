"""The simulated plant, with its disturbances and the inputs that are still on their way."""

from __future__ import annotations

import math

import numpy as np

from procmpc._checks import Array
from procmpc._signals import Schedule
from procmpc.plants._dynamics import Dynamics
from procmpc.simulation._meter import Meter


class Process:
    """The true plant during a run.

    Parameters
    ----------
    model : Dynamics
        Its equations.
    parameters : Schedule
        Its parameters, which are read at each sample and held until the next.
    start : tuple of ndarray
        The state, the input in force, and a guess at the algebraic variables.
    dt, delay : float
        The sample time, and how long each input takes to arrive.
    meter : Meter, optional
        Steps the plant in place of `model`, and adds up a cost on the way.
    """

    def __init__(
        self,
        model: Dynamics,
        parameters: Schedule,
        start: tuple[Array, Array, Array],
        dt: float,
        delay: float,
        meter: Meter | None = None,
    ) -> None:
        self.model, self._parameters, self._dt = model, parameters, dt
        self._meter = meter
        self.x, self.u, self._z = start
        # These tolerances are shares of a sample, and so have no unit.
        self._samples = math.floor(delay / dt + 1e-9)
        self._fraction = max(round(delay / dt - self._samples, 9), 0.0)
        if model.discrete and self._fraction:
            raise ValueError(
                f"A discrete plant needs a delay in whole samples of {dt:g}, not by {delay:g}."
            )
        self._sent: list[Array] = []

    def begin(self, time: float) -> None:
        """Read the parameters for the sample that starts now."""
        self.q = self._parameters.at(time)
        if self._meter:
            self._meter.begin(time)

    def _point(self, u: Array) -> tuple[Array, Array, Array, Array]:
        self._z = self.model.algebraic(self.x, u, self._z, self.q)
        return self.x, u, self._z, self.q

    def measure(self) -> Array:
        """Return the model's measurements, under the input that is in force."""
        return self.model.evaluate(self.model.measurements, *self._point(self.u))

    def signals(self, u: Array) -> Array:
        """Return every named signal, under some input."""
        return self.model.evaluate(self.model.values, *self._point(u))

    def advance(self, u: Array, slip: Array, kick: Array) -> None:
        """Send an input, run for one sample with it off by `slip`, and add `kick` to the state."""
        self._sent.append(u)
        arriving = self._sent.pop(0) if len(self._sent) > self._samples else self.u
        x, z = self.x, self._z
        for held, share in ((self.u, self._fraction), (arriving, 1 - self._fraction)):
            if share:
                x, z = (self._meter or self.model).step(x, held + slip, z, self.q, share * self._dt)
        self.x, self.u, self._z = np.add(x, kick), arriving, z
