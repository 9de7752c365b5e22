"""Advanced-step MHE, against the Kalman filter, our MHE and do-mpc's."""

import threading

import casadi as ca
import numpy as np
import pytest
from cases import integrator
from estimation_cases import do_mpc_mhe, estimates, gauged_tanks, kalman, random_linear, record
from numpy.testing import assert_allclose, assert_array_equal

import procmpc as pm
from procmpc import do_mpc
from procmpc._dompc import flat
from procmpc._dompc.estimator import WindowLayout

PUMP = 1 + 0.3 * np.sin(np.arange(10) / 2)[:, None]
NOISE = {"process_covariance": 1e-3, "measurement_covariance": 1e-4}
THEIRS = [
    ("ode", "SX", ()),
    ("ode", "MX", ("parameter", "scaling")),
    ("dae", "SX", ("bound", "y_fun")),
    ("discrete", "SX", ("nonlinear", "parameter")),
    ("discrete dae", "MX", ("soft",)),
    ("dae", "SX", ("legendre", "soft", "partial y_fun")),
]


def tank_mhe(kind="ode", **options):
    return pm.MHE(gauged_tanks(kind), dt=0.5, horizon=4, **NOISE, **options)


@pytest.mark.parametrize("seed", range(6))
def test_on_a_linear_plant_it_is_the_kalman_filter_and_has_its_gain(seed):
    model, matrices, options, ys, us = random_linear(seed, ["SX", "MX"][seed // 4])
    mhe = pm.MHE(model, horizon=1 + seed, **options)
    fast, stepped = (pm.AdvancedStepMHE(mhe, on_untrusted="raise") for _ in range(2))
    for y, u, (x, K, _) in zip(ys, us, kalman(matrices, options, ys, us), strict=True):
        fast.prepare(u)
        fast.update([9.0, -9.0])  # Only the last update counts.
        for found in (fast.update(y), stepped.make_step(y, u), mhe.make_step(y, u)):
            assert_allclose(found.ravel(), x, atol=1e-9)
        assert_allclose(fast.residual, mhe.residual, atol=1e-9)
        if not np.isnan(y).any():
            assert_allclose(fast.gain, K, atol=1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_with_bounds_and_a_linear_plant_it_is_still_the_mhe(seed):
    model, _, options, ys, us = random_linear(seed)
    options["process_covariance"] = options["process_covariance"] + 0.1 * np.eye(3)
    mhe = pm.MHE(model, horizon=4, bounds={"x": (-0.6, 0.6)}, **options)
    fast, changes = pm.AdvancedStepMHE(mhe), 0
    for y, u in zip(ys, us, strict=True):
        found = fast.make_step(y, u)
        assert_allclose(found, mhe.make_step(y, u), atol=1e-7)
        assert np.abs(found).max() <= 0.6
        changes += len(fast.report.activated) * fast.report.trusted
    assert changes


@pytest.mark.parametrize("kind", ["ode", "dae"])
def test_the_error_is_of_second_order(kind):
    mhe, errors = tank_mhe(kind, estimate={"leak": 0.01}), []
    fast = pm.AdvancedStepMHE(mhe)
    for surprise in (0.1, 0.01):
        for estimator in (mhe, fast):
            estimator.reset()
            estimates(estimator, [[1.0]] * 5, [1] * 5)
        errors.append(np.abs(fast.make_step([1 + surprise], 1) - mhe.make_step([1 + surprise], 1)))
    assert errors[0].max() / errors[1].max() == pytest.approx(100, rel=0.15)


def test_a_tolerance_replaces_a_poor_update_by_a_solve():
    mhe = tank_mhe()
    careful = pm.AdvancedStepMHE(mhe, tolerance=1e-3)
    strict = pm.AdvancedStepMHE(mhe, tolerance=1e-3, on_untrusted="raise")
    for estimator in (mhe, careful, strict):
        estimates(estimator, [[1.0], [1.0]], [1, 1])
    assert careful.status == "updated"
    assert_allclose(careful.make_step([1.5], 1), mhe.make_step([1.5], 1), atol=1e-8)
    assert (careful.status, careful.report.trusted) == ("re-solved", False)
    with pytest.raises(pm.SolveError, match="t = 1 cannot be trusted"):
        strict.make_step([1.5], 1)
    assert_allclose(strict.update([1.0]), 1)


def test_make_step_corrects_for_an_input_or_parameter_that_was_not_prepared_for():
    mhe = pm.MHE(integrator(), dt=1, horizon=3, **NOISE)
    fast = pm.AdvancedStepMHE(mhe, on_untrusted="raise")
    for k, y in enumerate([0.1, 0.5, 0.2, 0.9, 0.4]):
        fast.prepare(0.0)
        fast.change(parameters={"load": 0.1 * k})
        assert_allclose(fast.make_step([y], 0.3), mhe.make_step([y], 0.3), atol=1e-10)


@pytest.mark.parametrize(("kind", "symbols", "features"), THEIRS)
def test_it_wraps_any_do_mpc_mhe(kind, symbols, features):
    _, ys = record(gauged_tanks(kind, noisy=True), PUMP, 0.5, noise={"meter": 0.002})
    theirs = do_mpc_mhe(kind, symbols, features)
    fast, exact = pm.AdvancedStepMHE(theirs), pm.AdvancedStepMHE(theirs, tolerance=1e-300)
    split, found = pm.AdvancedStepMHE(theirs), []
    for y, u in zip(ys, PUMP, strict=True):
        split.prepare(u)
        found.append([exact.make_step(y), fast.make_step(y), split.update(y)])
    assert (len(theirs.data["_y"]), theirs.t0[0], fast.status) == (0, 0, "updated")
    errors = np.abs(np.array(found) - np.array([theirs.make_step(y) for y in ys])[:, None])
    assert errors[:, 0].max() < 1e-6
    assert errors[:, 1].max() < 5e-3  # It must correct for the input too.
    assert errors[:, 2].max() < 2e-3
    if "parameter" in features:
        assert exact.estimates["leak"] == pytest.approx(flat(theirs.p_est0)[0], abs=1e-7)


def test_it_takes_over_a_running_do_mpc_mhe_and_obeys_new_bounds():
    theirs = do_mpc_mhe()
    for _ in range(3):
        theirs.make_step(np.array([1.1, 1.0]))
    fast = pm.AdvancedStepMHE(theirs)
    assert fast.time == 1.5
    assert_allclose(fast.make_step([1.1, 1]), theirs.make_step(np.array([1.1, 1])), atol=1e-7)
    theirs.bounds["upper", "_x", "lower"] = 1.05
    assert fast.make_step([1.1, 1])[1, 0] == pytest.approx(1.05)
    with pytest.raises(ValueError, match=r"meter is missing.*pm\.MHE"):
        fast.make_step([np.nan, 1])


def test_a_y_fun_that_keeps_its_template_does_not_carry_one_run_into_the_next():
    _, ys = record(gauged_tanks(noisy=True), PUMP, 0.5)
    fast = pm.AdvancedStepMHE(do_mpc_mhe(features=["partial y_fun"]))
    first = estimates(fast, ys, PUMP)
    fast.reset()
    assert_allclose(estimates(fast, ys, PUMP), first, atol=1e-8)


def test_it_recovers_as_do_mpc_does_when_the_model_cannot_make_a_forecast():
    theirs = do_mpc_mhe()
    fast = pm.AdvancedStepMHE(theirs, tolerance=1e-6)
    for y in np.array([[1, 1], [1, -5], [1, 1], [1, 1]], dtype=float):  # A glitch empties a tank.
        assert_allclose(fast.make_step(y), theirs.make_step(y), atol=1e-4)
        assert theirs.solver_stats["success"]


@pytest.mark.parametrize(("kind", "symbols", "features"), THEIRS[1:])
def test_the_layout_matches_do_mpcs_own_index_maps(kind, symbols, features):
    mhe = do_mpc_mhe(kind, symbols, features)
    layout = WindowLayout(mhe)
    for name, key in {
        **{k: f"_{k}" for k in "xzuwv"},
        "slack": "_eps",
        "estimated": "_p_est",
    }.items():
        assert_array_equal(getattr(layout, name).ravel(), mhe.opt_x.f[key])
    keys = {"x_prior": "_x_prev", "known": "_p_set", "tvp": "_tvp", "y": "_y_meas"}
    for name, key in keys.items():
        assert_array_equal(getattr(layout, name).ravel(), mhe.opt_p.f[key])
    labels = layout.labels(layout.names())
    pattern = ca.DM.ones(ca.jacobian_sparsity(mhe.nlp["g"], mhe.nlp["p"])).full()
    rows = [labels[mhe.n_opt_x + i] for i in pattern[:, layout.y[:, 0]].nonzero()[0]]
    assert [str(row) for row in rows] == [
        f"the equation of meter in step {k}" for k in range(-4, 0)
    ]
    assert len(labels) == mhe.n_opt_x + len(pattern)


def test_a_worker_gives_the_same_estimates_and_can_be_late(monkeypatch):
    _, ys = record(gauged_tanks(), PUMP, 0.5, noise=0.01)
    mhe = tank_mhe()
    expected = estimates(pm.AdvancedStepMHE(mhe), ys, PUMP)
    fast = pm.AdvancedStepMHE(mhe, background=True)
    fast.make_step(ys[0], PUMP[0])
    for y, u, x in zip(ys[1:], PUMP[1:], expected[1:], strict=True):
        fast.prepare(u)
        assert_allclose(fast.update(y).ravel(), x, atol=1e-12)

    gate, solve = threading.Event(), mhe._problem.solve
    monkeypatch.setattr(mhe._problem, "solve", lambda *a: gate.wait(60) and solve(*a))
    hasty = pm.AdvancedStepMHE(mhe, background=True, wait=0)
    hasty.prepare()
    with pytest.raises(pm.SolveError, match="not done"):
        hasty.update([1.0])
    assert (hasty.ready, hasty.report.late, hasty.status) == (False, True, "Background_Solve_Late")
    gate.set()
    assert hasty.gain.shape == (2, 1)
    assert_allclose(hasty.update([1.0]), 1)


def test_a_failed_background_solve_is_left_for_the_update():
    options = {"process_covariance": 0, "measurement_covariance": 1, "initial_covariance": 1}
    fast = pm.AdvancedStepMHE(
        pm.MHE(integrator(), dt=1, horizon=2, bounds={"x": (0, 1)}, **options)
    )
    fast.make_step([0.6])
    fast.prepare(3)
    with pytest.raises(pm.SolveError, match="no gain"):
        fast.gain  # noqa: B018
    with pytest.raises(pm.SolveError, match="bound on x"):
        fast.update([0.5])
    assert_allclose(fast.make_step([0.7], 0.1), 0.5)


def test_misuse():
    with pytest.raises(TypeError, match="not EKF"):
        pm.AdvancedStepMHE(pm.EKF(integrator(), dt=1, **NOISE))
    with pytest.raises(ValueError, match="not set up"):
        pm.AdvancedStepMHE(do_mpc.estimator.MHE(integrator().model))
    with pytest.raises(RuntimeError, match="Nothing is prepared"):
        pm.AdvancedStepMHE(tank_mhe()).update([1.0])


@pytest.mark.slow
def test_a_large_dae_with_four_sensors():
    unit = pm.plants.air_separation(12)
    inputs = [unit.u0] * 8
    _, ys = record(unit.with_parameters(k_d=0.51), inputs, 5)
    options = {"process_covariance": {"holdup_high": 1e-2, "holdup_low": 1e-2}, "drift": 0}
    options |= {"measurement_covariance": 1e-6, "estimate": {"k_d": 0.05**2}}
    mhe = pm.MHE(unit, dt=5, horizon=3, **options)
    fast = pm.AdvancedStepMHE(mhe, on_untrusted="raise")
    assert_allclose(estimates(fast, ys, inputs)[-1], estimates(mhe, ys, inputs)[-1], rtol=1e-2)
    assert fast.estimates["k_d"] == pytest.approx(0.51, abs=5e-4)
