"""A model with its noises, and the two halves of a Kalman step on it."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import linalg

from procmpc import _checks
from procmpc._checks import Array, Mask
from procmpc._compiled import Compiled
from procmpc._kinks import kinks_at
from procmpc._linalg import correlation, eliminated, is_covariance
from procmpc._scaling import model_sizes
from procmpc._signals import Schedule, Signals
from procmpc.errors import SolveError
from procmpc.plants._dynamics import dynamics_of
from procmpc.plants.plant import Plant


class Belief(NamedTuple):
    """What is known at one sample."""

    s: Array  # The states, then the estimated parameters.
    z: Array  # A guess at the algebraic variables.
    q: Array  # The known values of all the parameters.
    covariance: Array | None  # None where it is not wanted.


class Filter:
    """The arguments that every estimator shares, checked. It keeps no estimate.

    Attributes
    ----------
    unknowns : Signals
        The states, then the estimated parameters.
    estimated : ndarray
        Where those parameters are among the model's.
    process, measurement : ndarray
        The covariances of the jump in the unknowns at each sample, and of the measurement noise.
    """

    def __init__(
        self,
        model: Any,
        *,
        dt: float,
        process_covariance: Any,
        measurement_covariance: Any,
        initial_covariance: Any,
        estimate: Any,
        drift: Any,
        parameters: Any,
        x0: Any,
        u0: Any,
        z0: Any,
    ) -> None:
        self.plant = plant = model if isinstance(model, Plant) else None
        self.model = plant.model if plant else model
        self.names = names = dynamics_of(self.model)
        self.dt = _checks.positive(dt, "dt")
        if plant:
            plant._check_step(self.dt)
        nominal = Schedule(names.parameters, plant.parameters, "parameters") if plant else None
        given = _checks.mapping(parameters, "parameters")
        self.parameters = Schedule(names.parameters, given, "parameters", nominal)

        if not isinstance(estimate, Mapping | None):
            raise TypeError("estimate must give each parameter's variance, as in {'k0': 30**2}.")
        places = {name: names.parameters.find(name, "estimate")[0] for name in estimate or {}}
        self.estimated = np.concatenate([np.zeros(0, np.intp), *places.values()])
        if len(set(self.estimated)) < len(self.estimated):
            raise ValueError("estimate names one parameter twice, as a whole and by element.")
        if not places and drift is not None:
            raise ValueError("drift applies to estimated parameters: name them in estimate.")
        uncertain = Signals((name, len(where)) for name, where in places.items())
        self.unknowns = names.x + uncertain
        doubt = uncertain.spread(estimate, "estimate", 0.0, or_zero=False)
        wander = uncertain.vector(drift, "drift", doubt / 100)
        _checks.nonnegative(wander, uncertain.names, "drift")

        jump = _covariance(process_covariance, names.x, "process_covariance", partial=True)
        first = jump
        if initial_covariance is not None:
            first = _covariance(initial_covariance, names.x, "initial_covariance")
        self.process = linalg.block_diag(jump, np.diag(wander))
        self._initial = linalg.block_diag(first, np.diag(doubt))
        self.measurement = _covariance(measurement_covariance, names.y, "measurement_covariance")
        if not np.linalg.eigvalsh(correlation(self.measurement)[1]).min() > 1e-12:
            raise ValueError(
                "measurement_covariance must be positive definite: give even an exact sensor a "
                "small variance."
            )

        if x0 is None and plant is None:
            raise ValueError("The estimator needs somewhere to start: give x0.")
        self.x0 = names.x.vector(x0, "x0", plant.x0 if plant else None)
        self.u0 = names.u.vector(u0, "u0", plant.u0 if plant else np.zeros(len(names.u)))
        self.z0 = names.z.vector(z0, "z0", plant.z0 if plant else np.zeros(len(names.z)))

    def start(self, x0: Any = None) -> Belief:
        """Return what is believed before the first measurement."""
        q = self.parameters.at(0.0)
        s = np.concatenate([self.names.x.vector(x0, "x0", self.x0), q[self.estimated]])
        return Belief(s, self.z0, q, self._initial)

    def point(self, belief: Belief, u: Array) -> tuple[Array, Array, Array, Array]:
        """Return the model's arguments, with algebraic variables that fit the others."""
        n, q = len(self.names.x), belief.q.copy()
        q[self.estimated] = belief.s[n:]
        return belief.s[:n], u, self.names.algebraic(belief.s[:n], u, belief.z, q), q

    def measure(self, belief: Belief, u: Array) -> Array:
        """Return the measurements that a belief predicts."""
        point = self.point(belief, u)
        y = self.names.evaluate(self.names.measurements, *point)
        return self._finite(y, self.names.y.names, "value of the measurement", point)

    def _equations(self, *point: Any) -> Any:
        names = self.names
        return ca.vertcat(*(f(*point) for f in (names.rhs, names.measurements, names.residual)))

    def _secants(self, belief: Belief, u: Array) -> Array:
        """Return slopes over one deviation, for where a kink leaves no derivative."""
        (x, _, z, q), n, size = self.point(belief, u), len(self.names.x), len(self.unknowns)
        sizes = model_sizes(self.names, (x, u, z, q), self.dt).values
        steps = np.append(correlation(self.process)[0], 1e-3 * sizes[n + len(u) :])
        steps[:n] = np.where(steps[:n] > 0, steps[:n], 1e-3 * sizes[:n])
        steps[n:size] = correlation(self._initial)[0][n:]
        values = []
        for moved in np.append(belief.s, z) + np.vstack([0 * steps, np.diag(steps)]):
            q[self.estimated] = moved[n:size]
            values.append(self._equations(moved[:n], u, moved[size:], q).full().ravel())
        return (np.array(values[1:]) - values[0]).T / steps

    def _finite(self, values: Array, rows: tuple[str, ...], what: str, point: Any) -> Array:
        bad = ~np.isfinite(values).reshape(len(rows), -1).all(axis=1)
        if bad.any():
            raise SolveError(
                f"The {what} {rows[bad.argmax()]} is not finite: the estimate has left the range "
                "in which the model is defined. An MHE with bounds can keep it inside."
                + kinks_at(self.names, self._equations, point),
                "Invalid_Number_Detected",
                culprit=rows[bad.argmax()],
            )
        return values

    @cached_property
    def _jacobian(self) -> Compiled:
        names = self.names
        x, u, z, q = symbols = names.symbols
        whole = ca.jacobian(self._equations(*symbols), ca.vertcat(x, z, q))
        n, m = len(names.x), len(names.x) + len(names.z)
        columns = [*range(n), *(m + self.estimated).tolist(), *range(n, m)]
        function = ca.Function("slopes", [x, u, z, q], [whole[:, columns]])
        inputs = function.mx_in()
        return Compiled(inputs, function(*inputs))

    def slopes(self, belief: Belief, u: Array) -> tuple[Array, Array]:
        """Return the derivatives by the unknowns of their rates or successors, and of ``y``."""
        names, jacobian, size = self.names, self._jacobian, len(self.unknowns)
        n, rows = len(names.x), (names.x.names + names.y.names + names.alg.names)
        full = np.zeros((len(rows), size + len(names.z)))
        full[jacobian.rows, jacobian.columns] = jacobian(*self.point(belief, u))
        if not np.isfinite(full).all():
            full = np.where(np.isfinite(full), full, self._secants(belief, u))
            self._finite(full, rows, "derivative of the equation of", self.point(belief, u))
        try:
            full = eliminated(full, len(names.z))
        except SolveError:  # At zero flow, dp = flow |flow| has no slope by the flow.
            full[:, size:] = self._secants(belief, u)[:, size:]
            full = eliminated(full, len(names.z))
        rates = np.eye(size) * names.discrete
        rates[:n] = full[:n]
        return rates, full[n:]

    def predict(self, belief: Belief, u: Array, q: Array, alpha: float = 1.0) -> Belief:
        """Carry a belief over one sample, to where the known parameters are `q`."""
        x, z = self.names.step(*self.point(belief, u), self.dt)
        after = belief._replace(s=np.concatenate([x, belief.s[len(x) :]]), z=z)
        if belief.covariance is None:
            return after._replace(q=q)
        A = self.slopes(belief, u)[0]
        with np.errstate(all="ignore"):
            if not self.names.discrete:  # Exact if linear, and otherwise of second order in dt.
                A = linalg.expm((A + self.slopes(after, u)[0]) * (self.dt / 2))
            covariance = alpha**2 * A @ belief.covariance @ A.T + self.process
        if not np.isfinite(covariance).all():
            name = self.unknowns.names[np.isfinite(covariance.diagonal()).argmin()]
            raise SolveError(
                f"The variance of {name} has grown without limit: the measurements do not reveal "
                "it. Measure more, or lower alpha.",
                "Covariance_Diverged",
                culprit=name,
            )
        return after._replace(q=q, covariance=covariance)

    def gain(self, belief: Belief, u: Array, present: Mask) -> tuple[Array, Array]:
        """Return the Kalman gain, zero for what is missing, and the covariance that it leaves."""
        P, gain = belief.covariance, np.zeros((len(belief.s), len(present)))
        assert P is not None
        C, R = self.slopes(belief, u)[1][present], self.measurement[present][:, present]
        deviation, innovations = correlation(C @ P @ C.T + R)
        gain[:, present] = K = (
            np.linalg.solve(innovations, C @ P / deviation[:, None]).T / deviation
        )
        rest = np.eye(len(P)) - K @ C
        P = rest @ P @ rest.T + K @ R @ K.T  # Joseph's form stays positive under rounding.
        return gain, (P + P.T) / 2


def _covariance(value: Any, signals: Signals, what: str, *, partial: bool = False) -> Array:
    """Return a matrix from a variance, one for each signal, or the matrix itself."""
    size, named = len(signals), isinstance(value, Mapping) or hasattr(value, "to_frame")
    if named or (matrix := _checks.floats(value, what)).shape != (size, size):
        variances = signals.vector(value, what, np.zeros(size) if partial else None)
        return np.diag(_checks.nonnegative(variances, signals.names, what))
    _checks.nonnegative(matrix.diagonal(), signals.names, what)
    if not is_covariance(matrix):
        raise ValueError(f"{what} must be symmetric, with no negative eigenvalue.")
    return (matrix + matrix.T) / 2
