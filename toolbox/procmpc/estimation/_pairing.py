"""Check that an estimator suits a controller, or make one for a user who has none."""

from __future__ import annotations

from typing import Any

import numpy as np

from procmpc import _checks
from procmpc._scaling import swings
from procmpc.control.nmpc import NMPC
from procmpc.estimation._estimator import Estimator
from procmpc.estimation.ekf import EKF
from procmpc.estimation.mhe import MHE
from procmpc.plants.plant import Plant
from procmpc.sensitivity.advanced_step import AdvancedStepMPC


def nmpc_of(controller: Any) -> NMPC:
    """Return the NMPC that a controller is or wraps, if its model can be corrected."""
    nmpc = controller._nmpc if isinstance(controller, AdvancedStepMPC) else controller
    if not isinstance(nmpc, NMPC):
        raise TypeError(
            "controller must be an NMPC, or an AdvancedStepMPC around one: the corrections "
            "change its model."
        )
    if nmpc._problem.ladder:
        raise ValueError("OffsetFree cannot correct an adaptive horizon: use a fixed one.")
    return nmpc


def untuned_filter(nmpc: NMPC) -> EKF:
    """Return an EKF in which each state moves by 1% a sample, and the sensors are ten times finer.

    That is 1% of how far the inputs can move it over the horizon.
    """
    problem, model = nmpc._problem, nmpc._arguments["model"]
    x0 = model.x0 if nmpc._x0 is None and isinstance(model, Plant) else nmpc._x0
    if x0 is None:
        raise ValueError("The estimator needs somewhere to start: give the NMPC an x0.")
    names, limits, own = (
        problem.words.dynamics,
        problem.limits,
        len(x0) + len(nmpc._u0) + len(nmpc._z0),
    )
    point = x0, nmpc._u0, nmpc._z0, problem.scheduled.at(0.0)
    span = nmpc.horizon * (1 if names.discrete else nmpc.dt)
    size = swings(names, point, span, limits.lower[:own], limits.upper[:own])[: len(x0)]
    options: dict[str, Any] = {
        "dt": nmpc.dt,
        "process_covariance": (0.01 * size) ** 2,
        "parameters": dict(zip(names.parameters.names, problem.scheduled.at(0.0), strict=True)),
        "x0": x0,
        "u0": nmpc._u0,
        "z0": nmpc._z0,
    }
    kalman = EKF(model, measurement_covariance=1.0, **options)._filter
    spread = kalman.slopes(kalman.start(), nmpc._u0)[1] ** 2 @ (0.001 * size) ** 2
    return EKF(model, measurement_covariance=np.where(spread > 0, spread, 1.0), **options)


def check_pair(nmpc: NMPC, estimator: Any, kind: str, printed: bool) -> None:
    """Raise unless an estimator suits a controller and a correction."""
    if not isinstance(estimator, Estimator) or not hasattr(estimator, "_filter"):
        raise TypeError(
            "estimator must be a pm.EKF, a pm.MHE, or an AdvancedStepMHE around a pm.MHE. To use "
            "a do-mpc estimator without corrections, give it to simulate(estimator=)."
        )
    ours, theirs = nmpc._problem.words.dynamics, estimator._names
    for what in ("x", "u", "z", "y", "parameters"):
        one, other = getattr(ours, what).names, getattr(theirs, what).names
        if one != other:
            raise ValueError(
                f"The controller's model has {_checks.listing(one)} where the estimator's has "
                f"{_checks.listing(other)}. Build both on one model."
            )
    if not np.isclose(nmpc.dt, estimator.dt, atol=0):
        raise ValueError(
            f"The sample times differ: {nmpc.dt:g} from the controller, {estimator.dt:g} from the "
            "estimator."
        )
    estimated = estimator._filter.estimated
    if kind == "parameters" and not len(estimated):
        raise ValueError(
            "correction='parameters' needs an estimator with estimate={name: variance}."
        )
    branching = np.isfinite(nmpc._problem.scenarios).sum(axis=0)
    for i in estimated[estimated >= len(ours.tvp)] if kind != "none" else ():
        if branching[i - len(ours.tvp)]:
            raise ValueError(f"{ours.parameters.names[i]} is estimated, and set by the scenarios.")
    if printed and kind == "state" and not isinstance(estimator, MHE):
        raise ValueError("as_printed reads the window of a plain MHE.")
    if printed and kind not in ("state", "output"):
        raise ValueError(f"as_printed applies to correction='state' or 'output', not {kind!r}.")
