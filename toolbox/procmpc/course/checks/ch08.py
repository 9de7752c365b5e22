"""Checks for chapter 8, offset-free NMPC."""

from typing import Any

import numpy as np

import procmpc as pm
from procmpc.course.exercises import Hint, exercise, expect_close


@exercise("8.1")
def steady_disturbances(answer: Any) -> str:
    hint = "Write the innovation in terms of the error x − x̂. The gain splits it into ξ and ζ."
    expect_close(answer, [0.06 / 0.68, 0.04 / 0.68], hint, atol=5e-4)
    return "Together they have the steady effect of the true disturbance."


@exercise("8.2")
def enough_inputs(answer: Any) -> str:
    A, both = np.diag([0.5, 0.75]), np.eye(2)
    for model, expected, hint in [
        ((A, both, both), True, "Write the two steady-state equations as one linear system."),
        ((A, np.ones((2, 1)), both), False, "One input cannot set two outputs."),
        ((A, np.ones((2, 2)), both), False, "Counting is not enough: these inputs act alike."),
        ((A, both, np.ones((1, 2))), True, "A spare input does no harm. Use the row rank."),
        (
            (A, np.array([[0.5], [-0.25]]), np.ones((1, 2))),
            False,
            "At rest, A x becomes (A − I) x.",
        ),
        ((both, both, both), True, "A − I has no inverse for an integrator. Use a rank instead."),
    ]:
        if bool(answer(*model)) != expected:
            raise Hint(hint)
    return "That matrix has full row rank exactly when every steady state can be reached."


@exercise("8.3")
def both_faults(answer: Any) -> str:
    if not isinstance(answer, pm.OffsetFree):
        raise Hint("Give a pm.OffsetFree, made from an NMPC and an estimator.")
    if "feed_temperature" not in answer.estimates:
        raise Hint("Its estimator does not estimate feed_temperature. Name that in estimate.")
    reactor = pm.plants.hicks_ray()
    for name, value in (("feed_temperature", 0.42), ("k0", 240)):
        run = pm.simulate(answer, reactor, steps=80, disturbances={name: {5: value}})
        if np.abs(run.x[-1] - reactor.x0).max() > 1e-4:
            raise Hint(f"A change in {name} leaves an offset. Which correction needs no diagnosis?")
        if name in run.estimates and abs(run.estimates[name][-1] - value) > 0.01 * value:
            raise Hint(f"The estimate of {name} is too slow. Give it a larger variance or drift.")
    return "The parameter explains what it can, and the state disturbance covers the rest."
