"""From the arguments of `NMPC` to the problem that it solves."""

from __future__ import annotations

from functools import cached_property
from types import SimpleNamespace
from typing import Any

import numpy as np

from procmpc import _checks, _dompc
from procmpc._checks import Array
from procmpc._compiled import QUIET_IPOPT
from procmpc._signals import Schedule
from procmpc.control import _terms
from procmpc.control._adaptive import Ladder, shorter_arguments
from procmpc.control._averages import average_parts
from procmpc.control._economics import EconomicCost, periodic_parts
from procmpc.control._ending import ending_of
from procmpc.control._formulation import Formulation
from procmpc.control._lyapunov import LyapunovModes
from procmpc.control._minimum_time import minimum_time_part
from procmpc.control._parts import Part
from procmpc.control._scenarios import read_scenarios, read_tree
from procmpc.control._scheduled import ScheduledProblem
from procmpc.control._selection import Selection
from procmpc.control._task import Task
from procmpc.control._terminal import WITH_COST, read_kind, terminal_part
from procmpc.control._vocabulary import Vocabulary
from procmpc.plants.plant import Plant

# By default IPOPT heads for the middle of the feasible set, and so forgets where it started.
# These apply to the scaled problem.
_STAY_NEAR = {"ipopt.mu_init": 1e-4, "ipopt.bound_push": 1e-4, "ipopt.bound_frac": 1e-4}


class Design:
    """Checks every argument of `NMPC`, and then builds the problem.

    Parameters
    ----------
    arguments : dict
        All of them, by name.

    Attributes
    ----------
    problem : ScheduledProblem
        With an adaptive horizon, the longest.
    terminal : Part or None
        The part that `terminal` asks for.
    x0, u0, z0 : ndarray
        The start. `x0` is None if it was not given.
    """

    def __init__(self, arguments: dict[str, Any]) -> None:
        self._given = given = SimpleNamespace(**arguments)
        self._plant = plant = given.model if isinstance(given.model, Plant) else None
        self._words = words = Vocabulary(plant.model if plant else given.model)
        _dompc.refuse_integers(words.model)
        self._dt = dt = _checks.positive(given.dt, "dt")
        self._horizon = _checks.count(given.horizon, "horizon")
        if plant:
            plant._check_step(dt)
        if not len(words.dynamics.u):
            raise ValueError("The model has no inputs to control it with.")
        self._degree, self._elements = _checks.collocation(
            given.degree, given.elements, discrete=words.dynamics.discrete
        )
        self._read_costs()
        self._read_limits()
        self._read_parameters()
        self._read_start()
        self.terminal = self._terminal_part() if self._kind else None
        self.problem = self._build(self._parts())
        if given.adaptive_horizon is not False:
            shorter = shorter_arguments(arguments, self.terminal, self.problem.guesses)
            Ladder([self.problem, *(Design(each).problem for each in shorter)], self.terminal)

    def _read_costs(self) -> None:
        given, words = self._given, self._words
        setpoints = _checks.mapping(given.setpoints, "setpoints")
        costs = given.stage_cost, given.terminal_cost, given.economic_cost
        if all(cost is None for cost in costs) and not (setpoints or given.minimum_time):
            raise ValueError(
                "There is nothing to optimise: give setpoints, a stage_cost or an economic_cost."
            )
        self._kind = read_kind(
            given.terminal, given.terminal_options, given.period, given.discount, given.minimum_time
        )
        at_end = given.terminal_weights
        if self._kind in WITH_COST and setpoints and at_end is None:
            at_end = 0.0
        self._tracking = _terms.read_tracking(words, setpoints, given.weights, at_end)
        self._setpoints = Schedule(self._tracking.signals, setpoints, "setpoints")
        self._effort = words.dynamics.u.spread(given.move_weights, "move_weights", 0.0)
        self._stage = words.cost(given.stage_cost, "stage_cost")
        self._final = words.cost(given.terminal_cost, "terminal_cost")
        if not words.defined_at_end(self._final).all():
            raise ValueError(
                "terminal_cost uses an input, or an algebraic variable that has no value at the "
                "end of the horizon. Move that term to stage_cost."
            )
        self._rate = None
        if given.economic_cost is not None:
            self._rate = words.function(words.cost(given.economic_cost, "economic_cost"))
        elif given.discount:
            raise ValueError("discount applies to economic_cost, and none is given.")

    def _read_limits(self) -> None:
        given, words = self._given, self._words
        self._limits = _terms.read_constraints(
            words,
            _terms.inherited(self._plant, "bounds", given.bounds).items(),
            given.constraints,
            given.soft,
            _terms.inherited(self._plant, "scaling", given.scaling),
            given.terminal_constraints,
        )
        self._moves = _terms.read_moves(self._horizon, given.control_horizon, given.blocks)
        self._rates = _terms.read_rates(words.dynamics.u, given.rate_limits)

    def _read_parameters(self) -> None:
        given, plant, model = self._given, self._plant, self._words.dynamics
        self._selection = None
        if given.uncertainty is None:
            table = read_scenarios(model, given.scenarios)
        elif given.scenarios is None and given.probabilities is None:
            self._selection = Selection(self._words, self._limits, given.uncertainty)
            table = self._selection.table
        else:
            raise ValueError(
                "uncertainty selects the scenarios: give no scenarios or probabilities."
            )
        self._scenarios = table
        self._tree = read_tree(len(table), given.probabilities, given.robust_horizon, self._horizon)
        single = given.scenarios is None and given.uncertainty is None
        if single and (given.robust_horizon != 1 or given.probabilities is not None):
            raise ValueError("robust_horizon and probabilities shape a tree: give scenarios too.")
        _terms.refuse_unseen(model, given.parameters, given.preview)
        # A parameter that every scenario sets needs no other value.
        columns = zip(model.p.names, table.T, strict=True)
        covered = {name: column[0] for name, column in columns if np.isfinite(column).all()}
        nominal = plant.parameters if plant else covered
        self._parameters = Schedule(
            model.parameters,
            _checks.mapping(given.parameters, "parameters"),
            "parameters",
            Schedule(model.parameters, nominal, "parameters", partial=True),
        )
        self._preview = _terms.read_preview(self._words, self._tracking, given.preview)

    def _read_start(self) -> None:
        given, plant, model = self._given, self._plant, self._words.dynamics
        inputs = slice(len(model.x), len(model.x) + len(model.u))
        idle = np.clip(0.0, self._limits.lower[inputs], self._limits.upper[inputs])
        fixed = _checks.mapping(given.fixed, "fixed")
        resting = model.u.vector(fixed, "fixed", plant.u0 if plant else idle)
        self.u0 = model.u.vector(given.u0, "u0", resting)
        self.z0 = model.z.vector(given.z0, "z0", plant.z0 if plant else np.zeros(len(model.z)))
        self.x0: Array | None = None
        if given.x0 is not None:
            self.x0 = model.x.vector(given.x0, "x0", plant.x0 if plant else None)

    def _given_at_start(self) -> Array:
        """Return the model's parameters and then the set points, at time zero."""
        return np.concatenate([self._parameters.at(0.0), self._setpoints.at(0.0)])

    @cached_property
    def _task(self) -> Task:
        given, words, limits = self._given, self._words, self._limits
        usual = self._plant.x0 if self._plant else limits.scale[: len(words.dynamics.x)]
        return Task(
            words=words,
            tracking=self._tracking,
            stage=self._stage,
            economic=self._rate,
            limits=limits,
            averages=_terms.read_averages(words, limits, given.averages),
            move_weights=self._effort,
            rates=self._rates,
            dt=self._dt,
            horizon=self._horizon,
            degree=self._degree,
            elements=self._elements,
            guess=np.concatenate([usual if self.x0 is None else self.x0, self.u0, self.z0]),
            has_start=self._plant is not None or self.x0 is not None,
        )

    def _terminal_part(self) -> Any:
        given, moves, open_loop = self._given, len(self._moves), self._tree.open_loop
        return terminal_part(
            self._task, given.terminal, given.terminal_options, moves, open_loop=open_loop
        )

    def _parts(self) -> list[Part]:
        given, words, limits, horizon = self._given, self._words, self._limits, self._horizon
        parts = periodic_parts(
            words, limits, given.period, given.periodic, given.period_weights, horizon
        )
        if self._rate is not None:
            parts.append(EconomicCost(self._rate, given.discount))
        agile = np.full(len(words.dynamics.u), len(self._moves) == horizon)
        if self._rates is not None:
            agile &= np.isinf(self._rates).all(axis=0)
        parts += average_parts(
            words,
            limits,
            lambda: self._task.typical_terms(self._given_at_start()),
            given.averages,
            given.window,
            horizon,
            self._dt,
            agile,
            self._rates,
        )
        if given.lyapunov is not None:
            parts.append(LyapunovModes(words, limits, given.lyapunov, given.lyapunov_share))
        elif given.lyapunov_share != 0.8:
            raise ValueError("lyapunov_share applies to lyapunov, and none is given.")
        if given.minimum_time:  # It goes first, because the others use the lengths of its steps.
            flags = {"preview": bool(self._preview.any()), "open_loop": self._tree.open_loop}
            parts.insert(0, minimum_time_part(words, limits, parts, horizon, **flags))
        return parts if self.terminal is None else [*parts, self.terminal]

    def _build(self, parts: list[Part]) -> ScheduledProblem:
        given = self._given
        guesses = _terms.read_guesses(self._words.dynamics.u, self._horizon, given.guesses)
        options = QUIET_IPOPT | (_STAY_NEAR if guesses else {})
        formulation = Formulation(
            self._words,
            self._tracking,
            parts,
            self._tree,
            t_step=self._dt,
            n_horizon=self._horizon,
            collocation_deg=self._degree,
            collocation_ni=self._elements,
            nlpsol_opts=options | _checks.mapping(given.solver_options, "solver_options"),
        )
        formulation.set_costs(self._stage, self._final)
        formulation.set_limits(self._limits, self._effort)
        formulation.set_moves(self._moves, self._rates)
        problem = formulation.finish()
        problem.scheduled, problem.setpoints = self._parameters, self._setpoints
        problem.preview, problem.scenarios = self._preview, self._scenarios
        problem.guesses, problem.economic_cost = guesses, self._rate
        problem.region = ending_of(problem)
        if self._selection:
            problem.select_with(self._selection)
        if given.fixed:
            problem.fix(given.fixed)
        return problem
