"""Controllers that the tests of terminal conditions share."""

import numpy as np

import procmpc as pm

REACTOR = pm.plants.hicks_ray()
UNSTABLE = REACTOR.steady_state({"temperature": 0.5387, "residence": 20})
HOT = REACTOR.steady_state({"temperature": 0.76708, "residence": 20})
WEIGHTS = np.array([10, 2, 400.0**-2, 20.0**-2])
KINDS = ["equality", "cost", "region", "quasi-infinite", "infinite"]


def by_name(values):
    return dict(zip(REACTOR.states + REACTOR.inputs, np.hstack(values), strict=True))


def reactor_mpc(horizon, terminal=None, **options):
    defaults = {"dt": 1, "setpoints": by_name(UNSTABLE), "weights": by_name(WEIGHTS)}
    return pm.NMPC(REACTOR, horizon=horizon, terminal=terminal, **defaults | options)


def transition(controller, steps=60, **options):
    """The move from the hot steady state to the unstable one."""
    return pm.simulate(controller, REACTOR, steps=steps, x0=HOT[0], keep_plans=True, **options)


def drone_mpc(horizon, terminal=None, **options):
    defaults = {"setpoints": {"height": -4, "velocity": 0, "thrust": 0}, "weights": {"thrust": 10}}
    return pm.NMPC(
        pm.plants.drone(), dt=1, horizon=horizon, terminal=terminal, **defaults | options
    )
