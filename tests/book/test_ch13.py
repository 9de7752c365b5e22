"""The numbers and claims in the prose of chapter 13, and plausible wrong answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import procmpc as pm
from procmpc.course.exercises import verdict


@pytest.fixture
def book(chapter):
    return chapter("13")


def test_the_gain_and_the_two_versions(book):
    assert book["best"]["profit"] == pytest.approx(28.21, abs=5e-3)
    assert book["dynamic"] / book["best"]["profit"] == pytest.approx(1.0626, abs=1e-4)
    assert_allclose(book["run"].u[:11], book["by_hand"].u, atol=1e-2)


def test_the_window_matters_and_the_horizon_does_not(book):
    runs = {(m, n): book["cycling"](m, n) for m, n in ((1, 2), (7, 1), (7, 5), (21, 2))}
    steady, short, same, long = (book["last_window"](*each) for each in runs.values())
    assert steady == pytest.approx(28.21, abs=5e-3)
    assert short == pytest.approx(same, abs=1e-4)
    assert long / steady == pytest.approx(1.09, abs=5e-3)
    assert np.ptp(runs[21, 2][0]["profit"]) > np.ptp(runs[7, 1][0]["profit"])


def test_a_bound_does_not_keep_the_reactor_safe(book):
    nmpc = pm.NMPC(book["hicks"], bounds={"temperature": (None, 0.65)}, **book["greedy"])
    with pytest.raises(pm.SolveError, match="upper bound on temperature"):
        pm.simulate(nmpc, book["hicks"], steps=40)


def test_the_premium(book):
    region, results = book["region"], [book["both"](share, 0.003) for share in (0.3, 0.7, 1.0)]
    assert results[0][0]["temperature"].max() > 1
    assert [region.value(kept.x).max() < region.level for _, kept, _ in results] == [1, 1, 0]
    assert (np.diff([kept.cost for _, kept, _ in results]) < 0).all()


def test_a_short_horizon_cycles_at_a_loss_when_the_rate_bends_downwards(book):
    level = ((17**0.5 - 1) / 2) ** 2  # 4 - c = √c
    assert book["steady"] == pytest.approx(10 * level**0.5)
    short, middle, long = (book["last_window"](run, 11) for run in book["concave"].values())
    assert short < middle < 0.98 * book["steady"]
    assert long == pytest.approx(book["steady"], rel=1e-3)
    assert np.ptp(book["concave"][5]["feed"][-11:]) > 5


def test_the_best_cycle_shifts_one_feed(book):
    cycle = book["cycle"]
    assert 0.05 < -cycle.mean_cost - book["dynamic"] < 0.2
    assert_allclose(np.roll(cycle["feed1"], 1), cycle["feed2"], atol=1e-5)


@pytest.mark.parametrize(
    ("number", "answer", "hint"),
    [
        ("13.1", [1, 1, 1], "then average"),
        ("13.2", lambda used: (0.5, min(7.5, 44 - sum(used))), "Leave 0.5"),
        ("13.2", lambda used: (0.5, min(7.5, 39 - sum(used) + len(used) / 2)), "must be spent"),
        ("13.3", 81, "without the bounds"),
        ("13.3", 4, "stop being enough"),
    ],
)
def test_wrong_answers_get_a_hint(number, answer, hint):
    result = verdict(number, answer)
    assert result.status == "wrong"
    assert hint in result.message
