"""No setting of a nonlinear controller or estimator is ignored, whether assigned or passed."""

import dataclasses
import functools
import inspect
import re
import warnings

import casadi as ca
import numpy as np
import pytest
from cases import tank_mpc
from numpy.testing import assert_allclose

import procmpc as pm
from procmpc import do_mpc


@functools.cache
def room(kind="continuous"):
    model = do_mpc.model.Model(kind)
    T, wall = model.set_variable("_x", "T"), model.set_variable("_x", "wall")
    heat, fan = model.set_variable("_u", "heat"), model.set_variable("_u", "fan")
    loss, sun = model.set_variable("_p", "loss"), model.set_variable("_tvp", "sun")
    rates = heat + sun - loss * T - 0.2 * T**2 - fan * (T - wall), fan * (T - wall) - wall
    for name, state, rate in zip(("T", "wall"), (T, wall), rates, strict=True):
        model.set_rhs(name, rate if kind == "continuous" else state + 0.3 * rate)
    model.setup()
    bounds = {"heat": (0, 10), "fan": (0.1, 2)}
    return pm.Plant(
        model, x0=[1, 0.2], u0=[1, 0.5], parameters={"loss": 0.5, "sun": 0}, bounds=bounds
    )


TRACKING = {"dt": 0.5, "horizon": 4, "setpoints": {"T": 2.5, "wall": 1}, "move_weights": 0.1}
NOISE = {"dt": 0.5, "process_covariance": 0.01, "measurement_covariance": 0.04}


def nmpc(model=None, **options):
    return pm.NMPC(model or room(), **TRACKING | options)


def mhe(model=None, **options):
    return pm.MHE(model or room(), **NOISE | {"horizon": 2} | options)


def ekf(model=None, **options):
    return pm.EKF(model or room(), **NOISE | options)


def parametric(**options):
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    return pm.ParametricNLP({"x": x, "p": p, "f": (x - p) ** 2}, **options)


OBJECTS = {
    "NMPC": nmpc,
    "AdvancedStepMPC": lambda: pm.AdvancedStepMPC(nmpc()),
    "OffsetFree": lambda: pm.OffsetFree(nmpc()),
    "EKF": ekf,
    "MHE": mhe,
    "AdvancedStepMHE": lambda: pm.AdvancedStepMHE(mhe()),
    "ParametricNLP": parametric,
}


def do_mpc_names():
    """Return what do-mpc's controller has a setter or a setting for."""
    setters = {
        name
        for name, member in inspect.getmembers_static(do_mpc.controller.MPC)
        if (isinstance(member, property) and member.fset) or "Indexed" in type(member).__name__
    }
    fields = {field.name for field in dataclasses.fields(do_mpc.controller.MPCSettings)}
    return setters | fields


@pytest.mark.parametrize("kind", OBJECTS)
def test_assigning_a_setting_names_the_call_to_use(kind):
    thing = OBJECTS[kind]()
    names = set(inspect.signature(type(thing)).parameters)
    names |= do_mpc_names() if kind != "ParametricNLP" else set()
    if kind in ("AdvancedStepMPC", "OffsetFree"):
        names |= set(inspect.signature(pm.NMPC).parameters)
    for name in names:
        with pytest.raises(AttributeError, match=rf"{name} is built into this {kind}.*\w\("):
            setattr(thing, name, 1)
    thing.label = "mine"
    assert thing.label == "mine"
    assert "solver_options" not in dir(thing) + dir(type(thing))


def test_the_idiom_of_do_mpc_names_the_call_too():
    with pytest.raises(AttributeError, match=r"NMPC\(model"):
        nmpc().bounds["upper", "_u", "heat"] = 1


def region():
    x, u = room().steady_state({"T": 1.1, "fan": 0.5})
    return pm.stability_region(room(), x=x, u=u, level=0.05, rays=10)


def arguments_of_nmpc():
    """Return for each argument a value that matters, and the arguments that it goes with."""
    (T, wall), (heat, _) = room().model.x.cat.elements(), room().model.u.cat.elements()
    tree, cycle = {"scenarios": [{"loss": 0.5}, {"loss": 1}]}, {"period": 2}
    ends = {"terminal_constraints": {"hot": T >= 3}}
    wells = {"stage_cost": 50 * ca.cos(2 * heat), "move_weights": 0.001}
    return {
        "model": (room().with_parameters(loss=1), {}),
        "dt": (0.4, {}),
        "horizon": (2, {}),
        "stage_cost": (heat**2, {}),
        "terminal_cost": (5 * T**2, {}),
        "economic_cost": (heat, {}),
        "minimum_time": (True, ends),
        "setpoints": ({"T": 2}, {}),
        "weights": (5, {}),
        "terminal_weights": (20, {}),
        "terminal": ("cost", {}),
        "terminal_options": ({"beta": 9}, {"terminal": "infinite", "horizon": 1}),
        "adaptive_horizon": ([3], {"terminal": "quasi-infinite", "horizon": 9}),
        "preview": (True, {"parameters": {"sun": {0: 0, 1: 1}}}),
        "move_weights": (2, {}),
        "bounds": ({"heat": (0, 2)}, {}),
        "constraints": ({"power": heat * T <= 4}, {}),
        "terminal_constraints": ({"cool": wall <= 0.5}, {}),
        "soft": ({"T": 0.1}, {"bounds": {"T": (None, 1.5)}}),
        "rate_limits": (0.3, {}),
        "control_horizon": (1, {}),
        "blocks": (2, {}),
        "fixed": ({"fan": 1}, {}),
        "averages": ({"heat": 2}, {"averages": {"heat": 3}, "window": 2}),
        "window": (3, {"averages": {"heat": 3}, "window": 2}),
        "period": (3, {}),
        "periodic": (["T"], {"period": 3}),
        "period_weights": ({"T": 5}, cycle),
        "discount": (0.5, {"economic_cost": heat}),
        "lyapunov": (region(), {}),
        "lyapunov_share": (0.5, {"lyapunov": region()}),
        "scenarios": (tree["scenarios"], {}),
        "probabilities": ([1, 9], tree),
        "uncertainty": ({"loss": (0.2, 1)}, {"bounds": {"T": (None, 2)}}),
        "robust_horizon": (0, tree),
        "scaling": ({"heat": 64}, {}),
        "parameters": ({"loss": 1}, {}),
        "x0": ([3, 1], {}),
        "u0": ([4, 1], {}),
        "guesses": ([[4.7, 1]], wells),
        "degree": (2, {}),
        "elements": (2, {}),
        "solver": ("ipopt", {}),
        "solver_options": ({"ipopt.max_iter": 1}, {}),
    }


def trace(controller):
    """Return all that shows of three steps: the guess, the horizons, the inputs and the costs."""
    found = []
    try:
        found += controller.mpc.opt_x_num.cat.nonzeros()
    except AttributeError:
        found += [0]
    x = room().x0
    for _ in range(3):
        u = controller.make_step(x).ravel()
        found += [*u, controller.plan.cost, controller.horizon, controller.time]
        x = room().step(x, u, 0.5)
    return found


def differs(outcome, given, name, value):
    """Tell whether an argument is refused by name, or changes what comes out."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".* no effect")
            changed = outcome(**given | {name: value})
    except pm.SolveError:
        return True
    except (ValueError, TypeError, UserWarning) as error:
        return bool(re.search(name, str(error)))
    return changed != outcome(**given)


def test_every_argument_of_nmpc_has_a_case():
    assert {*arguments_of_nmpc(), "z0"} == set(inspect.signature(pm.NMPC).parameters)


@pytest.mark.filterwarnings("ignore:The collocation grid")
@pytest.mark.parametrize("name", [n for n in inspect.signature(pm.NMPC).parameters if n != "z0"])
def test_an_argument_of_nmpc_has_an_effect_or_is_refused(name):
    value, company = arguments_of_nmpc()[name]

    def outcome(**options):
        return trace(nmpc(**options))

    if name != "solver_options":
        assert outcome(**company | {name: value}) != outcome(**company)
    alone = ("preview", "guesses", "model")  # With nothing to act on, these are rightly idle.
    for given in ({}, {"model": room("discrete")}) if name not in alone else ():
        assert differs(outcome, given, name, value)


ESTIMATOR_ARGUMENTS = {
    "model": room().with_parameters(loss=1),
    "dt": 0.4,
    "horizon": 3,
    "process_covariance": 0.1,
    "measurement_covariance": 0.1,
    "initial_covariance": 1,
    "alpha": 1.5,
    "arrival": "fixed",
    "bounds": {"T": (None, 1.2)},
    "estimate": {"loss": 1},
    "drift": 1,
    "parameters": {"sun": 1},
    "x0": [2, 1],
    "degree": 2,
    "elements": 2,
    "solver_options": {"ipopt.max_iter": 0},
}


@pytest.mark.parametrize("kind", ["continuous", "discrete"])
@pytest.mark.parametrize(("build", "estimator"), [(ekf, pm.EKF), (mhe, pm.MHE)])
def test_an_argument_of_an_estimator_has_an_effect_or_is_refused(build, estimator, kind):
    @functools.cache
    def cached(name):
        made = build(**{"model": room(kind)} | ({name: ESTIMATOR_ARGUMENTS[name]} if name else {}))
        return [(*made.make_step([T, 0.3], [2, 1]).flat, made.time) for T in (1.3, 1.5, 1.4, 1.8)]

    # The last three only help to find an answer, or serve a sensor that sees an input.
    for name in set(inspect.signature(estimator).parameters) - {"scaling", "z0", "u0"}:
        assert differs(lambda **given: cached(next(iter(given), None)), {}, name, None), name


@pytest.mark.parametrize("correction", ["state", "parameters", "output", "none"])
@pytest.mark.parametrize(("name", "value"), [("smoothing", 0.5), ("as_printed", True)])
def test_an_option_of_offset_free_has_an_effect_or_is_refused(correction, name, value):
    def outcome(**options):
        estimator = ekf(estimate={"loss": 0.1})
        both = pm.OffsetFree(nmpc(), estimator, correction=correction, warn=False, **options)
        return [both.make_step([T, 0.3]).tolist() for T in (1.3, 1.5, 1.4)]

    assert differs(outcome, {}, name, value)


def test_a_schedule_that_cannot_be_foreseen_is_refused():
    steps = {"loss": {0: 0.5, 1: 1}}
    with pytest.raises(ValueError, match=r"loss cannot be foreseen.*'_tvp'"):
        nmpc(parameters=steps, preview=True)
    with pytest.raises(ValueError, match="loss cannot be foreseen"):
        nmpc(preview=True).change(parameters=steps)
    assert nmpc(parameters=steps, preview=["T"]).make_step([1, 0]).shape == (2, 1)


def test_a_parameter_that_the_scenarios_set_cannot_be_changed():
    with pytest.raises(ValueError, match=r"change\(scenarios="):
        nmpc(scenarios=[{"loss": 0.5}, {"loss": 1}]).change(parameters={"loss": 2})


def test_idle_arguments_of_other_calls_are_refused():
    with pytest.raises(ValueError, match="lbg"):
        parametric(lbg=0)
    x = room().model.x["T"]
    rest = dict(zip("xu", room().steady_state({"T": 1, "fan": 1}), strict=True))
    with pytest.raises(ValueError, match="weights"):
        pm.stability_region(room(), function=x**2, law=[x, x], weights={"T": 1}, **rest)


@pytest.mark.parametrize("terminal", [None, "equality", "cost", "infinite"])
@pytest.mark.parametrize("wrap", [lambda c: c, pm.AdvancedStepMPC, pm.OffsetFree])
def test_bounds_that_are_changed_on_do_mpc_reach_every_part(terminal, wrap):
    ending = {
        "terminal": terminal,
        "terminal_options": {"soft": 9} if terminal == "equality" else None,
    }
    changed = nmpc(**ending)
    right = nmpc(**ending, bounds={"T": (None, 2), "fan": (0.1, 0.6)})
    controller = wrap(changed)
    changed.mpc.bounds["upper", "_x", "T"], changed.mpc.bounds["upper", "_u", "fan"] = 2, 0.6
    assert_allclose(
        controller.make_step([1, 0.2]), (other := wrap(right)).make_step([1, 0.2]), atol=1e-6
    )
    assert controller.plan.cost == pytest.approx(other.plan.cost, rel=1e-6)


def test_freeing_an_input_keeps_a_bound_that_was_changed_on_do_mpc():
    controller = nmpc()
    controller.mpc.bounds["upper", "_u", "heat"] = 2
    for fixed in ({"fan": 1}, {"heat": 1}, {}):
        controller.change(fixed=fixed)
    assert controller.make_step([1, 0.2])[0] == 2


def test_what_cannot_be_obeyed_on_do_mpc_is_refused_and_undone():
    controller = nmpc(bounds={"T": (None, 2)}, soft={"T": 0.1})
    right = nmpc(bounds={"T": (None, 2)}, soft={"T": 0.1}).make_step([1, 0.2])
    with pytest.raises(ValueError, match=r"T are soft.*NMPC\("):
        controller.mpc.bounds["upper", "_x", "T"] = 1.5
    template = controller.mpc.get_p_template(1)
    controller.mpc.set_p_fun(lambda t: template)
    with pytest.raises(ValueError, match=r"change\(parameters="):
        controller.make_step([1, 0.2])
    assert_allclose(controller.make_step([1, 0.2]), right, atol=1e-7)


def test_the_previous_input_and_the_clock_of_a_wrapped_controller_are_obeyed():
    wrapped, theirs = tank_mpc(), tank_mpc()
    fast, x = pm.AdvancedStepMPC(wrapped, tolerance=1e-9), wrapped.x0.cat.full()
    for _ in range(2):  # The second time, the value is the one that do-mpc already holds.
        fast.make_step(x)
        wrapped.u0 = theirs.u0 = np.array([0.2])
        wrapped.t0 = theirs.t0 = 7.0
        assert_allclose(fast.make_step(x), theirs.make_step(x), atol=1e-5)
        assert fast.time == theirs.t0[0]


def test_a_controller_that_is_set_up_again_is_refused():
    wrapped = tank_mpc()
    fast = pm.AdvancedStepMPC(wrapped)
    wrapped.settings.n_horizon = 3
    wrapped.setup()
    with pytest.raises(RuntimeError, match=r"set up again.*AdvancedStepMPC\("):
        fast.make_step([1, 1])


def test_changes_to_the_parts_of_offset_free_last():
    ours, right = pm.OffsetFree(nmpc()), pm.OffsetFree(nmpc(setpoints={"T": 2, "wall": 1}))
    ours.controller.change(setpoints={"T": 2})
    for each in (ours, right):
        each.estimator.change(parameters={"sun": 1})
    for T in (1, 1.4):
        assert_allclose(ours.make_step([T, 0.2]), right.make_step([T, 0.2]), atol=1e-7)
    assert ours.estimates != pytest.approx(pm.OffsetFree(nmpc()).estimates)
