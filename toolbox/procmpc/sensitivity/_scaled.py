"""An NLP in which every variable, every constraint and the cost have a size of about one.

Both solvers, the KKT matrix and the check of a solution work on this, so none of their tolerances
has a unit. What goes in and comes out is in the NLP's own units.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from procmpc._checks import Array, Mask
from procmpc.sensitivity._derivatives import Derivatives, Glance, Linearisation
from procmpc.sensitivity._limits import Limits

FORCE = 10.0  # The scaled cost's typical slope, which is well above IPOPT's first barrier.


class Scaling(NamedTuple):
    """The typical sizes in one NLP.

    Attributes
    ----------
    sizes : ndarray
        Of the variables, then of the constraints.
    cost : float
        Of the cost.
    guessed : ndarray of bool
        The variables that have been zero so far, with nothing else to tell their size.
    peak : ndarray
        The largest size that each group of variables, and then the cost, has had in a solution.
    ceiling : ndarray
        How large each variable may become before these sizes are out of date.
    as_written : bool
        Whether the sizes are so near 1 that the NLP is solved as it stands. Only the check uses
        them then. A solver's path decides among local minima, and this keeps it that of do-mpc.
    """

    sizes: Array
    cost: float
    guessed: Mask
    peak: Array
    ceiling: Array
    as_written: bool = False


class Scaled(Derivatives):
    """The derivatives of an NLP after scaling.

    Attributes
    ----------
    scaling : Scaling
        The sizes.
    units, cost_unit, variables, multipliers : ndarray
        What a scaled entry of ``(x, g)``, the cost, a variable and a multiplier must be multiplied
        by to be in the NLP's own units.
    typical : ndarray
        The typical sizes of the variables, in those units.
    largest : ndarray
        The most of a scaled variable's value that counts as its size. The rest is an offset.
    per_equation : ndarray
        What each of the NLP's own KKT equations must be multiplied by to be scaled.
    """

    def __init__(self, plain: Derivatives, scaling: Scaling) -> None:
        vars(self).update(vars(plain))  # The patterns and the functions are shared.
        self.scaling, self.typical = scaling, scaling.sizes[: self.n]
        self.units = np.ones(len(scaling.sizes)) if scaling.as_written else scaling.sizes
        self.cost_unit = cost = 1.0 if scaling.as_written else scaling.cost
        self._sizes, self._force = scaling.sizes / self.units, FORCE * scaling.cost / cost
        self.largest = 10 * self._sizes[: self.n]
        self.variables, rows = np.split(self.units, [self.n])
        self.multipliers, d = cost / rows, self.variables
        self.per_equation = np.concatenate([d / cost, 1 / rows])
        hessian = d[self.h_rows] * d[self.h_columns] / cost
        jacobian = d[self.j_columns] / rows[self.j_rows]
        self._factors = np.concatenate([[1 / cost], self.per_equation, hessian, jacobian])
        self._limits: tuple[Limits, Limits] | None = None

    def _values(self, x: Array, lam: Array, p: Array) -> Array:
        if self.scaling.as_written:
            return self._evaluate(x, p, lam)
        return self._evaluate(x * self.variables, p, lam * self.multipliers) * self._factors

    def _equations(self, x: Array, lam: Array, p: Array) -> Array:
        if self.scaling.as_written:
            return self._glance(x, p, lam)
        return self._glance(x * self.variables, p, lam * self.multipliers) * self.per_equation

    def curvature(self, point: Linearisation, weights: Array, direction: Array) -> Array:
        """Return a weighted sum of the constraints' Hessians, times a direction."""
        x, d = point._replace(x=point.x * self.variables), self.variables
        bend = self._plain.curvature(x, weights * self.multipliers, direction * d)
        return bend * self.per_equation[: self.n]

    def limits(self, plain: Limits) -> Limits:
        """Return the scaled form of the NLP's bounds."""
        known = self._limits
        if known is None or known[0] is not plain:
            known = self._limits = plain, plain.divided(self.units)
        return known[1]

    def error(self, point: Linearisation | Glance, limits: Limits) -> float:
        """Return the largest residual of the KKT conditions, which is zero at a solution.

        That is the largest violation, or the largest force times the room that it has to move
        something in. A variable's force is what the Lagrangian's gradient leaves to its bounds.
        """
        if not point.finite:
            return np.inf
        n, equations, (lower, upper) = self.n, self.equations(point), limits.given
        values = np.concatenate([point.x, equations[n:]])
        forces = np.concatenate([-equations[:n], point.lam])
        below, above, sizes = values - lower, upper - values, self._sizes
        work = np.abs(forces * np.minimum(np.where(forces > 0, above, below), sizes)).max()
        # Large multipliers bring large rounding errors, but may not excuse just any imbalance.
        largest = np.abs(point.lam * sizes[n:]).max(initial=0.0)
        usual = min(max(self._force, largest / 10), 1e3 * self._force)
        violation = -(np.minimum(below, above) / (sizes + np.abs(values) / 100)).min()
        return float(max(work / usual, violation))
