"""A set-up do-mpc MHE seen as a parametric NLP."""

from __future__ import annotations

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from procmpc import _dompc
from procmpc._checks import Array, Indices
from procmpc._dompc import flat
from procmpc._dompc.controller import numbered
from procmpc._dompc.estimator import WindowLayout
from procmpc._signals import Signals
from procmpc.plants._dynamics import Dynamics
from procmpc.sensitivity._diagnosis import Diagnosis
from procmpc.sensitivity._newton import Iterate
from procmpc.sensitivity._sizing import Groups
from procmpc.sensitivity._solver import Failure, Solver


class Forecast(NamedTuple):
    """What the model expects at the coming sample."""

    belief: Any
    y: Array
    level: Array  # The NLP's variables if the state had always been the expected one.


class WindowProblem(ABC):
    """The NLP of a moving window. It keeps no clock: the past is handed in as a *memory*.

    Attributes
    ----------
    columns : ndarray
        The newest measurements among the parameters, where they are divided by `y_scale`.
    rows, units : ndarray
        The variables that `read` takes, and their scaling.
    """

    names: Dynamics
    unknowns: Signals
    dt: float
    u0: Array
    y_scale: Array
    rows: Indices
    units: Array

    def __init__(self, mhe: Any, names: dict[str, Sequence[str]] | None = None) -> None:
        self.layout = layout = WindowLayout(mhe)
        self.scale, self.columns = flat(mhe.opt_x_scaling), layout.y[-1]
        ipopt, options = _dompc.nlp_solver(mhe)
        self.solver = Solver(ipopt, *_dompc.bounds(mhe), options, self._groups())
        labels = layout.labels(names or layout.names())
        self._later = layout.one_step_later(labels)
        scale = np.concatenate([self.scale, np.ones(len(labels) - len(self.scale))])
        firm = np.zeros(len(labels), dtype=bool)
        firm[layout.slack] = True
        also = ", or give the states a larger process covariance"
        self.diagnosis = Diagnosis(self.solver, labels, scale, firm, also)

    def _groups(self) -> Groups:
        """Group the variables by signal. The noises and the slacks come last."""
        layout = self.layout
        own = layout.x, layout.z, layout.u, layout.estimated
        index = numbered(len(self.scale), *own, layout.w, layout.v, layout.slack)
        number, given = np.arange(index.max() + 1), np.full(index.max() + 1, np.nan)
        given[index[self.scale != 1]] = 1.0
        noises = number >= sum(table.shape[-1] for table in own)
        return Groups(index, given, tracked=number < layout.x.shape[-1], auxiliary=noises)

    def solve(
        self, p: Array, guess: Iterate | None, level: Array, *, factorise: bool = True
    ) -> Iterate:
        """Solve from a guess and, if there is none or that fails, from the level one."""
        if guess is None:
            return self.solver.solve(p, self.solver.cold(level), factorise=factorise)
        try:
            return self.solver.solve(p, guess, factorise=factorise)
        except Failure:
            with contextlib.suppress(Failure):
                return self.solver.solve(p, self.solver.cold(level), factorise=factorise)
            raise

    def shifted(self, solution: Iterate) -> Iterate:
        """Return a solution as the guess for the next sample."""
        return solution.shifted(self._later)

    @cached_property
    def limits(self) -> tuple[Array, Array] | None:
        """The bounds on the variables in `rows`, if they have any."""
        lower, upper = (side[self.rows] for side in self.solver.bounds)
        return (lower, upper) if np.isfinite([lower, upper]).any() else None

    def read(self, values: Array) -> tuple[Array, Array]:
        """Return the unknowns and the residual from the variables in `rows`."""
        values, n = values * self.units, len(self.unknowns.names)
        return values[:n], values[n:]

    def is_direct(self, memory: Any) -> bool:
        """Tell whether the coming measurement will go into `columns` as it is, and nowhere else."""
        return True

    def refresh(self) -> None:  # noqa: B027
        """Take over any change that the user has made to the bounds."""

    @abstractmethod
    def start(self, x0: Any) -> tuple[Any, Array]:
        """Return the memory before the first sample, and the prior estimate."""

    @abstractmethod
    def known(self, memory: Any) -> Any:
        """Read the known parameters for the coming sample. This alone calls the user's code."""

    @abstractmethod
    def forecast(self, memory: Any, u: Array | None, known: Any) -> Forecast:
        """Run the model on to the coming sample."""

    @abstractmethod
    def parameters(
        self, memory: Any, forecast: Forecast, u: Array | None, known: Any, y: Array | None
    ) -> Array:
        """Return the NLP's parameters for a measurement, or for the expected one."""

    @abstractmethod
    def keep(self, memory: Any, forecast: Forecast, p: Array, y: Array, solution: Iterate) -> Any:
        """Return the memory for the next sample. Its ``guess`` is where to start solving."""
