"""Read the scenario tree of multistage NMPC."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from procmpc import _checks
from procmpc._checks import Array
from procmpc._dompc import Equations

_MOST_LEAVES = 2000  # do-mpc would take hours to lay out more.


@dataclass(frozen=True)
class Tree:
    """The shape of a scenario tree.

    Attributes
    ----------
    probabilities : ndarray
        One for each branch.
    depth : int
        The number of steps at which it branches; 0 for a single scenario.
    open_loop : bool
        Whether all scenarios share every input.
    """

    probabilities: Array
    depth: int
    open_loop: bool


def read_scenarios(model: Equations, given: Any) -> Array:
    """Return a row of constant parameters for each scenario, with NaN for those it leaves."""
    if given is None:
        return np.full((1, len(model.p)), np.nan)
    if hasattr(given, "columns"):
        given = given.to_dict("records")
    if isinstance(given, str) or not isinstance(given, Sequence) or not given:
        raise TypeError("scenarios must be a list of dicts, such as [{'k': 1.0}, {'k': 1.2}].")
    table = np.full((len(given), len(model.p)), np.nan)
    for i, scenario in enumerate(given):
        for name, value in _checks.mapping(scenario, f"scenarios[{i}]").items():
            if name in model.tvp:
                raise ValueError(
                    f"scenarios[{i}] sets {name}, a time-varying parameter, which do-mpc shares "
                    "among all scenarios. Let a constant parameter scale it, or select a path."
                )
            where, names = model.p.find(name, f"scenarios[{i}]")
            what = f"scenarios[{i}][{name!r}]"
            table[i, where] = _checks.vector(value, names, what, broadcast=True)
    return table


def read_tree(count: int, probabilities: Any, robust_horizon: Any, horizon: int) -> Tree:
    """Check the probabilities of `count` scenarios, and for how long they branch."""
    if probabilities is not None and count == 1 and np.size(probabilities) > 1:
        raise ValueError("probabilities weights the scenarios: give one scenario for each.")
    names = [f"scenario {i}" for i in range(count)]
    given = 1.0 if probabilities is None else probabilities
    shares = _checks.nonnegative(given, names, "probabilities", or_zero=False)
    open_loop = robust_horizon == 0
    if isinstance(robust_horizon, Integral) and robust_horizon < 0:
        raise ValueError(f"robust_horizon must be at least 0, not {robust_horizon}.")
    depth = 1 if open_loop else _checks.count(robust_horizon, "robust_horizon")
    if depth > horizon:
        raise ValueError(f"robust_horizon ({depth}) is longer than the horizon ({horizon}).")
    if count**depth > _MOST_LEAVES:
        raise ValueError(
            f"{count} scenarios that branch {depth} times make {count**depth:,} leaves, and the "
            f"most is {_MOST_LEAVES:,}. Shorten robust_horizon, or use fewer scenarios."
        )
    return Tree(shares / shares.sum(), depth * (count > 1), open_loop and count > 1)
