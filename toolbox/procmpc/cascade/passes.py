"""The cascade from one steady state to the next, as a map from one bias to the next."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from procmpc._checks import Array
from procmpc._records import Record
from procmpc.cascade._rest import Point, Rest
from procmpc.errors import SolveError

if TYPE_CHECKING:
    import pandas as pd

    from procmpc.cascade.controller import Cascade


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Passes(Record):
    """Successive steady states of a cascade, a row for each run of the LP.

    Attributes
    ----------
    bias : ndarray
        What the LP was given, which comes from the row before.
    y_set, u_target : ndarray
        What it asked for.
    y, u : ndarray
        Where the plant then came to rest.
    cost : ndarray
        The LP's objective at the plant's `y` and `u`.
    inputs, outputs : tuple of str
        The names of the columns.
    """

    bias: Array
    y_set: Array
    u_target: Array
    y: Array
    u: Array
    cost: Array
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    def to_pandas(self) -> pd.DataFrame:
        """Return a table by pass, with the columns grouped as bias, target and plant."""
        import pandas as pd

        names = self.outputs + self.inputs
        groups = {
            "bias": pd.DataFrame(self.bias, columns=self.outputs),
            "target": pd.DataFrame(np.hstack([self.y_set, self.u_target]), columns=names),
            "plant": pd.DataFrame(np.hstack([self.y, self.u]), columns=names),
        }
        return pd.concat(groups, axis=1).set_index(pd.RangeIndex(1, len(self.u) + 1, name="pass"))

    def __repr__(self) -> str:
        return f"Passes({len(self.u)}, ending at u={self._short(self.u[-1])})"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FixedPoint(Record):
    """A bias that one pass of the cascade leaves unchanged.

    Attributes
    ----------
    bias, y_set, u_target, y, u : ndarray
        The bias, the LP's targets for it, and the plant's steady state under them.
    jacobian : ndarray
        The derivative of the next bias by this one, with the active limits of both layers held. A
        limit that the MPC touches without pushing on it counts as inactive.
    degenerate : bool
        Whether the LP's optimum is degenerate, so that the derivative holds on one side only.
    inputs, outputs : tuple of str
        The names of the signals.
    """

    bias: Array
    y_set: Array
    u_target: Array
    y: Array
    u: Array
    jacobian: Array
    degenerate: bool
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    @property
    def eigenvalues(self) -> Array:
        """The factors by which a pass multiplies a small error in the bias, the largest first."""
        values = np.linalg.eigvals(self.jacobian)
        return np.real_if_close(values[np.argsort(-np.abs(values), kind="stable")], tol=1e6)

    @property
    def stable(self) -> bool:
        """Whether every small error in the bias dies away."""
        return bool(abs(self.eigenvalues[0]) < 1 - 1e-9)

    def to_pandas(self) -> pd.DataFrame:
        """Return a table with a row for each signal."""
        import pandas as pd

        columns = {
            "bias": np.append(self.bias, np.full(len(self.u), np.nan)),
            "target": np.append(self.y_set, self.u_target),
            "plant": np.append(self.y, self.u),
        }
        return pd.DataFrame(columns, index=self.outputs + self.inputs)

    def __repr__(self) -> str:
        verdict = ("stable" if self.stable else "not stable") + ", degenerate" * self.degenerate
        largest = np.round(self.eigenvalues[0], 4) + 0.0
        return f"FixedPoint(u={self._short(self.u)}, largest eigenvalue {largest:g}: {verdict})"


class _Pass(NamedTuple):
    bias: Array
    target: Any
    point: Point
    u: Array
    y: Array
    next_bias: Array


class BiasMap:
    """The map from the bias that the LP is given to the bias at the steady state that follows."""

    def __init__(self, cascade: Cascade, plant: Any, disturbance: Any) -> None:
        self._lp, self._mpc = cascade.lp, cascade.mpc
        self._rest, self._from_model = Rest(cascade.mpc, plant), cascade.bias_update == "model"
        self._disturbance = self._outputs(disturbance, "disturbance")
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

    def follow(self, bias: Any, count: int) -> Passes:
        """Apply the map again and again."""
        rows, bias = list[_Pass](), self._outputs(bias, "bias")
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
            cost=y @ self._lp.y_cost + u @ self._lp.u_cost,
            inputs=self._mpc.inputs,
            outputs=self._mpc.outputs,
        )

    def fixed_point(self, bias: Any) -> FixedPoint:
        """Solve for a fixed point by Newton's method, which also finds one that repels."""
        here = self._pass(self._outputs(bias, "bias"), None)
        unit = self._rest.program.y_unit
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
