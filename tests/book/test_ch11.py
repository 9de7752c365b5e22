"""The numbers and claims in the prose of chapter 11, and plausible wrong answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import procmpc as pm
from procmpc.course.exercises import verdict


@pytest.fixture
def book(chapter):
    return chapter("11")


def test_the_loop_misses_the_nearest_point_and_every_method_says_where(book):
    assert np.linalg.solve(book["plant"].gain, book["y_s"])[1] == pytest.approx(1.74, abs=5e-3)
    assert book["run"].u[-1, 0] / book["nearest"][0] == pytest.approx(1.15, abs=5e-3)
    for u in ([book["u1"], 1], book["rest"].u, book["together"].u):
        assert_allclose(u, book["run"].u[-1], atol=1e-7)


def test_tuning_moves_the_steady_state(book):
    def u1(*tuning):
        return book["settle"](*tuning).u[0]

    nearest = book["nearest"][0]
    assert_allclose([u1(4, 50, 2), nearest, u1(0, 50, 2)], [0.39, 0.462, 0.53], atol=3e-3)
    assert book["settle"](0, 50, 2).moves[1, 0] < -0.1
    assert_allclose([u1(0, 50, 1), u1(4, 50, 1), u1(1000, 50, 2)], 0.391, atol=5e-4)
    for S, moves in ((0, 2), (4, 2), (0, 1)):
        assert abs(u1(S, 130, moves) - nearest) < abs(u1(S, 50, moves) - nearest)
    limited = pm.closed_loop_steady_state(book["mpc"].replace(du_max=0.1), book["plant"])
    assert_allclose([limited.u[0], book["rest"].u[0]], [0.480, 0.531], atol=5e-4)


def test_the_fixed_point_stays_and_its_eigenvalue_passes_minus_one(book):
    column, errors = book["column"], (0, 0.4, 0.8, 0.9, 1)
    points = [book["column_cascade"](error).fixed_point(column) for error in errors]
    assert_allclose([point.u[2] for point in points], -0.2641, atol=5e-5)
    assert [point.stable for point in points] == [True, True, True, False, False]
    model = book["column_cascade"](1).lp.gain
    ratio = np.linalg.inv(model)[2, 2] / np.linalg.inv(column.gain)[2, 2]
    assert ratio == pytest.approx(2.37, abs=5e-3)
    assert points[-1].eigenvalues[0] == pytest.approx(1 - ratio)
    passes = book["follow"](1)[0]
    assert_allclose(passes.y_set[1:, 2], -0.4)
    assert passes.y[-2, 2] < -0.45
    assert passes.u[-1, 2] > -0.2


def test_the_ranking(book):
    ranking = book["ranking"]
    assert (len(ranking), ranking.index[0]) == (20, "y1, y2, y7")
    assert ranking["steps"].iloc[0] == ranking["steps"].min() == 2
    assert ranking["cost"].iloc[0] == pytest.approx(-0.2641, abs=5e-5)
    assert ranking.loc["y1, y2, u3", "behaviour"] == "unstable"
    assert list(ranking.query("behaviour == 'settling' and violation > 0.5").index) == [
        "y1, y7, u2"
    ]
    assert set(ranking["behaviour"]) <= {"settling", "oscillating", "chattering", "unstable"}


def test_the_structure_that_settles_wrongly_is_stuck_at_a_limit(book):
    cascade = book["column_cascade"](1)
    mpc = cascade.mpc.replace(output_weight=[4, 0, 4], input_weight=[0, 4, 0])
    passes = cascade.replace(mpc=mpc).passes(book["column"], 8)
    assert passes.u[-1, 0] == pytest.approx(-0.5)
    assert np.abs(passes.y[-1] - passes.y_set[-1]).min() > 0.01


def test_the_unstable_corner_has_the_eigenvalue_minus_two(book):
    wide, limits = book["wide"], book["limits"]
    g1, g2 = book["grid"]["model gain of u1"][0], book["grid"]["model gain of u2"][-1]
    assert g2 / g1 == pytest.approx(3 * wide.gain[0, 1] / wide.gain[0, 0])
    model = wide.with_gain([[g1, g2]])
    lp = pm.TargetLP(model, y_cost=-1, u_cost=[0, 1], **limits | {"y_min": -0.2, "y_max": 0.2})
    weights = {"input_weight": [1, 0], "move_weight": 25}
    mpc = pm.LinearMPC(model, dt=0.3, horizon=50, moves=2, **weights, **limits)
    point = pm.Cascade(lp, mpc, every="steady").fixed_point(wide)
    assert_allclose([point.u[1], point.eigenvalues[0]], [-0.5, -2], atol=1e-6)


def test_the_published_tables(book):
    for aim, u1 in {(0.6, 0.6): 0.16841, (0.8, 0.4): 0.97744, (0.8, 1.0): -0.30379}.items():
        for method in ("root", "kkt"):
            rest = pm.closed_loop_steady_state(
                book["mismatched"], book["plant"], y_set=aim, method=method
            )
            assert rest.u[0] == pytest.approx(u1, abs=5e-6)
    published = [-0.4239, -0.4813, -0.4959, -0.4991, -0.4998]
    assert_allclose(book["passes"].u[:, 0], published, atol=5e-5)


@pytest.mark.parametrize("objective", ["y1 − u1 − u2", "y1 − u1", "y1 − u2"])
@pytest.mark.parametrize("top", [1, 0.2])
def test_the_model_bias_does_better_but_is_no_guarantee(book, objective, top):
    first, second = (chart.behaviour for chart in book["both_maps"](objective, top).values())
    assert (second == "settling").sum() > (first == "settling").sum()
    assert (second == "settling").all() == ((objective, top) == ("y1 − u1 − u2", 1))
    assert (second[0, -1] == "unstable") == ((objective, top) == ("y1 − u2", 0.2))


def test_wrong_answers_earn_hints(book):
    assert "average" in verdict("11.1", book["nearest"][0]).message
    assert verdict("11.2", lambda Kp, K: 1 - K / Kp).status == "wrong"
    assert "two planned moves" in verdict("11.1", book["u1"]).message
    assert verdict("11.3", 0.844).status == "correct"
    assert verdict("11.3", 0.85).status == "wrong"
