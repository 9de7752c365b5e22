"""Follow a linear complementarity problem through its changes of active set.

Each inequality has a slack and a multiplier, one of which is zero. Call the one that the held
active set leaves free ``w`` and the other ``t``. Then ``w = q + M t`` with ``w, t ≥ 0`` and
``w t = 0``. Lemke's method moves ``q`` along a line from a point where ``t = 0`` is the answer,
and pivots wherever something reaches zero. It asks only for the columns of ``M`` that it pivots
on, each of which is one backsolve, and it swaps linearly dependent constraints by itself.

The slacks and the multipliers are scaled, so the tolerances here have no unit.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from procmpc._checks import Array

TOLERANCE = 1e-10
_SMALLEST_PIVOT = 1e-11


class Breakdown(ArithmeticError):  # noqa: N818
    """The linearised problem gives no answer that can be trusted; the message says why."""


def follow(start: Array, q: Array, column: Callable[[int], Array], most: int) -> dict[int, float]:
    """Solve the problem at `q`, coming from `start`.

    Parameters
    ----------
    start : ndarray
        A strictly positive vector.
    q : ndarray
        A vector with at least one negative entry.
    column : callable
        Gives one column of ``M``.
    most : int
        The number of pivots at which to give up.

    Returns
    -------
    dict
        The value of ``t`` for each inequality that changes between active and inactive.

    Raises
    ------
    Breakdown
        If the path ends, turns back or is too long.
    """
    # Keep w - M t - θ d = q while θ falls to zero. θ sits in the row that blocks first.
    d = start - q
    violated = np.flatnonzero(q < -TOLERANCE)
    theta = int(violated[np.argmin(q[violated] / d[violated])])
    values = q.copy()
    inverse = np.empty((8, len(q)))  # The columns of (basis inverse - identity) that are not zero.
    pivoted: list[int] = []
    basic: dict[int, tuple[int, bool]] = {}  # Row -> (inequality, whether it holds t).

    def pivot(row: int, alpha: Array) -> None:
        nonlocal inverse, values
        eta = alpha / -alpha[row]
        eta[row] = 1 / alpha[row] - 1
        values += eta * values[row]
        used = len(pivoted)
        if used:
            inverse[:used] += inverse[:used, row, None] * eta
        if row in pivoted:
            inverse[pivoted.index(row)] += eta
            return
        if used == len(inverse):
            inverse = np.concatenate([inverse, inverse])
        inverse[used] = eta
        pivoted.append(row)

    pivot(theta, d / q[violated].min())
    entering = theta, True
    for _ in range(most):
        if entering[1]:
            alpha = -column(entering[0])
        else:
            alpha = np.zeros(len(q))
            alpha[entering[0]] = 1.0
        alpha += alpha[pivoted] @ inverse[: len(pivoted)]
        least = _SMALLEST_PIVOT * max(1.0, np.abs(alpha).max())
        if alpha[theta] < -1e3 * least:
            raise Breakdown("the cost curves downwards along a direction that the change frees")
        rows = (alpha > least).nonzero()[0]
        if not len(rows):
            raise Breakdown("the linearised problem is infeasible or unbounded")
        rate, room = alpha[rows], np.maximum(values[rows], 0.0)
        reach = ((room + TOLERANCE) / rate).min()
        finished = alpha[theta] > least and values[theta] <= reach * alpha[theta]
        # Among the rows that block within the tolerance, the largest pivot is the safest.
        row = theta if finished else int(rows[(rate * (room <= reach * rate)).argmax()])
        pivot(row, alpha)
        leaving, held_t = basic.get(row, (row, False))
        basic[row] = entering
        if finished:
            return _verified({i: values[r] for r, (i, is_t) in basic.items() if is_t}, q, column)
        entering = leaving, not held_t
    raise Breakdown(f"the active set changes more than {most} times")


def _verified(t: dict[int, float], q: Array, column: Callable[[int], Array]) -> dict[int, float]:
    """Put the answer back into the original equations, which rounding may have drifted from."""
    w = q.copy()
    for i, value in t.items():
        w += value * column(i)
    error = max(-w.min(), *(max(abs(w[i]), -value) for i, value in t.items()), 0.0)
    if not error <= 1e-8 * max(1.0, -q.min()):
        raise Breakdown("the linearised problem is too ill-conditioned")
    return t
