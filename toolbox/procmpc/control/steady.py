"""The steady state at which a cost is least."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from procmpc import _checks, _dompc, _html
from procmpc._checks import Array
from procmpc._compiled import QUIET_IPOPT
from procmpc._records import Frozen
from procmpc._scaling import Evidence, Sizes, solver_sizes
from procmpc.control import _terms
from procmpc.control._vocabulary import Vocabulary
from procmpc.plants.plant import Plant
from procmpc.sensitivity._diagnosis import Diagnosis
from procmpc.sensitivity._newton import Iterate
from procmpc.sensitivity._sizing import Groups
from procmpc.sensitivity._solver import Failure, Solver

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class OperatingPoint(Frozen):
    """An optimal steady state. ``point["name"]`` gives any one of the model's signals.

    Attributes
    ----------
    x, u, z : ndarray
        The state, the input and the algebraic variables.
    cost : float
        The cost there.
    signals : dict
        Every signal by name.
    prices : dict
        For each limit that binds, how much the cost changes when it is raised by one unit.
    """

    x: Array
    u: Array
    z: Array
    cost: float
    signals: Mapping[str, float]
    prices: Mapping[str, float]

    def __getitem__(self, name: str) -> float:
        """Return one signal."""
        return self.signals[_checks.known(name, self.signals, "the steady state")]

    def to_pandas(self) -> pd.DataFrame:
        """Return each signal's value, and the price of its limit where that binds."""
        import pandas as pd

        return pd.DataFrame({"value": dict(self.signals), "price": dict(self.prices)})

    def __repr__(self) -> str:
        """Give the cost and the leading signals."""
        values = [f"{name} = {value:.5g}" for name, value in self.signals.items()]
        return f"OperatingPoint(cost {self.cost:.5g}; {_checks.listing(values)})"

    def _repr_html_(self) -> str:
        table = self.to_pandas().to_html(na_rep="", float_format="{:.5g}".format, max_rows=16)
        return _html.verbatim(f"<p>Optimal steady state, cost {self.cost:.5g}</p>{table}")


class SteadyProblem:
    """The NLP of an optimal steady state, which can be solved again for other parameters.

    Parameters
    ----------
    words : Vocabulary
        The model.
    cost : expression
        In its symbols and in `more`.
    limits : Constraints
        All are taken as hard; those for the end of a horizon hold too.
    more : expression, optional
        Further symbols, whose values follow the model's parameters in `solve`.
    """

    def __init__(
        self, words: Vocabulary, cost: Any, limits: _terms.Constraints, more: Any = None
    ) -> None:
        model, (x, u, z, tvp, p) = words.dynamics, words.symbols
        self._model, self._limits = model, limits
        own, q = ca.vertcat(x, u, z), ca.vertcat(tvp, p)
        self._n = n = own.numel()
        bounded = np.flatnonzero(np.isfinite(limits.lower) | np.isfinite(limits.upper))
        self._rows = bounded[bounded >= n]
        balance = (model.rhs(x, u, z, q) - model.discrete * x) / limits.scale[: len(model.x)]
        limited = limits.values[self._rows.tolist(), 0] / limits.scale[self._rows]
        g = ca.vertcat(balance, model.residual(x, u, z, q), limited)
        given = q if more is None else ca.vertcat(q, more)
        whole = ca.Function("steady", [own, given], [cost, ca.densify(g)])
        w, given = type(x).sym("w", n), type(x).sym("given", given.numel())
        f, g = whole(w * limits.scale[:n], given)
        ipopt = ca.nlpsol("steady", "ipopt", {"x": w, "p": given, "f": f, "g": g}, QUIET_IPOPT)

        laws = [f"the equation of {name}" for name in model.x.names]
        laws += [f"the algebraic equation {name}" for name in model.alg.names]
        self._places = np.concatenate([np.arange(n), n + len(laws) + np.arange(len(self._rows))])
        self._limited = np.concatenate([np.arange(n), self._rows])
        names = [*limits.names[:n], *laws, *(limits.names[i] for i in self._rows)]
        self._scale = np.insert(limits.scale[self._limited], n, np.ones(len(laws)))
        states = np.arange(n) < len(model.x)
        groups = Groups(
            np.arange(n),
            np.where(limits.declared[:n], 1.0, np.nan),
            tracked=states,
            auxiliary=np.zeros(n, dtype=bool),
            scaled_rows=np.append(np.zeros(len(laws), dtype=bool), limits.declared[self._rows]),
            from_model=self._model_sizes,
        )
        self._solver = Solver(ipopt, *self._bounds(limits.lower, limits.upper), QUIET_IPOPT, groups)
        firm, wished = np.zeros((2, len(names)), dtype=bool)
        firm[len(model.x) : len(model.x) + len(model.u)] = wished[n + len(laws) :] = True
        self._diagnosis = Diagnosis(self._solver, names, self._scale, firm, "", wished)

    def _point(self, own: Array, given: Array) -> tuple[Array, ...]:
        model = self._model
        edges = np.cumsum([len(model.x), len(model.u)])
        return *np.split(own, edges), given[: len(model.parameters)]

    def _model_sizes(self, w: Array, p: Array, evidence: Evidence) -> Sizes:
        scale = self._scale[: self._n]
        return solver_sizes(self._model, self._point(w * scale, p), np.inf, evidence, scale)

    def _solve(self, given: Array, guess: Array) -> Iterate:
        """Solve from a guess and, if that fails, from the sizes that the equations suggest."""
        solver, scale = self._solver, self._scale[: self._n]
        try:
            return solver.solve(given, solver.cold(guess / scale))
        except Failure as failure:
            other = self._limits.sizes(self._model, self._point(0 * guess, given), np.inf)
            with contextlib.suppress(Failure):
                return solver.solve(given, solver.cold(other / scale))
            raise self._diagnosis.error(failure) from None

    def _bounds(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        sides = np.zeros((2, len(self._scale)))
        sides[:, self._places] = lower[self._limited], upper[self._limited]
        return sides[0] / self._scale, sides[1] / self._scale

    def solve(self, given: Array, guess: Array, bounds: Any = None) -> OperatingPoint:
        """Return the optimum for some parameters and limits, from a guess at ``(x, u, z)``."""
        model, limits, solver, n = self._model, self._limits, self._solver, self._n
        edges = np.cumsum([len(model.x), len(model.u)])
        if bounds is not None:
            solver.bounds = self._bounds(*bounds)
        solution = self._solve(given, guess)
        assert solution.scaled is not None
        sizes = solution.scaled.scaling.sizes
        w = np.where(np.abs(solution.x) < 1e-14 * sizes[:n], 0.0, solution.x)  # That is rounding.
        x, u, z = np.split(
            np.clip(w, *(side[:n] for side in solver.bounds)) * self._scale[:n], edges
        )
        point = solver.derivatives.at(solution.x, solution.lam, given)
        slopes = np.concatenate([solver.derivatives.equations(point)[:n], -solution.lam])
        values = np.concatenate([solution.x, point.residual[n:]])
        room = np.abs(values - np.array(solver.bounds)).min(axis=0)
        binds = room < 1e-7 * (sizes + np.abs(values))
        signals = model.evaluate(model.values, x, u, z, given[: len(model.parameters)])
        return OperatingPoint(
            x=x,
            u=u,
            z=z,
            cost=float(point.cost),
            signals=dict(zip(model.signals.names, signals.tolist(), strict=True)),
            prices={
                limits.names[i]: float(slopes[place] / self._scale[place])
                for i, place in zip(self._limited, self._places, strict=True)
                if binds[place]
            },
        )


def optimal_steady_state(
    model: Any,
    cost: Any,
    *,
    bounds: Mapping[str, Any] | None = None,
    constraints: Mapping[str, Any] | None = None,
    fixed: Mapping[str, ArrayLike] | None = None,
    averages: Mapping[str, Any] | None = None,
    scaling: Mapping[str, ArrayLike] | None = None,
    parameters: Mapping[str, ArrayLike] | None = None,
    guess: Mapping[str, ArrayLike] | None = None,
) -> OperatingPoint:
    """Return the steady state at which a cost is least: a local minimum, stable or not.

    Parameters
    ----------
    model : Plant or do_mpc.model.Model
        A `Plant` also supplies the defaults for `bounds`, `scaling`, `parameters` and `guess`.
    cost : expression
        A scalar in the model's variables. Give a profit with a minus.
    bounds, constraints, fixed, averages, scaling : dict, optional
        As for `NMPC`. At rest a signal is its own average, so `averages` act as bounds.
    parameters : dict, optional
        A number for each model parameter.
    guess : dict, optional
        Where to start looking, by state, input or algebraic variable. It picks among minima.

    Returns
    -------
    OperatingPoint

    Raises
    ------
    SolveError
        If none is found.

    Examples
    --------
    >>> import procmpc as pm
    >>> plant = pm.plants.two_reactors()
    >>> best = pm.optimal_steady_state(
    ...     plant, -plant.model.aux["profit"], averages={"feed1": 4, "feed2": 4}
    ... )
    >>> round(best["profit"], 2)
    28.21
    """
    if cost is None:
        raise TypeError("cost must be an expression in the model's variables, not None.")
    plant = model if isinstance(model, Plant) else None
    words = Vocabulary(plant.model if plant else model)
    names = words.dynamics
    _dompc.refuse_integers(words.model)
    limits = _terms.read_constraints(
        words,
        _terms.inherited(plant, "bounds", bounds).items(),
        constraints,
        None,
        _terms.inherited(plant, "scaling", scaling),
    )
    inputs = slice(len(names.x), len(names.x) + len(names.u))
    held = _terms.read_fixed(names.u, fixed, limits.lower[inputs], limits.upper[inputs])
    for i, (low, high) in _terms.read_averages(words, limits, averages).items():
        limits.lower[i], limits.upper[i] = max(low, limits.lower[i]), min(high, limits.upper[i])
    for side in (limits.lower, limits.upper):
        side[inputs] = np.where(np.isnan(held), side[inputs], held)

    q = names.parameters.vector(_terms.inherited(plant, "parameters", parameters), "parameters")
    own = names.x + names.u + names.z
    start = np.concatenate([plant.x0, plant.u0, plant.z0]) if plant else limits.scale[: len(own)]
    start = own.vector(_checks.mapping(guess, "guess"), "guess", start)
    return SteadyProblem(words, words.cost(cost, "cost"), limits).solve(q, start)
