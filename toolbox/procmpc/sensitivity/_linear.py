"""Repeated factorisation of sparse matrices that share one pattern.

An optimal control problem couples only neighbouring stages, so a good ordering usually leaves a
narrow band, on which LAPACK is several times faster than a general sparse code. Scenario trees
give a wide band and go to SuperLU, as do the large models that `_condensing` does not take. Both
cost time linear in the horizon.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import maximum_flow, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from procmpc._checks import Array, Indices

_WIDEST_BAND = 48
_SMALL = 6e6  # Below this order times squared width, a wider band still beats SuperLU's overhead.
_MOST_RANKS = 256


def structural_rank(matrix: Any) -> int:
    """Match columns to rows by a flow. SciPy's own matching can take minutes on an MHE's matrix."""
    n, nnz = matrix.shape[0], matrix.nnz  # The nodes are the columns, the rows, a source, a sink.
    ends = np.concatenate([n + matrix.indices, np.full(n, 2 * n + 1), np.arange(n)])
    starts = np.concatenate([matrix.indptr, nnz + 1 + np.arange(n), [len(ends)] * 2])
    arrays = (np.asarray(array, np.int32) for array in (np.ones(len(ends)), ends, starts))
    graph = sparse.csr_array(tuple(arrays), (2 * n + 2,) * 2)
    return int(maximum_flow(graph, 2 * n, 2 * n + 1).flow_value)


class Pattern:
    """A structurally symmetric pattern, with its whole diagonal, in row-major order.

    Parameters
    ----------
    rows, columns : ndarray
        Positions of the entries, which may repeat.
    size : int
        The order of the matrix.

    Attributes
    ----------
    slot : ndarray
        Where each given entry lies in the data vector.
    diagonal : ndarray
        Where each diagonal entry lies in the data vector.
    """

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        keys = np.concatenate([rows * size + columns, np.arange(size) * (size + 1)])
        unique, slots = np.unique(keys, return_inverse=True)
        self.size, self.nnz = size, len(unique)
        self.slot, self.diagonal = slots[: len(rows)], slots[len(rows) :]
        self.rows, self.columns = np.divmod(unique, size)
        self._template = sparse.csr_array((np.ones(self.nnz), (self.rows, self.columns)))
        self._order = reverse_cuthill_mckee(self._template, symmetric_mode=True).astype(np.intp)
        self._rank = np.argsort(self._order)
        i, j = self._rank[self.rows], self._rank[self.columns]
        self._width = width = int(np.abs(i - j).max())
        self.banded = width <= _WIDEST_BAND or size * width**2 <= _SMALL
        self._full_rank: dict[bytes, bool] = {}
        if self.banded:
            self._in_lu = j * (3 * width + 1) + 2 * width + i - j
            self._lower = np.flatnonzero(i >= j)
            self._in_cholesky = (j * (width + 1) + i - j)[self._lower]

    def matrix(self, data: Array) -> Any:
        """Wrap data as a SciPy matrix without SciPy's checks."""
        matrix = copy.copy(self._template)
        matrix.data = data
        return matrix

    def times(self, data: Array, vectors: Array) -> Array:
        """Return a matrix times one or more vectors."""
        if vectors.ndim == 1 and self.nnz < 5000:  # SciPy's overhead is more than this work.
            return np.bincount(self.rows, data * vectors.take(self.columns), self.size)
        return self.matrix(data) @ vectors

    def factorise(self, data: Array, preference: Array) -> Callable[[Array], Array] | None:
        """Return a backsolve, or None if the matrix is exactly singular.

        `preference` weights each row in the choice of pivots.
        """
        data = data * preference[self.rows]
        if not self.banded:
            matrix = self.matrix(data).tocsc()
            matrix.eliminate_zeros()
            # SuperLU can crash on a matrix whose pattern alone makes it singular.
            zeros, known = np.packbits(data == 0).tobytes(), self._full_rank
            if (full := known.get(zeros)) is None:
                if len(known) >= _MOST_RANKS:
                    known.clear()
                full = known[zeros] = structural_rank(matrix) == self.size
            if not full:
                return None
            try:
                factors = splu(matrix, panel_size=1, relax=1)
            except RuntimeError:
                return None
            return lambda rhs: factors.solve((rhs.T * preference).T)
        width, order, rank = self._width, self._order, self._rank
        band = np.zeros((self.size, 3 * width + 1))
        band.ravel()[self._in_lu] = data
        lu, pivots, info = lapack.dgbtrf(band.T, width, width, overwrite_ab=True)
        if info:
            return None

        def backsolve(rhs: Array) -> Array:
            solution, _ = lapack.dgbtrs(
                lu, width, width, (rhs.T * preference).T.take(order, 0), pivots
            )
            return solution.take(rank, 0)

        return backsolve

    def positive_definite(self, data: Array) -> bool:
        """Tell whether a symmetric matrix has a Cholesky factor."""
        if self.banded:
            band = np.zeros((self.size, self._width + 1))
            band.ravel()[self._in_cholesky] = data[self._lower]
            return bool(lapack.dpbtrf(band.T, lower=1, overwrite_ab=True)[1] == 0)
        try:
            lu = splu(
                self.matrix(data).T,
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                panel_size=1,
                relax=1,
                options={"SymmetricMode": True},
            )
        except RuntimeError:
            return False
        return bool((lu.perm_r == lu.perm_c).all() and (lu.U.diagonal() > 0).all())
