"""Checks for chapter 3, stability and the end of the horizon."""

from typing import Any

import numpy as np
from scipy import linalg

from procmpc.course.exercises import Hint, exercise, expect_close


@exercise("3.1")
def lyapunov_matrix(answer: Any) -> str:
    for A in (np.array([[0.5, 2.0], [0.0, 0.6]]), np.diag([0.9, -0.3, 0.2]) + np.eye(3, k=-1)):
        P, exact = answer(A.copy()), linalg.solve_discrete_lyapunov(A.T, np.eye(len(A)))
        if np.shape(P) == A.shape and np.allclose(A @ P @ A.T - P, -np.eye(len(A)), atol=1e-3):
            raise Hint("That solves A P Aᵀ - P = -I. In V(Ax) the transpose comes first.")
        expect_close(P, exact, "Add up |x|² along the whole future: x, Ax, A²x, ...", rtol=1e-3)
    return "V is the cost of the whole future, just like the value function."


@exercise("3.2")
def largest_level(answer: Any) -> str:
    rng = np.random.default_rng(0)
    for n, limit in ((2, 0.5), (3, 2.0)):
        root, c = rng.normal(size=(n, n)), rng.normal(size=n)
        P = root @ root.T + np.eye(n)
        level, exact = answer(P.copy(), c.copy(), limit), limit**2 / (c @ np.linalg.solve(P, c))
        if np.size(level) == 1 and np.allclose(level, limit**2 * (c @ P @ c) / (c @ c) ** 2):
            raise Hint("An ellipse need not touch a line at the point nearest to its centre.")
        expect_close(level, exact, "Find the least value of xᵀPx on the line cᵀx = limit.")
    return "The least of these levels, over all the limits, is the region of a linear plant."


@exercise("3.3")
def integral_to_infinity(answer: Any) -> str:
    nodes, weights = np.polynomial.legendre.leggauss(5)
    tau = (nodes + 1) / 2
    for cost, gamma in ((lambda t: np.exp(-t), 0.25), (lambda t: (1 + t) ** -3.0, 0.6)):
        total = answer(cost, gamma, tau.copy(), weights / 2)
        exact = weights / 2 @ (cost(np.arctanh(tau) / gamma) / (gamma * (1 - tau**2)))
        expect_close(total, exact, "Change both the time and its step: dt = dτ / (γ (1 - τ²)).")
    return "Five values of the cost stand for all of time."
