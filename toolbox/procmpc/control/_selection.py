"""Choose the scenarios of a tree from the sensitivities of its constraints.

A constraint that changes monotonically with each parameter is at its worst in one corner of the
box of parameters, and the signs of its sensitivities say which. So the tree needs the nominal
scenario and one for each constraint, however many parameters there are.
"""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from procmpc import _checks
from procmpc._checks import Array, Indices
from procmpc.control._terms import Constraints, Vocabulary
from procmpc.sensitivity._newton import Iterate

if TYPE_CHECKING:
    from procmpc.control._problem import Problem

_STEP = 1e-5  # Of each range, for the differences. Little but their signs matters.
_ENOUGH = 0.999  # A scenario that is this bad, as a share of the worst, stands in for the worst.
_NEAR = 0.5  # A constraint is at risk where the parameters can use up this share of its margin.


class Selection:
    """A box of constant parameters, and the constraints that it puts at risk.

    Parameters
    ----------
    words : Vocabulary
        The user's model.
    limits : Constraints
        Its bounds and constraints.
    given : dict
        The ``(lower, upper)`` range of each uncertain parameter.

    Attributes
    ----------
    columns : ndarray
        Where the uncertain parameters are among the constant ones.
    table : ndarray
        The scenarios to start with, as `read_scenarios` gives them. The first is the nominal one.
    """

    def __init__(self, words: Vocabulary, limits: Constraints, given: Any) -> None:
        model, ranges = words.dynamics, dict[int, tuple[float, float]]()
        for name, pair in _checks.mapping(given, "uncertainty").items():
            if name in model.tvp:
                raise ValueError(
                    f"uncertainty names {name}, a time-varying parameter, which do-mpc shares "
                    "among all scenarios. Let a constant parameter scale it."
                )
            where, names = model.p.find(name, "uncertainty")
            low, high = _checks.interval(pair, names, "uncertainty limits")
            if not np.isfinite([low, high]).all() or (low == high).any():
                raise ValueError(f"uncertainty[{name!r}] must be a finite range, not {pair}.")
            ranges.update(zip(where.tolist(), zip(low, high, strict=True), strict=True))
        if not ranges:
            raise ValueError("uncertainty needs the (lower, upper) range of some parameter.")
        self.columns: Indices = np.array(list(ranges))
        self._low, self._high = np.array(list(ranges.values())).T

        x, _, z, _, p = words.symbols
        exposed = np.any([words.depends(limits.values, on) for on in (x, z, p)], axis=0)
        sides = np.isfinite([limits.lower, limits.upper]).sum(axis=0) * exposed
        if not sides.any():
            raise ValueError(
                "uncertainty picks the worst case of each constraint, and none here depends on the "
                "state or a parameter. Add bounds or constraints, or give scenarios instead."
            )
        self._names = {limits.names[i] for i in np.flatnonzero(sides)}
        # A scenario that no constraint has claimed yet lies near the middle, where it does no harm.
        # No two are equal, since equal scenarios would have dependent constraints.
        count = min(int(sides.sum()), 2 ** len(ranges))
        share = 0.5 + 0.05 * np.arange(1, count + 1)[:, None] / count
        self.table = np.full((count + 1, len(model.p)), np.nan)
        self.table[1:, self.columns] = self._low + share * (self._high - self._low)

    def revise(self, problem: Problem, solution: Iterate, p: Array) -> bool:
        """Put each constraint's worst corner into `p`, and tell whether any was missing."""
        places = problem.layout.p[1:, self.columns]
        middle, half = (self._high + self._low) / 2, (self._high - self._low) / 2
        corners = (p[places] - middle) / half
        slopes = self._critical(problem, solution, p)

        def covering(slope: Array) -> Array:
            return corners @ slope >= _ENOUGH * np.abs(slope).sum()

        taken, revised = np.zeros(len(corners), dtype=bool), False
        for slope in sorted(slopes, key=lambda slope: not covering(slope).any()):
            slot = np.lexsort((~taken, ~covering(slope)))[0]
            if not covering(slope)[slot]:
                # Corners that were the worst before stay for as long as there is room.
                slot = np.lexsort((np.abs(corners).max(axis=1).round(6), taken))[0]
                corners[slot], revised = np.where(slope < 0, -1.0, 1.0), True
                p[places[slot]] = np.where(slope < 0, self._low, self._high)
            taken[slot] = True
        return revised

    def _critical(self, problem: Problem, solution: Iterate, p: Array) -> list[Array]:
        """Return, for each constraint, its change over half of each range where it matters most.

        That is in the earliest step in which it is at risk, because later inputs will be chosen
        again, and there at the point where it can come out worst.
        """
        limits, labels = problem.solver._limits_at(solution, p), problem._labels
        values, response = self._response(problem, solution, p)
        slopes = limits.sign[:, None] * response[limits.index]
        margin = np.maximum(limits.sign * (limits.bound - values[limits.index]), 0.0)
        spread = np.abs(slopes).sum(axis=1)
        points = defaultdict(list)
        for row in np.flatnonzero(spread > 1e-8 * limits.unit).tolist():
            label = labels[limits.index[row]]
            if label.text in self._names and not label.scenario and label.step is not None:
                step = max(label.step - (label.point < 0), 0)
                when = step if spread[row] >= _NEAR * margin[row] else np.inf
                points[label.text, limits.sign[row]].append((when, margin[row] - spread[row], row))
        return [slopes[min(each)[2]] for each in points.values()]

    def _response(self, problem: Problem, solution: Iterate, p: Array) -> tuple[Array, Array]:
        """Return ``(x, g)``, and how its nominal scenario moves with the inputs held."""
        derivatives, layout = problem.solver.derivatives, problem.layout
        n, point = derivatives.n, derivatives.at(solution.x, solution.lam, p)
        g, direct = point.residual[n:], []
        for place, width in zip(layout.p[0, self.columns], self._high - self._low, strict=True):
            moved = p.copy()
            moved[place] += _STEP * width
            direct.append(
                derivatives.equations(derivatives.glance(solution.x, solution.lam, moved))
            )
        change = (np.array(direct)[:, n:] - g).T / (2 * _STEP)

        jacobian = derivatives.jacobian(point)
        rows = [i for i, row in enumerate(problem._labels[n:]) if row.is_model and not row.scenario]
        states = np.concatenate([layout.x[:, 0].ravel(), layout.z[:, 0].ravel()])
        states = states[~derivatives.unused[states]]
        dx = np.zeros((n, len(self.columns)))
        dx[states] = -splu(sparse.csc_array(jacobian[rows][:, states])).solve(change[rows])
        return np.concatenate([solution.x, g]), np.vstack([dx, change + jacobian @ dx])
