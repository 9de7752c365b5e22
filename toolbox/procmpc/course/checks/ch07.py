"""Checks for chapter 7, the Kalman filter and moving horizon estimation."""

from typing import Any

import numpy as np

import procmpc as pm
from procmpc.course.exercises import Hint, exercise, expect_close


@exercise("7.1")
def steady_gain(answer: Any) -> str:
    hint = "The gain uses the variance of the prediction, which is P + 1. Find its steady value."
    expect_close(answer, 0.5, hint, atol=5e-3)
    return "The filter moves half way towards each reading."


@exercise("7.2")
def observability(answer: Any) -> str:
    chain = np.eye(3) + np.eye(3, k=1)  # Each state adds up the next one.
    for A, C, expected, hint in [
        (chain[:2, :2], [[1, 0]], True, "One sensor can reveal two states, over two samples."),
        (chain[:2, :2], [[0, 1]], False, "A velocity does not reveal the position. Is it C A?"),
        (chain, [[1, 0, 0]], True, "Three states may need three readings: C, C A and C A²."),
        (np.eye(3), [[1, 1, 0], [0, 1, 1]], False, "Compare the rank with the number of states."),
    ]:
        if bool(answer(A, np.array(C, dtype=float))) != expected:
            raise Hint(hint)
    return "The readings determine the state exactly when that matrix has full column rank."


@exercise("7.3")
def rate_constant(answer: Any) -> str:
    if not isinstance(answer, pm.EKF | pm.MHE):
        raise Hint("Give the estimator itself: a pm.EKF or a pm.MHE.")
    if "k" not in answer.estimates:
        raise Hint("This estimator takes k as known. Name it in estimate, with a variance.")
    for k in (0.08, 0.32):
        vessel = pm.plants.gas_reactor().with_parameters(k=k)
        run = pm.simulate(lambda _: [], vessel, dt=0.1, steps=80, noise=0.1, estimator=answer)
        if abs((found := run.estimates["k"][-1]) / k - 1) > 0.2:
            raise Hint(
                f"It found {found:.3f} where k was {k}. Tell it that the charge is known, that k "
                "is not, and that k does not drift."
            )
    return "A parameter is estimated like a state that does not move."
