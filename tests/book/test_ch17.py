"""The numbers and claims in the prose of chapter 17, and plausible wrong answers."""

import numpy as np
import pytest

from procmpc import studies
from procmpc.course.exercises import verdict

REAL, APPARENT, MADE = "saving at equal production (%)", "saving (%)", "oxygen made (%)"


@pytest.fixture
def book(chapter):
    return chapter("17")


def test_most_of_the_obvious_saving_is_less_oxygen(book):
    account = book["account"]
    assert round(book["steady"]["power"][0]) == 114
    assert round(book["day"].mean()) == 38
    assert round(account[APPARENT], 1) == 6.6
    assert round(account["oxygen gas delivered (%)"]) == 95
    assert account["lowest oxygen purity (%)"] > 96
    assert account["lowest nitrogen purity (%)"] > 99.9
    assert 0.7 < 1 - account[REAL] / account[APPARENT] < 0.75
    assert 0.7 < book["real"] / account[REAL] < 1
    flat = studies.savings(book["shifted"](0, 0), book["steady"])
    assert round(account[REAL] - book["real"], 1) == round(flat[REAL], 1) == 0.4
    assert flat["lowest oxygen purity (%)"] < book["steady"]["oxygen_purity"][0] - 0.1
    assert 0.7 < book["apparent"] / account[APPARENT] < 1


def test_the_credit_sets_the_production_and_the_swing_the_saving(book):
    runs = [book["shifted"](*case) for case in ((40, 1), (40, 2), (40, 0), (80, 1))]
    usual, double, flat, eager = (studies.savings(run, book["steady"]) for run in runs)
    assert np.corrcoef(runs[0]["MA"], runs[0]["price"])[0, 1] < -0.95
    assert usual[MADE] == pytest.approx(100, abs=0.5)
    assert round(usual[REAL], 1) == round(book["real"], 1) == 1.4
    assert double[REAL] > 3 * usual[REAL]
    assert abs(flat[REAL]) < 0.1
    assert eager[APPARENT] < 0


def test_the_forecast_misses_the_peak_and_is_widened_by_a_spike(book):
    _, forecast, actual = book["look_ahead"](108)
    assert actual.max() > forecast["mean"].max() + 40
    assert book["real_time"].iloc[213] > book["look_ahead"](212)[1]["upper"].max()
    before, after, later = (
        book["look_ahead"](now)[1].eval("upper - lower").iloc[0] for now in (212, 216, 280)
    )
    assert min(after, later) > 1.5 * before


def test_the_stored_runs(book):
    markets, table = book["markets"], book["table"]
    single, tree, known = (markets.loc[name] for name in ("real-time", "scenarios", "day-ahead"))
    gap = np.abs(single["MA"] - tree["MA"])
    assert gap[gap.index < 660].max() < 0.03 * np.ptp(single["MA"])
    assert round(gap.max()) == 5

    def follows(run, lag):
        return -run["MA"].corr(run["price"].shift(lag))

    assert follows(known, 0) > follows(known, 10)
    assert follows(single, 10) > follows(single, 0)
    assert follows(book["cycles"].loc["periodic"], 0) > 0.9
    assert (np.diff(single["oxygen_purity"])[-10:] < 0).all()
    np.testing.assert_allclose(table.loc[APPARENT], [8.6, 8.1, 8.0, 6.4], atol=0.051)
    np.testing.assert_allclose(table.loc[REAL], [2.5, 2.0, 2.0, 2.5], atol=0.051)
    assert (table.loc[REAL] < table.loc[APPARENT] / 2).all()


def test_the_numbers_in_the_solutions(book):
    day = book["day"]
    best = 100 * (1 - np.sort(day) @ np.repeat([1.3, 0.7], 12) / day.sum())
    assert round(best) == 12
    assert verdict("17.1", 1.62).status == verdict("17.1", 1.6).status == "correct"


def test_wrong_answers_are_rejected():
    def by_the_mean(price):
        return 100 * (1 - price @ np.where(price < price.mean(), 1.3, 0.7) / price.sum())

    def peeking(price, forecaster, start):
        return np.mean([abs(forecaster(price[: k + 1]) - price[k]) for k in range(start, 12)])

    assert verdict("17.1", 1.5).status == "wrong"
    assert verdict("17.2", by_the_mean).status == "wrong"
    assert "the very price" in verdict("17.3", peeking).message
