"""Minimum time on a shrinking horizon, against closed forms and an accurate integrator."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import procmpc as pm
from procmpc import do_mpc


def kettle(symbols="SX", algebraic=False):
    """dT/dt = gain power - T/10 with power in [0, 1]: full power reaches T at -10 ln(1 - T/10g)."""
    model = do_mpc.model.Model("continuous", symbols)
    heat, power = model.set_variable("_x", "T"), model.set_variable("_u", "power")
    gain, loss = model.set_variable("_p", "gain"), heat / 10
    if algebraic:
        loss = model.set_variable("_z", "loss")
        model.set_alg("loss", 10 * loss - heat)
    model.set_rhs("T", gain * power - loss)
    model.setup()
    return pm.Plant(model, x0=0, u0=1, parameters={"gain": 1}, bounds={"power": (0, 1)})


def boiling(gain=1.0, start=0.0):
    return -10 * np.log((10 * gain - 6) / (10 * gain - start))


def quickest(plant, **options):
    end = {"hot": plant.model.x["T"] >= 6}
    defaults = {"dt": 1, "horizon": 5, "terminal_constraints": end, "move_weights": 1e-6}
    return pm.NMPC(plant, minimum_time=True, **(defaults | options))


@pytest.mark.parametrize(
    ("symbols", "algebraic", "options"),
    [
        ("SX", False, {}),
        ("MX", False, {"scaling": {"T": 7}, "solver": "ipopt"}),
        ("SX", True, {"elements": 2, "degree": 4}),
        ("MX", True, {"elements": 3, "dt": 0.7, "blocks": 2}),
    ],
)
def test_the_horizon_shrinks_towards_the_closed_form(symbols, algebraic, options):
    plant = kettle(symbols, algebraic)
    nmpc = quickest(plant, **options)
    run = pm.simulate(nmpc, plant, steps=50, keep_plans=True)
    assert len(run.u) == np.ceil(boiling() / nmpc.dt)
    assert run["T"][-2] < 6 <= run["T"][-1] + 1e-6
    assert_allclose([plan.t[-1] for plan in run.plans[:-1]], boiling(), atol=1e-5)
    for time, plan in zip(run.t, run.plans, strict=False):
        assert_allclose(plan.t[:2], [time, time + nmpc.dt])
    first = run.plans[0]
    assert first.cost == pytest.approx(boiling(), abs=1e-5)
    assert_allclose(first["T"], 10 * (1 - np.exp(-first.t / 10)), atol=1e-5)


def test_a_cart_goes_bang_bang():
    """From rest to rest over 9 m at 1 m/s² takes 6 s. The grid 1 + 5 × 1 s holds the switch."""
    model = do_mpc.model.Model("continuous")
    model.set_variable("_x", "place")
    model.set_rhs("place", model.set_variable("_x", "speed"))
    model.set_rhs("speed", model.set_variable("_u", "push"))
    model.setup()
    end = {"there": model.x["place"] >= 9, "still": model.x["speed"] <= 0}
    options = {"terminal_constraints": end, "bounds": {"push": (-1, 1)}, "x0": [0, 0]}
    nmpc = pm.NMPC(model, dt=1, horizon=6, minimum_time=True, **options)
    run = pm.simulate(nmpc, model, steps=20)
    assert_allclose(run["push"], [1, 1, 1, -1, -1, -1], atol=1e-3)
    assert_allclose(run.x[-1], [9, 0], atol=1e-3)


@pytest.mark.parametrize("robust", [0, 1, 2])
def test_each_branch_has_its_own_end_unless_they_share_a_plan(robust):
    gains = [1.0, 0.8, 1.3]
    nmpc = quickest(kettle(), scenarios=[{"gain": g} for g in gains], robust_horizon=robust)
    nmpc.make_step([0])
    ends = [branch.t[-1] for branch in nmpc.plan.branches]
    if robust < 2:
        assert_allclose(ends, [boiling(g if robust else 0.8) for g in gains], atol=1e-4)
        assert [branch.scenario["gain"] for branch in nmpc.plan.branches] == gains
    else:  # The second step's length is chosen before its gain is known.
        after = [10 * g * (1 - np.exp(-0.1)) for g in gains]
        assert_allclose(ends, np.repeat([1 + boiling(0.8, x) for x in after], 3), atol=1e-4)


def test_an_economic_cost_is_integrated_over_the_stretched_steps():
    plant = kettle()
    nmpc = quickest(plant, economic_cost=0.01 * plant.model.u["power"])
    nmpc.make_step([0])
    assert nmpc.plan.cost == pytest.approx(1.01 * boiling(), abs=1e-5)


def test_advanced_step_finishes_the_same_batch():
    plant, true = kettle(), kettle().with_parameters(gain=1.2)
    nmpc = quickest(plant)
    ideal, fast = (pm.simulate(c, true, steps=50) for c in (nmpc, pm.AdvancedStepMPC(nmpc)))
    assert len(fast.u) == np.ceil(boiling(1.2))
    assert_allclose(fast.x, ideal.x, atol=1e-3)


def test_a_batch_ends_when_it_is_on_specification_or_its_plan_runs_out():
    plant = kettle()
    nmpc = quickest(plant)
    assert len(pm.simulate(nmpc, plant, steps=50, x0=[7]).u) == 0
    cut = pm.simulate(nmpc, plant, steps=3)
    assert len(cut.u) == 3
    assert not nmpc.finished(cut.x[-1])
    # A weak heater falls short in the step that the model takes for the last. A tree waits.
    weak = plant.with_parameters(gain=0.7)
    assert 5.7 < pm.simulate(nmpc, weak, steps=50)["T"][-1] < 6
    robust = quickest(plant, uncertainty={"gain": (0.7, 1.2)})
    assert pm.simulate(robust, weak, steps=50)["T"][-1] >= 6 - 1e-6
    assert not pm.NMPC(plant, dt=1, horizon=2, setpoints={"T": 6}).finished([7])


def test_an_end_point_out_of_reach_is_named():
    with pytest.raises(pm.SolveError, match="hot"):
        quickest(kettle().with_parameters(gain=0.5)).make_step([0])


def test_the_polymerisation_follows_its_equations_and_its_plan():
    def rhs(t, x, feed, jacket):
        mass = x[1]
        r = 0.25 * np.exp(5000 * (1 / 403.15 - 1 / (x[2] + 273.15))) * x[0] * 2000 / mass
        heat = 1400 * r - 500 * (x[2] - jacket) - 2.1 * feed * (x[2] - 25)
        return [feed - r, feed, heat / (2.1 * mass)]

    plant = pm.plants.polymerisation()
    end = {"grown": plant.model.aux["polymer"] >= 5000, "clean": plant.model.aux["residue"] <= 1}
    nmpc = pm.NMPC(plant, dt=5, horizon=8, minimum_time=True, terminal_constraints=end, elements=3)
    nmpc.make_step(plant.x0)
    plan = nmpc.plan
    for k, u in enumerate(plan.u):
        exact = solve_ivp(rhs, plan.t[k : k + 2], plan.x[k], args=u, rtol=1e-10, atol=1e-10).y[
            :, -1
        ]
        assert_allclose(plant.step(plan.x[k], u, plan.t[k + 1] - plan.t[k]), exact, rtol=1e-7)
        assert_allclose(plan.x[k + 1], exact, rtol=1e-3)


def test_the_runaway_temperature_is_where_an_uncooled_batch_ends():
    plant, start = pm.plants.polymerisation().with_parameters(transfer=0), [150, 3000, 120]
    run = pm.simulate(lambda x: [0, 50], plant, steps=2, dt=200, x0=start)
    assert run["temperature"][-1] == pytest.approx(run["runaway"][0], abs=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terminal_constraints": None}, "needs terminal_constraints"),
        ({"horizon": 1}, "at least 2"),
        ({"averages": {"power": 0.5}, "window": 2}, "averages"),
        ({"setpoints": {"T": {0: 1, 2: 3}}, "preview": True}, "preview"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        quickest(kettle(), **options)


def test_a_discrete_model_is_refused():
    drone = pm.plants.drone()
    end = {"landed": ca.fabs(drone.model.x["height"]) <= 1}
    with pytest.raises(ValueError, match="continuous"):
        pm.NMPC(drone, dt=1, horizon=5, minimum_time=True, terminal_constraints=end)
