"""The solver for large models under each feature, with its thresholds lowered to a small model."""

import casadi as ca
import numpy as np
import pytest

import procmpc as pm
from procmpc import do_mpc
from procmpc.sensitivity import _condensing, _elements, _linear
from procmpc.sensitivity._derivatives import Derivatives


@pytest.fixture(scope="module")
def plant():
    """A row of heated tanks, with a reaction rate to solve for."""
    model = do_mpc.model.Model("continuous", "MX")
    c, t = model.set_variable("_x", "c", 8), model.set_variable("_x", "T")
    flow, heat = model.set_variable("_u", "flow"), model.set_variable("_u", "heat")
    r, k = model.set_variable("_z", "r", 8), model.set_variable("_p", "k")
    feed = model.set_variable("_tvp", "feed")
    model.set_alg("r", r + 0.2 * r**3 - k * c**2 * ca.exp(0.3 * t) - 0.05 * flow)
    model.set_rhs("c", 3 * flow * (ca.vertcat(feed, c[:-1]) - c) - 0.3 * r)
    model.set_rhs("T", heat + 0.05 * ca.sum1(r) - t)
    model.set_expression("rate", r[2] * flow)
    model.set_expression("bill", 0.3 * (heat**2 + flow**2) - flow * (feed - c[-1]))
    model.setup()
    bounds = {"flow": (0.3, 2), "heat": (-1, 2)}
    return pm.Plant(model, x0=0.6, u0=[1, 0.3], parameters={"feed": 1, "k": 1}, bounds=bounds)


def lower_the_thresholds(monkeypatch, smallest):
    monkeypatch.setattr(_elements, "_SMALLEST_ELEMENT", smallest)
    monkeypatch.setattr(_elements, "_SMALLEST_TOTAL", 1)
    monkeypatch.setattr(_condensing, "_SMALLEST_BLOCK", 5)
    monkeypatch.setattr(_linear, "_WIDEST_BAND", 0)
    monkeypatch.setattr(_linear, "_SMALL", 0)


TRACKING = {"setpoints": {"c[7]": 0.45, "flow": 1}, "weights": {"c[7]": 10, "flow": 0.1}}
SOFT = {"bounds": {"rate": (None, 0.45)}, "soft": {"rate": 0.3}}
FEATURES = {
    "scenarios": TRACKING | SOFT | {"scenarios": [{"k": 1}, {"k": 1.4}]},
    "blocks": TRACKING | {"blocks": [1, 2], "rate_limits": 0.2},
    "tail": TRACKING | {"terminal": "infinite"},
    "preview": SOFT | {"parameters": {"feed": lambda t: 1 + 0.2 * np.sin(3 * t)}, "preview": True},
    "averages": {"averages": {"flow": 1.0}, "window": 4},
}


@pytest.mark.parametrize("feature", FEATURES)
def test_the_moves_and_their_updates_are_those_of_the_small_path(plant, feature, monkeypatch):
    options = {"dt": 0.3, "horizon": 4, "move_weights": 0.05} | FEATURES[feature]
    if "setpoints" not in options:
        options["economic_cost"] = plant.model.aux["bill"]

    def moves(controller):
        return pm.simulate(controller, plant, steps=3, process_noise=0.01).u

    small = pm.NMPC(plant, solver="ipopt", solver_options={"ipopt.tol": 1e-11}, **options)
    solved, updated = moves(small), moves(pm.AdvancedStepMPC(small))
    lower_the_thresholds(monkeypatch, 300)
    large = pm.NMPC(plant, **options)
    np.testing.assert_allclose(moves(large), solved, atol=1e-6)
    assert large._solved[1].kkt.derivatives.elements
    assert large._solved[1].kkt.condensed
    np.testing.assert_allclose(moves(pm.AdvancedStepMPC(large)), updated, atol=1e-6)


def graphs():
    """Return constraints that call functions in awkward ways, and whether they can be split."""
    a, b, d = ca.SX.sym("a", 2), ca.SX.sym("b"), ca.SX.sym("d", ca.Sparsity.diag(2))
    two = ca.Function("f", [a, b], [ca.sin(a * b) * a[1], ca.cos(a[0] * a[1] + b)])
    one = ca.Function("f", [a, b], [a * ca.dot(a, a) * b])
    thin = ca.Function("thin", [d, b], [ca.diag(ca.sin(d @ ca.DM([1, 2]) * b) * d[0, 0])])
    x, p = ca.MX.sym("x", 4), ca.MX.sym("p", 2)
    u, v = x[:2], x[2:]
    rows = {
        "an unused output": ([two(u, p[0])[0], two(v, x[0])[0] ** 2], True),
        "two of one name": ([*two(u, p[0]), *two(v, p[1]), one(u, p[0]), one(v, x[1])], True),
        "shared arguments": ([one(x[[0, 0]], x[0]), one(u + 2 * v + 1, x[3] - p[0])], True),
        "parameters only": ([one(p, p[1]) * u, one(2 * p, 1) + v], True),
        "sparse": ([ca.vec(thin(ca.diag(w), p[0] + x[1])) for w in (u, v)], True),
        "nested": ([one(one(u, p[0]), p[1]), one(v, 1)], False),
        "not affine": ([one(u * p[0], p[1]), one(v, 1)], False),
    }
    return [pytest.param(x, p, *row, id=name) for name, row in rows.items()]


@pytest.mark.parametrize(("x", "p", "rows", "split"), graphs())
def test_awkward_graphs_get_casadi_s_own_derivatives(x, p, rows, split, monkeypatch):
    lower_the_thresholds(monkeypatch, 5)
    g = ca.densify(ca.vertcat(*rows))
    f = ca.sumsqr(x) + g[0] * g[-1]
    ours = Derivatives(ca.nlpsol("nlp", "ipopt", {"x": x, "p": p, "f": f, "g": g}))
    assert bool(ours.elements) == split
    at, q, lam = map(np.random.default_rng(0).random, (4, 2, ours.m))
    kkt = ca.vertcat(ca.gradient(f + ca.dot(ca.DM(lam), g), x), g)
    expected = ca.Function("kkt", [x, p], [kkt, ca.jacobian(kkt, x), ca.jacobian(kkt, p)[:, 1]])
    by_p = ours.by_parameters(np.array([1]))
    found = (
        ours.equations(ours.glance(at, lam, q)),
        ours.kkt.matrix(ours.kkt_data(ours.at(at, lam, q))).toarray()[:, :4],
        np.bincount(by_p.rows, by_p(at, q, lam), 4 + ours.m),
    )
    for one, other in zip(found, expected(at, q), strict=True):
        np.testing.assert_allclose(one, other.full().squeeze(), atol=1e-10)
