"""The quadratic program of a linear MPC, condensed onto its moves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import daqp
import numpy as np

from procmpc._checks import Array, Indices
from procmpc.errors import SolveError

_STATUS = {-1: "infeasible", -2: "cycling", -3: "unbounded", -4: "iteration limit"}
_FAR = 1e30  # DAQP's infinity
_NO_LIMIT = 1e20
_TOLERANCES = (1e-10, 1e-8, 1e-6)  # Nearly parallel limits can make DAQP cycle at the tightest.
_COARSEST = 100.0  # Keeps the tolerances tight when a huge number stands for no limit.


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
    """

    def __init__(self, steps: Array, tuning: Tuning, *, priced: bool = False) -> None:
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
        self.softened = np.flatnonzero(limited & soft)
        k, prices = len(self.softened), t.soft[self.softened]
        by_output = 2 * G.T * np.tile(t.output_weight, horizon)
        lasts = np.append(np.ones(moves - 1), horizon - moves + 1)  # The last input is held.
        by_input = 2 * total.T * np.kron(lasts, t.input_weight)
        self.H = np.diag(2 * np.append(np.tile(t.move_weight, moves), prices))
        self.H[:n, :n] += by_output @ G + by_input @ total
        on_y, on_u = by_output.reshape(n, -1, p).sum(1), by_input.reshape(n, -1, m).sum(1)
        self.F = np.zeros((n + k, self.targets.stop + 1))
        self.F[:n, :-1] = np.hstack([by_output, on_u, -on_y, -on_u])
        self.price = np.append(np.zeros(n), prices)
        self._check_curvature(n)

        # No move reaches an output within its dead time, so a limit there could only fail.
        output = np.arange(ahead) % p
        size = np.abs(G).max(axis=1)
        reached = size > 1e-9 * size.reshape(horizon, p).max(axis=0)[output]
        hard = np.flatnonzero(reached & (limited & ~soft)[output])
        low = np.flatnonzero(reached & (np.isfinite(t.y_min) & soft)[output])
        high = np.flatnonzero(reached & (np.isfinite(t.y_max) & soft)[output])
        held = np.flatnonzero(np.tile(np.isfinite(t.u_min) | np.isfinite(t.u_max), moves))
        rows = np.concatenate([hard, low, high])
        sign = np.repeat([0.0, 1.0, -1.0], [len(hard), len(low), len(high)])
        self.A = np.zeros((len(held) + len(rows), n + k))
        self.A[: len(held), :n], self.A[len(held) :, :n] = total[held], G[rows]
        self.A[len(held) :, n:] = sign[:, None] * (output[rows, None] == self.softened)
        self.source = np.concatenate([np.full(n + k, self.targets.stop), ahead + held % m, rows])
        y_min = np.where(sign < 0, -np.inf, t.y_min[output[rows]])
        y_max = np.where(sign > 0, np.inf, t.y_max[output[rows]])
        rate = t.du_max.ravel()
        lower = np.concatenate([-rate, np.zeros(k), t.u_min[held % m], y_min])
        upper = np.concatenate([rate, np.full(k, np.inf), t.u_max[held % m], y_max])

        cost, reach = self._choose_units(steps)
        u, y = self.u_unit, self.y_unit
        slack, cheap = y[self.softened], prices > 0  # A cheap slack must not flatten the Hessian.
        slack[cheap] = np.maximum(slack[cheap], _binary(np.sqrt(cost / prices[cheap])))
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

    def _choose_units(self, steps: Array) -> tuple[float, float]:
        """Set the signals' units, and return the cost's unit and the size of a scaled limit.

        A unit of any input costs about the same, and moves no output by much more than its unit.
        The limits set the overall size. Units are powers of two, so scaling rounds nothing.
        """
        t = self.tuning
        u = 1 / np.sqrt(np.diag(self.H)[: len(t.inputs)])
        y = (np.abs(steps).max(axis=0) * u).max(axis=1)
        limits = np.abs([np.append(t.u_min, t.y_min), np.append(t.u_max, t.y_max)])
        sizes, units = np.where(limits < _NO_LIMIT, limits, 0.0).max(axis=0), np.append(u, y)
        known = (sizes > 0) & (units > 0)
        ratios = np.sort(sizes[known] / units[known])
        typical = ratios[(len(ratios) - 1) // 2] if len(ratios) else 1 / u.min()
        size = min(typical, _COARSEST / u.min())
        rounded = _binary(np.where(units > 0, size * units, 1.0))
        self.u_unit, self.y_unit = np.split(rounded, [len(u)])
        return float(_binary(size) ** 2), float(typical / size)

    def _check_curvature(self, n: int) -> None:
        scale = np.sqrt(np.diag(self.H)[:n])
        scale[scale == 0] = 1
        values, vectors = np.linalg.eigh(self.H[:n, :n] / scale / scale[:, None])
        if values[0] < 1e-12:
            names = self.tuning.inputs
            name = names[np.abs(vectors[:, 0]).argmax() % len(names)]
            raise ValueError(
                f"The cost does not decide the moves of {name}. Give it a move_weight, or check "
                "that the horizon outlasts the dead time."
            )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_solver": None}

    def forget(self) -> None:
        """Drop the warm start, so that what follows does not depend on what went before."""
        self._solver = None

    def solve(self, v: Array) -> Solution:
        """Return the optimum for some data, starting from the last active set."""
        f, offset = self.F @ v + self.price, v[self.source]
        upper, lower = self.upper - offset, self.lower - offset
        if self._solver is not None:
            if self._solver.update(f=f, bupper=upper, blower=lower) >= 0:
                z, _, flag, info = self._solver.solve()
                if flag > 0:
                    return Solution(z, info["lam"])
            self._solver = None  # A warm start can fail where a cold one does not.
        for tolerance in _TOLERANCES:
            solver = daqp.Model()
            solver.settings = {"primal_tol": tolerance}
            flag = solver.setup(self.H, f, self.A, upper, lower)[0]
            if flag >= 0:
                z, _, flag, info = solver.solve()
                if flag > 0:
                    self._solver = solver if tolerance == _TOLERANCES[0] else None
                    return Solution(z, info["lam"])
            if _STATUS.get(flag) not in ("cycling", "iteration limit"):
                break
        status = _STATUS.get(flag, f"DAQP exit flag {flag}")
        raise SolveError(f"The MPC's quadratic program failed: {status}.", status)

    def rows(self, which: Indices) -> Array:
        """Return the gradients of some limits."""
        n = len(self.H)
        simple = which < n
        rows = np.zeros((len(which), n))
        rows[simple, which[simple]], rows[~simple] = 1, self.A[which[~simple] - n]
        return rows

    def slopes(self, active: Indices) -> Array:
        """Return the derivative of the first move by the data, while some limits stay active."""
        n, m, rows = len(self.H), len(self.tuning.inputs), self.rows(active)
        kkt = np.zeros((n + len(active),) * 2)
        kkt[:n, :n], kkt[n:, :n], kkt[:n, n:] = self.H, rows, rows.T
        adjoint = np.linalg.solve(kkt, np.eye(len(kkt), m))
        slopes = -self.F.T @ adjoint[:n]
        np.subtract.at(slopes, self.source[active], adjoint[n:])
        return slopes.T
