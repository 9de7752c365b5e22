"""The numbers and claims in the prose of chapter 14, and plausible wrong answers."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import procmpc as pm
from procmpc.course.exercises import verdict

FEEDS = ("feed1", "feed2")


@pytest.fixture
def book(chapter):
    return chapter("14")


def gain(book, name, moved, horizon=5):
    trial = book["trial"](name, horizon, moved)
    return trial.rate[-11:].mean() - trial.steady, trial.run


def test_the_gain_points_to_the_wrong_feed(book):
    assert book["gains"].idxmax() == "feed1"
    assert book["extra"]["feed2"] / book["extra"]["feed1"] == pytest.approx(5, abs=0.1)
    assert book["graph"].nodes["feed_temperature2"]["degree"] == book["r"].min() == 2


def test_both_versions_agree_and_choose_the_feeds(book):
    assert all(book["same"])
    assert book["selection"].chosen == FEEDS
    assert next(iter(book["selection"].reasons)) == "feed2"


def test_the_step_responses_run_from_theorem_1_to_the_steady_gain(book):
    response, t = book["response"], 1e-3
    start = book["S"] * t ** book["r"] / [math.factorial(int(r)) for r in book["r"]]
    assert_allclose(response(t), start, rtol=0.02)
    early, late = (response(t) ** 2 / np.sum(response(t) ** 2) for t in (0.003, 3))
    assert_allclose(early, book["dynamic"] * (book["r"] == 2), atol=0.005)
    assert_allclose(late, book["steady"], atol=0.005)
    assert [response(t).argmax() for t in (0.45, 0.5)] == [3, 2]
    responses = book["responses_until"](3)[1]
    assert (responses[:, :2].max(axis=1) < 0.15 * responses.max(axis=1)).all()


def test_the_start_is_the_optimal_steady_state_of_every_cost(book):
    for name in book["profits"]:
        assert gain(book, name, ())[0] == pytest.approx(0, abs=1e-5)


def test_the_heaters_add_nothing_to_the_product(book):
    both, every = (gain(book, "product", moved) for moved in (FEEDS, book["plant"].inputs))
    assert (both[0], every[0]) == pytest.approx((1.79, 1.79), abs=0.005)
    assert_allclose(every[1].u[:, :2], 100, atol=1e-3)


def test_only_the_first_feed_matters_to_the_first_reactor(book):
    graph, ranking, _ = book["analyse"]("first reactor")
    assert ranking.chosen == ("feed1",)
    assert all(layer == math.inf for name, layer in graph.nodes(data="layer") if "2" in name)
    assert gain(book, "first reactor", ("feed1",))[0] > 0.5
    others = gain(book, "first reactor", ("heat1", "heat2", "feed2"))[0]
    assert others == pytest.approx(0, abs=1e-4)


def test_a_conservation_law_cancels_the_heaters(book):
    degrees = book["analyse"]("A + B")[1].degrees
    assert degrees.cancelled == ("heat1", "heat2")
    assert degrees["heat1"] == degrees["heat2"] == math.inf
    uneven = book["profits"]["A + B"] + 1e-6 * book["profit"]
    assert pm.relative_degrees(book["plant"], uneven) == degrees.graph


def test_a_short_horizon_turns_down_a_heater_that_pays(book):
    inputs = book["plant"].inputs
    assert book["analyse"]("less heating")[1].chosen == inputs
    (short, cold), (long, hot) = (gain(book, "less heating", inputs, n) for n in (5, 11))
    assert short < gain(book, "less heating", FEEDS)[0] - 1
    assert long > gain(book, "less heating", FEEDS, 11)[0] + 0.4
    assert cold["heat1"][-11:].mean() < 50
    assert_allclose(hot["heat1"], 100, atol=1e-3)


def test_the_published_figures(book):
    shares, results = book["shares"], book["results"]
    assert shares["degree", "computed"] == shares["degree", "published"]
    for row, close in (("dynamic share", "computed"), ("steady share", "at 0.59 h")):
        assert_allclose(shares[row, close], shares[row, "published"], atol=0.005)
    assert np.abs(book["steady"].to_numpy() - shares["steady share", "published"]).max() > 0.1
    for row in ("profit over 33 h", "loss under noise"):
        assert_allclose(results[row, "computed"], results[row, "published"], atol=0.02)
    assert book["noisy"].index.tolist() == ["feed1, feed2", "feed2", "feed1"]


def test_the_narrow_valve(book):
    S = book["S"]
    w = 3.5 * S[1] / S[3]
    assert w == pytest.approx(0.46, abs=0.005)
    assert 7 < S[3] / S[1] < 8
    narrow = pm.dynamic_sensitivities(book["plant"], "profit", bounds={"feed2": (4 - w, 4 + w)})
    assert narrow["feed2"] == pytest.approx(0.5)


def first_nonzero(A, b, c):
    found = (r for r in range(1, len(A) + 1) if abs(c @ np.linalg.matrix_power(A, r - 1) @ b) > 0)
    return next(found, np.inf)


@pytest.mark.parametrize(
    ("number", "answer", "words"),
    [
        ("14.1", [3, 1], "edges"),
        ("14.1", [2, 3], "contain the input"),
        ("14.2", lambda A, b, c: first_nonzero(A, b, c) - 1, "degree is 1"),
        ("14.2", lambda A, b, c: first_nonzero(abs(A), abs(b), abs(c)), "cancel"),
        ("14.2", lambda A, b, c: min(first_nonzero(A, b, c), len(A)), "inf"),
        ("14.3", 3.5 * 0.017 / 0.983, "square"),
    ],
)
def test_wrong_answers_get_a_hint(number, answer, words):
    found = verdict(number, answer)
    assert found.status == "wrong"
    assert words in found.message
