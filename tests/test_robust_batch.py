"""The polymerisation's controllers on the corners of the box and on random plants."""

import importlib

import pytest

import procmpc as pm

HOTTEST = {"rate": 0.3, "heat": 1540, "transfer": 425}


@pytest.fixture
def suite(repository, monkeypatch):
    monkeypatch.syspath_prepend(repository)
    return importlib.import_module("benchmarks.robustness")


def test_selection_keeps_the_hottest_plant_safe_also_under_advanced_step(suite):
    assert suite.batch(suite.controller(), **HOTTEST)["excess"] > 10
    nmpc = suite.controller(uncertainty=suite.box(3))
    ideal, fast = (suite.batch(c, **HOTTEST) for c in (nmpc, pm.AdvancedStepMPC(nmpc)))
    assert max(ideal["excess"], fast["excess"]) < 0.2  # Limits hold at collocation points only.
    assert not ideal["off"]
    assert not fast["off"]
    assert abs(fast["minutes"] - ideal["minutes"]) <= 5


@pytest.mark.slow
def test_five_scenarios_do_what_all_corners_do(suite):
    selected, full = (
        suite.controller(uncertainty=suite.box(3)),
        suite.controller(scenarios=suite.corners(suite.box(3))),
    )
    for corner in suite.corners(suite.box(3)):
        ours, theirs = suite.batch(selected, **corner), suite.batch(full, **corner)
        assert ours["excess"] < 0.2
        assert not ours["off"]
        assert abs(ours["minutes"] - theirs["minutes"]) <= 5


@pytest.mark.slow
def test_over_random_plants_multistage_is_safe_and_quicker_than_worst_case(suite):
    nominal, tree, worst = names = "Nominal", "Multistage, selected", "Worst case"
    rows = suite.study(10, names)
    assert (rows[f"{nominal}: excess"] > 1).sum() >= 3
    for name in (tree, worst):
        assert rows[f"{name}: excess"].max() < 0
        assert not rows[f"{name}: off"].any()
    assert (rows[f"{nominal}: minutes"] < rows[f"{tree}: minutes"]).all()
    assert (rows[f"{tree}: minutes"] < rows[f"{worst}: minutes"]).all()
