"""A model with its cost as the output, and which of its variables appear in which equations."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from procmpc import _checks
from procmpc._checks import Array, Indices
from procmpc._compiled import Compiled, matching, triplet
from procmpc.control._vocabulary import Vocabulary
from procmpc.plants.plant import Plant

_HOP = 1e-9  # The length of an edge that passes through no state. It breaks ties; orders are whole.


def distances(edges: tuple[Indices, Indices, Array], size: int, start: int) -> tuple[Array, Array]:
    """Return the least total order of a path from one node to each, and the edges on that path.

    The edges are given by their starts, ends and orders, with no pair of nodes twice.
    """
    starts, ends, orders = edges
    matrix = sparse.csr_array((orders + _HOP, (starts, ends)), shape=(size, size))
    length = csgraph.dijkstra(matrix, indices=start)
    order = np.floor(length)
    with np.errstate(invalid="ignore"):
        return order, np.round((length - order) / _HOP)


class System:
    """The equations of a model and a cost, as one function of all the variables.

    The variables are the states, inputs, algebraic variables and parameters, at the positions `x`,
    `u`, `z` and `q`. The function has a row for each state, each algebraic equation and the cost.

    Parameters
    ----------
    model : Plant or do_mpc.model.Model
        The process.
    cost : expression or str
        A scalar in the model's variables, or the name of one of its signals.

    Attributes
    ----------
    defines : ndarray of int
        The variable that each row decides. The cost counts as one more variable, the last.
    edges : tuple of ndarray
        The start, end and order of each edge of the influence graph.
    degree, layer : ndarray
        The states, and the edges, on a shortest path from each variable to the cost.
    """

    def __init__(self, model: Any, cost: Any) -> None:
        self.plant = model if isinstance(model, Plant) else None
        words = Vocabulary(self.plant.model if self.plant else model)
        self.model = own = words.dynamics
        parts = own.x, own.u, own.z, own.parameters
        self.names = sum((part.names for part in parts), ())
        self.size, ends = len(self.names), np.cumsum([len(part) for part in parts])
        self.x, self.u, self.z, self.q = np.split(np.arange(self.size), ends[:-1])
        if isinstance(cost, str):
            cost = words.values[own.signals.find(cost, "cost")[0].tolist(), 0]
        elif cost is None:
            raise TypeError("cost must be an expression or the name of a signal, not None.")
        worth = ca.Function("cost", words.symbols, [words.cost(cost, "cost")])

        w = ca.MX.sym("w", self.size)
        x, u, z, q = ca.vertsplit(w, [0, *ends.tolist()])
        last = worth(x, u, z, *ca.vertsplit(q, [0, len(own.tvp), q.numel()]))
        rows = ca.vertcat(own.rhs(x, u, z, q), own.residual(x, u, z, q), last)
        self._whole = _scalar(ca.Function("rows", [w], [ca.densify(rows)]))
        self.rows, self.columns = triplet(self._whole.jac_sparsity(0, 0))
        self.defines = np.concatenate([self.x, self._matching(), [self.size]])
        order = (self.rows < len(self.x)).astype(int)
        kept = (order == 1) | (self.columns != self.defines[self.rows])
        self.edges = self.columns[kept], self.defines[self.rows[kept]], order[kept]
        backwards = self.edges[1], self.edges[0], self.edges[2]
        self.degree, self.layer = distances(backwards, self.size + 1, self.size)

    def _matching(self) -> Indices:
        """Pair each algebraic equation with a variable. Every pairing gives the same degrees."""
        n, m = len(self.x), len(self.z)
        inside = (self.rows >= n) & (self.rows < n + m) & np.isin(self.columns, self.z)
        at = self.rows[inside] - n, self.columns[inside] - n - len(self.u)
        pattern = sparse.csr_array((np.ones(inside.sum()), at), shape=(m, m))
        partner = matching(pattern.T) if m else self.z
        if partner is None:
            empty = np.setdiff1d(np.arange(m), at[0])
            culprit = self.model.alg.names[empty[0]] if len(empty) else "one algebraic equation"
            raise ValueError(
                f"The model does not have index 1: {culprit} has no algebraic variable of its own "
                "to solve for. Differentiate that equation."
            )
        return self.z[partner]

    def disturbances(self, names: Any) -> Indices:
        """Return the positions of some parameters."""
        if not isinstance(names, Iterable):
            raise TypeError(f"disturbances must be a list of parameter names, not {names!r}.")
        listed = [names] if isinstance(names, str) else names
        places = [i for name in listed for i in self.model.parameters.find(name, "disturbances")[0]]
        return self.q[sorted(set(places))]

    def states_between(self, source: int) -> int:
        """Count the states on the paths from a variable to the cost. No finite degree is higher."""
        reached = np.isfinite(distances(self.edges, self.size + 1, source)[0] + self.degree)
        return int(reached[self.x].sum())

    def has_one_path(self, source: int) -> bool:
        """Tell whether exactly one path of the least order leads from a variable to the cost."""
        starts, ends, order = self.edges
        shortest = self.degree[starts] == self.degree[ends] + order
        onward = np.full(self.size + 1, -1)
        onward[starts[shortest]] = ends[shortest]
        onward[np.bincount(starts[shortest], minlength=self.size + 1) > 1] = -1
        while 0 <= source < self.size and math.isfinite(self.degree[source]):
            source = onward[source]
        return source == self.size

    @cached_property
    def function(self) -> Any:
        """The function, with each row that cannot reach the cost replaced by its own variable."""
        w = ca.SX.sym("w", self.size)
        rows, idle = self._whole(w), np.flatnonzero(np.isinf(self.degree[self.defines]))
        if len(idle):
            rows[idle.tolist()] = w[self.defines[idle].tolist()]
        return ca.Function("rows", [w], [rows])

    @cached_property
    def values(self) -> Compiled:
        """The function, for arrays."""
        w = ca.MX.sym("w", self.size)
        return Compiled([w], self.function(w), expand=False)

    @cached_property
    def _slopes(self) -> Compiled:
        w, scalars = ca.MX.sym("w", self.size), ca.SX.sym("w", self.size)
        slopes = ca.Function("slopes", [scalars], [ca.jacobian(self.function(scalars), scalars)])
        return Compiled([w], slopes(w), expand=False)

    def jacobian(self, point: Array) -> Any:
        """Return the sparse derivative of the function."""
        at = self._slopes.rows, self._slopes.columns
        return sparse.csc_array((self._slopes(point), at), shape=(len(self.defines), self.size))

    def consistent(self, point: Array) -> Array:
        """Return a point whose algebraic variables, taken as a guess, fit the others."""
        point = np.array(point, dtype=float)
        point[self.z] = self.model.algebraic(*(point[i] for i in (self.x, self.u, self.z, self.q)))
        return point

    def operating_point(self) -> Array:
        """Return the plant's starting point."""
        assert self.plant is not None
        q = self.plant._parameter_values()
        return np.concatenate([self.plant.x0, self.plant.u0, self.plant.z0, q])

    def sizes(self, point: Array) -> Array:
        """Return each variable's typical size near a point of the plant."""
        assert self.plant is not None
        size = self.plant._sizes(tuple(point[i] for i in (self.x, self.u, self.z, self.q)))
        return np.append(size, np.where(point[self.q], np.abs(point[self.q]), 1.0))

    def bounds(self) -> tuple[Array, Array]:
        """Return the plant's limits on each variable."""
        low, high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        for name, pair in (self.plant.bounds if self.plant else {}).items():
            where, names = self.model.signals.find(name, "bounds")
            if where[0] < self.size - len(self.q):
                low[where], high[where] = _checks.interval(pair, names, "bounds")
        return low, high


def _scalar(function: Any) -> Any:
    """Return a function in scalar operations, or as one call if it has no such form."""
    try:
        return function.expand()
    except RuntimeError:
        w, scalars = function.mx_in(0), ca.SX.sym("w", function.nnz_in(0))
        opaque = ca.Function("opaque", [w], [function(w)], {"never_inline": True})
        return ca.Function("rows", [scalars], [opaque(scalars)])
