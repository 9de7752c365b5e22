"""Checks for chapter 14, choosing the inputs."""

import math
from typing import Any

import numpy as np

import procmpc as pm
from procmpc.course.exercises import Hint, exercise, expect_close


@exercise("14.1")
def by_hand(answer: Any) -> str:
    if np.array_equal(np.ravel(answer), [3, 1]):
        raise Hint("Those are the numbers of edges. The last edge, into the cost, takes no time.")
    hint = "Does the cost contain the input? If not, count the states on its shortest path."
    expect_close(answer, [2, 0], hint, rtol=0)
    return "The first input passes through x₁ and x₂, and the second is in the cost itself."


@exercise("14.2")
def markov(answer: Any) -> str:
    row = np.eye(3, k=-1) - np.diag([1, 2, 3])
    for A, b, c, degree, hint in (
        (row, [1, 0, 0], [1, 0, 0], 1, "If c @ b is not zero, the degree is 1."),
        (row, [-1, 0, 0], [0, 0, 1], 3, "Try c A^(r-1) b, of either sign, for r = 1 up to n."),
        (np.diag([-1, -2]), [1, 1], [1, -1], 2, "Two paths may cancel: use the signs."),
        (-np.eye(2), [1, 1], [1, -1], math.inf, "If n tries all give zero, return math.inf."),
    ):
        expect_close(answer(*(np.array(m, dtype=float) for m in (A, b, c))), degree, hint, rtol=0)
    return "These numbers are the Markov parameters, and r is the excess of poles over zeros."


@exercise("14.3")
def narrow_range(answer: Any) -> str:
    _, heat, _, feed = pm.dynamic_sensitivities(pm.plants.two_reactors(), "profit").values
    hint = "A sensitivity is proportional to the half-range, and a share to its square."
    expect_close(answer, 3.5 * heat / feed, hint, rtol=0.03)
    return "The ranking is a statement about the actuators as much as about the chemistry."
