"""Checks for chapter 18, your own plant."""

from typing import Any

import numpy as np
import pandas as pd

from procmpc.course.exercises import Hint, exercise, expect_close


@exercise("18.1")
def awkward_file(answer: Any) -> str:
    if not isinstance(answer, pd.DataFrame) or "Temperature" not in answer:
        raise Hint("Give the table that pm.read_step_test returns, with all its columns.")
    days = np.asarray(answer.index, float) / 86400
    expect_close(days, [0, 1, 4], "In Britain, 02/03/2025 is the second of March.")
    if not np.allclose(answer["Temperature"], [61, 62, 65]):
        raise Hint("The missing value should lie on a line. Which choice of gaps= draws one?")
    return "The messages named both arguments that the file needed."


@exercise("18.2")
def target_noise(answer: Any) -> str:
    rng = np.random.default_rng(0)
    for size in (2, 3):
        K, sigma = rng.normal(size=(size, size)), rng.uniform(0.1, 1, size)
        found, slopes = answer(K.copy(), sigma.copy()), np.linalg.inv(K)
        hint = (
            "Solve for u. Independent noises then add in variance, along each row of the inverse."
        )
        expect_close(found, np.sqrt(slopes**2 @ sigma**2), hint)
    return "The inverse of the gain carries the noise to the targets."


@exercise("18.3")
def move_sizes(answer: Any) -> str:
    hint = "The interval falls with the size of the moves, and with the square root of the repeats."
    expect_close(answer, [5, 2.5], hint, rtol=0.02)
    return "Halving the moves costs four times the testing."
