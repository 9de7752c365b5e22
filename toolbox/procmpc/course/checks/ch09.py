"""Checks for chapter 9, advanced-step estimation."""

import inspect
from types import SimpleNamespace
from typing import Any

import numpy as np

import procmpc as pm
from procmpc.course.exercises import Hint, exercise, expect_close


@exercise("9.1")
def sample_times(answer: Any) -> str:
    hint = "A sample must hold the updates, and then all that the busiest processor has to solve."
    expect_close(answer, [292, 202], hint)
    return "With two processors, only the longer solve counts."


@exercise("9.2")
def loop_gain(answer: Any) -> str:
    rng = np.random.default_rng(0)
    for n, m, p in ((2, 2, 2), (3, 1, 2)):
        L, C, G, G_xi, G_zeta = (
            rng.normal(size=s) for s in ((n, p), (p, n), (m, n), (m, n), (m, p))
        )
        hint = "The measurement moves three things: the estimate, ξ, and the residual y − C x̂."
        expected = G_zeta + (G + G_xi - G_zeta @ C) @ L
        expect_close(answer(L, C, G, G_xi, G_zeta), expected, hint)
    return "That one matrix is all that stands between the sensors and the valves."


@exercise("9.3")
def real_time_loop(answer: Any) -> str:
    y, x, u = np.array([0.62, 0.56]), np.array([[0.63], [0.55]]), np.array([[520.0], [19.0]])
    calls: dict[str, Any] = {}

    def note(name: str, reply: Any = None) -> Any:
        return lambda value: (calls.update({name: value}), reply)[1]

    def too_slow(*_: Any) -> None:
        raise Hint("make_step may include the slow solve. Use update and prepare.")

    parts = [
        SimpleNamespace(
            update=note(f"{name}.update", reply.copy()),
            prepare=note(f"{name}.prepare"),
            make_step=too_slow,
        )
        for name, reply in (("estimator", x), ("controller", u))
    ]
    inspect.unwrap(answer)(*parts, y.copy(), note("send"))  # It need not return anything.
    if not calls:
        answer(*parts, y, note("send"))  # An empty function counts as unanswered.
    if list(calls)[:3] != ["estimator.update", "controller.update", "send"] or len(calls) < 5:
        made = ", ".join(calls) or "nothing"
        raise Hint(f"You called: {made}. Update both, then send, and only then prepare both.")
    ahead = pm.plants.hicks_ray().step(x, u, 2)
    for name, value, hint in [
        ("estimator.update", y, "Update the estimator with the measurement."),
        ("controller.update", x, "Update the controller with the estimate."),
        ("send", u, "Send the input that the controller returned."),
        ("estimator.prepare", u, "The estimator prepares with the input that you have just sent."),
        ("controller.prepare", ahead, "Prepare the controller for the estimate one sample ahead."),
    ]:
        expect_close(calls[name], value, hint, rtol=1e-5)
    return "The plant gets its input before either solver starts."
