"""The controller's KKT conditions and the condition for rest, solved as one system."""

from __future__ import annotations

import numpy as np

from procmpc._checks import Array
from procmpc.cascade._rest import Rest
from procmpc.errors import SolveError


def solve(rest: Rest, start: Array) -> Array:
    """Return the resting input, by a primal-dual interior-point method.

    With the input u and the plan z side by side in w, and every limit written as ``N w + s = b``:
    the QP's Lagrangian is stationary in z alone, the first move is zero, and each product of a
    slack s and its multiplier is driven to zero. No QP is solved on the way. Everything is scaled,
    so the tolerances have no unit.
    """
    program, m = rest.program, len(start)
    n, moves = len(program.H), program.dynamic.shape[1]
    gradients = np.hstack([rest.by_input[program.source], program.rows])
    offset = rest.base[program.source]
    N = np.vstack([gradients, -gradients])
    b = np.concatenate([program.upper - offset, offset - program.lower])
    N, b = N[b < 1e29], b[b < 1e29]
    scale = np.abs(program.H[:moves, :moves]).max()
    linear = np.vstack([np.eye(m, m + n, k=m), np.hstack([program.F @ rest.by_input, program.H])])
    constant = np.append(np.zeros(m), program.F @ rest.base + program.price)
    linear[m:], constant = linear[m:] / scale, constant / scale
    pull = np.vstack([np.zeros((m, len(N))), N[:, m:].T])

    w = np.append(start, np.zeros(n))
    s = np.maximum(b - N @ w, 1.0)
    multipliers = np.ones(len(s))
    # A slack's own bound carries nearly all of its price, which is far from one.
    own = np.flatnonzero((np.count_nonzero(N, axis=1) == 1) & N[:, m + moves :].any(axis=1))
    multipliers[own] = np.maximum(constant[m + moves :], 1.0)
    s[own] = 1 / multipliers[own]
    for _ in range(300):
        dual, primal = linear @ w + constant + pull @ multipliers, N @ w + s - b
        gap = s @ multipliers / max(len(s), 1)
        size = 1 + np.abs(w).max()
        relative = np.abs(dual) / (1 + np.abs(constant))
        if max(relative.max(), np.abs(primal).max(initial=0)) < 1e-8 * size and gap < 1e-11 * size:
            return w[:m]
        centring = 0.2 * gap - s * multipliers
        matrix = linear + (pull * (multipliers / s)) @ N
        side = -dual - pull @ ((centring + multipliers * primal) / s)
        if not (size < 1e9 and gap < 1e20):
            break
        try:
            dw = np.linalg.solve(matrix, side)
        except np.linalg.LinAlgError:
            dw = np.linalg.lstsq(matrix, side)[0]
        ds = -primal - N @ dw
        dm = (centring - multipliers * ds) / s
        share = 0.99 / max((-ds / s).max(initial=0), (-dm / multipliers).max(initial=0), 0.99)
        if share < 1e-10:
            break
        w, s, multipliers = w + share * dw, s + share * ds, multipliers + share * dm
    raise SolveError(
        "The simultaneous KKT conditions were not solved. The loop may have no steady state; "
        'try method="root", or simulate it.',
        "no root",
    )
