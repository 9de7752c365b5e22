"""A set-up do-mpc controller seen as a parametric NLP."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import casadi as ca
import numpy as np

from procmpc import _checks, _dompc
from procmpc._checks import Array, Indices, Mask
from procmpc._compiled import Compiled
from procmpc._dompc import Label, flat
from procmpc._scaling import Evidence, Sizes, solver_sizes, swings
from procmpc._signals import Signals
from procmpc.control.plan import Plan
from procmpc.errors import SolveError
from procmpc.plants._dynamics import Dynamics, dynamics_of
from procmpc.plants._grid import Stride, check_grid
from procmpc.sensitivity._diagnosis import Diagnosis
from procmpc.sensitivity._newton import Iterate
from procmpc.sensitivity._sizing import Groups
from procmpc.sensitivity._solver import Failure, Solver

_GRID_ERROR = 0.02  # What one step may be off by, as a share of a state's range in the plan.


class Problem:
    """The NLP that do-mpc has built, with its meaning. It keeps no clock and no solution.

    Parameters
    ----------
    mpc : do_mpc.controller.MPC
        A set-up controller.
    added : sequence of Label
        Names for the constraints that were added through the hooks.
    renamed : dict, optional
        By position, names for the slacks that serve as other variables.

    Attributes
    ----------
    shared : bool
        Whether the user holds `mpc`, and so may have changed its bounds since the last solve.
    tracked : Signals
        The signals whose set points are the last of the time-varying parameters.
    rates : tuple of ndarray or None
        The least and the most by which each input may move.
    other_bounds : dict
        The soft bounds and those on outputs, which do-mpc does not know as bounds.
    economic_cost : callable or None
        The cost per unit of time, as a function of ``x, u, z, tvp, p``.
    guesses : callable or None
        Gives, for a state, further input sequences to start every solve from.
    modal : bool
        Whether `mode` can change.
    batch : Placed or None
        The part that minimises the time to an end point.
    imposed : tuple of ndarray or None
        Places among the NLP's parameters, and values from an estimator that they take.
    ladder : Ladder or None
        With an adaptive horizon, this problem's siblings.
    region : Ending or None
        The terminal region.
    """

    economic_cost: Any = None
    guesses: Callable[[Array], list[Array]] | None = None
    modal = False
    _elements_argument = "collocation_ni"
    batch: Any = None
    imposed: tuple[Indices, Array] | None = None
    ladder: Any = None
    region: Any = None

    def __init__(
        self, mpc: Any, added: Sequence[Label] = (), renamed: Mapping[int, Label] | None = None
    ) -> None:
        self.mpc, self._added, self._renamed = mpc, added, renamed or {}
        self.dt, self._built = float(mpc.settings.t_step), mpc.nlp
        self._grid_checked = mpc.model.model_type == "discrete"
        self.model, self.layout = dynamics_of(mpc.model), _dompc.Layout(mpc)
        self.scale = flat(mpc.opt_x_scaling)
        self.move: Indices = self.layout.u[0, 0]
        self.shared, self._watch = True, _dompc.BoundsWatch(mpc)
        self.tracked = Signals(())
        self.rates: tuple[Array, Array] | None = None
        self.other_bounds: dict[str, tuple[float, float]] = {}
        self.stage_cost = mpc.lterm_fun

    @cached_property
    def solver(self) -> Solver:
        """The solvers, for which `refresh` keeps the bounds up to date."""
        mpc, dependent = self.mpc, np.concatenate([self.layout.x.ravel(), self.layout.z.ravel()])
        more = np.array([i for i, label in self._renamed.items() if label.dependent], np.intp)
        first = mpc.n_opt_lagr - len(self._added)
        rows = first + np.flatnonzero([label.dependent for label in self._added])
        (ipopt, options), dependent = _dompc.nlp_solver(mpc), np.append(dependent, more)
        return Solver(ipopt, *_dompc.bounds(mpc), options, self._groups(), dependent, rows)

    def _groups(self) -> Groups:
        """Group the variables by signal, and the slacks and those of the parts by name."""
        index, model, names = self.layout.signals(), self.model, dict[tuple[str, bool], int]()
        scaling = np.zeros(len(model.x + model.u + model.z))
        scaling[index[index >= 0]] = self.scale[index >= 0]
        for i in np.flatnonzero(index < 0).tolist():
            label = self._labels[i]
            if label.signal is None:
                index[i] = len(scaling) + names.setdefault((label.text, label.sized), len(names))
            else:
                index[i] = label.signal
        settled = np.append(self._declared(scaling), [sized for _, sized in names]).astype(bool)
        number = np.arange(len(settled))
        return Groups(
            index,
            np.where(settled, 1.0, np.nan),
            tracked=number < len(model.x),
            auxiliary=(number >= len(scaling)) & ~settled,
            scaled_rows=np.array([label.sized for label in self._labels[len(index) :]]),
            from_model=partial(self._model_sizes, scaling),
        )

    def _declared(self, scaling: Array) -> Mask:
        """Tell which of ``(x, u, z)`` the user has scaled."""
        return scaling != 1

    @property
    def dynamics(self) -> Dynamics:
        """The user's own model."""
        return self.model

    def known_at(self, p: Array, step: int = 0) -> Array:
        """Return that model's parameters at a step of the nominal scenario."""
        varying = self.layout.tvp[step, : len(self.dynamics.tvp)]
        return np.concatenate([p[varying], p[self.layout.p[0]]])

    def _model_sizes(self, scaling: Array, w: Array, p: Array, evidence: Evidence) -> Sizes:
        layout, model = self.layout, self.dynamics
        z = (w * self.scale)[layout.z[0, 0, 0]]
        point = p[layout.x0], p[layout.u_prev], z, self.known_at(p)
        span = len(layout.u) * (1 if model.discrete else self.dt)
        return solver_sizes(model, point, span, evidence, scaling)

    def refresh(self) -> None:
        """Take over any change that the user has made to the do-mpc controller's bounds."""
        if not self.shared:
            return
        if self.mpc.nlp is not self._built:
            raise RuntimeError(
                "The do-mpc controller has been set up again, which makes it another problem. "
                "Call AdvancedStepMPC(mpc) or NMPC(model, ...) anew."
            )
        if self._watch.changed():
            self.take_bounds()

    def take_bounds(self) -> None:
        """Solve from now on with the do-mpc controller's present bounds."""
        lower, upper = self._present_bounds()
        if not (lower <= upper).all():
            raise ValueError(
                f"The bounds of {self._labels[(lower <= upper).argmin()]} are crossed."
            )
        self.solver.bounds = lower, upper
        self._watch = _dompc.BoundsWatch(self.mpc)
        vars(self).pop("_input_bounds", None)

    def _present_bounds(self) -> tuple[Array, Array]:
        return _dompc.bounds(self.mpc)

    def outlook(self, time: float) -> Array:
        """Return the time-varying parameters over the horizon, then the constant ones."""
        now = np.array([time])  # do-mpc passes its functions an array.
        return np.concatenate([flat(self.mpc.tvp_fun(now)), flat(self.mpc.p_fun(now))])

    def now(self, time: float) -> Array:
        """Return the model's parameters at one time, in the first scenario."""
        return self.present(
            self.parameters(time, *map(np.zeros, (len(self.model.x), len(self.move))))
        )

    def parameters(
        self, time: float, x: Array, u_prev: Array, memory: Array | None = None
    ) -> Array:
        """Return the NLP's parameters. `memory` is what `remember` gave at the sample before."""
        p = np.concatenate([x, self.outlook(time), u_prev])
        if self.imposed is not None:
            p[self.imposed[0]] = self.imposed[1]
        if not np.isfinite(p).all():
            for signals, where in (
                (self.model.tvp, self.layout.tvp),
                (self.model.p, self.layout.p),
            ):
                for name, values in zip(signals.names, p[where].T, strict=True):
                    if not np.isfinite(values).all():
                        raise ValueError(f"The parameter {name} is not finite at t = {time:g}.")
        return self._complete(time, p, memory)

    def _complete(self, time: float, p: Array, memory: Array | None) -> Array:
        """Fill in the parameters that follow from the others."""
        return p

    def remember(self, solution: Iterate, p: Array) -> Array | None:
        """Return what must be carried from a solution to the next sample, besides its input."""
        return None

    def remember_holding(
        self, time: float, u: Array, memory: Array | None, guess: Iterate | None
    ) -> Array | None:
        """Return the same for a sample without a solution, where the last plan must stand in."""
        return None

    def recalled(self, p: Array, solved: Array) -> Array:
        """Return `p` with the memory of other parameters, which their solve may have revised."""
        return p

    def later_steps(self, solution: Iterate) -> Array:
        """Return, for each leaf, how long the steps after the first last."""
        return np.full(self.layout.x.shape[1], self.dt)

    def finished(self, time: float, x: Array, u: Array, z: Array, last: Iterate | None) -> bool:
        """Tell whether a batch is over, given the solution of the sample before."""
        return False

    def mode(self, x: Array) -> Hashable:
        """Return which form the constraints take in a state."""
        return None

    def amended(
        self, time: float, p: Array, x: Array, u_prev: Any, setpoints: Any, parameters: Any
    ) -> Array:
        """Return the NLP's parameters with another state and some other values by name."""
        p, layout, model = p.copy(), self.layout, self.model
        p[layout.x0] = x
        p[layout.u_prev] = model.u.vector(u_prev, "u_prev", p[layout.u_prev])
        places = {}
        for name, value in _checks.mapping(setpoints, "setpoints").items():
            where = self.setpoint_places[:, self.tracked.find(name, "setpoints")[0]]
            places[f"setpoints[{name!r}]"] = where, value
        for name, value in _checks.mapping(parameters, "parameters").items():
            model.parameters.find(name, "parameters")
            signals, table = (model.tvp, layout.tvp) if name in model.tvp else (model.p, layout.p)
            places[f"parameters[{name!r}]"] = table[:, signals.where[name]], value
        for what, (where, value) in places.items():
            array = _checks.floats(value, what)
            if (
                array.size not in (1, where.shape[1])
                and array.squeeze().shape != where.squeeze().shape
            ):
                raise ValueError(
                    f"{what} needs one value or the shape {where.shape}, not {array.shape}."
                )
            if not np.isfinite(array).all():
                raise ValueError(f"{what} must be finite.")
            p[where] = array.reshape(where.shape if array.size == where.size else -1)
        return self._complete(time, p, None) if places else p

    def present(self, p: Array, step: int = 0) -> Array:
        """Return the model's parameters at a step of the nominal (first) scenario."""
        return np.concatenate([p[self.layout.tvp[step]], p[self.layout.p[0]]])

    @property
    def setpoint_places(self) -> Indices:
        """Where the set points are among the NLP's parameters, by step."""
        return self.layout.tvp[:, len(self.model.tvp) - len(self.tracked) :]

    def named_bounds(self) -> dict[str, tuple[float, float]]:
        """Return the finite bounds by signal, in the user's units."""
        names = (self.model.x + self.model.u + self.model.z).names
        lower, upper = (side.tolist() for side in _dompc.declared_bounds(self.mpc))
        bounds = dict(zip(names, zip(lower, upper, strict=True), strict=True)) | self.other_bounds
        return {name: pair for name, pair in bounds.items() if np.isfinite(pair).any()}

    def input_range(self, u_prev: Array) -> tuple[Array, Array]:
        """Return the least and the most that the next input may be."""
        if self.rates is None:
            return self._input_bounds
        lower, upper = (np.clip(u_prev + rate, *self._input_bounds) for rate in self.rates)
        return lower, upper

    @cached_property
    def _input_bounds(self) -> tuple[Array, Array]:
        # Scaling a bound and scaling it back can move it outwards by one unit in the last place.
        sides = np.array(self.solver.bounds)[:, self.move] * self.scale[self.move]
        declared = np.array(_dompc.declared_bounds(self.mpc, "u"))
        lower, upper = np.where(np.isclose(sides, declared, rtol=1e-14, atol=0), declared, sides)
        return lower, upper

    def first_input(self, solution: Iterate, p: Array) -> Array:
        """Return the input that a solution applies."""
        u = solution.x[self.move] * self.scale[self.move]
        return np.clip(u, *self.input_range(p[self.layout.u_prev]))

    def first_algebraic(self, solution: Iterate) -> Array:
        """Return the algebraic variables at the start of a solution."""
        where = self.layout.z[0, 0, 0]
        return solution.x[where] * self.scale[where]

    def level_guess(self, x: Array, u: Array, z: Array, p: Array) -> Iterate:
        """Return the guess that nothing changes along the horizon."""
        with contextlib.suppress(SolveError):
            z = self.model.algebraic(x, u, z, self.present(p))
        return self.solver.cold(self._level(x, u, z, p) / self.scale)

    def _level(self, x: Array, u: Array, z: Array, p: Array) -> Array:
        guess = np.zeros(len(self.scale))
        guess[self.layout.x], guess[self.layout.u], guess[self.layout.z] = x, u, z
        return guess

    def restart(self, near: Iterate, p: Array, inputs: Array | None = None) -> Iterate:
        """Return a level guess, or one in which the state follows the model under some inputs."""
        layout, x = self.layout, p[self.layout.x0]
        level = self.level_guess(x, p[layout.u_prev], self.first_algebraic(near), p)
        if inputs is None:
            return level
        guess, z = level.x * self.scale, self.first_algebraic(level)
        guess[layout.u] = inputs[:, None]
        with contextlib.suppress(SolveError):
            for k, u in enumerate(inputs):
                x, z = self.model.step(x, u, z, self.present(p, k), self.dt)
                guess[layout.x[k + 1 :]], guess[layout.z[k:]] = x, z
        return self.solver.cold(guess / self.scale)

    def solve(self, p: Array, guess: Iterate, *, only_ipopt: bool, factorise: bool) -> Iterate:
        """Return the cheapest of the solutions from a guess and from each of `guesses`."""
        solve = partial(self.solver.solve, p, only_ipopt=only_ipopt, factorise=factorise)
        solution = self._cheapest(solve, p, guess)
        if not self._grid_checked:
            self._check_grid(solution, p)
        return solution

    def _check_grid(self, solution: Iterate, p: Array) -> None:
        """Compare the first plan that moves with the integrator, in its two largest steps."""
        assert solution.scaled is not None
        layout, values, model = self.layout, solution.x * self.scale, self.dynamics
        where = layout.x[:, 0, -1]
        x, size = values[where], np.abs(solution.scaled.typical * self.scale)[where[0]]
        extent = np.ptp(x, axis=0)
        if (extent < 1e-4 * size).all():
            return
        for problem in self.family:
            problem._grid_checked = True
        start = x[0], p[layout.u_prev], self.first_algebraic(solution), self.known_at(p)
        swing = swings(model, start, self.dt * len(layout.u), *_dompc.declared_bounds(self.mpc))
        allowed = _GRID_ERROR * np.maximum(extent, 0.1 * np.minimum(size, swing[: len(size)]))
        strides, later = [], self.later_steps(solution)[0]
        for k in np.argsort(-(np.abs(np.diff(x, axis=0)) / allowed).max(axis=1))[:2].tolist():
            point = x[k], values[layout.u[k, 0]], values[layout.z[k, 0, 0]], self.known_at(p, k)
            strides.append(Stride(point, later if k else self.dt, x[k + 1]))
        check_grid(model, strides, allowed, self.mpc.settings, self._elements_argument)

    def _cheapest(self, solve: Callable[[Iterate], Iterate], p: Array, guess: Iterate) -> Iterate:
        others = []
        for inputs in self.guesses(p[self.layout.x0].copy()) if self.guesses else ():
            with contextlib.suppress(Failure):
                others.append(solve(self.restart(guess, p, inputs)))
        if not others:
            return self._persist(solve, p, guess)
        with contextlib.suppress(Failure):
            others.insert(0, solve(guess))
        return min(others, key=lambda solution: self.cost(solution.x, p))

    def _persist(self, solve: Callable[[Iterate], Iterate], p: Array, guess: Iterate) -> Iterate:
        """Solve from a guess and, if that fails, from a level one and then a simulated one."""
        try:
            return solve(guess)
        except Failure as failure:
            convex = self.region.rows if self.region else 0
            if failure.infeasible and self.solver.derivatives.nonlinear.sum() <= convex:
                raise  # With convex constraints, no other guess can do better.
            for inputs in (None, np.tile(p[self.layout.u_prev], (len(self.layout.u), 1))):
                other = self.restart(guess, p, inputs)
                if not np.allclose(other.x, guess.x, atol=0):
                    with contextlib.suppress(Failure):
                        return solve(other)
            raise

    @property
    def family(self) -> tuple[Self, ...]:
        """The problem alone, or all those of its adaptive horizon with the longest first."""
        return self.ladder.problems if self.ladder else (self,)

    def following(self, time: float, solution: Iterate, p: Array) -> tuple[Self, Iterate]:
        """Return the problem of the next sample, and the guess for it."""
        if self.ladder:
            return self.ladder.following(self, time, solution, p)
        return self, self.shifted(solution)

    def shifted(self, solution: Iterate) -> Iterate:
        """Return a solution as the guess for the next sample."""
        return solution.shifted(self._one_step_later)

    @cached_property
    def _labels(self) -> list[Label]:
        labels = self.layout.labels(self.model, self._added)
        return [self._renamed.get(i, label) for i, label in enumerate(labels)]

    @cached_property
    def _one_step_later(self) -> Indices:
        source = np.arange(len(self._labels))
        # The branches of a tree do not line up after a shift, and nor do the steps of a batch.
        if self.layout.x.shape[1] == 1 and self.batch is None:
            n = len(self.scale)
            place = {(i < n, *label[:3]): i for i, label in enumerate(self._labels)}
            for (variable, text, step, point), i in place.items():
                if step is not None:
                    source[i] = place.get((variable, text, step + 1, point), i)
        return source

    @cached_property
    def diagnosis(self) -> Diagnosis:
        """Names for failures and for changes of active set."""
        layout, labels, n = self.layout, self._labels, len(self.scale)
        firm = np.array([label.firm is True for label in labels])
        firm[layout.u] = firm[layout.slack] = True
        wished = np.array([label.firm is False for label in labels])
        firm[wished] = False
        scale = np.array([label.scale for label in labels])
        scale[:n] *= self.scale
        also = ", or lengthen the horizon so that it is seen in time"
        return Diagnosis(self.solver, labels, scale, firm, also, wished)

    @cached_property
    def _costs(self) -> tuple[Compiled, Compiled]:
        oracle, stage = self.solver.derivatives.oracle, self.stage_cost
        whole, part = oracle.mx_in(), stage.mx_in()
        return (
            Compiled(whole, ca.densify(oracle(*whole)[0]), expand=False),
            Compiled(part, ca.densify(stage(*part))),
        )

    def cost(self, w: Array, p: Array) -> float:
        """Return the objective at some values of the NLP's variables and parameters."""
        return float(self._costs[0](w, p)[0])

    def cost_of_stage(self, x: Array, u: Array, z: Array, q: Array) -> float:
        """Return the stage cost at some values of the model's parameters."""
        return float(self._costs[1](x, u, z, *np.split(q, [len(self.model.tvp)]))[0])

    def plan(self, time: float, solution: Iterate, p: Array) -> Plan:
        """Return the predictions of the first scenario, with all those of a tree as branches."""
        values, layout, k = solution.x * self.scale, self.layout, np.arange(len(self.layout.x))
        cost, later = self.cost(solution.x, p), self.later_steps(solution)
        plans, names = [], self.model
        for leaf in range(layout.x.shape[1]):
            nodes, scenarios = layout.route(leaf)
            t = time + self.dt * k + (later[leaf] - self.dt) * np.maximum(k - 1, 0)
            x = values[layout.x[k, nodes, -1]]
            u = values[layout.u[k[:-1], nodes[:-1] % layout.u.shape[1]]]
            scenario = dict(zip(names.p.names, p[layout.p[scenarios[-1]]].tolist(), strict=True))
            plans.append(Plan(t, x, u, names.x.names, names.u.names, cost, scenario=scenario))
        return replace(plans[0], branches=tuple(plans)) if len(plans) > 1 else plans[0]
