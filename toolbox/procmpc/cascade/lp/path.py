"""The target as a piecewise linear function of one bias."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from procmpc import _checks
from procmpc._checks import Array
from procmpc._records import Rows, Tabular, number, rounding_of
from procmpc.cascade.lp import _cover
from procmpc.cascade.lp._law import Law
from procmpc.cascade.lp._solver import Solver

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class BiasPath(Tabular):
    """The target along one bias, with the others fixed. Each array has a row for each piece.

    Attributes
    ----------
    output : str
        The output whose bias varies.
    feasible_range : (float, float)
        The least and greatest bias for which there is a target. Either may be infinite.
    breakpoints : ndarray
        The biases inside that range at which one piece ends and the next begins.
    active, violated : tuple of tuple of str
        The limits that are held on each piece, and the soft limits that are broken.
    du_dbias, dy_dbias : ndarray
        The slopes on each piece.
    u_intercept, y_intercept : ndarray
        On piece k, ``u = u_intercept[k] + du_dbias[k] * bias``, and likewise y.
    tied : tuple of bool
        Whether the tie rule chooses the target on each piece.
    inputs, outputs : tuple of str
        The names of the signals.
    units : dict
        Their units, by name, where known.
    """

    output: str
    feasible_range: tuple[float, float]
    breakpoints: Array
    active: tuple[tuple[str, ...], ...]
    violated: tuple[tuple[str, ...], ...]
    du_dbias: Array
    dy_dbias: Array
    u_intercept: Array
    y_intercept: Array
    tied: tuple[bool, ...]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    units: dict[str, str]

    def at(self, bias: Any) -> tuple[Array, Array]:
        """Return the targets u and y at a value of the bias, or a row for each of several."""
        values = _checks.floats(bias, "bias")
        low, high = self.feasible_range
        slack = 1e-12 * np.abs(values)
        inside = np.isfinite(values) & (values >= low - slack) & (values <= high + slack)
        if not inside.all():
            raise ValueError(
                f"There is no target at a bias of {values[~inside].flat[0]:g} on {self.output}: "
                f"the feasible range is {low:g} to {high:g}."
            )
        k, column = np.searchsorted(self.breakpoints, values), values[..., None]
        u = self.u_intercept[k] + self.du_dbias[k] * column
        return u, self.y_intercept[k] + self.dy_dbias[k] * column

    def to_pandas(self) -> pd.DataFrame:
        """Return a row for each piece: its ends, its limits and each signal's slope."""
        import pandas as pd

        slopes = np.hstack([self.du_dbias, self.dy_dbias]).T
        columns: dict[str, Any] = {"from": self._edges[:-1], "to": self._edges[1:]}
        columns |= {"active": self.active, "violated": self.violated, "tied": self.tied}
        for name, slope in zip(self.inputs + self.outputs, slopes, strict=True):
            columns[f"{name} slope"] = slope
        return pd.DataFrame(columns)

    def plot(self, signals: Any = None, *, axes: Axes | None = None) -> Axes:
        """Plot targets against the bias: those named in `signals`, or the six that move most."""
        from procmpc.views.target_maps import plot_path

        return plot_path(self, axes, signals)

    @property
    def _edges(self) -> list[float]:
        return [self.feasible_range[0], *self.breakpoints.tolist(), self.feasible_range[1]]

    def _rows(self) -> Rows:
        names, edges = self.inputs + self.outputs, self._edges
        rows = [[f"{self.output} bias from", "to", "active limits", "slopes"]]
        for k, slopes in enumerate(np.hstack([self.du_dbias, self.dy_dbias])):
            moving = np.flatnonzero(slopes)
            if len(moving) > 4:
                moving = moving[np.argsort(-np.abs(slopes[moving]), kind="stable")]
            held = _describe(self.active[k], self.violated[k], self.tied[k])
            moves = _checks.listing([f"{names[i]} {number(slopes[i])}" for i in moving], 4)
            ends = (number(edge, 5, rounding=rounding_of(edges)) for edge in edges[k : k + 2])
            rows.append([*ends, held, moves])
        return rows


def _describe(active: tuple[str, ...], violated: tuple[str, ...], tied: bool) -> str:
    """Put an active set into a few words."""
    words = _checks.listing(active, 4) + " (tied)" * tied
    return words + (f"; breaks {_checks.listing(violated, 3)}" if violated else "")


def _trace(solver: Solver, parameters: Array, output: int, units: dict[str, str]) -> BiasPath:
    """Follow the target along one bias."""
    section = _cover.Section(solver, parameters, [output])
    problem = section.solver.problem
    pieces = _cover.line(section)
    if not pieces:  # The given bias is on the line, so this raises and names a conflict.
        pieces = [(section.start[0], section.start[0], solver.optimum(parameters).law)]
    scale, m = float(section.scale[0]), problem.m
    starts: list[float] = []
    laws: list[Law] = []
    for start, _, law in pieces:
        if laws and law.violated == laws[-1].violated:
            change = (law.signals - laws[-1].signals)[:, 1 + output] * scale / problem.scale
            if np.abs(change).max() < 1e-9:  # Another description of the same piece.
                continue
        starts.append(start * scale + 0.0)
        laws.append(law)
    slopes = np.array([law.signals[:, 1 + output] for law in laws])
    intercepts = np.array([law.signals @ section.parameters(0.0) for law in laws])
    return BiasPath(
        output=problem.names[m + output],
        feasible_range=(starts[0], pieces[-1][1] * scale + 0.0),
        breakpoints=np.array(starts[1:]),
        active=tuple(law.active for law in laws),
        violated=tuple(law.violated for law in laws),
        du_dbias=slopes[:, :m],
        dy_dbias=slopes[:, m:],
        u_intercept=intercepts[:, :m],
        y_intercept=intercepts[:, m:],
        tied=tuple(law.tied for law in laws),
        inputs=problem.names[:m],
        outputs=problem.names[m:],
        units=dict(units),
    )
