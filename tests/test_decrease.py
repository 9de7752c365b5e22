import pickle

import control
import numpy as np
import pytest
from cases import drone_mpc, linear
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import procmpc as pm
from procmpc.control.decrease import value_decrease

A, B = np.array([[1.1, 0.4], [0, 0.9]]), np.array([[0.0], [1.0]])
P = control.dlqr(A, B, np.eye(2), 1)[1]


def lqr_run(x0=(1, -2), **options):
    model = linear(A, B)
    x = model.x["x"]
    nmpc = pm.NMPC(
        model,
        dt=1,
        horizon=3,
        setpoints={"x": 0, "u": 0},
        terminal_weights=0,
        terminal_cost=x.T @ P @ x,
    )
    return pm.simulate(nmpc, model, x0=x0, **{"steps": 12, "keep_plans": True} | options)


def test_the_value_of_an_lqr_falls_by_exactly_the_stage_cost():
    run = lqr_run()
    check = pickle.loads(pickle.dumps(value_decrease(run)))
    assert_allclose(check.value, [x @ P @ x for x in run.x[:-1]], atol=1e-8)
    assert_allclose(check.decrease, run.stage_cost[:-1], atol=1e-8)
    assert check
    assert check.alpha == pytest.approx(1, abs=1e-3)
    assert "never rises in 11 steps" in repr(check)
    assert list(check.to_pandas()) == ["value", "decrease", "stage_cost"]


def test_a_run_at_its_set_point_does_not_rise():
    check = value_decrease(lqr_run(x0=(0, 0)))
    assert check
    assert np.isnan(check.alpha)


def test_another_function_of_the_plan_can_be_checked():
    run = lqr_run(x0=(1, 0))
    check = value_decrease(run, value=lambda plan: plan.x[0] @ plan.x[0])
    assert_allclose(check.rises, np.diff((run.x[:-1] ** 2).sum(axis=1)) > 1e-6)
    assert not check
    assert check.alpha < 0


def test_a_gust_raises_the_value_in_its_own_step():
    gust = {"gust": {12: 0.3, 13: 0}}
    run = pm.simulate(
        drone_mpc(12), pm.plants.drone(), steps=20, keep_plans=True, disturbances=gust
    )
    check = value_decrease(run)
    assert check.t[:-1][check.rises].tolist() == [12]
    assert "rises in 1 of 19 steps, first after t = 12" in repr(check)
    crosses = check.plot(axes=Figure().subplots(), label="gust").lines[1]
    assert crosses.get_xdata().tolist() == [13]


def test_a_held_step_is_no_decrease():
    run = pm.simulate(drone_mpc(4), pm.plants.drone(), steps=5, keep_plans=True, on_failure="hold")
    check = value_decrease(run)
    assert np.isnan(check.value).tolist() == run.held.tolist()
    assert not check
    assert np.isnan(check.alpha)


def test_bad_arguments():
    with pytest.raises(ValueError, match="keep_plans=True"):
        value_decrease(lqr_run(keep_plans=False))
    with pytest.raises(ValueError, match="at least 2 steps"):
        value_decrease(lqr_run(steps=1))
    with pytest.raises(TypeError, match="what simulate returns"):
        value_decrease([3, 2, 1])
    with pytest.raises(TypeError, match="function of a plan"):
        value_decrease(lqr_run(), value=[3, 2, 1])
