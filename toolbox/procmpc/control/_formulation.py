"""Have do-mpc build the NLP, and add through its hooks what it leaves out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from procmpc import _dompc
from procmpc._checks import Array, Indices
from procmpc._dompc import Label, do_mpc
from procmpc.control._parts import Part
from procmpc.control._path import Additions, Path
from procmpc.control._scenarios import Tree
from procmpc.control._scheduled import Placed, ScheduledProblem
from procmpc.control._terms import Constraints, Tracking
from procmpc.control._vocabulary import Vocabulary


class Formulation:
    """One do-mpc controller under construction. Call the methods in the order they stand in.

    Parameters
    ----------
    words : Vocabulary
        The user's model.
    tracking : Tracking
        The tracked signals.
    parts : sequence of Part
        The further features. Their parameters, then the set points, become further time-varying
        parameters of a copy of the model.
    tree : Tree
        The scenarios.
    **settings
        do-mpc's settings.
    """

    def __init__(
        self,
        words: Vocabulary,
        tracking: Tracking,
        parts: Sequence[Part],
        tree: Tree,
        **settings: Any,
    ) -> None:
        self._words, self._tracking, self._parts, self._tree = words, tracking, parts, tree
        self._steps: int = settings["n_horizon"]
        needed = sum(part.n_parameters + part.n_remembered for part in parts)
        self._columns = math.ceil(needed / (self._steps + 1))
        more = {"procmpc_parts": self._columns, "procmpc_setpoints": len(tracking.signals)}
        more = {name: size for name, size in more.items() if size}
        model = words.model
        if more or _dompc.is_large(model):
            model = _dompc.with_more_parameters(model, more)
        self._mpc = mpc = do_mpc.controller.MPC(model)
        mpc.set_param(use_terminal_bounds=True, store_lagr_multiplier=False, **settings)
        mpc.set_param(n_robust=tree.depth, open_loop=tree.open_loop)
        self._symbols = _dompc.symbols(model)
        tvp, p = mpc.get_tvp_template(), mpc.get_p_template(len(tree.probabilities))
        mpc.set_tvp_fun(lambda _: tvp)
        mpc.set_p_fun(lambda _: p)

    def set_costs(self, stage: Any, terminal: Any) -> None:
        """Set the user's costs plus the tracking terms."""
        tracking, (x, _, z, tvp, p) = self._tracking, self._symbols

        def translated(expression: Any) -> Any:
            return self._words.function(expression)(*self._symbols)

        errors = translated(tracking.values) - tvp[tvp.numel() - len(tracking.signals) :, 0]
        costs = []
        for own, weights in ((stage, tracking.weights), (terminal, tracking.terminal_weights)):
            squares = (float(weights[i]) * errors[i] ** 2 for i in weights.nonzero()[0].tolist())
            costs.append(translated(own) + sum(squares))
        self._stage, self._terminal = (ca.Function("term", self._symbols, [c]) for c in costs)
        # do-mpc pairs the state at a sample with the algebraic variables a whole step later, allows
        # none in the terminal cost, and weights all scenarios alike. Such costs go in by the hook.
        algebraic = bool(z.numel()) and ca.depends_on(costs[0] + costs[1], z)
        self._hooked = algebraic or bool(self._tree.depth)
        native = [ca.DM(0)] * 2 if self._hooked else [costs[0], self._terminal(x, 0, 0, tvp, p)]
        self._mpc.set_objective(lterm=native[0], mterm=native[1])

    def set_limits(self, limits: Constraints, move_weights: Array) -> None:
        """Set the scaling, the move weights and every constraint, and lay out the NLP."""
        mpc, model, self._limits = self._mpc, self._words.dynamics, limits
        own = len(model.x) + len(model.u) + len(model.z)
        scaling = limits.scale[:own]
        bounded = np.isfinite(limits.lower) | np.isfinite(limits.upper)
        soft = np.isfinite(limits.penalty) & bounded
        lower = np.where(soft, -np.inf, limits.lower)[:own]
        upper = np.where(soft, np.inf, limits.upper)[:own]
        self._u_scale = scaling[len(model.x) : len(model.x) + len(model.u)]
        native = move_weights * self._u_scale**2 * (not self._hooked)
        _dompc.configure(mpc, scaling, lower, upper, native)
        spare = math.ceil(sum(part.n_variables for part in self._parts) / self._steps)
        if count := int(soft.sum()) + spare:
            # An unbounded soft constraint is the way to have do-mpc make slacks.
            nothing = type(self._symbols[0]).zeros(count)
            mpc.set_nl_cons("soft constraint", nothing, np.inf, True, ca.DM.zeros(count))
        mpc.prepare_nlp()
        self._nlp = nlp = Additions(mpc, spare)
        leaves = range(nlp.layout.x.shape[1])
        self._paths = [Path(nlp, leaf, self._tree.probabilities) for leaf in leaves]

        general = np.flatnonzero(soft | (bounded & (np.arange(len(soft)) >= own)))
        priced = [f"the slack of {limits.names[i]}" for i in np.flatnonzero(soft)]
        for k, s, i in np.ndindex(*nlp.layout.slack.shape[:2], len(priced)):
            nlp.slacks[int(nlp.layout.slack[k, s, i])] = Label(priced[i], k, 0, s)
        self._other_bounds = {
            limits.names[i]: (float(limits.lower[i]), float(limits.upper[i]))
            for i in general[general < len(model.signals)]
        }
        for path in self._paths:
            for k in range(self._steps):
                if soft.any():
                    path.add_cost(ca.dot(limits.penalty[soft], path.slacks(k)[: int(soft.sum())]))
                if self._hooked:
                    moves = ca.dot(move_weights, (path.u(k) - path.u(k - 1)) ** 2)
                    path.add_cost(self._stage(*path.sample(k)) + moves)
            if self._hooked:
                path.add_cost(self._terminal(*path.sample(self._steps)))
        if len(general):
            self._add_path_constraints(limits, general, np.cumsum(soft) - 1)

    def _add_path_constraints(
        self, limits: Constraints, chosen: Indices, slack_of: Indices
    ) -> None:
        """Impose limits wherever the controller has a say, with one slack for each step."""
        words, values = self._words, limits.values[chosen.tolist(), 0]
        function, along = words.function(values), ~limits.terminal[chosen]
        jumps, at_end = words.follows_input(values) & along, words.defined_at_end(values)
        last_point = self._nlp.layout.points - 1

        def impose(path: Path, k: int) -> None:
            points = [(Label("", k), path.sample(k), jumps if k == 0 else ~at_end)]
            for j, point in path.inside(k):
                points.append((Label("", k, j), point, along if j < last_point else jumps))
            ending = at_end & (along | (k + 1 == self._steps))
            points.append((Label("", k + 1), path.sample(k + 1), ending))
            for label, point, applies in points:
                result = function(*point)
                for row in applies.nonzero()[0].tolist():
                    i = chosen[row]
                    named = label._replace(
                        text=limits.names[i], scale=limits.scale[i], sized=bool(limits.declared[i])
                    )
                    value, low, high = result[row], limits.lower[i], limits.upper[i]
                    if np.isinf(limits.penalty[i]):
                        path.add(named, value, low, high)
                        continue
                    slack = path.slacks(k)[int(slack_of[i])]
                    path.add(named, value + slack, low, np.inf)
                    path.add(named, value - slack, -np.inf, high)

        for path in self._paths:
            for k in filter(path.leads, range(self._steps)):
                impose(path, k)

    def set_moves(self, moves: Indices, rates: tuple[Array, Array] | None) -> None:
        """Limit each move, the first included, and forbid those inside a block."""
        self._rates, done = rates, set()
        for i, name in enumerate(self._words.dynamics.u.names):
            free = (-np.inf, np.inf) if rates is None else (rates[0][i], rates[1][i])
            for path in self._paths:
                for k in range(self._steps):
                    if (place := path.input_places(k)[i]) not in done:
                        done.add(place)
                        label = Label(f"the move of {name}", k, scale=self._u_scale[i], firm=True)
                        move = path.u(k)[i] - path.u(k - 1)[i]
                        path.add(label, move, *(free if k in moves else (0.0, 0.0)))

    def _build_parts(self) -> list[Placed]:
        nlp, own = self._nlp, self._words.model.n_tvp
        pool, placed = nlp.layout.tvp[:, own : own + self._columns].ravel(), []
        for part in self._parts:
            edges = np.cumsum([part.n_parameters, part.n_remembered])
            values, memory, pool = np.split(pool, edges)
            first = len(nlp.variables)
            given = nlp.p[values.tolist(), 0], nlp.p[memory.tolist(), 0]
            following, *_ = [part.build(path, *given) for path in self._paths]
            variables = nlp.spare[first : len(nlp.variables)].reshape(len(self._paths), -1)
            placed.append(Placed(part, values, memory, variables, following))
        return placed

    def finish(self) -> ScheduledProblem:
        """Add the parts, and create the solver."""
        mpc, nlp, model = self._mpc, self._nlp, self._words.dynamics
        placed = self._build_parts()
        spare = dict.fromkeys(nlp.spare.tolist(), (0.0, 0.0))
        spare |= {i: (low, high) for i, (_, low, high) in nlp.variables.items()}
        decided = ~model.follows_input if len(model.z) else np.zeros(0, bool)
        _dompc.bound_to_the_end(mpc, nlp.layout, decided, spare)
        mpc.create_nlp()
        soft = np.flatnonzero(np.isfinite(self._limits.penalty[: len(model.x + model.u + model.z)]))
        if len(soft):
            _dompc.guard_bounds(mpc, {i: self._limits.names[i] for i in soft.tolist()})
        problem = ScheduledProblem(nlp, self._words, self._paths, placed)
        problem.tracked, problem.rates = self._tracking.signals, self._rates
        problem.stage_cost, problem.other_bounds = self._stage, self._other_bounds
        problem.limits = self._limits
        return problem
