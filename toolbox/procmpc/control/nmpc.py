"""Nonlinear model predictive control in one call."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from procmpc import _checks, _dompc
from procmpc._checks import Array
from procmpc._portable import Portable
from procmpc._settings import DO_MPC, guarded
from procmpc._signals import Schedule
from procmpc.control._adaptive import or_longest
from procmpc.control._controller import Controller
from procmpc.control._design import Design
from procmpc.control._scenarios import read_scenarios
from procmpc.control._scheduled import ScheduledProblem
from procmpc.control._terms import refuse_unseen
from procmpc.control.plan import Plan
from procmpc.control.region import StabilityRegion
from procmpc.control.terminal import TerminalConditions
from procmpc.sensitivity._newton import Iterate
from procmpc.sensitivity._solver import Failure

REMEDIES = {
    **dict.fromkeys(
        ("setpoints", "parameters", "scenarios", "fixed"), "Call the NMPC's change({name}=...)."
    ),
    **dict.fromkeys(("tvp_fun", "p_fun"), "Call the NMPC's change(parameters=...)."),
    **dict.fromkeys(("t0", "time"), "To go back to time zero, call reset()."),
    **dict.fromkeys(("x0", "u0"), "To start again from another, call reset({name}=...)."),
}
WRAPPER_REMEDIES = REMEDIES | {
    "u0": "Call make_step(..., u_prev=...), or reset(u0=...) to start again."
}


@guarded("For another value, call NMPC(model, ...).", also=DO_MPC, remedies=REMEDIES)
class NMPC(Controller, Portable):
    """A nonlinear model predictive controller, built on do-mpc.

    At each sample it minimises, over steps k = 0 to N - 1, the sum of the stage cost, the weighted
    squares of the tracking errors and of the input moves, the penalties of the soft constraints and
    the integral of the economic cost, plus the terminal cost and the tracking errors at step N.

    A *signal* is a state, input, algebraic variable, named expression or measurement. A vector
    ``T`` is named ``"T"`` as a whole and ``"T[0]"`` by element. Everything is in the model's own
    units, whatever the scaling.

    Parameters
    ----------
    model : Plant or do_mpc.model.Model
        A set-up ODE, index-1 DAE or discrete model. A `Plant` also supplies the defaults for
        `bounds`, `scaling`, `parameters`, `x0`, `u0` and `z0`.
    dt : float
        The sample time.
    horizon : int
        The number of steps N.
    stage_cost, terminal_cost : expression, optional
        Scalars in the model's variables. The stage cost is summed, with no factor `dt`.
    economic_cost : expression, optional
        A cost per unit of time, which is integrated over the horizon. Give a profit with a minus.
    minimum_time : bool
        Adds the time until `terminal_constraints` hold to the cost. The first step lasts `dt` and
        the others share what remains, so the horizon shrinks. `simulate` stops when it is
        `finished`.
    setpoints : dict, optional
        For each tracked signal a number, a schedule ``{time: value}`` or a function of time.
    weights : float or dict, optional
        Weights on the squared tracking errors. The default is 1.
    terminal_weights : float or dict, optional
        The same at step N. The default is `weights`, for every signal that has a value there,
        or zero if `terminal` supplies a cost.
    terminal : {"equality", "cost", "region", "quasi-infinite", "infinite"}, optional
        Aims the end of each plan at the cheapest steady state: by an equality, the cost of the LQR,
        a region in which the LQR works, both of those, or a last element of infinite length.
    terminal_options : dict, optional
        For an equality or a region ``soft``, the price of missing it. For a region ``level``,
        ``margin`` and ``rays``. For the infinite element ``points``, ``gamma`` and ``beta``.
    adaptive_horizon : bool or sequence of int
        With ``terminal="quasi-infinite"``, use the shortest of these horizons, or of a default set,
        that reaches the region. `horizon` is then the longest.
    preview : bool or collection of str
        Whether the controller sees future set points and time-varying parameters, or which of
        them. Otherwise it takes the present values to last. A constant parameter (``_p``) cannot
        be foreseen, so True is refused where one has a schedule.
    move_weights : float or dict, optional
        Weights on the squared input moves, the move from the previous input included.
    bounds : dict, optional
        ``(lower, upper)`` by signal, with None for no bound. They hold at every collocation point
        to the end of the horizon, but not on what the present state has already decided.
    constraints : dict, optional
        Named inequalities, as in ``{"duty": flow * heat <= 5}``. They hold like bounds.
    terminal_constraints : dict, optional
        Named inequalities that hold at step N only.
    soft : dict, optional
        The bounds and constraints that may be broken, each with the price of a unit of its largest
        violation in each step.
    rate_limits : float or dict, optional
        The largest move of an input in one sample, or a tuple ``(lower, upper)``. The first move
        counts.
    control_horizon : int, optional
        The inputs move in this many steps and then stay.
    blocks : int or sequence of int, optional
        The inputs stay constant over blocks of this many steps. The last block runs to the end.
    fixed : dict, optional
        Inputs that the controller holds at a value, and does not optimise.
    averages : dict, optional
        By signal, the value of its average over each window, or a tuple ``(lower, upper)``.
    window : int, optional
        The number of steps in each of the consecutive windows, which start at time zero.
    period : int, optional
        The plan ends in the state that it had this many steps before its end.
    periodic : collection of str, optional
        The signals to which that applies. The default, every state, needs as many free moves.
    period_weights : dict, optional
        In place of that constraint, weights by state or input on the squared difference from one
        period later, summed over the horizon.
    discount : float
        The economic cost of step k is divided by ``(1 + discount) ** k``.
    lyapunov : StabilityRegion, optional
        Keeps the state in a region from `stability_region`, by the two modes of Lyapunov-based MPC.
    lyapunov_share : float
        The inner level, at which the mode changes, as a share of the region's.
    scenarios : list of dict, optional
        Values of constant parameters, for multistage NMPC. Put the nominal one first.
    probabilities : array_like, optional
        The weight of each scenario in the cost. The default is equal.
    uncertainty : dict, optional
        In place of those two, the ``(lower, upper)`` range of some constant parameters. The
        scenarios are then the nominal one and the worst corner for each constraint, chosen from
        its sensitivities at every sample.
    robust_horizon : int
        The number of steps at which the tree branches. With 0, the scenarios share every input.
    scaling : dict, optional
        The typical size of some signals or constraints, in place of those that the solver finds
        from the start, the bounds, the set points and the equations. It is seldom needed.
    parameters : dict, optional
        For each model parameter a number, a schedule or a function of time.
    x0, z0 : array_like or dict, optional
        Guesses for the first solve. By default the first state is its own guess.
    u0 : array_like or dict, optional
        The input in force before the start. The default is zero, or the nearest bound.
    guesses : list or callable, optional
        Input sequences, or a function of the state that returns a list of them. Every solve also
        starts from a simulation of each, and keeps the cheapest minimum.
    degree, elements : int
        The number of Radau points in each finite element, and of elements in each step. If they
        are too few for the model, the first solve warns and says how many elements would do.
    solver : {"auto", "ipopt"}
        ``"auto"`` takes Newton steps from the previous solution, and calls IPOPT at the first
        sample and whenever they do not reach a strict local minimum.
    solver_options : dict, optional
        Options for CasADi's IPOPT interface, such as ``{"ipopt.max_iter": 200}``.

    Attributes
    ----------
    status : str
        ``"solved"``, ``"held"``, or the solver's status after a failure.

    Examples
    --------
    >>> import procmpc as pm
    >>> nmpc = pm.NMPC(pm.plants.drone(), dt=1, horizon=8, setpoints={"height": -4})
    >>> nmpc.make_step([5, 0])
    array([[-0.5]])
    """

    _problem: ScheduledProblem

    def __init__(
        self,
        model: Any,
        *,
        dt: float,
        horizon: int,
        stage_cost: Any = None,
        terminal_cost: Any = None,
        economic_cost: Any = None,
        minimum_time: bool = False,
        setpoints: Mapping[str, Any] | None = None,
        weights: float | Mapping[str, ArrayLike] | None = None,
        terminal_weights: float | Mapping[str, ArrayLike] | None = None,
        terminal: str | None = None,
        terminal_options: Mapping[str, Any] | None = None,
        adaptive_horizon: bool | Sequence[int] = False,
        preview: bool | Collection[str] = False,
        move_weights: float | Mapping[str, ArrayLike] | None = None,
        bounds: Mapping[str, Any] | None = None,
        constraints: Mapping[str, Any] | None = None,
        terminal_constraints: Mapping[str, Any] | None = None,
        soft: Mapping[str, ArrayLike] | None = None,
        rate_limits: float | Mapping[str, Any] | None = None,
        control_horizon: int | None = None,
        blocks: int | Sequence[int] | None = None,
        fixed: Mapping[str, ArrayLike] | None = None,
        averages: Mapping[str, Any] | None = None,
        window: int | None = None,
        period: int | None = None,
        periodic: Collection[str] | None = None,
        period_weights: Mapping[str, ArrayLike] | None = None,
        discount: float = 0.0,
        lyapunov: StabilityRegion | None = None,
        lyapunov_share: float = 0.8,
        scenarios: Sequence[Mapping[str, ArrayLike]] | None = None,
        probabilities: ArrayLike | None = None,
        uncertainty: Mapping[str, Any] | None = None,
        robust_horizon: int = 1,
        scaling: Mapping[str, ArrayLike] | None = None,
        parameters: Mapping[str, Any] | None = None,
        x0: Any = None,
        u0: Any = None,
        z0: Any = None,
        guesses: Any = None,
        degree: int = 3,
        elements: int = 1,
        solver: str = "auto",
        solver_options: Mapping[str, Any] | None = None,
    ) -> None:
        # With these, a wrapper can build the same controller with a difference.
        self._arguments = {k: v for k, v in locals().items() if k not in ("self", "__class__")}
        self._only_ipopt = _checks.choice(solver, ("auto", "ipopt"), "solver") == "ipopt"
        design = Design(self._arguments)
        self._problem, self._terminal = design.problem, design.terminal
        self._x0, self._u0, self._z0 = design.x0, design.u0, design.z0
        self._mirror = _dompc.Mirror(self._problem.mpc, self._problem.layout)
        self.reset()

    def __repr__(self) -> str:
        """Name the signals and the horizon."""
        names = self._problem.model
        return (
            f"NMPC(dt={self.dt:g}, horizon={self.horizon}; "
            f"states: {_checks.listing(names.x.names)}; inputs: {_checks.listing(names.u.names)})"
        )

    @property
    def dt(self) -> float:
        """The sample time."""
        return self._problem.dt

    @property
    def horizon(self) -> int:
        """The number of steps in the next plan."""
        return len(self._next.layout.u)

    @property
    def terminal(self) -> TerminalConditions | None:
        """The target, and the cost and region around it, for the next sample."""
        if self._terminal is None:
            return None
        problem = self._problem
        problem.refresh()
        p = problem.parameters(self._time, np.zeros(len(problem.model.x)), self._u_prev)
        return self._terminal.conditions(problem.known(self._time, p))

    @property
    def plan(self) -> Plan:
        """The predictions that the last call to `make_step` made."""
        if self._solved is None:
            raise RuntimeError("There is no plan: the last step did not solve, or none was made.")
        return self._problem.plan(*self._solved)

    @property
    def mpc(self) -> Any:
        """The do-mpc controller underneath.

        It shares this controller's clock, previous input, guess, bounds and history, in both
        directions. Keeping the two in step costs a little time, from the first use of this name on.
        """
        if self._problem.ladder:
            raise AttributeError("An adaptive horizon has no one do-mpc controller to share.")
        if not self._problem.shared:
            self._problem.shared = True
            self._push()
        return self._problem.mpc

    def change(
        self,
        *,
        setpoints: Mapping[str, Any] | None = None,
        parameters: Mapping[str, Any] | None = None,
        scenarios: Sequence[Mapping[str, ArrayLike]] | None = None,
        fixed: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        """Replace some values, without building the problem again.

        Parameters
        ----------
        setpoints, parameters : dict, optional
            New values or schedules. Those that are not named stay.
        scenarios : list of dict, optional
            As many as before.
        fixed : dict, optional
            All the inputs that are fixed from now on; ``{}`` frees every one.
        """
        problem, table = self._problem, self._problem.scenarios
        if scenarios is not None:
            if problem.selection:
                raise ValueError("This controller selects its own scenarios from its uncertainty.")
            table = read_scenarios(problem.words.dynamics, scenarios)
            if len(table) != len(problem.scenarios):
                raise ValueError(
                    f"This controller has {len(problem.scenarios)} scenarios, not {len(table)}."
                )
        for name in _checks.mapping(parameters, "parameters"):
            constant = problem.dynamics.p
            if name in constant and not np.isnan(table[:, constant.where[name]]).any():
                raise ValueError(f"Every scenario sets {name}: call change(scenarios=...).")
        refuse_unseen(problem.dynamics, parameters, self._arguments["preview"])
        targets, values = (
            Schedule(old.signals, _checks.mapping(new, what), what, old)
            for old, new, what in (
                (problem.setpoints, setpoints, "setpoints"),
                (problem.scheduled, parameters, "parameters"),
            )
        )
        for each in problem.family:
            if fixed is not None:
                each.fix(fixed)
            each.setpoints, each.scheduled, each.scenarios = targets, values, table

    def reset(self, x0: Any = None, u0: Any = None) -> None:
        """Go back to time zero and forget every solution.

        Parameters
        ----------
        x0, u0 : array_like or dict, optional
            The guess for the state and the previous input, in place of those given at first.
        """
        names = self._problem.model
        self._start = self._x0 if x0 is None else names.x.vector(x0, "x0")
        self._u_prev = names.u.vector(u0, "u0", self._u0)
        self._time, self.status = 0.0, "not started"
        self._problem = self._next = self._problem.family[0]  # The guess is for the next.
        self._guess: Iterate | None = None
        self._memory: Array | None = None
        self._solved: tuple[float, Iterate, Array] | None = None
        self._mirror.clear()
        self._push()

    def make_step(self, x: ArrayLike) -> Array:
        """Solve for a state, and go on to the next sample.

        Parameters
        ----------
        x : array_like or dict
            The present state.

        Returns
        -------
        ndarray, shape (n_u, 1)
            The input to apply.

        Raises
        ------
        SolveError
            If the solve fails. The clock, the previous input and the warm start stay as they were,
            so call this again with another state, or call `hold`.
        """
        started, state = perf_counter(), self._problem.model.x.reading(x, "The state")
        self._pull()
        try:
            solution, p = or_longest(self._next, lambda: self._solve(state), self._switch)
        except Failure as failure:
            self._solved, self.status = None, failure.status
            raise self._next.diagnosis.error(failure, self._time) from None
        self._problem = problem = self._next
        self._solved, self.status = (self._time, solution, p), solution.status
        self._u_prev = problem.first_input(solution, p)
        self._next, self._guess = problem.following(self._time, solution, p)
        z, self._memory = problem.first_algebraic(solution), problem.remember(solution, p)
        self._mirror.log(_dompc.Sample(self._time, p, self._u_prev, z, perf_counter() - started))
        return self._advance()

    def _solve(self, x: Array) -> tuple[Iterate, Array]:
        problem = self._next
        p = problem.parameters(self._time, x, self._u_prev, self._memory)
        guess = self._guess or problem.level_guess(
            x if self._start is None else self._start, self._u_prev, self._z0, p
        )
        return problem.solve(p, guess, only_ipopt=self._only_ipopt, factorise=False), p

    def _switch(self, problem: ScheduledProblem) -> None:
        self._next, self._guess = problem, None

    def hold(self) -> Array:
        """Return the previous input again, as a column, and go on to the next sample."""
        self._pull()
        self._solved, self.status = None, "held"
        self._memory = self._next.remember_holding(
            self._time, self._u_prev, self._memory, self._guess
        )
        return self._advance()

    def _advance(self) -> Array:
        self._time += self.dt
        self._push()
        return self._u_prev[:, None].copy()

    def _push(self) -> None:
        problem = self._problem
        if not problem.shared:
            return
        if self._solved is not None:
            _, solution, p = self._solved
        else:
            x = np.zeros(len(problem.model.x)) if self._start is None else self._start
            p = problem.parameters(self._time, x, self._u_prev)
            solution = self._guess or problem.level_guess(x, self._u_prev, self._z0, p)
        self._mirror.write(self._time, self._u_prev, solution.x, solution.lam, p)

    def _pull(self) -> None:
        if self._problem.shared:
            self._problem.refresh()
            self._time, self._u_prev, guess = self._mirror.read()
            if guess is not None:
                self._guess = self._problem.solver.cold(guess)
