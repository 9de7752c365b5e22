"""Quadratic dynamic matrix control."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from procmpc import _checks
from procmpc._checks import Array
from procmpc._settings import DO_MPC, guarded
from procmpc._signals import Schedule, Signals, in_order
from procmpc.cascade._foreign import as_linear
from procmpc.cascade._program import Program, Tuning
from procmpc.control._controller import Controller
from procmpc.control.plan import Plan
from procmpc.errors import SolveError

_SMALL = (
    40_000  # Up to this many entries, one matrix from all that is known to the data is quickest.
)
REPLACE = "For another with a different one, call replace({name}=...)."
# What a user of do-mpc will try to assign, on a LinearMPC or a Cascade.
FROM_DO_MPC = dict.fromkeys(set(DO_MPC) - {"model"}, "For other settings, call replace(...).")
FROM_DO_MPC |= dict.fromkeys(("x0", "u0", "z0", "t0"), "To start afresh, call reset(u0=...).")


@guarded(
    REPLACE,
    kept=("model", "dt", "horizon", "moves", "inputs", "outputs"),
    remedies=FROM_DO_MPC | dict.fromkeys(("inputs", "outputs"), "Call replace(model=...)."),
)
class LinearMPC(Controller):
    """Linear MPC on measured outputs, with the disturbance estimate of dynamic matrix control.

    At each sample it chooses the next `moves` changes of the input. It minimises the weighted
    squares of those moves, of the output errors 1 to `horizon` samples ahead, and of the input
    errors over the same horizon. The model runs beside the plant, and the difference between their
    outputs, the `bias`, is added to every prediction.

    Each weight and limit is one number, a list with one for each signal, or a dict by name.

    Parameters
    ----------
    model : TransferMatrix, StateSpace, tuple or a linear model of another library
        A tuple is ``(A, B, C, D)`` in continuous time or ``(A, B, C, D, dt)`` in discrete time.
        python-control, SciPy and do-mpc models are read as they are. It must not be unstable.
    dt : float
        The sample time.
    horizon, moves : int
        The prediction horizon, and the number of moves after which the input is held. By default
        there is a move at every step.
    output_weight, input_weight, move_weight : array_like or dict
        The diagonals of the three weight matrices. They are not squared.
    u_min, u_max, du_max : array_like or dict, optional
        Hard limits on the inputs, and on the size of a move.
    y_min, y_max : array_like or dict, optional
        Limits on the predicted outputs. They do not apply within an output's dead time.
    soft : array_like or dict, optional
        A price that softens an output's limits: its worst predicted violation s costs
        ``price * (s + s² / soft_scale)``. Zero leaves them hard.
    soft_scale : array_like or dict, optional
        The violation at which those two terms are equal, by default one of the output's units.
    y_set, u_target : array_like or dict
        The set points and the input targets. In a dict, each may be a number, a schedule
        ``{time: value}`` or a function of time. Future changes are not previewed.

    Attributes
    ----------
    model : TransferMatrix or StateSpace
        The model.
    inputs, outputs : tuple of str
        The names of the signals.
    bias : ndarray
        The measured outputs less the model's, at the last sample.
    y_set, u_target : ndarray
        What the controller aims at now. Assign to them, or to an entry, to change it. While one
        follows a schedule, its entries are read-only.

    Examples
    --------
    >>> import procmpc as pm
    >>> tank = pm.TransferMatrix(0.5, tau=3)
    >>> mpc = LinearMPC(tank, dt=0.3, horizon=50, moves=2, move_weight=4, du_max=0.2, y_set=0.4)
    >>> mpc.make_step([0.0]).round(6).tolist()
    [[0.2]]
    """

    _last: tuple[float, Array, Array, Array] | None

    def __init__(
        self,
        model: Any,
        *,
        dt: float,
        horizon: int,
        moves: int | None = None,
        output_weight: Any = 1.0,
        input_weight: Any = 0.0,
        move_weight: Any = 0.0,
        u_min: Any = None,
        u_max: Any = None,
        du_max: Any = None,
        y_min: Any = None,
        y_max: Any = None,
        soft: Any = None,
        soft_scale: Any = None,
        y_set: Any = 0.0,
        u_target: Any = 0.0,
    ) -> None:
        self.dt, self.horizon = _checks.positive(dt, "dt"), _checks.count(horizon, "horizon")
        self.moves = self.horizon if moves is None else _checks.count(moves, "moves")
        if self.moves > self.horizon:
            raise ValueError(f"moves ({moves}) cannot exceed the horizon ({horizon}).")
        self.model = as_linear(model, "model", self.dt)
        if self.model._growth > 0:
            raise ValueError(
                "The model is unstable, so it cannot run beside the plant without drifting away. "
                "Stabilise it with an inner loop, or use pm.NMPC."
            )
        self.inputs, self.outputs = self.model.inputs, self.model.outputs
        self._u = u = Signals((name, 1) for name in self.inputs)
        self._y = y = Signals((name, 1) for name in self.outputs)
        u_low, u_high = _limits(u_min, u_max, u, "input limits")
        y_low, y_high = _limits(y_min, y_max, y, "output limits")
        rate = _limits(None, du_max, u, "du_max")[1]
        for name, limit in zip(self.inputs, rate, strict=True):
            if limit <= 0:
                raise ValueError(f"du_max must be above zero, but for {name} it is {limit:g}.")
        self._tuning = Tuning(
            inputs=self.inputs,
            outputs=self.outputs,
            output_weight=y.spread(output_weight, "output_weight", 1.0),
            input_weight=u.spread(input_weight, "input_weight", 0.0),
            move_weight=u.spread(move_weight, "move_weight", 0.0),
            u_min=u_low,
            u_max=u_high,
            du_max=np.tile(rate, (self.moves, 1)),
            y_min=y_low,
            y_max=y_high,
            soft=y.spread(soft, "soft", 0.0),
            soft_scale=y.spread(soft_scale, "soft_scale", 1.0, or_zero=False),
        )
        if soft_scale is not None and not self._tuning.soft.any():
            raise ValueError("soft_scale is for soft limits. Give them a price with soft=.")
        self._aims: dict[str, Array | Schedule] = {}
        self.y_set, self.u_target = y_set, u_target
        self._sampled = self.model._sample(self.dt)
        self._from_state, self._steps = self._sampled.responses(self.horizon)
        self._from_input = self._steps.reshape(-1, len(u))
        self._output_of = np.tile(np.arange(len(y)), self.horizon)
        self._build()
        self.reset()

    def _build(self) -> None:
        """Make what a pickle leaves out."""
        t = self._tuning
        self._program = program = Program(self._steps, t)
        self._ends = list(
            zip(t.u_min.tolist(), t.u_max.tolist(), program.u_unit.tolist(), strict=True)
        )
        known = self._sampled.size + 2 * (len(self._u) + len(self._y))
        small = known * len(program.data_unit) <= _SMALL and known**2 <= _SMALL
        self._to_data = self._data(np.eye(known)) if small else None

    def _data(self, known: Array) -> Array:
        """Return the scaled data of the QP, from the state, the bias, the input and the aims."""
        n, p = self._sampled.size, len(self._y)
        state, bias, rest = known[:n], known[n : n + p], known[n + p :]
        free = self._from_state @ state + self._from_input @ rest[: len(self._u)]
        data = np.concatenate((free + bias[self._output_of], rest, 0 * rest[:1]))
        return (data.T / self._program.data_unit).T

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: vars(self)[name] for name in vars(self).keys() - {"_program", "_ends", "_to_data"}
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_program" in state:  # An older pickle, whose last solve is in engineering units.
            self._tuning = Tuning(**vars(self._tuning), soft_scale=np.ones(len(self.outputs)))
        self._build()
        if "_program" in state and self._last is not None:
            (time, y, v, z), program = self._last, self._program
            moves = z[: program.dynamic.shape[1]]
            slack = z[len(moves) :][np.isin(state["_program"].softened, program.softened)]
            self._last = time, y, v / program.data_unit, np.append(moves, slack) / program.unit

    @property
    def y_set(self) -> Array:
        """The set points at the present sample."""
        return self._aim("y_set")

    @y_set.setter
    def y_set(self, value: Any) -> None:
        self._aims["y_set"] = _aim(value, self._y, "y_set")

    @property
    def u_target(self) -> Array:
        """The input targets at the present sample."""
        return self._aim("u_target")

    @u_target.setter
    def u_target(self, value: Any) -> None:
        self._aims["u_target"] = _aim(value, self._u, "u_target")

    def _aim(self, name: str) -> Array:
        aim = self._aims[name]
        if isinstance(aim, Schedule):
            aim = aim.at(self._time)
            aim.flags.writeable = False
        return aim

    def replace(self, **changes: Any) -> LinearMPC:
        """Return a new controller that differs in some of the constructor's arguments."""
        options = {
            name: value.copy()
            for name, value in vars(self._tuning).items()
            if isinstance(value, np.ndarray)
        }
        options["du_max"] = options["du_max"][0]
        if not self._tuning.soft.any() or not np.any(changes.get("soft", True)):
            del options["soft_scale"]
        sizes = {"dt": self.dt, "horizon": self.horizon, "moves": self.moves}
        return LinearMPC(**{"model": self.model, **sizes, **options, **self._aims, **changes})

    def reset(self, x0: Any = None, u0: Any = None) -> None:
        """Start afresh at time zero, with the model at rest under the input `u0` (zero)."""
        if x0 is not None:
            raise ValueError("A LinearMPC starts at rest: give u0, not x0.")
        u = self._u.vector(u0, "u0", np.zeros(len(self._u)))
        if u.any() and self.model._growth == 0:
            raise ValueError("The model integrates, so it can start at rest only with u0 = 0.")
        self._u_prev, self._state = u, self._sampled.rest(u)
        self._samples, self._time, self.status = 0, 0.0, "not started"
        self.bias = np.zeros(len(self._y))
        self._used = self.y_set.copy(), self.u_target.copy()
        self._last = None
        self._program.forget()

    def make_step(self, y: ArrayLike) -> Array:
        """Return the input for the measured outputs, and go on to the next sample.

        Parameters
        ----------
        y : array_like or dict
            The measured outputs.

        Returns
        -------
        ndarray, shape (inputs, 1)

        Raises
        ------
        SolveError
            If the hard limits cannot be met. The controller stays at this sample.
        """
        y = self._observe(y)
        return self._move(y, self._aim("y_set"), self._aim("u_target"))

    def _observe(self, measured: Any) -> Array:
        y = self._y.reading(measured, "The measurement")
        self.bias = y - self._sampled.C.dot(self._state)
        return y

    def _move(self, y: Array, y_set: Array, u_target: Array) -> Array:
        u, m = self._u_prev, len(u_target)
        known = np.concatenate((self._state, self.bias, u, y_set, u_target))
        self._used = known[-m - len(y) : -m], known[-m:]  # The user may change the originals.
        v = self._data(known) if self._to_data is None else self._to_data.dot(known)
        try:
            z = self._program.solve(v).z
        except SolveError as error:
            self.status, self._last = "failed", None
            raise self._explain(error, v) from None
        self.status, self._last = "solved", (self._time, y, v, z)
        # Rounding must leave a saturated input on its limit, neither past it nor just short.
        moved = []
        for was, move, (low, high, unit) in zip(u.tolist(), z.tolist(), self._ends, strict=False):
            now, near = was + move * unit, 1e-14 * abs(was)
            moved.append(low if now - near <= low else high if now + near >= high else now)
        return self._apply(np.array(moved))

    def _apply(self, u: Array) -> Array:
        self._u_prev, self._state = u, self._sampled.A.dot(self._state) + self._sampled.B.dot(u)
        self._samples += 1
        self._time = self._samples * self.dt
        return u[:, None].copy()

    def hold(self) -> Array:
        """Return the last input again, as a column, and go on to the next sample."""
        self.status, self._last = "held", None
        return self._apply(self._u_prev)

    def _explain(self, error: SolveError, v: Array) -> SolveError:
        """Name the limit at fault, from the plan that breaks the output limits least."""
        t, u, program = self._tuning, self._u_prev, self._program
        self._y.vector(self.y_set, "y_set")  # An assignment to one entry is not checked until now.
        self._u.vector(self.u_target, "u_target")
        failed = f"The linear MPC failed at t = {self._time:g}"
        stranded = np.maximum(t.u_min - u, u - t.u_max) > t.du_max[0]
        if stranded.any():
            culprit = self.inputs[stranded.argmax()]
            words = f"{culprit} is more than one move outside its limits. Start it nearer."
        elif (misses := program.misses(v)).any():
            worst = misses.argmax()
            culprit, miss = self.outputs[worst], misses[worst] * program.proportions[len(u) + worst]
            words = (
                f"The allowed moves cannot keep {culprit} within its limits, which it would miss "
                f"by {miss:.3g}. Widen them, or soften them with soft=."
            )
        else:
            return SolveError(f"{failed}. {error}", error.status, self._time)
        words = f"{failed}: its problem is infeasible. {words}"
        return SolveError(words, "infeasible", self._time, culprit)

    @property
    def plan(self) -> Plan:
        """The outputs that the last solve predicted, and the inputs that it planned."""
        if self._last is None:
            raise RuntimeError("There is no plan: the last sample was not solved.")
        (time, y, v, z), program, tuning = self._last, self._program, self._tuning
        v, z = v * program.data_unit, z * program.unit
        (y_set, u_target), n = self._used, self.moves * len(self.inputs)
        moves, slack, soft = z[:n].reshape(self.moves, -1), z[n:], program.softened
        outputs = (v[program.free] + program.dynamic @ z[:n]).reshape(self.horizon, -1)
        held = np.minimum(np.arange(self.horizon), self.moves - 1)
        inputs = v[program.previous] + moves.cumsum(axis=0)[held]
        cost = (
            ((outputs - y_set) ** 2 @ tuning.output_weight).sum()
            + ((inputs - u_target) ** 2 @ tuning.input_weight).sum()
            + (moves**2 @ tuning.move_weight).sum()
            + (slack + slack**2 / tuning.soft_scale[soft]) @ tuning.soft[soft]
        )
        return Plan(
            t=time + self.dt * np.arange(self.horizon + 1),
            x=np.vstack([y, outputs]),
            u=inputs,
            states=self.outputs,
            inputs=self.inputs,
            cost=float(cost),
        )

    def __repr__(self) -> str:
        sizes = f"dt={self.dt:g}, horizon={self.horizon}, moves={self.moves}"
        return f"LinearMPC({self.model!r}, {sizes})"


def _limits(lower: Any, upper: Any, signals: Signals, what: str) -> tuple[Array, Array]:
    lower, upper = (in_order(side, signals.names, what, None) for side in (lower, upper))
    return _checks.limits(lower, upper, signals.names, what)


def _aim(value: Any, signals: Signals, what: str) -> Array | Schedule:
    if isinstance(value, Schedule):
        return value
    if not isinstance(value, Mapping) or all(isinstance(each, Real) for each in value.values()):
        return signals.vector(value, what, np.zeros(len(signals)))
    return Schedule(signals, value, what, Schedule(signals, dict.fromkeys(signals.names, 0), what))
