"""A semi-batch reactor that grows a polymer."""

import casadi as ca

from procmpc._dompc import do_mpc
from procmpc.plants.plant import Plant

_STARTER = 2000.0  # kg
_REFERENCE = 130.0  # °C
_KELVIN = 273.15


def polymerisation() -> Plant:
    """Return a jacketed semi-batch reactor with an exothermic chain growth.

    Monomer is fed to 2,000 kg of starter that holds all the catalyst, so the reaction slows as the
    batch dilutes it. With M the unreacted monomer, m the whole mass and T in kelvin::

        r = rate · exp(activation · (1/403.15 - 1/T)) · M · 2000/m
        dM/dt = feed - r
        dm/dt = feed
        capacity · m · dT/dt = heat · r - transfer · (T - jacket)
                               - capacity · feed · (T - feed_temperature)

    The design and all its numbers are our own. They are of the size met in making polyether
    polyols, and describe no real reactor.

    Returns
    -------
    Plant
        States ``monomer``, ``mass`` and ``temperature``; inputs ``feed`` and ``jacket`` (its
        temperature); and the six parameters above. The expression ``polymer`` includes the starter,
        ``residue`` is the monomer's share of the mass, and ``runaway`` is the temperature that the
        batch would reach if the cooling failed and the feed stopped. The safety limits are 130 °C
        on ``temperature`` and 170 °C on ``runaway``, and the vessel holds 5,200 kg.
    """
    model = do_mpc.model.Model("continuous")
    monomer, mass, temperature = (
        model.set_variable("_x", name) for name in ("monomer", "mass", "temperature")
    )
    feed, jacket = model.set_variable("_u", "feed"), model.set_variable("_u", "jacket")
    parameters = {
        "rate": 0.25,
        "heat": 1400.0,
        "transfer": 500.0,
        "capacity": 2.1,
        "activation": 5000.0,
        "feed_temperature": 25.0,
    }
    rate, heat, transfer, capacity, activation, feed_temperature = (
        model.set_variable("_p", name) for name in parameters
    )
    arrhenius = ca.exp(activation * (1 / (_REFERENCE + _KELVIN) - 1 / (temperature + _KELVIN)))
    reaction = rate * arrhenius * monomer * _STARTER / mass
    removal = transfer * (temperature - jacket) + capacity * feed * (temperature - feed_temperature)
    model.set_rhs("monomer", feed - reaction)
    model.set_rhs("mass", feed)
    model.set_rhs("temperature", (heat * reaction - removal) / (capacity * mass))
    model.set_expression("polymer", mass - monomer)
    model.set_expression("runaway", temperature + heat * monomer / (capacity * mass))
    model.set_expression("residue", 100 * monomer / mass)
    model.setup()
    return Plant(
        model,
        x0=[0, _STARTER, 110],
        u0=[0, 110],
        parameters=parameters,
        bounds={
            "feed": (0, 60),
            "jacket": (50, 140),
            "mass": (None, 5200),
            "temperature": (None, 130),
            "runaway": (None, 170),
        },
        scaling={"monomer": 100, "mass": 1000, "feed": 10}
        | dict.fromkeys(("temperature", "jacket", "runaway"), 100),
        units={
            "time": "min",
            "monomer": "kg",
            "mass": "kg",
            "polymer": "kg",
            "feed": "kg/min",
            "residue": "%",
            "rate": "1/min",
            "heat": "kJ/kg",
            "transfer": "kJ/(min K)",
            "capacity": "kJ/(kg K)",
            "activation": "K",
        }
        | dict.fromkeys(("temperature", "jacket", "runaway", "feed_temperature"), "°C"),
    )
