"""Checks for chapter 16, the air separation unit."""

from typing import Any

import numpy as np

import procmpc as pm
from procmpc.course.exercises import exercise, expect_close
from procmpc.plants._air_separation import MIXTURE


@exercise("16.1")
def surplus(answer: Any) -> str:
    plant = pm.plants.air_separation(12)
    trays = [name.startswith("holdup") for name in plant.states]
    hint = "At rest each holdup is its liquid flow over k_d. Count what leaves, without the sump."
    expect_close(answer, 0.3 * plant.x0[trays].sum(), hint, rtol=1e-2)
    return "All of it has to pass the lowest trays, and be stripped of its nitrogen there."


@exercise("16.2")
def forward_sweep(answer: Any) -> str:
    rng = np.random.default_rng(0)
    for n, m, steps in ((2, 1, 3), (3, 2, 4)):
        A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
        Z = sum(
            np.kron(np.eye(steps, k=-i), np.linalg.matrix_power(A, i) @ B) for i in range(steps)
        )
        hint = "The first state is B times the first input. No state depends on a later input."
        expect_close(answer(A, B, steps), Z, hint, atol=1e-9)
    return "The zeros above the diagonal say that the future does not act on the past."


@exercise("16.3")
def pressure(answer: Any) -> str:
    condensing = MIXTURE.bubble_point(1.45, (0, 1, 0)) + 1.5
    needed = float(MIXTURE.ratios(condensing, 1.0, np.array([1.0, 0, 0]))[0])
    hint = "Find where oxygen boils at 1.45 bar. Nitrogen must condense 1.5 K above that."
    expect_close(answer, needed, hint, rtol=1e-2)
    return "The pressure of the lower column is set by the boiling point in the upper one."
