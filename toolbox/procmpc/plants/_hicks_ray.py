"""The Hicks–Ray stirred tank reactor."""

from dataclasses import replace

import casadi as ca

from procmpc._dompc import do_mpc
from procmpc.plants.plant import Plant

_ACTIVATION_ENERGY = 5.0
_HEAT_TRANSFER = 1.95e-4
_COOLANT_TEMPERATURE = 0.38


def hicks_ray() -> Plant:
    """Return a cooled stirred tank with one exothermic reaction, in dimensionless variables.

    The equations and constants are from Huang, *Nonlinear Model Predictive Control and Dynamic
    Real Time Optimization for Large-scale Processes*, Eq. 5.11, whose concentration balance is
    printed with the wrong sign and is corrected here. The bounds and the scaling are our choice.

    Returns
    -------
    Plant
        States ``concentration`` and ``temperature``; inputs ``cooling`` (the coolant flow) and
        ``residence`` (the residence time); parameters ``k0`` and ``feed_temperature``. It starts at
        rest at Huang's operating temperature, 0.74068, with a residence time of 20.
    """
    model = do_mpc.model.Model("continuous")
    concentration = model.set_variable("_x", "concentration")
    temperature = model.set_variable("_x", "temperature")
    cooling = model.set_variable("_u", "cooling")
    residence = model.set_variable("_u", "residence")
    k0 = model.set_variable("_p", "k0")
    feed_temperature = model.set_variable("_p", "feed_temperature")
    rate = k0 * concentration * ca.exp(-_ACTIVATION_ENERGY / temperature)
    removal = _HEAT_TRANSFER * cooling * (temperature - _COOLANT_TEMPERATURE)
    model.set_rhs("concentration", (1 - concentration) / residence - rate)
    model.set_rhs("temperature", (feed_temperature - temperature) / residence + rate - removal)
    model.setup()
    plant = Plant(
        model,
        x0=[0.12, 0.74],
        u0=[380, 20],
        parameters={"k0": 300.0, "feed_temperature": 0.395},
        bounds={"cooling": (0, 1500), "residence": (5, 60)},
        scaling={"cooling": 400, "residence": 20},
        units=dict.fromkeys(("time", "concentration", "temperature", "cooling", "residence"), "–"),
    )
    x0, u0 = plant.steady_state({"temperature": 0.74068, "residence": 20})
    return replace(plant, x0=x0, u0=u0)
