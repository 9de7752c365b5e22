"""Predict how a solution moves with its parameters, from the held factorisation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from procmpc._checks import Array, Indices
from procmpc._compiled import Compiled
from procmpc.sensitivity._kkt import KKT, WEAK, DependentEqualities
from procmpc.sensitivity._newton import Iterate, sides_of
from procmpc.sensitivity._pivoting import TOLERANCE, Breakdown

_MOST_HELD_COLUMNS = 64  # With more, one backsolve on line is cheaper than storing them all,
_MOST_HELD_ROWS = 256  # unless few enough results are wanted to work backwards from those.
Changes = dict[int, float]


@dataclass(frozen=True)
class Regularity:
    """Which assumptions of the sensitivity theorem hold at a solution.

    A field is None where another failure keeps it from being tested.

    Attributes
    ----------
    licq : bool or None
        The gradients of the active constraints are linearly independent.
    second_order : bool or None
        The Lagrangian curves upwards in every direction that those constraints allow.
    strict_complementarity : bool or None
        No active inequality has a zero multiplier.
    """

    licq: bool | None
    second_order: bool | None
    strict_complementarity: bool | None


class Predictor:
    """First-order updates of one solution.

    The response of a few variables and of every inequality to a few parameters is formed at once,
    so that updating for those parameters is one matrix-vector product. It works on the scaled
    problem, and answers in the NLP's own units.

    Parameters
    ----------
    solution : Iterate
        A solved NLP.
    columns : ndarray
        The parameters that are expected to change.
    rows : ndarray
        The variables that are wanted quickly.

    Attributes
    ----------
    regularity : Regularity
        What holds at the solution.
    defect : str or None
        Why no update can be trusted.
    """

    def __init__(self, solution: Iterate, columns: Indices, rows: Indices) -> None:
        self.solution, self._columns, self._rows = solution, columns, rows
        self.defect: str | None = None
        if solution.kkt is None:
            dependent = isinstance(solution.defect, DependentEqualities)
            self.regularity = Regularity(not dependent, None if dependent else False, None)
            self.defect = str(solution.defect)
            return
        self.kkt: KKT = solution.kkt
        kkt = self.kkt
        assert solution.scaled is not None
        self._scaled = scaled = solution.scaled
        self._sizes, self._by_columns = scaled.variables[rows], scaled.by_parameters(columns)
        self._entries = self._scaled_entries(self._by_columns)
        self._base = np.concatenate([solution.x[rows], kkt.margins])
        self._response: Array | None = None
        self._slope: Array | None = None
        if len(columns) <= _MOST_HELD_COLUMNS:
            self._slope = self._slopes()
        elif len(np.union1d(rows, kkt.limits.index)) <= _MOST_HELD_ROWS:
            places = self._by_columns.rows, self._by_columns.columns
            change = sparse.csc_array((self._entries, places), (len(kkt.step), len(columns)))
            self._slope = np.asfortranarray(kkt.sensitivity(rows, change))
            self._slope[: len(rows)] *= self._sizes[:, None]

        self._most = 50 + 4 * len(kkt.margins)
        weak = kkt.margins < WEAK
        licq = not (weak & ~kkt.active).any() or kkt.independent(kkt.active | weak)
        self.regularity = Regularity(licq, True, not weak.any())
        if not np.isfinite(self._entries).all():
            self.defect = "the derivatives by the parameters are not finite"
        elif not licq and self._ambiguous(kkt.active | weak):
            self.defect = "LICQ fails, and the update depends on which multipliers are chosen"

    def _scaled_entries(self, function: Compiled) -> Array:
        """Return a derivative of the scaled KKT equations by some parameters."""
        x, p = self.kkt.point.x * self._scaled.variables, self.kkt.point.p
        return function(x, p, self.solution.lam) * self._scaled.per_equation[function.rows]

    def _slopes(self) -> Array:
        function, kkt, parts = self._by_columns, self.kkt, []
        for start in range(0, len(self._columns), _MOST_HELD_COLUMNS):
            width = min(_MOST_HELD_COLUMNS, len(self._columns) - start)
            inside = (function.columns >= start) & (function.columns < start + width)
            residual = np.zeros((len(kkt.step), width), order="F")
            residual[function.rows[inside], function.columns[inside] - start] = self._entries[
                inside
            ]
            y, margins = kkt.respond(residual)
            parts.append(np.concatenate([y[self._rows] * self._sizes[:, None], margins]))
            self._response = y if width == len(self._columns) else None
        return np.asfortranarray(np.hstack(parts)) if parts else np.zeros((len(self._base), 0))

    def _ambiguous(self, active: np.ndarray) -> bool:
        """Tell whether another valid choice of multipliers would change the update."""
        kkt, n = self.kkt, self.kkt.derivatives.n
        _, weights = kkt.dependencies(active)
        if not weights.size:
            return False
        rng = np.random.default_rng(0)
        force = np.zeros(len(self._columns))  # Each parameter pushes alike, whatever its unit.
        np.maximum.at(force, self._by_columns.columns, np.abs(self._entries))
        change = rng.standard_normal(len(force)) / np.where(force > 0, force, 1.0)
        move = kkt.respond(self._residual(change))[0][:n]
        weights = weights @ rng.standard_normal(weights.shape[1])
        bend = np.zeros(len(kkt.step))
        bend[:n] = kkt.derivatives.curvature(kkt.point, kkt.force * weights, move)
        # Both moves are in scaled variables.
        return bool(np.abs(kkt.respond(bend)[0][:n]).max() > 1e-4 * np.abs(move).max() + 1e-12)

    @cached_property
    def gain(self) -> Array:
        """The derivative of the chosen variables by the chosen parameters, active set held."""
        return (self._slopes() if self._slope is None else self._slope)[: len(self._rows)]

    @cached_property
    def _all_entries(self) -> tuple[Indices, Indices, Array]:
        function = self._scaled.by_parameters(np.arange(self._scaled.n_p))
        return function.rows, function.columns, self._scaled_entries(function)

    def _residual(self, delta: Array) -> Array:
        """Return the change in the KKT equations; `delta` covers the chosen parameters or all."""
        if len(delta) == len(self._columns):
            rows, columns, entries = self._by_columns.rows, self._by_columns.columns, self._entries
        else:
            rows, columns, entries = self._all_entries
            entries = np.where(delta[columns] == 0, 0.0, entries)
        if not np.isfinite(entries).all():
            raise Breakdown("the derivatives by the parameters are not finite")
        return np.bincount(rows, entries * delta[columns], len(self.kkt.step))

    def _follow(self, margins: Array) -> Changes:
        return self.kkt.changes(margins, self.kkt.margins, self._most)

    def _respond(self, residual: Array, follow: bool) -> tuple[Array, Changes]:
        y, margins = self.kkt.respond(residual)
        changes = self._follow(self.kkt.margins + margins) if follow else {}
        return self.kkt.step + y + self.kkt.correction(changes), changes

    def quick(self, delta: Array, follow: bool) -> tuple[Array, Changes]:
        """Return the chosen variables after a change of parameters, and the active-set changes.

        Raises
        ------
        Breakdown
            If the update cannot be trusted.
        """
        if self.defect is not None:
            raise Breakdown(self.defect)
        if self._slope is None or len(delta) != len(self._columns):
            y, changes = self._respond(self._residual(delta), follow)
            return (self.kkt.point.x[self._rows] + y[self._rows]) * self._sizes, changes
        moved = self._slope.dot(delta)
        moved += self._base
        values, margins = moved[: len(self._rows)], moved[len(self._rows) :]
        if not follow or not len(margins) or margins[margins.argmin()] >= -TOLERANCE:
            return values, {}
        changes = self._follow(margins)
        return values + self.kkt.correction(changes, self._rows) * self._sizes, changes

    def whole(self, delta: Array, changes: Changes) -> Iterate:
        """Return the whole of an update that `quick` has made."""
        kkt, n = self.kkt, self.kkt.derivatives.n
        if self._response is not None and len(delta) == len(self._columns):
            y = kkt.step + self._response.dot(delta)
        else:
            y = kkt.step + kkt.respond(self._residual(delta))[0]
        sides = self.solution.sides
        if changes:
            y += kkt.correction(changes)
            sides = sides_of(kkt.limits, kkt.switched(changes))
        scaled, jumps = self._scaled, self.solution.jumps
        x, lam = (kkt.point.x + y[:n]) * scaled.variables, y[n:] * scaled.multipliers
        return Iterate(x, lam, sides, kkt, jumps=jumps, scaled=scaled)

    def bound_multipliers(self, delta: Array, updated: Iterate) -> Array:
        """Return the multipliers of the variables' bounds after an update."""
        scaled, kkt = self._scaled, self.kkt
        y = np.append(updated.x / scaled.variables - kkt.point.x, updated.lam / scaled.multipliers)
        return -((kkt.equations(y) + self._residual(delta)) / scaled.per_equation)[: scaled.n]

    def error(self, delta: Array, changes: Changes, p: Array, *, relative: bool) -> float:
        """Estimate the largest error in the chosen variables, by one more Newton-like step.

        It is a share of each one's typical size, or else in the NLP's own units.
        """
        updated, scaled, kkt = self.whole(delta, changes), self._scaled, self.kkt
        w = updated.x / scaled.variables
        point = scaled.glance(w, updated.lam / scaled.multipliers, p)
        if not point.finite:
            return np.inf
        errors = (kkt.point.x + kkt.step_from(point, self._most).y[: len(w)] - w)[self._rows]
        errors *= self._sizes / (scaled.typical[self._rows] if relative else 1.0)
        return float(np.abs(errors).max())
