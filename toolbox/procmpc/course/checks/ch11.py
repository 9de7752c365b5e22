"""Checks for chapter 11, where a constrained loop settles."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

import procmpc as pm
from procmpc.course.exercises import exercise, expect_close


@exercise("11.1")
def one_move(answer: Any) -> str:
    plant = pm.TransferMatrix([[0.3, 0.4], [-0.2, 0.5]], [[3.0, 3.0], [1.5, 3.0]])
    mpc = pm.LinearMPC(plant, dt=0.3, horizon=50, moves=1, u_min=-0.5, u_max=1, y_set=0.8)
    hint = "The output y comes from the gains K, but the error is weighted by the average of K_i."
    two_moves = pm.closed_loop_steady_state(mpc.replace(moves=2), plant).u[0]
    if isinstance(answer, float) and abs(answer - two_moves) < 1e-3:
        hint = "That is where two planned moves end. Proposition 11.1 is about one."
    expect_close(answer, pm.closed_loop_steady_state(mpc, plant).u[0], hint, atol=1e-3)
    return "The nearest point has u1 = 0.462, so one planned move ends too low and two too high."


@exercise("11.2")
def simplest_cycle(answer: Any) -> str:
    hint = "Solve the LP's y_max = K u + d for u, put that into d⁺ = y - K u, and differentiate."
    for true, believed in ((1.0, 0.4), (2.0, 3.0), (-1.5, -1.5)):
        expect_close(answer(true, believed), 1 - true / believed, hint, atol=1e-9)
    return "The cascade is stable when K has the sign of Kp and more than half its size."


@exercise("11.3")
def edge_of_stability(answer: Any) -> str:
    def effect(error: float) -> float:
        """Return the gain from u3 to y7 while y1 and y2 are held."""
        model = pm.plants.shell_fractionator(error * np.array([0.85, -0.6375, -0.6375]))
        return 1 / np.linalg.inv(model.gain)[2, 2]

    edge = brentq(lambda error: effect(0) - 2 * effect(error), 0, 1)
    expect_close(answer, edge, "Find where the first eigenvalue is -1.", rtol=0, atol=1e-3)
    return "There the model's gain from u3 to y7, with the end points held, is half the plant's."
