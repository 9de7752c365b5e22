"""The studies of the air separation unit: the runner, the accounts and the stored results."""

import subprocess
import sys

import casadi as ca
import numpy as np
import pandas as pd
import pytest

import procmpc as pm
from procmpc import studies
from procmpc.plants._air_separation import MIXTURE
from procmpc.studies import _cases, _runner
from procmpc.studies.__main__ import main

NAMES = tuple(_cases.STUDIES)
INPUTS = ["EA", "MA", "LN", "GN"]


@pytest.fixture(scope="module")
def unit():
    return _cases.Unit(12)


def assert_as_stored(table, study, trays):
    expected = studies.stored(study, trays).loc[table.index]
    np.testing.assert_allclose(table, expected, rtol=2e-5, atol=1e-5)


def test_an_interrupted_command_resumes_and_ends_with_the_same_table(tmp_path, monkeypatch, capsys):
    words = ["noise", "--trays", "12", "--steps", "12", "--runs", "advanced step"]
    words += ["--folder", str(tmp_path)]
    solves, make_step = [], pm.AdvancedStepMPC.make_step

    def counted(self, x):
        solves.append(self.time)
        if len(solves) == 10:
            raise KeyboardInterrupt
        return make_step(self, x)

    monkeypatch.setattr(pm.AdvancedStepMPC, "make_step", counted)
    assert main(words) == 130
    (checkpoint,) = tmp_path.iterdir()
    checkpoint.write_bytes(checkpoint.read_bytes() + b'["advanced step", [10')  # As after a kill.
    assert main(words) == 0
    assert solves[10:] == [30, 35, 40, 45, 50, 55]
    assert "Closed loop" in capsys.readouterr().err
    (path,) = tmp_path.iterdir()
    assert "by: python -m procmpc.studies noise --trays 12" in path.read_text().splitlines()[0]
    assert_as_stored(pd.read_csv(path, comment="#", index_col=["run", "time"]), "noise", 12)


def test_a_resumed_controller_starts_from_the_time_and_the_input_of_the_break():
    plant, journal = pm.plants.drone(), _runner._Journal(None, [])
    nmpc = pm.NMPC(plant, dt=1, horizon=5, setpoints={"height": {0: 1, 3: -2}}, move_weights=50)
    whole = pm.simulate(nmpc, plant, steps=8)
    for u in whole.u[:6]:
        journal.add("run", u)
    solved, make_step = [], nmpc.make_step
    nmpc.make_step = lambda x: solved.append(make_step(x)) or solved[-1]
    pm.simulate(_runner._Recorded(nmpc, journal, "run"), plant, steps=8, dt=1)
    np.testing.assert_allclose(np.ravel(solved), whole.u[3:, 0], atol=1e-7)
    np.testing.assert_allclose(journal.inputs["run"], whole.u, atol=1e-7)


def test_the_studies_load_neither_the_course_nor_the_views():
    code = "import sys, procmpc.studies.__main__; procmpc.studies.stored('ramp', 12); "
    code += "print(*(name in sys.modules for name in ('procmpc.course', 'procmpc.views')))"
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"False"] * 2


def test_a_finished_run_is_not_solved_again_and_a_foreign_checkpoint_is_kept(tmp_path, monkeypatch):
    options = {"steps": 9, "runs": ["linear"], "checkpoint": tmp_path / "ramp", "progress": False}
    first = studies.run("ramp", 12, **options)
    assert_as_stored(first, "ramp", 12)
    monkeypatch.delattr(_cases.Unit, "linear")
    pd.testing.assert_frame_equal(studies.run("ramp", 12, **options), first)
    before = options["checkpoint"].read_bytes()
    with pytest.raises(ValueError, match="not a checkpoint of this study"):
        studies.run("ramp", 13, **options)
    assert options["checkpoint"].read_bytes() == before


def test_the_forecasting_controller_sees_no_price_before_its_hour_is_over(unit):
    market = _runner._market(None, 20)
    other = market.copy()
    other.iloc[_cases.HISTORY :] += 500
    seen = []
    for table in (market, other):
        nmpc = _cases.prices(unit, table)["real-time"].build()
        for _ in range(11):
            seen.append(nmpc._problem.outlook(nmpc.time))
            nmpc.hold()
    same = [np.array_equal(a, b) for a, b in zip(seen[:11], seen[11:], strict=True)]
    assert same == [True] * 10 + [False]


def test_the_linear_model_predicts_a_small_step_that_it_was_not_fitted_to(unit):
    plant, step = unit.plant, np.array([1.0, -3.0, -1.0, 0.5])
    run = pm.simulate(lambda _: plant.u0 + step, plant, steps=31, dt=5)
    actual = np.column_stack([run[name][1:] - unit.nominal[name] for name in _cases.OUTPUTS])
    predicted = unit.identified(30).step_response(dt=5, steps=30)[-30:] @ step
    assert (np.abs(predicted - actual).max(axis=0) < 0.25 * np.abs(actual).max(axis=0)).all()


def test_making_less_or_emptying_the_columns_is_no_saving(unit):
    plant = unit.plant.with_parameters(price=50)
    steady = pm.simulate(lambda _: plant.u0, plant, steps=1, dt=6)
    u = 0.8 * plant.u0
    low = pm.simulate(lambda _: u, plant, steps=5, dt=30, x0=plant.step(plant.x0, u, 1e5))
    account = studies.savings(low, steady)
    assert account["cost ($)"] == pytest.approx(50 * 0.8 * 1100 * 6.2 / 60 / 1000 * 2)
    assert account["saving (%)"] == pytest.approx(20)
    assert account["oxygen made (%)"] == pytest.approx(80)
    assert account["saving at equal production (%)"] == pytest.approx(0, abs=1e-4)

    # While the trays drain, the net product is still the oxygen that the feeds lose.
    falling = pm.simulate(lambda _: u, plant, steps=61, dt=1)

    def recovered(run):
        pressure, x = 1.25, np.column_stack([run["oxygen_low"][:, 0], run["argon_low"][:, 0]])
        top = zip(run["temperature_low"][:, 0], x[:-1], strict=True)
        y = [float(MIXTURE.ratios(t, pressure, ca.DM([1 - x.sum(), *x]))[1]) * x[0] for t, x in top]
        return 0.2095 * (run["EA"] + run["MA"]) + 0.015 * run["GN"] - run["waste"] * y

    expected = 100 * recovered(falling)[:-1].mean() / recovered(steady)[0]
    account = studies.savings(falling, steady)
    assert account["oxygen made (%)"] == pytest.approx(expected, abs=0.1)


def test_the_generated_prices_are_those_in_data_and_look_like_a_market(repository):
    prices = studies.generated_prices()
    for name in prices:
        kept = pm.read_prices(repository / "data" / "prices" / "generated.csv", name)
        np.testing.assert_allclose(kept, prices[name], atol=0.011)
    by_hour = prices["day_ahead"].groupby(prices.index.hour).mean()
    assert (by_hour.idxmax(), by_hour.idxmin() in (12, 13)) == (19, True)
    assert (prices.min() < 0).all()
    assert prices["real_time"].max() > 4 * prices["day_ahead"].max()
    assert not prices.equals(studies.generated_prices(seed=1))
    pd.testing.assert_frame_equal(studies.generated_prices(3), prices.iloc[:72])


def test_the_command_reads_a_file_of_prices(repository, tmp_path, capsys):
    words = ["prices", "--trays", "12", "--steps", "12", "--runs", "steady"]
    words += ["--folder", str(tmp_path), "--prices", str(repository / "data/prices/generated.csv")]
    assert main([*words, "--start", "2001-01-09 18:00"]) == 0
    paid = pd.read_csv(tmp_path / "prices_12.csv", comment="#")["price"].unique()
    assert paid.tolist() == studies.generated_prices()["day_ahead"].iloc[210:212].tolist()
    assert main([*words, "--start", "2001-01-02"]) == 1
    assert "96 hours before" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("study", "options", "message"),
    [
        ("rump", {}, "study"),
        ("ramp", {"trays": 12, "runs": ["ideal"]}, "runs"),
        ("ramp", {"trays": 12, "runs": []}, "at least one of linear"),
        ("ramp", {"prices": studies.generated_prices()}, "applies to"),
        ("prices", {"prices": studies.generated_prices(4)}, "need 111 hours"),
        ("prices", {"prices": studies.generated_prices()["real_time"]}, "columns"),
        ("prices", {"prices": studies.generated_prices().iloc[::2]}, "every hour"),
    ],
)
def test_bad_arguments_are_named(study, options, message):
    with pytest.raises(ValueError, match=message):
        studies.run(study, **options)


@pytest.mark.parametrize("trays", [12, 40])
@pytest.mark.parametrize("study", NAMES)
def test_the_stored_runs_are_whole_and_say_what_made_them(study, trays, repository):
    table = studies.stored(study, trays)
    (steps,) = set(table.groupby("run").size())
    assert steps >= _cases.STUDIES[study][1]
    assert np.isfinite(table).all(axis=None)
    text = (repository / "data" / "air_separation" / f"{study}_{trays}.csv").read_text()
    assert f"python -m procmpc.studies {study} " in text.splitlines()[0]


@pytest.mark.slow
@pytest.mark.parametrize("trays", [12, 40])
@pytest.mark.parametrize(
    ("study", "steps"), [("ramp", 9), ("noise", 3), ("offset", 8), ("prices", 2), ("periodic", 3)]
)
def test_the_first_steps_are_solved_again_to_the_stored_values(study, steps, trays):
    table = studies.run(study, trays, steps=steps, progress=False)
    assert np.abs(table[INPUTS] - [100, 1000, 370, 100]).max(axis=None) > 0.1
    assert_as_stored(table, study, trays)
