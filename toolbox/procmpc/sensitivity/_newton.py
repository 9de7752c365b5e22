"""Newton's method for an NLP with inequalities, from a nearby solution.

Each step solves the quadratic subproblem exactly. A factorisation is the dearest part of a step,
so an old one is used for as long as it converges quickly. Only the matrix is old then: the
residual is evaluated afresh, so the limit is the exact solution all the same.

The problem is scaled, so the tolerances here have no unit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from procmpc._checks import Array, Indices, Mask
from procmpc.sensitivity._derivatives import Glance, Linearisation
from procmpc.sensitivity._kkt import KKT, WEAK
from procmpc.sensitivity._limits import Limits
from procmpc.sensitivity._pivoting import Breakdown
from procmpc.sensitivity._scaled import Scaled

_NEAR = 1e-6  # The error left after a true Newton step of this size is about its square.
_EXACT = 1e-9  # The error that may be left after a step with an old matrix.
_MOST_FACTORISATIONS = 12
_MOST_STEPS = 60
_MOST_FAILED_STAGES = 4
_USUAL_STEPS = 5  # What a solve takes with a recent matrix.
_MOST_OLD_CHANGES = 12  # Beyond this many, pivoting on an old matrix is slower than a new one.


class NotAMinimum(Breakdown):
    """The optimality conditions hold at a point where the cost may curve downwards."""


@dataclass(frozen=True)
class Iterate:
    """A solution, or a guess at one.

    Attributes
    ----------
    x, lam : ndarray
        The variables and the constraint multipliers.
    sides : ndarray or None
        For each entry of ``(x, g)``, -1 at its lower bound, 1 at its upper bound and otherwise 0.
        None where no active set is known, which rules out Newton's method.
    kkt : KKT or None
        A factorisation at the solution, or near it if none was asked for.
    wasted : int
        The steps that a new factorisation would have saved since this one was made.
    defect : Breakdown or None
        Why there is no factorisation.
    jumps : tuple
        For a problem whose form repeats, an entry for each sample of one round from this one on:
        the latest solution there that Newton's method could not reach from its guess, or None.
    scaled : Scaled or None
        The scaling that it was found with, and that `kkt` is in. Outside this module, `x` and `lam`
        are in the NLP's own units.
    """

    x: Array
    lam: Array
    sides: Array | None = None
    kkt: KKT | None = None
    wasted: int = 0
    defect: Breakdown | None = None
    status: str = "solved"
    jumps: tuple[Iterate | None, ...] = ()
    scaled: Scaled | None = None

    def shifted(self, source: Indices) -> Iterate:
        """Return a guess whose variables and constraints are taken from other places in this."""
        both, n = np.concatenate([self.x, self.lam])[source], len(self.x)
        sides = None if self.sides is None else self.sides[source]
        jumps = self.jumps[1:] + self.jumps[:1]
        return Iterate(
            both[:n], both[n:], sides, self.kkt, self.wasted, jumps=jumps, scaled=self.scaled
        )


def sides_of(limits: Limits, active: Mask) -> Array:
    """Return an active set in the form of `Iterate.sides`."""
    sides = np.zeros(len(limits.equal))
    sides[limits.index[active]] = limits.sign[active]
    return sides


@np.errstate(over="ignore", invalid="ignore")  # A step that diverges ends in `Breakdown`.
def newton(
    derivatives: Scaled, limits: Limits, p: Array, guess: Iterate, *, factorise: bool = True
) -> Iterate:
    """Return a strict local minimum near a guess that has an active set.

    There is no line search. Where full steps do not converge, IPOPT does better than damped ones.

    Parameters
    ----------
    derivatives, limits
        The NLP.
    p : ndarray
        Its parameters.
    guess : Iterate
        Where to start, and perhaps a factorisation to start with.
    factorise : bool
        Whether to end with a factorisation at the solution.

    Raises
    ------
    Breakdown
        If it does not converge, or converges to something else.
    """
    assert guess.sides is not None
    x, lam, n = guess.x, guess.lam, derivatives.n
    active = guess.sides[limits.index] == limits.sign
    worth = 4 if derivatives.kkt.banded else 12  # What a factorisation costs, in steps.
    factorise = factorise or limits.stages is not None  # It is the cheapest test of a minimum.
    kkt = guess.kkt
    if kkt is not None and (kkt.limits is not limits or guess.wasted > 2 * worth):
        kkt = None
    last, sizes = math.inf, list[float]()
    for steps in range(1, _MOST_STEPS):
        point = (derivatives.glance if kkt else derivatives.at)(x, lam, p)
        if kkt is not None and point.finite:
            try:
                y, after, margins, changes = kkt.step_from(point, _MOST_OLD_CHANGES)
                size = _distance(kkt, y, x, lam)
                rate = size / last
            except Breakdown:
                rate = math.inf
            if not rate < 0.5:
                kkt = None
        fresh = kkt is None
        if kkt is None or not point.finite:
            point = _in_full(derivatives, point, p)
            kkt = KKT(derivatives, limits, point, active)
            y, after, margins, changes = kkt.step_from(point, most=60 + n // 50)
            size, rate = _distance(kkt, y, x, lam), 0.0
            sizes.append(size)
            diverging = len(sizes) > 2 and size > max(*sizes[-3:-1], _NEAR)
            if diverging or len(sizes) > _MOST_FACTORISATIONS:
                break
        x, lam, active, last = kkt.point.x + y[:n], y[n:], after, size or 1e-300

        left = size * rate if rate else size  # A bound on the error, once the rate is known.
        if fresh:
            done = size <= _NEAR and (not factorise or max(changes.values(), default=0) <= 1e-9)
        else:
            done = not factorise and left <= _EXACT
        if done:
            # An inequality without force holds nothing back, so the cost must curve upwards off it.
            held = limits.equal.copy()
            held[limits.index[active & (margins >= WEAK)]] = True
            if not (
                kkt.condensed.convex_on(held)
                if kkt.condensed
                else derivatives.convex_on(_in_full(derivatives, point, p), held)
            ):
                raise NotAMinimum("the second-order conditions do not hold")
            wasted = 0 if sizes else guess.wasted + max(steps - _USUAL_STEPS, 0)
            return Iterate(x, lam, sides_of(limits, active), kkt, wasted)
        goal = _NEAR / 2 if factorise else _EXACT
        if left <= goal or left * rate**worth > goal or len(changes) > _MOST_OLD_CHANGES // 2:
            kkt = None
    raise Breakdown("Newton's method does not converge on the solution")


def walk(limits: Limits, p: Array, start: KKT) -> Iterate:
    """Return the minimum for some parameters by moving them in stages from those of an old one.

    Raises
    ------
    Breakdown
        If too many stages fail, as where the minimum vanishes on the way.
    """
    point, left, stride, failures = start.point, 1.0, 0.25, 0
    here = Iterate(point.x, point.lam, sides_of(start.limits, start.active), start)
    while left:
        ahead = max(left - stride, 0.0)
        try:
            here = newton(start.derivatives, limits, p + ahead * (point.p - p), here)
            left, stride = ahead, 1.5 * stride
        except Breakdown:
            stride, failures = (left - ahead) / 3, failures + 1
            if failures > _MOST_FAILED_STAGES:
                raise
    return here


def _in_full(derivatives: Scaled, point: Linearisation | Glance, p: Array) -> Linearisation:
    """Return a point with its matrices, which must be finite."""
    full = derivatives.at(point.x, point.lam, p) if isinstance(point, Glance) else point
    if not (full.finite and point.finite):
        raise Breakdown("the derivatives are not finite at the solution")
    return full


def _distance(kkt: KKT, y: Array, x: Array, lam: Array) -> float:
    """Return the relative size of the step from ``(x, lam)`` to the point that `y` stands for."""
    n, largest = len(x), kkt.derivatives.largest
    primal = (np.abs(kkt.point.x + y[:n] - x) / (1 + np.minimum(np.abs(x), largest))).max()
    dual = np.abs(y[n:] - lam).max(initial=0.0) / np.abs(y[n:]).max(initial=kkt.force)
    # Where the cost can reach zero the multipliers are rounding errors, and never settle.
    return float(max(primal, dual / (10 if primal > 1e-10 else 1e4)))
