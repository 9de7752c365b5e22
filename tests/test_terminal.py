import pickle

import casadi as ca
import control
import numpy as np
import pytest
from cases import linear, tanks
from numpy.testing import assert_allclose
from stability_cases import KINDS, REACTOR, UNSTABLE, WEIGHTS, drone_mpc, reactor_mpc, transition

import procmpc as pm
from procmpc import do_mpc

DRONE = pm.plants.drone()
A, B = np.array([[1.0, 1], [0, 1]]), np.array([[0.0], [1]])
MOSTLY_SLOW = [
    pytest.param(kind, marks=[pytest.mark.slow] * ("infinite" not in kind)) for kind in KINDS
]


def rest(controller, plant, steps=60, **options):
    run = pm.simulate(controller, plant, steps=steps, keep_plans=True, **options)
    assert set(run.status) <= {"solved", "updated", "re-solved"}
    return run


@pytest.mark.parametrize("seed", range(4))
def test_one_step_and_the_terminal_cost_are_the_lqr(seed):
    rng = np.random.default_rng(seed)
    kind = ["discrete", "continuous"][seed % 2]
    a, b, q, r = rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), *rng.uniform(0.1, 9, (2, 3))
    model = linear(a, b, ["SX", "MX"][seed // 2], kind)
    weights = {"x": q, "u": r[:2]}
    nmpc = pm.NMPC(
        model, dt=0.1, horizon=1, setpoints={"x": 0, "u": 0}, weights=weights, terminal="cost"
    )
    system = control.ss(a, b, np.eye(3), 0)
    sampled = system.sample(0.1) if seed % 2 else system
    K, P, _ = control.dlqr(sampled.A, sampled.B, np.diag(q), np.diag(r[:2]))
    x = rng.normal(size=3)
    assert_allclose(nmpc.make_step(x).ravel(), -K @ x, rtol=1e-5)
    assert nmpc.plan.cost == pytest.approx(x @ P @ x, rel=1e-5)
    assert_allclose(nmpc.terminal.K, K, rtol=1e-4, atol=1e-6)


def test_with_move_weights_the_terminal_cost_carries_the_last_input():
    options = {"setpoints": {"height": 0}, "weights": 1, "move_weights": 5, "u0": 0.05}
    short, long = drone_mpc(1, "cost", **options), drone_mpc(60, **options)
    assert short.terminal.names == ("height", "velocity", "thrust")
    assert_allclose(short.make_step([0.3, -0.1]), long.make_step([0.3, -0.1]), rtol=1e-4)
    assert short.plan.cost == pytest.approx(long.plan.cost, rel=1e-4)


@pytest.mark.parametrize("kind", ["equality", "quasi-infinite"])
@pytest.mark.parametrize("more", [{}, {"move_weights": 3, "rate_limits": 0.3}])
def test_the_value_falls_by_the_stage_cost_from_every_feasible_start(kind, more):
    nmpc, rng, runs = drone_mpc(6, kind, **more), np.random.default_rng(0), 0
    for x0 in rng.uniform([-5, -1.5], [0, 1], (12, 2)):
        try:
            run = rest(nmpc, DRONE, 25, x0=x0)
        except pm.SolveError as error:
            failed_at = error.time
        else:
            failed_at, runs = 0, runs + 1
            assert pm.value_decrease(run).alpha > 0.999
            assert_allclose(run.x[-1], [-4, 0], atol=0.01)
        assert failed_at == 0
    assert runs >= 4


def test_the_region_of_a_linear_plant_is_the_largest_ellipse_within_its_limits():
    nmpc = drone_mpc(8, "quasi-infinite", terminal_options={"margin": 0})
    K, P, _ = control.dlqr(A, B, np.eye(2), 10)
    rows = {1.0: np.array([1, 0]), 0.5: K[0]}
    level = min(room**2 / (row @ np.linalg.solve(P, row)) for room, row in rows.items())
    assert_allclose(nmpc.terminal.P, P)
    assert nmpc.terminal.level == pytest.approx(level)
    nmpc = drone_mpc(12, "quasi-infinite", terminal_options={"margin": 0})
    assert_allclose(rest(nmpc, DRONE, 20).u, rest(drone_mpc(50), DRONE, 20).u, atol=1e-6)


def test_the_reactors_region_passes_an_independent_check_and_is_not_needlessly_small():
    aim, rng = reactor_mpc(1, "quasi-infinite").terminal, np.random.default_rng(7)
    axes = np.linalg.inv(np.linalg.cholesky(aim.P)).T

    def works(share):
        angle = rng.uniform(0, 2 * np.pi)
        gap = axes @ [np.cos(angle), np.sin(angle)] * np.sqrt(share * aim.level)
        u = aim.u - aim.K @ gap
        after = REACTOR.step(aim.x + gap, u, 1) - aim.x
        paid = WEIGHTS @ np.append(gap, u - aim.u) ** 2
        within = 0 <= u[0] <= 1500 and 5 <= u[1] <= 60
        return within and gap @ aim.P @ gap - after @ aim.P @ after >= paid

    assert all(works(share) for share in [*[1.0] * 300, *rng.uniform(0, 1, 200)])
    assert not all(works(1.3) for _ in range(300))


def test_a_level_can_be_lowered_but_not_raised():
    found = drone_mpc(4, "region").terminal.level
    for asked in (found / 2, 2 * found):
        level = drone_mpc(4, "region", terminal_options={"level": asked}).terminal.level
        assert level == pytest.approx(min(asked, found))


@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_stabilises_the_reactor_and_advanced_step_does_the_same(kind):
    nmpc = reactor_mpc(2 if kind in ("cost", "infinite") else 12, kind)
    run = transition(nmpc)
    assert_allclose(run.x[-1], UNSTABLE[0], atol=3e-3)
    assert bool(pm.value_decrease(run)) == (kind != "region")  # A region alone bounds no cost.
    assert_allclose(transition(pm.AdvancedStepMPC(nmpc), 20).x, run.x[:21], atol=2e-4)
    aim, end = pickle.loads(pickle.dumps(nmpc.terminal)), run.plans[0].x[-1]
    assert_allclose(np.append(aim.x, aim.u), np.hstack(UNSTABLE), rtol=1e-7)
    if kind == "equality":
        assert_allclose(end, aim.x, atol=1e-8)
    if aim.level:
        assert (end - aim.x) @ aim.P @ (end - aim.x) <= aim.level * (1 + 1e-7)


def tank_mpc(kind, form="ode", symbols="SX", **options):
    plant = tanks(form, symbols)
    defaults = {
        "horizon": 3 if kind in ("cost", "infinite") else 10,
        "setpoints": {"outflow": 1.1},
        "move_weights": 0.05,
        "bounds": {"pump": (0, 2.5), "upper": (0.05, None), "lower": (0.05, None)},
    }
    return pm.NMPC(plant, dt=0.5, terminal=kind, **defaults | options), plant


@pytest.mark.parametrize("kind", MOSTLY_SLOW)
def test_a_dae_in_either_symbols_behaves_as_its_ode(kind):
    forms = [("ode", "SX"), ("dae", "SX"), ("dae", "MX")]
    if kind != "infinite":
        forms += [("discrete", "MX"), ("discrete dae", "SX")]
    options = {"setpoints": {"lower": 1.21, "power": 1.3431}}
    if kind in ("equality", "region"):
        options["terminal_weights"] = 0
    runs = [rest(*tank_mpc(kind, *form, **options), 12).u for form in forms]
    for one, other in [(0, 1), (0, 2), (3, 4)][: len(forms) // 2 + 1]:
        assert_allclose(runs[one], runs[other], atol=2e-3 if "infinite" in kind else 1e-5)


@pytest.mark.parametrize("kind", KINDS)
def test_the_target_follows_schedules_changes_and_parameters(kind):
    nmpc, plant = tank_mpc(kind, setpoints={"outflow": {0: 1.0, 8: 1.1}}, preview=True)
    assert_allclose(nmpc.terminal.x, 1, rtol=1e-7)
    for controller in (nmpc, pm.AdvancedStepMPC(nmpc)):
        assert_allclose(rest(controller, plant).x[-1], 1.21, atol=1e-3)
    assert_allclose(nmpc.terminal.x, 1.21, rtol=1e-7)
    nmpc.change(setpoints={"outflow": 0.95}, parameters={"valve": 0.9, "rain": 0.2})
    assert_allclose([*nmpc.terminal.x, *nmpc.terminal.u], [0.95**2, (0.95 / 0.9) ** 2, 0.75], 1e-7)
    run = rest(nmpc, plant.with_parameters(valve=0.9, rain=0.2))
    assert run["outflow"][-1] == pytest.approx(0.95, abs=1e-3)


@pytest.mark.parametrize("kind", ["equality", "cost", "infinite"])
def test_an_update_for_another_set_point_moves_the_target(kind):
    nmpc, _ = tank_mpc(kind)
    fast = pm.AdvancedStepMPC(nmpc)
    fast.prepare([1.2, 1.2])
    before, after = fast.update([1.2, 1.2]), fast.update([1.2, 1.2], setpoints={"outflow": 1.102})
    nmpc.change(setpoints={"outflow": 1.102})
    assert after - before == pytest.approx(nmpc.make_step([1.2, 1.2]) - before, rel=0.01)


@pytest.mark.parametrize("kind", MOSTLY_SLOW)
@pytest.mark.parametrize(
    "options",
    [
        {"rate_limits": 0.06},
        {"bounds": {"upper": (0.05, 1.25), "power": (None, 1.7)}},
        {"bounds": {"upper": (0.05, 1.25), "pump": (0, 1.3)}, "soft": {"upper": 50, "pump": 50}},
        {"blocks": 2, "elements": 2, "degree": 2, "scaling": {"upper": 5, "pump": 0.2}},
        {"scenarios": [{"valve": 1}, {"valve": 1.02}]},
        {"scenarios": [{"valve": 1}, {"valve": 1.001}], "robust_horizon": 0},
        {"guesses": [0.5, 2], "solver": "ipopt"},
    ],
    ids=lambda options: list(options)[-1],
)
def test_each_kind_composes_with_the_other_options(kind, options):
    nmpc, plant = tank_mpc(kind, **options)
    run = rest(nmpc, plant, 25)
    assert run["outflow"][-1] == pytest.approx(1.1, abs=0.02 if "scenarios" in options else 4e-3)
    assert np.abs(np.diff(run["pump"])).max() <= options.get("rate_limits", np.inf) + 1e-9
    assert run["upper"].max() <= run.bounds["upper"][1] + 1e-4
    if "guesses" not in options:
        assert_allclose(rest(pm.AdvancedStepMPC(nmpc), plant, 6).u, run.u[:6], atol=1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_a_fixed_input_is_left_out_of_the_design_until_it_is_freed(kind):
    aims = {"setpoints": {"temperature": 0.745}, "weights": 1, "move_weights": [1e-7, 1e-4]}
    nmpc = reactor_mpc(
        2 if kind in ("cost", "infinite") else 15, kind, fixed={"residence": 20.2}, **aims
    )
    expected = REACTOR.steady_state({"temperature": 0.745, "residence": 20.2})
    assert_allclose(nmpc.terminal.u, expected[1], rtol=1e-6)
    run = rest(nmpc, REACTOR)
    assert_allclose(run.x[-1], expected[0], atol=1e-4)
    assert_allclose(run["residence"], 20.2)
    nmpc.change(fixed={})
    assert_allclose(nmpc.terminal.u, REACTOR.u0, rtol=0.03)  # Of many targets, one that is near.
    assert nmpc.terminal.x[1] == pytest.approx(0.745, abs=1e-8)
    assert np.ptp(rest(nmpc, REACTOR, 10)["residence"]) > 1e-3


@pytest.mark.parametrize("kind", ["equality", "cost", "quasi-infinite", "infinite"])
@pytest.mark.parametrize("cost", ["out of reach", "economic"])
def test_the_loop_rests_at_the_cheapest_steady_state_when_the_cost_has_a_slope_there(kind, cost):
    plant = tanks("dae")
    pump, lower = plant.model.u["pump"], plant.model.x["lower"]
    terms = (lower - 1.5) ** 2 + (pump - 0.8) ** 2
    options = {"setpoints": {"lower": 1.5, "pump": 0.8}}
    if cost == "economic":
        terms += 0.2 * plant.model.z["power"]
        options = {"economic_cost": terms}
    nmpc = pm.NMPC(
        plant, dt=0.5, horizon=2 if kind in ("cost", "infinite") else 8, terminal=kind, **options
    )
    best = pm.optimal_steady_state(plant, terms)
    assert_allclose(rest(nmpc, plant).x[-1], best.x, atol=1e-5)
    assert np.abs(nmpc.terminal.gradient if kind != "equality" else 1).max() > 0.1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("limit", [{"pump": (0, 1.05)}, {"upper": (0.05, 1.05**2)}])
def test_a_target_on_a_limit(kind, limit):
    nmpc, plant = tank_mpc(kind, bounds=limit, horizon=4, u0=1.04)
    if kind in ("region", "quasi-infinite"):
        with pytest.raises(pm.SolveError, match=f"lies on a limit of {next(iter(limit))}"):
            nmpc.make_step([1, 1])
    else:
        x0 = [1.1025, 1.1025] if kind == "equality" else [1, 1]
        assert pm.simulate(nmpc, plant, steps=40, x0=x0)["outflow"][-1] == pytest.approx(
            1.05, abs=1e-4
        )


@pytest.mark.parametrize("kind", ["equality", "cost", "infinite"])
def test_the_target_follows_an_offset_free_correction(kind):
    nmpc, plant = tank_mpc(kind, setpoints={"lower": 1.1})
    for controller in (nmpc, pm.AdvancedStepMPC(nmpc)):
        run = pm.simulate(pm.OffsetFree(controller), plant.with_parameters(valve=0.95), steps=30)
        assert run["lower"][-1] == pytest.approx(1.1, abs=1e-4)


def test_an_average_bounds_the_target():
    nmpc, _ = tank_mpc("equality", averages={"pump": (None, 1.05)}, window=5)
    assert nmpc.terminal.u == pytest.approx(1.05)


@pytest.mark.parametrize(("kind", "culprit"), [("equality", "equality"), ("region", "region")])
def test_a_target_out_of_reach_is_named_and_can_be_softened(kind, culprit):
    with pytest.raises(pm.SolveError, match=f"terminal {culprit}"):
        drone_mpc(4, kind).make_step([4, 0])
    soft = drone_mpc(4, kind, terminal_options={"soft": 1e4})
    assert_allclose(rest(soft, DRONE, 40, x0=[1, 0]).x[-1], [-4, 0], atol=0.02)
    near = {"steps": 8, "x0": [-2.5, 0]}
    assert_allclose(
        rest(soft, DRONE, **near).u, rest(drone_mpc(4, kind), DRONE, **near).u, atol=1e-6
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"terminal_options": {"soft": 1e3}},
        {"move_weights": 1},
        {"scenarios": [{"gust": 0}, {"gust": 0.01}]},
        {"scenarios": [{"gust": 0}, {"gust": 0.01}], "robust_horizon": 0},
    ],
)
def test_an_update_that_would_end_outside_the_region_is_not_trusted(options):
    nmpc, far = drone_mpc(3, "region", weights={"thrust": 1000}, **options), [-3, 0]
    fast, strict = pm.AdvancedStepMPC(nmpc), pm.AdvancedStepMPC(nmpc, on_untrusted="raise")
    for controller in (fast, strict):
        controller.prepare([-4, 0])
    fast.update([-3.99, 0])
    assert fast.status == "updated"
    assert_allclose(fast.update(far), nmpc.make_step(far), atol=1e-6)
    assert fast.status == "re-solved"
    with pytest.raises(pm.SolveError, match="does not end in the terminal region"):
        strict.update(far)
    fast.prepare(far)  # Now the region is active, and an update follows its edge.
    fast.update([-2.99, 0])
    assert fast.status == "updated"


def test_a_soft_region_that_is_broken_already_needs_no_re_solve():
    nmpc = drone_mpc(3, "region", weights={"thrust": 1000}, terminal_options={"soft": 0.1})
    fast = pm.AdvancedStepMPC(nmpc)
    fast.prepare([2, 0])
    assert_allclose(fast.update([2.1, 0]), nmpc.make_step([2.1, 0]), atol=1e-3)
    gap = fast.plan.x[-1] - nmpc.terminal.x
    assert gap @ nmpc.terminal.P @ gap > 2 * nmpc.terminal.level
    assert fast.status == "updated"


def test_a_linear_plant_that_cannot_reach_its_region_is_not_tried_from_other_guesses(monkeypatch):
    nmpc = drone_mpc(3, "quasi-infinite")
    monkeypatch.setattr(nmpc._problem, "restart", None)
    with pytest.raises(pm.SolveError, match="terminal region"):
        nmpc.make_step([4, 0])


def test_a_set_point_without_a_region_loses_nothing():
    nmpc = drone_mpc(8, "region", setpoints={"height": {0: -4, 2: -6, 3: -4}, "thrust": 0})
    run = pm.simulate(nmpc, DRONE, steps=6, x0=[-3, 0], on_failure="hold")
    assert run.status == (*["solved"] * 2, "held: No_Terminal_Region", *["solved"] * 3)


@pytest.mark.parametrize("kind", ["cost", "quasi-infinite", "infinite"])
def test_the_units_do_not_matter(kind):
    def inputs(metres, newtons):
        model = do_mpc.model.Model("continuous")
        angle, speed = (model.set_variable("_x", name) for name in ("angle", "speed"))
        torque = model.set_variable("_u", "torque")
        model.set_rhs("angle", metres * speed)
        model.set_rhs("speed", ca.sin(angle / metres) + torque / newtons)
        model.setup()
        nmpc = pm.NMPC(
            model,
            dt=0.2,
            horizon=8,
            setpoints={"angle": 0.2 * metres},
            weights=metres**-2,
            move_weights=newtons**-2,
            bounds={"torque": (-2 * newtons, 2 * newtons)},
            scaling={"angle": metres, "torque": newtons},
            x0=[0, 0],
            terminal=kind,
        )
        return rest(nmpc, model, 10).u / newtons

    assert_allclose(inputs(1e4, 1e-3), inputs(1, 1), atol=1e-4)


def test_models_that_have_no_target_or_cannot_be_stabilised():
    drifting = linear(np.diag([0.5, 1.2]), [[1.0], [0.0]])
    with pytest.raises(pm.SolveError, match="cannot be stabilised"):
        pm.NMPC(drifting, dt=1, horizon=3, setpoints={"x": 0}, terminal="cost").make_step([0, 0])
    with pytest.raises(pm.SolveError, match="No steady state was found for the terminal"):
        drone_mpc(3, "cost", parameters={"gust": 0.7}).make_step([0, 0])
    model = do_mpc.model.Model("continuous")
    x, u, z = (model.set_variable(f"_{name}", name) for name in "xuz")
    model.set_rhs("x", u + z)
    model.set_alg("index two", x)
    model.setup()
    with pytest.raises(pm.SolveError, match="cannot be linearised"):
        pm.NMPC(model, dt=1, horizon=3, setpoints={"u": 0}, terminal="cost").make_step([0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terminal": "lqr"}, "terminal must be 'equality' or"),
        ({"terminal_options": {"soft": 1}}, "applies to terminal"),
        ({"terminal": "region", "terminal_options": {"levl": 1}}, "Did you mean 'level'"),
        ({"terminal": "cost", "terminal_options": {"soft": 1}}, "Unknown name 'soft'"),
        ({"terminal": "region", "terminal_options": {"margin": 1}}, "below 1"),
        ({"terminal": "region", "terminal_options": {"level": 0}}, "above zero"),
        ({"terminal": "infinite"}, "needs a continuous model"),
        ({"terminal": "equality", "control_horizon": 1}, "2 states with only 1"),
        ({"terminal": "equality", "period": 2}, "give one"),
        ({"terminal": "cost", "discount": 0.1}, "without a discount"),
        ({"terminal": "cost", "minimum_time": True}, "takes no terminal"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        drone_mpc(4, **options)
