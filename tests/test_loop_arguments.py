"""Every argument of simulate counts, or is refused, in every kind of loop and unit of time."""

import functools
import inspect
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from unit_cases import Case, Rewritten

import procmpc as pm
from procmpc import do_mpc
from procmpc._signals import Schedule, Signals

NOISES = {"process_covariance": 0.01, "measurement_covariance": 0.01}


@functools.cache
def room(kind):
    model = do_mpc.model.Model("discrete" if kind == "discrete" else "continuous")
    T, heat = model.set_variable("_x", "T"), model.set_variable("_u", "heat")
    rate = (heat - T - model.set_variable("_p", "draught")) / 2
    if kind == "dae":
        flow = model.set_variable("_z", "flow")
        model.set_alg("balance", flow - rate)
        rate = flow
    model.set_rhs("T", T + rate if kind == "discrete" else rate)
    model.setup()
    return pm.Plant(model, x0=0, u0=0, dt=1, parameters={"draught": 0})


def lag():
    return pm.TransferMatrix(1, tau=2, inputs=["heat"], outputs=["T"])


def nmpc():
    return pm.NMPC(room("ode"), dt=1, horizon=2, setpoints={"T": 1}, move_weights=1, x0=0)


def linear_mpc():
    return pm.LinearMPC(lag(), dt=1, horizon=5, move_weight=1, y_set=1)


def cascade():
    limits = {"u_min": -3, "u_max": 3}
    mpc = pm.LinearMPC(lag(), dt=1, horizon=5, move_weight=1, **limits)
    return pm.Cascade(pm.TargetLP(lag(), u_cost=-1, y_max=1, **limits), mpc)


def plain_do_mpc():
    model = room("ode").model
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(t_step=1, n_horizon=2)
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=(model.x["T"] - 1) ** 2, mterm=(model.x["T"] - 1) ** 2)
    mpc.set_rterm(heat=1)
    mpc.set_uncertainty_values(draught=np.zeros(1))
    mpc.setup()
    mpc.set_initial_guess()
    return mpc


CONTROLLERS = {
    "NMPC": nmpc,
    "advanced step": lambda: pm.AdvancedStepMPC(nmpc()),
    "OffsetFree": lambda: pm.OffsetFree(
        nmpc(), pm.EKF(room("ode"), dt=1, estimate={"draught": 1}, **NOISES)
    ),
    "LinearMPC": linear_mpc,
    "Cascade": cascade,
    "do-mpc": plain_do_mpc,
    "function": lambda: lambda x: 1 - x,
}
PLANTS = {
    "ode": lambda: room("ode"),
    "dae": lambda: room("dae"),
    "discrete": lambda: room("discrete"),
    "bare": lambda: room("ode").model,
    "linear": lag,
}


def moved(run, base):
    return np.abs(run.x - base.x).max() > 1e-3


def steered(run, base):
    return np.abs(run.u - base.u).max() > 1e-3


# For each argument a value, and how its effect shows against a run without it.
EFFECTS = {
    "steps": (3, lambda run, base: len(run.u) == 3),
    "x0": (0.4, lambda run, base: run.x[0, 0] == 0.4),
    "u0": (0.4, lambda run, base: run.u0[0] == 0.4),
    "dt": (2, lambda run, base: run.t[1] == 2),
    "disturbances": (None, moved),
    "noise": (0.3, steered),
    "input_noise": (0.3, moved),
    "process_noise": (0.3, moved),
    "estimator": (lambda y: y + 0.5, steered),
    "dropout": (1, lambda run, base: np.isnan(run.measurements["T"]).all()),
    "delay": (1, lambda run, base: run.x[1, 0] == 0 and moved(run, base)),
    "keep_plans": (True, lambda run, base: len(run.plans) == 2 and None not in run.plans),
}
# Whatever is refused must be one of these.
REFUSED = {
    "x0": lambda kind, plant: plant == "linear",
    "dt": lambda kind, plant: kind != "function" or plant == "discrete",
    "estimator": lambda kind, plant: kind == "OffsetFree",
    "dropout": lambda kind, plant: kind != "OffsetFree",
    "keep_plans": lambda kind, plant: kind in ("function", "do-mpc"),
}


def test_no_argument_is_left_out():
    others = {"controller", "plant", "seed", "on_failure", "progress"}
    assert set(inspect.signature(pm.simulate).parameters) == {*EFFECTS, *others}


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_every_argument_counts_or_is_refused(kind, capsys, monkeypatch):
    controller = CONTROLLERS[kind]()

    def run(name, **more):
        if kind == "do-mpc":  # It would carry on.
            controller.t0, controller.u0 = 0, np.zeros(1)
        options = {"steps": 2} | ({"dt": 1} if kind == "function" else {})
        if name == "bare":
            options |= {"x0": 0, "disturbances": {"draught": 0}}
        return pm.simulate(controller, PLANTS[name](), **options | more)

    def fail(*_):
        raise pm.SolveError("It failed.", "broken")

    for name in PLANTS:
        if kind != "function" and (name == "linear") != (kind in ("LinearMPC", "Cascade")):
            with pytest.raises((TypeError, ValueError), match="plant must be"):
                run(name)
            continue
        base = run(name)
        for argument, (value, shows) in EFFECTS.items():
            given = {argument: value or {"T" if name == "linear" else "draught": 0.5}}
            if argument in REFUSED and REFUSED[argument](kind, name):
                with pytest.raises(ValueError, match=f"{argument}|sample times"):
                    run(name, **given)
            else:
                assert shows(run(name, **given), base), (name, argument)
        assert moved(run(name, input_noise=0.3, seed=1), run(name, input_noise=0.3))
        capsys.readouterr()
        run(name, progress=True)
        assert "Closed loop" in "".join(capsys.readouterr())
        with monkeypatch.context() as patch:
            if kind == "function":
                held = pm.simulate(fail, PLANTS["ode"](), steps=2, u0=0.4, on_failure="hold")
            else:
                patch.setattr(type(controller), "make_step", fail)
                held = run(name, u0=0.4, on_failure="hold")
        assert held.held.all()
        assert_array_equal(held.u, 0.4)


@pytest.mark.parametrize("dt", [1e-9 / 3, 1e-13, 0.1, 1e7 / 3])
def test_delays_and_schedules_in_any_unit_of_time(dt):
    model = do_mpc.model.Model("continuous")
    model.set_variable("_x", "total")
    rates = [model.set_variable(*each) for each in (("_u", "u"), ("_p", "a"), ("_tvp", "b"))]
    model.set_rhs("total", sum(rates) / dt)
    model.setup()
    plant = pm.Plant(model, x0=0, u0=0, parameters={"a": 0, "b": 0})
    upsets = {"a": {3 * dt: 10, sum([dt] * 7): 0}, "b": lambda t: 100 * (t > 8.5 * dt)}
    run = pm.simulate(lambda x: [1], plant, steps=10, dt=dt, delay=1.25 * dt, disturbances=upsets)
    assert_allclose(np.diff(run["total"]), [0, 0.75, 1, 11, 11, 11, 11, 1, 1, 101], atol=1e-7)


def test_a_schedule_pickles_and_forgives_a_clock_that_adds_up():
    names = Signals([("a", 1), ("b", 1), ("c", 1)])
    under = Schedule(names, {"a": 1, "b": 2, "c": np.floor}, "values")
    twin = pickle.loads(pickle.dumps(Schedule(names, {"a": {1: 5}}, "values", under)))
    assert_array_equal(twin.over(np.cumsum([0.1] * 10)[-2:]), [[1, 2, 0], [5, 2, 1]])


def test_a_nanomolar_result_is_shown():
    plant = Rewritten(Case(lambda x, u, z: [-x[0]], (3e-16,))).plant
    assert "3e-16" in pm.simulate(lambda x: [], plant, steps=1, dt=1)._repr_html_()
    mpc = pm.LinearMPC(pm.TransferMatrix(1, tau=2), dt=1, horizon=5, move_weight=1, y_set=2e-9)
    rest = pm.closed_loop_steady_state(mpc, mpc.model)
    assert "2e-09" in repr(rest)
    assert "<td>2e-09" in rest._repr_html_()
