"""The quadratic program of a linear MPC, condensed onto its moves."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import daqp
import numpy as np

from procmpc._checks import Array, Indices
from procmpc.errors import SolveError

_FAR = 1e30  # DAQP's infinity
_NO_LIMIT = 1e20  # How solvers and exported configurations write that there is none.
# These are shares of the size of the signals in one solve, and so have no unit.
_TOLERANCES = (1e-10, 1e-8, 1e-7)  # Nearly parallel limits can make DAQP cycle at the tightest.
_ACCEPTED = 1e-6  # The largest residual of the optimality conditions.
_PLAUSIBLE = 30.0  # Limits further off than this many times the data do not set that size.
_LARGE = 40_000  # From this many entries in the limits' gradients, it pays to skip the far ones.


@dataclass(frozen=True, kw_only=True)
class Tuning:
    """Weights and limits. `soft` is zero for a hard output, and `du_max` has a row a move."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    output_weight: Array
    input_weight: Array
    move_weight: Array
    u_min: Array
    u_max: Array
    du_max: Array
    y_min: Array
    y_max: Array
    soft: Array
    soft_scale: Array


class Solution(NamedTuple):
    """The moves followed by the slacks, and a multiplier for each limit, all of them scaled."""

    z: Array
    multipliers: Array


def _binary(value: Any) -> Array:
    """Return the nearest power of two."""
    return np.exp2(np.round(np.log2(value)))


class Program:
    """Minimise ``z'Hz / 2 + (F v + price)'z`` with ``lower ≤ (z, A z) + v[source] ≤ upper``.

    The unknowns z are the moves, a move at a time, and then a slack for each soft output. The data
    v are the free response, the previous input, the set points, the input targets and a zero.

    All but `dynamic` are scaled, so that no tolerance depends on the engineering units: multiply z
    by `unit`, and v by `data_unit`, to return to those.

    Parameters
    ----------
    steps : ndarray, shape (horizon, outputs, inputs)
        The step response.
    tuning : Tuning
        The weights and limits.
    priced : bool
        Whether to soften the hard output limits, at a price that holds them wherever they can hold.
    seen : ndarray, optional
        Values that the inputs and then the outputs will take. With them a scaled signal is about 1.
    """

    def __init__(
        self, steps: Array, tuning: Tuning, *, priced: bool = False, seen: Array | None = None
    ) -> None:
        self.tuning = t = tuning
        (horizon, p, m), moves = steps.shape, len(t.du_max)
        n, ahead = moves * m, horizon * p
        self.free, self.previous = slice(0, ahead), slice(ahead, ahead + m)
        self.targets = slice(ahead + m, ahead + 2 * m + p)
        self.dynamic = G = np.zeros((ahead, n))
        for j in range(moves):
            G[j * p :, j * m : (j + 1) * m] = steps[: horizon - j].reshape(-1, m)
        total = np.kron(np.tri(moves), np.eye(m))  # From moves to inputs.

        limited = np.isfinite(t.y_min) | np.isfinite(t.y_max)
        soft = (t.soft > 0) | priced
        self.softened = np.flatnonzero(limited & soft & steps.any(axis=(0, 2)))
        k, prices = len(self.softened), t.soft[self.softened]
        squares = prices / t.soft_scale[self.softened]
        by_output = 2 * G.T * np.tile(t.output_weight, horizon)
        lasts = np.append(np.ones(moves - 1), horizon - moves + 1)  # The last input is held.
        by_input = 2 * total.T * np.kron(lasts, t.input_weight)
        self.H = np.diag(2 * np.append(np.tile(t.move_weight, moves), squares))
        self.H[:n, :n] += by_output @ G + by_input @ total
        on_y, on_u = by_output.reshape(n, -1, p).sum(1), by_input.reshape(n, -1, m).sum(1)
        self.F = np.zeros((n + k, self.targets.stop + 1))
        self.F[:n, :-1] = np.hstack([by_output, on_u, -on_y, -on_u])
        self.price = np.append(np.zeros(n), prices)
        self._check_curvature(n)

        # No move reaches an output within its dead time, so a limit there could only fail.
        # Each output is compared with its own largest response, to moves of equal cost.
        output = np.arange(ahead) % p
        size = np.abs(G * np.tile(np.diag(self.H)[:m] ** -0.5, moves)).max(axis=1)
        reached = size > 1e-9 * size.reshape(horizon, p).max(axis=0)[output]
        hard = np.flatnonzero(reached & (limited & ~soft)[output])
        low = np.flatnonzero(reached & (np.isfinite(t.y_min) & soft)[output])
        high = np.flatnonzero(reached & (np.isfinite(t.y_max) & soft)[output])
        held = np.flatnonzero(np.tile(np.isfinite(t.u_min) | np.isfinite(t.u_max), moves))
        rows = np.concatenate([hard, low, high])
        sign = np.repeat([0.0, 1.0, -1.0], [len(hard), len(low), len(high)])
        self.rows = np.eye(n + k + len(held) + len(rows), n + k)  # The gradient of every limit.
        self.A = self.rows[n + k :]
        self.A[: len(held), :n], self.A[len(held) :, :n] = total[held], G[rows]
        self.A[len(held) :, n:] = sign[:, None] * (output[rows, None] == self.softened)
        self.source = np.concatenate([np.full(n + k, self.targets.stop), ahead + held % m, rows])
        y_min = np.where(sign < 0, -np.inf, t.y_min[output[rows]])
        y_max = np.where(sign > 0, np.inf, t.y_max[output[rows]])
        rate = t.du_max.ravel()
        lower = np.concatenate([-rate, np.zeros(k), t.u_min[held % m], y_min])
        upper = np.concatenate([rate, np.full(k, np.inf), t.u_max[held % m], y_max])

        cost, reach = self._choose_units(steps, seen)
        u, y = self.u_unit, self.y_unit
        slack, cheap = y[self.softened], prices > 0  # A cheap slack must not flatten the Hessian.
        slack[cheap] = np.maximum(slack[cheap], _binary(np.sqrt(cost / squares[cheap])))
        self.unit = unit = np.append(np.tile(u, moves), slack)
        self.data_unit = np.concatenate([np.tile(y, horizon), u, y, u, [1.0]])
        by_limit = np.append(unit, self.data_unit[self.source[n + k :]])
        self.H *= unit * unit[:, None] / cost
        self.F *= self.data_unit * unit[:, None] / cost
        self.A *= unit / by_limit[n + k :, None]
        self.price *= unit / cost
        self.lower = np.where(lower > -_NO_LIMIT, lower / by_limit, -_FAR)
        self.upper = np.where(upper < _NO_LIMIT, upper / by_limit, _FAR)
        eased = n + np.flatnonzero(prices == 0)
        self.H[eased, eased], self.price[eased] = 2e4, 1e4 * reach
        self._solver: Any = None
        self._lengths = np.sqrt(np.einsum("ij,ij->i", self.rows, self.rows))

        # What sets the size of a solve: the data that it reads, and the limits that exclude zero.
        self._felt = np.where(self.F.any(axis=0), 1.0, 0.0)
        self._felt[self.source] = 1
        self._felt[self.free] /= math.sqrt(horizon)
        forced = np.maximum(self.lower, -self.upper).max()
        # DAQP finds a slack as the difference of two numbers as large as its price over its weight.
        rounding = (self.price / np.diag(self.H)).max()
        self._forced, self._least = max(float(forced), 0.0), 1e-4 * float(rounding)

    def _choose_units(self, steps: Array, seen: Array | None) -> tuple[float, float]:
        """Set the signals' units, and return the cost's unit and the size of the scaled data.

        A unit of any input costs about the same, and moves no output by much more than its unit.
        Those are the `proportions`. The limits and the data set the overall size, and `room` is the
        size of a scaled limit. Units are powers of two, so scaling rounds nothing.
        """
        t = self.tuning
        u = 1 / np.sqrt(np.diag(self.H)[: len(t.inputs)])
        self.proportions = units = np.append(u, (np.abs(steps).max(axis=0) * u).max(axis=1))
        lower, upper = np.append(t.u_min, t.y_min), np.append(t.u_max, t.y_max)
        ends = np.abs([lower, upper])
        sizes = np.minimum(np.where(ends < _NO_LIMIT, ends, 0.0).max(axis=0), upper - lower)
        known = (sizes > 0) & (units > 0)
        ratios = np.sort(sizes[known] / units[known])
        typical = ratios[(len(ratios) - 1) // 2] if len(ratios) else np.inf
        values = np.zeros(len(units)) if seen is None else np.abs(seen).clip(lower).clip(-upper)
        felt = (units > 0) & (np.isfinite(ends).any(axis=0) | (np.append(u, t.output_weight) > 0))
        demand = (values[felt] / units[felt]).max()
        if not len(ratios):
            size = demand or 1.0  # With no limits and no data, any size will do.
        else:
            size = np.clip(typical, 1e-3 * demand, _PLAUSIBLE * demand) if demand else typical
        rounded = _binary(np.where(units > 0, size * units, np.where(values > 0, values, 1.0)))
        self.u_unit, self.y_unit = np.split(rounded, [len(u)])
        self.room = float(typical / size)
        return float(_binary(size) ** 2), max(float(demand / size), 1.0)

    def sizes(self, ranges: Array) -> Array:
        """Return the size of each output and then input, from how far each has moved.

        One that has hardly moved is sized by the others, so that its rounding counts for nothing.
        """
        y, u = self.proportions[len(self.u_unit) :], self.proportions[: len(self.u_unit)]
        units = np.concatenate((y, u))
        return np.maximum(ranges, 1e-2 * units * (ranges[units > 0] / units[units > 0]).max())

    def _check_curvature(self, n: int) -> None:
        scale = np.sqrt(np.diag(self.H)[:n])
        scale[scale == 0] = 1
        values, vectors = np.linalg.eigh(self.H[:n, :n] / scale / scale[:, None])
        if values[0] < 1e-12:  # The diagonal is one, so this has no unit.
            names = self.tuning.inputs
            name = names[np.abs(vectors[:, 0]).argmax() % len(names)]
            raise ValueError(
                f"The cost does not decide the moves of {name}. Give it a move_weight, or check "
                "that the horizon outlasts the dead time."
            )

    def forget(self) -> None:
        """Drop the warm start, so that what follows does not depend on what went before."""
        self._solver = None

    def solve(self, v: Array) -> Solution:
        """Return the checked optimum for some data, starting from the last active set."""
        f, offset = self.F.dot(v) + self.price, v[self.source]
        upper, lower = self.upper - offset, self.lower - offset
        size = self._size(v)
        if size == 1:
            return self._minimise(f, lower, upper)
        z, multipliers = self._minimise(f / size, lower / size, upper / size)
        return Solution(z * size, multipliers * size)

    def _size(self, v: Array) -> float:
        """Return the size of the signals in one solve, since DAQP's tolerances are absolute."""
        felt = self._felt * v
        data = math.sqrt(felt.dot(felt)) + self._forced
        size = max(min(self.room, data), 1e-3 * data, self._least)
        if 1 / 16 < size < 16 or not 1e-100 < size < 1e150:
            return 1.0
        return 256.0 ** round(math.log(size, 256))

    def _minimise(self, f: Array, lower: Array, upper: Array) -> Solution:
        solver, self._solver = self._solver, None
        warm = solver is not None and solver.update(f=f, bupper=upper, blower=lower) >= 0
        if warm and (found := self._checked(solver, f, lower, upper)):
            self._solver = solver
            return found
        for tolerance in _TOLERANCES:  # A warm start can fail where a cold one does not.
            solver = daqp.Model()
            solver.settings = {"primal_tol": tolerance}
            ready = solver.setup(self.H, f, self.A, upper, lower)[0] >= 0
            if ready and (found := self._checked(solver, f, lower, upper)):
                self._solver = solver if tolerance == _TOLERANCES[0] else None
                return found
        raise SolveError(
            "No solution of the MPC's quadratic program passes the optimality conditions. Look for "
            "weights or prices whose effects differ by many orders of magnitude.",
            "inaccurate",
        )

    def _checked(self, solver: Any, f: Array, lower: Array, upper: Array) -> Solution | None:
        """Run DAQP, and return its answer if that meets the optimality conditions."""
        z, _, flag, info = solver.solve()
        if flag <= 0:
            return None
        found = Solution(z, info["lam"])
        rows, multipliers = self.rows, found.multipliers
        if rows.size > _LARGE:
            far = np.minimum(upper, -lower) > self._lengths * np.linalg.norm(z)
            near = np.flatnonzero(~far | (multipliers != 0))
            rows, multipliers, lower, upper = (a[near] for a in (rows, multipliers, lower, upper))
        value = rows.dot(z)
        # Zero only if each limit holds, and each multiplier pushes inwards from a limit.
        limits = np.minimum(np.maximum(value + multipliers, lower), upper) - value
        slope = self.H.dot(z) + f + multipliers.dot(rows)
        if limits.dot(limits) + slope.dot(slope) < _ACCEPTED**2:
            return found
        terms = np.abs(self.H) @ np.abs(z) + np.abs(f) + np.abs(multipliers) @ np.abs(rows)
        shares = np.append(limits / (1 + np.abs(value)), slope / (1 + terms))
        return found if np.abs(shares).max() < _ACCEPTED else None

    def misses(self, v: Array) -> Array:
        """Return by how much the plan that breaks them least misses each output's hard limits.

        The misses are in `proportions`. An LP finds them, since DAQP's verdict is not reliable.
        """
        from scipy import sparse
        from scipy.optimize import linprog

        (_, n), p, size = self.dynamic.shape, len(self.y_unit), self._size(v)
        lower, upper = ((side - v[self.source]) / size for side in (self.lower, self.upper))
        hard = len(self.H) + np.flatnonzero(~self.A[:, n:].any(axis=1))
        source, rows = self.source[hard], sparse.csr_array(self.rows[hard, :n])
        output = np.where(source < self.free.stop, source % p, -1)
        eased = sparse.csr_array(-1.0 * (output[:, None] == np.arange(p)))
        shares = self.proportions[-p:]  # Unlike the units, these are not rounded.
        worth = self.y_unit / np.where(shares > 0, shares, np.inf)
        limits = sparse.vstack([sparse.hstack([way * rows, eased]) for way in (1, -1)], "csr")
        real = np.flatnonzero(np.append(self.upper[hard], -self.lower[hard]) < _FAR)
        found = linprog(
            np.append(np.zeros(n), worth / (worth.max() or 1.0)),
            limits[real],
            np.append(upper[hard], -lower[hard])[real],
            bounds=[*zip(lower[:n], upper[:n], strict=True), *[(0, None)] * p],
            options={"primal_feasibility_tolerance": _TOLERANCES[0]},
        )
        misses = found.x[n:] if found.success else np.zeros(p)
        return np.where(misses > _TOLERANCES[0], misses * size * worth, 0.0)

    def slopes(self, active: Indices) -> Array:
        """Return the derivative of the first move by the data, while some limits stay active."""
        n, m, rows = len(self.H), len(self.tuning.inputs), self.rows[active]
        kkt = np.zeros((n + len(active),) * 2)
        kkt[:n, :n], kkt[n:, :n], kkt[:n, n:] = self.H, rows, rows.T
        adjoint = np.linalg.solve(kkt, np.eye(len(kkt), m))
        slopes = -self.F.T @ adjoint[:n]
        np.subtract.at(slopes, self.source[active], adjoint[n:])
        return slopes.T
