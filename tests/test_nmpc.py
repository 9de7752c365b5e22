import pickle

import casadi as ca
import numpy as np
import pytest
from cases import TIGHT, drone_mpc, integrator, linear, tank_mpc, tanks
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_are
from scipy.optimize import LinearConstraint, minimize

import procmpc as pm
from procmpc import do_mpc

SOLVERS = pytest.mark.parametrize("solver", ["auto", "ipopt"])


def tank_nmpc(kind="ode", symbols="SX", **options):
    defaults = {"dt": 0.5, "horizon": 8, "setpoints": {"lower": 1.5}, "move_weights": 0.05}
    options["bounds"] = {"pump": (0, 2.5)} | options.get("bounds", {})
    return pm.NMPC(tanks(kind, symbols), **defaults | options)


def plan(nmpc, x):
    nmpc.make_step(x)
    return nmpc.plan


@SOLVERS
@pytest.mark.parametrize("symbols", ["SX", "MX"])
def test_riccati_terminal_cost_gives_the_lqr(symbols, solver):
    a, b = np.array([[1.1, 0.4], [0, 0.9]]), np.array([[0.1], [1.0]])
    p = solve_discrete_are(a, b, np.eye(2), 2)
    gain = np.linalg.solve(2 + b.T @ p @ b, b.T @ p @ a)
    model = linear(a, b, symbols)
    x, u = model.x["x"], model.u["u"]
    costs = {"stage_cost": ca.sumsqr(x) + 2 * u**2, "terminal_cost": x.T @ p @ x}
    nmpc = pm.NMPC(model, dt=0.1, horizon=3, solver=solver, **costs)
    for state in np.random.default_rng(0).normal(size=(3, 2)):
        assert_allclose(nmpc.make_step(state), -gain @ state[:, None], atol=1e-7)
        assert nmpc.plan.cost == pytest.approx(state @ p @ state)


@pytest.mark.parametrize("kind", ["ode", "dae", "discrete", "discrete dae"])
@pytest.mark.parametrize("symbols", ["SX", "MX"])
def test_closed_loop_equals_a_controller_written_in_do_mpc(kind, symbols):
    plant = tanks(kind, symbols)
    nmpc = pm.NMPC(
        plant,
        dt=0.5,
        horizon=10,
        degree=2,
        setpoints={"lower": 1.5, "pump": 1.2},
        weights={"pump": 0.05},
        move_weights=0.1,
        bounds={"pump": (0, 2.5)},
        parameters={"rain": lambda t: 0.1 * np.sin(t)},
        preview=True,
    )
    theirs = tank_mpc(kind, symbols, features=("moves", "varying"))
    runs = [pm.simulate(c, plant, steps=8, x0=[0.3, 0.4], noise=0.02) for c in (nmpc, theirs)]
    assert runs[0].u[0, 0] == 2.5
    assert_allclose(runs[0].u, runs[1].u, rtol=1e-6)
    assert runs[0].cost == pytest.approx(runs[1].cost, rel=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_every_linear_option_together_equals_a_condensed_qp(seed):
    rng = np.random.default_rng(seed)
    a, b, n = rng.normal(size=(2, 2)) / 2, rng.normal(size=(2, 1)), 7
    x0, u0, target = rng.normal(size=2) / 4, 0.1, rng.normal() * 2

    def inputs(v):
        return np.repeat(v, [1, 2, 4])

    def states(v):
        x = [x0]
        for u in inputs(v):
            x.append(a @ x[-1] + b[:, 0] * u)
        return np.array(x)

    def cost(v):
        moves, first = np.diff(inputs(v), prepend=u0), states(v)[:, 0]
        return (
            2 * np.sum((first[:-1] - target) ** 2)
            + 5 * (first[-1] - target) ** 2
            + 0.3 * moves @ moves
        )

    differences = np.eye(3) - np.eye(3, k=-1)
    rates = LinearConstraint(differences, [u0 - 0.2, -0.2, -0.2], [u0 + 0.4, 0.4, 0.4])
    band = {"type": "ineq", "fun": lambda v: 1 - states(v)[1:, 1] ** 2}
    best = minimize(
        cost, np.zeros(3), bounds=[(-0.3, 0.7)] * 3, constraints=[rates, band], tol=1e-13
    )
    nmpc = pm.NMPC(
        linear(a, b),
        dt=1,
        horizon=n,
        setpoints={"x[0]": target},
        weights=2,
        terminal_weights=5,
        move_weights=0.3,
        bounds={"u": (-0.3, 0.7), "x": ([None, -1], [None, 1])},
        rate_limits={"u": (-0.2, 0.4)},
        blocks=[1, 2, 2],
        scaling={"u": 13, "x": [0.1, 4]},
        u0=u0,
    )
    assert_allclose(plan(nmpc, x0)["u"], inputs(best.x), atol=2e-5)
    assert nmpc.plan.cost == pytest.approx(best.fun, rel=1e-7)


@pytest.mark.parametrize(
    ("options", "moves"),
    [
        ({"control_horizon": 3}, [1, 2]),
        ({"blocks": 3}, [3, 6]),
        ({"blocks": [1, 1, 4, 2]}, [1, 2, 6]),
        ({"blocks": 2, "control_horizon": 4}, [2]),
    ],
)
def test_inputs_move_only_where_allowed(options, moves):
    pump = plan(tank_nmpc(**options), [1, 1])["pump"]
    assert (np.flatnonzero(np.abs(np.diff(pump)) > 1e-9) + 1).tolist() == moves


@SOLVERS
def test_rate_limit_binds_from_the_first_move(solver):
    run = pm.simulate(tank_nmpc(rate_limits=0.05, u0=0.5, solver=solver), tanks(), steps=5)
    assert_allclose(run["pump"], 0.5 + 0.05 * np.arange(1, 6), atol=1e-7)
    assert np.diff(run["pump"], prepend=0.5).max() <= 0.05 + 1e-15


@pytest.mark.parametrize("horizon", [1, 4])
@pytest.mark.parametrize("kind", ["ode", "dae", "discrete"])
@pytest.mark.parametrize("form", ["state", "constraint", "soft"])
def test_a_limit_holds_at_the_last_sample(horizon, kind, form):
    plant = tanks(kind)
    options = {"bounds": {"upper": (None, 1.2)}}
    if form == "constraint":
        options = {"constraints": {"full": plant.model.x["upper"] ** 2 <= 1.44}}
    if form == "soft":
        options["soft"] = {"upper": 1e3}
    nmpc = pm.NMPC(plant, dt=0.5, horizon=horizon, setpoints={"upper": 3}, **options)
    assert_allclose(plan(nmpc, [1, 1])["upper"][1:], 1.2, atol=1e-7)


@pytest.mark.parametrize("elements", [1, 3])
@pytest.mark.parametrize("soft", [None, {"x[0]": 1e4}])
def test_a_bound_holds_inside_the_last_step(elements, soft):
    # A thrown ball: the path peaks between the samples, at 1 / (2 |u|).
    model = linear([[0, 1], [0, 0]], [[0], [1]], kind="continuous")
    options = {"bounds": {"x[0]": (None, 0.1)}, "soft": soft, "elements": elements}
    nmpc = pm.NMPC(model, dt=1, horizon=1, stage_cost=model.u["u"] ** 2, **options)
    radau = np.array(ca.collocation_points(3, "radau"))
    t = (np.arange(elements)[:, None] + radau).ravel() / elements
    assert nmpc.make_step([0, 1]).item() == pytest.approx((2 * (0.1 - t) / t**2).min())


@pytest.mark.parametrize("symbols", ["SX", "MX"])
@pytest.mark.parametrize(
    "options",
    [
        {"bounds": {"outflow": (None, 1.1)}},
        {"bounds": {"power": (None, 2.0)}},
        {
            "bounds": {"outflow": (None, 1.1), "power": (0, 2.0)},
            "soft": {"outflow": 0.3, "power": 0.01},
        },
        {"setpoints": {"outflow": 1.2, "power": 1.0}, "weights": {"power": 0.01}},
    ],
)
def test_outputs_mean_the_same_as_expressions_and_as_algebraic_variables(options, symbols):
    ode, dae, free = (
        plan(nmpc, [1, 1])
        for nmpc in (
            tank_nmpc("ode", symbols, **options),
            tank_nmpc("dae", symbols, **options),
            tank_nmpc(),
        )
    )
    assert_allclose(ode.u, dae.u, atol=1e-6)
    assert np.abs(ode.u - free.u).max() > 0.05


@pytest.mark.parametrize("kind", ["ode", "dae"])
def test_an_output_already_past_its_bound_can_come_back(kind):
    nmpc = tank_nmpc(kind, bounds={"outflow": (None, 1.1)})
    assert plan(nmpc, [0.5, 1.215])["lower"][1:].max() <= 1.21 + 1e-7


def test_input_dependent_output_is_bounded_at_the_first_step():
    pump = tank_nmpc("discrete", bounds={"power": (None, 1.56)}).make_step([1, 1]).item()
    assert pump == pytest.approx(1.2)


@pytest.mark.parametrize(("price", "expected"), [(1.0, 2.5), (3.0, 1.5), (4.1, 1.0)])
def test_soft_bound_is_an_exact_penalty(price, expected):
    # Minimise (x - 3)² + price · max(x - 1, 0), whose threshold is a price of 4.
    options = {"bounds": {"x": (-5, 1)}, "soft": {"x": price}, "scaling": {"x": 10}}
    nmpc = pm.NMPC(integrator(), dt=1, horizon=1, setpoints={"x": 3}, **options)
    assert nmpc.make_step([0]).item() == pytest.approx(expected)


@pytest.mark.parametrize("setpoint", [{0: 0, 1.0: 2}, lambda t: 2.0 * (t >= 1.0)])
@pytest.mark.parametrize(
    ("preview", "arrival"), [(False, 11), (True, 10), (["x"], 10), (["load"], 11)]
)
def test_setpoints_step_on_time_and_preview_anticipates(setpoint, preview, arrival):
    nmpc = pm.NMPC(integrator(), dt=0.1, horizon=3, setpoints={"x": setpoint}, preview=preview)
    run = pm.simulate(nmpc, integrator(), steps=13)
    assert_allclose(run["x"], 2 * (np.arange(14) >= arrival), atol=1e-8)
    assert_array_equal(run.setpoints["x"], 2 * (np.arange(13) >= 10))


def test_change_replaces_values_without_a_rebuild():
    nmpc = pm.NMPC(integrator(), dt=1, horizon=2, setpoints={"x": 1})
    nmpc.change(setpoints={"x": 4}, parameters={"load": 1.5})
    with pytest.raises(ValueError, match="lod"):
        nmpc.change(setpoints={"x": 9}, parameters={"lod": 0})
    assert nmpc.make_step([0]).item() == pytest.approx(2.5)


def test_the_do_mpc_controller_is_kept_in_step_both_ways():
    nmpc, twin = tank_nmpc(), tank_nmpc()
    first = nmpc.make_step([1, 1])
    mpc = nmpc.mpc
    assert isinstance(mpc, do_mpc.controller.MPC)
    assert_allclose(mpc.data["_u"], first)
    assert_allclose(mpc.data["_aux", "outflow"], 1)
    assert_allclose(mpc.opt_x_num_unscaled["_x", -1, 0, -1].full().ravel(), nmpc.plan.x[-1])
    twin.make_step([1, 1])
    assert_allclose(mpc.make_step(np.array([1.2, 1.1])), twin.make_step([1.2, 1.1]), atol=1e-6)
    assert_allclose(nmpc.make_step([1.3, 1.2]), twin.make_step([1.3, 1.2]), atol=1e-6)
    assert (nmpc.time, mpc.t0[0], len(mpc.data["_u"])) == (1.5, 1.5, 3)
    mpc.bounds["upper", "_u", "pump"] = 0.7
    assert nmpc.make_step([1, 1]).item() == 0.7


def test_newton_does_the_work_and_agrees_with_ipopt(monkeypatch):
    reactor = pm.plants.hicks_ray()
    options = {
        "dt": 1,
        "horizon": 20,
        "setpoints": {"concentration": 0.10144, "temperature": {0: 0.76708, 15: 0.74}},
        "move_weights": {"cooling": 1e-7, "residence": 1e-4},
        "bounds": {"cooling": (320, 420), "temperature": (None, 0.765)},
    }
    slow = pm.NMPC(reactor, solver="ipopt", solver_options=TIGHT, **options)
    expected = pm.simulate(slow, reactor, steps=30, process_noise=2e-4)
    nmpc, calls = pm.NMPC(reactor, **options), []
    ipopt = nmpc._problem.solver._interior_point
    monkeypatch.setattr(
        nmpc._problem.solver, "_interior_point", lambda *a: calls.append(1) or ipopt(*a)
    )
    run = pm.simulate(nmpc, reactor, steps=30, process_noise=2e-4)
    assert_allclose(run.u, expected.u, rtol=1e-6)
    assert run["cooling"].min() == 320
    assert len(calls) <= 3


def test_newton_does_not_settle_on_a_maximum():
    # The minimum at u = 0 turns into a maximum once the state passes 1.
    model = linear([[1]], [[0]])
    x, u = model.x["x"], model.u["u"]
    nmpc = pm.NMPC(model, dt=1, horizon=1, stage_cost=u**4 + (1 - x) * u**2 + 1e-3 * u)
    nmpc.make_step([0])
    assert abs(nmpc.make_step([3]).item()) == pytest.approx(1, abs=1e-3)


@SOLVERS
def test_failure_names_time_status_and_constraint_and_leaves_no_trace(solver):
    nmpc, twin = (drone_mpc(6, move_weights=1, solver=solver) for _ in range(2))
    for controller in (nmpc, twin):
        controller.make_step([0, 0])
    with pytest.raises(pm.SolveError, match=r"t = 1 .*Infeasible.*lower bound on height") as caught:
        nmpc.make_step([-4, -2])
    with pytest.raises(RuntimeError, match="no plan"):
        _ = nmpc.plan
    error = pickle.loads(pickle.dumps(caught.value))
    assert (error.time, error.status) == (1, "Infeasible_Problem_Detected")
    assert error.culprit == "the lower bound on height at step 5"
    assert_array_equal(nmpc.make_step([-1, 0]), twin.make_step([-1, 0]))


def test_failure_names_an_inequality_or_a_non_finite_equation():
    plant = tanks()
    options = {"dt": 0.5, "horizon": 3, "setpoints": {"lower": 1}, "bounds": {"pump": (0, 1)}}
    nmpc = pm.NMPC(plant, constraints={"prime": plant.model.x["lower"] >= 2}, **options)
    with pytest.raises(pm.SolveError, match="upper bound on prime"):
        nmpc.make_step([1, 1])
    with pytest.raises(pm.SolveError, match="equation of lower in step 0 is not finite"):
        pm.NMPC(plant, **options).make_step([1, -1])
    nmpc = pm.NMPC(plant, stage_cost=ca.log(plant.model.x["lower"] - 5), **options)
    with pytest.raises(pm.SolveError, match="the cost is not finite"):
        nmpc.make_step([1, 1])


def test_hold_repeats_the_input_and_advances_the_clock():
    nmpc = drone_mpc(6)
    u = nmpc.make_step([0, 0])
    assert_array_equal(nmpc.hold(), u)
    assert (nmpc.time, nmpc.status) == (2, "held")


@pytest.mark.parametrize(
    "state", [[2, 1], np.array([[2], [1]]), ca.DM([2, 1]), {"velocity": 1, "height": 2}]
)
def test_states_come_in_any_usual_form(state):
    assert drone_mpc(8).make_step(state).tolist() == [[-0.5]]


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (np.array([1, np.nan]), "velocity is nan"),
        ([1, 2, 3], "height, velocity"),
        (1.0, "needs 2 values"),
    ],
)
def test_bad_states_are_refused_by_name(state, message):
    with pytest.raises(ValueError, match=message):
        drone_mpc(3).make_step(state)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"dt": 0}, ValueError, "dt"),
        ({"horizon": 2.5}, TypeError, "horizon"),
        ({"setpoints": None}, ValueError, "nothing to optimise"),
        ({"setpoints": {"lowr": 1}}, ValueError, "Did you mean 'lower'"),
        ({"setpoints": {"lower": {5: 1}}}, ValueError, "t = 0"),
        ({"setpoints": {"lower": np.nan}}, ValueError, "lower is nan"),
        ({"setpoints": {"lower": lambda t: [1, 2]}}, ValueError, "at t = 0 needs 1 value"),
        ({"weights": {"upper": 1}}, ValueError, "'upper' in weights"),
        ({"weights": -1}, ValueError, "weights for lower"),
        (
            {"setpoints": {"pump": 1}, "terminal_weights": {"pump": 1}},
            ValueError,
            "pump has no value",
        ),
        ({"bounds": {"pump": (3, 1)}}, ValueError, "pump are crossed"),
        ({"bounds": {"pump": (np.nan, 1)}}, ValueError, "pump"),
        ({"bounds": {"pump": 3}}, TypeError, r"\(lower, upper\)"),
        ({"bounds": {"valve": (0, 1)}}, ValueError, "'valve' in bounds"),
        ({"soft": {"upper": 10}}, ValueError, "no bound to soften"),
        ({"rate_limits": {"pump": -1}}, ValueError, "rate_limits for pump"),
        ({"rate_limits": {"pump": (0.1, 1)}}, ValueError, "stay still"),
        ({"move_weights": {"lower": 1}}, ValueError, "'lower' in move_weights"),
        ({"control_horizon": 9}, ValueError, "longer than the horizon"),
        ({"blocks": [4, 5]}, ValueError, "covers 9"),
        ({"preview": ["valve"]}, ValueError, "'valve' in preview"),
        ({"u0": [1, 2]}, ValueError, "u0 needs 1 value"),
        ({"stage_cost": ca.SX.sym("stranger")}, ValueError, "stranger from another model"),
        ({"stage_cost": "lower**2"}, TypeError, "expression"),
        ({"solver": "fastest"}, ValueError, "solver"),
    ],
)
def test_bad_options_are_refused_by_name(options, error, message):
    with pytest.raises(error, match=message):
        tank_nmpc(**options)


def test_bad_expressions_are_refused():
    plant = tanks()
    x, pump = plant.model.x.cat, plant.model.u["pump"]
    for options, message in [
        ({"stage_cost": x}, "scalar"),
        ({"terminal_cost": pump**2}, "uses an input"),
        ({"stage_cost": pump, "constraints": {"c": pump - 1}}, "inequality"),
    ]:
        with pytest.raises(ValueError, match=message):
            pm.NMPC(plant, dt=1, horizon=2, **options)
    with pytest.raises(ValueError, match="needs a value for rain, valve"):
        pm.NMPC(plant.model, dt=1, horizon=2, stage_cost=pump)


def test_a_later_schedule_leaves_the_earlier_one_until_it_starts():
    nmpc = pm.NMPC(integrator(), dt=1, horizon=2, setpoints={"x": {0: 1, 2: 2}})
    nmpc.change(setpoints={"x": {4: 3}})
    assert pm.simulate(nmpc, integrator(), steps=5).setpoints["x"].tolist() == [1, 1, 2, 2, 3]


def test_a_state_bound_changed_through_do_mpc_holds_to_the_end():
    changed, rebuilt = (tank_nmpc(bounds={"upper": (None, limit)}) for limit in (1.1, 1.4))
    changed.mpc.bounds["upper", "_x", "upper"] = 1.4
    assert_allclose(plan(changed, [1, 1]).x, plan(rebuilt, [1, 1]).x, atol=1e-7)


@SOLVERS
def test_the_units_of_an_unscaled_state_do_not_change_the_input(solver):
    def first_input(size):
        model = do_mpc.model.Model("continuous")
        c, T = (model.set_variable("_x", name) for name in "cT")
        model.set_rhs("c", 1 - c - c**2 * ca.exp(0.3 * T / size))
        model.set_rhs("T", size * model.set_variable("_u", "u") - T)
        model.setup()
        options = {"move_weights": 0.01, "bounds": {"u": (-1, 2)}, "solver": solver}
        nmpc = pm.NMPC(model, dt=0.3, horizon=5, setpoints={"c": 0.6}, **options)
        return nmpc.make_step([0.6, 0.3 * size]).item()

    assert first_input(1e6) == pytest.approx(first_input(1), abs=1e-6)


@pytest.mark.parametrize(("size", "known"), [(1e5, False), (1e9, True)])
def test_a_large_state_leaves_the_update_of_a_tree_trusted(size, known):
    """The solver copes with a pressure in pascals; a known start scales anything larger."""

    def first_input(size):
        model = do_mpc.model.Model("continuous")
        c, T = (model.set_variable("_x", name) for name in "cT")
        model.set_rhs("c", 1 - c - model.set_variable("_p", "k") * c**2 * ca.exp(0.3 * T / size))
        model.set_rhs("T", size * model.set_variable("_u", "u") - T)
        model.setup()
        x, tree = [0.6, 0.3 * size], [{"k": 1}, {"k": 1.4}, {"k": 0.7}]
        options = {"move_weights": 0.01, "scenarios": tree, "x0": x if known else None}
        nmpc = pm.NMPC(model, dt=0.3, horizon=5, setpoints={"c": 0.6}, **options)
        return pm.AdvancedStepMPC(nmpc, on_untrusted="raise").make_step(x).item()

    assert first_input(size) == pytest.approx(first_input(1), abs=1e-8)
