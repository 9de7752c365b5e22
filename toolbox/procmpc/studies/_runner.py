"""Run a study so that it survives an interruption, and read the stored results."""

from __future__ import annotations

import gc
import hashlib
import json
from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import procmpc as pm
from procmpc import _checks
from procmpc._checks import Array
from procmpc._files import find_book
from procmpc.studies._accounts import tabulate
from procmpc.studies._cases import HISTORY, STUDIES, Unit
from procmpc.studies._prices import generated_prices

_OVERLAP = 3  # The samples before a break that are solved again, to restore the warm start.
_FIRST_HOUR = 10  # On the generated prices the study starts at 10:00, and takes in the evening.


def run(
    study: str,
    trays: int = 40,
    *,
    steps: int | None = None,
    runs: Sequence[str] | None = None,
    prices: pd.DataFrame | None = None,
    checkpoint: str | PathLike[str] | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Run one study of the air separation unit. At full size that takes minutes.

    Parameters
    ----------
    study : {"ramp", "noise", "offset", "prices", "periodic"}
        docs/air-separation.md describes them.
    trays : int
        The number in each column.
    steps : int, optional
        The number of samples in each run, in place of the study's own.
    runs : list of str, optional
        Only these of the study's runs.
    prices : pandas.DataFrame, optional
        For the study ``"prices"``, hourly ``day_ahead`` and ``real_time`` prices in $/MWh in place
        of the generated ones. The first 96 hours are history, and the run starts after them.
    checkpoint : path, optional
        A file that records every input as it is found. If it exists, the study goes on from there.
    progress : bool, optional
        As for `simulate`.

    Returns
    -------
    pandas.DataFrame
        The inputs, outputs and purities, indexed by ``run`` and ``time``.
    """
    make, usual = STUDIES[_checks.choice(study, tuple(STUDIES), "study")]
    steps = usual if steps is None else _checks.count(steps, "steps")
    if prices is not None and study != "prices":
        raise ValueError(f"prices applies to the study 'prices', not to {study!r}.")
    market = [_market(prices, steps)] if study == "prices" else []
    unit = Unit(trays)
    cases = make(unit, *market)
    names = list(cases) if runs is None else [runs] if isinstance(runs, str) else list(runs)
    if not names:
        raise ValueError(f"runs must name at least one of {_checks.listing(list(cases))}.")
    chosen = {name: cases[_checks.known(name, cases, "runs")] for name in names}
    digest = hashlib.sha256(b"".join(m.to_numpy().tobytes() for m in market)).hexdigest()
    journal, tables = _Journal(checkpoint, [study, trays, digest]), {}
    for name, case in chosen.items():
        done = journal.inputs.get(name, [])[:steps]
        controller: Any = _Replay(done) if len(done) == steps else case.build()
        if isinstance(controller, pm.NMPC | pm.AdvancedStepMPC):
            controller = _Recorded(controller, journal, name)
        result = pm.simulate(controller, unit.plant, steps=steps, progress=progress, **case.options)
        for u in result.u[len(journal.inputs.get(name, [])) :]:
            journal.add(name, u)
        tables[name] = tabulate(result)
        del controller
        gc.collect()  # A full-size controller holds a gigabyte.
    return pd.concat(tables, names=["run"])


def _market(prices: pd.DataFrame | None, steps: int) -> pd.DataFrame:
    """Return the hourly prices of a run, checked."""
    hours = HISTORY + (steps - 1) // 10 + 3
    if prices is None:
        return generated_prices(2 + hours // 24).iloc[_FIRST_HOUR : _FIRST_HOUR + hours]
    if not isinstance(prices, pd.DataFrame) or not {"day_ahead", "real_time"} <= set(prices):
        raise ValueError("prices must be a table with the columns day_ahead and real_time.")
    market = prices[["day_ahead", "real_time"]].iloc[:hours].astype(float)
    if len(market) < hours:
        raise ValueError(
            f"{steps} steps need {hours} hours of prices, of which {HISTORY} are history, but "
            f"there are {len(market)}."
        )
    bad = ~np.isfinite(market.to_numpy()).all(axis=1)
    if isinstance(market.index, pd.DatetimeIndex):
        bad[1:] |= market.index[1:] - market.index[:-1] != pd.Timedelta(hours=1)
    if bad.any():
        raise ValueError(
            f"prices needs both prices for every hour, but not at {market.index[bad.argmax()]}. "
            "Average shorter intervals to hours, and fill any gap."
        )
    return market


class _Journal:
    """The inputs found so far, by run, with one line of a file for each."""

    def __init__(self, path: str | PathLike[str] | None, settings: list[Any]) -> None:
        self._path, self.inputs = Path(path) if path else None, dict[str, list[list[float]]]()
        if self._path is None:
            return
        header = json.dumps(settings).encode() + b"\n"
        text = self._path.read_bytes() if self._path.exists() else b""
        if header.startswith(text):
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.write_bytes(header)
            return
        if not text.startswith(header):
            raise ValueError(
                f"{self._path} is not a checkpoint of this study, size and prices. Delete it, or "
                "name another file."
            )
        whole = text[: text.rindex(b"\n") + 1]  # A kill can leave half a line.
        for name, u in map(json.loads, whole.splitlines()[1:]):
            self.inputs.setdefault(name, []).append(u)
        with self._path.open("r+b") as file:
            file.truncate(len(whole))

    def add(self, name: str, u: Array) -> None:
        self.inputs.setdefault(name, []).append(u.ravel().tolist())
        if self._path:
            with self._path.open("ab") as file:
                file.write(json.dumps([name, self.inputs[name][-1]]).encode() + b"\n")


class _Replay:
    """Applies the inputs of a finished run. The seed gives the plant the same noise again."""

    def __init__(self, inputs: list[list[float]]) -> None:
        self._inputs: Iterator[list[float]] = iter(inputs)

    def make_step(self, _: Array) -> list[float]:
        return next(self._inputs)


class _Recorded:
    """Replays what the journal has of a run, then lets the controller go on and records it."""

    def __init__(self, controller: Any, journal: _Journal, name: str) -> None:
        self._controller, self._journal, self._name = controller, journal, name
        self._done, self._step = list(journal.inputs.get(name, [])), 0
        self._skipped = max(len(self._done) - _OVERLAP, 0)
        # Holding this input through the skipped samples leaves it in force at the first solve.
        controller.reset(u0=self._done[self._skipped - 1] if self._skipped else None)

    def make_step(self, x: Array) -> Any:
        k, done, controller = self._step, self._done, self._controller
        self._step += 1
        if k < self._skipped:
            controller.hold()
            return done[k]
        u = controller.make_step(x)
        if k < len(done):
            return done[k]
        self._journal.add(self._name, u)
        return u


def stored(study: str, trays: int = 40) -> pd.DataFrame:
    """Return the stored result of a study, for 12 or 40 trays, in the form that `run` gives."""
    _checks.choice(study, tuple(STUDIES), "study")
    if trays not in (12, 40):
        raise ValueError(f"Results are stored for 12 and 40 trays, not for {trays!r}.")
    path = find_book() / "data" / "air_separation" / f"{study}_{int(trays)}.csv"
    table = pd.read_csv(path, comment="#", index_col="time")
    table.index = table.index.astype(float)
    runs = table.groupby(table.pop("run"), sort=False)
    return pd.concat(dict(list(runs)), names=["run"]).astype(float)
