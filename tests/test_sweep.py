"""Sweeps: the table, the seeds, failures, interruptions and every kind of executor."""

import contextlib
import functools
import multiprocessing
import os
import signal
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import procmpc as pm


def study():
    """A Monte Carlo study in local functions, which like a notebook's cannot be imported."""
    reactor = pm.plants.hicks_ray()

    def setup(horizon):
        weights = {"cooling": 1e-7, "residence": 1e-4}
        aims = {"concentration": 0.11, "temperature": 0.755}
        return pm.NMPC(reactor, dt=1, horizon=horizon, setpoints=aims, move_weights=weights)

    def case(nmpc, aim, k0, seed):
        nmpc.change(setpoints={"temperature": aim})
        return pm.simulate(nmpc, reactor.with_parameters(k0=k0), steps=3, noise=1e-3, seed=seed)

    grid = {"horizon": [3, 5], "aim": [0.75, np.nan, 0.76]}
    random = {"k0": stats.norm(300, 10)}
    return {"case": case, "setup": setup, "grid": grid, "random": random, "samples": 2, "seed": 7}


@pytest.fixture(scope="module")
def serial():
    return pm.sweep(**study())


def processes(workers):
    return ProcessPoolExecutor(workers, mp_context=multiprocessing.get_context("spawn"))


def test_a_reused_controller_gives_what_a_new_one_does(serial):
    parts = study()
    assert list(serial.status) == (["done"] * 2 + ["failed"] * 2 + ["done"] * 2) * 2
    for row in serial.query("status == 'done' and sample == 1").to_dict("records"):
        run = parts["case"](parts["setup"](row["horizon"]), row["aim"], row["k0"], row["seed"])
        assert (row["cost"], row["final cooling"]) == (run.cost, run["cooling"][-1])


def assert_repeats_are_run(executor):
    for setup in (None, lambda: 0):
        table = pm.sweep(
            lambda *_, a: os.urandom(8).hex(), {"a": [1] * 4}, setup=setup, executor=executor
        )
        assert table.value.nunique() == 4


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, processes])
def test_pools_give_the_serial_table(serial, pool):
    with pool(2) as executor:
        table = pm.sweep(**study(), executor=executor)
        assert_repeats_are_run(executor)
    pd.testing.assert_frame_equal(table, serial, check_exact=True)


def test_dask_gives_the_serial_table(serial):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": None}
    quiet = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **local, **quiet) as cluster,
        distributed.Client(cluster) as client,
    ):
        for executor in (client, client.get_executor()):
            table = pm.sweep(**study(), executor=executor)
            pd.testing.assert_frame_equal(table, serial, check_exact=True)
            assert_repeats_are_run(executor)


def test_the_three_kinds_of_grid_agree():
    points = [{"a": a, "b": b} for a in (1, 2) for b in ("x", "yz")]
    expected = pd.DataFrame(points).assign(value=["x", "yz", "xx", "yzyz"], status="done", error="")
    for grid in ({"a": np.array([1, 2]), "b": ["x", "yz"]}, points, pd.DataFrame(points)):
        pd.testing.assert_frame_equal(pm.sweep(lambda a, b: a * b, grid), expected)


def test_samples_follow_their_laws_and_do_not_depend_on_the_rest_of_the_study():
    laws = {"a": stats.norm(3, 2), "b": lambda rng: rng.normal()}
    many = pm.sweep(lambda a, b, seed: a, samples=500, random=laws)
    assert stats.kstest(many.a, laws["a"].cdf).pvalue > 0.01
    assert abs(many.a.corr(many.b)) < 0.15
    assert many.seed.is_unique
    few = pm.sweep(lambda g, b, seed: b, {"g": [0, 1]}, samples=3, random={"b": laws["b"]})
    assert few[["seed", "b"]].to_numpy().tolist() == many[["seed", "b"]][:3].to_numpy().tolist() * 2
    assert not set(pm.sweep(lambda seed: 0, samples=9, seed=1).seed) & set(many.seed)


def test_setup_runs_once_for_each_of_its_values():
    built = []
    grid = {"b": [1, 2, 3], "a": [10, 20]}
    table = pm.sweep(lambda made, b: made + b, grid, setup=lambda a: built.append(a) or a)
    assert built == [10, 20]
    assert list(table.value) == [11, 21, 12, 22, 13, 23]


def test_setup_may_itself_be_a_sweep():
    def setup():
        return pm.sweep(lambda made, b: made * b, {"b": [1, 2]}, setup=lambda: 10).value.sum()

    assert list(pm.sweep(lambda total, a: total + a, {"a": [1]}, setup=setup).value) == [31]


@pytest.mark.parametrize("case", [lambda **_: 0, lambda seed, **_: seed])
@pytest.mark.parametrize("grid", [None, {"a": [1]}, {"seed": [5]}])
@pytest.mark.parametrize("samples", [None, 2])
@pytest.mark.parametrize("random", [None, {"b": lambda rng: rng.normal()}])
def test_seed_samples_and_random_have_their_effect_or_are_refused(case, grid, samples, random):
    try:
        one, other = (pm.sweep(case, grid, samples=samples, random=random, seed=s) for s in (1, 2))
    except ValueError:
        assert not (samples and random)
        return
    assert not one.equals(other)
    assert len(one.drop(columns="sample", errors="ignore").drop_duplicates()) == (samples or 1)
    assert ("b" in one) == bool(random)


def test_a_failed_case_is_a_row_that_says_why():
    table = pm.sweep(lambda a: {"a": 1 / a}, {"a": [2, 0, 4]})
    assert list(table.error) == ["", "ZeroDivisionError: division by zero", ""]
    np.testing.assert_array_equal(table["a (result)"], [0.5, np.nan, 0.25])
    with pytest.raises(ZeroDivisionError) as caught:
        pm.sweep(lambda a: 1 / a, {"a": [2, 0, 4]}, on_failure="raise")
    assert list(caught.value.result.status) == ["done", "interrupted", "interrupted"]
    with pytest.warns(UserWarning, match="Every case failed.*returned None"):
        pm.sweep(lambda a: None, {"a": [1]})


def test_a_worker_that_dies_loses_no_finished_case():
    with processes(1) as executor:
        table = pm.sweep(lambda a: a or os._exit(1), {"a": [1, 2, 0, 3]}, executor=executor)
    assert list(table.status) == ["done", "done", "failed", "failed"]
    assert "BrokenProcessPool" in table.error[2]


@pytest.mark.parametrize("threads", [False, True])
def test_an_interruption_keeps_the_finished_cases(threads):
    def case(a):
        if a == 2:
            time.sleep(0.2)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            time.sleep(0.5)
        return a

    with ThreadPoolExecutor(1) as pool, pytest.warns(UserWarning, match="after 2 of 5"):
        table = pm.sweep(case, {"a": range(5)}, executor=pool if threads else None)
    assert list(table.status) == ["done"] * 2 + ["interrupted"] * 3
    assert list(table.value[:2]) == [0, 1]


def test_an_interruption_that_a_solver_swallows_still_stops_the_sweep():
    def case(a):
        with contextlib.suppress(KeyboardInterrupt):
            if a == 1:
                signal.raise_signal(signal.SIGINT)
        return a

    with pytest.warns(UserWarning, match="after 1 of 3"):
        pm.sweep(case, {"a": range(3)})
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_what_cannot_be_pickled_is_refused_with_the_remedy():
    lock = threading.Lock()
    with ThreadPoolExecutor(1) as pool, pytest.raises(TypeError, match="in setup="):
        pm.sweep(lambda a: lock.locked(), {"a": [1]}, executor=pool)


def test_a_function_that_the_worker_cannot_import_is_explained(monkeypatch):
    cached = functools.cache(lambda a: a)
    cached.__module__, cached.__qualname__ = "__main__", "cached"  # As in a notebook.
    monkeypatch.setattr(sys.modules["__main__"], "cached", cached, raising=False)
    with processes(1) as executor, pytest.raises(ImportError, match="use setup="):
        pm.sweep(lambda a: 2 * cached(a), {"a": [1]}, executor=executor, on_failure="raise")


def test_only_the_sweep_shows_a_bar(capsys):
    def case(a):
        return pm.simulate(lambda y: 0, pm.TransferMatrix(a, 1), dt=1, steps=2, progress=True)

    pm.sweep(case, {"a": [1, 2]}, progress=True)
    shown = capsys.readouterr().err
    assert "Sweep" in shown
    assert "Closed loop" not in shown


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({}, ValueError, "nothing to sweep"),
        ({"grid": {"a": []}}, ValueError, "empty"),
        ({"grid": {"a": 3}}, TypeError, "list of values"),
        ({"grid": [1, 2]}, TypeError, "list of dicts"),
        ({"grid": [{"a": 1}, {"b": 1}]}, ValueError, "Point 1"),
        ({"grid": {"b": [1]}}, TypeError, "case does not fit"),
        ({"grid": {"status": [1]}}, ValueError, "two columns"),
        ({"grid": dict.fromkeys("abc", range(999))}, ValueError, "the most is"),
        ({"grid": {"a": [1]}, "samples": 3}, ValueError, "would be the same"),
        ({"grid": {"a": [1]}, "random": {"b": stats.norm()}}, ValueError, "needs samples"),
        ({"samples": 2, "random": {"a": (0, 1)}}, TypeError, "distribution"),
        ({"grid": {"a": [1]}, "seed": None}, TypeError, "seed"),
        ({"grid": {"a": [1]}, "seed": 3}, ValueError, "no effect"),
        ({"grid": pd.DataFrame([[1, 2]], columns=["a", "a"])}, ValueError, "two columns"),
        ({"grid": {"a": [1]}, "executor": 4}, TypeError, "executor"),
        ({"grid": {"a": [1]}, "setup": lambda z: z}, TypeError, "setup does not fit"),
    ],
)
def test_bad_arguments(arguments, error, words):
    with pytest.raises(error, match=words):
        pm.sweep(lambda a: a, **arguments)
