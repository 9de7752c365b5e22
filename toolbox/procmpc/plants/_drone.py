"""The hovering drone."""

from procmpc._dompc import do_mpc
from procmpc.plants.plant import Plant


def drone() -> Plant:
    """Return a drone that moves up and down: a double integrator, sampled once a second.

    The model and its limits are from Biegler, *Optimization Strategies for NMPC: Properties and
    Algorithms*. The units and the starting state are our choice.

    Returns
    -------
    Plant
        States ``height`` (from the middle of a hall, with the floor at -5 m) and ``velocity``;
        input ``thrust``, the acceleration beyond what cancels gravity; and parameter ``gust``,
        an acceleration that is normally zero. It starts at the ceiling, falling at 2 m/s.
    """
    model = do_mpc.model.Model("discrete")
    height = model.set_variable("_x", "height")
    velocity = model.set_variable("_x", "velocity")
    thrust = model.set_variable("_u", "thrust")
    gust = model.set_variable("_p", "gust")
    model.set_rhs("height", height + velocity)
    model.set_rhs("velocity", velocity + thrust + gust)
    model.setup()
    return Plant(
        model,
        x0=[5, -2],
        u0=[0],
        dt=1.0,
        parameters={"gust": 0.0},
        bounds={"height": (-5, 5), "velocity": (-5, 5), "thrust": (-0.5, 0.5)},
        units={"time": "s", "height": "m", "velocity": "m/s", "thrust": "m/s²", "gust": "m/s²"},
    )
