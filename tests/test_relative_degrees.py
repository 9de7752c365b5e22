"""Relative degrees and the influence graph, against Lie derivatives and Markov parameters."""

import itertools
import math
import pickle

import casadi as ca
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pytest
from cases import linear, tanks
from structure_cases import build, chain, example_1

import procmpc as pm

INF = math.inf
both_symbols = pytest.mark.parametrize("symbols", ["SX", "MX"])
both_kinds = pytest.mark.parametrize("kind", ["continuous", "discrete"])


@both_symbols
def test_example_1(symbols):
    degrees = pm.relative_degrees(*example_1(symbols))
    assert degrees == degrees.graph == {"u1": 2, "u2": 0}
    graph = pm.influence_graph(*example_1(symbols))
    assert [nx.shortest_path_length(graph, u, "cost") for u in ("u1", "u2")] == [3, 1]
    shortest = {(a, b) for a, b, marked in graph.edges(data="shortest") if marked}
    assert shortest == {("u1", "x1"), ("x1", "x2"), ("x2", "cost"), ("u2", "cost")}


@pytest.mark.parametrize("bare", [False, True])
def test_the_reactors_have_the_published_degrees(bare):
    plant = pm.plants.two_reactors()
    degrees = pm.relative_degrees(
        plant.model if bare else plant,
        -plant.model.aux["profit"],
        disturbances=["feed_temperature1", "k0"],
    )
    published = {"heat1": 3, "heat2": 2, "feed1": 3, "feed2": 2}
    assert degrees == degrees.graph == published | {"feed_temperature1": 3, "k0": 1}
    assert {type(degree) for degree in degrees.values()} == {int}


# Each case: the equations, the states, the graph's degree and the true one.
BY_HAND = {
    "no path": (lambda a, b, u: (-a, a + u, a), "a b", INF, INF),
    "not affine": (lambda a, b, u: (b**3, ca.cos(u) * a, a), "a b", 2, 2),
    "flat at the origin": (lambda a, u: (u**3 * a**2, a**4), "a", 1, 1),
    "only for negative states": (lambda a, u: (ca.fmin(a, 0) * u, a), "a", 1, 1),
    "only when hot": (lambda a, u: (ca.fmax(a - 900, 0) * u, a), "a", 1, 1),
    "two branches": (
        lambda a, u: (ca.if_else(a > 0, ca.sqrt(a), -ca.sqrt(-a)) * u, a), "a", 1, 1),
    "a switch": (lambda a, u: (ca.sign(u) - a, a), "a", 1, INF),
    "narrow domain": (
        lambda a, b, u: (ca.sqrt(b - 273) * ca.log(0.01 - a), ca.asin(u), a), "a b", 2, 2),
    "steep Arrhenius": (lambda a, u: (u, ca.exp(-3e4 / a)), "a", 1, 1),
    "tiny": (lambda a, b, u: (1e-120 * b - 1e9 * a, 1e-120 * u + a, a), "a b", 2, 2),
    "different decay": (lambda a, b, u: (u - a, u - 2 * b, a - b), "a b", 1, 2),
    "tiny difference in decay": (lambda a, b, u: (u - a, u - (1 + 1e-9) * b, a - b), "a b", 1, 2),
    "nearly cancelled": (lambda a, b, u: (u, (1 + 1e-9) * u, a - b), "a b", 1, 1),
    "tiny path beside a cancelled one": (
        lambda a, b, c, u: (u + 1e-40 * c, u, u, a - b), "a b c", 1, 2),
    "twins": (lambda a, b, u: (u - a, u - b, a - b), "a b", 1, INF),
    "rounded constants": (lambda a, u: (0.1 * u + 0.2 * u - 0.3 * u - a, a), "a", 1, INF),
    "a double angle": (
        lambda a, b, u: ((2 * ca.sin(a) ** 2 + ca.cos(2 * a) - 1) * u + b, u, a), "a b", 1, 2),
    "rotation keeps the radius": (lambda a, b, u: (-b * u, a * u, a**2 + b**2), "a b", 1, INF),
    "growth keeps the ratio": (lambda a, b, u: (a * u + 1, b * u, a / b), "a b", 1, 2),
    # Freezing the Jacobians at a point would give 2 here: their own drift cancels that term.
    "curved coordinates": (
        lambda a, b, u: (u - a, b * (u - a), ca.log(b) - a), "a b", 1, INF),
    "powers": (
        lambda a, b, u: (u * a + 1, 1.5 * b * (u + 1 / a), a**1.5 / b), "a b", 1, INF),
}  # fmt: skip


@both_symbols
@pytest.mark.parametrize("case", BY_HAND)
def test_degrees_derived_by_hand(case, symbols):
    equations, states, graph, true = BY_HAND[case]
    degrees = pm.relative_degrees(*build(equations, x=states, symbols=symbols))
    assert (degrees.graph, degrees) == ({"u": graph}, {"u": true})
    assert degrees.cancelled == (("u",) if graph != true else ())
    assert degrees.to_pandas().loc["u"].tolist() == [true, graph, graph != true]


UNARY = "sin cos tan asin acos atan sinh cosh tanh asinh atanh exp log sqrt erf erfinv log1p expm1"
FUNCTIONS = {name: getattr(ca, name) for name in UNARY.split()} | {
    "acosh": lambda a: ca.acosh(1 + a**2),
    "atan2": lambda a: ca.atan2(a, 1 + a),
    "hypot": lambda a: ca.hypot(a, 2),
    "power": lambda a: a**a + a**-0.7,
    "pieces": lambda a: ca.fabs(a) ** 3 + ca.fmod(a, 0.3),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_cancels_against_its_own_derivative(name):
    def equations(a, b, c, d, u):  # b - f(a) changes only by c, which is two steps from u.
        value = FUNCTIONS[name](a)
        return u - a**2, ca.jacobian(value, a) * (u - a**2) + c, d, u, b - value

    assert pm.relative_degrees(*build(equations, x="a b c d")) == {"u": 3}


@both_kinds
@pytest.mark.parametrize("seed", range(12))
def test_linear_systems_follow_their_markov_parameters_in_any_coordinates(seed, kind):
    rng = np.random.default_rng(seed)
    A, B, C = (rng.choice([-1, 0, 0, 0, 1], shape) for shape in ((6, 6), (6, 3), (1, 6)))
    markov = np.vstack([C @ np.linalg.matrix_power(A, k) @ B for k in range(6)])  # In integers.
    exact = {f"u[{j}]": 1 + m.nonzero()[0][0] if m.any() else INF for j, m in enumerate(markov.T)}
    turn = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    units, rate = 10 ** rng.uniform(-8, 8, 6), 10 ** rng.uniform(-6, 6)
    for T, back in ((np.eye(6), np.eye(6)), (units[:, None] * turn, turn.T / units)):
        model = linear(rate * T @ A @ back, T @ B, kind=kind)
        degrees = pm.relative_degrees(model, ca.DM(C @ back) @ model.x["x"])
        assert degrees == exact
        assert all(degrees.graph[name] <= degrees[name] for name in exact)


@pytest.mark.parametrize("seed", range(8))
def test_a_nonlinear_change_of_coordinates_hides_the_degree_from_the_graph_only(seed):
    rng = np.random.default_rng(seed)
    n = 6
    entry = int(rng.integers(n))

    def equations(*variables):
        w, u = ca.vertcat(*variables[:n]), variables[n]
        v = w + 0.1 * ca.DM(np.tril(rng.normal(size=(n, n)), -1)) @ ca.sin(w)
        rates = [
            ca.tanh(v[i - 1]) * (i > 0) - v[i] ** 3 + ca.exp(u) * (i == entry) for i in range(n)
        ]
        return *ca.vertsplit(ca.solve(ca.jacobian(v, w), ca.vertcat(*rates))), v[-1]

    degrees = pm.relative_degrees(*build(equations, x=" ".join("abcdef")))
    assert (degrees, degrees.graph) == ({"u": n - entry}, {"u": 1})


LINKS = {
    "smooth": lambda x, before: ca.sin(before) * ca.exp(-x) + before**2 / (1 + x**2) - x**3,
    "squares": lambda x, before: before**2,
    "faint": lambda x, before: 1e-30 * ca.tanh(before) - 0.5 * x,
    "tanks": lambda x, before: 0.01 * ca.sqrt(before - x),
    "check valves": lambda x, before: ca.sqrt(ca.fmax(before - x, 0)),
    "explosive": lambda x, before: ca.exp(before) + x * before,
}


@both_kinds
@pytest.mark.parametrize("link", LINKS)
def test_a_chain_of_twenty(link, kind):
    def step(x, before):
        euler = kind == "discrete" and link in ("smooth", "tanks", "check valves")
        return x + 0.01 * LINKS[link](x, before) if euler else LINKS[link](x, before)

    assert pm.relative_degrees(*chain(20, step, kind=kind)) == {"u": 20}


def test_two_chains_of_twenty_that_cancel():
    def link(x, before):
        return 0.7 * before - 0.3 * x

    def drag(x, u):  # One state of the second chain decays a little faster.
        return -1e-6 * x * (np.arange(20) == 7)

    assert pm.relative_degrees(*chain(20, link, twin=drag)) == {"u": 21}
    assert pm.relative_degrees(*chain(20, link, twin=lambda x, u: 0)) == {"u": INF}


@both_kinds
def test_a_chain_whose_gain_is_beyond_any_float(kind):
    model, cost = chain(300, lambda x, before: 1e-25 * ca.sin(before) - x, kind=kind)
    assert pm.relative_degrees(model, cost) == {"u": 300}
    assert pm.influence_graph(model, cost).nodes["u"]["degree"] == 300


@both_symbols
@pytest.mark.parametrize("kind", ["ode", "dae", "discrete", "discrete dae"])
def test_algebraic_variables_add_nothing_to_the_degree(kind, symbols):
    plant = tanks(kind, symbols)
    for model in (plant, plant.model):
        degrees = pm.relative_degrees(model, "outflow", disturbances=["rain", "valve"])
        assert degrees == degrees.graph == {"pump": 2, "rain": 2, "valve": 0}
        assert pm.relative_degrees(model, "power") == {"pump": 0}


@both_kinds
def test_a_cancellation_inside_an_algebraic_loop(kind):
    def equations(a, b, u, s, t):  # The solution is s = exp(a), whatever u is.
        return b, u, s + t - ca.exp(a) - u, 3 * s - 0.7 * t - 3 * ca.exp(a) + 0.7 * u, s

    degrees = pm.relative_degrees(*build(equations, x="a b", z="s t", kind=kind))
    assert (degrees, degrees.graph) == ({"u": 2}, {"u": 0})


def test_a_cancellation_that_holds_only_on_the_algebraic_equations():
    def equations(a, b, u, s):
        return u, u, ca.log(s) - b, ca.log(s) - a

    assert pm.relative_degrees(*build(equations, x="a b", z="s")) == {"u": INF}


def test_a_discrete_cancellation_needs_the_trajectory():
    model, cost = build(lambda a, b, u: (ca.exp(u), u, ca.log(a) - b), x="a b", kind="discrete")
    assert pm.relative_degrees(model, cost) == {"u": INF}


def test_a_lone_discrete_path_is_cut_by_where_the_trajectory_goes():
    model, cost = build(lambda a, u: (-(u**2), ca.fmax(a, 0)), x="a", kind="discrete")
    assert pm.relative_degrees(model, cost) == {"u": INF}


def test_a_plant_is_examined_at_its_parameters_and_within_its_bounds():
    model, cost = build(
        lambda a, b, u, v, k: (u - a + ca.fmax(v - 5, 0), u - k * b, a - b), x="a b", u="u v", p="k"
    )
    plant = pm.Plant(model, x0=1, u0=1, parameters={"k": 1}, bounds={"v": (0, 4)})
    assert pm.relative_degrees(model, cost) == {"u": 2, "v": 1}
    assert pm.relative_degrees(plant, cost) == {"u": INF, "v": INF}
    assert pm.relative_degrees(plant.with_parameters(k=2), cost)["u"] == 2


@pytest.mark.parametrize("inside", ["linear", "bspline", "solve"])
def test_functions_with_no_elementary_form(inside):
    def curve(a):
        if inside == "solve":
            return ca.solve(ca.blockcat([[2 + a**2, 1], [1, 3]]), ca.vertcat(a, 1), "qr")[0]
        grid = np.linspace(-5, 5, 11)
        return ca.interpolant("table", inside, [grid], np.exp(grid / 3))(a)

    def degrees(equations):
        return pm.relative_degrees(*build(equations, x="a b", symbols="MX"))

    assert degrees(lambda a, b, u: (curve(b), u, curve(a))) == {"u": 2}
    assert degrees(lambda a, b, u: (u + curve(b), u, a - b)) == {"u": 2}


def test_the_graph_of_a_dae():
    graph = pm.influence_graph(tanks("dae"), "outflow")
    assert isinstance(graph, nx.DiGraph)
    assert nx.shortest_path(graph, "pump", "cost") == ["pump", "upper", "lower", "outflow", "cost"]
    assert nx.shortest_path_length(graph, "pump", "cost", weight="order") == 2
    table = pickle.loads(pickle.dumps(graph)).to_pandas()
    assert table.loc["rain"].tolist() == ["disturbance", 2, 4]
    assert table.loc["power"].tolist() == ["algebraic", INF, INF]
    assert "rain" not in pm.influence_graph(tanks("dae"), "outflow", disturbances=["valve"])


def test_a_state_may_be_called_cost():
    graph = pm.influence_graph(*build(lambda cost, u: (u, cost), x="cost"))
    assert nx.shortest_path(graph, "u", graph.graph["cost"]) == ["u", "cost", "cost′"]


def thirty_nodes():
    rng = np.random.default_rng(1)
    A = np.eye(24, k=-4) + (rng.random((24, 24)) < 0.03) + np.eye(24)
    model = linear(A, np.eye(24)[:, [0, 1, 6, 11, 17]], kind="continuous")
    return pm.influence_graph(model, ca.sum1(model.x["x"][21:]))


def test_thirty_labels_fit_their_boxes_in_layers_without_overlap():
    graph = thirty_nodes()
    ax = graph.plot()
    ax.figure.canvas.draw()
    boxes = {t.get_text(): t.get_window_extent() for t in ax.texts if t.get_text() in graph}
    part = graph.subgraph(["u[0]", "x[0]", "x[23]", "x[20]"]).plot()
    assert {"no path", "1 edge", "9 edges"} <= {text.get_text() for text in part.texts}
    plt.close("all")
    assert len(boxes) == 30
    assert all(box.count_overlaps(list(boxes.values())) == 1 for box in boxes.values())
    by_layer = sorted(graph, key=lambda name: graph.nodes[name]["layer"])
    assert (np.diff([boxes[name].intervalx.mean() for name in by_layer]) < 1).all()


def test_results_survive_pickling():
    degrees = pickle.loads(pickle.dumps(pm.relative_degrees(*example_1())))
    assert degrees == degrees.graph == {"u1": 2, "u2": 0}
    assert "graph degree" in degrees._repr_html_()


def test_faults_are_named():
    model, cost = example_1()
    for function in (pm.relative_degrees, pm.influence_graph):
        with pytest.raises(ValueError, match="must be a scalar"):
            function(model, model.x.cat)
        with pytest.raises(ValueError, match="another model"):
            function(model, example_1()[1])
        with pytest.raises(ValueError, match="Did you mean 'worth'"):
            function(model, "wort")
        with pytest.raises(TypeError, match="not None"):
            function(model, None)
        with pytest.raises(TypeError, match="Plant or a do-mpc model"):
            function("model", cost)
        with pytest.raises(ValueError, match="'u1' in disturbances"):
            function(model, cost, disturbances=["u1"])
        with pytest.raises(ValueError, match="index 1"):
            function(*build(lambda a, u, s: (s, a - u, a), x="a", z="s"))
    with pytest.raises(pm.SolveError, match="degree of u is at least 1"):
        pm.relative_degrees(*build(lambda a, u: (ca.log(-1 - a**2) * u, a), x="a"))
    with pytest.raises(ValueError, match="too many to read"):
        pm.influence_graph(*chain(300, lambda x, before: before)).plot()


def within(x, centre, half=1e-3):
    return ca.logic_and(x > centre - half, x < centre + half)


NARROW = {
    "two comparisons": lambda a, b: ca.if_else(within(a, 512.3), 1, 0),
    "their product": lambda a, b: (a > -77.001) * (a < -77),
    "an absolute value": lambda a, b: ca.if_else(ca.fabs(a - 512.3) < 1e-4, b, 0),
    "a smooth bump": lambda a, b: ca.fmax(1e-4 - (a - 512.3) ** 2, 0) ** 3,
    "a curve": lambda a, b: ca.if_else(within(b * ca.exp(-5 / a), 0.25, 1e-6), 1, 0),
    "a box": lambda a, b: ca.if_else(within(a, 512.3), ca.if_else(within(b, 41), 1, 0), 0),
    "one value": lambda a, b: ca.if_else(a == 7, 1, 0),
}


@pytest.mark.parametrize(("piece", "symbols"), list(zip(NARROW, itertools.cycle(["SX", "MX"]))))
def test_an_input_that_acts_only_on_a_narrow_piece(piece, symbols):
    model, cost = build(
        lambda a, b, u: (NARROW[piece](a, b) * u - a, -b, a), x="a b", symbols=symbols
    )
    for subject in (model, pm.Plant(model, x0=[1, 1], u0=0)):
        assert pm.relative_degrees(subject, cost) == {"u": 1}


def test_a_narrow_piece_counts_only_if_it_can_be_reached():
    model, cost = build(lambda a, u, p: (within(a, 512.3) * within(p, 3) * u, a), x="a", p="p")
    for high, p, degree in ((600, 3, 1), (500, 3, INF), (600, 2, INF)):
        plant = pm.Plant(model, x0=1, u0=0, bounds={"a": (0, high)}, parameters={"p": p})
        assert pm.relative_degrees(plant, cost) == {"u": degree}
    model, cost = build(lambda a, u: (within(a, 5) * within(a, 6) * u, a), x="a")
    assert pm.relative_degrees(model, cost) == {"u": INF}


def test_narrow_pieces_behind_an_algebraic_variable_a_cancellation_or_a_delay():
    cases = [
        build(lambda a, u, z: (within(z, 8.1) * u, z**3 + z - a, a), x="a", z="z"),
        build(lambda a, b, u: (u + within(a, 512.3) * u, u, a - b), x="a b"),
        build(lambda a, b, u: (u, within(a, 512.3) * a, b), x="a b", kind="discrete"),
    ]
    assert [pm.relative_degrees(*case)["u"] for case in cases] == [1, 1, 2]
