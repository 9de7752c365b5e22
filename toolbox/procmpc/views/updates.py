"""Figures about sensitivity updates and advanced-step control."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle
from numpy.typing import ArrayLike

from procmpc._checks import Array
from procmpc.views._sketch import Sketch
from procmpc.views.runs import BOUND
from procmpc.views.style import COLORS
from procmpc.views.view import Picture, View

_SOLVE, _UPDATE = COLORS["sky"], COLORS["vermilion"]
_ESTIMATES = ((COLORS["green"], "-", "o"), (COLORS["vermilion"], "--", "x"))


def timing() -> Picture:
    """Return a diagram of when each kind of NMPC computes, and when its input arrives."""
    pen = Sketch(9, 3.5)
    sheet, samples, solve = pen.sheet, (1.8, 4.9, 8.0), 2.2
    for x, k in zip(samples, ("k", "k+1", "k+2"), strict=True):
        sheet.plot([x, x], [0.45, 3.1], color=COLORS["grey"], linewidth=0.8, linestyle=":")
        pen.write(x, 3.28, f"measure $x_{{{k}}}$", "center")
        pen.write(x, 0.25, f"$t_{{{k}}}$", "center")
    for y, name in ((2.45, "ideal"), (1.55, "delayed"), (0.65, "advanced step")):
        pen.write(0.15, y + 0.15, name, weight="bold")
        pen.arrow((1.5, y), (8.85, y), COLORS["grey"])
        for x, k, after in zip(samples, ("k", "k+1"), ("k+1", "k+2"), strict=False):
            applied = x + {"ideal": 0, "delayed": solve, "advanced step": 0.07}[name]
            if name != "ideal":
                start = x if name == "delayed" else applied + 0.42
                state = f"$x_{{{k}}}$" if name == "delayed" else rf"predicted $\bar x_{{{after}}}$"
                sheet.add_patch(Rectangle((start, y), solve, 0.32, color=_SOLVE, lw=0))
                pen.write(start + solve / 2, y + 0.15, f"solve for {state}", "center")
            if name == "advanced step":
                sheet.add_patch(Rectangle((x, y), 0.07, 0.32, color=_UPDATE, lw=0))
                pen.write(x - 0.06, y + 0.46, "update", "right", color=_UPDATE)
            pen.arrow((applied + 0.01, y + 0.6), (applied + 0.01, y + 0.32 * (name != "ideal")))
            pen.write(applied + 0.1, y + 0.52, f"apply $u_{{{k}}}$")
    return pen.finish("When ideal, delayed and advanced-step NMPC compute and act")


class Update(NamedTuple):
    """Estimates of a solution along one parameter.

    Attributes
    ----------
    prepared, actual : float
        The parameter at which the problem was solved, and the one that it really has.
    estimates : dict
        For up to two methods, the estimate at each point of the view's grid.
    reading : str
        What to say under the picture.
    """

    prepared: float
    actual: float
    estimates: Mapping[str, ArrayLike]
    reading: str = ""


class Law(View):
    """A solution as a function of one parameter, with estimates of it. It draws an `Update`.

    Parameters
    ----------
    grid, exact : array_like
        Values of the parameter, and the solution at each.
    xlabel, ylabel : str
        Their names and units.
    bounds : tuple of float
        The bounds on the solution.
    columns, place : int
        The number of axes, and which of them the law takes. The others are left for a subclass.
    """

    def __init__(
        self,
        grid: ArrayLike,
        exact: ArrayLike,
        *,
        xlabel: str,
        ylabel: str,
        bounds: tuple[float, ...] = (),
        columns: int = 1,
        place: int = 0,
    ) -> None:
        super().__init__(1, columns, size=(9, 3.9))
        self._grid, self._exact = np.asarray(grid), np.asarray(exact)
        self._ax = ax = self.axes[place]
        low, high = self._exact.min(), self._exact.max()
        ax.plot(grid, exact, color="#C4C4C4", linewidth=6, label="full solve")
        for bound in bounds:
            ax.axhline(bound, **BOUND)
        self._ylim = low - (high - low) / 4, high + (high - low) / 4
        ax.set(xlim=self._grid[[0, -1]], ylim=self._ylim, xlabel=xlabel, ylabel=ylabel)

    def _at(self, parameter: float, values: ArrayLike) -> float:
        return float(np.interp(parameter, self._grid, np.asarray(values)))

    def _mark(
        self, ax: Axes, key: str, point: Array | tuple[float, float], **style: object
    ) -> None:
        self.line(
            ax, ("mark", key), point[0], point[1], linestyle="none", markersize=8, zorder=4, **style
        )

    def draw(self, result: Update) -> str:
        """Draw the estimates, and mark the prepared and the actual parameter."""
        ax, (prepared, actual, estimates, reading) = self._ax, result
        self.line(ax, "actual", [actual] * 2, self._ylim, color="black", linewidth=0.7)
        for (name, values), (color, dashes, marker) in zip(
            estimates.items(), _ESTIMATES, strict=False
        ):
            self.line(ax, name, self._grid, values, color=color, linestyle=dashes, label=name)
            self._mark(ax, name, (actual, self._at(actual, values)), color=color, marker=marker)
        start = prepared, self._at(prepared, self._exact)
        self._mark(ax, "prepared", start, color=COLORS["blue"], marker="s", label="prepared")
        ax.legend(loc="upper left" if self._exact[-1] > self._exact[0] else "upper right")
        return reading


class LawAndError(Law):
    """A `Law`, and beside it each estimate's error up to ``±error_limit``."""

    def __init__(
        self, grid: ArrayLike, exact: ArrayLike, *, error_limit: float, **options: Any
    ) -> None:
        super().__init__(grid, exact, columns=2, **options)
        law, errors = self.axes
        errors.set(xlim=law.get_xlim(), ylim=(-error_limit, error_limit), xlabel=law.get_xlabel())
        errors.set_ylabel(f"error in {law.get_ylabel()}")

    def draw(self, result: Update) -> str:
        """Draw the law and the errors."""
        ax = self.axes[1]
        self.line(ax, "actual", [result.actual] * 2, ax.get_ylim(), color="black", linewidth=0.7)
        for (name, values), (color, dashes, marker) in zip(
            result.estimates.items(), _ESTIMATES, strict=False
        ):
            error = np.asarray(values) - self._exact
            self.line(ax, name, self._grid, error, color=color, linestyle=dashes)
            self._mark(
                ax,
                name,
                (result.actual, self._at(result.actual, error)),
                color=color,
                marker=marker,
            )
        self._mark(ax, "prepared", (result.prepared, 0.0), color=COLORS["blue"], marker="s")
        return super().draw(result)
