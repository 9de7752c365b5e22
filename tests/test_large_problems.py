"""Derivatives by element and elimination by stage, against CasADi, SuperLU and IPOPT."""

import casadi as ca
import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

import procmpc as pm
from procmpc import do_mpc
from procmpc.sensitivity._newton import walk

CELLS = 70


def rod(kind="SX", growth=0.0):
    """Return a rod that is heated at both ends, with a reaction and a conductivity to solve for."""
    model = do_mpc.model.Model("continuous", kind)
    t, k = model.set_variable("_x", "T", CELLS), model.set_variable("_z", "k", CELLS)
    left, right = model.set_variable("_u", "left"), model.set_variable("_u", "right")
    ambient, rate = model.set_variable("_tvp", "ambient"), model.set_variable("_p", "rate")
    flux = ca.vertcat(left, -60 * (k[1:] + k[:-1]) * ca.diff(t), -right)
    source = sum(ca.sin(j * t + ambient) * ca.exp(-j * t**2) / j**3 for j in range(1, 9))
    model.set_rhs("T", -10 * ca.diff(flux) + rate * source + ambient + (growth - 1) * t)
    model.set_alg("k", k**3 + k - 2 - 0.3 * t**2)
    model.set_expression("middle", t[CELLS // 2] * k[CELLS // 2])
    model.setup()
    return pm.Plant(model, x0=0.1, u0=0, z0=1, parameters={"ambient": 0.1, "rate": 0.2})


def controller(plant, **options):
    return pm.NMPC(
        plant,
        dt=0.2,
        horizon=8,
        setpoints={"middle": 1.0, "T[0]": 0.8},
        move_weights=0.01,
        bounds={"right": (-1, 5), "T[3]": (None, 0.7), "middle": (None, 0.75)},
        soft={"middle": 0.4},
        **options,
    )


@pytest.fixture(scope="module")
def plant():
    return rod()


@pytest.fixture(scope="module")
def nmpc(plant):
    nmpc = controller(plant)
    nmpc.make_step(plant.x0)
    solution = nmpc._solved[1]
    assert solution.kkt.derivatives.elements
    assert solution.kkt.condensed
    return nmpc, solution, nmpc._solved[2]


def test_the_derivatives_are_those_of_the_whole_graph(nmpc):
    nmpc, solution, p = nmpc
    derivatives, whole = solution.kkt.derivatives, nmpc._problem.solver.ipopt
    rng = np.random.default_rng(0)
    x, lam = solution.x + 0.1 * rng.random(derivatives.n), rng.standard_normal(derivatives.m)
    point = derivatives.at(x, lam, p)
    cost, gradient = whole.get_function("nlp_grad_f")(x, p)
    g, jacobian = whole.get_function("nlp_jac_g")(x, p)
    hessian = ca.triu2symm(whole.get_function("nlp_hess_l")(x, p, 1, lam))
    kkt = ca.blockcat([[hessian, jacobian.T], [jacobian, ca.DM(g.numel(), g.numel())]]).sparse()
    assert abs(derivatives.kkt.matrix(derivatives.kkt_data(point)) - kkt).max() < 1e-9
    assert point.cost == pytest.approx(float(cost))
    equations = ca.vertcat(gradient + jacobian.T @ lam, g).full().ravel()
    np.testing.assert_allclose(derivatives.equations(point), equations, atol=1e-9)
    np.testing.assert_allclose(derivatives.glance(x, lam, p).equations, equations, atol=1e-9)

    by_p, change = derivatives.by_parameters(np.arange(len(p))), rng.standard_normal(len(p))
    ahead, behind = (derivatives.glance(x, lam, p + h * change).equations for h in (1e-5, -1e-5))
    slope = np.bincount(by_p.rows, by_p(x, p, lam) * change[by_p.columns], len(equations))
    np.testing.assert_allclose(slope, (ahead - behind) / 2e-5, atol=1e-6)


@pytest.mark.parametrize("give", [0.0, 1e-3])
def test_the_backsolve_is_that_of_a_general_sparse_solver(nmpc, give):
    kkt = nmpc[1].kkt
    limits, pattern, n = kkt.limits, kkt.derivatives.kkt, kkt.derivatives.n
    held = limits.index[kkt.active]
    assert np.isin(held, limits.stages.variables[: -limits.stages.n_free]).any()
    assert (held >= n).any()
    scale, diagonal = 1.0 * kkt._kept, 1.0 - kkt._kept
    scale[held[held < n]], diagonal[held[held >= n]] = give, -give
    data = kkt._data * scale[pattern.rows]
    data[pattern.diagonal] += diagonal
    rhs = np.random.default_rng(1).standard_normal((pattern.size, 2))
    expected = spsolve(pattern.matrix(data).tocsc(), rhs)
    found = kkt.condensed.factorise(scale, diagonal)(rhs)
    np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())


def test_the_closed_loop_is_that_of_do_mpc_s_own_solver(plant):
    ours = controller(plant, solver_options={"ipopt.tol": 1e-11})
    run = pm.simulate(ours, plant, steps=3)
    ours.reset(plant.x0)
    np.testing.assert_allclose(pm.simulate(ours.mpc, plant, steps=3).u, run.u, atol=1e-5)


def test_ipopt_reaches_the_same_solution_with_the_derivatives_by_element(nmpc, plant):
    nmpc, solution, p = nmpc
    problem = nmpc._problem
    guess = problem.level_guess(plant.x0, plant.u0, plant.z0, p)
    other = problem.solver.solve(p, guess, only_ipopt=True, factorise=False)
    np.testing.assert_allclose(other.x[problem.layout.u], solution.x[problem.layout.u], atol=1e-3)


def test_moving_the_parameters_in_stages_ends_at_the_same_solution(nmpc, plant):
    nmpc, solution, p = nmpc
    problem, far = nmpc._problem, p.copy()
    far[problem.setpoint_places] = -0.5
    walked = walk(solution.kkt.limits, far, solution.kkt)
    guess = problem.level_guess(plant.x0, plant.u0, plant.z0, far)
    direct = problem.solver.solve(far, guess, only_ipopt=True)
    np.testing.assert_allclose(walked.x[problem.layout.u], direct.x[problem.layout.u], atol=1e-7)


def test_an_update_of_many_states_is_one_product_and_second_order(nmpc, plant):
    nmpc = nmpc[0]
    nmpc.reset()
    fast, direction = pm.AdvancedStepMPC(nmpc), np.random.default_rng(2).uniform(0, 1, CELLS)
    fast.prepare(plant.x0)
    predictor = fast._background.outcome.predictor
    np.testing.assert_allclose(predictor._slope, predictor._slopes(), atol=1e-7)
    errors = []
    for size in (0.04, 0.01):
        nmpc.reset()
        x = plant.x0 + size * direction
        errors.append(np.abs(fast.update(x) - nmpc.make_step(x)).max())
        assert fast.status == "updated"
    assert 0 < errors[1] < errors[0] / 10


def test_a_maximum_is_not_certified(nmpc):
    kkt = nmpc[1].kkt
    held = kkt.limits.equal.copy()
    held[kkt.limits.index[kkt.active]] = True
    assert kkt.condensed.convex_on(held)
    pattern, n = kkt.derivatives.kkt, kkt.derivatives.n
    flipped = np.where((pattern.rows < n) & (pattern.columns < n), -kkt._data, kkt._data)
    assert not kkt.limits.stages.condense(flipped).convex_on(held)


def test_a_strongly_unstable_model_is_left_to_the_general_solver():
    plant = rod("MX", growth=11.0)
    nmpc = pm.NMPC(plant, dt=0.2, horizon=8, setpoints={"T": 0.0}, move_weights=0.01)
    nmpc.make_step(plant.x0)
    kkt = nmpc._solved[1].kkt
    assert kkt.limits.stages
    assert kkt.condensed is None
    assert np.abs(nmpc.plan.x[-1]).max() < 0.1
