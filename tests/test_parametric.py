import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

import procmpc as pm


def projection(symbols=ca.SX, **options):
    """The point of the unit disc that is nearest to p."""
    x, p = symbols.sym("x", 2), symbols.sym("p", 2)
    problem = {"x": x, "p": p, "f": ca.sumsqr(x - p), "g": ca.sumsqr(x)}
    return pm.ParametricNLP(problem, ubg=1, g_names=["the radius"], **options)


@pytest.mark.parametrize("symbols", [ca.SX, ca.MX])
def test_solution_multiplier_and_jacobian_in_closed_form(symbols):
    nlp, p = projection(symbols), np.array([3.0, 4.0])
    solution = nlp.prepare(p)
    assert_allclose([*solution.x, solution.cost, *solution.lam_g], [0.6, 0.8, 16, 4])
    assert_allclose(nlp.jacobian, (np.eye(2) - np.outer(p, p) / 25) / 5, atol=1e-7)


@pytest.mark.parametrize(("sign", "field"), [(1, "activated"), (-1, "released")])
def test_second_order_across_a_curved_constraint(sign, field):
    nlp, edge, sizes, errors = projection(), np.array([0.6, 0.8]), [1e-2, 1e-3, 1e-4], []
    for size in sizes:
        step = sign * size * np.array([1.0, 0.0])
        nlp.prepare(edge - step)
        p = edge + 2 * step
        update = nlp.update(p)
        assert getattr(update.report, field) == ("the upper bound on the radius",)
        errors.append(np.abs(update.x - p / max(1, np.linalg.norm(p))).max())
    assert (np.array(errors) < 10 * np.square(sizes)).all()


@pytest.mark.parametrize("seed", range(30))
def test_random_qp_updates_equal_an_active_set_qp_solver(seed):
    rng = np.random.default_rng(seed)
    n, m = rng.integers(2, 9), rng.integers(2, 12)
    root, a = rng.normal(size=(n, n)), rng.normal(size=(m, n))
    h = (root @ root.T + 0.1 * np.eye(n)) * 10.0 ** rng.integers(-3, 4)
    a[-1] = 2 * a[0]  # Dependent on purpose.
    lower, upper = -rng.uniform(0, 1, m), rng.uniform(0, 1, m)
    upper[-1] = 2 * upper[0]
    x, p = ca.SX.sym("x", n), ca.SX.sym("p", n)
    problem = {"x": x, "p": p, "f": ca.bilin(h, x - p) / 2, "g": a @ x}
    nlp = pm.ParametricNLP(problem, lbx=-1, ubx=0.5, lbg=lower, ubg=upper, on_untrusted="raise")
    daqp = ca.qpsol("qp", "daqp", problem, {"daqp": {"primal_tol": 1e-10}})
    nlp.prepare(3 * rng.normal(size=n))
    for target in 3 * rng.normal(size=(10, n)):
        expected = daqp(p=target, lbx=-1, ubx=0.5, lbg=lower, ubg=upper)["x"].full().ravel()
        update = nlp.update(target)
        assert_allclose(update.x, expected, atol=1e-7)
        forces = h @ (update.x - target) + a.T @ update.lam_g + update.lam_x
        assert_allclose(forces, 0, atol=1e-6 * np.abs(h).max())


def report(f, g=None, at=0.0, to=0.1, **bounds):
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    problem = {"x": x, "p": p, "f": f(x, p)} | ({} if g is None else {"g": ca.vertcat(*g(x, p))})
    nlp = pm.ParametricNLP(problem, **bounds)
    nlp.prepare(at, guess=0.3)
    return nlp.update(to)


def bowl(x, p):
    return ca.sumsqr(x - p)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"f": bowl}, (True, True, True, True)),
        ({"f": bowl, "ubx": [0, None]}, (True, True, False, True)),
        (
            {"f": bowl, "g": lambda x, p: [2 * x[0]], "lbx": [1, None], "lbg": 2},
            (False, True, False, True),
        ),
        ({"f": lambda x, p: (x[0] + x[1] - p) ** 2}, (True, False, None, False)),
        (
            {"f": bowl, "g": lambda x, p: [x[0] + x[1], 3 * x[0] + 3 * x[1]], "lbg": 0, "ubg": 0},
            (False, None, None, False),
        ),
    ],
    ids=["regular", "weakly active", "redundant", "flat", "dependent equalities"],
)
def test_each_condition_is_diagnosed(options, expected):
    found = report(**options).report
    assert (found.licq, found.second_order, found.strict_complementarity, found.trusted) == expected


def test_touching_constraints_of_different_curvature_are_not_trusted():
    # A disc inside a half-plane, touching it at the optimum: the multipliers decide the curvature.
    update = report(
        lambda x, p: (x[0] - 2) ** 2 + (x[1] - p) ** 2, lambda x, p: [x[0], ca.sumsqr(x)], ubg=1
    )
    assert (update.status, update.report.licq) == ("re-solved", False)
    assert_allclose(update.x, np.array([2, 0.1]) / np.hypot(2, 0.1), atol=1e-7)


def test_a_bound_that_lets_go_onto_a_downhill_slope_is_not_trusted():
    def ridge(x, p):
        return x[1] ** 2 - x[0] ** 2 - p * x[0]

    update = report(ridge, at=-3.0, to=0.5, lbx=[0, None], ubx=[1, None])
    assert "curves downwards" in update.report.reason
    assert_allclose(update.x, [1, 0], atol=1e-7)


def test_newton_does_not_rest_on_a_bound_that_has_stopped_pushing():
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    nlp = pm.ParametricNLP({"x": x, "p": p, "f": p * x - x**2}, lbx=0, ubx=1)
    assert nlp.prepare(3).x == 0
    assert nlp.solve(0).x == pytest.approx(1)  # At p = 0 the old solution is a maximum.


def test_a_failed_solve_names_the_constraint_and_keeps_what_was_prepared():
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    nlp = pm.ParametricNLP(
        {"x": x, "p": p, "f": x**2, "g": 0.5 * (x - p)}, ubx=1, lbg=0, g_names=["demand"]
    )
    nlp.prepare(0.5)
    for call in (nlp.solve, nlp.prepare, nlp.update):
        with pytest.raises(pm.SolveError, match=r"Infeasible.*lower bound on demand"):
            call(3)
    assert nlp.update(0.7).x == pytest.approx(0.7)


def test_bad_use_is_refused():
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    good = {"x": x, "p": p, "f": (x - p) ** 2}
    for problem, options, message in [
        ({"x": x, "f": x}, {}, "entry for p"),
        (good | {"h": x}, {}, "'h' in nlp"),
        (good | {"g": x}, {}, "no lbg or ubg"),
        (good, {"lbx": 2, "ubx": 1}, r"x\[0\] are crossed"),
        (good, {"x_names": ["a", "b"]}, "2 names for 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            pm.ParametricNLP(problem, **options)
    with pytest.raises(RuntimeError, match="call prepare"):
        pm.ParametricNLP(good).update(1)
    with pytest.raises(ValueError, match="nan"):
        pm.ParametricNLP(good).solve(np.nan)


def test_a_solution_and_its_report_are_tables_by_name():
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    names = {"x_names": ["flow"], "g_names": ["demand"]}
    nlp = pm.ParametricNLP({"x": x, "p": p, "f": x**2, "g": x - p}, lbg=0, **names)
    table = nlp.prepare(3).to_pandas()
    assert table["value"]["flow"] == pytest.approx(3)
    assert table["multiplier"].to_dict() == pytest.approx({"flow": 0, "demand": -6})
    assert nlp.update(-1).report.to_pandas()["released"][0] == ("the lower bound on demand",)
