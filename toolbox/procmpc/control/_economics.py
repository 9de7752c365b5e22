"""The parts of economic NMPC that concern its cost and its cycle."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from procmpc import _checks
from procmpc._dompc import Label
from procmpc.control._parts import Part
from procmpc.control._path import Path
from procmpc.control._terms import Constraints
from procmpc.control._vocabulary import Vocabulary


class EconomicCost(Part):
    """The integral of a cost over the horizon, with step i divided by ``(1 + discount) ** i``.

    Huang's Eq. 7.25 counts the discount from the start of the run. The economics then fade against
    every other term as time goes by, so here it is counted from the present.
    """

    def __init__(self, rate: Any, discount: Any) -> None:
        self._rate = rate
        self._discount = _checks.positive(discount, "discount", or_zero=True)

    def build(self, path: Path, values: Any, memory: Any) -> None:
        """Add the integral."""
        for k in range(path.steps):
            path.add_cost(path.lengths[k] * path.mean(self._rate, k) / (1 + self._discount) ** k)


class PeriodicEnd(Part):
    """Ends the plan where it was one period earlier: Huang's Eq. 7.5."""

    def __init__(self, words: Vocabulary, limits: Constraints, period: int, names: Any) -> None:
        model = words.dynamics
        names = model.x.sizes if names is None else [names] if isinstance(names, str) else names
        self._where = [int(i) for name in names for i in model.signals.find(name, "periodic")[0]]
        values = limits.values[self._where, 0]
        if not self._where or not words.defined_at_end(values).all():
            raise ValueError(
                "periodic must name states, or signals that do not jump with an input."
            )
        self._function, self._limits, self._period = words.function(values), limits, period

    def build(self, path: Path, values: Any, memory: Any) -> None:
        """Add the constraint."""
        end, before = (self._function(*path.sample(path.steps - k)) for k in (0, self._period))
        for row, i in enumerate(self._where):
            name, scale = self._limits.names[i], self._limits.scale[i]
            label = Label(f"the periodicity of {name}", scale=scale, firm=False)
            path.add(label, end[row] - before[row], 0, 0)


class PeriodicPenalty(Part):
    """Prices each difference from one period later: the regularisation in Huang's Eq. 7.25."""

    def __init__(self, words: Vocabulary, period: int, weights: Any) -> None:
        model, given = words.dynamics, _checks.mapping(weights, "period_weights")
        both = (model.x + model.u).spread(given, "period_weights", 0.0)
        self._period, self._weights = period, np.split(both, [len(model.x)])

    def build(self, path: Path, values: Any, memory: Any) -> None:
        """Add the penalty, as far as the horizon reaches."""
        for signal, weights, count in zip((path.x, path.u), self._weights, (1, 0), strict=True):
            for k in range(path.steps - self._period + count) if weights.any() else ():
                path.add_cost(ca.dot(weights, (signal(k + self._period) - signal(k)) ** 2))


def periodic_parts(
    words: Vocabulary, limits: Constraints, period: Any, names: Any, weights: Any, horizon: int
) -> list[Part]:
    """Return the part that `period`, `periodic` and `period_weights` ask for, if any."""
    if period is None:
        if names is not None or weights is not None:
            raise ValueError("periodic and period_weights need the period, in steps.")
        return []
    if _checks.count(period, "period") > horizon:
        raise ValueError(f"period ({period}) is longer than the horizon ({horizon}).")
    parts: list[Part] = [] if weights is None else [PeriodicPenalty(words, period, weights)]
    if period == horizon and any(name in words.dynamics.u for name in weights or ()):
        raise ValueError(
            "period_weights on an input need a horizon that is longer than the period."
        )
    if weights is None or names is not None:
        parts.append(PeriodicEnd(words, limits, period, names))
    return parts
