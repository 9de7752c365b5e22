"""What the closed loop, and `OffsetFree`, ask of an estimator."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from procmpc import _checks
from procmpc._checks import Array
from procmpc._portable import Portable
from procmpc._settings import Guarded
from procmpc._signals import Schedule, Signals, by_name
from procmpc.errors import SolveError

if TYPE_CHECKING:
    from procmpc.estimation._filter import Filter
    from procmpc.plants._dynamics import Dynamics

REMEDIES = {
    "parameters": "Call change(parameters=...).",
    **dict.fromkeys(("x0", "u0"), "To start again from another, call reset({name}=...)."),
    **dict.fromkeys(("t0", "time"), "To go back to time zero, call reset()."),
}


class Estimator(Guarded, Portable):
    """An estimator with a clock.

    A sample is opened with the input that leads to it, and may then be answered any number of
    times. The last answer is kept when the next sample is opened, so a failure changes nothing.

    Attributes
    ----------
    dt : float
        The sample time.
    status : str
        How the last estimate came about.
    """

    dt: float
    status: str
    _filter: Filter
    _names: Dynamics
    _unknowns: Signals
    _s: Array  # The last estimate of the unknowns.
    _residual: Array  # The last measurements, less what that estimate gives for them.

    def _take(self, kalman: Filter) -> None:
        self._filter, self._names, self._unknowns = kalman, kalman.names, kalman.unknowns
        self.dt = kalman.dt
        self.reset()

    def _catch_up(self) -> None:
        """Work out an estimate that has been put off. `OffsetFree` replaces this."""

    def __repr__(self) -> str:
        """Name the signals."""
        estimated, measured = map(_checks.listing, (self._unknowns.names, self._names.y.names))
        return f"{type(self).__name__}(dt={self.dt:g}; estimates: {estimated}; from: {measured})"

    def reset(self, x0: Any = None, u0: Any = None) -> None:
        """Go back to the start and forget every measurement.

        Parameters
        ----------
        x0, u0 : array_like or dict, optional
            The prior estimate and the input in force, in place of those given at first.
        """
        vars(self).pop("_catch_up", None)
        self._s, u = self._restart(x0)
        self._u = self._names.u.vector(u0, "u0", u)
        self._residual = np.full(len(self._names.y), np.nan)
        self._count, self._answered, self.status = 0, False, "not started"

    def change(self, *, parameters: Mapping[str, Any]) -> None:
        """Replace some of the known parameters, from the next measurement on."""
        old, new = self._filter.parameters, _checks.mapping(parameters, "parameters")
        for name in new:
            if np.isin(old.signals.find(name, "parameters")[0], self._filter.estimated).all():
                raise ValueError(f"{name} is estimated, so only the measurements can change it.")
        self._filter.parameters = Schedule(old.signals, new, "parameters", old)

    @property
    def time(self) -> float:
        """The time of the sample that the estimator is working on, or has just answered."""
        return self._count * self.dt

    @property
    def estimates(self) -> dict[str, float]:
        """The last estimate of each state and estimated parameter."""
        self._catch_up()
        return dict(zip(self._unknowns.names, self._s.tolist(), strict=True))

    @property
    def residual(self) -> Array:
        """The last measurements less the values that the estimate gives them; NaN if missing."""
        self._catch_up()
        return self._residual.copy()

    def make_step(self, y: ArrayLike, u: ArrayLike | None = None) -> Array:
        """Return the state for the next sample's measurements.

        Parameters
        ----------
        y : array_like or dict
            The measurements. One that is NaN, or is left out of a dict, is missing.
        u : array_like or dict
            The input that has acted since the last call. At the first call it defaults to `u0`.

        Returns
        -------
        ndarray, shape (n_x, 1)

        Raises
        ------
        SolveError
            If there is no estimate. The sample stays open: call again, perhaps with NaN in place
            of a doubtful measurement.
        """
        reading = self._reading(y)
        self._open(self._input(u))
        self._answer(reading)
        return self._s[: len(self._names.x), None].copy()

    def _reading(self, y: Any) -> Array:
        signals = self._names.y
        if type(y) is np.ndarray and y.shape in signals._shapes:  # The on-line path.
            values = y.astype(float).ravel()
            if math.isfinite(sum(values.tolist())):
                return values
        values, y = np.full(len(signals), np.nan), by_name(y)
        found = (
            [(signals.find(name, "The measurement"), part) for name, part in y.items()]
            if isinstance(y, Mapping)
            else [((np.arange(len(signals)), list(signals.names)), y)]
        )
        for (where, names), part in found:
            numbers = _checks.floats(part, "The measurement")
            _checks.vector(np.where(np.isnan(numbers), 0.0, numbers), names, "The measurement")
            values[where] = numbers.ravel()
        return values

    def _input(self, u: Any) -> Any:
        if u is not None:
            return self._names.u.vector(u, "u")
        if self._answered and len(self._u):
            raise TypeError("Give u, the input that has acted since the last measurement.")
        return self._u

    def _open(self, u: Any) -> None:
        """Go on to the next sample if this one is answered, and note the input that leads to it."""
        if self._answered:
            self._keep()
            self._count, self._answered = self._count + 1, False
        self._u = u

    def _answer(self, y: Array, *, quick: bool = False) -> None:
        """Estimate from a reading. With `quick`, only that may differ from what was prepared."""
        self._answered = False
        try:
            self._s, self._residual = self._estimate(y, quick)
        except SolveError as error:
            self.status = error.status
            if error.time is None:
                error.time = self.time
                error.args = (f"The estimator failed at t = {self.time:g}. {error}",)
            raise
        self._answered = True

    def _coast(self) -> None:
        """Answer an open sample by the model alone."""
        if not self._answered:
            self._answer(np.full(len(self._names.y), np.nan))

    @abstractmethod
    def _restart(self, x0: Any) -> tuple[Array, Array]:
        """Forget everything, and return the prior estimate and the default input."""

    @abstractmethod
    def _estimate(self, y: Array, quick: bool) -> tuple[Array, Array]:
        """Return the unknowns and the residual for the open sample."""

    @abstractmethod
    def _keep(self) -> None:
        """Make the last answer part of the past."""
