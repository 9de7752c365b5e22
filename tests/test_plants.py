import subprocess
import sys

import numpy as np
import pytest
from cases import linear, tanks
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import procmpc as pm
from procmpc import do_mpc


@pytest.mark.parametrize(
    ("concentration", "temperature", "cooling", "unstable"),
    [(0.12466, 0.74068, 376.5, 0), (0.10144, 0.76708, 348.7, 0), (0.6416, 0.5387, 347.0, 1)],
)
def test_reactor_rests_at_the_published_states(concentration, temperature, cooling, unstable):
    reactor = pm.plants.hicks_ray()
    x, u = reactor.steady_state({"temperature": temperature, "residence": 20})
    assert x[0] == pytest.approx(concentration, abs=1e-4)
    assert u[0] == pytest.approx(cooling, abs=0.06)
    assert (np.linalg.eigvals(reactor.linearise(x, u)[0]).real > 0).sum() == unstable


def test_step_agrees_with_scipy_on_the_equations_written_out():
    def rhs(t, x):
        rate = 210 * x[0] * np.exp(-5 / x[1])
        return [(1 - x[0]) / 15 - rate, (0.395 - x[1]) / 15 + rate - 1.95e-4 * 300 * (x[1] - 0.38)]

    exact = solve_ivp(rhs, (0, 7), [0.3, 0.65], rtol=1e-11, atol=1e-12).y[:, -1]
    plant = pm.plants.hicks_ray().with_parameters(k0=210)
    assert_allclose(plant.step([0.3, 0.65], [300, 15], 7), exact, atol=1e-7)


@pytest.mark.parametrize("symbols", ["SX", "MX"])
def test_linear_plant_steps_by_the_matrix_exponential(symbols):
    a, b = np.array([[0, 1], [-2, -0.3]]), np.array([[0.0], [1.0]])
    plant = pm.Plant(linear(a, b, symbols, "continuous"), x0=0, u0=0)
    exact = expm(0.7 * np.block([[a, b], [np.zeros((1, 3))]])) @ [1, 2, 3]
    assert_allclose(plant.step([1, 2], 3, 0.7), exact[:2], atol=1e-8)
    assert plant.states == ("x[0]", "x[1]")


@pytest.mark.parametrize(("ode", "dae"), [("ode", "dae"), ("discrete", "discrete dae")])
def test_a_dae_behaves_as_its_ode(ode, dae):
    one, other, at = tanks(ode), tanks(dae), ([1.3, 0.6], [0.8])
    assert_allclose(other.step(*at, 0.5), one.step(*at, 0.5), atol=1e-8)
    assert_allclose(np.hstack(other.linearise(*at)), np.hstack(one.linearise(*at)), atol=1e-9)
    assert_allclose(other.steady_state({"pump": 1.2})[0], [1.44, 1.44])


def test_no_steady_state_is_an_error():
    with pytest.raises(pm.SolveError, match="does not balance"):
        tanks().steady_state({"pump": -1})
    with pytest.raises(ValueError, match="one for each input"):
        tanks().steady_state({"pump": 1, "upper": 1})


def test_leaving_the_domain_names_the_equation():
    with pytest.raises(pm.SolveError, match="equation of upper"):
        tanks().step([-1, 1], 1, 0.5)
    with pytest.raises(pm.SolveError, match=r"integrator failed.*upper"):
        tanks().step([0.1, 1], -5, 0.5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x0": [1, 2, 3]}, "upper, lower"),
        ({"x0": {"upper": 1}}, "no value for lower"),
        ({"parameters": {"valve": 1}}, "rain"),
        ({"bounds": {"pmup": (0, 1)}}, "Did you mean 'pump'"),
        ({"bounds": {"pump": (2, 1)}}, "pump are crossed"),
        ({"units": {"level": "m"}}, "level"),
        ({"scaling": {"pump": 0}}, "scaling for pump"),
    ],
)
def test_bad_plants_are_refused_by_name(change, message):
    good = {"x0": 1, "u0": 1, "parameters": {"valve": 1, "rain": 0}}
    with pytest.raises(ValueError, match=message):
        pm.Plant(tanks().model, **good | change)


def test_a_model_must_be_set_up():
    with pytest.raises(ValueError, match=r"model\.setup"):
        pm.Plant(do_mpc.model.Model("discrete"), x0=0, u0=0)
    with pytest.raises(TypeError, match="do-mpc model"):
        pm.Plant("tank", x0=0, u0=0)


def test_import_is_lazy_and_use_is_silent():
    program = """
import sys, procmpc as pm
assert not {"do_mpc", "casadi", "ipywidgets", "matplotlib", "pandas"} & set(sys.modules)
reactor = pm.plants.hicks_ray()
nmpc = pm.NMPC(reactor, dt=1, horizon=5, setpoints={"temperature": 0.75}, move_weights=1e-5)
pm.simulate(pm.AdvancedStepMPC(nmpc), reactor, steps=2)
assert not any(m.startswith(("procmpc.views", "procmpc.course", "ipywidgets")) for m in sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=False
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
