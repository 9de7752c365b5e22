"""A last finite element that reaches to infinity, from Biegler's slides.

The time t after the horizon becomes ``τ = tanh(γ t)``, which runs from 0 to 1, and the model is
collocated at Gauss points in τ. Radau points would put one on the pole at τ = 1.

The slides end the element at the target. A large model has too few inputs there for that, and a
stable mode needs no help, so only the modes that do not decay by themselves are held to it.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import casadi as ca
import numpy as np
from scipy import linalg

from procmpc import _checks
from procmpc._checks import Array
from procmpc._dompc import Label
from procmpc.control._aimed import Aimed, Design
from procmpc.control._path import Path
from procmpc.control._task import Task, balancing
from procmpc.control.plan import Plan
from procmpc.control.steady import OperatingPoint
from procmpc.errors import SolveError

_END_WEIGHT = 100.0  # On an unstable mode that is left at τ = 1, as a multiple of its LQR cost.
_MOST_POINTS = 30


class Tail(Aimed):
    """The cost after the horizon, by collocation over infinite time."""

    OPTIONS: ClassVar = {"infinite": {"points": 5, "gamma": None, "beta": 1.2}}

    def __init__(self, task: Task, options: Any) -> None:
        super().__init__(task, "infinite", options)
        if task.words.dynamics.discrete:
            raise ValueError(
                "terminal='infinite' transforms time, so it needs a continuous model. For a "
                "discrete one use terminal='quasi-infinite' or 'cost'."
            )
        points = self.option("points", _checks.count)
        if points > _MOST_POINTS:
            raise ValueError(f"terminal_options['points'] is at most {_MOST_POINTS}, not {points}.")
        self._gamma, self._beta = self.option("gamma"), self.option("beta")
        nodes, weights = np.polynomial.legendre.leggauss(points)
        self._tau, self._weights = (nodes + 1) / 2, weights / 2
        n_x, n_u, n_z, n_given = task.sizes
        self._n, self._modes = n_x + n_u + n_z, min(n_x, points * n_u)
        limited = task.limited[~task.limits.terminal[task.limited]]
        soft = np.isfinite(task.limits.penalty[limited])
        self._soft, self._hard = limited[soft], limited[~soft & (limited >= self._n)]
        self.n_variables = points * (self._n + len(self._soft)) + self._modes
        self.declare(
            target=(self._n, 1),
            given=(n_given, 1),
            free=(n_u, 1),
            idle=(n_u, 1),
            gamma=(1, 1),
            rest=(1, 1),
            gradient=(n_x, 1),
            rotation=(n_x, 1),
            unstable=(self._modes, n_x),
        )

    @cached_property
    def _derivatives(self) -> Any:
        kind, (n_x, n_u, _, n_given) = type(self.task.words.symbols[0]), self.task.sizes
        point, given = kind.sym("point", self._n), kind.sym("given", n_given)
        x, u, z = ca.vertsplit(point, [0, n_x, n_x + n_u, self._n])
        rhs, algebraic, summed, integrated, signals = self.task.at(x, u, z, given)
        results = summed + integrated, ca.vertcat(rhs, algebraic), signals
        slopes = [ca.jacobian(result, point) for result in results]
        return ca.Function("slopes", [point, given], slopes)

    def design(self, target: OperatingPoint, given: Array, bounds: tuple[Array, Array]) -> Design:
        """Return γ, the modes that must be brought to rest, and the slopes of the cost-to-go."""
        task, (n_x, n_u, _, _) = self.task, self.task.sizes
        local, carried = self.local(target, given, bounds), task.move_weights > 0
        regulator = local.regulator(carried)
        # An error that decays as exp(-2 γ t) is the smooth (1 - τ) / (1 + τ). The square of that
        # error is paid for after a mean time of 1 / (4 γ).
        gamma = self._gamma or 1 / (4 * regulator.delay * task.dt)

        point = np.concatenate([target.x, target.u, target.z])
        cost, laws, signals = (each.full() for each in self._derivatives(point, given))
        size = task.typical(point, given)
        rotation = balancing(cost[0], laws, signals[task.binding(target)], size)[:n_x]
        z = slice(n_x + n_u, None)
        A = laws[:n_x, :n_x] - laws[:n_x, z] @ np.linalg.solve(laws[n_x:, z], laws[n_x:, :n_x])
        A = A * size[:n_x] / size[:n_x, None]
        _, basis, count = linalg.schur(A.T, sort=lambda real, _: real > -0.01 * gamma)
        if count > self._modes:
            raise SolveError(
                f"The model has {count} modes that do not decay at the target, and the last "
                f"element has only {self._modes} input values. Raise terminal_options['points'].",
                "Too_Few_Points",
            )
        modes, unstable = basis[:, :count] / size[:n_x, None], np.zeros((self._modes, n_x))
        spread = modes.T @ np.linalg.inv(regulator.P)[:n_x, :n_x] @ modes
        unstable[:count] = np.linalg.solve(np.linalg.cholesky(spread), modes.T)
        values = {"target": point, "given": given, "free": bounds[0] < bounds[1], "gamma": gamma}
        values |= {"rest": target.cost, "gradient": local.gradient, "rotation": rotation}
        conditions = self.describe(target, gradient=local.gradient, gamma=gamma)
        idle = task.strength(point, given, size) / size[n_x : n_x + n_u] ** 2
        return conditions, values | {"unstable": unstable, "idle": idle}

    def guess(self, x: Array, u: Array, z: Array, values: Array) -> Array:
        """Let every signal decay to the target."""
        target = self.unpack(values)["target"].ravel()
        decay = np.outer((1 - self._tau) / (1 + self._tau), np.concatenate([x, u, z]) - target)
        return np.append(target + decay, np.zeros(self.n_variables - decay.size))

    def bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the same bounds at every point."""
        return np.tile(lower, len(self._tau)), np.tile(upper, len(self._tau))

    def _variables(self, path: Path) -> tuple[Any, Any, Any]:
        """Return the signals and the slacks, each with a column for each point, and the modes."""
        limits, points = self.task.limits, len(self._tau)

        def labels(where: Any, prefix: str = "") -> list[Label]:
            return [
                self._label(prefix + limits.names[i], j, i) for j in range(points) for i in where
            ]

        hard = np.isinf(limits.penalty[: self._n])
        lower, upper = self.bounds(
            np.where(hard, limits.lower[: self._n], -np.inf),
            np.where(hard, limits.upper[: self._n], np.inf),
        )
        n_x, n_u, _, _ = self.task.sizes
        own = [each._replace(signal=i % self._n) for i, each in enumerate(labels(range(self._n)))]
        own = [
            label if n_x <= i % self._n < n_x + n_u else label._replace(dependent=True, firm=False)
            for i, label in enumerate(own)
        ]
        signals = path.variables(own, lower, upper)
        slacks = path.variables(labels(self._soft, "the slack of "), 0.0)
        modes = path.variables(
            [Label(f"mode {i} at infinity", dependent=True) for i in range(self._modes)]
        )
        return (
            ca.reshape(signals, self._n, points),
            ca.reshape(slacks, len(self._soft), points),
            modes,
        )

    def _label(self, text: str, j: int, signal: int | None = None) -> Label:
        scale = 1.0 if signal is None else self.task.limits.scale[signal]
        return Label(f"{text} at point {j + 1} after the horizon", scale=scale)

    def build(self, path: Path, values: Any, memory: Any) -> None:
        """Add the element, with its limits and its cost."""
        task, aim, model = self.task, self.unpack(values), self.task.words.dynamics
        n_x, n_u, _, _ = task.sizes
        edges = [0, n_x, n_x + n_u, self._n]
        signals, slacks, modes = self._variables(path)
        x_s, u_s, _ = ca.vertsplit(aim["target"], edges)
        start = path.x(path.steps)
        states = ca.horzcat(start, signals[:n_x, :])
        slopes, ending, _ = ca.collocation_coeff(self._tau.tolist())
        change, end = states @ slopes, states @ ending
        # The last input of the horizon stands for the middle of its sample.
        previous, before, total = path.u(path.steps - 1), -0.5, ca.DM(0)
        for j, (tau, weight) in enumerate(
            zip(self._tau.tolist(), self._weights.tolist(), strict=True)
        ):
            x, wish, z = ca.vertsplit(signals[:, j], edges)
            # A fixed input is the target's, and its idle variable is drawn there too.
            u = u_s + aim["free"] * (wish - u_s)
            path.add_cost(ca.dot(aim["idle"], (wish - u) ** 2))
            rhs, algebraic, summed, integrated, limited = task.at(x, u, z, aim["given"])
            stretch = 1 / (aim["gamma"] * (1 - tau**2))
            for i, name in enumerate(model.x.names):
                label = self._label(f"the equation of {name}", j, i)._replace(dependent=True)
                path.add(label, change[i, j] - stretch * rhs[i], 0, 0)
            for i, name in enumerate(model.alg.names):
                label = self._label(f"the algebraic equation {name}", j)._replace(dependent=True)
                path.add(label, algebraic[i], 0, 0)
            penalty = self._limit(path, j, limited, slacks[:, j])
            total += weight * stretch * (summed + integrated - aim["rest"] + penalty) / task.dt

            now = float(np.arctanh(tau)) / (aim["gamma"] * task.dt)
            move = (u - previous) / (now - before)  # For each sample in between.
            total += (now - before) * ca.dot(ca.DM(task.move_weights), move**2)
            for i, name in enumerate(model.u.names if task.rates else ()):
                assert task.rates is not None
                label = self._label(f"the move of {name}", j, n_x + i)._replace(firm=True)
                path.add(label, move[i], task.rates[0][i], task.rates[1][i])
            previous, before = u, now

        left = modes - aim["unstable"] @ (end - x_s)
        for i in range(self._modes):
            path.add(Label(f"the equation of mode {i} at infinity", dependent=True), left[i], 0, 0)
        # Where the cost has a slope at the target, β must not multiply that slope.
        total += ca.dot(aim["rotation"], end - start) / task.dt
        slope = ca.dot(aim["gradient"], start - x_s)
        path.add_cost(self._beta * total + slope + _END_WEIGHT * ca.sumsqr(modes))

    def _limit(self, path: Path, j: int, values: Any, slacks: Any) -> Any:
        """Add the limits at one point that are not bounds, and return the price of the slacks."""
        limits = self.task.limits
        for i in self._hard.tolist():
            path.add(
                self._label(limits.names[i], j, i), values[i], limits.lower[i], limits.upper[i]
            )
        for row, i in enumerate(self._soft.tolist()):
            label = self._label(limits.names[i], j, i)
            path.add(label, values[i] + slacks[row], limits.lower[i], np.inf)
            path.add(label, values[i] - slacks[row], -np.inf, limits.upper[i])
        return ca.dot(ca.DM(limits.penalty[self._soft]), slacks)

    def slack_costs(self, values: Array) -> dict[str, tuple[str, float]]:
        """Return by label each limit at each point, and its slack's cost at a price of 1."""
        stretch = 1 / (self.unpack(values)["gamma"].item() * (1 - self._tau**2))
        costs = (self._beta * self._weights * stretch / self.task.dt).tolist()
        return {
            self._label(name, j).text: (name, cost)
            for name in self.task.limits.names
            for j, cost in enumerate(costs)
        }

    def extend(self, plan: Plan, values: Array, variables: Array) -> Plan:
        """Return a plan with its tail."""
        aim, (n_x, n_u, _, _) = self.unpack(values), self.task.sizes
        table = variables[: len(self._tau) * self._n].reshape(-1, self._n)
        t = plan.t[-1] + np.arctanh([0, *self._tau]) / aim["gamma"].item()
        x, u = np.vstack([plan.x[-1], table[:, :n_x]]), table[:, n_x : n_x + n_u]
        return replace(plan, tail=Plan(t, x, u, plan.states, plan.inputs, plan.cost))
