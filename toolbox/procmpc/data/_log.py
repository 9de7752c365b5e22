"""The signals that a fit is given, checked and scaled."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from procmpc import _checks
from procmpc._checks import Array
from procmpc.data._lags import Moves
from procmpc.data._table import match

_ROWS_AN_INPUT = 10


class Log:
    """The arguments of `fit_step_test` that describe the test.

    Attributes
    ----------
    frame : pandas.DataFrame
        The inputs and outputs.
    t : ndarray
        The time from the first row.
    moves, spans : dict
        For each input that moved, its steps as shares of its span and of the log's length.
    together : set of str
        The inputs whose moves are a combination of the others'.
    notes : list of str
        Warnings about the inputs.
    """

    def __init__(self, log: Any, inputs: Any, outputs: Any, before: Any, zero: Any) -> None:
        if not isinstance(log, pd.DataFrame):
            raise TypeError(
                f"log must be a DataFrame, such as read_step_test gives, not {type(log).__name__}."
            )
        log = log.rename(columns=str)
        self.inputs, self.outputs = _pick(inputs, log, "inputs"), _pick(outputs, log, "outputs")
        names = self.inputs + self.outputs
        for name in names:
            if names.count(name) > 1 or list(log).count(name) > 1:
                raise ValueError(f"{name!r} appears twice among the inputs, outputs or columns.")
            if not pd.api.types.is_numeric_dtype(log[name]) or np.isinf(log[name]).any():
                raise ValueError(f"{name!r} must hold finite numbers.")
        self.frame = log[names].astype(float)
        units = log.attrs.get("units", {})
        self.units = {name: units[name] for name in ["time", *names] if name in units}
        if isinstance(log.index, pd.DatetimeIndex | pd.TimedeltaIndex):
            self.frame.index = (log.index - log.index.min()).total_seconds()
            self.units["time"] = "s"
        elif not pd.api.types.is_numeric_dtype(log.index):
            raise TypeError("The log's index must be the time. Use log.set_index(...).")
        if len(log) < 2 * _ROWS_AN_INPUT:
            raise ValueError(f"A fit needs {2 * _ROWS_AN_INPUT} rows or more, not {len(log)}.")
        times = self.frame.index.to_numpy(float)
        self.t = times - times[0]
        for row in np.flatnonzero(~(np.diff(self.t) > 0)):
            raise ValueError(
                f"The log's index must be a time that rises, unlike after {times[row]:g}."
            )

        self.zero = set()
        for pair in zero:
            if isinstance(pair, str) or len(pair) != 2:
                raise TypeError(f"zero must be a list of (input, output) pairs, not {zero!r}.")
            self.zero.add((_one(pair[0], self.inputs, "zero"), _one(pair[1], self.outputs, "zero")))
        self.before = self.frame[self.inputs].iloc[0].to_dict()
        if isinstance(before, Real):
            before = dict.fromkeys(self.inputs, before)
        for name, value in _checks.mapping(before, "before").items():
            self.before[_one(name, self.inputs, "before")] = _checks.vector(
                value, [name], "before"
            ).item()
        self._find_moves()

    def _find_moves(self) -> None:
        self.moves: dict[str, Moves] = {}
        self.spans: dict[str, float] = {}
        self.notes: list[str] = []
        hint = "If it was stepped as the log began, give its earlier value in before=."
        levels = []
        for name in self.inputs:
            values = np.append(self.before[name], self.frame[name])
            for time in self.frame.index[self.frame[name].isna()]:
                raise ValueError(
                    f"{name!r} has no value at {time:g}. Read the file with gaps='hold'."
                )
            steps = np.diff(values)[:-1]  # Nothing answers a move in the last row.
            if not steps.any():
                self.notes.append(f"{name!r} was never moved, so its gains are set to zero. {hint}")
                continue
            self.spans[name] = span = float(np.ptp(values))
            self.moves[name] = Moves(self.t[:-1][steps != 0] / self.t[-1], steps[steps != 0] / span)
            levels.append((values - values[0]) / np.linalg.norm(values - values[0]))
        if not levels:
            raise ValueError(
                f"{_checks.listing(self.inputs)}: never moved, so there is no fit. {hint}"
            )
        self.together = set()
        for j, name in enumerate(self.moves):
            others = np.delete(np.transpose(levels), j, axis=1)
            # Each of the levels has a norm of one, so the threshold has no unit.
            if np.linalg.norm(levels[j] - others @ np.linalg.lstsq(others, levels[j])[0]) < 0.01:
                self.together.add(name)
        if self.together:
            self.notes.append(
                f"{_checks.listing(sorted(self.together))} were always moved together, so their "
                "separate effects are not identifiable. Move them at different times."
            )

    def measured(self, name: str, inputs: list[str]) -> tuple[Array, Array]:
        """Return the times at which an output has a value, and the values."""
        y = self.frame[name].to_numpy()
        known = ~np.isnan(y)
        if known.sum() < (least := _ROWS_AN_INPUT * (len(inputs) + 1)):
            raise ValueError(f"{name!r} has {known.sum()} values, and this fit needs {least}.")
        return self.t[known], y[known]


def _one(name: Any, names: list[str], what: str) -> str:
    found = match(name, names)
    return (
        names[found[0]]
        if found and len({names[i] for i in found}) == 1
        else _checks.known(name, names, what)
    )


def _pick(given: Any, log: pd.DataFrame, what: str) -> list[str]:
    names = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
    if not names:
        raise ValueError(f"{what} must name at least one of {_checks.listing(list(log))}.")
    return [_one(name, list(log), what) for name in names]
