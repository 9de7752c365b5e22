"""Minimum time to an end point, on a horizon that shrinks as the batch goes on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from procmpc._checks import Array
from procmpc._dompc import Label
from procmpc.control._economics import EconomicCost
from procmpc.control._parts import Part
from procmpc.control._path import Path
from procmpc.control._terms import Constraints
from procmpc.control._vocabulary import Vocabulary

_TOLERANCE = 1e-6  # Of a constraint's typical size, and of a sample.


class MinimumTime(Part):
    """Adds the plan's duration to the cost, and lets the plan choose it.

    Step 0 is the one that the plant will get, so it lasts one sample. The other steps share the
    time that is left. Their length may depend on the first branch of a tree, and on no later one,
    since it must be chosen before those are known.
    """

    n_variables = 1

    def __init__(self, words: Vocabulary, limits: Constraints, *, open_loop: bool) -> None:
        ends = np.flatnonzero(limits.terminal)
        excess, declared = limits.values[ends.tolist(), 0], ca.DM(limits.declared[ends] * 1.0)
        size = declared * limits.scale[ends] + (1 - declared) * words.size(excess)
        excess -= _TOLERANCE * size
        self._excess, self._model = words.function(excess), words.dynamics
        self._open_loop, self._chosen = open_loop, dict[int, Any]()

    def build(self, path: Path, values: Any, memory: Any) -> None:
        """Add the length of the later steps as a variable."""
        self._dt = path.dt
        label = Label("the length of the later steps", scale=path.dt, firm=True, sized=True)
        (length,) = ca.vertsplit(path.variables([label], lower=0.0))
        shared = self._chosen.setdefault(0 if self._open_loop else path.scenarios[0], length)
        if shared is not length:
            path.add(label._replace(text="the common end time"), length - shared, 0, 0)
        for k in range(1, path.steps):
            path.stretch(k, length)
        path.add_cost(sum(path.lengths))

    def guess(self, x: Array, u: Array, z: Array, values: Array) -> Array:
        """Start with steps of one sample."""
        return np.array([self._dt])

    def finished(self, x: Array, u: Array, z: Array, q: Array, lengths: Array | None) -> bool:
        """Tell whether the last plan has run out, or the end point is met for each row of `q`."""
        if lengths is not None and lengths.max() <= _TOLERANCE * self._dt:
            return True
        model, own = self._model, len(self._model.tvp)
        points = ((x, u, model.algebraic(x, u, z, row), ca.DM(row[:own]), row[own:]) for row in q)
        return all((self._excess(*point).full() <= 0).all() for point in points)


def minimum_time_part(
    words: Vocabulary,
    limits: Constraints,
    others: Sequence[Part],
    horizon: int,
    *,
    preview: bool,
    open_loop: bool,
) -> MinimumTime:
    """Return the part, after refusing what needs steps of a known length."""
    if words.dynamics.discrete:
        raise ValueError("minimum_time needs a continuous model, whose steps can have any length.")
    if not limits.terminal.any():
        raise ValueError("minimum_time needs terminal_constraints, which say where the batch ends.")
    if horizon < 2:
        raise ValueError("minimum_time needs a horizon of at least 2: the first step is fixed.")
    if preview or not all(isinstance(part, EconomicCost) for part in others):
        raise ValueError(
            "minimum_time frees the length of the steps, so it cannot go with preview, averages, "
            "a period, or the terminal and Lyapunov conditions of a steady state."
        )
    return MinimumTime(words, limits, open_loop=open_loop)
