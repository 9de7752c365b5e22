"""The numbers and claims in the prose of chapter 1, and plausible wrong answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from procmpc.course.exercises import verdict


@pytest.fixture
def book(chapter):
    return chapter("01")


def test_clipped_feedback_is_stable_on_paper_and_goes_five_metres_through_the_floor(book):
    poles = np.linalg.eigvals(book["A"] - book["B"] * book["K"])
    assert_allclose(np.abs(poles), 0.55, atol=5e-3)
    assert book["clipped"]["height"].min() == pytest.approx(-10)
    assert np.sign(book["clipped"]["thrust"][:3]).tolist() == [-1, -1, 1]


def test_mpc_arrives_in_about_six_seconds_on_full_thrust(book):
    run = book["run"]
    assert np.argmax(np.abs(run["height"] + 4) < 0.1) == 6
    assert run["thrust"].max() == 0.5
    assert_allclose(run.u, book["by_hand"].u, atol=1e-5)


def test_plans_change_their_mind_with_a_short_horizon(book):
    def change(horizon):
        plans = book["one_sample"](2, horizon)[0].plans
        assert all(abs(plan["thrust"][-1]) < 1e-8 for plan in plans)
        return plans[2]["thrust"][:-1] - plans[1]["thrust"][1:]

    assert change(5).min() > 0.02
    assert np.abs(change(10)).max() < 0.02


def test_the_legends_list_only_what_is_drawn(book):
    def labels(view, result):
        return [text.get_text() for text in view.render(result).axes[0].get_legend().get_texts()]

    view, (run, _) = book["figures"].Receding(), book["one_sample"](0, 5)
    assert ["previous plan" in labels(view, (run, k)) for k in (0, 1, 0)] == [False, True, False]
    view = book["figures"].Descent(steps=16)
    assert [len(labels(view, book["fly"](horizon))) for horizon in (6, 4, 6)] == [2, 3, 2]


def test_every_horizon_under_five_crashes_and_tuning_moves_the_threshold(book):
    fly = book["fly"]
    assert [len(fly(n).u) for n in range(1, 11)] == [5, 5, 4, 3] + [16] * 6
    assert len(fly(3, target=0).u) == len(fly(3, R=1).u) == 16


def test_the_last_plan_before_the_crash(book):
    plan = book["crash"].plans[-1]
    assert (plan.t[0], plan.t[-1]) == (2, 6)
    assert plan["height"][-1] == pytest.approx(-5)
    assert plan["velocity"][-1] < 0
    assert np.ceil(-plan["velocity"][0] / 0.5) == 5
    heights = [h + np.minimum(q + 0.5 * np.arange(9), 0).sum() for h, q in book["crash"].x]
    assert heights[1] > -5 > heights[2]  # So the input at t = 1 was the mistake.


def test_two_steps_stop_far_above_the_set_point(book):
    run = book["fly"](2, R=1)
    assert run["height"][-1] > -1
    assert abs(run["velocity"][-1]) < 1e-3


def test_downdraught(book):
    light, strong = book["gusty"](0.04), book["gusty"](0.1)
    assert_allclose(light["hard floor"].u, light["soft floor"].u, atol=1e-7)
    assert [run.held.sum() for run in strong.values()] == [4, 0]
    assert_allclose(strong["hard floor"]["thrust"][strong["hard floor"].held], 0.5)
    for run in strong.values():
        assert run["height"].min() < -5
        assert run["height"][-1] < -4.3


def test_the_size_of_the_crashes(book):
    for horizon, least, most in ((4, 0.01, 0.1), (2, 0.5, 1)):
        h, q = book["fly"](horizon).x[-1]
        assert least < -5 - (h + np.minimum(q + 0.5 * np.arange(9), 0).sum()) < most


def test_wrong_answers_get_hints(book):
    make = book["make_mpc"]
    for number, answer, hint in [
        ("1.1", lambda h, q: h - q**2, "at the start of that step"),
        ("1.2", [0, -1 / 11], "sign"),
        ("1.2", [0, 0.1], "v_0"),
        ("1.1", lambda h, q: h - q**2 + q / 2, "multiple of 0.5"),
        ("1.3", make(4), "at rest"),
        ("1.3", make(5), "horizon of 4"),
        ("1.3", make(4, terminal_weights={"height": 0, "velocity": 10}), "more heavily"),
    ]:
        judged = verdict(number, answer)
        assert judged.status == "wrong"
        assert hint in judged.message
