"""The target problem in the scaled form that the solvers and the sensitivity share.

The inputs and then the outputs are one list of *signals*, ``rows @ x + shift @ bias``, where x is
the scaled input. A *state* says where each signal stands. The *parameters* on which a solution
depends are ``[1, bias, previous]``.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from procmpc._checks import Array

BELOW, AT_MIN, FREE, AT_MAX, ABOVE = -2, -1, 0, 1, 2

# A scaled slack or price this small counts as zero. The solvers work ten times as finely.
TOLERANCE = 1e-9


class Quadratic(NamedTuple):
    """The scaled objective ``x @ hessian @ x / 2 + x @ gradient @ parameters``."""

    hessian: Array
    gradient: Array


class Weights(NamedTuple):
    """The quadratic terms: a weight and a nominal value by signal, and a weight by input move."""

    signal: Array
    nominal: Array
    move: Array


class Problem:
    """Limits, costs and penalties by signal, with their scaled forms.

    Lower-case limits and costs are in the user's units; `low`, `high`, `cost` and `penalty` are
    scaled. A hard limit has an infinite penalty.
    """

    def __init__(
        self,
        names: tuple[str, ...],
        gain: Array,
        limits: tuple[Array, Array],
        costs: Array,
        penalties: Array,
        weights: Weights,
    ) -> None:
        self.p, self.m = p, m = gain.shape
        self.names, self.costs, self.penalties, self.weights = names, costs, penalties, weights
        self.lower, self.upper = limits
        self.width = self.upper - self.lower
        self.fixed = self.width == 0
        self.scale = _scales(gain, self.lower, self.upper)
        self.rows = np.vstack([np.eye(m), gain]) * self.scale[:m] / self.scale[:, None]
        self.shift = np.zeros((m + p, 1 + p + m))
        self.shift[m:, 1 : 1 + p] = np.diag(1 / self.scale[m:])
        self.low, self.high = self.lower / self.scale, self.upper / self.scale

        curvature = 2 * weights.signal * self.scale**2
        moving = 2 * weights.move * self.scale[:m] ** 2
        hessian = self.rows.T * curvature @ self.rows + np.diag(moving)
        sizes = np.abs(self.rows.T) @ np.abs(costs * self.scale)
        self.soft = np.isfinite(penalties)
        fines = (penalties * self.scale)[self.soft]
        self.cost_scale = float(max(sizes.max(), hessian.max()) or fines.max(initial=0) or 1.0)
        self.cost = self.rows.T @ (costs * self.scale) / self.cost_scale
        self.penalty = penalties * self.scale / self.cost_scale

        self.quadratic: Quadratic | None = None
        if weights.signal.any() or weights.move.any():
            _require_curvature(hessian, names)
            offset = self.shift.copy()
            offset[:, 0] -= weights.nominal / self.scale
            gradient = self.rows.T * curvature @ offset + self._pull(moving)
            gradient[:, 0] += self.cost * self.cost_scale
            self.quadratic = Quadratic(hessian / self.cost_scale, gradient / self.cost_scale)

        ranges = np.where(np.isfinite(self.width) & ~self.fixed, self.width, 1.0)[:m]
        metric = (self.scale[:m] / ranges) ** 2
        metric /= metric.max()
        self.distance = Quadratic(np.diag(metric), self._pull(metric))

        # Tables by state + 2: the interval that the signal keeps to, and the one for its price.
        far, none, penalty = np.full(m + p, np.inf), np.zeros(m + p), self.penalty
        either = np.where(self.fixed, penalty, 0.0)
        self._intervals = np.array(
            [
                [-far, self.low, self.low, self.high, self.high],
                [self.low, self.low, self.high, self.high, far],
                [-penalty, -penalty, none, -either, penalty],
                [-penalty, either, none, penalty, penalty],
            ]
        )
        self._each = np.arange(m + p)

    def _pull(self, weight: Array) -> Array:
        """Return the gradient that draws the inputs towards the previous target."""
        return np.hstack([np.zeros((self.m, 1 + self.p)), -np.diag(weight / self.scale[: self.m])])

    def intervals(self, state: Array) -> Array:
        """Return the least and greatest value, then price, that a state allows each signal."""
        return self._intervals[:, state + 2, self._each]

    def limit(self, signal: int, side: float) -> str:
        """Name the upper limit of a signal if `side` is positive, and otherwise the lower."""
        return f"{self.names[signal]} {'max' if side > 0 else 'min'}"


def _scales(gain: Array, lower: Array, upper: Array) -> Array:
    """Return a typical size for each signal, so that tolerances do not depend on the units."""
    m = gain.shape[1]
    # A huge limit usually stands for none, so it sets a scale only if nothing else does.
    modest = _room(*(np.where(np.abs(side) < 1e8, side, np.nan) for side in (lower, upper)))
    inputs = np.ones(m)
    for room in (_room(lower, upper), modest):
        for j, column in enumerate(np.abs(gain.T)):
            felt = (column > 0) & np.isfinite(room[m:])
            reach = np.sort(room[m:][felt] / column[felt])
            size = min(room[j], reach[(len(reach) - 1) // 2] if len(reach) else np.inf)
            inputs[j] = size if np.isfinite(size) else inputs[j]
    outputs = np.abs(gain * inputs).max(axis=1)
    unmoved = np.where(np.isfinite(modest[m:]), modest[m:], 1.0)
    sizes = np.concatenate([inputs, np.where(outputs > 0, outputs, unmoved)])
    return 2.0 ** np.round(np.log2(sizes))  # Powers of two scale without rounding.


def _room(lower: Array, upper: Array) -> Array:
    """Return the distance between two limits or the size of one; infinity if that tells nothing."""
    width = upper - lower
    room = np.where(np.isfinite(width), width, np.fmin(np.abs(lower), np.abs(upper)))
    return np.where(room > 0, room, np.inf)


def _require_curvature(hessian: Array, names: tuple[str, ...]) -> None:
    size = np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), 1.0))
    values, vectors = np.linalg.eigh(hessian / np.outer(size, size))
    if values[0] < 1e-12:
        name = names[np.abs(vectors[:, 0]).argmax()]
        raise ValueError(
            f"The quadratic terms do not curve along a move of {name}, so they do not single out "
            "one target. Give that input a u_weight or a move_weight, however small."
        )
