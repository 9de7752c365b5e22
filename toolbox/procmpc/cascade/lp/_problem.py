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

# A scaled slack or price this small counts as zero. The solvers work ten times as finely. Like
# every other tolerance in this package, it is a share of the problem's own sizes and has no unit.
TOLERANCE = 1e-9
ACCEPTED = 1e-6  # The largest residual of the optimality conditions.
_MISFIT = 1e4  # A scale may be this many times too large or too small for a solution.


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
    scaled. A hard limit has an infinite penalty. The `span` of a signal is the distance between
    its limits or, without two, a typical move. Its `scale` is judged from the limits too, unless
    the inputs' and the outputs' `sizes` are given.
    """

    def __init__(
        self,
        names: tuple[str, ...],
        gain: Array,
        limits: tuple[Array, Array],
        costs: Array,
        penalties: Array,
        weights: Weights,
        sizes: Array | None = None,
    ) -> None:
        self.p, self.m = p, m = gain.shape
        self.names, self.costs, self.penalties, self.weights = names, costs, penalties, weights
        self.lower, self.upper = limits
        self.width = self.upper - self.lower
        self.fixed = self.width == 0
        self.gain, self.soft = gain, np.isfinite(penalties)
        typical = self.typical(np.zeros(m + p))
        self.span = np.where(np.isfinite(self.width) & ~self.fixed, self.width, typical)
        # Powers of two scale without rounding.
        self.scale = 2.0 ** np.round(np.log2(typical if sizes is None else sizes))
        self.rows = np.vstack([np.eye(m), gain]) * self.scale[:m] / self.scale[:, None]
        self.shift = np.zeros((m + p, 1 + p + m))
        self.shift[m:, 1 : 1 + p] = np.diag(1 / self.scale[m:])
        self.per_parameter = np.concatenate([[1.0], 1 / self.scale[m:], 1 / self.scale[:m]])
        self.low, self.high = self.lower / self.scale, self.upper / self.scale

        curvature = 2 * weights.signal * self.scale**2
        moving = 2 * weights.move * self.scale[:m] ** 2
        hessian = self.rows.T * curvature @ self.rows + np.diag(moving)
        slopes = np.abs(self.rows.T) @ np.abs(costs * self.scale)
        fines = (penalties * self.scale)[self.soft]
        self.cost_scale = float(max(slopes.max(), hessian.max()) or fines.max(initial=0) or 1.0)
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

        metric = (self.scale / self.span)[:m] ** 2
        metric = (metric / metric.max()).clip(TOLERANCE)  # DAQP takes much less for zero.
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

    def _worth(self) -> tuple[Array, Array]:
        """Return the sizes of the objective's slope and curvature along each input."""
        effect = np.abs(np.vstack([np.eye(self.m), self.gain]))
        slope = np.abs(self.costs) @ effect
        curvature = self.weights.signal @ effect**2 + self.weights.move
        fines = self.penalties[self.soft] @ effect[self.soft]
        return np.where((slope > 0) | (curvature > 0), slope, fines), curvature

    def _costing(self, inputs: Array) -> Array:
        """Return the move of each input that is worth as much as the dearest of these moves."""
        slope, curvature = self._worth()
        most = np.maximum(slope * inputs, curvature * inputs**2).max()
        with np.errstate(divide="ignore", invalid="ignore"):
            moves = np.minimum(most / slope, np.sqrt(most / curvature))
        return np.where(np.isfinite(moves), moves, 0.0)

    def typical(self, seen: Array) -> Array:
        """Return a typical move of each signal, which changes in proportion to its units.

        Ranges come first, since an offset leaves them alone, and the gains carry them to the other
        signals. A group that they do not reach takes its proportions from the gains, and its size
        from its lone limits and nominal values, or from its costs, or else from the values `seen`.
        """
        m, gain = self.m, np.abs(self.gain)
        ranges = np.where(np.isfinite(self.width), self.width, 0.0)
        reach = _reach(gain, ranges[m:])
        both = (reach > 0) & (ranges[:m] > 0)
        inputs = _spread(gain, np.where(both, np.minimum(reach, ranges[:m]), reach + ranges[:m]))
        nominal = self.weights.nominal * (self.weights.signal > 0)
        stated = np.abs([self.lower, self.upper, nominal])
        stated = np.where(np.isfinite(stated), stated, 0.0).max(axis=0)
        groups, left = [], inputs == 0
        while left.any():
            group = _spread(gain, np.eye(m)[left.argmax()])
            sizes = np.append(group, (gain * group).max(axis=1))
            sizes[sizes == 0] = np.inf
            inputs = inputs + group * (stated / sizes).max()
            groups.append((group, (seen / sizes).max()))
            left &= group == 0
        for group, size in sorted(groups, key=lambda each: each[1] == 0):
            least = self._costing(inputs)[group > 0] / group[group > 0]
            inputs = np.maximum(inputs, group * (least[least > 0].min() if least.any() else 0.0))
            if not inputs[group > 0].any():  # If nothing tells the size now, `fitted` will later.
                inputs = inputs + group * (size or 1.0)
        outputs = (gain * inputs).max(axis=1)
        unmoved = np.select([ranges > 0, stated > 0, seen > 0], [ranges, stated, seen], 1.0)[m:]
        return np.append(inputs, np.where(outputs > 0, outputs, unmoved))

    def fitted(self, u: Array, parameters: Array) -> Problem | None:
        """Return this problem with scales that suit a solution, or None if the present ones do.

        The limits can mislead: 1e9 may stand for none, and a limit of zero has no size.
        """
        m, gain, bias = self.m, np.abs(self.gain), np.abs(parameters[1 : 1 + self.p])
        u = np.abs(u)
        y = np.maximum((gain * u).max(axis=1), bias)
        felt = y[:, None] / np.where(gain > 0, gain, np.inf)  # Moves that match each output.
        most = np.maximum(felt.max(axis=0), u)
        least = np.maximum(np.where(felt > 0, felt, most).min(axis=0), u)
        most = np.maximum(most, self._costing(most))
        # A value can be mostly offset, so it never overrules a range.
        least = np.where(np.isfinite(self.width[:m]), 0.0, least / 1e2)
        scale = self.scale[:m]
        inputs = np.where((most > 0) & (most * _MISFIT < scale), most, scale)
        inputs = np.where(least > _MISFIT * scale, least, inputs)
        outputs = (gain * inputs).max(axis=1)
        unmoved = np.where((y > 0) & (y * _MISFIT < self.scale[m:]), y, self.scale[m:])
        if (inputs == scale).all() and (unmoved == self.scale[m:])[outputs == 0].all():
            return None
        sizes = np.append(inputs, np.where(outputs > 0, outputs, unmoved))
        limits = self.lower, self.upper
        return Problem(
            self.names, self.gain, limits, self.costs, self.penalties, self.weights, sizes
        )

    def _pull(self, weight: Array) -> Array:
        """Return the gradient that draws the inputs towards the previous target."""
        return np.hstack([np.zeros((self.m, 1 + self.p)), -np.diag(weight / self.scale[: self.m])])

    def intervals(self, state: Array) -> Array:
        """Return the least and greatest value, then price, that a state allows each signal."""
        return self._intervals[:, state + 2, self._each]

    def limit(self, signal: int, side: float) -> str:
        """Name the upper limit of a signal if `side` is positive, and otherwise the lower."""
        return f"{self.names[signal]} {'max' if side > 0 else 'min'}"


def _reach(gain: Array, outputs: Array) -> Array:
    """Return the median move of each input that moves an output by its size; zero if none does."""
    felt = (gain > 0) & (outputs[:, None] > 0)
    moves = np.sort(np.where(felt, outputs[:, None] / np.where(felt, gain, 1.0), np.inf), axis=0)
    count = felt.sum(axis=0)
    return np.where(count > 0, moves[(count - 1) // 2, np.arange(len(count))], 0.0)


def _spread(gain: Array, inputs: Array) -> Array:
    """Carry the sizes of some inputs to those that share outputs with them. Zero is unknown."""
    while not inputs.all():
        found = np.where(inputs > 0, 0.0, _reach(gain, (gain * inputs).max(axis=1)))
        if not found.any():
            break
        inputs = inputs + found
    return inputs


def _require_curvature(hessian: Array, names: tuple[str, ...]) -> None:
    size = np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), 1.0))
    values, vectors = np.linalg.eigh(hessian / np.outer(size, size))
    if values[0] < 1e-12:
        name = names[np.abs(vectors[:, 0]).argmax()]
        raise ValueError(
            f"The quadratic terms do not curve along a move of {name}, so they do not single out "
            "one target. Give that input a u_weight or a move_weight, however small."
        )
