import contextlib
import pickle
import signal

import numpy as np
import pytest
from cases import drone_mpc, integrator, linear, tank_mpc, tanks
from numpy.testing import assert_allclose, assert_array_equal

import procmpc as pm
from procmpc import do_mpc


def test_equals_a_hand_written_do_mpc_loop():
    plant, mpc = tanks("dae"), tank_mpc("dae", features=("moves", "varying"))
    simulator = do_mpc.simulator.Simulator(plant.model)
    simulator.set_param(t_step=0.5, integration_tool="idas")
    p, tvp = simulator.get_p_template(), simulator.get_tvp_template()
    p["valve"] = 0.8

    def rain(t):
        tvp["rain"] = 0.3 * (np.ravel(t)[0] >= 1.5)
        return tvp

    simulator.set_p_fun(lambda t: p)
    simulator.set_tvp_fun(rain)
    simulator.setup()
    simulator.x0, simulator.z0 = np.ones(2), np.ones(2)
    simulator.set_initial_guess()
    x = np.ones((2, 1))
    for _ in range(6):
        x = simulator.make_step(mpc.make_step(x))

    controller = tank_mpc("dae", features=("moves", "varying"))
    mismatched = plant.with_parameters(valve=0.8)
    run = pm.simulate(controller, mismatched, steps=6, disturbances={"rain": {1.5: 0.3}})
    assert_allclose(run.u, simulator.data["_u"], atol=1e-6)
    assert_allclose(run.x, np.vstack([simulator.data["_x"], x.T]), atol=1e-6)
    assert_allclose(run.t[:-1], simulator.data["_time"].ravel())
    assert_allclose(run["outflow"], 0.8 * np.sqrt(run["lower"][:-1]))
    assert run["rain"].tolist() == [0, 0, 0, 0.3, 0.3, 0.3]


@pytest.mark.parametrize("delay", [0, 0.06, 0.1, 0.13, 0.3])
def test_delay_shifts_the_input_exactly(delay):
    run = pm.simulate(
        lambda x: 1 - x, integrator("continuous"), dt=0.1, steps=8, u0=-2, delay=delay
    )
    starts = run.t[:-1] + delay
    for t, x in zip(run.t, run["x"], strict=True):
        exact = -2 * min(t, delay) + run["u"] @ np.clip(t - starts, 0, 0.1)
        assert x == pytest.approx(exact, abs=1e-9)
    assert_allclose(run["u"], 1 - run["x"][:-1])


def test_a_discrete_plant_is_delayed_by_whole_samples():
    run = pm.simulate(lambda x: 1, integrator(), steps=4, delay=2)
    assert run["x"].tolist() == [0, 0, 0, 1, 2]
    with pytest.raises(ValueError, match="whole samples"):
        pm.simulate(lambda x: 1, integrator(), steps=4, delay=0.5)


def test_noise_has_its_size_and_follows_the_seed_alone():
    def run(law, steps=2000, **options):
        return pm.simulate(
            law, integrator(), steps=steps, noise=0.3, process_noise={"x": 2}, **options
        )

    def errors(result):
        return result.measurements["x"] - result["x"][:-1], np.diff(result["x"]) - result["u"]

    sensor, plant = errors(run(lambda x: -x))
    assert_allclose([sensor.std(), plant.std()], [0.3, 2], rtol=0.05)
    assert abs(np.corrcoef(sensor, plant)[0, 1]) < 0.08
    assert_allclose(errors(run(lambda x: -x / 2, 9)), [sensor[:9], plant[:9]], atol=1e-12)
    assert not np.allclose(errors(run(lambda x: -x, 9, seed=1))[0], sensor[:9])


@pytest.mark.parametrize("wrap", [lambda c: c, pm.AdvancedStepMPC])
def test_a_controller_can_be_reused_and_repeats_exactly(wrap):
    controller, drone = wrap(drone_mpc(8, move_weights=3)), pm.plants.drone()
    first = pm.simulate(controller, drone, steps=12, noise=0.01)
    pm.simulate(controller, drone, steps=3, x0=[0, 1])
    assert_array_equal(pm.simulate(controller, drone, steps=12, noise=0.01).u, first.u)


def test_estimator_gets_measurements_and_the_input_before_them():
    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x"), model.set_variable("_u", "u")
    model.set_rhs("x", x + u)
    model.set_meas("gauge", 2 * x + u)
    model.setup()
    nmpc = pm.NMPC(model, dt=1, horizon=2, setpoints={"gauge": 6}, move_weights=1, x0=1, u0=0.5)
    run = pm.simulate(nmpc, model, steps=5, estimator=lambda y, u: (y - u) / 2)
    assert run.measurements["gauge"][0] == 2.5
    assert_allclose(run.estimates["x"], run["x"][:-1])
    with pytest.raises(ValueError, match="estimate at t = 0 must be finite"):
        pm.simulate(nmpc, model, steps=5, estimator=lambda y: y * np.nan)
    optional = pm.simulate(nmpc, model, steps=2, estimator=lambda y, gain=0.5: gain * y)
    assert_allclose(optional.estimates["x"], optional.measurements["gauge"] / 2)
    with pytest.raises(TypeError, match="Wrap it"):
        pm.simulate(nmpc, model, steps=5, estimator=lambda y, u, q, r: y)


def test_own_estimators_are_reset_matched_by_name_and_recorded():
    plant, noise = tanks(), {"process_covariance": 1e-4, "measurement_covariance": 1e-4}
    ekf = pm.EKF(plant, dt=0.5, estimate={"valve": 0.1}, **noise)
    options = {"steps": 30, "estimator": ekf, "noise": 1e-3, "disturbances": {"valve": 0.8}}
    first, second = (pm.simulate(lambda x: 2 - x[1], plant, **options) for _ in range(2))
    assert_array_equal(first.u, second.u)
    assert_allclose(first["pump"], 2 - first.estimates["lower"])
    assert (first.t[1], first.estimates["valve"][-1]) == (0.5, pytest.approx(0.8, abs=0.01))
    with pytest.raises(ValueError, match="sample times differ"):
        pm.simulate(lambda x: 1, plant, dt=1, **options)


def test_dropout_loses_measurements_and_leaves_the_noise_alone():
    def run(**options):
        blind = {"estimator": lambda y: [1, 1], "noise": 0.1, "dt": 1, "steps": 200}
        return pm.simulate(lambda x: 1, tanks("discrete"), **blind | options).measurements

    whole, patchy = run(), run(dropout={"upper": 0.25, "lower": {3: 1, 5: 0}})
    kept = np.isfinite(patchy["upper"])
    assert kept.mean() == pytest.approx(0.75, abs=0.1)
    assert_array_equal(patchy["upper"][kept], whole["upper"][kept])
    assert np.flatnonzero(np.isnan(patchy["lower"])).tolist() == [3, 4]
    with pytest.raises(ValueError, match="from 0 to 1"):
        run(dropout=2)
    with pytest.raises(ValueError, match="needs an estimator"):
        run(dropout=0.1, estimator=None)


def test_an_interruption_that_a_solver_swallows_still_stops_the_run():
    def law(x):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return 1

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt) as caught:
            pm.simulate(law, tanks("discrete"), steps=5)
    finally:
        signal.signal(signal.SIGINT, before)
    assert len(caught.value.result.u) == 1


def test_takes_do_mpcs_estimators():
    drone = pm.plants.drone()
    estimator = do_mpc.estimator.StateFeedback(drone.model)
    runs = [
        pm.simulate(drone_mpc(8), drone, steps=4, noise=0.01, estimator=e)
        for e in (None, estimator)
    ]
    assert_array_equal(runs[0].u, runs[1].u)


def test_signals_are_matched_by_name():
    def model(states, inputs):
        made = do_mpc.model.Model("discrete")
        x = {name: made.set_variable("_x", name) for name in states}
        u = {name: made.set_variable("_u", name) for name in inputs}
        for name in states:
            made.set_rhs(name, x[name] + u.get(name.upper(), 1))
        made.setup()
        return made

    nmpc = pm.NMPC(model("ab", "AB"), dt=1, horizon=1, setpoints={"a": 1, "b": 2})
    run = pm.simulate(nmpc, model("cba", "BA"), steps=1, x0=0)
    assert_allclose([run[name][-1] for name in "abc"], [1, 2, 1])
    with pytest.raises(ValueError, match="not among the plant's"):
        pm.simulate(nmpc, model("ac", "AB"), steps=1, x0=0)
    with pytest.raises(ValueError, match="inputs"):
        pm.simulate(nmpc, model("ab", "AC"), steps=1, x0=0)


def test_a_bare_model_takes_its_parameters_from_the_controller():
    model = integrator().model
    nmpc = pm.NMPC(model, dt=1, horizon=1, setpoints={"x": 0}, parameters={"load": 2}, x0=0)
    run = pm.simulate(nmpc, model, steps=3, disturbances={"load": {2: 5}})
    assert_allclose(run["x"], [0, 0, 0, 3], atol=1e-9)


@pytest.mark.parametrize(("horizon", "step"), [(1, 5), (2, 5), (3, 4), (4, 3)])
def test_failure_carries_the_run_so_far(horizon, step):
    with pytest.raises(pm.SolveError, match=f"t = {step} .*lower bound on height") as caught:
        pm.simulate(drone_mpc(horizon), pm.plants.drone(), steps=20)
    run = pickle.loads(pickle.dumps(caught.value)).result
    assert (run.status, run.x.shape) == (("solved",) * step, (step + 1, 2))


def test_failure_at_the_first_step_gives_an_empty_run():
    with pytest.raises(pm.SolveError) as caught:
        pm.simulate(drone_mpc(4), pm.plants.drone(), steps=20, x0=[-5, -5])
    run = caught.value.result
    assert (run.u.shape, len(run.to_pandas()), len(run.plot())) == ((0, 1), 1, 3)
    assert "0 steps" in run._repr_html_()


def test_plant_failure_and_interruption_keep_the_run():
    with pytest.raises(pm.SolveError, match=r"t = 0\.5.*upper") as caught:
        pm.simulate(lambda x: -0.6, tanks(), dt=0.5, steps=9)
    assert len(caught.value.result.u) == 1

    def impatient(x):
        if x[0] >= 2:
            raise KeyboardInterrupt
        return 1

    with pytest.raises(KeyboardInterrupt) as caught:
        pm.simulate(impatient, integrator(), steps=9)
    assert caught.value.result["x"].tolist() == [0, 1, 2]


@pytest.mark.parametrize("wrap", [lambda c: c, pm.AdvancedStepMPC])
@pytest.mark.parametrize("own", [True, False])
def test_holding_is_explicit_recorded_and_recovers(own, wrap):
    def controller():
        limits = {"pump": (0, 2.5), "upper": (0.01, 1.7)}
        options = {"dt": 0.5, "horizon": 10, "setpoints": {"lower": 1.5}, "move_weights": 0.1}
        mpc = (
            pm.NMPC(tanks(), bounds=limits, **options)
            if own
            else tank_mpc(features=["state bound"])
        )
        return wrap(mpc)

    readings = iter([[1, 1], [1.2, 1.1], [9, 1], [1.4, 1.3], [1.4, 1.4]] * 2)
    options = {"steps": 5, "estimator": lambda y: next(readings)}
    run = pm.simulate(controller(), tanks(), on_failure="hold", **options)
    assert run.held.tolist() == [False, False, True, False, False]
    assert (run.status[2], run.u[2, 0]) == ("held: Infeasible_Problem_Detected", run.u[1, 0])
    with pytest.raises(pm.SolveError, match=r"t = 1 .*upper bound on upper"):
        pm.simulate(controller(), tanks(), **options)


def test_result_has_names_units_and_one_time_convention():
    run = pm.simulate(drone_mpc(8), pm.plants.drone(), steps=6, noise=0.01)
    table = run.to_pandas()
    assert table.index.tolist() == list(range(7))
    assert_allclose(table["velocity"].diff().iloc[1:], table["thrust"].iloc[:-1])
    assert table.iloc[-1].dropna().index.tolist() == ["height", "velocity"]
    assert table.attrs["units"]["height"] == "m"
    assert (table["status"].iloc[0], table["height (setpoint)"].iloc[0]) == ("solved", -4)
    squares = (table["height"] + 4) ** 2 + table["velocity"] ** 2 + 10 * table["thrust"] ** 2
    assert run.cost == pytest.approx(squares.sum())
    assert run.bounds["thrust"] == (-0.5, 0.5)
    with pytest.raises(ValueError, match="read-only"):
        pickle.loads(pickle.dumps(run)).x[0, 0] = 1
    with pytest.raises(ValueError, match="Did you mean 'height'"):
        run["heigth"]


def test_vectors_are_named_whole_and_by_element():
    run = pm.simulate(lambda x: 0, linear(np.eye(2) / 2, np.ones((2, 1))), steps=1, x0=[2, 4])
    assert (run["x"].tolist(), run["x[1]"].tolist()) == ([[2, 4], [1, 2]], [4, 2])


def test_plot_labels_units_and_draws_inputs_when_they_act():
    run = pm.simulate(drone_mpc(8), pm.plants.drone(), steps=6, x0=[-3, 0], delay=1)
    axes = run.plot(label="late")
    assert [ax.get_ylabel() for ax in axes] == ["height (m)", "velocity (m/s)", "thrust (m/s²)"]
    assert axes[-1].get_xlabel() == "time (s)"
    (line,) = (line for line in axes[-1].lines if line.get_label() == "late")
    assert_array_equal(line.get_xdata()[:3], [0, 1, 2])
    assert_array_equal(line.get_ydata()[:3], [0, *run["thrust"][:2]])
    run.plot(axes=axes, label="again")
    assert {"late", "again"} <= {text.get_text() for text in axes[0].get_legend().get_texts()}


@pytest.mark.parametrize("progress", [True, False])
def test_progress_bar(progress, capsys):
    pm.simulate(lambda x: 0, integrator(), steps=3, progress=progress)
    assert ("Closed loop" in "".join(capsys.readouterr())) == progress


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps"),
        ({"delay": -1}, "delay"),
        ({"dt": 2}, "sample times differ"),
        ({"x0": [0, np.inf]}, "velocity is inf"),
        ({"noise": {"hight": 1}}, "'hight' in noise"),
        ({"process_noise": -1}, "process_noise"),
        ({"disturbances": {"wind": 1}}, "'wind' in disturbances"),
        ({"on_failure": "ignore"}, "on_failure"),
    ],
)
def test_bad_options_are_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        pm.simulate(drone_mpc(5), pm.plants.drone(), **{"steps": 2} | options)


def test_a_non_finite_input_is_refused():
    with pytest.raises(ValueError, match="input at t = 0 must be finite, but u is nan"):
        pm.simulate(lambda x: np.nan, integrator(), steps=2)


@pytest.mark.parametrize("wrap", [lambda c: c, pm.AdvancedStepMPC])
def test_kept_plans_start_where_the_plant_is(wrap):
    drone = pm.plants.drone()
    run = pm.simulate(wrap(drone_mpc(4)), drone, steps=5, keep_plans=True, on_failure="hold")
    assert [plan is None for plan in run.plans] == [False, False, False, True, True]
    for k, plan in enumerate(run.plans[:3]):
        assert plan.t[0] == k
        assert_allclose(plan.x[:2], run.x[k : k + 2], atol=1e-9)
        assert_allclose(plan.to_pandas()["thrust"].iloc[0], run.u[k])
