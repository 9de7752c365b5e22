"""Scenario trees, terminal constraints and multistart, against do-mpc and closed forms."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import procmpc as pm
from procmpc import do_mpc


def uncertain(kind="discrete", symbols="SX"):
    """x⁺ = x + gain·u + push, or dx/dt = gain·u + push."""
    model = do_mpc.model.Model(kind, symbols)
    x, u = model.set_variable("_x", "x"), model.set_variable("_u", "u")
    gain, push = (model.set_variable("_p", name) for name in ("gain", "push"))
    model.set_variable("_tvp", "weather")
    model.set_expression("twice", 2 * x)
    model.set_rhs("x", x * (kind == "discrete") + gain * u + push)
    model.setup()
    return pm.Plant(model, x0=1, u0=0, parameters={"gain": 1, "push": 0, "weather": 0})


GAINS = [{"gain": 1.0}, {"gain": 0.5}, {"gain": 2.0}]


@pytest.mark.parametrize("kind", ["discrete", "continuous"])
@pytest.mark.parametrize("robust", [0, 1, 2])
def test_a_tree_equals_do_mpcs(kind, robust):
    plant = uncertain(kind)
    x, u = plant.model.x["x"], plant.model.u["u"]
    ours = pm.NMPC(
        plant,
        dt=1,
        horizon=4,
        stage_cost=x**2 + 0.3 * u**2,
        terminal_cost=2 * x**2,
        move_weights=0.2,
        bounds={"u": (-0.6, 0.6)},
        scenarios=GAINS,
        robust_horizon=robust,
    )
    mpc = do_mpc.controller.MPC(plant.model)
    mpc.set_param(n_horizon=4, t_step=1, n_robust=max(robust, 1), open_loop=not robust)
    mpc.settings.supress_ipopt_output()
    mpc.set_objective(lterm=x**2 + 0.3 * u**2, mterm=2 * x**2)
    mpc.set_rterm(u=0.2)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -0.6, 0.6
    mpc.set_uncertainty_values(gain=np.array([1, 0.5, 2]), push=np.zeros(1))
    template = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda _: template)
    mpc.setup()
    mpc.set_initial_guess()
    for state in (1.0, 0.3, -2.0):
        assert_allclose(ours.make_step([state]), mpc.make_step(np.array([[state]])), atol=1e-6)
    branches = ours.plan.branches
    assert len(branches) == 3 ** max(robust, 1)
    shared = np.ptp([branch.u[:, 0] for branch in branches], axis=0) == 0
    assert shared[0]
    assert shared.all() == (robust == 0)


@pytest.mark.parametrize("symbols", ["SX", "MX"])
def test_probabilities_weight_the_cost(symbols):
    plant, shares, gains = uncertain(symbols=symbols), np.array([6, 3, 1]), np.array([1, 0.5, 2])
    nmpc = pm.NMPC(
        plant, dt=1, horizon=1, setpoints={"x": 0}, scenarios=GAINS, probabilities=shares
    )
    assert_allclose(nmpc.make_step([1]), -(shares @ gains) / (shares @ gains**2))
    assert_allclose([b["x"][1] for b in nmpc.plan.branches], 1 + gains * nmpc.plan.u[0])


@pytest.mark.parametrize("kind", ["discrete", "continuous"])
@pytest.mark.parametrize("limit", [{"x": (0, None)}, {"twice": (0, None)}])
def test_limits_hold_in_every_scenario_also_under_advanced_step(kind, limit):
    options = {"dt": 1, "horizon": 3, "setpoints": {"x": -1}, "bounds": limit, "move_weights": 0.01}
    nmpc = pm.NMPC(uncertain(kind), scenarios=GAINS, robust_horizon=2, **options)
    fast = pm.AdvancedStepMPC(nmpc)
    fast.prepare([1.2])
    assert_allclose([fast.update([1]), nmpc.make_step([1])], -0.5, atol=1e-7)
    nmpc.change(scenarios=[{}, {"gain": 4}, {"push": -0.1}])
    assert_allclose(nmpc.make_step([1]), -0.25, atol=1e-7)


def test_a_soft_limit_is_priced_by_the_probability_of_breaking_it():
    plant = uncertain()
    nmpc = pm.NMPC(
        plant,
        dt=1,
        horizon=1,
        stage_cost=plant.model.u["u"] ** 2,
        bounds={"x": (None, 0)},
        soft={"x": 4},
        scenarios=[{"push": -9}, {"push": 9}],
        probabilities=[3, 1],
    )
    assert_allclose(nmpc.make_step([0]), -0.5, atol=1e-7)  # 2u + 4/4 = 0


def test_a_terminal_constraint_holds_at_the_end_only():
    plant = uncertain("continuous")
    x, u = plant.model.x["x"], plant.model.u["u"]
    options = {"dt": 1, "horizon": 4, "stage_cost": u**2, "terminal_constraints": {"done": x >= 3}}
    assert_allclose(pm.NMPC(plant, **options).make_step([1]), 0.5, atol=1e-7)
    assert_allclose(pm.NMPC(plant, soft={"done": 0.2}, **options).make_step([1]), 0.1, atol=1e-7)
    with pytest.raises(pm.SolveError, match="done at step 4"):
        pm.NMPC(plant, bounds={"u": (0, 0.1)}, **options).make_step([1])


@pytest.mark.parametrize("guesses", [[-1, 1], lambda x: [[-1, 0]]])
def test_guesses_find_the_deeper_minimum(guesses):
    plant = uncertain()
    u = plant.model.u["u"]
    options = {"dt": 1, "horizon": 2, "stage_cost": (u**2 - 1) ** 2 + 0.1 * ca.sin(u), "u0": 1}
    assert pm.NMPC(plant, **options).make_step([0]) > 0.9
    assert pm.NMPC(plant, guesses=guesses, **options).make_step([0]) < -0.9


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenarios": {"gain": [1, 2]}}, "list of dicts"),
        ({"scenarios": [{"gian": 1}]}, "Did you mean 'gain'"),
        ({"scenarios": [{"weather": 1}]}, "time-varying"),
        ({"scenarios": GAINS, "probabilities": [1, 2]}, "needs 3 values"),
        ({"scenarios": GAINS, "robust_horizon": 9}, "longer than the horizon"),
        ({"scenarios": GAINS, "robust_horizon": 8}, "6,561 leaves"),
        ({"scenarios": GAINS, "robust_horizon": -1}, "at least 0"),
        ({"probabilities": [1, 2]}, "one scenario for each"),
        ({"guesses": [[1, 2, 3]]}, "one for each of the 8 steps"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pm.NMPC(uncertain(), dt=1, horizon=8, setpoints={"x": 0}, **options)


def test_a_held_step_keeps_both_an_average_and_the_selected_scenarios():
    options = {"dt": 1, "horizon": 3, "setpoints": {"x": -1}, "bounds": {"x": (0, None)}}
    options |= {"averages": {"u": 0}, "window": 3, "uncertainty": {"gain": (0.5, 2)}}
    nmpc = pm.NMPC(uncertain(), move_weights=0.1, **options)
    inputs = [nmpc.make_step([1]), nmpc.hold(), nmpc.make_step([1])]
    assert_allclose(sum(inputs), 0, atol=1e-7)
