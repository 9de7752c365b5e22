"""The numbers and claims in the prose of chapter 4, and plausible wrong answers."""

import itertools

import numpy as np
import pytest

import procmpc as pm
from procmpc.course.exercises import verdict


@pytest.fixture
def book(chapter):
    return chapter("04")


def test_the_height_stays_under_the_bound_at_the_ends_of_the_sliders(book):
    for setting in itertools.product((0, 0.1), (0, 0.75, 1.75), (0, 3)):
        run, beta, gamma, offset = book["buffeted"](*setting)
        assert (np.abs(run["height"]) <= beta + gamma + offset + 1e-9).all()
        assert np.abs(run["thrust"]).max() < 0.5  # So the loop is linear.
    assert book["decay"][20] < 0.03


def test_the_wandering_follows_the_gust_and_a_coarse_altimeter_leaves_an_error(book):
    def late(gust, resolution):
        return np.abs(book["buffeted"](gust, resolution, 3).run["height"][45:]).max()

    assert late(0.08, 0) == pytest.approx(2 * late(0.04, 0), rel=0.01)
    assert late(0, 0) < 1e-3
    assert late(0, 1) > 0.2
    assert late(0, 1.75) > 0.2


def test_the_hard_wall_sticks_and_the_soft_one_does_not(book):
    hop, fate = book["hop"], book["fate"]
    assert 0.25 / np.sqrt(1 - 0.25**2) == pytest.approx(0.2582, abs=5e-5)
    assert [fate(hop(None, p)) for p in (0, 0.5, 1, 2, 3)] == ["arrives"] * 2 + ["stuck"] * 3
    assert set(hop(None, 2).status) == {"solved"}
    assert [bool(pm.value_decrease(hop(None, p))) for p in (0, 2)] == [True, False]
    assert [fate(hop(price, 2)) for price in (10, 100, 1000)] == ["arrives", "arrives", "stuck"]
    assert 0 < hop(10, 3)["x1"].max() - 0.25 < 0.01
    hard, soft = (np.diff(cost).max() for cost in book["costs"].values())
    assert hard > 0.4
    assert soft < 0.03


def test_the_threshold_and_the_qualifications(book):
    def lowest(share):
        return book["dive"](soft={"height": share * book["threshold"]}).plan["height"].min()

    assert lowest(0.9) < -5.01
    assert lowest(1.1) == pytest.approx(-5)
    hard, soft = book["hard"], book["soft"]
    assert (hard.licq, hard.mfcq, soft.licq, soft.mfcq) == (False, False, False, True)
    assert sorted(name.split()[4] for name in hard.opposed) == ["u", "u", "x1", "x1"]


def test_the_horizon_shrinks_and_the_worst_corner_changes(book):
    assert (np.diff([plan.t[-1] - plan.t[0] for plan in book["perfect"].plans]) < 0).all()
    run = book["planned"]
    assert run["jacket"][0] > run["temperature"][0]
    assert run["jacket"][5] < run["temperature"][5]
    for k, transfer in ((0, 575), (5, 425)):
        corner = book["hottest_corner"](run.x[k], run.u[k])
        assert corner["transfer"] == transfer
        assert any(corner.items() <= branch.scenario.items() for branch in run.plans[k].branches)
    assert len(run.plans[0].branches) == len(book["nmpc"].plan.branches) == 5
    assert run.plans[0].t[-1] < 155  # It takes longer than it plans.


def test_the_batch_panel(book):
    def excess(*setting):
        run = book["one_batch"](*setting)
        return max(run["temperature"].max() - 130, run["runaway"].max() - 170)

    assert [book["one_batch"](name, 0, 0).t[-1] for name in book["designs"]] == [115, 155, 180]
    assert book["one_batch"]("nominal", -20, 0)["runaway"].max() > 171
    for name in ("multistage", "worst case"):
        assert excess(name, -20, 10) < 0.05
        assert excess(name, -20, 20) > 1


def test_the_random_plants(book):
    groups = book["study"].groupby("controller", sort=False)
    assert (groups["excess"].max() > 0).tolist() == [True, False, False]
    assert groups["minutes"].mean().is_monotonic_increasing


def test_wrong_answers_get_hints():
    for number, answer, hint in [
        ("4.1", 0.2, "sensor"),
        ("4.1", 0.135, "geometric"),
        ("4.2", lambda price: 3 - price / 2, "only beyond"),
        ("4.2", lambda price: (3 + price) / (1 + price), "slope"),
        ("4.3", lambda slopes, low, high: np.where(slopes > 0, high, low), "only once"),
        ("4.3", lambda s, low, high: np.unique(np.where(s < 0, high, low), axis=0), "largest"),
        ("4.3", lambda slopes, low, high: 4, "list of corners"),
    ]:
        judged = verdict(number, answer)
        assert judged.status == "wrong"
        assert hint in judged.message
