"""The two quadratic programs, on DAQP: the tie rule and the QP target."""

from __future__ import annotations

import daqp
import numpy as np

from procmpc._checks import Array, Indices
from procmpc.cascade.lp._law import Law, negligible, stationary
from procmpc.cascade.lp._problem import ACCEPTED, FREE, TOLERANCE, Problem, Quadratic
from procmpc.errors import SolveError


def nearest(corner: Law, parameters: Array) -> Law:
    """Return the law of the optimum that lies nearest the previous target.

    The optimal points are those that keep every limit with a price, so they form a box on the
    signals. `corner` is one of them.
    """
    problem, price, zero = corner.problem, corner.price, negligible(corner.price)
    segment = corner.state.copy()
    for i in corner.held:
        if abs(price[i]) >= problem.penalty[i] - zero:
            segment[i] = 2 * np.sign(price[i])
        elif abs(price[i]) <= zero and not problem.fixed[i]:
            segment[i] = FREE
    box = problem.intervals(segment)
    found = _solve(problem, problem.distance, parameters, segment, box)
    if found is None:
        raise failure("tie rule")
    state, held, sign = found
    x, force = stationary(problem, problem.distance, state, held)
    law = Law(problem, state, held, x, price, box)
    pinned = (box[0] == box[1])[held]
    least = np.where(pinned | (sign < 0), -np.inf, 0.0)
    most = np.where(pinned | (sign > 0), np.inf, 0.0)
    law.forces, law.tied = (force, least, most), True
    law.sound &= corner.sound
    return law


def minimum(problem: Problem, parameters: Array, segment: Array) -> Law | None:
    """Return the law of the QP target, or None if the starting segments hold no feasible point.

    A soft output's penalty is linear below, between and above its limits. Each pass solves the QP
    with every output kept to one of those segments, and then lets across its limit each output that
    gains by it. The cost never rises.
    """
    assert problem.quadratic is not None
    segment = segment.copy()
    for _ in range(50 + 20 * problem.p):
        box = problem.intervals(segment)
        slope = np.where(np.abs(segment) == 2, box[2], 0.0)
        gradient = problem.quadratic.gradient.copy()
        gradient[:, 0] += slope @ problem.rows
        objective = Quadratic(problem.quadratic.hessian, gradient)
        found = _solve(problem, objective, parameters, segment, box)
        if found is None:
            return None
        state, held, _ = found
        x, force = stationary(problem, objective, state, held)
        price = np.zeros_like(problem.shift)
        price[held] = force
        price[:, 0] += slope
        box = problem.intervals(state)
        now, least, most = price[held] @ parameters, box[2, held], box[3, held]
        gains = np.where(problem.soft[held], np.maximum(now - most, least - now), 0.0)
        crossing = gains > negligible(now)
        if not crossing.any():
            law = Law(problem, state, held, x, price, box)
            law.forces = price[held], least, most
            law.sound &= _balanced(problem, x @ parameters, price @ parameters, parameters)
            return law
        segment[held[crossing]] = 2 * np.sign(now.clip(least, most))[crossing]
    raise failure("QP target")


def _balanced(problem: Problem, x: Array, price: Array, parameters: Array) -> bool:
    """Tell whether the prices balance the slope of the QP's objective."""
    assert problem.quadratic is not None
    hessian, gradient = problem.quadratic
    terms = np.hstack([hessian * x, gradient * parameters, problem.rows.T * price])
    return bool((np.abs(terms.sum(axis=1)) <= ACCEPTED * (1 + np.abs(terms).sum(axis=1))).all())


def _solve(
    problem: Problem, objective: Quadratic, parameters: Array, segment: Array, box: Array
) -> tuple[Array, Indices, Array] | None:
    """Minimise within a box on the signals; return the state, who is held, and at which end."""
    shift = problem.shift @ parameters
    _, _, flag, info = daqp.solve(
        objective.hessian.copy(),
        objective.gradient @ parameters,
        problem.rows.copy(),
        np.minimum(box[1] - shift, 1e30),
        np.maximum(box[0] - shift, -1e30),
        np.zeros(len(shift), dtype=np.intc),
        primal_tol=TOLERANCE / 2,
    )
    if flag < 1:
        return None
    sign = np.sign(info["lam"])
    for i in np.flatnonzero((box[0] == box[1]) & (sign == 0)):  # Equalities that bear no force.
        rows = problem.rows[[*np.flatnonzero(sign), i]]
        sign[i] = np.linalg.matrix_rank(rows, tol=TOLERANCE) == len(rows)
    held = np.flatnonzero(sign)
    state = segment.copy()
    state[held] = np.where(np.where(sign > 0, box[1], box[0]) == problem.high, 1, -1)[held]
    return state, held, sign[held]


def failure(what: str) -> SolveError:
    return SolveError(
        f"DAQP could not solve the {what}. Look for limits that are almost parallel, or for gains, "
        "weights or limits that differ by many orders of magnitude.",
        "failed",
    )
