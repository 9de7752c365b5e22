"""Checks for chapter 6, advanced-step NMPC."""

import inspect
from typing import Any

import numpy as np

import procmpc as pm
from procmpc.course.exercises import Hint, exercise, expect_close


@exercise("6.1")
def detuning(answer: Any) -> str:
    hint = "One limit comes from the product of the poles, and the other from a pole at μ = 1."
    expect_close(answer, [0.36, 1.0], hint, atol=5e-3)
    return "The interval is (a - 1, 1), which closes at a = 2."


@exercise("6.2")
def delayed_loop(answer: Any) -> str:
    rng = np.random.default_rng(0)
    for n, m in ((1, 1), (2, 2), (3, 1)):
        A, B, G = rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=(m, n))
        radius = answer(A, B, G)
        if np.size(radius) == 1 and np.allclose(radius, np.abs(np.linalg.eigvals(A + B @ G)).max()):
            raise Hint(
                "That is the loop without delay. The plant gets the input of the last sample."
            )
        loop = np.block([[A, B @ G], [np.eye(n), np.zeros((n, n))]])
        hint = "Add the previous input to the state, and write one matrix that steps the pair."
        expect_close(radius, np.abs(np.linalg.eigvals(loop)).max(), hint)
    return "The loop is stable near the set point if this number is below 1."


class _Recorder:
    """Stands in for a prepared controller, and notes what is asked of it."""

    u = np.array([[520.0], [19.0]])

    def __init__(self) -> None:
        self.calls: dict[str, Any] = {}

    def update(self, x: Any) -> Any:
        self.calls["update"] = x
        return self.u.copy()

    def send(self, u: Any) -> None:
        self.calls["send"] = u

    def prepare(self, x: Any) -> None:
        self.calls["prepare"] = x

    def make_step(self, x: Any) -> None:
        raise Hint("make_step returns only after the slow solve. Use update and prepare.")


@exercise("6.3")
def real_time_loop(answer: Any) -> str:
    controller, x = _Recorder(), np.array([0.63, 0.55])
    inspect.unwrap(answer)(controller, x.copy(), controller.send)  # It need not return anything.
    calls = controller.calls
    if not calls:
        answer(controller, x, controller.send)  # An empty function counts as unanswered.
    if list(calls) != ["update", "send", "prepare"]:
        made = ", ".join(calls) or "nothing"
        raise Hint(f"You called: {made}. Correct first, then send, and only then do the slow work.")
    expect_close(calls["update"], x, "Update with the measured state.", rtol=1e-9)
    expect_close(calls["send"], controller.u, "Send the input that the update returned.")
    ahead = pm.plants.hicks_ray().step(x, controller.u, 2)
    hint = "Prepare for the state one sample ahead, under the input that you have just sent."
    expect_close(calls["prepare"], ahead, hint, rtol=1e-5)
    return "The plant gets its input before the solver starts."
