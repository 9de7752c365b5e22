"""The linear MPC, against do-mpc, an LQR and a general-purpose optimiser, and in the loop."""

import copy
import pickle

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from nikandrov import MODEL_43, PLANT_42, controller
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg

import procmpc as pm

TANK = pm.TransferMatrix(2, 5, 1.5, inputs=["valve"], outputs=["level"], units={"level": "m"})


def tank_mpc(**options):
    return pm.LinearMPC(TANK, **{"dt": 1, "horizon": 20, "moves": 3, "move_weight": 1, **options})


def test_case_43_has_the_same_inputs_as_under_do_mpc(repository, monkeypatch):
    monkeypatch.syspath_prepend(repository)
    from benchmarks.linear_mpc import DoMpcDmc

    ours = pm.simulate(controller(MODEL_43, move_weight=4, y_set=0.8), PLANT_42, steps=25)
    theirs = pm.simulate(DoMpcDmc(MODEL_43, [0.8, 0.8]), PLANT_42, dt=0.3, steps=25)
    assert ours["u2"][0] < ours["u2"][-1] == 1
    assert_allclose(ours.u, theirs.u, atol=1e-5)


def test_a_long_horizon_without_limits_is_the_lqr():
    A, B, C = np.array([[0.9, 0.2], [0, 0.7]]), np.array([[0.0], [1]]), np.array([[1.0, 0]])
    mpc = pm.LinearMPC((A, B, C, 0, 1), dt=1, horizon=80, input_weight=0.5)
    run = pm.simulate(mpc, (A, B, C, 0, 1), steps=10, u0=1)
    P = linalg.solve_discrete_are(A, B, C.T @ C, 0.5)
    gain, x = np.linalg.solve(0.5 + B.T @ P @ B, B.T @ P @ A), np.linalg.solve(np.eye(2) - A, B)
    for u in run.u:
        assert_allclose(u, -(gain @ x)[0], atol=1e-8)
        x = A @ x + B * u


@pytest.mark.parametrize("soft", [0, 0.5, 1000])
def test_the_plan_is_the_optimum_of_the_problem_as_documented(soft):
    y, y_set, u0, top = np.array([0.1, -0.2]), np.array([0.9, 0.2]), np.array([0.1, 0.0]), 0.45
    model = pm.TransferMatrix([[1, 0.5], [-0.4, 2]], [[2, 3], [1, 4]], [[0.5, 1.2], [0, 2]])
    mpc = pm.LinearMPC(
        model,
        dt=1,
        horizon=8,
        moves=3,
        output_weight=[2, 1],
        input_weight={"u2": 0.3},
        move_weight=0.1,
        u_max={"u1": 0.6},
        du_max=0.3,
        y_max={"y1": top},
        soft=soft,
        y_set=y_set,
        u_target=0.2,
    )
    mpc.reset(u0=u0)
    mpc.make_step(y)

    opti = ca.Opti()
    moves, slack, cost = opti.variable(2, 3), opti.variable(), 0
    for i in range(1, 9):
        output, held = y, u0 + ca.sum2(moves[:, : min(i, 3)])
        for j in range(3):
            step = model.gain * (1 - np.exp(-np.maximum(i - j - model.delay, 0) / model.tau))
            output = output + ca.DM(step) @ moves[:, j]
        error = output - y_set
        cost += 2 * error[0] ** 2 + error[1] ** 2 + 0.3 * (held[1] - 0.2) ** 2
        opti.subject_to([output[0] <= top + slack, held[0] <= 0.6])
    opti.subject_to([opti.bounded(-0.3, moves, 0.3), slack >= 0 if soft else slack == 0])
    opti.minimize(cost + 0.1 * ca.sumsqr(moves) + soft * (slack + slack**2))
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-11})
    best = opti.solve()

    assert_allclose(mpc.plan.u[:3], u0 + best.value(moves).T.cumsum(axis=0), atol=1e-5)
    assert mpc.plan.cost == pytest.approx(best.value(opti.f), abs=1e-4)
    assert (mpc.plan["y1"].max() > top + 1e-6) == (soft == 0.5)


def test_the_bias_removes_offset_under_mismatch_and_a_disturbance():
    mpc = tank_mpc(y_set={"level": {10: 1}})
    run = pm.simulate(mpc, TANK.with_gain(2.5), steps=200, disturbances={"level": {100: 0.3}})
    assert_allclose(run["level"][[9, 99, 100, 200]], [0, 1, 1.3, 1], atol=1e-6)
    assert_allclose(run.setpoints["level"][9:11], [0, 1])
    assert_allclose(run["level disturbance"][99:101], [0, 0.3])
    assert run.bias["level"][-1] == pytest.approx(0.3 + 0.5 * run["valve"][-1])
    assert run.cost == pytest.approx(((run["level"][:-1] - run.setpoints["level"]) ** 2).sum())
    assert {"level (bias)", "level (setpoint)"} <= set(run.to_pandas())
    assert [axes.get_ylabel() for axes in run.plot()] == ["level (m)", "valve"]


def test_with_a_perfect_model_the_effect_of_the_first_move_is_as_predicted():
    run = pm.simulate(tank_mpc(y_set=1, du_max=0.1, u_max=0.6), TANK, steps=30, keep_plans=True)
    assert_allclose([plan["level"][2] for plan in run.plans[:-1]], run["level"][2:], atol=1e-12)
    assert np.abs(np.diff(run["valve"])).max() == pytest.approx(0.1)
    assert run["valve"].max() <= 0.6


def test_limits_in_a_series_are_matched_by_name():
    pair = pm.TransferMatrix(np.eye(2), tau=1)
    mpc = pm.LinearMPC(pair, dt=1, horizon=5, y_set=9, u_max=pd.Series({"u2": 0.2, "u1": 0.1}))
    assert_allclose(mpc.make_step([0, 0]).ravel(), [0.1, 0.2])


def test_an_integrating_model_reaches_its_set_point():
    mpc = pm.LinearMPC((0, 1, 1), dt=1, horizon=10, move_weight=1, y_set=2)
    assert pm.simulate(mpc, (0, 1, 1), steps=60)["y1"][-1] == pytest.approx(2)


def test_a_limit_within_the_dead_time_is_dropped_and_one_beyond_it_is_named():
    mpc = tank_mpc(y_max=1, u_min=-1)
    assert mpc.make_step([1.1])[0, 0] < 0  # Too high now and at the next sample, whatever it does.
    mpc.reset()
    with pytest.raises(pm.SolveError, match=r"t = 0.*level.*soft=") as caught:
        mpc.make_step([2.0])
    assert (caught.value.culprit, caught.value.status, mpc.time) == ("level", "infeasible", 0)
    with pytest.raises(RuntimeError, match="no plan"):
        _ = mpc.plan
    assert_allclose(mpc.make_step([1.1]), tank_mpc(y_max=1, u_min=-1).make_step([1.1]))
    assert mpc.replace(soft=100).make_step([2.0])[0, 0] == pytest.approx(-1)


def test_a_failure_carries_the_run_or_is_held():
    mpc, upset = tank_mpc(y_max=1, u_min=-1), {"level": {5: 2, 8: 0}}
    with pytest.raises(pm.SolveError) as caught:
        pm.simulate(mpc, TANK, steps=12, disturbances=upset)
    assert caught.value.time == len(caught.value.result.u) == 5
    run = pm.simulate(mpc, TANK, steps=12, disturbances=upset, on_failure="hold", keep_plans=True)
    assert np.flatnonzero(run.held).tolist() == [5, 6, 7]
    assert run.plans[5] is None
    with pytest.raises(pm.SolveError, match="valve is more than one move outside"):
        pm.simulate(tank_mpc(u_min=1, du_max=0.1), TANK, steps=2)


def test_runs_repeat_and_copies_carry_on():
    mpc = tank_mpc(y_set=1, u_max=0.6)
    runs = [pm.simulate(mpc, TANK, steps=9, noise=0.1, input_noise=0.1, seed=s) for s in (1, 2, 1)]
    assert_array_equal(runs[0].u, runs[2].u)
    assert not np.allclose(runs[0].u, runs[1].u)
    twins = [mpc, copy.deepcopy(mpc), pickle.loads(pickle.dumps(mpc))]
    assert np.ptp([twin.make_step({"level": 1.2}) for twin in twins]) < 1e-12
    assert_array_equal(pickle.loads(pickle.dumps(runs[0])).bias["level"], runs[0].bias["level"])


def test_input_noise_reaches_the_plant_and_not_the_record():
    run = pm.simulate(lambda y: 0, pm.TransferMatrix(2, 0), dt=1, steps=2000, input_noise=0.1)
    assert not run.u.any()
    assert run["y1"].std() == pytest.approx(0.2, rel=0.05)
    drone = pm.simulate(lambda x: 0, pm.plants.drone(), steps=20, input_noise=0.1)
    assert_allclose(np.diff(drone["velocity"]), run["y1"][1:21] / 2, atol=1e-12)


def test_signals_are_matched_by_name():
    names = {"inputs": ["a", "b"], "outputs": ["p", "q"]}
    model = pm.TransferMatrix(PLANT_42.gain, PLANT_42.tau, [[0, 1], [0.5, 0]], **names)
    flipped = pm.TransferMatrix(
        *(np.flip(part) for part in (model.gain, model.tau, model.delay)),
        **{kind: value[::-1] for kind, value in names.items()},
    )
    mpc = controller(model, move_weight=1, y_set=[0.3, 0.1])
    runs = [pm.simulate(mpc, plant, steps=20, u0=[0.1, 0.2]) for plant in (model, flipped)]
    assert_allclose(runs[0].x, runs[1].x, atol=1e-12)
    assert_allclose(pm.closed_loop_steady_state(mpc, flipped).y, [0.3, 0.1])


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"dt": 0}, ValueError, "dt must be"),
        ({"horizon": 2.5}, TypeError, "whole number"),
        ({"moves": 21}, ValueError, "cannot exceed the horizon"),
        ({"output_weight": -1}, ValueError, "output_weight for level"),
        ({"move_weight": [1, 2]}, ValueError, "needs 1 value"),
        ({"u_min": 1, "u_max": 0}, ValueError, "valve are crossed"),
        ({"y_max": {"levle": 1}}, ValueError, "Did you mean 'level'"),
        ({"du_max": 0}, ValueError, "du_max must be above zero"),
        ({"soft": -1}, ValueError, "soft for level"),
        ({"y_set": np.nan}, ValueError, "y_set must be finite"),
        ({"horizon": 1, "moves": 1, "move_weight": 0}, ValueError, "not decide the moves of valve"),
    ],
)
def test_bad_options_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        tank_mpc(**options)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: pm.LinearMPC([[1.0]], dt=1, horizon=3), TypeError, "must be a TransferMatrix"),
        (lambda: pm.LinearMPC((1, 1, 1), dt=1, horizon=3), ValueError, "unstable"),
        (lambda: tank_mpc().make_step([np.nan]), ValueError, "level is nan"),
        (lambda: tank_mpc().make_step([1, 2]), ValueError, "needs 1 value"),
        (lambda: pm.simulate(tank_mpc(), PLANT_42, steps=1), ValueError, "not the plant's"),
        (lambda: pm.simulate(tank_mpc(), TANK, steps=1, x0=1), ValueError, "starts at rest"),
        (lambda: pm.simulate(tank_mpc(), TANK, steps=1, dt=2), ValueError, "times differ"),
        (lambda: pm.simulate(abs, TANK, steps=1), ValueError, "give dt"),
        (lambda: pm.simulate(tank_mpc(), pm.plants.drone(), steps=1), TypeError, "linear model"),
        (lambda: pm.simulate(abs, TANK, dt=1, steps=1, disturbances={"v": 1}), ValueError, "'v'"),
        (lambda: pm.simulate(lambda y: 1, (9, 1, 1), dt=1, steps=99), pm.SolveError, "bound"),
    ],
)
def test_bad_calls_are_refused(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_soft_limit_with_next_to_no_price_does_not_make_the_solver_cycle():
    rng = np.random.default_rng(0)
    for _ in range(20):
        shape = (2, 2)
        gain, tau = 1e-4 * rng.normal(size=shape), rng.uniform(1, 5, shape)
        plant = pm.TransferMatrix(gain, tau, rng.uniform(0, 2, shape))
        limits = {"u_min": -1, "u_max": 1, "du_max": 0.02, "y_min": -2e-5, "y_max": 2e-5}
        weights = {"input_weight": 1, "move_weight": 1, "soft": 10}
        mpc = pm.LinearMPC(plant, dt=1, horizon=15, moves=3, u_target=0.7, **limits, **weights)
        assert pm.simulate(mpc, plant, steps=60).u[-1] == pytest.approx(0.7, abs=1e-3)
