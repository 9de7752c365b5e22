"""The numbers and claims in the prose of chapter 10, and plausible wrong answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import procmpc as pm
from procmpc.course.exercises import verdict


@pytest.fixture
def book(chapter):
    return chapter("10")


def test_the_models_errors_and_the_open_loop_miss(book):
    percent = np.round(100 * (book["K"] / book["column"].gain - 1))
    assert (percent[:, 0].min(), percent[:, 0].max()) == (44, 60)
    assert (percent[:, 1:].min(), percent[:, 1:].max()) == (-14, -6)
    assert (book["open_loop"].x[-1] < -0.005 - 100 * 0.01).all()


def test_dmc_by_hand_is_the_toolboxs_and_leaves_no_offset(book):
    assert_allclose(book["by_hand"].u, book["run"].u, atol=1e-9)
    assert_allclose(book["run"].x[-1], book["y_s"], atol=5e-5)


def test_a_low_model_gain_is_the_dangerous_one(book):
    def late_error(ratio, S):
        return np.abs(book["single_loop"](ratio, S)["y1"][-20:] - 0.4).max()

    assert late_error(2, 4) < 1e-3
    assert book["single_loop"](2, 4)["y1"][15] < book["single_loop"](1, 4)["y1"][15]
    assert late_error(0.3, 4) > 0.2
    assert np.ptp(book["single_loop"](0.3, 0.1)["u1"][-20:]) == pytest.approx(1)
    assert late_error(0.3, 1000) < 0.01
    assert np.flatnonzero(book["loop"].step_response(6, 9))[0] == 5


def test_the_cascade_reaches_the_true_optimum_untidily(book):
    run = book["closed"]
    assert_allclose(run.u[-1], book["lp"].replace(gain=book["column"]).solve().u, atol=5e-5)
    assert 6 * (run["y1"] > 0.005).sum() > 120
    assert run["y7"].min() < -0.52


@pytest.mark.parametrize("every", [1, 5, 10, 20, 60])
def test_a_slow_lp_swings_with_the_tight_limit_only(book, every):
    tight, loose = (book["operate"](every, limit)["u3"][-150:] for limit in (-0.4, -0.5))
    assert np.ptp(loose) < 1e-3
    if every <= 5:
        assert_allclose(tight, -0.2641, atol=5e-5)
    else:
        assert np.ptp(tight) > 0.05


def test_the_tight_limit_takes_the_place_of_the_limit_on_u1(book):
    true = book["lp"].replace(gain=book["column"])
    loose, tight = (true.replace(y_min=[-0.005, -0.005, limit]).solve() for limit in (-0.5, -0.4))
    assert_allclose(np.abs([loose.y[:2], tight.y[:2]]), 0.005)
    assert_allclose([loose.u[0], tight.y[2]], [0.5, -0.4])
    assert loose.y[2] > -0.49
    assert np.abs(tight.u).max() < 0.49


def test_the_panel_shows_the_target_that_each_slow_lp_moves(book):
    run = book["operate"](60, -0.4)
    view = book["Runs"]({"u3": None})
    view.render(run)
    (target,) = (line for line in view.axes[0].lines if line.get_linestyle() == "--")
    assert_allclose(target.get_ydata()[:-1], run.setpoints["u3"])
    assert np.abs(np.diff(target.get_ydata()[30::60])).min() > 0.1


@pytest.mark.parametrize("gain", np.arange(3, 13) / 20)
def test_the_published_classes(book, gain):
    found = [pm.classify(book["small_passes"](gain, update)) for update in ("setpoint", "model")]
    assert found == ["chattering" if gain > 0.5 else "settling", "settling"]


def test_the_set_point_bias_stalls_or_chatters(book):
    passes = book["small_passes"]
    assert_allclose(passes(0.35, "setpoint").y, 0.35)
    assert_allclose(passes(0.35, "model").y[-1], 0.5)
    assert_allclose(passes(0.55, "setpoint").bias[:3, 0], [0, -0.05, 0], atol=1e-9)
    gaps = 0.5 - passes(0.2, "model").y_set[:5, 0]
    assert verdict("10.2", gaps[4] / gaps[3]).status == "correct"


def test_the_upset_defeats_hard_limits_only(book):
    with pytest.raises(pm.SolveError, match="y7"):
        pm.simulate(book["mpc"], book["column"], steps=40, disturbances=book["upset"])
    assert set(book["softened"].status) == {"solved"}


def test_wrong_answers_earn_hints(book):
    def no_waiting(i, dt, gain, tau, delay):
        return gain * (1 - np.exp(-(i * dt - delay) / tau))

    assert "before the dead time" in verdict("10.1", no_waiting).message
    assert verdict("10.2", 0.4).status == "wrong"
    assert "swinging" in verdict("10.3", book["single_mpc"](1, 0.1)).message
    assert "too slow" in verdict("10.3", book["single_mpc"](2, 1000)).message
    assert verdict("10.3", book["single_mpc"](1, 100)).status == "correct"
    assert verdict("10.3", book["mpc"]).status == "wrong"
