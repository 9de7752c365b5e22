"""Scenarios selected from sensitivities, against the tree of all corners."""

import itertools

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import procmpc as pm
from procmpc import do_mpc


def pushed(pushes, kind="discrete", symbols="SX"):
    """Two states, each with an input, that a vector of parameters pushes about."""
    model = do_mpc.model.Model("continuous" if kind == "dae" else kind, symbols)
    x, u = model.set_variable("_x", "x", 2), model.set_variable("_u", "u", 2)
    push = ca.DM(pushes) @ model.set_variable("_p", "w", np.shape(pushes)[1])
    if kind == "dae":
        z = model.set_variable("_z", "z", 2)
        model.set_alg("push", z - push)
        push = z
    model.set_rhs("x", (0.5 if kind == "discrete" else -0.5) * x + u + push)
    model.setup()
    return pm.Plant(model, x0=0, u0=0, parameters={"w": 0}, bounds={"x": (None, 1)})


def chosen(plan):
    return {tuple(branch.scenario.values()) for branch in plan.branches}


OPTIONS = {"dt": 1, "horizon": 3, "setpoints": {"x": 10}, "move_weights": 1e-3}


@pytest.mark.parametrize("seed", range(6))
def test_the_first_input_is_that_of_the_tree_of_all_corners(seed):
    kind, symbols = ("discrete", "continuous", "dae")[seed % 3], ("SX", "MX")[seed // 3]
    pushes = np.random.default_rng(seed).normal(size=(2, 3))
    plant, options = pushed(pushes, kind, symbols), OPTIONS | {"robust_horizon": seed % 2}
    corners = [{"w": c} for c in itertools.product((-0.1, 0.2), repeat=3)]
    full = pm.NMPC(plant, scenarios=[{}, *corners], **options)
    selected = pm.NMPC(plant, uncertainty={"w": (-0.1, 0.2)}, **options)
    assert_allclose(selected.make_step([0, 0]), full.make_step([0, 0]), atol=1e-6)
    worst = {tuple(row) for row in np.where(pushes > 0, 0.2, -0.1).tolist()}
    assert worst | {(0, 0, 0)} <= chosen(selected.plan)


@pytest.mark.parametrize(
    ("parameters", "bounds", "leaves"),
    [
        (3, {}, 3),
        (30, {}, 3),
        (30, {"u": (-50, 50)}, 3),
        (30, {"x": (-30, 1)}, 5),
        (1, {"x": (-30, 1)}, 3),
    ],
)
def test_the_tree_grows_with_the_constraints_and_not_the_parameters(parameters, bounds, leaves):
    pushes = np.random.default_rng(1).normal(size=(2, parameters))
    nmpc = pm.NMPC(pushed(pushes), uncertainty={"w": (-0.1, 0.1)}, bounds=bounds, **OPTIONS)
    u = nmpc.make_step([0, 0]).ravel()
    assert len(nmpc.plan.branches) == len(chosen(nmpc.plan)) == leaves
    assert_allclose(u, 1 - 0.1 * np.abs(pushes).sum(axis=1), atol=1e-6)


def turning():
    """x⁺ = u + w·phase, and the phase falls through zero: the worst w changes sides."""
    model = do_mpc.model.Model("discrete")
    model.set_variable("_x", "x")
    phase, w = model.set_variable("_x", "phase"), model.set_variable("_p", "w")
    model.set_rhs("x", model.set_variable("_u", "u") + w * phase + model.set_variable("_p", "lift"))
    model.set_rhs("phase", phase - 1)
    model.setup()
    plant = pm.Plant(model, x0=[0, 2.5], u0=0, parameters={"w": 0, "lift": 0})
    bounds = {"x": (None, 1), "phase": (-99, 99)}  # No parameter reaches the phase.
    options = OPTIONS | {"bounds": bounds, "uncertainty": {"w": (-0.1, 0.1)}}
    return plant, pm.NMPC(plant, **options)


@pytest.mark.parametrize(
    "wrap",
    [
        lambda nmpc: nmpc,
        pm.AdvancedStepMPC,
        lambda nmpc: pm.AdvancedStepMPC(nmpc, background=True, tolerance=1e-3),
    ],
)
def test_the_corner_is_selected_anew_along_a_run(wrap):
    plant, nmpc = turning()
    controller = wrap(nmpc)
    for w in (-0.1, 0.1):
        run = pm.simulate(controller, plant.with_parameters(w=w), steps=6, keep_plans=True)
        assert len(run.plans[0].branches) == 2
        assert [plan.branches[1].scenario["w"] for plan in run.plans] == [0.1] * 3 + [-0.1] * 3
        assert_allclose(run["u"], 1 - 0.1 * np.abs(run["phase"][:-1]), atol=1e-6)
        assert run["x"].max() == pytest.approx(1, abs=1e-6)
        assert set(run.status) <= {"solved", "updated"}


def test_a_re_solve_selects_for_the_measured_state():
    fast = pm.AdvancedStepMPC(turning()[1])
    with pytest.raises(pm.SolveError):
        fast.prepare([0, 200])
    assert fast.update([0, -2.5])[0, 0] == pytest.approx(0.75)
    assert fast.status == "re-solved"
    assert fast.plan.branches[1].scenario["w"] == -0.1


def test_other_parameters_can_still_change_and_a_held_step_keeps_the_choice():
    _, nmpc = turning()
    nmpc.make_step([0, -2])
    nmpc.hold()
    nmpc.change(parameters={"lift": 0.3})
    assert nmpc.make_step([0, -2])[0, 0] == pytest.approx(0.5)
    with pytest.raises(ValueError, match="selects its own"):
        nmpc.change(scenarios=[{}, {}])


def test_a_constraint_that_the_first_step_cannot_feel_is_still_guarded():
    """A gust reaches the drone's height after two steps, so the tree must branch twice."""
    drone = pm.plants.drone()
    options = {"dt": 1, "horizon": 8, "setpoints": {"height": -6}, "move_weights": 1}
    nmpc = pm.NMPC(drone, uncertainty={"gust": (-0.05, 0.05)}, robust_horizon=2, **options)
    run = pm.simulate(nmpc, drone.with_parameters(gust=-0.05), steps=15, x0=[0, 0])
    assert -5 - 1e-6 <= run["height"].min() < -4.9


def test_selection_goes_with_a_part_that_has_equations_of_its_own():
    plant = pushed([[1.0, -1.0], [1.0, 1.0]], "continuous")
    aims = {"setpoints": {"x": 0.95}, "terminal": "infinite", "soft": {"x": 100}}
    nmpc = pm.NMPC(plant, uncertainty={"w": (-0.1, 0.1)}, **(OPTIONS | aims))
    nmpc.make_step([0.9, 0.9])
    assert chosen(nmpc.plan) == {(0, 0), (0.1, -0.1), (0.1, 0.1)}
    assert max(branch.x[1].max() for branch in nmpc.plan.branches) == pytest.approx(1, abs=1e-6)


def test_a_box_that_no_input_can_cover_fails():
    plant = pushed(np.ones((2, 2)))
    nmpc = pm.NMPC(plant, uncertainty={"w": (-2, 2)}, bounds={"u": (-1, 1)}, **OPTIONS)
    with pytest.raises(pm.SolveError, match=r"upper bound on x.*of scenario"):
        nmpc.make_step([0, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"uncertainty": {}}, "range of some parameter"),
        ({"uncertainty": [1, 2]}, "dict by name"),
        ({"uncertainty": {"v": (0, 1)}}, "Unknown name 'v'"),
        ({"uncertainty": {"w": 0.1}}, r"\(lower, upper\)"),
        ({"uncertainty": {"w": (1, 0)}}, "crossed"),
        ({"uncertainty": {"w": (0, None)}}, "finite range"),
        ({"uncertainty": {"w": (0, 1)}, "scenarios": [{}]}, "give no scenarios"),
        ({"uncertainty": {"w": (0, 1)}, "bounds": {"x": (None, None)}}, "none here depends"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pm.NMPC(pushed(np.eye(2)), **OPTIONS, **options)
