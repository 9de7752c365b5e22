"""The numbers and claims in the prose of chapter 9, and plausible wrong answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from procmpc.course.exercises import verdict


@pytest.fixture
def book(chapter):
    return chapter("09")


def test_both_delays_make_it_swing_and_one_costs(book):
    runs = book["runs"]
    assert (runs["both delayed"]["cooling"] < 1e-6).sum() > 10
    assert runs["MHE delayed"].cost / runs["ideal"].cost == pytest.approx(1.17, abs=0.005)


def test_the_update_is_the_one_by_hand_and_its_gain_is_the_ekfs(book):
    assert_allclose(book["updated"], book["by_hand"], atol=1e-7)
    assert_allclose(book["fast"].gain, book["ekf"].gain, atol=2e-3)


def test_the_update_bends_at_the_bound_and_the_tangent_does_not(book):
    update, tangent = (np.array(curve) - book["exact"] for curve in book["curves"].values())
    assert (np.diff(book["exact"]) < 0).all()
    assert_allclose(update[12:21], tangent[12:21], atol=1e-9)
    assert all(3 < abs(tangent[end] / update[end]) < 7 for end in (0, -1))
    assert "360, at its bound" in book["surprised"](0.03).reading
    assert "bound" not in book["surprised"](0.01).reading


def test_the_sliders(book):
    def ratios(*values):
        ideal, slow, quick = book["three_ways"](*values).values()
        return slow.cost / ideal.cost, quick.cost / ideal.cost

    assert ratios(0.1, 0.5, 0.001) == ratios(0.5, 0.1, 0.001)
    assert ratios(0.1, 0.5, 0.001)[0] > 3
    swing = np.abs(book["three_ways"](0.6, 0.6, 0.001)["in sequence"]["temperature"] - 0.5387)
    assert swing[-10:].max() > swing[:16].max() > 0.05
    assert_allclose([ratios(1.0, 1.0, noise)[1] for noise in (0.0, 0.001, 0.004)], 1, atol=0.03)


def test_published_claims_and_the_rough_loop(book):
    assert book["order"] == pytest.approx(2, abs=0.05)
    assert np.abs(book["quiet"].x[-1] - book["x_s"]).max() < 1e-9
    assert book["ratio"] == pytest.approx(1, abs=0.02)
    cost = {name: run.cost / book["rough"]["ideal"].cost for name, run in book["rough"].items()}
    assert_allclose([cost["advanced-step MHE only"], cost["both, with a tolerance"]], 1, atol=0.005)
    assert_allclose([cost["both advanced"], cost["ideal, smoothed"]], 1.29, atol=0.005)
    assert 1 < cost["both, smoothed"] / cost["ideal, smoothed"] < 1.02
    assert 16 <= list(book["rough"]["both, with a tolerance"].status).count("re-solved") <= 24


def test_wrong_answers_get_hints(book):
    def early(estimator, controller, y, send):
        u = controller.update(x := estimator.update(y))
        estimator.prepare(u)
        send(u)
        controller.prepare(book["reactor"].step(x, u, 2))

    def unpredicted(estimator, controller, y, send):
        send(u := controller.update(x := estimator.update(y)))
        controller.prepare(x)
        estimator.prepare(u)

    for number, answer, hint in [
        ("9.1", [290, 145], "busiest processor"),
        ("9.2", lambda L, C, G, G_xi, G_zeta: G @ L, "three things"),
        ("9.3", early, "only then prepare"),
        ("9.3", unpredicted, "one sample ahead"),
        ("9.3", lambda estimator, controller, y, send: estimator.make_step(y), "slow solve"),
    ]:
        judged = verdict(number, answer)
        assert judged.status == "wrong"
        assert hint in judged.message
