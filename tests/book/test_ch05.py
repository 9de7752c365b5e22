"""The numbers and claims in the prose of chapter 5, and plausible wrong answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from procmpc.course.exercises import verdict


@pytest.fixture
def book(chapter):
    return chapter("05")


def test_the_backsolve_gives_five_eighths_and_lands_within_a_hundredth(book):
    assert_allclose(book["ds_dp"][:2], [3 / 8, 5 / 8])
    estimate = (book["s_0"] + 0.3 * book["ds_dp"])[:2]
    assert_allclose(estimate, book["nlp"].solve(2.3).x, atol=0.01)


def test_the_multiplier_is_the_price_of_demand(book):
    solve = book["sharing"]().solve
    slope = (solve(2.001).cost - solve(1.999).cost) / 0.002
    assert solve(2.0).lam_g.item() == pytest.approx(slope, rel=1e-5)
    assert_allclose(solve(3.0).lam_x, [1, 0], atol=1e-9)


def test_the_corners_and_what_each_method_does_beyond_them(book):
    nlp, tangent = book["sharing"](), book["sharing"](active_set="fixed")
    assert nlp.solve(0.99).x[1] == 0 < nlp.solve(1.01).x[1]
    assert nlp.solve(2.61).x[0] < nlp.solve(2.62).x[0] == 1.5
    for method in (nlp, tangent):
        method.prepare(2.0)
    assert tangent.update(3.2).x[0] > 1.5
    assert tangent.update(0.4).x[1] < 0
    for demand in (0.4, 3.2):
        assert_allclose(nlp.update(demand).x, nlp.solve(demand).x, atol=1e-9)


def test_one_solve_gives_the_drones_whole_law(book):
    assert np.abs(np.subtract(*book["jump"](1, 0).estimates.values())).max() > 0.03
    for start in (-1, 1, 4):
        follows, tangent = book["jump"](1, start).estimates.values()
        assert_allclose(follows, book["exact"], atol=1e-9)
    assert_allclose(tangent, -0.5, atol=1e-12)
    assert_allclose(book["fast"].gain, -book["K"], atol=1e-6)


def test_orders(book):
    steps = np.log(book["steps"])
    orders = [np.polyfit(steps, np.log(errors), 1)[0] for errors in book["errors"].values()]
    assert_allclose(orders, [1, 2, 2], atol=0.05)


def test_wrong_answers_get_hints():
    def needs_an_inverse(H, A):
        spread = np.linalg.solve(H, A.T)
        return spread @ np.linalg.inv(A @ spread)

    for number, answer, hint in [
        ("5.1", lambda p: (p / 2, p / 2), "difference of squares"),
        ("5.1", lambda p: (p, 1), "add up"),
        ("5.2", 3.25, "That is λ"),
        ("5.2", -1, "ν ≥ 0"),
        ("5.3", lambda H, A: np.linalg.pinv(A), "Build M"),
        ("5.3", needs_an_inverse, "Singular"),
    ]:
        judged = verdict(number, answer)
        assert judged.status == "wrong"
        assert hint in judged.message
