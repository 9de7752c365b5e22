"""Where a loop under constrained linear MPC comes to rest."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from procmpc import _checks
from procmpc._checks import Array
from procmpc._records import Record
from procmpc.cascade import _simultaneous
from procmpc.cascade._verified import VerifiedRest
from procmpc.cascade.linear_mpc import LinearMPC

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SteadyState(Record):
    """A closed loop at rest.

    Attributes
    ----------
    u, y : ndarray
        The plant's inputs and outputs.
    u_target, y_set : ndarray
        What the controller aims at.
    bias : ndarray
        The plant's outputs less the model's.
    moves : ndarray, shape (moves, inputs)
        The plan that is made at every sample. Its first row is zero, and the others need not be.
    pole_radius : float
        The largest modulus of the loop's poles with the active limits held, which is below 1. On
        an output limit those poles can mislead. If they say that the loop is unstable and it is
        not, this is the estimated factor by which a sample shrinks a small departure.
    inputs, outputs : tuple of str
        The names of the signals.
    """

    u: Array
    y: Array
    u_target: Array
    y_set: Array
    bias: Array
    moves: Array
    pole_radius: float
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    def to_pandas(self) -> pd.DataFrame:
        """Return a table with a row for each signal."""
        import pandas as pd

        value, target = np.append(self.y, self.u), np.append(self.y_set, self.u_target)
        columns = {"steady state": value, "target": target, "offset": value - target}
        return pd.DataFrame(columns, index=self.outputs + self.inputs)

    def __repr__(self) -> str:
        return f"SteadyState(u={self._short(self.u)}, y={self._short(self.y)})"


def closed_loop_steady_state(
    mpc: LinearMPC,
    plant: Any,
    *,
    y_set: Any = None,
    u_target: Any = None,
    disturbance: Any = None,
    method: str = "root",
    guess: Any = None,
) -> SteadyState:
    """Find where a plant comes to rest under a linear MPC, without simulating.

    The loop is at rest when the first move of the controller's plan is zero. The answer is checked
    to be isolated and locally stable, and other starting points are tried for a second one. That
    cannot prove that every transient ends there, or stays feasible on the way.

    Parameters
    ----------
    mpc : LinearMPC
        The controller. It is left as it is.
    plant : TransferMatrix or any other model that `LinearMPC` takes
        The true process, which must be stable.
    y_set, u_target : array_like or dict, optional
        The set points and input targets. The defaults are the controller's present ones.
    disturbance : array_like or dict, optional
        A constant that is added to the plant's outputs.
    method : {"root", "kkt"}
        Newton's method on the first move, with a QP at each trial point; or an interior-point
        method on the QP's optimality conditions and the plant's equations together.
    guess : array_like or dict, optional
        The input to search from. With one, no second steady state is looked for.

    Returns
    -------
    SteadyState

    Raises
    ------
    SolveError
        With the status ``"unstable"``, ``"not unique"``, ``"infeasible"`` or ``"no root"``.
    """
    if not isinstance(mpc, LinearMPC):
        raise TypeError(f"mpc must be a LinearMPC, not {type(mpc).__name__}.")
    method = _checks.choice(method, ("root", "kkt"), "method")
    y_set = mpc._y.vector(y_set, "y_set", mpc.y_set)
    u_target = mpc._u.vector(u_target, "u_target", mpc.u_target)
    disturbance = mpc._y.vector(disturbance, "disturbance", np.zeros(len(y_set)))
    seen = np.append(u_target, np.abs(y_set) + np.abs(disturbance))
    rest = VerifiedRest(mpc, plant, seen)
    start = rest.clip(mpc._u.vector(guess, "guess", np.zeros(len(u_target))) / rest.unit)
    rest.aim(y_set, u_target, disturbance)
    if method == "root":
        point = rest.search(start)
    else:  # An interior point stops just short of the limits, so finish on the active ones.
        point = rest.newton(_simultaneous.solve(rest, start), iterations=5)
    radius, u = rest.verify(point, alone=guess is None), point.u * rest.unit
    plan = point.solution.z * rest.program.unit
    y = rest.gain @ u + disturbance
    return SteadyState(
        u=u,
        y=y,
        u_target=u_target,
        y_set=y_set,
        bias=y - rest.model_gain @ u,
        moves=plan[: mpc.moves * len(u)].reshape(mpc.moves, -1),
        pole_radius=radius,
        inputs=mpc.inputs,
        outputs=mpc.outputs,
    )
