import casadi as ca
import control
import numpy as np
import pytest
from cases import linear, tanks
from numpy.testing import assert_allclose
from stability_cases import UNSTABLE, reactor_mpc, transition

import procmpc as pm
from procmpc import do_mpc

PLANTS = {
    "integrators": [[0, 1], [0, 0]],
    "unstable": [[0, 1], [1, -0.2]],
    "stable": [[-0.3, 1], [0, -2]],
}
B = np.array([[0.0], [1.0]])


def regulator(a, dt, **options):
    return pm.NMPC(
        linear(np.array(a, dtype=float), B, kind="continuous"),
        dt=dt,
        horizon=1,
        setpoints={"x": 0, "u": 0},
        terminal="infinite",
        terminal_options=options,
    )


@pytest.mark.parametrize("name", PLANTS)
def test_on_a_linear_plant_it_approaches_the_lqr(name):
    K, P, _ = control.lqr(PLANTS[name], B, np.eye(2), 1)
    x, errors = np.array([1.0, 0.5]), []
    for points in (2, 3, 12):
        nmpc = regulator(PLANTS[name], 1e-4, points=points, beta=1)
        fast = pm.AdvancedStepMPC(nmpc)
        fast.prepare(x)
        errors.append(np.abs(fast.gain + K).max() / np.abs(K).max())
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 3e-4
    nmpc.make_step(x)
    assert 1e-4 * nmpc.plan.cost == pytest.approx(x @ P @ x, rel=3e-4)


@pytest.mark.parametrize("speed", [1e-3, 1, 1e3])
def test_the_default_gamma_is_half_the_rate_of_a_first_order_loop(speed):
    model = linear([[speed]], [[speed]], kind="continuous")
    aims = {"x": 0, "u": 0}
    nmpc = pm.NMPC(model, dt=0.01 / speed, horizon=1, setpoints=aims, terminal="infinite")
    assert nmpc.terminal.gamma == pytest.approx(speed * np.sqrt(2) / 2, rel=1e-3)


def test_the_plans_tail_follows_the_lqrs_response():
    nmpc = regulator(PLANTS["unstable"], 0.01, points=14, beta=1)
    nmpc.make_step([1, 0])
    tail, K = nmpc.plan.tail, control.lqr(PLANTS["unstable"], B, np.eye(2), 1)[0]
    loop = control.ss(PLANTS["unstable"] - B @ K, B, np.eye(2), 0)
    exact = [
        control.initial_response(loop, [0, t], tail.x[0]).states[:, 1] for t in tail.t[1:] - 0.01
    ]
    assert_allclose(tail.x[1:], exact, atol=1e-3)
    assert_allclose(tail.u, -tail.x[1:] @ K.T, atol=5e-3)


def test_a_horizon_of_one_or_two_does_what_sixty_does_on_the_reactor():
    long, short = transition(reactor_mpc(60)), transition(reactor_mpc(2))
    assert np.abs(short.x[-1] - UNSTABLE[0]).max() > 0.3
    for horizon in (1, 2):
        run = transition(reactor_mpc(horizon, "infinite"))
        assert run.cost == pytest.approx(long.cost, rel=0.02)
        assert pm.value_decrease(run).alpha > 0.5


def test_limits_hold_in_the_tail_and_are_named_when_they_cannot():
    plant = tanks("dae")
    limits = {"pump": (0, 3), "upper": (0.05, 1.6), "power": (None, 2.2)}
    options = {"dt": 0.2, "horizon": 1, "setpoints": {"lower": 1.5}, "move_weights": 0.01}

    def tail(**more):
        nmpc = pm.NMPC(plant, terminal="infinite", **options, **more)
        nmpc.make_step([1, 1])
        found = nmpc.plan.tail
        power = found["pump"] ** 2 + 0.1 * found["pump"] * found["upper"][1:]
        return found["upper"].max(), power.max()

    assert np.all(np.greater(tail(bounds={"pump": (0, 3), "upper": (0.05, None)}), [1.7, 2.5]))
    assert_allclose(tail(bounds=limits), [1.6, 2.2], atol=1e-6)
    assert_allclose(tail(bounds=limits, soft={"upper": 99, "power": 99}), [1.6, 2.2], atol=1e-6)
    cart = linear(np.array(PLANTS["integrators"], dtype=float), B, kind="continuous")
    wall = {"bounds": {"x[0]": (None, 1), "u": (-1, 1)}, "setpoints": {"x": 0, "u": 0}}
    with pytest.raises(pm.SolveError, match=r"x\[0\] at point . after the horizon"):
        pm.NMPC(cart, dt=0.1, horizon=1, terminal="infinite", **wall).make_step([0, 3])


def test_it_holds_a_pendulum_upright_with_the_cost_on_an_algebraic_variable():
    model = do_mpc.model.Model("continuous")
    angle, speed = (model.set_variable("_x", name) for name in ("angle", "speed"))
    torque, lean = model.set_variable("_u", "torque"), model.set_variable("_z", "lean")
    model.set_rhs("angle", speed)
    model.set_rhs("speed", 10 * lean + torque)
    model.set_alg("geometry", lean - ca.sin(angle))
    model.setup()
    options = {"dt": 0.02, "setpoints": {"lean": 0, "torque": 0}, "weights": {"torque": 0.1}}
    options |= {"bounds": {"torque": (-6, 6)}, "x0": [0, 0]}
    costs = [
        pm.simulate(pm.NMPC(model, **options, **end), model, steps=120, x0=[0.5, 0]).cost
        for end in ({"horizon": 150, "terminal": "cost"}, {"horizon": 1, "terminal": "infinite"})
    ]
    assert costs[1] == pytest.approx(costs[0], rel=0.02)


def test_with_every_input_fixed_the_tail_is_the_plants_own_response():
    model = linear([[-2.0]], [[1.0]], kind="continuous")
    options = {"terminal": "infinite", "terminal_options": {"beta": 1}, "fixed": {"u": 0}}
    nmpc = pm.NMPC(model, dt=1e-3, horizon=1, setpoints={"x": 0}, **options)
    nmpc.make_step([1])
    assert nmpc.terminal.gamma == pytest.approx(1, rel=1e-3)
    assert 1e-3 * nmpc.plan.cost == pytest.approx(1 / 4, rel=1e-3)


def test_too_few_or_too_many_points():
    with pytest.raises(pm.SolveError, match="2 modes that do not decay"):
        regulator(PLANTS["integrators"], 0.1, points=1).make_step([1, 0])
    with pytest.raises(ValueError, match="at most 30"):
        regulator(PLANTS["stable"], 0.1, points=31)
    with pytest.raises(TypeError, match="beta"):
        regulator(PLANTS["stable"], 0.1, beta=None)


@pytest.mark.slow
def test_on_the_column_two_steps_and_the_tail_do_what_thirty_steps_do():
    column = pm.plants.column()
    x0, u0 = column.steady_state({"methanol[0]": 0.95, "methanol[41]": 0.05})
    names = ("top_purity", "bottom_purity", *column.inputs)
    aims = dict(zip(names, [0.98, 0.98, *column.u0], strict=True))
    weights = dict(zip(names, [1e4, 1e4, 10, 0.01], strict=True))
    long, tail = (
        pm.NMPC(column, dt=1, setpoints=aims, weights=weights, **end)
        for end in ({"horizon": 30}, {"horizon": 2, "terminal": "infinite"})
    )
    long_run, run, fast_run = (
        pm.simulate(controller, column, steps=25, x0=x0, u0=u0)
        for controller in (long, tail, pm.AdvancedStepMPC(tail))
    )
    assert run.cost == pytest.approx(long_run.cost, rel=0.02)
    assert_allclose(fast_run.u, run.u, rtol=1e-4)
    tail.change(setpoints={"top_purity": 0.99}, parameters={"feed": 110})
    moved = pm.simulate(tail, column.with_parameters(feed=110), steps=60)
    assert_allclose(moved["methanol"][-1], tail.terminal.x[42:], atol=0.02)
    assert_allclose(moved.u[-1], tail.terminal.u, rtol=2e-3)
