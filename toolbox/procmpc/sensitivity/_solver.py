"""Solve an NLP from a nearby solution by Newton's method, and otherwise by IPOPT."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from procmpc._checks import Array, Indices
from procmpc.sensitivity._condensing import stages
from procmpc.sensitivity._derivatives import Derivatives
from procmpc.sensitivity._limits import Limits
from procmpc.sensitivity._newton import Iterate, NotAMinimum, newton, sides_of, walk
from procmpc.sensitivity._pivoting import Breakdown

_IPOPT = threading.Lock()  # A CasADi solver keeps the statistics of its last call only.
# MUMPS's own ordering and scaling take three times as long on a large collocation problem.
_LARGE = {
    "ipopt.mumps_pivot_order": 5,
    "ipopt.mumps_permuting_scaling": 0,
    "ipopt.mumps_scaling": 0,
}


class Failure(Exception):  # noqa: N818
    """IPOPT failed. The caller turns this into a `SolveError` in the user's names."""

    def __init__(self, status: str, p: Array, guess: Array, last: Array) -> None:
        super().__init__(status)
        self.status, self.p, self.guess, self.last = status, p, guess, last
        self.infeasible = status in ("Infeasible_Problem_Detected", "Restoration_Failed")


class Solver:
    """An NLP with its two solvers. It keeps no solution, so a failure leaves no trace.

    Parameters
    ----------
    ipopt : casadi.Function
        An ``nlpsol`` instance.
    lower, upper : ndarray
        Bounds on the variables, then on the constraints. They may be replaced between solves.
    options : dict
        The options that `ipopt` was made with.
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
        dependent: Indices | None = None,
        also: Any = (),
    ) -> None:
        self._options, self._rebuilt = dict(options), dict[int, Any]()
        self._dependent, self._also = dependent, np.array(also, dtype=np.intp)
        self.ipopt, self.bounds = ipopt, (lower, upper)
        self.derivatives = Derivatives(ipopt)
        self._limits: Limits | None = None

    def cold(self, x: Array) -> Iterate:
        """Return a guess with no multipliers and no active set."""
        return Iterate(x, np.zeros(self.derivatives.m))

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
            If IPOPT fails.
        """
        if guess.sides is None and self.derivatives.elements:  # IPOPT is dear enough to try anyway.
            x, (lower, upper) = guess.x, self.bounds
            sides = 1.0 * (x >= upper[: len(x)]) - (x <= lower[: len(x)])
            guess = replace(guess, sides=np.concatenate([sides, np.zeros(len(guess.lam))]))
        jumps = guess.jumps
        solution = None if only_ipopt else self._by_newton(p, guess, factorise)
        if solution is None:
            if jumps and jumps[0] and not only_ipopt:
                solution = self._by_newton(p, jumps[0], factorise)
            solution = solution or self._by_ipopt(p, guess, only_ipopt, factorise)
            jumps = jumps and (Iterate(solution.x, solution.lam, solution.sides), *jumps[1:])
        return replace(solution, jumps=jumps) if jumps else solution

    def _by_newton(self, p: Array, guess: Iterate, factorise: bool) -> Iterate | None:
        if guess.sides is not None:
            with contextlib.suppress(Breakdown):
                limits = self._limits_at(guess, p)
                return newton(self.derivatives, limits, p, guess, factorise=factorise)
            if self.derivatives.elements and guess.kkt:
                with contextlib.suppress(Breakdown):
                    return walk(self._limits_at(guess, p), p, guess.kkt)
        return None

    def _by_ipopt(self, p: Array, guess: Iterate, only_ipopt: bool, factorise: bool) -> Iterate:
        out, status = self._interior_point(p, guess)
        if only_ipopt and not factorise:
            return replace(self._inside(out[0], out[3]), status=status)
        solution = self.polished(p, *out)
        if isinstance(solution.defect, NotAMinimum):
            # IPOPT stays on a saddle if the problem and its guess are symmetric about it.
            nudge = 0.01 * np.random.default_rng(0).standard_normal(len(solution.x))
            with contextlib.suppress(Failure):
                out, _ = self._interior_point(
                    p, self.cold(solution.x + nudge * (1 + np.abs(solution.x)))
                )
                other = self.polished(p, *out)
                if other.defect is None:
                    return other
            status = "solved: not certified as a minimum"
        return replace(solution, status=status)

    def _inside(self, x: Array, lam: Array) -> Iterate:
        # IPOPT relaxes each bound by 1e-8.
        return Iterate(np.clip(x, *(side[: len(x)] for side in self.bounds)), lam)

    def polished(self, p: Array, x: Array, g: Array, lam_x: Array, lam: Array) -> Iterate:
        """Return an interior-point solution made exact, or else with the reason why it is not."""
        solution = self._inside(x, lam)
        limits = self._limits_at(solution, p)
        active = limits.guess_active(np.concatenate([x, g]), np.concatenate([lam_x, lam]))
        try:
            return newton(
                self.derivatives, limits, p, replace(solution, sides=sides_of(limits, active))
            )
        except Breakdown as defect:
            return replace(solution, defect=defect.with_traceback(None))

    def _limits_at(self, near: Iterate, p: Array) -> Limits:
        limits, bounds, derivatives = self._limits, self.bounds, self.derivatives
        if limits is None or limits.given[0] is not bounds[0] or limits.given[1] is not bounds[1]:
            copies = derivatives.copies(derivatives.at(near.x, near.lam, p))
            limits = Limits(*bounds, derivatives.unused, copies)
            if self._dependent is not None:
                others = np.setdiff1d(np.flatnonzero(limits.equal[derivatives.n :]), self._also)
                equalities = derivatives.n + np.append(self._also, others)
                used = ~derivatives.unused
                limits.stages = stages(derivatives.kkt, used, self._dependent, equalities)
            self._limits = limits
        return limits

    def _ipopt_for(self, p: Array, guess: Iterate) -> Any:
        """Return IPOPT, with a tiny cost scaled up. Left as it is, any point would do for it."""
        point = self.derivatives.at(guess.x, guess.lam, p)
        size = np.abs(np.concatenate([point.residual[: len(guess.x)], point.hessian])).max()
        tiny = 1e-100 < size < 1e-4 and "ipopt.obj_scaling_factor" not in self._options
        power, elements = 2 * round(-np.log10(size) / 2) if tiny else 0, self.derivatives.elements
        if not (power or elements):
            return self.ipopt
        if power not in self._rebuilt:
            nlp, options = (
                self.ipopt.oracle(),
                {"ipopt.obj_scaling_factor": 10.0**power} | self._options,
            )
            if elements:
                nlp, own = elements.for_ipopt()
                options = _LARGE | options | own
            self._rebuilt[power] = ca.nlpsol("rebuilt", "ipopt", nlp, options)
        return self._rebuilt[power]

    def _interior_point(self, p: Array, guess: Iterate) -> tuple[list[Array], str]:
        (lower, upper), n = self.bounds, self.derivatives.n
        bounds = {"lbx": lower[:n], "ubx": upper[:n], "lbg": lower[n:], "ubg": upper[n:]}
        # Left free, do-mpc's unused variables make IPOPT's matrix singular. The damping that it
        # then adds stops it short of the minimum when a state is large.
        unused, held = self.derivatives.unused, np.clip(guess.x, lower[:n], upper[:n])
        bounds |= {side: np.where(unused, held, bounds[side]) for side in ("lbx", "ubx")}
        with _IPOPT:
            ipopt = self._ipopt_for(p, guess)
            try:
                out = ipopt(x0=guess.x, lam_g0=guess.lam, p=p, **bounds)
            except RuntimeError as error:
                status = str(error).strip().splitlines()[-1]
                raise Failure(status, p, guess.x, guess.x) from error
            stats = ipopt.stats()
        vectors = [out[key].full().ravel() for key in ("x", "g", "lam_x", "lam_g")]
        status = stats["return_status"]
        if not stats["success"] or not np.isfinite(vectors[0]).all():
            raise Failure(status, p, guess.x, vectors[0])
        status = "solved" if status == "Solve_Succeeded" else f"solved: {status}"
        return vectors, status
