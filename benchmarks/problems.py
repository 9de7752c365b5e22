"""The benchmark problems, each built by `NMPC` and, independently, with do-mpc alone."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import procmpc as pm
from procmpc import do_mpc


@dataclass(frozen=True)
class Case:
    """A tracking problem with input bounds and move weights, and the noise that it meets."""

    plant: pm.Plant
    dt: float
    horizon: int
    setpoints: dict[str, float]
    weights: dict[str, float]
    move_weights: dict[str, float]
    noise: float
    scenarios: dict[str, list[float]] | None = None

    def nmpc(self) -> pm.NMPC:
        """Return procmpc's controller, with its defaults."""
        costs = {name: getattr(self, name) for name in ("setpoints", "weights", "move_weights")}
        return pm.NMPC(self.plant, dt=self.dt, horizon=self.horizon, **costs)

    def mpc(self, **options: Any) -> Any:
        """Return do-mpc's controller for the same NLP, with its default solver settings."""
        plant, model = self.plant, self.plant.model
        mpc = do_mpc.controller.MPC(model)
        mpc.set_param(t_step=self.dt, n_horizon=self.horizon, collocation_deg=3)
        mpc.set_param(n_robust=int(self.scenarios is not None), nlpsol_opts=options)
        mpc.settings.supress_ipopt_output()
        error = sum(self.weights[n] * (model.x[n] - aim) ** 2 for n, aim in self.setpoints.items())
        mpc.set_objective(lterm=error, mterm=error)
        for name in plant.inputs:
            mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = plant.bounds[name]
            mpc.scaling["_u", name] = plant.scaling.get(name, 1)
        mpc.set_rterm(**{n: w * plant.scaling.get(n, 1) ** 2 for n, w in self.move_weights.items()})
        nominal = {name: [value] for name, value in plant.parameters.items()}
        mpc.set_uncertainty_values(**nominal | (self.scenarios or {}))
        mpc.setup()
        mpc.x0, mpc.u0 = plant.x0.copy(), plant.u0.copy()
        mpc.set_initial_guess()
        return mpc


def reactor(horizon: int) -> Case:
    """Return a move of the Hicks–Ray reactor to a hotter state, with the coolant saturating."""
    plant = pm.plants.hicks_ray()
    x, _ = plant.steady_state({"temperature": 0.76708, "residence": 20})
    return Case(
        replace(plant, bounds={**plant.bounds, "cooling": (320, 420)}),
        dt=1.0,
        horizon=horizon,
        setpoints=dict(zip(plant.states, x, strict=True)),
        weights=dict.fromkeys(plant.states, 1e3),
        move_weights={"cooling": 1e-4, "residence": 0.1},
        noise=1e-3,
    )


def tree(horizon: int) -> Case:
    """Return the same with nine scenarios for the rate constant and the feed temperature."""
    scenarios = {"k0": [300, 270, 330], "feed_temperature": [0.395, 0.39, 0.4]}
    return replace(reactor(horizon), scenarios=scenarios)


def column(horizon: int, stages: int = 32) -> Case:
    """Return a rise in both purities of a binary column, in which the boil-up saturates.

    The column has constant molar flows and a relative volatility of 1.6; its data are our own.
    """
    model = do_mpc.model.Model("continuous")
    x = [model.set_variable("_x", f"x{i}") for i in range(stages)]  # From the condenser down.
    reflux, boilup = (model.set_variable("_u", name) for name in ("reflux", "boilup"))
    feed = model.set_variable("_p", "feed_fraction")
    y = [1.6 * liquid / (1 + 0.6 * liquid) for liquid in x]
    middle = stages // 2
    falling = [reflux + (i >= middle) for i in range(stages - 1)]
    model.set_rhs("x0", boilup * (y[1] - x[0]) / 2)
    for i in range(1, stages - 1):
        liquid = falling[i - 1] * x[i - 1] - falling[i] * x[i] + (i == middle) * feed
        model.set_rhs(f"x{i}", (liquid + boilup * (y[i + 1] - y[i])) / 0.5)
    bottoms = falling[-1] - boilup
    model.set_rhs(f"x{stages - 1}", (falling[-1] * x[-2] - bottoms * x[-1] - boilup * y[-1]) / 2)
    model.setup()
    plant = pm.Plant(
        model,
        x0=np.linspace(0.95, 0.05, stages),
        u0=[1.8, 2.3],
        parameters={"feed_fraction": 0.5},
        bounds={"reflux": (1, 3), "boilup": (1.5, 2.48)},
    )
    plant = replace(plant, x0=plant.step(plant.x0, plant.u0, 2000))
    ends = plant.states[0], plant.states[-1]
    return Case(
        plant,
        dt=2.0,
        horizon=horizon,
        setpoints=dict(zip(ends, (0.975, 0.025), strict=True)),
        weights=dict.fromkeys(ends, 1e4),
        move_weights=dict.fromkeys(plant.inputs, 20.0),
        noise=1e-3,
    )


def cases(quick: bool) -> dict[str, Case]:
    """Return the problems of about 200, 3,000, 3,000 and 10,000 variables."""
    if quick:
        return {"Reactor": reactor(6), "Column": column(3, stages=6), "Scenario tree": tree(2)}
    return {
        "Reactor": reactor(16),
        "Column": column(18),
        "Scenario tree": tree(27),
        "Long column": column(61),
    }
