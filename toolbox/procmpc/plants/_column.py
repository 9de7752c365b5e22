"""A column that separates methanol from n-propanol."""

from dataclasses import replace

import casadi as ca
import numpy as np

from procmpc._dompc import do_mpc
from procmpc.plants._trays import Mixture, Tray
from procmpc.plants.plant import Plant

_STAGES, _FEED_STAGE = 42, 21
_PRESSURES = np.linspace(1.013, 1.15, _STAGES)  # bar
_FEED_TEMPERATURE = 345.0  # K
_BELOW_WEIR, _OVER_WEIR, _IN_VESSEL = 20.0, 0.1, 5.0  # mol, min, min
_KILOWATT = 60e3  # J/min
_MIXTURE = Mixture(  # n-propanol, then methanol
    antoine=[(4.99991, 1512.94, -67.343), (5.20277, 1580.08, -33.65)],
    liquid=[(0, 175), (0, 92)],
    vapour=[(43_000, 98), (34_670, 48)],
    reference=350.0,
)


def column() -> Plant:
    """Return a methanol/n-propanol column of 42 stages, as an index-1 DAE with 84 states.

    The size, the inputs and the purities are those in Biegler, *Optimization Strategies for NMPC:
    Properties and Algorithms*, which gives no data. All the rest is our design.

    Stage 0 is a total condenser with its drum, stages 1 to 40 are equilibrium trays, and stage 41
    is the reboiler. The feed is a liquid at 345 K and enters stage 21. The pressure rises evenly
    from 1.013 to 1.15 bar. A tray holds 20 mol plus 0.1 min of its outflow, and proportional level
    control keeps 5 min of outflow in the drum and in the reboiler. The liquid is ideal.

    Returns
    -------
    Plant
        States ``holdup`` and ``methanol`` (its mole fraction in the liquid), each by stage; inputs
        ``reflux_ratio`` and ``duty`` (of the reboiler); algebraic variables ``temperature``,
        ``vapour`` (the flows that leave stages 1 to 41) and ``condenser_duty``; parameters ``feed``
        and ``feed_methanol``; and outputs ``top_purity``, ``bottom_purity``, ``distillate`` and
        ``bottoms``. It starts at rest with both purities at 0.98.
    """
    model = do_mpc.model.Model("continuous")
    holdup, methanol = (model.set_variable("_x", name, _STAGES) for name in ("holdup", "methanol"))
    ratio, duty = (model.set_variable("_u", name) for name in ("reflux_ratio", "duty"))
    temperature = model.set_variable("_z", "temperature", _STAGES)
    vapour = ca.vertcat(0, model.set_variable("_z", "vapour", _STAGES - 1))
    cooling = model.set_variable("_z", "condenser_duty")
    feed, richness = (model.set_variable("_p", name) for name in ("feed", "feed_methanol"))

    trays = [
        Tray(
            _MIXTURE,
            pressure=p,
            holdup=holdup[i],
            fractions=methanol[i],
            temperature=temperature[i],
        )
        for i, p in enumerate(_PRESSURES.tolist())
    ]
    liquid = (holdup - _BELOW_WEIR) / _OVER_WEIR
    liquid[[0, -1]] = holdup[[0, -1]] / _IN_VESSEL
    distillate = liquid[0] / (1 + ratio)
    heat = {0: -cooling * _KILOWATT, _STAGES - 1: duty * _KILOWATT}
    balances = []
    for i, tray in enumerate(trays):
        inflows = []
        if i > 0:
            inflows.append(trays[i - 1].liquid(ratio * distillate if i == 1 else liquid[i - 1]))
        if i < _STAGES - 1:
            inflows.append(trays[i + 1].vapour(vapour[i + 1]))
        if i == _FEED_STAGE:
            inflows.append(
                _MIXTURE.liquid_stream(feed, _FEED_TEMPERATURE, [1 - richness, richness])
            )
        balances.append(
            tray.balances(inflows, liquid=liquid[i], vapour=vapour[i], heat=heat.get(i, 0))
        )
    filling, enriching, boiling, energy = (
        ca.vertcat(*rows) for rows in zip(*balances, strict=True)
    )
    model.set_rhs("holdup", filling)
    model.set_rhs("methanol", enriching)
    model.set_alg("bubble_point", boiling)
    model.set_alg("energy", energy / (50 * _KILOWATT))
    model.set_expression("top_purity", methanol[0])
    model.set_expression("bottom_purity", 1 - methanol[-1])
    model.set_expression("distillate", distillate)
    model.set_expression("bottoms", liquid[-1])
    model.setup()

    profile = np.interp(range(_STAGES), [0, 5, 35, 41], [0.98, 0.5, 0.5, 0.02])
    held = np.repeat([400.0, 23, 33, 250], [1, _FEED_STAGE - 1, _STAGES - _FEED_STAGE - 1, 1])
    flows = ("feed", "vapour", "distillate", "bottoms")
    plant = Plant(
        model,
        x0={"holdup": held, "methanol": profile},
        u0=[0.65, 50],
        z0={"temperature": 370 - 33 * profile, "vapour": 80, "condenser_duty": 50},
        parameters={"feed": 100.0, "feed_methanol": 0.5},
        bounds={"reflux_ratio": (0.1, 5), "duty": (20, 120)},
        scaling={
            "holdup": held,
            "duty": 50,
            "temperature": 100,
            "vapour": 100,
            "condenser_duty": 50,
        },
        units={
            "time": "min",
            "holdup": "mol",
            "temperature": "K",
            "duty": "kW",
            "condenser_duty": "kW",
        }
        | dict.fromkeys(flows, "mol/min")
        | dict.fromkeys(("methanol", "reflux_ratio", "top_purity", "bottom_purity"), "–"),
    )
    x0, u0 = plant.steady_state({"methanol[0]": 0.98, f"methanol[{_STAGES - 1}]": 0.02})
    return replace(plant, x0=x0, u0=u0, z0=plant._point(x0, u0)[2])
