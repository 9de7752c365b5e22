"""The typical size of every variable, from what the user did give.

Every solver measures its steps and its residuals against these sizes. Each rule here compares like
with like, so a change of units changes the sizes in proportion, and the answer not at all.

A variable's own value is the best evidence. One that starts at zero, or nearly so, takes its size
from the equations: a state from how far its own equation drives it, and anything else from the
least change that matters in some equation. Bounds count only as far as they are plausible, since
a mole fraction of 5 ppm also lies between 0 and 1.
"""

from __future__ import annotations

import contextlib
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from procmpc._checks import Array, Indices, Mask
from procmpc._compiled import Compiled, triplet

# All of these are ratios of two sizes of one variable, and so have no unit.
_PLAUSIBLE = 30.0  # A bound counts up to this many times the other evidence.
_NEGLIGIBLE = 1e-6  # A value below this share of what its equations suggest is no evidence.
_LEAST = 1e-2  # No state is smaller than this share of how far it is driven.
_NARROWEST = 1e-3  # Nor is any variable smaller than this share of its value.
_NO_BOUND = 1e19  # IPOPT's own convention.
_SLOPES: WeakKeyDictionary[Any, Compiled] = WeakKeyDictionary()


class Terms(NamedTuple):
    """Some equations to first order, without their signs.

    Attributes
    ----------
    rows, columns, slopes : ndarray
        The equation, the variable and the size of each derivative. No pair occurs twice.
    values : ndarray
        By how much each equation is missed.
    owners : ndarray
        For each equation the state that it drives, or -1.
    """

    rows: Indices
    columns: Indices
    slopes: Array
    values: Array
    owners: Indices


class Sizes(NamedTuple):
    """Typical sizes, and which are mere guesses because everything near them was zero."""

    values: Array
    guessed: Mask


class Evidence(NamedTuple):
    """What a solver knows of some variables. The first four are as for `typical_sizes`.

    Attributes
    ----------
    moved : ndarray
        How far each is known to move, or is asked to.
    width : ndarray
        The distance between its bounds.
    """

    seen: Array
    bound: Array
    given: Array
    noise: Array
    moved: Array
    width: Array


def reach(lower: Array, upper: Array) -> Array:
    """Return the size of the larger finite bound, or infinity where that says nothing."""
    sides = np.abs([lower, upper])
    size = np.where(sides < _NO_BOUND, sides, 0.0).max(axis=0)
    return np.where(size > 0, size, np.inf)


def magnitudes(values: Any) -> Array:
    """Return absolute values, with zero for what is not finite."""
    return np.where(np.isfinite(values), np.abs(values), 0.0)


def typical_sizes(
    terms: Terms, seen: Array, bound: Array, given: Array, noise: Array | float = 0.0
) -> Sizes:
    """Return a size above zero for every variable.

    Parameters
    ----------
    terms : Terms
        The equations that join the variables.
    seen : ndarray
        The largest size that each is known to take; zero if none is.
    bound : ndarray
        As from `reach`.
    given : ndarray
        The sizes that are settled, such as the user's; NaN for the others.
    noise : ndarray, optional
        Sizes below these count as zero.
    """
    free, live = np.isnan(given), terms.slopes > 0
    rows, columns, slopes = terms.rows[live], terms.columns[live], terms.slopes[live]
    own = terms.owners[rows] == columns
    size, guessed = np.where(free, seen * (seen >= noise), given), np.zeros(len(seen), dtype=bool)
    is_state, guessing = np.isin(np.arange(len(size)), terms.owners), False

    def suggested() -> tuple[Array, Array]:
        """Return how far each state is driven, and the least change that matters elsewhere."""
        parts = slopes * size[columns]
        totals = (np.bincount(rows, parts, len(terms.values)) + terms.values)[rows]
        others = (totals - parts) / slopes
        others[others < (noise + 0 * size)[columns]] = 0.0
        driven, matters = np.zeros(len(size)), np.full(len(size), np.inf)
        driven[columns[own]] = others[own]
        elsewhere = ~own & (others > 0)
        np.minimum.at(matters, columns[elsewhere], others[elsewhere])
        return np.minimum(driven, bound), np.where(np.isinf(matters), 0.0, matters)

    for _ in range(2 * len(size) + 1):  # Each round settles a variable, and none more than twice.
        driven, matters = suggested()
        unknown = size == 0
        if (new := free & (size < _NEGLIGIBLE * driven)).any():
            size[new] = driven[new]
        elif (new := unknown & ~is_state & (matters > 0)).any():
            size[new] = np.minimum(matters, bound)[new]
        elif not unknown.any():
            break
        else:  # All that drives these is zero, so some of them must lead.
            guess, guessing = np.minimum(np.where(matters > 0, matters, np.inf), bound), True
            new = unknown & np.isfinite(guess)
            new &= ~is_state | is_state[new].all()
            if not new.any():
                new = unknown & ~np.isin(np.arange(len(size)), columns)
                new[unknown.argmax()] = True
            size[new] = np.where(np.isfinite(guess), guess, 1.0)[new]
        guessed |= new & guessing
    driven, matters = suggested()
    # A velocity of 1e-17 is rounding, but a radical with no effect on the temperature is not. Their
    # equations look alike, so this one rule needs a unit: that of the bounds, or else the user's.
    rounding = _NEGLIGIBLE * np.minimum(matters, np.where(np.isfinite(bound), bound, 1.0))
    size = np.maximum(size, np.maximum(_LEAST * driven, rounding))
    widened = np.where(np.isfinite(bound), np.minimum(bound, _PLAUSIBLE * size), 0.0)
    return Sizes(np.where(free, np.maximum(size, widened), given), guessed)


class _Linearised:
    """A model to first order near a point ``(x, u, z, parameters)``, over a span of time.

    A derivative can vanish or be infinite at the point itself, as that of ``flow * (T - T_in)``
    does at the inlet temperature. So they are also taken a little way off it.

    Attributes
    ----------
    terms : Terms
        Its equations.
    drift : ndarray
        How far each of ``(x, u, z)`` moves by itself within the span.
    gains : ndarray
        How far each moves for a unit of each input, which has a column.
    """

    def __init__(self, model: Any, point: tuple[Array, ...], span: float) -> None:
        n_x, n_u, n_z = len(model.x), len(model.u), len(model.z)
        self.inputs = slice(n_x, n_x + n_u)
        function, at = _slopes_of(model), np.concatenate(point[:3])
        here, near = (
            np.nan_to_num(function(each, point[3]), posinf=0.0, neginf=0.0)
            for each in (at, at * (1 + 1e-3 * np.sin(np.arange(1, len(at) + 1))))
        )
        rows, columns, last = function.rows, function.columns, function.columns == len(at)
        values = np.where(last | (np.abs(here) >= np.abs(near)), here, near)
        own = (rows == columns) & (rows < n_x)
        rate = own * (1 / span or np.abs(values[own]).max())  # Nothing drifts for longer than this.
        owners = np.append(np.arange(n_x), np.full(n_z, -1))
        slopes = (np.abs(values) + rate)[~last]
        self.terms = Terms(rows[~last], columns[~last], slopes, np.abs(here[last]), owners)

        # The response at that frequency, which no real pole can make infinite.
        matrix = np.zeros((n_x + n_z, len(at) + 1), dtype=complex)
        matrix[rows, columns] = values - 1j * rate
        matrix /= (np.abs(matrix[:, :-1]) @ np.abs(at) + np.abs(matrix[:, -1]) + 1e-100)[:, None]
        moving, response = np.r_[:n_x, n_x + n_u : len(at)], np.zeros((len(at), n_u + 1))
        with contextlib.suppress(np.linalg.LinAlgError):
            pushes = matrix[:, np.r_[self.inputs, len(at)]]
            response[moving] = magnitudes(np.linalg.solve(matrix[:, moving], pushes))
        self.gains, self.drift = response[:, :-1], response[:, -1]

    def swing(self, ranges: Array) -> Array:
        """Return how far each of ``(x, u, z)`` moves if the inputs move by some ranges."""
        swing = (self.gains * ranges).max(axis=1, initial=0.0)
        swing[self.inputs] = ranges
        return swing

    def least_that_matters(self, sizes: Array) -> Array:
        """Return for each input the least change that moves something by its size; or infinity."""
        with np.errstate(divide="ignore", over="ignore"):
            return (sizes[sizes > 0, None] / self.gains[sizes > 0]).min(axis=0, initial=np.inf)

    def sizes(self, seen: Array, bound: Array, given: Array, noise: Array | float = 0.0) -> Sizes:
        """Do as `typical_sizes` does. Along a chain of states the response is the better guide."""
        known, inputs = np.where(np.isnan(given), seen * (seen >= noise), given), self.inputs
        moved = np.maximum(self.drift, self.swing(known[inputs]))
        ranges = np.minimum(
            self.least_that_matters(np.maximum(known, moved * (moved >= noise))), bound[inputs]
        )
        matters = np.isfinite(self.least_that_matters(known))
        known[inputs] = np.where((known[inputs] == 0) & matters, ranges, known[inputs])
        moved = np.minimum(np.maximum(self.drift, self.swing(known[inputs])), bound)
        moved[inputs] = 0.0
        known = np.where(known < _NEGLIGIBLE * moved, moved, np.maximum(known, _LEAST * moved))
        sizes, guessed = typical_sizes(self.terms, known, bound, given, noise)
        if guessed[inputs].any():  # What these inputs move is a guess too.
            moved = np.minimum(self.swing(sizes[inputs]), bound)
            sizes = np.where(guessed, np.maximum(sizes, moved), sizes)
        return Sizes(sizes, guessed)


def _slopes_of(model: Any) -> Compiled:
    """Return a function for the equations' Jacobian, with all its diagonal, and their values."""
    if model not in _SLOPES:
        x, u, z, q = symbols = model.symbols
        equations = ca.vertcat(model.rhs(*symbols) - model.discrete * x, model.residual(*symbols))
        variables, n = ca.vertcat(x, u, z), x.numel()
        both = ca.horzcat(ca.jacobian(equations, variables), ca.densify(equations))
        both += ca.diagcat(0 * ca.DM.eye(n), ca.DM(z.numel(), both.size2() - n))
        nonzeros = ca.sparsity_cast(both, ca.Sparsity.dense(both.nnz(), 1))
        function = Compiled.direct(ca.Function("terms", [variables, q], [nonzeros]), 2)
        function.rows, function.columns = triplet(both.sparsity())
        _SLOPES[model] = function
    return _SLOPES[model]


def model_sizes(
    model: Any,
    point: tuple[Array, ...],
    span: float,
    *,
    seen: Array | float = 0.0,
    bound: Array | float = np.inf,
    given: Array | float = np.nan,
) -> Sizes:
    """Return the typical sizes of a model's ``(x, u, z)``.

    Parameters
    ----------
    model : Equations
        The model.
    point : tuple of ndarray
        Its ``x, u, z`` and parameters, at the start or at rest.
    span : float
        The time that is looked ahead; for a discrete model, the number of steps. Infinity stands
        for the shortest of the states' own time constants.
    seen, bound, given : ndarray, optional
        As for `typical_sizes`. The point itself counts as seen.
    """
    at = np.maximum(magnitudes(np.concatenate(point[:3])), seen)
    bound, given = (np.broadcast_to(each, at.shape) for each in (bound, given))
    return _Linearised(model, point, span).sizes(at, bound, given)


def solver_sizes(
    model: Any, point: tuple[Array, ...], span: float, evidence: Evidence, unit: Array
) -> Sizes:
    """Return the sizes of ``(x, u, z)`` for an NLP whose variables are those divided by `unit`.

    A pressure of 100 kPa that moves by 50 Pa is sized nearer to the second. Otherwise a violation
    of its whole range would look small. That needs a finite `span`, over which it can move.
    """
    unit, at = np.abs(unit), magnitudes(np.concatenate(point[:3]))
    seen, bound, given, noise, moved, width = (each[: len(unit)] * unit for each in evidence)
    if not np.isnan(given).any():
        return Sizes(given / unit, np.zeros(len(unit), dtype=bool))
    linear, seen = _Linearised(model, point, span), np.maximum(at, seen)
    sizes, guessed = linear.sizes(seen, bound, given, noise)
    if np.isfinite(span):
        inputs, moved = linear.inputs, np.maximum(moved, linear.drift)
        ranges = np.minimum(sizes, width)[inputs]
        idle = (seen <= noise)[inputs] & np.isinf(bound[inputs])  # Their sizes may rest on offsets.
        ranges[idle] = np.minimum(ranges, linear.least_that_matters(moved * (moved > noise)))[idle]
        swing = np.minimum(np.maximum(moved, linear.swing(ranges)), width)
        narrow = np.clip(_PLAUSIBLE * swing, _NARROWEST * sizes, sizes)
        sizes = np.where(np.isnan(given) & (swing > 0), narrow, sizes)
    return Sizes(sizes / unit, guessed)


def swings(model: Any, point: tuple[Array, ...], span: float, lower: Array, upper: Array) -> Array:
    """Return how far the inputs can move each of ``(x, u, z)``, given the bounds on those.

    Unlike a typical size, this is the same in kelvin as in degrees Celsius. What no input moves
    has its typical size.
    """
    linear, at = _Linearised(model, point, span), magnitudes(np.concatenate(point[:3]))
    sizes = linear.sizes(at, reach(lower, upper), at * np.nan).values
    ranges = magnitudes(upper - lower)[linear.inputs]
    if not ranges.any():
        ranges[0] = sizes[linear.inputs][0]
    others = magnitudes(linear.least_that_matters(linear.swing(ranges)))
    swing = linear.swing(np.where(ranges > 0, ranges, others))
    return np.where(swing > _NEGLIGIBLE * sizes, swing, sizes)
