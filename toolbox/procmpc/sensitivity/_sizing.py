"""Find the typical sizes in an NLP, near a guess or a solution.

The variables are sized as `procmpc._scaling` describes. A constraint is then as large as its
largest term, and the cost as its largest change when one variable moves by its own size.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from procmpc._checks import Array, Indices, Mask
from procmpc._scaling import Evidence, Sizes, Terms, magnitudes, reach, typical_sizes
from procmpc.sensitivity._derivatives import Derivatives, Linearisation
from procmpc.sensitivity._scaled import FORCE, Scaled, Scaling

# All of these are shares of a variable's own size, and so have no unit.
_STILL = 1e-14  # A variable that stays below this has not moved.
_ROUNDING = 1e-18  # The same where the size is a guess, and may be far too large.
_OUTGROWN = 100.0  # Once a variable has grown by this, its size is out of date.
_MEMORY = 1e-2  # A signal that dies away keeps this much of its largest size.
_TAME = 2.5  # Sizes within this many powers of ten of 1 need no scaling.


@dataclass(frozen=True)
class Groups:
    """Which variables of an NLP stand for one signal, and so share a size.

    Attributes
    ----------
    index : ndarray
        The group of each variable. The other arrays have an entry for each group.
    given : ndarray
        The sizes that are settled, in the NLP's units; NaN for the others.
    tracked : ndarray of bool
        Those that may be as large as it takes to reach the least cost: the states.
    auxiliary : ndarray of bool
        Those, such as slacks, whose own values say nothing of their size.
    least : ndarray or float
        Sizes that they are known to reach.
    scaled_rows : ndarray of bool
        For each constraint, whether the user has scaled it.
    from_model : callable, optional
        Takes the variables, the parameters and the evidence, and returns the sizes of the leading
        groups from a model's equations.
    """

    index: Indices
    given: Array
    tracked: Mask
    auxiliary: Mask
    least: Array | float = 0.0
    scaled_rows: Mask | bool = False
    from_model: Callable[[Array, Array, Evidence], Sizes] | None = None


class Sizing:
    """The rules for one NLP. Without groups, each variable stands alone."""

    def __init__(self, derivatives: Derivatives, groups: Groups | None) -> None:
        self._derivatives, self._alone, n = derivatives, groups is None, derivatives.n
        every = np.ones(n, dtype=bool)
        self._groups = groups = groups or Groups(np.arange(n), np.full(n, np.nan), every, ~every)
        self._count = count = len(groups.given)
        pairs = derivatives.j_rows * count + groups.index[derivatives.j_columns]
        keys, self._pair = np.unique(pairs, return_inverse=True)
        self._rows, self._columns = np.divmod(keys, count)
        self._member, used = np.zeros(count, dtype=np.intp), np.flatnonzero(~derivatives.unused)
        self._member[groups.index[used]] = used  # One variable of each group.

    def _largest(self, values: Array) -> Array:
        """Return the largest in each group of some values, one for each variable."""
        largest = np.zeros(self._count)
        np.maximum.at(largest, self._groups.index, np.where(self._derivatives.unused, 0.0, values))
        return largest

    def near(
        self, x: Array, p: Array, bounds: tuple[Array, Array], old: Scaled | None, *, solved: bool
    ) -> Scaled:
        """Return the NLP scaled for a guess or a solution. It is `old` while that will do."""
        derivatives, groups, n = self._derivatives, self._groups, self._derivatives.n
        x = np.clip(np.nan_to_num(x), bounds[0][:n], bounds[1][:n])
        point, peak = derivatives.at(x, np.zeros(derivatives.m), p), np.zeros(self._count + 1)
        if old is not None:
            still = old.typical * np.where(old.scaling.guessed, _ROUNDING, _STILL)
            x, peak = x * (np.abs(x) > still), old.scaling.peak.copy()
        values = self._largest(np.abs(x))
        evidence = self._evidence(point._replace(x=x), bounds, _MEMORY * peak[:-1], solved)
        sizes, guessed = self._variables(point, bounds, evidence)
        own = sizes * ~groups.auxiliary
        if old is not None and ((self._largest(old.typical) > 30 * own) & (own > 0)).any():
            peak[-1] = 0.0  # The cost was measured with sizes that have proved wrong.
        now = self._cost(point, own) or self._cost(point, sizes)
        cost = max(now, _MEMORY * peak[-1]) or (old.scaling.cost if old else 1.0)
        d, peak = sizes[groups.index], np.maximum(peak, np.append(values * solved, now))
        rows = np.where(groups.scaled_rows, 1.0, self._constraints(point, bounds, d))
        decades = np.abs(np.log10(np.append(d[~derivatives.unused], rows / 10))).max()
        tame = bool(decades <= _TAME and abs(np.log10(cost) - 1) <= _TAME + 1)
        if groups.auxiliary.any():
            sizes = np.where(groups.auxiliary, self._affordable(point, sizes, cost, values), sizes)
        d, guessed = sizes[groups.index], guessed[groups.index] & ~derivatives.unused
        scaling = Scaling(np.append(d, rows), cost, guessed, peak, np.zeros(n), tame)
        kept = old is not None and _alike(old.scaling, scaling, n)
        scaled = old if old and kept else self._resolved(scaling, point.x, p)
        if solved or not kept:
            d, guessed = scaled.typical, scaled.scaling.guessed
            ceiling = values[groups.index] + d * np.where(guessed, _ROUNDING, _OUTGROWN)
            ceiling[derivatives.unused] = np.inf
            scaled.scaling = scaled.scaling._replace(peak=peak, ceiling=ceiling)
        return scaled

    def _evidence(
        self, point: Linearisation, bounds: tuple[Array, Array], past: Array, solved: bool
    ) -> Evidence:
        groups, (lower, upper) = self._groups, (side[: len(point.x)] for side in bounds)
        seen = np.maximum(np.maximum(self._largest(np.abs(point.x)), past), groups.least)
        bound, width = (self._largest(magnitudes(v)) for v in (reach(lower, upper), upper - lower))
        bound[bound == 0], width[width == 0] = np.inf, np.inf
        moved = self._largest(np.abs(point.x - point.x[self._member][groups.index]))
        wanted = np.zeros(self._count) if solved else np.minimum(self._wanted(point, seen), bound)
        # A start that is next to nothing beside the set point may be rounding all through. As in
        # `typical_sizes`, that is judged in the unit of the bounds, or else in the user's.
        noise = 1e-10 * np.where(np.isfinite(bound), bound, 1.0) * (wanted > 1e3 * seen).any()
        seen, moved = np.maximum(seen, wanted), np.maximum(moved, wanted)
        return Evidence(seen, bound, groups.given, noise * (wanted == 0), moved, width)

    def _diagonal(self, point: Linearisation) -> Array:
        """Return the cost's curvature along each variable, where that is upwards."""
        rows, columns = self._derivatives.h_rows, self._derivatives.h_columns
        upwards = magnitudes(point.hessian) * (point.hessian > 0) * (rows == columns)
        return np.bincount(rows, upwards, self._derivatives.n)

    def _wanted(self, point: Linearisation, seen: Array) -> Array:
        """Return how far the cost draws each group, as to a set point, if nothing else will do."""
        derivatives, index = self._derivatives, self._groups.index
        rows, columns, n = derivatives.h_rows, derivatives.h_columns, derivatives.n
        slope, curvature = magnitudes(point.residual[:n]), self._diagonal(point)
        cross, left = magnitudes(point.hessian) * (rows != columns), slope.copy()
        for one, other in ((rows, columns), (columns, rows)):
            left -= np.bincount(one, cross * seen[index[other]], n)
        distance = self._largest(np.maximum(left, 0.0) / np.where(curvature > 0, curvature, np.inf))
        # A cost that is nearly straight is not followed to far below zero.
        total = np.bincount(index, slope, self._count)
        to_zero = 2 * magnitudes(point.cost) / np.where(total > 0, total, np.inf)
        return np.minimum(distance, to_zero) * self._groups.tracked

    def _variables(
        self, point: Linearisation, bounds: tuple[Array, Array], evidence: Evidence
    ) -> Sizes:
        groups, n, seen = self._groups, self._derivatives.n, evidence.seen
        given, guessed = groups.given.copy(), np.zeros(self._count, dtype=bool)
        if groups.from_model:
            known = groups.from_model(point.x, point.p, evidence)
            given[: len(known.values)], guessed[: len(known.values)] = known
        given[groups.auxiliary & ~np.isin(np.arange(self._count), self._columns)] = 1.0
        if not np.isnan(given).any():
            return Sizes(given, guessed)
        if self._alone:
            # A variable that is zero here has no others of its kind to go by. It keeps the user's
            # own unit, unless a change of that size would cost more than any of the others does.
            curvature = self._diagonal(point)
            dearest = (curvature * seen**2).max()
            seen = np.maximum(
                seen, np.sqrt(dearest / (curvature + dearest + 1e-300)) * (curvature > 0)
            )
        values = point.residual[n:]
        missed = magnitudes(values - np.clip(values, bounds[0][n:], bounds[1][n:]))
        slopes = np.bincount(self._pair, magnitudes(point.jacobian), len(self._rows))
        terms = Terms(self._rows, self._columns, slopes, missed, np.full(len(missed), -1))
        sizes, unknown = typical_sizes(terms, seen * ~groups.auxiliary, evidence.bound, given)
        return Sizes(sizes, (guessed | unknown) & ~groups.auxiliary)

    def _cost(self, point: Linearisation, sizes: Array) -> float:
        derivatives, d = self._derivatives, sizes[self._groups.index]
        slope = magnitudes(point.residual[: derivatives.n]) * d
        bend = magnitudes(point.hessian) * d[derivatives.h_rows] * d[derivatives.h_columns]
        return float(max(slope.max(), 1e-2 * bend.max(initial=0.0))) / FORCE

    def _affordable(self, point: Linearisation, sizes: Array, cost: float, values: Array) -> Array:
        """Return sizes at which the price of a slack does not drown the rest of the cost."""
        price = self._largest(magnitudes(point.residual[: self._derivatives.n]))
        curvature = self._largest(self._diagonal(point))
        with np.errstate(divide="ignore"):
            linear = np.clip(FORCE * cost / price, 1e-3 * sizes, sizes)
            squared = np.sqrt(FORCE * cost / curvature)
        return np.maximum(np.minimum(linear, squared), values)

    def _constraints(self, point: Linearisation, bounds: tuple[Array, Array], d: Array) -> Array:
        derivatives, n = self._derivatives, self._derivatives.n
        values = point.residual[n:]
        room = np.abs([side[n:] - values for side in bounds]).min(axis=0)
        # A row that is flat here, as a terminal region is at its centre, still has its limit.
        rows = np.minimum(magnitudes(room), magnitudes(values) + reach(*(s[n:] for s in bounds)))
        terms = magnitudes(point.jacobian) * d[derivatives.j_columns]
        largest = np.zeros(derivatives.m)
        np.maximum.at(largest, derivatives.j_rows, terms)
        rows = np.maximum(largest, np.where(bounds[0][n:] < bounds[1][n:], rows, 0.0))
        return np.where(rows > 0, rows, 1.0)

    def _resolved(self, scaling: Scaling, x: Array, p: Array) -> Scaled:
        """Widen sizes that are below the rounding of the equations.

        At a start of 1e-17, ``exp(x) - 1`` does not respond to a change of that size.
        """
        derivatives, n = self._derivatives, self._derivatives.n
        scaled = first = Scaled(derivatives, scaling)
        lam, push = np.zeros(derivatives.m), 1e-6 * np.sin(np.arange(1, n + 1))
        # The test itself has no unit. It is only skipped where no size is near any rounding.
        for _ in range(6 * (scaled.variables.min() < 1e-6)):
            point = scaled.at(x / scaled.variables, lam, p)
            beside = scaled.glance(point.x + push, lam, p)
            if not (point.finite and beside.finite):
                break
            change = scaled.equations(beside) - point.residual
            expected = scaled.kkt.times(scaled.kkt_data(point), np.append(push, lam))
            if not np.abs(change - expected)[n:].max(initial=0.0) > 1e-8:
                return scaled
            scaling = scaling._replace(sizes=1e3 * scaling.sizes, cost=1e6 * scaling.cost)
            scaled = Scaled(derivatives, scaling)
        return first


def _alike(old: Scaling, new: Scaling, n: int) -> bool:
    """Tell whether new sizes are so near the old ones that these can stay."""
    decades = np.abs(np.log10(np.append(new.sizes / old.sizes, new.cost / old.cost)))
    return bool(decades[:n].max() < 1 and decades.max() < 2 and (old.guessed <= new.guessed).all())
