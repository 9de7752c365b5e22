"""Keep the solution and the history of a do-mpc controller up to date."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from procmpc._checks import Array
from procmpc._dompc.controller import Layout
from procmpc._dompc.model import flat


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
        mpc.solver_stats = dict(getattr(mpc, "solver_stats", {}))  # As after a solve, it is new.

    def read(self) -> tuple[float, Array, Array | None]:
        """Return do-mpc's time, its previous input, and its guess if someone has changed that."""
        guess = flat(self._mpc.opt_x_num)
        changed = not np.array_equal(guess, self._written)
        return float(self._mpc.t0[0]), flat(self._mpc.u0), guess if changed else None


class Assignments:
    """Notices what the user assigns to a do-mpc controller or estimator, apart from its own steps.

    do-mpc's setters make a new object, which tells of a value that is assigned again unchanged.
    """

    def __init__(self, optimizer: Any, *names: str) -> None:
        self._optimizer, self._names = optimizer, names
        self._note()

    def _note(self) -> None:
        self._solve = getattr(self._optimizer, "solver_stats", None)
        objects = (getattr(self._optimizer, name) for name in self._names)
        self._seen = [(each, ca.DM(getattr(each, "master", each))) for each in objects]

    def take(self) -> dict[str, Array]:
        """Return by name what has been assigned since the last call."""
        stepped, found = getattr(self._optimizer, "solver_stats", None) is not self._solve, {}
        for name, (old, values) in zip(self._names, self._seen, strict=True):
            new = getattr(self._optimizer, name)
            if name == "t0":  # A step replaces this one too.
                assigned = new is not old and not stepped
            else:
                assigned = new is not old or not (stepped or ca.is_equal(new.master, values))
            if assigned:
                found[name] = flat(new)
        if found or stepped:
            self._note()
        return found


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
