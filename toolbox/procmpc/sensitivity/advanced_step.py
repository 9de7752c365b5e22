"""Advanced-step MPC: solve between the samples, and correct when the measurement comes."""

from __future__ import annotations

import contextlib
import inspect
from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from procmpc import _dompc
from procmpc._checks import Array, Indices
from procmpc._dompc import flat
from procmpc._portable import Portable
from procmpc._settings import DO_MPC, guarded
from procmpc.control._adaptive import or_longest
from procmpc.control._controller import Controller
from procmpc.control._problem import Problem
from procmpc.control.nmpc import NMPC, WRAPPER_REMEDIES
from procmpc.control.plan import Plan
from procmpc.errors import SolveError
from procmpc.sensitivity._answer import Answer, PreparedPlan
from procmpc.sensitivity._background import Background
from procmpc.sensitivity._newton import Iterate
from procmpc.sensitivity._pivoting import Breakdown
from procmpc.sensitivity._policy import Policy
from procmpc.sensitivity._predictor import Predictor
from procmpc.sensitivity._solver import Failure
from procmpc.sensitivity.report import Report, _report


@guarded(
    "For another value, call AdvancedStepMPC(NMPC(model, ...), ...).",
    also=[*DO_MPC, *inspect.signature(NMPC).parameters],
    remedies=WRAPPER_REMEDIES,
)
class AdvancedStepMPC(Controller, Portable):
    """Advanced-step control around any MPC.

    `prepare` solves the problem for the state that is expected at the next sample, and holds the
    factorised KKT matrix. `update` corrects that solution for the state that is measured, with an
    error of second order in the difference. `make_step` does both.

    It starts from the wrapped controller's time, previous input and guess, and keeps its own from
    then on, so the two can be compared side by side. It obeys later changes to that controller's
    bounds, set points and parameters, and what is assigned to a do-mpc controller's ``u0``, ``t0``
    or guess. It logs its steps in a do-mpc controller's ``data``.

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
        Distrust an update whose estimated error, as a share of an input's typical size or its
        `scaling`, is larger. The estimate costs an evaluation of the NLP and a backsolve. Without
        it no jump counts as too large.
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
        self._background = Background[PreparedPlan](background, wait)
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
        self._columns = problem.layout.x0  # The parameters that an update is quick for.
        self._bounds: Any = None  # Those that the last solve was started with.
        self._forget()
        self._started = False
        self._memory: Array | None = None

    def __repr__(self) -> str:
        """Name the wrapped controller."""
        return f"AdvancedStepMPC({self._nmpc or 'do-mpc controller'})"

    @property
    def dt(self) -> float:
        """The sample time."""
        return self._problem.dt

    def _around(self, nmpc: NMPC, columns: Indices) -> AdvancedStepMPC:
        """Wrap another NMPC with the same options, to be quick for some more parameters."""
        other = AdvancedStepMPC(nmpc)
        other._policy, other._background = self._policy, Background(*self._background.options)
        other._columns = np.append(other._columns, columns)
        return other

    def _forget(self) -> None:
        self._background.discard()
        self._answer: Answer | None = None
        self._answered = False
        self._guess: Iterate | None = None

    def _start(self) -> None:
        """Take over from the wrapped controller, as it stands at the first use."""
        self._problem.refresh()
        self._started, problem, nmpc = True, self._problem, self._nmpc
        for derivatives in (each.solver.derivatives for each in problem.family):
            for columns in (self._columns, np.arange(derivatives.n_p)):
                derivatives.by_parameters(columns)  # Built now, so that no update has to.
        self._assigned = _dompc.Assignments(problem.mpc, "u0", "t0", "opt_x_num")
        self._first = (
            nmpc._start if nmpc else None
        )  # The guess for the state, until there is a plan.
        if nmpc:
            nmpc._pull()
            self._problem = nmpc._next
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
        x0 : array_like or dict, optional
            The guess for the state in the first solve, in place of the wrapped NMPC's. A do-mpc
            controller's own guess, if it has one, goes before it.
        u0 : array_like or dict, optional
            The previous input, in place of the wrapped controller's.
        """
        self._forget()
        self._start()
        if self._nmpc:
            self._time, self._u_prev, self._guess, self._memory = 0.0, self._nmpc._u0, None, None
            self._problem, self._first = self._problem.family[0], self._nmpc._x0
        if x0 is not None:
            self._first = self._problem.model.x.vector(x0, "x0")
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
        state = self._problem.model.x.reading(x, "The predicted state")
        self._open(u_prev)
        self._launch(lambda: state, here=False)
        self._raise_failure()

    def _launch(self, predict: Callable[[], Array], *, here: bool) -> None:
        problem, last = self._problem, self._background.outcome
        if last is not None and last.predictor is not None:
            self._guess = last.predictor.solution
        self._background.discard()
        problem.refresh()
        guess, u_prev, columns = self._guess, self._u_prev, self._columns
        p = problem.parameters(self._time, np.zeros(len(problem.model.x)), u_prev, self._memory)
        prepared = PreparedPlan(
            p, p[columns], problem=problem, columns=columns, input_range=problem.input_range(u_prev)
        )
        self._bounds = problem.solver.bounds

        def solve() -> Predictor:
            p[problem.layout.x0] = predict()
            prepared.expected = p[columns]
            return Predictor(self._solve(problem, p, guess), columns, problem.move)

        self._background.launch(prepared, solve, here=here)

    def _raise_failure(self) -> None:
        """Raise if the solve has failed, and no longer horizon cures it."""
        if (prepared := self._background.outcome) is None:
            return

        def check() -> None:
            outcome = self._background.outcome
            if outcome is not None and isinstance(outcome.failure, Failure):
                raise outcome.failure

        try:
            or_longest(self._problem, check, partial(self._switch, prepared.expected))
        except Failure as failure:
            raise self._error(failure) from None

    def _switch(self, x: Array, problem: Problem) -> None:
        """Prepare afresh for a state, with another problem of the same family."""
        self._background.discard()
        self._problem, self._guess = problem, None
        self._launch(lambda: x, here=True)

    def _error(self, failure: Failure) -> SolveError:
        self.status = failure.status
        return self._problem.diagnosis.error(failure, self._time)

    def _solve(self, problem: Problem, p: Array, guess: Iterate | None) -> Iterate:
        layout = problem.layout
        x = p[layout.x0] if self._first is None else self._first
        guess = guess or problem.level_guess(x, p[layout.u_prev], self._z0, p)
        return problem.solve(p, guess, only_ipopt=self._only_ipopt, factorise=True)

    @property
    def ready(self) -> bool:
        """Whether `update` can answer without waiting for the background solve."""
        return self._background.ready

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

    def _respond(self, values: Array, amend: Callable[[Array], Array] | None) -> Array:
        problem = self._problem
        try:
            if problem.ladder is None:  # The on-line path.
                return self._correct(values, amend)
            correct = partial(self._correct, values, amend)
            u = or_longest(problem, correct, partial(self._switch, values))
        except Failure as failure:
            raise self._error(failure) from None
        if self._problem is not problem and self._answer is not None:
            self.status, self._answer.reason = "re-solved", "the horizon was too short"
        return u

    def _correct(self, values: Array, amend: Callable[[Array], Array] | None) -> Array:
        """Update the prepared solution or, if that cannot be trusted, solve again."""
        problem, prepared, self._answered = self._problem, self._background.outcome, False
        self._answer = answer = Answer(values, {})
        if prepared is None:
            answer.late = not self.ready
            try:
                prepared = self._background.collect(self._time)
            except SolveError as error:
                self.status, answer.reason = error.status, "the background solve is late"
                raise
        answer.prepared, (lower, upper) = prepared, prepared.input_range
        if (
            amend is not None
            and np.delete((p := amend(prepared.p)) - prepared.p, self._columns).any()
        ):
            answer.p, (lower, upper) = p, problem.input_range(p[problem.layout.u_prev])
        try:
            predictor = prepared.solved()
            if problem.modal:
                x = problem.layout.x0
                if problem.mode(values[x]) != problem.mode(prepared.expected[x]):
                    raise Breakdown("the state calls for another mode than the one prepared")
            u, answer.changes = self._policy.update(predictor, answer.delta(), answer.parameters)
            if problem.region and problem.region.missed(answer.solution(), answer.parameters()):
                raise Breakdown("the updated plan does not end in the terminal region")
            answer.u = np.minimum(np.maximum(u * self._u_scale, lower), upper)
            self.status = "updated"
        except Breakdown as defect:
            answer.u = self._resolve(answer, str(defect))
        self._answered = True
        return answer.u[:, None].copy()

    def _resolve(self, answer: Answer, reason: str) -> Array:
        assert answer.prepared is not None
        answer.reason, self.status = reason, "not trusted"
        self._policy.allow_resolve(reason, self._time)
        p, predictor = answer.parameters(), answer.prepared.predictor
        answer.p = p  # The solve may select other scenarios, and write them here.
        guess = predictor.solution if predictor else self._guess
        answer.resolved = self._solve(self._problem, p, guess)
        self.status = "re-solved"
        return self._problem.first_input(answer.resolved, p)

    def _open(self, u_prev: ArrayLike | None = None) -> None:
        """Go on to the next sample if this one is answered, and note the input that was applied."""
        problem, answer = self._problem, self._answer
        applied = None if u_prev is None else problem.model.u.vector(u_prev, "u_prev")
        if not self._started:
            self._start()
        if self._answered and answer is not None and answer.u is not None:
            solution, p = answer.solution(), answer.parameters()
            if self._nmpc is None:
                z = problem.first_algebraic(solution)
                sample = _dompc.Sample(self._time, p, answer.u, z, np.nan, solution.x, solution.lam)
                _dompc.record(problem.mpc, problem.layout, sample)
            self._problem, self._guess = problem.following(self._time, solution, p)
            self._u_prev, self._first = answer.u, None
            self._memory, self._answered = problem.remember(solution, p), False
            self._time += problem.dt
            self._background.discard()
        if problem.shared and (assigned := self._assigned.take()):
            self._u_prev, self._time = (
                assigned.get("u0", self._u_prev),
                assigned.get("t0", [self._time])[0],
            )
            if "opt_x_num" in assigned:
                self._background.discard()
                self._guess = problem.solver.cold(assigned["opt_x_num"])
        if applied is not None:
            self._u_prev = applied

    def _update_all(self, x: Array) -> Array:
        """Update for a state and for whatever else has changed; solve first if need be."""
        problem = self._problem
        problem.refresh()
        if self._background.empty or problem.solver.bounds is not self._bounds:
            self._launch(lambda: x, here=True)
            self._bounds = None  # Should it have failed, the next call must solve again.
            self._raise_failure()
            self._bounds = self._problem.solver.bounds

        @cache
        def present(problem: Problem) -> Array:
            return problem.parameters(self._time, x, self._u_prev, self._memory)

        return self._respond(
            present(self._problem)[self._columns],
            lambda prepared: self._problem.recalled(present(self._problem), prepared),
        )

    def _look_ahead(self, problem: Problem, p: Array) -> None:
        """Prepare for where the model goes from the state in `p`, under the input just applied."""
        u, x = self._u_prev, p[problem.layout.x0]
        z = self._z0 if self._guess is None else self._problem.first_algebraic(self._guess)
        q = problem.present(p)
        # The user's forecast may end here. If another sample follows, it will raise the error.
        with contextlib.suppress(Exception):
            self._launch(lambda: problem.model.step(x, u, z, q, problem.dt)[0], here=False)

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
        state = self._problem.model.x.reading(x, "The state")
        self._open(u_prev)
        u, problem = self._update_all(state), self._problem
        self._open()
        assert self._answer is not None
        self._look_ahead(problem, self._answer.parameters())
        return u

    def hold(self) -> Array:
        """Return the previous input again, as a column, and go on to the next sample.

        After an update that raised, this also prepares the next sample from that update's state.
        """
        self._open()
        answer, problem, p = self._answer, self._problem, None
        if answer is not None and answer.u is None:
            x = answer.values[problem.layout.x0]
            p = problem.parameters(self._time, x, self._u_prev)
        guess = self._guess
        self._memory = problem.remember_holding(self._time, self._u_prev, self._memory, guess)
        self._forget()
        self._guess, self.status = guess, "held"
        self._time += problem.dt
        if p is not None:
            self._look_ahead(problem, p)
        return self._u_prev[:, None].copy()

    @property
    def report(self) -> Report:
        """What the last update changed, and whether it could be trusted."""
        answer = self._answer
        if answer is None:
            raise RuntimeError("There is no report: call update or make_step first.")
        predictor = answer.prepared.predictor if answer.prepared else None
        names = (answer.prepared.problem if answer.prepared else self._problem).diagnosis
        return _report(predictor, names, answer.changes, answer.reason, late=answer.late)

    @property
    def plan(self) -> Plan:
        """The predictions after the last update, over the whole horizon."""
        answer = self._answer
        if answer is None or answer.u is None or answer.prepared is None:
            raise RuntimeError("There is no plan: the last update failed, or none was made.")
        time = self._time if self._answered else self._time - self._problem.dt
        return answer.prepared.problem.plan(time, answer.solution(), answer.parameters())

    @property
    def gain(self) -> Array:
        """The feedback gain du/dx at the prepared solution, with its active set held.

        It has shape (n_u, n_x) and the model's own units. Where an LQR gives ``u = -K x`` it is -K.
        """
        gain = self._policy.gain(self._background.predictor(self._time))
        return self._u_scale[:, None] * gain[:, self._problem.layout.x0]
