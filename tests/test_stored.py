"""What a release stored opens whole: pickles, a reader's copy and a study's checkpoint."""

import gzip
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot as plt
from stored import write

import procmpc as pm
from procmpc.course import _edition

FOLDER = Path(__file__).with_name("stored") / "1"
VALUES = json.loads(gzip.decompress((FOLDER / "values.json.gz").read_bytes()))


def load(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


def assert_holds(now, then, where):
    """Everything that was recorded must be there. More may have been added."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert key in now, f"{where} lacks {key}"
            assert_holds(now[key], value, f"{where} {key}")
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for i, pair in enumerate(zip(now, then, strict=True)):
            assert_holds(*pair, f"{where}[{i}]")
    elif isinstance(then, float):
        assert now == pytest.approx(then, rel=1e-9, abs=1e-11, nan_ok=True), where
    else:
        assert now == then, where


@pytest.mark.parametrize("name", VALUES)
def test_a_stored_object_has_its_values_and_gives_its_answers(name):
    stored = load(name)
    assert_holds(write.describe(stored), VALUES[name], name)
    assert_holds(write.describe(pickle.loads(pickle.dumps(stored))), VALUES[name], name)
    assert repr(stored)
    assert getattr(stored, "_repr_html_", lambda: True)()
    if hasattr(stored, "plot"):
        assert stored.plot() is not None
        plt.close("all")


def test_every_class_that_the_release_could_pickle_is_stored():
    results = """BehaviourMap BiasPath BiasRegions CostRanges Cycle Degrees FeasibleMap FittedModel
        FixedPoint InfluenceGraph OperatingPoint Optimality Passes Picture Plan Region Remedy Report
        Selection Sensitivities SensitivityReport Solution StabilityRegion SteadyState Target
        TerminalConditions ValueDecrease Result SolveError"""
    others = "Plant TransferMatrix StateSpace LinearMPC TargetLP Cascade"
    assert {type(load(name)).__name__ for name in VALUES} == set(f"{results} {others}".split())


def test_a_stored_cascade_runs_and_is_analysed_like_a_new_one():
    stored, plant = load("running_cascade"), load("lag").with_gain([[1.1, 0.9], [0.8, 1.2]])
    new = stored.replace(mpc=stored.mpc.replace(), lp=stored.lp.replace())
    for use in (
        lambda cascade: pm.simulate(cascade, plant, steps=6).u,
        lambda cascade: pm.closed_loop_steady_state(cascade.mpc, plant, y_set=0.3).u,
    ):
        np.testing.assert_allclose(use(stored), use(new), atol=1e-9)


def test_a_stored_plant_steps_and_is_controlled_like_a_new_one():
    runs = []
    for plant in (load("Plant"), pm.plants.double_tank()):
        nmpc = pm.NMPC(plant, dt=1, horizon=3, setpoints={plant.states[0]: 1.1 * plant.x0[0]})
        runs.append(pm.simulate(nmpc, plant, steps=2).x)
    np.testing.assert_allclose(*runs, rtol=1e-6)


def test_a_readers_copy_is_brought_up_to_date_and_keeps_their_work(tmp_path):
    book, reader = tmp_path / "book", tmp_path / "reader"
    write.write_book(reader)
    shutil.copy(FOLDER / "edition.json", reader / ".procmpc-edition.json")
    (reader / "notebooks/edited.ipynb").write_text("mine")
    write.write_book(book, "\n")
    changes = _edition.copy_book(book, reader)
    assert sorted(changes.updated) == ["data/a.csv", "notebooks/untouched.ipynb"]
    assert changes.kept == ["notebooks/edited.ipynb"]
    assert (reader / "notebooks/edited.ipynb").read_text() == "mine"


@pytest.mark.parametrize("steps", [7, pytest.param(8, marks=pytest.mark.slow)])
def test_a_study_is_replayed_from_its_checkpoint_and_goes_on(tmp_path, steps):
    path = Path(shutil.copy(FOLDER / "checkpoint.jsonl", tmp_path))
    before = path.read_text().splitlines()
    table = pm.studies.run(**write.STUDY, steps=steps, checkpoint=path).loc["ideal"]
    assert path.read_text().splitlines()[:8] == before
    inputs = table[["EA", "MA", "LN", "GN"]].to_numpy()
    np.testing.assert_array_equal(inputs[:7], [json.loads(line)[1] for line in before[1:]])
    whole = pm.studies.stored("noise", 12).loc["ideal"][["EA", "MA", "LN", "GN"]]
    np.testing.assert_allclose(inputs, whole.iloc[:steps], rtol=1e-3)
