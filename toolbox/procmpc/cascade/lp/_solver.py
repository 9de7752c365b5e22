"""Finds the optimal law for given parameters, the same whatever was solved before."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from procmpc import _checks
from procmpc._checks import Array
from procmpc.cascade.lp import _quadratic
from procmpc.cascade.lp._law import Law, vertex
from procmpc.cascade.lp._problem import ACCEPTED, TOLERANCE, Problem
from procmpc.cascade.lp._simplex import Simplex
from procmpc.errors import SolveError

_MOST_LAWS = 64
_MOST_FITS = 6


class Optimum(NamedTuple):
    """A law, the signals that it gives, and whether they lie on a wall of its region."""

    law: Law
    values: Array
    on_wall: bool


class Conflict(NamedTuple):
    """Limits that cannot all hold unless ``wall @ parameters >= 0``, and their scaled weights."""

    problem: Problem
    wall: Array
    weights: Array

    def error(self, parameters: Array) -> SolveError:
        """Name the limits, and say how far one of them would have to give."""
        problem, used = self.problem, np.flatnonzero(self.weights)
        limits = np.where(self.weights > 0, problem.upper, problem.lower)
        signs = np.where(self.weights > 0, "≤", "≥")
        named = [f"{problem.names[i]} {signs[i]} {limits[i]:g}" for i in used]
        outputs = used[used >= problem.m]
        i = outputs[np.abs(self.weights[outputs]).argmax()]
        needed = limits[i] - self.wall @ parameters * problem.scale[i] / self.weights[i]
        culprit = problem.limit(i, self.weights[i])
        return SolveError(
            f"The target LP is infeasible at this bias. These limits conflict: "
            f"{_checks.listing(named, len(named))}. Moving {culprit} to {needed:.6g} would end "
            "this conflict; soft= lets output limits be broken.",
            "infeasible",
            culprit=culprit,
        )


class Solver:
    """Tries the last law, then HiGHS from the last basis, then HiGHS from nothing.

    The first two are accepted only strictly inside the region of an untied basis. There the
    optimal basis is unique, so the short cuts change no digit of the answer.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._last: Law | None = None
        self._laws: dict[bytes, Law] = {}

    @cached_property
    def _simplex(self) -> Simplex:
        return Simplex(self.problem, self.problem.cost)

    @cached_property
    def _feasibility(self) -> Simplex:
        return Simplex(self.problem, np.zeros(self.problem.m))

    def optimum(self, parameters: Array) -> Optimum:
        """Solve, or raise."""
        found = self.attempt(parameters)
        if isinstance(found, Conflict):
            raise found.error(parameters)
        return found

    def attempt(self, parameters: Array) -> Optimum | Conflict:
        """Solve, or return the limits in conflict.

        Strictly inside a region no tolerance has a say. Any other answer is taken only from a
        problem whose scales suit it.
        """
        if self._last is not None and (inside := _inside(self._last, parameters)):
            return inside
        solver, m = self, self.problem.m
        for _ in range(_MOST_FITS):
            try:
                found = solver._attempt(parameters)
            except SolveError:
                if (fitted := solver.problem.fitted(parameters[-m:], parameters)) is None:
                    raise
            else:
                if isinstance(found, Conflict) or not (found.on_wall or found.law.tied):
                    return found
                if (fitted := solver.problem.fitted(found.values[:m], parameters)) is None:
                    return found
            solver = Solver(fitted)
        raise _inaccurate()

    def _attempt(self, parameters: Array) -> Optimum | Conflict:
        if self.problem.quadratic is not None:
            return self._curved(parameters)
        shift = self.problem.shift @ parameters
        if self._last is not None and (basis := self._simplex.solve(shift, cold=False)):
            law = self._vertex(*basis)
            if not law.tied and (found := _inside(law, parameters)):
                self._last = law
                return found
        basis = self._simplex.solve(shift, cold=True)
        if basis is None:
            if self._feasibility.solve(shift, cold=True) is None:
                return self._conflict(shift)
            raise self._simplex.failure()
        law = self._vertex(*basis)
        self._last = None if law.tied else law
        return _verified(_quadratic.nearest(law, parameters) if law.tied else law, parameters)

    def _curved(self, parameters: Array) -> Optimum | Conflict:
        problem = self.problem
        law = _quadratic.minimum(problem, parameters, np.zeros(len(problem.names), dtype=int))
        if law is None:
            shift = problem.shift @ parameters
            basis = self._feasibility.solve(shift, cold=True)
            if basis is None:
                return self._conflict(shift)
            law = _quadratic.minimum(problem, parameters, basis[0] * (np.abs(basis[0]) == 2))
        if law is None:
            raise _quadratic.failure("QP target")
        return _verified(law, parameters)

    def _vertex(self, state: Array, nonbasic: Array) -> Law:
        key = state.tobytes() + nonbasic.tobytes()
        if key not in self._laws:
            if len(self._laws) >= _MOST_LAWS:
                del self._laws[next(iter(self._laws))]
            self._laws[key] = vertex(self.problem, state, nonbasic)
        return self._laws[key]

    def _conflict(self, shift: Array) -> Conflict:
        problem, weights = self.problem, self._feasibility.conflict(shift)
        weights = weights / np.abs(weights).max()
        used = np.flatnonzero(weights)
        wall = -weights @ problem.shift
        wall[0] = weights[used] @ np.where(weights > 0, problem.high, problem.low)[used]
        return Conflict(problem, wall, weights)


def _inside(law: Law, parameters: Array) -> Optimum | None:
    values = law.signals @ parameters
    return Optimum(law, values, False) if law.margin(values, parameters) > TOLERANCE else None


def _verified(law: Law, parameters: Array) -> Optimum:
    problem, values = law.problem, law.signals @ parameters
    margin = law.margin(values, parameters)
    if not margin >= -ACCEPTED * max(1.0, np.abs(values / problem.scale).max()):
        raise _inaccurate()
    if margin <= TOLERANCE:  # Rounding must not carry a target past a hard limit.
        values = np.where(problem.soft, values, values.clip(problem.lower, problem.upper))
    return Optimum(law, values, margin <= TOLERANCE)


def _inaccurate() -> SolveError:
    return SolveError(
        "The solver's target fails the optimality conditions. Look for limits that are almost "
        "parallel, or for gains, limits or costs that differ by many orders of magnitude.",
        "inaccurate",
    )
