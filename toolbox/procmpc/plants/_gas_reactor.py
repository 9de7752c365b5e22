"""A batch reactor whose only sensor is a pressure gauge."""

from procmpc._dompc import do_mpc
from procmpc.plants.plant import Plant


def gas_reactor() -> Plant:
    """Return a closed vessel at constant temperature, in which two molecules of A join to make B.

    The reaction is of second order and does not reverse. The numbers are illustrative.

    Returns
    -------
    Plant
        States ``A`` and ``B``, the partial pressures in bar; no inputs; the measurement
        ``pressure``, their sum; and the rate constant ``k``, in 1/(bar min).
    """
    model = do_mpc.model.Model("continuous")
    a, b = model.set_variable("_x", "A"), model.set_variable("_x", "B")
    rate = model.set_variable("_p", "k") * a**2
    model.set_rhs("A", -2 * rate)
    model.set_rhs("B", rate)
    model.set_meas("pressure", a + b)
    model.setup()
    units = {"time": "min", "A": "bar", "B": "bar", "pressure": "bar"}
    return Plant(model, x0=[3, 1], u0=[], parameters={"k": 0.16}, units=units)
