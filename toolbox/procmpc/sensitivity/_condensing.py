"""Solve the KKT system of a large model by eliminating its states, stage by stage.

The model's equations fix the *dependent* variables, its states and algebraic variables, once the
few *free* ones are chosen. Their Jacobian is block triangular, with one block for each element, so
it factorises with no fill between stages. A forward sweep gives the response Z of everything to
the free variables. What is left is a small dense system in those variables and the active
inequalities, around the reduced Hessian ``ZᵀHZ``. Only that system depends on the active set.
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from procmpc._checks import Array, Indices, Mask
from procmpc._compiled import matching
from procmpc.sensitivity._linear import Pattern, structural_rank

_SMALLEST_BLOCK = 100  # A general sparse code does as well on smaller elements.
_MOST_FREE = 600
# In scaled variables. An unstable model's response grows along the horizon and drowns the rest.
_LARGEST_RESPONSE = 1e5


def stages(pattern: Pattern, used: Mask, dependent: Indices, equalities: Indices) -> Stages | None:
    """Return the order of elimination, or None if the problem does not suit it.

    Parameters
    ----------
    pattern : Pattern
        That of the KKT matrix.
    used : ndarray of bool
        The variables that occur in the problem.
    dependent : ndarray
        The variables that the model determines.
    equalities : ndarray
        The rows of the KKT matrix that are equality constraints, with the model's first.
    """
    dependent = dependent[used[dependent]]
    free, rows = np.setdiff1d(np.flatnonzero(used), dependent), equalities[: len(dependent)]
    if pattern.banded or len(rows) < len(dependent):
        return None
    if not 0 < len(free) <= min(_MOST_FREE, len(dependent) / 20):
        return None
    places = pattern.matrix(np.arange(1.0, pattern.nnz + 1))
    square = places[rows][:, dependent]
    match = matching(square)
    if match is None:
        return None
    graph = square[match].tocoo()
    count, block = connected_components(graph, connection="strong")
    large = np.bincount(block) >= _SMALLEST_BLOCK
    if not large.any():
        return None
    needs: dict[int, list[int]] = {i: [] for i in range(count)}
    for key in np.unique(block[graph.row].astype(np.int64) * count + block[graph.col]).tolist():
        i, j = divmod(key, count)
        if i != j:
            needs[i].append(j)
    # A stage is either the large blocks at one depth, or all the small ones that follow them.
    depth, rank = large.astype(int).tolist(), np.zeros(count, dtype=int)
    for position, i in enumerate(TopologicalSorter(needs).static_order()):
        depth[i] += max((depth[j] for j in needs[i]), default=0)
        rank[i] = position
    stage = (2 * np.array(depth) - large)[block]
    order = np.lexsort((-rank[block], stage))  # Small blocks stand as an upper triangle.
    edges = [0, *(np.flatnonzero(np.diff(stage[order])) + 1).tolist(), len(order)]
    parts = [slice(*pair) for pair in itertools.pairwise(edges)]
    is_large = [bool(large[block[order[part.start]]]) for part in parts]
    return Stages(places, len(used), dependent[order], free, rows[match][order], parts, is_large)


class _Part:
    """A submatrix of the KKT matrix, cut out once and filled many times."""

    def __init__(self, places: Any) -> None:
        places.sort_indices()
        self._template, self._slots = places, places.data.astype(np.intp) - 1
        places.data = np.zeros(len(self._slots), dtype=bool)

    def __call__(self, data: Array) -> Any:
        matrix = copy.copy(self._template)
        matrix.data = data.take(self._slots)
        return matrix


class Stages:
    """The structure that every matrix of one problem shares.

    Attributes
    ----------
    variables : ndarray
        The dependent variables in the order of elimination, then the free ones.
    rows, others : ndarray
        The model's equations in that order, and all other constraints, as rows of the KKT matrix.
    parts : list of slice
        The stages, as parts of `variables` and `rows`.
    """

    def __init__(
        self,
        places: Any,
        n: int,
        dependent: Indices,
        free: Indices,
        rows: Indices,
        parts: list[slice],
        is_large: list[bool],
    ) -> None:
        self.variables, self.rows, self.parts = np.concatenate([dependent, free]), rows, parts
        self.others = np.setdiff1d(np.arange(n, places.shape[0]), rows)
        self.is_large, self.n_free = is_large, len(free)
        places = places[:, self.variables]
        model = places[rows].tocoo()
        stage = np.repeat(
            np.arange(len(parts) + 1), [p.stop - p.start for p in parts] + [len(free)]
        )
        off = stage[model.row] != stage[model.col]
        coupling = sparse.csr_array(
            (model.data[off], (model.row[off], model.col[off])), model.shape
        )
        model, back = model.tocsr(), coupling.T.tocsr()
        self.blocks = [_Part(model[part][:, part].tocsc()) for part in parts]
        self.forward = [_Part(coupling[part]) for part in parts]
        self.backward = [_Part(back[part]) for part in parts]
        self.hessian, self.constraints = _Part(places[self.variables]), _Part(places[self.others])

    def condense(self, data: Array) -> Condensed | None:
        """Eliminate the model from a KKT matrix, if that is accurate."""
        factors = []
        for block, large in zip(self.blocks, self.is_large, strict=True):
            matrix = block(data)
            # SuperLU can crash on a matrix whose pattern alone makes it singular.
            if structural_rank(matrix != 0) < matrix.shape[0]:
                return None
            try:
                factors.append(splu(matrix, "COLAMD" if large else "NATURAL", 0.1, 1, 1))
            except RuntimeError:
                return None
        condensed = Condensed(self, data, factors)
        return condensed if condensed.largest < _LARGEST_RESPONSE else None


class Condensed:
    """One KKT matrix without its model, for any active set."""

    def __init__(self, stages: Stages, data: Array, factors: list[Any]) -> None:
        self._stages, self._factors = stages, factors
        self._forward = [part(data) for part in stages.forward]
        self._backward = [part(data) for part in stages.backward]
        self._hessian, self._constraints = stages.hessian(data), stages.constraints(data)
        self._m, n_free = len(stages.rows), stages.n_free
        z = np.zeros((len(stages.variables), n_free))
        z[self._m :] = np.eye(n_free)
        # Z is kept by stage, without the columns of inputs that come later or in other branches.
        self._z = [(slice(self._m, len(z)), np.arange(n_free), np.eye(n_free))]
        for part, lu, coupling in zip(stages.parts, factors, self._forward, strict=True):
            push = coupling @ z
            columns = np.flatnonzero(push.any(axis=0))
            if len(columns):
                z[part, columns] = block = lu.solve(-push[:, columns])
                self._z.append((part, columns, block))
        self.largest = np.max([np.abs(block).max() for _, _, block in self._z])
        self._reduced = np.zeros((n_free, n_free))
        for part, columns, block in self._z:
            self._reduced[columns] += block.T @ (self._hessian[part] @ z)

    def _sweep(self, rhs: Array, *, back: bool = False) -> Array:
        """Solve with the model's Jacobian, or with its transpose."""
        y = np.zeros((self._m if back else len(self._stages.variables), *rhs.shape[1:]))
        couplings = self._backward if back else self._forward
        steps = list(zip(self._stages.parts, self._factors, couplings, strict=True))
        for part, lu, coupling in steps[::-1] if back else steps:
            left = rhs[part] - coupling @ y
            if left.any():
                y[part] = lu.solve(left, "T" if back else "N")
        return y

    def _gradients(self, rows: Indices, entries: Indices) -> tuple[Any, Array]:
        """Return the gradients of some other constraints and some variables, and those times Z."""
        bounds = sparse.eye_array(len(self._stages.variables), format="csr")[entries]
        gradients = sparse.vstack([self._constraints[rows], bounds], format="csc")
        reduced = np.zeros((gradients.shape[0], self._stages.n_free))
        for part, columns, block in self._z if len(reduced) else ():
            reduced[:, columns] += gradients[:, part] @ block
        return gradients.tocsr(), reduced

    def factorise(self, scale: Array, diagonal: Array) -> Callable[[Array], Array] | None:
        """Return a backsolve for ``diag(scale) K + diag(diagonal)``, or None if that is singular.

        The model's rows must be unchanged. A dependent variable whose row is changed gets a
        multiplier of its own, like one more constraint.
        """
        stages, m, n_free = self._stages, self._m, self._stages.n_free
        variables, others = stages.variables, stages.others
        live, bounded = np.flatnonzero(scale[others]), np.flatnonzero(diagonal[variables[:m]])
        gradients, reduced = self._gradients(live, bounded)
        dense = np.concatenate([variables[m:], others[live], variables[bounded]])
        split = n_free + len(live)
        weight = np.concatenate([scale[dense[:split]], diagonal[dense[split:]]])
        extra = np.concatenate([diagonal[dense[:split]], -scale[dense[split:]]])
        matrix = np.block([[self._reduced, reduced.T], [reduced, np.zeros((len(reduced),) * 2)]])
        lu, pivots, info = lapack.dgetrf(weight[:, None] * matrix + np.diag(extra))
        if info:
            return None
        constraints, transposed = self._constraints.T, gradients.T
        is_known = (scale[others] == 0)[:, None]

        def backsolve(given: Array) -> Array:
            rhs = given.reshape(len(given), -1)
            force = rhs[variables]
            force[m:], force[bounded] = 0.0, 0.0
            force -= constraints @ (rhs[others] * is_known)
            y = self._sweep(rhs[stages.rows])
            left = self._hessian @ y - force if y.any() else -force
            offset = np.concatenate([np.zeros((n_free, rhs.shape[1])), gradients @ y])
            for part, columns, block in self._z:
                offset[columns] += block.T @ left[part]
            w, _ = lapack.dgetrs(lu, pivots, rhs[dense] - weight[:, None] * offset)
            for part, columns, block in self._z:
                y[part] += block @ w[columns]
            force -= self._hessian @ y + transposed @ w[n_free:]
            solution = rhs.copy()  # The unused variables and the inactive rows are as given.
            solution[variables], solution[stages.rows] = y, self._sweep(force, back=True)
            solution[others[live]] = w[n_free:split]
            return solution.reshape(given.shape)

        return backsolve

    def convex_on(self, held: Mask) -> bool:
        """Tell whether the Hessian is positive definite where the held constraints allow moves."""
        stages = self._stages
        _, normals = self._gradients(
            *map(np.flatnonzero, (held[stages.others], held[stages.variables]))
        )
        normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
        basis = linalg.null_space(normals) if len(normals) else np.eye(stages.n_free)
        curvatures = np.linalg.eigvalsh(basis.T @ self._reduced @ basis)
        return bool((curvatures > 1e-13 * np.abs(self._reduced).max()).all())
