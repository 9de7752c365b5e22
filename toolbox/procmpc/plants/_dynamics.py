"""Integrate a do-mpc model over intervals of any length.

do-mpc's simulator has one fixed step, so it cannot switch the input part of the way through a
sample, as a computational delay does. This calls the same SUNDIALS integrators directly.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from procmpc import _dompc
from procmpc._checks import Array
from procmpc._compiled import Compiled
from procmpc.errors import SolveError

_SILENT = {"show_eval_warnings": False}
_CACHE: WeakKeyDictionary[Any, Dynamics] = WeakKeyDictionary()


def dynamics_of(model: Any) -> Dynamics:
    """Return the dynamics of a model, which are built once."""
    if not isinstance(model, _dompc.do_mpc.model.Model) or model not in _CACHE:
        _CACHE[model] = Dynamics(model)
    return _CACHE[model]


class Dynamics(_dompc.Equations):
    """A model that can be evaluated and stepped. Each method takes ``x, u, z`` and parameters."""

    def __init__(self, model: Any) -> None:
        super().__init__(model)
        self._mx = [ca.MX.sym(f"v{i}", s.numel()) for i, s in enumerate(self.symbols)]
        self._compiled: dict[str, Compiled] = {}

    def evaluate(self, function: Any, *point: Array) -> Array:
        """Return the value of one of the model's functions."""
        if function.name() not in self._compiled:
            self._compiled[function.name()] = Compiled(self._mx, function(*self._mx))
        return self._compiled[function.name()](*point)

    @cached_property
    def _root(self) -> tuple[Compiled, Compiled]:
        """Return a function for each equation's relative miss, and a Newton solver for them.

        An equation in joules and one in mol/L share no absolute tolerance, so each is measured
        against the size of its own terms.
        """
        x, u, z, q = self.symbols
        everything, residual = ca.vertcat(x, u, z, q), self.residual(x, u, z, q)
        floor, size = type(z).sym("floor", z.numel()), type(z).sym("size", z.numel())
        terms = ca.fabs(ca.jacobian(residual, everything)) @ ca.fabs(
            ca.vertcat(x, u, ca.fabs(z) + floor, q)
        )
        measure = ca.Function(
            "measure", [x, u, z, q, floor], [ca.densify(terms) + ca.fabs(residual) + 1e-300]
        )
        problem = {"x": z, "p": ca.vertcat(x, u, q, size), "g": residual / size}
        options = {
            **_SILENT,
            "error_on_fail": False,
            "max_iter": 100,
            "abstol": 1e-13,
            "abstolStep": 0,
        }
        root = ca.rootfinder("algebraic", "newton", problem, options)
        (x, u, z, q), floor = self._mx, ca.MX.sym("floor", z.numel())
        size = measure(x, u, z, q, floor)
        return (
            Compiled([x, u, z, q, floor], ca.fabs(self.residual(x, u, z, q)) / size),
            Compiled([x, u, z, q, floor], root(z, ca.vertcat(x, u, q, size)), expand=False),
        )

    def algebraic(self, x: Array, u: Array, z: Array, q: Array) -> Array:
        """Return the algebraic variables that fit the state and input; `z` is a guess."""
        if not len(z):
            return z
        measure, solve = self._root
        for guess in (z, z + 1):  # The default guess of zero is often a singular point.
            root, floor = guess, 1e-6 * np.abs(guess)  # The floor lets a root be zero.
            for _ in range(4):
                miss = measure(x, u, root, q, floor)
                if miss.max() < 1e-11:
                    return root
                root = solve(x, u, root, q, floor)
        culprit = f"the algebraic equation {self.alg.names[miss.argmax()]}"
        raise SolveError(
            f"No solution was found for {culprit}. Give a closer guess z0, and check that the "
            "model has index 1.",
            "Algebraic_Solve_Failed",
            culprit=culprit,
        )

    @cached_property
    def _flow(self) -> Compiled:
        x, u, z, q = self.symbols
        span = type(x).sym("span")
        problem = {"x": x, "p": ca.vertcat(u, q, span), "ode": span * self.rhs(x, u, z, q)}
        if len(self.z):
            problem.update(z=z, alg=self.residual(x, u, z, q))
        options = {**_SILENT, "abstol": 1e-13, "reltol": 1e-10, "disable_internal_warnings": True}
        flow = ca.integrator("flow", "idas" if len(self.z) else "cvodes", problem, 0, 1, options)
        return Compiled.direct(flow, 3)  # From x0, z0 and p to xf and zf.

    def step(self, x: Array, u: Array, z: Array, q: Array, span: float) -> tuple[Array, Array]:
        """Return the state, and a guess at the algebraic variables, after holding the input."""
        z = self.algebraic(x, u, z, q)
        rhs = self.evaluate(self.rhs, x, u, z, q)
        if not np.isfinite(rhs).all():
            culprit = f"the equation of {self.x.names[np.isfinite(rhs).argmin()]}"
            message = f"The value of {culprit} is not finite: the state or input left its domain."
            raise SolveError(message, "Invalid_Number_Detected", culprit=culprit)
        if self.discrete:
            return rhs, z
        end = self._flow(x, z, np.concatenate([u, q, span], axis=None))
        if not np.isfinite(end).all():
            fastest = self.x.names[(np.abs(rhs) / (1 + np.abs(x))).argmax()]
            raise SolveError(
                f"The integrator failed; {fastest} was changing fastest. The state may be "
                "escaping to infinity, or leaving the range in which the model is defined.",
                "Integration_Failed",
                culprit=f"the equation of {fastest}",
            )
        return end[: len(x)], end[len(x) :]

    @cached_property
    def _jacobian(self) -> Any:
        equations = ca.vertcat(self.rhs(*self.symbols), self.residual(*self.symbols))
        jacobian = ca.jacobian(equations, ca.vertcat(*self.symbols[:3]))
        return ca.Function("slopes", self.symbols, [jacobian])

    def jacobian(self, *point: Array) -> Array:
        """Return the derivative of the right-hand side and algebraic equations by ``(x, u, z)``."""
        return self._jacobian(*point).full()

    @cached_property
    def follows_input(self) -> np.ndarray:
        """For each algebraic variable, whether it can jump when an input does."""
        n_x, n_u = len(self.x), len(self.u)
        pattern = ca.DM.ones(self._jacobian.sparsity_out(0)).full()[n_x:, n_x:]
        generic = pattern * np.random.default_rng(0).uniform(1, 2, pattern.shape)
        response = np.linalg.lstsq(generic[:, n_u:], generic[:, :n_u], rcond=None)[0]
        return np.abs(response).max(axis=1, initial=0.0) > 1e-11
