"""Linear models with named signals, in deviations from an operating point."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg, sparse

from procmpc import _checks, _html
from procmpc._checks import Array
from procmpc._linalg import held
from procmpc._records import Frozen
from procmpc._settings import DO_MPC, Guarded, guarded
from procmpc.cascade._sampled import Sampled, split

# A repeated pole on the stability boundary is computed about this far off it, as a share of the
# largest pole.
_MARGIN = 1e-7


class LinearModel(Frozen, Guarded):
    """What `TransferMatrix` and `StateSpace` share.

    Attributes
    ----------
    inputs, outputs : tuple of str
        The names of the signals.
    units : dict
        Their units, and that of ``"time"``.
    dt : float or None
        The sample time of a discrete model.
    """

    _growth = -1.0  # Negative if the model is stable, and zero if it integrates.

    def __init__(
        self, shape: tuple[int, ...], inputs: Any, outputs: Any, units: Any, dt: float | None = None
    ) -> None:
        self.dt = None if dt is None else _checks.positive(dt, "dt")
        self._named = inputs is not None, outputs is not None
        self.inputs, self.outputs = _checks.signal_names(inputs, outputs, shape)
        names = self.outputs + self.inputs
        self.units = _checks.mapping(units, "units")
        for name in self.units:
            _checks.known(name, (*names, "time"), "units")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"dt": None} | state)  # An older TransferMatrix stored none.

    @property
    @abstractmethod
    def gain(self) -> Array:
        """The steady-state gain, with a row for each output."""

    @abstractmethod
    def _sample(self, dt: float, delay: float = 0.0) -> Sampled:
        """Return the exact model for inputs that are held, and arrive `delay` late."""

    def step_response(self, dt: float, steps: int) -> Array:
        """Return the response of each output to a unit step in each input.

        Parameters
        ----------
        dt : float
            The sample time.
        steps : int
            The number of samples.

        Returns
        -------
        ndarray, shape (steps + 1, outputs, inputs)
            Entry k is the response at time ``k * dt``, to a step just after the sample at 0.
        """
        sampled = self._sample(_checks.positive(dt, "dt"))
        response = sampled.responses(_checks.count(steps, "steps"))[1]
        return np.concatenate([np.zeros_like(response[:1]), response])

    def __repr__(self) -> str:
        inputs, outputs = _checks.listing(self.inputs, 6), _checks.listing(self.outputs, 6)
        return f"{type(self).__name__}({inputs} → {outputs})"


@guarded(
    "Build another with TransferMatrix(...).",
    kept=("tau", "delay", "dt", "inputs", "outputs"),
    live=("units",),
    also=DO_MPC,
    remedies={"gain": "For another with different gains, call with_gain(...)."},
)
class TransferMatrix(LinearModel):
    """A matrix of first-order lags with dead time, ``gain * exp(-delay s) / (tau s + 1)``.

    Parameters
    ----------
    gain : array_like
        A row for each output and a column for each input.
    tau, delay : array_like
        The time constants and dead times: one number, or a matrix like `gain`. A dead time need
        not be a whole number of samples.
    inputs, outputs : sequence of str, optional
        The names of the signals. The defaults are u1, u2, ... and y1, y2, ...
    units : dict, optional
        Units by name, and that of ``"time"``.

    Examples
    --------
    >>> tank = TransferMatrix(2.0, tau=5, delay=1.5)
    >>> tank.step_response(dt=1, steps=3).ravel().round(3).tolist()
    [0.0, 0.0, 0.19, 0.518]
    """

    def __init__(
        self,
        gain: ArrayLike,
        tau: ArrayLike,
        delay: ArrayLike = 0.0,
        *,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        self._gain = _checks.matrix(gain, "gain")
        shape = self._gain.shape
        super().__init__(shape, inputs, outputs, units)
        self.tau = _checks.matrix(tau, "tau", shape)
        self.delay = _checks.matrix(delay, "delay", shape)
        for what, times in (("tau", self.tau), ("delay", self.delay)):
            for i, j in np.argwhere(times < 0):
                raise ValueError(
                    f"{what} must be zero or more, but from {self.inputs[j]} to "
                    f"{self.outputs[i]} it is {times[i, j]:g}."
                )

    @property
    def gain(self) -> Array:
        """The steady-state gain, with a row for each output."""
        return self._gain

    def with_gain(self, gain: ArrayLike) -> TransferMatrix:
        """Return a model with the same dynamics and names, and other gains."""
        return TransferMatrix(
            _checks.matrix(gain, "gain", self._gain.shape),
            self.tau,
            self.delay,
            inputs=self.inputs if self._named[0] else None,
            outputs=self.outputs if self._named[1] else None,
            units=self.units,
        )

    def _sample(self, dt: float, delay: float = 0.0) -> Sampled:
        # One state for each element. Within a sample the older input acts first, for `left`.
        (p, m), (i, j) = self._gain.shape, np.nonzero(self._gain)
        gain, tau, state = self._gain[i, j], self.tau[i, j], np.arange(len(i))
        whole, left = split(self.delay[i, j] + delay, dt)
        with np.errstate(divide="ignore"):
            decay, late = np.exp(-dt / tau), np.exp((left - dt) / tau)
        older = left > 0
        values = np.append(gain * (1 - late), (gain * (late - decay))[older])
        rows = np.append(state, state[older])
        columns = np.append(whole * m + j, ((whole + 1) * m + j)[older])
        width = m * (1 + (whole + older).max(initial=0))
        taps = sparse.coo_array((values, (rows, columns)), shape=(len(i), width))
        A = sparse.coo_array((decay, (state, state)), shape=(len(i), len(i)))
        C = sparse.coo_array((np.ones(len(i)), (i, state)), shape=(p, len(i)))
        return Sampled(A, taps, C, m)

    def _repr_html_(self) -> str:
        import pandas as pd

        def element(gain: float, tau: float, delay: float) -> str:
            late, lag = f" exp(−{delay:g}s)" * bool(delay), f" / ({tau:g}s + 1)" * bool(tau)
            return f"{gain:.4g}{late}{lag}" if gain else "0"

        cells = np.vectorize(element)(self._gain, self.tau, self.delay)
        table = pd.DataFrame(cells, index=self.outputs, columns=self.inputs)
        return _html.verbatim(table.to_html(max_rows=12, max_cols=8, border=0))


@guarded(
    "Build another with StateSpace(...).",
    kept=("A", "B", "C", "D", "dt", "inputs", "outputs"),
    live=("units",),
    also=("gain", *DO_MPC),
)
class StateSpace(LinearModel):
    """The model ``dx/dt = A x + B u``, ``y = C x + D u``, or its discrete counterpart.

    An output is measured before the input of the same sample is applied, so `D` acts on the input
    that is still in force.

    Parameters
    ----------
    A, B, C, D : array_like
        The matrices. `D` is zero unless it is given.
    dt : float, optional
        The sample time, which makes the model discrete: ``x⁺ = A x + B u``.
    inputs, outputs : sequence of str, optional
        The names of the signals. The defaults are u1, u2, ... and y1, y2, ...
    units : dict, optional
        Units by name, and that of ``"time"``.
    """

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        C: ArrayLike,
        D: ArrayLike = 0.0,
        dt: float | None = None,
        *,
        inputs: Sequence[str] | None = None,
        outputs: Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        self.A, self.B, self.C = map(_checks.matrix, (A, B, C), "ABC")
        if len({*self.A.shape, len(self.B), self.C.shape[1]}) > 1:
            raise ValueError(
                "A must be square, with a row of B and a column of C for each state, but the "
                f"shapes are {self.A.shape}, {self.B.shape} and {self.C.shape}."
            )
        self.D = _checks.matrix(D, "D", (len(self.C), self.B.shape[1]))
        super().__init__(self.D.shape, inputs, outputs, units, dt)
        poles = np.linalg.eigvals(self.A)
        size = np.abs(poles).max(initial=0.0)
        growth = size - 1 if self.dt else poles.real.max(initial=-np.inf) / (size or 1.0)
        self._growth = 0.0 if abs(growth) < _MARGIN else float(growth)

    @property
    def gain(self) -> Array:
        """The steady-state gain, with a row for each output."""
        if self._growth >= 0:
            raise ValueError("The model integrates or is unstable, so it has no steady-state gain.")
        rest = np.linalg.solve(np.eye(len(self.A)) * bool(self.dt) - self.A, self.B)
        return _checks.matrix(self.C @ rest + self.D, "gain")

    def _sample(self, dt: float, delay: float = 0.0) -> Sampled:
        (n, m), (whole, left) = self.B.shape, split(delay, dt)
        if self.dt and not np.isclose(self.dt, dt, atol=0):
            raise ValueError(f"The discrete model's sample time is {self.dt:g}, not {dt:g}.")
        if self.dt and left:
            raise ValueError(
                f"A discrete plant needs a delay in whole samples of {dt:g}, not by {delay:g}."
            )
        A, B = (self.A, self.B) if self.dt else held(self.A, self.B, dt)
        newer = held(self.A, self.B, dt - left)[1] if left else B
        taps = np.hstack([np.zeros((n, whole * m)), newer, *[B - newer] * bool(left)])
        if not self.D.any():
            return Sampled(A, taps, self.C, m)
        taps = np.vstack([taps, np.eye(m, taps.shape[1], k=whole * m)])  # The input in force.
        return Sampled(linalg.block_diag(A, np.zeros((m, m))), taps, np.hstack([self.C, self.D]), m)
