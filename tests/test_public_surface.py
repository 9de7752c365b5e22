"""The calls and attributes in released.txt keep working, and results keep their conventions."""

import dataclasses
import functools
import inspect
import pickle
import re
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import procmpc as pm
from procmpc import course

HOMES = {"pm": pm, "plants": pm.plants, "views": pm.views, "studies": pm.studies, "course": course}


def read_released():
    """Return each entry's first line with its members, by name."""
    text = Path(__file__).with_name("released.txt").read_text(encoding="utf-8")
    text = re.sub(r"\n {8}", " ", re.sub(r"(?m)^#.*\n", "", text))
    entries = re.findall(r"(?m)^\S.*(?:\n .*)*", text)
    return {re.match(r"[\w.]+", entry)[0]: entry.split("\n    ") for entry in entries}


RELEASED = read_released()


def breaks(function, released):
    """Return the parameters for which some call in the released form would fail or differ."""
    old = inspect.signature(eval(f"lambda {released.partition('(')[2][:-1]}: 0")).parameters
    if inspect.isclass(function):
        function = functools.partial(function.__init__, None)
    new = inspect.signature(function).parameters
    broken = [
        name
        for name, now in new.items()
        if name not in old and now.default is now.empty and not str(now).startswith("*")
    ]
    for place, (name, was) in enumerate(old.items()):
        now = new.get(name)
        optional = was.default is ... and now is not None and now.default is not now.empty
        kept = now is not None and (was.default in (was.empty, now.default) or optional)
        if was.kind is was.KEYWORD_ONLY:
            kept = kept and now.kind in (was.kind, was.POSITIONAL_OR_KEYWORD)
        elif was.kind is was.VAR_KEYWORD:
            kept = any(each.kind is was.kind for each in new.values())
        else:
            kept = kept and now.kind is was.kind and list(new).index(name) == place
        broken += [] if kept else [name]
    return broken


@pytest.fixture(scope="module")
def examples():
    """One object of each class, by the name of the class."""
    drone, lag = pm.plants.drone(), pm.TransferMatrix([[1, 0.9], [0.9, 1]], tau=2)
    nmpc = pm.NMPC(drone, dt=1, horizon=8, setpoints={"height": 0, "thrust": 0}, terminal="cost")
    noise = {"dt": 1, "process_covariance": 1, "measurement_covariance": 1}
    mhe, fast = pm.MHE(drone, horizon=2, **noise), pm.AdvancedStepMPC(nmpc)
    run = pm.simulate(nmpc, drone, steps=2, keep_plans=True)
    fast.make_step([0, 0])
    mpc = pm.LinearMPC(lag, dt=1, horizon=10, moves=2, move_weight=1, input_weight=1)
    lp = pm.TargetLP(lag, y_cost=-1, y_min=-1, y_max=1, u_min=-2, u_max=2)
    cascade, report = pm.Cascade(lp, mpc), lp.sensitivity(noise=0.01)
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    nlp = pm.ParametricNLP({"x": x, "p": p, "f": x**2, "g": x - p}, lbg=0)
    t, tank, thrust = np.arange(40.0), pm.plants.double_tank(), drone.model.u["thrust"]
    log = pd.DataFrame({"u": 1.0 * (t >= 5), "y": 1 - np.exp(-(t - 7).clip(0) / 4)}, t)
    selection = pm.select_inputs(pm.plants.two_reactors(), "profit")
    view, slider = pm.views.View(), pm.views.Slider("a", 0, 1, value=0)
    runs = pm.views.Runs({"height": None})
    made = [
        *(drone, nmpc, nmpc.plan, nmpc.terminal, run, fast, fast.report, nlp, nlp.solve(1)),
        *(mhe, pm.EKF(drone, **noise), pm.AdvancedStepMHE(mhe), pm.OffsetFree(nmpc, warn=False)),
        *(pm.optimality(nmpc), pm.value_decrease(run), pm.feasible_starts(nmpc, {"height": [0]})),
        pm.optimal_steady_state(drone, thrust**2 + drone.model.x["height"] ** 2),
        pm.optimal_cycle(tank, tank.model.u[tank.inputs[0]], dt=1, period=2),
        pm.stability_region(drone, x=0, u=0, rays=4),
        *(lag, pm.StateSpace(-1, 1, 1), mpc, pm.closed_loop_steady_state(mpc, lag)),
        *(lp, lp.solve(), lp.trace(), lp.cost_ranges(), lp.regions(), lp.regions().regions[0]),
        *(report, report.remedies[0], cascade, cascade.passes(lag, 2), cascade.fixed_point(lag)),
        pm.mismatch_map(lambda _: cascade, lag, {"gain": [1]}, steps=2),
        *(selection, selection.degrees, selection.dynamic, pm.influence_graph(drone, "height")),
        *(pm.fit_step_test(log, "u", "y"), pm.SolveError("Failed.")),
        *(view, runs, slider, pm.views.Choice("a", [1, 2]), pm.views.Ticks("a", ["b"])),
        pm.views.Panel(lambda a: run, runs, title="A panel", controls={"a": slider}),
        pm.views.picture(view.figure, "A picture"),
    ]
    return {type(example).__name__: example for example in made}


@pytest.mark.parametrize("name", RELEASED)
def test_what_was_released_still_works(name, examples):
    (first, *members), (home, _, short) = RELEASED[name], name.rpartition(".")
    if home:
        assert short in HOMES[home].__all__
    if "(" in first:
        assert not breaks(getattr(HOMES[home], short), first)
    for member in members:
        if "(" in member:
            assert not breaks(getattr(examples[short], member.partition("(")[0]), member), member
        else:  # dir lists a property without calling it.
            assert set(member.split()) <= set(dir(examples[short]))


def test_the_comparison_allows_additions_and_nothing_else():
    released = "f(a, b=1, *, c, d=2)"
    assert not breaks(lambda a, b=1, more=0, *, d=2, c=0, other=0, **rest: 0, released)
    assert breaks(lambda a, more=0, b=1, *, c, d=2: 0, released) == ["b"]
    assert breaks(lambda a, *, b=1, c, d=2: 0, released) == ["b"]
    assert breaks(lambda a, b=1, *, c, d=3: 0, released) == ["d"]
    assert breaks(lambda a, b=1, *, renamed, d=2: 0, released) == ["renamed", "c"]


@pytest.mark.parametrize("name", ["pm.Result", *(name for name in RELEASED if "." not in name)])
def test_a_result_pickles_and_does_not_change(name, examples):
    result = examples[name.removeprefix("pm.")]
    copy = pickle.loads(pickle.dumps(result))
    assert repr(copy) == repr(result)
    if hasattr(result, "to_pandas"):
        pd.testing.assert_frame_equal(copy.to_pandas(), result.to_pandas())
    if dataclasses.is_dataclass(result):
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(result, dataclasses.fields(result)[0].name, 0)
        values = [*vars(result).values(), *vars(copy).values()]
        assert not any(value.flags.writeable for value in values if isinstance(value, np.ndarray))


def test_a_plot_returns_the_axes_that_it_is_given_and_refuses_others(examples):
    drawn = {name: example for name, example in examples.items() if hasattr(example, "plot")}
    assert len(drawn) >= 10
    for name, result in drawn.items():
        axes = Figure().subplots(3 if name in ("Result", "FittedModel") else 1)
        assert np.all(result.plot(axes=axes) == axes), name
        with pytest.raises((TypeError, ValueError), match="axes"):
            result.plot(axes=Figure().subplots(2))
