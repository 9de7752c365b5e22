"""Name the cause of a failed solve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from procmpc._checks import Array, Mask
from procmpc._compiled import QUIET_IPOPT
from procmpc._kinks import kink_advice
from procmpc.errors import SolveError
from procmpc.sensitivity._scaled import Scaled
from procmpc.sensitivity._solver import ACCEPTED, Failure, Solver

_LARGEST_ELASTIC = 20_000  # Beyond this, building a second solver would keep the user waiting.


@dataclass
class Diagnosis:
    """Turns a solver's failure into a message in the user's names.

    Parameters
    ----------
    solver : Solver
        The NLP.
    labels : sequence
        For each entry of ``(x, g)``, its name or its `Label`.
    scale : ndarray
        What each entry must be multiplied by to be in the user's units.
    firm : ndarray of bool
        The entries whose bounds nothing can move, such as those of the inputs.
    also : str
        A further remedy for an infeasible problem.
    wished : ndarray of bool
        The equalities that are demands and not laws of the model, so that they may take the blame.
    """

    solver: Solver
    labels: Sequence[Any]
    scale: Array
    firm: Mask
    also: str = ""
    wished: Mask | bool = False

    @property
    def _laws(self) -> Mask:
        return np.equal(*self.solver.bounds) & np.logical_not(self.wished)

    def name(self, index: int) -> str:
        """Return the name of an entry."""
        return str(self.labels[index])

    def bound_name(self, index: int, sign: float) -> str:
        """Return the name of one side of an entry's bounds."""
        return f"the {'upper' if sign > 0 else 'lower'} bound on {self.name(index)}"

    def error(self, failure: Failure, time: float | None = None) -> SolveError:
        """Return the exception to raise."""
        culprit, cause = self._not_finite(failure) or self._violation(failure)
        if not (failure.infeasible and cause.endswith(self._widen)):
            cause += self._kinks(failure)
        when = "" if time is None else f" at t = {time:g}"
        message = f"The solve failed{when} with status {failure.status}. {cause}"
        return SolveError(message, failure.status, time, culprit)

    @property
    def _widen(self) -> str:
        return f"Widen or soften that constraint{self.also}."

    def _kinks(self, failure: Failure) -> str:
        derivatives = self.solver.derivatives
        if derivatives.elements or derivatives.n > _LARGEST_ELASTIC:
            return ""
        scale = self.scale[: derivatives.n]
        sizes = self.solver.scaled_for(failure.p, failure.guess).typical
        return kink_advice(
            lambda x: ca.vertcat(*derivatives.oracle(x / scale, ca.SX(ca.DM(failure.p)))),
            [getattr(label, "text", label) for label in self.labels[: derivatives.n]],
            scale * (failure.last if np.isfinite(failure.last).all() else failure.guess),
            scale * sizes,
        )

    def _not_finite(self, failure: Failure) -> tuple[str, str] | None:
        derivatives = self.solver.derivatives
        n, lower, upper = derivatives.n, *self.solver.bounds
        for x in (failure.last, failure.guess):
            if not np.isfinite(x).all():
                continue
            point = derivatives.at(
                np.clip(x, lower[:n], upper[:n]), np.ones(derivatives.m), failure.p
            )
            rows = np.flatnonzero(~np.isfinite(point.residual[n:]))
            slopes = derivatives.j_rows[~np.isfinite(point.jacobian)]
            if len(rows):
                culprit, what = self.name(n + rows[0]), "value"
            elif not np.isfinite(point.cost):
                culprit, what = "the cost", "value"
            elif failure.status != "Invalid_Number_Detected" or point.finite:
                continue
            else:
                culprit = self.name(n + slopes.min()) if len(slopes) else "the cost or the model"
                what = "derivative"
            return culprit, (
                f"The {what} of {culprit} is not finite. Look for a division by zero, or a root or "
                "logarithm of a number that is not positive; bounds or another guess can avoid it."
            )
        return None

    def _violation(self, failure: Failure) -> tuple[str | None, str]:
        derivatives = self.solver.scaled_for(failure.p, failure.guess)
        lower, upper = self.solver.limits(derivatives, failure.p).given
        x = failure.last if np.isfinite(failure.last).all() else failure.guess
        x = x / derivatives.variables
        x = self._least_violation(derivatives, x, failure.p) if failure.infeasible else x
        g = derivatives.at(x, np.zeros(derivatives.m), failure.p).residual[derivatives.n :]
        values = np.concatenate([x, g])
        excess = np.nan_to_num(np.maximum(lower - values, values - upper))
        # Of several copies of one variable, name the last, which is the one at the sample.
        worst = int(np.flatnonzero(excess >= excess.max() - 1e-6 * abs(excess.max()))[-1])
        equality = lower[worst] == upper[worst]
        remedy = "Check the initial guess, and that the cost is bounded below."
        if excess[worst] < ACCEPTED:
            return None, f"The constraints can be met, but no minimum was found. {remedy}"
        if failure.infeasible and self._laws[worst]:
            remedy = (
                "The equations could not be solved: try another guess, or a finer discretisation."
            )
        elif failure.infeasible:
            remedy = self._widen
        side = values[worst] - upper[worst]
        culprit = self.name(worst) if equality else self.bound_name(worst, side)
        amount = excess[worst] * abs(self.scale[worst]) * derivatives.units[worst]
        return culprit, f"The worst violation is {amount:.3g}, in {culprit}. {remedy}"

    def _least_violation(self, scaled: Scaled, last: Array, p: Array) -> Array:
        """Obey the model and the firm bounds, and break the others as little as possible.

        IPOPT itself never leaves a bound. It breaks the model's equations instead, so its last
        point would blame an equation for what a bound has caused.
        """
        n, (lower, upper) = scaled.n, self.solver.limits(scaled, p).given
        if n > _LARGEST_ELASTIC:
            return last
        give = np.where(self.firm | self._laws, 0.0, np.inf)
        give[np.isinf(lower) & np.isinf(upper)] = 0.0
        out = self._elastic(
            x0=np.concatenate([last, np.zeros(len(give))]),
            p=np.concatenate([p, last, scaled.units]),
            lbx=np.concatenate([np.full(n, -np.inf), -give]),
            ubx=np.concatenate([np.full(n, np.inf), give]),
            lbg=lower,
            ubg=upper,
        )
        return out["x"].full().ravel()[:n] if self._elastic.stats()["success"] else last

    @cached_property
    def _elastic(self) -> Any:
        derivatives = self.solver.derivatives
        oracle, n = derivatives.oracle, derivatives.n
        # The variables and the excesses are scaled, so their weights have no unit.
        symbol = ca.SX.sym if oracle.is_a("SXFunction") else ca.MX.sym
        x, p, near = symbol("x", n), symbol("p", derivatives.n_p), symbol("near", n)
        excess, sizes = (symbol(name, n + derivatives.m) for name in ("excess", "sizes"))
        problem = {
            "x": ca.vertcat(x, excess),
            "p": ca.vertcat(p, near, sizes),
            "f": ca.sumsqr(excess) + 1e-9 * ca.sumsqr(x - near),
            "g": ca.vertcat(x, oracle(x * sizes[:n], p)[1] / sizes[n:, 0]) - excess,
        }
        return ca.nlpsol("elastic", "ipopt", problem, {**QUIET_IPOPT, "ipopt.max_iter": 200})
