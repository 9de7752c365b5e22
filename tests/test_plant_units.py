"""A plant's steady states, slopes, settings and choice of inputs, in any units."""

import copy
import dataclasses
import pickle

import casadi as ca
import numpy as np
import pytest
from cases import tanks
from numpy.testing import assert_allclose
from unit_cases import Case, Rewritten

import procmpc as pm

SEEDS = range(4)


def reactor(x, u, z):
    """A cooled tank with A -> B, whose rate and heat flow are algebraic."""
    rate = z[0] - x[0] * ca.exp(x[2] / 30)
    heat = z[1] - 2 * (x[2] - u[1])
    return u[0] * (1 - x[0]) - z[0], z[0] - u[0] * x[1], 10 * z[0] - u[0] * x[2] - z[1], rate, heat


def cart(x, u, z):
    """A mass on a stiffening spring, with a leak that stops at rest."""
    return x[1], u[0] - x[0] - x[0] ** 3 - z[0], x[1] - x[2], z[0] - x[1] - x[1] * ca.fabs(x[1])


CONVERTED = np.e / (1 + np.e)
RESTS = {  # A case, what is fixed, and the state and input at rest.
    "from zero": (
        Case(reactor, (0, 0, 0), (0, 0), 2),
        {"u0": 1, "x2": 30},
        ([1 - CONVERTED, CONVERTED, 30], [1, 45 - 5 * CONVERTED]),
    ),
    "to zero": (Case(cart, (3, 1, -2), (0,), 1), {"u0": 2}, ([1, 0, 0], [2])),
    "all zero": (Case(cart, (3, 1, -2), (1,), 1), {"x0": 0}, ([0, 0, 0], [0])),
    "empty": (
        Case(lambda x, u, z: (u[0] - ca.sqrt(x[0]), ca.sqrt(x[0]) - x[1]), (0, 0), (0,)),
        {"u0": 2},
        ([4, 2], [2]),
    ),
    "integrator": (
        Case(lambda x, u, z: (u[0] - x[1], u[1] - x[1]), (1, 0), (0, 0)),
        {"x0": 2, "u1": 3},
        ([2, 3], [3, 3]),
    ),
}


@pytest.mark.parametrize("name", RESTS)
@pytest.mark.parametrize("seed", SEEDS)
def test_steady_states_in_any_units(name, seed):
    case, fixed, (x, u) = RESTS[name]
    other = Rewritten(case, seed, decades=(6, 12)[seed % 2], offset=273.15 * (seed % 4 > 1))
    given = {key: other.to(key[0], value)[int(key[1])] for key, value in fixed.items()}
    found = other.plant.steady_state(given)
    assert_allclose(other.back("x", found[0]), x, atol=1e-7)
    assert_allclose(other.back("u", found[1]), u, atol=1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_tanks_with_no_outlet_never_rest(seed):
    case = Case(lambda x, u, z: (u[0] - (x[0] - x[1]) / 3, (x[0] - x[1]) / 7), (1, 2), (1,))
    plant = Rewritten(case, seed).plant
    with pytest.raises(pm.SolveError, match="does not balance"):
        plant.steady_state({"u0": plant.u0})


@pytest.mark.parametrize("seed", SEEDS)
def test_slopes_in_any_units(seed):
    other = Rewritten(Case(reactor, (0.5, 0, 0), (1, 0), 2), seed, decades=12)
    A, B = other.plant.linearise(other.plant.x0, other.plant.u0)
    rows = other.time / other.factor["x"][:, None]
    exact = [[-2, 0, -1 / 60], [1, -1, 1 / 60], [10, 0, 1 / 6 - 3]]
    assert_allclose(rows * A * other.factor["x"], exact, atol=1e-10)
    assert_allclose(rows * B * other.factor["u"], [[0.5, 0], [0, 0], [0, 2]], atol=1e-10)


@pytest.mark.parametrize("name", [field.name for field in dataclasses.fields(pm.Plant)])
def test_assigning_a_field_names_the_call_to_use(name):
    plant = tanks()
    plant.label = "mine"
    for each in (plant, copy.copy(plant), pickle.loads(pickle.dumps(plant))):
        with pytest.raises(AttributeError, match=r"replace\(plant|with_parameters\("):
            setattr(each, name, getattr(each, name))


@pytest.mark.parametrize("as_array", [False, True])
def test_an_edited_parameter_counts_everywhere(as_array):
    plant, right = tanks().with_parameters(), tanks().with_parameters(valve=2)
    plant.parameters["valve"] = valve = np.ones(1) if as_array else 1.0
    plant.step([1, 1], 1, 0.5)
    if as_array:
        valve[:] = 2
    else:
        plant.parameters["valve"] = 2
    for use in (
        lambda p: p.step([1, 1], 1, 0.5),
        lambda p: p.linearise([1, 1], 1)[0],
        lambda p: p.steady_state({"pump": 1})[0],
        lambda p: pm.simulate(lambda x: [1], p, steps=1, dt=0.5).x,
    ):
        assert_allclose(use(plant), use(right))
    plant.parameters["vlave"] = 2
    with pytest.raises(ValueError, match="Did you mean 'valve'"):
        plant.step([1, 1], 1, 0.5)


def unstable(x, u, z):
    """Input 0 drives the cost, 1 does so weakly, and only 2 reaches the unstable state."""
    return u[0] + 0.01 * u[1] - z[0], x[0] - x[1] + x[1] ** 3 / 9, x[2] + u[2], z[0] - 2 * x[0]


CHOICES = {  # A case, and its cost.
    "reactor": (Case(reactor, (0.3, 0.7, 20), (1, 25), 2), lambda x: x[1]),
    "at zero": (Case(unstable, (0, 0, 0), (0, 0, 0), 1), lambda x: x[1]),
    "twins": (  # One input cannot steady two equal unstable modes.
        Case(lambda x, u, z: (x[0] + u[0], x[1] + u[0], u[1] - x[2]), (0, 0, 0), (0, 0)),
        lambda x: x[2],
    ),
    "total": (  # A running total never rests, and a valve opens only in a narrow range.
        Case(
            lambda x, u, z: (u[0] - x[0] + u[1] * (ca.fabs(x[0] - 1.4) < 0.01), x[0]),
            (0, 0),
            (1, 0),
        ),
        lambda x: (x[0] + 1) ** 2,
    ),
}


def selection(name, seed, **options):
    case, cost = CHOICES[name]
    other = Rewritten(case, seed, **options)
    ends = (other.to("u", np.add(case.u0, side)) for side in (-1, 1))
    bounds = dict(zip(other.plant.inputs, zip(*ends, strict=True), strict=True))
    unit = 1 if seed is None else 10 ** np.random.default_rng(seed).uniform(-6, 6)
    x = other.plant.model.x.cat / other.factor["x"] - other.offset["x"]
    return pm.select_inputs(other.plant, unit * cost(x), bounds=bounds)


@pytest.mark.parametrize(
    ("name", "degrees", "chosen", "stabilisable"),
    [
        ("reactor", [1, 2], ("u0", "u1"), True),
        ("at zero", [2, 2, np.inf], ("u0", "u2"), True),
        ("twins", [np.inf, 1], ("u0", "u1"), False),
        ("total", [1, 1], ("u0",), True),
    ],
)
def test_the_choice_of_inputs_in_any_units(name, degrees, chosen, stabilisable):
    plain = selection(name, None)
    for seed in SEEDS[:2]:
        other = selection(name, seed, offset=273.15 * (seed % 2))
        assert list(other.degrees.values()) == degrees
        assert (other.chosen, other.stabilisable) == (chosen, stabilisable)
        assert other.notes == plain.notes
        assert_allclose(other.dynamic.shares, plain.dynamic.shares, atol=1e-6)
        assert_allclose(other.steady.shares, plain.steady.shares, atol=1e-6)


def test_given_parameters_replace_those_of_a_run():
    plant = pm.plants.two_reactors()
    run = pm.simulate(lambda x: plant.u0, plant, steps=1, dt=0.01)
    given = {"parameters": {"k0": 1e4}}
    right = pm.dynamic_sensitivities(plant, "profit", **given).values
    assert_allclose(pm.dynamic_sensitivities(plant, "profit", run=run, **given).values[0], right)
    assert_allclose(pm.select_inputs(plant, "profit", run=run, **given).dynamic.values[0], right)
