"""The five studies, after Huang's chapter 4 and sections 5.4.2 and 7.4.2."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import procmpc as pm
from procmpc._checks import Array
from procmpc.data.forecast import forecast_prices

OUTPUTS = ("POX", "PNI", "T_low", "T_high")
WEIGHTS = {"POX": 1e-4, "PNI": 1e-4, "T_low": 3e-2, "T_high": 3e-2}  # Huang's Eq. 4.15
WEIGHTS |= {"EA": 1e-4, "MA": 1e-5, "LN": 1e-5, "GN": 1e-5}
OXYGEN_FIRST = {"POX": 1e-2, "PNI": 1e-3, "T_low": 3e-3, "oxygen_purity": 0.1}
HISTORY = 96  # The hours of past prices that a forecast is fitted to.
_PURE = {"oxygen_purity": 96.05, "nitrogen_purity": 99.905}  # Just inside the specifications.
_DOLLARS = 0.25  # What a unit of the tracking cost is worth beside the electricity.


class Case(NamedTuple):
    """One closed-loop run: how to build its controller, and the arguments of `simulate`."""

    build: Callable[[], Any]
    options: Mapping[str, Any]


class Unit:
    """The air separation unit at one size, with the controllers of the studies."""

    def __init__(self, trays: int) -> None:
        self.plant = plant = pm.plants.air_separation(trays)
        self.trays, self.horizon = trays, 10 if trays == 12 else 20
        self.holdups = plant.x0 * [name.startswith("holdup") for name in plant.states]
        rest = pm.simulate(lambda _: plant.u0, plant, steps=1, dt=5)
        self.nominal = {name: float(rest[name][0]) for name in WEIGHTS | OXYGEN_FIRST}

    def aims(self, load: Callable[[float], float], names: Any = WEIGHTS) -> dict[str, Any]:
        """Return the set points for a load, which scales the flows and nothing else."""

        def aim(name: str) -> Any:
            value = self.nominal[name]
            return (lambda t: value * load(t)) if self.plant.units[name] == "mol/min" else value

        return {name: aim(name) for name in names}

    def tracking(self, load: Callable[[float], float], **weights: float) -> pm.NMPC:
        """Return the tracking controller. It does not see a change of load coming."""
        weights = WEIGHTS | weights
        aims = self.aims(load, weights)
        return pm.NMPC(self.plant, dt=5, horizon=self.horizon, setpoints=aims, weights=weights)

    def economic(self, *, horizon: int | None = None, **options: Any) -> pm.NMPC:
        """Return the controller that minimises the electricity bill plus a tracking cost."""
        return pm.NMPC(
            self.plant,
            dt=6,
            horizon=horizon or self.horizon,
            economic_cost=self.plant.model.aux["electricity"],
            setpoints=self.aims(lambda _: 1.0),
            weights={name: _DOLLARS * weight for name, weight in WEIGHTS.items()},
            bounds={"MA": (700, 1300)} | {name: (least, None) for name, least in _PURE.items()},
            soft=dict.fromkeys(_PURE, 100),
            preview=True,
            **options,
        )

    def identified(self, samples: int = 100) -> pm.StateSpace:
        """Return the step-response model from raising each input by 1% in turn."""
        plant, responses = self.plant, []
        for step in np.diag(0.01 * plant.u0):
            u = plant.u0 + step
            test = pm.simulate(lambda _, u=u: u, plant, steps=samples + 1, dt=5, progress=False)
            responses.append([(test[y][1:] - self.nominal[y]) / step.sum() for y in OUTPUTS])
        impulses = np.diff(np.transpose(responses, (1, 2, 0)), axis=1, prepend=0).reshape(4, -1)
        shift, entry = np.eye(4 * samples, k=-4), np.eye(4 * samples, 4)
        return pm.StateSpace(shift, entry, impulses, dt=5, inputs=plant.inputs, outputs=OUTPUTS)

    def linear(self, load: Callable[[float], float]) -> Callable[[Array], Array]:
        """Return linear MPC with the same weights and bounds, which sees the four outputs only."""
        plant, model = self.plant, self.plant._dynamics
        lower, upper = np.transpose([plant.bounds[name] for name in plant.inputs])
        changes = self.aims(lambda t: load(t) - 1)
        mpc = pm.LinearMPC(
            self.identified(),
            dt=5,
            horizon=self.horizon,
            output_weight=[WEIGHTS[name] for name in OUTPUTS],
            input_weight=[WEIGHTS[name] for name in plant.inputs],
            u_min=lower - plant.u0,
            u_max=upper - plant.u0,
            y_set={name: changes[name] for name in ("POX", "PNI")},
            u_target={name: changes[name] for name in plant.inputs},
        )
        u = plant.u0.copy()

        def law(x: Array) -> Array:
            y = model.evaluate(model.measurements, *plant._point(x, u))
            u[:] = plant.u0 + mpc.make_step(y - [self.nominal[name] for name in OUTPUTS]).ravel()
            return u.copy()

        return law

    def steady(self, **options: Any) -> Case:
        """Return the run that ignores the price."""
        return Case(lambda: lambda _: self.plant.u0, {"dt": 6, **options})


def ramp_load(time: float) -> float:
    """Return the load of the first study."""
    return float(np.interp(time, [30, 60, 240, 270], [1, 0.7, 0.7, 1]))


def step_load(time: float) -> float:
    """Return the load of the second study."""
    return 0.7 if 30 <= time < 180 else 1.0


def ramp(unit: Unit) -> dict[str, Case]:
    """Ramp the load down by 30% and back: advanced-step NMPC against linear MPC."""
    options = {"dt": 5}
    return {
        "linear": Case(lambda: unit.linear(ramp_load), options),
        "advanced step": Case(lambda: pm.AdvancedStepMPC(unit.tracking(ramp_load)), options),
        "oxygen first": Case(lambda: unit.tracking(ramp_load, **OXYGEN_FIRST), options),
    }


def noise(unit: Unit) -> dict[str, Case]:
    """Step the load by 30% while the holdups jump at random: advanced step against ideal NMPC."""
    # A standard deviation of 5%/√3 is that of a uniform error of up to 5%.
    size = 0.05 / np.sqrt(3) * unit.holdups
    options, nmpc = {"dt": 5, "process_noise": size}, cache(lambda: unit.tracking(step_load))
    return {
        "ideal": Case(nmpc, options),
        "advanced step": Case(lambda: pm.AdvancedStepMPC(nmpc()), options),
    }


def offset(unit: Unit) -> dict[str, Case]:
    """Raise k_d from 0.5 to 0.6 unannounced, and control from the four measured outputs."""
    plant, options = unit.plant, {"dt": 5, "disturbances": {"k_d": {25: 0.6}}}
    nmpc = cache(lambda: unit.tracking(lambda _: 1.0))

    def offset_free() -> pm.OffsetFree:
        # The estimator is not told what is wrong, only that liquid may come and go on any tray.
        mhe = pm.MHE(
            plant,
            dt=5,
            horizon=5,
            arrival="fixed",
            process_covariance=(0.02 * unit.holdups) ** 2,
            initial_covariance=(0.02 * unit.holdups) ** 2,
            measurement_covariance={"POX": 0.01, "PNI": 0.01, "T_low": 1e-4, "T_high": 1e-4},
        )
        # References for the inputs would in general leave an offset, and that is warned of. These
        # stay right, since k_d changes no flow at rest.
        fast = pm.AdvancedStepMPC(nmpc()), pm.AdvancedStepMHE(mhe)
        return pm.OffsetFree(*fast, smoothing=0.9, warn=False)

    return {"state feedback": Case(nmpc, options), "offset-free": Case(offset_free, options)}


def prices(unit: Unit, market: pd.DataFrame) -> dict[str, Case]:
    """Follow day-ahead prices, a forecast of real-time prices, and three scenarios of those."""
    day_ahead, real_time = (market[name].to_numpy() for name in ("day_ahead", "real_time"))

    def hourly(values: Array) -> Callable[[float], float]:
        return lambda time: float(values[HISTORY + int(time // 60)])

    @cache
    def outlook(hour: int) -> Array:
        """Return the forecast made as an hour begins, when its own price is not yet known."""
        table = forecast_prices(real_time[hour : HISTORY + hour], 3)
        return np.array([table["mean"], table["upper"] - table["mean"]])

    def forecasting(**options: Any) -> pm.NMPC:
        nmpc = unit.economic(**options)

        def reader(row: int) -> Callable[[float], float]:
            return lambda t: outlook(now := int(nmpc.time // 60))[row, int(t // 60) - now]

        nmpc.change(parameters={"price": reader(0), "price_spread": reader(1)})
        return nmpc

    tree = {"scenarios": [{"price_case": case} for case in (0, -1, 1)]}
    tree_options = tree | {"probabilities": [0.6, 0.2, 0.2]}
    known, late = ({"dt": 6, "disturbances": {"price": hourly(p)}} for p in (day_ahead, real_time))
    return {
        "steady": unit.steady(**known),
        "day-ahead": Case(lambda: unit.economic(parameters={"price": hourly(day_ahead)}), known),
        "real-time": Case(forecasting, late),
        "scenarios": Case(lambda: forecasting(**tree_options), late),
    }


def periodic(unit: Unit) -> dict[str, Case]:
    """Follow a price that swings once an hour, with a plan that ends on a cycle."""
    price = {"price": lambda time: 40 + 30 * np.sin(2 * np.pi * time / 60)}
    # The plan has 80 inputs to choose, too few to bring every state back.
    last = unit.trays - 1
    signals = ["T_low", "T_high", f"holdup_high[{last}]", f"holdup_low[{last - 1}]"]
    return {
        "steady": unit.steady(disturbances=price),
        "periodic": Case(
            lambda: unit.economic(horizon=20, period=10, periodic=signals, parameters=price),
            {"dt": 6, "disturbances": price},
        ),
    }


STUDIES: dict[str, tuple[Callable[..., dict[str, Case]], int]] = {
    "ramp": (ramp, 90),
    "noise": (noise, 60),
    "offset": (offset, 120),
    "prices": (prices, 121),
    "periodic": (periodic, 41),
}
"""Each study, and its usual number of samples."""
