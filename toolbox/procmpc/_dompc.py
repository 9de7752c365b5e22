"""The adapter to do-mpc: the one module that imports it or touches its private names."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from procmpc._checks import Array, Indices, Mask
from procmpc._signals import Signals

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # The import warns about optional features that are missing.
    import do_mpc as do_mpc

# do-mpc needs CasADi's legacy treatment of NumPy calls. Mode -1 is that without its warning.
if hasattr(ca.GlobalOptions, "getNumpyMode") and ca.GlobalOptions.getNumpyMode() == 0:
    ca.GlobalOptions.setNumpyMode(-1)


def flat(value: Any) -> Array:
    """Return a dense CasADi value or structure as a flat array."""
    value = getattr(value, "cat", value)
    if isinstance(value, ca.DM):
        return np.array(value.nonzeros()) if value.is_dense() else value.full().ravel("F")
    return np.array(value, dtype=float).ravel()


def _signals(struct: Any, skip: str = "") -> Signals:
    sizes = (
        (entry.name, entry.sparsity.nnz()) for entry in struct.struct.entries if entry.name != skip
    )
    return Signals((name, size) for name, size in sizes if size)


class Equations:
    """A set-up do-mpc model as names and functions, without its noise variables.

    Every function takes ``(x, u, z, parameters)``, where the parameters are do-mpc's time-varying
    ones followed by its constant ones. `signals` and `values` cover the states, the inputs, the
    algebraic variables, the named expressions and the measurements, in that order.
    """

    def __init__(self, model: Any) -> None:
        if not isinstance(model, do_mpc.model.Model):
            raise TypeError(f"Expected a Plant or a do-mpc model, not {type(model).__name__}.")
        if not model.flags["setup"]:
            raise ValueError("The do-mpc model is not set up: call model.setup() first.")
        self.discrete = model.model_type == "discrete"
        self.x, self.u, self.z, self.tvp, self.p, self.y = (
            _signals(model[kind]) for kind in ("x", "u", "z", "tvp", "p", "y")
        )
        for one, other in itertools.combinations((self.x, self.u, self.z, self.tvp, self.p), 2):
            for name in one.sizes.keys() & other.sizes.keys():
                raise ValueError(f"The model has two variables named {name!r}; rename one.")
        self.parameters = self.tvp + self.p
        self.aux, self.alg = _signals(model.aux, skip="default"), _signals(model._alg)
        sizes = map(len, (self.x, self.u, self.z, self.parameters))
        self.symbols = [model.sv.sym(*pair) for pair in zip("xuzq", sizes, strict=True)]
        x, u, z, q = self.symbols
        own = x, u, z, q[: model.n_tvp, 0], q[model.n_tvp :, 0]
        w, v = ca.DM.zeros(model.n_w), ca.DM.zeros(model.n_v)
        self.rhs = self._function("rhs", model._rhs_fun(*own, w))
        self.residual = self._function("alg", model._alg_fun(*own, w))
        self.measurements = self._function("y", model._meas_fun(*own, v))
        self.expressions = self._function("aux", model._aux_expression_fun(*own)[1:, 0])

        # Everything that has a name. A measurement named after a state is not listed again.
        named = self.x + self.u + self.z
        parts = [x, u, z]
        for more, function in ((self.aux, self.expressions), (self.y, self.measurements)):
            new = {name: size for name, size in more.sizes.items() if name not in named}
            value = function(*self.symbols)
            parts += [value[more.where[name].tolist()] for name in new]
            named += Signals(new.items())
        self.signals, self.values = named, self._function("values", ca.vertcat(*parts))

    def _function(self, name: str, expression: Any) -> Any:
        return ca.Function(name, self.symbols, [ca.densify(ca.vec(expression))])


def symbols(model: Any) -> list[Any]:
    """Return a model's own symbols, in the order ``x, u, z, tvp, p``."""
    return [struct.cat for struct in model["x", "u", "z", "tvp", "p"]]


def with_more_parameters(model: Any, more: dict[str, int]) -> Any:
    """Return a copy of a model with further time-varying parameters after its own."""
    copy = do_mpc.model.Model(model.model_type, model.symvar_type)
    own = []
    for kind in ("x", "u", "z", "tvp", "p"):
        struct = model[kind]
        made = [
            ca.vec(copy.set_variable(f"_{kind}", name, struct[name].shape))
            for name in _signals(struct).sizes
        ]
        own.append(ca.vertcat(*made))
    for name, size in more.items():
        copy.set_variable("_tvp", name, (size, 1))
    w, v = ca.DM.zeros(model.n_w), ca.DM.zeros(model.n_v)
    for setter, struct, values in (
        (copy.set_rhs, model.x, model._rhs_fun(*own, w)),
        (copy.set_alg, model._alg, model._alg_fun(*own, w)),
        (copy.set_expression, model.aux, model._aux_expression_fun(*own)),
        (copy.set_meas, model.y, model._meas_fun(*own, v)),
    ):
        start = 0
        for entry in struct.struct.entries:
            size = entry.sparsity.nnz()
            if size and entry.name != "default":
                setter(
                    entry.name,
                    ca.sparsity_cast(ca.densify(values[start : start + size]), entry.sparsity),
                )
            start += size
    copy.setup()
    return copy


def refuse_integers(model: Any) -> None:
    """Raise if a model has integer inputs."""
    if model.integer:
        raise ValueError(
            f"Integer inputs ({', '.join(model.integer)}) are not supported: the solution does not "
            "vary smoothly with the state. Relax them, or use do-mpc's own controller."
        )


def is_controller(candidate: Any) -> bool:
    """Tell whether something is a do-mpc MPC; one that is not set up is refused."""
    if not isinstance(candidate, do_mpc.controller.MPC):
        return False
    if not candidate.flags["setup"]:
        raise ValueError("The do-mpc controller is not set up: call mpc.setup() first.")
    return True


def configure(mpc: Any, scaling: Array, lower: Array, upper: Array, move_weights: Array) -> None:
    """Set the scaling and the bounds, each over ``(x, u, z)``, and the weights on scaled moves."""
    edges = np.cumsum([mpc.model.n_x, mpc.model.n_u])
    for suffix, values in (("scaling", scaling), ("lb", lower), ("ub", upper)):
        for kind, part in zip("xuz", np.split(values, edges), strict=True):
            getattr(mpc, f"_{kind}_{suffix}").master = ca.DM(part)
    mpc.set_rterm()
    mpc.rterm_factor.master = ca.DM(move_weights)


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


def bound_to_the_end(mpc: Any, layout: Layout, decided: Mask) -> None:
    """Mend do-mpc's bounds, now and whenever the user changes one.

    do-mpc leaves the points inside the last step unbounded. It also bounds the algebraic variables
    at step 0, where those that no input reaches are already `decided`.
    """
    update, scale = mpc._update_bounds, flat(mpc.opt_x_scaling)
    inside, settled = layout.x[-1, 0, :-1], layout.z[0, 0, 0][decided]

    def mend() -> None:
        sides = zip((mpc._lb_opt_x, mpc._ub_opt_x), declared_bounds(mpc, "x"), (-1, 1), strict=True)
        for struct, declared, sign in sides:
            full = flat(struct)
            full[inside], full[settled] = declared / scale[inside], sign * np.inf
            struct.master = ca.DM(full)

    def update_and_mend() -> None:
        update()
        mend()

    mpc._update_bounds = update_and_mend
    mend()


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
        slacks = [f"the slack of {name}" for name in _signals(mpc._eps).names]
        labels += [Label(slacks[i], k, 0, s) for k, s, i in np.ndindex(self.slack.shape)]

        states = [f"the equation of {name}" for name in names.x.names]
        algebraic = [f"the algebraic equation {name}" for name in names.alg.names]
        element = algebraic + (states + algebraic) * settings.collocation_deg + states
        block = (element * settings.collocation_ni if self.points else algebraic) + states
        checks = self.points if settings.nl_cons_check_colloc_points else 1
        block += list(_signals(mpc._nl_cons).names) * checks
        labels += [Label(f"the initial value of {name}") for name in names.x.names]
        for k in range(settings.n_horizon):
            for s in range(mpc.scenario_tree["n_scenarios"][k + 1]):
                labels += [Label(text, k, j, s) for j, text in enumerate(block)]
        labels += added
        missing = mpc.n_opt_x + mpc.n_opt_lagr - len(labels)
        return labels + [Label(f"added constraint {i}") for i in range(missing)]


def _consecutive(*shapes: tuple[int, ...]) -> list[Indices]:
    edges = [0, *itertools.accumulate(int(np.prod(shape)) for shape in shapes)]
    return [np.arange(a, b).reshape(s) for a, b, s in zip(edges, edges[1:], shapes, strict=False)]


@dataclass(frozen=True)
class Sample:
    """One step of a controller, for do-mpc's history."""

    time: float
    p: Array
    u: Array
    z: Array
    seconds: float
    solution: Array | None = None
    multipliers: Array | None = None


def record(mpc: Any, layout: Layout, sample: Sample) -> None:
    """Append a step to ``mpc.data`` as ``make_step`` would; unknown statistics are NaN."""
    p = sample.p
    now = p[layout.x0], sample.u, sample.z, p[layout.tvp[0]], p[layout.p[0]]
    row = dict(zip(("_x", "_u", "_z", "_tvp", "_p"), now, strict=True))
    aux = flat(mpc.model._aux_expression_fun(*now)) if mpc.model.n_aux > 1 else np.zeros(1)
    row.update(_aux=aux, _time=np.array(sample.time), opt_p_num=p)
    for name in mpc.settings.store_solver_stats:
        row[name] = np.array({"success": 1.0, "t_wall_total": sample.seconds}.get(name, np.nan))
    if mpc.settings.store_lagr_multiplier and sample.multipliers is not None:
        row["_lam_g_num"] = sample.multipliers
    if mpc.settings.store_full_solution and sample.solution is not None:
        row["_opt_x_num"] = sample.solution * flat(mpc.opt_x_scaling)
        row["_opt_aux_num"] = flat(mpc.opt_aux_expression_fun(sample.solution, p))
    history = vars(mpc.data)  # Its own update method takes three times as long.
    for name, values in row.items():
        history[name] = np.concatenate([history[name], values.reshape(1, -1)])


class Mirror:
    """Keeps a do-mpc controller in step with solves that were made elsewhere."""

    def __init__(self, mpc: Any, layout: Layout) -> None:
        self._mpc, self._layout, self._scale = mpc, layout, flat(mpc.opt_x_scaling)
        self._unwritten: list[Sample] = []
        self._written = np.zeros(0)

    def log(self, sample: Sample) -> None:
        """Keep a step until the next `write`."""
        self._unwritten.append(sample)

    def clear(self) -> None:
        """Forget the history."""
        self._unwritten.clear()
        self._mpc.data.init_storage()

    def write(self, time: float, u: Array, solution: Array, multipliers: Array, p: Array) -> None:
        """Leave do-mpc as its own ``make_step`` would have."""
        mpc, layout, unscaled = self._mpc, self._layout, solution * self._scale
        for sample in self._unwritten:
            record(mpc, layout, sample)
        self._unwritten.clear()
        for struct, values in (
            (mpc.opt_x_num, solution),
            (mpc.opt_x_num_unscaled, unscaled),
            (mpc.opt_p_num, p),
            (mpc.x0, p[layout.x0]),
            (mpc.u0, u),
            (mpc.z0, unscaled[layout.z[0, 0, 0]]),
        ):
            if len(values):
                struct.master = ca.DM(values)
        mpc.t0, mpc.lam_g_num, self._written = float(time), ca.DM(multipliers), solution
        mpc.flags["set_initial_guess"] = True

    def read(self) -> tuple[float, Array, Array | None]:
        """Return do-mpc's time, its previous input, and its guess if someone has changed that."""
        guess = flat(self._mpc.opt_x_num)
        changed = not np.array_equal(guess, self._written)
        return float(self._mpc.t0[0]), flat(self._mpc.u0), guess if changed else None


def snapshot(mpc: Any) -> dict[str, Any]:
    """Return all that ``make_step`` changes, for `restore`."""
    structs = mpc.opt_x_num, mpc.opt_x_num_unscaled, mpc.x0, mpc.u0, mpc.z0
    return {
        "values": [(struct, ca.DM(struct.cat)) for struct in structs],
        "names": {name: getattr(mpc, name, None) for name in ("_t0", "lam_g_num", "lam_x_num")},
        "data": {name: getattr(mpc.data, name) for name in mpc.data.data_fields},
        "initial_run": mpc.flags["initial_run"],
    }


def restore(mpc: Any, saved: dict[str, Any]) -> None:
    """Undo a failed ``make_step``, which would otherwise start the next solve from its wreck."""
    for struct, value in saved["values"]:
        struct.master = value
    vars(mpc).update(saved["names"])
    vars(mpc.data).update(saved["data"])
    mpc.flags["initial_run"] = saved["initial_run"]
