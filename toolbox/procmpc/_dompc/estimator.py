"""Find each quantity in the NLP of a do-mpc MHE, and read one that the user has set up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from procmpc._checks import Array, Indices, Mask
from procmpc._dompc.controller import Label, _consecutive
from procmpc._dompc.model import do_mpc, flat, same_variables, set_equations, signals_of
from procmpc._signals import Signals


def is_estimator(candidate: Any) -> bool:
    """Tell whether something is a do-mpc MHE; one that is not set up is refused."""
    if not isinstance(candidate, do_mpc.estimator.MHE):
        return False
    if not candidate.flags["setup"]:
        raise ValueError("The do-mpc estimator is not set up: call mhe.setup() first.")
    return True


def prepare_window(model: Any, free: str, x: Array, z: Array, u: Array, **settings: Any) -> Any:
    """Return an MHE with no cost whose NLP is laid out and open to the hooks.

    It estimates the parameter `free`. Each of `x`, `z` and `u` has three rows: the scaling, the
    lower bounds and the upper bounds.
    """
    mhe = do_mpc.estimator.MHE(model, [free])
    mhe.set_param(meas_from_data=True, store_lagr_multiplier=False, **settings)
    for kind, table in (("x", x), ("z", z), ("u", u)):
        for suffix, values in zip(("scaling", "lb", "ub"), table, strict=True):
            getattr(mhe, f"_{kind}_{suffix}").master = ca.DM(values)
    nothing = model.sv.dtype(0)
    mhe.set_objective(nothing, nothing)
    tvp, p = mhe.get_tvp_template(), mhe.get_p_template()
    mhe.set_tvp_fun(lambda _: tvp)
    mhe.set_p_fun(lambda _: p)
    mhe.prepare_nlp()
    return mhe


def add_jump(mhe: Any, step: int, jump: Any) -> None:
    """Let the scaled state at the end of a step differ by `jump` from where the model takes it."""
    mhe.nlp_cons[5 * step + 1] += jump


def estimated_parameters(mhe: Any) -> Signals:
    """Return the parameters that an MHE estimates."""
    return signals_of(mhe._p_est)


def noisy(model: Any) -> Mask:
    """Tell for each of a model's measurements whether it has a noise variable."""
    measured, noises = signals_of(model.y).sizes, signals_of(model.v)
    return np.repeat([f"{name}_noise" in noises for name in measured], list(measured.values()))


def all_parameters(mhe: Any, estimated: Array, known: Array) -> Array:
    """Return the model's constant parameters, in its order."""
    return flat(mhe._p_cat_fun(estimated, known))


def reads_plainly(mhe: Any) -> bool:
    """Tell whether an MHE takes its measurements as they come, by do-mpc's default ``y_fun``."""
    return getattr(mhe.y_fun, "__module__", None) == do_mpc.estimator.MHE.__module__


class WindowReader:
    """Call an MHE's ``y_fun`` on another history.

    Such a function often writes only part of a template that it keeps. So the template is put back
    after each call, or one run would find the measurements of another in it.
    """

    def __init__(self, mhe: Any) -> None:
        self._mhe = mhe
        self._template: Any = None  # Known from the first call on.

    def __call__(self, time: Array, history: Array, last: Array | None) -> Array:
        """Return the window if `history` were all the measurements, and `last` the one before."""
        mhe, template = self._mhe, self._template
        kept = None if template is None else ca.DM(template.master)
        if template is not None and last is not None:
            template.master = ca.DM(last)
        own, mhe.data._y = mhe.data._y, history
        try:
            self._template = mhe.y_fun(time)
            return flat(self._template)
        finally:
            mhe.data._y = own
            if template is not None:
                template.master = kept


class WindowLayout:
    """Where a do-mpc MHE keeps each quantity, once ``prepare_nlp`` has run.

    Attributes
    ----------
    x, z : ndarray
        Positions among the variables, by step, point and element. ``x[k, -1]`` is the state at
        node k, and the points before it lie in the step that leads there.
    u, w, v, slack : ndarray
        Positions among the variables, by step and element. The measurement of step k is taken at
        node k + 1, so the oldest node has none.
    estimated : ndarray
        Positions among the variables.
    x_prior, known, tvp, y : ndarray
        Positions among the parameters.
    """

    def __init__(self, mhe: Any) -> None:
        model, settings = mhe.model, mhe.settings
        self._mhe, steps = mhe, settings.n_horizon
        continuous = model.model_type == "continuous"
        self.points = continuous * (settings.collocation_deg + 1) * settings.collocation_ni
        self.x, self.z, self.u, self.w, self.v, self.slack, self.estimated = _consecutive(
            (steps + 1, self.points + 1, model.n_x),
            (steps, max(self.points, 1), model.n_z),
            *((steps, size) for size in (model.n_u, model.n_w, model.n_v)),
            (1 if settings.nl_cons_single_slack else steps, mhe.n_eps),
            (mhe.n_p_est,),
        )
        self.x_prior, _, self.known, self.tvp, self.y = _consecutive(
            (model.n_x,), (mhe.n_p_est,), (mhe.n_p_set,), (steps, model.n_tvp), (steps, model.n_y)
        )

    def names(self) -> dict[str, Sequence[str]]:
        """Return the names in the MHE's own model, for `labels`."""
        model = self._mhe.model
        structs = {kind: model[kind] for kind in "xzuwvy"}
        structs.update(alg=model._alg, estimated=self._mhe._p_est)
        return {kind: signals_of(struct).names for kind, struct in structs.items()}

    def labels(self, names: dict[str, Sequence[str]]) -> list[Label]:
        """Name the variables, then the constraints. Steps count back from zero, the newest node."""
        mhe, settings, steps = self._mhe, self._mhe.settings, len(self.y)
        labels = [
            Label(names["x"][i], k - steps)
            if j == self.points
            else Label(names["x"][i], k - 1 - steps, j)
            for k, j, i in np.ndindex(self.x.shape)
        ]
        labels += [Label(names["z"][i], k - steps, j) for k, j, i in np.ndindex(self.z.shape)]
        slacks = [f"the slack of {name}" for name in signals_of(mhe._eps).names]
        for kind, texts in (*((kind, names[kind]) for kind in "uwv"), ("slack", slacks)):
            labels += [
                Label(texts[i], k - steps, 0) for k, i in np.ndindex(getattr(self, kind).shape)
            ]
        labels += map(Label, names["estimated"])

        states = [f"the equation of {name}" for name in names["x"]]
        algebraic = [f"the algebraic equation {name}" for name in names["alg"]]
        element = algebraic + (states + algebraic) * settings.collocation_deg + states
        block = (element * settings.collocation_ni if self.points else algebraic) + states
        block += [f"the equation of {name}" for name in names["y"]]
        checks = self.points if settings.nl_cons_check_colloc_points else 1
        block += list(signals_of(mhe._nl_cons).names) * (checks + 1)
        labels += [Label(text, k - steps, j) for k in range(steps) for j, text in enumerate(block)]
        labels += map(Label, names.get("added", ()))
        missing = mhe.n_opt_x + mhe.n_opt_lagr - len(labels)
        return labels + [Label(f"added constraint {i}") for i in range(missing)]

    def one_step_later(self, labels: Sequence[Label]) -> Indices:
        """Return for each variable and constraint the one that takes its place as time moves on."""
        n, source = self._mhe.n_opt_x, np.arange(len(labels))
        rows = n + np.flatnonzero([label.step is not None for label in labels[n:]])
        for table in (self.x, self.z, self.u, self.w, self.v, self.slack):
            source[table[:-1]] = table[1:]
        rows = rows.reshape(len(self.y), -1)
        source[rows[:-1]] = rows[1:]
        return source


def copy_bounds(source: Any, target: Any) -> None:
    """Give a controller the bounds of another whose NLP has the same variables and constraints."""
    declared = (f"_{kind}_{side}" for kind in "xuz" for side in ("lb", "ub"))
    for name in (*declared, "_lb_opt_x", "_ub_opt_x"):
        getattr(target, name).master = ca.DM(getattr(source, name).master)
    target._nlp_cons_lb, target._nlp_cons_ub = ca.DM(source.nlp_cons_lb), ca.DM(source.nlp_cons_ub)


def rewritten(model: Any, more: dict[str, int], equations: Any) -> Any:
    """Return a model with the same names, further constant parameters, and other equations.

    `equations` takes ``x, u, z``, the old parameters and a list of the new ones. It returns the
    right-hand side, the algebraic equations, the named expressions and the measurements.
    """
    copy, (x, u, z, tvp, p) = same_variables(model, model.symvar_type)
    added = [copy.set_variable("_p", name, (size, 1)) for name, size in more.items()]
    rhs, residual, expressions, y = equations(x, u, z, ca.vertcat(tvp, p), added)
    set_equations(copy, model, [rhs, residual, ca.vertcat(0, expressions), y])
    copy.setup()
    return copy
