"""Offset-free NMPC: each correction with each estimator, and with every part of an NMPC."""

import pickle
import re
import threading
from dataclasses import replace
from functools import cache

import casadi as ca
import numpy as np
import pytest
from cases import integrator, linear, tank_mpc, tanks
from estimation_cases import four_tanks, gauged_tanks
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import procmpc as pm
from procmpc import do_mpc

pytestmark = pytest.mark.filterwarnings("error:Zero offset")
REACTOR, FOUR = pm.plants.hicks_ray(), four_tanks()
FOULED = {"steps": 100, "disturbances": {"k0": {10: 210}}}
CLOGGED = {"steps": 80, "disturbances": {"opening": {2: 0.7}}}
NOISE = {"process_covariance": 1e-4, "measurement_covariance": 1e-4}
EVERY_WAY = pytest.mark.parametrize(
    ("correction", "kind"),
    [(c, kind) for c in ("state", "parameters", "output") for kind in ("EKF", "MHE")],
)


@cache
def huang(plant=REACTOR):
    aims = dict(zip(plant.states, plant.x0, strict=True))
    return pm.NMPC(plant, dt=1, horizon=10, blocks=2, setpoints=aims, weights=1e6)


@cache
def levels():
    return pm.NMPC(FOUR, dt=0.5, horizon=10, setpoints={"gauge": FOUR.x0[:2]}, move_weights=0.01)


def estimator(kind, plant, dt, estimate=None, **options):
    options = NOISE | {"dt": dt, "estimate": estimate} | options
    return pm.EKF(plant, **options) if kind == "EKF" else pm.MHE(plant, horizon=4, **options)


def tank_nmpc(plant, **options):
    defaults = {"setpoints": {"meter": 1.2}, "move_weights": 0.1}
    return pm.NMPC(plant, dt=0.5, horizon=8, **defaults | options)


def offset(run, plant, n=2):
    return np.abs(run.x[-1] - plant.x0)[:n].max()


def test_plain_nmpc_keeps_an_offset_on_both_plants():
    assert offset(pm.simulate(huang(), REACTOR, **FOULED), REACTOR) > 0.02
    assert offset(pm.simulate(levels(), FOUR, **CLOGGED), FOUR) > 0.05
    joined = pm.simulate(
        pm.OffsetFree(levels(), estimator("EKF", FOUR, 0.5), correction="none"), FOUR, **CLOGGED
    )
    apart = pm.simulate(levels(), FOUR, estimator=estimator("EKF", FOUR, 0.5), **CLOGGED)
    assert offset(joined, FOUR) > 0.05
    assert_allclose(joined.u, apart.u, atol=1e-8)


@EVERY_WAY
def test_every_correction_removes_the_reactors_offset(correction, kind):
    estimate = {"k0": 300**2} if correction == "parameters" else None
    controller = pm.OffsetFree(
        huang(), estimator(kind, REACTOR, 1, estimate), correction=correction
    )
    run = pm.simulate(controller, REACTOR, **FOULED)
    assert offset(run, REACTOR) < 1e-6
    assert_allclose(run.x[:11], [REACTOR.x0] * 11, atol=1e-8)
    if estimate:
        assert run.estimates["k0"][-1] == pytest.approx(210, abs=1e-3)
        assert_allclose([bias[-1] for bias in run.bias.values()], 0, atol=1e-6)


@EVERY_WAY
def test_so_it_does_with_two_sensors_for_four_states(correction, kind):
    estimate = {"opening": 0.1} if correction == "parameters" else None
    controller = pm.OffsetFree(
        levels(), estimator(kind, FOUR, 0.5, estimate), correction=correction
    )
    run = pm.simulate(controller, FOUR, **CLOGGED)
    assert offset(run, FOUR) < 1e-6
    if estimate:
        assert run.estimates["opening"][-1] == pytest.approx(0.7, abs=1e-6)
        assert run.estimates["h[3]"][-1] == pytest.approx(run["h[3]"][-1], abs=1e-6)


def jacketed():
    """The reactor with a lag in its coolant valve, so three states, at its unstable point."""
    model = do_mpc.model.Model("continuous")
    c, T, F = (model.set_variable("_x", name) for name in ("c", "T", "F"))
    valve, rate = model.set_variable("_u", "valve"), model.set_variable("_p", "k0")
    rate *= c * ca.exp(-5 / T)
    model.set_rhs("c", (1 - c) / 20 - rate)
    model.set_rhs("T", (0.395 - T) / 20 + rate - 0.078 * F * (T - 0.38))
    model.set_rhs("F", valve - F)
    model.set_meas("thermocouple", T)
    model.setup()
    plant = pm.Plant(
        model, x0=[0.64, 0.54, 1], u0=1, parameters={"k0": 300}, bounds={"valve": (0, 4)}
    )
    x0, u0 = plant.steady_state({"T": 0.5387})
    return replace(plant, x0=x0, u0=u0)


@pytest.mark.parametrize("sensors", [2, 1])
def test_state_correction_holds_the_unstable_point_and_output_correction_does_not(sensors):
    if sensors == 2:
        x0, u0 = REACTOR.steady_state({"temperature": 0.5387, "residence": 20})
        nmpc = huang(plant := replace(REACTOR, x0=x0, u0=u0))
    else:
        plant = jacketed()
        nmpc = pm.NMPC(plant, dt=1, horizon=15, setpoints={"T": 0.5387}, move_weights=1e-4)
    scenario = {"steps": 250 // sensors, "disturbances": {"k0": {5: 210}}, "on_failure": "hold"}
    run = pm.simulate(pm.OffsetFree(nmpc), plant, **scenario)
    assert np.abs(run.x[-1] - plant.x0)[2 - sensors : 2].max() < 1e-6
    with pytest.warns(UserWarning, match="not stable"):
        failing = pm.OffsetFree(nmpc, correction="output")
    assert np.abs(pm.simulate(failing, plant, **scenario).x[-50:, 1] - 0.5387).max() > 0.02


def test_the_printed_schemes_leave_an_offset():
    options = {"dt": 1, "process_covariance": 1, "measurement_covariance": 1}
    mhe = pm.MHE(REACTOR, horizon=6, arrival="fixed", **options)
    for correction, least in (("state", 0.01), ("output", 0.015)):
        printed = pm.OffsetFree(huang(), mhe, correction=correction, as_printed=True)
        run = pm.simulate(printed, REACTOR, **FOULED)
        assert least < offset(run, REACTOR) < 0.022
        assert np.ptp(run.x[-10:], axis=0).max() < 1e-6


def test_on_a_discrete_model_the_state_disturbance_is_the_gain_times_the_innovation():
    plant = gauged_tanks("discrete")
    ekf = estimator("EKF", plant, 0.5, alpha=1.5)
    controller = pm.OffsetFree(tank_nmpc(plant), ekf)
    for y in (1.0, 1.1, 0.9):
        u = controller.make_step([y])
    push = [controller.estimates[f"{name} disturbance"] for name in plant.states]
    assert_allclose(push, ekf.gain @ ekf.innovation)
    x = controller.plan.x
    assert_allclose(controller.bias, 0.9 - np.sqrt(x[0, 1]))
    assert_allclose(x[1], plant.step(x[0], u) + push)


def test_with_a_perfect_model_it_is_the_plain_nmpc_and_its_cost_is_the_same():
    nmpc = tank_nmpc(plant := gauged_tanks())
    plain, corrected = (pm.simulate(c, plant, steps=15) for c in (nmpc, pm.OffsetFree(nmpc)))
    assert_allclose(corrected.u, plain.u, atol=1e-6)
    assert corrected.cost == pytest.approx(plain.cost, rel=1e-6)


@pytest.mark.parametrize(("correction", "excess"), [("parameters", 1e-4), ("state", 1e-2)])
@pytest.mark.parametrize("plant", [REACTOR, FOUR], ids=["reactor", "tanks"])
def test_an_unreachable_set_point_gives_the_least_weighted_offset(plant, correction, excess):
    name, capped, cap = ("k0", 1, 24) if plant is REACTOR else ("opening", 0, 0.55)
    nominal, weights = plant.parameters[name], np.array([4.0, 1.0])
    true, aims = plant.with_parameters(**{name: 0.7 * nominal}), plant.states[:2]
    nmpc = pm.NMPC(
        plant,
        dt=1,
        horizon=20,
        setpoints=dict(zip(aims, plant.x0, strict=False)),
        weights=dict(zip(aims, weights, strict=True)),
        bounds={plant.inputs[capped]: (0.1, cap)},
        move_weights=1e-9,
    )
    estimate = {name: nominal**2} if correction == "parameters" else None
    controller = pm.OffsetFree(nmpc, estimator("EKF", plant, 1, estimate), correction=correction)
    run = pm.simulate(controller, true, steps=80)

    def weighted(free):
        x = true.steady_state(dict(zip(plant.inputs, np.insert([free], capped, cap), strict=True)))[
            0
        ]
        return (x - plant.x0)[:2] ** 2 @ weights

    free = run.u[-1, 1 - capped]
    least = optimize.minimize_scalar(weighted, bounds=(0.9 * free, 1.1 * free)).fun
    assert run.u[-1, capped] == cap
    assert least > 1e-5
    assert (run.x[-1] - plant.x0)[:2] ** 2 @ weights == pytest.approx(least, rel=excess)


@pytest.mark.parametrize(
    ("kind", "symbols", "advanced"),
    [("ode", "MX", False), ("dae", "SX", False), ("dae", "MX", True), ("discrete dae", "SX", True)],
)
def test_a_limit_on_a_measured_signal_holds_in_the_plant(kind, symbols, advanced):
    plant = gauged_tanks(kind, symbols)
    flow = plant.model.z["outflow"] if "dae" in kind else None
    limit = {"bounds": {"outflow": (None, 1.1)}, "soft": {"outflow": 10}}
    if flow is not None:  # The user's own expressions must see the corrected signal too.
        limit = {"constraints": {"cap": flow**2 <= 1.21}, "soft": {"cap": 10}}
        limit |= {"stage_cost": (flow - 1.2) ** 2, "setpoints": None}
    nmpc, mhe = tank_nmpc(plant, **limit), estimator("MHE", plant, 0.5, process_covariance=1e-5)
    parts = (pm.AdvancedStepMPC(nmpc), pm.AdvancedStepMHE(mhe)) if advanced else (nmpc, mhe)
    run = pm.simulate(pm.OffsetFree(*parts), plant.with_parameters(valve=1.2, leak=-0.2), steps=80)
    assert run["outflow"][-1] == pytest.approx(1.1, abs=1e-6)
    assert abs(run.bias["meter"][-1]) > 0.01


def test_a_bound_on_a_measured_state_holds_in_the_plant():
    nmpc = tank_nmpc(
        tanks(), setpoints={"lower": 2}, bounds={"upper": (0, 1.3)}, soft={"upper": 50}
    )
    controller = pm.OffsetFree(nmpc, estimator("EKF", tanks(), 0.5, measurement_covariance=1e-3))
    run = pm.simulate(controller, tanks().with_parameters(rain=0.2), steps=80)
    assert run["upper"][-1] == pytest.approx(1.3, abs=1e-6)
    assert run.estimates["upper"][-1] < 1.25


@pytest.mark.parametrize("advanced", [False, True])
@pytest.mark.parametrize(
    "part",
    [
        {"rate_limits": 0.05, "blocks": 2},
        {"scenarios": [{"valve": 1}, {"valve": 1}]},
        {"period": 1, "preview": True},
        {"terminal": "cost"},
        {"averages": {"pump": (0, 2)}, "window": 4},
    ],
    ids=lambda part: next(iter(part)),
)
def test_it_composes_with_the_parts_of_an_nmpc(part, advanced):
    nmpc = tank_nmpc(plant := gauged_tanks(), **part)
    controller = pm.OffsetFree(pm.AdvancedStepMPC(nmpc) if advanced else nmpc)
    run = pm.simulate(controller, plant.with_parameters(leak=0.1), steps=70)
    assert run["meter"][-1] == pytest.approx(1.2, abs=1e-6)


def test_an_economic_controller_is_scored_on_the_true_plant_and_a_batch_finishes():
    plant = integrator("continuous")
    x, u = plant.model.x["x"], plant.model.u["u"]
    options = {"dt": 1, "horizon": 5, "bounds": {"u": (-1, 1)}}
    nmpc = pm.NMPC(plant, economic_cost=(x - 1) ** 2, move_weights=0.1, **options)
    run = pm.simulate(pm.OffsetFree(nmpc), plant.with_parameters(load=0.3), steps=40)
    start, end = run["x"][:-1] - 1, run["x"][1:] - 1
    assert_allclose(run.stage_cost, (start**2 + start * end + end**2) / 3, atol=1e-7)
    assert abs(end[-1]) < 1e-6
    options |= {"minimum_time": True, "terminal_constraints": {"full": x >= 8}}
    batch = pm.OffsetFree(pm.NMPC(plant, stage_cost=1e-6 * u**2, **options))
    assert len(pm.simulate(batch, plant.with_parameters(load=0.3), steps=40).u) == 7


def test_changes_to_the_original_are_obeyed_and_it_is_left_alone():
    nmpc = pm.NMPC(FOUR, dt=0.5, horizon=6, setpoints={"h[0]": 1}, move_weights=0.01)
    nmpc.change(fixed={"right": 0.9})
    controller = pm.OffsetFree(nmpc)
    nmpc.change(setpoints={"h[0]": 1.4}, parameters={"opening": 0.8})
    run = pm.simulate(controller, FOUR.with_parameters(opening=0.8), steps=40)
    assert (run["h[0]"][-1], set(run["right"]), nmpc.time) == (pytest.approx(1.4), {0.9}, 0)
    assert np.abs(run.bias["gauge[0]"]).max() < 1e-8
    nmpc.change(fixed={"left": 0.7})
    assert controller.make_step(run.x[-1, :2])[0, 0] == 0.7


def test_a_bare_model_and_an_nmpc_are_enough():
    model = linear([[0.8, 0.1], [0, 0.5]], [[0], [1]])
    options = {"dt": 1, "horizon": 5, "setpoints": {"x[0]": 2}, "move_weights": 0.1}
    controller = pm.OffsetFree(pm.NMPC(model, x0=0, **options))
    run = pm.simulate(controller, linear([[0.85, 0.08], [0, 0.5]], [[0], [1]]), steps=80)
    assert run["x[0]"][-1] == pytest.approx(2, abs=1e-6)
    with pytest.raises(ValueError, match="give the NMPC an x0"):
        pm.OffsetFree(pm.NMPC(model, **options))


def test_a_run_repeats_and_records_what_was_estimated():
    mhe = estimator("MHE", FOUR, 0.5, {"opening": 0.1})
    controller = pm.OffsetFree(pm.AdvancedStepMPC(levels()), pm.AdvancedStepMHE(mhe))
    options = {"steps": 12, "noise": 0.01, "dropout": 0.3, "keep_plans": True}
    first, second = (pm.simulate(controller, FOUR, **options) for _ in range(2))
    assert_array_equal(first.u, second.u)
    table = pickle.loads(pickle.dumps(first)).to_pandas()
    assert {"opening (estimated)", "h[2] disturbance (estimated)", "gauge[1] (bias)"} < set(table)
    assert table["gauge[0] (measured)"].iloc[:-1].isna().any()
    assert_allclose([plan.u[0] for plan in first.plans], first.u)
    assert [plan.t[0] for plan in first.plans] == first.t[:-1].tolist()


def test_smoothing_calms_the_input_and_keeps_zero_offset():
    rough, smooth = (pm.OffsetFree(levels(), smoothing=share) for share in (0, 0.8))
    shaking = [pm.simulate(c, FOUR, steps=40, noise=0.01).u.std() for c in (rough, smooth)]
    assert shaking[1] < 0.6 * shaking[0]
    assert offset(pm.simulate(smooth, FOUR, **CLOGGED), FOUR) < 1e-6


def test_it_recovers_from_an_outage_and_estimated_parameters_suit_a_slow_analyser():
    run = pm.simulate(
        pm.OffsetFree(huang()), REACTOR, dropout={"temperature": {30: 1, 35: 0}}, **FOULED
    )
    assert offset(run, REACTOR) < 1e-6
    adaptive = pm.OffsetFree(huang(), estimator("EKF", REACTOR, 1, {"k0": 300**2}))
    run = pm.simulate(adaptive, REACTOR, dropout={"concentration": lambda t: t % 5 > 0}, **FOULED)
    assert np.isfinite(run.measurements["concentration"]).sum() == 20
    assert offset(run, REACTOR) < 1e-6


def advanced_pair(**options):
    mhe = pm.AdvancedStepMHE(estimator("MHE", REACTOR, 1), **options)
    return pm.OffsetFree(pm.AdvancedStepMPC(huang(), **options), mhe)


def test_advanced_step_mhe_nmpc_is_offset_free():
    assert offset(run := pm.simulate(advanced_pair(), REACTOR, **FOULED), REACTOR) < 1e-6
    assert set(run.status) == {"updated"}


def test_advanced_step_mhe_nmpc_costs_what_ideal_does():
    mhe = estimator("MHE", FOUR, 0.5)
    fast = pm.OffsetFree(pm.AdvancedStepMPC(levels()), pm.AdvancedStepMHE(mhe))
    ideal = pm.OffsetFree(levels(), mhe)
    costs = [pm.simulate(c, FOUR, noise=0.01, **CLOGGED).cost for c in (fast, ideal)]
    assert costs[0] == pytest.approx(costs[1], rel=0.02)


def test_the_error_of_the_pairs_input_is_of_second_order_in_the_surprise():
    def move(controller, surprise):
        controller.reset()
        return [controller.make_step(REACTOR.x0 + s * surprise) for s in (0, 0, 1)][-1]

    fast, ideal = advanced_pair(), pm.OffsetFree(huang(), estimator("MHE", REACTOR, 1))
    large, small = (np.linalg.norm(move(fast, s) - move(ideal, s)) for s in (1e-3, 1e-4))
    assert large / small == pytest.approx(100, rel=0.1)


def test_update_and_prepare_are_make_step_with_or_without_workers():
    run = pm.simulate(advanced_pair(), REACTOR.with_parameters(k0=270), steps=8, noise=1e-4)
    split = advanced_pair(background=True)
    split.make_step([run.measurements[name][0] for name in REACTOR.states])
    for k in range(1, 8):
        split.update(REACTOR.x0)  # Only the last update counts.
        u = split.update({name: y[k] for name, y in run.measurements.items()})
        assert_allclose(u.ravel(), run.u[k], rtol=1e-8)
        split.prepare()


@pytest.mark.parametrize("correction", ["state", "parameters", "output", "none"])
def test_the_one_matrix_update_is_the_three_steps(correction):
    bounds = {"left": (0.6, 1.02)}
    nmpc = pm.NMPC(
        FOUR, dt=0.5, horizon=5, setpoints={"gauge": FOUR.x0[:2]}, bounds=bounds, move_weights=1
    )
    mhe = estimator("MHE", FOUR, 0.5, {"opening": 1e-3}, bounds={"opening": (0.99, None)})

    def pair(**options):  # A tolerance that never bites still rules out the shortcut.
        parts = pm.AdvancedStepMPC(nmpc, **options), pm.AdvancedStepMHE(mhe)
        return pm.OffsetFree(*parts, correction=correction, smoothing=0.5)

    quick, slow, rng, taken = pair(), pair(tolerance=1e9), np.random.default_rng(0), 0
    for k in range(16):
        y = FOUR.x0[:2] + rng.normal(size=2) * [0.03, 0.003][k % 2]
        y[0] = np.nan if k == 5 else y[0]
        for each in (quick, slow):
            each.prepare()
        assert_allclose(quick.update(y), slow.update(y), atol=1e-9)
        taken += quick._put_off is not None
        if k % 3 == 0:
            assert quick.estimator.estimates == pytest.approx(slow.estimator.estimates)
        if k % 3 == 1:
            assert_allclose(quick.plan.x, slow.plan.x, atol=1e-9)
    assert 3 < taken < 15


@pytest.mark.parametrize("stuck", ["estimator", "controller"])
def test_neither_background_solve_waits_for_the_other(stuck, monkeypatch):
    pair, gate = advanced_pair(background=True), threading.Event()
    slow, quick = (pair.estimator, pair.controller)[:: 1 if stuck == "estimator" else -1]
    solve = slow._problem.solve
    monkeypatch.setattr(slow._problem, "solve", lambda *a, **k: gate.wait(60) and solve(*a, **k))
    pair.prepare()
    assert np.isfinite(quick.gain).all()
    assert (quick.ready, slow.ready, pair.ready) == (True, False, False)
    gate.set()
    assert_allclose(pair.update(REACTOR.x0).ravel(), REACTOR.u0)


@pytest.mark.parametrize("advanced", [False, True])
def test_a_failed_step_can_be_tried_again_or_held(advanced):
    def controller():
        bounds = {"x": (None, 1), "u": (-0.5, 0.5)}
        nmpc = pm.NMPC(integrator(), dt=1, horizon=4, setpoints={"x": 0.5}, bounds=bounds)
        mhe = estimator("MHE", integrator(), 1)
        parts = (pm.AdvancedStepMPC(nmpc), pm.AdvancedStepMHE(mhe)) if advanced else (nmpc, mhe)
        return pm.OffsetFree(*parts)

    hurt, unhurt = controller(), controller()
    for each in (hurt, unhurt):
        each.make_step([0.1])
    with pytest.raises(pm.SolveError, match=r"t = 1 .*upper bound on x"):
        hurt.make_step([9.0])
    assert_allclose(u := hurt.make_step([0.6]), unhurt.make_step([0.6]), atol=1e-9)
    assert_array_equal(hurt.hold(), u)
    hurt.make_step([0.4], u_prev=-0.1)
    assert hurt.time == hurt.controller.time == hurt.estimator.time == 4

    scenario = {"steps": 40, "disturbances": {"load": {3: 2.0, 4: 0.1}}, "on_failure": "hold"}
    run = pm.simulate(hurt, integrator(), **scenario)
    assert run.held[4]
    assert not run.held[:4].any()


def test_an_input_that_was_not_applied_is_not_taken_for_a_disturbance():
    nmpc = pm.NMPC(integrator(), dt=1, horizon=4, setpoints={"x": 5}, rate_limits=1)
    for controller in (pm.OffsetFree(nmpc), pm.OffsetFree(pm.AdvancedStepMPC(nmpc))):
        assert_allclose(controller.make_step([0.0]), 1)
        assert_allclose(controller.make_step([0.2], u_prev=0.2), 1.2)
        assert controller.estimates["x disturbance"] == pytest.approx(0, abs=1e-12)


def test_a_measured_disturbance_is_fed_forward_and_not_taken_for_an_unknown_one():
    for wrap in (lambda nmpc: nmpc, pm.AdvancedStepMPC):
        nmpc, x = pm.NMPC(integrator(), dt=1, horizon=4, setpoints={"x": 0}), 0.0
        controller = pm.OffsetFree(wrap(nmpc))
        for load in (0.0, 0.3, -0.2, 0.5):
            nmpc.change(parameters={"load": load})
            x += controller.make_step([x]).item() + load
            assert_allclose([x, controller.estimates["x disturbance"]], 0, atol=1e-9)


def hidden(pole):
    model = do_mpc.model.Model("continuous")
    seen, unseen = (model.set_variable("_x", name) for name in ("seen", "unseen"))
    one, other = (model.set_variable("_u", name) for name in ("one", "other"))
    model.set_rhs("seen", one + other - seen)
    model.set_rhs("unseen", pole * unseen + one + other)
    model.set_meas("gauge", seen)
    model.set_expression("double", 2 * seen)
    model.setup()
    return pm.Plant(model, x0=0, u0=0)


@pytest.mark.parametrize(
    ("plant", "aims", "estimate", "message"),
    [
        (hidden(0), ["seen"], None, "do not reveal unseen"),
        (hidden(-1), ["unseen"], None, "unseen is not measured"),
        (hidden(-1), ["seen", "double"], None, "cannot set seen, double independently"),
        (tanks(), ["upper", "lower"], None, r"2 signals \(upper, lower\).*is 1 input"),
        (tanks(), ["lower", "pump"], None, "2 signals"),
        (gauged_tanks(), ["meter"], {"rain": 1, "leak": 1}, "do not reveal rain, leak"),
    ],
)
def test_it_says_when_zero_offset_is_not_possible(plant, aims, estimate, message):
    nmpc = tank_nmpc(plant, setpoints=dict.fromkeys(aims, 1))
    with pytest.warns(UserWarning, match=message):
        controller = pm.OffsetFree(nmpc, estimator("EKF", plant, 0.5, estimate))
    assert re.search(message, controller.obstacles[0])


def test_it_says_that_a_scenario_tree_hedges():
    tree = tank_nmpc(plant := gauged_tanks(), scenarios=[{"leak": 0}, {"leak": 0.2}])
    with pytest.warns(UserWarning, match="hedges"):
        controller = pm.OffsetFree(tree)
    assert abs(pm.simulate(controller, plant, steps=40)["meter"][-1] - 1.2) > 1e-3


@pytest.mark.parametrize("symbols", ["SX", "MX"])
def test_matrix_states_twin_sensors_measured_inputs_and_vector_constraints(symbols):
    model = do_mpc.model.Model("continuous", symbols)
    X, u = model.set_variable("_x", "X", (2, 2)), model.set_variable("_u", "u", (2, 1))
    gain, load = model.set_variable("_p", "gain", (2, 1)), model.set_variable("_tvp", "load")
    model.set_rhs("X", ca.horzcat(gain * u + load, X[:, 0]) - X)
    for name, value in (("out", X[:, 1]), ("twin", X[0, 1]), ("command", u[0])):
        model.set_meas(name, value)
    model.setup()
    plant = pm.Plant(model, x0=1, u0=1, parameters={"gain": 1, "load": 0})
    nmpc = tank_nmpc(plant, setpoints={"out": [2, 1.5]}, constraints={"cap": model.u["u"] <= 5})
    mhe = estimator("MHE", plant, 0.5, {"gain[1]": 0.1, "load": 0.1})
    controller = pm.OffsetFree(pm.AdvancedStepMPC(nmpc), pm.AdvancedStepMHE(mhe))
    run = pm.simulate(controller, plant.with_parameters(gain=[0.8, 1.2]), steps=60)
    assert_allclose(run["out"][-1], [2, 1.5], atol=1e-6)
    assert run.estimates["load"][-1] == pytest.approx(-0.2 * 2.5, abs=1e-4)


def test_a_run_goes_on_when_the_workers_are_late():
    pair = advanced_pair(background=True, wait=0)
    run = pm.simulate(pair, REACTOR, steps=8, on_failure="hold")
    assert set(run.status) <= {"updated", "held: Background_Solve_Late"}
    assert pair.time == pair.controller.time == pair.estimator.time == 8
    assert_allclose(run.u, [REACTOR.u0] * 8)


def test_a_stable_hidden_state_and_a_function_of_measured_ones_are_no_obstacle():
    assert pm.OffsetFree(tank_nmpc(hidden(-1), setpoints={"double": 1})).obstacles == ()


def test_misuse():
    nmpc, ekf = tank_nmpc(plant := gauged_tanks()), estimator("EKF", plant, 0.5, {"leak": 1})
    tree = tank_nmpc(plant, scenarios=[{"leak": 0}, {"leak": 0.1}])
    for error, message, arguments, options in [
        (TypeError, "must be an NMPC", [tank_mpc()], {}),
        (TypeError, r"pm\.EKF", [nmpc, lambda y: y], {}),
        (ValueError, "one model", [nmpc, estimator("EKF", tanks(), 0.5)], {}),
        (ValueError, "sample times differ", [nmpc, estimator("EKF", plant, 1)], {}),
        (ValueError, "needs an estimator with estimate", [nmpc], {"correction": "parameters"}),
        (ValueError, "correction must be", [nmpc], {"correction": "input"}),
        (ValueError, "below 1", [nmpc], {"smoothing": 1}),
        (ValueError, "leak is estimated, and set by the scenarios", [tree, ekf], {}),
    ]:
        with pytest.raises(error, match=message):
            pm.OffsetFree(*arguments, **options)
    controller = pm.OffsetFree(nmpc)
    with pytest.raises(TypeError, match="call make_step"):
        controller.update([1.0])
    with pytest.raises(ValueError, match="its own estimator"):
        pm.simulate(controller, plant, steps=1, estimator=ekf)
    with pytest.raises(ValueError, match=r"measurements \(meter\) are not among the plant's"):
        pm.simulate(controller, tanks(), steps=1)
