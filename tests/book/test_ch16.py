"""The numbers and claims in the prose of chapter 16, and plausible wrong answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from procmpc import studies
from procmpc.course.exercises import verdict


@pytest.fixture
def book(chapter):
    return chapter("16")


def front(run):
    """How far the oxygen profile has moved down the low-pressure column, at its worst."""
    return (run["oxygen_low"][0] - run["oxygen_low"]).sum(axis=1).max()


def test_ratio_control_follows_the_flow_and_loses_the_purity(book):
    run, _, aims = book["by_ratio"](70, 30, 0)
    assert np.abs(run["POX"] - aims["POX"]).max() < 2
    assert run["T_low"].min() < run["T_low"][0] - 5
    slow, up = book["ratio_control"](70, 150), book["ratio_control"](120, 30)
    assert run["oxygen_purity"].min() < slow["oxygen_purity"].min() < 96
    assert up["oxygen_purity"][-1] > up["oxygen_purity"][0]
    assert up["nitrogen_purity"].min() < 99.895
    assert up["T_low"][-1] > up["T_low"][0]


def test_condensing_by_hand_gives_the_first_move(book):
    assert_allclose(book["by_hand"], book["by_nmpc"], rtol=0.02)
    assert book["Z"].shape[1] == 24
    assert len(book["nmpc"]._problem.scale) == 3696


def test_the_weights_trade_the_flow_against_the_purity(book):
    huang, heavy = (book["closed_loop"](70, weight) for weight in (1e-4, 1e-2))
    assert huang["oxygen_purity"].min() > 96 > heavy["oxygen_purity"].min()
    assert (huang["POX"] - huang.setpoints["POX"])[6:].min() > 20
    assert np.abs(heavy["POX"] - heavy.setpoints["POX"]).max() < 4
    assert front(huang) < front(book["ratio_control"](70, 30)) / 2
    assert book["closed_loop"](60, 1e-4)["oxygen_purity"].min() < 96


def test_the_stored_ramp(book):
    runs = {name: book["ramps"].loc[name] for name in ("linear", "advanced step", "oxygen first")}
    flow, temperature = (
        [np.abs(run[y] - aim).max() for run in runs.values()] for y, aim in book["wanted"].items()
    )
    assert [round(t) for t in temperature[:2]] == [8, 1]
    assert (round(flow[1]), flow[2] < 2, flow[0] < 4) == (16, True, True)
    assert runs["oxygen first"]["oxygen_purity"].min() > runs["linear"]["oxygen_purity"].min()
    assert runs["oxygen first"]["LN"].min() < 0.8 * 0.7 * 370


def test_the_stored_step(book):
    assert book["gap"][list(book["plant"].inputs)].max() < 0.2


def test_the_stored_mismatch(book):
    full, small = (
        (table.groupby("run").last() - table.iloc[0])[book["outputs"]]
        for table in (book["mismatch"], book["long"])
    )
    assert round(full.loc["state feedback", "PNI"], 1) == -0.6
    assert abs(full.loc["offset-free", "PNI"]) < 0.02
    assert (full["T_low"] < -0.1).all()
    rise = book["mismatch"]["POX"].groupby("run").max() - book["mismatch"]["POX"].iloc[0]
    assert (round(rise["offset-free"]), round(rise["state feedback"])) == (3, 0)
    assert (small.loc["offset-free"].abs() < small.loc["state feedback"].abs() / 30).all()


@pytest.mark.parametrize("study", ["ramp", "noise", "offset", "prices", "periodic"])
def test_every_full_size_run_meets_both_purities(study):
    table = studies.stored(study, 40)
    assert table["oxygen_purity"].min() >= 96
    assert table["nitrogen_purity"].min() >= 99.9


def test_the_numbers_in_the_solutions(book):
    plant = book["plant"]
    surplus = 0.3 * plant.x0[[name.startswith("holdup") for name in plant.states]].sum()
    assert round(surplus / book["nominal"]["POX"]) == 47
    assert verdict("16.3", 5.4).status == "correct"


def test_wrong_answers_are_rejected(book):
    plant = book["plant"]
    with_sump = 0.3 * plant.x0[plant.x0 > 1].sum()

    def without_dynamics(A, B, N):
        return np.kron(np.tri(N), B)

    for number, answer in (("16.1", with_sump), ("16.2", without_dynamics), ("16.3", 4.85)):
        assert verdict(number, answer).status == "wrong"
