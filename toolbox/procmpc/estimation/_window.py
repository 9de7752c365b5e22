"""Have do-mpc build the NLP of `MHE`, and feed it.

do-mpc's window always has N steps, with a measurement at the end of each. Until it has filled, its
early steps are switched off: the state stands still in them, and their measurements weigh nothing.

Every noise is a root of its covariance times variables whose squares are the cost. So a covariance
may be singular, and the Hessian does not depend on the units.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from procmpc import _checks
from procmpc._checks import Array, Mask
from procmpc._dompc import do_mpc, is_large
from procmpc._dompc import estimator as adapter
from procmpc._dompc.controller import numbered
from procmpc._linalg import correlation
from procmpc.estimation._filter import Belief, Filter
from procmpc.estimation._problem import Forecast, WindowProblem
from procmpc.plants._grid import Stride, check_grid
from procmpc.sensitivity._newton import Iterate
from procmpc.sensitivity._predictor import Predictor
from procmpc.sensitivity._sizing import Groups


class Memory(NamedTuple):
    """The past, as the coming sample needs it."""

    number: int  # Of the coming sample.
    beliefs: tuple[Belief, ...]  # The last N estimates, oldest first, or the prior in their place.
    p: Array | None = None  # The NLP's last parameters.
    guess: Iterate | None = None


class Window(WindowProblem):
    """The NLP of a filter's model over some steps.

    Parameters
    ----------
    kalman : Filter
        The model and its noises.
    recursive : bool
        Whether the arrival cost follows the Kalman recursion. Otherwise its covariance stays.
    limits : ndarray
        As from `read_limits`.
    **settings
        do-mpc's settings.
    """

    def __init__(self, kalman: Filter, recursive: bool, limits: Array, **settings: Any) -> None:
        self._filter, self._recursive, self._declared = kalman, recursive, limits[0] > 0
        limits = np.vstack([np.where(self._declared, limits[0], 1.0), limits[1:]])
        self.names, self.unknowns = names, unknowns = kalman.names, kalman.unknowns
        self.dt, self.u0, n = kalman.dt, kalman.u0, len(unknowns)
        self.y_scale, self._correlation = correlation(kalman.measurement)
        size = len(self.y_scale)
        coupled = np.count_nonzero(self._correlation) > size
        self._pairs = np.nonzero(np.ones((size, size)) if coupled else np.eye(size))
        self._triangle = np.triu_indices(n if recursive else 0)
        self._jump = _root(kalman.process)
        self._jump = self._jump[:, self._jump.any(axis=0)]

        # The algebraic variables that a sensor sees belong to the state after its jump, which
        # do-mpc has none for. They, and the jumps, stand in the place of its unknown inputs.
        x, u, z, q = names.symbols
        seen = np.isfinite(limits[1:, n:]).any() or ca.depends_on(names.measurements(x, u, z, q), z)
        self._seen, jumps = len(names.z) * bool(seen), self._jump.shape[1]
        free = np.tile([[1.0], [-np.inf], [np.inf]], jumps)
        inputs = np.hstack([free, limits[:, n : n + self._seen]])
        mhe = adapter.prepare_window(
            self._model(), "arrival", limits[:, :n], limits[:, n:], inputs, **settings
        )
        self._add_noises(mhe, limits[0, :n])
        mhe.create_nlp()
        self._settings, self._grid_checked = mhe.settings, names.discrete
        texts: dict[str, Any] = {"x": unknowns.names, "z": names.z.names, "alg": names.alg.names}
        texts.update(
            u=["a state disturbance"] * jumps + list(names.z.names),
            w=(),
            v=[f"the residual of {name}" for name in names.y.names],
            y=names.y.names + names.alg.names[: self._seen],
            estimated=["the error of the prior"] * n,
            added=[f"the arrival cost of {name}" for name in unknowns.names],
        )
        super().__init__(mhe, texts)
        self.columns = self.columns[:size]
        self.rows = np.concatenate([self.layout.x[-1, -1], self.layout.v[-1]])
        self.units = np.concatenate([limits[0, :n], self.y_scale])

    def _groups(self) -> Groups:
        """Size the unknowns by their values and their noises. Those are in standard deviations."""
        layout, kalman, n = self.layout, self._filter, len(self.unknowns)
        index, count = numbered(len(self.scale), layout.x, layout.z), len(self._declared)
        index[layout.u[:, self._jump.shape[1] :]] = n + np.arange(self._seen)
        index[index < 0] = count
        least = np.zeros(count + 1)
        start = kalman.start()
        assert start.covariance is not None
        jump, doubt = (correlation(each)[0] for each in (kalman.process, start.covariance))
        known = np.maximum(jump, np.abs(start.s))  # A vague prior may be far wider than these.
        doubt = np.where(known > 0, np.minimum(doubt, 100 * known), doubt)
        least[:n] = np.maximum(jump, doubt) / self.scale[layout.x[0, -1]]
        given, none = (
            np.where([*self._declared, True], 1.0, np.nan),
            np.zeros(count + 1, dtype=bool),
        )
        return Groups(index, given, tracked=none, auxiliary=none, least=least)

    def _model(self) -> Any:
        """Return the model that do-mpc estimates with."""
        kalman, names, n = self._filter, self.names, len(self.names.x)
        symbols = "MX" if is_large(kalman.model) else kalman.model.symvar_type
        model = do_mpc.model.Model(kalman.model.model_type, symbols)

        def declare(kind: str, **sizes: int) -> list[Any]:
            return [
                model.set_variable(kind, name, (size, 1)) if size else ca.DM(0, 1)
                for name, size in sizes.items()
            ]

        (s,), (z,) = declare("_x", s=len(self.unknowns)), declare("_z", z=len(names.z))
        _, seen = declare("_u", jump=self._jump.shape[1], seen=self._seen)
        n_q, pairs = len(names.parameters), len(self._pairs[0])
        on, u, before, after, _ = declare(
            "_tvp", on=1, u=len(names.u), before=n_q, after=n_q, weights=pairs
        )
        declare("_p", arrival=len(self.unknowns), root=len(self._triangle[0]))

        def point(algebraic: Any, known: Any, x: Any = s[:n]) -> list[Any]:
            q = type(s)(known)
            if len(kalman.estimated):
                q[kalman.estimated.tolist()] = s[n:]
            return [x, u, algebraic, q]

        still = s if names.discrete else 0 * s
        # A step that is off must not ask for a slope, which an empty tank does not have.
        moving = ca.if_else(on, s[:n], kalman.x0)
        rhs = ca.vertcat(names.rhs(*point(z, before, moving)), still[n:, 0])
        model.set_rhs("s", ca.densify(on * rhs + (1 - on) * still))
        if len(names.z):
            model.set_alg("alg", names.residual(*point(z, before)))
        at_sample = point(seen if self._seen else z, after)
        model.set_meas("y", names.measurements(*at_sample) / self.y_scale)
        if self._seen:
            model.set_meas("alg", names.residual(*at_sample), meas_noise=False)
        model.setup()
        return model

    def _add_noises(self, mhe: Any, scale: Array) -> None:
        """Add the jumps, the arrival and the cost through do-mpc's hooks."""
        layout, w, p = adapter.WindowLayout(mhe), mhe.opt_x.cat, mhe.opt_p.cat
        root, (left, right) = ca.sparsify(ca.DM(self._jump / scale[:, None])), self._pairs
        error = w[layout.estimated.tolist(), 0]
        mhe.nlp_obj = ca.sumsqr(error)
        for k, tvp in enumerate(layout.tvp.tolist()):
            jump = w[layout.u[k, : root.shape[1]].tolist(), 0]
            if root.shape[1]:
                adapter.add_jump(mhe, k, p[tvp[0]] * (root @ jump))
            one, other = (w[layout.v[k, side].tolist(), 0] for side in (left, right))
            mhe.nlp_obj += ca.sumsqr(jump) + ca.dot(p[tvp[-len(left) :], 0], one * other)
        if self._recursive:
            spread = type(p)(ca.Sparsity.lower(len(scale)), p[layout.known.tolist(), 0])
        else:
            spread = ca.sparsify(ca.DM(_root(self._filter.start().covariance)))
        oldest = (p[layout.x_prior.tolist(), 0] + spread @ error) / scale
        mhe.nlp_cons.append(w[layout.x[0, -1].tolist(), 0] - oldest)
        mhe.nlp_cons_lb.append(np.zeros(len(scale)))
        mhe.nlp_cons_ub.append(np.zeros(len(scale)))

    def start(self, x0: Any) -> tuple[Memory, Array]:
        """Return the memory before the first sample, and the prior estimate."""
        prior = self._filter.start(x0)
        prior = prior if self._recursive else prior._replace(covariance=None)
        return Memory(0, (prior,) * len(self.layout.y)), prior.s

    def known(self, memory: Memory) -> Array:
        """Read the known parameters for the coming sample."""
        return self._filter.parameters.at(memory.number * self.dt)

    def forecast(self, memory: Memory, u: Array | None, known: Array) -> Forecast:
        """Run the model on to the coming sample."""
        assert u is not None
        kalman, layout, last = self._filter, self.layout, memory.beliefs[-1]
        belief = kalman.predict(last, u, known) if memory.number else last._replace(q=known)
        belief = belief._replace(z=kalman.point(belief, u)[2])
        level = np.zeros(len(self.scale))
        level[layout.x], level[layout.z] = belief.s, belief.z
        level[layout.u[:, self._jump.shape[1] :]] = belief.z[: self._seen]
        return Forecast(belief, kalman.measure(belief, u), level / self.scale)

    def _weights(self, present: Mask) -> Array:
        if len(self._pairs[0]) == len(present):  # No two noises are correlated.
            return np.diag(present * 1.0)
        weights, block = np.zeros_like(self._correlation), np.ix_(present, present)
        weights[block] = np.linalg.inv(self._correlation[block])
        return weights

    def parameters(
        self, memory: Memory, forecast: Forecast, u: Array | None, known: Array, y: Array | None
    ) -> Array:
        """Return the NLP's parameters for a measurement, or for the expected one."""
        assert u is not None
        layout, oldest = self.layout, memory.beliefs[0]
        y = forecast.y if y is None else y
        present = ~np.isnan(y)
        weights = self._weights(present)[self._pairs]
        step = np.concatenate([[memory.number > 0], u, memory.beliefs[-1].q, known, weights])
        p = np.zeros(layout.y[-1, -1] + 1)
        p[layout.tvp] = step
        p[layout.y[:, : len(y)]] = np.where(present, y, forecast.y) / self.y_scale
        if memory.p is None:
            p[layout.tvp[:-1, -len(weights) :]] = 0.0
        else:
            for table in (layout.tvp, layout.y):
                p[table[:-1]] = memory.p[table[1:]]
        p[layout.x_prior] = oldest.s
        if self._recursive:
            p[layout.known] = _root(oldest.covariance).T[self._triangle]
        elif memory.number >= len(layout.y) and memory.guess is not None:
            p[layout.x_prior] = (memory.guess.x * self.scale)[layout.x[0, -1]]
        return p

    def fill(self, predictor: Predictor, delta: Array, missing: Mask) -> Array:
        """Give each missing measurement the value at which it pulls on nothing."""
        n, pull = len(self.unknowns), self._weights(np.ones(len(missing), dtype=bool))[missing]
        delta, gain = np.where(missing, 0.0, delta), predictor.gain[n:]
        residual = predictor.solution.x[self.rows[n:]] + gain @ delta
        delta[missing] = np.linalg.solve(pull @ gain[:, missing], -pull @ residual)
        return delta

    def keep(
        self, memory: Memory, forecast: Forecast, p: Array, y: Array, solution: Iterate
    ) -> Memory:
        """Return the memory for the next sample."""
        layout, present, p = self.layout, ~np.isnan(y), p.copy()
        p[layout.tvp[-1, -len(self._pairs[0]) :]] = self._weights(present)[self._pairs]
        u, _, known = np.split(
            p[layout.tvp[-1, 1 : -len(self._pairs[0])]],
            np.cumsum([len(self.names.u), len(self.names.parameters)]),
        )
        belief = forecast.belief._replace(q=known)
        if self._recursive:
            belief = belief._replace(covariance=self._filter.gain(belief, u, present)[1])
        belief = belief._replace(s=self.read(solution.x[self.rows])[0])
        return Memory(memory.number + 1, (*memory.beliefs[1:], belief), p, self.shifted(solution))

    def _check_grid(self, solution: Iterate, p: Array) -> None:
        """Compare the first step that moves with the integrator, allowing for the noise."""
        assert solution.scaled is not None
        layout, kalman, values, n = (
            self.layout,
            self._filter,
            solution.x * self.scale,
            len(self.names.x),
        )
        start, end = values[layout.x[-2:, -1]]
        end -= self._jump @ values[layout.u[-1, : self._jump.shape[1]]]
        size = (solution.scaled.typical * self.scale)[layout.x[0, -1, :n]]
        on, u, q, _ = np.split(
            p[layout.tvp[-1]], np.cumsum([1, len(self.u0), len(self.names.parameters)])
        )
        if not on or (np.abs(end - start)[:n] < 1e-4 * size).all():
            return
        self._grid_checked, q[kalman.estimated] = True, start[n:]
        extent = np.maximum(np.abs(end - start)[:n], 0.01 * size)
        allowed = np.maximum(correlation(kalman.process)[0][:n], 2e-3 * extent)
        stride = Stride((start[:n], u, values[layout.z[-1, 0]], q), self.dt, end[:n])
        check_grid(self.names, [stride], allowed, self._settings, "elements")

    def solve(
        self, p: Array, guess: Iterate | None, level: Array, *, factorise: bool = True
    ) -> Iterate:
        """Solve, and warn once if the collocation is too coarse."""
        solution = super().solve(p, guess, level, factorise=factorise)
        if not self._grid_checked:
            self._check_grid(solution, p)
        return solution

    def table(self, number: int, p: Array, solution: Iterate) -> Any:
        """Return a solution as a table by time, without the steps that are switched off."""
        import pandas as pd

        layout, names, values = self.layout, self.names, solution.x * self.scale
        left, right = self._pairs
        weighed = p[layout.tvp[:, -len(left) :]][:, left == right] > 0
        residuals = np.where(weighed, values[layout.v] * self.y_scale, np.nan)
        jumps = values[layout.u[:, : self._jump.shape[1]]] @ self._jump[: len(names.x)].T
        jumps[p[layout.tvp[:, 0]] == 0] = np.nan
        noises = np.hstack([jumps, residuals])
        columns = [*self.unknowns.names, *(f"{name} disturbance" for name in names.x.names)]
        columns += [f"{name} residual" for name in names.y.names]
        rows = np.hstack([values[layout.x[:, -1]], np.vstack([noises[:1] * np.nan, noises])])
        times = self.dt * np.arange(number - len(layout.y), number + 1)
        return pd.DataFrame(rows, pd.Index(times, name="time"), columns)[times >= 0]


def read_limits(kalman: Filter, bounds: Any, scaling: Any) -> Array:
    """Return the scaling, the lower bounds and the upper bounds of the unknowns, then of ``z``.

    The scaling is zero where the user has given none.
    """
    signals = kalman.unknowns + kalman.names.z
    inherited: Mapping[str, Any] = kalman.plant.scaling if kalman.plant else {}
    sizes = {name: size for name, size in inherited.items() if name in signals}
    sizes |= _checks.mapping(scaling, "scaling")
    signals.spread(sizes, "scaling", 1.0, or_zero=False)
    scale = signals.spread(sizes, "scaling", 0.0)
    limits = np.array([scale, scale - np.inf, scale + np.inf])
    for name, pair in _checks.mapping(bounds, "bounds").items():
        where, elements = signals.find(name, "bounds")
        limits[1:, where] = _checks.interval(pair, elements, "bounds")
    return limits


def _root(covariance: Any) -> Array:
    """Return a lower triangular L with ``L Lᵀ`` the covariance, even if that is singular."""
    deviation, rest = correlation(covariance)
    try:
        return deviation[:, None] * np.linalg.cholesky(rest)
    except np.linalg.LinAlgError:
        root = np.zeros_like(rest)
        for i in range(len(rest)):
            if rest[i, i] > 1e-12:  # A correlation has no unit.
                root[i:, i] = rest[i:, i] / np.sqrt(rest[i, i])
                rest -= np.outer(root[:, i], root[:, i])
        return deviation[:, None] * root
