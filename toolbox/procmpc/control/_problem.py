"""A set-up do-mpc controller seen as a parametric NLP."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from procmpc import _checks, _dompc
from procmpc._checks import Array, Indices
from procmpc._compiled import Compiled
from procmpc._dompc import Label, flat
from procmpc._signals import Signals
from procmpc.control.plan import Plan
from procmpc.errors import SolveError
from procmpc.plants._dynamics import dynamics_of
from procmpc.sensitivity._diagnosis import Diagnosis
from procmpc.sensitivity._newton import Iterate
from procmpc.sensitivity._solver import Failure, Solver


class Problem:
    """The NLP that do-mpc has built, with its meaning. It keeps no clock and no solution.

    Parameters
    ----------
    mpc : do_mpc.controller.MPC
        A set-up controller.
    added : sequence of Label
        Names for the constraints that were added through the hooks.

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
    """

    def __init__(self, mpc: Any, added: Sequence[Label] = ()) -> None:
        self.mpc, self._added = mpc, added
        self.dt = float(mpc.settings.t_step)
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
        return Solver(self.mpc.S, *_dompc.bounds(self.mpc), self.mpc.settings.nlpsol_opts)

    def refresh(self) -> None:
        """Take over any change that the user has made to the do-mpc controller's bounds."""
        if not self.shared or not self._watch.changed():
            return
        lower, upper = _dompc.bounds(self.mpc)
        if not (lower <= upper).all():
            raise ValueError(
                f"The bounds of {self._labels[(lower <= upper).argmin()]} are crossed."
            )
        self.solver.bounds = lower, upper
        self._watch = _dompc.BoundsWatch(self.mpc)
        vars(self).pop("_input_bounds", None)

    def outlook(self, time: float) -> Array:
        """Return the time-varying parameters over the horizon, then the constant ones."""
        now = np.array([time])  # do-mpc passes its functions an array.
        return np.concatenate([flat(self.mpc.tvp_fun(now)), flat(self.mpc.p_fun(now))])

    def parameters(self, time: float, x: Array, u_prev: Array) -> Array:
        """Return the NLP's parameters."""
        p = np.concatenate([x, self.outlook(time), u_prev])
        if not np.isfinite(p).all():
            for signals, where in (
                (self.model.tvp, self.layout.tvp),
                (self.model.p, self.layout.p),
            ):
                for name, values in zip(signals.names, p[where].T, strict=True):
                    if not np.isfinite(values).all():
                        raise ValueError(f"The parameter {name} is not finite at t = {time:g}.")
        return p

    def amended(self, p: Array, x: Array, u_prev: Any, setpoints: Any, parameters: Any) -> Array:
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
        return p

    def present(self, p: Array) -> Array:
        """Return the model's parameters at step 0 of the nominal (first) scenario."""
        return np.concatenate([p[self.layout.tvp[0]], p[self.layout.p[0]]])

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
        declared = _dompc.declared_bounds(self.mpc, "u")
        lower, upper = (
            np.clip(side[self.move] * self.scale[self.move], *declared)
            for side in self.solver.bounds
        )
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
        guess = np.zeros(len(self.scale))
        guess[self.layout.x], guess[self.layout.u], guess[self.layout.z] = x, u, z
        return self.solver.cold(guess / self.scale)

    def _simulated(self, level: Iterate, p: Array) -> Iterate:
        """Return the guess that the input stays and the state follows the model."""
        layout, guess = self.layout, level.x * self.scale
        x, u, z, q = p[layout.x0], p[layout.u_prev], self.first_algebraic(level), self.present(p)
        with contextlib.suppress(SolveError):
            for k in range(len(layout.u)):
                x, z = self.model.step(x, u, z, q, self.dt)
                guess[layout.x[k + 1 :]], guess[layout.z[k:]] = x, z
        return self.solver.cold(guess / self.scale)

    def solve(self, p: Array, guess: Iterate, *, only_ipopt: bool, factorise: bool) -> Iterate:
        """Solve from a guess and, if that fails, from a level one and then a simulated one."""
        try:
            return self.solver.solve(p, guess, only_ipopt=only_ipopt, factorise=factorise)
        except Failure as failure:
            if failure.infeasible and not self.solver.derivatives.nonlinear.any():
                raise  # With linear constraints, no other guess can do better.
            layout = self.layout
            level = self.level_guess(p[layout.x0], p[layout.u_prev], self.first_algebraic(guess), p)
            for other in (level, self._simulated(level, p)):
                if not np.allclose(other.x, guess.x):
                    with contextlib.suppress(Failure):
                        return self.solver.solve(
                            p, other, only_ipopt=only_ipopt, factorise=factorise
                        )
            raise

    def shifted(self, solution: Iterate) -> Iterate:
        """Return a solution as the guess for the next sample."""
        source, n = self._one_step_later, len(self.scale)
        both = np.concatenate([solution.x, solution.lam])[source]
        sides = None if solution.sides is None else solution.sides[source]
        return Iterate(both[:n], both[n:], sides, solution.kkt, solution.wasted)

    @cached_property
    def _labels(self) -> list[Label]:
        return self.layout.labels(self.model, self._added)

    @cached_property
    def _one_step_later(self) -> Indices:
        source = np.arange(len(self._labels))
        if self.layout.x.shape[1] == 1:  # The branches of a tree do not line up after a shift.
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
        firm = np.array([label.text.startswith("the move of ") for label in labels])
        firm[layout.u] = firm[layout.slack] = True
        scale = np.concatenate([self.scale, [label.scale for label in labels[n:]]])
        also = ", or lengthen the horizon so that it is seen in time"
        return Diagnosis(self.solver, lambda i: str(labels[i]), scale, firm, also)

    @cached_property
    def _costs(self) -> tuple[Compiled, Compiled]:
        oracle, stage = self.mpc.S.oracle(), self.stage_cost
        whole, part = oracle.mx_in(), stage.mx_in()
        return (
            Compiled(whole, ca.densify(oracle(*whole)[0]), expand=False),
            Compiled(part, ca.densify(stage(*part))),
        )

    def cost_of_stage(self, x: Array, u: Array, z: Array, p: Array) -> float:
        """Return the stage cost at the parameters of step 0."""
        return float(self._costs[1](x, u, z, p[self.layout.tvp[0]], p[self.layout.p[0]])[0])

    def plan(self, time: float, solution: Iterate, p: Array) -> Plan:
        """Return the predictions of the first scenario."""
        values, layout = solution.x * self.scale, self.layout
        x, u = values[layout.x[:, 0, -1]], values[layout.u[:, 0]]
        t = time + self.dt * np.arange(len(x))
        cost = float(self._costs[0](solution.x, p)[0])
        return Plan(t, x, u, self.model.x.names, self.model.u.names, cost)
