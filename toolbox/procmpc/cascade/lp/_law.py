"""The affine law of one active set, and the polyhedron of parameters on which it is optimal."""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from procmpc._checks import Array, Indices
from procmpc.cascade.lp._problem import ACCEPTED, TOLERANCE, Problem, Quadratic


class Walls(NamedTuple):
    """A law holds while ``matrix @ parameters >= 0``. Each row belongs to a limit of a signal."""

    matrix: Array
    signal: Indices
    side: Array


class Law:
    """Signals and prices as affine functions of the parameters.

    Attributes
    ----------
    state : array
        Where each signal stands.
    held : array of int
        The signals that are kept at a limit. Their rows are linearly independent.
    signals : array
        The signals in the user's units, as a matrix on the parameters.
    price : array
        The scaled multipliers: a vector for an LP, and a matrix on the parameters for a QP.
    low, high : array
        The scaled interval in which each signal must stay.
    tied : bool
        Whether a limit can be left at no cost.
    sound : bool
        Whether it meets those optimality conditions that do not depend on the parameters: the held
        signals are at their limits, the prices balance the costs, and an LP's have the right signs.
    """

    def __init__(
        self, problem: Problem, state: Array, held: Indices, x: Array, price: Array, box: Array
    ) -> None:
        self.problem, self.state, self.held, self.price = problem, state, held, price
        self.low, self.high = box[0], box[1]
        self.tied = False
        self.forces: tuple[Array, Array, Array] | None = None  # Multipliers, and their intervals.
        scaled = problem.rows @ x + problem.shift
        # A slope that is only the rounding error of a sum is exactly zero.
        size, missed = np.abs(x).max(axis=0), scaled[held]
        scaled[np.abs(scaled) <= 1e-14 * size] = 0
        scaled[held] = 0
        scaled[held, 0] = _resting(problem, state, held)
        self.sound = bool(
            (np.abs(missed - scaled[held]) <= ACCEPTED * (size + problem.per_parameter)).all()
        )
        self.signals = scaled * problem.scale[:, None] + 0.0
        self.signals.flags.writeable = False
        self._floor, self._ceiling = self.low.copy(), self.high.copy()
        self._floor[held], self._ceiling[held] = -np.inf, np.inf

    def margin(self, values: Array, parameters: Array) -> float:
        """Return how far inside its region a solution lies: zero on a wall, negative outside."""
        if not self.sound:
            return -np.inf
        scaled = values / self.problem.scale
        margin = np.minimum(scaled - self._floor, self._ceiling - scaled).min()
        if self.forces is not None and len(self.held):
            matrix, least, most = self.forces
            force = matrix @ parameters
            margin = min(margin, (force - least).min(), (most - force).min())
        return float(margin)

    @cached_property
    def walls(self) -> Walls:
        """The inequalities that `margin` tests."""
        problem, every = self.problem, np.arange(len(self.state))
        scaled = self.signals / problem.scale[:, None]
        blocks = [
            (scaled, self._floor, 1, every, np.where(self.low == problem.low, -1, 1)),
            (scaled, self._ceiling, -1, every, np.where(self.high == problem.high, 1, -1)),
        ]
        if self.forces is not None:
            matrix, least, most = self.forces
            sides = self.state[self.held]
            blocks += [(matrix, least, 1, self.held, sides), (matrix, most, -1, self.held, sides)]
        parts = []
        for matrix, bound, sign, signal, side in blocks:
            real = np.isfinite(bound)
            rows = matrix[real]
            rows[:, 0] -= bound[real]
            parts.append((sign * rows, signal[real], side[real]))
        return Walls(*map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def active(self) -> tuple[str, ...]:
        """The names of the limits that are held."""
        return tuple(self.problem.limit(i, self.state[i]) for i in self.held.tolist())

    @cached_property
    def violated(self) -> tuple[str, ...]:
        """The names of the soft limits that are given up."""
        beyond = np.flatnonzero(np.abs(self.state) == 2) if self.problem.soft.any() else ()
        return tuple(self.problem.limit(i, self.state[i]) for i in map(int, beyond))


def vertex(problem: Problem, state: Array, nonbasic: Array) -> Law:
    """Return the law of a basis of the LP. An unlimited input outside the basis rests at zero."""
    basis = nonbasic.nonzero()[0]
    inverse = np.linalg.inv(problem.rows[basis])
    box = problem.intervals(state)
    price = np.where(nonbasic, 0.0, box[2])
    price[basis] = -(problem.cost + price @ problem.rows) @ inverse
    right = -problem.shift[basis]
    limited = state[basis] != 0
    right[limited, 0] = box[0, basis[limited]]
    law = Law(problem, state, basis[limited], inverse @ right, price, box)
    spare, zero = np.minimum(price - box[2], box[3] - price)[basis].min(), negligible(price)
    slope = problem.cost + price @ problem.rows
    law.tied = bool(spare <= zero)
    law.sound &= bool(max(-spare, math.sqrt(slope @ slope)) <= zero * ACCEPTED / TOLERANCE)
    return law


def stationary(
    problem: Problem, objective: Quadratic, state: Array, held: Indices
) -> tuple[Array, Array]:
    """Minimise a quadratic with some signals held; return x and their multipliers as matrices."""
    rows, m = problem.rows[held], problem.m
    right = -problem.shift[held]
    right[:, 0] = _resting(problem, state, held)
    kkt = np.block([[objective.hessian, rows.T], [rows, np.zeros((len(held), len(held)))]])
    solution = np.linalg.solve(kkt, np.vstack([-objective.gradient, right]))
    return solution[:m], solution[m:]


def negligible(price: Array) -> float:
    """Return the size below which a price is zero, allowing for rounding beside large ones."""
    return TOLERANCE + 1e-13 * float(np.abs(price).max(initial=0))


def _resting(problem: Problem, state: Array, held: Indices) -> Array:
    return np.where(state > 0, problem.high, problem.low)[held]
