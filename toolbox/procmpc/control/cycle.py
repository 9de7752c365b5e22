"""The periodic operation at which a cost is least."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np

from procmpc import _checks
from procmpc._checks import Array
from procmpc.control.nmpc import NMPC
from procmpc.control.plan import Plan
from procmpc.errors import SolveError
from procmpc.sensitivity._solver import Failure

if TYPE_CHECKING:
    from procmpc.simulation.result import Result

_OPTIONS = (
    *("bounds", "constraints", "fixed", "averages", "blocks", "scaling", "parameters"),
    *("x0", "u0", "z0", "guesses", "degree", "elements", "solver_options"),
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Cycle(Plan):
    """One period of an optimal cyclic steady state: a `Plan` that ends where it starts.

    Attributes
    ----------
    stage_cost : ndarray, shape (K,)
        The cost of each step. They add up to `cost`.
    prices : ndarray, shape (K + 1, n_x)
        What a unit more of each state at each sample would add to the cost.
    """

    stage_cost: Array
    prices: Array

    @property
    def mean_cost(self) -> float:
        """The cost per unit of time."""
        return self.cost / float(self.t[-1])

    def _phases(self, t: Array) -> Array:
        steps = np.asarray(t) / self.t[1]
        if not np.allclose(steps, steps.round()):
            raise ValueError(f"The run's samples are not those of the cycle, {self.t[1]:g} apart.")
        return steps.round().astype(int) % len(self.u)

    def deviation(self, run: Result) -> Array:
        """Return a run's state minus the cycle's at the same phase, a row for each sample."""
        return np.column_stack([run[name] for name in self.states]) - self.x[self._phases(run.t)]

    def transformed_value(self, controller: NMPC) -> Callable[[Plan], float]:
        """Return a controller's value function, shifted and tilted to be least on this cycle.

        That is ``V(x) - V(x*) - prices · (x - x*)``, where x* is the cycle's state at the same
        phase. Huang's Eq. 7.11 subtracts the cycle's own cost in place of V(x*), and has no last
        term. That leaves the gain from running down the stores at the end of each plan, and the
        worth of those in hand, so it swings with the phase and is no Lyapunov function.

        Parameters
        ----------
        controller : NMPC
            It is solved once for each phase of the cycle, and left as it was.

        Returns
        -------
        callable
            A function of one of that controller's plans, for `value_decrease`.
        """
        if not isinstance(controller, NMPC) or controller._problem.model.x.names != self.states:
            raise ValueError("controller must be an NMPC with the same states as the cycle.")
        problem, anchors, memory = controller._problem, [], None
        for k, time in enumerate(self.t[:-1].tolist()):
            p = problem.parameters(time, self.x[k], self.u[k - 1], memory)
            inputs = self.u[self._phases(time + controller.dt * np.arange(controller.horizon))]
            level = problem.level_guess(self.x[k], self.u[k], controller._z0, p)
            try:
                solution = problem.solve(
                    p, problem.restart(level, p, inputs), only_ipopt=False, factorise=False
                )
            except Failure as failure:
                raise problem.diagnosis.error(failure, time) from None
            memory = problem.remember(solution, p)
            anchors.append(problem.plan(time, solution, p).cost)

        def value(plan: Plan) -> float:
            k = self._phases(plan.t[:1])[0]
            return float(plan.cost - anchors[k] - self.prices[k] @ (plan.x[0] - self.x[k]))

        return value

    def __repr__(self) -> str:
        """Give the period and the mean cost."""
        return f"Cycle({len(self.u)} steps of {self.t[1]:g}, mean cost {self.mean_cost:.5g})"


def optimal_cycle(model: Any, cost: Any, *, dt: float, period: int, **options: Any) -> Cycle:
    """Return the cheapest way to run that repeats itself: a local minimum of Huang's Eq. 7.1.

    Parameters
    ----------
    model : Plant or do_mpc.model.Model
        The process.
    cost : expression
        The cost per unit of time, as `NMPC`'s `economic_cost`.
    dt : float
        The sample time.
    period : int
        The number of steps K in a cycle, which starts at time zero.
    **options
        `NMPC`'s `bounds`, `constraints`, `fixed`, `averages` (over the cycle), `blocks`, `scaling`,
        `parameters`, `x0`, `u0`, `z0`, `guesses`, `degree`, `elements` and `solver_options`. Such
        problems often have several minima, so the default `guesses` are square waves between the
        inputs' bounds, in four phases.

    Returns
    -------
    Cycle

    Raises
    ------
    SolveError
        If none is found.
    """
    for name in options:
        _checks.known(name, _OPTIONS, "optimal_cycle's arguments")
    period = _checks.count(period, "period")
    options["window"] = period if options.get("averages") else None
    guesses = options.setdefault("guesses", [])
    nmpc = NMPC(
        model, dt=dt, horizon=period, period=period, economic_cost=cost, preview=True, **options
    )
    problem = nmpc._problem
    now, later = (problem.scheduled.over(dt * np.arange(i, i + period)) for i in (0, period))
    for name, one, other in zip(problem.scheduled.signals.names, now.T, later.T, strict=True):
        if np.abs(one - other).max() > 1e-6 * np.abs(one).max():
            raise ValueError(f"The parameter {name} does not repeat itself after {period} steps.")

    # The rows that hold the initial state come first. Without them the cycle may start anywhere.
    lower, upper = (side.copy() for side in problem.solver.bounds)
    start = len(problem.scale) + np.arange(len(problem.model.x))
    lower[start], upper[start] = -np.inf, np.inf
    problem.solver.bounds = lower, upper
    if isinstance(guesses, list) and not guesses:
        waves = _square_waves(period, nmpc._u0, *problem.input_range(nmpc._u0))
        problem.guesses = lambda x: waves
    x0 = getattr(model, "x0", None) if nmpc._x0 is None else nmpc._x0
    if x0 is None:
        raise ValueError("Give x0, a state near which to look for the cycle.")
    try:
        nmpc.make_step(x0)
    except SolveError as error:
        if error.status != "Infeasible_Problem_Detected":
            raise
        raise SolveError(
            f"No cycle was found within the limits: the worst violation is in {error.culprit}. "
            "Widen the limits, or try another x0 or other guesses.",
            error.status,
            culprit=error.culprit,
        ) from None

    assert nmpc._solved is not None
    _, solution, p = nmpc._solved
    nlp, path = problem.mpc.nlp, problem.paths[0]
    costs = ca.vertcat(*(dt * path.mean(problem.economic_cost, k) for k in range(period)))
    stage_cost = ca.Function("costs", [nlp["x"], nlp["p"]], [costs])(solution.x, p).full().ravel()
    prices = solution.lam[problem.layout.links()] / problem.scale[problem.layout.x[0, 0, -1]]
    return Cycle(**vars(nmpc.plan), stage_cost=stage_cost, prices=np.vstack([prices[-1], prices]))


def _square_waves(period: int, u: Array, lower: Array, upper: Array) -> list[Array]:
    """Return inputs that are high for half of the period; one without a bound stays at `u`."""
    low, high = (np.where(np.isfinite(side), side, u) for side in (lower, upper))
    wave = np.where(np.arange(period)[:, None] < period // 2, high, low)
    return [np.roll(wave, shift, axis=0) for shift in sorted({period * i // 4 for i in range(4)})]
