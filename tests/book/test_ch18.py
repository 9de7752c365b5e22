"""The numbers and claims in the prose of chapter 18, and plausible wrong answers."""

from types import SimpleNamespace

import nbformat
import numpy as np
import pytest
from numpy.testing import assert_allclose

import procmpc as pm
from procmpc.course import oven
from procmpc.course.exercises import verdict


@pytest.fixture
def book(chapter):
    return chapter("18")


def test_gains_read_off_the_plot_are_too_small(book):
    shares = book["rise"][["Zone 1", "Zone 2"]].to_numpy() / 10 / oven.PLANT.gain[:, 0]
    assert shares[0] < 0.9
    assert shares[1] == pytest.approx(0.6, abs=0.03)


def test_the_fit_agrees_with_the_one_by_hand_and_holds_the_truth(book):
    model, true = book["model"], oven.PLANT
    assert_allclose(model.gain[0], book["by_hand"].x[1:3], atol=1e-3)
    table, truth = model.to_pandas(), np.stack([true.gain, true.tau, true.delay], 2).ravel()
    assert ((table.low < truth) & (truth < table.high) & table.identified).all()
    short = book["too_short"].to_pandas()
    assert not short.identified["Zone 1", "Burner 2", "gain"]
    assert short.high["Zone 1", "Burner 1", "gain"] < true.gain[0, 0] == 0.8


def test_only_the_intervals_that_allow_for_drift_cover(book):
    assert book["hits"]["toolbox"] >= 18
    assert book["hits"]["white noise"] <= 15


def test_the_targets_chatter(book, repository):
    report, model = book["report"], book["model"]
    assert report.target.active == ("Zone 1 min", "Zone 2 min")
    assert_allclose(list(model.rmse.values()), 0.25, atol=0.04)
    assert_allclose(report.u_std, [1.26, 1.34], atol=0.005)
    assert 1 / report.filter_factor == pytest.approx(6, abs=0.5)
    sheet = pm.read_target_lp(repository / "data/step_test/oven_limits.csv")
    assert_allclose(sheet.replace(gain=model).solve().u, report.target.u)


def test_the_reading_of_the_filter(book):
    runs = {samples: book["operate"](samples) for samples in (0, 6, 20, 120)}
    target = {n: run.setpoints["Burner 1"][100:200].std() for n, run in runs.items()}
    moved = {n: run["Burner 1"][100:200].std() for n, run in runs.items()}
    assert target[0] == pytest.approx(book["report"].u_std[0], rel=0.1)
    assert moved[0] < target[0] / 2
    assert target[0] / target[6] == pytest.approx(4, abs=0.6)
    assert moved[0] / moved[6] == pytest.approx(2, abs=0.3)
    assert moved[120] > 0.8 * moved[20]
    late = {
        n: run.setpoints["Burner 1"][300:].reshape(2, -1).mean(axis=1) for n, run in runs.items()
    }
    assert late[120][0] - 0.3 > late[120][1] > late[6][1] + 0.5


def test_the_coolant_is_slow_but_chosen(book):
    selection = book["selection"]
    assert selection.chosen == ("feed", "coolant")
    assert [selection.degrees[name] for name in ("feed", "preheat", "coolant")] == [1, 2, 3]
    assert selection.steady["preheat"] < 0.1 * selection.steady["coolant"]


@pytest.mark.parametrize("activity", [0.6, 1.3])
def test_the_offset_goes_and_advanced_step_changes_little(book, activity):
    plain, free, fast = book["fade"](activity).values()
    assert abs(plain["c"][-1] - 0.5) > 0.04
    assert abs(plain["T"][-1] - 350) > 1
    assert 0 < (plain["feed"][-1] - 0.1) / (free["feed"][-1] - 0.1) < 1
    for run in (free, fast):
        assert_allclose(
            [run["c"][-1], run["T"][-1], run["feed"][-1]], [0.5, 350, 0.1 * activity], rtol=2e-3
        )
    assert np.abs(fast["c"] - free["c"]).max() < 0.1 * np.abs(free["c"] - 0.5).max()
    assert set(fast.status[1:]) == {"updated"}


def test_the_first_route_runs_on_another_log(book, repository):
    log = oven.step_test(3).iloc[:, :3].set_axis(["$a$", "_b", "<y>"], axis=1)
    log.index *= 60
    cells = [
        cell.source for cell in nbformat.read(repository / "notebooks/18_your_plant.ipynb", 4).cells
    ]
    first, last = (next(i for i, c in enumerate(cells) if f"## 18.{n}" in c) for n in (3, 5))
    mine = book | {"upload": SimpleNamespace(log=log, inputs=["$a$", "_b"], outputs=["<y>"])}
    for source in cells[first + 1 : last : 2]:
        exec(source, mine)
    assert mine["chatter"].error is None
    assert mine["chatter"].result["<y>"][-50:].mean() == pytest.approx(-3, abs=0.2)


def test_wrong_answers_are_refused(book):
    read = pm.read_step_test
    wrong = {
        "18.1": [
            read(book["awkward"], dayfirst=False, gaps="interpolate"),
            read(book["awkward"], dayfirst=True, gaps="hold"),
            book["awkward"],
        ],
        "18.2": [
            lambda K, sigma: np.abs(np.linalg.inv(K)) @ sigma,
            lambda K, sigma: np.linalg.norm(K * sigma, axis=1),
        ],
        "18.3": [[5, 1.25], [20, 10]],
    }
    for number, answers in wrong.items():
        assert {verdict(number, answer).status for answer in answers} == {"wrong"}
