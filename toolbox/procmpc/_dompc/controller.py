"""Configure a do-mpc controller, and find each quantity in its NLP."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from procmpc._checks import Array, Indices, Mask
from procmpc._dompc.model import Equations, do_mpc, flat, signals_of

_MODEL_ROWS = ("the equation of ", "the algebraic equation ", "the initial value of ")


def is_controller(candidate: Any) -> bool:
    """Tell whether something is a do-mpc MPC; one that is not set up is refused."""
    if not isinstance(candidate, do_mpc.controller.MPC):
        return False
    if not candidate.flags["setup"]:
        raise ValueError("The do-mpc controller is not set up: call mpc.setup() first.")
    return True


def configure(mpc: Any, scaling: Array, lower: Array, upper: Array, move_weights: Array) -> None:
    """Set the scaling and the bounds, each over ``(x, u, z)``, and the weights on scaled moves."""
    _declare(mpc, scaling=scaling, lb=lower, ub=upper)
    mpc.set_rterm()
    mpc.rterm_factor.master = ca.DM(move_weights)


def _declare(mpc: Any, **tables: Array) -> None:
    edges = np.cumsum([mpc.model.n_x, mpc.model.n_u])
    for suffix, values in tables.items():
        for kind, part in zip("xuz", np.split(values, edges), strict=True):
            getattr(mpc, f"_{kind}_{suffix}").master = ca.DM(part)


def set_input_bounds(mpc: Any, lower: Array, upper: Array) -> None:
    """Replace the bounds on the inputs of a set-up controller."""
    mpc._u_lb.master, mpc._u_ub.master = ca.DM(lower), ca.DM(upper)
    mpc._update_bounds()


def bounds(mpc: Any) -> tuple[Array, Array]:
    """Return the present lower and upper bounds on the NLP's variables, then on its constraints."""
    return (
        np.concatenate([flat(mpc._lb_opt_x), flat(mpc.nlp_cons_lb)]),
        np.concatenate([flat(mpc._ub_opt_x), flat(mpc.nlp_cons_ub)]),
    )


class BoundsWatch:
    """Notices a change to a controller's bounds, without the cost of converting them."""

    def __init__(self, mpc: Any) -> None:
        self._mpc = mpc
        self._seen = [ca.DM(side) for side in self._sides()]

    def _sides(self) -> list[Any]:
        mpc = self._mpc
        return [mpc._lb_opt_x.master, mpc._ub_opt_x.master, mpc.nlp_cons_lb, mpc.nlp_cons_ub]

    def changed(self) -> bool:
        """Tell whether any bound differs from what it was when the watch began."""
        return not all(map(ca.is_equal, self._sides(), self._seen))


def bound_to_the_end(
    mpc: Any, layout: Layout, decided: Mask, spare: dict[int, tuple[float, float]]
) -> None:
    """Mend do-mpc's bounds, now and whenever the user changes one.

    do-mpc leaves the points inside the last step unbounded. It also bounds the algebraic variables
    at step 0, where those that no input reaches are already `decided`. The slacks that serve
    as other variables get the bounds in `spare`.
    """
    update, scale = mpc._update_bounds, flat(mpc.opt_x_scaling)
    inside, settled = layout.x[-1, :, :-1], layout.z[0, :, 0][:, decided]

    def mend() -> None:
        sides = zip((mpc._lb_opt_x, mpc._ub_opt_x), declared_bounds(mpc, "x"), (-1, 1), strict=True)
        for struct, declared, sign in sides:
            full = flat(struct)
            full[inside], full[settled] = declared / scale[inside], sign * np.inf
            full[list(spare)] = [pair[sign > 0] for pair in spare.values()]
            struct.master = ca.DM(full)

    def update_and_mend() -> None:
        update()
        mend()

    mpc._update_bounds = update_and_mend
    mend()


def guard_bounds(mpc: Any, soft: dict[int, str]) -> None:
    """Refuse a bound on those of ``(x, u, z)`` whose limits are soft, and so are no bounds here."""
    update, before = mpc._update_bounds, declared_bounds(mpc)

    def check_and_update() -> None:
        nonlocal before
        now = declared_bounds(mpc)
        for i, name in soft.items():
            moved = [side[i] != old[i] for side, old in zip(now, before, strict=True)]
            is_fixing = now[0][i] == now[1][i] or before[0][i] == before[1][i]
            if any(moved) and not is_fixing:
                _declare(mpc, lb=before[0], ub=before[1])
                raise ValueError(
                    f"The limits of {name} are soft, so they are none of do-mpc's bounds. For "
                    f"others, call NMPC(model, bounds={{{name!r}: (lower, upper)}}, ...)."
                )
        before = now
        update()

    mpc._update_bounds = check_and_update


def declared_bounds(mpc: Any, kinds: str = "xuz") -> tuple[Array, Array]:
    """Return the bounds on some of ``x``, ``u`` and ``z`` as the user gave them."""
    lower, upper = (
        np.concatenate([flat(getattr(mpc, f"_{kind}_{side}")) for kind in kinds])
        for side in ("lb", "ub")
    )
    return lower, upper


class Label(NamedTuple):
    """What one variable or constraint of the NLP stands for."""

    text: str
    step: int | None = None
    point: int = -1  # The collocation point within the step; -1 is the sample itself.
    scenario: int = 0
    scale: float = 1.0  # What a constraint must be multiplied by to be in the user's units.
    # Whether no failure may be blamed on it. None: an equation is firm, and an inequality is not.
    firm: bool | None = None
    dependent: bool = False  # Whether it is a part's own state, or an equation that decides one.
    signal: int | None = None  # For a part's variable, the one of (x, u, z) that it is a value of.
    sized: bool = False  # Whether `scale` is its typical size, and not merely its unit.

    @property
    def is_model(self) -> bool:
        """Whether it is one of the equations by which do-mpc ties the states to the inputs."""
        return self.text.startswith(_MODEL_ROWS)

    def __str__(self) -> str:
        if self.step is None:
            return self.text
        where = f"at step {self.step}" if self.point < 0 else f"in step {self.step}"
        return f"{self.text} {where}" + (f" of scenario {self.scenario}" if self.scenario else "")


class Layout:
    """Where do-mpc keeps each quantity, once ``prepare_nlp`` has run.

    Attributes
    ----------
    x, z : ndarray
        Positions among the variables, by step, scenario, point and element. ``x[k, s, -1]`` is the
        state at sample k, and the points before it lie in the step that leads there.
    u, slack : ndarray
        Positions among the variables, by step, scenario and element.
    x0, tvp, p, u_prev : ndarray
        Positions among the parameters.
    """

    def __init__(self, mpc: Any) -> None:
        model, settings = mpc.model, mpc.settings
        self._mpc, steps = mpc, settings.n_horizon
        tree = mpc.n_combinations**settings.n_robust
        continuous = model.model_type == "continuous"
        self.points = continuous * (settings.collocation_deg + 1) * settings.collocation_ni
        self.x, self.z, self.u, self.slack = _consecutive(
            (steps + 1, tree, self.points + 1, model.n_x),
            (steps, tree, max(self.points, 1), model.n_z),
            (steps, 1 if settings.open_loop else tree, model.n_u),
            (1 if settings.nl_cons_single_slack else steps, tree, mpc.n_eps),
        )
        self.x0, self.tvp, self.p, self.u_prev = _consecutive(
            (model.n_x,), (steps + 1, model.n_tvp), (mpc.n_combinations, model.n_p), (model.n_u,)
        )

    def route(self, leaf: int) -> tuple[Indices, Indices]:
        """Return a leaf's node at each sample, and the scenario that holds in each step."""
        branches, settings = self._mpc.n_combinations, self._mpc.settings
        to_come = np.maximum(settings.n_robust - np.arange(settings.n_horizon + 1), 0)
        nodes = leaf // branches**to_come
        return nodes, nodes[1:] % branches

    def signals(self) -> Indices:
        """Return for each variable its place among the model's ``(x, u, z)``; -1 for a slack."""
        return numbered(self._mpc.n_opt_x, self.x, self.u, self.z)

    def links(self) -> Indices:
        """Return, for a controller without a tree, the rows that give each step's final state."""
        mpc, (steps, n_x) = self._mpc, self.x[1:, 0, 0].shape
        rows = self.points * n_x + self.z[0, 0].size + n_x
        return n_x + (rows + mpc._nl_cons.size) * np.arange(steps)[:, None] + np.arange(rows)[-n_x:]

    def labels(self, names: Equations, added: Sequence[Label] = ()) -> list[Label]:
        """Name the variables, then the constraints; `added` names those from the hooks."""
        mpc, settings = self._mpc, self._mpc.settings
        labels = [
            Label(names.x.names[i], k, -1, s)
            if j == self.points
            else Label(names.x.names[i], k - 1, j, s)
            for k, s, j, i in np.ndindex(self.x.shape)
        ]
        labels += [Label(names.z.names[i], k, j - 1, s) for k, s, j, i in np.ndindex(self.z.shape)]
        labels += [Label(names.u.names[i], k, -1, s) for k, s, i in np.ndindex(self.u.shape)]
        slacks = [f"the slack of {name}" for name in signals_of(mpc._eps).names]
        labels += [Label(slacks[i], k, 0, s) for k, s, i in np.ndindex(self.slack.shape)]

        states = [f"the equation of {name}" for name in names.x.names]
        algebraic = [f"the algebraic equation {name}" for name in names.alg.names]
        element = algebraic + (states + algebraic) * settings.collocation_deg + states
        block = (element * settings.collocation_ni if self.points else algebraic) + states
        checks = self.points if settings.nl_cons_check_colloc_points else 1
        block += list(signals_of(mpc._nl_cons).names) * checks
        labels += [Label(f"the initial value of {name}") for name in names.x.names]
        for k in range(settings.n_horizon):
            for s in range(mpc.scenario_tree["n_scenarios"][k + 1]):
                labels += [Label(text, k, j, s) for j, text in enumerate(block)]
        labels += added
        missing = mpc.n_opt_x + mpc.n_opt_lagr - len(labels)
        return labels + [Label(f"added constraint {i}") for i in range(missing)]


def numbered(size: int, *tables: Indices) -> Indices:
    """Return for each position its column in some tables laid side by side; -1 if in none."""
    numbers, first = np.full(size, -1), 0
    for table in tables:
        numbers[table] = first + np.arange(table.shape[-1])
        first += table.shape[-1]
    return numbers


def nlp_solver(optimizer: Any) -> tuple[Any, dict[str, Any]]:
    """Return the solver of a controller or an estimator, with all its rows, and its options."""
    options = dict(optimizer.settings.nlpsol_opts)
    if options.pop("detect_simple_bounds", False):  # That has taken some rows out of do-mpc's.
        return ca.nlpsol("S", "ipopt", optimizer.nlp, options), options
    return optimizer.S, options


def _consecutive(*shapes: tuple[int, ...]) -> list[Indices]:
    edges = [0, *itertools.accumulate(int(np.prod(shape)) for shape in shapes)]
    return [np.arange(a, b).reshape(s) for a, b, s in zip(edges, edges[1:], shapes, strict=False)]
