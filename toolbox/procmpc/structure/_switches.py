"""Points on each side of the comparisons in a piecewise model.

A random point will not land on a narrow piece of an ``if_else``. But every piece is bounded by
surfaces on which some comparison changes, and Newton's method finds those however close they are.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse.linalg import splu

from procmpc._checks import Array, Mask
from procmpc._compiled import Compiled
from procmpc.errors import SolveError
from procmpc.structure._system import System

_EQUALITIES = (ca.OP_EQ, ca.OP_NE)
_COMPARISONS = (ca.OP_LT, ca.OP_LE, ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS, ca.OP_SIGN, *_EQUALITIES)
_SAMPLES = 6  # For which a discrete model is followed, since it may meet a piece only later.
_MOVES = 300  # At least. A piece that is narrow in several variables takes several in a row.
_PATIENCE = 60  # Moves without a new piece, on top of two for each comparison.
_PIECES = 32  # After this many, a new one counts only if a derivative comes alive in it.
_ITERATIONS = 60


def _gaps(system: System) -> tuple[Any, Any, Mask]:
    """Return the variables, the expressions whose signs pick the piece, and the equalities."""
    function, gaps, exact = system.function, [], []
    w, nodes = function.sx_in(0), function.instructions_sx()
    for k in range(function.n_instructions()):
        if function.instruction_id(k) in _COMPARISONS:
            node = nodes[k]
            gaps.append(node.dep(0) - (node.dep(1) if node.n_dep() > 1 else 0))
            exact.append(node.op() in _EQUALITIES)
    now = ca.Function("gaps", [w], [ca.vertcat(ca.SX(0, 1), *gaps)])
    followed = system.model.discrete and not len(system.z) and gaps
    later, n = [w], len(system.x)
    for _ in range(min(n, _SAMPLES) if followed else 0):
        later.append(ca.vertcat(function(later[-1])[:n], w[n:, 0]))
    return w, ca.densify(ca.vertcat(*map(now, later))), np.array(exact * len(later), dtype=bool)


class Switches:
    """The comparisons of a system, and the means to move a point across them.

    Parameters
    ----------
    system : System
        The system.
    free : ndarray of bool
        The variables that may move, within the system's bounds.
    typical : ndarray
        The size of each variable, for where it is zero.
    """

    def __init__(self, system: System, free: Mask, typical: Array) -> None:
        self._system, self._bounds, self._typical = system, system.bounds(), typical
        self._free = free & ~np.isin(np.arange(system.size), system.z)
        w, gaps, self._exact = _gaps(system)
        if len(self._exact):
            pick = ca.SX.sym("pick", gaps.numel())
            slope = ca.densify(ca.jtimes(gaps, w, pick, True))
            at, which = ca.MX.sym("w", w.numel()), ca.MX.sym("pick", gaps.numel())
            self._gaps = Compiled([at], ca.Function("gaps", [w], [gaps])(at))
            self._slope = Compiled([at, which], ca.Function("slope", [w, pick], [slope])(at, which))

    def pieces(self, starts: list[Array], rng: Any) -> Iterator[Array]:
        """Walk from piece to piece, and yield a consistent point in each that is new."""
        n, system = len(self._exact), self._system
        if not (n and starts):
            return
        seen = {np.sign(self._gaps(point)).tobytes() for point in starts}
        alive = np.any([np.abs(system.jacobian(point).data) > 0 for point in starts], axis=0)
        point, allowance, latest = starts[0], _PIECES, 0
        aims = (rng.permutation(2 * n) for _ in range(max(_MOVES // (2 * n), 2)))
        for move, aim in enumerate(itertools.chain.from_iterable(aims)):
            if move > latest + 2 * n + _PATIENCE:
                return
            # From the last point a comparison may be flat, or out of reach.
            tries = (point, starts[move % len(starts)])
            ends = (self._across(start, aim // 2, aim % 2 * 2 - 1) for start in tries)
            point = next((end for end in ends if end is not None), point)
            if (piece := np.sign(self._gaps(point)).tobytes()) not in seen:
                seen.add(piece)
                lives, latest = np.abs(system.jacobian(point).data) > 0, move
                if allowance > 0 or (lives & ~alive).any():
                    alive, allowance = alive | lives, allowance - 1
                    yield point

    def _moved(self, point: Array, step: Array) -> Array | None:
        """Return the consistent point after a step, unless the model is undefined there."""
        with contextlib.suppress(SolveError):
            moved = self._system.consistent(
                np.where(self._free, np.clip(point + step, *self._bounds), point)
            )
            if np.isfinite(self._system.values(moved)).all():
                return moved
        return None

    def _gradient(self, point: Array, i: int) -> Array:
        """Return one gap's derivative by the free variables, with the algebraic ones following."""
        system = self._system
        slope = self._slope(point, 1.0 * (np.arange(len(self._exact)) == i))
        if slope[system.z].any():
            rows = system.jacobian(point)[len(system.x) : -1]
            with contextlib.suppress(RuntimeError):
                slope -= rows.T @ splu(rows[:, system.z]).solve(slope[system.z], "T")
        return np.where(self._free, slope, 0)

    @np.errstate(all="ignore")
    def _across(self, point: Array, i: int, side: int) -> Array | None:
        """Return a point in the piece next to one gap's zero, on one side, if that is found."""
        low, high = self._bounds
        size = np.where(point == 0, self._typical, np.abs(point))  # Lengths are shares of these.
        for _ in range(_ITERATIONS):
            gap, slope = self._gaps(point)[i], self._gradient(point, i)
            slope[np.where(gap * slope > 0, point <= low, point >= high) & (gap != 0)] = 0
            reach = np.linalg.norm(slope * size)
            uphill = size * (slope * size / reach)
            if not np.isfinite(uphill).all():
                return None
            if gap == 0 or (abs(gap) < 1e-13 * reach and not self._exact[i]):
                break
            for length in gap / reach * 0.25 ** np.arange(12):
                moved = self._moved(point, -length * uphill)
                if moved is not None and abs(self._gaps(moved)[i]) < abs(gap):
                    point, size = moved, np.maximum(size, np.abs(moved))
                    break
            else:
                return None
        else:
            return None
        if self._exact[i] and side > 0:
            return point
        # Go well into the piece, since what it adds to the model may fade out at its edge.
        inside, signs = None, None
        for length in np.geomspace(1e-12, 1e-1, 12):
            moved = self._moved(point, side * length * uphill)
            if moved is None:
                break
            now = np.sign(self._gaps(moved))
            if signs is not None and not np.array_equal(now, signs, equal_nan=True):
                break
            if now[i] == side:
                inside, signs = moved, now
        return inside
