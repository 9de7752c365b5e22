"""NMPC from measurements, with the corrections that remove a steady offset."""

from __future__ import annotations

import contextlib
import warnings
from inspect import signature
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from procmpc import _checks, _dompc
from procmpc._checks import Array
from procmpc._portable import Portable
from procmpc._settings import DO_MPC, guarded
from procmpc.control._controller import Controller
from procmpc.control._scheduled import ScheduledProblem
from procmpc.control.nmpc import NMPC, WRAPPER_REMEDIES
from procmpc.control.plan import Plan
from procmpc.errors import SolveError
from procmpc.estimation._corrected import Corrected
from procmpc.estimation._correction import Correction, Model
from procmpc.estimation._estimator import Estimator
from procmpc.estimation._obstacles import obstacles
from procmpc.estimation._pairing import check_pair, nmpc_of, untuned_filter
from procmpc.estimation._running import Running
from procmpc.estimation._shortcut import Shortcut, shortcut
from procmpc.estimation.mhe import MHE
from procmpc.sensitivity.advanced_step import AdvancedStepMPC
from procmpc.sensitivity.advanced_step_mhe import AdvancedStepMHE

_CORRECTIONS = ("state", "parameters", "output", "none")


@guarded(
    "For another value, call OffsetFree(controller, estimator, ...).",
    kept=["estimator"],
    also=[*DO_MPC, "bias", *(name for each in (NMPC, MHE) for name in signature(each).parameters)],
    remedies=WRAPPER_REMEDIES,
)
class OffsetFree(Controller, Portable):
    """A controller and an estimator, joined so that a wrong model leaves no steady offset.

    It takes measurements, not states. The controller is built again on its model with disturbances
    added, so that its costs, bounds and constraints all see corrected signals. The original is left
    as it is, and later changes to its set points, parameters and bounds are obeyed.

    With an `AdvancedStepMPC` and an `AdvancedStepMHE` this is advanced-step MHE-NMPC. Neither
    background solve needs the other's result.

    Parameters
    ----------
    controller : NMPC, or AdvancedStepMPC around one
    estimator : EKF, MHE, or AdvancedStepMHE around a `procmpc.MHE`, optional
        On a model with the same names. The default is an EKF that starts from the controller's
        `x0` and trusts the measurements.
    correction : {"state", "parameters", "output", "none"}
        ``"state"`` adds a state disturbance, with which the model would have predicted the latest
        estimate, and the measurement residual. ``"parameters"`` adds the residual only, and relies
        on the estimated parameters. ``"output"`` runs the model in open loop and adds its error,
        which needs a stable plant. ``"none"`` passes on the estimated state and nothing else.
    smoothing : float
        From 0 to below 1: the share of the last disturbances that is kept. It calms a noisy input,
        and slows the answer to a real disturbance.
    as_printed : bool
        Do as Huang's Eqs. 5.3 and 6.51 say, which leaves an offset; it is there for teaching.
        ``"state"`` then takes the last disturbance in an `MHE`'s window, and ``"output"`` starts
        from the estimate.
    warn : bool
        Whether to warn of `obstacles` at the start.

    Attributes
    ----------
    estimator
        The estimator, which this controller steps and resets.

    Examples
    --------
    >>> import procmpc as pm
    >>> reactor = pm.plants.hicks_ray()
    >>> aims = {"concentration": 0.125, "temperature": 0.74}
    >>> nmpc = pm.NMPC(reactor, dt=1, horizon=10, setpoints=aims, move_weights=1e-8)
    >>> run = pm.simulate(pm.OffsetFree(nmpc), reactor.with_parameters(k0=210), steps=60)
    >>> run.x[-1].round(6)
    array([0.125, 0.74 ])
    """

    _problem: ScheduledProblem

    def __init__(
        self,
        controller: NMPC | AdvancedStepMPC,
        estimator: Estimator | None = None,
        *,
        correction: str = "state",
        smoothing: float = 0.0,
        as_printed: bool = False,
        warn: bool = True,
    ) -> None:
        self._kind = kind = _checks.choice(correction, _CORRECTIONS, "correction")
        if _checks.positive(smoothing, "smoothing", or_zero=True) >= 1:
            raise ValueError(f"smoothing must be below 1, not {smoothing}.")
        if smoothing and kind == "none":
            warnings.warn("smoothing has no effect with correction='none'.", stacklevel=2)
        self._nmpc = nmpc = nmpc_of(controller)
        self._own_filter = estimator is None
        self._followed: Any = None  # The controller's parameters, as that filter last took them.
        self.estimator = estimator = untuned_filter(nmpc) if estimator is None else estimator
        check_pair(nmpc, estimator, kind, as_printed)
        self._from_window = as_printed and kind == "state" and isinstance(estimator, MHE)
        self._open_loop = kind == "output" and not as_printed

        kalman = estimator._filter
        point = kalman.point(kalman.start(), nmpc._u0)
        self._twin = twin = Corrected(nmpc, point, in_states=kind == "state")
        self._correction = Correction(kind, as_printed, smoothing, twin, kalman)
        self._problem, self._z0 = twin.nmpc._problem, nmpc._z0
        self._x0 = kalman.x0 if nmpc._x0 is None else nmpc._x0
        self._fast = None
        if isinstance(controller, AdvancedStepMPC):
            self._fast = controller._around(twin.nmpc, self._correction.columns)
        self._controller = self._fast or twin.nmpc
        self.reset()
        if warn and kind != "none" and (found := self.obstacles):
            warnings.warn(f"Zero offset is not assured. {' '.join(found)}", stacklevel=2)

    def __repr__(self) -> str:
        """Name the parts."""
        return f"OffsetFree({self.controller}, {self.estimator}, correction={self._kind!r})"

    def reset(self, x0: Any = None, u0: Any = None) -> None:
        """Go back to time zero, with no disturbance and the estimator at its own start.

        Parameters
        ----------
        x0 : array_like or dict, optional
            The guess for the state in the controller's first solve. To start from another estimate,
            give it to the estimator.
        u0 : array_like or dict, optional
            The previous input, in place of the controller's.
        """
        self._shortcut: Shortcut | None = None
        self._put_off: Array | None = None  # A reading that only the shortcut has answered.
        self._follow()
        self._assigned = _dompc.Assignments(self._nmpc._problem.mpc, "u0")
        self.controller.reset(x0, u0)
        self._u_prev, self._time, self.status = self.controller._u_prev, 0.0, "not started"
        self.estimator.reset(None, self._u_prev)
        self._model = Running(self._correction, self.estimator._s, self.estimator._filter.z0)
        self._answer: Array | None = None

    def _follow(self) -> None:
        self._twin.follow()
        if self._own_filter and (scheduled := self._nmpc._problem.scheduled) is not self._followed:
            self.estimator._filter.parameters = self._followed = scheduled

    @property
    def dt(self) -> float:
        """The sample time."""
        return self._problem.dt

    @property
    def controller(self) -> NMPC | AdvancedStepMPC:
        """The rebuilt controller, for its `status` and `report`."""
        self._catch_up()
        return self._controller

    @property
    def plan(self) -> Plan:
        """The last predictions, with the disturbances."""
        return self.controller.plan

    @property
    def bias(self) -> Array:
        """The output disturbance of each measurement."""
        self._catch_up()
        return self._model.now.offset.copy()

    @property
    def estimates(self) -> dict[str, float]:
        """The estimator's last values, and any state disturbances as ``"<state> disturbance"``."""
        names = (f"{name} disturbance" for name in self._problem.model.x.names)
        estimates = self.estimator.estimates  # First, since it catches up with the shortcut.
        return estimates | dict(zip(names, self._model.now.push.tolist(), strict=False))

    @property
    def obstacles(self) -> tuple[str, ...]:
        """Why zero offset is not assured, judged at the present estimate. Empty if it is.

        That the set points are within the bounds, and that the loop settles, is not checked.
        """
        self._catch_up()
        kalman = self.estimator._filter
        q = kalman.parameters.at(self._time)
        belief = kalman.start()._replace(s=self.estimator._s, z=self._model.z, q=q)
        known = self._twin.sensors, kalman, belief, self._u_prev
        return tuple(obstacles(self._nmpc, *known, open_loop=self._open_loop))

    def _open(self, u_prev: Any) -> None:
        """Go on to the next sample if this one is answered, and note the input that leads to it."""
        applied = None if u_prev is None else self._problem.model.u.vector(u_prev, "u_prev")
        if self._nmpc._problem.shared:
            applied = self._assigned.take().get("u0") if applied is None else applied
        self._catch_up()
        self._shortcut = None
        if self._answer is not None:
            self._advance(self._answer)
        if applied is not None:
            self._u_prev = applied
            self._model.forget()
        self._follow()
        self.estimator._u = self._u_prev
        if self._fast:
            self._fast._open(self._u_prev)
        else:
            self.controller._u_prev = self._u_prev

    def _advance(self, u: Array) -> None:
        self.estimator._open(u)
        self._model.advance(self._problem.scheduled.at(self._time))
        self._u_prev, self._answer = u, None
        self._time += self._problem.dt

    def _impose(self, model: Model) -> tuple[Array, Array]:
        x, values = self._correction.imposed(model)
        self._problem.imposed = self._correction.columns, values
        return x, values

    def _estimate(self, y: Array, *, quick: bool) -> tuple[Array, Array]:
        """Correct the model for a reading, and return what `_impose` does."""
        estimator, jump, self._answer = self.estimator, None, None
        try:
            estimator._answer(y, quick=quick)
            expected = self._model.expect(self._u_prev, self._time)
        except SolveError as error:
            self.status = error.status
            raise
        if self._from_window:
            assert isinstance(estimator, MHE)
            start, n = len(estimator._unknowns), len(estimator._names.x)
            jump = np.nan_to_num(estimator.window.to_numpy()[-1, start : start + n])
        fit = estimator._s, estimator._residual, y, jump
        self._model.now = self._correction.correct(expected, *fit)
        return self._impose(self._model.now)

    def prepare(self, *, u_prev: ArrayLike | None = None) -> None:
        """Start the background solves of the advanced-step parts, for the coming sample.

        If `update` has answered since the last call, this one goes on to the next sample. Give
        `u_prev` if another input than that answer was applied.
        """
        self._open(u_prev)
        expected = self._model.expect(self._u_prev, self._time)
        if isinstance(self.estimator, AdvancedStepMHE):
            # Its own forecast would be wrong at every sample, and the update's error would last.
            self.estimator._launch(here=False, y=expected.y + expected.model.offset)
        if self._fast:
            x = self._impose(expected.model)[0]
            self._fast._launch(lambda: x, here=False)
        if self._fast and isinstance(self.estimator, AdvancedStepMHE):

            def correct(*estimate: Any) -> Array:
                model = self._correction.correct(expected, *estimate)
                return np.concatenate(self._correction.imposed(model))

            self._shortcut = shortcut(self.estimator, correct, self._fast)
            vars(self.estimator)["_catch_up"] = self._catch_up

    @property
    def ready(self) -> bool:
        """Whether every background solve is done."""
        return all(getattr(part, "ready", True) for part in (self.estimator, self._controller))

    def update(self, y: ArrayLike) -> Array:
        """Return the input for the measurements, after `prepare`. It may be called again.

        This is the on-line part of advanced step, so the controller must be an `AdvancedStepMPC`.
        It uses the set points and parameters that `prepare` found.
        """
        reading, self._put_off = self.estimator._reading(y), None
        if self._shortcut is None or (u := self._shortcut(reading)) is None:
            return self._update(reading)
        self._put_off, self._answer = reading, u
        self.status = self.estimator.status = "updated"
        return u[:, None].copy()

    def _catch_up(self) -> None:
        """Take the steps that the shortcut skipped, now that the input is on its way."""
        if self._put_off is not None:
            reading, self._put_off, sent = self._put_off, None, self._answer
            self._update(reading)
            self._answer = sent

    def _update(self, reading: Array) -> Array:
        fast = self._fast
        if fast is None:
            raise TypeError("update needs an AdvancedStepMPC. With a plain NMPC, call make_step.")
        fast._answered = False
        values = np.concatenate(self._estimate(reading, quick=True))
        try:
            u = fast._respond(values, None)
        finally:
            self.status = fast.status
        self._answer = u[:, 0].copy()
        return u

    def make_step(self, y: ArrayLike, *, u_prev: ArrayLike | None = None) -> Array:
        """Estimate, correct the model and compute the input; then `prepare` the next sample.

        Parameters
        ----------
        y : array_like or dict
            The measurements. One that is NaN, or is left out of a dict, is missing.
        u_prev : array_like or dict, optional
            The input that was really applied, if it was not the last one returned.

        Returns
        -------
        ndarray, shape (n_u, 1)
            The input to apply.

        Raises
        ------
        SolveError
            If the estimator or the controller fails. Call this again, or call `hold`.
        """
        reading = self.estimator._reading(y)
        self._open(u_prev)
        x = self._estimate(reading, quick=False)[0]
        try:
            u = self._fast._update_all(x) if self._fast else self.controller.make_step(x)
        finally:
            self.status = self.controller.status
        self._advance(u[:, 0].copy())
        self._look_ahead()
        return u

    def finished(self, y: ArrayLike) -> bool:
        """Tell whether a ``minimum_time`` batch is over, judged by the estimate from `y`."""
        if self._problem.batch is None:
            return False
        reading = self.estimator._reading(y)
        self._open(None)
        try:
            return self.controller.finished(self._estimate(reading, quick=False)[0])
        except SolveError:  # The step that follows will report it.
            return False

    def hold(self) -> Array:
        """Return the previous input again, as a column, and go on to the next sample.

        If the estimator has no answer for this sample, it goes on by the model alone.
        """
        self._open(None)
        self.estimator._coast()
        self._model.coast(self._u_prev, self._time, self.estimator._s)
        self._advance(self.controller.hold()[:, 0])
        self.status = "held"
        self._look_ahead()
        return self._u_prev[:, None].copy()

    def _look_ahead(self) -> None:
        if self._fast or isinstance(self.estimator, AdvancedStepMHE):
            # The user's forecast may end here. If another sample follows, it will raise the error.
            with contextlib.suppress(Exception):
                self.prepare()
