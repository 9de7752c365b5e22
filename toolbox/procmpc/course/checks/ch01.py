"""Checks for chapter 1, the receding horizon."""

from typing import Any

import numpy as np

import procmpc as pm
from procmpc.course.exercises import Hint, exercise, expect_close


@exercise("1.1")
def room_to_stop(answer: Any) -> str:
    hint = (
        "From q = -2 it should fall 5 m. In each step the height changes by the velocity at the "
        "start of that step, and only then does the velocity rise by 0.5."
    )
    expect_close(answer(1.0, -2.0), -4.0, hint, atol=1e-6)
    for h, q in ((0.675, -2.141), (3.0, -0.2), (5.0, -3.3)):
        falls = np.minimum(q + 0.5 * np.arange(10), 0).sum()
        hint = f"It is wrong for q = {q}, which is not a multiple of 0.5. Try stepping the model."
        expect_close(answer(h, q), h + falls, hint, atol=1e-6)
    expect_close(answer(1.0, 0.7), 1.0, "A drone that is rising is at its lowest already.")
    return "A state is doomed when this height is below -5."


@exercise("1.2")
def two_step_law(answer: Any) -> str:
    if np.ravel(answer).size == 2 and np.ravel(answer)[1] < 0:
        raise Hint("Mind the sign: the law is u = -K (x - x_s).")
    hint = "Write out z_1, and keep only the terms of the cost that contain v_0. Is h among them?"
    expect_close(answer, [0, 1 / 11], hint, rtol=0.01, atol=1e-4)
    return "With N = 2 the controller cannot see its own effect on the height."


@exercise("1.3")
def short_horizon(answer: Any) -> str:
    if not isinstance(answer, pm.NMPC) or answer.horizon != 4:
        raise Hint("Give a controller with a horizon of 4, from make_mpc(4, ...).")
    try:
        run = pm.simulate(answer, pm.plants.drone(), steps=60, keep_plans=True)
    except pm.SolveError as error:
        raise Hint(
            f"There is no feasible plan at t = {error.time:g}. Which state must be zero for the "
            "drone to be at rest?"
        ) from None
    speed = max(abs(plan["velocity"][-1]) for plan in run.plans if plan is not None)
    if speed > 0.05:
        raise Hint(f"One plan ends at {speed:.2f} m/s. Weight the final velocity more heavily.")
    expect_close(run["height"][-1], -4, "It is safe, but does not reach -4 m.", atol=0.05)
    return f"The drone arrives, and its lowest height is {run['height'].min():.2f} m."
