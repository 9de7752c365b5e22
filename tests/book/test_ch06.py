"""The numbers and claims in the prose of chapter 6, and plausible wrong answers."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import expm

from procmpc.course.exercises import verdict


@pytest.fixture
def book(chapter):
    return chapter("06")


def swings(run):
    """The largest deviation of the temperature early and late in a run."""
    deviation = np.abs(run["temperature"] - 0.5387)
    return deviation[:14].max(), deviation[-9:].max()


def test_delay_destabilises_and_prediction_alone_is_stable_but_worse(book):
    runs = book["runs"]
    first, last = swings(runs["delayed"])
    assert last > first
    for name in ("ideal", "prediction only", "advanced step"):
        assert swings(runs[name])[1] < 1e-3
    assert runs["prediction only"].cost > 2 * runs["ideal"].cost
    assert_allclose(book["advanced"].u, book["by_hand"].u, rtol=1e-5)


def test_the_pole_and_the_gain(book):
    rate = np.linalg.eigvals(book["reactor"].linearise(book["x_s"], book["u_s"])[0]).max()
    assert np.exp(2 * rate) == pytest.approx(1.36, abs=5e-3)
    book["fast"].prepare(book["x_s"])
    assert 0.01 * book["fast"].gain[0, 1] == pytest.approx(140, abs=5)


def test_the_linearised_loop_with_a_whole_sample_of_delay(book):
    slopes = np.hstack(book["reactor"].linearise(book["x_s"], book["u_s"]))
    loop = expm(2 * np.vstack([slopes, np.zeros((2, 4))]))
    book["fast"].prepare(book["x_s"])
    loop[2:] = np.hstack([book["fast"].gain, np.zeros((2, 2))])
    assert np.abs(np.linalg.eigvals(loop)).max() == pytest.approx(1.14, abs=5e-3)


def test_the_delay_slider(book):
    runs = {delay: book["three_ways"](delay, 0.001, 0) for delay in (0.5, 0.8, 1.0)}
    first, last = swings(runs[0.5]["delayed"])
    assert last < first / 3
    first, last = swings(runs[0.8]["delayed"])
    assert last > 0.9 * first
    assert runs[1.0]["delayed"]["temperature"].max() > 0.63
    for three in runs.values():
        assert_allclose(three["advanced step"].x, three["ideal"].x, atol=1e-3)


def test_advanced_step_stays_near_ideal_at_the_ends_of_the_sliders(book):
    run, ratios = book["closed_loop"], []
    for noise, mismatch in itertools.product((0.0, 0.008), (-30, 0, 30)):
        ideal, fast = (
            run(book["nmpc"], 0, noise, mismatch),
            run(book["fast"], 1 / 200, noise, mismatch),
        )
        ratios.append(fast.cost / ideal.cost)
        if mismatch and not noise:
            assert min(abs(r.x[-1, 0] - book["x_s"][0]) for r in (ideal, fast)) > 0.005
    assert_allclose(ratios, 1, atol=0.1)
    assert min(ratios) < 1


def test_doubling_the_error_quadruples_the_miss_and_the_flat_tangent_fails(book):
    fast, tangent, c = book["fast"], book["tangent"], book["x_s"][0]
    fast.prepare([c, 0.55])
    small, large = (abs(fast.update([c, t])[0, 0] - book["kappa"]([c, t])[0]) for t in (0.56, 0.57))
    assert 3.5 < large / small < 4.5
    assert large < 0.01 * (fast.update([c, 0.57]) - fast.update([c, 0.55]))[0, 0]
    for controller in (fast, tangent):
        controller.prepare([c, 0.51])
    assert tangent.update([c, 0.6])[0, 0] == pytest.approx(0, abs=1e-6)
    assert fast.update([c, 0.53])[0, 0] == pytest.approx(book["kappa"]([c, 0.53])[0], rel=0.1)


def test_published_claims(book):
    assert book["order"] == pytest.approx(2, abs=0.05)
    assert book["same"]


def test_wrong_answers_get_hints(book):
    def late(controller, x, send):
        u = controller.update(x)
        controller.prepare(book["reactor"].step(x, u, 2))
        send(u)
        return u

    def unpredicted(controller, x, send):
        send(u := controller.update(x))
        controller.prepare(x)
        return u

    for number, answer, hint in [
        ("6.1", [0.36, 2.36], "product of the poles"),
        ("6.2", lambda A, B, G: np.abs(np.linalg.eigvals(A + B @ G)).max(), "without delay"),
        ("6.3", late, "update, prepare, send"),
        ("6.3", unpredicted, "one sample ahead"),
        ("6.3", lambda controller, x, send: send(controller.make_step(x)), "only after"),
    ]:
        judged = verdict(number, answer)
        assert judged.status == "wrong"
        assert hint in judged.message
