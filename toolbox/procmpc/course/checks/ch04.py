"""Checks for chapter 4, robustness."""

import itertools
from typing import Any

import numpy as np

from procmpc.course.exercises import Hint, exercise, expect_close


@exercise("4.1")
def ultimate_bound(answer: Any) -> str:
    if np.ndim(answer) == 0 and answer in (0.2, 0.3):
        raise Hint("The sensor's error reaches the plant too, multiplied by the gain of 0.7.")
    hint = "Write the closed loop as x⁺ = a x + (what is added), and sum the geometric series."
    expect_close(answer, 0.27, hint)
    return "Of this, γ = 0.2 is due to the disturbance and c = 0.07 to the sensor."


@exercise("4.2")
def exact_penalty(answer: Any) -> str:
    for price in (1.0, 3.0):
        hint = "Beyond the limit the cost is (w - 3)² + ρ (w - 1). Set its slope to zero."
        expect_close(answer(price), 3 - price / 2, hint)
    for price in (4.0, 10.0):
        hint = "The penalty applies only beyond the limit, so no price can push w below it."
        expect_close(answer(price), 1.0, hint)
    return "The penalty is exact from ρ = 4, which is the multiplier of the hard limit."


@exercise("4.3")
def worst_corners(answer: Any) -> str:
    rng = np.random.default_rng(0)
    for constraints, parameters in ((1, 2), (3, 5), (6, 2)):
        slopes = rng.normal(size=(constraints, parameters))
        low, high = -rng.random(parameters), rng.random(parameters)
        corners = np.array(list(itertools.product(*zip(low, high, strict=True))))
        worst = np.unique(corners[(slopes @ corners.T).argmax(axis=1)], axis=0)
        given = answer(slopes, low, high)
        try:
            rows = np.array(sorted(map(tuple, given)), dtype=float)
        except (TypeError, ValueError):
            raise Hint("Return a list of corners, each with a value for every parameter.") from None
        if len(rows) != len(worst):
            raise Hint("Return one corner for each constraint, and list a shared corner only once.")
        hint = "A constraint g ≤ 0 is at its worst where g is largest: go by each slope's sign."
        expect_close(rows, worst, hint)
    return "The work is one comparison for each constraint and parameter."
