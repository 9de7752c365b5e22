"""The stability region, and Lyapunov-based economic MPC."""

import pickle
import warnings
from dataclasses import replace

import casadi as ca
import control
import numpy as np
import pytest
from cases import linear
from numpy.testing import assert_allclose
from structure_cases import build

import procmpc as pm
from procmpc import do_mpc


def runaway(kind="continuous", symbols="SX"):
    """dx/dt = x + u with |u| ≤ 1, which no input brings back from |x| ≥ 1."""
    model = do_mpc.model.Model("discrete" if kind == "discrete" else "continuous", symbols)
    x, u = model.set_variable("_x", "x"), model.set_variable("_u", "u")
    rate = x + u
    if kind == "dae":
        rate = model.set_variable("_z", "rate")
        model.set_alg("balance", rate - x - u)
    model.set_rhs("x", x + 0.1 * rate if kind == "discrete" else rate)
    model.setup()
    return pm.Plant(model, x0=0, u0=0, bounds={"u": (-1, 1)})


def region_of(plant, **options):
    x = plant.model.x["x"]
    return pm.stability_region(plant, function=x**2, law=-3 * x, rays=4, **options)


@pytest.fixture(scope="module")
def reactor():
    plant = pm.plants.hicks_ray()
    x, u = plant.steady_state({"temperature": 0.5387, "residence": 20})
    return replace(plant, x0=x, u0=u, bounds={"cooling": (0, 800), "residence": (15, 25)})


@pytest.fixture(scope="module")
def region(reactor):
    return pm.stability_region(reactor, weights={"concentration": 100, "temperature": 1000})


@pytest.mark.parametrize("kind", ["continuous", "discrete", "dae"])
def test_the_level_against_a_closed_form(kind):
    assert 0.97 < region_of(runaway(kind)).level < 1
    assert 0.24 < region_of(runaway(kind), bounds={"x": (-2, 0.5)}).level < 0.25


@pytest.mark.parametrize("seed", range(4))
def test_a_linear_plant_gets_the_lqr_and_the_ellipsoid_that_touches_a_bound(seed):
    random = np.random.default_rng(seed)
    a, b = random.normal(size=(4, 4)), random.normal(size=(4, 2))
    plant = pm.Plant(linear(a, b, kind="continuous"), x0=0, u0=0, bounds={"x[2]": (None, 3)})
    found, (gain, cost, _) = pm.stability_region(plant), control.lqr(a, b, np.eye(4), np.eye(2))
    assert_allclose(found.P, cost, rtol=1e-7)
    assert_allclose(found.make_step(np.ones(4)).ravel(), -gain.sum(axis=1))
    assert 0.97 < found.level / (9 / np.linalg.inv(cost)[2, 2]) < 1


def test_the_law_brings_back_every_point_of_the_boundary(reactor, region):
    assert np.linalg.eigvals(reactor.linearise(region.x, region.u)[0]).max() > 0.1
    region = pickle.loads(pickle.dumps(region))
    axes = np.sqrt(region.level) * np.linalg.inv(np.linalg.cholesky(region.P)).T
    for angle in np.linspace(0, 2 * np.pi, 12, endpoint=False):
        start = region.x + axes @ [np.cos(angle), np.sin(angle)]
        values = region.value(pm.simulate(region, reactor, dt=0.1, steps=60, x0=start).x)
        assert values[0] == pytest.approx(region.level)
        assert (np.diff(values) < 0).all()


def test_the_unstable_reactor_stays_in_the_region_that_plain_empc_leaves(reactor, region):
    x = reactor.model.x
    options = {"dt": 0.5, "horizon": 10}
    options["economic_cost"] = -3e4 * x["concentration"] * ca.exp(-5 / x["temperature"])
    plain, kept = pm.NMPC(reactor, **options), pm.NMPC(reactor, lyapunov=region, **options)
    assert region.value(pm.simulate(plain, reactor, steps=40).x).max() > 100 * region.level
    for controller in (kept, pm.AdvancedStepMPC(kept)):
        values = region.value(pm.simulate(controller, reactor, steps=40).x) / region.level
        assert values.max() == pytest.approx(0.8, abs=1e-3)
        shaken = pm.simulate(controller, reactor, steps=40, process_noise=0.002)
        assert 0.801 < region.value(shaken.x).max() / region.level < 1


@pytest.mark.parametrize(
    ("kind", "symbols"), [("continuous", "MX"), ("discrete", "SX"), ("dae", "SX")]
)
def test_both_modes_against_closed_forms(kind, symbols):
    plant = runaway(kind, symbols)
    options = {"dt": 0.1, "horizon": 5, "economic_cost": -plant.model.x["x"], "move_weights": 1e-4}
    nmpc = pm.NMPC(plant, lyapunov=region_of(plant, level=0.9), lyapunov_share=0.1, **options)
    assert_allclose(nmpc.make_step([0.32]), -0.96, atol=1e-6)  # Outside, no more than the law.
    run = pm.simulate(nmpc, plant, steps=25, x0=0.8)
    assert (np.diff(run["x"])[run["x"][:-1] > 0.301] < 0).all()
    assert run["x"][-1] == pytest.approx(0.3, abs=1e-4)  # Inside, as high as is allowed.

    fast = pm.AdvancedStepMPC(nmpc)
    fast.prepare([0.29])
    assert_allclose(fast.update([0.32]), -0.96, atol=1e-6)
    assert fast.status == "re-solved"
    fast.prepare([0.31])
    assert_allclose(fast.update([0.32]), -0.96, atol=1e-6)
    assert fast.status == "updated"


def test_what_has_no_region_is_refused():
    plant = runaway()
    x, u = plant.model.x["x"], plant.model.u["u"]
    for options, message in (
        ({"x": 0.5}, "not a steady state: x is changing"),
        ({"x": -1, "u": 1}, "strictly inside its bounds"),
        ({"law": -0.5 * x}, "There is no region"),
        ({"law": [x, x]}, "a row for each of u"),
        ({"function": x**2 + u**2}, "states only"),
        ({"function": x**2 + 1}, "zero at the steady state"),
        ({"level": 100}, "only found to work to"),
    ):
        with pytest.raises(ValueError, match=message):
            pm.stability_region(plant, **options)
    with pytest.raises(ValueError, match="cannot be stabilised"):
        pm.stability_region(pm.Plant(linear(2 * np.eye(2), [[1], [0]]), x0=0, u0=0))


@pytest.mark.parametrize(("centre", "reach"), [(0, 1e-7), (0, 1e6), (1e5, 2e4), (350, 1e-2)])
def test_the_level_does_not_depend_on_the_units(centre, reach):
    model, _ = build(lambda x, u: (x - centre + u, x), x="x")
    plant = pm.Plant(model, x0=centre, u0=0, bounds={"u": (-reach, reach)})
    region = pm.stability_region(plant, rays=4)
    assert region.level == pytest.approx(0.98 * region.value(centre + reach), rel=5e-3, abs=0)


def test_a_controller_with_less_freedom_than_the_law_is_warned_of(reactor, region):
    options = {"dt": 0.5, "horizon": 4, "economic_cost": -reactor.model.x["temperature"]}
    for less, name in (
        ({"bounds": {"cooling": (0, 500)}}, "cooling"),
        ({"fixed": {"residence": 20}}, "residence"),
    ):
        with pytest.warns(UserWarning, match=f"may move {name} further"):
            pm.NMPC(reactor, lyapunov=region, **options, **less).make_step(reactor.x0)

    held = pm.stability_region(reactor, bounds={"residence": (20, 20)})
    A, B = reactor.linearise(reactor.x0, reactor.u0)
    Q = np.diag([reactor.scaling.get(name, 1.0) ** -2 for name in reactor.states])
    assert_allclose(held.P, control.lqr(A, B[:, :1], Q, reactor.scaling["cooling"] ** -2.0)[1])
    start = reactor.x0 + np.array([0, np.sqrt(0.9 * held.level / held.P[1, 1])])
    nmpc = pm.NMPC(reactor, lyapunov=held, lyapunov_share=0.3, fixed={"residence": 20}, **options)
    with warnings.catch_warnings(action="error"):
        values = held.value(pm.simulate(nmpc, reactor, steps=20, x0=start).x) / held.level
    assert values.max() == pytest.approx(0.9)
    assert values[-1] < 0.301
