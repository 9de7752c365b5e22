"""The numbers and claims in the prose of chapter 3, and plausible wrong answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import solve_discrete_lyapunov

import procmpc as pm
from procmpc.course.exercises import verdict

NODES, WEIGHTS = np.polynomial.legendre.leggauss(5)
TAU = (NODES + 1) / 2


@pytest.fixture
def book(chapter):
    return chapter("03")


def test_the_short_horizon_heads_the_right_way_and_then_ignites(book):
    short, long = book["short"], book["long"]
    assert set(short.status) == {"solved"}
    assert short["concentration"][5] > 0.4
    assert short["temperature"][3] < short["temperature"][0] < 1 < short["temperature"][-1]
    assert_allclose(long.x[-1], book["x_s"], atol=1e-3)


def test_no_weight_alone_gives_a_lyapunov_function_and_the_lqrs_cost_does(book):
    loop, P = book["A"] - np.outer(book["B"], book["K"]), book["P"]

    def falls(b, rho):
        V = book["candidate"](b, rho)
        return np.linalg.eigvalsh(loop.T @ V @ loop - V).max() < 0

    assert not any(falls(b, 0) for b in np.arange(0.5, 8.1, 0.5))
    assert falls(3.5, 0.7)
    assert_allclose(book["candidate"](3.5, 0.7), P / P[0, 0], rtol=0.03)


def test_the_controller_by_hand_and_its_level(book):
    assert_allclose(book["run"].u, book["by_hand"].u, atol=1e-5)
    assert book["level"] == pytest.approx(book["nmpc"].terminal.level)
    assert book["level"] == pytest.approx(1 / np.linalg.inv(book["P"])[0, 0])  # The floor.


def test_the_map_of_starts(book):
    none, cost, equality, quasi = (book["survey"](3, kind).starts for kind in book["kinds"])
    doomed = none.feasible & ~none.lasting
    assert doomed.any()
    assert not (doomed & equality.feasible).any()
    for starts in (equality, quasi):
        assert (starts.feasible == starts.lasting).all()
    assert equality.feasible.sum() < 10 < quasi.feasible.sum()
    assert (cost.feasible == none.feasible).all()
    assert (cost.feasible & ~cost.lasting).any()
    assert len(book["survey"](2, "cost", 2, -2.5).run.u) in range(1, 14)  # Among the triangles.
    flights = [
        book["survey"](*case).run for case in ((5, "equality"), (6, "equality"), (2, "cost"))
    ]
    assert [len(run.u) for run in flights] == [0, 14, 14]
    assert flights[2]["height"][-1] == pytest.approx(-4, abs=0.05)


def test_the_map_follows_each_loop_for_long_enough(book):
    nmpc, starts = book["mapped"](2, "none")  # The loops that take longest to fail.
    assert (pm.feasible_starts(nmpc, book["grid"], steps=14).lasting == starts.lasting).all()


def test_the_rate_of_the_tail(book):
    gammas = (0.005, 0.02, 0.065, 0.3, 2.0)
    runs = {gamma: book["with_tail"](5, gamma) for gamma in gammas}
    extra = np.array([run.cost / book["long"].cost - 1 for run in runs.values()])
    assert (extra < 0.02).tolist() == [False, True, True, True, False]
    assert extra[2] < 0.01
    assert np.ptp(runs[2.0].plans[0].tail.t) < 1
    assert runs[0.005].plans[0].tail.t[1] > 10
    two, slow, fast = (
        book["with_tail"](*each).cost / book["long"].cost - 1
        for each in ((2, 0.065), (8, 0.005), (8, 2.0))
    )
    assert two < 0.02
    assert slow < extra[0] / 5
    assert fast > extra[-1] * 0.7
    default = book["reactor_mpc"](1, terminal="infinite").terminal.gamma
    assert (round(default, 3), round(np.arctanh(TAU[0]), 3)) == (0.065, 0.047)


def test_the_column(book):
    column, run = book["column"], book["purifying"]
    poles = np.linalg.eigvals(column.linearise(column.x0, column.u0)[0])
    assert round(-1 / poles.real.max()) == 28
    assert (len(column.x0), len(column.z0)) == (84, 84)
    assert_allclose([run["top_purity"][-1], run["bottom_purity"][-1]], 0.98, atol=1e-3)
    assert np.all(run.u[0] > 1.15 * column.u0)
    assert pm.value_decrease(run)


def test_the_comparison(book):
    runs = book["runs"]
    assert [name for name, run in runs.items() if not pm.value_decrease(run)] == ["none, N = 2"]
    assert runs["cost, N = 2"].cost / book["long"].cost == pytest.approx(1.2, abs=0.03)
    for horizon, kind in ((5, "equality"), (4, "quasi-infinite")):
        with pytest.raises(pm.SolveError):
            book["reactor_mpc"](horizon, terminal=kind).make_step(book["x_hot"])


def test_the_integral_in_the_last_solution():
    def total(gamma):
        return WEIGHTS / 2 @ (np.exp(-np.arctanh(TAU) / gamma) / (gamma * (1 - TAU**2)))

    assert total(0.25) == pytest.approx(1, abs=5e-5)
    assert total(5) < 0.5
    assert round(np.arctanh(TAU[-1]) / 5, 2) == 0.37


@pytest.mark.parametrize(
    ("number", "answer", "hint"),
    [
        ("3.1", lambda A: solve_discrete_lyapunov(A, np.eye(len(A))), "transpose"),
        ("3.1", lambda A: np.eye(len(A)), "whole future"),
        ("3.2", lambda P, c, limit: limit**2 * (c @ P @ c) / (c @ c) ** 2, "nearest"),
        ("3.2", lambda P, c, limit: limit / (c @ np.linalg.solve(P, c)), "least value"),
        ("3.3", lambda cost, gamma, tau, w: w @ cost(np.arctanh(tau) / gamma), "its step"),
    ],
)
def test_plausible_wrong_answers(number, answer, hint):
    result = verdict(number, answer)
    assert result.status == "wrong"
    assert hint in result.message
