"""Advanced-step MHE: solve for the expected measurement, and correct when the real one comes."""

from __future__ import annotations

import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from procmpc import _dompc
from procmpc._checks import Array, Mask
from procmpc._dompc.estimator import is_estimator
from procmpc._settings import DO_MPC, guarded
from procmpc.estimation._estimator import REMEDIES, Estimator
from procmpc.estimation._foreign import ForeignWindow
from procmpc.estimation._problem import Forecast, WindowProblem
from procmpc.estimation._window import Window
from procmpc.estimation.mhe import MHE
from procmpc.sensitivity._background import Background, Prepared
from procmpc.sensitivity._newton import Iterate
from procmpc.sensitivity._pivoting import Breakdown
from procmpc.sensitivity._policy import Policy
from procmpc.sensitivity._predictor import Changes, Predictor
from procmpc.sensitivity._solver import Failure
from procmpc.sensitivity.report import Report, _report


@dataclass(slots=True)
class _Prepared(Prepared):
    forecast: Forecast | None = None
    known: Any = None
    direct: bool = True


@dataclass(slots=True)
class _Answer:
    """The last on-line step: a change of parameters, or else a full solve."""

    y: Array
    late: bool = False
    prepared: _Prepared | None = None
    delta: Array | None = None
    changes: Changes = field(default_factory=dict)
    reason: str | None = None
    resolved: tuple[Forecast, Array, Iterate] | None = None


@guarded(
    "For another value, call AdvancedStepMHE(MHE(model, ...), ...).",
    kept=["dt"],
    also=[*DO_MPC, *inspect.signature(MHE).parameters],
    remedies=REMEDIES,
)
class AdvancedStepMHE(Estimator):
    """Advanced-step estimation around any MHE.

    `prepare` solves the problem for the measurement that the model expects at the next sample, and
    holds the factorised KKT matrix. `update` corrects that solution for the real measurement, with
    an error of second order in the difference. For a linear model there is no error.

    It keeps its own window and clock, and leaves the wrapped estimator as it is.

    Parameters
    ----------
    estimator : MHE or do_mpc.estimator.MHE
        A do-mpc estimator is taken over as it stands, and afresh whenever its start or its guess is
        assigned. Its inputs are among its measurements or its unknowns, so `u` only improves the
        forecast; and it can have no missing measurement. Its ``y_fun`` may be called more than once
        a sample.
    active_set, on_untrusted, tolerance, background, wait
        As for `AdvancedStepMPC`. The `tolerance` applies to each estimate as a share of its typical
        size, and to the residuals in standard deviations.

    Attributes
    ----------
    status : str
        ``"updated"``, ``"re-solved"``, ``"solved"`` at the first sample, or the cause of a failure.

    Examples
    --------
    >>> import procmpc as pm
    >>> noise = {"process_covariance": 1, "measurement_covariance": 1}
    >>> fast = pm.AdvancedStepMHE(pm.MHE(pm.plants.drone(), dt=1, horizon=5, x0=0, **noise))
    >>> fast.prepare(0)
    >>> fast.update([4, 1]).ravel().round(6)
    array([2. , 0.5])
    """

    def __init__(
        self,
        estimator: Any,
        *,
        active_set: str = "follow",
        on_untrusted: str = "resolve",
        tolerance: float | None = None,
        background: bool = False,
        wait: float | None = None,
    ) -> None:
        self._policy = Policy(active_set, on_untrusted, tolerance)
        self._background = Background[_Prepared](background, wait)
        self._own = isinstance(estimator, MHE)
        if self._own:
            self._problem: WindowProblem = estimator._problem
            self._filter = estimator._filter
        elif is_estimator(estimator):
            self._problem = ForeignWindow(estimator)
            self._assigned = _dompc.Assignments(estimator, "x0", "p_est0", "t0", "opt_x_num")
        else:
            raise TypeError(
                f"estimator must be an MHE or a do-mpc MHE, not {type(estimator).__name__}."
            )
        problem = self._problem
        self._names, self._unknowns, self.dt = problem.names, problem.unknowns, problem.dt
        problem.solver.derivatives.by_parameters(problem.columns)
        self.reset()

    def change(self, *, parameters: Mapping[str, Any]) -> None:
        """Replace some of the known parameters, here and in the wrapped estimator."""
        if not self._own:
            raise TypeError("A do-mpc estimator reads its parameters from its p_fun and tvp_fun.")
        super().change(parameters=parameters)

    @property
    def time(self) -> float:
        """The time of the sample in hand. It goes on from a do-mpc estimator's own."""
        return super().time if self._own else self._memory.time

    def _restart(self, x0: Any) -> tuple[Array, Array]:
        self._background.discard()
        self._last: _Answer | None = None
        if not self._own:
            self._assigned.take()
        self._memory, prior = self._problem.start(x0)
        return prior, self._problem.u0

    def _open(self, u: Any) -> None:
        if not self._own and self._assigned.take():
            self.reset()
        super()._open(u)

    def _input(self, u: Any) -> Any:
        return None if u is None and not self._own else super()._input(u)

    def prepare(self, u: ArrayLike | None = None) -> None:
        """Solve for the measurement that is expected, and factorise.

        If `update` has answered since the last call, this one goes on to the next sample.
        Otherwise it prepares the same sample again. A failure is left for `update` to deal with.

        Parameters
        ----------
        u : array_like or dict
            The input that acts until that measurement.
        """
        self._open(self._input(u))
        self._launch(here=False)

    def _launch(self, *, here: bool, y: Array | None = None) -> None:
        problem, memory, u = self._problem, self._memory, self._u
        problem.refresh()
        known, direct = problem.known(memory), problem.is_direct(memory)
        prepared = _Prepared(np.zeros(0), np.zeros(0), known=known, direct=direct)

        def solve() -> Predictor:
            prepared.forecast = forecast = problem.forecast(memory, u, known)
            prepared.p = p = problem.parameters(memory, forecast, u, known, y)
            prepared.expected = p[problem.columns]
            solution = problem.solve(p, memory.guess, forecast.level)
            return Predictor(solution, problem.columns, problem.rows)

        self._background.launch(prepared, solve, here=here)

    @property
    def ready(self) -> bool:
        """Whether `update` can answer without waiting for the background solve."""
        return self._background.ready

    def update(self, y: ArrayLike) -> Array:
        """Return the state for the measurements. It may be called again with others.

        Parameters
        ----------
        y : array_like or dict
            The measurements. One that is NaN, or is left out of a dict, is missing.

        Returns
        -------
        ndarray, shape (n_x, 1)

        Raises
        ------
        SolveError
            If the worker is later than `wait` allows, or if the update cannot be trusted and a
            re-solve is not allowed or fails.
        """
        self._answer(self._reading(y), quick=True)
        return self._s[: len(self._names.x.names), None].copy()

    def make_step(self, y: ArrayLike, u: ArrayLike | None = None) -> Array:
        """Update for the measurements, and for an input or parameters that have changed.

        The next input is not known yet, so this cannot prepare the next sample. Call `prepare` once
        it is; otherwise the next call prepares first, with the same result and no gain in speed.
        The first call has nothing to update, so it solves at `y`.
        """
        return super().make_step(y, u)

    def _estimate(self, y: Array, quick: bool) -> tuple[Array, Array]:
        background = self._background
        missing = np.isnan(y) if math.isnan(sum(y.tolist())) else None
        if missing is not None and not self._own:
            name = self._names.y.names[missing.argmax()]
            raise ValueError(f"{name} is missing, which a do-mpc MHE cannot allow for. Use pm.MHE.")
        self._last = answer = _Answer(y)
        if background.empty and not quick and not self._count:
            answer.reason = "the first sample had nothing to update"
            values, self.status = self._solve(answer), "solved"
        else:
            if background.empty and not quick:
                self._launch(here=True)
            try:
                values, self.status = self._update(answer, missing, quick), "updated"
            except Breakdown as defect:
                answer.reason = str(defect)
                self._policy.allow_resolve(answer.reason, self.time)
                values, self.status = self._solve(answer), "re-solved"
        s, residual = self._problem.read(values)
        return s, residual if missing is None else np.where(missing, np.nan, residual)

    def _update(self, answer: _Answer, missing: Mask | None, quick: bool) -> Array:
        problem, prepared = self._problem, self._background.outcome
        if prepared is None:
            answer.late, answer.reason = not self.ready, "the background solve is late"
            prepared, answer.reason = self._background.collect(self.time), None
        answer.prepared, predictor = prepared, prepared.solved()
        if quick and prepared.direct:
            delta = answer.y / problem.y_scale - prepared.expected
        else:
            delta = self._change(prepared, answer.y)
        if missing is not None:
            assert isinstance(problem, Window)
            if len(delta) > len(missing):
                raise Breakdown("a measurement is missing, and other parameters have changed")
            delta = problem.fill(predictor, delta, missing)
        answer.delta = delta
        values, answer.changes = self._policy.update(predictor, delta, self._updated_parameters)
        if missing is not None and answer.changes:
            raise Breakdown("a measurement is missing, and the active set changes")
        return values if problem.limits is None else values.clip(*problem.limits)

    def _change(self, prepared: _Prepared, y: Array) -> Array:
        """Return the change in all the parameters, or in the measurement if that alone is new."""
        problem, memory, forecast = self._problem, self._memory, prepared.forecast
        assert forecast is not None
        y = np.where(np.isnan(y), prepared.expected * problem.y_scale, y)
        change = (
            problem.parameters(memory, forecast, self._u, problem.known(memory), y) - prepared.p
        )
        return change if np.delete(change, problem.columns).any() else change[problem.columns]

    def _updated_parameters(self) -> Array:
        answer = self._last
        assert answer is not None
        assert answer.prepared is not None
        assert answer.delta is not None
        p, columns = answer.prepared.p.copy(), self._problem.columns
        p[columns if len(answer.delta) == len(columns) else slice(None)] += answer.delta
        return p

    def _solve(self, answer: _Answer) -> Array:
        problem, memory = self._problem, self._memory
        predictor = answer.prepared.predictor if answer.prepared else None
        problem.refresh()
        known = problem.known(memory)
        forecast = problem.forecast(memory, self._u, known)
        p = problem.parameters(memory, forecast, self._u, known, answer.y)
        try:
            guess = predictor.solution if predictor else memory.guess
            solution = problem.solve(p, guess, forecast.level, factorise=False)
        except Failure as failure:
            raise problem.diagnosis.error(failure) from None
        answer.resolved = forecast, p, solution
        return solution.x[problem.rows]

    def _coast(self) -> None:
        if not self._answered:  # A late worker is not waited for a second time.
            self._background.discard()
        super()._coast()

    def _keep(self) -> None:
        answer = self._last
        assert answer is not None
        if answer.resolved is not None:
            forecast, p, solution = answer.resolved
        else:
            prepared = answer.prepared
            assert prepared is not None
            assert prepared.forecast is not None
            assert answer.delta is not None
            forecast, p = prepared.forecast, self._updated_parameters()
            solution = prepared.solved().whole(answer.delta, answer.changes)
        self._memory = self._problem.keep(self._memory, forecast, p, answer.y, solution)
        self._background.discard()

    @property
    def report(self) -> Report:
        """What the last update changed, and whether it could be trusted."""
        self._catch_up()
        answer = self._last
        if answer is None:
            raise RuntimeError("There is no report: call update or make_step first.")
        predictor = answer.prepared.predictor if answer.prepared else None
        names = self._problem.diagnosis
        return _report(predictor, names, answer.changes, answer.reason, late=answer.late)

    @property
    def gain(self) -> Array:
        """The derivative of the estimate by the measurements, at the prepared solution.

        It has a row for each state and estimated parameter, and the model's own units. For a linear
        model without bounds it is the Kalman gain.
        """
        problem, n = self._problem, len(self._unknowns)
        gain = self._policy.gain(self._background.predictor(self.time))
        return problem.units[:n, None] * gain[:n] / problem.y_scale
