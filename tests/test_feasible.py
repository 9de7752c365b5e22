import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from stability_cases import UNSTABLE, drone_mpc, reactor_mpc

import procmpc as pm

GRID = {"velocity": np.linspace(-2.55, 1.45, 7), "height": np.linspace(-4.93, 4.07, 7)}


def can_land(height, velocity, steps):
    """Whether an LP finds thrusts that stop the drone at -4 m within the hall."""
    k = np.arange(1, steps + 1)
    lift = np.maximum(k[:, None] - k, 0)
    coast = height + k * velocity
    room = np.append(5 - coast, 5 + coast)
    end = {"A_eq": [lift[-1], np.ones(steps)], "b_eq": [-4 - coast[-1], -velocity]}
    return linprog(0 * k, np.vstack([lift, -lift]), room, bounds=(-0.5, 0.5), **end).success


@pytest.mark.parametrize("horizon", [3, 7])
def test_the_map_of_a_terminal_equality_agrees_with_an_lp_and_no_start_is_lost(horizon):
    found = pm.feasible_starts(drone_mpc(horizon, "equality"), GRID, steps=4)
    expected = [[can_land(h, q, horizon) for h in GRID["height"]] for q in GRID["velocity"]]
    assert found.feasible.tolist() == found.lasting.tolist() == expected
    assert found.feasible.any()
    assert np.isnan(found.cost).tolist() == (~found.feasible).tolist()
    assert not found.undecided.any()


def test_without_terminal_conditions_the_map_shows_where_the_loop_fails_later():
    nmpc = drone_mpc(2)
    found = pickle.loads(pickle.dumps(pm.feasible_starts(nmpc, GRID, steps=10)))
    table = found.to_pandas().query("feasible and not lasting")
    assert len(table) > 2
    for (velocity, height), row in table.iterrows():
        with pytest.raises(pm.SolveError) as caught:
            pm.simulate(nmpc, pm.plants.drone(), steps=10, x0=[height, velocity], keep_plans=True)
        assert caught.value.time == row["solved"]
        assert caught.value.result.plans[0].cost == pytest.approx(row["cost"])
    ax = found.plot(axes=Figure().subplots())
    assert [len(line.get_xdata()) for line in ax.lines][:2] == [found.lasting.sum(), len(table)]
    assert ax.get_xlabel() == "velocity (m/s)"
    assert f"of 49 starts are feasible, {found.lasting.sum()} stay so for 10" in repr(found)


def test_a_slice_of_a_nonlinear_plant_leaves_the_controller_alone():
    nmpc, twin = reactor_mpc(3, "equality"), reactor_mpc(3, "equality")
    for controller in (nmpc, twin):
        controller.make_step(UNSTABLE[0] + 0.01)
    found = pm.feasible_starts(nmpc, {"temperature": [0.4, 0.5387, 0.55]}, x0=UNSTABLE[0])
    assert found.feasible.tolist() == [False, True, True]
    assert found.cost[1] == pytest.approx(0, abs=1e-9)
    assert len(found.plot(axes=Figure().subplots()).lines) == 2
    assert nmpc.time == 1
    assert_allclose(nmpc.make_step(UNSTABLE[0]), twin.make_step(UNSTABLE[0]))


def test_a_batch_that_finishes_has_not_lost_feasibility():
    model = pm.do_mpc.model.Model("continuous")
    level = model.set_variable("_x", "level")
    model.set_rhs("level", model.set_variable("_u", "feed"))
    model.setup()
    nmpc = pm.NMPC(
        model,
        dt=1,
        horizon=4,
        minimum_time=True,
        terminal_constraints={"full": level >= 3},
        bounds={"feed": (0.5, 1), "level": (None, 3.6)},  # Going on would overflow it.
    )
    starts = pm.feasible_starts(nmpc, {"level": [0, 2, 3.5]}, steps=8)
    assert starts.solved.tolist() == [8, 8, 0]


def test_a_solver_that_gives_up_is_not_taken_for_infeasibility():
    nmpc = drone_mpc(5, solver_options={"ipopt.max_iter": 1})
    found = pm.feasible_starts(nmpc, {"height": [0]})
    assert (found.undecided[0], found.feasible[0]) == (True, False)


def test_bad_arguments():
    nmpc = drone_mpc(3)
    with pytest.raises(TypeError, match="must be an NMPC"):
        pm.feasible_starts(pm.AdvancedStepMPC(nmpc), GRID)
    for grid, message in [
        ({}, "at least one"),
        ({"hight": [0]}, "Did you mean 'height'"),
        ({"height": []}, "finite numbers"),
        ({"height": [np.nan]}, "finite numbers"),
    ]:
        with pytest.raises(ValueError, match=message):
            pm.feasible_starts(nmpc, grid)
    bare = pm.NMPC(
        pm.plants.drone().model, dt=1, horizon=2, setpoints={"height": 0}, parameters={"gust": 0}
    )
    with pytest.raises(ValueError, match="x0 gives no value for velocity"):
        pm.feasible_starts(bare, {"height": [0]})
