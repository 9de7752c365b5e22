"""The numbers and claims in the prose of chapter 7, and plausible wrong answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import procmpc as pm
from procmpc.course.exercises import verdict
from procmpc.views.estimation import errors


@pytest.fixture
def book(chapter):
    return chapter("07")


def test_the_slope_is_noise_and_the_ekf_stays_negative(book):
    assert np.hypot(0.1, 0.1) / book["dt"] == pytest.approx(1.4, abs=0.02)
    assert book["k_r"] * 3**2 == pytest.approx(1.4, abs=0.05)
    assert errors(book["slope"])[-40:].mean() > 1
    assert book["readings"][0] < book["guess"].sum()
    assert (book["filtered"].estimates["A"] < 0).all()
    assert_allclose(book["filtered"].estimates["A"], book["by_hand"][:, 0], atol=0.01)
    assert_allclose(book["fit"].x[-2:], book["x"].ravel(), atol=1e-4)


def test_it_takes_both_the_bounds_and_the_window(book):
    def mhe(*values):
        return book["compare"](*values)["MHE"]

    for horizon in (1, 10, 25):
        assert errors(mhe(horizon, False, 0))[-20:].mean() > 2
    assert mhe(1, True, 0).estimates["A"].max() < 0.2
    for horizon in (10, 15, 25):
        run = mhe(horizon, True, 0)
        assert errors(run)[5] > 1
        assert run.estimates["A"][14] > 0.5
        assert 0.2 < errors(run)[max(horizon, 15) :].max() < 0.7
        assert errors(run)[-30:].max() < 0.3
    assert errors(mhe(25, True, 60))[-20:].max() < 0.2


def test_alpha_buys_speed_with_noise_and_leaves_the_bias(book):
    def late(*values):
        return errors(book["filter_run"](*values))[-20:].mean()

    assert 0.15 / book["reactor"].x0[0] == pytest.approx(1.2, abs=0.01)
    early = [errors(book["filter_run"](a))[15:25].mean() for a in np.linspace(1, 2, 11)]
    assert (np.diff(early) < 0).all()
    assert late(2, 0.002) > 2 * late(1.1, 0.002)
    for alpha in (1.1, 2):
        assert late(alpha, 0, 270) / late(alpha, 0, 294) == pytest.approx(5, rel=0.2)
        assert 0.005 < late(alpha, 0, 330) < 0.02


def test_published_claims_and_the_false_bound(book):
    assert_allclose(list(book["rates"].values()), [1.1, 1.4, 2.3, 4.0], atol=0.05)
    assert all(rate > alpha for alpha, rate in book["rates"].items())
    assert_allclose([book["rates"][a] for a in (1.5, 2)], [1.5**2, 2**2], rtol=0.1)
    assert book["pulse"][-1] < 1e-9 < 1e-3 < book["pulse"][29]
    assert_allclose(*book["velocities"], atol=1e-9)
    assert book["dogmatic"]["B"][-1] > 2.2 > book["dogmatic"].estimates["B"].max()


def test_wrong_answers_get_hints(book):
    def ekf(**options):
        return pm.EKF(book["vessel"], **book["noises"], **options)

    for number, answer, hint in [
        ("7.1", 1 / 3, "variance of the prediction"),
        ("7.2", lambda A, C: np.linalg.matrix_rank(C) == len(A), "two samples"),
        ("7.2", lambda A, C: np.linalg.matrix_rank(np.vstack([C, C @ A])) == len(A), "three"),
        ("7.3", ekf(), "takes k as known"),
        ("7.3", ekf(estimate={"k": 1e-6}), "It found"),
        ("7.3", 0.16, "estimator itself"),
    ]:
        judged = verdict(number, answer)
        assert judged.status == "wrong"
        assert hint in judged.message
