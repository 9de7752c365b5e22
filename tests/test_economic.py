"""Economic NMPC: its cost, fixed inputs, averages, and the optimal steady state."""

import pickle

import numpy as np
import pytest
from cases import integrator, linear, tanks
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import procmpc as pm
from procmpc.sensitivity._solver import Solver

FEEDS = {"feed1": 4, "feed2": 4}


@pytest.fixture(scope="module")
def reactors():
    return pm.plants.two_reactors()


@pytest.fixture(scope="module")
def empc(reactors):
    cost = -reactors.model.aux["profit"]
    return pm.NMPC(reactors, dt=0.05, horizon=5, economic_cost=cost, averages=FEEDS, window=11)


def test_the_optimal_steady_state_is_the_published_one(reactors):
    cost = -reactors.model.aux["profit"]
    best = pm.optimal_steady_state(reactors, cost, averages=FEEDS, guess={"heat1": 20, "feed1": 1})
    assert best.cost == pytest.approx(-28.21, abs=0.005)
    assert_allclose(best.u, [100, 100, 4, 4])
    assert_allclose(reactors.rhs(best.x, best.u), 0, atol=1e-8)
    for name, price in best.prices.items():
        u = dict(zip(reactors.inputs, best.u, strict=True))
        u[name] += 1e-4
        assert price == pytest.approx(
            (-10 * reactors.steady_state(u)[0][5] - best.cost) / 1e-4, 1e-3
        )
    assert len(best.prices) == 4
    assert pickle.loads(pickle.dumps(best))["profit"] == -best.cost
    assert "price" in best._repr_html_()


@pytest.mark.parametrize("kind", ["ode", "dae", "discrete", "discrete dae"])
@pytest.mark.parametrize("symbols", ["SX", "MX"])
def test_steady_states_against_a_closed_form(kind, symbols):
    plant = tanks(kind, symbols)  # At rest the outflow is the pump, and power is u² + u³/10.
    signal = plant.model.z if "dae" in kind else plant.model.aux
    cost, bounds = signal["power"] - 2.3 * signal["outflow"], {"pump": (0.1, 3)}
    assert_allclose(pm.optimal_steady_state(plant, cost, bounds=bounds, guess={"pump": 2}).u, 1)
    limit = {"fuse": signal["power"] <= 0.2625}
    held = pm.optimal_steady_state(plant, cost, bounds=bounds, constraints=limit)
    assert_allclose([*held.u, held.prices["fuse"]], [0.5, 1 - 2.3 / 1.075], rtol=1e-6)
    assert_allclose(pm.optimal_steady_state(plant, cost, fixed={"pump": 2}).x, 4)


def test_an_impossible_steady_state_names_the_limit():
    plant = tanks()
    with pytest.raises(pm.SolveError, match="lower bound on outflow"):
        pm.optimal_steady_state(
            plant, plant.model.u["pump"], bounds={"pump": (0.1, 1), "outflow": (2, 3)}
        )


@pytest.mark.parametrize("wrap", [lambda nmpc: nmpc, pm.AdvancedStepMPC], ids=["ideal", "advanced"])
def test_the_published_profit_of_dynamic_operation(reactors, empc, wrap):
    run = pm.simulate(wrap(empc), reactors, steps=66)
    assert -run.stage_cost[-11:].sum() / 0.55 == pytest.approx(29.98, abs=0.02)
    assert_allclose(run["feed2"][-11:], [7.5] * 5 + [4] + [0.5] * 5, atol=1e-5)
    assert_allclose(run.u[:, 2:].reshape(6, 11, 2).mean(axis=1), 4, atol=1e-6)


@pytest.mark.parametrize("kind", ["ode", "dae"])
@pytest.mark.parametrize("symbols", ["SX", "MX"])
@pytest.mark.parametrize("delay", [0, 0.2])
def test_the_cost_is_integrated_in_the_plan_and_along_the_plant(kind, symbols, delay):
    plant = tanks(kind, symbols)
    power = (plant.model.z if kind == "dae" else plant.model.aux)["power"]
    options = {"dt": 0.5, "horizon": 4, "elements": 2, "fixed": {"pump": 2}}
    nmpc = pm.NMPC(plant, economic_cost=power * plant.model.x["lower"], **options)
    run = pm.simulate(nmpc, plant, steps=4, u0=0.5, delay=delay, keep_plans=True)

    def integral(start, end, state, u):
        def rhs(t, x):
            return [u - x[0] ** 0.5, x[0] ** 0.5 - x[1] ** 0.5, (u**2 + 0.1 * u * x[0]) * x[1]]

        return integrate.solve_ivp(rhs, (start, end), state, rtol=1e-11, atol=1e-12).y[:, -1]

    assert run.plans[0].cost == pytest.approx(integral(0, 2, [1, 1, 0], 2)[2], rel=1e-7)
    assert run.cost == pytest.approx(integral(delay, 2, integral(0, delay, [1, 1, 0], 0.5), 2)[2])


def test_a_discrete_cost_is_discounted_from_the_present():
    plant = integrator()
    cost = plant.model.x["x"] + plant.model.u["u"] ** 2
    nmpc = pm.NMPC(plant, dt=0.5, horizon=3, economic_cost=cost, discount=0.25)
    run = pm.simulate(nmpc, plant, steps=3)
    assert_allclose(run.u, -(0.8 + 0.8**2) / 2)
    assert_allclose(run.stage_cost, 0.5 * (run.x[:-1] + run.u**2).ravel())


def test_inputs_are_fixed_and_freed_without_a_rebuild(reactors, empc):
    try:
        empc.change(fixed={"feed1": 3, "heat2": 50})
        for controller in (empc, pm.AdvancedStepMPC(empc)):
            run = pm.simulate(controller, reactors, steps=11)
            assert_allclose(run.u.mean(axis=0), [100, 50, 3, 4], atol=1e-6)
            assert np.ptp(run["feed1"]) == 0
        with pytest.raises(ValueError, match=r"feed1 cannot be fixed at 9"):
            empc.change(fixed={"feed1": 9})
    finally:
        empc.change(fixed={})
    assert np.ptp(pm.simulate(empc, reactors, steps=11)["feed1"]) > 6


def shopper(prices, **options):
    """Buys u at a price that varies, with a quadratic surcharge."""
    plant = integrator()
    u, price = plant.model.u["u"], plant.model.tvp["load"]
    given = {"load": lambda t: prices[round(t)]}
    cost = price * u + 0.2 * u**2
    return plant, pm.NMPC(
        plant, dt=1, economic_cost=cost, parameters=given, preview=True, **options
    )


@pytest.mark.parametrize("seed", range(12))
def test_every_window_meets_its_average(seed):
    random = np.random.default_rng(seed)
    window, horizon = (int(n) for n in random.integers(1, 9, 2))
    target = [1.2, (0.8, 1.4), (1.0, None), (None, 0.7)][seed % 4]
    bounds = [(0, 2), (0, None), (None, None)][seed % 3]
    prices = random.normal(size=4 * window + horizon + 1)
    options = {"averages": {"u": target}, "bounds": {"u": bounds}, "window": window}
    plant, nmpc = shopper(prices, horizon=horizon, **options)
    low, high = np.nan_to_num(
        np.broadcast_to(np.array(target, float), 2), nan=[-9e9, 9e9][seed % 2 == 0]
    )
    for controller in (nmpc, pm.AdvancedStepMPC(nmpc)):
        bought = pm.simulate(controller, plant, steps=3 * window).u.reshape(3, window)
        assert (bought.mean(axis=1) > low - 1e-6).all()
        assert (bought.mean(axis=1) < high + 1e-6).all()
        for u, price in zip(bought, prices.reshape(-1)[: 3 * window].reshape(3, -1), strict=True):
            if horizon >= window:  # Then each window is bought as cheaply as can be.
                best = optimize.minimize(
                    lambda v, price=price: price @ v + 0.2 * v @ v,
                    np.ones(window),
                    bounds=[bounds] * window,
                    constraints=optimize.LinearConstraint(np.ones(window) / window, low, high),
                    tol=1e-12,
                )
                assert_allclose(u, best.x, atol=1e-4)


@pytest.mark.parametrize("kind", ["ode", "dae"])
def test_the_average_of_an_output_is_its_integral(kind):
    plant = tanks(kind)
    power = (plant.model.z if kind == "dae" else plant.model.aux)["power"]
    options = {"dt": 0.5, "horizon": 12, "bounds": {"pump": (0.05, 3)}, "move_weights": 0.1}
    nmpc = pm.NMPC(
        plant, economic_cost=power, averages={"outflow": (1.1, None)}, window=8, **options
    )
    run = pm.simulate(nmpc, plant, steps=24)
    delivered = 0.5 * run.u.reshape(3, 8).sum(axis=1) - np.diff(run.x[::8].sum(axis=1))
    assert delivered[0] == pytest.approx(1.1 * 4, abs=1e-4)
    assert (delivered > 1.1 * 4 - 1e-4).all()


def test_held_and_overridden_inputs_count_towards_the_average():
    options = {"horizon": 4, "averages": {"u": 1}, "window": 4, "u0": 2.5}
    _, nmpc = shopper(np.zeros(20), **options)
    fast = pm.AdvancedStepMPC(nmpc)
    fast.reset()
    for controller in (fast, nmpc):
        controller.hold(), controller.hold()
        assert_allclose(
            [controller.make_step([0]) for _ in range(3)], np.reshape([-0.5, -0.5, 1], (3, 1, 1))
        )
    fast.reset()
    fast.make_step([0])
    assert_allclose(fast.make_step([0], u_prev=4), 0, atol=1e-8)


def test_vector_averages_and_an_unreachable_one():
    model = linear(0.5 * np.eye(2), np.eye(2))
    options = {"dt": 1, "horizon": 3, "window": 3, "setpoints": {"x": 0}, "x0": 0}
    nmpc = pm.NMPC(model, averages={"u": [1, 2]}, **options)
    assert_allclose(pm.simulate(nmpc, model, steps=3).u.mean(axis=0), [1, 2])
    with pytest.raises(pm.SolveError, match=r"the sum of x\[0\] in this window"):
        pm.NMPC(model, averages={"x[0]": 9}, bounds={"u": (0, 1)}, **options).make_step([0, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"averages": {"u": 1}}, "go together"),
        ({"averages": {"u": 3}, "window": 2, "bounds": {"u": (0, 2)}}, "outside its bounds"),
        ({"averages": {"v": 3}, "window": 2}, "Unknown name 'v' in averages"),
        ({"fixed": {"x": 1}}, "Unknown name 'x' in fixed"),
        ({"discount": 0.1}, "applies to economic_cost"),
        ({"period": 5}, "longer than the horizon"),
        ({"period_weights": {"x": 1}}, "need the period"),
        ({"period": 2, "periodic": ["u"]}, "do not jump"),
        ({"lyapunov": 1.0}, "must come from stability_region"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pm.NMPC(integrator(), dt=1, horizon=4, setpoints={"x": 0}, **options)


def test_a_steady_state_needs_a_cost(reactors):
    with pytest.raises(TypeError, match="not None"):
        pm.optimal_steady_state(reactors, None)


@pytest.mark.parametrize(("horizon", "target"), [(2, 4), (4, 4), (9, 4), (4, (None, 4))])
def test_a_rate_limited_average_never_runs_into_a_dead_end(reactors, horizon, target):
    nmpc = pm.NMPC(
        reactors,
        dt=0.05,
        horizon=horizon,
        economic_cost=-reactors.model.aux["profit"],
        averages={"feed1": target},
        window=7,
        rate_limits={"feed1": 1},
    )
    feed = pm.simulate(nmpc, reactors, steps=21)["feed1"]
    assert_allclose(feed.reshape(3, 7).mean(axis=1), 4, atol=1e-5)
    assert np.abs(np.diff(feed)).max() < 1 + 1e-6
    nmpc.change(fixed={"feed1": 7})
    nmpc.reset(u0={"feed1": 7})
    assert nmpc.make_step(reactors.x0)[2, 0] == 7


@pytest.mark.parametrize("wrap", [lambda nmpc: nmpc, pm.AdvancedStepMPC])
def test_later_windows_need_no_ipopt_and_equal_its_loop(reactors, monkeypatch, wrap):
    options = {"economic_cost": -reactors.model.aux["profit"], "dt": 0.05, "horizon": 3}
    options |= {"averages": {"feed1": 4, "feed2": 4}, "window": 7}
    reference = pm.simulate(pm.NMPC(reactors, solver="ipopt", **options), reactors, steps=28)

    controller, times = wrap(pm.NMPC(reactors, **options)), []
    ipopt = Solver._interior_point
    monkeypatch.setattr(
        Solver, "_interior_point", lambda *args: times.append(controller.time) or ipopt(*args)
    )
    run = pm.simulate(controller, reactors, steps=28)
    assert len(times) > 1
    assert max(times) <= 7 * 0.05
    assert_allclose(run.u, reference.u, atol=1e-3)
