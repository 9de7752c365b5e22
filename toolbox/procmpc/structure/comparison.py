"""Try subsets of the inputs in closed loop."""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from procmpc import _checks
from procmpc._signals import Signals
from procmpc.control.nmpc import NMPC
from procmpc.errors import SolveError
from procmpc.simulation.loop import simulate
from procmpc.simulation.sweep import sweep

_MOST_INPUTS = 8


def _subsets(inputs: Signals, given: Any) -> list[tuple[str, ...]]:
    """Return each distinct subset as element names in the model's order."""
    if given is None:
        if len(inputs) > _MOST_INPUTS:
            raise ValueError(f"There are {2 ** len(inputs):,} subsets. Choose some with subsets=.")
        sizes = range(len(inputs) + 1)
        return [subset for size in sizes for subset in itertools.combinations(inputs.names, size)]
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise TypeError(f"subsets must be a list of lists of input names, not {given!r}.")
    subsets = []
    for subset in given:
        listed = (
            subset if isinstance(subset, Iterable) and not isinstance(subset, str) else [subset]
        )
        moved = {element for name in listed for element in inputs.find(name, "subsets")[1]}
        subsets.append(tuple(name for name in inputs.names if name in moved))
    if not subsets:
        raise ValueError("subsets is empty.")
    return list(dict.fromkeys(subsets))


def compare_inputs(
    controller: NMPC,
    plant: Any,
    *,
    steps: int,
    subsets: Iterable[Collection[str]] | None = None,
    held: Mapping[str, ArrayLike] | None = None,
    skip: int = 0,
    samples: int = 1,
    seed: int = 0,
    progress: bool | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Run an economic NMPC with each subset of its inputs free, and compare profit and solve time.

    Parameters
    ----------
    controller : NMPC
        A controller with an `economic_cost`. Afterwards it is reset, and has the same inputs fixed
        as before.
    plant : Plant or do_mpc.model.Model
        The true process.
    steps : int
        The length of each run.
    subsets : iterable of collections of str, optional
        The inputs to move in each run. The default is every subset, the empty one included.
    held : dict, optional
        The values of inputs while they are not moved. The default is the controller's `u0`, which
        should be the optimal steady input.
    skip : int
        The number of leading steps to leave out of the averages.
    samples : int
        The number of runs of each subset, with the seeds ``seed``, ``seed + 1`` and so on.
    seed : int
        Every subset meets the same noise.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after a few seconds.
    **options
        Passed to `simulate`, such as ``x0``, ``disturbances`` or ``process_noise``.

    Returns
    -------
    pandas.DataFrame
        A row for each subset, the most profitable first, and the smaller of two that tie. It holds
        the number of ``inputs``; the ``profit``, which is minus the true plant's cost per unit of
        time; the ``loss`` against the best row and, with several samples, its standard error
        ``loss_error``; the mean ``seconds`` of a solve; and the ``failure`` that stopped a run, if
        any. Such a row has no numbers.
    """
    if not isinstance(controller, NMPC):
        raise TypeError(f"controller must be an NMPC, not {type(controller).__name__}.")
    problem = controller._problem
    if problem.economic_cost is None:
        raise ValueError("The controller has no economic_cost, so there is no profit to compare.")
    if options.get("keep_plans"):
        raise ValueError("compare_inputs returns no runs, so for keep_plans call simulate.")
    steps, samples = _checks.count(steps, "steps"), _checks.count(samples, "samples")
    if not (_checks.positive(skip, "skip", or_zero=True).is_integer() and skip < steps):
        raise ValueError(f"skip must be a whole number below steps ({steps}), not {skip}.")
    names, counted = problem.model.u.names, slice(int(skip), None)
    values = problem.model.u.vector(_checks.mapping(held, "held"), "held", controller._u0)
    chosen = _subsets(problem.model.u, subsets)
    before = {
        n: low for n, low, high in zip(names, *problem._input_bounds, strict=True) if low == high
    }

    def hold_others(subset: tuple[str, ...]) -> None:
        controller.change(
            fixed={n: v for n, v in zip(names, values, strict=True) if n not in subset}
        )

    def case(subset: tuple[str, ...], seed: int) -> dict[str, Any]:
        hold_others(subset)
        try:
            run = simulate(controller, plant, steps=steps, seed=seed, progress=False, **options)
        except SolveError as error:
            return {"profit": np.nan, "seconds": np.nan, "failure": str(error)}
        profit = -run.stage_cost[counted].mean() / controller.dt
        if np.isnan(profit):
            raise ValueError("The plant lacks a signal that the controller's cost needs.")
        return {"profit": profit, "seconds": run.seconds[counted].mean(), "failure": ""}

    try:
        for subset in chosen:  # A value outside its bounds is refused before any run.
            hold_others(subset)
        grid = {"subset": chosen, "seed": [seed + i for i in range(samples)]}
        runs = sweep(case, grid, on_failure="raise", progress=progress)
    finally:
        controller.change(fixed=before)
        controller.reset()
    return _table(chosen, runs)


def _table(subsets: list[tuple[str, ...]], runs: pd.DataFrame) -> pd.DataFrame:
    """Average each subset's runs, and rank the subsets."""
    profits, seconds, failures = (
        runs[column].to_numpy().reshape(len(subsets), -1)
        for column in ("profit", "seconds", "failure")
    )
    profit, sizes = profits.mean(axis=1), list(map(len, subsets))
    best = np.nan_to_num(profit, nan=-np.inf).argmax()
    losses = profits[best] - profits
    # Differences in the seventh digit are the solver's, and must not decide the order.
    size = abs(profit[best]) or np.nanmax(np.abs(profit)) or 1.0
    order = np.lexsort((sizes, np.round(losses.mean(axis=1) / size, 6)))
    columns = {"inputs": sizes, "profit": profit, "loss": losses.mean(axis=1)}
    if (samples := profits.shape[1]) > 1:
        columns["loss_error"] = losses.std(axis=1, ddof=1) / np.sqrt(samples)
    columns |= {
        "seconds": seconds.mean(axis=1),
        "failure": [max(row, key=bool) for row in failures],
    }
    labels = pd.Index([", ".join(subset) or "none" for subset in subsets], name="moved")
    return pd.DataFrame(columns, labels).iloc[order]
