"""One sample of the controller's own discretisation near a steady state, and its LQR."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import linalg

from procmpc._checks import Array, Mask
from procmpc.control._sampling import largest_level
from procmpc.control._task import Task, balancing
from procmpc.control.steady import OperatingPoint
from procmpc.errors import SolveError

_NOTHING = 1e-12  # As a share of another weight on the same signal, or of the largest cost.


class Step:
    """One sample as functions of ``(x, u)``, of the unknowns inside it, and of what is given.

    Attributes
    ----------
    equations : casadi.Function
        The residuals that decide the unknowns.
    results : casadi.Function
        The next state, the cost, and the signals of `Task.limits` at one point after another.
    derivatives : casadi.Function
        The Jacobians of the residuals, the next state, the cost and the signals.
    curvature : casadi.Function
        The Hessian of the cost plus the residuals and the next state, with multipliers.
    """

    def __init__(self, task: Task) -> None:
        n_x, n_u, n_z, n_given = task.sizes
        kind = type(task.words.symbols[0])
        self.points = 0 if task.words.dynamics.discrete else task.degree * task.elements
        start, given = kind.sym("start", n_x + n_u), kind.sym("given", n_given)
        inner = kind.sym("inner", n_z + self.points * (n_x + n_z))
        x, u = start[:n_x], start[n_x:]
        following, algebraic, cost, integrated, values = task.at(x, u, inner[:n_z, 0], given)
        residuals, signals = [algebraic], [values]
        if self.points:
            slopes, _, weights = ca.collocation_coeff(ca.collocation_points(task.degree, "radau"))
            table, following = ca.reshape(inner[n_z:], n_x + n_z, self.points), x
            for element in ca.horzsplit(table, task.degree):
                change = ca.horzcat(following, element[:n_x, :]) @ slopes
                for j in range(task.degree):
                    following = element[:n_x, j]
                    rhs, algebraic, _, integrated, values = task.at(
                        following, u, element[n_x:, j], given
                    )
                    residuals += [change[:, j] - task.dt / task.elements * rhs, algebraic]
                    signals.append(values)
                    cost += weights[j] * integrated / task.elements
        else:
            cost += integrated
        residual, signal = ca.vertcat(*residuals), ca.horzcat(*signals)
        arguments, both = [start, inner, given], ca.vertcat(start, inner)
        self.equations = ca.Function("equations", arguments, [residual])
        self.results = ca.Function("results", arguments, [following, cost, ca.vec(signal)])
        jacobians = [ca.jacobian(each, both) for each in (residual, following, cost, signal)]
        self.derivatives = ca.Function("derivatives", arguments, jacobians)
        prices = kind.sym("prices", residual.numel() + n_x)
        lagrangian = cost + ca.dot(prices, ca.vertcat(residual, following))
        self.curvature = ca.Function(
            "curvature", [*arguments, prices], [ca.hessian(lagrangian, both)[0]]
        )


class Local:
    """The sampled model and cost to second order at a steady state.

    Parameters
    ----------
    task, step, target, given
        The problem, one sample of it, the steady state, and what that is for.
    free : ndarray of bool
        Which inputs are not fixed.

    Attributes
    ----------
    gradient : ndarray
        The slope of the cost-to-go. It is zero unless the cost has a slope at the steady state.
    """

    def __init__(
        self, task: Task, step: Step, target: OperatingPoint, given: Array, free: Mask
    ) -> None:
        self._task, self._step, self._given, self._free = task, step, given, free
        self._centre, self._n = np.concatenate([target.x, target.u]), len(target.x)
        self._inner = np.concatenate([target.z, *[target.x, target.z] * step.points])
        point, n, m = (self._centre, self._inner, given), self._n, len(self._centre)
        residual, following, cost, signals = (d.sparse() for d in step.derivatives(*point))
        self._inverse = np.linalg.inv(residual[:, m:].toarray())
        self._response = -self._inverse @ residual[:, :m].toarray()
        whole = np.vstack([np.eye(m), self._response])
        self._slopes, self._signal_slopes = following @ whole, signals @ whole
        self._size = task.typical(np.append(self._centre, target.z), given)[:m]
        self.gradient = balancing(
            (cost @ whole)[0],
            self._slopes - np.eye(n, m),
            self._signal_slopes[task.binding(target)],
            self._size,
        )
        inside = -(cost.toarray()[0] + self.gradient @ following)[m:] @ self._inverse
        curvature = step.curvature(*point, np.concatenate([inside, self.gradient])).sparse()
        self._hessian = whole.T @ (curvature @ whole) / 2

    @cached_property
    def _worth(self) -> Array:
        """Return a weight on each state and input that depends on no unit, and on no offset.

        One without a weight of its own is worth the cost that it leads to. One that leads to none
        is worth the least of those that move it.
        """
        own, m = np.abs(np.diag(self._hessian)), len(self._centre)
        held = np.vstack([self._slopes, np.eye(m)[self._n :]])
        held /= max(np.abs(np.linalg.eigvals(held)).max(), 1.0)
        response, moved = np.eye(m), np.zeros((m, m))
        for _ in range(min(m, 10)):
            response = held @ response
            moved = np.maximum(moved, response**2)
        worth = np.where(own > _NOTHING * (led := own @ moved), own, led)
        largest = (worth * self._size**2).max() or 1.0
        known = worth * self._size**2 > _NOTHING**2 * largest
        with np.errstate(divide="ignore", over="ignore"):
            least = (worth[known] / moved[:, known]).min(axis=1, initial=np.inf)
        reached = least * self._size**2 < largest / _NOTHING
        return np.where(known, worth, np.where(reached, least, largest / self._size**2))

    def regulator(self, carried: Mask, *, margin: float | None = None) -> Regulator:
        """Return the LQR. Its state also carries the previous values of some inputs.

        With a `margin`, its cost is raised so as to bound that of a nonlinear model from above.
        """
        floor = 1e-6 if margin is None else 1e-3  # As a share of each signal's worth.
        H, moves = _definite(self._hessian, self._worth, floor), self._task.move_weights
        if margin is not None and (carried & (moves == 0)).any():
            # Were its moves free of charge, a rate-limited input would leave hardly any region.
            P, _, _, B, _ = self._riccati(H, 0 * moves, np.zeros_like(carried))
            moves = np.where(
                moves > 0, moves, carried * np.diag(H[self._n :, self._n :] + B.T @ P @ B)
            )
        P, K, A, B, H = self._riccati(H, moves, carried)
        loop, law = A - B @ K, np.vstack([np.eye(len(A)), -K])
        if margin:  # Then the cost falls by a share of itself, on top of the stage cost.
            shrink = 1 - margin * (1 - np.abs(np.linalg.eigvals(loop)).max() ** 2)
            P = _summed(loop / np.sqrt(shrink), law.T @ H @ law / shrink, P)
        reach = B[:, self._free]
        curvature = H[len(A) :, len(A) :][np.ix_(self._free, self._free)] + reach.T @ P @ reach
        return Regulator(
            (P + P.T) / 2, K, carried, loop, reach @ np.linalg.solve(curvature, reach.T)
        )

    def _riccati(self, H: Array, moves: Array, carried: Mask) -> tuple[Array, ...]:
        """Return P and K, and the A, B and weights of the model that carries previous inputs."""
        n, n_u = self._n, len(carried)
        keep = np.eye(n_u)[carried]
        k = n + len(keep)
        A = linalg.block_diag(self._slopes[:, :n], np.zeros((k - n, k - n)))
        B = np.vstack([self._slopes[:, n:], keep])
        present = np.delete(np.eye(k + n_u), slice(n, k), axis=0)
        move = np.hstack([np.zeros((n_u, n)), -keep.T, np.eye(n_u)])
        H = present.T @ H @ present + move.T @ (moves[:, None] * move)
        free = k + np.flatnonzero(self._free)
        b, R, cross = B[:, self._free], H[np.ix_(free, free)], H[:k, free]
        K = np.zeros((n_u, k))
        try:
            unit = np.sqrt(self._worth)
            x, u = np.append(unit[:n], unit[n:][carried]), unit[n:][self._free]
            P = np.outer(x, x) * linalg.solve_discrete_are(
                x[:, None] * A / x,
                x[:, None] * b / u,
                H[:k, :k] / np.outer(x, x),
                R / np.outer(u, u),
                s=cross / np.outer(x, u),
            )
            K[self._free] = np.linalg.solve(R + b.T @ P @ b, b.T @ P @ A + cross.T)
            stable = np.abs(np.linalg.eigvals(A - B @ K)).max() < 1 - 1e-10
        except (linalg.LinAlgError, ValueError):
            stable = False
        if not stable:
            raise SolveError(
                "The model cannot be stabilised at the target: it has an unstable or integrating "
                "mode that no free input reaches. Make a constant a parameter and not a state, or "
                "free an input.",
                "Not_Stabilisable",
            )
        return P, K, A, B, H

    def _advance(self, start: Array) -> list[Array]:
        """Return `Step.results` for each row, or NaN where the unknowns cannot be found.

        Newton's method keeps the matrix of the steady state, so that all rows share it.
        """
        step, given = self._step, self._given
        inner = self._inner + (start - self._centre) @ self._response.T
        size = np.abs(self._inner) + np.abs(self._response) @ self._size + 1e-300
        equations, fixed = step.equations.map(len(start)), ca.DM(start.T)
        distance = np.zeros(len(start))
        for _ in range(40 * bool(len(size))):
            change = equations(fixed, inner.T, given).full().T @ self._inverse.T
            inner -= change
            distance = (np.abs(change) / size).max(axis=1)  # It has no unit.
            inner[distance > 10] = np.nan
            if not (distance > 1e-12).any():
                break
        inner[distance > 1e-8] = np.nan
        return [each.full().T for each in step.results.map(len(start))(fixed, inner.T, given)]

    def level(
        self,
        regulator: Regulator,
        bounds: tuple[Array, Array],
        *,
        paying: bool,
        most: float,
        rays: int,
    ) -> float:
        """Return the largest level at which the LQR keeps every limit and lowers its own cost.

        With `paying`, that cost must fall by at least the stage cost. Limits that are linear are
        met exactly; the rest is found by sampling.
        """
        task, n, P, carried = self._task, self._n, regulator.P, regulator.carried
        count, copies = len(task.limits.names), self._step.points + 1
        lower, upper = (np.tile(side, copies) for side in bounds)
        to_start = np.vstack([np.eye(n, len(P)), -regulator.K])
        to_move = -regulator.K[carried] - np.eye(len(P))[n:]
        _, rest, resting = (each[0] for each in self._advance(self._centre[None]))
        rows = np.vstack([self._signal_slopes @ to_start, to_move])
        room = np.minimum(upper - resting, resting - lower)
        room[np.tile(np.isin(np.arange(count), n + np.flatnonzero(~self._free)), copies)] = np.inf
        fastest = np.full(len(carried), np.inf) if task.rates is None else np.abs(task.rates).min(0)
        axes = np.linalg.inv(np.linalg.cholesky(P)).T
        reach = np.linalg.norm(rows @ axes, axis=1) + 1e-150
        size = np.concatenate([self._size[:n], self._size[n:][carried]])
        typical = 1 / (np.linalg.norm(axes, axis=1) / size).max()
        allowed = np.concatenate([room, fastest[carried]]) / reach
        radius = min(allowed.min(), 100 * typical, np.sqrt(most))
        if radius <= 0:
            return 0.0

        def value(points: Array) -> Array:
            return ((points @ P) * points).sum(axis=1)

        def passes(points: Array) -> Mask:
            start = self._centre + points @ to_start.T
            following, cost, signals = self._advance(start)
            after = np.hstack([following, start[:, n:][:, carried]])
            after -= np.concatenate([self._centre[:n], self._centre[n:][carried]])
            before, fall = value(points), value(points) - value(after)
            good = ~(((signals < lower) | (signals > upper)) & np.isfinite(room)).any(axis=1)
            if paying:
                paid = cost[:, 0] - rest + (points @ to_move.T) ** 2 @ task.move_weights[carried]
                good &= fall - (after - points)[:, :n] @ self.gradient >= paid - 1e-6 * before
            return good & (fall > 0)

        nearest = 1e-3 * min(radius, 0.1 * typical)
        radii = np.geomspace(nearest, radius * (1 - 1e-9), round(8 * np.log10(radius / nearest)))
        with np.errstate(invalid="ignore", over="ignore"):
            found = largest_level(value, passes, 0 * size, axes, rays=rays, seed=0, radii=radii)
        return min(found, radius**2)


class Regulator:
    """The law ``u - u_s = -K ξ`` and its cost ``ξ' P ξ``.

    ξ is the state's deviation from the steady state, followed by that of each `carried` input.
    """

    def __init__(self, P: Array, K: Array, carried: Mask, loop: Array, kicks: Array) -> None:
        self.P, self.K, self.carried, self._loop, self._kicks = P, K, carried, loop, kicks

    @cached_property
    def delay(self) -> float:
        """The mean number of samples until the loop pays for an upset of the inputs."""
        once = _summed(self._loop, self.P, self.P)
        twice = _summed(self._loop, once, self.P)
        kicks = self._kicks if self._kicks.any() else np.linalg.inv(self.P)  # No input is free.
        return float(np.vdot(kicks, twice) / np.vdot(kicks, once)) - 0.5


def _summed(loop: Array, weights: Array, like: Array) -> Array:
    """Return the sum of a quadratic cost along a stable loop, in the units that `like` suggests."""
    unit = np.sqrt(np.diag(like))
    both = np.outer(unit, unit)
    return linalg.solve_discrete_lyapunov(loop.T * unit / unit[:, None], weights / both) * both


def _definite(H: Array, worth: Array, floor: float) -> Any:
    """Return weights that are positive in every direction, and unchanged if they already are."""
    unit = np.sqrt(worth)
    values, vectors = np.linalg.eigh(H / np.outer(unit, unit))
    return (vectors * np.maximum(values, floor)) @ vectors.T * np.outer(unit, unit)
