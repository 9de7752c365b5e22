"""The numbers and claims in the prose of chapter 15, and plausible wrong answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import procmpc as pm
from procmpc.course.exercises import verdict


@pytest.fixture
def book(chapter):
    return chapter("15")


def mean(run):
    return run["cost"][-10:].mean()


def test_the_timer_and_the_optimal_cycle(book):
    assert mean(book["naive"]) == pytest.approx(0.75, abs=5e-3)
    assert book["naive"]["lower"][-10:].min() < 0.05
    assert book["cycle"].mean_cost == pytest.approx(1 - 0.046, abs=5e-4)
    assert book["by_hand"] == pytest.approx(book["cycle"].mean_cost, abs=3e-4)
    assert (book["cycle"].prices < 0).all()


@pytest.mark.parametrize(("swing", "period", "cost"), [(0.25, 10, 1), (0.5, 20, 1), (0.5, 6, 0.83)])
def test_only_a_fast_rise_pays(book, swing, period, cost):
    assert book["best_cycle"](swing, period)[0].mean_cost == pytest.approx(cost, abs=2e-3)


def test_short_horizons(book):
    costs = [mean(book["closed_loop"](book["controller"](n))) for n in (4, 6, 8)]
    assert costs[0] > 1 > costs[2] > costs[1] + 0.005


@pytest.mark.parametrize("ending", ["none", "periodic", "discounted"])
def test_the_turnpike(book, ending):
    run, cycle = book["ended"](horizon=30, ending=ending), book["cycle"]
    assert np.abs(cycle.deviation(run)[10:]).max() < 1e-3
    gap = run.plans[0].x - cycle.x[np.arange(31) % 10]
    assert (np.abs(gap[7:13]).max() < 1e-2) == (ending != "discounted")
    assert gap[-1, 0] < -0.1


def test_the_transformed_value_falls_by_the_rotated_cost(book):
    run, cycle, phase = book["run"], book["cycle"], np.arange(31) % 10
    extra = run.stage_cost - cycle.stage_cost[phase[:-1]]
    rotated = extra + np.diff((cycle.deviation(run) * cycle.prices[phase]).sum(axis=1))
    assert extra.min() < -1
    assert rotated.min() > -1e-4
    assert book["transformed"]
    assert_allclose(book["transformed"].decrease, rotated[:-1], atol=5e-3)
    assert np.ptp(book["bill"][-10:]) > 0.3


def test_where_it_breaks(book):
    runs, best = book["runs"], book["cycle"].mean_cost
    assert mean(runs["periodic, one guess"]) / best == pytest.approx(1.001, abs=2e-4)
    assert (runs["periodic, one guess"]["pump"][-10:] < 0.201).sum() == 4
    assert (book["cycle"]["pump"] < 0.201).sum() == 3
    assert mean(runs["periodic, N = 15, one guess"]) > best + 0.01
    assert mean(runs["periodic, N = 15"]) == pytest.approx(best, abs=2e-4)
    assert mean(runs["periodic, N = 12"]) > 1.03
    assert mean(runs["discounted, at k = 2000"]) > 1.1
    with pytest.raises(pm.SolveError, match="lower bound on lower"):
        book["closed_loop"](
            book["controller"](20, period=10, soft=None, guesses=None), x0=[1.5, 1.2]
        )


def test_the_numbers_in_the_solutions():
    assert verdict("15.1", 0.663).status == verdict("15.3", 0.812).status == "correct"


@pytest.mark.parametrize(
    ("number", "answer", "hint"),
    [
        ("15.1", 0.524, "up to 3"),
        ("15.2", lambda extra, gap, prices: extra - np.diff((gap * prices).sum(1)), "the sign"),
        ("15.2", lambda extra, gap, prices: extra, "add the change"),
        ("15.3", 0.954, "mean_cost"),
    ],
)
def test_wrong_answers_get_a_hint(number, answer, hint):
    result = verdict(number, answer)
    assert result.status == "wrong"
    assert hint in result.message
