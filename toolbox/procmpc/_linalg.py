"""Dense linear algebra that plants, estimators and linear models share."""

from __future__ import annotations

import numpy as np

from procmpc._checks import Array
from procmpc.errors import SolveError


def held(A: Array, B: Array, time: float) -> tuple[Array, Array]:
    """Return the A and B of ``dx/dt = A x + B u`` over a time for which u is held."""
    from scipy.linalg import expm  # A target LP uses this module, and loads no SciPy.

    n, m = B.shape
    both = expm(np.block([[A, B], [np.zeros((m, n + m))]]) * time)
    return both[:n, :n], both[:n, n:]


def eliminated(jacobian: Array, n_z: int) -> Array:
    """Remove the algebraic equations and variables, which are the last rows and columns."""
    if not n_z:
        return jacobian
    own, others = jacobian[-n_z:, -n_z:], jacobian[-n_z:, :-n_z]
    try:
        inverse = np.linalg.inv(own)
    except np.linalg.LinAlgError:
        message = "The algebraic equations are singular here. Check that the model has index 1."
        raise SolveError(message, "Algebraic_Solve_Failed") from None
    response = inverse @ others
    response += inverse @ (
        others - own @ response
    )  # The pivots depend on the units; this does not.
    return jacobian[:-n_z, :-n_z] - jacobian[:-n_z, -n_z:] @ response


def correlation(covariance: Array) -> tuple[Array, Array]:
    """Return the standard deviations and the correlations, which have no units."""
    deviation = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
    safe = np.where(deviation > 0, deviation, 1.0)
    return deviation, covariance / safe / safe[:, None]


def is_covariance(matrix: Array, *, rounding: float = 1e-9) -> bool:
    """Tell whether a matrix is finite, symmetric and positive semidefinite, in any units."""
    if not np.isfinite(matrix).all() or (matrix.diagonal() < 0).any():
        return False
    scaled = correlation(matrix)[1]  # It has no units, and so nor have the tolerances.
    return bool(np.allclose(scaled, scaled.T) and np.linalg.eigvalsh(scaled)[0] > -rounding)
