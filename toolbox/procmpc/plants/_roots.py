"""Newton's method for equations in any units.

An equation in joules and one in mol/L share no absolute tolerance. Each miss is therefore measured
against the equation's own terms and each step against its variable, so no number here has a unit.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from procmpc._checks import Array
from procmpc._scaling import magnitudes

# From the unknowns to the misses, the size of each equation's terms, and the slopes.
System = Callable[[Array], tuple[Array, Array, Array]]

SOLVED = 1e-12
_STALLED = 1e-9  # Enough, once rounding allows no progress.


def _balanced(miss: Array, terms: Array, tolerance: float) -> bool:
    return bool((np.abs(miss) <= tolerance * terms).all() and np.isfinite(terms).all())


@np.errstate(all="ignore")
def newton(system: System, guess: Array) -> Array | None:
    """Return a root, or None. A step is halved until the next would be shorter (Deuflhard)."""
    at, largest = guess, np.abs(guess)
    miss, terms, slopes = system(at)
    for _ in range(200):
        if _balanced(miss, terms, SOLVED):
            return at
        # A root at zero has no terms to be measured against, so it has to be hit exactly.
        if (vanishing := (np.abs(at) < 1e-6 * largest) & (at != 0)).any():
            rounded = np.where(vanishing, 0.0, at)
            if _balanced(*system(rounded)[:2], SOLVED):
                return rounded
        rows = np.where(terms > 0, terms, 1.0)  # They only guide the choice of pivots.
        *factors, step, singular = lapack.dgesv(slopes / rows[:, None], miss / rows)
        if singular or not np.isfinite(step).all():
            break
        share, unfelt = 1.0, np.abs(miss) <= _STALLED * terms
        while share > 1e-40 and ((trial := at - share * step) != at).any():
            after = system(trial)
            size = np.maximum(np.maximum(np.abs(at), np.abs(trial)), 1e-3 * largest) + 1e-300
            following = lapack.dgetrs(*factors, after[0] / rows)[0]
            if np.linalg.norm(following / size) < (1 - share / 4) * np.linalg.norm(step / size):
                break
            if share > 1e-6 and (np.abs(step) <= np.abs(at)).all():
                unfelt |= after[0] == miss  # Rounding against a constant, as in exp(z) - 1.
            if unfelt.all():
                return at
            share /= 2
        else:
            break
        at, (miss, terms, slopes) = trial, after
        largest = np.maximum(largest, np.abs(at))
    return at if _balanced(miss, terms, _STALLED) else None


@np.errstate(all="ignore")
def search(system: System, guess: Array, size: Array) -> tuple[Array | None, int]:
    """Return a root or None, from a guess that may be poor, and the equation that is worst met.

    The unknowns have the typical sizes `size`. SciPy's methods pass singular points, and `newton`
    then judges where they end.
    """
    _, terms, slopes = system(guess)
    rows = magnitudes(terms) + np.abs(slopes) @ size
    rows[rows == 0] = 1.0  # Such an equation is met already.

    def scaled(values: Array) -> tuple[Array, Array]:
        miss, _, slopes = system(values * size)
        return miss / rows, slopes * size / rows[:, None]

    nearest = guess.copy()

    def starts() -> Iterator[Array]:
        yield guess
        for method in ("hybr", "lm"):
            end = optimize.root(scaled, guess / size, jac=True, method=method, tol=1e-13).x
            nearest[:] = end * size
            yield np.where(np.abs(end) < SOLVED, 0.0, end) * size
            yield nearest.copy()
        for share in (1e-2, 1.0):  # An empty tank has no slope to follow.
            yield guess + share * size

    for start in starts():
        if (root := newton(system, start)) is not None:
            # A singular step can land so far off that any miss is lost in the terms, or fades.
            _, terms, slopes = system(root)
            slopes = slopes * np.maximum(np.abs(root), size)
            slopes /= np.abs(slopes).max(axis=1, keepdims=True) + 1e-300
            near = (np.abs(root) < 1e6 * size).all() and (terms < 1e6 * rows).all()
            if near or np.linalg.cond(slopes) < 1 / SOLVED:
                return root, 0
    return None, int(np.abs(system(nearest)[0] / rows).argmax())
