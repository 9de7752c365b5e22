"""A Lyapunov function, its controller, and the region in which the two are known to work."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from procmpc import _checks
from procmpc._checks import Array, Mask
from procmpc._records import Frozen
from procmpc._signals import Signals
from procmpc.control import _terms
from procmpc.control._sampling import largest_level
from procmpc.control._vocabulary import Vocabulary
from procmpc.errors import SolveError
from procmpc.plants.plant import Plant


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StabilityRegion(Frozen):
    """The states with ``V(x) ≤ level``, in which a control law makes V fall.

    It is also that law, so it can be given to `simulate` as a controller.

    Attributes
    ----------
    x, u : ndarray
        The steady state at its centre.
    level : float
        The value of V on its boundary.
    P : ndarray
        Half the Hessian of V at the centre. The default V is ``(x - x_s)' P (x - x_s)``.
    states, inputs : tuple of str
        The names.
    """

    x: Array
    u: Array
    level: float
    P: Array
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    _value: Any = field(repr=False)
    _law: Any = field(repr=False)
    _change: Any = field(repr=False)  # Of V, from the state and the model's right-hand side.
    _input_bounds: tuple[Array, Array] = field(repr=False)

    def value(self, x: ArrayLike) -> Any:
        """Return V at a state, or at each state along the last axis of an array."""
        if isinstance(x, Mapping) or np.shape(x) in ((), self.x.shape, (len(self.x), 1)):
            return float(self._value(self._state(x)))
        points = _checks.floats(x, "x")
        if points.shape[-1] != len(self.x):
            raise ValueError(f"x needs {len(self.x)} values a row, but has shape {points.shape}.")
        return _rows(self._value, points.reshape(-1, len(self.x))).reshape(points.shape[:-1])

    def make_step(self, x: ArrayLike) -> Array:
        """Return the law's input for a state, as a column."""
        return self._law(self._state(x)).full()

    def _state(self, x: Any) -> Array:
        return Signals((name, 1) for name in self.states).reading(x, "The state")

    def __repr__(self) -> str:
        """Give the level and the centre."""
        centre = [f"{name} = {x:.4g}" for name, x in zip(self.states, self.x, strict=True)]
        return f"StabilityRegion(V ≤ {self.level:.4g} around {_checks.listing(centre, 6)})"


def stability_region(
    plant: Plant,
    *,
    x: ArrayLike | None = None,
    u: ArrayLike | None = None,
    weights: Mapping[str, ArrayLike] | None = None,
    function: Any = None,
    law: Any = None,
    bounds: Mapping[str, Any] | None = None,
    level: float | None = None,
    rays: int = 200,
    seed: int = 0,
) -> StabilityRegion:
    """Estimate the largest level set of a Lyapunov function in which a bounded law makes it fall.

    The estimate comes from sampling the nonlinear model, so it is no proof. A continuous model is
    tested under the law applied continuously: it must be sampled fast enough for that to hold.

    Parameters
    ----------
    plant : Plant
        The process. The law is clipped to its input bounds, and the region stays within the others.
    x, u : array_like or dict, optional
        A steady state. The default is the plant's `x0` and `u0`.
    weights : dict, optional
        By state and input, the weights of the LQR that supplies the default function and law. Each
        defaults to one over the square of that signal's scaling.
    function : expression, optional
        Your own Lyapunov function of the model's states, which is zero at the steady state.
    law : expression, optional
        Your own control law: a column with a row for each input.
    bounds : dict, optional
        In place of the plant's. Give those of the controller, and equal ones for a fixed input.
    level : float, optional
        A level to confirm, in place of the largest.
    rays, seed : int
        How many directions each round of sampling tries, and their seed.

    Returns
    -------
    StabilityRegion

    Raises
    ------
    ValueError
        If the point is not a steady state, it cannot be stabilised, or there is no such region.
    """
    if not isinstance(plant, Plant):
        raise TypeError(f"plant must be a Plant, not {type(plant).__name__}.")
    words = Vocabulary(plant.model)
    model, state = words.dynamics, words.symbols[0]
    x_s, u_s = model.x.vector(x, "x", plant.x0), model.u.vector(u, "u", plant.u0)
    limits = _terms.read_constraints(
        words, _terms.inherited(plant, "bounds", bounds).items(), None, None, plant.scaling
    )
    n, m = len(x_s), len(x_s) + len(u_s)
    A, B = plant.linearise(x_s, u_s)
    drift = np.abs(plant.rhs(x_s, u_s) - model.discrete * x_s)
    size = limits.sizes(model, plant._point(x_s, u_s), np.inf)[:m]
    drift /= np.abs(np.hstack([A, B])) @ (np.abs([*x_s, *u_s]) + size) + 1e-300
    if drift.max() > 1e-6:  # As a share of the terms of its equation.
        raise ValueError(
            f"This is not a steady state: {model.x.names[drift.argmax()]} is changing. Take x and "
            "u from the plant's steady_state, or from optimal_steady_state."
        )
    if weights is not None and function is not None and law is not None:
        raise ValueError("weights shape the default function and law, and you have given both.")
    if function is None or law is None:
        both = model.x + model.u
        diagonal = both.vector(
            _checks.mapping(weights, "weights"), "weights", limits.scale[:m] ** -2
        )
        diagonal = _checks.nonnegative(diagonal, both.names, "weights", or_zero=False)
        B = B * (limits.lower < limits.upper)[n:m]
        P, K = _lqr(A, B, diagonal, size, discrete=model.discrete)
        function = ca.bilin(P, state - x_s, state - x_s) if function is None else function
        law = u_s - ca.DM(K) @ (state - x_s) if law is None else law
    function = words.cost(function, "function")
    law = words.expression(ca.vertcat(*law) if isinstance(law, list | tuple) else law, "law")
    if law.numel() != len(u_s):
        raise ValueError(f"law needs a row for each of {_checks.listing(model.u.names)}.")
    if words.depends(ca.vertcat(function, law), ca.vertcat(*words.symbols[1:])).any():
        raise ValueError("function and law may depend on the states only.")

    V = ca.Function("V", [state], [function])
    P = ca.Function("P", [state], [ca.hessian(function, state)[0] / 2])(x_s).full()
    if not (abs(float(V(x_s))) < 1e-9 * (size[:n] @ np.abs(P) @ size[:n]) and _positive(P)):
        raise ValueError("function must be zero at the steady state, and curve upwards from it.")
    rhs = type(state).sym("rhs", n)
    change = V(rhs) - function if model.discrete else ca.jtimes(function, state, rhs)
    region = StabilityRegion(
        x=x_s,
        u=u_s,
        level=np.inf,
        P=P,
        states=model.x.names,
        inputs=model.u.names,
        _value=V,
        _law=ca.Function(
            "law", [state], [ca.fmin(ca.fmax(law, limits.lower[n:m]), limits.upper[n:m])]
        ),
        _change=ca.Function("change", [state, rhs], [change]),
        _input_bounds=(limits.lower[n:m], limits.upper[n:m]),
    )
    found = _sampled_level(plant, region, limits, size[:n], _checks.count(rays, "rays"), seed)
    if found == 0:
        raise ValueError(
            "There is no region: however near the steady state, V fails to fall under the law or "
            "a bound is broken. An unstable steady state must lie strictly inside its bounds."
        )
    if level is not None and _checks.positive(level, "level") > found:
        raise ValueError(f"level is {level:g}, but the law is only found to work to {found:.4g}.")
    return replace(region, level=found if level is None else float(level))


def _lqr(A: Array, B: Array, weights: Array, size: Array, *, discrete: bool) -> tuple[Array, Array]:
    """Return the cost matrix P and the gain K of the regulator ``u = -K x``."""
    (x, u), scaled = np.split(size, [len(A)]), weights * size**2
    Q, R = map(np.diag, np.split(scaled / scaled.max(), [len(A)]))
    A, B = A * x / x[:, None], B * u / x[:, None]
    rate = 1.0 if discrete else np.abs(np.hstack([A, B])).max() or 1.0
    A, B = A / rate, B / rate
    try:
        P = (linalg.solve_discrete_are if discrete else linalg.solve_continuous_are)(A, B, Q, R)
    except (linalg.LinAlgError, ValueError):
        raise ValueError(
            "The linearised model cannot be stabilised: it has an unstable or integrating mode "
            "that no input reaches."
        ) from None
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A) if discrete else np.linalg.solve(R, B.T @ P)
    return P * scaled.max() / rate / np.outer(x, x), u[:, None] * K / x


def _positive(matrix: Array) -> bool:
    return bool(np.isfinite(matrix).all() and linalg.lapack.dpotrf(matrix)[1] == 0)


def _rows(function: Any, *tables: Array) -> Array:
    """Evaluate a CasADi function for each row of its arguments."""
    return function.map(len(tables[0]))(*(table.T for table in tables)).full().T


def _sampled_level(
    plant: Plant,
    region: StabilityRegion,
    limits: _terms.Constraints,
    size: Array,
    rays: int,
    seed: int,
) -> float:
    model = plant._dynamics
    _, _, z_s, q = plant._point(region.x, region.u)

    def passes(x: Array) -> Mask:
        u, z = _rows(region._law, x), np.full((len(x), len(z_s)), np.nan)
        for i in range(len(x) * bool(len(z_s))):
            with contextlib.suppress(SolveError):
                z[i] = model.algebraic(x[i], u[i], z_s, q)
        point = x, u, z, np.tile(q, (len(x), 1))
        signals = _rows(model.values, *point)
        within = ~((signals < limits.lower) | (signals > limits.upper)).any(axis=1)
        return within & (_rows(region._change, x, _rows(model.rhs, *point))[:, 0] < 0)

    axes = np.linalg.inv(np.linalg.cholesky(region.P)).T
    axes /= (np.linalg.norm(axes, axis=1) / size).max()

    def search(zoom: float) -> float:
        return largest_level(
            lambda x: _rows(region._value, x)[:, 0],
            passes,
            region.x,
            zoom * axes,
            rays=rays,
            seed=seed,
        )

    # The walk covers seven decades, and the boundary may lie outside them.
    found = search(1)
    return search(1e-6) if found == 0 else search(1e6) if np.isinf(found) else found
