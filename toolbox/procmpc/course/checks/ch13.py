"""Checks for chapter 13, economic MPC."""

from typing import Any

import numpy as np

from procmpc.course.exercises import Hint, exercise, expect_close


@exercise("13.1")
def curvature(answer: Any) -> str:
    expected = [np.mean(np.array([0.5, 1.5]) ** order) for order in (2, 1, 0.5)]
    expect_close(answer, expected, "Find the rate at each concentration, and then average.")
    return "Only a rate that bends upwards gains from variation."


@exercise("13.2")
def budget(answer: Any) -> str:
    cases: tuple[tuple[list[float], tuple[float, float], str], ...] = (
        ([], (0.5, 7.5), "At the start of a window, only the feed's own bounds apply."),
        ([7.5] * 5, (0.5, 4), "Leave 0.5 for each sample that comes after the next one."),
        ([0.5] * 5, (4, 7.5), "The budget must be spent, too: later samples can take only 7.5."),
        ([4.2] * 10, (2, 2), "The last feed of a window has only one possible value."),
    )
    for used, expected, hint in cases:
        expect_close(answer(used), expected, hint)
    return "Any feed in this interval leaves the average within reach."


@exercise("13.3")
def region(answer: Any) -> str:
    if np.size(answer) == 1 and np.allclose(answer, 81, rtol=1e-2):
        raise Hint("That would be right without the bounds. Far from zero the input is clipped.")
    expect_close(answer, 1.0, "For x > 0, where does an input of -2 stop being enough?", rtol=0.03)
    return "Beyond x = 1, no allowed input can stop the state from growing."
