"""Advanced-step MPC: solve between the samples, and correct when the measurement comes."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from procmpc import _checks, _dompc
from procmpc._checks import Array
from procmpc._dompc import flat
from procmpc.control._controller import Controller
from procmpc.control._problem import Problem
from procmpc.control.nmpc import NMPC
from procmpc.control.plan import Plan
from procmpc.errors import SolveError
from procmpc.sensitivity._newton import Iterate
from procmpc.sensitivity._pivoting import Breakdown
from procmpc.sensitivity._policy import Policy
from procmpc.sensitivity._predictor import Changes, Predictor
from procmpc.sensitivity._solver import Failure
from procmpc.sensitivity.report import Report, _report


@dataclass(slots=True)
class _Prepared:
    """The outcome of a background solve: a predictor, or why there is none."""

    p: Array
    x: Array
    input_range: tuple[Array, Array]
    predictor: Predictor | None = None
    failure: Failure | SolveError | None = None


@dataclass(slots=True)
class _Answer:
    """The last on-line step. It has no input if it raised."""

    prepared: _Prepared | None
    x: Array
    p: Array | None  # None where only the state differs from what was prepared.
    late: bool
    changes: Changes
    u: Array | None = None
    reason: str | None = None
    resolved: Iterate | None = None

    def parameters(self) -> Array:
        if self.p is None:
            assert self.prepared is not None
            return np.concatenate([self.x, self.prepared.p[len(self.x) :]])
        return self.p


class AdvancedStepMPC(Controller):
    """Advanced-step control around any MPC.

    `prepare` solves the problem for the state that is expected at the next sample, and holds the
    factorised KKT matrix. `update` corrects that solution for the state that is measured, with an
    error of second order in the difference. `make_step` does both.

    It starts from the wrapped controller's time, previous input and guess, and keeps its own from
    then on, so the two can be compared side by side. It obeys later changes to that controller's
    bounds, set points and parameters, and logs its steps in a do-mpc controller's ``data``.

    Parameters
    ----------
    controller : NMPC or do_mpc.controller.MPC
        A set-up controller without integer inputs.
    active_set : {"follow", "fixed"}
        ``"follow"`` lets inequalities become active and inactive during the update. ``"fixed"`` is
        the plain Taylor step, clipped to the input's limits; it is there for teaching.
    on_untrusted : {"resolve", "raise"}
        What `update` does when the background solve failed, the solution is not a strict minimum,
        the linearised problem has no solution, or `tolerance` is exceeded.
    tolerance : float, optional
        Distrust an update whose estimated error, in scaled inputs, is larger. The estimate costs
        an evaluation of the NLP and a backsolve. Without it no jump counts as too large.
    background : bool
        Whether `prepare` returns at once and solves in a worker thread.
    wait : float, optional
        The seconds that `update` waits for a late worker before it raises. The default is no limit.

    Attributes
    ----------
    status : str
        ``"updated"``, ``"re-solved"``, ``"held"``, or the cause of a failure.

    Examples
    --------
    >>> import procmpc as pm
    >>> nmpc = pm.NMPC(pm.plants.drone(), dt=1, horizon=8, setpoints={"height": 0, "thrust": 0})
    >>> fast = pm.AdvancedStepMPC(nmpc)
    >>> fast.prepare([0, 0])
    >>> fast.update([4, 0]), fast.report.activated[0]
    (array([[-0.5]]), 'the lower bound on thrust at step 0')
    """

    _problem: Problem

    def __init__(
        self,
        controller: Any,
        *,
        active_set: str = "follow",
        on_untrusted: str = "resolve",
        tolerance: float | None = None,
        background: bool = False,
        wait: float | None = None,
    ) -> None:
        self._policy = Policy(active_set, on_untrusted, tolerance)
        self._wait = None if wait is None else _checks.positive(wait, "wait", or_zero=True)
        if wait is not None and not background:
            raise ValueError("wait applies to a worker: give background=True too.")
        self._nmpc = controller if isinstance(controller, NMPC) else None
        if self._nmpc:
            self._problem, self._x0, self._z0 = controller._problem, controller._x0, controller._z0
        elif _dompc.is_controller(controller):
            _dompc.refuse_integers(controller.model)
            self._problem = Problem(controller)
            self._x0, self._z0 = flat(controller.x0), flat(controller.z0)
        else:
            raise TypeError(
                f"controller must be an NMPC or a do-mpc MPC, not {type(controller).__name__}."
            )
        problem = self._problem
        self._only_ipopt = self._nmpc is not None and self._nmpc._only_ipopt
        self._u_scale = problem.scale[problem.move]
        self._worker = ThreadPoolExecutor(1, "procmpc") if background else None
        derivatives = problem.solver.derivatives
        for columns in (problem.layout.x0, np.arange(derivatives.n_p)):
            derivatives.by_parameters(columns)  # Built now, so that no update has to.
        self._job: Future[_Prepared] | None = None
        self._bounds = problem.solver.bounds  # Those that the last solve was started with.
        self._forget()
        self._started = False
        self._memory: Array | None = None

    def __repr__(self) -> str:
        """Name the wrapped controller."""
        return f"AdvancedStepMPC({self._nmpc or 'do-mpc controller'})"

    def _forget(self) -> None:
        if self._job is not None:
            self._job.cancel()
        self._job = None
        self._prepared: _Prepared | None = None
        self._answer: _Answer | None = None
        self._answered = False
        self._guess: Iterate | None = None

    def _start(self) -> None:
        """Take over from the wrapped controller, as it stands at the first use."""
        self._started, problem, nmpc = True, self._problem, self._nmpc
        if nmpc:
            nmpc._pull()
            self._time, self._u_prev, self._guess = nmpc._time, nmpc._u_prev, nmpc._guess
            self._memory = nmpc._memory
            return
        self._time, self._u_prev = float(problem.mpc.t0[0]), flat(problem.mpc.u0)
        if problem.mpc.flags["set_initial_guess"]:
            self._guess = problem.solver.cold(flat(problem.mpc.opt_x_num))

    def reset(self, x0: Any = None, u0: Any = None) -> None:
        """Forget every solution, and go back to time zero, or to a do-mpc controller's own time.

        Parameters
        ----------
        x0 : array_like, optional
            Not used: the first state that is prepared for is its own guess.
        u0 : array_like or dict, optional
            The previous input, in place of the wrapped controller's.
        """
        self._forget()
        self._start()
        if self._nmpc:
            self._time, self._u_prev, self._guess, self._memory = 0.0, self._nmpc._u0, None, None
        self._u_prev = self._problem.model.u.vector(u0, "u0", self._u_prev)
        self.status = "not started"

    def prepare(self, x: ArrayLike, *, u_prev: ArrayLike | None = None) -> None:
        """Solve for a predicted state, and factorise.

        If `update` has answered since the last call, this one goes on to the next sample and takes
        that answer as the previous input. Otherwise it prepares the same sample again.

        Parameters
        ----------
        x : array_like or dict
            The state that is expected.
        u_prev : array_like or dict, optional
            The input that was really applied, if it was another.

        Raises
        ------
        SolveError
            If the solve fails. A worker's failure is left for `update` to deal with.
        """
        names = self._problem.model
        state = names.x.reading(x, "The predicted state")
        applied = None if u_prev is None else names.u.vector(u_prev, "u_prev")
        self._finish_sample()
        if applied is not None:
            self._u_prev = applied
        self._launch(lambda: state, self._worker)
        if self._prepared is not None and isinstance(self._prepared.failure, Failure):
            raise self._problem.diagnosis.error(self._prepared.failure, self._time)

    def _launch(self, predict: Callable[[], Array], worker: ThreadPoolExecutor | None) -> None:
        problem = self._problem
        if self._prepared is not None and self._prepared.predictor is not None:
            self._guess = self._prepared.predictor.solution
        if self._job is not None:
            self._job.cancel()
        self._job = self._prepared = None
        problem.refresh()
        n_x, guess, u_prev = len(problem.model.x), self._guess, self._u_prev
        p = problem.parameters(self._time, np.zeros(n_x), u_prev, self._memory)
        prepared = _Prepared(p, p[:n_x], problem.input_range(u_prev))
        self._bounds = problem.solver.bounds

        def work() -> _Prepared:  # It changes nothing that the caller's thread can see.
            try:
                p[:n_x] = predict()
                solution = self._solve(p, guess)
                prepared.predictor = Predictor(solution, problem.layout.x0, problem.move)
            except (Failure, SolveError) as failure:
                prepared.failure = failure
            return prepared

        if worker is None:
            self._prepared = work()
        else:
            self._job = worker.submit(work)

    def _solve(self, p: Array, guess: Iterate | None) -> Iterate:
        problem, layout = self._problem, self._problem.layout
        guess = guess or problem.level_guess(p[layout.x0], p[layout.u_prev], self._z0, p)
        return problem.solve(p, guess, only_ipopt=self._only_ipopt, factorise=True)

    @property
    def ready(self) -> bool:
        """Whether `update` can answer without waiting for the background solve."""
        return self._prepared is not None or (self._job is not None and self._job.done())

    def _collect(self, timeout: float | None) -> _Prepared | None:
        """Return what was prepared, or None if the worker needs longer than `timeout`."""
        if self._prepared is None:
            if self._job is None:
                raise RuntimeError("Nothing is prepared: call prepare(x) first, or use make_step.")
            if wait([self._job], timeout).done:
                self._prepared, self._job = self._job.result(), None
        return self._prepared

    def update(
        self,
        x: ArrayLike,
        *,
        u_prev: ArrayLike | None = None,
        setpoints: Mapping[str, ArrayLike] | None = None,
        parameters: Mapping[str, ArrayLike] | None = None,
    ) -> Array:
        """Return the input for a measured state. It may be called again with another state.

        Parameters
        ----------
        x : array_like or dict
            The present state.
        u_prev : array_like or dict, optional
            The previous input, if it is not the one that was prepared for.
        setpoints, parameters : dict, optional
            Other values for this update alone: one for the whole horizon, or a row for each of its
            N + 1 samples (for a constant parameter, a row for each scenario).

        Returns
        -------
        ndarray, shape (n_u, 1)
            The input to apply, always within its bounds.

        Raises
        ------
        SolveError
            If the worker is later than `wait` allows, or if the update cannot be trusted and a
            re-solve is not allowed or fails. Call this again, or call `hold`.
        """
        state = self._problem.model.x.reading(x, "The state")
        if u_prev is None and setpoints is None and parameters is None:
            return self._respond(state, None)
        return self._respond(
            state,
            lambda p: self._problem.amended(self._time, p, state, u_prev, setpoints, parameters),
        )

    def _respond(self, x: Array, amend: Callable[[Array], Array] | None) -> Array:
        prepared, late = self._prepared, False
        if prepared is None:
            late, prepared = not self.ready, self._collect(self._wait)
        p = None if amend is None or prepared is None else amend(prepared.p)
        self._answer = answer = _Answer(prepared, x, p, late, {})
        self._answered = False
        if prepared is None:
            self.status, answer.reason = "Background_Solve_Late", "the background solve is late"
            raise SolveError(
                f"The background solve for t = {self._time:g} was not done after a wait of "
                f"{self._wait:g} s. Call update again, or hold the input; or shorten the horizon.",
                self.status,
                self._time,
            )
        lower, upper = prepared.input_range
        if p is not None:
            if np.array_equal(p[len(x) :], prepared.p[len(x) :]):
                answer.p = None
            else:
                lower, upper = self._problem.input_range(p[self._problem.layout.u_prev])
        try:
            if prepared.predictor is None:
                status = getattr(prepared.failure, "status", "")
                raise Breakdown(f"the background solve failed with status {status}")
            if self._problem.modal and self._problem.mode(x) != self._problem.mode(prepared.x):
                raise Breakdown("the state calls for another mode than the one prepared")
            u, answer.changes = self._policy.update(
                prepared.predictor, self._delta(answer), answer.parameters
            )
            answer.u = np.minimum(np.maximum(u * self._u_scale, lower), upper)
            self.status = "updated"
        except Breakdown as defect:
            answer.u = self._resolve(answer, str(defect))
        self._answered = True
        return answer.u[:, None].copy()

    @staticmethod
    def _delta(answer: _Answer) -> Array:
        assert answer.prepared is not None
        return answer.x - answer.prepared.x if answer.p is None else answer.p - answer.prepared.p

    def _resolve(self, answer: _Answer, reason: str) -> Array:
        assert answer.prepared is not None
        answer.reason, self.status = reason, "not trusted"
        self._policy.allow_resolve(reason, self._time)
        p, predictor = answer.parameters(), answer.prepared.predictor
        answer.p = p  # The solve may select other scenarios, and write them here.
        try:
            answer.resolved = self._solve(p, predictor.solution if predictor else self._guess)
        except Failure as failure:
            self.status = failure.status
            raise self._problem.diagnosis.error(failure, self._time) from None
        self.status = "re-solved"
        return self._problem.first_input(answer.resolved, p)

    def _solution(self, answer: _Answer) -> Iterate:
        if answer.resolved is not None:
            return answer.resolved
        assert answer.prepared is not None
        assert answer.prepared.predictor is not None
        return answer.prepared.predictor.whole(self._delta(answer), answer.changes)

    def _finish_sample(self) -> None:
        """Go on to the next sample, if this one has been answered."""
        if not self._started:
            self._start()
        problem, answer = self._problem, self._answer
        if not self._answered or answer is None or answer.u is None:
            return
        solution = self._solution(answer)
        if self._nmpc is None:
            z = problem.first_algebraic(solution)
            sample = _dompc.Sample(
                self._time, answer.parameters(), answer.u, z, np.nan, solution.x, solution.lam
            )
            _dompc.record(problem.mpc, problem.layout, sample)
        self._guess, self._u_prev = problem.shifted(solution), answer.u
        self._memory = problem.remember(solution, answer.parameters())
        self._time += problem.dt
        self._prepared, self._answered = None, False

    def _look_ahead(self, x: Array, p: Array) -> None:
        """Prepare for where the model goes from the state `x` under the input just applied."""
        problem, u = self._problem, self._u_prev
        z = self._z0 if self._guess is None else problem.first_algebraic(self._guess)
        q = problem.present(p)
        # The user's forecast may end here. If another sample follows, it will raise the error.
        with contextlib.suppress(Exception):
            self._launch(lambda: problem.model.step(x, u, z, q, problem.dt)[0], self._worker)

    def make_step(self, x: ArrayLike, *, u_prev: ArrayLike | None = None) -> Array:
        """Update for a state, then predict the next one with the model and prepare for it.

        The first call has nothing to update, so it solves at `x`. A failure to prepare does not
        cost the input that is already known: the next call deals with it.

        Parameters
        ----------
        x : array_like or dict
            The present state.
        u_prev : array_like or dict, optional
            The input that was really applied, if it was not the last one returned.

        Returns
        -------
        ndarray, shape (n_u, 1)
            The input to apply.
        """
        problem = self._problem
        state = problem.model.x.reading(x, "The state")
        applied = None if u_prev is None else problem.model.u.vector(u_prev, "u_prev")
        self._finish_sample()
        if applied is not None:
            self._u_prev = applied
        problem.refresh()
        if (
            self._prepared is None and self._job is None
        ) or problem.solver.bounds is not self._bounds:
            self._launch(lambda: state, None)
            if self._prepared is not None and isinstance(self._prepared.failure, Failure):
                failure, self._prepared = self._prepared.failure, None
                self.status = failure.status
                raise problem.diagnosis.error(failure, self._time)
        p = problem.parameters(self._time, state, self._u_prev, self._memory)
        u = self._respond(state, lambda prepared: problem.recalled(p, prepared))
        self._finish_sample()
        self._look_ahead(state, p)
        return u

    def hold(self) -> Array:
        """Return the previous input again, as a column, and go on to the next sample.

        After an update that raised, this also prepares the next sample from that update's state.
        """
        self._finish_sample()
        answer, problem = self._answer, self._problem
        failed = answer is not None and answer.u is None
        if failed and answer is not None:
            p = problem.parameters(self._time, answer.x, self._u_prev)
        guess = self._guess
        self._memory = problem.remember_holding(self._time, self._u_prev, self._memory, guess)
        self._forget()
        self._guess, self.status = guess, "held"
        self._time += problem.dt
        if failed and answer is not None:
            self._look_ahead(answer.x, p)
        return self._u_prev[:, None].copy()

    @property
    def report(self) -> Report:
        """What the last update changed, and whether it could be trusted."""
        answer = self._answer
        if answer is None:
            raise RuntimeError("There is no report: call update or make_step first.")
        predictor = answer.prepared.predictor if answer.prepared else None
        names = self._problem.diagnosis
        return _report(predictor, names, answer.changes, answer.reason, late=answer.late)

    @property
    def plan(self) -> Plan:
        """The predictions after the last update, over the whole horizon."""
        answer = self._answer
        if answer is None or answer.u is None:
            raise RuntimeError("There is no plan: the last update failed, or none was made.")
        time = self._time if self._answered else self._time - self._problem.dt
        return self._problem.plan(time, self._solution(answer), answer.parameters())

    @property
    def gain(self) -> Array:
        """The feedback gain du/dx at the prepared solution, with its active set held.

        It has shape (n_u, n_x) and the model's own units. Where an LQR gives ``u = -K x`` it is -K.
        """
        prepared = self._collect(None)
        assert prepared is not None
        if prepared.predictor is None:
            status = getattr(prepared.failure, "status", "")
            message = f"There is no gain: the background solve failed with status {status}."
            raise SolveError(message, status, self._time)
        return self._u_scale[:, None] * self._policy.gain(prepared.predictor)
