"""TargetLP's solutions, against other solvers, finite differences and its own promises."""

import copy
import dataclasses
import doctest
import pickle
import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from lp_cases import KINDS, LIMITS, case, inequalities, random_lp, reference, signals
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from procmpc.cascade import target as module
from procmpc.cascade.target import TargetLP
from procmpc.errors import SolveError

SEEDS = range(40)


def lifted(lp, target):
    """The target as a point of `inequalities`."""
    return np.append(target.u, np.maximum(target.y - lp.y_max, lp.y_min - target.y).clip(0))


@pytest.mark.parametrize("kind", KINDS[:4])
def test_the_optimum_is_feasible_and_as_cheap_as_linprogs(kind):
    for seed in SEEDS:
        lp, bias, previous = random_lp(kind, seed)
        target = lp.solve(bias, previous=previous)
        assert target.objective == pytest.approx(reference(lp, bias), abs=1e-8)
        assert target.cost == pytest.approx(lp.y_cost @ target.y + lp.u_cost @ target.u)
        assert_allclose(target.y, lp.gain @ target.u + bias, atol=1e-12)
        hard = np.isinf(lp.soft)
        assert (np.abs(target.u) <= 1).all()
        assert ((lp.y_min <= target.y) & (target.y <= lp.y_max))[hard].all()


@pytest.mark.parametrize("kind", KINDS[4:])
def test_no_feasible_point_lies_downhill_of_the_qp_target(kind):
    for seed in SEEDS:
        lp, bias, previous = random_lp(kind, seed)
        target = lp.solve(bias, previous=previous)
        slope, rows, right, bounds = inequalities(lp, bias)
        slope[: len(previous)] += 2 * (
            lp.u_weight * (target.u - lp.u_nominal)
            + lp.y_weight * (target.y - lp.y_nominal) @ lp.gain
            + lp.move_weight * (target.u - previous)
        )
        best = linprog(slope, rows, right, bounds=bounds).fun
        assert slope @ lifted(lp, target) == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize("kind", KINDS)
def test_slopes_and_prices_match_finite_differences(kind):
    step, tested = 1e-6, 0
    for seed in SEEDS:
        lp, bias, previous = random_lp(kind, seed)
        rng = np.random.default_rng(seed)
        bias, previous = (v + 0.01 * rng.normal(size=len(v)) for v in (bias, previous))
        if reference(lp, bias) is None:
            continue
        target, tested = lp.solve(bias, previous=previous), tested + 1
        push, pull = rng.normal(size=len(bias)), rng.normal(size=len(previous))
        moved = lp.solve(bias + step * push, previous=previous + step * pull)
        du = target.du_dbias @ push + target.du_dprevious @ pull
        assert_allclose((moved.u - target.u) / step, du, atol=1e-6, rtol=1e-6)
        assert_allclose(target.dy_dbias, lp.gain @ target.du_dbias + np.eye(len(bias)), atol=1e-9)
        raised = {"y_min": lp.y_min + step * push, "y_max": lp.y_max + step * push}
        raised |= {"u_min": lp.u_min + step * pull, "u_max": lp.u_max + step * pull}
        saving = target.objective - lp.replace(**raised).solve(bias, previous=previous).objective
        expected = target.y_price @ push + target.u_price @ pull
        assert saving / step == pytest.approx(expected, abs=1e-3, rel=1e-3)
    assert tested > 20


@pytest.mark.parametrize("kind", KINDS)
def test_no_digit_depends_on_earlier_calls(kind):
    for seed in range(15):
        lp, bias, previous = random_lp(kind, seed)
        shifts = np.random.default_rng(seed).integers(-1, 2, (8, len(bias))) / 2
        for shift in shifts:
            answers = []
            for solver in (lp, lp.replace()):
                try:
                    answers.append(pickle.dumps(solver.solve(bias + shift, previous=previous)))
                except SolveError as error:
                    answers.append(str(error))
            if isinstance(answers[0], str):
                assert answers[0] == answers[1]
                continue
            used, fresh = (vars(pickle.loads(answer)) for answer in answers)
            for name, value in used.items():
                assert_array_equal(value, fresh[name])


@pytest.mark.parametrize("kind", KINDS)
def test_the_units_do_not_matter(kind):
    for seed in range(20):
        lp, bias, previous = random_lp(kind, seed)
        rng = np.random.default_rng(seed)
        su, sy = (10 ** rng.uniform(-6, 6, len(v)) for v in (previous, bias))
        money = 10 ** rng.uniform(-6, 6)
        changes = {"gain": sy[:, None] * lp.gain / su, "soft": money * lp.soft / sy}
        changes["move_weight"] = money * lp.move_weight / su**2
        for letter, scale in (("u", su), ("y", sy)):
            factors = {"cost": money / scale, "weight": money / scale**2}
            for word in ("min", "max", "nominal", "cost", "weight"):
                name = f"{letter}_{word}"
                changes[name] = getattr(lp, name) * factors.get(word, scale)
        scaled = lp.replace(**changes).solve(bias * sy, previous=previous * su)
        assert_allclose(scaled.u / su, lp.solve(bias, previous=previous).u, atol=1e-7)


def test_huge_limits_and_penalties_do_no_harm():
    for seed in range(6):
        rng = np.random.default_rng(seed)
        gain, cost, bias = rng.normal(size=(20, 8)), rng.normal(size=8), rng.uniform(-4, 4, 20)
        lp = TargetLP(gain, u_cost=cost, soft=1e8, **LIMITS)
        assert lp.solve(bias).objective == pytest.approx(reference(lp, bias), rel=1e-9)
        far = TargetLP(gain, u_cost=cost, y_min=-1e9, y_max=1, u_min=-1e9, u_max=1e20)
        assert far.solve(bias / 5).objective == pytest.approx(reference(far, bias / 5), rel=1e-9)
        assert (far.u_max == np.inf).all()


def test_a_tie_goes_to_the_optimum_nearest_the_previous_target():
    # Every u with u1 + u2 = -2/3 is optimal, and the input limits leave u1 in [-1/2, -1/6].
    limits = {"y_min": -0.2, "y_max": 0.2, "u_min": -0.5, "u_max": 1}
    lp = TargetLP([[0.3, 0.3]], y_cost=-1, u_cost=1, **limits)
    for previous, u1 in [(None, -1 / 3), ([-0.4, -0.2], -13 / 30), ([1, -1], -1 / 6)]:
        target = lp.solve(previous=previous)
        assert_allclose(target.u, [u1, -2 / 3 - u1])
        assert target.tied
        assert target.degenerate
        assert "tie rule" in str(target)
        assert_allclose(lp.solve(previous=target.u).u, target.u)
    assert_allclose(lp.solve().du_dbias.ravel(), [-1 / 0.6] * 2)


def test_the_tie_rule_measures_each_input_against_its_range():
    lp = TargetLP([[1, 1]], y_cost=-1, y_max=1, u_min=0, u_max=[1, 3])
    assert_allclose(lp.solve().u, [0.1, 0.9])


@pytest.mark.parametrize("kind", ["whole", "whole soft"])
def test_no_other_optimum_is_nearer(kind):
    ties = 0
    for seed in range(80):
        lp, bias, previous = random_lp(kind, seed)
        target = lp.solve(bias, previous=previous)
        cost, rows, right, bounds = inequalities(lp, bias)
        point = lifted(lp, target)
        away = np.append(target.u - previous, np.zeros(len(bias)))
        optimal = np.vstack([rows, cost]), np.append(right, cost @ point)
        assert linprog(away, *optimal, bounds=bounds).fun == pytest.approx(away @ point, abs=1e-6)
        ties += target.tied
    assert ties > 10


def test_an_input_without_cost_or_limit_stays_where_it_was():
    lp = TargetLP([[1, 0]], u_cost=[-1, 0], y_max=2)
    assert_allclose(lp.solve(previous=[0, 7]).u, [2, 7])


def test_only_a_breakpoint_is_flagged():
    lp, _ = case("5.2")
    assert [lp.solve(d).degenerate for d in (0.8 - 1e-6, 0.8, 0.8 + 1e-6)] == [False, True, False]
    assert not lp.solve(0.8).tied
    assert "one-sided" in str(lp.solve(0.8))


def test_a_soft_limit_holds_while_its_price_is_below_the_penalty():
    lp, bias = case("5.6")
    hard = lp.solve(bias)
    assert hard.shadow_prices == pytest.approx({"u2 max": 5.24, "y2 max": 0.98})
    assert_allclose(lp.replace(soft=0.99).solve(bias).u, hard.u)
    soft = lp.replace(soft={"y2": 0.97}).solve(bias)
    assert soft.violated == ("y2 max",)
    assert soft.shadow_prices["y2 max"] == pytest.approx(0.97)
    assert soft.objective == pytest.approx(soft.cost + 0.97 * (soft.y[1] - 1))
    assert "beyond max" in str(soft)


def test_a_conflict_names_limits_of_which_none_can_be_spared():
    conflicts = 0
    for kind in KINDS:
        for seed in range(20):
            lp, bias, _ = random_lp(kind, seed)
            bias += 4 * np.random.default_rng(seed).normal(size=len(bias))
            if reference(lp, bias) is not None:
                continue
            with pytest.raises(SolveError, match="infeasible") as caught:
                lp.solve(bias)
            conflicts += 1
            named = re.findall(r"([uy])(\d) ([≤≥])", str(caught.value))
            for spared in [None, *named]:
                kept = {name: {} for name in LIMITS}
                for letter, i, sign in set(named) - {spared}:
                    side = f"{letter}_{'max' if sign == '≤' else 'min'}"
                    kept[side][letter + i] = getattr(lp, side)[int(i) - 1]
                assert (reference(TargetLP(lp.gain, **kept), bias) is None) == (spared is None)
    assert conflicts > 30


def test_a_conflict_says_how_far_a_limit_must_move_and_the_lp_recovers():
    lp, _ = case("5.1")
    with pytest.raises(SolveError, match=r"u2 ≥ -0.5, y1 ≤ 1\. Moving y1 max to 1.1 ") as caught:
        lp.solve(1.5)
    assert (caught.value.status, caught.value.culprit) == ("infeasible", "y1 max")
    assert_allclose(lp.solve(1.4).u, [-0.5, -0.5])
    assert_allclose(lp.replace(soft=10).solve(1.5).y, 1.1)


def test_an_output_that_no_input_moves_conflicts_alone():
    with pytest.raises(SolveError, match=r"conflict: y2 ≥ -1\."):
        TargetLP([[1], [0]], u_cost=1, **LIMITS).solve([0, -2])


def test_an_unbounded_lp_names_the_input():
    with pytest.raises(SolveError, match=r"unbounded.*u2 rises"):
        TargetLP([[1, 0]], u_cost=[1, -1], u_min=0).solve()


def test_names_come_from_a_model_or_a_frame_and_select_values():
    gain, inputs, outputs = [[2, 1], [0, 1]], ("feed", "steam"), ("top", "bottom")
    model = SimpleNamespace(gain=gain, inputs=inputs, outputs=outputs)
    for source in (model, pd.DataFrame(gain, index=outputs, columns=inputs)):
        limits = {"y_max": {"top": 4}, "u_min": 0, "units": {"feed": "t/h"}}
        lp = TargetLP(source, u_cost={"feed": -1}, **limits)
        target = lp.solve(pd.Series({"bottom": 5, "top": 1}))
        assert target.active == ("steam min", "top max")
        assert target.to_pandas().loc["feed"].tolist() == [1.5, 0, -0.5, 0]
        assert "1.5 t/h" in target._repr_html_()


def test_nothing_can_be_changed_and_everything_can_be_copied():
    lp, bias = case("5.6")
    target = lp.solve(bias)
    with pytest.raises(dataclasses.FrozenInstanceError):
        target.cost = 0
    with pytest.raises(AttributeError, match="replace"):
        lp.y_max = 2
    for array in (lp.y_max, lp.gain, target.u, target.du_dbias, copy.deepcopy(lp).y_max):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 0
    for twin in (pickle.loads(pickle.dumps(lp)), copy.deepcopy(lp)):
        assert_array_equal(signals(twin.solve(bias)), signals(target))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"gain": [[1, np.nan]]}, ValueError, r"gain\[0, 1\] is nan"),
        ({"gain": []}, ValueError, "a row for each output"),
        ({"gain": "K"}, TypeError, "gain must be"),
        ({"u_cost": [1, 2, 3]}, ValueError, "u_cost needs 2 values"),
        ({"y_cost": np.inf}, ValueError, "y_cost must be finite"),
        ({"u_min": 1, "u_max": 0}, ValueError, "u1 are crossed"),
        ({"y_max": np.nan}, ValueError, "not usable"),
        ({"y_max": {"y11": 1}}, ValueError, "Did you mean 'y1'"),
        ({"soft": 0}, ValueError, "above zero"),
        ({"soft": [1, 2]}, ValueError, "soft needs 1 value"),
        ({"u_weight": -1}, ValueError, "zero or more"),
        ({"u_weight": [1, 0]}, ValueError, "a move of u2"),
        ({"y_weight": 1}, ValueError, "do not curve"),
        ({"inputs": ["a"]}, ValueError, "2 inputs, but 1"),
        ({"inputs": [1, 2]}, TypeError, "list of names"),
        ({"inputs": ["a", "y1"]}, ValueError, "two signals named"),
        ({"units": {"z": "K"}}, ValueError, "Unknown name"),
    ],
)
def test_bad_arguments(options, error, words):
    with pytest.raises(error, match=words):
        TargetLP(**{"gain": [[1, 2]]} | options)


def test_bad_calls():
    lp, _ = case("5.6")
    with pytest.raises(ValueError, match="y2 is nan"):
        lp.solve([0, np.nan])
    with pytest.raises(ValueError, match="previous needs 2 values"):
        lp.solve(previous=[1, 2, 3])


def test_the_docstring_example():
    assert doctest.testmod(module) == (0, 3)


def test_it_is_silent_and_loads_no_nonlinear_tools():
    code = (
        "import sys; from procmpc.cascade.target import TargetLP;"
        "TargetLP(1, u_cost=1, y_min=0).sensitivity(noise=1);"
        "print({'casadi', 'do_mpc', 'matplotlib', 'pandas'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("set()\n", "")
