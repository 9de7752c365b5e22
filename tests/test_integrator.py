"""The integrator and the algebraic solver, on awkward models in any units."""

from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from unit_cases import Case, Rewritten, root

import procmpc as pm
from procmpc import do_mpc


def robertson(x, u, z):
    third = z[0] if z else x[2]
    slow, fast = 0.04 * x[0] - 1e4 * x[1] * third, 3e7 * x[1] ** 2
    return -slow, slow - fast, x[0] + x[1] + third - 1 if z else fast


def joined(linear, feed, start):
    """Two tanks and a pipe, and the same with the flow in closed form."""

    def equations(x, u, z):
        head = x[0] - x[1]
        flow = z[0] if z else np.sign(head) * (np.sqrt(linear**2 + 8 * abs(head)) - linear) / 4
        pipe = head - linear * flow - 2 * flow * ca.fabs(flow)
        return (u[0] - flow) / 2, (flow - 0.3 * x[1]) / 1.5, pipe

    return Case(equations, start, (feed,), 1), 0.5, lambda x: equations(x, [feed], [])[:2]


def wall(x, u, z):
    heat = z[1] if z else 3500 * (x[1] - x[0])
    rates = heat / 2.1e6, (u[0] - heat) / 4e5, heat
    return (*rates, z[0] - (x[1] - x[0]), z[1] - 3500 * z[0]) if z else rates


def tanks(law, start, feed):
    case = Case(lambda x, u, z: (u[0] - law(x[0]), law(x[0]) - 2 * law(x[1])), start, (feed,))
    return case, 0.9, lambda x: (feed - root(x[0]), root(x[0]) - 2 * root(x[1]))


def drained(law):
    return Case(lambda x, u, z: (-law(x[0]), law(x[0])), (1, 0)), 0.9, None


def relief(x, u, z):
    flow = z[0] if z else ca.if_else(x[0] > 1, 0.5, 0)
    return u[0] - flow, flow, flow - ca.if_else(x[0] > 1, 0.5, 0)


# A case, its sample time, and its rates for SciPy if those are not its own equations.
CASES = {
    "robertson": (Case(robertson, (1, 0, 0)), 1e4, None),
    "robertson dae": (
        Case(robertson, (1, 0), n_z=1),
        40.0,
        lambda x: robertson(x, [], [1 - x[0] - x[1]])[:2],
    ),
    "van der pol": (
        Case(lambda x, u, z: (x[1], 1e3 * (1 - x[0] ** 2) * x[1] - x[0]), (2, 0)),
        300.0,
        None,
    ),
    "flow from zero": joined(0.4, 0.5, (1, 1)),
    "flow through zero": joined(0.4, 1.5, (1, 1.3)),
    "turbulent from zero": joined(0.0, 0.5, (1, 1)),
    "turbulent through zero": joined(0.0, 1.5, (1, 1.3)),
    "turbulent at rest": (
        Case(lambda x, u, z: (-z[0], z[0], x[0] - x[1] - z[0] * ca.fabs(z[0])), (2, 1), n_z=1),
        0.4,
        lambda x: (-root(x[0] - x[1]), root(x[0] - x[1])),
    ),
    "watts": (Case(wall, (293.15, 293.15, 0), (2e4,), 2), 60.0, lambda x: wall(x, [2e4], [])),
    "filled": tanks(ca.sqrt, (0, 0), 1.0),
    "filled, fmax": tanks(root, (0, 0), 1.0),
    "filled, power": tanks(lambda h: h**0.5000000000001, (0, 0), 1.0),
    "filled dae": (
        Case(lambda x, u, z: (u[0] - z[0], z[0] - ca.sqrt(x[0])), (0,), (1,), 1),
        0.9,
        lambda x: [1 - root(x[0])],
    ),
    "drained": (*drained(ca.sqrt)[:2], lambda x: (-root(x[0]), root(x[0]))),
    "drained, fmax": drained(root),
    "drained dae": (
        Case(lambda x, u, z: (-z[0], z[0] - ca.sqrt(x[0])), (1,), n_z=1),
        0.9,
        lambda x: [-root(x[0])],
    ),
    "second order": (
        Case(lambda x, u, z: (u[0], x[0] ** 2, x[1] * x[0]), (0, 0, 0), (1,)),
        1,
        None,
    ),
    "drag": (Case(lambda x, u, z: (x[1], -x[0] - x[1] * ca.fabs(x[1])), (1, 0)), 2.0, None),
    "switch": (Case(lambda x, u, z: relief(x, u, z)[:2], (0.3, 0), (1,)), 0.5, None),
    "switch dae": (Case(relief, (0.3, 0), (1,), 1), 0.5, lambda x: relief(x, [1], [])[:2]),
}


def reference(name, steps=4):
    case, dt, rates = CASES[name]
    rates = rates or (lambda x: case.equations(x, case.u0, []))
    times, floats = dt * np.arange(steps + 1), lambda t, x: [float(each) for each in rates(x)]
    tight = {"method": "LSODA", "rtol": 1e-11, "atol": 1e-13}
    return solve_ivp(floats, times[[0, -1]], np.array(case.x0, float), t_eval=times, **tight).y.T


def error(name, exact, seed, **options):
    case, dt, _ = CASES[name]
    other = Rewritten(case, seed, **options)
    path = [other.plant.x0]
    for _ in exact[1:]:
        path.append(other.plant.step(path[-1], other.plant.u0, dt * other.time))
    return (np.abs(other.back("x", np.array(path)) - exact) / np.ptp(exact, axis=0)).max()


@pytest.mark.parametrize("name", CASES)
def test_awkward_models_agree_with_scipy_in_any_units(name, capfd):
    exact = reference(name)
    assert error(name, exact, None) < 1e-6
    assert error(name, exact, 1, symbols="MX") < 1e-6
    assert error(name, exact, 2, decades=15) < 1e-6
    if "robertson" not in name:  # An offset would round its radical of 1e-7 away.
        assert error(name, exact, 3, offset=273.15) < 1e-4
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("unit", [1e-15, 1.0, 1e12])
@pytest.mark.parametrize(
    ("equation", "x", "expected"),
    [
        (lambda x, z: z * ca.fabs(z) - x, 4.0, 2.0),
        (lambda x, z: z * ca.fabs(z) - x, -4.0, -2.0),
        (lambda x, z: z**3 + z - x, 10.0, 2.0),
        (lambda x, z: ca.log(z) - x, 1.0, np.e),
        (lambda x, z: 1 / z - x, 4.0, 0.25),
    ],
)
def test_an_algebraic_variable_needs_no_guess(equation, x, expected, unit):
    case = Case(lambda x, u, z: (z[0] / unit, equation(x[0], z[0] / unit)), (x,), n_z=1)
    assert_allclose(Rewritten(case).plant.rhs([x], []), expected, rtol=1e-10)


def test_a_root_that_rounding_blurs_is_accepted_and_a_missing_one_is_not():
    blurred = Case(lambda x, u, z: (z[0], ca.exp(z[0]) - 1 - x[0]), (1e-10,), n_z=1)
    assert_allclose(Rewritten(blurred).plant.rhs([1e-10], []), 1e-10, rtol=1e-5)
    for seed in range(3):
        none = Case(lambda x, u, z: (z[0], z[0] ** 2 + x[0]), (1,), n_z=1)
        plant = Rewritten(none, seed, decades=15).plant
        with pytest.raises(pm.SolveError, match="algebraic equation g0"):
            plant.rhs(plant.x0, [])


@pytest.mark.parametrize("rate", [lambda x: x**2, lambda x: -1 - ca.sqrt(x)])
def test_an_escape_is_a_silent_failure(rate, capfd):
    plant = Rewritten(Case(lambda x, u, z: [rate(x[0])], (1,))).plant
    with pytest.raises(pm.SolveError, match="integrator failed; x0"):
        plant.step([1], [], 2.0)
    assert capfd.readouterr() == ("", "")


def test_time_goes_on_after_a_tank_has_run_empty():
    plant = Rewritten(Case(lambda x, u, z: (-ca.sqrt(x[0]), -x[1]), (1, 1))).plant
    assert_allclose(plant.step([1, 1], [], 5), [0, np.exp(-5)], atol=1e-8)


def test_a_linear_model_and_a_matrix_variable():
    a = np.array([[-1.0, 2.0], [0.0, -3.0]])
    model = do_mpc.model.LinearModel("continuous")
    model.set_variable("_x", "x", (2, 1))
    model.set_variable("_u", "u")
    model.setup(a, np.ones((2, 1)))
    assert_allclose(pm.Plant(model, x0=0, u0=0).step([0, 1], 0, 1), expm(a)[:, 1], rtol=1e-7)
    for symbols in ("SX", "MX"):
        model = do_mpc.model.Model("continuous", symbols)
        x, z = model.set_variable("_x", "X", (2, 2)), model.set_variable("_z", "Z", (2, 2))
        model.set_rhs("X", z)
        model.set_alg("product", z - a @ x)
        model.setup()
        end = pm.Plant(model, x0=0, u0=[]).step(np.eye(2).ravel(), [], 1)
        assert_allclose(end.reshape(2, 2).T, expm(a), atol=1e-8)


def test_a_step_depends_on_no_other_call():
    plant = Rewritten(CASES["flow from zero"][0]).plant
    starts = [[1, 1], [1e-9, 0], [3e4, 2]] * 4
    with ThreadPoolExecutor(3) as pool:
        ends = list(pool.map(lambda x: plant.step(x, [0.5], 0.5), starts))
    assert_array_equal(ends, [plant.step(x, [0.5], 0.5) for x in starts[::-1]][::-1])
