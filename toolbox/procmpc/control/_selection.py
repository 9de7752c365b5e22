"""Choose the scenarios of a tree from the sensitivities of its constraints.

A constraint that changes monotonically with each parameter is at its worst in one corner of the
box of parameters, and the signs of its sensitivities say which. So the tree needs the nominal
scenario and one for each constraint, however many parameters there are.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from procmpc import _checks
from procmpc._checks import Array, Indices, Mask
from procmpc._compiled import triplet
from procmpc.control._terms import Constraints
from procmpc.control._vocabulary import Vocabulary
from procmpc.sensitivity._newton import Iterate
from procmpc.sensitivity._scaled import Scaled

if TYPE_CHECKING:
    from procmpc.control._problem import Problem

_STEP = 1e-5  # Of each range, for the differences. Little but their signs matters.
_ENOUGH = 0.999  # A scenario that is this bad, as a share of the worst, stands in for the worst.
_NEAR = 0.5  # A constraint is at risk where the parameters can use up this share of its margin.
_FELT = 1e-4  # A change below this share of a constraint's largest is none.
_SOON = 1  # The last step whose other points may claim a spare scenario.


def _reached(words: Vocabulary, columns: Indices, values: Any) -> Mask:
    """Tell which values some constant parameters can change, at once or through the dynamics."""
    model, (x, u, z, tvp, p) = words.dynamics, words.symbols
    point, n_x, n_z = (x, u, z, ca.vertcat(tvp, p)), len(model.x), len(model.z)
    outputs = ca.vertcat(model.rhs(*point), model.residual(*point), values)
    rows, causes = triplet(ca.jacobian_sparsity(outputs, ca.vertcat(x, z, p)))
    changed = np.isin(np.arange(n_x + n_z + len(model.p)), n_x + n_z + columns)
    while True:
        hit, before = np.isin(np.arange(outputs.numel()), rows[changed[causes]]), changed.sum()
        changed[:n_x] = hit[:n_x]
        changed[n_x : n_x + n_z] = hit[n_x : n_x + n_z].any()  # They are solved for together.
        if changed.sum() == before:
            return hit[n_x + n_z :]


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

        exposed = _reached(words, self.columns, limits.values)
        sides = np.isfinite([limits.lower, limits.upper]).sum(axis=0) * exposed
        if not sides.any():
            raise ValueError(
                "uncertainty picks the worst case of each constraint, and none here depends on "
                "those parameters. Add bounds or constraints, or give scenarios instead."
            )
        self._names = {limits.names[i] for i in np.flatnonzero(sides)}
        # A scenario that no constraint has claimed yet lies near the middle, where it does no harm.
        # No two are equal, since equal scenarios would have dependent constraints.
        count = min(int(sides.sum()), 2 ** len(ranges))
        share = 0.5 + 0.05 * np.arange(1, count + 1)[:, None] / count
        self.table = np.full((count + 1, len(model.p)), np.nan)
        self.table[1:, self.columns] = self._low + share * (self._high - self._low)

    def revise(self, problem: Problem, solution: Iterate, p: Array) -> bool:
        """Put each constraint's worst corner into `p`, and tell whether any was missing.

        Constraints often share a corner. The room that this leaves goes to other points at risk.
        """
        places = problem.layout.p[1:, self.columns]
        middle, half = (self._high + self._low) / 2, (self._high - self._low) / 2
        corners = (p[places] - middle) / half

        def covering(slope: Array) -> Array:
            return corners @ slope >= _ENOUGH * np.abs(slope).sum()

        first, further = self._critical(problem, solution, p)
        first.sort(key=lambda slope: not covering(slope).any())
        taken, revised = np.zeros(len(corners), dtype=bool), False
        for slope in first + further:
            slot = np.lexsort((~taken, ~covering(slope)))[0]
            if not (covering(slope)[slot] or taken.all()):
                # Corners that were the worst before stay for as long as there is room.
                slot = np.lexsort((np.abs(corners).max(axis=1).round(6), taken))[0]
                corners[slot], revised = np.where(slope < 0, -1.0, 1.0), True
                p[places[slot]] = np.where(slope < 0, self._low, self._high)
            taken[slot] = True
        return revised

    def _critical(
        self, problem: Problem, solution: Iterate, p: Array
    ) -> tuple[list[Array], list[Array]]:
        """Return the constraints' changes over half of each range: the main ones, then others.

        A constraint matters most in the earliest step in which it is at risk, because later inputs
        will be chosen again, and there at the point where it can come out worst.
        """
        scaled = solution.scaled
        assert scaled is not None
        limits, labels = problem.solver.limits(scaled, p), problem._labels
        values, response = self._response(problem, scaled, solution.x / scaled.variables, p)
        slopes = limits.sign[:, None] * response[limits.index]
        margin = np.maximum(limits.sign * (limits.bound - values[limits.index]), 0.0)
        spread, points = np.abs(slopes).sum(axis=1), []
        changes, largest = spread * scaled.units[limits.index], dict[str, float]()
        for row in np.argsort(-changes)[: np.count_nonzero(changes)].tolist():
            label = labels[limits.index[row]]
            if changes[row] < _FELT * largest.setdefault(label.text, changes[row]):
                continue
            if label.text in self._names and not label.scenario and label.step is not None:
                step = max(label.step - (label.point < 0), 0)
                when = step if spread[row] >= _NEAR * margin[row] else np.inf
                left = margin[row] * scaled.units[limits.index[row]] - changes[row]
                points.append((when, left / largest[label.text], row, label.text))
        first, further = dict[tuple[str, float], Array](), []
        for when, _, row, name in sorted(points):
            if (name, limits.sign[row]) not in first:
                first[name, limits.sign[row]] = slopes[row]
            elif when <= _SOON:
                further.append(slopes[row])
        return list(first.values()), further

    def _response(
        self, problem: Problem, derivatives: Scaled, w: Array, p: Array
    ) -> tuple[Array, Array]:
        """Return the scaled ``(x, g)``, and how its nominal scenario moves with the inputs held."""
        layout, lam = problem.layout, np.zeros(derivatives.m)
        n, point = derivatives.n, derivatives.at(w, lam, p)
        g, direct = point.residual[n:], []
        for place, width in zip(layout.p[0, self.columns], self._high - self._low, strict=True):
            moved = p.copy()
            moved[place] += _STEP * width
            direct.append(derivatives.equations(derivatives.glance(w, lam, moved)))
        change = (np.array(direct)[:, n:] - g).T / (2 * _STEP)

        jacobian = derivatives.jacobian(point)
        own = problem._labels[n : n + derivatives.m - len(problem._added)]  # Not those of a part.
        rows = [i for i, row in enumerate(own) if row.is_model and not row.scenario]
        states = np.concatenate([layout.x[:, 0].ravel(), layout.z[:, 0].ravel()])
        states = states[~derivatives.unused[states]]
        dx = np.zeros((n, len(self.columns)))
        dx[states] = -splu(sparse.csc_array(jacobian[rows][:, states])).solve(change[rows])
        return np.concatenate([w, g]), np.vstack([dx, change + jacobian @ dx])
