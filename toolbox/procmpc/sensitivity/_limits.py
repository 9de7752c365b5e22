"""The bounds of an NLP as one table of one-sided inequalities."""

from __future__ import annotations

import copy

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from procmpc._checks import Array, Indices, Mask
from procmpc.sensitivity._condensing import Stages


class Limits:
    """Equalities and one-sided inequalities on the vector ``(x, g)``.

    Collocation and move blocking keep several copies of one variable, each with the same bound.
    Those bounds would become active together and be linearly dependent, so only the last copy
    keeps one. Variables that occur in no equation are held where they are.

    Parameters
    ----------
    lower, upper : ndarray
        Bounds on the variables, then on the constraints.
    unused : ndarray of bool
        The variables that occur nowhere.
    copies : tuple of ndarray
        The rows that read ``x[i] - x[j]``, each i and each j.

    Attributes
    ----------
    equal : ndarray of bool
        The entries that are always held at `target`.
    index, sign, bound : ndarray
        Each inequality reads ``sign * (bound - value[index]) ≥ 0``.
    twin : ndarray
        The opposite inequality on the same entry, or -1.
    stages : Stages or None
        How to eliminate the equalities that belong to a large model.
    """

    stages: Stages | None = None

    def __init__(
        self, lower: Array, upper: Array, unused: Mask, copies: tuple[Indices, Indices, Indices]
    ) -> None:
        self.given = lower, upper
        n, size = len(unused), len(lower)
        rows, i, j = copies
        tied = (lower[n + rows] == 0) & (upper[n + rows] == 0)
        graph = sparse.coo_array((np.ones(tied.sum()), (i[tied], j[tied])), (size, size))
        groups, group = connected_components(graph, directed=False)
        last = np.zeros(groups, dtype=np.intp)
        np.maximum.at(last, group, np.arange(size))
        self.keeper: Indices = last[group]
        low, high = np.full(size, -np.inf), np.full(size, np.inf)
        np.maximum.at(low, self.keeper, lower)
        np.minimum.at(high, self.keeper, upper)

        self.idle = np.flatnonzero(unused)
        self.equal: Mask = low == high
        self.target = np.where(self.equal, low, 0.0)
        self.equal[self.idle] = True
        below = np.flatnonzero(np.isfinite(low) & ~self.equal)
        above = np.flatnonzero(np.isfinite(high) & ~self.equal)
        self.index = np.concatenate([below, above])
        self.sign = np.concatenate([-np.ones(len(below)), np.ones(len(above))])
        self.bound = np.concatenate([low[below], high[above]])
        self.is_row: Mask = self.index >= n
        self.unit = np.maximum(1.0, np.abs(self.bound))
        self.twin = np.full(len(self.index), -1)
        _, one, other = np.intersect1d(below, above, return_indices=True)
        self.twin[one], self.twin[len(below) + other] = len(below) + other, one
        # Distinct offsets to the scaled margins keep two from ever blocking at the same instant.
        self.jitter = 1e-7 * (1 + np.random.default_rng(0).random(len(self.index)))

    def __len__(self) -> int:
        return len(self.index)

    def divided(self, sizes: Array) -> Limits:
        """Return the same limits on entries that are divided by their sizes."""
        scaled, bound = copy.copy(self), self.bound / sizes[self.index]
        scaled.given = self.given[0] / sizes, self.given[1] / sizes
        scaled.target, scaled.unit = self.target / sizes, np.maximum(1.0, np.abs(bound))
        # Multiplied back and clipped, an entry on its bound is then exactly there.
        scaled.bound = bound + 1e-15 * self.sign * np.abs(bound) * (sizes[self.index] != 1)
        return scaled

    def guess_active(self, values: Array, multipliers: Array) -> Mask:
        """Read the active set off a scaled interior point, where nothing is quite zero."""
        pooled = np.bincount(self.keeper, multipliers, len(values))
        slack = self.sign * (self.bound - values[self.index]) / self.unit
        return (self.sign * pooled[self.index] * self.unit > np.abs(slack)) & (slack < 1e-3)
