"""Write what a release stores, for test_stored.py to open with every later one.

Run it with the release on the path: ``python tests/stored/write.py tests/stored/<format>``. The
folder 1 is from cd7a0b0. A folder is never written again; a new format gets the next number.
"""

import copy
import dataclasses
import gzip
import json
import pickle
import re
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

import casadi as ca
import networkx as nx
import numpy as np
import pandas as pd

import procmpc as pm
from procmpc.course import _edition

READINGS = [[0.3, -0.2], [0.5, 0.1], [0.9, 0.4], [0.7, 0.8], [0.2, 0.6], [-0.1, 0.3]]
BOOK = {"notebooks/untouched.ipynb": "{}\n", "notebooks/edited.ipynb": "[]\n", "data/a.csv": "1\n"}
STUDY = {"study": "noise", "trays": 12, "runs": ["ideal"], "progress": False}
POLES = {"A": [[-1, 0.3], [0, -0.5]], "B": [[1, 0], [0.2, 1]], "C": np.eye(2), "D": 0.1}


def released_attributes():
    """Return the attributes in released.txt, by the name of the class."""
    text = (Path(__file__).parents[1] / "released.txt").read_text(encoding="utf-8")
    text = re.sub(r"\n {8}", " ", re.sub(r"(?m)^#.*\n", "", text))
    found = {}
    for first, *members in (e.split("\n    ") for e in re.findall(r"(?m)^\S.*(?:\n .*)*", text)):
        names = " ".join(member for member in members if "(" not in member).split()
        found[re.match(r"[\w.]+", first)[0].split(".")[-1]] = [n for n in names if n[0] != "_"]
    return found


ATTRIBUTES = released_attributes()


def attribute(value, name):
    try:
        return getattr(value, name)
    except RuntimeError:  # A controller has no plan before its first step.
        return "unavailable"


def plain(value):
    """Return a value as JSON holds it, with every released attribute of the toolbox's objects."""
    kind = type(value).__name__
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, bytes):
        return value.hex()
    if isinstance(value, complex):
        return [value.real, value.imag]
    if isinstance(value, pd.DataFrame | pd.Series):
        table = pd.DataFrame(value)
        columns = {str(name): plain(list(column)) for name, column in table.items()}
        return {"index": plain(list(table.index)), "columns": columns}
    if kind == "Model":
        return [value[group].keys() for group in ("x", "u", "z", "p", "tvp")]
    if isinstance(value, nx.Graph):
        return {"nodes": plain(dict(value.nodes)), "edges": plain(list(value.edges(data=True)))}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if isinstance(value, set | frozenset):
        return sorted(value)
    found = {str(k): plain(v) for k, v in value.items()} if isinstance(value, Mapping) else {}
    if kind in ATTRIBUTES:
        return found | {f".{name}": plain(attribute(value, name)) for name in ATTRIBUTES[kind]}
    if dataclasses.is_dataclass(value):
        return plain(vars(value))
    assert isinstance(value, Mapping), kind
    return found


def next_steps(controller):
    controller = copy.deepcopy(controller)
    steps = [controller.make_step(y) for y in READINGS[3:]]
    return [*steps, controller.status, controller.plan.x, controller.hold(), controller.time]


def step_response(model):
    return model.step_response(0.5, 6)


CALLS = {
    "BiasPath": lambda path: path.at(0.3),
    "BiasRegions": lambda regions: regions.find([0.3, 0.1]),
    "Cascade": next_steps,
    "Cycle": lambda cycle: cycle[cycle.inputs[0]],
    "FittedModel": lambda model: [step_response(model), model.with_gain(2)],
    "LinearMPC": lambda mpc: [next_steps(mpc), next_steps(mpc.replace(move_weight=3))],
    "OperatingPoint": lambda point: point["thrust"],
    "Plan": lambda plan: plan["height"],
    "Plant": lambda plant: plant.rhs(plant.x0, plant.u0 + 0.1),
    "Region": lambda region: region.contains(region.corners.mean(axis=0)),
    "Result": lambda run: run[run.inputs[0]],
    "Sensitivities": lambda found: found[found.inputs[0]],
    "SolveError": str,
    "StabilityRegion": lambda region: [region.make_step([1, 0]), region.value([1, 0])],
    "StateSpace": step_response,
    "TargetLP": lambda lp: [lp.solve([0.3, 0.1]), lp.replace(u_max=0.4).solve()],
    "TransferMatrix": lambda model: [step_response(model), model.with_gain(2)],
}


def describe(value):
    """Return an object's attributes, its table, and what its methods answer."""
    table = value.to_pandas() if hasattr(value, "to_pandas") else None
    answers = CALLS.get(type(value).__name__, lambda _: None)(value)
    return plain({"attributes": value, "table": table, "answers": answers})


def linear_examples():
    names = {"inputs": ["steam", "reflux"], "outputs": ["top", "bottom"], "units": {"top": "%"}}
    lag = pm.TransferMatrix([[1, 0.9], [0.8, 1]], [[2, 3], [4, 2]], [[0, 1.5], [1, 0]], **names)
    limits = {"y_min": -1, "y_max": 1, "u_min": -2, "u_max": 2}
    lp = pm.TargetLP(lag, y_cost=[-1, -0.9], **limits)
    qp = lp.replace(u_weight=0.3, move_weight=0.1, u_nominal=0.2, soft={"top": 5})
    tuning = {"dt": 1, "horizon": 8, "moves": 2, "move_weight": 1, "input_weight": 0.2}
    aims = {"y_set": [1.2, 0.5], "u_target": 0.1}  # The release cannot pickle a schedule.
    mpc = pm.LinearMPC(lag, du_max=0.5, soft={"top": 20}, **tuning, **limits, **aims)
    free = pm.LinearMPC(pm.StateSpace(**POLES), y_set=[1, 0.5], **tuning)
    made = {"lag": lag, "continuous": pm.StateSpace(**POLES), "lp": lp, "qp": qp}
    made["discrete"] = pm.StateSpace(0.5, 1, 2, dt=0.5)
    controllers = {
        "mpc": mpc,
        "unlimited mpc": free,
        "cascade": pm.Cascade(lp, mpc.replace(), every=2, bias_filter=3),
        "waiting cascade": pm.Cascade(qp, mpc.replace(), every="steady", bias_update="setpoint"),
    }
    for name, controller in controllers.items():
        made[name], made[f"running {name}"] = copy.deepcopy(controller), controller
        for y in READINGS[:3]:
            controller.make_step(y)
    cascade, report = pm.Cascade(lp, mpc.replace()), lp.sensitivity(noise=0.01)
    made["linear run"] = pm.simulate(cascade, lag, steps=3, keep_plans=True, noise=0.01)
    try:
        pm.simulate(mpc.replace(soft=None), lag, steps=4, disturbances={"top": {2: 9}})
    except pm.SolveError as error:
        made["SolveError"] = error
    others = [
        *(lp.solve(), lp.trace(), lp.cost_ranges(), lp.regions(), lp.regions().regions[0]),
        *(report, report.remedies[0], cascade.passes(lag, 2), cascade.fixed_point(lag)),
        pm.closed_loop_steady_state(free, pm.StateSpace(**POLES)),
        pm.mismatch_map(lambda _: cascade, lag, {"gain": [1, 2]}, steps=2),
    ]
    return made | {type(each).__name__: each for each in others}


def other_examples():
    drone, tank = pm.plants.drone(), pm.plants.double_tank()
    nmpc = pm.NMPC(drone, dt=1, horizon=8, setpoints={"height": 0, "thrust": 0}, terminal="cost")
    ekf = pm.EKF(drone, dt=1, process_covariance=1, measurement_covariance=1)
    run, fast = pm.simulate(nmpc, drone, steps=3, keep_plans=True), pm.AdvancedStepMPC(nmpc)
    estimated = pm.simulate(nmpc, drone, steps=2, estimator=ekf, noise=0.01)
    fast.make_step([1, 0])
    x, p, t = ca.SX.sym("x"), ca.SX.sym("p"), np.arange(40.0)
    log = pd.DataFrame({"u": 1.0 * (t >= 5), "y": 1 - np.exp(-(t - 7).clip(0) / 4)}, t)
    selection = pm.select_inputs(pm.plants.two_reactors(), "profit")
    made = [
        *(run, nmpc.plan, nmpc.terminal, fast.report, pm.optimality(nmpc), pm.value_decrease(run)),
        pm.plants.double_tank(),
        pm.ParametricNLP({"x": x, "p": p, "f": x**2, "g": x - p}, lbg=0).solve(1),
        pm.feasible_starts(nmpc, {"height": [0, 1]}),
        pm.optimal_steady_state(drone, ca.sumsqr(drone.model.u.cat) + drone.model.x["height"] ** 2),
        pm.optimal_cycle(tank, tank.model.u[tank.inputs[0]], dt=1, period=2),
        pm.stability_region(drone, x=0, u=0, rays=4),
        *(selection, selection.degrees, selection.dynamic, pm.influence_graph(drone, "height")),
        pm.fit_step_test(log, "u", "y"),
        pm.views.picture(pm.views.View(size=(0.5, 0.5)).figure, "A picture"),
    ]
    return {type(each).__name__: each for each in made} | {"estimated run": estimated}


def write_book(folder, ending=""):
    for name, text in BOOK.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes((text + ending).encode())


def main(folder):
    described = {}
    for label, example in (linear_examples() | other_examples()).items():
        name = label.replace(" ", "_")
        data = pickle.dumps(example, protocol=4)
        (folder / f"{name}.pickle").write_bytes(data)
        described[name] = describe(example)
    (folder / "values.json.gz").write_bytes(gzip.compress(json.dumps(described).encode(), mtime=0))
    with tempfile.TemporaryDirectory() as scratch:
        book, reader = Path(scratch, "book"), Path(scratch, "reader")
        write_book(book)
        _edition.copy_book(book, reader)
        (folder / "edition.json").write_bytes((reader / _edition.RECORD).read_bytes())
    pm.studies.run(**STUDY, steps=7, checkpoint=folder / "checkpoint.jsonl")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
