"""Have do-mpc build the NLP, and add through its hooks what it leaves out."""

from __future__ import annotations

from typing import Any

import casadi as ca
import numpy as np

from procmpc import _dompc
from procmpc._checks import Array, Indices, Mask
from procmpc._dompc import Label, do_mpc
from procmpc._signals import Schedule
from procmpc.control._problem import Problem
from procmpc.control._terms import Constraints, Tracking, Vocabulary

_SETPOINTS = "procmpc_setpoints"


class ScheduledProblem(Problem):
    """A problem whose parameters and set points follow schedules.

    Attributes
    ----------
    preview : ndarray of bool
        Which of the parameters, then of the set points, are known in advance.
    """

    scheduled: Schedule
    setpoints: Schedule
    preview: Mask

    def outlook(self, time: float) -> Array:
        """Return the time-varying parameters over the horizon, then the constant ones."""
        times = time + self.dt * np.arange(len(self.layout.tvp))
        own, varying = len(self.scheduled.signals), len(self.model.tvp) - len(self.tracked)
        parameters = self.scheduled.over(times, self.preview[:own])
        setpoints = self.setpoints.over(times, self.preview[own:])
        tvp = np.concatenate([parameters[:, :varying], setpoints], axis=1)
        return np.concatenate([tvp.ravel(), parameters[0, varying:]])


class Formulation:
    """One do-mpc controller under construction. Call the methods in the order they stand in.

    Parameters
    ----------
    words : Vocabulary
        The user's model.
    tracking : Tracking
        The tracked signals. Their set points become parameters of a copy of the model.
    **settings
        do-mpc's settings.
    """

    def __init__(self, words: Vocabulary, tracking: Tracking, **settings: Any) -> None:
        self._words, self._tracking = words, tracking
        model, count = words.model, len(tracking.signals)
        if count:
            model = _dompc.with_more_parameters(model, {_SETPOINTS: count})
        self._mpc = mpc = do_mpc.controller.MPC(model)
        mpc.set_param(use_terminal_bounds=True, store_lagr_multiplier=False, **settings)
        self._symbols = _dompc.symbols(model)
        self._steps: int = settings["n_horizon"]
        self._added: list[Label] = []
        tvp, p = mpc.get_tvp_template(), mpc.get_p_template(1)
        mpc.set_tvp_fun(lambda _: tvp)
        mpc.set_p_fun(lambda _: p)

    def _translate(self, expression: Any) -> Any:
        """Rewrite one of the user's expressions in the symbols of do-mpc's model."""
        x, u, z, tvp, p = self._symbols
        function = ca.Function("term", self._words.symbols, [expression])
        return function(x, u, z, tvp[: self._words.model.n_tvp, 0], p)

    def _function(self, expression: Any) -> Any:
        return ca.Function("term", self._symbols, [expression])

    def set_costs(self, stage: Any, terminal: Any) -> None:
        """Set the user's costs plus the tracking terms."""
        tracking, z = self._tracking, self._symbols[2]
        errors = self._translate(tracking.values) - self._symbols[3][self._words.model.n_tvp :, 0]
        costs = []
        for own, weights in ((stage, tracking.weights), (terminal, tracking.terminal_weights)):
            squares = (float(weights[i]) * errors[i] ** 2 for i in weights.nonzero()[0].tolist())
            costs.append(self._translate(own) + sum(squares))
        self._stage, self._terminal = map(self._function, costs)
        # do-mpc pairs the state at a sample with the algebraic variables a whole step later, and
        # allows none in the terminal cost. Such costs go in through the hook instead.
        self._hooked = bool(z.numel()) and ca.depends_on(costs[0] + costs[1], z)
        x, _, _, tvp, p = self._symbols
        native = [ca.DM(0)] * 2 if self._hooked else [costs[0], self._terminal(x, 0, 0, tvp, p)]
        self._mpc.set_objective(lterm=native[0], mterm=native[1])

    def set_limits(self, limits: Constraints, move_weights: Array) -> None:
        """Set the scaling, the move weights and every constraint, and lay out the NLP."""
        mpc, model = self._mpc, self._words.dynamics
        own = len(model.x) + len(model.u) + len(model.z)
        scaling = limits.scale[:own]
        bounded = np.isfinite(limits.lower) | np.isfinite(limits.upper)
        soft = np.isfinite(limits.penalty) & bounded
        lower = np.where(soft, -np.inf, limits.lower)[:own]
        upper = np.where(soft, np.inf, limits.upper)[:own]
        _, u, z = np.split(np.arange(own), np.cumsum([len(model.x), len(model.u)]))
        _dompc.configure(mpc, scaling, lower, upper, move_weights * scaling[u] ** 2)
        if soft.any():  # An unbounded soft constraint is the way to have do-mpc make slacks.
            nothing = type(self._symbols[0]).zeros(int(soft.sum()))
            prices = ca.DM(limits.penalty[soft])
            mpc.set_nl_cons("soft constraint", nothing, np.inf, True, prices)
        mpc.prepare_nlp()
        self._layout = layout = _dompc.Layout(mpc)
        self._w, self._p = mpc.opt_x_unscaled.cat, mpc.opt_p.cat
        self._u_scale = scaling[u]

        _dompc.bound_to_the_end(mpc, layout, ~model.follows_input if len(z) else np.zeros(0, bool))

        if self._hooked:
            stages = sum(self._stage(*self._sample(k)) for k in range(self._steps))
            mpc.nlp_obj += stages + self._terminal(*self._sample(self._steps))
        general = np.flatnonzero(soft | (bounded & (np.arange(len(soft)) >= own)))
        self._other_bounds = {
            limits.names[i]: (float(limits.lower[i]), float(limits.upper[i]))
            for i in general[general < len(model.signals)]
        }
        if len(general):
            self._add_path_constraints(limits, general, np.cumsum(soft) - 1)

    def _at(self, x: Indices, k: int, z: Indices, tvp: int) -> list[Any]:
        layout = self._layout
        variables = [self._w[where.tolist(), 0] for where in (x, layout.u[k, 0], z)]
        return variables + [self._p[where.tolist(), 0] for where in (layout.tvp[tvp], layout.p[0])]

    def _sample(self, k: int) -> list[Any]:
        """Return the model's arguments at a sample; the last one borrows from the step before."""
        layout, step = self._layout, min(k, self._steps - 1)
        return self._at(layout.x[k, 0, -1], step, layout.z[step, 0, 0 if k == step else -1], k)

    def _add_path_constraints(
        self, limits: Constraints, chosen: Indices, slack_of: Indices
    ) -> None:
        """Impose limits wherever the controller has a say, with one slack for each step."""
        layout, words, scale = self._layout, self._words, limits.scale
        values = limits.values[chosen.tolist(), 0]
        function = self._function(self._translate(values))
        jumps, at_end = words.follows_input(values), words.defined_at_end(values)
        always = np.ones(len(chosen), dtype=bool)
        period = self._mpc.settings.collocation_deg + 1
        for k in range(self._steps):
            points = [(Label("", k), self._sample(k), jumps if k == 0 else ~at_end)]
            for j in range(1, layout.points):
                if j % period:  # The others repeat the end of the element before.
                    inside = self._at(layout.x[k + 1, 0, j - 1], k, layout.z[k, 0, j], k)
                    points.append(
                        (Label("", k, j), inside, always if j + 1 < layout.points else jumps)
                    )
            points.append((Label("", k + 1), self._sample(k + 1), at_end))
            for label, arguments, applies in points:
                result = function(*arguments)
                for row in applies.nonzero()[0].tolist():
                    i = chosen[row]
                    named = label._replace(text=limits.names[i], scale=scale[i])
                    value, low, high = result[row] / scale[i], limits.lower[i], limits.upper[i]
                    if np.isinf(limits.penalty[i]):
                        self._add(named, value, low, high)
                        continue
                    slack = self._w[int(layout.slack[k, 0, slack_of[i]])] / scale[i]
                    self._add(named, value + slack, low, np.inf)
                    self._add(named, value - slack, -np.inf, high)

    def _add(self, label: Label, value: Any, lower: float, upper: float) -> None:
        """Add a row whose value is scaled and whose limits are in the user's units."""
        if np.isfinite(lower) or np.isfinite(upper):
            self._mpc.nlp_cons.append(value)
            self._mpc.nlp_cons_lb.append(float(lower / label.scale))
            self._mpc.nlp_cons_ub.append(float(upper / label.scale))
            self._added.append(label)

    def set_moves(self, moves: Indices, rates: tuple[Array, Array] | None) -> None:
        """Limit each move, the first included, and forbid those inside a block."""
        layout, scaled = self._layout, self._mpc.opt_x.cat
        self._rates = rates
        for i, name in enumerate(self._words.dynamics.u.names):
            scale = float(self._u_scale[i])
            inputs = [self._p[int(layout.u_prev[i])] / scale]
            inputs += [scaled[where] for where in layout.u[:, 0, i].tolist()]
            free = (-np.inf, np.inf) if rates is None else (rates[0][i], rates[1][i])
            for k in range(self._steps):
                low, high = free if k in moves else (0.0, 0.0)
                label = Label(f"the move of {name}", k, scale=scale)
                self._add(label, inputs[k + 1] - inputs[k], low, high)

    def finish(self, parameters: Schedule, setpoints: Schedule, preview: Mask) -> ScheduledProblem:
        """Create the solver, and give do-mpc the schedules so that it also works by itself."""
        mpc = self._mpc
        mpc.create_nlp()
        problem = ScheduledProblem(mpc, self._added)
        problem.scheduled, problem.setpoints, problem.preview = parameters, setpoints, preview
        problem.tracked, problem.rates = self._tracking.signals, self._rates
        problem.stage_cost, problem.shared = self._stage, False
        problem.other_bounds = self._other_bounds

        def reader(template: Any, part: slice) -> Any:
            def read(time: Any) -> Any:
                template.master = ca.DM(problem.outlook(float(np.ravel(time)[0]))[part])
                return template

            return read

        split = self._layout.tvp.size
        mpc.tvp_fun = reader(mpc.tvp_fun(0), slice(split))
        mpc.p_fun = reader(mpc.p_fun(0), slice(split, None))
        return problem
