"""Two heated stirred tank reactors in series."""

from dataclasses import replace
from typing import Any

import casadi as ca

from procmpc._dompc import do_mpc
from procmpc.plants.plant import Plant

_FRESH_FLOW = 5.0  # m³/h, into each reactor
_VOLUMES = 1.5, 1.0  # m³
_ACTIVATION_TEMPERATURE = 3.0e4 / 8.314  # E/R, in K
_HEAT_OF_REACTION = -5.0e3  # kJ/kmol
_HEAT_CAPACITY = 1000 * 0.231  # kJ/(m³ K)
_KJ_PER_MJ = 1000
_UNITS = {
    "temperature": "K",
    "reactant": "kmol/m³",
    "product": "kmol/m³",
    "heat": "MJ/h",
    "feed": "kmol/m³",
    "feed_temperature": "K",
}


def _both(values: dict[str, Any]) -> dict[str, Any]:
    return {f"{name}{j}": value for name, value in values.items() for j in (1, 2)}


def two_reactors() -> Plant:
    """Return two reactors in series, each with a fresh feed, a heater and the reaction A → B.

    The equations, constants and bounds are from Ellis and Christofides, *Selection of Control
    Configurations for Economic Model Predictive Control Systems*, Eq. 35 and Table 1. The reaction
    is of second order. Time is in hours, and the scaling is our choice.

    Returns
    -------
    Plant
        For reactor 1, states ``temperature1``, ``reactant1`` and ``product1``, and likewise for
        reactor 2. Inputs ``heat1``, ``heat2``, ``feed1`` and ``feed2``, where a feed is the
        concentration of A in the fresh stream. Parameters ``feed_temperature1``,
        ``feed_temperature2`` and ``k0``. The expression ``model.aux["profit"]`` is the flow of B
        out of reactor 2. It starts at the most profitable steady state whose feeds do not exceed
        4 kmol/m³: both feeds at 4 and both heaters at full power.
    """
    model = do_mpc.model.Model("continuous")
    states = ("temperature", "reactant", "product")
    tanks = [ca.vertcat(*(model.set_variable("_x", f"{s}{j}") for s in states)) for j in (1, 2)]
    heat, feed, feed_temperature = (
        [model.set_variable(kind, f"{name}{j}") for j in (1, 2)]
        for kind, name in (("_u", "heat"), ("_u", "feed"), ("_p", "feed_temperature"))
    )
    k0 = model.set_variable("_p", "k0")
    for j, (tank, volume) in enumerate(zip(tanks, _VOLUMES, strict=True)):
        rate = k0 * ca.exp(-_ACTIVATION_TEMPERATURE / tank[0]) * tank[1] ** 2
        warming = (_KJ_PER_MJ * heat[j] / volume - _HEAT_OF_REACTION * rate) / _HEAT_CAPACITY
        streams = [ca.vertcat(feed_temperature[j], feed[j], 0), *tanks[:j]]
        change = ca.vertcat(warming, -rate, rate)
        change += sum(_FRESH_FLOW / volume * (stream - tank) for stream in streams)
        for i, state in enumerate(states):
            model.set_rhs(f"{state}{j + 1}", change[i])
    model.set_expression("profit", 2 * _FRESH_FLOW * tanks[1][2])
    model.setup()
    inputs = _both({"heat": 100.0, "feed": 4.0})
    plant = Plant(
        model,
        x0=_both({"temperature": 450, "reactant": 1, "product": 3}),
        u0=inputs,
        parameters={**_both({"feed_temperature": 300.0}), "k0": 3.0e4},
        bounds=_both({"heat": (0, 100), "feed": (0.5, 7.5)}),
        scaling=_both({"temperature": 400, "heat": 100, "feed": 4}),
        units={**_both(_UNITS), "time": "h", "profit": "kmol/h", "k0": "m³/(kmol h)"},
    )
    return replace(plant, x0=plant.steady_state(inputs)[0])
