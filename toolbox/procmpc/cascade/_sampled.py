"""A linear model from one sample to the next."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from procmpc._checks import Array

_DENSE = 40_000  # Up to this many entries, a dense product beats SciPy's sparse overhead.


def compact(matrix: Any) -> Any:
    """Return a matrix in whichever of dense and sparse storage multiplies faster."""
    size = math.prod(matrix.shape)
    if not sparse.issparse(matrix):
        few = size > _DENSE and np.count_nonzero(matrix) < size / 4
        return sparse.csr_array(matrix) if few else matrix
    return matrix.tocsr() if size > _DENSE and matrix.nnz < size / 4 else matrix.toarray()


def split(delay: Any, dt: float) -> tuple[Any, Any]:
    """Return the whole samples in a delay, and the time that is left over."""
    # Both roundings are in samples, and so have no unit.
    whole = np.floor(np.divide(delay, dt) + 1e-9).astype(int)
    return whole, np.maximum(np.round(np.divide(delay, dt) - whole, 9), 0.0) * dt


class Sampled:
    """The model ``x⁺ = A x + B u``, ``y = C x``, with recent inputs among its states.

    Parameters
    ----------
    A, C : ndarray or sparse array
        The dynamics and the outputs of the states proper.
    taps : ndarray or sparse array
        How the inputs of this sample, the one before and so on, side by side, drive those states.
    inputs : int
        The number of inputs.
    """

    def __init__(self, A: Any, taps: Any, C: Any, inputs: int) -> None:
        self._own, stored = A.shape[0], taps.shape[1] - inputs
        self.lag = stored // inputs
        size = self._own + stored
        if size**2 > _DENSE:
            taps = sparse.csr_array(taps)
            line = sparse.eye_array(max(stored - inputs, 0), size, k=self._own)
            fresh = sparse.csr_array((min(stored, inputs), size))
            A = sparse.vstack([sparse.hstack([sparse.csr_array(A), taps[:, inputs:]]), fresh, line])
            C = sparse.hstack([sparse.csr_array(C), sparse.csr_array((C.shape[0], stored))])
            now = taps[:, :inputs].toarray()
        else:
            A, taps, C = compact(A), compact(taps), compact(C)
            line = np.hstack([np.zeros((stored, self._own)), np.eye(stored, k=-inputs)])
            A = np.vstack([np.hstack([A, taps[:, inputs:]]), line])
            C, now = np.hstack([C, np.zeros((len(C), stored))]), taps[:, :inputs]
        self.A, self.C, self.size = compact(A), compact(C), size
        self.B = np.vstack([now, np.eye(stored, inputs)])

    def rest(self, u: Array) -> Array:
        """Return the state in which a constant input keeps a stable model."""
        if not u.any():
            return np.zeros(self.size)
        if sparse.issparse(self.A):
            from scipy.sparse.linalg import spsolve

            return spsolve(sparse.csc_array(sparse.eye_array(self.size) - self.A), self.B @ u)
        return np.linalg.solve(np.eye(self.size) - self.A, self.B @ u)

    def responses(self, horizon: int) -> tuple[Any, Array]:
        """Return the outputs 1 to `horizon` samples ahead, per unit state and per unit step.

        Their shapes are ``(horizon * outputs, states)`` and ``(horizon, outputs, inputs)``.
        """
        thin = sparse.issparse(self.A)
        seen, rows, pulses = sparse.csr_array(self.C) if thin else self.C, [], []
        for _ in range(horizon):
            pulses.append(seen @ self.B)
            seen = seen @ self.A
            rows.append(seen)
        return compact(sparse.vstack(rows) if thin else np.vstack(rows)), np.cumsum(pulses, axis=0)
