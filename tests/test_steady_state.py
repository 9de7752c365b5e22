"""Closed-loop steady states, against the published tables and against long simulation."""

import pickle

import numpy as np
import pytest
from nikandrov import MODEL_43, PLANT_32, PLANT_41, PLANT_42, controller, table
from numpy.testing import assert_allclose
from scipy import optimize

import procmpc as pm

both_methods = pytest.mark.parametrize("method", ["root", "kkt"])
SIGNALS = ["y1", "y2", "u1", "u2"]
PRINTED = {"atol": 5.1e-6, "rtol": 0}  # Half of the last of five decimals.


def rows(number):
    return [row for _, row in table(number).iterrows()]


def aim(row):
    return [row["y1_set"], row["y2_set"]]


def published(row, suffix=""):
    return row[[name + suffix for name in SIGNALS]].to_numpy(float)


@both_methods
@pytest.mark.parametrize("number", ["4.1", "4.2", "4.3", "4.4", "4.5", "4.6", "4.8", "4.9"])
def test_the_tables_of_chapter_4(number, method):
    plant = PLANT_41 if number == "4.1" else PLANT_42
    model, s = (MODEL_43, 2) if number in ("4.8", "4.9") else (plant, 0)
    for row in rows(number):
        tuning = {"horizon": int(row.get("horizon", 50)), "dt": row.get("dt", 0.3)}
        mpc = controller(model, move_weight=row.get("s", s) ** 2, **tuning)
        rest = pm.closed_loop_steady_state(mpc, plant, y_set=aim(row), method=method)
        suffix = f"_{method}" if f"y1_{method}" in row else ""
        assert_allclose([*rest.y, *rest.u], published(row, suffix), **PRINTED)
        if "move1_u1" in row:
            assert_allclose(rest.moves.ravel(), row.filter(like="move"), **PRINTED)


def test_simulation_reaches_table_48():
    for row in rows("4.8"):
        mpc = controller(MODEL_43, move_weight=4, y_set=aim(row))
        run = pm.simulate(mpc, PLANT_42, steps=600)
        assert_allclose([*run.x[-1], *run.u[-1]], published(row), **PRINTED)


@pytest.mark.parametrize("number", ["4.1", "4.2"])
def test_the_static_columns_are_bounded_least_squares(number):
    for row in rows(number):
        u = optimize.lsq_linear(PLANT_41.gain, aim(row), (-0.5, 1), method="bvls").x
        assert_allclose([*PLANT_41.gain @ u, *u], published(row, "_static"), **PRINTED)


def test_table_46_merges_rest_into_the_qp_and_so_misses_the_steady_state():
    # The unknowns are the resting input and the input after the second move.
    late = PLANT_42.step_response(0.3, 49)
    outputs = np.hstack([np.vstack(PLANT_42.gain - late), np.vstack(late)])
    for row in rows("4.6"):
        u = optimize.lsq_linear(outputs, np.tile(aim(row), 50), (-0.5, 1), method="bvls").x[:2]
        assert_allclose([*PLANT_42.gain @ u, *u], published(row, "_merged"), **PRINTED)
        assert abs(u[0] - row["u1"]) > 0.1


@both_methods
def test_a_rate_limit_on_a_later_move_shifts_the_steady_state(method):
    mpc = controller(PLANT_42, du_max=0.1, y_set=0.8)
    rest = pm.closed_loop_steady_state(mpc, PLANT_42, method=method)
    assert_allclose(rest.u, pm.simulate(mpc, PLANT_42, steps=600).u[-1], atol=1e-7)
    assert rest.moves[1, 0] == pytest.approx(-0.1)
    assert table("4.2")["u1"][1] - rest.u[0] > 0.05


def test_every_start_of_table_47_succeeds_under_its_tightest_rate_limit():
    mpc = controller(MODEL_43, move_weight=4, du_max=0.2, y_set=0.8)
    for guess in np.ndindex(7, 7):
        rest = pm.closed_loop_steady_state(mpc, PLANT_42, guess=np.array(guess) / 4 - 0.5)
        assert_allclose(rest.u, [0.12328, 1], **PRINTED)


def random_loop(seed):
    rng = np.random.default_rng(seed)
    shape = p, m = rng.integers(1, 5, 2)
    plant = pm.TransferMatrix(
        rng.normal(size=shape), rng.uniform(1, 5, shape), rng.uniform(0, 2, shape)
    )
    limits = [{}, {"y_min": -0.8, "y_max": 0.8, "soft": 10}, {"y_min": -0.8, "y_max": 0.8}]
    mpc = pm.LinearMPC(
        plant.with_gain(plant.gain * rng.uniform(0.7, 1.3, shape)),
        dt=1,
        horizon=15,
        moves=int(rng.integers(1, 4)),
        move_weight=rng.choice([0.05, 1]),
        input_weight=rng.choice([0, 0.2], m),
        u_min=-1,
        u_max=1,
        du_max=rng.choice([0.02, 0.1, 5]),
        y_set=rng.normal(size=p),
        u_target=rng.normal(size=m) / 2,
        **limits[seed % 3],
    )
    return mpc, plant, dict(zip(plant.outputs, rng.normal(size=p) / 5, strict=True))


def test_on_random_loops_the_answer_is_that_of_a_long_simulation_or_there_is_none():
    answered = {"root": 0, "kkt": 0}
    for seed in range(45):
        mpc, plant, upset = random_loop(seed)
        found = []
        for method in answered:
            try:
                rest = pm.closed_loop_steady_state(mpc, plant, disturbance=upset, method=method)
            except pm.SolveError:
                continue
            found.append(rest)
            answered[method] += 1
        if found:
            run = pm.simulate(mpc, plant, steps=600, disturbances=upset, on_failure="hold")
            for rest in found:
                assert_allclose([*rest.y, *rest.u], [*run.x[-1], *run.u[-1]], atol=1e-3)
    assert min(answered.values()) >= 30


@pytest.mark.parametrize("size", [2, 16])  # The larger is too big for a dense eigenvalue solver.
def test_the_pole_radius_is_the_rate_at_which_a_run_converges(size):
    rng = np.random.default_rng(0)
    gain = np.eye(size) + rng.normal(size=(size, size)) / size / 2
    gain[0] *= 0.7  # so that the slowest mode stands apart from the others
    plant = pm.TransferMatrix(gain, 1, 0.5)
    mpc = pm.LinearMPC(plant.with_gain(2 * gain), dt=1, horizon=6, moves=1, move_weight=99)
    mpc.y_set = rng.normal(size=size)  # to stir every mode
    rest = pm.closed_loop_steady_state(mpc, plant, guess=0)
    error = np.linalg.norm(pm.simulate(mpc, plant, steps=200).u - rest.u, axis=1)
    rate = np.exp(np.polyfit(np.arange(160), np.log(error[40:]), 1)[0])
    assert rate == pytest.approx(rest.pole_radius, abs=3e-3)


@both_methods
def test_a_large_loop_agrees_with_simulation(method):
    rng, shape = np.random.default_rng(1), (24, 12)
    plant = pm.TransferMatrix(rng.normal(size=shape), rng.uniform(1, 4, shape), 0.5)
    model = plant.with_gain(plant.gain * rng.uniform(0.9, 1.1, shape))
    limits = {"u_min": -0.1, "u_max": 0.1, "y_min": -2, "y_max": 2}
    mpc = pm.LinearMPC(model, dt=1, horizon=50, moves=5, move_weight=10, **limits)
    mpc.y_set = rng.normal(size=24)
    rest = pm.closed_loop_steady_state(mpc, plant, method=method)
    assert_allclose(rest.u, pm.simulate(mpc, plant, steps=200).u[-1], atol=1e-6)


@both_methods
def test_a_loop_rests_on_a_hard_output_limit(method):
    tank = pm.TransferMatrix(2, 3)
    mpc = controller(tank.with_gain(2.4), move_weight=1, y_set=1.5)
    assert pm.closed_loop_steady_state(mpc, tank, method=method).y == pytest.approx(1)
    with pytest.raises(pm.SolveError, match="hard limits of y1"):
        pm.closed_loop_steady_state(mpc, tank, disturbance=3, method=method)


@both_methods
def test_an_unstable_steady_state_is_not_returned(method):
    plant = pm.TransferMatrix(3, 3, 1)
    mpc = controller(plant.with_gain(1), move_weight=0.01, y_min=None, y_max=None, y_set=0.5)
    assert pm.classify(pm.simulate(mpc, plant, steps=300)) == "unstable"
    with pytest.raises(pm.SolveError, match="unstable there"):
        pm.closed_loop_steady_state(mpc, plant, method=method)


@both_methods
def test_a_spare_input_without_a_target_ends_where_the_path_leaves_it(method):
    mpc = controller(PLANT_32, move_weight=1, y_set=0.2)
    ends = [pm.simulate(mpc, PLANT_32, steps=200, u0=u0).u[-1] for u0 in ([0, 0], [0.5, 0])]
    assert np.abs(ends[0] - ends[1]).max() > 0.1
    with pytest.raises(pm.SolveError, match="input_weight"):
        pm.closed_loop_steady_state(mpc, PLANT_32, method=method)


def test_a_gain_of_the_wrong_sign_latches_at_either_limit():
    plant = pm.TransferMatrix(0.5, 3)
    mpc = controller(plant.with_gain(-0.5), move_weight=4, y_set=0.1)
    with pytest.raises(pm.SolveError, match="not unique"):
        pm.closed_loop_steady_state(mpc.replace(u_max=0.9, u_min=0), plant)
    for end in (-0.5, 1):
        assert pm.closed_loop_steady_state(mpc, plant, guess=end).u == pytest.approx(end)
        assert pm.simulate(mpc, plant, steps=200, u0=0.7 * end).u[-1] == pytest.approx(end)


def test_a_loop_can_stick_anywhere_on_a_stretch_of_an_output_limit():
    plant = pm.TransferMatrix([[1, 1], [1, -1]], [[1, 6], [3, 3]])
    mpc = pm.LinearMPC(plant, dt=1, horizon=15, moves=1, y_max={"y1": 1}, y_set=[3, 0])
    for u0 in ([0.5, 0.5], [0.55, 0.45]):
        assert_allclose(pm.simulate(mpc, plant, steps=20, u0=u0).u[-1], u0, atol=1e-8)
    with pytest.raises(pm.SolveError, match="stretch of an output limit"):
        pm.closed_loop_steady_state(mpc, plant, guess=[0.5, 0.5])


def in_units(u, y, cost=1.0):
    """Return one loop with its inputs, outputs and cost multiplied by some factors."""
    u, y = np.broadcast_to(u, 2), np.broadcast_to(y, 2)
    plant, model = (each.with_gain(each.gain * y[:, None] / u) for each in (PLANT_42, MODEL_43))
    limits = {"u_min": -0.5 * u, "u_max": u, "y_min": -y, "y_max": [1, 0.3] * y}
    weights = {"output_weight": cost / y**2, "move_weight": 4 * cost / u**2}
    mpc = controller(model, du_max=0.1 * u, y_set=[0.8, 0.3] * y, **limits, **weights)
    return mpc, plant, pm.TargetLP(model, y_cost=[-1, -2] / y, u_cost=[1, 0] / u, **limits)


@pytest.mark.parametrize(
    ("u", "y", "cost"),
    [(1e4, 1, 1), (1e-5, 1, 1), (1, 1e-4, 1), (1, 1e5, 1e10), ([1e4, 1e-3], [1e-4, 1e3], 1)],
)
def test_engineering_units_change_nothing(u, y, cost):
    (mpc, plant, lp), (plain, plain_plant, plain_lp) = in_units(u, y, cost), in_units(1, 1)
    run = pm.simulate(plain, plain_plant, steps=600)
    assert_allclose(pm.simulate(mpc, plant, steps=60).u / u, run.u[:60], atol=1e-8)
    for method in ("root", "kkt"):
        rest = pm.closed_loop_steady_state(mpc, plant, method=method)
        assert_allclose(rest.u / u, run.u[-1], atol=1e-6)
    point = pm.Cascade(lp, mpc).fixed_point(plant)
    expected = pm.Cascade(plain_lp, plain).fixed_point(plain_plant)
    assert_allclose(point.u / u, expected.u, atol=1e-7)
    assert_allclose(point.eigenvalues, expected.eigenvalues, atol=1e-6)


def test_small_signals_rest_on_their_limit_and_show_in_the_repr():
    tank = pm.TransferMatrix(1e-4, 3)
    mpc = controller(tank, move_weight=1e-8, y_max=2e-5, y_set=3e-5)
    assert repr(pm.closed_loop_steady_state(mpc, tank)) == "SteadyState(u=[0.2], y=[2e-05])"
    tank = pm.TransferMatrix(1e6, 3)
    assert "u=[5e-07]" in repr(pm.closed_loop_steady_state(controller(tank), tank, y_set=0.5))


@both_methods
def test_a_huge_limit_is_no_limit(method):
    mpc = controller(PLANT_42, move_weight=4, u_min=-1e20, u_max=1e20, y_set=0.3)
    assert_allclose(pm.closed_loop_steady_state(mpc, PLANT_42, method=method).y, 0.3)


def test_a_loop_that_settles_on_an_output_limit_is_not_called_unstable():
    plant = pm.TransferMatrix(2, 2, 0.7)
    mpc = pm.LinearMPC(
        plant.with_gain(2.5), dt=1, horizon=15, moves=2, move_weight=1, y_max=1, y_set=1.5
    )
    rest = pm.closed_loop_steady_state(mpc, plant)
    assert_allclose(rest.u, pm.simulate(mpc, plant, steps=300, u0=0.499).u[-1], atol=1e-8)
    assert rest.y == pytest.approx(1)


def test_a_stretch_of_a_broken_soft_limit_is_not_called_a_failed_search():
    rng = np.random.default_rng(0)
    for _ in range(40):  # The slope there is pure rounding, which differs from loop to loop.
        plant = pm.TransferMatrix(2, rng.uniform(1, 10), rng.uniform(0, 3))
        limits = {"u_min": -2, "u_max": 2, "y_max": 1, "soft": 1}
        mpc = pm.LinearMPC(plant, dt=1, horizon=20, moves=2, move_weight=1, **limits)
        with pytest.raises(pm.SolveError, match="not unique"):
            pm.closed_loop_steady_state(mpc, plant, y_set=1.5)


def test_a_root_at_the_end_of_a_stretch_is_not_unique():
    plant = pm.TransferMatrix([-1.888, -0.044], [1.306, 2.662], [1.979, 0.334])
    mpc = pm.LinearMPC(
        plant.with_gain([-2.246, -0.037]),
        dt=1,
        horizon=15,
        moves=2,
        move_weight=0.05,
        input_weight=[0.2, 0],
        u_min=-1,
        u_max=1,
        y_min=-0.8,
        y_set=-1.662,
        u_target=0.39,
    )
    for u2 in (1, 0.9):
        u0 = [(0.8 - 0.044 * u2) / 1.888, u2]
        assert_allclose(pm.simulate(mpc, plant, steps=20, u0=u0).u[-1], u0, atol=1e-8)
    with pytest.raises(pm.SolveError, match="stretch of an output limit"):
        pm.closed_loop_steady_state(mpc, plant)


def test_a_dead_time_beyond_the_horizon_is_named():
    plant = pm.TransferMatrix(1, 1, 20)
    with pytest.raises(pm.SolveError, match="Lengthen the horizon"):
        pm.closed_loop_steady_state(controller(plant, move_weight=1), plant)


def test_the_result_is_a_frozen_table_and_the_controller_is_untouched():
    mpc = controller(MODEL_43, move_weight=4)
    rest = pm.closed_loop_steady_state(mpc, PLANT_42, y_set={"y1": 0.2}, disturbance={"y2": 0.1})
    assert_allclose(rest.bias, (PLANT_42.gain - MODEL_43.gain) @ rest.u + [0, 0.1])
    assert pickle.loads(pickle.dumps(rest)).to_pandas()["target"].tolist() == [0.2, 0, 0, 0]
    assert "y=[0.2, 0]" in rest._repr_html_()
    assert (mpc.status, mpc.y_set.any(), rest.u.flags.writeable) == ("not started", False, False)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"method": "newton"}, ValueError, "'root' or 'kkt'"),
        ({"y_set": [1, 2, 3]}, ValueError, "y_set needs 2 values"),
        ({"disturbance": np.inf}, ValueError, "must be finite"),
        ({"plant": PLANT_32}, ValueError, "not the plant's"),
        ({"plant": (np.zeros((2, 2)), np.eye(2), np.eye(2))}, ValueError, "integrates"),
        ({"mpc": PLANT_42}, TypeError, "must be a LinearMPC"),
    ],
)
def test_bad_arguments_are_refused(options, error, words):
    with pytest.raises(error, match=words):
        pm.closed_loop_steady_state(**{"mpc": controller(PLANT_42), "plant": PLANT_42, **options})
