"""What an `AdvancedStepMPC` keeps of its background solve, and of its last update."""

from __future__ import annotations

from dataclasses import dataclass

from procmpc._checks import Array, Indices
from procmpc.control._problem import Problem
from procmpc.sensitivity._background import Prepared
from procmpc.sensitivity._newton import Iterate
from procmpc.sensitivity._predictor import Changes


@dataclass(slots=True, kw_only=True)
class PreparedPlan(Prepared):
    """A background solve, with what it was for."""

    problem: Problem  # An adaptive horizon has several.
    columns: Indices  # Where the `expected` parameters are.
    input_range: tuple[Array, Array]


@dataclass(slots=True)
class Answer:
    """One on-line step. It has no input if it raised."""

    values: Array  # Of the parameters that were expected to change, which begin with the state.
    changes: Changes
    prepared: PreparedPlan | None = None
    p: Array | None = None  # None where nothing else differs from what was prepared.
    late: bool = False
    u: Array | None = None
    reason: str | None = None
    resolved: Iterate | None = None

    def delta(self) -> Array:
        """Return the change in the expected parameters, or in all of them if others differ."""
        assert self.prepared is not None
        if self.p is None:
            return self.values - self.prepared.expected
        return self.p - self.prepared.p

    def parameters(self) -> Array:
        """Return the NLP's parameters."""
        assert self.prepared is not None
        p = (self.prepared.p if self.p is None else self.p).copy()
        p[self.prepared.columns] = self.values
        return p

    def solution(self) -> Iterate:
        """Return the whole solution, of which the update worked out only the first input."""
        assert self.prepared is not None
        return self.resolved or self.prepared.solved().whole(self.delta(), self.changes)
