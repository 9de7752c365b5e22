"""The same problem in other units, with no scaling given, has the same answer."""

import functools

import numpy as np
import pytest
from control_cases import PLANTS, Units, worst

import procmpc as pm
from procmpc import do_mpc

CASES = {}


def case(*plants, **units):
    """Register a function of `Units` that returns a table in the tame units."""

    def register(function, name=None):
        for plant in plants or PLANTS:
            CASES[f"{name or function.__name__}-{plant}"] = function, plant, units
        return function

    return register


def first(units, kind):
    return next(iter(units.spec[kind]))


def loop(units, controller, plant=None, **options):
    return units.table(pm.simulate(controller, plant or units.plant, steps=8, **options))


def mismatched(units):
    return units.plant.with_parameters(k=units.to("k", 0.7))


def nmpc(units, horizon=8, **options):
    return pm.NMPC(units.plant, horizon=horizon, **units.tracking() | options)


def profit(units):
    v = units.tame
    return units.cost / units.time * (0.002 * (v.jacket - 20) ** 2 - 10 * v.flow * (1 - v.c))


def feature(name, options, *plants):
    case(*plants)(lambda units: loop(units, nmpc(units, **options(units)), mismatched(units)), name)


feature("tracking", lambda units: {})
feature("ipopt", lambda units: {"solver": "ipopt"})
feature("equality", lambda units: {"terminal": "equality", "horizon": 14})
feature("cost", lambda units: {"terminal": "cost", "horizon": 3})
feature("quasi-infinite", lambda units: {"terminal": "quasi-infinite", "horizon": 14})
feature("infinite", lambda units: {"terminal": "infinite", "horizon": 2}, *list(PLANTS)[:3])
feature(
    "adaptive",
    lambda units: {"terminal": "quasi-infinite", "horizon": 14, "adaptive_horizon": [9, 5]},
    "reactor",
)
feature(
    "soft-equality",
    lambda units: {
        "horizon": 2,
        "terminal": "equality",
        "terminal_options": {"soft": {name: units.weight(name, 3, 1) for name in units.spec["x"]}},
    },
    "tanks",
)
feature(
    "rates",
    lambda units: {"rate_limits": {(u := first(units, "u")): units.by(u, 0.3)}, "blocks": 2},
    "reactor",
    "tanks",
)
feature(
    "soft",
    lambda units: {
        "bounds": {"T": units.pair("T", 38, 46), "heat": units.pair("heat", None, 15)},
        "soft": {"T": units.weight("T", 50, 1), "heat": units.weight("heat", 0.05, 1)},
    },
    "reactor",
)
feature(
    "constraint",
    lambda units: {
        "constraints": {"power": units.cost * units.tame.pump * units.tame.h1 <= 1.5 * units.cost}
    },
    "tanks",
)
feature(
    "fixed",
    lambda units: {"fixed": {"flow": units.to("flow", 0.6)}, "terminal": "infinite", "horizon": 3},
    "reactor",
)
feature(
    "scenarios",
    lambda units: {"scenarios": [{"k": units.to("k", k)} for k in (0.8, 0.6, 1)], "horizon": 5},
)
feature(
    "uncertainty",
    lambda units: {
        "uncertainty": {"k": units.pair("k", 0.6, 1)},
        "bounds": {"h1": units.pair("h1", None, 1.3)},
    },
    "tanks",
)
feature(
    "economic",
    lambda units: {
        "setpoints": None,
        "weights": None,
        "economic_cost": profit(units),
        "averages": {"flow": units.to("flow", 0.8)},
        "window": 4,
    },
    "reactor",
)
feature(
    "economic-terminal",
    lambda units: {
        "setpoints": None,
        "weights": None,
        "economic_cost": profit(units),
        "terminal": "cost",
    },
    "reactor",
)
feature("periodic", lambda units: {"period": 4, "horizon": 10}, "reactor")


@case()
def bare_model(units):
    plant = units.plant
    known = {"bounds": plant.bounds, "parameters": plant.parameters, "u0": plant.u0}
    known |= units.tracking()
    return loop(units, pm.NMPC(plant.model, horizon=4, terminal="cost", **known))


@case("tanks", "pendulum")
def later_step(units):
    """It rests at zero until the set point moves."""
    name = next(iter(units.spec["aims"]))
    setpoints = {name: {0: units.to(name, 0), 2.5 * units.dt: units.to(name, 0.5)}}
    rest = [units.to(name, 0) for name in units.spec["x"]]
    return loop(units, pm.AdvancedStepMPC(nmpc(units, setpoints=setpoints)), x0=rest)


@case("tanks")
def minimum_time(units):
    controller = pm.NMPC(
        units.plant,
        dt=units.dt,
        horizon=6,
        minimum_time=True,
        terminal_constraints={"full": units.plant.model.x["h3"] >= units.to("h3", 1)},
        move_weights={"pump": 0.01 * units.time / units.factor["pump"] ** 2},
    )
    return loop(units, controller)


@case("pendulum")
def lyapunov(units):
    bounds, names = {"torque": units.pair("torque", -2, 2)}, ("angle", "speed", "torque")
    region = pm.stability_region(
        units.plant,
        x=[units.to("angle", 0), 0],
        bounds=bounds,
        weights={name: units.weight(name, 1) for name in names},
        level=3 * units.cost * units.time,
    )
    setpoints = {"angle": units.to("angle", 2)}
    return loop(units, nmpc(units, bounds=bounds, lyapunov=region, setpoints=setpoints))


@case()
def advanced_step(units):
    fast = pm.AdvancedStepMPC(nmpc(units), on_untrusted="raise")
    table = loop(units, fast, mismatched(units))
    x, u = first(units, "x"), first(units, "u")
    return table | {"gain": fast.gain[:1, 0] * units.factor[x] / units.factor[u]}


@case("reactor", "tanks", "pendulum")
def do_mpc_controller(units):
    plant, tuning = units.plant, units.tracking()
    mpc, p = do_mpc.controller.MPC(plant.model), plant.parameters["k"]
    mpc.set_param(t_step=units.dt, n_horizon=8)
    mpc.settings.supress_ipopt_output()
    aims = tuning["setpoints"].items()
    cost = sum(tuning["weights"][name] * (plant.model.x[name] - aim) ** 2 for name, aim in aims)
    mpc.set_objective(lterm=cost, mterm=cost)
    mpc.set_rterm(**tuning["move_weights"])
    mpc.set_uncertainty_values(k=np.array([p]))
    for name in plant.inputs:
        for side, bound in zip(("lower", "upper"), plant.bounds[name], strict=True):
            if bound is not None:
                mpc.bounds[side, "_u", name] = bound
    mpc.setup()
    mpc.x0, mpc.u0 = plant.x0.copy(), plant.u0.copy()
    mpc.set_initial_guess()
    return loop(units, pm.AdvancedStepMPC(mpc), mismatched(units))


@case("reactor", "tanks")
def multipliers(units):
    u = first(units, "u")
    controller = nmpc(units, bounds={u: units.pair(u, 0, 0.4)})
    controller.make_step(units.plant.x0)
    found = pm.optimality(controller)
    assert found.licq
    assert found.second_order
    prices = [price for name, price in found.multipliers.items() if u in name]
    return {"prices": np.array(prices) * units.factor[u] / units.cost} | {
        "cost": np.array([controller.plan.cost / units.cost])
    }


@case("reactor")
def steady_state(units):
    best = pm.optimal_steady_state(units.plant, profit(units))
    prices = {f"price of {name}": best.prices[name] * units.factor[name] for name in best.prices}
    return units.table(best) | {
        name: np.array(price * units.time / units.cost) for name, price in prices.items()
    }


@case("reactor")
def steady_state_of_a_bare_model(units):
    plant = units.plant
    known = {"bounds": plant.bounds, "parameters": plant.parameters}
    return units.table(pm.optimal_steady_state(plant.model, profit(units), **known))


@case("reactor", varying=True)
def cycle(units):
    def swinging(time):
        return units.to("k", 0.8 + 0.2 * np.sin(np.pi / 2 * time / units.dt))

    found = pm.optimal_cycle(
        units.plant, profit(units), dt=units.dt, period=4, parameters={"k": swinging}
    )
    worth = found.prices[:, 0] * units.factor["c"] / units.cost
    return units.table(found) | {"prices": worth}


def noises(units, sensors):
    return {
        "dt": units.dt,
        "process_covariance": units.variances(0.01),
        "initial_covariance": units.variances(0.1),
        "measurement_covariance": units.variances(0.02, sensors),
        "estimate": {"k": units.by("k", 0.2) ** 2},
    }


def mhe(units, sensors):
    bounds = {"k": units.pair("k", 0.74, None)}
    return pm.MHE(units.plant, horizon=4, bounds=bounds, **noises(units, sensors))


ESTIMATORS = {
    "ekf": lambda units, sensors: pm.EKF(units.plant, **noises(units, sensors)),
    "mhe": mhe,
    "advanced-mhe": lambda *given: pm.AdvancedStepMHE(mhe(*given), on_untrusted="raise"),
}


def output_feedback(units, build, sensors):
    estimator = build(units, sensors)
    controller = nmpc(units)
    if isinstance(estimator, pm.AdvancedStepMHE):
        controller = pm.AdvancedStepMPC(controller)
    both = pm.OffsetFree(controller, estimator, warn=False)
    noise = np.sqrt(units.variances(0.01, sensors))
    table = loop(units, both, mismatched(units), noise=noise)
    return table | {"k": np.array(units.back("k", both.estimates["k"]))}


for plant, sensors in (("reactor", ["T"]), ("tanks", ["h3"]), ("stock", ["fish"])):
    for name, build in ESTIMATORS.items():
        run = functools.partial(output_feedback, build=build, sensors=sensors)
        case(plant, sensors=sensors)(run, name)


@case()
def offset_free(units):
    return loop(units, pm.OffsetFree(nmpc(units)), mismatched(units))


@functools.cache
def answer(name, seed=None):
    function, plant, options = CASES[name]
    return function(Units(plant, seed, **options))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("seed", "name"), list(enumerate(CASES)))
def test_the_answer_does_not_depend_on_the_units(seed, name):
    assert worst(answer(name, seed), answer(name)) < 1e-3
