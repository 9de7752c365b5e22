"""Turn estimates into the starting state and the disturbances of a controller's model."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from procmpc._checks import Array
from procmpc._linalg import held
from procmpc.estimation._corrected import Corrected
from procmpc.estimation._filter import Belief, Filter


class Model(NamedTuple):
    """The controller's model at one sample."""

    x: Array  # Without the output disturbance.
    theta: Array  # The estimated parameters.
    push: Array  # The state disturbance, which has no entries if there is none.
    offset: Array  # The output disturbance.


class Expected(NamedTuple):
    """What that model expects at the next sample."""

    model: Model
    z: Array
    per_jump: Array  # The state disturbance that would move the next state by one unit.
    y: Array  # The measurements, without the output disturbance.


class Correction:
    """One way to correct the model. It keeps nothing that changes along a run.

    Parameters
    ----------
    kind : str
        As `OffsetFree` names it.
    printed : bool
        Whether to do as the equations in the literature say.
    smoothing : float
        The share of the old disturbances that is kept.
    twin : Corrected
        The controller.
    kalman : Filter
        The estimator's model.
    """

    def __init__(
        self, kind: str, printed: bool, smoothing: float, twin: Corrected, kalman: Filter
    ) -> None:
        self._kind, self._rate, self._twin, self._filter = kind, 1 - smoothing, twin, kalman
        self._open_loop = kind == "output" and not printed
        self._n = len(kalman.names.x)
        self._into_x = twin.sensors[: self._n]
        own, everything = len(kalman.names.parameters), len(twin.dynamics.parameters)
        self._estimated = kalman.estimated[: 0 if kind == "none" else None]
        self.columns, self._source = twin.places(np.append(self._estimated, range(own, everything)))

    def start(self, s: Array) -> Model:
        """Return the model with no disturbance, at an estimate."""
        n, push = self._n, np.zeros(self._n * (self._kind == "state"))
        return Model(s[:n], s[n : n + len(self._estimated)], push, np.zeros(self._into_x.shape[1]))

    def expect(self, last: Model, z: Array, u: Array, known: Array | None, time: float) -> Expected:
        """Run the model to `time`, under the parameters of the sample before, if there is one."""
        dynamics, kalman, n = self._twin.dynamics, self._filter, self._n
        after = self._twin.nmpc._problem.scheduled.at(time)
        before = (after if known is None else known).copy()
        own = len(kalman.names.parameters)
        before[self._estimated] = after[self._estimated] = last.theta
        before[own : own + len(last.push)] = last.push
        x, per_jump = last.x, np.zeros((len(last.push), n))
        if known is not None:
            x, z = dynamics.step(x, u, z, before, kalman.dt)
            per_jump = np.eye(len(last.push), n)
            if len(last.push) and not dynamics.discrete:
                belief = Belief(np.append(x, last.theta), z, before[:own], None)
                A = kalman.slopes(belief, u)[0][:n, :n]
                per_jump = np.linalg.inv(held(A, np.eye(n), kalman.dt)[1])
        z = dynamics.algebraic(x, u, z, after)
        y = dynamics.evaluate(dynamics.measurements, x, u, z, after)
        return Expected(last._replace(x=x), z, per_jump, y)

    def correct(
        self, expected: Expected, s: Array, residual: Array, y: Array, jump: Array | None = None
    ) -> Model:
        """Return the model that fits an estimate, or a `jump` from the estimator's window."""
        old, x, rate = expected.model, s[: self._n], self._rate
        if self._kind == "none":
            return old._replace(x=x)
        if self._open_loop:
            x, residual = old.x, y - expected.y
        push = expected.per_jump.dot(x - old.x if jump is None else jump)
        if jump is None:
            push += old.push
        if math.isnan(sum(residual.tolist())):  # What is not measured says nothing new.
            push = old.push if np.isnan(residual).all() else push
            residual = np.where(np.isnan(residual), old.offset, residual)
        if rate < 1:
            push = old.push + rate * (push - old.push)
            residual = old.offset + rate * (residual - old.offset)
        return Model(x, s[self._n :], push, residual)

    def imposed(self, model: Model) -> tuple[Array, Array]:
        """Return the controller's starting state, and the values of its parameters in `columns`."""
        return model.x + self._into_x.dot(model.offset), np.concatenate(model[1:])[self._source]
