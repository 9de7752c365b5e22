"""Solve an NLP from a nearby solution by Newton's method, and otherwise by IPOPT.

Both work on the scaled problem, and what either returns must pass the same check.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from procmpc._checks import Array, Indices
from procmpc.sensitivity._condensing import stages
from procmpc.sensitivity._derivatives import Derivatives
from procmpc.sensitivity._ipopt import Ipopt, Stop
from procmpc.sensitivity._limits import Limits
from procmpc.sensitivity._newton import Iterate, NotAMinimum, newton, sides_of, walk
from procmpc.sensitivity._pivoting import Breakdown
from procmpc.sensitivity._scaled import FORCE, Scaled
from procmpc.sensitivity._sizing import Groups, Sizing

ACCEPTED = 1e-6  # The largest scaled residual of the KKT conditions that counts as solved.
_NUDGE = 1e-2  # Of each variable's size.
_STRAINED = 30.0  # A multiplier this many times the cost's slope is suspect.
_GIVE = 1e-9  # By this share of its size an equality may then be missed.
_MOST_SCALINGS = 4
# With these IPOPT has found nothing better nearby. Whether that is a solution is for the check.
_STOPPED = ("Solve_Succeeded", "Solved_To_Acceptable_Level", "Search_Direction_Becomes_Too_Small")
# These often come of dependent equalities, which another start or a little room can cure.
_SINGULAR = ("Restoration_Failed", "Error_In_Step_Computation", "Not_Converged")


class Failure(Exception):  # noqa: N818
    """No solution was found. The caller turns this into a `SolveError` in the user's names."""

    def __init__(self, status: str, p: Array, guess: Array, last: Array) -> None:
        super().__init__(status, p, guess, last)
        self.status, self.p, self.guess, self.last = status, p, guess, last
        self.infeasible = status in ("Infeasible_Problem_Detected", "Restoration_Failed")


class Solver:
    """An NLP with its two solvers. It keeps no solution, so a failure leaves no trace.

    Parameters
    ----------
    ipopt : casadi.Function
        An ``nlpsol`` instance, whose functions are used.
    lower, upper : ndarray
        Bounds on the variables, then on the constraints. They may be replaced between solves.
    options : dict
        The options that `ipopt` was made with.
    groups : Groups, optional
        The variables that share a size.
    dependent : ndarray, optional
        The variables that the leading equality constraints determine: a model's states and
        algebraic variables. Those of a large model are eliminated stage by stage.
    also : ndarray, optional
        Later equality constraints that help to determine them.
    """

    def __init__(
        self,
        ipopt: Any,
        lower: Array,
        upper: Array,
        options: Mapping[str, Any],
        groups: Groups | None = None,
        dependent: Indices | None = None,
        also: Any = (),
    ) -> None:
        self.ipopt = ipopt
        self._dependent, self._also = dependent, np.array(also, dtype=np.intp)
        self.bounds, self.derivatives = (lower, upper), Derivatives(ipopt)
        self._scaled_ipopt = Ipopt(self.derivatives, ipopt, options)
        self._sizing = Sizing(self.derivatives, groups)
        self._limits: Limits | None = None
        self._latest: Scaled | None = None  # For a guess that comes from another horizon's plan.

    def cold(self, x: Array) -> Iterate:
        """Return a guess with no multipliers and no active set."""
        return Iterate(x, np.zeros(self.derivatives.m))

    def scaled_for(self, p: Array, x: Array, old: Scaled | None = None) -> Scaled:
        """Return the problem scaled for a guess."""
        return self._sizing.near(x, p, self.bounds, old, solved=False)

    def limits(self, scaled: Scaled, p: Array) -> Limits:
        """Return the present bounds as a table of scaled inequalities."""
        limits, bounds, derivatives = self._limits, self.bounds, self.derivatives
        if limits is None or limits.given[0] is not bounds[0] or limits.given[1] is not bounds[1]:
            limits = Limits(*bounds, derivatives.unused, derivatives.copies(p))
            if self._dependent is not None:
                others = np.setdiff1d(np.flatnonzero(limits.equal[derivatives.n :]), self._also)
                equalities = derivatives.n + np.append(self._also, others)
                used = ~derivatives.unused
                limits.stages = stages(derivatives.kkt, used, self._dependent, equalities)
            self._limits = limits
        return scaled.limits(limits)

    def solve(
        self, p: Array, guess: Iterate, *, only_ipopt: bool = False, factorise: bool = True
    ) -> Iterate:
        """Return a local minimum.

        Parameters
        ----------
        p : ndarray
            The parameters.
        guess : Iterate
            Where to start.
        only_ipopt : bool
            Whether to go to IPOPT without trying Newton's method.
        factorise : bool
            Whether the KKT matrix must be left factorised at the solution itself.

        Raises
        ------
        Failure
            If IPOPT fails, or what it returns is no solution.
        """
        scaled, jumps = guess.scaled, guess.jumps
        if scaled is None:
            scaled = (guess.sides is not None and self._latest) or self.scaled_for(p, guess.x)
        if guess.sides is None and self.derivatives.elements:  # IPOPT is dear enough to try anyway.
            x, (lower, upper) = guess.x, self.bounds
            sides = 1.0 * (x >= upper[: len(x)]) - (x <= lower[: len(x)])
            guess = replace(guess, sides=np.concatenate([sides, np.zeros(len(guess.lam))]))
        solution = None if only_ipopt else self._by_newton(p, guess, scaled, factorise)
        if solution is None:
            if jumps and jumps[0] and not only_ipopt:
                solution = self._by_newton(p, jumps[0], scaled, factorise)
            if solution is None and (scaled is guess.scaled or scaled is self._latest):
                scaled = self.scaled_for(p, guess.x, scaled)
            solution = solution or self._minimum(p, guess, scaled, factorise or not only_ipopt)
            jumps = jumps and (Iterate(solution.x, solution.lam, solution.sides), *jumps[1:])
        self._latest = solution.scaled
        return replace(solution, jumps=jumps) if jumps else solution

    def _by_newton(
        self, p: Array, guess: Iterate, scaled: Scaled, factorise: bool
    ) -> Iterate | None:
        solution = self._refined(p, guess, scaled, factorise)
        if solution is None and scaled.elements and guess.kkt and guess.kkt.derivatives is scaled:
            with contextlib.suppress(Breakdown):
                walked = self._outward(walk(self.limits(scaled, p), p, guess.kkt), scaled)
                solution = walked if self._error(p, walked) <= ACCEPTED else None
        if solution is None or (np.abs(solution.x) <= scaled.scaling.ceiling).all():
            return solution
        return self._confirmed(p, solution, self._resized(p, solution), factorise)

    def _refined(self, p: Array, guess: Iterate, scaled: Scaled, factorise: bool) -> Iterate | None:
        """Return what Newton's method makes of a guess, if that passes the check."""
        if guess.sides is None:
            return None
        w, lam = guess.x / scaled.variables, guess.lam / scaled.multipliers
        found = Iterate(w, lam, guess.sides, guess.kkt, guess.wasted)
        limits = self.limits(scaled, p)
        try:
            found = newton(scaled, limits, p, found, factorise=factorise)
            if (error := self._error(p, solution := self._outward(found, scaled))) > ACCEPTED / 10:
                # An old matrix can seem to converge faster than it does.
                found = newton(scaled, limits, p, replace(found, kkt=None), factorise=factorise)
                error = self._error(p, solution := self._outward(found, scaled))
        except Breakdown:
            return None
        return solution if error <= ACCEPTED else None

    def _outward(self, found: Iterate, scaled: Scaled) -> Iterate:
        """Return a scaled solution in the NLP's own units, and within its bounds."""
        (lower, upper), n = self.bounds, scaled.n
        x = np.minimum(np.maximum(found.x * scaled.variables, lower[:n]), upper[:n])
        lam = found.lam * scaled.multipliers
        return Iterate(x, lam, found.sides, found.kkt, found.wasted, found.defect, scaled=scaled)

    def _error(self, p: Array, solution: Iterate, scaled: Scaled | None = None) -> float:
        """Make the one check that every solution must pass, by default in its own scaling."""
        scaled = scaled or solution.scaled
        assert scaled is not None
        point = scaled.glance(solution.x / scaled.variables, solution.lam / scaled.multipliers, p)
        return scaled.error(point, self.limits(scaled, p))

    def _resized(self, p: Array, solution: Iterate) -> Scaled:
        return self._sizing.near(solution.x, p, self.bounds, solution.scaled, solved=True)

    def _confirmed(
        self, p: Array, solution: Iterate, scaled: Scaled, factorise: bool
    ) -> Iterate | None:
        """Return a solution if it also stands with the sizes that it has itself revealed."""
        exact = None if scaled is solution.scaled else self._refined(p, solution, scaled, factorise)
        return exact or (solution if self._error(p, solution, scaled) <= ACCEPTED else None)

    def _minimum(self, p: Array, guess: Iterate, scaled: Scaled, exact: bool) -> Iterate:
        """Return IPOPT's solution, or a lower one near it if the KKT conditions prove too little.

        They also hold on a saddle and on a ridge, where IPOPT stays if its guess is symmetric. And
        where equalities are redundant, huge multipliers can balance any point.
        """
        try:
            solution = self._by_ipopt(p, guess, scaled, exact)
        except Failure as failure:
            with contextlib.suppress(Failure):
                if failure.status in _SINGULAR:
                    return self._by_ipopt(p, self._beside(guess, scaled), scaled, exact, _GIVE)
            raise
        assert solution.scaled is not None
        scaled, saddle = solution.scaled, isinstance(solution.defect, NotAMinimum)
        strained = self._is_strained(solution)
        if not (saddle or strained or self._on_kink(p, solution, scaled)):
            return solution
        with contextlib.suppress(Failure):
            other = self._by_ipopt(
                p, self._beside(solution, scaled), scaled, exact, _GIVE * strained
            )
            old, new = (self.derivatives.at(s.x, s.lam, p).cost for s in (solution, other))
            lower = new < old - ACCEPTED * scaled.scaling.cost
            if not isinstance(other.defect, NotAMinimum):
                return other if lower or saddle else solution
            solution = other if lower else solution
        return replace(solution, status="solved: not certified as a minimum")

    def _beside(self, point: Iterate, scaled: Scaled) -> Iterate:
        nudge = _NUDGE * np.random.default_rng(0).standard_normal(scaled.n)
        return self.cold(point.x + nudge * scaled.typical)

    @staticmethod
    def _is_strained(solution: Iterate) -> bool:
        """Tell whether a solution that is not certified has multipliers far beyond the cost's."""
        assert solution.scaled is not None
        sizes, cost, *_ = solution.scaled.scaling
        largest = np.abs(solution.lam * sizes[len(solution.x) :]).max(initial=0.0)
        return solution.kkt is None and largest > _STRAINED * FORCE * cost

    def _on_kink(self, p: Array, solution: Iterate, scaled: Scaled) -> bool:
        """Tell whether the Lagrangian's gradient jumps. CasADi gives ``fabs`` no slope at zero."""
        w, lam, n = solution.x / scaled.variables, solution.lam / scaled.multipliers, scaled.n
        lower, upper = (side[:n] for side in self.limits(scaled, p).given)
        beside = np.clip(w + 1e-11 * np.sin(np.arange(1, n + 1)), lower, upper)
        points = [scaled.glance(each, lam, p) for each in (w, beside)]
        if not points[1].finite:
            return False
        one, other = (scaled.equations(point)[:n] for point in points)
        usual = np.abs(lam).max(initial=FORCE * scaled.scaling.cost / scaled.cost_unit)
        return bool(np.abs(one - other).max() > 1e-4 * usual)

    def _by_ipopt(
        self, p: Array, guess: Iterate, scaled: Scaled, exact: bool, give: float = 0.0
    ) -> Iterate:
        """Solve, and go round again for as long as the result shows that the sizes were wrong."""
        start, status = guess, ""
        for _ in range(_MOST_SCALINGS):
            stop = self._interior_point(p, start, scaled, give)
            n, status, stopped = scaled.n, stop.status, stop.status in _STOPPED
            last = self._outward(Iterate(stop.values[:n], stop.forces[n:]), scaled)
            if stopped and (exact or not self._error(p, last) <= ACCEPTED):
                last = self.polished(p, stop, scaled)
            if not np.isfinite(last.x).all() or status == "Diverging_Iterates":
                break
            # Where a failure ends may be far off, so its sizes are tried but not remembered.
            resized = self._resized(p, last) if stopped else self.scaled_for(p, last.x, scaled)
            if stopped and (solution := self._confirmed(p, last, resized, True)):
                return solution
            far = np.abs(np.log10(resized.typical / scaled.typical)).max() > 3
            if stopped and resized.scaling.as_written:
                resized = Scaled(self.derivatives, resized.scaling._replace(as_written=False))
            if not (far or (stopped and resized is not scaled)):
                break
            start, scaled = last if stopped else guess, resized
        raise Failure("Not_Converged" if status in _STOPPED else status, p, guess.x, last.x)

    def _interior_point(self, p: Array, guess: Iterate, scaled: Scaled, give: float) -> Stop:
        w, lam = guess.x / scaled.variables, guess.lam / scaled.multipliers
        solve = partial(self._scaled_ipopt, scaled, self.limits(scaled, p), p, give=give)
        stop = solve(w, lam)
        if stop.status == "Invalid_Number_Detected":
            point = scaled.at(w, lam, p)  # The root of an empty tank's level has a value, no slope.
            if not point.finite and np.isfinite([point.cost, *point.residual[scaled.n :]]).all():
                return solve(w + _NUDGE * scaled.typical / scaled.variables, lam)
        return stop

    def polished(self, p: Array, stop: Stop, scaled: Scaled) -> Iterate:
        """Return an interior-point solution made exact, or else with the reason why it is not."""
        limits, n = self.limits(scaled, p), scaled.n
        w = np.clip(stop.values[:n], *(side[:n] for side in limits.given))  # IPOPT relaxes them.
        sides = sides_of(limits, limits.guess_active(stop.values, stop.forces))
        try:
            found = newton(scaled, limits, p, Iterate(w, stop.forces[n:], sides))
        except Breakdown as defect:
            found = Iterate(w, stop.forces[n:], defect=defect.with_traceback(None))
        return self._outward(found, scaled)
