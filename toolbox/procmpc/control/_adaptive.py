"""An adaptive horizon: each sample solves the shortest of several problems that will do.

A plan that is in the terminal region after S steps shows that a horizon of little more than S is
enough at the next sample. Each horizon is an NLP of its own, so a shorter one is really smaller.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from procmpc import _checks
from procmpc._checks import Array, Indices
from procmpc.control._problem import Problem
from procmpc.control._scheduled import ScheduledProblem
from procmpc.sensitivity._newton import Iterate
from procmpc.sensitivity._solver import Failure

_SPARE = 2  # Steps beyond those that the last plan needed, as room for a disturbance.

Kind = TypeVar("Kind", bound=Problem)
Outcome = TypeVar("Outcome")


def shorter_arguments(arguments: dict[str, Any], part: Any, guesses: Any) -> list[dict[str, Any]]:
    """Return the arguments of `NMPC` for each of the shorter horizons, longest first."""
    given, longest = arguments["adaptive_horizon"], arguments["horizon"]
    if arguments["terminal"] != "quasi-infinite":
        raise ValueError("adaptive_horizon needs terminal='quasi-infinite'.")
    for tree in ("scenarios", "uncertainty"):
        if arguments[tree] is not None:
            raise ValueError(f"adaptive_horizon follows one plan, so it cannot go with {tree}.")
    if given is True:
        horizons = {round(longest * (2 / 3) ** i) for i in range(30)} - set(range(_SPARE))
    elif isinstance(given, Iterable) and not isinstance(given, str):
        horizons = {_checks.count(n, "Each of adaptive_horizon") for n in given}
    else:
        raise TypeError(f"adaptive_horizon must be True or a list of horizons, not {given!r}.")
    if max(horizons, default=0) > longest or not horizons - {longest}:
        raise ValueError(f"adaptive_horizon needs horizons that are shorter than {longest}.")

    def cut(n: int) -> dict[str, Any]:
        moves, blocks = arguments["control_horizon"], arguments["blocks"]
        if blocks is not None and not isinstance(blocks, Integral):
            blocks = np.diff(np.unique(np.minimum(np.cumsum([0, *blocks]), n))).tolist()
        changes = {"horizon": n, "control_horizon": moves and min(moves, n), "blocks": blocks}
        changes["guesses"] = guesses and (lambda x: [inputs[:n] for inputs in guesses(x)])
        return arguments | changes | {"terminal": part, "adaptive_horizon": False}

    return [cut(n) for n in sorted(horizons - {longest}, reverse=True)]


class Ladder:
    """The problems of an adaptive horizon, longest first, and the rule that picks among them.

    Each problem is given this as its `ladder`. They all have the same quasi-infinite `part`.
    """

    def __init__(self, problems: Sequence[ScheduledProblem], part: Any) -> None:
        self.problems, self._part = tuple(problems), part
        for problem in problems:
            problem.ladder = self
            _ = problem.solver, problem._costs, problem._one_step_later  # Not to be built on line.
        self._sources: dict[tuple[int, int], Indices] = {}

    def following(
        self, problem: ScheduledProblem, time: float, solution: Iterate, p: Array
    ) -> tuple[ScheduledProblem, Iterate]:
        """Return the problem for the sample after `time`, and the guess for it."""
        aim, values = self._part.conditions(problem.known(time, p)), solution.x * problem.scale
        x, u = values[problem.layout.x[:, 0, -1]], values[problem.layout.u[:, 0]]
        outside = problem.region.shares(solution, p)[0] > 0.999
        needed = np.flatnonzero(outside).max(initial=-1) + 1 + _SPARE

        def value(other: ScheduledProblem, w: Array, given: Array) -> float:
            """Return the cost beyond that of resting at the target: the Lyapunov function."""
            resting = aim.cost * len(other.layout.u)
            return other.cost(w, given) - resting - aim.gradient @ (given[other.layout.x0] - aim.x)

        longest = self.problems[0]
        if not outside[-1] and not self._changes_ahead(time + problem.dt):
            for other in reversed(self.problems):
                if len(other.layout.u) < needed:
                    continue
                guess = self._carry(problem, other, solution)
                if len(other.layout.u) >= len(u):
                    return other, guess
                # The terminal cost overstates what it replaces, so cutting a plan raises its cost.
                given = other.parameters(time, x[1], u[0])
                if value(other, guess.x, given) <= value(problem, solution.x, p) + 1e-9 * aim.level:
                    return other, guess
        return longest, self._carry(problem, longest, solution)

    def _changes_ahead(self, time: float) -> bool:
        """Tell whether the longest horizon previews a change, which a shorter one might miss."""
        longest = self.problems[0]
        if not longest.preview.any():
            return False
        table = longest.outlook(time)[: longest.layout.tvp.size].reshape(longest.layout.tvp.shape)
        return bool((table != table[0]).any())

    def _carry(self, old: ScheduledProblem, new: ScheduledProblem, solution: Iterate) -> Iterate:
        """Return a solution shifted by one step, and cut short or drawn out for another problem."""
        if new is old:
            return old.shifted(solution)
        key = len(old.layout.u), len(new.layout.u)
        if key not in self._sources:
            self._sources[key] = _one_step_later(old, new)
        source, n = self._sources[key], len(new.scale)
        both = np.concatenate([solution.x, solution.lam, [0.0]])[source]
        sides = None if solution.sides is None else np.append(solution.sides, 0.0)[source]
        return Iterate(both[:n], both[n:], sides)


def or_longest(
    problem: Kind, attempt: Callable[[], Outcome], switch: Callable[[Kind], None]
) -> Outcome:
    """Make an attempt on a problem. If its horizon is too short, switch to the longest and retry.

    A disturbance can put the region out of a shortened horizon's reach, so only the `Failure` of
    the longest counts.
    """
    longest = problem.family[0]
    try:
        return attempt()
    except Failure:
        if problem is longest:
            raise
    switch(longest)
    return attempt()


def _one_step_later(old: ScheduledProblem, new: ScheduledProblem) -> Indices:
    """Return where each variable and constraint of one problem is in another; -1 for nowhere."""
    places: dict[Any, dict[int, int]] = defaultdict(dict)
    for i, label in enumerate(old._labels):
        places[i < len(old.scale), label.text, label.point][label.step or 0] = i
    source = []
    for i, label in enumerate(new._labels):
        steps = places[i < len(new.scale), label.text, label.point]
        source.append(steps.get((label.step or 0) + 1, steps[max(steps)]) if steps else -1)
    return np.array(source, dtype=np.intp)
