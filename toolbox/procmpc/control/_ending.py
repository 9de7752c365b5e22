"""Where a plan lies with respect to its terminal region."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from procmpc._checks import Array
from procmpc.control._terminal import Quadratic
from procmpc.sensitivity._newton import Iterate

if TYPE_CHECKING:
    from procmpc.control._scheduled import Placed, ScheduledProblem

# An update follows the tangent of an edge that it rests on, so it always ends a little outside.
_ALLOWED = 1.02


class Ending:
    """The terminal region of one problem.

    Attributes
    ----------
    rows : int
        How many constraints it has: one for each leaf. They are convex.
    """

    def __init__(self, problem: ScheduledProblem, placed: Placed, part: Quadratic) -> None:
        self._part, self._placed, self._scale = part, placed, problem.scale
        layout, steps = problem.layout, np.arange(len(problem.layout.u))
        places = []
        for path in problem.paths:
            x = layout.x[steps + 1, layout.route(path.leaf)[0][1:], -1]
            u = np.array([path.input_places(k) for k in steps.tolist()])
            places.append(np.hstack([x, u[:, part.carried]]))
        self._places, self.rows = np.array(places), len(places)

    def shares(self, solution: Iterate, p: Array) -> Array:
        """Return the level at steps 1 to N as a share of the region's, with a row for each leaf."""
        aim, where = self._part.unpack(p[self._placed.values]), self._places
        gaps = solution.x[where] * self._scale[where] - aim["centre"].T
        return ((gaps @ aim["P"]) * gaps).sum(axis=-1) / aim["level"].item()

    def missed(self, solution: Iterate, p: Array) -> bool:
        """Tell whether a plan ends outside, by more than a soft region's slack has paid for.

        Seen from its centre a region has no edge, so a linear update can leave it by any amount.
        """
        slack = solution.x[self._placed.variables].sum(axis=1)
        return bool((self.shares(solution, p)[:, -1] > _ALLOWED * (1 + slack)).any())


def ending_of(problem: ScheduledProblem) -> Ending | None:
    """Return a problem's terminal region, if it has one."""
    for placed in problem.placed:
        if isinstance(placed.part, Quadratic) and placed.part.kind != "cost":
            return Ending(problem, placed, placed.part)
    return None
