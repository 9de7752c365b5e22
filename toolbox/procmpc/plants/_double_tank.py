"""Two tanks in series, filled by a pump that runs on electricity."""

import casadi as ca

from procmpc._dompc import do_mpc
from procmpc.plants.plant import Plant


def double_tank() -> Plant:
    """Return two draining tanks in series, whose outflow must not fall below a demand of 0.16.

    The equations and the demand are from Huang, *Nonlinear Model Predictive Control and Dynamic
    Real Time Optimization for Large-scale Processes*, Eq. 7.41. The pump's range, the least level
    and the starting state are our choice.

    Returns
    -------
    Plant
        States ``upper`` and ``lower`` (the levels); the input ``pump``; the time-varying parameter
        ``price``, 1 by default; the expressions ``outflow`` and ``cost``, the price times the pump.
        The demand is a bound on ``lower``, since the outflow is 0.16 where that level is 0.16.
    """
    model = do_mpc.model.Model("continuous")
    upper, lower = (model.set_variable("_x", name) for name in ("upper", "lower"))
    pump = model.set_variable("_u", "pump")
    price = model.set_variable("_tvp", "price")
    between = 0.4 * ca.sqrt(upper)
    outflow = model.set_expression("outflow", 0.4 * ca.sqrt(lower))
    model.set_expression("cost", price * pump)
    model.set_rhs("upper", 0.16 * pump - between)
    model.set_rhs("lower", between - outflow)
    model.setup()
    return Plant(
        model,
        x0=[0.3, 0.3],
        u0=1,
        parameters={"price": 1.0},
        bounds={"pump": (0.2, 3), "upper": (1e-4, None), "lower": (0.16, None)},
        units=dict.fromkeys(("time", "upper", "lower", "pump", "outflow", "price", "cost"), "–"),
    )
