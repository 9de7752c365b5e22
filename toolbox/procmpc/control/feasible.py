"""Map the starting states from which a controller has a plan."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from procmpc import _checks, _progress
from procmpc._checks import Array, Mask
from procmpc._records import Record
from procmpc.control.nmpc import NMPC
from procmpc.sensitivity._newton import Iterate
from procmpc.sensitivity._solver import Failure

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FeasibleMap(Record):
    """What a controller does from each point of a grid. Each array has an axis for each state.

    Attributes
    ----------
    grid : dict
        The values of the states that vary, in the order of the axes.
    cost : ndarray
        The value function. It is NaN where there is no plan.
    solved : ndarray of int
        For how many samples in a row the nominal closed loop has a plan, up to `steps`. A batch
        that finishes sooner counts as `steps`.
    undecided : ndarray of bool
        Where the solver gave up without finding the problem infeasible.
    steps : int
        How many samples were tried from each point.
    units : dict
        The plant's units, by name.
    """

    grid: Mapping[str, Array]
    cost: Array
    solved: Array
    undecided: Mask
    steps: int
    units: Mapping[str, str]

    @property
    def feasible(self) -> Mask:
        """Where the first problem has a solution."""
        return self.solved > 0

    @property
    def lasting(self) -> Mask:
        """Where the problem at every one of the `steps` samples has a solution."""
        return self.solved == self.steps

    def to_pandas(self) -> pd.DataFrame:
        """Return a table with a row for each point."""
        import pandas as pd

        index = pd.MultiIndex.from_product(list(self.grid.values()), names=list(self.grid))
        names = ("feasible", "lasting", "undecided", "solved", "cost")
        return pd.DataFrame({name: getattr(self, name).ravel() for name in names}, index)

    def plot(self, *, axes: Any = None) -> Any:
        """Draw a map of one or two states, and return the axes."""
        from procmpc.views.stability import plot_map

        return plot_map(self, axes)

    def __repr__(self) -> str:
        """Count the points of each kind."""
        words = f"{self.feasible.sum()} of {self.solved.size} starts are feasible"
        if self.steps > 1:
            words += f", {self.lasting.sum()} stay so for {self.steps} steps"
        if self.undecided.any():
            words += f", {self.undecided.sum()} are undecided"
        return f"FeasibleMap({words})"


def feasible_starts(
    controller: NMPC,
    grid: Mapping[str, ArrayLike],
    *,
    x0: Any = None,
    steps: int = 1,
    progress: bool | None = None,
) -> FeasibleMap:
    """Solve a controller's problem from each point of a grid of states.

    Each start is at time zero, after the controller's `u0`. The controller itself is left as it
    was. A feasible point is proved so by its plan. For a nonlinear model an infeasible one is only
    the verdict of a local solver, from a neighbour's plan and from two cold starts.

    Parameters
    ----------
    controller : NMPC
        With an adaptive horizon, its longest problem is mapped.
    grid : dict
        By state, the values to try. Every combination is solved.
    x0 : array_like or dict, optional
        The states that do not vary. The default is the controller's or its plant's `x0`.
    steps : int
        Follow the closed loop on the controller's own model for this many samples, to find the
        starts that lose feasibility later.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after a few seconds.

    Returns
    -------
    FeasibleMap

    Examples
    --------
    >>> import procmpc as pm
    >>> nmpc = pm.NMPC(
    ...     pm.plants.drone(), dt=1, horizon=4, setpoints={"height": 0}, terminal="equality"
    ... )
    >>> pm.feasible_starts(nmpc, {"height": [1, 3], "velocity": [0]}).feasible.ravel()
    array([ True, False])
    """
    if not isinstance(controller, NMPC):
        raise TypeError(f"controller must be an NMPC, not {type(controller).__name__}.")
    problem, steps = controller._problem.family[0], _checks.count(steps, "steps")
    states, plant = problem.model.x, controller._arguments["model"]
    axes = _checks.grid(grid)
    if not axes:
        raise ValueError("grid must name at least one state.")
    where = [states.names.index(_checks.known(name, states.names, "grid")) for name in axes]
    default = np.full(len(states), np.nan)
    default[:] = getattr(plant, "x0", np.nan) if controller._x0 is None else controller._x0
    default[where] = 0.0
    start = states.vector({} if x0 is None else x0, "x0", default)

    shape = tuple(map(len, axes.values()))
    cost, solved = np.full(shape, np.nan), np.zeros(shape, dtype=int)
    undecided, near = np.zeros(shape, dtype=bool), dict[int, Iterate]()
    problem.refresh()
    points = _progress.progress(np.ndindex(shape), total=cost.size, label="Starts", show=progress)
    for point in points:
        start[where] = [axis[i] for axis, i in zip(axes.values(), point, strict=True)]
        x, u, memory = start, controller._u0, None
        guess = near.get(point[-1] - 1) or near.get(point[-1])
        for k in range(steps):
            p = problem.parameters(k * problem.dt, x, u, memory)
            guess = guess or problem.level_guess(x, u, controller._z0, p)
            try:
                solution = problem.solve(
                    p, guess, only_ipopt=controller._only_ipopt, factorise=False
                )
            except Failure as failure:
                undecided[point] = not failure.infeasible
                break
            if k == 0:
                near[point[-1]], cost[point] = solution, problem.cost(solution.x, p)
            solved[point] += 1
            x, u = (
                (solution.x * problem.scale)[problem.layout.x[1, 0, -1]],
                problem.first_input(solution, p),
            )
            guess, memory = problem.shifted(solution), problem.remember(solution, p)
            if problem.finished((k + 1) * problem.dt, x, u, controller._z0, solution):
                solved[point] = steps
                break
    units = dict(getattr(plant, "units", {}))
    return FeasibleMap(
        grid=axes, cost=cost, solved=solved, undecided=undecided, steps=steps, units=units
    )
