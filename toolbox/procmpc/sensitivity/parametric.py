"""Solve any CasADi NLP, and update its solution when the parameters change."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from procmpc import _checks
from procmpc._checks import Array
from procmpc._compiled import QUIET_IPOPT
from procmpc._portable import Portable
from procmpc._records import Record
from procmpc._settings import Guarded, guarded
from procmpc.sensitivity._diagnosis import Diagnosis
from procmpc.sensitivity._newton import Iterate
from procmpc.sensitivity._pivoting import Breakdown
from procmpc.sensitivity._policy import Policy
from procmpc.sensitivity._predictor import Changes, Predictor
from procmpc.sensitivity._solver import Failure, Solver
from procmpc.sensitivity.report import Report, _report

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Record):
    """A solution of a `ParametricNLP`, or a first-order estimate of one.

    Attributes
    ----------
    p, x : ndarray
        The parameters and the variables.
    cost : float
        The objective at `x`.
    lam_x, lam_g : ndarray
        The multipliers of the bounds and the constraints. As in CasADi, they are positive at an
        upper bound and negative at a lower one.
    x_names, g_names : tuple of str
        The names of the variables and of the constraints.
    status : str
        ``"solved"``, ``"updated"`` or ``"re-solved"``.
    report : Report or None
        For an update, what changed and whether it could be trusted.
    """

    p: Array
    x: Array
    cost: float
    lam_x: Array
    lam_g: Array
    x_names: tuple[str, ...]
    g_names: tuple[str, ...]
    status: str
    report: Report | None = None

    def to_pandas(self) -> pd.DataFrame:
        """Return the variables' values, and the multipliers of their bounds and the constraints."""
        import pandas as pd

        columns = {
            "value": np.append(self.x, np.full(len(self.lam_g), np.nan)),
            "multiplier": np.append(self.lam_x, self.lam_g),
        }
        return pd.DataFrame(columns, index=self.x_names + self.g_names)

    def __repr__(self) -> str:
        """Give the cost and the leading variables."""
        return f"Solution({self.status}; cost {self.cost:.5g}, x={self._short(self.x)})"


@guarded("For another value, call ParametricNLP(nlp, {name}=...).")
class ParametricNLP(Guarded, Portable):
    """Minimise ``f(x, p)`` over x, with ``lbx ≤ x ≤ ubx`` and ``lbg ≤ g(x, p) ≤ ubg``.

    Parameters
    ----------
    nlp : dict
        CasADi's description, in SX or MX: ``"x"``, ``"p"``, ``"f"`` and optionally ``"g"``.
    lbx, ubx, lbg, ubg : array_like, optional
        The bounds. Scalars broadcast, and None means no bound.
    x_names, g_names : sequence of str, optional
        Names for reports and errors.
    active_set, on_untrusted, tolerance
        As for `AdvancedStepMPC`, with `tolerance` applying to all of x, in its own units.
    solver_options : dict, optional
        Options for CasADi's IPOPT interface.

    Examples
    --------
    >>> import casadi as ca, procmpc as pm
    >>> x, p = ca.SX.sym("x"), ca.SX.sym("p")
    >>> nlp = pm.ParametricNLP({"x": x, "p": p, "f": (x - p) ** 2}, ubx=1)
    >>> nlp.prepare(0.5).x, nlp.update(3.0).x
    (array([0.5]), array([1.]))
    """

    def __init__(
        self,
        nlp: Mapping[str, Any],
        *,
        lbx: ArrayLike | None = None,
        ubx: ArrayLike | None = None,
        lbg: ArrayLike | None = None,
        ubg: ArrayLike | None = None,
        x_names: Sequence[str] | None = None,
        g_names: Sequence[str] | None = None,
        active_set: str = "follow",
        on_untrusted: str = "resolve",
        tolerance: float | None = None,
        solver_options: Mapping[str, Any] | None = None,
    ) -> None:
        self._policy = Policy(active_set, on_untrusted, tolerance, relative=False)
        nlp = _checks.mapping(nlp, "nlp")
        for key in nlp:
            _checks.known(key, ("x", "p", "f", "g"), "nlp")
        if missing := [key for key in "xpf" if key not in nlp]:
            raise ValueError(f"nlp needs an entry for {' and '.join(missing)}.")
        options = QUIET_IPOPT | _checks.mapping(solver_options, "solver_options")
        options.pop("detect_simple_bounds", None)  # It changes no answer, but would hide some rows.
        try:
            ipopt = ca.nlpsol("nlp", "ipopt", nlp, options)
        except (RuntimeError, NotImplementedError) as error:
            raise ValueError(f"CasADi cannot build a solver for this nlp: {error}") from error
        self._x = _names("x", x_names, ipopt.numel_in("x0"))
        self._p = _names("p", None, ipopt.numel_in("p"))
        self._g = g = _names("g", g_names, ipopt.numel_in("lbg"))
        if g and lbg is None and ubg is None:
            raise ValueError("nlp has constraints g but no lbg or ubg to bound them.")
        if not g and any(side is not None and np.size(side) for side in (lbg, ubg)):
            raise ValueError("lbg and ubg bound the constraints g, and nlp has none.")
        sides = _checks.limits(lbx, ubx, self._x, "bounds"), _checks.limits(lbg, ubg, g, "bounds")
        lower, upper = map(np.concatenate, zip(*sides, strict=True))
        self._solver = Solver(ipopt, lower, upper, options)
        names = self._x + g
        self._diagnosis = Diagnosis(
            self._solver, names, np.ones(len(names)), np.zeros(len(names), dtype=bool)
        )
        self._prepared: tuple[Array, Predictor] | None = None

    def __repr__(self) -> str:
        """Give the sizes."""
        sizes = f"{len(self._x)} variables, {len(self._g)} constraints, {len(self._p)} parameters"
        return f"ParametricNLP({sizes})"

    def solve(self, p: ArrayLike, *, guess: ArrayLike | None = None) -> Solution:
        """Return a local minimum, and leave what was prepared as it is.

        Parameters
        ----------
        p : array_like
            The parameters.
        guess : array_like, optional
            Where to start. The default is the prepared solution, or else zero.

        Returns
        -------
        Solution

        Raises
        ------
        SolveError
            If the solve fails.
        """
        values = _checks.vector(p, self._p, "p", broadcast=True)
        solution = self._solve(values, guess)
        return self._solution(values, solution, solution.status)

    def prepare(self, p: ArrayLike, *, guess: ArrayLike | None = None) -> Solution:
        """Do as `solve` does, and hold the factorised KKT matrix for `update` and `jacobian`."""
        values = _checks.vector(p, self._p, "p", broadcast=True)
        solution = self._solve(values, guess)
        predictor = Predictor(solution, np.arange(len(self._p)), np.arange(len(self._x)))
        self._prepared = values, predictor
        return self._solution(values, solution, solution.status)

    @property
    def jacobian(self) -> Array:
        """The derivative dx/dp of the prepared solution, with its active set held."""
        return self._policy.gain(self._held[1]).copy()

    @property
    def _held(self) -> tuple[Array, Predictor]:
        if self._prepared is None:
            raise RuntimeError("Nothing is prepared: call prepare(p) first.")
        return self._prepared

    def update(self, p: ArrayLike) -> Solution:
        """Estimate the solution at other parameters, with an error of second order in the change.

        Raises
        ------
        SolveError
            If the update cannot be trusted, and a re-solve is not allowed or fails.
        """
        values = _checks.vector(p, self._p, "p", broadcast=True)
        prepared, predictor = self._held
        changes: Changes = {}
        try:
            changes = self._policy.update(predictor, values - prepared, lambda: values)[1]
        except Breakdown as defect:
            reason = str(defect)
            self._policy.allow_resolve(reason)
            report = _report(predictor, self._diagnosis, changes, reason)
            return self._solution(values, self._solve(values, None), "re-solved", report)
        updated = predictor.whole(values - prepared, changes)
        lam_x = predictor.bound_multipliers(values - prepared, updated)
        report = _report(predictor, self._diagnosis, changes, None)
        return self._solution(values, updated, "updated", report, lam_x)

    def _solve(self, p: Array, guess: ArrayLike | None) -> Iterate:
        if guess is None and self._prepared is not None:
            start = self._prepared[1].solution
        else:
            x = _checks.vector(0.0 if guess is None else guess, self._x, "guess", broadcast=True)
            start = self._solver.cold(x)
        try:
            return self._solver.solve(p, start)
        except Failure as failure:
            raise self._diagnosis.error(failure) from None

    def _solution(
        self,
        p: Array,
        at: Iterate,
        status: str,
        report: Report | None = None,
        lam_x: Array | None = None,
    ) -> Solution:
        derivatives, n = self._solver.derivatives, len(self._x)
        x = (
            np.clip(at.x, *(side[:n] for side in self._solver.bounds))
            if self._policy.follow
            else at.x
        )
        point = derivatives.at(x, at.lam, p)
        lam_x = -derivatives.equations(point)[:n] if lam_x is None else lam_x
        assert at.scaled is not None
        lam_x[np.abs(lam_x * at.scaled.per_equation[:n]) < 1e-11] = 0.0  # Scaled, it is rounding.
        cost = float(point.cost)
        return Solution(
            p=p,
            x=x.copy(),
            cost=cost,
            lam_x=lam_x,
            lam_g=at.lam.copy(),
            x_names=self._x,
            g_names=self._g,
            status=status,
            report=report,
        )


def _names(symbol: str, given: Sequence[str] | None, size: int) -> tuple[str, ...]:
    if given is not None and len(given) != size:
        raise ValueError(f"{symbol}_names has {len(given)} names for {size} entries.")
    return tuple(f"{symbol}[{i}]" for i in range(size)) if given is None else tuple(given)
