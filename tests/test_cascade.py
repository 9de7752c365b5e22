"""The LP-MPC cascade, against the published studies, simulation and finite differences."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from nikandrov import PLANT_32, PLANT_42, case_31, case_32, case_43, controller, shell, table
from numpy.testing import assert_allclose

import procmpc as pm

PLANT_31 = pm.TransferMatrix(0.5, 3)
COLUMN = pm.plants.shell_fractionator()
OPTIMUM = -0.2641  # The published u3.


def lp_samples(run):
    return np.flatnonzero(np.array(run.status) == "retargeted")


def rests(run):
    """The input just before each LP but the first."""
    return run.u[lp_samples(run)[1:] - 1]


@pytest.mark.parametrize(("number", "update"), [("3.1", "setpoint"), ("3.2", "model")])
def test_tables_31_and_32(number, update):
    gains, published = table(number)["model_gain"], table(number)["behaviour"].tolist()
    chart = pm.mismatch_map(
        lambda gain: case_31(gain, bias_update=update), PLANT_31, {"gain": gains}, steps=40
    )
    assert chart.to_pandas()["behaviour"].tolist() == published
    for i in (4, 8):
        run = pm.simulate(case_31(gains[i], bias_update=update), PLANT_31, steps=1500)
        assert pm.classify(run) == published[i]


def test_the_worked_numbers_of_case_31():
    assert_allclose(case_31(0.35).passes(PLANT_31, 2).y_set.ravel(), [0.35, 0.455])
    chatter = case_31(0.55, bias_update="setpoint").passes(PLANT_31, 4)
    assert_allclose(chatter.y_set.ravel(), [0.55, 0.5, 0.55, 0.5])
    assert_allclose(chatter.y, 0.5)


def test_table_410():
    for _, row in table("4.10").iterrows():
        costs = row.filter(like="cost").to_numpy()
        one = case_43(costs[:2], costs[2:]).passes(PLANT_42, 1)
        assert_allclose(np.hstack([one.y_set, one.y, one.u])[0], row.iloc[4:], atol=5.1e-6)


def test_table_411_and_its_fixed_point():
    cascade, published = case_43([-1, -2], [1, 10]), table("4.11").to_numpy()[:, 1:]
    passes = cascade.passes(PLANT_42, 8)
    assert_allclose(
        np.hstack([passes.bias, passes.y_set, passes.y, passes.u]), published, atol=5e-5
    )
    assert_allclose(rests(pm.simulate(cascade, PLANT_42, steps=1200))[:5], passes.u[:5], atol=1e-4)
    point = cascade.fixed_point(PLANT_42)
    assert_allclose([*point.bias, *point.y_set, *point.y, *point.u], published[-1], atol=1e-8)
    assert point.stable


def test_a_more_frequent_lp_reaches_the_same_optimum_sooner():
    arrivals = []
    for every in ("steady", 40, 1):
        run = pm.simulate(case_32(0.2, 0.25, every=every), PLANT_32, steps=1500)
        ends = [*run.setpoints["y1"][[0, -1]], run.bias["y1"][-1]]
        assert_allclose(ends, [0.45, 0.7, 0.25], atol=1e-3)
        arrivals.append(np.argmax(run["y1"] > 0.69))
        if every == 40:
            assert lp_samples(run).tolist() == list(range(0, 1500, 40))
    assert arrivals[0] > arrivals[1] > arrivals[2]


def test_the_shell_cascade_settles_with_the_loose_limit():
    passes = shell(-0.5).passes(COLUMN, 20)
    assert pm.classify(passes) in ("settling", "oscillating")
    best = shell(-0.5).lp.replace(gain=COLUMN).solve()
    assert_allclose(passes.u[-1], best.u, atol=1e-5)


def test_the_shell_two_cycle():
    passes, run = shell().passes(COLUMN, 24), pm.simulate(shell(), COLUMN, steps=2400)
    assert pm.classify(passes) == pm.classify(run) == "unstable"
    assert_allclose(passes.u[-2:], passes.u[-4:-2], atol=1e-8)
    assert passes.u[-2:, 2].min() < OPTIMUM - 0.05 < OPTIMUM + 0.05 < passes.u[-2:, 2].max()
    assert_allclose(rests(run), passes.u[: len(rests(run))], atol=1e-4)
    point = shell().fixed_point(COLUMN)
    assert point.u[2] == pytest.approx(OPTIMUM, abs=5e-5)
    assert point.eigenvalues[0] < -1
    assert (point.stable, point.degenerate) == (False, False)
    assert "not stable" in pickle.loads(pickle.dumps(point))._repr_html_()


def test_both_cures_of_the_shell_cycle_reach_the_published_optimum():
    often = pm.simulate(shell(every=1), COLUMN, steps=400)
    controlled = shell(output_weight=4, input_weight=0)
    assert_allclose([often["u3"][-1], controlled.passes(COLUMN, 6).u[-1, 2]], OPTIMUM, atol=5e-5)
    assert controlled.fixed_point(COLUMN).stable


def test_without_mismatch_in_y7_the_shell_cascade_settles_slowly():
    model = shell().mpc.model
    cascade = shell(model=model.with_gain([*model.gain[:2], COLUMN.gain[2]]))
    passes = cascade.passes(COLUMN, 60)
    assert_allclose(passes.u[-1], cascade.fixed_point(COLUMN).u, atol=1e-5)
    assert abs(passes.u[7, 2] - passes.u[-1, 2]) > 1e-3


@pytest.mark.parametrize(
    ("cascade", "plant"),
    [
        (shell(), COLUMN),
        (shell(output_weight=[4, 4, 1]), COLUMN),
        (case_32(0.3, 0.4, [1, 0], bias_update="setpoint"), PLANT_32),
    ],
)
def test_the_jacobian_of_the_bias_map_matches_finite_differences(cascade, plant):
    point = cascade.fixed_point(plant)
    nudges = 1e-6 * np.eye(len(point.bias))
    after = [
        [cascade.passes(plant, 2, bias=point.bias + way * nudge).bias[1] for nudge in nudges]
        for way in (1, -1)
    ]
    assert_allclose(np.subtract(*after).T / 2e-6, point.jacobian, atol=1e-4)


def test_the_ranking_prefers_controlling_y7_to_controlling_u3():
    ranking = pm.rank_structures(shell(), COLUMN, steps=24, weight=4)
    assert len(ranking) == 20
    assert ranking.index[0] == "y1, y2, y7"
    assert ranking["cost"].iloc[0] == pytest.approx(OPTIMUM, abs=5e-5)
    assert ranking.loc["y1, y2, u3", "behaviour"] == "unstable"
    assert ranking.loc["y1, u1, u2", "cost"] == pytest.approx(OPTIMUM, abs=5e-5)  # Simulated.
    pair = [["y1", "y2", "u3"], ["y1", "y2", "y7"]]
    often = pm.rank_structures(shell(every=1), COLUMN, steps=300, weight=4, candidates=pair)
    assert_allclose(often["cost"], OPTIMUM, atol=5e-5)


def behaviour_map(u_cost, limit, update):
    def build(g1, g2):
        return case_32(g1, g2, u_cost, limit, bias_update=update)

    grid = {"g1": [0.2, 0.4, 0.6], "g2": [0.15, 0.3, 0.45]}
    return pm.mismatch_map(build, PLANT_32, grid, steps=60)


@pytest.mark.parametrize(
    ("u_cost", "limit", "described"),
    [
        ([1, 1], 1, {"settling", "chattering"}),  # Figure 3.4(a)
        ([1, 0], 1, {"settling", "oscillating"}),  # 3.4(b)
        ([1, 1], 0.2, {"settling", "oscillating"}),  # 3.5(a)
        ([1, 0], 0.2, {"settling", "oscillating"}),  # 3.5(b)
        ([0, 1], 0.2, {"settling", "oscillating", "unstable"}),  # 3.6
    ],
)
def test_the_set_point_bias_gives_the_classes_that_the_thesis_describes(u_cost, limit, described):
    chart = behaviour_map(u_cost, limit, "setpoint")
    assert set(chart.behaviour.flat) == described
    assert chart.plot().get_xlabel() == "g1"


# For Figure 3.7 the thesis reports settling throughout, but for decaying oscillation at large g2 in
# the last design. Two corners of our grid, where both gains are 50% wrong, do worse than that.
@pytest.mark.parametrize(
    ("u_cost", "limit", "exceptions"),
    [
        ([1, 1], 1, {}),
        ([1, 1], 0.2, {}),
        ([1, 0], 1, {(0.6, 0.45): "oscillating"}),
        ([1, 0], 0.2, {(0.6, 0.45): "oscillating"}),
        ([0, 1], 0.2, {(0.2, 0.3): "oscillating", (0.2, 0.45): "unstable"}),
    ],
)
def test_the_model_bias_settles_nearly_everywhere(u_cost, limit, exceptions):
    found = behaviour_map(u_cost, limit, "model").to_pandas().stack()
    assert found[found != "settling"].to_dict() == exceptions


@pytest.mark.parametrize(
    ("design", "expected"),
    [((0.6, 0.45, [1, 0]), "oscillating"), ((0.2, 0.45, [0, 1], 0.2), "unstable")],
)
def test_simulation_confirms_the_corners_that_differ_from_the_thesis(design, expected):
    assert pm.classify(pm.simulate(case_32(*design), PLANT_32, steps=4000)) == expected


def test_a_short_run_is_undecided_and_a_failed_one_is_marked():
    assert pm.classify(case_31(0.35).passes(PLANT_31, 5)) == "undecided"
    assert pm.classify(case_31(0.02).passes(PLANT_31, 20)) == "undecided"
    chart = pm.mismatch_map(case_31, PLANT_31, {"gain": [0.5]}, steps=10, disturbance=3)
    assert chart.behaviour.tolist() == ["failed"]


def chapter_5(gain, y_cost, u_cost, soft=None, input_weight=0, move_weight=1, **options):
    plant, limits = pm.TransferMatrix(gain, 3), {"u_min": -0.5, "u_max": 0.5}
    lp = pm.TargetLP(plant, y_cost=y_cost, u_cost=u_cost, y_min=-1, y_max=1, **limits)
    mpc = controller(plant, input_weight=input_weight, move_weight=move_weight, soft=soft, **limits)
    return pm.Cascade(lp, mpc, **options), plant


WIDE = {"input_weight": [1, 0], "move_weight": 25}
CHAPTER_5 = {
    "5.1": (([[0.4, 0.4]], -1, [1, 0]), WIDE, [-1.2], "y1", {"u1": -2.5, "y1": 0}),
    "5.2": (([[0.4]], -1, 0), {}, [0.9], "y1", {"u1": -2.5, "y1": 0}),
    "5.3": (([[5, 2]], -1, [1, 0]), WIDE, [0], "y1", {"u1": -0.2, "y1": 0}),
    "5.4": (([[-1.2, -14.4], [1.3, 6.5]], [0.9, 1], [-2, -8.3733]), {}, [0.7, 0.2], "y2", {}),
    "5.5": (([[6.2, 0.25], [-1.3, 2.1]], 0, [-25.6, -1]), {}, [-2.1, 0.61], "y1", {"u2": -4}),
    "5.6": (
        ([[-1.2, -1.4], [0.5, 5.5]], [-0.3, -0.5], [-0.6, -8.3]),
        {},
        [0.4, -1.8],
        "y2",
        {"u1": -2, "y1": 2.4, "y2": 0, "u2": 0},
    ),
}


def noisy(name, deviation, steps=400, **options):
    arguments, tuning, bias, output, _ = CHAPTER_5[name]
    cascade, plant = chapter_5(*arguments, **{"soft": 100, **tuning, **options})
    upsets = dict(zip(plant.outputs, bias, strict=True))
    start, noise = cascade.lp.solve(bias).u, {output: deviation}
    return pm.simulate(cascade, plant, steps=steps, u0=start, disturbances=upsets, noise=noise)


@pytest.mark.parametrize("name", CHAPTER_5)
def test_noise_reaches_the_targets_with_the_published_slopes(name):
    run, (*_, output, slopes) = noisy(name, 0.01), CHAPTER_5[name]
    assert_allclose(run.bias[output].std(), 0.01, rtol=0.1)
    for target, slope in slopes.items():
        assert np.polyfit(run.bias[output], run.setpoints[target], 1)[0] == pytest.approx(
            slope, abs=1e-8
        )
    if name == "5.4":  # The thesis prints two variances, each to two digits.
        ratio = run.setpoints["u1"].var() / run.bias[output].var()
        assert 0.00315 / 0.00195 < ratio < 0.00325 / 0.00185


def test_the_output_variances_of_case_56_are_within_the_scatter_of_a_short_run():
    run = noisy("5.6", np.sqrt(0.0013), steps=4000, soft=None)
    for name, published in (("y1", 0.000493), ("y2", 0.0018)):
        short = run.measurements[name].reshape(-1, 200).var(axis=1)
        assert short.min() < published < short.max()


def test_the_printed_weights_of_case_53_do_not_give_its_variance_under_input_noise():
    cascade, plant = chapter_5(*CHAPTER_5["5.3"][0], **WIDE)
    mpc, noise = cascade.mpc.replace(y_set=0.1, u_target=0.1), {"u1": np.sqrt(3.4526e-4)}
    printed, unsuppressed = (
        pm.simulate(each, plant, steps=2000, input_noise=noise)["y1"][200:].var()
        for each in (mpc, mpc.replace(move_weight=0))
    )
    assert printed > 2 * 7.9694e-5
    # With no move weight the loop is deadbeat, and only one sample of the noise gets through.
    assert unsuppressed == pytest.approx(3.4526e-4 * (5 * (1 - np.exp(-0.1))) ** 2, rel=0.15)


def test_the_filter_calms_the_targets_by_the_factor_for_white_noise():
    raw, calm = (noisy("5.6", 0.01, steps=1500, bias_filter=tau) for tau in (0, 1))
    memory = np.exp(-0.3)
    ratio = calm.setpoints["u1"].var() / raw.setpoints["u1"].var()
    assert ratio == pytest.approx((1 - memory) / (1 + memory), rel=0.15)


def test_hard_limits_fail_under_a_large_step_and_soft_ones_do_not():
    arguments, upset = CHAPTER_5["5.3"][0], {"y1": {30: -2.5}}
    with pytest.raises(pm.SolveError, match=r"linear MPC failed at t = 30.*y1"):
        pm.simulate(*chapter_5(*arguments, **WIDE), steps=400, disturbances=upset)
    run = pm.simulate(*chapter_5(*arguments, soft=100, **WIDE), steps=400, disturbances=upset)
    assert_allclose([run["y1"][-1], run["u1"][-1]], [1, 0.5], atol=1e-2)


def test_an_infeasible_lp_names_its_time_or_is_held():
    cascade, upset = case_31(0.5, every=1), {"y1": {3: 2, 3.6: 0}}
    with pytest.raises(pm.SolveError, match=r"target LP failed at t = 3\b.*y1"):
        pm.simulate(cascade, PLANT_31, steps=20, disturbances=upset)
    run = pm.simulate(cascade, PLANT_31, steps=20, disturbances=upset, on_failure="hold")
    assert np.flatnonzero(run.held).tolist() == [10, 11]
    assert_allclose(run.setpoints["y1"], 0.5)


def test_the_lps_bias_belongs_to_its_own_gain():
    cascade = case_31(0.5, every=1)
    cascade = cascade.replace(lp=cascade.lp.replace(gain=0.4))
    assert pm.simulate(cascade, PLANT_31, steps=400).bias["y1"][-1] == pytest.approx(0.1)
    assert cascade.fixed_point(PLANT_31).bias == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: case_31(1, every=0), ValueError, "every must be at least 1"),
        (lambda: case_31(1, every="never"), ValueError, "'steady'"),
        (lambda: case_31(1, bias_update="lp"), ValueError, "'model' or 'setpoint'"),
        (lambda: case_31(1, bias_filter=-1), ValueError, "bias_filter"),
        (lambda: pm.Cascade(shell().mpc, shell().lp), TypeError, "TargetLP and then"),
        (lambda: pm.Cascade(shell().lp, case_31(1).mpc), ValueError, "not the MPC's"),
        (lambda: case_31(1).passes(PLANT_31, 0), ValueError, "steps"),
        (lambda: case_31(1).passes(PLANT_31, 3, bias=9), pm.SolveError, "at pass 1"),
        (lambda: pm.classify([1, 2]), TypeError, "Result or Passes"),
        (lambda: pm.mismatch_map(case_31, PLANT_31, {}, steps=9), ValueError, "one or two"),
        (lambda: pm.mismatch_map(abs, PLANT_31, {"g": [1]}, steps=9), TypeError, "a Cascade"),
        (lambda: pm.rank_structures(shell(), COLUMN, steps=9, candidates=["y3"]), ValueError, "y3"),
    ],
)
def test_bad_arguments_are_refused(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_the_cascade_studies_run_on_an_executor():
    grid = {"gain": [0.3, 0.6]}
    with ThreadPoolExecutor(2) as pool:
        chart = pm.mismatch_map(
            lambda gain: case_31(gain, bias_update="setpoint"),
            PLANT_31,
            grid,
            steps=40,
            executor=pool,
        )
        ranking = pm.rank_structures(case_31(0.3), PLANT_31, steps=20, executor=pool)
    assert list(chart.behaviour) == ["settling", "chattering"]
    assert ranking.equals(pm.rank_structures(case_31(0.3), PLANT_31, steps=20))


def test_an_assignment_that_would_not_retune_is_refused():
    mpc = pm.LinearMPC(PLANT_31, dt=0.3, horizon=50)
    cascade = pm.Cascade(pm.TargetLP(PLANT_31, y_cost=-1, u_max=1), mpc, bias_filter=1)
    with pytest.raises(AttributeError, match=r"replace\(horizon="):
        mpc.horizon = 10
    with pytest.raises(AttributeError, match=r"replace\(bias_filter="):
        cascade.bias_filter = 5
    assert (mpc.horizon, cascade.bias_filter) == (50, 1)
    assert cascade.replace(bias_filter=5).bias_filter == 5
