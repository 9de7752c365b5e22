"""A setting of a linear object acts or is refused, a copy carries on, and a solve is checked."""

import copy
import inspect
import pickle
import re

import daqp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import procmpc as pm
from procmpc._settings import DO_MPC
from procmpc.cascade.lp._simplex import Simplex

COPIERS = [copy.deepcopy, lambda original: pickle.loads(pickle.dumps(original))]
GAIN, NAMES = np.array([[1, 0.5], [-0.4, 1]]), {"inputs": ["a", "b"], "outputs": ["p", "q"]}
LAG = pm.TransferMatrix(GAIN, 1, 0.5)
LIMITS = {"u_min": -1, "u_max": 1, "y_min": -0.8, "y_max": 0.8, "soft": 2}
TUNING = {"dt": 1, "horizon": 6, "moves": 2, "input_weight": 0.2, "move_weight": 1, **LIMITS}
LABELS = {**NAMES, "units": {"y1": "K"}}
NEW_LIMITS = {"u_min": -0.1, "u_max": 0.1, "y_min": -0.1, "y_max": 0.1, "soft": 0.01}


def arguments(kind):
    """Return arguments for a class, and another value for every one that its constructor takes."""
    mpc, lp = pm.LinearMPC(LAG, **TUNING), pm.TargetLP(LAG, u_cost=[-1, 0.3], **LIMITS)
    if kind is pm.TransferMatrix:
        return {"gain": GAIN, "tau": 1}, {"gain": -GAIN, "tau": 2, "delay": 1, **LABELS}
    if kind is pm.StateSpace:
        usual = {"A": -np.eye(2) / 2, "B": GAIN, "C": GAIN}
        return usual, {"A": -np.eye(2), "B": -GAIN, "C": -GAIN, "D": 1, "dt": 1, **LABELS}
    if kind is pm.TargetLP:
        usual = {"gain": GAIN, "u_cost": [-1, 0.3], "u_weight": 1, "y_weight": 1, **LIMITS}
        rest = ["y_cost", "u_cost", "y_weight", "u_weight", "y_nominal", "u_nominal", "move_weight"]
        return usual, {"gain": -GAIN, **dict.fromkeys(rest, 0.4), **NEW_LIMITS, **LABELS}
    if kind is pm.LinearMPC:
        rest = [
            "dt",
            "output_weight",
            "input_weight",
            "move_weight",
            "du_max",
            "soft_scale",
            "y_set",
            "u_target",
        ]
        other = {"model": LAG.with_gain(-GAIN), "horizon": 3, "moves": 1, **NEW_LIMITS}
        return {"model": LAG, **TUNING}, other | dict.fromkeys(rest, 0.1)
    other = {"lp": lp.replace(u_cost=1), "mpc": mpc.replace(moves=1), "every": 2, "tolerance": 9}
    usual = {"lp": lp, "mpc": mpc, "every": "steady", "tolerance": 0.1}
    return usual, other | {"bias_update": "setpoint", "bias_filter": 9}


def behaviour(thing):
    """Return what an object does, as text."""
    if isinstance(thing, pm.TargetLP):
        return str([thing.solve(bias) for bias in (-1.5, 0, 1.5)])
    if not hasattr(thing, "make_step"):
        return f"{thing.step_response(1, 3)} {thing.inputs} {thing.outputs} {thing.units}"
    upsets = {"y1": {0: 0.3, 3: 1.5, 15: -1.5}}
    return str(pm.simulate(thing, LAG.with_gain(1.2 * GAIN), steps=30, disturbances=upsets).u)


KINDS = [pm.TransferMatrix, pm.StateSpace, pm.TargetLP, pm.LinearMPC, pm.Cascade]


@pytest.mark.parametrize("kind", KINDS)
def test_every_argument_has_an_effect_and_assigning_it_has_the_same_or_names_a_call(kind):
    usual, other = arguments(kind)
    assert set(other) == set(inspect.signature(kind).parameters)
    before = behaviour(kind(**usual))
    for name, value in other.items():
        extra = {"tolerance": 1e-6} if name == "every" else {}
        expected, thing = behaviour(kind(**usual | {name: value} | extra)), kind(**usual)
        assert expected != before, name
        if hasattr(thing, "replace"):
            assert behaviour(thing.replace(**{name: value})) == expected, name
        try:
            setattr(thing, name, value)
        except AttributeError as error:
            expected = before if re.search(r"\w\(", str(error)) else "a call to use"
        assert behaviour(thing) == expected, name


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("copier", [lambda original: original, *COPIERS])
def test_foreign_settings_are_refused_and_a_label_is_kept(kind, copier):
    thing = kind(**arguments(kind)[0])
    thing.label = "mine"
    thing, names = copier(thing), set(DO_MPC)
    if kind is pm.Cascade:
        names |= {*arguments(pm.LinearMPC)[1], *arguments(pm.TargetLP)[1]}
    for name in names:
        with pytest.raises(AttributeError, match=r"\w\("):
            setattr(thing, name, 1)
    assert thing.label == "mine"
    for name in set(inspect.signature(kind).parameters) - {"y_set", "u_target"}:
        value = getattr(thing, name, None)
        assert not (isinstance(value, np.ndarray) and value.flags.writeable), name


@pytest.mark.parametrize("name", ["y_set", "u_target"])
def test_an_entry_of_an_aim_is_changed_in_place_unless_it_follows_a_schedule(name):
    first = "y1" if name == "y_set" else "u1"
    mpc, right = (pm.LinearMPC(LAG, **TUNING, **{name: aim}) for aim in ({first: 0}, [0.5, 0]))
    getattr(mpc, name)[0] = 0.5
    assert_allclose(mpc.make_step([0, 0]), right.make_step([0, 0]))
    getattr(mpc, name)[0] = np.nan
    assert mpc.plan.cost == right.plan.cost
    with pytest.raises(ValueError, match=f"{name} must be finite"):
        mpc.make_step([0, 0])
    setattr(mpc, name, {first: {3: 1}})
    with pytest.raises(ValueError, match="read-only"):
        getattr(mpc, name)[0] = 0.5


def test_an_argument_that_could_have_no_effect_is_refused():
    cascade = pm.Cascade(**arguments(pm.Cascade)[0])
    with pytest.raises(ValueError, match="tolerance has no effect with every=2"):
        cascade.replace(every=2, tolerance=0.1)
    with pytest.raises(ValueError, match="soft_scale is for soft limits"):
        cascade.mpc.replace(soft=None, soft_scale=2)
    for name in ("every", "bias_update", "tolerance"):
        with pytest.raises(ValueError, match=name):
            setattr(cascade, name, -1)


@pytest.mark.parametrize("copier", COPIERS)
@pytest.mark.parametrize("every", [None, 3, "steady"])
def test_a_copy_made_in_mid_run_gives_the_same_inputs(copier, every):
    original = pm.LinearMPC(LAG, **TUNING, y_set=0.7, du_max=0.2)
    if every:
        lp = arguments(pm.Cascade)[0]["lp"].replace(move_weight=0.1)
        original = pm.Cascade(lp, original, every=every, bias_filter=2)
    readings = np.random.default_rng(0).normal(size=(12, 2))
    for y in readings[:4]:
        original.make_step(y)
    later = [[each.make_step(y) for y in readings[4:]] for each in (copier(original), original)]
    assert_allclose(*later, atol=1e-10)


def test_a_failure_is_called_infeasible_exactly_when_no_input_keeps_the_limits():
    model = pm.TransferMatrix([[2.8, -1.8], [0.3, -0.3]], tau=[[8, 3], [10, 2]])
    limits = {"u_min": -1, "u_max": 1, "y_min": -1, "y_max": 1}
    mpc = pm.LinearMPC(model, dt=1, horizon=60, moves=10, move_weight=0.1, **limits)
    steps = model.step_response(1, 60)
    moves = np.hstack([steps[(np.arange(1, 61) - j).clip(0)].reshape(-1, 2) for j in range(10)])
    rows = np.vstack([moves, np.kron(np.tri(10), np.eye(2))])
    for y in ([0, 3], [0.2, 3.3], [-0.3, 2.6], [0, 1.05], [0, -1.2], [1.2, 0], [9, 0]):
        mpc.reset()
        free = np.append(np.tile(y, 60), np.zeros(20))
        room = np.append(1 - free, 1 + free)
        if linprog(np.zeros(20), np.vstack([rows, -rows]), room, bounds=(None, None)).success:
            mpc.make_step(y)
            continue
        with pytest.raises(pm.SolveError, match="infeasible") as caught:
            mpc.make_step(y)
        worst = mpc.outputs[np.abs(y).argmax()]
        assert (caught.value.status, caught.value.culprit) == ("infeasible", worst)


@pytest.mark.parametrize("spoil", [lambda z, lam: (z + 1e-3, lam), lambda z, lam: (0 * z, 0 * lam)])
def test_a_wrong_answer_of_daqp_is_not_taken(monkeypatch, spoil):
    class Wrong(daqp.Model):
        def solve(self):
            z, cost, flag, info = super().solve()
            z, multipliers = spoil(z, info["lam"])
            return z, cost, flag, {"lam": multipliers}

    monkeypatch.setattr(daqp, "Model", Wrong)
    monkeypatch.setattr(daqp, "solve", lambda *_, **__: (0, 0, 1, {"lam": np.eye(4)[1]}))
    with pytest.raises(pm.SolveError, match="optimality conditions"):
        pm.LinearMPC(LAG, **TUNING, y_set=0.7).make_step([0, 0])
    with pytest.raises(pm.SolveError, match="optimality conditions"):
        pm.TargetLP(**arguments(pm.TargetLP)[0]).solve()


def test_a_feasible_corner_that_is_not_the_cheapest_is_not_taken(monkeypatch):
    corner = np.array([1, 0]), np.array([True, False])
    monkeypatch.setattr(Simplex, "solve", lambda *_, **__: corner)
    with pytest.raises(pm.SolveError, match="optimality conditions"):
        pm.TargetLP(1, u_cost=1, u_min=-1, u_max=1).solve()
