"""Grimm's example against its closed form and a search by dynamic programming."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import minimum_filter1d

import procmpc as pm

PLANT = pm.plants.grimm()
CRITICAL = 0.25 / np.sqrt(1 - 0.25**2)


def on_circle(radius, along):
    z = 1 / (along - 0.5j / radius)
    return np.array([z.real, z.imag])


def controller(price=None):
    x, named = PLANT.model.x, PLANT.model.aux
    return pm.NMPC(
        PLANT,
        dt=1,
        horizon=10,
        stage_cost=named["hop"],
        terminal_cost=named["arc"],
        terminal_constraints={"target": (x["x1"] ** 2 + x["x2"] ** 2) ** 0.5 <= 0.15},
        soft=price and {"x1": price, "target": price},
        guesses=[-1, 1, [-1, 0] + [-1] * 8],
    )


@pytest.fixture(scope="module")
def hard():
    return controller()


@pytest.mark.parametrize("seed", range(5))
def test_a_step_shifts_the_reciprocal_and_the_costs_are_arcs(seed):
    rng = np.random.default_rng(seed)
    radius, along, u = rng.uniform(0.1, 0.4), rng.uniform(-3, 3), rng.uniform(-1, 1)
    x = on_circle(radius, along)
    assert_allclose(PLANT.step(x, u), on_circle(radius, along - u))
    run = pm.simulate(lambda _: [-1], PLANT, steps=1, x0=x)
    here, after = np.arctan2(run["x1"], radius - run["x2"])  # Angles at the centre.
    assert run["radius"][0] == pytest.approx(radius)
    assert run["hop"][0] == pytest.approx(radius * ((here - after) % (2 * np.pi)))
    assert run["arc"][0] == pytest.approx(radius * abs(here))


def searched(radius, along):
    """The least cost over a grid on the circle, on which a step moves by up to 400 points."""
    x1, x2 = on_circle(radius, along + np.arange(-4400, 4401) / 400)
    wall = np.where(x1 <= 0.25, 0, np.inf)
    value = np.where(np.hypot(x1, x2) <= 0.15, 2 * radius * np.arctan2(x2, np.abs(x1)), np.inf)
    for _ in range(10):
        value = 2 * radius * np.arctan2(x2, 1 + x1) + minimum_filter1d(value + wall, 801)
    return value[4400]


@pytest.mark.parametrize(
    ("radius", "along"), [(0.256, 0.508), (0.256, 0.3), (0.261, 1.478), (0.26, 0.5), (0.2, -2)]
)
def test_the_guesses_find_the_global_minimum(hard, radius, along):
    hard.reset()
    hard.make_step(on_circle(radius, along))
    assert hard.plan.cost == pytest.approx(searched(radius, along), abs=1e-3)


def test_the_value_jumps_at_the_critical_radius_where_mfcq_fails(hard):
    costs = []
    for radius, holds in ((CRITICAL - 1e-4, True), (CRITICAL, False), (CRITICAL + 1e-4, True)):
        hard.make_step(on_circle(radius, 0.5))
        costs.append(hard.plan.cost)
        assert pm.optimality(hard).mfcq is holds
    assert costs[1] - costs[0] < 1e-3
    assert costs[2] - costs[1] > 0.4


def test_near_that_radius_a_tiny_disturbance_sticks_the_hard_controller_only(hard):
    swell = {"swell": lambda t: 1.0002 ** (-1) ** t - 1}
    upset = {"steps": 16, "x0": on_circle(CRITICAL - 2e-5, 0.5), "disturbances": swell}
    stuck, freed = (pm.simulate(c, PLANT, **upset) for c in (hard, controller(10)))
    assert_allclose(stuck["u"], [-1, 1] * 8, atol=1e-3)
    assert np.hypot(*freed.x[-1]) < 0.07
