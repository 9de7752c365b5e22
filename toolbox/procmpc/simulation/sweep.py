"""Grid and Monte Carlo studies."""

from __future__ import annotations

import inspect
import itertools
import uuid
import warnings
import zlib
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import Future, as_completed
from contextlib import closing
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from procmpc import _checks, _progress
from procmpc.simulation._cases import (
    Job,
    Outcome,
    Task,
    interruptible,
    pack,
    reason,
    run_packed,
    unpack,
)

_MOST_CASES = 1_000_000
_OWN_COLUMNS = ("status", "error")


def sweep(
    case: Callable[..., Any],
    grid: Any = None,
    *,
    samples: int | None = None,
    random: Mapping[str, Any] | None = None,
    seed: int = 0,
    setup: Callable[..., Any] | None = None,
    executor: Any = None,
    on_failure: str = "record",
    progress: bool | None = None,
) -> pd.DataFrame:
    """Run a function for each point of a grid, for random samples, or for both.

    Parameters
    ----------
    case : callable
        Takes the values of one case by name. If it has an argument called ``seed`` it gets the
        sample's seed, to pass to `simulate`. It returns a dict of what was measured, one value, or
        a `Result`, of which the cost, the number of held steps and the final values are kept.
    grid : dict, list of dict or pandas.DataFrame, optional
        A dict of lists gives every combination, with the last name changing fastest. A list of
        dicts or a table gives the points themselves.
    samples : int, optional
        The number of Monte Carlo samples at each point. Sample i has the same seed and the same
        random values at every point, so that points are compared on the same luck.
    random : dict, optional
        By name, a frozen distribution from `scipy.stats`, or a function of a NumPy generator.
    seed : int
        Decides every sample, whatever the executor and the number of samples. Without `samples`
        it goes to `case` as it is. It is refused if neither `random` nor `case` would use it.
    setup : callable, optional
        Builds what is slow to build, such as an `NMPC`, or cannot be pickled, such as an open
        file. It may take some of the grid's names, and runs once in each worker for each of their
        values. What it returns is the first argument of `case`. `simulate` resets a controller,
        but does not undo ``change``: whatever one case changes, every case must set.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Where to run the cases. The default is here, one after another. It is left open.
    on_failure : {"record", "raise"}
        ``"record"`` makes a row of a case that raises, and after an interruption returns the table
        so far with a warning. ``"raise"`` lets either through, with the table as ``error.result``.
    progress : bool, optional
        Whether to show a progress bar. By default one appears after a few seconds.

    Returns
    -------
    pandas.DataFrame
        A row for each case, in the grid's order: its values, what was measured, the ``status``
        (``"done"``, ``"failed"`` or ``"interrupted"``) and the ``error`` that says why it failed.

    Examples
    --------
    >>> sweep(lambda a, b: {"ratio": a / b}, {"a": [1, 3], "b": [2]})[["a", "b", "ratio"]]
       a  b  ratio
    0  1  2    0.5
    1  3  2    1.5
    """
    record = _checks.choice(on_failure, ("record", "raise"), "on_failure") == "record"
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor()
    if executor is not None and (isinstance(executor, type) or not hasattr(executor, "submit")):
        raise TypeError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}."
        )
    if grid is None and samples is None:
        raise ValueError("There is nothing to sweep. Give a grid, samples= or both.")
    points = _points(grid)
    seeded = "seed" in _signature(case, "case").parameters and "seed" not in points[0]
    draws = _draws(samples, _checks.mapping(random, "random"), seed, seeded, len(points))
    for name in points[0]:
        if name in (*draws[0], *_OWN_COLUMNS):
            raise ValueError(f"The table would have two columns called {name!r}. Rename one.")
    rows = [point | draw for point in points for draw in draws]
    tasks = _tasks(case, setup, rows, counted=samples is not None)

    job, outcomes = Job(case, setup, record), dict[int, Outcome]()
    work = _here(job, tasks, outcomes) if executor is None else _on(executor, job, tasks, outcomes)
    try:
        with closing(work):
            for _ in _progress.progress(work, total=len(tasks), label="Sweep", show=progress):
                pass
    except (Exception, KeyboardInterrupt) as error:
        if not record or isinstance(error, Exception):
            vars(error)["result"] = _table(rows, outcomes)
            raise
        message = f"The sweep was interrupted after {len(outcomes)} of {len(rows)} cases."
        warnings.warn(f"{message} The table holds them.", stacklevel=2)
    else:
        if all(why for _, why in outcomes.values()):
            warnings.warn(f"Every case failed, the first with {outcomes[0][1]}", stacklevel=2)
    return _table(rows, outcomes)


def _points(grid: Any) -> list[dict[str, Any]]:
    """Return the values at each point of a grid."""
    if grid is None:
        return [{}]
    if isinstance(grid, pd.DataFrame):
        for name in grid.columns[grid.columns.duplicated()]:
            raise ValueError(f"The grid has two columns called {name!r}. Rename one.")
        grid = grid.to_dict("records")
    elif isinstance(grid, Mapping):
        axes, total = [], 1
        for name, values in grid.items():
            if isinstance(values, str | Mapping | set) or not np.iterable(values):
                raise TypeError(f"grid[{name!r}] must be a list of values, not {values!r}.")
            axes.append([v.item() if isinstance(v, np.number) else v for v in values])
            if not axes[-1]:
                raise ValueError(f"grid[{name!r}] is empty.")
            total *= len(axes[-1])
        _limit(total)
        grid = [dict(zip(grid, point, strict=True)) for point in itertools.product(*axes)]
    points = list(grid) if isinstance(grid, Iterable) else [grid]
    if not all(isinstance(point, Mapping) for point in points):
        raise TypeError("grid must be a dict of lists, a list of dicts or a DataFrame.")
    if not points or not points[0]:
        raise ValueError("grid is empty.")
    if not all(isinstance(name, str) for name in points[0]):
        raise TypeError(f"The names in grid must be strings, not {list(points[0])}.")
    for i, point in enumerate(points):
        if point.keys() != points[0].keys():
            raise ValueError(f"Point {i} of the grid names {list(point)}, not {list(points[0])}.")
    return [dict(point) for point in points]


def _limit(total: int) -> None:
    if total > _MOST_CASES:
        raise ValueError(f"The sweep has {total:,} cases, and the most is {_MOST_CASES:,}.")


def _draws(
    samples: int | None, random: dict[str, Any], seed: int, seeded: bool, points: int
) -> list[dict[str, Any]]:
    """Return each sample's number, seed and random values. Each has a stream of its own."""
    if isinstance(seed, bool) or not isinstance(seed, Integral):
        raise TypeError(f"seed must be a whole number, not {seed!r}.")
    _checks.positive(seed, "seed", or_zero=True)
    if seed and not random and not seeded:
        raise ValueError(
            f"seed={seed} would have no effect. Give random=, or give the case an argument `seed` "
            "that the grid does not set."
        )
    if samples is None:
        if random:
            raise ValueError("random= needs samples=, the number of draws.")
        return [{"seed": seed} if seeded else {}]
    _limit(_checks.count(samples, "samples") * points)
    if not random and not seeded:
        raise ValueError(
            "Every sample would be the same. Give random=, or give the case an argument `seed`."
        )
    for name, law in random.items():
        if name in ("sample", "seed", *_OWN_COLUMNS):
            raise ValueError(f"The table would have two columns called {name!r}. Rename one.")
        if not hasattr(law, "rvs") and not callable(law):
            raise TypeError(
                f"random[{name!r}] must be a distribution such as scipy.stats.norm(0, 1), or a "
                f"function such as lambda rng: rng.normal(), not {law!r}."
            )

    def draw(sample: int) -> dict[str, Any]:
        row: dict[str, Any] = {"sample": sample}
        if seeded:
            row["seed"] = int(np.random.default_rng([seed, sample]).integers(2**32))
        for name, law in random.items():
            rng = np.random.default_rng([seed, sample, 1, zlib.crc32(name.encode())])
            row[name] = law.rvs(random_state=rng) if hasattr(law, "rvs") else law(rng)
        return row

    return [draw(sample) for sample in range(samples)]


def _signature(function: Any, what: str) -> inspect.Signature:
    if not callable(function):
        raise TypeError(f"{what} must be a function, not {type(function).__name__}.")
    return inspect.signature(function)


def _tasks(case: Any, setup: Any, rows: list[dict[str, Any]], *, counted: bool) -> list[Task]:
    """Share out each row's values between `setup` and `case`, and check that they fit."""
    asked = _signature(case, "case")
    building = _signature((lambda: None) if setup is None else setup, "setup")
    early = [name for name in rows[0] if name in building.parameters]
    optional = {*early, *["sample"] * counted}
    late = [name for name in rows[0] if name in asked.parameters or name not in optional]
    for what, signature, first, names in (
        ("setup", building, [], early),
        ("case", asked, [None] * (setup is not None), late),
    ):
        try:
            signature.bind(*first, **dict.fromkeys(names))
        except TypeError as error:
            given = _checks.listing(["what setup returns"] * len(first) + names)
            raise TypeError(f"{what} does not fit its arguments ({given}): {error}.") from None

    groups: dict[tuple[Any, ...], int] = {}
    tasks = []
    for i, row in enumerate(rows):
        values = [row[name] for name in early]
        key = tuple((type(v), v if np.isscalar(v) else id(v)) for v in values)
        arguments = {name: row[name] for name in late}
        group = groups.setdefault(key, len(groups))
        tasks.append(Task(i, arguments, dict(zip(early, values, strict=True)), group))
    return tasks


def _here(job: Job, tasks: list[Task], outcomes: dict[int, Outcome]) -> Generator[None]:
    for i, task in enumerate(tasks):
        with interruptible():
            outcome = job.run(task)
        outcomes[i] = outcome
        yield


def _on(
    executor: Any, job: Job, tasks: list[Task], outcomes: dict[int, Outcome]
) -> Generator[None]:
    """Fill in `outcomes` as an executor finishes cases, and cancel the rest when stopped."""
    token, packed = uuid.uuid4().hex, pack(job, "The case or its setup")
    parcels = [pack(task, "A value in the grid") for task in tasks]
    futures: dict[Future[bytes], int] = {}
    try:
        for i, parcel in enumerate(parcels):
            futures[executor.submit(run_packed, token, packed, parcel)] = i
        for future in as_completed(futures):
            try:
                outcomes[futures[future]] = unpack(future.result())
            except Exception as error:  # Among them, that the worker died.
                if not job.record_failures:
                    raise
                outcomes[futures[future]] = {}, reason(error)
            yield
    finally:
        for future in reversed(futures):
            if futures[future] in outcomes or future.cancel():
                continue
            if future.done() and future.exception() is None:
                outcomes[futures[future]] = unpack(future.result())


def _table(rows: list[dict[str, Any]], outcomes: dict[int, Outcome]) -> pd.DataFrame:
    """Put the cases beside their measures. One that takes a column's name gets a suffix."""
    found: list[tuple[dict[str, Any], str | None]]
    found = [outcomes.get(i, ({}, None)) for i in range(len(rows))]
    measured = pd.DataFrame([measures for measures, _ in found], index=range(len(rows)))
    taken = {*rows[0], *_OWN_COLUMNS}
    measured = measured.rename(columns={name: f"{name} (result)" for name in taken})
    return pd.concat([pd.DataFrame(rows), measured], axis=1).assign(
        status=["interrupted" if why is None else "failed" if why else "done" for _, why in found],
        error=[why or "" for _, why in found],
    )
