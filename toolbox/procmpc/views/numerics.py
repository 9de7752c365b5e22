"""Figures about numerical methods: collocation, sparsity and orders of convergence."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.polynomial import Polynomial
from numpy.typing import ArrayLike

from procmpc._checks import Array
from procmpc.views.style import COLORS, styled
from procmpc.views.view import Picture, View, picture


class Collocation(View):
    """Piecewise polynomials against an accurate solution.

    It draws a list with a pair ``(times, values)`` for each element, the element's start included.

    Parameters
    ----------
    t, exact : array_like
        The accurate solution.
    ylabel : str
        Its name and unit.
    ylim : (float, float)
        The limits of its axis.
    """

    def __init__(
        self, t: ArrayLike, exact: ArrayLike, *, ylabel: str, ylim: tuple[float, float]
    ) -> None:
        super().__init__(size=(9, 3.6))
        self._t, self._exact, self._ylim = np.asarray(t), np.asarray(exact), ylim
        ax = self.axes[0]
        ax.set(xlim=(self._t[0], self._t[-1] * 1.01), ylim=ylim, xlabel="time (–)", ylabel=ylabel)
        ax.grid(visible=False)
        ax.plot(t, exact, color="#C4C4C4", linewidth=5, label="accurate integration")

    def draw(self, result: list[tuple[Array, Array]]) -> str:
        """Draw each element's polynomial and points."""
        (ax,), color = self.axes, COLORS["blue"]
        pieces = [Polynomial.fit(t, z, len(t) - 1).linspace(40) for t, z in result]
        self.line(ax, "curve", *np.hstack(pieces), color=color, label="polynomials")
        points = np.hstack([(t[1:], z[1:]) for t, z in result])
        dots = {"marker": "o", "linestyle": "none", "color": COLORS["vermilion"]}
        self.line(ax, "points", *points, label="Radau points", **dots)
        ends, values = np.array([(t[-1], z[-1]) for t, z in result]).T
        walls = np.repeat(ends, 3), np.tile([*self._ylim, np.nan], len(ends))
        self.line(ax, "walls", *walls, color=COLORS["grey"], linewidth=0.6, zorder=0)
        ax.legend(loc="upper right")
        error = np.abs(values - np.interp(ends, self._t, self._exact)).max()
        return (
            f"{points.shape[1]} points. The largest error at the end of an element is {error:.0e}."
        )


def sparsity(matrices: Mapping[str, ArrayLike]) -> Picture:
    """Return the nonzero entries of some matrices, side by side, each under its name."""
    view = View(1, len(matrices), size=(9, 3.4))
    with styled():
        for ax, (name, matrix) in zip(view.axes, matrices.items(), strict=True):
            filled = np.asarray(matrix) != 0
            ax.imshow(filled, cmap="Blues", vmin=0, vmax=1.15, interpolation="nearest")
            ax.set(xticks=[], yticks=[], title=name)
            ax.set_xlabel(f"{len(filled)} × {len(filled)}, {filled.mean():.0%} nonzero")
            ax.spines[:].set_visible(True)
    return picture(view.figure, "Nonzero entries: " + ", ".join(matrices))


def convergence(
    sizes: ArrayLike, errors: Mapping[str, ArrayLike], *, xlabel: str, ylabel: str
) -> Picture:
    """Return errors against a size on logarithmic axes, each labelled with its fitted slope."""
    view = View(size=(7, 3.8))
    with styled():
        (ax,) = view.axes
        for (name, error), marker in zip(errors.items(), "osD^v", strict=False):
            slope = np.polyfit(np.log(np.asarray(sizes)), np.log(np.asarray(error)), 1)[0]
            ax.loglog(sizes, error, marker=marker, label=f"{name}: slope {slope:.1f}")
        ax.set(xlabel=xlabel, ylabel=ylabel)
        ax.legend(loc="lower right")
    return picture(view.figure, f"{ylabel} against {xlabel}")
