"""Sensitivities and the choice of inputs, against closed forms, differences and the paper."""

import pickle

import casadi as ca
import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import linear, tanks
from numpy.testing import assert_allclose
from structure_cases import build

import procmpc as pm

HALF = np.array([50, 50, 3.5, 3.5])


@pytest.fixture(scope="module")
def reactors():
    return pm.plants.two_reactors()


def linear_plant(A, B, kind="continuous", **options):
    model = linear(np.array(A, dtype=float), np.array(B, dtype=float), kind=kind)
    return pm.Plant(model, **{"x0": 0, "u0": 0, "bounds": {"u": (-1, 1)}} | options)


def test_example_2():
    def equations(x1, x2, u1, u2):
        rate = ca.exp(-1 / x1) * x2**2
        heating = 1.73e5 * rate + 1.44e-3 * (1 + u1)
        return 0.0497 - x1 + heating, -x2 - 5.92e6 * rate + 1.14 + u2, rate

    model, cost = build(equations, x="x1 x2", u="u1 u2")
    assert pm.relative_degrees(model, cost) == {"u1": 1, "u2": 1}
    bounds = {"u1": (-1, 1), "u2": (-1, 1)}
    found = pm.dynamic_sensitivities(model, cost, x=[0.08, 0.21], u=[1, 0], bounds=bounds)
    eq_27_28 = np.exp(-1 / 0.08) * np.array([1.44e-3 / 0.08**2 * 0.21**2, 2 * 0.21])
    assert_allclose(found.values, eq_27_28, rtol=1e-12)
    assert found.shares.round(1).tolist() == [0, 1]


def test_the_reactors_follow_eqs_40_to_43_along_a_run(reactors):
    swings = iter(np.random.default_rng(0).uniform([0, 0, 0.5, 0.5], [100, 100, 7.5, 7.5], (70, 4)))
    run = pm.simulate(lambda x: next(swings), reactors, dt=0.05, steps=70, disturbances={"k0": 2e4})
    T, A = run.x[:-1, [0, 3]].T, run.x[:-1, [1, 4]].T
    k = 2e4 * np.exp(-3e4 / (8.314 * T))
    by_T, by_A = k * A**2 * 3e4 / (8.314 * T**2), 2 * k * A
    published = [
        1e3 / (231 * 1.5) * 5 * by_T.sum(axis=0),
        1e3 / 231 * by_T[1],
        5 / 1.5 * 5 * by_A.sum(axis=0),
        5 * by_A[1],
    ]
    bare = {"model": reactors.model, "bounds": reactors.bounds}
    for arguments in ({"model": reactors}, bare):
        found = pm.dynamic_sensitivities(cost="profit", run=run, **arguments)
        assert_allclose(found.values, 10 * HALF * np.transpose(published), rtol=1e-11)
    assert_allclose(found.shares[:, [0, 2]].sum(axis=1), 1)
    assert found["feed2"] == pytest.approx(found.shares[:, 3].mean())
    assert len(found.plot().lines) == 4
    plt.close("all")


@pytest.mark.parametrize("delta", [1e-3, 0.1, 0.5])
def test_eq_44_does_not_reproduce_by_the_papers_own_differences(reactors, delta):
    def profit(u):
        return 10 * reactors.steady_state(dict(zip(reactors.inputs, u, strict=True)))[0][-1]

    steps = delta * np.diag(HALF)
    slopes = (
        np.array([profit(reactors.u0 + e) - profit(reactors.u0 - e) for e in steps]) / delta / 2
    )
    found = pm.steady_state_sensitivities(reactors, "profit")
    assert_allclose(found.values, slopes, rtol=0.3 * delta**2)
    assert found.shares.round(3).tolist() == [0.010, 0.005, 0.670, 0.315]
    published = np.array([0.01, 0.01, 0.56, 0.43])
    assert (np.abs(slopes**2 / (slopes @ slopes) - published)[2:] > 0.1).all()
    assert np.argsort(found.shares)[2:].tolist() == np.argsort(published)[2:].tolist()


@pytest.mark.parametrize("kind", ["continuous", "discrete"])
@pytest.mark.parametrize("seed", range(4))
def test_linear_sensitivities_are_markov_parameters_and_gains(seed, kind):
    rng = np.random.default_rng(seed)
    A, B, C = rng.normal(size=(4, 4)), rng.normal(size=(4, 3)), rng.normal(size=(1, 4))
    seen = np.vstack([C, C @ A])
    B[:, 2] -= np.linalg.pinv(seen) @ seen @ B[:, 2]  # Two orders of the last input cancel.
    half = rng.uniform(1, 5, 3)
    plant = linear_plant(A, B, kind, x0=rng.normal(size=4), u0=1, bounds={"u": (-half, half)})
    cost = ca.DM(C) @ plant.model.x["x"]
    found = pm.dynamic_sensitivities(plant, cost)
    assert found.degrees.tolist() == [1, 1, 3]
    assert_allclose(found.values, half * np.append(C @ B[:, :2], C @ A @ A @ B[:, 2]), rtol=1e-9)
    gain = -half * (C @ np.linalg.solve(A - (kind == "discrete") * np.eye(4), B))[0]
    found = pm.steady_state_sensitivities(plant, cost)
    assert_allclose(found.values, gain, rtol=1e-9)
    assert_allclose(found.shares, gain**2 / (gain @ gain), rtol=1e-9)


def test_a_sensitivity_beyond_a_cancellation_is_the_symbolic_lie_derivative():
    def equations(a, b, c, u):
        return a * ca.exp(u) + ca.sin(c), b * ca.exp(u), c * u**2 + a, a / b

    model, cost = build(equations, x="a b c")
    x, u = model.x.cat, model.u.cat
    for _ in range(2):
        cost = ca.jtimes(cost, x, ca.vertcat(*equations(*ca.vertsplit(x), u)[:3]))
    exact = ca.Function("lie", [x, u], [ca.jacobian(cost, u)])([1.2, 0.7, 0.4], 0.3)
    found = pm.dynamic_sensitivities(model, "worth", x=[1.2, 0.7, 0.4], u=0.3, bounds={"u": (0, 2)})
    assert found.to_pandas().loc["u"].tolist() == pytest.approx([2, float(exact), 1], rel=1e-12)


@pytest.mark.parametrize("symbols", ["SX", "MX"])
@pytest.mark.parametrize("kind", ["ode", "dae", "discrete", "discrete dae"])
def test_every_form_of_the_tanks_has_the_closed_form_sensitivities(kind, symbols):
    at = {"u": 1.5, "bounds": {"pump": (0, 4)}, "parameters": {"valve": 0.8}}
    plant = tanks(kind, symbols)
    assert pm.steady_state_sensitivities(plant, "lower", **at).values == pytest.approx(2 * 3 / 0.64)
    found = pm.dynamic_sensitivities(plant, "outflow", x=[4, 4], **at)
    upper = 4 + 0.5 * (1.5 - 2)  # Where the Euler steps pass.
    lower = 4 + 0.5 * (2 - 1.6) + 0.5 * (upper**0.5 - 0.8 * 4.2**0.5)
    exact = 0.25 * 0.2 / (upper * lower) ** 0.5 if "discrete" in kind else 0.2 / 4
    assert found.values == pytest.approx(2 * exact)


def test_the_procedure_chooses_the_two_feeds_as_published(reactors):
    selection = pickle.loads(
        pickle.dumps(pm.select_inputs(reactors, -reactors.model.aux["profit"]))
    )
    table = selection.to_pandas()
    assert selection.chosen == ("feed1", "feed2")
    assert table.index.tolist() == ["feed2", "feed1", "heat2", "heat1"]
    assert table["degree"].tolist() == [2, 3, 2, 3]
    assert "weak" in table.loc["heat2", "reason"]
    assert selection.stabilisable
    assert "stable by itself" in selection._repr_html_()
    assert len(selection.plot().patches) == 8
    assert len(selection.steady.plot().patches) == 4
    plt.close("all")


def test_each_rule_of_the_procedure():
    def equations(a, b, c, d, priced, idle, main, feeble, far, twin, early, late):
        return (
            b - a + main + 1e-3 * feeble,
            c - b + twin,
            d - c + 1e-3 * far + early,
            late - d,
            a + priced,
        )

    inputs = "priced idle main feeble far twin"
    model, cost = build(equations, x="a b c d", u=inputs, p="early late")
    bounds = dict.fromkeys(inputs.split(), (-1, 1)) | {"twin": (-0.01, 0.01)}
    plant = pm.Plant(model, x0=0, u0=0, bounds=bounds, parameters={"early": 0, "late": 0})
    selection = pm.select_inputs(plant, cost)
    assert selection.chosen == ("priced", "main", "twin")
    words = {"priced": "directly", "idle": "no smooth effect", "feeble": "weak", "far": "3 is high"}
    assert all(word in selection.reasons[name] for name, word in words.items())
    assert "twin" not in pm.select_inputs(plant, cost, max_degree=1).chosen
    assert "feeble" in pm.select_inputs(plant, cost, threshold=1e-7).chosen
    assert "disturbance, late" in pm.select_inputs(plant, cost, disturbances="late").reasons["far"]
    assert "far" not in pm.select_inputs(plant, cost, disturbances=["early", "late"]).chosen


def test_an_input_is_added_to_stabilise_and_a_hopeless_plant_is_reported():
    plant = linear_plant(np.diag([-1, 1, -1]), np.eye(3)[:, [0, 2, 1]])
    selection = pm.select_inputs(plant, plant.model.x["x"][0])
    assert (selection.chosen, selection.stabilisable) == (("u[0]", "u[2]"), True)
    assert "needed to stabilise" in selection.reasons["u[2]"]
    plant = linear_plant(np.eye(2), [[1], [1]])
    selection = pm.select_inputs(plant, plant.model.x["x"][0])
    assert not selection.stabilisable
    assert "no input reaches 1" in repr(selection)


@pytest.mark.parametrize("kind", ["continuous", "discrete"])
@pytest.mark.parametrize("seed", range(10))
def test_stabilisability_is_that_of_the_kalman_form_in_any_coordinates(seed, kind):
    rng = np.random.default_rng(seed)
    hidden = rng.choice([-1.5, -1, -0.5, 0, 0.5, 1])
    A, B = rng.normal(size=(5, 5)), np.vstack([rng.normal(size=(4, 1)), [[0]]])
    A[4] = [0, 0, 0, 0, hidden]
    units = 10 ** rng.uniform(-5, 5, 5)
    turn = np.linalg.qr(rng.normal(size=(5, 5)))[0]
    T, back = units[:, None] * turn, turn.T / units
    plant = linear_plant(T @ A @ back, T @ B, kind)
    decays = abs(hidden) < 1 if kind == "discrete" else hidden < 0
    assert pm.select_inputs(plant, plant.model.x["x"][0]).stabilisable == decays


def test_stability_is_judged_at_rest_and_not_at_the_start():
    model, cost = build(lambda a, b, u: (u - a, (a - 1) * b, a + b), x="a b")  # Unstable if a > 1.
    selection = pm.select_inputs(model, cost, x=[2, 0], u=0.1, bounds={"u": (-1, 1)})
    assert "stable by itself here, so any" in selection.notes[0]
    assert "at rest, which x is not" in selection.notes[1]


def test_integrators():
    plant = linear_plant([[-1, 0], [1, 0]], [[1], [0]], x0=[0.5, 0], u0=0.5)
    first, total = ca.vertsplit(plant.model.x["x"])
    assert pm.steady_state_sensitivities(plant, first).values == pytest.approx(1)
    exchange = linear_plant([[-0.1 - 0.2, 0.7], [0.3, -0.7]], [[1], [0]])
    for model, cost in ((exchange, exchange.model.x["x"][0]), (plant, total)):
        with pytest.raises(pm.SolveError, match="integrator"):
            pm.steady_state_sensitivities(model, cost, x=0, u=0)
    selection = pm.select_inputs(plant, total, x=0, u=0)
    assert (selection.chosen, selection.steady) == (("u",), None)
    assert "integrator" in selection.notes[1]


def test_an_optimum_between_the_bounds_has_no_steady_sensitivity():
    model, cost = build(lambda a, u: (ca.sqrt(u) - a, 0.3 * u - a), x="a")
    plant = pm.Plant(model, x0=1, u0=1, bounds={"u": (0, 9)})
    best = pm.optimal_steady_state(plant, cost)
    selection = pm.select_inputs(plant, cost, x=best.x, u=best.u)
    assert selection.steady["u"] == 0
    assert "stationary" in selection.notes[1]


def test_faults_are_named(reactors):
    run = pm.simulate(lambda x: 1, tanks(), dt=1, steps=1)
    for function in (pm.dynamic_sensitivities, pm.steady_state_sensitivities, pm.select_inputs):
        with pytest.raises(ValueError, match="both bounds of heat1"):
            function(reactors, "profit", bounds={"heat1": (0, None)})
        with pytest.raises(ValueError, match="give x and u"):
            function(reactors.model, "profit")
        with pytest.raises(ValueError, match="x needs 6 values"):
            function(reactors, "profit", x=[1, 2])
        with pytest.raises(pm.SolveError, match="finite"):
            function(tanks(), "lower", x=[-1, 1], bounds={"pump": (0, 1)})
    with pytest.raises(ValueError, match="either a point"):
        pm.dynamic_sensitivities(tanks(), "lower", x=1, run=run)
    with pytest.raises(ValueError, match="'temperature1' in the result"):
        pm.select_inputs(reactors, "profit", run=run)
    with pytest.raises(TypeError, match="Result of simulate"):
        pm.dynamic_sensitivities(reactors.model, "profit", run=run.x)
    with pytest.raises(ValueError, match="fraction"):
        pm.select_inputs(reactors, "profit", threshold=10)


@pytest.mark.parametrize("kind", ["continuous", "discrete"])
def test_a_running_total_does_not_stop_the_rest_from_settling(kind):
    held = kind == "discrete"
    model, cost = build(
        lambda x, total, u: (held * x + (u - x**2) / 10, held * total + x, x),
        x="x total",
        kind=kind,
    )
    plant = pm.Plant(model, x0=[1, 0], u0=4, bounds={"u": (0, 6)})
    assert pm.steady_state_sensitivities(plant, cost).values == pytest.approx([3 / (2 * 4**0.5)])
