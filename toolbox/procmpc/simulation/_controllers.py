"""Fit controllers that are not procmpc's own to the closed loop."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from procmpc import _dompc
from procmpc._checks import Array
from procmpc._dompc import flat
from procmpc.control._controller import Controller
from procmpc.control._problem import Problem
from procmpc.sensitivity._solver import Failure


def as_controller(candidate: Any) -> Controller:
    """Return whatever the user gave as a controller for the loop."""
    if isinstance(candidate, Controller):
        return candidate
    if _dompc.is_controller(candidate):
        return CheckedDoMpc(candidate)
    law = getattr(candidate, "make_step", candidate)
    if not callable(law):
        raise TypeError(
            "controller must have a make_step method or be a function of the state, "
            f"not {type(candidate).__name__}."
        )
    return FeedbackLaw(law, column=law is not candidate)


class CheckedDoMpc(Controller):
    """A do-mpc controller, stepped by its own ``make_step`` and never trusted after a failure."""

    _problem: Problem

    def __init__(self, mpc: Any) -> None:
        self._mpc, self._problem = mpc, Problem(mpc)
        self._x0, self._u_prev, self._time = flat(mpc.x0), flat(mpc.u0), float(mpc.t0[0])
        self._z0 = flat(mpc.z0)

    def reset(self, x0: Any = None, u0: Any = None) -> None:
        """Carry on from the controller's own clock and guess, as a hand-written loop would."""
        if u0 is not None:
            self._mpc.u0 = self._u_prev = np.array(u0)
        if not self._mpc.flags["set_initial_guess"] and x0 is not None:
            self._mpc.x0 = np.array(x0)
            self._mpc.set_initial_guess()

    def make_step(self, x: ArrayLike) -> Array:
        """Return do-mpc's input if its solve succeeded, and otherwise undo the step and raise."""
        mpc, saved, guess = self._mpc, _dompc.snapshot(self._mpc), flat(self._mpc.opt_x_num)
        u = mpc.make_step(np.reshape(x, (-1, 1)))
        if not mpc.solver_stats["success"]:
            status = mpc.solver_stats["return_status"]
            failure = Failure(status, flat(mpc.opt_p_num), guess, flat(mpc.opt_x_num))
            _dompc.restore(mpc, saved)
            self._problem.refresh()
            raise self._problem.diagnosis.error(failure, self._time)
        self.status, self._u_prev, self._time = "solved", u.ravel(), float(mpc.t0[0])
        return u

    def hold(self) -> Array:
        """Return the previous input and advance do-mpc's clock."""
        self._mpc.t0 = self._time = self._time + self._problem.dt
        return self._u_prev[:, None]


class FeedbackLaw(Controller):
    """Any function from the state to the input."""

    status = "computed"

    def __init__(self, law: Callable[[Array], Any], *, column: bool) -> None:
        self._law, self._shape = law, (-1, 1) if column else (-1,)

    def reset(self, x0: Any = None, u0: Any = None) -> None:
        """Note the previous input."""
        self._u_prev = u0

    def make_step(self, x: ArrayLike) -> Array:
        """Apply the law."""
        self._u_prev = self._law(np.reshape(x, self._shape))
        return self._u_prev

    def hold(self) -> Array:
        """Return the previous input."""
        return self._u_prev
