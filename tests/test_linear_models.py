"""Transfer matrices and state-space models, against formulas and other libraries."""

import pickle
import subprocess
import sys

import control
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import procmpc as pm
from procmpc import do_mpc

A, B, C = np.array([[-1.0, 2], [-2, -1]]), np.array([[1.0, 0], [0.5, 1]]), np.array([[1.0, -1]])
D = np.array([[0.3, 0.0]])


def analytic(model, t, delay=0.0):
    since = np.round(t[:, None, None] - model.delay - delay, 9)
    return model.gain * (1 - np.exp(-since.clip(0) / np.maximum(model.tau, 1e-300)))


def random_matrix(p, m):
    rng = np.random.default_rng(p)
    gain = rng.normal(size=(p, m)) * (rng.random((p, m)) < 0.8)
    return pm.TransferMatrix(gain, rng.uniform(0.1, 9, (p, m)), rng.uniform(0, 4, (p, m)))


@pytest.mark.parametrize(
    ("model", "dt"),
    [
        (pm.plants.shell_fractionator(), 6),
        (pm.TransferMatrix(2, 5, 0.9), 0.3),  # 0.9 / 0.3 is not quite 3 in floating point
        (pm.TransferMatrix([[1, -2, 3]], 0, [[0, 1, 1.5]]), 1),
        (pm.TransferMatrix([[0.0, 0.0]], 1), 1),
        (random_matrix(2, 3), 0.7),
        (random_matrix(20, 15), 0.7),  # stored as sparse matrices
        (pm.TransferMatrix(np.ones((20, 15)), 2), 0.7),  # and with no dead time
    ],
)
def test_the_step_response_is_the_analytic_one(model, dt):
    assert_allclose(model.step_response(dt, 30), analytic(model, dt * np.arange(31)), atol=1e-9)


@pytest.mark.parametrize("delay", [0, 0.25, 2, 2.6])
@pytest.mark.parametrize("size", [(2, 3), (20, 15)])
def test_the_loop_adds_its_delay_to_the_dead_time_and_starts_at_rest(size, delay):
    model = random_matrix(*size)
    u0, u = np.linspace(-1, 1, size[1]), np.linspace(2, 1, size[1])
    run = pm.simulate(lambda y: u, model, dt=1, steps=12, u0=u0, delay=delay)
    assert_allclose(run.x, model.gain @ u0 + analytic(model, run.t, delay) @ (u - u0), atol=1e-9)


@pytest.mark.parametrize("delay", [0, 0.1, 0.5, 0.8])
def test_a_state_space_plant_with_feedthrough_matches_python_control(delay):
    run = pm.simulate(lambda y: [1, -2], (A, B, C, D), dt=0.5, steps=8, delay=delay)
    t = np.arange(41) / 10
    fine = control.forced_response(control.ss(A, B, C, D), t, np.outer([1, -2], np.ones(41)))
    since = np.round(run.t - delay, 9)
    assert_allclose(run["y1"], np.interp(since, t, fine.outputs[0]) * (since > 0), atol=1e-9)


def dompc_model(kind, a, b):
    model = do_mpc.model.LinearModel(kind)
    x, _ = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "u", (2, 1))
    model.set_meas("level", C @ x)
    model.set_rhs("x", a @ x + b @ model.u["u"])
    model.setup()
    return model


def test_every_librarys_form_of_one_model_gives_the_same_controller():
    Ad, Bd, *_ = signal.cont2discrete((A, B, C, 0 * D), 0.5)
    forms = [
        (A, B, C),
        (Ad, Bd, C, 0, 0.5),
        signal.StateSpace(A, B, C, 0 * D),
        signal.StateSpace(Ad, Bd, C, 0 * D, dt=0.5),
        control.ss(A, B, C, 0),
        control.ss(Ad, Bd, C, 0, True),
        control.tf([[[0.5, 3.5], [-1, 1]]], [[[1, 2, 5], [1, 2, 5]]]),
        dompc_model("continuous", A, B),
        dompc_model("discrete", Ad, Bd),
    ]
    runs = []
    for form in forms:
        mpc = pm.LinearMPC(form, dt=0.5, horizon=8, move_weight=0.1, u_max=1, y_set=1)
        assert_allclose(mpc.model.gain, -C @ np.linalg.solve(A, B))
        runs.append(pm.simulate(mpc, form, steps=10))
        assert_allclose(runs[-1].u, runs[0].u, atol=1e-9)
    assert runs[-1].states == ("level",)


def test_transfer_functions_keep_their_names_and_static_elements():
    lag = control.tf([[[2], [3], [0]]], [[[5, 1], [1], [1]]], inputs=list("abc"), outputs=["y"])
    model = pm.LinearMPC(lag, dt=1, horizon=3, move_weight=1).model
    assert (model.inputs, model.outputs) == (("a", "b", "c"), ("y",))
    same = pm.TransferMatrix([[2, 3, 0]], [[5, 0, 0]])
    assert_allclose(model.step_response(1, 5), same.step_response(1, 5), atol=1e-12)
    siso = pm.LinearMPC(signal.lti([2], [5, 1]), dt=1, horizon=3).model
    assert_allclose(siso.step_response(1, 5), same.step_response(1, 5)[:, :, :1], atol=1e-12)


def test_a_nonlinear_do_mpc_model_is_refused():
    with pytest.raises(ValueError, match="must be linear"):
        pm.LinearMPC(pm.plants.hicks_ray().model, dt=1, horizon=5)


def test_models_are_read_only_picklable_and_shown_as_a_table():
    model = pickle.loads(pickle.dumps(pm.plants.shell_fractionator()))
    assert "4.05 exp(−27s) / (50s + 1)" in model._repr_html_()
    assert repr(model) == "TransferMatrix(u1, u2, u3 → y1, y2, y7)"
    with pytest.raises(ValueError, match="read-only"):
        model.with_gain(1).gain[0, 0] = 2


def test_the_shell_model_has_the_published_gains():
    published = [[5.8435, 1.5214, 5.5039], [8.1865, 5.3566, 6.3326], [7.0235, 3.9546, 6.3521]]
    model = pm.plants.shell_fractionator([0.85, -0.6375, -0.6375])
    assert_allclose(model.gain, published, atol=5e-5)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: pm.TransferMatrix([[1, 2]], [[1, 2, 3]]), ValueError, r"tau .* shape \(1, 2\)"),
        (lambda: pm.TransferMatrix([[1, 2]], [[1, -2]]), ValueError, "from u2 to y1"),
        (lambda: pm.TransferMatrix(1, 1, -1), ValueError, "delay must be zero or more"),
        (lambda: pm.TransferMatrix(np.nan, 1), ValueError, "gain must be finite"),
        (lambda: pm.TransferMatrix([], 1), ValueError, "at least one input"),
        (lambda: pm.TransferMatrix("2", 1), TypeError, "gain must be a number"),
        (lambda: pm.TransferMatrix(1, 1, inputs=["a", "b"]), ValueError, "2 names"),
        (lambda: pm.TransferMatrix(1, 1, inputs="a", outputs="a"), ValueError, "two signals"),
        (lambda: pm.TransferMatrix(1, 1, units={"y": "m"}), ValueError, "Did you mean 'y1'"),
        (lambda: pm.StateSpace(A, B.T[:1], C), ValueError, "a row of B"),
        (lambda: pm.StateSpace(0, 1, 1).gain, ValueError, "no steady-state gain"),
        (lambda: pm.StateSpace(0.5, 1, 1, dt=2).step_response(1, 3), ValueError, "is 2, not 1"),
        (lambda: pm.plants.shell_fractionator(2), ValueError, "between -1 and 1"),
    ],
)
def test_bad_models_are_refused(make, error, words):
    with pytest.raises(error, match=words):
        make()


def test_a_linear_run_does_not_load_do_mpc():
    code = (
        "import sys, procmpc as pm; tank = pm.TransferMatrix(1, 1);"
        "pm.simulate(pm.LinearMPC(tank, dt=1, horizon=3), tank, steps=2);"
        "print('do_mpc' in sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
