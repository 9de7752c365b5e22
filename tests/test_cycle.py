"""Cyclic operation: Huang's double tank, and a store whose best cycle has a closed form."""

import numpy as np
import pytest
from cases import integrator
from numpy.testing import assert_allclose
from scipy import optimize

import procmpc as pm

PRICE = {"price": lambda t: 1 + 0.5 * np.sin(2 * np.pi * t / 10)}
CONTROLLERS = {
    "periodic": {"horizon": 30, "guesses": [1]},
    "discounted": {"horizon": 50, "discount": 0.01, "period_weights": {"upper": 1, "lower": 1}},
}


@pytest.fixture(scope="module")
def tank():
    return pm.plants.double_tank()


@pytest.fixture(scope="module")
def cycle(tank):
    return pm.optimal_cycle(tank, tank.model.aux["cost"], dt=1, period=10, parameters=PRICE)


def controller(tank, **options):
    common = {"dt": 1, "period": 10, "parameters": PRICE, "preview": True, "soft": {"lower": 100}}
    return pm.NMPC(tank, economic_cost=tank.model.aux["cost"], **common, **options)


def test_the_cycle_repeats_on_the_plant_and_another_solver_finds_none_cheaper(tank, cycle):
    x = cycle.x[0]
    for u, expected in zip(cycle.u, cycle.x[1:], strict=True):
        x = tank.step(x, u, 1)
        assert_allclose(x, expected, atol=2e-5)
    assert_allclose(cycle.x[-1], cycle.x[0], atol=1e-9)
    assert cycle.stage_cost.sum() == pytest.approx(cycle.cost)
    assert pm.optimal_steady_state(tank, tank.model.aux["cost"]).cost == pytest.approx(1)

    def levels(w, h=0.1):  # Single shooting by the midpoint rule.
        def rhs(x, u):
            flow = 0.4 * np.sqrt(np.maximum(x, 1e-9))
            return np.array([0.16 * u - flow[0], flow[0] - flow[1]])

        path = [w[10:]]
        for u in np.repeat(w[:10], 10):
            path.append(path[-1] + h * rhs(path[-1] + h / 2 * rhs(path[-1], u), u))
        return np.array(path)

    prices = np.array([PRICE["price"](t) for t in range(10)])
    other = optimize.minimize(
        lambda w: prices @ w[:10] / 10,
        np.append(cycle.u, cycle.x[0]),
        bounds=[(0.2, 3)] * 10 + [(0.01, 2)] * 2,
        constraints=[
            {"type": "eq", "fun": lambda w: levels(w)[-1] - w[10:]},
            {"type": "ineq", "fun": lambda w: levels(w)[1:, 1] - 0.16},
        ],
    )
    assert other.success
    # It bounds the level at ten points a step, and collocation at three.
    assert cycle.mean_cost == pytest.approx(other.fun, abs=3e-4)


def test_the_cycle_and_its_prices_against_a_closed_form():
    plant, demand = integrator(), np.array([1.0, 3, 0, 4])
    u, x = plant.model.u["u"], plant.model.x["x"]
    given = {"load": lambda t: -demand[round(t) % 4]}
    cycle = pm.optimal_cycle(
        plant, u**2 + 1e-6 * x**2, dt=1, period=4, parameters=given, scaling={"x": 7}
    )
    assert_allclose(cycle.u, 2, atol=1e-4)
    assert_allclose(cycle.prices, -4, atol=1e-4)  # A unit in store saves 2u.
    with pytest.raises(ValueError, match="load does not repeat itself after 3 steps"):
        pm.optimal_cycle(plant, u**2, dt=1, period=3, parameters=given)
    with pytest.raises(ValueError, match="Unknown name 'horizon'"):
        pm.optimal_cycle(plant, u**2, dt=1, period=3, horizon=4)


def test_a_cycle_can_beat_the_steady_state_when_nothing_varies():
    plant = pm.plants.two_reactors()
    cost, feeds = -plant.model.aux["profit"], {"feed1": 4, "feed2": 4}
    cycle = pm.optimal_cycle(plant, cost, dt=0.05, period=11, averages=feeds)
    assert_allclose(cycle.u[:, 2:].mean(axis=0), 4)
    assert -cycle.mean_cost > 29.98  # It can be no worse than the cycle that economic MPC finds.


@pytest.mark.parametrize("name", CONTROLLERS)
def test_both_controllers_converge_to_the_optimal_cycle(tank, cycle, name):
    run = pm.simulate(controller(tank, **CONTROLLERS[name]), tank, steps=30, disturbances=PRICE)
    gap = np.abs(cycle.deviation(run)).max(axis=1)
    assert gap[0] > 0.3
    assert gap[-11:].max() < 1e-4
    assert run.stage_cost[-10:].mean() == pytest.approx(cycle.mean_cost, abs=1e-5)


@pytest.mark.parametrize("name", CONTROLLERS)
def test_the_transformed_value_decreases_once_regularised(tank, cycle, name):
    aims = {level: lambda t, level=level: cycle[level][round(t) % 10] for level in cycle.states}
    nmpc = controller(tank, setpoints=aims, weights=5, **CONTROLLERS[name])
    run = pm.simulate(nmpc, tank, steps=20, x0=[1.5, 1.2], disturbances=PRICE, keep_plans=True)
    falling = pm.value_decrease(run, value=cycle.transformed_value(nmpc), tolerance=1e-5)
    assert falling.value[0] > 10
    assert (falling.decrease[:8] > 1).all()
    assert falling.decrease.min() > -2e-3 * (name == "discounted") - falling.tolerance
    assert abs(falling.value[-1]) < 1e-4
    assert not pm.value_decrease(run)


def test_the_terms_of_the_plan(tank):
    weights = {"upper": 2, "pump": 0.1}
    nmpc = controller(tank, horizon=15, discount=0.1, period_weights=weights, periodic=["lower"])
    nmpc.make_step([0.5, 0.5])
    plan = nmpc.plan
    paid = sum(PRICE["price"](k) * u / 1.1**k for k, u in enumerate(plan["pump"]))
    paid += sum(w * ((plan[n][10:] - plan[n][:-10]) ** 2).sum() for n, w in weights.items())
    assert plan.cost == pytest.approx(paid, abs=1e-4)
    assert plan["lower"][15] == pytest.approx(plan["lower"][5])


def test_an_impossible_cycle_is_not_blamed_on_a_horizon(tank):
    with pytest.raises(pm.SolveError, match=r"No cycle was found.*Widen the limits") as caught:
        pm.optimal_cycle(tank, tank.model.aux["cost"], dt=1, period=4, bounds={"pump": (0.2, 0.5)})
    assert caught.value.time is None
