"""What the closed loop asks of a controller."""

from __future__ import annotations

from abc import abstractmethod
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from procmpc._checks import Array
from procmpc._settings import Guarded

if TYPE_CHECKING:
    from procmpc.control._problem import Problem
    from procmpc.sensitivity._newton import Iterate


class Controller(Guarded):
    """A controller with a clock and a memory of its last input.

    Attributes
    ----------
    status : str
        How the last input came about.
    """

    status: str = "not started"
    _problem: Problem | None = None
    _x0: Array | None = None
    _z0: Array
    _u_prev: Array
    _time: float = 0.0
    _guess: Iterate | None = None

    @property
    def time(self) -> float:
        """The time of the sample that the controller is working on."""
        return self._time

    def finished(self, x: ArrayLike) -> bool:
        """Tell whether the batch of a ``minimum_time`` controller is over in the present state.

        It is over once the state meets the terminal constraints, or the last plan has run out.
        Any other controller never finishes.
        """
        problem = self._problem
        if problem is None or problem.batch is None:
            return False
        state = problem.model.x.reading(x, "The state")
        return problem.finished(self._time, state, self._u_prev, self._z0, self._guess)

    @abstractmethod
    def make_step(self, x: ArrayLike, /) -> Array:
        """Return the input for a state, as a column, and go on to the next sample."""

    @abstractmethod
    def hold(self) -> Array:
        """Return the last input again, as a column, and go on to the next sample."""

    @abstractmethod
    def reset(self, x0: Any = None, u0: Any = None) -> None:
        """Start afresh."""
