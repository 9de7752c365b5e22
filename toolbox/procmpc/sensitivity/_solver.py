"""Solve an NLP from a nearby solution by Newton's method, and otherwise by IPOPT."""

from __future__ import annotations

import threading
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from procmpc._checks import Array, Mask
from procmpc.sensitivity._derivatives import Derivatives
from procmpc.sensitivity._kkt import KKT
from procmpc.sensitivity._limits import Limits
from procmpc.sensitivity._pivoting import Breakdown

_NEWTON_STEPS = 12
_CONVERGED = 1e-6  # The error left after a Newton step of this size is about its square.
_IPOPT = threading.Lock()  # A CasADi solver keeps the statistics of its last call only.


class Failure(Exception):  # noqa: N818
    """IPOPT failed. The caller turns this into a `SolveError` in the user's names."""

    def __init__(self, status: str, p: Array, guess: Array, last: Array) -> None:
        super().__init__(status)
        self.status, self.p, self.guess, self.last = status, p, guess, last
        self.infeasible = status in ("Infeasible_Problem_Detected", "Restoration_Failed")


@dataclass(frozen=True)
class Iterate:
    """A solution, or a guess at one.

    Attributes
    ----------
    x, lam : ndarray
        The variables and the constraint multipliers.
    sides : ndarray or None
        For each entry of ``(x, g)``, -1 at its lower bound, 1 at its upper bound and otherwise 0.
        None where no active set is known, which rules out Newton's method.
    kkt : KKT or None
        The factorisation at the solution.
    defect : Breakdown or None
        Why there is no factorisation.
    """

    x: Array
    lam: Array
    sides: Array | None = None
    kkt: KKT | None = None
    defect: Breakdown | None = None
    status: str = "solved"
    method: str = "guess"
    iterations: int = 0


def sides_of(limits: Limits, active: Mask) -> Array:
    """Return an active set in the form of `Iterate.sides`."""
    sides = np.zeros(len(limits.equal))
    sides[limits.index[active]] = limits.sign[active]
    return sides


class Solver:
    """An NLP with its two solvers. It keeps no solution, so a failure leaves no trace.

    Parameters
    ----------
    ipopt : casadi.Function
        An ``nlpsol`` instance.
    lower, upper : ndarray
        Bounds on the variables, then on the constraints. They may be replaced between solves.
    """

    def __init__(self, ipopt: Any, lower: Array, upper: Array) -> None:
        self.ipopt, self.bounds = ipopt, (lower, upper)
        self.derivatives = Derivatives(ipopt)
        self._limits: Limits | None = None

    def cold(self, x: Array) -> Iterate:
        """Return a guess with no multipliers and no active set."""
        return Iterate(x, np.zeros(self.derivatives.m))

    def solve(
        self, p: Array, guess: Iterate, *, newton: bool = True, polish: bool = True
    ) -> Iterate:
        """Return a local minimum.

        Parameters
        ----------
        p : ndarray
            The parameters.
        guess : Iterate
            Where to start.
        newton : bool
            Whether to try Newton's method before IPOPT.
        polish : bool
            Whether to finish IPOPT's interior point by Newton steps, which put it exactly on its
            active constraints and leave the factorisation there.

        Raises
        ------
        Failure
            If IPOPT fails.
        """
        if newton and guess.sides is not None:
            try:
                return self._newton(p, guess)
            except Breakdown:
                pass
        out, status, iterations = self._interior_point(p, guess)
        solution = self.polished(p, *out) if polish else self._inside(out[0], out[3])
        return replace(solution, status=status, method="ipopt", iterations=iterations)

    def _inside(self, x: Array, lam: Array) -> Iterate:
        # IPOPT relaxes each bound by 1e-8.
        return Iterate(np.clip(x, *(side[: len(x)] for side in self.bounds)), lam)

    def polished(self, p: Array, x: Array, g: Array, lam_x: Array, lam: Array) -> Iterate:
        """Return an interior-point solution made exact, or else with the reason why it is not."""
        solution = self._inside(x, lam)
        limits = self._limits_at(solution, p)
        active = limits.guess_active(np.concatenate([x, g]), np.concatenate([lam_x, lam]))
        try:
            return self._newton(p, replace(solution, sides=sides_of(limits, active)))
        except Breakdown as defect:
            return replace(solution, defect=defect.with_traceback(None))

    def _limits_at(self, near: Iterate, p: Array) -> Limits:
        limits, bounds, derivatives = self._limits, self.bounds, self.derivatives
        if limits is None or limits.given[0] is not bounds[0] or limits.given[1] is not bounds[1]:
            copies = derivatives.copies(derivatives.at(near.x, near.lam, p))
            limits = self._limits = Limits(*bounds, derivatives.unused, copies)
        return limits

    def _interior_point(self, p: Array, guess: Iterate) -> tuple[list[Array], str, int]:
        (lower, upper), n = self.bounds, self.derivatives.n
        bounds = {"lbx": lower[:n], "ubx": upper[:n], "lbg": lower[n:], "ubg": upper[n:]}
        with _IPOPT:
            try:
                out = self.ipopt(x0=guess.x, lam_g0=guess.lam, p=p, **bounds)
            except RuntimeError as error:
                status = str(error).strip().splitlines()[-1]
                raise Failure(status, p, guess.x, guess.x) from error
            stats = self.ipopt.stats()
        vectors = [out[key].full().ravel() for key in ("x", "g", "lam_x", "lam_g")]
        status = stats["return_status"]
        if not stats["success"] or not np.isfinite(vectors[0]).all():
            raise Failure(status, p, guess.x, vectors[0])
        status = "solved" if status == "Solve_Succeeded" else f"solved: {status}"
        return vectors, status, stats.get("iter_count", 0)

    def _newton(self, p: Array, guess: Iterate) -> Iterate:
        """Run sequential quadratic programming with full steps, and certify a strict minimum."""
        assert guess.sides is not None
        derivatives, limits = self.derivatives, self._limits_at(guess, p)
        x, lam, n = guess.x, guess.lam, derivatives.n
        active = guess.sides[limits.index] == limits.sign
        largest = np.inf
        for iteration in range(1, _NEWTON_STEPS + 1):
            point = derivatives.at(x, lam, p)
            if not point.finite:
                raise Breakdown("the derivatives are not finite at the solution")
            kkt = KKT(derivatives, limits, point, active)
            changes = kkt.changes(kkt.margins, kkt.margins, most=60 + n // 50)
            y = kkt.step + kkt.correction(changes) if changes else kkt.step
            size = (np.abs(y[:n]) / (1 + np.abs(x))).max()
            active = kkt.active
            if size <= _CONVERGED and max(changes.values(), default=0.0) <= 1e-9:
                drift = np.abs(y[n:] - lam).max(initial=0.0)
                if drift <= 10 * _CONVERGED * np.abs(lam).max(initial=kkt.force):
                    if not kkt.convex:
                        raise Breakdown("the second-order conditions do not hold")
                    x = np.clip(x + y[:n], limits.given[0][:n], limits.given[1][:n])
                    sides = sides_of(limits, active)
                    return Iterate(x, y[n:], sides, kkt, method="newton", iterations=iteration)
            if iteration > 2 and size > max(largest, _CONVERGED):
                break
            largest = size if iteration == 1 else max(size, largest / 2)
            x, lam = x + y[:n], y[n:]
            if changes:
                active = active.copy()
                active[list(changes)] ^= True
        raise Breakdown("Newton's method does not converge on the solution")
