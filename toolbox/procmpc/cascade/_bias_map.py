"""The map from one bias of the cascade to the next: its iteration, and its fixed points."""

from __future__ import annotations

import contextlib
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from procmpc._checks import Array
from procmpc.cascade._rest import Point
from procmpc.cascade._verified import VerifiedRest
from procmpc.cascade.passes import FixedPoint, Passes
from procmpc.errors import SolveError

if TYPE_CHECKING:
    from procmpc.cascade.controller import Cascade


class _Pass(NamedTuple):
    bias: Array
    target: Any
    point: Point
    u: Array
    y: Array
    next_bias: Array


class BiasMap:
    """The map from the bias that the LP is given to the bias at the steady state that follows."""

    def __init__(self, cascade: Cascade, plant: Any, disturbance: Any, bias: Any) -> None:
        self._lp, self._mpc = cascade.lp, cascade.mpc
        self._from_model = cascade.bias_update == "model"
        self._disturbance = self._outputs(disturbance, "disturbance")
        self._bias = self._outputs(bias, "bias")
        seen = np.append(np.zeros(len(self._mpc.inputs)), abs(self._bias) + abs(self._disturbance))
        with contextlib.suppress(SolveError):  # The first pass reports it.
            first = self._lp.solve(self._bias, previous=0)
            seen += np.abs(np.append(first.u, first.y))
        self._rest = VerifiedRest(cascade.mpc, plant, seen)
        self._known: dict[bytes, Point] = {}

    def _outputs(self, value: Any, what: str) -> Array:
        return self._mpc._y.vector(value, what, np.zeros(len(self._mpc.outputs)))

    def _pass(self, bias: Array, last: _Pass | None) -> _Pass:
        rest, zero = self._rest, np.zeros(len(self._mpc.inputs))
        target = self._lp.solve(bias, previous=last.target.u if last else zero)
        start = last.point.u if last else zero
        aims = np.append(target.y / rest.program.y_unit, target.u / rest.unit)
        key = np.append(aims, start).round(12).tobytes()
        if key not in self._known:  # A cascade that has settled, or cycles, repeats itself.
            rest.aim(target.y, target.u, self._disturbance)
            self._known[key] = rest.search(start)
            rest.verify(self._known[key])
        point = self._known[key]
        u = point.u * rest.unit
        y = rest.gain @ u + self._disturbance
        expected = self._lp.gain @ u if self._from_model else target.y
        return _Pass(bias, target, point, u, y, y - expected)

    def _jacobian(self, here: _Pass) -> Array:
        target, rest = here.target, self._rest
        du = rest.response(here.point) @ np.vstack([target.dy_dbias, target.du_dbias])
        return rest.gain @ du - (self._lp.gain @ du if self._from_model else target.dy_dbias)

    def follow(self, count: int) -> Passes:
        """Apply the map again and again."""
        rows, bias = list[_Pass](), self._bias
        for k in range(count):
            try:
                rows.append(self._pass(bias, rows[-1] if rows else None))
            except SolveError as error:
                error.args = (f"The cascade stopped at pass {k + 1}. {error}",)
                raise
            bias = rows[-1].next_bias
        y, u = np.array([row.y for row in rows]), np.array([row.u for row in rows])
        return Passes(
            bias=np.array([row.bias for row in rows]),
            y_set=np.array([row.target.y for row in rows]),
            u_target=np.array([row.target.u for row in rows]),
            y=y,
            u=u,
            _sizes=self._rest.program.sizes(np.abs(np.hstack([y, u])).max(axis=0)),
            cost=y @ self._lp.y_cost + u @ self._lp.u_cost,
            inputs=self._mpc.inputs,
            outputs=self._mpc.outputs,
        )

    def fixed_point(self) -> FixedPoint:
        """Solve for a fixed point by Newton's method, which also finds one that repels."""
        here = self._pass(self._bias, None)
        unit = self._rest.program.y_unit  # The tolerances are shares of this.
        for _ in range(100):
            gap, jacobian = (here.next_bias - here.bias) / unit, self._jacobian(here)
            if np.abs(gap).max() < 1e-9 * (1 + np.abs(here.bias / unit).max()):
                return FixedPoint(
                    bias=here.bias,
                    y_set=here.target.y,
                    u_target=here.target.u,
                    y=here.y,
                    u=here.u,
                    jacobian=jacobian,
                    degenerate=bool(here.target.degenerate),
                    inputs=self._mpc.inputs,
                    outputs=self._mpc.outputs,
                )
            scaled = np.eye(len(gap)) - jacobian * unit / unit[:, None]
            step = np.linalg.lstsq(scaled, gap, rcond=1e-10)[0] * unit
            for share in (1.0, 0.5, 0.25, 0.1):
                try:
                    trial = self._pass(here.bias + share * step, here)
                except SolveError:
                    continue
                left = (trial.next_bias - trial.bias) / unit
                if np.linalg.norm(left) < 0.99 * np.linalg.norm(gap):
                    break
            else:
                trial = self._pass(here.bias + gap * unit / 2, here)
            here = trial
        raise SolveError(
            "No fixed point of the bias map was found. Start from another bias, or follow the "
            "passes to see what the cascade does.",
            "no root",
        )
