"""The regions of two biases in which each active set is optimal."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from procmpc import _checks
from procmpc._checks import Array
from procmpc._records import Frozen, Rows, Tabular, number
from procmpc.cascade.lp import _cover
from procmpc.cascade.lp._problem import Problem
from procmpc.cascade.lp._solver import Solver
from procmpc.cascade.lp.path import _describe

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, eq=False)
class Region(Frozen):
    """A convex polygon of two biases, on which the target is affine.

    Attributes
    ----------
    corners : ndarray
        The polygon, anticlockwise, with a row for each corner.
    active, violated : tuple of str
        The limits that are held, and the soft limits that are broken.
    du_dbias, dy_dbias : ndarray
        The slopes, with a column for each of the two biases.
    u_intercept, y_intercept : ndarray
        In the region, ``u = u_intercept + du_dbias @ pair``, and likewise y.
    tied : bool
        Whether the tie rule chooses the target.
    """

    corners: Array
    active: tuple[str, ...]
    violated: tuple[str, ...]
    du_dbias: Array
    dy_dbias: Array
    u_intercept: Array
    y_intercept: Array
    tied: bool

    @property
    def area(self) -> float:
        """The area of the polygon."""
        return _cover.area(self.corners)

    def contains(self, pair: Any) -> bool:
        """Say whether a pair of biases lies in the polygon or on its edge."""
        size = np.ptp(self.corners, axis=0)
        x, y = ((self.corners - _checks.vector(pair, ("first", "second"), "pair")) / size).T
        return bool((x * np.roll(y, -1) - y * np.roll(x, -1) >= -1e-12).all())


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BiasRegions(Tabular):
    """The regions over two biases, with the others fixed. Where none lies, the LP is infeasible.

    Attributes
    ----------
    pair : (str, str)
        The outputs whose biases vary.
    window : ndarray
        The least and greatest value of each, as rows.
    regions : tuple of Region
        The regions, largest first. They overlap only where the limits are redundant throughout,
        and then they give the same target.
    units : dict
        The units of the signals, by name, where known.
    """

    pair: tuple[str, str]
    window: Array
    regions: tuple[Region, ...]
    units: dict[str, str]

    def find(self, pair: Any) -> Region | None:
        """Return the region of a pair of biases in the window, or None if they are infeasible."""
        point = _checks.vector(pair, self.pair, "pair")
        if (point < self.window[:, 0]).any() or (point > self.window[:, 1]).any():
            raise ValueError(f"{point.tolist()} lies outside the window {self.window.tolist()}.")
        return next((region for region in self.regions if region.contains(point)), None)

    def to_pandas(self) -> pd.DataFrame:
        """Return a row for each region."""
        import pandas as pd

        columns = ["active", "violated", "tied", "area", "corners"]
        rows = [[getattr(region, name) for name in columns] for region in self.regions]
        return pd.DataFrame(rows, columns=columns)

    def plot(self, *, axes: Axes | None = None) -> Axes:
        """Draw the regions, shaded by their steepest slope."""
        from procmpc.views.target_maps import plot_regions

        return plot_regions(self, axes)

    def _rows(self) -> Rows:
        rows = [["active limits", "share of window", "steepest slope"]]
        for region in self.regions[:12]:
            share = region.area / np.ptp(self.window, axis=1).prod()
            held = _describe(region.active, region.violated, region.tied)
            rows.append([held, f"{share:.1%}", number(_steepest(region))])
        return rows

    def _notes(self) -> list[str]:
        count = len(self.regions)
        return [f"{count} region{'s' * (count != 1)} over the biases of {' and '.join(self.pair)}."]


def _steepest(region: Region) -> float:
    """Return the largest slope of any target on either bias, without its sign."""
    return float(np.abs(np.vstack([region.du_dbias, region.dy_dbias])).max())


def _window(problem: Problem, outputs: list[int], window: Any) -> Array:
    """Check a window. The default holds every bias at which these outputs can keep their limits."""
    m, names = problem.m, [problem.names[problem.m + i] for i in outputs]
    if window is None:
        edges = []
        for i in m + np.array(outputs):
            used = np.flatnonzero(problem.rows[i])
            ends = problem.rows[i, used] * np.array([problem.low[used], problem.high[used]])
            reach = np.array([ends.max(axis=0).sum(), ends.min(axis=0).sum()]) * problem.scale[i]
            edges.append([problem.lower[i] - reach[0], problem.upper[i] - reach[1]])
        box = np.array(edges)
        if not (np.isfinite(box).all() and (box[:, 0] < box[:, 1]).all()):
            raise ValueError(
                f"The limits do not enclose an area of the biases of {' and '.join(names)}. "
                "Give window=[(low, high), (low, high)]."
            )
        return box
    box = _checks.floats(window, "window")
    if box.shape != (2, 2) or not np.isfinite(box).all() or (box[:, 0] >= box[:, 1]).any():
        raise ValueError(
            f"window needs a finite (low, high) for each of {' and '.join(names)}, not {window!r}."
        )
    return box


def _map(
    solver: Solver, parameters: Array, outputs: list[int], window: Any, units: dict[str, str]
) -> BiasRegions:
    """Find the regions in a window."""
    problem = solver.problem
    m, box, regions = problem.m, _window(problem, outputs, window), []
    section = _cover.Section(solver, parameters, outputs, np.abs(box).max(axis=1))
    for polygon, law in _cover.rectangle(section, *(box.T / section.scale)):
        slopes, intercept = law.signals[:, section.columns], law.signals @ section.parameters(0.0)
        regions.append(
            Region(
                corners=polygon * section.scale,
                active=law.active,
                violated=law.violated,
                du_dbias=slopes[:m],
                dy_dbias=slopes[m:],
                u_intercept=intercept[:m],
                y_intercept=intercept[m:],
                tied=law.tied,
            )
        )
    return BiasRegions(
        pair=(problem.names[m + outputs[0]], problem.names[m + outputs[1]]),
        window=box,
        regions=tuple(sorted(regions, key=lambda region: -region.area)),
        units=dict(units),
    )
