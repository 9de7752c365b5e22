"""A plant on which NMPC with hard constraints has no robustness."""

import casadi as ca

from procmpc._dompc import do_mpc
from procmpc.plants.plant import Plant


def grimm() -> Plant:
    """Return Grimm's example: a point that hops along a circle through the origin.

    With the state as a complex number z = x1 + i x2, a step takes 1/z to 1/z - u. So the state
    stays on its circle, which touches the x1 axis at the origin; u = -1 moves it clockwise and
    u = 1 the other way. It can hop over the wall x1 ≤ c only if the circle's radius is at most
    c / √(1 - c²).

    The example is from Biegler, *Optimization Strategies for NMPC: Properties and Algorithms*, who
    credits it to Grimm, Messina, Tuna and Teel. The slides put a square root on x1² + x2² in the
    first equation, with which the circles are not invariant; it is left out here, and ``|x|`` in
    their costs is read as the radius. The wall at 0.25 and the starting state are our choice.

    Returns
    -------
    Plant
        States ``x1`` and ``x2`` (which must be positive); input ``u``; and the parameter ``swell``,
        the fraction by which a disturbance enlarges the state after a step. The expressions are
        ``radius``, the stage cost ``hop`` (the arc that u = -1 would cover) and the terminal cost
        ``arc`` (the shorter arc to the origin).
    """
    model = do_mpc.model.Model("discrete")
    x1, x2 = model.set_variable("_x", "x1"), model.set_variable("_x", "x2")
    u, swell = model.set_variable("_u", "u"), model.set_variable("_p", "swell")
    square = x1**2 + x2**2
    factor = (1 + swell) / (1 + square * u**2 - 2 * x1 * u)
    model.set_rhs("x1", factor * (x1 - square * u))
    model.set_rhs("x2", factor * x2)
    radius = model.set_expression("radius", square / (2 * x2))
    model.set_expression("hop", 2 * radius * ca.atan2(x2, 1 + x1))
    model.set_expression("arc", 2 * radius * ca.atan2(x2, ca.fabs(x1)))
    model.setup()
    return Plant(
        model,
        x0=[0.125, 0.48],
        u0=[0],
        dt=1.0,
        parameters={"swell": 0.0},
        bounds={"x1": (None, 0.25), "u": (-1, 1)},
    )
