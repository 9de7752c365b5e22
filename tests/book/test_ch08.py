"""The numbers and claims in the prose of chapter 8, and plausible wrong answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import procmpc as pm
from procmpc.course.exercises import verdict


@pytest.fixture
def book(chapter):
    return chapter("08")


def miss(run):
    return np.abs(run.x - run.x[0]).max(axis=1)


def test_the_printed_scheme_settles_with_an_offset_and_the_repair_removes_it(book):
    assert book["plain"].x[-1, 0] / book["x_s"][0] == pytest.approx(1.17, abs=0.005)
    assert 0.01 < miss(book["printed"])[-1] < miss(book["plain"])[-1]
    assert np.ptp(book["printed"].x[-10:], axis=0).max() < 1e-7
    assert_allclose(book["runs"]["state as printed"].u, book["printed"].u, rtol=1e-6)
    assert miss(book["repaired"])[-1] < 1e-9
    assert_allclose(book["toolbox"].u, book["repaired"].u, rtol=1e-6)
    assert book["toolbox"].bias["concentration"][-1] > 0.005


def test_the_window_is_not_flat_and_its_newest_disturbance_is_too_small(book):
    window = book["mhe"].window
    assert (np.diff(window["concentration"]) < 0).all()
    assert window["concentration disturbance"].iloc[-1] < 0.8 * book["needed"][0]
    older, newest = window.to_numpy()[-2:]
    assert_allclose(
        book["believed"].step(older[:2], book["printed"].u[-2]) + newest[2:4], newest[:2]
    )


def test_the_five_corrections(book):
    runs, settled = book["runs"], book["settled"]
    times = [settled(runs[name]) - 10 for name in ("state", "estimated k₀", "output")]
    assert times == [8, 12, 36]
    printed = [miss(runs[f"{name} as printed"])[-1] for name in ("state", "output")]
    assert_allclose(printed, [0.012, 0.020], atol=5e-4)
    for name in ("state", "estimated k₀", "output"):
        assert runs[name]["residence"][-1] == pytest.approx(28.6, abs=0.05)
    assert settled(runs["output as printed"]) is None
    assert book["learned"] == 18
    name = "state as printed"
    offsets = [miss(book["aged"](name, trust, -30)[name])[-1] for trust in (1, 100, 10000)]
    assert offsets[0] > 10 * offsets[1] > 100 * offsets[2] > 0
    assert offsets[2] < 1e-4


def test_the_unstable_point(book):
    for change in (-30, -10, 10, 30):
        state, output = book["balance"](change, 0.0, 0.0).values()
        assert miss(state)[-1] < 1e-6
        assert miss(output).max() > 5 * miss(state).max()
    assert book["balance"](-30, 0.001, 0.0)["output correction"]["temperature"][-1] < 0.49
    assert miss(book["balance"](0, 0.001, 0.0)["output correction"]).max() < 0.005

    def state(*values):
        return book["balance"](*values)["state correction"]

    rough, smooth = (np.abs(np.diff(state(0, 0.001, s)["cooling"][40:])).mean() for s in (0.0, 0.8))
    assert smooth < rough / 2
    assert miss(state(-30, 0.0, 0.8)).max() > 1.5 * miss(state(-30, 0.0, 0.0)).max()


def test_the_least_weighted_offset_is_nearly_reached(book):
    assert 1 < book["excess"]["state correction"] < 1.005
    assert book["excess"]["plain"] > 10


def test_wrong_answers_get_hints(book):
    def adaptive(estimate, **options):
        noise = {"process_covariance": 1e-6, "measurement_covariance": 1e-6}
        ekf = pm.EKF(book["reactor"], dt=1, estimate=estimate, **noise)
        return pm.OffsetFree(book["controller"](book["reactor"]), ekf, **options)

    def by_inverse(A, B, C):
        return np.linalg.matrix_rank(C @ np.linalg.solve(np.eye(len(A)) - A, B)) == len(C)

    for number, answer, hint in [
        ("8.1", [0.1, 0], "splits it"),
        ("8.2", lambda A, B, C: B.shape[1] >= len(C), "Counting is not enough"),
        ("8.2", by_inverse, "Singular matrix"),
        ("8.3", book["nmpc"], "pm.OffsetFree"),
        ("8.3", adaptive(None), "does not estimate"),
        ("8.3", adaptive({"feed_temperature": 0.01}, correction="parameters"), "k0 leaves an"),
    ]:
        judged = verdict(number, answer)
        assert judged.status == "wrong"
        assert hint in judged.message
