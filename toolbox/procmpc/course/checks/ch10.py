"""Checks for chapter 10, linear MPC and the target LP."""

from typing import Any

import numpy as np

import procmpc as pm
from procmpc.course.exercises import Hint, exercise, expect_close


@exercise("10.1")
def step_coefficient(answer: Any) -> str:
    for i, dt, element, hint in (
        (3, 1.0, (2.0, 5.0, 0.0), "Without dead time, the response is gain * (1 - exp(-t / tau))."),
        (4, 6.0, (4.05, 50.0, 27.0), "What is the response before the dead time has passed?"),
        (5, 6.0, (4.05, 50.0, 27.0), "The time is i * dt. Subtract the dead time, unrounded."),
        (9, 0.5, (-1.5, 2.0, 1.2), "The gain may be negative."),
    ):
        exact = pm.TransferMatrix(*element).step_response(dt, i)[i].item()
        expect_close(answer(i, dt, *element), exact, hint, atol=1e-9)
    return "A table of these numbers is all the model that DMC needs."


@exercise("10.2")
def learning_factor(answer: Any) -> str:
    hint = (
        "Which input does the true plant need to reach a target? Find the bias there, and then the "
        "next target. It is the gap that remains which we want, not the part that is closed."
    )
    expect_close(answer, 1 - 0.2 / 0.5, hint, rtol=0.01)
    return "Each pass closes the fraction K / Kp of the gap."


@exercise("10.3")
def robust_tuning(answer: Any) -> str:
    if not isinstance(answer, pm.LinearMPC) or (answer.dt, answer.model.gain.shape) != (6, (1, 1)):
        raise Hint("Give a controller from single_mpc(ratio, S).")
    for share in (2.5, 0.5):
        run = pm.simulate(answer, pm.TransferMatrix(4.05 * share, 50, 27), steps=250)
        error = run["y1"][100:] - 0.4
        if np.abs(error).max() > 0.01:
            fault = "still swinging" if error.max() > 1e-3 else "too slow"
            raise Hint(
                f"With {share:g} times the gain the loop is {fault}: after 600 minutes it is up to "
                f"{np.abs(error).max():.3f} away. Both the model's gain and S are yours to choose."
            )
    return "One controller serves a fivefold range of gains."
