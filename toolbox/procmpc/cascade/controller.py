"""A target LP above a linear MPC."""

from __future__ import annotations

import inspect
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from procmpc import _checks
from procmpc._checks import Array
from procmpc._settings import guarded
from procmpc.cascade import _tolerance
from procmpc.cascade._bias_map import BiasMap
from procmpc.cascade.linear_mpc import FROM_DO_MPC, REPLACE, LinearMPC
from procmpc.cascade.passes import FixedPoint, Passes
from procmpc.cascade.target import TargetLP
from procmpc.control._controller import Controller
from procmpc.control.plan import Plan
from procmpc.errors import SolveError

_AT_REST = _tolerance.Share(1e-6)
_OF_THE_LAYERS = {
    name: f"Call replace({layer}=cascade.{layer}.replace({{name}}=...))."
    for layer, kind in (("lp", TargetLP), ("mpc", LinearMPC))
    for name in inspect.signature(kind).parameters
} | dict.fromkeys(("y_set", "u_target"), "The LP sets it. Call replace(lp=...).")


@guarded(
    REPLACE,
    kept=("lp", "mpc", "bias_filter"),
    remedies=FROM_DO_MPC | _OF_THE_LAYERS,
)
class Cascade(Controller):
    """A target LP that hands set points and input targets to a linear MPC.

    The LP runs at the first sample, and then as `every` says. At those samples the `status` is
    ``"retargeted"``. The MPC's own `y_set` and `u_target` are not used.

    Parameters
    ----------
    lp : TargetLP
        The upper layer. Its signals must be the MPC's, in the same order.
    mpc : LinearMPC
        The lower layer.
    every : int or "steady"
        The number of samples between LPs, or ``"steady"`` to wait until the plant is at rest.
    bias_update : {"model", "setpoint"}
        The LP's bias is the measured output less the model's output, or less the last set point.
    bias_filter : float
        The time constant of a first-order filter on the LP's bias. The MPC's is not filtered.
    tolerance : float
        For ``every="steady"``. The plant is at rest when no input or measurement has changed by
        this much in a sample, for five samples more than the model's longest dead time. Noise
        above it stops the LP. A number is in the signals' units. The default is a millionth of the
        range that each has covered.

    Attributes
    ----------
    bias : ndarray
        The bias that the LP was last given.
    target : Target or None
        The LP's last solution.
    every, bias_update, tolerance
        The arguments. Assigning to one takes effect at the next sample.
    """

    _extremes: tuple[Array, Array] | None = None  # The least and the greatest of each signal.

    def __init__(
        self,
        lp: TargetLP,
        mpc: LinearMPC,
        *,
        every: int | str = 1,
        bias_update: str = "model",
        bias_filter: float = 0.0,
        tolerance: float = _AT_REST,
    ) -> None:
        if not isinstance(lp, TargetLP) or not isinstance(mpc, LinearMPC):
            kinds = f"{type(lp).__name__} and {type(mpc).__name__}"
            raise TypeError(f"A Cascade takes a TargetLP and then a LinearMPC, not {kinds}.")
        for kind, letter, named in zip(("inputs", "outputs"), "uy", mpc.model._named, strict=True):
            above, below = tuple(getattr(lp, kind)), getattr(mpc, kind)
            plain = tuple(f"{letter}{i + 1}" for i in range(len(below)))
            if len(above) != len(below) or (named and above not in (below, plain)):
                raise ValueError(
                    f"The LP's {kind} ({_checks.listing(above)}) are not the MPC's "
                    f"({_checks.listing(below)})."
                )
        self.lp, self.mpc = lp, mpc
        self.every, self.bias_update, self.tolerance = every, bias_update, tolerance
        self.bias_filter = _checks.positive(bias_filter, "bias_filter", or_zero=True)
        self._memory = math.exp(-mpc.dt / self.bias_filter) if self.bias_filter else 0.0
        self._gain_gap = mpc.model.gain - lp.gain
        self._clear()

    @property
    def every(self) -> int | str:
        """The number of samples between LPs, or ``"steady"``."""
        return vars(self)["every"]

    @every.setter
    def every(self, value: int | str) -> None:
        if isinstance(value, str):
            vars(self)["every"] = _checks.choice(value, ("steady",), "every, if not a number,")
        else:
            vars(self)["every"] = _checks.count(value, "every")

    @property
    def bias_update(self) -> str:
        """What is taken from the measured output to give the LP's bias."""
        return vars(self)["bias_update"]

    @bias_update.setter
    def bias_update(self, value: str) -> None:
        vars(self)["bias_update"] = _checks.choice(value, ("model", "setpoint"), "bias_update")

    @property
    def tolerance(self) -> float:
        """The change in a sample below which the plant is at rest."""
        return vars(self)["tolerance"]

    @tolerance.setter
    def tolerance(self, value: float) -> None:
        if _tolerance.checked(value) != _AT_REST and self.every != "steady":
            raise ValueError(
                f"tolerance has no effect with every={self.every}. Leave it out, or call "
                'replace(every="steady", tolerance=...).'
            )
        vars(self)["tolerance"] = _tolerance.checked(value)

    @property
    def dt(self) -> float:
        """The sample time."""
        return self.mpc.dt

    @property
    def time(self) -> float:
        """The time of the sample that the controller is working on."""
        return self.mpc.time

    @property
    def plan(self) -> Plan:
        """The MPC's last plan."""
        return self.mpc.plan

    def replace(self, **changes: Any) -> Cascade:
        """Return a new cascade that differs in some of the constructor's arguments."""
        names = ("lp", "mpc", "every", "bias_update", "bias_filter")
        if changes.get("every", self.every) == "steady":
            changes.setdefault("tolerance", self.tolerance)
        return Cascade(**{name: getattr(self, name) for name in names} | changes)

    def reset(self, x0: Any = None, u0: Any = None) -> None:
        """Start afresh at time zero, with the model at rest under the input `u0` (zero)."""
        self.mpc.reset(x0, u0)
        self._clear()

    def _clear(self) -> None:
        self.status, self.bias = "not started", np.zeros(len(self.mpc.outputs))
        self.target: Any = None
        self._waited = 0  # Samples since the last LP or, for "steady", since the plant last moved.
        self._before: tuple[Array, Array] | None = None  # The last sample's signals and bias.
        self._now: tuple[Array, Array] | None = None
        self._extremes = None

    def make_step(self, y: ArrayLike) -> Array:
        """Return the input for the measured outputs, and go on to the next sample.

        Raises
        ------
        SolveError
            If either layer fails. The cascade stays at this sample.
        """
        mpc, target, bias = self.mpc, self.target, self.bias
        y = mpc._observe(y)
        if self.bias_update == "setpoint" and target is not None:
            latest = y - target.y
        else:
            latest = mpc.bias + self._gain_gap @ mpc._u_prev
        signals, waited = np.concatenate((y, mpc._u_prev)), self._waited + 1
        if self._before is not None:
            latest = latest + self._memory * (self._before[1] - latest)
            if self.every == "steady" and self._moved(self._before[0], signals):
                waited = 0
        self._now, self.status = (signals, latest), "failed"
        wait = self.every if isinstance(self.every, int) else mpc._sampled.lag + 5
        due = target is None or waited >= wait
        if due:
            bias, waited = latest, 0
            try:
                target = self.lp.solve(bias, previous=mpc._u_prev if target is None else target.u)
            except SolveError as error:
                error.time = self.time
                error.args = (f"The target LP failed at t = {self.time:g}. {error}",)
                raise
        u = mpc._move(y, target.y, target.u)
        self.target, self.bias, self._waited, self._before = target, bias, waited, self._now
        self.status = "retargeted" if due else "solved"
        return u

    def _moved(self, before: Array, now: Array) -> bool:
        """Tell whether any output or input has changed by more than its tolerance."""
        low, high = self._extremes or (before, before)
        self._extremes = np.minimum(low, now), np.maximum(high, now)
        sizes = self.mpc._program.sizes(_tolerance.ranges(*self._extremes))
        return bool((np.abs(now - before) > _tolerance.by_signal(self.tolerance, sizes)).any())

    def hold(self) -> Array:
        """Return the last input again, as a column, and go on to the next sample."""
        self.status, self._before, self._waited = "held", self._now, self._waited + 1
        return self.mpc.hold()

    def passes(self, plant: Any, steps: int, *, disturbance: Any = None, bias: Any = 0) -> Passes:
        """Follow the cascade from one steady state to the next, without simulating.

        This is what ``every="steady"`` does, whatever this cascade's own `every` and filter.

        Parameters
        ----------
        plant : TransferMatrix or any other model that `LinearMPC` takes
            The true process.
        steps : int
            How many times the LP runs.
        disturbance : array_like or dict, optional
            A constant that is added to the plant's outputs.
        bias : array_like or dict
            The bias that the first LP is given.

        Returns
        -------
        Passes

        Raises
        ------
        SolveError
            If an LP is infeasible, or the MPC has no isolated, stable steady state for its targets.
        """
        return BiasMap(self, plant, disturbance, bias).follow(_checks.count(steps, "steps"))

    def fixed_point(self, plant: Any, *, disturbance: Any = None, bias: Any = 0) -> FixedPoint:
        """Find a bias that a pass leaves unchanged, and whether the passes are drawn to it.

        Parameters
        ----------
        plant : TransferMatrix or any other model that `LinearMPC` takes
            The true process.
        disturbance : array_like or dict, optional
            A constant that is added to the plant's outputs.
        bias : array_like or dict
            The bias to search from.

        Returns
        -------
        FixedPoint

        Raises
        ------
        SolveError
            If none is found.
        """
        return BiasMap(self, plant, disturbance, bias).fixed_point()

    def __repr__(self) -> str:
        return f"Cascade({self.mpc!r}, every={self.every!r}, bias_update={self.bias_update!r})"
