"""Many runs of the cascade: over model mismatch, and over control structures."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from procmpc import _checks
from procmpc._checks import Array
from procmpc._records import Record
from procmpc.cascade import _tolerance
from procmpc.cascade.behaviour import STOPPED, classify
from procmpc.cascade.controller import Cascade
from procmpc.errors import SolveError
from procmpc.simulation.loop import simulate
from procmpc.simulation.sweep import sweep

_MOST_STRUCTURES = 500
_HORIZONS_A_PASS = 5  # The time allowed for each pass, when passes have to be simulated.


def _trial(
    cascade: Cascade, plant: Any, steps: int, disturbance: Any, tolerance: float
) -> tuple[str, Array | None]:
    """Return a run's class, and its outputs and inputs side by side unless it failed."""
    if not isinstance(cascade, Cascade):
        raise TypeError(f"Expected a Cascade, not {type(cascade).__name__}.")
    outputs = cascade.mpc.outputs
    added = cascade.mpc._y.vector(disturbance, "disturbance", np.zeros(len(outputs)))
    waits = cascade.every == "steady"
    if waits:
        try:
            passes = cascade.passes(plant, steps, disturbance=added, bias=added)
            return classify(passes, tolerance=tolerance), np.hstack([passes.y, passes.u])
        except SolveError as error:
            if error.status == "unstable":
                return "unstable", None
            # Where the MPC rests may depend on the path, which only a simulation can follow.
    named = dict(zip(outputs, added, strict=True)) if added.any() else None
    samples = steps * _HORIZONS_A_PASS * cascade.mpc.horizon if waits else steps
    try:
        run = simulate(cascade, plant, steps=samples, disturbances=named, progress=False)
    except SolveError as error:
        return "unstable" if error.status == "unstable" else "failed", None
    path = np.hstack([run.x[1:], run.u])
    if waits:
        ends = np.flatnonzero(np.array(run.status[1:]) == "retargeted")
        path = path[ends] if len(ends) else path[-1:]
    return classify(run, tolerance=tolerance), path


@dataclass(frozen=True, eq=False, repr=False)
class BehaviourMap(Record):
    """What the cascade does at each point of a grid.

    Attributes
    ----------
    grid : dict
        The values along each axis, by name.
    behaviour : ndarray of str
        The class from `classify` at each point, or ``"failed"`` where a solve failed.
    """

    grid: Mapping[str, Array]
    behaviour: NDArray[np.str_]

    def to_pandas(self) -> pd.DataFrame:
        """Return a table with the first axis down the side, and any second along the top."""
        rows, *columns = (pd.Index(values, name=name) for name, values in self.grid.items())
        return pd.DataFrame(self.behaviour, rows, columns[0] if columns else ["behaviour"])

    def plot(self, *, axes: Any = None) -> Any:
        """Plot a marker for each point, with the first axis along the bottom; return the axes."""
        from procmpc.views.cascade import plot_map

        return plot_map(self, axes)

    def __repr__(self) -> str:
        counts = zip(*np.unique(self.behaviour, return_counts=True), strict=True)
        return f"BehaviourMap({', '.join(f'{n} {name}' for name, n in counts)})"


def mismatch_map(
    build: Callable[..., Cascade],
    plant: Any,
    grid: Mapping[str, ArrayLike],
    *,
    steps: int,
    disturbance: Any = None,
    tolerance: float = STOPPED,
    executor: Any = None,
    progress: bool | None = None,
) -> BehaviourMap:
    """Classify the cascade over a grid of one or two model parameters.

    Parameters
    ----------
    build : callable
        Takes one value from each axis, in order, and returns a `Cascade`.
    plant : TransferMatrix or any other model that `LinearMPC` takes
        The true process.
    grid : dict
        The values along each axis, by name.
    steps : int
        The length of each run: in passes if the LP waits for steady state, or else in samples.
    disturbance : array_like or dict, optional
        A constant that is added to the plant's outputs.
    tolerance : float
        Passed to `classify`.
    executor : concurrent.futures.Executor, optional
        Where `sweep` runs the cases. The default is here, one after another.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after a few seconds.

    Returns
    -------
    BehaviourMap
    """
    steps, tolerance = _checks.count(steps, "steps"), _tolerance.checked(tolerance)
    axes = _checks.grid(grid)
    if len(axes) not in (1, 2):
        raise ValueError("grid must hold one or two lists of values, by name.")

    def case(point: tuple[float, ...]) -> dict[str, str]:
        return {"behaviour": _trial(build(*point), plant, steps, disturbance, tolerance)[0]}

    points = {"point": itertools.product(*(values.tolist() for values in axes.values()))}
    table = sweep(case, points, executor=executor, on_failure="raise", progress=progress)
    found = table["behaviour"].tolist()
    return BehaviourMap(axes, np.reshape(found, [len(values) for values in axes.values()]))


def rank_structures(
    cascade: Cascade,
    plant: Any,
    *,
    steps: int,
    weight: Any = 1.0,
    candidates: Iterable[Sequence[str]] | None = None,
    disturbance: Any = None,
    tolerance: float = STOPPED,
    executor: Any = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Try each choice of the variables that the MPC holds at their targets, and rank them.

    A structure gives its variables their `weight`, and the other outputs and inputs none. The rest
    of the tuning stays. Structures that come to rest are first; among them, those within the LP's
    limits, then the cheaper, then the quicker. Costs and violations are compared in steps of
    `tolerance`. By default that is a thousandth of half of each signal's span in the LP, and for
    the cost, of the most that such a change in one signal is worth.

    Parameters
    ----------
    cascade : Cascade
        The design to vary.
    plant : TransferMatrix or any other model that `LinearMPC` takes
        The true process.
    steps : int
        The length of each run: in passes if the LP waits for steady state, or else in samples.
    weight : array_like or dict
        The weight of each output and input when it is controlled.
    candidates : iterable of sequences of str, optional
        The sets of names to try. The default is every set with as many members as there are inputs.
    disturbance : array_like or dict, optional
        A constant that is added to the plant's outputs.
    tolerance : float
        Passed to `classify`.
    executor : concurrent.futures.Executor, optional
        Where `sweep` runs the cases. The default is here, one after another.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after a few seconds.

    Returns
    -------
    pandas.DataFrame
        A row for each structure, the best first. It holds the ``behaviour``; the plant's mean LP
        ``cost`` and worst ``violation`` of the LP's output limits, both over the last quarter of
        the run; and the ``steps`` after which it stays within ten tolerances of where it ends.
    """
    if not isinstance(cascade, Cascade):
        raise TypeError(f"cascade must be a Cascade, not {type(cascade).__name__}.")
    steps, lp, mpc = _checks.count(steps, "steps"), cascade.lp, cascade.mpc
    signals, p = mpc._y + mpc._u, len(mpc.outputs)
    weights = signals.spread(weight, "weight", 1.0, or_zero=False)
    if candidates is None:
        if (total := math.comb(len(signals), p)) > _MOST_STRUCTURES:
            raise ValueError(f"There are {total:,} structures. Choose some with candidates=.")
        candidates = itertools.combinations(signals.names, len(mpc.inputs))
    structures = [[names] if isinstance(names, str) else list(names) for names in candidates]
    if not structures:
        raise ValueError("candidates is empty.")
    for name in itertools.chain(*structures):
        signals.find(name, "candidates")
    tolerance, costs = _tolerance.checked(tolerance), np.append(lp.y_cost, lp.u_cost)
    sizes = np.roll(lp._solver.problem.span, p) / 2
    small = _tolerance.by_signal(tolerance, np.append(sizes, np.abs(costs * sizes).max() or 1.0))
    small, cheap = small[:-1], small[-1]

    def case(names: list[str]) -> dict[str, Any]:
        chosen = weights * np.isin(signals.names, names)
        try:
            varied = mpc.replace(output_weight=chosen[:p], input_weight=chosen[p:])
        except ValueError:  # Without move weights, these variables leave some move undecided.
            behaviour, path = "failed", None
        else:
            trial = cascade.replace(mpc=varied)
            behaviour, path = _trial(trial, plant, steps, disturbance, tolerance)
        cost = violation = broken = taken = np.nan
        rests = behaviour in ("settling", "oscillating", "chattering")
        if path is not None:
            tail = path[-max(2 * (len(path) // 8), 1) :]  # Even, to be fair to a two-cycle.
            cost = (tail @ costs).mean()
            beyond = np.maximum(lp.y_min - tail[:, :p], tail[:, :p] - lp.y_max).clip(0)
            violation, broken = beyond.max(), np.floor(beyond / small[:p]).max()
            away = (np.abs(path - path[-1]) > 10 * small).any(axis=1)
            taken = np.flatnonzero(away).max(initial=-1) + 2 if rests else np.nan
        key = [not rests, broken, np.round(cost / cheap), taken]
        row = {"behaviour": behaviour, "cost": cost, "violation": violation, "steps": taken}
        return row | {"rank": tuple(np.nan_to_num(key, nan=np.inf))}

    grid = {"names": structures}
    table = sweep(case, grid, executor=executor, on_failure="raise", progress=progress)
    table.index = pd.Index([", ".join(names) for names in structures], name="controlled")
    table = table[~table.index.duplicated()].sort_values("rank", kind="stable")
    return table[["behaviour", "cost", "violation", "steps"]].astype({"steps": "Int64"})
