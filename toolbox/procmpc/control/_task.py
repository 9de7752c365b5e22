"""The control problem without its horizon: what terminal conditions are designed from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from procmpc._checks import Array, Indices
from procmpc._scaling import magnitudes, swings
from procmpc.control import _terms
from procmpc.control._vocabulary import Vocabulary
from procmpc.control.steady import OperatingPoint, SteadyProblem
from procmpc.errors import SolveError

_PULL = 1e-6  # Towards the guess, as a share of the cost. It decides among equal steady states.
_OF_STATES = 1e-3  # Their share of that pull. The inputs decide, wherever they have a say.


@dataclass(frozen=True, eq=False, kw_only=True)
class Task:
    """The model, the costs and the limits of an `NMPC`.

    Its functions take ``x, u, z, given``, where `given` is the model's parameters followed by the
    set points.

    Attributes
    ----------
    stage : expression
        The user's stage cost.
    economic : callable or None
        The cost per unit of time, as from `Vocabulary.function`.
    averages : dict
        The limits on averages, by position among the signals.
    guess : ndarray
        Where to look for a steady state, as ``(x, u, z)``.
    has_start : bool
        Whether the user has given that, so that it tells of the sizes.
    """

    words: Vocabulary
    tracking: _terms.Tracking
    stage: Any
    economic: Callable[..., Any] | None
    limits: _terms.Constraints
    averages: dict[int, tuple[float, float]]
    move_weights: Array
    rates: tuple[Array, Array] | None
    dt: float
    horizon: int
    degree: int
    elements: int
    guess: Array
    has_start: bool

    @property
    def sizes(self) -> tuple[int, ...]:
        """The lengths of ``x, u, z, given``."""
        model = self.words.dynamics
        given = len(model.parameters) + len(self.tracking.signals)
        return len(model.x), len(model.u), len(model.z), given

    @cached_property
    def limited(self) -> Indices:
        """The positions in `limits` of everything that has a limit."""
        return np.flatnonzero(np.isfinite(self.limits.lower) | np.isfinite(self.limits.upper))

    @cached_property
    def _costs(self) -> tuple[Any, Any, Any]:
        """Return the set points' symbols, the summed cost, and the integrated one for a sample."""
        tracking, kind = self.tracking, type(self.words.symbols[0])
        setpoints = kind.sym("setpoints", len(tracking.signals))
        summed = self.stage + ca.dot(ca.DM(tracking.weights), (tracking.values - setpoints) ** 2)
        rate = self.economic(*self.words.symbols) if self.economic else kind(0)
        return setpoints, summed, self.dt * rate

    @cached_property
    def at(self) -> Any:
        """The function that gives ``rhs``, ``alg``, ``summed``, ``integrated`` and ``signals``.

        The two costs are for one sample, and the signals are those of `limits`.
        """
        model, (x, u, z, tvp, p) = self.words.dynamics, self.words.symbols
        setpoints, summed, integrated = self._costs
        q = ca.vertcat(tvp, p)
        results = model.rhs(x, u, z, q), model.residual(x, u, z, q), summed, integrated
        return ca.Function(
            "task",
            [x, u, z, ca.vertcat(q, setpoints)],
            [ca.densify(result) for result in (*results, self.limits.values)],
        )

    @property
    def _span(self) -> float:
        return self.horizon * (1 if self.words.dynamics.discrete else self.dt)

    def _point(self, own: Array, given: Array) -> tuple[Array, ...]:
        n_x, n_u, _, _ = self.sizes
        return *np.split(own, [n_x, n_x + n_u]), given[: len(self.words.dynamics.parameters)]

    def typical(self, point: Array, given: Array) -> Array:
        """Return the typical sizes of ``(x, u, z)`` between the start and a point."""
        sizes = np.abs(point)
        for own in [self.guess, point] if self.has_start else [point]:
            sizes = self.limits.sizes(
                self.words.dynamics, self._point(own, given), self._span, sizes
            )
        return np.maximum(sizes, np.abs(point))

    @cached_property
    def _cost_derivatives(self) -> Any:
        x, u, z, tvp, p = self.words.symbols
        (setpoints, summed, integrated), own = self._costs, ca.vertcat(x, u, z)
        hessian, gradient = ca.hessian(summed + integrated, own)
        arguments = [own, ca.vertcat(tvp, p, setpoints)]
        return ca.Function("size", arguments, [gradient, ca.diag(hessian)])

    def strength(self, point: Array, given: Array, size: Array) -> float:
        """Return by how much a sample's cost can change when one variable moves by its size."""
        slope, curvature = (
            magnitudes(d.full().ravel()) for d in self._cost_derivatives(point, given)
        )
        return float((slope * size + curvature * size**2).max()) or 1.0

    def typical_terms(self, given: Array) -> tuple[Array, float]:
        """Return the typical sizes of the signals of `limits`, and of the cost, near the guess."""
        start, (x, u, z, tvp, p) = self.guess.copy(), self.words.symbols
        start[: x.numel()] *= self.has_start
        size = self.typical(start, given)
        terms = self.words.size(self.limits.values, size)
        function = ca.Function("sizes", [ca.vertcat(x, u, z), ca.vertcat(tvp, p)], [terms])
        found = magnitudes(function(start, given[: function.numel_in(1)]).full().ravel())
        signals = np.where(self.limits.declared, self.limits.scale, found)
        return signals, self.strength(start, given, size)

    def bounds(self, input_bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        """Return all the limits, soft or not, with the inputs' present hard bounds."""
        n_x, n_u, _, _ = self.sizes
        sides = np.array([self.limits.lower, self.limits.upper])
        hard = np.isinf(self.limits.penalty[n_x : n_x + n_u]) | np.equal(*input_bounds)
        sides[:, n_x + np.flatnonzero(hard)] = np.array(input_bounds)[:, hard]
        return sides[0], sides[1]

    def _at_rest(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return limits narrowed by the averages, since at rest a signal is its own average."""
        lower, upper = lower.copy(), upper.copy()
        for i, pair in self.averages.items():
            lower[i], upper[i] = np.clip(pair, lower[i], upper[i])
        return lower, upper

    @cached_property
    def _steady(self) -> SteadyProblem:
        x, u, z, _, _ = self.words.symbols
        setpoints, summed, integrated = self._costs
        own, cost = ca.vertcat(x, u, z), summed + integrated
        near, pull = (type(x).sym(name, own.numel()) for name in ("near", "pull"))
        lower, upper = self._at_rest(self.limits.lower, self.limits.upper)
        return SteadyProblem(
            self.words,
            cost + ca.dot(pull, (own - near) ** 2),
            replace(self.limits, lower=lower, upper=upper),
            ca.vertcat(setpoints, near, pull),
        )

    def target(self, given: Array, input_bounds: tuple[Array, Array]) -> OperatingPoint:
        """Return the cheapest steady state; of several, one near the guess."""
        model, problem = self.words.dynamics, self._steady
        signals, near = model.x + model.u + model.z, self.guess.copy()
        setpoints = given[len(model.parameters) :]
        for name, value in zip(self.tracking.signals.names, setpoints, strict=True):
            if name in signals:
                near[signals.where[name]] = value
        inputs = slice(len(model.x), len(model.x) + len(model.u))
        lower, upper = self._at_rest(*self.bounds(input_bounds))
        span = magnitudes(upper - lower)[inputs]
        for turn in range(8):  # Pulling towards the last answer takes the pull's bias away.
            size = self.typical(near, given)
            at, own = self._point(near, given), slice(len(near))
            swing = np.minimum(size, swings(model, at, self._span, lower[own], upper[own]))
            pull = _PULL * self.strength(near, given, swing) * 0.1 ** np.clip(turn - 2, 0, 4)
            size[inputs] = np.where((span > 0) & (span < 2 * size[inputs]), span, size[inputs])
            pulls = pull * _OF_STATES / size**2
            pulls[inputs] /= _OF_STATES
            try:
                point = problem.solve(np.concatenate([given, near, pulls]), near, (lower, upper))
            except SolveError as error:
                message = f"No steady state was found for the terminal conditions. {error}"
                raise SolveError(message, error.status, culprit=error.culprit) from None
            near, before = np.concatenate([point.x, point.u, point.z]), near
            if (np.abs(near - before) / swing).max() < 1e-5:
                break
        return point

    def binding(self, target: OperatingPoint) -> list[int]:
        """Return the positions in `limits` of what holds a steady state back."""
        return [i for i, name in enumerate(self.limits.names) if name in target.prices]


def balancing(gradient: Array, equations: Array, binding: Array, size: Array) -> Array:
    """Return the multipliers of the equations that, with the binding limits, cancel a gradient."""
    rows = np.vstack([equations, binding]) * size
    norms = np.linalg.norm(rows, axis=1) + 1e-300
    multipliers = np.linalg.lstsq(rows.T / norms, -gradient * size, rcond=1e-11)[0] / norms
    return multipliers[: len(equations)]
