"""Test the constraint qualifications on a sparse matrix of constraint gradients."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from procmpc._checks import Array, Mask
from procmpc.errors import SolveError
from procmpc.sensitivity._derivatives import Derivatives, Linearisation

# The gradients are scaled and have length one, so no tolerance here has a unit.
_SINGULAR = 1e-8  # A singular value below this counts as zero.
_LONGEST = 1e6  # A margin that needs a longer direction than this counts as none.


def unit_gradients(derivatives: Derivatives, point: Linearisation) -> Any:
    """Return the gradient of each entry of ``(x, g)``, at length one whatever its units."""
    gradients = sparse.vstack([sparse.eye_array(derivatives.n), derivatives.jacobian(point)], "csr")
    lengths = np.sqrt((gradients * gradients).sum(axis=1))
    return sparse.csr_array(sparse.diags_array(1 / np.where(lengths, lengths, 1.0)) @ gradients)


def dependent(gradients: Any) -> Mask:
    """Tell which rows take part in a linear dependency.

    ``ε² (A Aᵀ + ε² I)⁻¹`` keeps the part of a vector that Aᵀ sends to zero, and all but removes
    the rest. Solving with the augmented matrix applies it without squaring A's condition number.
    Unlike the KKT matrix, this needs no curvature, so it also serves where the cost is flat.
    """
    m, n = gradients.shape
    shift = _SINGULAR * sparse.eye_array(n), -_SINGULAR * sparse.eye_array(m)
    solve = splu(sparse.block_array([[shift[0], gradients.T], [gradients, shift[1]]], format="csc"))
    weights: Array = np.random.default_rng(0).standard_normal((m, 3))
    for _ in range(4):
        weights = -_SINGULAR * solve.solve(np.vstack([np.zeros((n, 3)), weights]))[n:]
    size = np.abs(weights).max(axis=1)
    return (size > 1e-6 * size.max()) & (size.max() > 1e-4)


def opposed(equalities: Any, inequalities: Any) -> Mask:
    """Tell which inequalities ``g ≤ 0`` no direction can move off; under MFCQ there are none.

    The LP maximises the sum of the margins t in ``∇h d = 0``, ``∇g d ≤ -t`` and ``0 ≤ t ≤ 1``.
    Directions can be added and lengthened, so each margin ends at 1 unless it cannot leave 0.
    """
    (m, n), k = equalities.shape, inequalities.shape[0]
    found = optimize.linprog(
        np.append(np.zeros(n), -np.ones(k)),
        A_ub=sparse.hstack([inequalities, sparse.eye_array(k)]),
        b_ub=np.zeros(k),
        A_eq=sparse.hstack([equalities, sparse.csr_array((m, k))]),
        b_eq=np.zeros(m),
        bounds=[(-_LONGEST, _LONGEST)] * n + [(0, 1)] * k,
    )
    if not found.success:
        raise SolveError(f"The LP that tests MFCQ failed: {found.message}", "LP_Failed")
    return np.asarray(found.x[n:] < 0.5)
