"""The chance that a standard normal vector leaves a polyhedron, without sampling.

Wall i is crossed when ``normal[i] @ z > distance[i]``, and each normal has unit length.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.special import ndtr, owens_t

from procmpc._checks import Array

_PARALLEL = 1e-9


def leaving(distance: Array, normal: Array) -> tuple[float, float]:
    """Bound the chance of crossing any wall. The bounds meet if the normals lie in one plane."""
    order = np.argsort(distance, kind="stable")
    distance, normal = distance[order].clip(1e-12), normal[order]
    each = ndtr(-distance)
    if not len(each) or each[0] < 1e-300:
        return 0.0, 0.0
    # Drop the walls that are too far to show in a double, and those behind a parallel one.
    matters = (each > 1e-17 * each[0]) & ~np.triu(normal @ normal.T > 1 - 1e-14, 1).any(axis=0)
    distance, normal, each = distance[matters], normal[matters], each[matters]
    _, spread, axes = np.linalg.svd(normal, full_matrices=False)
    if (spread > _PARALLEL).sum() == 1:
        return (min(1.0, float(each.sum())),) * 2
    if (spread > _PARALLEL).sum() == 2:
        return (_polygon(distance, normal @ axes[:2].T),) * 2
    both = _pairs(distance, normal @ normal.T, each)
    # Above, Hunter's bound. Below, de Caen's, and Bonferroni's on the nearest walls.
    upper = each.sum() + minimum_spanning_tree(-np.triu(both, 1) / each[0]).sum() * each[0]
    nearest = np.cumsum(each - np.triu(both, 1).sum(axis=0)).max()
    lower = max(nearest, (each * (each / both.sum(axis=1))).sum())
    return float(min(lower, upper, 1.0)), float(min(upper, 1.0))


def _polygon(distance: Array, normal: Array) -> float:
    """Sum, over the edges, the mass that each hides from the origin. That is Owen's T function."""
    along = np.column_stack([-normal[:, 1], normal[:, 0]]) @ normal.T
    room = distance - distance[:, None] * (normal @ normal.T)
    ends = room / np.where(np.abs(along) > _PARALLEL, along, 1.0)
    start = np.where(along < -_PARALLEL, ends, -np.inf).max(axis=1)
    end = np.where(along > _PARALLEL, ends, np.inf).min(axis=1)
    hidden = owens_t(distance, end / distance) - owens_t(distance, start / distance)
    return min(1.0, float(hidden[end > start].sum()))


def _pairs(distance: Array, correlation: Array, each: Array) -> Array:
    """Return the chance of crossing both of each pair of walls."""
    h, rho = distance[:, None], correlation.clip(-1, 1)
    sine = np.sqrt(1 - rho**2).clip(1e-150)
    half = each[:, None] / 2 - owens_t(h, (distance - rho * h) / (h * sine))
    both = (half + half.T).clip(0, np.minimum.outer(each, each))
    np.fill_diagonal(both, each)
    return both
