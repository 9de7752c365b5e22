"""A controller or an estimator that is copied in mid-run goes on as the original does."""

import copy
import io
import pickle
import subprocess
import sys

import numpy as np
import pytest
from cases import tank_mpc, tanks
from numpy.testing import assert_allclose
from test_settings import ekf, mhe, nmpc, parametric, region, room

import procmpc as pm
from procmpc import do_mpc

COPIERS = [copy.deepcopy, lambda original: pickle.loads(pickle.dumps(original))]
READINGS = [[1, 0.2], [1.1, 0.25], [1.3, 0.3], [1.2, 0.3], [1.25, 0.35]]
RAMP = {"T": lambda t: 1.5 + 0.2 * t, "wall": {0: 0.5, 1.2: 0.6}}

CONTROLLERS = {
    "schedules": lambda: nmpc(setpoints=RAMP, preview=True, rate_limits=1, guesses=lambda x: [1]),
    "averages": lambda: nmpc(averages={"heat": 3}, window=3),
    "adaptive": lambda: nmpc(terminal="quasi-infinite", horizon=9, adaptive_horizon=[7]),
    "infinite": lambda: nmpc(terminal="infinite", soft={"fan": 1}),
    "lyapunov": lambda: nmpc(lyapunov=region()),
    "selected": lambda: nmpc(uncertainty={"loss": (0.2, 1)}, bounds={"T": (None, 2)}),
    "advanced": lambda: pm.AdvancedStepMPC(nmpc(setpoints=RAMP)),
    "worker": lambda: pm.AdvancedStepMPC(nmpc(), background=True),
    "do-mpc": lambda: pm.AdvancedStepMPC(tank_mpc("dae", "MX")),
    "offset-free": lambda: pm.OffsetFree(nmpc(), mhe()),
    "both advanced": lambda: pm.OffsetFree(pm.AdvancedStepMPC(nmpc()), pm.AdvancedStepMHE(mhe())),
}


def do_mpc_estimator():
    model = do_mpc.model.Model("continuous")
    x, u = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "u", (2, 1))
    model.set_rhs("x", u - x**2, process_noise=True)
    model.set_meas("y", x)
    model.setup()
    estimator = do_mpc.estimator.MHE(model)
    estimator.set_param(t_step=0.5, n_horizon=3, meas_from_data=True)
    estimator.settings.supress_ipopt_output()
    estimator.set_default_objective(np.eye(2), np.eye(2), P_w=np.eye(2))
    estimator.bounds["lower", "_u", "u"] = estimator.bounds["upper", "_u", "u"] = 1
    estimator.setup()
    return estimator


ESTIMATORS = {
    "EKF": lambda: ekf(estimate={"loss": 0.1}, parameters={"sun": lambda t: 0.1 * t}),
    "MHE": lambda: mhe(bounds={"T": (None, 1.25)}),
    "advanced": lambda: pm.AdvancedStepMHE(mhe(), background=True),
    "do-mpc": lambda: pm.AdvancedStepMHE(do_mpc_estimator()),
}


def go_on_alike(original, *more):
    for y in READINGS[:2]:
        original.make_step(y, *more)
    original.label = "mine"
    twins = [copier(original) for copier in COPIERS]
    right = [original.make_step(y, *more) for y in READINGS[2:]]
    for twin in twins:
        assert_allclose([twin.make_step(y, *more) for y in READINGS[2:]], right, atol=1e-10)
        assert (twin.time, twin.label) == (original.time, "mine")


@pytest.mark.parametrize("kind", CONTROLLERS)
def test_a_controller(kind):
    go_on_alike(CONTROLLERS[kind]())


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_an_estimator(kind):
    go_on_alike(ESTIMATORS[kind](), [2, 1])


@pytest.mark.parametrize("copier", COPIERS)
def test_a_prepared_solve_comes_along(copier):
    nlp, both = parametric(ubx=1), CONTROLLERS["both advanced"]()
    nlp.prepare(0.5)
    both.prepare()
    both.update(READINGS[0])
    assert copier(nlp).update(3).x == 1
    assert copier(both).estimates == both.estimates
    assert_allclose(copier(both).update(READINGS[1]), both.update(READINGS[1]), atol=1e-10)


@pytest.mark.parametrize("copier", COPIERS)
def test_copies_that_are_made_together_stay_joined_and_leave_the_originals_alone(copier):
    inner = nmpc()
    fast = pm.AdvancedStepMPC(inner)
    inner_twin, twin = copier((inner, fast))
    inner_twin.change(setpoints={"T": 1.5})
    inner_twin.mpc.bounds["upper", "_u", "fan"] = 0.6
    changed = nmpc(setpoints={"T": 1.5, "wall": 1}, bounds={"fan": (0.1, 0.6)})
    assert_allclose(twin.make_step([1, 0.2]), changed.make_step([1, 0.2]), atol=1e-7)
    assert_allclose(fast.make_step([1, 0.2]), nmpc().make_step([1, 0.2]), atol=1e-7)


@pytest.mark.parametrize("symbols", ["SX", "MX"])
def test_a_copy_can_be_built_on(symbols):
    plant = tanks("ode", symbols)
    model = plant.model
    original = pm.NMPC(
        plant, dt=0.5, horizon=4, stage_cost=(model.x.cat[1] - 1.2) ** 2, move_weights=1
    )
    inputs = [pm.OffsetFree(each).make_step([1, 1]) for each in (COPIERS[1](original), original)]
    assert_allclose(*inputs, atol=1e-9)


def test_two_open_picklers_do_not_mix():
    streams, controller = [io.BytesIO(), io.BytesIO()], nmpc()
    picklers = [pickle.Pickler(stream) for stream in streams]
    for thing in (controller, pm.AdvancedStepMPC(controller)):
        for pickler in picklers:
            pickler.dump(thing)
    for stream in streams:
        reader = pickle.Unpickler(io.BytesIO(stream.getvalue()))
        assert_allclose(*(reader.load().make_step(room().x0) for _ in range(2)), atol=1e-7)


def test_another_process_goes_on(tmp_path):
    original = CONTROLLERS["both advanced"]()
    original.make_step(READINGS[0])
    (tmp_path / "saved").write_bytes(pickle.dumps(original))
    code = f"import pickle; print(*pickle.load(open('saved', 'rb')).make_step({READINGS[1]}).flat)"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, check=True
    )
    assert_allclose(np.array(done.stdout.split(), float), original.make_step(READINGS[1]).ravel())
