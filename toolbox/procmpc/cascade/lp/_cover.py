"""Covers a line or a rectangle of biases with the regions of the optimal laws.

A solve inside a part that is not yet covered gives a law or a conflict. The walls of either are
linear, so the piece that it covers is cut out exactly. No step size is involved, and a region is
missed only if it is thinner than the solver's tolerance.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from procmpc._checks import Array
from procmpc.cascade.lp._law import Law
from procmpc.cascade.lp._problem import TOLERANCE
from procmpc.cascade.lp._solver import Conflict, Solver
from procmpc.errors import SolveError

_GOLDEN = (math.sqrt(5) - 1) / 2  # Probes avoid midpoints, where round numbers put walls.
_THIN = 10 * TOLERANCE
_MOST_SOLVES = 50_000


class Section:
    """The problem with all but one or two biases fixed. Its coordinates are those, scaled.

    The scales suit the target at the given parameters, and biases as large as `reach`.
    """

    def __init__(
        self, solver: Solver, parameters: Array, outputs: Sequence[int], reach: Array | float = 0.0
    ) -> None:
        self.columns, seen, m = 1 + np.array(outputs), np.abs(parameters), solver.problem.m
        seen[self.columns] += reach
        found = solver.attempt(parameters)
        u = parameters[-m:] if isinstance(found, Conflict) else found.values[:m]
        fitted = solver.problem.fitted(u, seen)
        self.solver = solver = solver if fitted is None else Solver(fitted)
        self.scale = solver.problem.scale[solver.problem.m + np.array(outputs)]
        self.start = parameters[self.columns] / self.scale
        self._parameters = parameters
        self._solves = 0

    def parameters(self, point: Array | float) -> Array:
        """Return the parameters at a point."""
        parameters = self._parameters.copy()
        parameters[self.columns] = point * self.scale
        return parameters

    def probe(self, point: Array | float) -> tuple[Law | None, Array, Array]:
        """Return the law at a point, or None, and its region ``offset + normal @ point >= 0``."""
        self._solves += 1
        if self._solves > _MOST_SOLVES:
            raise SolveError(
                f"{_MOST_SOLVES} solves did not cover these biases. Ask for a smaller window.",
                "Iteration limit",
            )
        found = self.solver.attempt(self.parameters(point))
        if isinstance(found, Conflict):
            law, walls = None, -found.wall[None]
        else:
            law, walls = found.law, found.law.walls.matrix
        normal = walls[:, self.columns] * self.scale
        length = np.linalg.norm(normal, axis=1)
        moves = length > 1e-11
        offset = walls[moves] @ self.parameters(0.0)
        return law, offset / length[moves], normal[moves] / length[moves, None]


def line(section: Section) -> list[tuple[float, float, Law]]:
    """Return the feasible intervals in order, each with its law."""
    gaps, pieces, ends = [(-math.inf, math.inf)], [], set()
    while gaps:
        low, high = gaps.pop()
        point = _between(low, high, float(section.start[0]))
        law, offset, normal = section.probe(point)
        rising = normal[:, 0] > 0
        start = min(point, float(np.max(-offset[rising], initial=low)))
        end = max(point, float(np.min(offset[~rising], initial=high)))
        if law is not None:
            pieces.append((start, end, law))
        ends |= {start, end}
        gaps += [gap for gap in ((low, start), (end, high)) if _wide(*gap)]
    if not pieces:  # Conflicts are open intervals, and two that meet may leave one point.
        laws = [(end, section.probe(end)[0]) for end in ends if math.isfinite(end)]
        pieces = [(end, end, law) for end, law in laws if law is not None]
    pieces.sort(key=lambda piece: piece[:2])
    return [piece for piece in pieces if _wide(*piece[:2])] or pieces[:1]


def _wide(low: float, high: float) -> bool:
    return high > low and high - low > _THIN * max(1.0, 1e-3 * min(abs(low), abs(high)))


def _between(low: float, high: float, start: float) -> float:
    """Return a point in an interval, near the end that is nearer the start."""
    if math.isinf(low) and math.isinf(high):
        return start
    edge, direction = (low, 1) if abs(low - start) < abs(high - start) else (high, -1)
    return edge + direction * _GOLDEN * min(high - low, max(1.0, abs(edge)))


def rectangle(section: Section, low: Array, high: Array) -> list[tuple[Array, Law]]:
    """Return the feasible polygons, each with its law. Their corners run anticlockwise."""
    gaps = [np.array([low, [high[0], low[1]], high, [low[0], high[1]]])]
    found: dict[bytes, tuple[Law, Array, Array]] = {}
    window = gaps[0]
    while gaps:
        polygon = gaps.pop()
        weights = 1 + (_GOLDEN * (np.arange(len(polygon)) + len(gaps))) % 1
        law, offset, normal = section.probe(weights @ polygon / weights.sum())
        polygon, outside = clip(polygon, offset, normal)
        gaps += [part for part in outside if _thick(part)]
        if law is not None and _thick(polygon):
            key = law.state.tobytes() + law.low.tobytes() + law.high.tobytes()
            found.setdefault(key, (law, offset, normal))
    return [(clip(window, offset, normal)[0], law) for law, offset, normal in found.values()]


def clip(polygon: Array, offset: Array, normal: Array) -> tuple[Array, list[Array]]:
    """Split a convex polygon into the part within some walls and convex parts outside them."""
    outside: list[Array] = []
    while len(polygon) and len(offset):
        heights = offset[:, None] + normal @ polygon.T
        depths = heights.min(axis=1)
        k = depths.argmin()
        if depths[k] > -TOLERANCE:
            break
        outside.append(_above(polygon, -heights[k]))
        polygon = _above(polygon, heights[k])
        cutting = depths < 0
        cutting[k] = False
        offset, normal = offset[cutting], normal[cutting]
    return polygon, outside


def _above(polygon: Array, heights: Array) -> Array:
    """Return the part of a convex polygon where a linear function, given at its corners, is ≥ 0."""
    levels = np.where(np.abs(heights) < 1e-12, 0.0, heights).tolist()
    corners = []
    for i, level in enumerate(levels):
        before = levels[i - 1]
        if before * level < 0:
            corners.append(polygon[i] + level / (level - before) * (polygon[i - 1] - polygon[i]))
        if level >= 0:
            corners.append(polygon[i])
    return np.array(corners).reshape(-1, 2)


def area(polygon: Array) -> float:
    """Return the area of a polygon."""
    x, y = (polygon - polygon[0]).T
    return float(abs(x[:-1] @ y[1:] - x[1:] @ y[:-1])) / 2


def _thick(polygon: Array) -> bool:
    return len(polygon) > 2 and area(polygon) > _THIN * np.ptp(polygon, axis=0).max()
