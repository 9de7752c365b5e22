"""The answer must not depend on the units that a model is written in, nor on how it is shaped."""

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from cases import drone_mpc, linear
from numpy.testing import assert_allclose

import procmpc as pm
from procmpc import do_mpc


def decay(unit):
    """dc/dt = u - c², with c measured in some unit."""
    model = do_mpc.model.Model("continuous")
    c, u = model.set_variable("_x", "c"), model.set_variable("_u", "u")
    model.set_rhs("c", unit * u - c**2 / unit)
    model.set_expression("impurity", 1e-9 * (c / unit) ** 2)
    model.setup()
    return pm.Plant(model, x0=0.1 * unit, u0=0, scaling={"c": unit}, bounds={"u": (0, 10)})


@pytest.mark.parametrize("unit", [1e-8, 1e-5, 1e6])
@pytest.mark.parametrize(
    "wrap", [lambda c: c, lambda c: pm.AdvancedStepMPC(c, on_untrusted="raise")]
)
def test_the_run_is_the_same_in_any_unit(unit, wrap):
    def run(unit):
        options = {"setpoints": {"c": unit}, "move_weights": 0.1 * unit**2}
        nmpc = pm.NMPC(decay(unit), dt=0.5, horizon=8, **options)
        return pm.simulate(wrap(nmpc), decay(unit), steps=6, noise=0.01 * unit)

    assert_allclose(run(unit).u, run(1.0).u, rtol=1e-4)


def test_a_tiny_output_can_be_scaled():
    options = {"bounds": {"impurity": (None, 1e-9)}, "scaling": {"impurity": 1e-9}}
    nmpc = pm.NMPC(decay(1.0), dt=0.5, horizon=8, setpoints={"c": 2}, move_weights=0.01, **options)
    assert pm.simulate(nmpc, decay(1.0), steps=8)["c"].max() == pytest.approx(1, abs=1e-3)


def test_algebraic_equations_are_solved_whatever_their_size():
    model = do_mpc.model.Model("discrete")
    acid = model.set_variable("_x", "acid")
    dose = model.set_variable("_u", "dose")
    ions, energy, nothing = (
        model.set_variable("_z", name) for name in ("ions", "energy", "nothing")
    )
    model.set_rhs("acid", acid + dose)
    model.set_alg("charge", ions**2 - acid * ions - 1e-14)
    model.set_alg("heat", energy - 1e12 * (300 + 1e7 * acid) ** 1.1)
    model.set_alg("zero", nothing * (1 + nothing))
    model.setup()
    plant = pm.Plant(model, x0=0, u0=0, z0=[1e-6, 1, 0.3])
    run = pm.simulate(lambda x: -1e-6, plant, steps=3)
    c = run["acid"][:-1]
    assert_allclose(run["ions"], (c + np.sqrt(c**2 + 4e-14)) / 2, rtol=1e-8)
    assert_allclose(run["energy"], 1e12 * (300 + 1e7 * c) ** 1.1, rtol=1e-10)
    assert_allclose(run["nothing"], 0, atol=1e-15)


@pytest.mark.parametrize("symbols", ["SX", "MX"])
def test_matrices_sparse_expressions_and_stacked_constraints(symbols):
    model = do_mpc.model.Model("discrete", symbols)
    x, u = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "U", (2, 2))
    model.set_rhs("x", x + ca.sum2(u))
    model.set_expression("diagonal", ca.diag(x))
    model.setup()
    options = {"dt": 1, "horizon": 1, "setpoints": {"diagonal": 100}}
    limits = np.array([[1, 2], [3, 4]])
    for extra in (
        {"bounds": {"U": (None, limits)}},
        {"rate_limits": {"U": limits}},
        {"constraints": {"c": ca.vertcat(u[:, 0] <= ca.DM([1, 3]), u[0, 1] <= 2, u[1, 1] <= 4)}},
    ):
        answer = pm.NMPC(model, **options, **extra).make_step([0, 0])
        assert_allclose(answer.reshape(2, 2, order="F"), limits)


def test_a_series_is_read_by_name_and_a_masked_value_is_refused():
    assert drone_mpc(8).make_step(pd.Series({"velocity": 0.0, "height": -4.0})) == pytest.approx(0)
    with pytest.raises(ValueError, match="velocity is nan"):
        drone_mpc(8).make_step(np.ma.masked_array([0.0, 0.0], [False, True]))


def test_a_symmetric_start_does_not_stay_on_a_maximum():
    model = linear([[0]], [[1]])
    nmpc = pm.NMPC(
        model, dt=1, horizon=1, terminal_cost=-(model.x["x"] ** 2), bounds={"u": (-1, 1)}
    )
    assert abs(nmpc.make_step([0]).item()) == 1
