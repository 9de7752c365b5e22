"""The EKF and the MHE, against the Kalman filter, do-mpc and direct least squares."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from cases import integrator, linear, tanks
from estimation_cases import estimates, gauged_tanks, kalman, random_linear, record
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize

import procmpc as pm
from procmpc import do_mpc

NOISE = {"process_covariance": 1e-4, "measurement_covariance": 1e-4}
BOTH = pytest.mark.parametrize(
    "make", [pm.EKF, lambda *model, **o: pm.MHE(*model, horizon=3, **o)], ids=["EKF", "MHE"]
)
PUMP = 1 + 0.3 * np.sin(np.arange(30) / 2)[:, None]


@pytest.mark.parametrize("seed", range(8))
def test_mhe_is_the_kalman_filter_at_every_step(seed):
    model, matrices, options, ys, us = random_linear(seed, ["SX", "MX"][seed // 4])
    expected = [x for x, _, _ in kalman(matrices, options, ys, us)]
    mhe = pm.MHE(model, horizon=[1, 2, 5, 20][seed % 4], **options)
    assert_allclose(estimates(mhe, ys, us), expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_ekf_is_the_weighted_kalman_filter(seed):
    model, matrices, options, ys, us = random_linear(seed, ["SX", "MX"][seed // 2])
    ekf = pm.EKF(model, alpha=1 + seed / 4, **options)
    for y, u, (x, K, P) in zip(
        ys, us, kalman(matrices, options, ys, us, 1 + seed / 4), strict=True
    ):
        assert_allclose(ekf.make_step(y, u).ravel(), x, atol=1e-9)
        assert_allclose(ekf.gain[:, ~np.isnan(y)], K, atol=1e-9)
        assert not ekf.gain[:, np.isnan(y)].any()
        assert_allclose(ekf.covariance, P, atol=1e-8)
        assert_allclose(ekf.residual, y - matrices[2] @ x - matrices[3] @ u, atol=1e-9)


@BOTH
def test_a_continuous_linear_plant_gives_the_sampled_kalman_filter(make):
    _, (A, B, _, _), options, ys, us = random_linear(3, n=2)
    sampled = linalg.expm(0.1 * np.block([[A, B], [np.zeros((1, 3))]]))
    matrices = sampled[:2, :2], sampled[:2, 2:], np.eye(2), np.zeros((2, 1))
    estimator = make(linear(A, B, kind="continuous"), **options | {"dt": 0.1})
    expected = [x for x, _, _ in kalman(matrices, options, ys, us)]
    assert_allclose(estimates(estimator, ys, us), expected, atol=1e-7)


def test_ekf_agrees_with_do_mpcs_on_a_nonlinear_plant():
    plant = tanks("discrete")
    _, ys = record(plant, PUMP, 0.5, noise=0.01)
    Q, R = 1e-4 * np.eye(2), np.diag([1e-4, 1e-2])
    ours = pm.EKF(plant, dt=0.5, process_covariance=Q, measurement_covariance=R, alpha=1.5, x0=2)
    theirs = do_mpc.estimator.EKF(plant.model)
    theirs.settings.t_step, p, tvp = 0.5, theirs.get_p_template(), theirs.get_tvp_template()
    p["valve"] = 1
    theirs.set_p_fun(lambda t: p)
    theirs.set_tvp_fun(lambda t: tvp)
    theirs.setup()
    theirs.x0, theirs.P0, theirs.t0 = ours.make_step(ys[0]), ours.covariance, 0.0
    theirs.set_initial_guess()
    for y, u in zip(ys[1:], PUMP[1:], strict=True):
        theirs.P0 = 1.5**2 * theirs.P0
        assert_allclose(ours.make_step(y, u), theirs.make_step(y[:, None], u[:, None], Q, R))


def test_mhe_is_the_bounded_least_squares_fit_until_its_window_fills():
    plant = gauged_tanks("discrete")
    _, ys = record(plant, PUMP[:6], 0.5, noise=0.02)
    options = {"initial_covariance": 0.04, "x0": [1.2, 0.8], "bounds": {"lower": (None, 1.02)}}
    mhe = pm.MHE(plant, dt=0.5, horizon=8, **NOISE, **options)
    estimates(mhe, ys, PUMP[:6])

    def misfit(flat):
        x = flat.reshape(-1, 2)
        jumps = x[1:] - [plant.step(*pair) for pair in zip(x[:-1], PUMP[1:6], strict=True)]
        return [
            *(x[0] - [1.2, 0.8]) / 0.2,
            *jumps.ravel() / 0.01,
            *(ys[:, 0] - x[:, 1] ** 0.5) / 0.01,
        ]

    tight = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14)
    fit = optimize.least_squares(misfit, np.ones(12), bounds=(0, [9, 1.02] * 6), **tight)
    window = mhe.window
    assert window.index.tolist() == [0, 0.5, 1, 1.5, 2, 2.5]
    assert window["lower"].max() == 1.02
    assert_allclose(window[["upper", "lower"]].to_numpy().ravel(), fit.x, atol=1e-6)
    assert_allclose(window["lower disturbance"].iloc[1:], 0.01 * fit.fun[3:12:2], atol=1e-6)
    assert_allclose(window["meter residual"], 0.01 * fit.fun[12:], atol=1e-6)


def test_a_fixed_arrival_cost_is_do_mpcs_once_the_window_is_full():
    plant, (_, ys) = gauged_tanks("discrete"), record(gauged_tanks("discrete"), PUMP, 0.5, 0.02)
    options = {"process_covariance": 0.1, "measurement_covariance": 0.01, "initial_covariance": 1}
    ours = pm.MHE(plant, dt=0.5, horizon=4, arrival="fixed", **options)
    theirs = do_mpc.estimator.MHE(gauged_tanks("discrete", noisy=True).model)
    theirs.set_param(t_step=0.5, n_horizon=4, meas_from_data=True)
    theirs.settings.supress_ipopt_output()
    theirs.set_default_objective(np.eye(2), 100 * np.eye(1), None, 10 * np.eye(2))
    p, tvp = theirs.get_p_template(), theirs.get_tvp_template()
    p["valve"] = 1
    theirs.set_p_fun(lambda t: p)
    theirs.set_tvp_fun(lambda t: tvp)
    theirs.setup()
    theirs.x0, theirs.u0 = np.ones(2), np.ones(1)
    theirs.set_initial_guess()
    for k, (y, u) in enumerate(zip(ys[:12], PUMP, strict=False)):
        if k == 5:  # The two start differently, so give both the same prior once.
            theirs.opt_x_num["_x", 1, -1] = ours.window.to_numpy()[1, :2]
        pair = ours.make_step(y, u), theirs.make_step(np.append(y, u))
        if k >= 5:
            assert_allclose(*pair, atol=1e-7)


@BOTH
@pytest.mark.parametrize(("kind", "symbols"), [("", "SX"), ("", "MX"), ("discrete ", "SX")])
def test_a_dae_gives_what_its_ode_gives(make, kind, symbols):
    _, ys = record(gauged_tanks(kind + "ode"), PUMP[:10], 0.5, noise=0.01)
    options = {"dt": 0.5, "x0": [1.3, 0.8], "estimate": {"valve": 0.01}, **NOISE}
    ode, dae = (make(gauged_tanks(kind + form, symbols), **options) for form in ("ode", "dae"))
    assert_allclose(estimates(dae, ys, PUMP[:10]), estimates(ode, ys, PUMP[:10]), atol=1e-7)
    assert_allclose(dae.residual, ode.residual, atol=1e-7)


def test_an_algebraic_variable_can_be_bounded():
    options = {"dt": 0.5, "horizon": 3, "bounds": {"outflow": (None, 1.05)}, **NOISE}
    x = estimates(pm.MHE(gauged_tanks("dae"), **options), [[1.3]] * 4, [1] * 4)
    assert_allclose(x[:, 1], 1.05**2)


@BOTH
@pytest.mark.parametrize("name", ["leak", "rain"])
def test_an_estimated_parameter_reaches_the_plants(make, name):
    x, ys = record(gauged_tanks().with_parameters(**{name: 0.2}), PUMP, 0.5)
    options = {"process_covariance": 0, "measurement_covariance": 1e-6, "drift": 0}
    estimator = make(gauged_tanks(), dt=0.5, estimate={name: 1}, **options)
    assert_allclose(estimates(estimator, ys, PUMP)[-1], x[-1], atol=2e-3)
    assert estimator.estimates[name] == pytest.approx(0.2, abs=1e-3)


def test_a_drifting_parameter_is_a_state_of_the_kalman_filter():
    rng, one = np.random.default_rng(0), np.ones((1, 1))
    ys, us = rng.normal(size=(2, 9, 1))
    matrices = np.array([[1, 1], [0, 1]]), np.array([[1], [0]]), np.array([[1, 0]]), 0 * one
    joint = {
        "x0": np.zeros(2),
        "initial_covariance": np.diag([2, 3]),
        "measurement_covariance": one,
    }
    options = {"process_covariance": 2, "measurement_covariance": 1, "drift": 0.5}
    mhe = pm.MHE(integrator(), dt=1, horizon=3, estimate={"load": 3}, **options)
    filtered = kalman(matrices, joint | {"process_covariance": np.diag([2, 0.5])}, ys, us)
    for y, u, (s, _, _) in zip(ys, us, filtered, strict=True):
        mhe.make_step(y, u)
        assert_allclose(list(mhe.estimates.values()), s, atol=1e-9)


@BOTH
def test_known_parameters_act_when_they_do_in_the_loop(make):
    schedule = {"rain": {2: 0.3}, "valve": lambda t: 1 + 0.02 * t}
    inputs = iter(PUMP)
    estimator = make(gauged_tanks(), dt=0.5, **NOISE)
    estimator.change(parameters=schedule)
    options = {"dt": 0.5, "steps": 12, "disturbances": schedule, "estimator": estimator}
    run = pm.simulate(lambda x: next(inputs), gauged_tanks(), **options)
    assert_allclose(run.estimates["lower"], run["lower"][:-1], atol=1e-6)


def test_bounds_make_mhe_beat_the_ekf():
    plant, nothing = pm.plants.gas_reactor(), [[]] * 80
    options = {"dt": 0.1, "x0": [0.1, 4.5], "initial_covariance": 36}
    options |= {"process_covariance": 1e-6, "measurement_covariance": 0.01}
    bounded = pm.MHE(plant, horizon=15, bounds={"A": (0, None), "B": (0, None)}, **options)
    rivals = bounded, pm.MHE(plant, horizon=15, **options), pm.EKF(plant, **options)
    for seed in range(3):
        x, ys = record(plant, nothing, 0.1, noise=0.1, seed=seed)
        for estimator in rivals:
            estimator.reset()
            found = estimates(estimator, ys, nothing)
            error = np.abs(found - x)[40:].max()
            assert (error < 0.15, found.min() >= 0) == (estimator is bounded,) * 2
            assert estimator is bounded or error > 2


def ekf_errors(alpha, k0, x0):
    reactor = pm.plants.hicks_ray()
    x, ys = record(reactor.with_parameters(k0=k0), [reactor.u0] * 120, 1)
    ys[:, 0] = np.nan
    options = {
        "process_covariance": 1e-8,
        "measurement_covariance": 1e-4,
        "initial_covariance": 1e-4,
    }
    ekf = pm.EKF(reactor, dt=1, alpha=alpha, x0=x0, **options)
    return np.linalg.norm(estimates(ekf, ys, [reactor.u0] * 120) - x, axis=1)


def test_the_ekfs_error_shrinks_faster_with_alpha():
    errors = [ekf_errors(alpha, 300, [0.15, 0.73])[20:26].max() for alpha in (1, 1.2, 1.5, 2)]
    assert (np.diff(np.log10(errors)) < -1).all()


@pytest.mark.parametrize("alpha", [1, 1.5])
def test_the_ekfs_error_stays_bounded_and_in_proportion_to_the_mismatch(alpha):
    small, large = (ekf_errors(alpha, k0, None) for k0 in (297, 270))
    assert large.max() < 0.05
    assert np.ptp(large[-20:]) < 0.1 * large[-1]
    assert large[-1] / small[-1] == pytest.approx(10, rel=0.2)


@BOTH
def test_the_units_do_not_matter(make):
    def plant(unit):
        model = do_mpc.model.Model("continuous")
        x, u = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "u")
        level = x / unit
        model.set_rhs("x", unit * ca.vertcat(u - level[0] ** 0.5, level[0] ** 0.5 - level[1]))
        model.set_meas("y", x[1])
        model.setup()
        return pm.Plant(model, x0=unit, u0=1, scaling={"x": unit})

    _, ys = record(replace(plant(np.ones(2)), x0=1.3), PUMP[:10], 0.5, noise=0.01)
    found = []
    for unit in np.array([[1, 1], [1e5, 1e-4], [1e-4, 1e5]]):
        noise = {
            "process_covariance": 1e-4 * unit**2,
            "measurement_covariance": 1e-4 * unit[1] ** 2,
        }
        found.append(estimates(make(plant(unit), dt=0.5, **noise), ys * unit[1], PUMP[:10]) / unit)
    assert_allclose(found[1:], [found[0]] * 2, atol=1e-7)


@BOTH
def test_measurements_come_in_any_form_and_a_reset_repeats_them(make):
    estimator, found = make(tanks(), dt=0.5, **NOISE), []
    gap = np.array([[np.nan], [1.2]])
    for y in (gap, [np.nan, 1.2], {"lower": 1.2}, pd.Series({"lower": 1.2}), ca.DM(gap)):
        estimator.reset()
        estimator.make_step([1.1, 1.0])
        found.append(estimator.make_step(y, {"pump": 1}))
    assert found[0].shape == (2, 1)
    assert_array_equal(found[1:], [found[0]] * 4)
    assert (estimator.time, np.isnan(estimator.residual).tolist()) == (0.5, [True, False])
    for y, message in (([1, np.inf], "lower is inf"), (1.0, "needs 2"), ({"lowr": 1}, "'lower'")):
        with pytest.raises(ValueError, match=message):
            estimator.make_step(y, 1)
    with pytest.raises(TypeError, match="Give u"):
        estimator.make_step([1, 1])
    assert estimator.time == 0.5


def test_a_failure_names_its_cause_and_loses_nothing():
    options = {"dt": 1, "horizon": 3, "process_covariance": 0, "measurement_covariance": 1}
    options |= {"initial_covariance": 1, "bounds": {"x": (0, 1)}}
    hurt, unhurt = (pm.MHE(integrator(), **options) for _ in range(2))
    for mhe in (hurt, unhurt):
        mhe.make_step([0.6])
    with pytest.raises(pm.SolveError, match=r"t = 1\..*bound on x.*process covariance") as caught:
        hurt.make_step([0.5], 3)
    assert (caught.value.time, hurt.status) == (1, "Infeasible_Problem_Detected")
    with pytest.raises(RuntimeError, match="no window"):
        hurt.window  # noqa: B018
    assert_array_equal(hurt.make_step([0.5], 0.1), unhurt.make_step([0.5], 0.1))


def test_an_ekf_that_leaves_the_models_range_or_diverges_says_so():
    ekf = pm.EKF(gauged_tanks(), dt=0.5, **NOISE, initial_covariance=1)
    with pytest.raises(pm.SolveError, match=r"measurement meter is not finite.*MHE with bounds"):
        ekf.make_step([0.0])
    assert_allclose(ekf.make_step([np.nan]), 1)
    ekf = pm.EKF(integrator(), dt=1, alpha=1e20, **NOISE)
    with pytest.raises(pm.SolveError, match="variance of x has grown"):
        estimates(ekf, [[np.nan]] * 20, [0] * 20)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"process_covariance": -1}, ValueError, "process_covariance for upper"),
        ({"process_covariance": [[1, 2], [2, 1]]}, ValueError, "no negative eigenvalue"),
        ({"process_covariance": [[1, 0.5], [0, 1]]}, ValueError, "symmetric"),
        ({"process_covariance": np.eye(3)}, ValueError, "needs 2 values"),
        ({"measurement_covariance": [1, 0]}, ValueError, "positive definite"),
        ({"measurement_covariance": {"upper": 1}}, ValueError, "no value for lower"),
        ({"estimate": ["valve"]}, TypeError, "variance"),
        ({"estimate": {"valv": 1}}, ValueError, "Did you mean 'valve'"),
        ({"drift": 1}, ValueError, "name them in estimate"),
        ({"estimate": {"valve": 1}, "drift": {"valv": 1}}, ValueError, "in drift"),
        ({"bounds": {"pump": (0, 1)}}, ValueError, "in bounds"),
        ({"arrival": "smooth"}, ValueError, "'kalman' or 'fixed'"),
        ({"horizon": 0}, ValueError, "at least 1"),
        ({"alpha": 0.9}, ValueError, "at least 1"),
    ],
)
def test_bad_arguments(options, error, message):
    make, own = (pm.EKF, {}) if "alpha" in options else (pm.MHE, {"horizon": 2})
    with pytest.raises(error, match=message):
        make(tanks(), dt=0.5, **NOISE | own | options)


@BOTH
def test_an_estimated_parameter_cannot_be_changed_like_a_known_one(make):
    estimator = make(gauged_tanks(), dt=0.5, estimate={"leak": 1}, **NOISE)
    with pytest.raises(ValueError, match="leak is estimated"):
        estimator.change(parameters={"valve": 2, "leak": 0.1})
    assert_allclose(estimator.make_step([1.0]), 1)


def test_a_bare_model_needs_a_start():
    with pytest.raises(ValueError, match="give x0"):
        pm.EKF(linear([[1]], [[1]]), dt=1, **NOISE)
