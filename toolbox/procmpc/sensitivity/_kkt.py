"""The KKT matrix of one active set, factorised and held.

The unknown is ``y = (Δx, λ)`` and ``F = K y + r``, where ``K = [[H, Jᵀ], [J, 0]]`` and ``r`` holds
the cost's gradient and the constraint values. Every entry of ``(x, g)`` has a value and a
multiplier: ``(x + y, -F)`` for a variable and ``(F, y)`` for a constraint. A held entry has its
value fixed and a free one has its multiplier fixed at zero. So a change of active set only swaps
a row of ``K`` for a row of the identity, and the sparsity pattern never changes.

The problem is scaled, so the tolerances here have no unit.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from procmpc._checks import Array, Indices, Mask
from procmpc.sensitivity._derivatives import Glance, Linearisation
from procmpc.sensitivity._limits import Limits
from procmpc.sensitivity._pivoting import TOLERANCE, Breakdown, follow
from procmpc.sensitivity._scaled import Scaled

WEAK = 1e-8  # A scaled slack or multiplier below this counts as zero.


class DependentEqualities(Breakdown):
    """LICQ fails in a way that no choice among the inequalities mends."""


class Step(NamedTuple):
    """A solved subproblem. Its ``y`` is measured from the point of the KKT system that made it."""

    y: Array
    active: Mask
    margins: Array
    changes: dict[int, float]


@cache
def _probe(size: int) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, size)


class KKT:
    """The factorised KKT system at one point.

    Parameters
    ----------
    derivatives : Scaled
        The NLP's structure.
    limits : Limits
        Its bounds.
    point : Linearisation
        Where it is linearised.
    active : ndarray of bool
        The inequalities to hold. Those that depend linearly on the others are released.

    Attributes
    ----------
    condensed : Condensed or None
        The matrix without the equations of a large model.
    force : float
        The size of a typical multiplier, by which the margins are scaled.
    step : ndarray
        The Newton step ``y`` with the active set held.
    margins : ndarray
        After that step, the scaled multiplier of each active inequality and the scaled slack of
        each other one. The active set is right while none is negative.

    Raises
    ------
    Breakdown
        If the matrix is singular even so.
    """

    def __init__(
        self, derivatives: Scaled, limits: Limits, point: Linearisation, active: Mask
    ) -> None:
        self.derivatives, self.limits, self.point = derivatives, limits, point
        self._n, self._size = n, size = derivatives.n, derivatives.kkt.size
        self._data = derivatives.kkt_data(point)
        self.condensed = limits.stages.condense(self._data) if limits.stages else None
        self._columns: dict[int, tuple[Array, Array]] = {}
        curvature = float(np.abs(point.hessian).max(initial=0.0))
        self.force = max(1e-3 * curvature, np.abs(point.residual[:n]).max()) or 1.0
        self._stiffness = curvature or self.force

        backsolve = self._factorise(active)
        if backsolve is None:
            null, _ = self.dependencies(active)
            active = active.copy()
            if null.size:
                order = linalg.qr(null.T, mode="r", pivoting=True)[1]
                active[np.flatnonzero(active)[order[: null.shape[1]]]] = False
                backsolve = self._factorise(active)
        self.active = active
        held, self._kept = self._rows(active)
        if backsolve is None:
            if not self.independent(active):
                raise DependentEqualities("the equality constraints are linearly dependent")
            raise Breakdown("the minimum is not unique: the cost is flat along some direction")
        self._backsolve = backsolve

        index, sign, is_row = limits.index, limits.sign, limits.is_row
        now = np.concatenate([point.x, np.zeros(size - n)])
        rhs = limits.target.copy()
        rhs[index[active]] = limits.bound[active]
        rhs -= now
        rhs[limits.idle] = 0.0
        self.step = backsolve(rhs * held - point.residual * self._kept)

        self._in_f = (active != is_row).nonzero()[0]  # The margins that are read from F.
        per_force = np.where(is_row, sign, -sign) * limits.unit / self.force
        self._weight = np.where(active, per_force, -sign / limits.unit)
        slack = sign * (limits.bound - now[index]) / limits.unit
        self.margins = self._margins(self.step, point.residual) + slack * ~active

    def __reduce__(self) -> Any:  # SuperLU's factors cannot be pickled, so they are made again.
        return KKT, (self.derivatives, self.limits, self.point, self.active)

    def _rows(self, active: Mask) -> tuple[Mask, Mask]:
        """Return the held entries, and the rows of K that stay in the matrix."""
        held = self.limits.equal.copy()
        held[self.limits.index[active]] = True
        kept = held.copy()
        kept[: self._n] ^= True
        return held, kept

    def _times(self, y: Array) -> Array:
        return self.derivatives.kkt.times(self._data, y)

    def _preference(self, kept: Mask) -> Array:
        """Favour the constraints as pivots over the Hessian, which gives sparser factors."""
        weights = np.ones(self._size)
        weights[: self._n][kept[: self._n]] = 1e-3 / self._stiffness
        return weights

    def _stiffened(self) -> Array:
        """Return K with curvature added everywhere, so that only constraints make it singular."""
        data = self._data.copy()
        extra = self._stiffness * (2 + _probe(self._n))
        data[self.derivatives.kkt.diagonal[: self._n]] += extra
        return data

    def _solver(
        self, data: Array, scale: Array, diagonal: Array, kept: Mask
    ) -> Callable[[Array], Array] | None:
        """Return a backsolve for a matrix with its rows scaled and a diagonal added."""
        condensed, pattern = self.condensed, self.derivatives.kkt
        if condensed and self.limits.stages and data is not self._data:
            condensed = self.limits.stages.condense(data)
        if condensed:
            return condensed.factorise(scale, diagonal)
        data = data * scale[pattern.rows]
        data[pattern.diagonal] += diagonal
        return pattern.factorise(data, self._preference(kept))

    def _factorise(self, active: Mask, stiffen: bool = False) -> Callable[[Array], Array] | None:
        """Return a backsolve that recovers a known vector, or None if the matrix is singular."""
        pattern = self.derivatives.kkt
        _, kept = self._rows(active)
        data, scale = self._stiffened() if stiffen else self._data, kept.astype(float)
        backsolve = self._solver(data, scale, 1 - scale, kept)
        if backsolve is None:
            return None
        unit = np.ones(self._size)
        unit[self._n :] = self._stiffness  # Multipliers scale with the cost.
        probe = _probe(self._size) * unit

        def times(y: Array) -> Array:
            return np.where(kept, pattern.times(data, y).T, y.T).T

        def refined(rhs: Array) -> Array:
            """Mend the error of a badly scaled matrix. That of a singular one stays."""
            y = backsolve(rhs)
            return y + backsolve(rhs - times(y))

        image = times(probe)
        unit[: self._n] = np.maximum(np.abs(self.point.x), 1.0)  # A large state has large errors.
        for solve in (backsolve, refined):
            if np.abs((solve(image) - probe) / unit).max() < 1e-4:
                return solve
        return None

    def dependencies(self, active: Mask) -> tuple[Array, Array]:
        """Find the combinations of active constraints whose gradients cancel.

        Letting each active inequality give way by δ times its multiplier makes the matrix regular.
        A force along a dependency is then amplified by 1/δ, so inverse iteration finds them all.

        Returns
        -------
        tuple of ndarray
            One column for each dependency: its weights on the active inequalities, and its
            weights on all the constraint rows.
        """
        n = self._n
        index = self.limits.index[active]
        is_row = self.limits.is_row[active]
        delta = 1e-11 / self._stiffness
        _, kept = self._rows(active)
        scale, diagonal = kept.astype(float), (~kept).astype(float)
        scale[index[~is_row]], diagonal[index[is_row]] = delta, -delta
        backsolve = self._solver(self._stiffened(), scale, diagonal, kept) if len(index) else None
        if backsolve is None:
            return np.zeros((len(index), 0)), np.zeros((self._size - n, 0))

        def amplify(force: Array) -> tuple[Array, Array]:
            rhs = np.zeros((self._size, force.shape[1]))
            rhs[index] = force
            y = -delta * backsolve(rhs)
            return np.where(is_row[:, None], y[index], -self._times(y)[index]), y[n:]

        width = 4
        while True:
            trial = np.random.default_rng(0).standard_normal((len(index), width))
            basis, strength, _ = np.linalg.svd(amplify(amplify(trial)[0])[0], full_matrices=False)
            found = int((strength > 1e-2).sum())
            if found < width:
                return amplify(basis[:, :found]) if found else (basis[:, :0], np.zeros((0, 0)))
            width *= 4

    def independent(self, active: Mask) -> bool:
        """Tell whether some inequalities and all the equalities have independent gradients."""
        return self._factorise(active, stiffen=True) is not None

    def _margins(self, y: Array, residual: Array | float) -> Array:
        picked = y.take(self.limits.index, 0)
        if len(self._in_f):
            picked[self._in_f] = (self._times(y) + residual).take(self.limits.index[self._in_f], 0)
        return (picked.T * self._weight).T

    def respond(self, residual: Array) -> tuple[Array, Array]:
        """Return the change in `step` and `margins` for one or more changes in ``r``."""
        y = self._backsolve(-(residual.T * self._kept).T)
        return y, self._margins(y, residual)

    def sensitivity(self, rows: Indices, change: Any) -> Array:
        """Return what `respond` does for the columns of a sparse matrix, but only some rows of y.

        K is symmetric, so this takes one backsolve for each of those rows and each limited entry,
        however many columns there are.
        """
        limits, kept = self.limits, self._kept
        wanted, where = np.unique(np.concatenate([rows, limits.index]), return_inverse=True)
        parts = []
        for chunk in np.array_split(wanted, 1 + len(wanted) // 32):
            unit = np.zeros((self._size, len(chunk)))
            unit[chunk, np.arange(len(chunk))] = 1.0
            parts.append((change.T @ self._backsolve(unit)).T)
        # That is -y where K has kept its row, and F elsewhere. The other of the two stays zero.
        weight = np.where(kept[limits.index], -1.0, 0.0)
        weight[self._in_f] += 1.0
        weight = np.concatenate([-1.0 * kept[rows], weight * self._weight])
        return weight[:, None] * np.concatenate(parts)[where]

    def _column(self, i: int) -> tuple[Array, Array]:
        """Return the response to releasing an active inequality, or pushing on an inactive one."""
        if i not in self._columns:
            limits, y = self.limits, np.zeros(self._size)
            twin, sign, unit = limits.twin[i], limits.sign[i], limits.unit[i]
            if twin >= 0 and self.active[twin]:  # The opposite bound takes up the whole push.
                margins = np.zeros(len(limits))
                margins[twin] = limits.unit[twin] / unit
            else:
                push = (sign if limits.is_row[i] else -sign) * self.force / unit
                y[limits.index[i]] = -sign * unit if self.active[i] else push
                y = self._backsolve(y)
                margins = self._margins(y, 0.0)
            self._columns[i] = y, margins
        return self._columns[i]

    def changes(self, margins: Array, start: Array, most: int) -> dict[int, float]:
        """Return the inequalities that must change sides to mend `margins`, and by how much."""
        if not len(margins) or margins.min() >= -TOLERANCE:
            return {}
        start = np.maximum(start, 0.0) + self.limits.jitter
        return follow(start, margins, lambda i: self._column(i)[1], most)

    def correction(self, changes: dict[int, float], rows: Indices | slice = slice(None)) -> Array:
        """Return what those changes add to some rows of the step."""
        total = np.zeros_like(self.step[rows])
        for i, amount in changes.items():
            total += amount * self._column(i)[0][rows]
        return total

    def step_from(self, point: Linearisation | Glance, most: int) -> Step:
        """Take a Newton step from this system's own point, or a Newton-like one from another.

        From another point only the residual is new, and the matrix is still this one.
        """
        y, margins = self.step, self.margins
        if point is not self.point:
            here = np.concatenate([point.x - self.point.x, point.lam])
            dy, moved = self.respond(self.derivatives.equations(point) - self.equations(here))
            y, margins = y + dy, margins + moved
        changes = self.changes(margins, self.margins, most)
        if not changes:
            return Step(y, self.active, margins, changes)
        margins = margins + sum(amount * self._column(i)[1] for i, amount in changes.items())
        margins[list(changes)] = list(changes.values())
        return Step(y + self.correction(changes), self.switched(changes), margins, changes)

    def switched(self, changes: dict[int, float]) -> Mask:
        """Return the active set after some changes."""
        active = self.active.copy()
        active[list(changes)] ^= True
        return active

    def equations(self, y: Array) -> Array:
        """Return ``F`` after the step `y`: the Lagrangian's gradient and the constraint values."""
        return self._times(y) + self.point.residual
