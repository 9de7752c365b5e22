"""Closed-loop comparisons of subsets of inputs, against Ellis and Christofides's."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from structure_cases import build

import procmpc as pm

PUBLISHED = {(): 28.22, ("feed1",): 28.54, ("feed2",): 29.57, ("feed1", "feed2"): 30.13}


@pytest.fixture(scope="module")
def reactors():
    return pm.plants.two_reactors()


@pytest.fixture(scope="module")
def empc(reactors):
    cost, averages = -reactors.model.aux["profit"], {"feed1": 4, "feed2": 4}
    return pm.NMPC(reactors, dt=0.05, horizon=5, economic_cost=cost, averages=averages, window=11)


@pytest.fixture(scope="module")
def noisy(reactors):
    """The reactors with a time-varying parameter added to the rate of each state."""

    def equations(*variables):
        x, u, p, w = (ca.vertcat(*variables[a:b]) for a, b in ((0, 6), (6, 10), (10, 13), (13, 19)))
        return *ca.vertsplit(reactors._dynamics.rhs(x, u, [], p) + w), 0

    names = {"x": reactors.states, "u": reactors.inputs, "p": reactors.parameters}
    names["tvp"] = [f"w{i}" for i in range(6)]
    model, _ = build(equations, **{kind: " ".join(listed) for kind, listed in names.items()})
    parameters = reactors.parameters | dict.fromkeys(names["tvp"], 0)
    return pm.Plant(model, x0=reactors.x0, u0=reactors.u0, parameters=parameters)


def test_the_published_profits_and_dynamic_sensitivities_under_empc(reactors, empc):
    run = pm.simulate(empc, reactors, steps=110)
    assert -run.stage_cost[-11:].mean() / 0.05 == pytest.approx(29.98, abs=0.02)
    assert run["profit"][-11:].mean() == pytest.approx(29.98, abs=0.005)
    found = pm.dynamic_sensitivities(reactors, "profit", run=run)
    shares = {name: round(found[name], 2) for name in reactors.inputs}
    assert shares == {"heat2": 0.02, "feed2": 0.98, "heat1": 0.01, "feed1": 0.99}
    assert pm.select_inputs(reactors, "profit", run=run).chosen == ("feed1", "feed2")


def test_the_table_ranks_by_profit_then_by_size(reactors, empc):
    subsets = [reactors.inputs, [], "feed1", ["feed2", "feed1"], ["feed1"], ["heat2"]]
    table = pm.compare_inputs(empc, reactors, steps=22, skip=11, subsets=subsets)
    assert table.index.tolist() == [
        "feed1, feed2",
        "heat1, heat2, feed1, feed2",
        "feed1",
        "none",
        "heat2",
    ]
    assert table.loc["none", "profit"] == pytest.approx(28.21, abs=0.005)
    assert (table["seconds"] > 0).all()

    # The feed's schedule, replayed in small steps and integrated by the trapezoidal rule.
    x, profits = reactors.x0, [10 * reactors.x0[-1]]
    for feed in np.repeat(2 * ([7.5] * 5 + [4] + [0.5] * 5), 20):
        x = reactors.step(x, [100, 100, feed, 4], 0.0025)
        profits.append(10 * x[-1])
    assert table.loc["feed1", "profit"] == pytest.approx(
        np.trapezoid(profits[220:]) / 220, abs=1e-3
    )


def tank(**options):
    """A tank that overflows at 2 unless it is drained. The feed earns 3 and the drain costs 1."""
    model, cost = build(
        lambda a, feed, drain: (feed - drain, drain - 3 * feed), x="a", u="feed drain"
    )
    bounds = {"feed": (0, 1), "drain": (0, 1), "a": (0, 2)}
    plant = pm.Plant(model, x0=2, u0=[0.5, 0.5], bounds=bounds)
    return pm.NMPC(plant, dt=0.5, horizon=1, economic_cost=cost, **options), plant


def test_closed_form_profits_a_failed_subset_and_the_controller_afterwards():
    controller, plant = tank(fixed={"drain": 0.25})
    table = pm.compare_inputs(controller, plant, steps=4, held={"drain": 0.1})
    assert table.index.tolist() == ["feed, drain", "drain", "feed", "none"]
    assert_allclose(table["profit"], [2, 1, 0.2, np.nan], atol=1e-6)
    assert_allclose(table["loss"], [0, 1, 1.8, np.nan], atol=1e-6)
    assert table["failure"].astype(bool).tolist() == [False, False, False, True]
    assert_allclose(controller.make_step([2]).ravel(), [0.25, 0.25], atol=1e-6)


def test_every_subset_meets_the_same_noise():
    controller, plant = tank(soft={"a": 100})
    options = {"steps": 4, "process_noise": 0.1}
    table = pm.compare_inputs(controller, plant, samples=3, seed=5, **options)
    profits = []
    for fixed in ({}, {"drain": 0.5}):
        controller.change(fixed=fixed)
        profits.append(
            [-pm.simulate(controller, plant, seed=s, **options).cost / 2 for s in (5, 6, 7)]
        )
    losses = np.subtract(*profits)
    assert_allclose(
        table.loc["feed", "loss":"loss_error"].tolist(), [losses.mean(), stats.sem(losses)]
    )


def test_faults_are_named_and_leave_the_controller_alone():
    controller, plant = tank()
    for options, error, words in (
        ({"subsets": [["fed"]]}, ValueError, "Did you mean 'feed'"),
        ({"subsets": []}, ValueError, "empty"),
        ({"subsets": "feed"}, TypeError, "list of lists"),
        ({"skip": 3}, ValueError, "below steps"),
        ({"held": {"drain": 7}}, ValueError, "outside its bounds"),
        ({"nois": 1}, TypeError, "nois"),
    ):
        with pytest.raises(error, match=words):
            pm.compare_inputs(controller, plant, steps=3, **options)
    assert_allclose(controller.make_step([2]).ravel(), [1, 1], atol=1e-6)
    with pytest.raises(ValueError, match="no economic_cost"):
        pm.compare_inputs(pm.NMPC(plant, dt=1, horizon=2, setpoints={"a": 1}), plant, steps=3)
    with pytest.raises(TypeError, match="must be an NMPC"):
        pm.compare_inputs(plant, controller, steps=3)


@pytest.mark.slow
def test_the_sixteen_subsets_over_33_hours(reactors, empc):
    table = pm.compare_inputs(empc, reactors, steps=660)
    assert len(table) == 16
    for moved, profit in table["profit"].items():
        feeds = tuple(name for name in ("feed1", "feed2") if name in moved)
        assert profit == pytest.approx(PUBLISHED[feeds], abs=0.02), moved
    assert table.index[0] == "feed1, feed2"


@pytest.mark.parametrize("steps", [33, pytest.param(330, marks=pytest.mark.slow)])
def test_the_ranking_under_the_papers_noise(reactors, empc, noisy, steps):
    rng, noise = np.random.default_rng(0), {}
    for i, (deviation, bound) in enumerate(2 * [(15, 40), (2, 5), (2, 5)]):
        rates = (deviation * rng.standard_normal(steps)).clip(-bound, bound)
        noise[f"w{i}"] = dict(zip(0.05 * np.arange(steps), rates, strict=True))
    cases = [["feed1", "feed2"], reactors.inputs, ["heat2", "feed2"], ["heat1", "feed1"]]
    table = pm.compare_inputs(empc, noisy, steps=steps, subsets=cases, disturbances=noise)
    assert table.index.tolist() == [", ".join(case) for case in cases]
    if steps == 330:  # The level depends on the draw of the noise, and the differences hardly do.
        assert_allclose(table["loss"], 29.87 - np.array([29.87, 29.87, 29.21, 28.26]), atol=0.06)
