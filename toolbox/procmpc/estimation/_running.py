"""Carry a controller's corrected model from one sample to the next."""

from __future__ import annotations

from procmpc._checks import Array
from procmpc.errors import SolveError
from procmpc.estimation._correction import Correction, Expected


class Running:
    """The corrected model along one run, from the estimate `s` and the algebraic guess `z`.

    Each reading corrects the model of the sample before, so a sample may be tried again.

    Attributes
    ----------
    now : Model
        The model after the last reading.
    z : ndarray
        The algebraic variables of the sample before.
    """

    def __init__(self, correction: Correction, s: Array, z: Array) -> None:
        self._correction, self.z = correction, z
        self._past = self.now = correction.start(s)
        self._known: Array | None = None  # The parameters of the sample before.
        self._expected: Expected | None = None

    def expect(self, u: Array, time: float) -> Expected:
        """Return what the model expects at the open sample, to which `u` leads."""
        if self._expected is None:
            self._expected = self._correction.expect(self._past, self.z, u, self._known, time)
        return self._expected

    def forget(self) -> None:
        """Drop that expectation, because the input was another."""
        self._expected = None

    def coast(self, u: Array, time: float, s: Array) -> None:
        """If no reading has corrected it, run the model on; failing that, start again from `s`."""
        if self.now is self._past:
            try:
                self.now = self.expect(u, time).model
            except SolveError:
                self.now = self._correction.start(s)

    def advance(self, known: Array) -> None:
        """Close the open sample, at which the parameters were `known`."""
        self.z = self.z if self._expected is None else self._expected.z
        self._past, self._known, self._expected = self.now, known, None
