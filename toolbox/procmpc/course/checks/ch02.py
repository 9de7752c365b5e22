"""Checks for chapter 2, collocation."""

from typing import Any

import numpy as np

import procmpc as pm
from procmpc.course.exercises import Hint, exercise, expect_close


@exercise("2.1")
def one_point(answer: Any) -> str:
    if np.allclose(answer(-0.5), 0.5):
        raise Hint("That is explicit Euler. The Radau point is at the end of the element.")
    for s in (-0.5, 0.3, -100.0):
        hint = "With one point the polynomial is a line. Its slope z¹ - z⁰ must equal h μ z¹."
        expect_close(answer(s), 1 / (1 - s), hint)
    return "A very fast stable mode is damped to zero, however long the element is."


@exercise("2.2")
def unknowns(answer: Any) -> str:
    hint = (
        "Each element brings one input vector and three state vectors. The state at its start "
        "belongs to the element before, and the measured state is not an unknown."
    )
    expect_close(answer, [4880, 4800, 80], hint, rtol=0)
    return "The only freedom is in the planned inputs."


@exercise("2.3")
def gentle_transition(answer: Any) -> str:
    if not isinstance(answer, pm.NMPC):
        raise Hint("Give a controller, from make_mpc(reactor, x_s, u_s, ...).")
    reactor = pm.plants.hicks_ray()
    try:
        run = pm.simulate(answer, reactor, steps=40, u0=reactor.u0)
    except pm.SolveError as error:
        raise Hint(f"The controller failed. {error}") from None
    move = np.abs(np.diff(run["cooling"], prepend=reactor.u0[0])).max()
    if move > 150.01:
        raise Hint(f"The coolant flow moves by {move:.0f} in one sample. Use rate_limits.")
    if (coldest := run["temperature"].min()) < 0.5295:
        raise Hint(f"The temperature falls to {coldest:.3f}. Give it a constraint.")
    hint = "The limits hold, but the reactor does not reach the target. Is the model nonlinear?"
    expect_close(run["temperature"][-1], 0.5387, hint, atol=2e-3)
    return "The reactor reaches the unstable steady state within both limits."
