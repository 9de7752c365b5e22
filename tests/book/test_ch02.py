"""The numbers and claims in the prose of chapter 2, and plausible wrong answers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import procmpc as pm
from procmpc.course.exercises import verdict


@pytest.fixture
def book(chapter):
    return chapter("02")


def test_the_printed_equations_are_the_toolbox_plant(book):
    for x, u in [([0.3, 0.6], [200, 15]), ([0.9, 0.8], [900, 50])]:
        assert_allclose(book["phi"](x, u).full().ravel(), book["reactor"].rhs(x, u))


def test_three_steady_states_until_the_reaction_is_extinguished(book):
    def crossings(flow):
        temperature, made, removed, *_ = book["heat_balance"](flow, 20)
        return temperature[np.flatnonzero(np.diff(np.sign(made - removed)))]

    assert_allclose(crossings(347), [0.394, 0.539, 0.769], atol=1.5e-3)
    assert_allclose(crossings(487), [0.39], atol=5e-3)


def test_growth_at_the_target(book):
    rate = np.linalg.eigvals(book["reactor"].linearise(book["x_s"], book["u_s"])[0]).max()
    assert rate == pytest.approx(0.154, abs=5e-4)
    assert np.exp(60 * rate) == pytest.approx(1e4, rel=0.1)


def test_the_hot_state_turns_unstable_before_it_vanishes(book):
    reactor = book["reactor"]
    for flow, unstable in ((407, False), (427, True)):
        x, u = reactor.steady_state({"cooling": flow, "residence": 20})
        pole = np.linalg.eigvals(reactor.linearise(x, u)[0])[0]
        assert (pole.real > 0, pole.imag != 0) == (unstable, True)


def test_the_linear_controller_cools_a_cold_tank_because_it_expects_a_runaway(book):
    run, reactor = book["linear_run"], book["reactor"]
    assert run["temperature"][-1] < 0.4
    assert run["cooling"][-1] == 1500
    A, _ = reactor.linearise(reactor.x0, reactor.u0)
    assert (A @ (run.x[-1] - reactor.x0))[1] > 0.1


def test_degree_three_beats_degree_one_which_ignites_early(book):
    def curve(elements, degree):
        t, z = np.hstack([(t[1:], z[1:]) for t, z in book["collocate"](elements, degree)])
        return t, z, np.abs(z - np.interp(t, book["times"], book["accurate"][1]))

    (t1, z1, error1), (t3, _, error3) = curve(30, 1), curve(10, 3)
    peak = book["times"][book["accurate"][1].argmax()]
    assert error1.max() > 5 * error3.max()
    assert t1[z1.argmax()] < peak - 1
    assert z1.max() < book["accurate"][1].max()
    assert abs(t3[error3.argmax()] - peak) < 3


def test_every_setting_of_the_collocation_panel_has_a_physical_solution(book):
    for elements in book["accuracy"].controls["elements"].options.values():
        for degree in range(1, 5):
            values = np.hstack([z for _, z in book["collocate"](elements, degree)])
            assert 0.5 < values.min() < values.max() < 1.15


def test_all_transcriptions_agree_and_only_single_shooting_is_full_and_ill_conditioned(book):
    for u in book["first_inputs"].values():
        assert_allclose(u, book["first_inputs"]["pm.NMPC"], rtol=1e-4)
    for name, advance in book["methods"].items():
        short, long = (book["newton_matrix"](advance, n) for n in (10, 20))
        growth = np.linalg.cond(long) / np.linalg.cond(short)
        if name == "single shooting":
            assert short.all()
            assert growth == pytest.approx(np.exp(0.154 * 20) ** 2, rel=0.3)
        else:
            assert np.count_nonzero(long) < 2.1 * np.count_nonzero(short)
            assert growth < 1.2


def test_nmpc_against_the_linearised_controller(book):
    run = book["transition"]
    for target in np.arange(50, 73, 2) / 100:
        assert run(target)["temperature"][-1] == pytest.approx(target, abs=1e-3)
    assert run(0.54).u[0, 0] > 1350
    assert run(0.54).u[0, 1] == 5
    assert_allclose(run(0.72, "start").x, run(0.72).x, atol=0.005)
    assert 0.55 < run(0.68, "start")["temperature"][-1] < 0.65
    for target in (0.64, 0.58, 0.5):
        assert run(target, "start")["temperature"][-1] < 0.41
    assert run(0.54).cost < run(0.54, "target").cost < 1.3 * run(0.54).cost


def test_two_local_minima(book):
    plans = []
    for guess in (book["x_s"], [0.01, 1.1]):
        mpc = book["make_mpc"](book["reactor"], book["x_s"], book["u_s"], x0=guess, elements=3)
        mpc.make_step([0.9, 0.6])
        plans.append(mpc.plan)
    assert plans[1].cost / plans[0].cost == pytest.approx(10, rel=0.1)
    assert plans[0]["temperature"].max() < 0.65 < 1 < plans[1]["temperature"].max()


def test_a_bound_also_solves_the_last_exercise(book):
    options = {"rate_limits": {"cooling": 150}, "bounds": {"temperature": (0.53, None)}}
    mpc = book["make_mpc"](book["reactor"], book["x_s"], book["u_s"], **options)
    assert verdict("2.3", mpc).status == "correct"


def test_published_operating_point_and_its_misprint(book):
    reactor = book["reactor"]
    assert book["order"] == pytest.approx(5, abs=0.4)
    assert reactor.x0[0] == pytest.approx(0.12466, abs=1e-5)
    assert reactor.u0[0] == pytest.approx(376.5, abs=0.05)
    misprinted = np.diag([-1, 1]) @ reactor.linearise(reactor.x0, reactor.u0)[0]
    assert np.linalg.eigvals(misprinted).real.max() > 0


def test_the_gentle_controller_eases_off_before_the_limit(book):
    reactor = book["reactor"]
    limit = {"warm enough": reactor.model.x["temperature"] >= 0.53}
    options = {"rate_limits": {"cooling": 150}, "constraints": limit}
    run = pm.simulate(
        book["make_mpc"](reactor, book["x_s"], book["u_s"], **options), reactor, steps=25
    )
    assert run["cooling"].argmax() + 1 < run["temperature"].argmin()


def test_wrong_answers_get_hints(book):
    def make(**options):
        return book["make_mpc"](book["reactor"], book["x_s"], book["u_s"], **options)

    for number, answer, hint in [
        ("2.1", lambda s: 1 + s, "explicit Euler"),
        ("2.1", np.exp, "polynomial is a line"),
        ("2.2", [6480, 6400, 80], "element before"),
        ("2.3", make(), "rate_limits"),
        ("2.3", make(rate_limits={"cooling": 150}), "falls to"),
    ]:
        judged = verdict(number, answer)
        assert judged.status == "wrong"
        assert hint in judged.message
