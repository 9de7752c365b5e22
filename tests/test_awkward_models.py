"""Kinks, coarse grids, misleading sizes, and stops of IPOPT that are not what they say."""

import re
import warnings

import casadi as ca
import numpy as np
import pytest
from cases import TIGHT, tank_mpc
from numpy.testing import assert_allclose

import procmpc as pm
from procmpc import do_mpc


def model_of(rhs, symbols="SX"):
    model = do_mpc.model.Model("continuous", symbols)
    x, u = model.set_variable("_x", "x"), model.set_variable("_u", "u")
    model.set_rhs("x", rhs(x, u))
    model.setup()
    return model


def lag():
    return model_of(lambda x, u: u - x)


@pytest.mark.parametrize("move_weights", [0, 0.01])
@pytest.mark.parametrize("solver", ["auto", "ipopt"])
def test_a_start_on_a_ridge_is_left(move_weights, solver):
    model = lag()
    cost = (ca.fabs(model.u["u"]) - 1) ** 2
    nmpc = pm.NMPC(
        model, dt=1, horizon=1, stage_cost=cost, move_weights=move_weights, solver=solver
    )
    assert abs(nmpc.make_step([0]).item()) == pytest.approx(1 / (1 + move_weights))


@pytest.mark.parametrize("symbols", ["SX", "MX"])
@pytest.mark.parametrize(
    ("kink", "named"),
    [
        (ca.fabs, r"fabs\(\(u-0.3\)\) has a kink.*sqrt\(a\*\*2 \+ eps\*\*2\)"),
        (lambda a: ca.fmax(a, -2 * a), r"fmax\(.*u.* has a kink.*\(a \+ b \+ sqrt"),
    ],
)
def test_a_minimum_on_a_kink_is_found_or_the_kink_is_named(kink, named, symbols):
    model = model_of(lambda x, u: u - x, symbols)
    cost = 5 * kink(model.u["u"] - 0.3) + (model.x["x"] - 1) ** 2
    nmpc = pm.NMPC(model, dt=1, horizon=3, stage_cost=cost, solver_options={"ipopt.max_iter": 60})
    with pytest.raises(pm.SolveError, match=named):
        nmpc.make_step([0])


def test_the_replacement_that_is_named_works():
    model = lag()
    cost = 5 * ca.sqrt((model.u["u"] - 0.3) ** 2 + 1e-4**2) + (model.x["x"] - 1) ** 2
    assert pm.NMPC(model, dt=1, horizon=3, stage_cost=cost).make_step([0]) == pytest.approx(
        0.3, abs=1e-4
    )


def test_a_kink_that_is_far_away_is_not_blamed():
    model = model_of(lambda x, u: u - ca.fabs(x))
    nmpc = pm.NMPC(model, dt=1, horizon=3, setpoints={"x": 3}, solver_options={"ipopt.max_iter": 0})
    with pytest.raises(pm.SolveError) as caught:
        nmpc.make_step([2])
    assert "kink" not in str(caught.value)


@pytest.mark.parametrize("root", [ca.sqrt, lambda x: ca.sqrt(ca.fmax(x, 0)), lambda x: x**0.7])
@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_an_empty_tank_is_filled(root, unit):
    model = model_of(lambda x, u: unit * (u - 0.5 * root(x / unit)))
    tank = pm.Plant(model, x0=0, u0=0, bounds={"u": (0, 2)})
    tuning = {"setpoints": {"x": unit}, "weights": unit**-2, "move_weights": 0.5}
    inputs = [pm.NMPC(tank, dt=0.5, horizon=8, **tuning).make_step([x]) for x in (0, 1e-7 * unit)]
    assert_allclose(*inputs, atol=1e-3)


def test_an_empty_tank_is_estimated():
    tank = pm.Plant(model_of(lambda x, u: u - 0.5 * ca.sqrt(ca.fmax(x, 0))), x0=0, u0=0)
    noise = {"dt": 0.5, "process_covariance": 1e-4, "measurement_covariance": 1e-4}
    run = pm.simulate(lambda x: 1.0, tank, steps=5, dt=0.5)
    for estimator in (pm.EKF(tank, **noise), pm.MHE(tank, horizon=3, **noise)):
        assert_allclose([estimator.make_step(x, 1).item() for x in run.x], run["x"], atol=2e-3)


def test_an_estimate_outside_the_domain_names_the_root():
    model = model_of(lambda x, u: u - ca.sqrt(x))
    ekf = pm.EKF(model, dt=1, process_covariance=1, measurement_covariance=1, x0=-1)
    with pytest.raises(pm.SolveError, match=r"sqrt\(x\) has a kink"):
        ekf.make_step([1])


def fast_reaction():
    return pm.Plant(model_of(lambda x, u: u - 0.3 * x**2), x0=40, u0=0, bounds={"u": (0, 1)})


def advised(attempt):
    """Return the number of elements that a warning asks for."""
    with pytest.warns(UserWarning, match="grid is too coarse.* takes x from") as caught:
        attempt()
    assert len(caught) == 1
    return int(re.search(r"=(\d+) would do", str(caught[0].message))[1])


@pytest.mark.parametrize("wrap", [lambda c: c, pm.AdvancedStepMPC])
def test_a_coarse_grid_is_reported_once_and_the_advice_works(wrap):
    def plan(elements=1):
        nmpc = pm.NMPC(
            fast_reaction(), dt=1.5, horizon=4, setpoints={"x": 1}, degree=1, elements=elements
        )
        return pm.simulate(wrap(nmpc), fast_reaction(), steps=2, keep_plans=True)

    elements = advised(plan)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run = plan(elements)
    assert run.plans[0].x[1] == pytest.approx(run.x[1], abs=0.01 * 40)


def test_a_coarse_grid_in_an_estimator():
    def estimates(elements=1, times=(0, 1.5)):
        noise = {"process_covariance": 1e-8, "measurement_covariance": 1e-2}
        mhe = pm.MHE(fast_reaction(), dt=1.5, horizon=3, elements=elements, **noise)
        return [mhe.make_step([40 / (1 + 12 * t)], 0).item() for t in times]

    elements = advised(estimates)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert_allclose(estimates(elements, (0, 1.5, 3)), [40, 40 / 19, 40 / 37], atol=0.04)


@pytest.mark.parametrize("solver", ["auto", "ipopt"])
def test_an_acceptable_point_is_no_answer(solver):
    """With such tolerances IPOPT accepts its very first iterate."""
    loose = {
        f"ipopt.acceptable_{name}": 1e9 for name in ("tol", "constr_viol_tol", "compl_inf_tol")
    }
    options = {
        "dt": 2,
        "horizon": 10,
        "setpoints": {"concentration": 0.6415, "temperature": 0.5387},
    }
    options |= {"move_weights": {"cooling": 1e-8, "residence": 1e-4}, "solver": solver}
    reactor = pm.plants.hicks_ray()
    right = pm.NMPC(reactor, **options).make_step(reactor.x0)
    nmpc = pm.NMPC(reactor, solver_options=loose | {"ipopt.acceptable_iter": 1}, **options)
    try:
        outcome = nmpc.make_step(reactor.x0)
    except pm.SolveError as error:
        outcome = error.status
    assert outcome == "Not_Converged" if isinstance(outcome, str) else np.allclose(outcome, right)


def test_a_step_too_small_at_the_minimum_is_a_success():
    def first(**options):
        model = model_of(lambda x, u: 2e4 * u - 20 * ca.sqrt(x))
        tuning = {"setpoints": {"x": 5e5}, "move_weights": 1, "bounds": {"u": (0, 5)}}
        nmpc = pm.NMPC(model, dt=1, horizon=10, solver_options=options, **tuning)
        return nmpc.make_step([4.9e5]), nmpc.status

    u, status = first(**TIGHT | {"ipopt.tol": 1e-30})
    assert status == "solved"
    assert_allclose(u, first()[0], rtol=1e-8)


@pytest.mark.parametrize("start", [0, 1e-17, -3e-15, 1e-9])
@pytest.mark.parametrize("bound", [None, 5, 1e9, 1e15])
def test_a_start_of_rounding_errors_and_bounds_that_mean_none(start, bound):
    model = model_of(lambda x, u: (u + 300) - 300 + 1 - ca.exp(x))
    tuning = {"setpoints": {"x": {0: 0, 2: 1}}, "move_weights": 0.1}
    limits = dict.fromkeys("xu", (bound and -bound, bound))

    def run(start, **options):
        nmpc = pm.NMPC(model, dt=0.5, horizon=5, **tuning, **options)
        return pm.simulate(nmpc, model, steps=7, x0=start, u0=0).u

    assert_allclose(run(start, bounds=limits), run(0, scaling={"x": 1, "u": 1}), atol=1e-7)


def test_a_bound_on_one_step_of_a_wrapped_controller_is_obeyed():
    theirs, wrapped = tank_mpc(), tank_mpc()
    for mpc in (theirs, wrapped):
        mpc.bounds["upper", "_u", mpc.model.u.keys()[-1]] = 0.2
        mpc.ub_opt_x["_u", 0, 0] = 0.6
    x = theirs.x0.cat.full()
    assert_allclose(pm.AdvancedStepMPC(wrapped).make_step(x), theirs.make_step(x), atol=1e-6)


def test_simple_bounds_may_be_detected():
    model = lag()
    tuning = {"setpoints": {"x": 3}, "constraints": {"cap": model.u["u"] <= 1.5}}
    nmpc = pm.NMPC(model, dt=1, horizon=3, solver_options={"detect_simple_bounds": True}, **tuning)
    assert pm.AdvancedStepMPC(nmpc).make_step([0]) == pytest.approx(1.5)


@pytest.mark.parametrize("seed", range(6))
def test_any_nlp_in_any_units(seed):
    """The point of the unit disc that is nearest to p."""
    *units, row, cost = 10 ** np.random.default_rng(seed).uniform(-6, 6, 4)
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 2)
    problem = {
        "x": x,
        "p": p,
        "f": cost * ca.sumsqr(x / units - p),
        "g": row * ca.sumsqr(x / units),
    }
    nlp = pm.ParametricNLP(problem, ubg=row)
    solution = nlp.prepare([3, 4])
    assert_allclose(solution.x / units, [0.6, 0.8])
    assert_allclose(solution.lam_g * row / cost, 4)
    assert_allclose(nlp.jacobian / np.c_[units], [[0.128, -0.096], [-0.096, 0.072]], atol=1e-7)


def orifice(pressure=2e5):
    """Two gas vessels, joined by a flow that has no slope by the pressures at rest."""
    model = do_mpc.model.Model("continuous")
    first, second = model.set_variable("_x", "first"), model.set_variable("_x", "second")
    feed, flow = model.set_variable("_u", "feed"), model.set_variable("_z", "flow")
    model.set_rhs("first", 8e4 * (feed - flow))
    model.set_rhs("second", 8e4 * (flow - 1e-5 * (second - pressure)))
    model.set_alg("orifice", first - second - 1e7 * flow * ca.fabs(flow))
    model.setup()
    return pm.Plant(model, x0=pressure, u0=0, bounds={"feed": (0, 0.05)})


def test_an_orifice_at_rest_is_opened_and_estimated():
    tuning = {"setpoints": {"second": 2.01e5}, "weights": 2e3**-2, "move_weights": 100}
    plant = orifice()
    at_rest, flowing = (pm.NMPC(plant, dt=1, horizon=10, z0=z0, **tuning) for z0 in (0, 1e-3))
    assert_allclose(at_rest.make_step(plant.x0), flowing.make_step(plant.x0), rtol=1e-3)
    run = pm.simulate(lambda x: 0.01, plant, steps=3, dt=1)
    ekf = pm.EKF(plant, dt=1, process_covariance=1, measurement_covariance=1)
    assert_allclose([ekf.make_step(x, 0.01).ravel() for x in run.x], run.x, atol=1e-2)


def chemostat(cells, sugar, offset=0.0):
    """It starts on its own mass balance, so one row of a terminal equality is redundant."""
    model = do_mpc.model.Model("continuous")
    X, S = model.set_variable("_x", "X") / cells - offset, model.set_variable("_x", "S") / sugar
    dilution, growth = model.set_variable("_u", "dilution"), 0.288 * S / (1 + S)
    model.set_rhs("X", cells * (growth - dilution) * X)
    model.set_rhs("S", sugar * (dilution * (3 - S) - 2 * growth * X))
    model.setup()
    bounds = {"dilution": (0, 0.72), "S": (0, None)}
    plant = pm.Plant(model, x0=[cells * (1 + offset), sugar], u0=0.144, bounds=bounds)
    aims = {"setpoints": {"X": cells * (1.2 + offset)}, "weights": cells**-2, "move_weights": 0.2}
    return plant, {"dt": 1, "horizon": 16, **aims}


@pytest.mark.parametrize("units", [(2e11, 2e-3), (700, 260), (5e-6, 0.7), (40, 1e-4, 300)])
def test_a_redundant_terminal_equality(units):
    def cost(plant, tuning, **ending):
        nmpc = pm.NMPC(plant, **tuning, **ending)
        nmpc.make_step(plant.x0)
        return nmpc.plan.cost

    exact_penalty = cost(*chemostat(1, 1), terminal="equality", terminal_options={"soft": 10})
    assert cost(*chemostat(*units), terminal="equality") == pytest.approx(exact_penalty, rel=1e-4)
    region = {"terminal": "quasi-infinite"}
    assert cost(*chemostat(*units), **region) == pytest.approx(
        cost(*chemostat(1, 1), **region), rel=1e-3
    )


def test_an_offset_does_not_hide_a_coarse_grid():
    plant = pm.Plant(
        model_of(lambda x, u: 500 * u - 6 * (x - 6e6)), x0=6e6, u0=0, bounds={"u": (0, 5)}
    )
    nmpc = pm.NMPC(plant, dt=1, horizon=3, setpoints={"x": 6e6 + 300}, degree=1)
    assert advised(lambda: nmpc.make_step(plant.x0)) > 1


@pytest.mark.parametrize("start", [1e-5, 1e-8, 1e-11])
def test_a_deviation_below_the_rounding_of_its_model_is_integrated(start):
    plant = pm.Plant(model_of(lambda x, u: u + (6e6 - (6e6 + 500 * x)) / 500), x0=0, u0=0)
    assert plant.step([start], [0], 1) == pytest.approx(start / np.e, abs=1e-11)
