"""Terminal equalities, costs and regions (Huang's Eq. 2.9 to 2.12)."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import casadi as ca
import numpy as np

from procmpc import _checks
from procmpc._checks import Array
from procmpc._dompc import Label
from procmpc.control._aimed import Aimed, Design
from procmpc.control._path import Path
from procmpc.control._tail import Tail
from procmpc.control._task import Task
from procmpc.control.steady import OperatingPoint
from procmpc.errors import SolveError

KINDS = ("equality", "cost", "region", "quasi-infinite", "infinite")
WITH_COST = ("cost", "quasi-infinite", "infinite")


class Equality(Aimed):
    """Every plan ends at the target."""

    OPTIONS: ClassVar = {"equality": {"soft": None}}

    def __init__(self, task: Task, options: Any, moves: int, *, open_loop: bool) -> None:
        super().__init__(task, "equality", options)
        n_x, n_u, _, _ = task.sizes

        def prices(given: Any, what: str) -> Array:
            """One number has no unit that suits every state, so the manual names one for each."""
            if isinstance(given, Mapping):
                states = task.words.dynamics.x
                return _checks.nonnegative(
                    states.vector(given, what), states.names, what, or_zero=False
                )
            start, declared = np.abs(task.guess[:n_x]), task.limits.declared[:n_x]
            unit = np.where(~declared & (start > 1e3), start, task.limits.scale[:n_x])
            return _checks.positive(given, what) / unit

        self._price, self._open_loop = self.option("soft", prices), open_loop
        if self._price is None and moves * n_u < n_x:
            raise ValueError(
                f"terminal='equality' fixes {n_x} states with only {moves * n_u} input values. "
                "Allow more moves, or use terminal='cost' or 'infinite'."
            )
        self.n_variables = 2 * n_x * (self._price is not None)
        self.declare(x=(n_x, 1), u=(n_u, 1))

    def design(self, target: OperatingPoint, given: Array, bounds: tuple[Array, Array]) -> Design:
        """Return the target."""
        return self.describe(target), {"x": target.x, "u": target.u}

    def build(self, path: Path, values: Any, memory: Any) -> None:
        """Add the equality, and the price and the limits of the move to the target's input."""
        task, aim, model = self.task, self.unpack(values), self.task.words.dynamics
        gap, scale = path.x(path.steps) - aim["x"], task.limits.scale
        labels = [
            Label(f"the terminal equality of {name}", scale=scale[i], firm=False)
            for i, name in enumerate(model.x.names)
        ]
        if self._price is not None:
            slacks = [Label(f"the slack of {label.text}", scale=label.scale) for label in labels]
            above, below = ca.vertsplit(path.variables(slacks * 2, 0.0), len(labels))
            path.add_cost(ca.dot(ca.DM(self._price), above + below))
            gap += below - above
        elif self._open_loop and path.leaf:
            return  # One sequence of inputs cannot take every scenario to the same point.
        for i, label in enumerate(labels):
            path.add(label, gap[i], 0, 0)
        move = aim["u"] - path.u(path.steps - 1)
        path.add_cost(ca.dot(ca.DM(task.move_weights), move**2))
        if task.rates is not None and not (self._open_loop and path.leaf):
            for i, name in enumerate(model.u.names):
                label = Label(f"the move of {name} to the target", scale=scale[len(labels) + i])
                path.add(label, move[i], task.rates[0][i], task.rates[1][i])


class Quadratic(Aimed):
    """The cost of the LQR at the target is the terminal cost, or bounds a region, or both."""

    _REGION: ClassVar = {"soft": None, "level": None, "margin": 0.2, "rays": 100}
    OPTIONS: ClassVar = {"cost": {}, "region": _REGION, "quasi-infinite": _REGION}

    def __init__(self, task: Task, kind: str, options: Any) -> None:
        super().__init__(task, kind, options)
        self._price, self._most = self.option("soft"), self.option("level") or np.inf
        self._margin = self.option("margin", or_zero=True)
        self._rays = self.option("rays", _checks.count)
        if self._margin is not None and self._margin >= 1:
            raise ValueError(f"terminal_options['margin'] must be below 1, not {self._margin:g}.")
        self.carried = task.move_weights > 0
        if task.rates is not None and kind != "cost":
            self.carried |= np.isfinite(task.rates).any(axis=0)
        n_x = task.sizes[0]
        n = n_x + int(self.carried.sum())
        self.n_variables = int(self._price is not None)
        self.declare(centre=(n, 1), P=(n, n), gradient=(n_x, 1), level=(1, 1))

    def design(self, target: OperatingPoint, given: Array, bounds: tuple[Array, Array]) -> Design:
        """Return the LQR, and the level to which it is found to work."""
        local = self.local(target, given, bounds)
        regulator, level = local.regulator(self.carried, margin=self._margin), None
        if self.kind != "cost":
            self._refuse_limits(target, bounds)
            paying = self.kind in WITH_COST
            limits = self.task.bounds(bounds)
            level = local.level(regulator, limits, paying=paying, most=self._most, rays=self._rays)
            if not level > 0:
                raise SolveError(
                    "There is no terminal region: however near the target, the LQR fails to pay "
                    "for the cost or breaks a limit. The cost must curve upwards from the target. "
                    "Raise terminal_options['margin'], or use terminal='equality'.",
                    "No_Terminal_Region",
                )
        P, gradient = regulator.P, local.gradient
        centre = np.concatenate([target.x, target.u[self.carried]])
        return (
            self.describe(target, self.carried, P=P, K=regulator.K, gradient=gradient, level=level),
            {"centre": centre, "P": P, "gradient": gradient, "level": level or 1.0},
        )

    def _refuse_limits(self, target: OperatingPoint, bounds: tuple[Array, Array]) -> None:
        inputs = self.task.words.dynamics.u.names
        fixed = [name for name, low, high in zip(inputs, *bounds, strict=True) if low == high]
        for name in target.prices:
            if name not in fixed:
                raise SolveError(
                    f"The target lies on a limit of {name}, so there is no room for a terminal "
                    "region. Move the set point inside the limits, or use terminal='equality', "
                    "'cost' or 'infinite'.",
                    "No_Terminal_Region",
                    culprit=name,
                )

    def build(self, path: Path, values: Any, memory: Any) -> None:
        """Add the cost, the region or both."""
        aim, last = (
            self.unpack(values),
            path.u(path.steps - 1)[np.flatnonzero(self.carried).tolist(), 0],
        )
        gap = ca.vertcat(path.x(path.steps), last) - aim["centre"]
        size = ca.dot(gap, aim["P"] @ gap)
        if self.kind in WITH_COST:
            path.add_cost(size + ca.dot(aim["gradient"], gap[: self.task.sizes[0]]))
        if self.kind != "cost":
            share = size / aim["level"]
            if self._price is not None:
                slack = path.variables([Label("the slack of the terminal region")], 0.0)
                path.add_cost(self._price * slack)
                share -= slack
            path.add(Label("the terminal region"), share, -np.inf, 1)


def read_kind(kind: Any, options: Any, period: Any, discount: Any, minimum_time: Any) -> str | None:
    """Check the `terminal` of `NMPC` against the arguments that it cannot go with."""
    if kind is None:
        if options is not None:
            raise ValueError("terminal_options applies to terminal, and none is given.")
        return None
    kind = kind.kind if isinstance(kind, Aimed) else _checks.choice(kind, KINDS, "terminal")
    if period is not None:
        raise ValueError("terminal ends a plan at rest and period ends it on a cycle: give one.")
    if minimum_time:
        raise ValueError(
            "minimum_time ends where terminal_constraints say, so it takes no terminal."
        )
    if discount and kind in WITH_COST:
        raise ValueError(f"terminal={kind!r} prices a future without a discount: use 'equality'.")
    return str(kind)


def terminal_part(task: Task, kind: Any, options: Any, moves: int, *, open_loop: bool) -> Aimed:
    """Return the part for the `terminal` and `terminal_options` of `NMPC`."""
    if isinstance(kind, Aimed):  # The shorter problems of an adaptive horizon share one design.
        return kind
    if kind == "equality":
        return Equality(task, options, moves, open_loop=open_loop)
    return Tail(task, options) if kind == "infinite" else Quadratic(task, kind, options)
