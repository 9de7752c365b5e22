"""Checks for chapter 5, NLP sensitivity."""

from typing import Any

import numpy as np
from scipy.linalg import null_space

from procmpc.course.exercises import Hint, exercise, expect_close


@exercise("5.1")
def closed_form(answer: Any) -> str:
    for p in (1.2, 2.0, 2.5):
        w1, w2 = answer(p)
        expect_close(w1 + w2, p, f"At p = {p} your flows do not add up to the demand.")
        hint = "Eliminate λ from the first two conditions, and factorise the difference of squares."
        expect_close(w1**2, w2**2 + 1, hint)
    return "Differentiate it at p = 2 and compare with section 5.4."


@exercise("5.2")
def price_of_capacity(answer: Any) -> str:
    if np.allclose(answer, 3.25):
        raise Hint("That is λ, the price of the demand. Put it into the new pump's condition.")
    hint = "Find λ from the pump that is free. Then add ν to the condition of the other; ν ≥ 0."
    expect_close(answer, 1.0, hint)
    return "It is the difference between what a unit of flow costs from the two pumps."


@exercise("5.3")
def quadratic_program(answer: Any) -> str:
    rng = np.random.default_rng(0)
    for n, m, rank in ((3, 2, 3), (5, 2, 4)):
        A, H = rng.normal(size=(m, n)), np.diag(rng.uniform(1, 3, n) * (np.arange(n) < rank))
        Z, particular = null_space(A), np.linalg.pinv(A)
        expected = particular - Z @ np.linalg.solve(Z.T @ H @ Z, Z.T @ H @ particular)
        hint = "Build M from H and E, and mind the sign: the right side of (5.2) is -∂Φ/∂p."
        expect_close(answer(H, A), expected, hint, atol=1e-8)
    return "One factorisation serves every column."
