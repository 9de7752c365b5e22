import numpy as np
import pytest
from numpy.testing import assert_allclose
from stability_cases import HOT, UNSTABLE, drone_mpc, reactor_mpc, transition

import procmpc as pm

DRONE = pm.plants.drone()
WRAPPERS = {
    "ideal": lambda nmpc: nmpc,
    "advanced step": pm.AdvancedStepMPC,
    "worker": lambda nmpc: pm.AdvancedStepMPC(nmpc, background=True),
}


def adaptive(**options):
    return drone_mpc(16, "quasi-infinite", **{"adaptive_horizon": [2, 4, 8]} | options)


def fly(controller, steps=24, **options):
    run = pm.simulate(controller, DRONE, steps=steps, keep_plans=True, **options)
    return run, [len(plan.u) for plan in run.plans]


def test_on_the_reactor_the_problem_shrinks_and_the_run_costs_the_same():
    nmpc = reactor_mpc(20, "quasi-infinite", adaptive_horizon=True)
    longest = nmpc._next.solver.derivatives.n
    run = transition(nmpc)
    assert run.cost == pytest.approx(transition(reactor_mpc(60)).cost, rel=1e-3)
    assert pm.value_decrease(run)
    assert (len(run.plans[0].u), len(run.plans[-1].u), nmpc.horizon) == (20, 2, 2)
    assert nmpc._next.solver.derivatives.n < longest / 7
    assert_allclose(transition(nmpc).u, run.u)
    assert_allclose(transition(pm.AdvancedStepMPC(nmpc)).x, run.x, atol=2e-4)
    nmpc.make_step(HOT[0])
    assert len(nmpc.plan.u) == 20
    assert_allclose(nmpc.terminal.x, UNSTABLE[0])


@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_with_an_exact_terminal_cost_it_is_the_infinite_horizon_through_an_upset(wrapper):
    gust = {"gust": {14: 1.3, 15: 0}}
    controller = WRAPPERS[wrapper](adaptive(terminal_options={"margin": 0}))
    run, horizons = fly(controller, 32, disturbances=gust)
    assert_allclose(run.u, fly(drone_mpc(50), 32, disturbances=gust)[0].u, atol=1e-5)
    assert (horizons[0], horizons[14], horizons[15], horizons[-1]) == (16, 2, 16, 2)
    assert run.status[15] == ("solved" if wrapper == "ideal" else "re-solved")


def test_prepare_and_update_lengthen_the_horizon_too():
    fast, far = pm.AdvancedStepMPC(adaptive()), [3, 0]
    expected = adaptive().make_step(far)
    for predicted in (far, [-4, 0]):
        fly(fast, 3, x0=[-4, 0])
        fast.prepare(predicted)
        assert_allclose(fast.update(far), expected, atol=1e-6)
        assert len(fast.plan.u) == 16
    assert "too short" in repr(fast.report)
    fly(fast, 3, x0=[-4, 0])
    fast.update([-4, 0], setpoints={"height": 3})
    assert fast.plan["height"][-1] == pytest.approx(3, abs=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_cutting_the_horizon_never_raises_the_value(seed):
    rng = np.random.default_rng(seed)
    options = {"weights": {"thrust": 10 ** rng.uniform(1, 4)}, "move_weights": seed}
    nmpc = adaptive(terminal_options={"margin": 0.9}, **options)
    run, horizons = fly(nmpc, 40, x0=rng.uniform([-4, -0.2], [0, 0.2]))
    assert pm.value_decrease(run)
    assert horizons[-1] < 16


@pytest.mark.parametrize("preview", [False, True])
def test_it_follows_set_points_and_does_not_cut_a_preview_short(preview):
    nmpc = adaptive(preview=preview, terminal_options={"margin": 0})
    long = drone_mpc(16, "quasi-infinite", preview=preview, terminal_options={"margin": 0})
    for controller in (nmpc, long):
        controller.change(setpoints={"height": {0: -4, 22: 1}})
    run, horizons = fly(nmpc, 40, x0=[-4, 0])
    assert_allclose(run.u, fly(long, 40, x0=[-4, 0])[0].u, atol=1e-5)
    assert (horizons[5], horizons[6], horizons[-1]) == (2, 16 if preview else 2, 2)


def test_it_composes_with_blocks_rates_and_a_failure():
    nmpc = adaptive(blocks=[1, 1, 1, 2, 2, 3], control_horizon=12, rate_limits=0.4, move_weights=1)
    run, horizons = fly(nmpc, x0=[0, 0])
    assert_allclose(run.x[-1], [-4, 0], atol=0.01)
    assert horizons[-1] == 2
    with pytest.raises(pm.SolveError):
        nmpc.make_step([-4, -4])
    assert nmpc.time == 24
    nmpc.hold()
    assert nmpc.make_step([-4, 0]) == pytest.approx(0, abs=1e-3)


def test_bad_arguments():
    with pytest.raises(ValueError, match="needs terminal='quasi-infinite'"):
        drone_mpc(8, "cost", adaptive_horizon=True)
    for horizons in ([], [16], [4, 20]):
        with pytest.raises(ValueError, match="shorter than 16"):
            adaptive(adaptive_horizon=horizons)
    with pytest.raises(TypeError, match="True or a list"):
        adaptive(adaptive_horizon=4)
    with pytest.raises(ValueError, match="scenarios"):
        adaptive(scenarios=[{"gust": 0}, {"gust": 0.1}])
    with pytest.raises(ValueError, match="uncertainty"):
        adaptive(uncertainty={"gust": (-0.1, 0.1)})
    with pytest.raises(AttributeError, match="no one do-mpc controller"):
        _ = adaptive().mpc
    with pytest.raises(ValueError, match="adaptive horizon"):
        pm.OffsetFree(adaptive())
