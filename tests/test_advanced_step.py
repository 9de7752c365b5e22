import threading

import casadi as ca
import numpy as np
import pytest
from cases import TIGHT, drone_mpc, linear, resolve, tank_mpc, tanks
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import solve_discrete_are

import procmpc as pm
from procmpc import do_mpc

ANY_CONTROLLER = [
    ("ode", "SX", ()),
    ("ode", "MX", ("scaling", "moves", "varying", "soft")),
    ("discrete", "SX", ("nonlinear", "moves")),
    ("discrete dae", "MX", ("scaling", "varying")),
    ("dae", "SX", ("algebraic bound", "moves")),
    ("dae", "MX", ("state bound", "moves", "scaling")),
    ("ode", "SX", ("elements", "soft", "nonlinear", "moves")),
    ("ode", "SX", ("tree", "soft", "moves", "scaling")),
    ("dae", "SX", ("tree", "open loop", "nonlinear", "moves")),
    ("ode", "SX", ("hooks", "scaling")),
    ("discrete", "MX", ("hooks", "tree", "moves")),
]


def order(errors, sizes):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]


def reactor_nmpc(**options):
    reactor = pm.plants.hicks_ray()
    targets = dict(zip(reactor.states + reactor.inputs, [*reactor.x0, *reactor.u0], strict=True))
    weights = {"cooling": 1e-7, "residence": 1e-4}
    return pm.NMPC(reactor, dt=1, horizon=15, setpoints=targets, weights=weights, **options)


@pytest.mark.parametrize(("kind", "symbols", "features"), ANY_CONTROLLER)
def test_any_controller_has_a_second_order_error(kind, symbols, features):
    mpc = tank_mpc(kind, symbols, features=features)
    fast = pm.AdvancedStepMPC(mpc, on_untrusted="raise")
    x, direction, sizes = np.array([1.3, 1.1]), np.array([0.6, -1.0]), [2e-3, 1e-3, 5e-4]
    fast.prepare(x)
    assert_allclose(fast.update(x), resolve(mpc, x), atol=1e-8)
    errors = [
        abs(fast.update(x + s * direction) - resolve(mpc, x + s * direction)).max() for s in sizes
    ]
    assert order(errors, sizes) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("name", ["rain", "valve", "u_prev"])
def test_other_parameters_have_a_second_order_error(name):
    values = {"rain": 0.0, "valve": 1.0, "u_prev": 1.0}
    mpc = tank_mpc("dae", features=("moves", "scaling"), values=values)
    fast, x, sizes, errors = pm.AdvancedStepMPC(mpc), [1.3, 1.1], [4e-2, 2e-2, 1e-2], []
    fast.prepare(x)
    base = values[name]
    for size in sizes:
        values[name] = base + size
        change = (
            {"u_prev": base + size} if name == "u_prev" else {"parameters": {name: base + size}}
        )
        errors.append(abs(fast.update(x, **change) - resolve(mpc, x, values["u_prev"])).max())
    assert order(errors, sizes) == pytest.approx(2, abs=0.1)


def test_setpoints_update_as_one_value_or_along_the_horizon():
    fast = pm.AdvancedStepMPC(drone_mpc(8))
    fast.prepare([-4, 0])
    exact = drone_mpc(8, preview=True)
    for update, schedule in ((-3.5, -3.5), ([-4] * 3 + [-2] * 6, {0: -4, 3: -2})):
        exact.reset()
        exact.change(setpoints={"height": schedule})
        u = fast.update([-4.1, 0], setpoints={"height": update})
        assert_allclose(u, exact.make_step([-4.1, 0]), atol=1e-8)
    with pytest.raises(ValueError, match=r"shape \(9, 1\)"):
        fast.update([0, 0], setpoints={"height": [1, 2]})
    with pytest.raises(ValueError, match="'gusts' in parameters"):
        fast.update([0, 0], parameters={"gusts": 1})


def random_lq(rng, **options):
    """A linear-quadratic MPC with a random choice among every kind of inequality."""
    n_x, n_u = rng.integers(2, 5), rng.integers(1, 3)
    a = rng.normal(size=(n_x, n_x))
    a *= rng.uniform(0.6, 1.15) / np.abs(np.linalg.eigvals(a)).max()
    kind = rng.choice(["discrete", "continuous"])
    model = linear(a - np.eye(n_x) * (kind == "continuous"), rng.normal(size=(n_x, n_u)), kind=kind)
    extras = {
        "rate_limits": 0.5,
        "blocks": 2,
        "move_weights": 0.5,
        "soft": {"x[0]": 10 ** rng.uniform(0, 3)},
        "scaling": {"x": 10 ** rng.uniform(-1, 1, n_x), "u": 10 ** rng.uniform(-1, 1)},
        "constraints": {"sum": ca.sum1(model.x["x"]) + model.u["u"][0] <= 1.5},
    }
    return n_x, pm.NMPC(
        model,
        dt=0.5,
        horizon=int(rng.integers(3, 13)),
        setpoints={"x": rng.uniform(-2.5, 2.5, n_x), "u": 0},
        weights={"u": 10 ** rng.uniform(-2, 1)},
        bounds={"u": (-1, 1), "x": (-2, 2)},
        **{name: value for name, value in extras.items() if rng.random() < 0.5},
        **options,
    )


def feasible_states(nmpc, n_x, rng, tries=10):
    for _ in range(tries):
        x = rng.uniform(-2, 2, n_x)
        nmpc.reset()
        try:
            nmpc.make_step(x)
        except pm.SolveError:
            continue
        yield x, nmpc.plan


@pytest.mark.parametrize("seed", range(20))
def test_linear_quadratic_update_equals_a_resolve_for_any_feasible_jump(seed):
    rng = np.random.default_rng(seed)
    n_x, nmpc = random_lq(rng, solver="ipopt", solver_options=TIGHT)
    solved = list(feasible_states(nmpc, n_x, rng))
    assert len(solved) >= 2
    fast = pm.AdvancedStepMPC(nmpc, on_untrusted="raise")
    for start, _ in solved[:2]:
        fast.reset()
        fast.prepare(start)
        for x, plan in solved:
            u = fast.update(x)
            assert np.abs(u).max() <= 1
            assert_allclose(u.ravel(), plan.u[0], atol=1e-5)
            assert_allclose(fast.plan.x, plan.x, atol=1e-5)


def test_drone_jumps_through_degenerate_vertices():
    # From (0, -2) and (-2, -1.5), only full braking keeps the drone off the floor.
    states = [[0, -2], [-2, -1.5], [-5, 0], [5, 0], [2, 1.5], [-4, 0], [5, -2]]
    exact = drone_mpc(8, solver="ipopt", solver_options={"ipopt.tol": 1e-13})
    exact.change(setpoints={"height": -5})
    answers = [exact.make_step(x) for x in states]
    fast = pm.AdvancedStepMPC(exact, on_untrusted="raise")
    for start in states:
        fast.prepare(start)
        for x, u in zip(states, answers, strict=True):
            assert_allclose(fast.update(x), u, atol=1e-5)
    fast.prepare([0, -2])
    fast.update([0, -2])
    assert (fast.report.licq, fast.report.trusted) == (False, True)


def test_second_order_across_a_change_where_the_fixed_set_is_first_order():
    exact = reactor_nmpc(solver="ipopt", solver_options=TIGHT, bounds={"cooling": (0, 376.5347274)})
    x = pm.plants.hicks_ray().x0  # Its cooling lies on that bound.
    sizes, direction = np.array([2e-3, 1e-3, 5e-4]), np.array([0, 1.0])
    errors = {"follow": [], "fixed": []}
    for mode, found in errors.items():
        fast = pm.AdvancedStepMPC(exact, active_set=mode, on_untrusted="raise")
        for size in sizes:
            fast.reset()
            fast.prepare(x - size * direction)
            u = fast.update(x + size * direction)
            assert u[0, 0] <= 376.5347274
            assert ("the upper bound on cooling at step 0" in fast.report.activated) == (
                mode == "follow"
            )
            found.append(abs(u - exact.make_step(x + size * direction))[1, 0])
    assert order(errors["follow"], sizes) == pytest.approx(2, abs=0.15)
    assert order(errors["fixed"], sizes) == pytest.approx(1, abs=0.15)


def test_report_names_what_was_released():
    fast = pm.AdvancedStepMPC(drone_mpc(8))
    fast.prepare([-1, 0])
    fast.update([-3.9, 0])
    report = fast.report
    assert (report.released, report.activated) == (("the lower bound on thrust at step 0",), ())
    assert all((report.licq, report.second_order, report.strict_complementarity, report.trusted))
    assert "lower bound on thrust" in str(report)


def test_gain_is_the_lqr_gain_and_zero_at_a_bound():
    a, b = np.array([[1.1, 0.4], [0, 0.9]]), np.array([[0.1, 0], [1.0, 0.5]])
    p = solve_discrete_are(a, b, np.eye(2), np.eye(2))
    lqr = np.linalg.solve(np.eye(2) + b.T @ p @ b, b.T @ p @ a)
    model = linear(a, b)
    x, u = model.x["x"], model.u["u"]
    costs = {"stage_cost": ca.sumsqr(x) + ca.sumsqr(u), "terminal_cost": x.T @ p @ x}
    options = {"bounds": {"u": (-1, 1)}, "scaling": {"u": [3, 0.1], "x": [5, 0.2]}}
    fast = pm.AdvancedStepMPC(pm.NMPC(model, dt=1, horizon=6, **costs, **options))
    fast.prepare([0.1, -0.2])
    assert_allclose(fast.gain, -lqr, atol=1e-10)
    fast.prepare([1.2, 0.5])
    assert_allclose(fast.gain[0], 0, atol=1e-12)


def test_a_model_with_many_states_updates_by_a_backsolve():
    n = 70
    model = linear(0.6 * np.eye(n) + 0.3 * np.eye(n, k=-1), np.eye(n, 1))
    nmpc = pm.NMPC(model, dt=1, horizon=4, setpoints={"x": 1, "u": 0}, bounds={"u": (-1, 0.6)})
    fast = pm.AdvancedStepMPC(nmpc, on_untrusted="raise")
    fast.prepare(np.ones(n))
    u, near = fast.update(np.ones(n)), 1 + np.random.default_rng(0).normal(size=n) / 100
    assert_allclose(u.ravel() + fast.gain @ (near - 1), nmpc.make_step(near).ravel(), atol=1e-9)
    assert_allclose(fast.update(-np.ones(n)), nmpc.make_step(-np.ones(n)), atol=1e-9)
    assert fast.report.activated


def test_without_errors_it_is_ideal_nmpc():
    plant, features = tanks(), ("moves", "varying", "scaling", "soft")
    mpc = tank_mpc(features=features)
    rain = {"rain": lambda t: 0.1 * np.sin(t)}
    run = pm.simulate(pm.AdvancedStepMPC(mpc), plant, steps=10, disturbances=rain)
    twin = tank_mpc(features=features)
    ideal = pm.simulate(twin, plant, steps=10, disturbances=rain)
    assert run.status == ("updated",) * 10
    assert_allclose(run.u, ideal.u, atol=1e-7)
    for field in ("_x", "_u", "_time", "_tvp", "_aux"):
        assert_allclose(mpc.data[field], twin.data[field], atol=1e-7)
    assert_allclose(*(c.data.prediction(("_x", "lower")) for c in (mpc, twin)), atol=1e-6)


def test_prepare_and_update_go_through_the_samples():
    def controller():
        schedule = {"height": {0: 0, 2: 1}, "thrust": 0}
        return pm.NMPC(pm.plants.drone(), dt=1, horizon=8, setpoints=schedule, move_weights=30)

    ideal, fast = controller(), pm.AdvancedStepMPC(controller())
    for k, x in enumerate(np.random.default_rng(1).normal(size=(4, 2)) / 3):
        fast.prepare([1, 1])
        fast.prepare([0, 0])
        fast.update([1, 0])
        assert_allclose(fast.update(x), ideal.make_step(x), atol=1e-9)
        assert fast.time == fast.plan.t[0] == k


def test_make_step_sees_changes_made_after_it_prepared():
    nmpc, twin = drone_mpc(8), drone_mpc(8)
    fast = pm.AdvancedStepMPC(nmpc)
    fast.make_step([-4, 0])
    for controller in (nmpc, twin):
        controller.change(setpoints={"height": -3})
    assert_allclose(fast.make_step([-4, 0]), twin.make_step([-4, 0]), atol=1e-9)
    nmpc.mpc.bounds["upper", "_u", "thrust"] = 0.01
    nmpc.make_step([-4, 0])  # The wrapped controller notices the change first.
    assert fast.make_step([-4, 0]).item() == 0.01


def test_make_step_takes_the_applied_input_and_survives_the_end_of_a_forecast():
    def controller():
        table = {"height": lambda t: [0.0, 1.0][int(t)]}
        return pm.NMPC(pm.plants.drone(), dt=1, horizon=8, setpoints=table, move_weights=30)

    fast, ideal = pm.AdvancedStepMPC(controller()), controller()
    for each in (fast, ideal):
        each.make_step([0, 0])
    ideal.mpc.u0 = np.array([0.3])
    assert_allclose(fast.make_step([0, 0], u_prev=0.3), ideal.make_step([0, 0]), atol=1e-9)
    with pytest.raises(IndexError):
        fast.make_step([0, 0])


def flat_controller():
    """The last input reaches no cost, so the minimum is not unique."""
    model = linear([[1]], [[1]])
    return pm.NMPC(model, dt=1, horizon=2, setpoints={"x": 0}, terminal_weights=0)


def test_a_solution_that_is_not_unique_is_not_trusted():
    fast = pm.AdvancedStepMPC(flat_controller())
    fast.prepare([1])
    assert fast.update([3]).item() == pytest.approx(-3)
    assert (fast.status, fast.report.trusted, fast.report.second_order) == (
        "re-solved",
        False,
        False,
    )
    with pytest.raises(pm.SolveError, match="no derivative"):
        _ = fast.gain
    strict = pm.AdvancedStepMPC(flat_controller(), on_untrusted="raise")
    strict.prepare([1])
    with pytest.raises(pm.SolveError, match="t = 0 cannot be trusted: the minimum is not unique"):
        strict.update([3])


@pytest.mark.parametrize(
    ("choice", "message"), [("resolve", "lower bound on height"), ("raise", "infeasible")]
)
def test_an_infeasible_jump_gives_no_input_and_spoils_nothing(choice, message):
    fast = pm.AdvancedStepMPC(drone_mpc(8), on_untrusted=choice)
    fast.prepare([0, 0])
    before = fast.update([-3, 0])
    for state in ([-4, -2], [-4.9, -0.2]):
        with pytest.raises(pm.SolveError, match=message):
            fast.update(state)
        assert not fast.report.trusted
    assert_array_equal(fast.update([-3, 0]), before)


def test_tolerance_catches_a_jump_too_large_for_the_linearisation():
    exact, x = reactor_nmpc(), pm.plants.hicks_ray().x0
    careless, careful = pm.AdvancedStepMPC(exact), pm.AdvancedStepMPC(exact, tolerance=1e-3)
    for fast in (careless, careful):
        fast.prepare(x)
    for jump in np.geomspace(1e-4, 0.1, 10):
        state = x + jump * np.array([1, -1])
        truth = exact.make_step(state)
        error = np.abs((careless.update(state) - truth).ravel() / [400, 20]).max()
        u = careful.update(state)
        if error > 2e-3:
            assert careful.status == "re-solved"
            assert_allclose(u, truth, rtol=1e-6)
        elif error < 5e-4:
            assert careful.status == "updated"


@pytest.mark.parametrize("background", [False, True])
def test_a_failed_background_solve_is_made_good_on_line(background):
    fast = pm.AdvancedStepMPC(drone_mpc(8), background=background)
    if background:
        fast.prepare([-4, -3])
    else:
        with pytest.raises(pm.SolveError, match="lower bound on height"):
            fast.prepare([-4, -3])
    assert_allclose(fast.update([-3, 0]), drone_mpc(8).make_step([-3, 0]), atol=1e-9)
    assert fast.status == "re-solved"
    assert "background solve failed with status Infeasible" in fast.report.reason


def test_make_step_returns_its_input_when_only_the_next_problem_is_infeasible():
    fast = pm.AdvancedStepMPC(drone_mpc(4))
    with pytest.raises(pm.SolveError, match="t = 3") as caught:
        pm.simulate(fast, pm.plants.drone(), steps=9)
    assert caught.value.result.status == ("updated",) * 3


@pytest.fixture
def gated(monkeypatch):
    """Make a controller whose worker solves only while the gate is open."""
    gate = threading.Event()

    def make(**options):
        fast = pm.AdvancedStepMPC(drone_mpc(8), background=True, **options)
        solve = fast._solve

        def when_open(*arguments):
            assert threading.current_thread() is threading.main_thread() or gate.wait(60)
            return solve(*arguments)

        monkeypatch.setattr(fast, "_solve", when_open)
        return fast, gate

    yield make
    gate.set()


def test_the_worker_solves_while_the_caller_goes_on(gated):
    fast, gate = gated()
    fast.prepare([-3, 0])
    assert not fast.ready
    threading.Timer(0.3, gate.set).start()
    assert_allclose(fast.update([-3.5, 0]), drone_mpc(8).make_step([-3.5, 0]), atol=1e-9)
    assert fast.ready


def test_a_late_worker_raises_and_the_caller_may_try_again(gated):
    fast, gate = gated(wait=0)
    fast.prepare([-3, 0])
    with pytest.raises(pm.SolveError, match="t = 0 was not done") as caught:
        fast.update([-3.5, 0])
    assert (caught.value.status, fast.report.late) == ("Background_Solve_Late", True)
    gate.set()
    _ = fast.gain  # Waits for the worker.
    assert_allclose(fast.update([-3.5, 0]), drone_mpc(8).make_step([-3.5, 0]), atol=1e-9)
    assert not fast.report.late


def test_holding_through_a_late_sample_never_uses_its_stale_solution(gated):
    fast, gate = gated(wait=0)
    first = fast.make_step([-3, 0])
    with pytest.raises(pm.SolveError, match="not done"):
        fast.make_step([-3, -0.2])
    assert_array_equal(fast.hold(), first)
    gate.set()
    _ = fast.gain
    assert_allclose(fast._background.outcome.expected, [-3.2, -0.2 + first.item()])
    assert_allclose(fast.make_step([-3.2, -0.4]), drone_mpc(8).make_step([-3.2, -0.4]), atol=1e-9)
    assert fast.time == 3


def test_a_worker_gives_the_same_run():
    reactor, nmpc = pm.plants.hicks_ray(), reactor_nmpc()
    controllers = pm.AdvancedStepMPC(nmpc), pm.AdvancedStepMPC(nmpc, background=True)
    runs = [pm.simulate(fast, reactor, steps=15, noise=0.003) for fast in controllers]
    assert_array_equal(runs[0].u, runs[1].u)


def test_bad_use_is_refused():
    model = do_mpc.model.Model("discrete")
    x = model.set_variable("_x", "x")
    model.set_rhs("x", x + model.set_variable("_u", "pumps", input_type_integer=True))
    model.setup()
    mpc = do_mpc.controller.MPC(model)
    mpc.set_param(t_step=1, n_horizon=2)
    mpc.set_objective(x**2, x**2)
    mpc.set_rterm(pumps=1)
    with pytest.raises(ValueError, match="not set up"):
        pm.AdvancedStepMPC(mpc)
    mpc.setup()
    with pytest.raises(ValueError, match=r"Integer inputs \(pumps\)"):
        pm.AdvancedStepMPC(mpc)
    with pytest.raises(TypeError, match="NMPC or a do-mpc MPC"):
        pm.AdvancedStepMPC(model)
    with pytest.raises(ValueError, match="active_set"):
        pm.AdvancedStepMPC(drone_mpc(3), active_set="free")
    fast = pm.AdvancedStepMPC(drone_mpc(3))
    with pytest.raises(RuntimeError, match="call prepare"):
        fast.update([0, 0])
    fast.prepare([0, 0])
    with pytest.raises(ValueError, match="velocity is nan"):
        fast.update([0, np.nan])
